"""Compiling one entry, or loading it from the cache."""

import functools
import gc
import hashlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from jcsmc_gym.compiling import cache, shortcuts
from jcsmc_gym.compiling.waiting import waiting
from jcsmc_gym.errors import warn

_OPTIONS = {"error_model": "numpy", "fastmath": ("contract",)}
_kernels: dict[Callable[..., Any], dict[str, Any]] = {}
_registered: set[Callable[..., Any]] = set()
# Kernels that were defined again after compiling. Numba still holds their old code, so nothing more is kept on disk.
_RELOADED: list[str] = []


def declare_kernel(function: Any, **options: bool) -> Any:
    if any((each.__module__, each.__name__) == (function.__module__, function.__name__) for each in _registered):
        if function.__module__ not in _RELOADED:
            warn(f"{function.__module__}: its kernels stay as they were compiled; restart Python")
        _RELOADED.append(function.__module__)
    _kernels[function] = options
    return function


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Importing and running Numba creates many objects, and the garbage collector would scan them again and again."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@_garbage_collection_paused()
def compile_entry(function: Callable[..., Any], arguments: tuple[Any, ...], long_loops: bool, wait: bool) -> Any:
    """The function with and without a check of its arguments' types."""
    with _ctrl_c_deferred():
        import numba

        types = tuple(map(numba.typeof, arguments))
    config: Any = numba.config
    if config.DISABLE_JIT:
        return function, function
    code = [*cache.field_names(arguments), *cache.describe(function, _kernels, set())]
    digest = _digest([_OPTIONS, long_loops, numba.__version__, types, code])
    fast = _uses_shortcuts()
    name = f"{function.__module__}.{function.__name__}-{sys.implementation.cache_tag}"
    name += "-boundscheck" if config.BOUNDSCHECK else ""
    if not fast:  # Numba's own index would not tell the two kinds of code apart
        name += "-no-shortcuts"
    folder = None if _RELOADED else cache.cache_folder(name, digest, config.CACHE_DIR)
    seems_compiled = cache.is_filled(folder)
    if seems_compiled and not wait:
        return None
    with ExitStack() as stack:
        if wait and not seems_compiled:  # before the lock, since another process may be compiling it
            stack.enter_context(waiting(folder and folder.parents[1]))
        compiled_before = stack.enter_context(cache.sole_use_of(folder, wait))
        if seems_compiled and not compiled_before:
            stack.enter_context(waiting(folder and folder.parents[1]))
        stack.enter_context(_ctrl_c_deferred())
        stack.enter_context(_setting(config, CACHE_DIR=str(folder), LOOP_VECTORIZE=long_loops))
        options: dict[str, Any] = _OPTIONS | {"fastmath": set(_OPTIONS["fastmath"])}
        _register_kernels(options, fast)
        if fast:
            options = options | shortcuts.entry_options()
        dispatcher = numba.njit(**options, cache=folder is not None)(function)
        with suppress(OSError):  # a full disk only means that nothing is kept
            dispatcher.compile(types)
        unchecked = dispatcher.compile(types)
    return dispatcher, unchecked if fast else dispatcher


@functools.cache
def _uses_shortcuts() -> bool:
    """One answer for the whole process, because all entries share the kernels, which are registered only once."""
    import llvmlite
    import numba

    config: Any = numba.config
    source = Path(shortcuts.__file__).read_bytes()
    checked = _digest([sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, source])
    with _ctrl_c_deferred():
        return cache.passes_once(shortcuts.shortcuts_work, f"shortcuts-work-{checked}", config.CACHE_DIR)


def _digest(values: list[Any]) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:16]


def _register_kernels(options: dict[str, Any], fast: bool) -> None:
    from numba.extending import register_jitable

    for function in _kernels.keys() - _registered:
        if fast:
            shortcuts.register_kernel(function, options | _kernels[function])
        else:
            register_jitable(**options, forceinline="forceinline" in _kernels[function])(function)
        _registered.add(function)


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
def _setting(config: Any, **values: Any) -> Iterator[None]:
    """Numba takes these only for the whole process, so they are put back for the user's own functions."""
    config.reload_config()  # or the compiler's first start would undo them
    before = {name: getattr(config, name) for name in values}
    vars(config).update(values)
    try:
        yield
    finally:
        vars(config).update(before)
