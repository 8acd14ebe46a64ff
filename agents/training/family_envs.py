"""Many scenarios of a family as one batch of envs.

A scenario is drawn anew after 20 slots or, where slots are linked, after an episode. Each one's reward is divided by
its own ceiling, so that scenarios with high rates do not count more.
"""

from collections.abc import Callable

import numpy as np

from agents.policies.shared_base import shared_policy_of
from agents.training.config import TrainConfig
from agents.training.joined_envs import ALL_COLUMNS, Actions, BatchEngine, JoinedEngines, Observations, Part, StepResult
from jcsmc_gym import Family, Scenario
from jcsmc_gym.dynamics.estimation import has_perfect_csi
from jcsmc_gym.envs.extensions.probe import describe_stages
from jcsmc_gym.envs.spaces import observations_for

_SLOTS_PER_SCENARIO = 20

EngineFactory = Callable[[Scenario, int], BatchEngine]  # from a scenario and a number of envs


class FamilyEngines(JoinedEngines):
    """A part for each scenario that is drawn. The batch has the spaces of the family's largest scenario.

    Scenarios take turns to be drawn anew. If queues, tasks or an extension link the slots, all last an episode.
    """

    def __init__(self, config: TrainConfig, family: Family, n_envs: int, engine_for: EngineFactory) -> None:
        largest = config.largest_scenario
        actions = config.actions_for(largest, config.env)
        observations = observations_for(largest, config.env)
        super().__init__([], n_envs, actions, observations)  # each reset draws the parts
        self._config = config
        self._family = family
        self._largest = largest
        self._engine_for = engine_for
        self._links_slots = describe_stages(largest, config.env).links_slots
        self._envs_per_scenario = shared_policy_of(config.env).groups_per_scenario * config.group_size

    def step(self, actions: Actions) -> StepResult:
        self._n_steps += 1
        return super().step(actions)

    def _reset_parts(self, rng: np.random.Generator, rewind: bool) -> list[Observations]:
        self._rng = np.random.default_rng(rng.integers(2**63))
        self._n_steps = 0
        self.parts = []
        observations = []
        for first in range(0, self.n_envs, self._envs_per_scenario):
            end = min(first + self._envs_per_scenario, self.n_envs)
            part, first_observations = self._draw_part(slice(first, end))
            self.parts.append(part)
            observations.append(first_observations)
        return observations

    def _step_part(self, index: int, actions: Actions) -> StepResult:
        part = self.parts[index]
        observations, rewards, info = part.engine.step(actions)
        is_its_turn = (self._n_steps + index) % _SLOTS_PER_SCENARIO == 0
        if is_its_turn and not self._links_slots:
            self.parts[index], observations = self._draw_part(part.rows)
        return observations, rewards, info

    def _draw_part(self, rows: slice) -> tuple[Part, Observations]:
        """A part with a new scenario for these envs, and its first observations."""
        scenario = self._family.draw(self._config.scenario, self._rng)
        engine = self._engine_for(scenario, rows.stop - rows.start)
        observations = engine.reset(self._rng, None, False)
        return Part(engine, rows, self._columns_of(scenario)), observations

    def _columns_of(self, scenario: Scenario) -> slice | list[int]:
        """The entries of the largest scenario's action that make up the action of this one."""
        env = self._config.env
        if env.beam != "structured":
            return ALL_COLUMNS
        sizes = shared_policy_of(env).sizes_for(scenario, env)
        batch_outputs = sizes.columns(self._largest.n_users, not has_perfect_csi(self._largest), env.queues)
        own_outputs = sizes.columns(scenario.n_users, not has_perfect_csi(scenario), env.queues)
        return [batch_outputs.index(output) for output in own_outputs]
