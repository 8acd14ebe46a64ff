"""The vector env as the learner sees it."""

from collections import defaultdict
from functools import partial
from typing import Any

from numpy.typing import NDArray

from agents.config import TrainConfig
from agents.training.groups import GroupEngine
from agents.training.mixture import Mixture
from agents.training.twins import TwinEngines
from agents.vec_env import JCSMCVecEnv
from baselines.evaluation.play import play_trial
from baselines.evaluation.players import solver_player
from baselines.evaluation.trial import Trial
from jcsmc_gym import Channels, Scenario
from jcsmc_gym.config.code import Code
from jcsmc_gym.envs.engine import Engine
from jcsmc_gym.envs.recording import ChannelsLike
from jcsmc_gym.parallel import HERE


def trial_of(config: TrainConfig, n_slots: int, purpose: str, recorded: Channels | None, seed: int = 0) -> Trial:
    """Slots of the world that the run trains in."""
    n_slots = n_slots if recorded is None else min(n_slots, len(recorded))
    world = {"family": config.family, "function": Code.of(config.channels), "reward": config.env.reward}
    return Trial(config.scenario, n_slots, seed, purpose, config.env.queues, recorded, **world)


def reward_centre(config: TrainConfig, recorded: Channels | None) -> float:
    """The heuristic's mean reward. It is near a trained agent's, so the critic fits values around 0."""
    trial = trial_of(config, 200, "training", recorded)
    record = play_trial(partial(solver_player, "heuristic", {}), trial, config.env, HERE, "heuristic")
    return float(record["reward"].mean())


class LearnerEnv(JCSMCVecEnv):
    """Rewards are centred and scaled. Infos are summed for TensorBoard: a dict for each env costs more than a step."""

    _checked_feasibility = True  # by the run, before it starts

    def __init__(self, config: TrainConfig, recorded: Channels | None, reward_centre: float) -> None:
        channels = recorded or config.channels
        super().__init__(config.n_envs, config.widest, channels=channels, **dict(config.env))
        self._engine = _engine_of(config, channels)
        self.action_space = config.actions_for(config.widest, config.env).space
        self._discounts = bool(dict(config.hyperparameters).get("gamma", 1))
        self._centre, self._gain = reward_centre, config.reward_gain
        self._sums: dict[str, float] = defaultdict(float)
        self._n_steps = 0

    def step_wait(self) -> tuple[Any, NDArray[Any], NDArray[Any], list[dict[str, Any]]]:
        observation, reward, done, infos = super().step_wait()
        if done[0] and not self._discounts:  # SB3 would ask the critic about each env's end, and multiply by 0
            for info in infos:
                info["TimeLimit.truncated"] = False
        return observation, reward, done, infos

    def take_means(self) -> dict[str, float]:
        """Means over the steps and envs since the last call; values of each user are added up."""
        means = {name: value / (self._n_steps * self.num_envs) for name, value in self._sums.items()}
        self._sums.clear()
        self._n_steps = 0
        return means

    def _report(self, reward: NDArray[Any], info: dict[str, Any]) -> tuple[NDArray[Any], list[dict[str, Any]]]:
        info["reward"], info["miss_rate"] = reward, info.pop("cost")
        del info["sensing_ok"]
        for name, values in info.items():
            self._sums[name] += float(values.sum())
        self._n_steps += 1
        return (reward - self._centre) * self._gain, [{} for _ in range(self.num_envs)]


def _engine_of(config: TrainConfig, channels: ChannelsLike) -> Any:
    def engine_for(scenario: Scenario, n_groups: int) -> Any:
        engine = Engine(scenario, config.env, channels, n_groups)
        engine.actions = config.actions_for(scenario, config.env)
        return GroupEngine(engine, config.group_size) if config.group_size > 1 else engine

    def batch_of(n_envs: int) -> Any:
        if config.family is None:
            return engine_for(config.scenario, n_envs // config.group_size)
        return Mixture(config, n_envs, engine_for)

    return TwinEngines(batch_of(config.n_envs // 2)) if config.twin_envs else batch_of(config.n_envs)
