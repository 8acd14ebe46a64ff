"""Many actions tried on one slot, for PPO and A2C where an action affects no later slot.

Envs come in groups with common random numbers, so all envs of a group get the same slots. An action's advantage is
its reward minus its group's mean. That removes the variance which the channels cause, and needs no critic.
"""

import copy
from collections.abc import Generator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.type_aliases import RolloutBufferSamples

from agents.training.joined_envs import Actions, BatchEngine, JoinedEngines, Observations, Part, StepResult
from jcsmc_gym.envs.actions.base import ActionMapping
from jcsmc_gym.envs.engine import Engine
from jcsmc_gym.envs.env_config import EnvConfig
from jcsmc_gym.envs.extensions.probe import describe_stages
from jcsmc_gym.envs.reset_options import ResetOptions
from jcsmc_gym.physics.slot import DecisionBatch, simulate_batch
from jcsmc_gym.physics.state import repeated


def engine_in_groups(env: EnvConfig, actions: ActionMapping, n_envs: int, group_size: int) -> BatchEngine:
    """The engine for envs of one scenario. Each `group_size` neighbouring envs get the same slots."""
    n_groups = n_envs // group_size

    def new_engine() -> Engine:
        return env.engine(env.simulator(n_groups), actions)

    if group_size == 1:
        return new_engine()
    if describe_stages(env.scenario, env.options):
        return ExtendedGroupEngines([new_engine() for _ in range(group_size)], n_envs)
    return GroupEngine(new_engine(), n_groups, group_size)


class GroupEngine:
    """Groups that share one engine, so each slot is drawn and observed only once for all actions of its group."""

    def __init__(self, engine: Engine, n_groups: int, group_size: int) -> None:
        self.engine = engine
        self.actions = engine.actions
        self.observations = engine.observations
        self._group_size = group_size
        self._group_of_env = np.arange(n_groups).repeat(group_size)

    def reset(self, rng: np.random.Generator, _options: ResetOptions, rewind: bool) -> Observations:
        return self.engine.reset(rng, None, rewind)[self._group_of_env]

    def step(self, actions: Actions) -> StepResult:
        engine = self.engine
        decisions = engine.actions.decode(actions, repeated(engine.now.estimate, self._group_of_env))
        assert isinstance(decisions, DecisionBatch)  # other problems link their slots, and so have no groups
        info = simulate_batch(repeated(engine.now.truth, self._group_of_env), decisions)

        # The next slot does not depend on the decision, so that of each group's first env moves time on.
        of_first_envs = DecisionBatch._make(values[:: self._group_size].copy() for values in decisions)
        engine.simulator.step(of_first_envs, engine.now.truth)
        observations = engine.observations.observe(engine.now.estimate)
        return observations[self._group_of_env], engine.reward.compute(info), info


class ExtendedGroupEngines(JoinedEngines):
    """Groups in which extensions make the slot depend on the action. Engine i runs the i-th env of every group.

    All engines would observe the same, so only the first one does.
    """

    def __init__(self, engines: list[Engine], n_envs: int) -> None:
        parts = [Part(engine, slice(place, None, len(engines))) for place, engine in enumerate(engines)]
        super().__init__(parts, n_envs, engines[0].actions, engines[0].observations)
        self._engines = engines

    def _reset_parts(self, rng: np.random.Generator, rewind: bool) -> list[Observations]:
        first, *others = self._engines
        for engine in others:
            engine.simulator.reset(copy.deepcopy(rng), None, rewind)
        return [first.reset(rng, None, rewind)] * len(self._engines)

    def _step_part(self, index: int, actions: Actions) -> StepResult:
        engine = self._engines[index]
        if index == 0:
            self._shared_observations, rewards, info = engine.step(actions)
        else:
            rewards, info = engine.advance(actions)
        return self._shared_observations, rewards, info


class GroupBuffer(RolloutBuffer):
    """A rollout buffer that judges each action against its group, and keeps each group together in a minibatch."""

    def __init__(self, *arguments: Any, group_size: int, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._group_size = group_size

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: NDArray[np.bool_]) -> None:
        group_rewards = self.rewards.reshape(-1, self._group_size)
        advantages = group_rewards - group_rewards.mean(1, keepdims=True)
        self.advantages = advantages.reshape(self.rewards.shape)
        self.returns = self.rewards.copy()

    def get(self, batch_size: int | None = None) -> Generator[RolloutBufferSamples, None, None]:
        n_rows = self.buffer_size * self.n_envs
        if not self.generator_ready:
            for name in ("observations", "actions", "values", "log_probs", "advantages", "returns"):
                setattr(self, name, getattr(self, name).reshape(n_rows, -1))
            self.generator_ready = True

        rows_of_groups = np.arange(n_rows).reshape(-1, self._group_size)
        group_order = torch.randperm(len(rows_of_groups)).numpy()
        rows = rows_of_groups[group_order].ravel()
        batch_size = batch_size or n_rows
        for first in range(0, n_rows, batch_size):
            yield self._get_samples(rows[first : first + batch_size])
