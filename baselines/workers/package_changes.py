"""Noticing that the package in this process is not what its files say, so that a new process could compute otherwise.

An *edit* is a change to a file since `jcsmc_gym` was imported. A *patch* is a change in memory, such as
`admm._MAX_ITERATIONS = 3` or `reward.penalty = my_penalty`.
"""

import ast
import re
import sys
import uuid
from collections.abc import Iterator
from functools import cache
from types import FunctionType, ModuleType

from baselines.workers.fingerprint import fingerprint
from jcsmc_gym.sources import SOURCES_AT_IMPORT, read_sources
from jcsmc_gym.user_code import is_users

# A line such as `_TOLERANCE = 1e-6  # a comment`.
_NUMBER_CONSTANT = re.compile(r"^([A-Z_][A-Z\d_]*) = (-?\d[\d_.]*(?:e-?\d+)?) *(?:#.*)?$", re.MULTILINE)


def changed_modules() -> list[str]:
    """Return the names of the package's modules that have been edited or patched."""
    return [*_edited_modules(), *_patches()]


@cache
def files_fingerprint() -> str:
    """Return a digest of the package's files as they were at the import."""
    return fingerprint(SOURCES_AT_IMPORT)


def package_fingerprint() -> str:
    """Return a digest of the package's files and patches. Results may be reused for as long as it stays the same."""
    if _edited_modules():  # the old or the new code may be loaded, so nothing is reused until Python is restarted
        return uuid.uuid4().hex
    return fingerprint([files_fingerprint(), _patches()])


def _edited_modules() -> list[str]:
    sources_now = read_sources()
    return [name for name, source in SOURCES_AT_IMPORT.items() if sources_now.get(name) != source]


def _patches() -> dict[str, list[tuple[str, object]]]:
    """Return, for each patched module, the names that were patched and what they hold."""
    patches = {}
    for name in SOURCES_AT_IMPORT:
        module = sys.modules.get(name)
        if module is None:
            continue
        found = [*_changed_numbers(module), *_users_replacements(module)]
        if found:
            patches[name] = found
    return patches


def _changed_numbers(module: ModuleType) -> Iterator[tuple[str, object]]:
    """Yield the constants that hold another value than the number that the module's file gives them."""
    for name, number in _written_numbers(module.__name__):
        value = vars(module).get(name, number)
        if repr(value) != repr(number):
            yield name, value


@cache
def _written_numbers(module_name: str) -> list[tuple[str, object]]:
    constants = _NUMBER_CONSTANT.findall(SOURCES_AT_IMPORT[module_name])
    return [(name, ast.literal_eval(written)) for name, written in constants]


def _users_replacements(module: ModuleType) -> Iterator[tuple[str, object]]:
    """Yield the functions, classes and methods of the user's that stand in the module."""
    members = dict(vars(module))
    for name, value in vars(module).items():
        if isinstance(value, type) and value.__module__ == module.__name__:
            members |= {f"{name}.{attribute}": member for attribute, member in vars(value).items()}

    for name, value in members.items():
        if not _is_users_code(value):
            continue
        if isinstance(value, FunctionType):  # not the variables that it can reach, which may count its calls
            yield name, (value.__code__, value.__defaults__, value.__kwdefaults__)
        else:
            yield name, value


def _is_users_code(value: object) -> bool:
    if not callable(value):
        return False
    origin = getattr(value, "__module__", "")
    return origin == "__main__" or is_users(sys.modules.get(origin))
