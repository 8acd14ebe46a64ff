"""Actions that choose only each user's tier. A solver finds the beam for them."""

import numpy as np
from gymnasium.spaces import Discrete, MultiBinary
from numpy.typing import ArrayLike, NDArray

from baselines.policies import parse_spec
from baselines.solvers.objective import Objective
from baselines.solvers.optimum.multistart import solve_optimum_for
from baselines.solvers.problem import Assignment, SlotProblem, stack_decisions
from baselines.solvers.registry import check_solver
from baselines.solvers.search.heuristic import heuristic
from baselines.solvers.search.structured_search import FIXED, PARTIAL_TRIES, improve
from jcsmc_gym import InputError, Scenario, limits
from jcsmc_gym.envs.actions.base import ActionMapping
from jcsmc_gym.envs.decisions import Decisions
from jcsmc_gym.envs.extensions.probe import describe_stages
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import unknown
from jcsmc_gym.physics.slot import DecisionBatch
from jcsmc_gym.physics.state import SlotBatch, repeated
from jcsmc_gym.registry import DEFAULT, problem_name

FORMS = ("discrete", "multi-binary")
BEAM_SOLVERS = ("structured-search", "optimum")


def refuse_other_problem(options: EnvOptions) -> None:
    """The solvers know only the paper's problem."""
    if problem_name(options) != DEFAULT:
        raise InputError(
            f"offloading_only: its solver knows no {options.registration.title}. Use {options.env_id} as it is, since "
            "its action mapping already finds the beamformer, or wrap a Binary id"
        )


class TierActions(ActionMapping):
    """A 1 sends a user to the base station and a 0 to the cloud. In a discrete action, user k has the bit 2ᵏ."""

    def __init__(self, form: str, solver: str, scenario: Scenario, options: EnvOptions) -> None:
        refuse_other_problem(options)
        self._name, settings = parse_spec(solver)
        if form not in FORMS:
            raise unknown("form of action", form, FORMS)
        if self._name not in BEAM_SOLVERS:
            raise unknown("beam solver", self._name, BEAM_SOLVERS)
        if "decoding_order" in settings:
            raise InputError("decoding_order: an action cannot change it; set it in the scenario")
        if options.offloading != "binary":
            raise InputError("offloading: choosing tiers is binary offloading; expected a Binary id")
        if "power_control" in settings or any(describe_stages(scenario, options).action_entries):
            raise InputError(
                "offloading_only: its action holds only the tiers; expected neither power control nor an extension "
                "with an action"
            )
        if form == "discrete" and scenario.n_users > limits.DISCRETE_USERS:
            raise InputError(f"n_users: a discrete action takes at most {limits.DISCRETE_USERS}; use multi-binary")
        _, self._settings = check_solver(self._name, scenario, "binary", settings)
        self._n_users = scenario.n_users
        if form == "discrete":
            self.space = Discrete(2**self._n_users)
        else:
            self.space = MultiBinary(self._n_users)

    def decode(self, action: ArrayLike, batch: SlotBatch, out: Decisions | None = None) -> DecisionBatch:
        assignments = self._assignments(np.asarray(action), batch.shape)
        if self._name == "optimum":
            return self._optimum(batch, assignments)
        return self._structured_search(batch, assignments)

    def _assignments(self, action: NDArray[np.generic], batch_shape: tuple[int, ...]) -> Assignment:
        """The checked action as (slots, K) tiers."""
        if isinstance(self.space, Discrete):
            _check_action(action, int(self.space.n), batch_shape)
            bits = (action.astype(int)[..., None] >> np.arange(self._n_users)) & 1
            return bits.reshape(-1, self._n_users) == 1
        _check_action(action, 2, (*batch_shape, self._n_users))
        return action.reshape(-1, self._n_users) == 1

    def _optimum(self, batch: SlotBatch, assignments: Assignment) -> DecisionBatch:
        decisions = []
        for index, assignment in enumerate(assignments):
            problem = SlotProblem(repeated(batch, np.array([index])), self._settings.margin_db)
            decisions.append(solve_optimum_for(problem, assignment, self._settings.starts).decisions)
        return stack_decisions(decisions)

    def _structured_search(self, batch: SlotBatch, assignments: Assignment) -> DecisionBatch:
        objective = Objective.of(batch.scenario, self._settings.margin_db)
        decisions, _ = heuristic(batch, objective, binary=False)  # a beam that meets the threshold, if any can
        decisions.bs_share[:] = assignments
        improve(batch, objective, FIXED, self._settings.tries or PARTIAL_TRIES, decisions)
        return decisions


def _check_action(action: NDArray[np.generic], n_values: int, shape: tuple[int, ...]) -> None:
    is_real = action.dtype.kind in "iubf"
    if action.shape != shape or not is_real or not np.isin(action, range(n_values)).all():
        raise InputError(f"action: expected whole numbers from 0 to {n_values - 1} in shape {shape}, got {action}")
