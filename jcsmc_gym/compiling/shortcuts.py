"""Numba's private interfaces, which make a step faster and compiling shorter, and a check that they still work.

They work from Numba 0.62 on, and the cache records that the check has passed. If it fails, compiling takes longer and
steps are slower. That machine code is cached too, in folders whose names end in `-no-shortcuts`.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Without Numba's runtime (`_nrt`), a function cannot allocate, and so spends no time on counting references.
PRIVATE_OPTIONS: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True}
_dispatchers: list[object] = []  # Numba holds them only weakly


def register_kernel(function: Callable[..., object], options: dict[str, Any]) -> None:
    """Let compiled code call the function. The public `register_jitable` compiles it again for each kind of caller."""
    import numba
    from numba.core.typing.templates import infer_global

    all_options: dict[str, Any] = PRIVATE_OPTIONS | {"no_cpython_wrapper": True} | options
    dispatcher = numba.njit(**all_options)(function)
    _dispatchers.append(dispatcher)
    infer_global(function, numba.typeof(dispatcher))


@cache
def shortcuts_work() -> bool:
    """Return whether a small entry and its kernel compile this way, and give the right result, checked or not."""
    import numba

    def doubled(value: float) -> float:
        return 2 * value

    def first_doubled(values: NDArray[np.float64]) -> float:
        return doubled(values[0])

    values = np.array([1.5])
    try:
        register_kernel(doubled, {"forceinline": True})
        checked = numba.njit(**PRIVATE_OPTIONS)(first_doubled)
        unchecked = checked.compile((numba.typeof(values),))
        return bool(unchecked(values) == checked(values) == first_doubled(values))
    except Exception:  # a private interface may change in any way
        return False
