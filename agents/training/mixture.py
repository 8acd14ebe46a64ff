"""Many scenarios of a family as one batch of envs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agents.config import TrainConfig
from agents.shared_policy import columns
from jcsmc_gym import Scenario
from jcsmc_gym.dynamics.estimation import knows_truth
from jcsmc_gym.envs.spaces import observations_for

_ENVS_A_SCENARIO = 8  # fewer would spend most of a step in Python
_LIFE_SLOTS = 20


class _Member(NamedTuple):
    engine: Any
    columns: Any  # of the batch's actions


class Mixture:
    """Observations are padded with zeros to those of the widest scenario, and actions are cut to each one's own.

    Where no queue links the slots, scenarios take turns to be drawn anew. With queues, all last an episode.
    """

    def __init__(self, config: TrainConfig, n_envs: int, engine_for: Callable[[Scenario, int], Any]) -> None:
        """`engine_for` gives the engine of a scenario and a number of groups."""
        self._config, self._engine_for, self._widest = config, engine_for, config.widest
        self._shape = n_envs, observations_for(self._widest, config.env).space.shape[0]
        step = _ENVS_A_SCENARIO * config.group_size
        self._rows = [slice(first, min(first + step, n_envs)) for first in range(0, n_envs, step)]

    def reset(self, rng: np.random.Generator, _given: Any, rewind: bool) -> NDArray[np.float32]:
        self._rng, self._n_steps = np.random.default_rng(rng.integers(2**63)), 0
        observations = np.zeros(self._shape, np.float32)
        self._members = [self._new_member(observations[rows]) for rows in self._rows]
        return observations

    def step(self, actions: NDArray[Any]) -> tuple[NDArray[np.float32], NDArray[Any], dict[str, Any]]:
        observations, rewards, infos = np.zeros(self._shape, np.float32), np.empty(len(actions)), []
        self._n_steps += 1
        for index, (rows, member) in enumerate(zip(self._rows, self._members, strict=True)):
            own, rewards[rows], info = member.engine.step(actions[rows][..., member.columns])
            infos.append(info)
            if not self._config.env.queues and (self._n_steps + index) % _LIFE_SLOTS == 0:
                self._members[index] = self._new_member(observations[rows])
            else:
                observations[rows, : own.shape[1]] = own
        return observations, rewards, {name: np.concatenate([info[name] for info in infos], None) for name in infos[0]}

    def _new_member(self, observations: NDArray[np.float32]) -> _Member:
        """Its first observations are written into those given."""
        config = self._config
        assert config.family is not None
        scenario = config.family.draw(config.scenario, self._rng)
        engine = self._engine_for(scenario, len(observations) // config.group_size)
        own = engine.reset(self._rng, None, False)
        observations[:, : own.shape[1]] = own
        return _Member(engine, self._columns_of(scenario))

    def _columns_of(self, scenario: Scenario) -> Any:
        env, widest = self._config.env, self._widest
        if env.beam != "structured":
            return slice(None)
        of_widest, own = (columns(each.n_users, not knows_truth(each), env.queues) for each in (widest, scenario))
        return [of_widest.index(column) for column in own]
