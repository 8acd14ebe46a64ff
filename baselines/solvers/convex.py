"""What the CVXPY solvers share: problems compiled once, and one guarded call of Clarabel."""

import threading
import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import cvxpy as cp

Program = TypeVar("Program")


def compiled(kind: Callable[..., Program], *sizes: int) -> Program:
    """This thread's instance of a parametrised program; CVXPY problems are not thread-safe."""
    return _instance(kind, sizes, threading.get_ident())


@lru_cache(64)
def _instance(kind: Callable[..., Any], sizes: tuple[int, ...], _thread: int) -> Any:
    return kind(*sizes)


def run(program: cp.Problem) -> str:
    """Solve, and return CVXPY's status or the solver's error."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the status says so
            # A warm start would make results depend on the order of solves.
            program.solve(solver=cp.CLARABEL, enforce_dpp=True, warm_start=False)
    except cp.SolverError:
        return cp.SOLVER_ERROR
    return str(program.status)
