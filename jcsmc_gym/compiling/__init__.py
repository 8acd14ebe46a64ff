"""Plain Python functions, compiled by Numba when they are first needed and kept on disk.

A `kernel` works on one slot and is called by other kernels. An `entry` is called from Python, loops over
slots, and is compiled together with every kernel that it reaches. `NUMBA_DISABLE_JIT=1` leaves both as Python.

Most loops here run over a few antennas or users, where SIMD gains little and slows compiling. So only a `flat_entry`
has it. `jcsmc compile` finds the entries by running the examples in jcsmc_cli/compiling.py, and a test checks that one
of them calls each entry.
"""

import copy
import threading
from collections import namedtuple
from collections.abc import Callable
from functools import update_wrapper
from typing import Any, TypeVar

from jcsmc_gym.compiling.compiler import CompiledEntry, compile_entry, declare_kernel, precompile_entry

Function = TypeVar("Function", bound=Callable[..., Any])
Arguments = tuple[object, ...]

_compiler_lock = threading.Lock()


def kernel(function: Function) -> Function:
    """Mark a function that allocates nothing: it writes into the arrays that it is given, and returns only numbers.

    Each caller gets its own copy of the kernel's code, so a call costs nothing.
    """
    declare_kernel(function, forceinline=True)
    return function


def large_kernel(function: Function) -> Function:
    """Mark a kernel whose work far outweighs a call. Its callers share one copy of it, which compiles sooner."""
    declare_kernel(function)
    return function


class entry:
    """Mark a function that is called from Python, and that is compiled with its kernels at the first call.

    A call checks the types of its arguments, and compiles the function again for types that it has not seen.
    That check takes as long as a whole env step, so the hottest loops call `unchecked`. Their arguments must have the
    first call's types: contiguous, writable arrays, numbers, and tuples of them, all made by this package.
    """

    # While this is a dictionary, entries that are not yet compiled run as Python and put their first arguments in it.
    recorded_calls: dict["entry", Arguments] | None = None
    # Over a few antennas or users, SIMD instructions gain little and are slow to compile.
    _vectorize_loops = False

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._function = function
        # The first call replaces both by machine code.
        self._checked: Callable[..., Any] = self._compile_and_call
        self.unchecked: Callable[..., Any] = self._compile_and_call

    def __call__(self, *arguments: object) -> Any:
        return self._checked(*arguments)

    def compile(self, arguments: Arguments) -> CompiledEntry:
        """Return the machine code for the types of these arguments, from the cache if it is there."""
        return compile_entry(self._function, arguments, self._vectorize_loops)

    def precompile(self, arguments: Arguments) -> None:
        """Put the machine code into the cache, unless it is there or another process is compiling it."""
        precompile_entry(self._function, arguments, self._vectorize_loops)

    def _compile_and_call(self, *arguments: object) -> Any:
        if self.recorded_calls is not None:
            self.recorded_calls.setdefault(self, arguments)
            return self._function(*arguments)
        with _compiler_lock:
            if self._checked == self._compile_and_call:  # or else another thread has compiled it meanwhile
                self._checked, self.unchecked = self.compile(arguments)
        return self._checked(*arguments)


class flat_entry(entry):
    """Mark an entry whose loops run over long, flat arrays, and so gain from SIMD instructions."""

    _vectorize_loops = True


def layout_of(*names: str) -> Any:
    """Return names for the indices 0, 1, 2 ... of an array, as a constant that kernels can use: `out[LAYOUT.name]`."""
    layout_class = namedtuple("Layout", names)  # type: ignore[misc]
    indices = range(len(names))
    return layout_class(*indices)


class OwnsArrays:
    """A base for objects whose arrays go to unchecked calls, and so must be writable.

    joblib, Dask and Ray may unpickle arrays as read-only, so such an object copies them when it is unpickled.
    """

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(copy.deepcopy(state))
