"""Digests of code: of a user's function or object, with every value that it can reach, and of this package."""

import copyreg
import dis
import hashlib
import inspect
import sys
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from jcsmc_gym import user_code
from jcsmc_gym.config.callable_ref import CallableRef

_ROOT, _imported_at = Path(__file__).parents[2], time.time()
Known = dict[type, str]  # the classes seen so far, since many modules import the same ones
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...), np.generic, np.dtype)
_BOOKKEEPING = {
    "_abc_impl", "__annotate_func__", "__annotations__", "__annotations_cache__", "__dict__", "__doc__",
    "__firstlineno__", "__module__", "__slotnames__", "__static_attributes__", "__weakref__",
}  # fmt: skip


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


def source_fingerprint() -> str:
    """Of the package's files, which a researcher may have edited."""
    return fingerprint([path.read_bytes() for path in _source_files()])


def loaded_fingerprints() -> dict[str, str]:
    """For each of the package's modules that this process has imported."""
    names = [name for name in list(sys.modules) if name.partition(".")[0] in user_code.PACKAGES]
    known: Known = {}
    return {name: module_fingerprint(sys.modules[name], known) for name in names}


def package_fingerprint() -> str:
    """Of the package's files and of what is in memory, which differs after a patch or an edit without a reload."""
    modules = []
    for path in _source_files():
        name = ".".join(path.relative_to(_ROOT).with_suffix("").parts).removesuffix(".__init__")
        # The same modules in every process, without the wait for torch.
        always = name.startswith(("jcsmc_gym", "baselines")) and not name.startswith("jcsmc_gym.io")
        if always or (name in sys.modules and path.stat().st_mtime > _imported_at):
            modules.append(import_module(name))
    return fingerprint([source_fingerprint(), *map(module_fingerprint, modules)])


def module_fingerprint(module: ModuleType, known: Known | None = None) -> str:
    """Of the functions, classes and constants of one of the package's modules, as they are in memory."""
    return _names_fingerprint(vars(module), {} if known is None else known)


def _source_files() -> list[Path]:
    paths = [path for package in user_code.PACKAGES for path in sorted((_ROOT / package).rglob("*.py"))]
    return [path for path in paths if all(map(str.isidentifier, path.relative_to(_ROOT).with_suffix("").parts))]


def _names_fingerprint(names: Mapping[str, Any], known: Known) -> str:
    """Values with lower-case names are caches, which fill as the process runs."""
    counted = (name for name, value in names.items() if name.isupper() or callable(value) or hasattr(value, "__get__"))
    outline = [(name, _outline(names[name], known)) for name in sorted(counted)]
    return hashlib.sha256(repr(outline).encode()).hexdigest()[:16]


def _outline(value: Any, known: Known) -> Any:
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, np.ndarray):
        return value.tobytes()
    if isinstance(value, list | tuple | dict):
        return [_outline(each, known) for each in (value.items() if isinstance(value, dict) else value)]
    if isinstance(value, type):
        if value not in known:
            ours = value.__module__.partition(".")[0] in user_code.PACKAGES
            known[value] = _names_fingerprint(vars(value), known) if ours else value.__qualname__
        return known[value]
    if isinstance(value, property | cached_property):
        value = value.fget if isinstance(value, property) else value.func
    value = inspect.unwrap(value)
    if isinstance(value, FunctionType) and (
        value.__module__.partition(".")[0] in user_code.PACKAGES or user_code.made_by_user(value)
    ):
        return _code_fingerprint(value.__code__), _outline([value.__defaults__, value.__kwdefaults__], known)
    return type(value).__name__


_code_fingerprint = cache(fingerprint)


def _parts(item: Any) -> Iterator[Any]:
    if type(item) in (list, tuple):
        yield from item
    elif isinstance(item, set | frozenset):
        yield from sorted(map(fingerprint, item))
    elif isinstance(item, np.ndarray):
        yield from (item.shape, item.dtype, item.tolist() if item.dtype.hasobject else item.tobytes())
    elif isinstance(item, CallableRef):
        yield from vars(item).values()
    elif isinstance(item, ModuleType):
        yield from (_public(vars(item)),) if user_code.is_users(item) else (item.__name__,)
    elif isinstance(item, type):
        yield item.__qualname__
        if user_code.made_by_user(item):
            yield from (item.__bases__, {key: vars(item)[key] for key in sorted(vars(item).keys() - _BOOKKEEPING)})
    elif isinstance(item, CodeType):
        yield from (item.co_code, item.co_consts, item.co_names)
    elif isinstance(item, FunctionType):
        yield from _function_parts(item)
    elif isinstance(item, MethodType):
        yield from (item.__func__, item.__self__)
    elif isinstance(item, staticmethod | classmethod):
        yield item.__func__
    elif isinstance(item, property | cached_property):
        yield item.fget if isinstance(item, property) else item.func
    elif type(item) is dict or type(item).__name__ == "mappingproxy":
        yield from item.items()
    elif type(item).__module__.startswith("torch") and hasattr(item, "detach"):
        yield item.detach().cpu().numpy()
    elif type(item).__module__.startswith("stable_baselines3") and hasattr(item, "policy"):
        yield item.policy  # its env, buffers and clocks do not decide anything
    elif isinstance(item, user_code.CACHED_FUNCTION) or user_code.is_jitted(item):
        yield inspect.unwrap(item)
    else:  # as pickle would take it apart
        reduced = copyreg.dispatch_table.get(type(item), lambda each: each.__reduce_ex__(4))(item)
        for part in [reduced] if isinstance(reduced, str) else reduced:
            yield list(part) if isinstance(part, Iterator) else part


def _function_parts(function: FunctionType) -> Iterator[Any]:
    yield function.__qualname__
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            yield cell.cell_contents
    if user_code.made_by_user(function):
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
        if spec is not None and spec.origin and user_code.is_users_file(name, spec.origin):
            file = Path(spec.origin)
            for path in sorted(file.parent.rglob("*.py")) if spec.submodule_search_locations else [file]:
                sources.append(path.read_bytes())
                waiting += user_code.imported_names(path)
    return sources


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _public(names: Mapping[str, Any]) -> dict[str, Any]:
    return {name: names[name] for name in sorted(names) if not name.startswith("__")}
