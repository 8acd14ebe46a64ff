"""The policy `greedy`. In each slot, it takes the best of

1. the decisions of the other fast baselines,
2. a wide search over the structured action, and
3. a search over the subspace action, around the best so far.

Both actions include the offloading, the users' powers and the extensions' entries. docs/baselines.md has its limits.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from baselines.evaluation.policy import PolicyInput, PolicyOutput
from baselines.greedy.evolution import evolve
from baselines.greedy.judge import Judge
from baselines.greedy.starts import Starts
from baselines.solvers.options import GreedyOptions
from jcsmc_gym import InputError, Scenario, limits
from jcsmc_gym.envs.actions.base import ActionMapping
from jcsmc_gym.envs.actions.direct import DirectActions
from jcsmc_gym.envs.extensions.probe import describe_stages
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.spaces import actions_for
from jcsmc_gym.envs.trials import Trials
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import DecisionBatch
from jcsmc_gym.seeds import global_generators
from jcsmc_gym.simulation import decision_of

_MOST_GENERATIONS = 150  # of one search, at an effort of 1
_LEANING = 0.3  # a binary entry starts this far from 0, so that its user may still change tiers


class _Search(NamedTuple):
    """A search over one kind of action."""

    mapping: ActionMapping
    spread: float  # of the first population, in entries of the action
    generations_per_entry: float  # at an effort of 1


class _Choice(NamedTuple):
    output: PolicyOutput
    reward: float


class Greedy:
    """It keeps nothing from slot to slot, and its own random numbers are the same in every slot."""

    def __init__(self, scenario: Scenario, env_options: EnvOptions, given: Mapping[str, Any]) -> None:
        self._scenario = scenario
        self._options = _checked_options(given, env_options)
        searched = env_options.replace(power_control=self._options.power_control)
        self._n_stage_entries = describe_stages(scenario, searched).action_entries.total(scenario.n_users)
        if self._n_stage_entries > limits.GREEDY_ENTRIES:
            raise InputError(
                f"it searches at most {limits.GREEDY_ENTRIES:,} entries of extensions, and these have "
                f"{self._n_stage_entries:,}; give them fewer, or compare with optimum under a rule"
            )
        self._layout = DirectActions(scenario, searched.replace(beam="subspace")).layout
        self._structured = _Search(
            actions_for(scenario, searched.replace(beam="structured")), spread=0.7, generations_per_entry=3
        )
        self._subspace = _Search(
            actions_for(scenario, searched.replace(beam="subspace")), spread=0.2, generations_per_entry=4
        )
        self._starts = Starts(env_options, self._options)
        self._judge = Judge(scenario, env_options, self._options.margin_db)

    def __call__(self, policy_input: PolicyInput) -> PolicyOutput:
        assert policy_input.trials is not None
        trials = policy_input.trials()
        self._judge.begin_slot(trials)
        starts = self._starts.decisions(policy_input.batch(self._scenario))
        with global_generators():  # in case the user's reward draws from them
            best = max(map(self._choice, starts), key=_reward)
            best = self._improved(best, trials, self._structured, self._structured_start(trials, best))
            best = self._improved(best, trials, self._subspace, self._subspace_start(trials, best))
        return best.output

    def _improved(self, best: _Choice, trials: Trials, search: _Search, start: Real) -> _Choice:
        """The better of `best` and of what the search finds."""
        usual_generations = min(search.generations_per_entry * len(start), _MOST_GENERATIONS)
        n_generations = math.ceil(self._options.effort * usual_generations)
        rewards_of = partial(self._judge.of_actions, search.mapping)
        action = evolve(rewards_of, start, search.spread, n_generations)
        decisions, controls = trials.decide(search.mapping, action)
        return max(best, self._choice(PolicyOutput(decisions, controls)), key=_reward)

    def _structured_start(self, trials: Trials, best: _Choice) -> Real:
        """The zero action, with the best choice's entries for the powers and the extensions. These come last."""
        start = np.zeros(self._structured.mapping.shape)
        if self._n_stage_entries:
            start[-self._n_stage_entries :] = self._subspace_start(trials, best)[-self._n_stage_entries :]
        return start

    def _subspace_start(self, trials: Trials, best: _Choice) -> Real:
        """The action that stands for the best choice."""
        slot = trials.slot_under(best.output.controls)
        decision = decision_of(cast(DecisionBatch, best.output.decisions), slot.shape)
        start = self._subspace.mapping.encode(decision, slot)[0].astype(float)
        if self._layout.binary:
            first_user = self._layout.offloading
            start[first_user : first_user + self._scenario.n_users] *= _LEANING
        return start

    def _choice(self, output: PolicyOutput) -> _Choice:
        return _Choice(output, self._judge.of_decision(output))


def _reward(choice: _Choice) -> float:
    return choice.reward


def _checked_options(given: Mapping[str, Any], env_options: EnvOptions) -> GreedyOptions:
    try:
        options = GreedyOptions(**{"power_control": env_options.power_control, **given})
    except InputError as error:
        raise InputError(f"options of greedy: {error}") from None
    if options.power_control and not env_options.power_control:
        raise InputError("power_control: the env's action has no user powers; give the env power_control=True")
    return options
