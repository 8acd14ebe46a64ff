"""A digest of a value, such as a user's function or object, and of every value that it can reach.

Sweeps store these digests, so a change to how they are computed makes stored draws count as outdated.
"""

import copyreg
import dis
import hashlib
import inspect
import uuid
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np

from jcsmc_gym import user_code
from jcsmc_gym.config.callable_ref import CallableRef

# Values that their `repr` describes in full.
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...), np.generic, np.dtype)
# What Python adds to a class, and what has no effect on its results.
_BOOKKEEPING = {
    "_abc_impl", "__annotate_func__", "__annotations__", "__annotations_cache__", "__dict__", "__doc__",
    "__firstlineno__", "__module__", "__slotnames__", "__static_attributes__", "__weakref__",
}  # fmt: skip


def fingerprint(value: object) -> str:
    """Return a digest that is the same in every process.

    If the value cannot be read, the digest is random, so that it equals no other.
    """
    digest = hashlib.sha256()
    try:
        for piece in _as_bytes(value):
            digest.update(piece)
    except Exception:  # an object may refuse to be taken apart in any way
        return uuid.uuid4().hex
    return digest.hexdigest()


def _as_bytes(value: object) -> Iterator[bytes]:
    """Take the value apart until only plain values are left. An object that is met again is given by its number."""
    waiting = [value]
    number_by_id: dict[int, int] = {}
    numbered: list[object] = []  # keeps the objects alive, so that no id is used twice
    while waiting:
        item = waiting.pop()
        if isinstance(item, bytes):
            yield item
        elif isinstance(item, _PLAIN):
            yield f"{item!r};".encode()
        elif id(item) in number_by_id:
            yield f"again {number_by_id[id(item)]};".encode()
        else:
            if not isinstance(item, tuple):  # equal tuples may or may not be one object
                number_by_id[id(item)] = len(numbered)
                numbered.append(item)
            parts = _parts(item)
            waiting += parts
            waiting.append(f"{type(item).__name__} of {len(parts)}")


def _parts(item: Any) -> Sequence[object]:
    """Return the values that an object consists of."""
    if type(item) in (list, tuple):
        return list(item)
    if isinstance(item, set | frozenset):
        return sorted(fingerprint(member) for member in item)
    if isinstance(item, np.ndarray):
        return _array_parts(item)
    if isinstance(item, CallableRef):
        return list(vars(item).values())
    if isinstance(item, ModuleType):
        return _module_parts(item)
    if isinstance(item, type):
        return _class_parts(item)
    if isinstance(item, CodeType):
        return [item.co_code, item.co_consts, item.co_names]
    if isinstance(item, FunctionType):
        return _function_parts(item)
    if isinstance(item, MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, staticmethod | classmethod):
        return [item.__func__]
    if isinstance(item, property):
        return [item.fget]
    if isinstance(item, cached_property):
        return [item.func]
    if type(item) in (dict, MappingProxyType):
        return list(item.items())
    if type(item).__module__.startswith("torch") and hasattr(item, "detach"):
        return [item.detach().cpu().numpy()]
    if type(item).__module__.startswith("stable_baselines3") and hasattr(item, "policy"):
        return [item.policy]  # a model's env, buffers and clocks do not decide anything
    if isinstance(item, user_code.CACHED_FUNCTION) or user_code.is_jitted(item):
        return [inspect.unwrap(item)]
    return _pickled_parts(item)


def _array_parts(array: np.ndarray) -> list[object]:
    if array.dtype.hasobject:
        return [array.shape, array.dtype, array.tolist()]
    return [array.shape, array.dtype, array.tobytes()]


def _module_parts(module: ModuleType) -> list[object]:
    """Return the contents of a user's module, and only the name of any other."""
    if not user_code.is_users(module):
        return [module.__name__]
    contents = vars(module)
    return [{name: contents[name] for name in sorted(contents) if not name.startswith("__")}]


def _class_parts(cls: type) -> list[object]:
    """Return the name of a class and, if it is the user's, its bases and members."""
    if not user_code.made_by_user(cls):
        return [cls.__qualname__]
    names = sorted(vars(cls).keys() - _BOOKKEEPING)
    members = {name: vars(cls)[name] for name in names}
    return [cls.__qualname__, cls.__bases__, members]


def _function_parts(function: FunctionType) -> list[object]:
    """Return a function's name and closure and, if it is the user's, its code and all that the code refers to."""
    parts: list[object] = [function.__qualname__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            parts.append(cell.cell_contents)
    if not user_code.made_by_user(function):
        return parts

    parts += [function.__code__, function.__defaults__, function.__kwdefaults__, vars(function)]
    for instruction in _instructions(function.__code__):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            parts.append(function.__globals__.get(instruction.argval))
        elif instruction.opname == "IMPORT_NAME":  # it may not have run yet, so the files stand in for the module
            parts.append(_users_sources(instruction.argval))
    return parts


def _pickled_parts(item: object) -> list[object]:
    """Return the parts into which pickle would take the object."""
    if type(item) in copyreg.dispatch_table:
        reduced = copyreg.dispatch_table[type(item)](item)
    else:
        reduced = item.__reduce_ex__(4)
    if isinstance(reduced, str):  # the name of a global
        return [reduced]

    parts: list[object] = []
    for part in reduced:
        if isinstance(part, Iterator):
            parts.append(list(part))
        else:
            parts.append(part)
    return parts


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions of the code and of the functions that are nested in it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _users_sources(module_name: str) -> list[bytes]:
    """Return the contents of a user's module or package, and of those of the user's that it imports."""
    sources = []
    waiting = [module_name]
    seen = set()
    while waiting:
        name = waiting.pop().partition(".")[0]
        if not name or name in seen:
            continue
        seen.add(name)
        for path in _users_files(name):
            sources.append(path.read_bytes())
            waiting += user_code.imported_names(path)
    return sources


def _users_files(top_level_name: str) -> list[Path]:
    spec = find_spec(top_level_name)
    if spec is None or not spec.origin or not user_code.is_users_file(top_level_name, spec.origin):
        return []
    file = Path(spec.origin)
    if spec.submodule_search_locations:  # a package
        return sorted(file.parent.rglob("*.py"))
    return [file]
