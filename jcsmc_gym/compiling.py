"""Plain Python functions, compiled by Numba when they are first needed and kept on disk.

A `kernel` works on one slot and is called by other kernels. An `entry` is called from Python, loops over
slots, and is compiled together with every kernel that it reaches. `NUMBA_DISABLE_JIT=1` leaves both as Python.
"""

import gc
import hashlib
import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import update_wrapper
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

# With no runtime (`_nrt`), a kernel cannot allocate, and so pays nothing to count references to arrays.
_OPTIONS = {"error_model": "numpy", "fastmath": ("contract",), "_nrt": False, "no_cfunc_wrapper": True}
_kernels: dict[Callable[..., Any], dict[str, Any]] = {}
_registered: set[Callable[..., Any]] = set()
_compiling = threading.Lock()


def kernel(function: Function) -> Function:
    """It writes its results into arrays that it is given, and returns numbers."""
    _kernels[function] = _OPTIONS | {"forceinline": True}
    return function


def allocating_kernel(function: Function) -> Function:
    """A kernel that may make arrays for its own use, and call `np.linalg`, at some cost in speed."""
    _kernels[function] = _OPTIONS | {"_nrt": True}
    return function


class entry:
    """Its arguments have the same types in every call: contiguous, writable arrays, numbers, and tuples of them."""

    _long_loops = False  # over a few antennas or users, SIMD gains nothing and doubles the time to compile

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._function = function
        self._checked: Callable[..., Any] = self._compile_and_call
        # Checking types takes as long as a whole env step. This is for callers that made every argument themselves.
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


def _compile(function: Callable[..., Any], arguments: tuple[Any, ...], long_loops: bool) -> tuple[Any, Any]:
    import numba
    from filelock import FileLock
    from numba.extending import register_jitable

    def settings(options: dict[str, Any]) -> dict[str, Any]:
        return options | {"fastmath": set(options["fastmath"])}

    config: Any = numba.config
    if config.DISABLE_JIT:
        return function, function
    for each in _kernels.keys() - _registered:
        register_jitable(**settings(_kernels[each]))(each)
        _registered.add(each)
    types = tuple(map(numba.typeof, arguments))
    # Numba's own cache would miss an edit to a kernel in another file, so each state of the code has its own folder.
    code = [_OPTIONS, long_loops, config.BOUNDSCHECK, types, *_field_names(arguments), *_describe(function, set())]
    digest = hashlib.sha256(repr(code).encode()).hexdigest()[:16]
    folder = _cache_folder(f"{function.__module__}.{function.__name__}", digest, config.CACHE_DIR)
    with _setting(config, CACHE_DIR=str(folder), LOOP_VECTORIZE=long_loops):
        dispatcher = numba.njit(cache=folder is not None, **settings(_OPTIONS))(function)
        if folder is not None:
            # Workers that start together wait for the first. A full disk only means that nothing is kept.
            with suppress(OSError), FileLock(folder / "lock"):
                dispatcher.compile(types)
        unchecked = dispatcher.compile(types)
    dispatcher.disable_compile()
    return dispatcher, unchecked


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
