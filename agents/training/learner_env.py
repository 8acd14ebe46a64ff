"""The vector env as the learner sees it."""

from dataclasses import replace
from functools import partial
from typing import cast

from agents.policies.shared_base import shared_policy_of
from agents.training.config import TrainConfig
from agents.training.family_envs import FamilyEngines
from agents.training.grouped_envs import engine_in_groups
from agents.training.info_means import BATCH_INFO
from agents.training.joined_envs import BatchEngine, Observations
from agents.training.paired_envs import PairedEngines
from agents.training.user_values import has_user_values, users_rewards
from agents.vec_env import JCSMCVecEnv, VecStepResult
from baselines.evaluation.adapters import solver_policy
from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.problem import evaluation_of
from baselines.evaluation.run import run_policy
from baselines.evaluation.score import merit
from baselines.workers.pool import IN_PROCESS
from jcsmc_gym import Channels, Scenario
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.envs.engine import Engine
from jcsmc_gym.envs.env_config import EnvConfig
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import Info


def evaluation_set_of(
    config: TrainConfig, n_slots: int, purpose: str, recorded: Channels | None, seed: int = 0
) -> EvaluationSet:
    """Slots of the scenario, family or channels that the run trains on."""
    if recorded is not None:
        n_slots = min(n_slots, len(recorded))
    return EvaluationSet(
        config.scenario,
        n_slots,
        seed=seed,
        purpose=purpose,
        system=config.env.system,
        channels=recorded,
        family=config.family,
        function=CallableRef.of(config.channels),
    )


def reward_centre(config: TrainConfig, recorded: Channels | None) -> float:
    """A fast baseline's mean reward. It is near a trained agent's, so the critic fits values around 0."""
    baseline, n_slots = evaluation_of(config.env).quick_baseline
    eval_set = evaluation_set_of(config, n_slots, "training", recorded)
    record = run_policy(partial(solver_policy, baseline, {}), eval_set, config.env, IN_PROCESS, baseline)
    return merit(record, by_reward=True)


def training_engine(config: TrainConfig, env: EnvConfig) -> BatchEngine:
    """The engine of all envs of a run: one batch or a pair of them, with one or more scenarios, each in groups."""

    def for_scenario(scenario: Scenario, n_envs: int) -> BatchEngine:
        actions = config.actions_for(scenario, config.env)
        return engine_in_groups(replace(env, scenario=scenario), actions, n_envs, config.group_size)

    def batch_of(n_envs: int) -> BatchEngine:
        if config.family is None:
            return for_scenario(config.scenario, n_envs)
        return FamilyEngines(config, config.family, n_envs, for_scenario)

    if not config.twin_envs:
        return batch_of(config.n_envs)
    n_pairs = config.n_envs // 2
    return PairedEngines(batch_of(n_pairs), batch_of(n_pairs), n_pairs)


class LearnerEnv(JCSMCVecEnv):
    """The envs of a run, with centred and scaled rewards.

    The first env's info holds the values of the whole batch, since a dict for each env costs more than a step.
    """

    _checked_feasibility = True  # by the run, before it starts

    def __init__(self, config: TrainConfig, recorded: Channels | None, reward_centre: float) -> None:
        self._train_config = config
        self.batch_engine: BatchEngine
        channels = recorded or config.channels
        super().__init__(config.n_envs, config.largest_scenario, channels=channels, **dict(config.env))
        self._reward_centre = reward_centre
        self._reward_gain = config.reward_gain
        self._shared_policy = shared_policy_of(config.env)
        self._has_user_values = has_user_values(config)
        gamma = dict(config.hyperparameters).get("gamma", 1)
        self._needs_last_value = bool(gamma) and not self._has_user_values
        self._synchronises_pairs = self._has_user_values and recorded is None  # a file would be copied every time

    def _make_engine(self, n_envs: int | None) -> Engine:
        self.batch_engine = training_engine(self._train_config, self._config)
        # The rest of `Engine` serves to render or decode one env's slot, which training never does.
        return cast(Engine, self.batch_engine)

    def reset(self) -> Observations:
        observations = super().reset()
        if self._has_user_values:
            sizes = self._shared_policy.sizes_for(self._train_config.largest_scenario, self._train_config.env)
            self._user_is_present = observations[:, sizes.slot_in :: sizes.user_in] > 0
        return observations

    def start_rollout(self, observations: Observations) -> Observations:
        """The observations to go on from. The last rollout's returns must have been computed, since states may jump."""
        if self._synchronises_pairs and isinstance(self.batch_engine, PairedEngines):
            return self.batch_engine.synchronise(observations)
        return observations

    def step_wait(self) -> VecStepResult:
        observations, rewards, dones, infos = super().step_wait()
        if dones[0] and not self._needs_last_value:  # SB3 would ask the critic about each env's end, one at a time
            for info in infos:
                info["TimeLimit.truncated"] = False
        return observations, rewards, dones, infos

    def _report(self, rewards: Real, info: Info) -> tuple[Real, list[Info]]:
        infos: list[Info] = [{} for _ in range(self.num_envs)]
        infos[0][BATCH_INFO] = info | {"reward": rewards}
        if self._has_user_values:
            earnings = info[self._shared_policy.users_earnings_key]
            centred = users_rewards(rewards, self._reward_centre, earnings, self._user_is_present)
        else:
            centred = rewards - self._reward_centre
        return centred * self._reward_gain, infos
