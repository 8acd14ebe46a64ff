"""What the CVXPY solvers share: programs compiled once, and solved by Clarabel with little in between."""

import threading
import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import clarabel
import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
from scipy import sparse

from jcsmc_gym.system.algebra import Real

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
    """A program that is solved again and again. CVXPY's own way from parameters to Clarabel takes five times as
    long as Clarabel, but it is one affine map, which is taken from CVXPY once and then applied here.

    Its variables must have no attributes, such as `nonneg`, and its quadratic terms no parameters.
    """

    def __init__(self, problem: cp.Problem) -> None:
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
        """The parameter's values, to be written in place."""
        first = self._stuffed.param_id_to_col[parameter.id]
        return self._values[first : first + parameter.size].reshape(parameter.shape, order="F")

    def value(self, variable: cp.Variable) -> Real:
        first = self._stuffed.var_id_to_col[variable.id]
        return self._solution[first : first + variable.size]

    def forget(self) -> None:
        """Call this for each new slot. Clarabel keeps the scaling of its first data, which shows in the last digits."""
        self._solver = None

    def solve(self) -> str:
        """An empty text, or why there is no solution."""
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
