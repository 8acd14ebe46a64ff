"""A digest of a user's function or object: its code, and every value that the code can reach."""

import dis
import hashlib
import sys
import uuid
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from jcsmc_gym.config.code import Code
from jcsmc_gym.user_code import imported_names, is_users, is_users_file

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...), np.generic, np.dtype)
_BOOKKEEPING = ("_abc_impl", "__dict__", "__weakref__", "__doc__", "__module__", "__slotnames__", "__firstlineno__")


def fingerprint(value: Any) -> str:
    """The same in every process for the same policy. What cannot be read gives a digest that never repeats."""
    digest, waiting = hashlib.sha256(), [value]
    seen: dict[int, tuple[int, Any]] = {}  # holds each object, so that no id is used twice
    try:
        while waiting:
            item = waiting.pop()
            if isinstance(item, _PLAIN):
                digest.update(item if isinstance(item, bytes) else f"{item!r};".encode())
            elif id(item) in seen:
                digest.update(f"again {seen[id(item)][0]};".encode())
            else:
                if not isinstance(item, tuple):  # equal tuples may or may not be one object
                    seen[id(item)] = len(seen), item
                parts = list(_parts(item))
                waiting += [*parts, f"{type(item).__name__} of {len(parts)}"]
    except Exception:  # an object may refuse to be taken apart in any way
        return uuid.uuid4().hex
    return digest.hexdigest()


def package_fingerprint() -> str:
    """Of the physics and the solvers as they are installed, which a researcher may have edited."""
    root = Path(__file__).parents[2]
    patterns = ("jcsmc_gym/system/*.py", "jcsmc_gym/dynamics/*.py", "baselines/*.py", "baselines/solvers/*.py")
    return fingerprint([path.read_bytes() for pattern in patterns for path in sorted(root.glob(pattern))])


def _parts(item: Any) -> Iterator[Any]:
    if type(item) in (list, tuple):
        yield from item
    elif isinstance(item, set | frozenset):
        yield from sorted(map(fingerprint, item))
    elif isinstance(item, np.ndarray):
        yield from (item.shape, item.dtype, item.tolist() if item.dtype.hasobject else item.tobytes())
    elif isinstance(item, Code):
        yield from (item.name, item.value)
    elif isinstance(item, ModuleType):
        yield from (_public(vars(item)),) if is_users(item) else (item.__name__,)
    elif isinstance(item, type):
        yield item.__qualname__
        if _made_by_user(item):
            yield from (item.__bases__, {key: value for key, value in vars(item).items() if key not in _BOOKKEEPING})
    elif isinstance(item, CodeType):
        yield from (item.co_code, item.co_consts, item.co_names)
    elif isinstance(item, FunctionType):
        yield from _function_parts(item)
    elif isinstance(item, MethodType):
        yield from (item.__func__, item.__self__)
    elif isinstance(item, staticmethod | classmethod | property):
        yield item.fget if isinstance(item, property) else item.__func__
    elif type(item) is dict or type(item).__name__ == "mappingproxy":
        yield from item.items()
    elif type(item).__module__.startswith("torch") and hasattr(item, "detach"):
        yield item.detach().cpu().numpy()
    elif type(item).__module__.startswith("stable_baselines3") and hasattr(item, "policy"):
        yield item.policy  # its env, buffers and clocks do not decide anything
    elif callable(item) and hasattr(item, "__wrapped__"):  # cached or compiled
        yield item.__wrapped__
    else:
        reduced = item.__reduce_ex__(4)
        for part in [reduced] if isinstance(reduced, str) else reduced:
            yield list(part) if isinstance(part, Iterator) else part


def _function_parts(function: FunctionType) -> Iterator[Any]:
    yield function.__qualname__
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            yield cell.cell_contents
    if _made_by_user(function):
        yield from (function.__code__, function.__defaults__, function.__kwdefaults__, vars(function))
        for step in _instructions(function.__code__):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                yield function.__globals__.get(step.argval)
            elif step.opname == "IMPORT_NAME":
                yield _users_source(step.argval)


def _users_source(module_name: str) -> list[bytes]:
    """For an import inside a function, which may not have run yet: that module's files, and those it imports."""
    sources, waiting, seen = [], [module_name], set()
    while waiting:
        name = waiting.pop().partition(".")[0]
        spec = find_spec(name) if name and name not in seen else None
        seen.add(name)
        if spec is not None and spec.origin and is_users_file(name, spec.origin):
            file = Path(spec.origin)
            for path in sorted(file.parent.rglob("*.py")) if spec.submodule_search_locations else [file]:
                sources.append(path.read_bytes())
                waiting += imported_names(path)
    return sources


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _made_by_user(item: Any) -> bool:
    module = sys.modules.get(item.__module__)
    return module is None or item.__module__ == "__main__" or is_users(module)


def _public(names: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in names.items() if not name.startswith("__")}
