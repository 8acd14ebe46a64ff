"""Many scenarios of a family as one batch of envs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agents.policies.shared import Sizes
from agents.policies.shared_tasks import TaskSizes
from agents.training.config import TrainConfig
from jcsmc_gym import Scenario
from jcsmc_gym.dynamics.estimation import has_perfect_csi
from jcsmc_gym.envs.extensions.probe import describe_extensions
from jcsmc_gym.envs.spaces import observations_for

_ENVS_PER_SCENARIO = 8  # fewer would spend most of a step in Python
_ENVS_PER_SCENARIO_WITH_TASKS = 64
_SLOTS_PER_SCENARIO = 20


class _ScenarioEnvs(NamedTuple):
    engine: Any
    columns: Any  # of the batch's actions


class FamilyEngines:
    """Observations are padded with zeros to those of the widest scenario, and actions are cut to each one's own.

    Scenarios take turns to be drawn anew. If queues, tasks or an extension link the slots, all last an episode.
    """

    def __init__(self, config: TrainConfig, n_envs: int, engine_for: Callable[[Scenario, int], Any]) -> None:
        """`engine_for` gives the engine of a scenario and a number of groups."""
        self._config, self._engine_for, self._largest = config, engine_for, config.largest_scenario
        self.actions = config.actions_for(self._largest, config.env)
        self.observations = observations_for(self._largest, config.env)
        self._links_slots = describe_extensions(self._largest, config.env).links_slots
        self._shape = n_envs, self.observations.size
        step = _ENVS_PER_SCENARIO_WITH_TASKS if config.env.tasks else _ENVS_PER_SCENARIO * config.group_size
        self._rows = [slice(first, min(first + step, n_envs)) for first in range(0, n_envs, step)]

    def reset(self, rng: np.random.Generator, _given: Any, rewind: bool) -> NDArray[np.float32]:
        self._rng, self._n_steps = np.random.default_rng(rng.integers(2**63)), 0
        observations = np.zeros(self._shape, np.float32)
        self._scenarios = [self._new_scenario(observations[rows]) for rows in self._rows]
        return observations

    def step(self, actions: NDArray[Any]) -> tuple[NDArray[np.float32], NDArray[Any], dict[str, Any]]:
        observations, rewards, infos = np.zeros(self._shape, np.float32), np.empty(len(actions)), []
        self._n_steps += 1
        for index, (rows, envs) in enumerate(zip(self._rows, self._scenarios, strict=True)):
            own, rewards[rows], info = envs.engine.step(actions[rows][..., envs.columns])
            infos.append(info)
            if not self._links_slots and (self._n_steps + index) % _SLOTS_PER_SCENARIO == 0:
                self._scenarios[index] = self._new_scenario(observations[rows])
            else:
                observations[rows, : own.shape[1]] = own
        return observations, rewards, {name: np.concatenate([info[name] for info in infos], None) for name in infos[0]}

    def _new_scenario(self, observations: NDArray[np.float32]) -> _ScenarioEnvs:
        """Its first observations are written into those given."""
        config = self._config
        assert config.family is not None
        scenario = config.family.draw(config.scenario, self._rng)
        engine = self._engine_for(scenario, len(observations) // config.group_size)
        own = engine.reset(self._rng, None, False)
        observations[:, : own.shape[1]] = own
        return _ScenarioEnvs(engine, self._columns_of(scenario))

    def _columns_of(self, scenario: Scenario) -> Any:
        env = self._config.env
        if env.beam != "structured":
            return slice(None)
        sizes = (TaskSizes if env.tasks else Sizes).of(scenario, env)
        of_widest = sizes.columns(self._largest.n_users, not has_perfect_csi(self._largest), env.queues)
        own = sizes.columns(scenario.n_users, not has_perfect_csi(scenario), env.queues)
        return [of_widest.index(column) for column in own]
