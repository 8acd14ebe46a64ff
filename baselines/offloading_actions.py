"""Actions that choose only each user's tier. A solver finds the beam for them."""

from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, MultiBinary
from numpy.typing import ArrayLike

from baselines.policies import parse_spec
from baselines.solvers.objective import Objective
from baselines.solvers.optimum.multistart import optimum_for
from baselines.solvers.problem import Assignment, Problem
from baselines.solvers.registry import check_solver
from baselines.solvers.search.heuristic import heuristic
from baselines.solvers.search.structured_search import FIXED, TRIES, improve
from jcsmc_gym import InputError, Scenario, limits
from jcsmc_gym.envs.actions.base import ActionMapping
from jcsmc_gym.envs.extensions.probe import describe_extensions
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import unknown
from jcsmc_gym.physics.slot import DecisionBatch
from jcsmc_gym.physics.state import SlotBatch, repeated

FORMS = ("discrete", "multi-binary")
BEAM_SOLVERS = ("structured-search", "optimum")


def refuse_tasks(options: EnvOptions) -> None:
    if options.tasks:
        raise InputError(
            "offloading_only: its solver knows no tasks with deadlines, which also need a speed and may stay local. "
            "Use JCSMC-Tasks-v0 as it is, since its action mapping already finds the beamformer, or wrap a Binary id"
        )


class TierActions(ActionMapping):
    """A 1 sends a user to the base station and a 0 to the cloud. In a discrete action, user k has the bit 2ᵏ."""

    def __init__(self, form: str, solver: str, scenario: Scenario, options: EnvOptions) -> None:
        refuse_tasks(options)
        self._name, settings = parse_spec(solver)
        if form not in FORMS:
            raise unknown("form of action", form, FORMS)
        if self._name not in BEAM_SOLVERS:
            raise unknown("beam solver", self._name, BEAM_SOLVERS)
        if "decoding_order" in settings:
            raise InputError("decoding_order: an action cannot change it; set it in the scenario")
        if options.offloading != "binary":
            raise InputError("offloading: choosing tiers is binary offloading; expected a Binary id")
        if "power_control" in settings or any(describe_extensions(scenario, options).action_entries):
            raise InputError(
                "offloading_only: its action holds only the tiers; expected neither power control nor an extension "
                "with an action"
            )
        if form == "discrete" and scenario.n_users > limits.DISCRETE_USERS:
            raise InputError(f"n_users: a discrete action takes at most {limits.DISCRETE_USERS}; use multi-binary")
        self._settings, self._n_users = check_solver(self._name, scenario, "binary", settings)[1], scenario.n_users
        self.space = Discrete(2**self._n_users) if form == "discrete" else MultiBinary(self._n_users)

    def decode(self, action: ArrayLike, batch: SlotBatch, out: DecisionBatch | None = None) -> DecisionBatch:
        tiers = self._tiers(np.asarray(action), batch.shape)
        if self._name == "optimum":
            found = [self._optimum(repeated(batch, np.array([index])), own) for index, own in enumerate(tiers)]
            return DecisionBatch._make(map(np.concatenate, zip(*found, strict=True)))
        objective = Objective.of(batch.scenario, self._settings.margin_db)
        decisions = heuristic(batch, objective, binary=False)[0]  # a beam that meets the threshold, if any can
        decisions.bs_share[:] = tiers
        improve(batch, objective, FIXED, self._settings.tries or TRIES[False], decisions)
        return decisions

    def _tiers(self, action: Any, shape: tuple[int, ...]) -> Assignment:
        n_values = int(self.space.n) if isinstance(self.space, Discrete) else 2
        expected = shape + self.space.shape
        if action.shape != expected or action.dtype.kind not in "iubf" or not np.isin(action, range(n_values)).all():
            raise InputError(
                f"action: expected whole numbers from 0 to {n_values - 1} in shape {expected}, got {action}"
            )
        if isinstance(self.space, Discrete):
            action = action.astype(int)[..., None] >> np.arange(self._n_users) & 1
        return action.reshape(-1, self._n_users) == 1

    def _optimum(self, batch: SlotBatch, tiers: Assignment) -> DecisionBatch:
        problem = Problem(batch, self._settings.margin_db)
        return problem.solve(lambda start: optimum_for(problem, start, tiers, self._settings.starts), tiers).decisions
