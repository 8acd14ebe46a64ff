"""Compiling one entry, or loading it from the cache."""

import functools
import gc
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NamedTuple, cast

from jcsmc_gym.compiling import cache, cache_key, shortcuts
from jcsmc_gym.compiling.waiting import waiting
from jcsmc_gym.errors import warn

Function = Callable[..., Any]

# A division by zero gives inf or NaN as in NumPy. There is no `fastmath`: where the compiler may fuse a·b + c, the last
# digits of a result depend on the order in which the entries were first compiled.
_OPTIONS: dict[str, Any] = {"error_model": "numpy"}
_kernel_options: dict[Function, dict[str, bool]] = {}
_registered_kernels: set[Function] = set()
# Modules whose kernels were defined again after compiling. Numba still holds their old code, so nothing more is cached.
_reloaded_modules: set[str] = set()


class CompiledEntry(NamedTuple):
    """An entry's machine code, with and without a check of its arguments' types."""

    checked: Function
    unchecked: Function


def declare_kernel(function: Function, **options: bool) -> None:
    """Note a kernel and its own options for Numba. Numba itself is not loaded until an entry is called."""
    module = function.__module__
    is_redefined = any(old.__module__ == module and old.__name__ == function.__name__ for old in _registered_kernels)
    if is_redefined and module not in _reloaded_modules:
        warn(f"{module}: its kernels stay as they were compiled; restart Python")
        _reloaded_modules.add(module)
    _kernel_options[function] = options


def compile_entry(function: Function, arguments: tuple[object, ...], vectorize_loops: bool) -> CompiledEntry:
    """Return an entry's machine code for the types of these arguments, and tell the user if that means a wait."""
    with _garbage_collection_paused(), ExitStack() as stack:
        if _numba_config().DISABLE_JIT:
            return CompiledEntry(function, function)
        folder = _cache_folder(function, arguments, vectorize_loops)
        was_filled = cache.is_filled(folder)
        if not was_filled:  # the wait begins before the lock, which a process that compiles this entry may hold
            stack.enter_context(waiting(cache.root_of(folder)))
        is_intact = stack.enter_context(cache.locked(folder, wait=True))
        if was_filled and not is_intact:
            stack.enter_context(waiting(cache.root_of(folder)))
        return _run_numba(function, arguments, vectorize_loops, folder)


def precompile_entry(function: Function, arguments: tuple[object, ...], vectorize_loops: bool) -> None:
    """Put an entry's machine code into the cache, unless it is there or another process is compiling it."""
    with _garbage_collection_paused(), suppress(cache.InUse):
        if _numba_config().DISABLE_JIT:
            return
        folder = _cache_folder(function, arguments, vectorize_loops)
        if folder is not None and not cache.is_filled(folder):
            with cache.locked(folder, wait=False):
                _run_numba(function, arguments, vectorize_loops, folder)


def _run_numba(
    function: Function, arguments: tuple[object, ...], vectorize_loops: bool, folder: Path | None
) -> CompiledEntry:
    """Let Numba load the machine code from the folder, or compile it and save it there."""
    import numba

    types = _numba_types(arguments)
    with _ctrl_c_deferred(), _numba_settings(CACHE_DIR=str(folder), LOOP_VECTORIZE=vectorize_loops):
        _register_new_kernels()
        dispatcher = numba.njit(**_entry_options(), cache=folder is not None)(function)
        with suppress(OSError):  # a full disk only means that nothing is kept
            dispatcher.compile(types)
        machine_code = dispatcher.compile(types)
    if _uses_shortcuts():
        return CompiledEntry(checked=dispatcher, unchecked=machine_code)
    return CompiledEntry(checked=dispatcher, unchecked=dispatcher)


def _cache_folder(function: Function, arguments: tuple[object, ...], vectorize_loops: bool) -> Path | None:
    """Return the folder for this machine code, or None if it cannot be kept."""
    import numba

    if _reloaded_modules:
        return None
    name = f"{function.__module__}.{function.__name__}-{sys.implementation.cache_tag}"
    # Numba's own index would not tell these kinds of code apart.
    if _numba_config().BOUNDSCHECK:
        name += "-boundscheck"
    if not _uses_shortcuts():
        name += "-no-shortcuts"

    settings = [_entry_options(), vectorize_loops, numba.__version__]
    signature = [_numba_types(arguments), *cache_key.field_names(arguments)]
    code = list(cache_key.describe_code(cast(FunctionType, function), _kernel_options))
    key = cache_key.digest([settings, signature, code])
    return cache.entry_folder(name, key, _numba_config().CACHE_DIR)


def _entry_options() -> dict[str, Any]:
    if _uses_shortcuts():
        return _OPTIONS | shortcuts.PRIVATE_OPTIONS
    return _OPTIONS


def _register_new_kernels() -> None:
    """Let compiled code call the kernels that have been declared since the last entry was compiled."""
    from numba.extending import register_jitable

    for function in _kernel_options.keys() - _registered_kernels:
        own_options = _kernel_options[function]
        if _uses_shortcuts():
            shortcuts.register_kernel(function, _OPTIONS | own_options)
        else:
            register_jitable(**_OPTIONS, forceinline="forceinline" in own_options)(function)
        _registered_kernels.add(function)


@functools.cache
def _uses_shortcuts() -> bool:
    """Return whether Numba's private interfaces work. All entries share the kernels, and so must share one answer."""
    import llvmlite
    import numba

    source = Path(shortcuts.__file__).read_bytes()
    key = cache_key.digest([sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, source])
    with _ctrl_c_deferred():
        return cache.passes_once(shortcuts.shortcuts_work, f"shortcuts-work-{key}", _numba_config().CACHE_DIR)


def _numba_config() -> ModuleType:
    with _ctrl_c_deferred():  # an import that is cut short cannot be repeated
        import numba

    return numba.config


def _numba_types(arguments: tuple[object, ...]) -> tuple[object, ...]:
    import numba

    with _ctrl_c_deferred():
        return tuple(numba.typeof(argument) for argument in arguments)


@contextmanager
def _numba_settings(**settings: object) -> Iterator[None]:
    """Change settings that Numba has only for the whole process, and put them back for the user's own functions."""
    config = _numba_config()
    config.reload_config()  # or the compiler's first start would undo the change
    previous = {name: getattr(config, name) for name in settings}
    vars(config).update(settings)
    try:
        yield
    finally:
        vars(config).update(previous)


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Pause the garbage collector, which would scan the many objects that Numba creates again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def _ctrl_c_deferred() -> Iterator[None]:
    """Hold back a first Ctrl-C until the end. The compiler would swallow it, or be left in a broken state."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    usual_handler = signal.getsignal(signal.SIGINT)
    if not in_main_thread or not callable(usual_handler):
        yield
        return

    was_pressed = False

    def hold_back(*_: object) -> None:
        nonlocal was_pressed
        was_pressed = True
        signal.signal(signal.SIGINT, usual_handler)  # a second Ctrl-C takes effect at once

    signal.signal(signal.SIGINT, hold_back)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual_handler)
        if was_pressed:
            signal.raise_signal(signal.SIGINT)
