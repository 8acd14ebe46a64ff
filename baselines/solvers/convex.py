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


def compiled(kind: Callable[..., Program], *sizes: int) -> Program:
    """This thread's instance of a parametrised program; CVXPY problems are not thread-safe."""
    return _instance(kind, sizes, threading.get_ident())


@lru_cache(64)
def _instance(kind: Callable[..., Any], sizes: tuple[int, ...], _thread: int) -> Any:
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
        """An empty text, or why there is no solution."""
        for parameter in self.problem.parameters():
            parameter.value = self[parameter]
        status = run(self.problem)
        return "" if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT) else status


def repeated(problem: cp.Problem) -> Repeated:
    """By the shortcut if that works with this CVXPY. The variables must have no attributes, such as `nonneg`, and the
    quadratic terms no parameters.
    """
    return _Shortcut(problem) if _shortcut_works() else Repeated(problem)


@cache
def _shortcut_works() -> bool:
    """On a small program with each kind of term and cone that the solvers' programs have."""
    x, y, matrix, vector = cp.Variable(3), cp.Variable(2), cp.Parameter((2, 3)), cp.Parameter(2)
    constraints = [cp.SOC(y[0] + 1, matrix @ x - vector), cp.power(x[:2], 3) <= y, y <= 2 * vector, x >= 0]
    problem = cp.Problem(cp.Maximize(matrix[0] @ x - vector @ y - cp.sum_squares(x)), constraints)

    def solutions(program: Repeated) -> Real:
        rng, found = np.random.default_rng(0), []
        for _ in range(2):  # the second solve takes another way, by updating the first
            program[matrix][:], program[vector][:] = rng.random((2, 3)), rng.random(2)
            found.append([np.nan] * 5 if program.solve() else [*program.value(x), *program.value(y)])
        return np.array(found)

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
        self._stuffed = stuffed = data["param_prob"]
        n_rows, n_columns = data["A"].shape
        # The map gives the matrix [−A, b], column by column.
        to_entries = sparse.csr_array(stuffed.A)
        used = np.flatnonzero(np.diff(to_entries.indptr[: n_rows * n_columns + 1]))
        self._a = sparse.csc_array((np.ones(len(used)), (used % n_rows, used // n_rows)), (n_rows, n_columns))
        parts = [-to_entries[used], to_entries[n_rows * n_columns :], sparse.csr_array(stuffed.q)[:n_columns]]
        self._to_data, self._edges = sparse.vstack(parts, "csr"), (len(used), len(used) + n_rows)
        self._p = sparse.triu(data.get("P", sparse.csc_array((n_columns, n_columns))), format="csc")
        self._cones, self._values = dims_to_solver_cones(data["dims"]), np.ones(to_entries.shape[1])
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
        data, (first, second) = self._to_data @ self._values, self._edges
        a, b, q = data[:first], data[first:second], data[second:]
        if self._solver is not None:
            self._solver.update(A=a.tolist(), b=b.tolist(), q=q.tolist())
            if (found := self._solver.solve()).status == clarabel.SolverStatus.Solved:
                self._solution = np.array(found.x)
                return ""
        self._a.data = a
        solver = clarabel.DefaultSolver(self._p, q, self._a, b, self._cones, self._settings)
        found = solver.solve()
        self._solution, self._solver = np.array(found.x), solver if solver.is_data_update_allowed() else None
        status = str(found.status)
        return "" if status in ("Solved", "AlmostSolved", "MaxIterations") else status
