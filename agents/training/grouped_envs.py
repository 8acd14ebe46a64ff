"""Many actions tried on one slot, for PPO and A2C where an action affects no later slot.

Envs come in groups with common random numbers, so all envs of a group get the same slots. An action's advantage is
its reward minus its group's mean. That removes the variance which the channels cause, and needs no critic.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from stable_baselines3.common.buffers import RolloutBuffer

from jcsmc_gym.envs.engine import Engine
from jcsmc_gym.physics.slot import DecisionBatch, simulate_batch
from jcsmc_gym.physics.state import repeated


class GroupEngine:
    """Each env of an engine, `size` times in a row."""

    def __init__(self, engine: Engine, n_groups: int, size: int) -> None:
        self._engine, self._size, self._picks = engine, size, np.arange(n_groups).repeat(size)
        self.actions, self.observations = engine.actions, engine.observations

    def reset(self, rng: np.random.Generator, _given: Any, rewind: bool) -> NDArray[np.float32]:
        return self._engine.reset(rng, None, rewind)[self._picks]

    def step(self, actions: NDArray[Any]) -> tuple[NDArray[np.float32], NDArray[Any], dict[str, Any]]:
        engine = self._engine
        decisions = engine.actions.decode(actions, repeated(engine.now.estimate, self._picks))
        info = simulate_batch(repeated(engine.now.truth, self._picks), decisions)
        engine.simulator.step(
            DecisionBatch._make(values[:: self._size].copy() for values in decisions), engine.now.truth
        )
        return engine.observations.observe(engine.now.estimate)[self._picks], engine.reward.compute(info), info


class ExtendedGroupEngine:
    """The same where extensions make the slot depend on the action. Each place in the groups has an engine."""

    def __init__(self, engines: list[Engine]) -> None:
        self._engines, self.actions, self.observations = engines, engines[0].actions, engines[0].observations

    def reset(self, rng: np.random.Generator, _given: Any, rewind: bool) -> NDArray[np.float32]:
        for engine in self._engines[1:]:
            engine.simulator.reset(copy.deepcopy(rng), None, rewind)
        return self._engines[0].reset(rng, None, rewind).repeat(len(self._engines), 0)

    def step(self, actions: NDArray[Any]) -> tuple[NDArray[np.float32], NDArray[Any], dict[str, Any]]:
        size = len(self._engines)
        steps = [engine.step(actions[at::size], observes=at == 0) for at, engine in enumerate(self._engines)]
        observations, rewards, infos = zip(*steps, strict=True)
        info = {name: _interleaved([each[name] for each in infos]) for name in infos[0]}
        return observations[0].repeat(size, 0), _interleaved(rewards), info


def _interleaved(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    return np.stack(arrays, 1).reshape(-1, *arrays[0].shape[1:])


class GroupBuffer(RolloutBuffer):
    """It keeps each group together in a minibatch."""

    def __init__(self, *arguments: Any, group_size: int, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._size = group_size

    def compute_returns_and_advantage(self, last_values: Any, dones: NDArray[Any]) -> None:
        groups = self.rewards.reshape(-1, self._size)
        self.advantages = (groups - groups.mean(1, keepdims=True)).reshape(self.rewards.shape)
        self.returns = self.rewards.copy()

    def get(self, batch_size: int | None = None) -> Iterator[Any]:  # type: ignore[override]
        n_rows = self.buffer_size * self.n_envs
        if not self.generator_ready:
            for name in ("observations", "actions", "values", "log_probs", "advantages", "returns"):
                setattr(self, name, getattr(self, name).reshape(n_rows, -1))
            self.generator_ready = True
        rows = np.arange(n_rows).reshape(-1, self._size)[torch.randperm(n_rows // self._size).numpy()].ravel()
        for first in range(0, n_rows, batch_size or n_rows):
            yield self._get_samples(rows[first : first + (batch_size or n_rows)])
