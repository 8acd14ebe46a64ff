"""The argument `code`, in which the user passes the functions and classes that a config or a run names."""

from collections.abc import Callable, Iterable
from types import ModuleType

from jcsmc_gym import Extension

Code = ModuleType | Extension | Callable[..., object] | Iterable[object]  # one piece of code, or several


def code_as_list(code: Code) -> list[object]:
    if isinstance(code, ModuleType | Extension) or callable(code):
        return [code]
    return list(code)
