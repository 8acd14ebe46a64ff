"""The vector env as the learner sees it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agents.callback import BATCH_INFO
from agents.policies.shared_tasks import TaskSizes
from agents.training.config import TrainConfig
from agents.training.family_envs import FamilyEngines
from agents.training.grouped_envs import ExtendedGroupEngine, GroupEngine
from agents.training.paired_envs import PairedEngines
from agents.training.user_values import has_user_values, users_rewards
from agents.vec_env import JCSMCVecEnv
from baselines.evaluation.adapters import solver_policy
from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.run import run_policy
from baselines.evaluation.score import merit
from baselines.workers.pool import IN_PROCESS
from jcsmc_gym import Channels, Scenario
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.envs.extensions.probe import describe_extensions


def evaluation_set_of(
    config: TrainConfig, n_slots: int, purpose: str, recorded: Channels | None, seed: int = 0
) -> EvaluationSet:
    """Slots of the scenario, family or channels that the run trains on."""
    n_slots = n_slots if recorded is None else min(n_slots, len(recorded))
    system, function = config.env.system, CallableRef.of(config.channels)
    return EvaluationSet(
        config.scenario, n_slots, seed, purpose, system, recorded, family=config.family, function=function
    )


def reward_centre(config: TrainConfig, recorded: Channels | None) -> float:
    """A fast baseline's mean reward. It is near a trained agent's, so the critic fits values around 0."""
    name, n_slots = ("edf", 2000) if config.env.tasks else ("heuristic", 200)
    eval_set = evaluation_set_of(config, n_slots, "training", recorded)
    record = run_policy(partial(solver_policy, name, {}), eval_set, config.env, IN_PROCESS, name)
    return merit(record, by_reward=True)


class LearnerEnv(JCSMCVecEnv):
    """Rewards are centred and scaled. One info holds the batch, since a dict for each env costs more than a step."""

    _checked_feasibility = True  # by the run, before it starts

    def __init__(self, config: TrainConfig, recorded: Channels | None, reward_centre: float) -> None:
        self._training, self._by_user = config, has_user_values(config)
        channels = recorded or config.channels
        super().__init__(config.n_envs, config.largest_scenario, channels=channels, **dict(config.env))
        self._needs_last_value = bool(dict(config.hyperparameters).get("gamma", 1)) and not self._by_user
        self._rejoins = config.twin_envs and self._by_user and recorded is None  # a file would be copied every time
        self._centre, self._gain = reward_centre, config.reward_gain

    def _make_engine(self, _: int | None) -> Any:
        config = self._training
        if config.twin_envs:
            return PairedEngines(*(self._batch_of(config.n_envs // 2) for _ in range(2)))
        return self._batch_of(config.n_envs)

    def _batch_of(self, n_envs: int) -> Any:
        config = self._training

        def engine_for(scenario: Scenario, n_groups: int) -> Any:
            own = replace(self._config, scenario=scenario)
            actions, size = config.actions_for(scenario, config.env), config.group_size
            if size > 1 and describe_extensions(scenario, config.env):
                return ExtendedGroupEngine([own.engine(own.simulator(n_groups), actions) for _ in range(size)])
            engine = own.engine(own.simulator(n_groups), actions)
            return GroupEngine(engine, n_groups, size) if size > 1 else engine

        if config.family is None:
            return engine_for(config.scenario, n_envs // config.group_size)
        return FamilyEngines(config, n_envs, engine_for)

    def reset(self) -> NDArray[np.float32]:
        observation, config = super().reset(), self._training
        if self._by_user:
            sizes = TaskSizes.of(config.largest_scenario, config.env)
            self._present = observation[:, sizes.slot_in :: sizes.user_in] > 0
        return observation

    def start_rollout(self, observations: NDArray[np.float32]) -> NDArray[np.float32]:
        """The observations to go on from. The last rollout's returns must have been computed, since states may jump."""
        return self._engine.rejoin(observations) if self._rejoins else observations  # type: ignore[attr-defined]

    def step_wait(self) -> tuple[Any, NDArray[Any], NDArray[Any], list[dict[str, Any]]]:
        observation, reward, done, infos = super().step_wait()
        if done[0] and not self._needs_last_value:  # SB3 would ask the critic about each env's end, one at a time
            for info in infos:
                info["TimeLimit.truncated"] = False
        return observation, reward, done, infos

    def _report(self, reward: NDArray[Any], info: dict[str, Any]) -> tuple[NDArray[Any], list[dict[str, Any]]]:
        infos: list[dict[str, Any]] = [{BATCH_INFO: info | {"reward": reward}}, *({} for _ in range(self.num_envs - 1))]
        if self._by_user:
            return users_rewards(reward, self._centre, info["on_time_mbit"], self._present) * self._gain, infos
        return (reward - self._centre) * self._gain, infos
