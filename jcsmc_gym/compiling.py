"""Plain Python functions, compiled by Numba when they are first needed and kept on disk.

A `kernel` works on one slot and is called by other kernels. An `entry` is called from Python, loops over
slots, and is compiled together with every kernel that it reaches. `NUMBA_DISABLE_JIT=1` leaves both as Python.
"""

import copy
import gc
import hashlib
import os
import shutil
import signal
import sys
import tempfile
import threading
from collections import namedtuple
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, update_wrapper
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import numpy as np

from jcsmc_gym.errors import warn

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "fastmath": ("contract",)}
# Numba does not document these. With no runtime (`_nrt`), a kernel cannot allocate, and so counts no references.
_PRIVATE_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True}
_kernels: dict[Callable[..., Any], dict[str, Any]] = {}
_registered: set[Callable[..., Any]] = set()
_compiling = threading.Lock()
# Kernels that were defined again after compiling. Numba still holds their old code, so nothing more is kept on disk.
_RELOADED: list[str] = []


def kernel(function: Function) -> Function:
    """It writes its results into arrays that it is given, and returns numbers."""
    return _declared(function, forceinline=True)


def allocating_kernel(function: Function) -> Function:
    """A kernel that may make arrays for its own use, and call `np.linalg`, at some cost in speed."""
    return _declared(function, _nrt=True)


def _declared(function: Function, **options: bool) -> Function:
    if any((each.__module__, each.__name__) == (function.__module__, function.__name__) for each in _registered):
        if function.__module__ not in _RELOADED:
            warn(f"{function.__module__}: its kernels stay as they were compiled; restart Python")
        _RELOADED.append(function.__module__)
    _kernels[function] = _OPTIONS | _PRIVATE_OPTIONS | options
    return function


class entry:
    """A call checks the types of its arguments, and others than those of the first call are compiled anew.

    That check takes as long as a whole env step, so the hottest loops call `unchecked`. Their arguments must have the
    first call's types: contiguous, writable arrays, numbers, and tuples of them, all made by this package.
    """

    _long_loops = False  # over a few antennas or users, SIMD gains nothing and doubles the time to compile

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._function = function
        self._checked: Callable[..., Any] = self._compile_and_call
        self.unchecked: Callable[..., Any] = self._compile_and_call

    def __call__(self, *arguments: Any) -> Any:
        return self._checked(*arguments)

    def _compile_and_call(self, *arguments: Any) -> Any:
        with _compiling:
            if self._checked == self._compile_and_call:
                self._checked, self.unchecked = _compile(self._function, arguments, self._long_loops)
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


def _compile(function: Callable[..., Any], arguments: tuple[Any, ...], long_loops: bool) -> tuple[Any, Any]:
    """The function with and without a check of its arguments' types."""
    with _ctrl_c_deferred():
        import numba
        from numba.extending import register_jitable

        types = tuple(map(numba.typeof, arguments))
    config: Any = numba.config
    if config.DISABLE_JIT:
        return function, function
    # Numba's own cache would miss an edit to a kernel in another file, so each state of the code has its own folder.
    code = [_OPTIONS, long_loops, numba.__version__, types, *_field_names(arguments), *_describe(function, set())]
    digest = hashlib.sha256(repr(code).encode()).hexdigest()[:16]
    name = f"{function.__module__}.{function.__name__}-{sys.implementation.cache_tag}"
    name += "-boundscheck" if config.BOUNDSCHECK else ""
    folder = None if _RELOADED else _cache_folder(name, digest, config.CACHE_DIR)
    settings = {"CACHE_DIR": str(folder), "LOOP_VECTORIZE": long_loops}
    with _sole_use_of(folder) as compiled_before, _ctrl_c_deferred(), _setting(config, **settings):
        # Only shortcuts that passed their check are ever kept on disk.
        shortcuts = compiled_before or _shortcuts_work()
        for each in _kernels.keys() - _registered:
            register_jitable(**_as_keywords(_kernels[each], shortcuts))(each)
            _registered.add(each)
        keywords = _as_keywords(_OPTIONS | _PRIVATE_OPTIONS, shortcuts)
        dispatcher = numba.njit(cache=folder is not None and shortcuts, **keywords)(function)
        with suppress(OSError):  # a full disk only means that nothing is kept
            dispatcher.compile(types)
        unchecked = dispatcher.compile(types)
    return dispatcher, unchecked if shortcuts else dispatcher


def _as_keywords(options: dict[str, Any], shortcuts: bool) -> dict[str, Any]:
    usable = {name: value for name, value in options.items() if shortcuts or name not in _PRIVATE_OPTIONS}
    return usable | {"fastmath": set(options["fastmath"])}


