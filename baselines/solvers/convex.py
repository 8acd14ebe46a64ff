"""What the CVXPY solvers share: programs compiled once, and solved by Clarabel with little in between."""

import logging
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any, TypeVar

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from jcsmc_gym.physics.algebra import Real

Program = TypeVar("Program")

# The statuses that come with a solution, in CVXPY's words and in Clarabel's.
_CVXPY_SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT)
_CLARABEL_SOLVED = ("Solved", "AlmostSolved", "MaxIterations")


def compiled(kind: Callable[..., Program], *sizes: int) -> Program:
    """This thread's instance of a parametrised program; CVXPY problems are not thread-safe."""
    return _instance(kind, sizes, threading.get_ident())


@lru_cache(64)
def _instance(kind: Callable[..., Program], sizes: tuple[int, ...], _thread: int) -> Program:
    return kind(*sizes)


def run(program: cp.Problem, **settings: float) -> str:
    """Solve with these of Clarabel's settings, and return CVXPY's status or the solver's error."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the status says so
            # A warm start would make results depend on the order of solves.
            program.solve(solver=cp.CLARABEL, enforce_dpp=True, warm_start=False, **settings)
    except cp.SolverError:
        return cp.SOLVER_ERROR
    return str(program.status)


def optimal_value(program: cp.Problem) -> float:
    """The value of a program that has been solved."""
    return np.asarray(program.value, float).item()


class Repeated:
    """A program that is solved again and again, through CVXPY's public interface."""

    def __init__(self, problem: cp.Problem) -> None:
        self.problem = problem
        self._parameters = {parameter.id: np.ones(parameter.shape) for parameter in problem.parameters()}

    def __getitem__(self, parameter: cp.Parameter) -> Real:
        """The parameter's values, to be written in place."""
        return self._parameters[parameter.id]

    def value(self, variable: cp.Variable) -> Real:
        return np.array(variable.value)

    def forget(self) -> None:
        """Call this for each new slot, so that nothing is carried over from the last."""

    def solve(self) -> str:
        """Solve with the current parameters. Returns why there is no solution, or "" if there is one."""
        for parameter in self.problem.parameters():
            parameter.value = self[parameter]
        status = run(self.problem)
        if status in _CVXPY_SOLVED:
            return ""
        return status


def repeated(problem: cp.Problem) -> Repeated:
    """Prepare a program for many solves, by the shortcut if that works with this CVXPY.

    The variables must have no attributes, such as `nonneg`, and the quadratic terms no parameters.
    """
    if _shortcut_works():
        return _Shortcut(problem)
    return Repeated(problem)


@cache
def _shortcut_works() -> bool:
    """Whether both ways agree on a small program with each kind of term and cone that the solvers' programs have."""
    x = cp.Variable(3)
    y = cp.Variable(2)
    matrix = cp.Parameter((2, 3))
    vector = cp.Parameter(2)
    constraints = [cp.SOC(y[0] + 1, matrix @ x - vector), cp.power(x[:2], 3) <= y, y <= 2 * vector, x >= 0]
    problem = cp.Problem(cp.Maximize(matrix[0] @ x - vector @ y - cp.sum_squares(x)), constraints)

    def solutions(program: Repeated) -> Real:
        rng = np.random.default_rng(0)
        found = np.full((2, x.size + y.size), np.nan)
        for solution in found:  # the second solve takes another way, by updating the first
            program[matrix][:] = rng.random(matrix.shape)
            program[vector][:] = rng.random(vector.shape)
            failure = program.solve()
            if not failure:
                solution[:] = np.concatenate([program.value(x), program.value(y)])
        return found

    with suppress(Exception):  # a private interface may change in any way
        if np.allclose(solutions(_Shortcut(problem)), solutions(Repeated(problem)), atol=1e-4):
            return True
    logging.getLogger(__name__).warning("With this CVXPY, WMMSE-AO and ADMM-AO are five times slower.")
    return False


class _Shortcut(Repeated):
    """CVXPY's own way from parameters to Clarabel takes five times as long as Clarabel, but it is one affine map.

    That map is not public. It is taken from CVXPY once and then applied here.
    """

    def __init__(self, problem: cp.Problem) -> None:
        from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

        self.problem = problem
        for parameter in problem.parameters():
            parameter.value = np.ones(parameter.shape)
        data = problem.get_problem_data(cp.CLARABEL, enforce_dpp=True)[0]
        self._stuffed = data["param_prob"]  # CVXPY's name for the program in the solver's standard form
        n_rows, n_columns = data["A"].shape
        size_of_a = n_rows * n_columns

        # This maps the parameters to the matrix [−A, b], column by column. Most entries of A are always 0.
        to_entries = sparse.csr_array(self._stuffed.A)
        used = np.flatnonzero(np.diff(to_entries.indptr[: size_of_a + 1]))
        to_a = -to_entries[used]
        to_b = to_entries[size_of_a:]
        to_q = sparse.csr_array(self._stuffed.q)[:n_columns]
        self._to_data = sparse.vstack([to_a, to_b, to_q], "csr")
        self._start_of_b = len(used)
        self._start_of_q = len(used) + n_rows
        self._values = np.ones(to_entries.shape[1])

        used_positions = (used % n_rows, used // n_rows)
        self._a = sparse.csc_array((np.ones(len(used)), used_positions), (n_rows, n_columns))
        no_quadratic_term = sparse.csc_array((n_columns, n_columns))
        self._p = sparse.triu(data.get("P", no_quadratic_term), format="csc")
        self._cones = dims_to_solver_cones(data["dims"])
        self._settings = clarabel.DefaultSettings()
        self._settings.verbose = False
        self._solver: Any = None

    def __getitem__(self, parameter: cp.Parameter) -> Real:
        first = self._stuffed.param_id_to_col[parameter.id]
        return self._values[first : first + parameter.size].reshape(parameter.shape, order="F")

    def value(self, variable: cp.Variable) -> Real:
        first = self._stuffed.var_id_to_col[variable.id]
        return self._solution[first : first + variable.size]

    def forget(self) -> None:
        """Clarabel keeps the scaling of its first data, which shows in the last digits."""
        self._solver = None

    def solve(self) -> str:
        data = self._to_data @ self._values
        a = data[: self._start_of_b]
        b = data[self._start_of_b : self._start_of_q]
        q = data[self._start_of_q :]

        if self._solver is not None:  # updating the last solver is faster than making a new one
            self._solver.update(A=a.tolist(), b=b.tolist(), q=q.tolist())
            found = self._solver.solve()
            if found.status == clarabel.SolverStatus.Solved:
                self._solution = np.array(found.x)
                return ""

        self._a.data = a
        self._solver = clarabel.DefaultSolver(self._p, q, self._a, b, self._cones, self._settings)
        found = self._solver.solve()
        self._solution = np.array(found.x)
        if not self._solver.is_data_update_allowed():
            self._solver = None
        status = str(found.status)
        if status in _CLARABEL_SOLVED:
            return ""
        return status
