"""Plain Python functions, compiled by Numba when they are first needed and kept on disk.

A `kernel` works on one slot and is called by other kernels. An `entry` is called from Python, loops over
slots, and is compiled together with every kernel that it reaches. `NUMBA_DISABLE_JIT=1` leaves both as Python.
"""

import copy
import threading
from collections import namedtuple
from collections.abc import Callable
from functools import update_wrapper
from typing import Any, TypeVar

from jcsmc_gym.compiling.compiler import compile_entry, declare_kernel

Function = TypeVar("Function", bound=Callable[..., Any])

_compiling = threading.Lock()


def kernel(function: Function) -> Function:
    """It writes its results into arrays that it is given, and returns numbers. Each caller gets a copy of its code."""
    return declare_kernel(function, forceinline=True)


def large_kernel(function: Function) -> Function:
    """A kernel that does so much work that a call costs nothing. Its callers share one copy, which compiles sooner."""
    return declare_kernel(function)


def allocating_kernel(function: Function) -> Function:
    """A kernel that may make arrays for its own use, and call `np.linalg`, at some cost in speed."""
    return declare_kernel(function, _nrt=True)


class entry:
    """A call checks the types of its arguments, and others than those of the first call are compiled anew.

    That check takes as long as a whole env step, so the hottest loops call `unchecked`. Their arguments must have the
    first call's types: contiguous, writable arrays, numbers, and tuples of them, all made by this package.
    """

    _long_loops = False  # over a few antennas or users, SIMD and unrolling gain little and are slow to compile
    calls: dict["entry", tuple[Any, ...]] | None = None  # if set, entries run as Python and record their arguments here

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._function = function
        self._checked: Callable[..., Any] = self._compile_and_call
        self.unchecked: Callable[..., Any] = self._compile_and_call

    def __call__(self, *arguments: Any) -> Any:
        return self._checked(*arguments)

    def compile(self, arguments: tuple[Any, ...], wait: bool = True) -> Any:
        """Returns it with and without the check of types. Unless it may `wait`, it leaves what others have begun."""
        return compile_entry(self._function, arguments, self._long_loops, wait)

    def _compile_and_call(self, *arguments: Any) -> Any:
        if self.calls is not None:
            self.calls.setdefault(self, arguments)
            return self._function(*arguments)
        with _compiling:
            if self._checked == self._compile_and_call:
                self._checked, self.unchecked = self.compile(arguments)
        return self._checked(*arguments)


class flat_entry(entry):
    """An entry whose loops run over long, flat arrays."""

    _long_loops = True


def layout_of(*names: str) -> Any:
    """Names for the indices 0, 1, 2 ... of an array, as a constant that kernels can use: `out[LAYOUT.name]`."""
    return namedtuple("Layout", names)(*range(len(names)))


class OwnsArrays:
    """For objects whose arrays go to unchecked calls. joblib, Dask and Ray may unpickle those as read-only."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(copy.deepcopy(state))