@cache
def _shortcuts_work() -> bool:
    """Whether this Numba takes the private options, and `compile` returns a function that can be called directly."""
    import numba

    def first_doubled(values: Any) -> Any:
        return 2 * values[0]

    values = np.array([1.5])
    try:
        dispatcher = numba.njit(**_as_keywords(_OPTIONS | _PRIVATE_OPTIONS, True))(first_doubled)
        return bool(dispatcher.compile((numba.typeof(values),))(values) == dispatcher(values) == first_doubled(values))
    except Exception:  # a private interface may change in any way
        return False


@contextmanager
def _ctrl_c_deferred() -> Iterator[None]:
    """Inside the compiler it would be swallowed, or leave it in a broken state. A second one is not deferred."""
    if threading.current_thread() is not threading.main_thread() or not callable(signal.getsignal(signal.SIGINT)):
        yield
        return

    def note(*_: Any) -> None:
        signal.signal(signal.SIGINT, usual)

    usual = signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        if signal.signal(signal.SIGINT, usual) is not note:
            signal.raise_signal(signal.SIGINT)


@contextmanager
def _sole_use_of(folder: Path | None) -> Iterator[bool]:
    """Wait for other processes, and clear out damaged machine code. Yields whether the folder holds whole code."""
    from filelock import FileLock

    if folder is None:
        yield False
        return

    def files() -> list[Path]:
        return sorted(folder.rglob("*.nb[ic]"))

    def checksum() -> bytes:
        return hashlib.sha256(b"".join(path.read_bytes() for path in files())).digest()

    with ExitStack() as stack:
        record, whole = folder / "checksum", False
        with suppress(OSError):
            stack.enter_context(FileLock(folder / "lock"))
            whole = bool(files()) and record.read_bytes() == checksum()
        for path in [] if whole else files():
            path.unlink(missing_ok=True)
        yield whole
        with suppress(OSError):
            if not whole or record.read_bytes() != checksum():
                record.write_bytes(checksum())


@contextmanager
def _setting(config: Any, **values: Any) -> Iterator[None]:
    """Numba takes these only for the whole process, so they are put back for the user's own functions."""
    config.reload_config()  # or the compiler's first start would undo them
    before = {name: getattr(config, name) for name in values}
    vars(config).update(values)
    collecting = gc.isenabled()
    gc.disable()  # the compiler makes millions of objects, and searching them for garbage is a tenth of its time
    try:
        yield
    finally:
        vars(config).update(before)
        if collecting:
            gc.enable()


def _describe(value: Any, seen: set[Any]) -> Iterator[Any]:
    """The code of a function and of all that it calls, with the constants that they use."""
    if isinstance(value, FunctionType):
        if value not in seen and (not seen or value in _kernels):
            seen.add(value)
            yield _kernels.get(value), value.__defaults__
            names = [name for code in _codes(value.__code__) for name in code.co_names]
            for code in _codes(value.__code__):
                yield code.co_code, code.co_names, [each for each in code.co_consts if not isinstance(each, CodeType)]
            for found in (value.__globals__[name] for name in names if name in value.__globals__):
                own = isinstance(found, ModuleType) and found.__name__.startswith(("jcsmc_gym", "baselines"))
                for each in [vars(found).get(name) for name in names] if own else [found]:
                    yield from _describe(each, seen)
        yield value.__name__
    elif isinstance(value, type | ModuleType):
        yield value.__name__, getattr(value, "_fields", None)
    else:
        yield value.tolist() if hasattr(value, "tolist") else getattr(value, "__name__", value)


def _codes(code: CodeType) -> list[CodeType]:
    return [code, *(inner for each in code.co_consts if isinstance(each, CodeType) for inner in _codes(each))]


def _field_names(values: tuple[Any, ...]) -> Iterator[Any]:
    for value in values:
        if isinstance(value, tuple):
            yield getattr(value, "_fields", None)
            yield from _field_names(value)


def _cache_folder(name: str, digest: str, users_folder: str) -> Path | None:
    """In the first place that can be written: `NUMBA_CACHE_DIR`, the package, or the user's cache."""
    package = Path(__file__).parent
    home = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    install = f"jcsmc-gym-{hashlib.sha256(bytes(package)).hexdigest()[:8]}"
    places = [Path(users_folder, install)] * bool(users_folder) + [package / "__pycache__/kernels", Path(home, install)]
    for place in places:
        with suppress(OSError):
            folder = place / name / digest
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            for outdated in set(folder.parent.iterdir()) - {folder}:
                shutil.rmtree(outdated, ignore_errors=True)
            return folder
    return None
