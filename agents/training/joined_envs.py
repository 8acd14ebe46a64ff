"""Several engines that step as one batch of envs. Families, pairs and groups with extensions are built on this."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.envs.actions.base import ActionMapping
from jcsmc_gym.envs.observations.base import ObservationBuilder
from jcsmc_gym.envs.reset_options import ResetOptions
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import Info

Observations = NDArray[np.float32]  # shape (envs, size)
Actions = NDArray[np.number]  # shape (envs, size), or (envs,) for a discrete action
StepResult = tuple[Observations, Real, Info]  # the next observations, the rewards and the info

ALL_COLUMNS = slice(None)


class BatchEngine(Protocol):
    """What training needs of an `Engine`. The envs always draw their first slots, so `options` has no effect."""

    actions: ActionMapping
    observations: ObservationBuilder

    def reset(self, rng: np.random.Generator, options: ResetOptions, rewind: bool, /) -> Observations: ...

    def step(self, actions: Actions, /) -> StepResult: ...


class Part(NamedTuple):
    """An engine and its place in the batch."""

    engine: BatchEngine
    rows: slice  # its envs
    columns: slice | list[int] = ALL_COLUMNS  # its entries of the batch's action


class JoinedEngines(ABC):
    """A batch in which each part runs some of the envs. A subclass lays out the parts and gives them random numbers.

    Observations are padded with zeros to the batch's size. Parts may differ in their number of users, so each entry of
    the info is one flat array, with the values of one part after those of the other.
    """

    def __init__(
        self, parts: list[Part], n_envs: int, actions: ActionMapping, observations: ObservationBuilder
    ) -> None:
        self.parts = parts
        self.n_envs = n_envs
        self.actions = actions
        self.observations = observations

    def reset(self, rng: np.random.Generator, _options: ResetOptions, rewind: bool) -> Observations:
        return self._join_observations(self._reset_parts(rng, rewind))

    def step(self, actions: Actions) -> StepResult:
        observations = []
        rewards = np.empty(self.n_envs)
        infos = []
        for index, part in enumerate(self.parts):
            own_actions = actions[part.rows][..., part.columns]
            own_observations, own_rewards, own_info = self._step_part(index, own_actions)
            observations.append(own_observations)
            rewards[part.rows] = own_rewards
            infos.append(own_info)
        return self._join_observations(observations), rewards, _join_infos(infos)

    @abstractmethod
    def _reset_parts(self, rng: np.random.Generator, rewind: bool) -> list[Observations]:
        """Start an episode in every part, and return the first observations of each."""

    def _step_part(self, index: int, actions: Actions) -> StepResult:
        return self.parts[index].engine.step(actions)

    def _join_observations(self, of_parts: list[Observations]) -> Observations:
        joined = np.zeros((self.n_envs, self.observations.size), np.float32)
        for part, own in zip(self.parts, of_parts, strict=True):
            joined[part.rows, : own.shape[1]] = own
        return joined


def _join_infos(infos: list[Info]) -> Info:
    joined = {}
    for name in infos[0]:
        joined[name] = np.concatenate([info[name] for info in infos], axis=None)
    return joined
