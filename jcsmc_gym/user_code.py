"""A user's own code: naming it, loading what the command line names, and sending it to workers.

Nothing that reads a stored file calls `load`.
"""

import hashlib
import importlib
import pickle
import re
import site
import sys
import sysconfig
import uuid
from functools import cache, cached_property, lru_cache
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from jcsmc_gym.errors import InputError, unknown

_REFERENCE = re.compile(r"(.+\.py|[^\W\d][\w.]*):([^\W\d][\w.]*)", re.IGNORECASE)
_OURS = ("jcsmc_gym", "baselines", "agents", "jcsmc_cli")


def names_code(text: str) -> bool:
    return _REFERENCE.fullmatch(text) is not None and not Path(text).exists()


def load(reference: str) -> Any:
    """The object that `my_file.py:name` or `module:name` stands for. This runs the file or imports the module."""
    where, _, names = reference.rpartition(":")
    found: Any = load_module(where)
    for name in names.split("."):
        if not hasattr(found, name):
            raise unknown(f"name in {where}:", name, [each for each in dir(found) if not each.startswith("_")])
        found = getattr(found, name)
    return found


def load_module(where: str) -> ModuleType:
    """Of `my_file.py` or `module`."""
    return _run_file(Path(where).expanduser().resolve()) if where.lower().endswith(".py") else _import(where)


def is_users(module: Any) -> bool:
    """Whether a module is neither installed nor this project's."""
    file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
    return isinstance(file, str) and is_users_file(module.__name__, file)


def is_users_file(module_name: str, file: str) -> bool:
    ours = module_name.partition(".")[0] in _OURS
    return not ours and file.endswith(".py") and Path(file).is_absolute() and not _is_installed(file)


def imported_names(path: Path) -> list[str]:
    """The top-level modules that a file's import statements name."""
    pairs = re.findall(r"^\s*(?:from\s+(\w+)|import\s+([\w., ]+))", path.read_text("utf-8", "replace"), re.MULTILINE)
    return [word for pair in pairs for part in "".join(pair).split(",") for word in re.findall(r"\w+", part)[:1]]


class Portable:
    """A callable that takes the user's own modules along, since workers may lack them or hold older ones."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self, *arguments: Any) -> Any:
        return self.value(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Arrived, self._parcel

    def open(self) -> Any:
        return self.value

    def travels(self) -> bool:
        try:
            return bool(self._parcel)
        except Exception:  # an object may refuse to be pickled in any way
            return False

    @cached_property
    def _parcel(self) -> tuple[str, bytes, tuple[str, ...]]:
        already = cloudpickle.list_registry_pickle_by_value()
        own = {module for name, module in list(sys.modules.items()) if is_users(module) and module.__name__ == name}
        own = {module for module in own if module.__name__ not in already}
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        try:
            folders = tuple(str(Path(each).absolute()) for each in sys.path if not _is_installed(str(each)))
            return uuid.uuid4().hex, cloudpickle.dumps(self.value), folders
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)


class _Arrived(Portable):
    def __init__(self, *parcel: Any) -> None:
        self._parcel = parcel

    def __call__(self, *arguments: Any) -> Any:
        return self.open()(*arguments)

    def open(self) -> Any:
        return _unpack(*self._parcel)


@lru_cache(32)
def _unpack(_token: str, data: bytes, folders: tuple[str, ...]) -> Any:
    """Once in each worker, so that a generator in it does not give every job the same numbers."""
    sys.path += [folder for folder in folders if folder not in sys.path]  # for imports inside functions
    try:
        return pickle.loads(data)
    except Exception as error:
        raise InputError(
            f"a worker cannot load your code ({error}); install what it needs there, or pass workers=1 (--workers 1)"
        ) from None


def _is_installed(path: str) -> bool:
    """Also in another environment that this one builds on, as through a .pth file."""
    return path.startswith(_installed()) or "site-packages" in path or "dist-packages" in path


@cache
def _installed() -> tuple[str, ...]:
    paths = sysconfig.get_paths()
    return (paths["stdlib"], paths["platstdlib"], paths["scripts"], *site.getsitepackages(), site.getusersitepackages())


def _run_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    source = path.read_bytes()
    name = f"user_{hashlib.sha256(bytes(path) + source).hexdigest()[:12]}"  # its own might hide a library
    if name not in sys.modules:
        _look_in(path.parent)
        _check_neighbours(path)
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, str(path), "exec"), vars(module))  # never from a stale .pyc
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _check_neighbours(path: Path) -> None:
    """A process has one module of each name, so a file must not be given another folder's in place of its own."""
    waiting, seen = imported_names(path), set()
    while waiting:
        name = waiting.pop()
        own = next(
            (each for each in (path.with_name(f"{name}.py"), path.parent / name / "__init__.py") if each.is_file()),
            None,
        )
        if own is not None and name not in seen:
            seen.add(name)
            found = getattr(find_spec(name), "origin", None)
            if found is None or Path(found).resolve() != own:
                raise InputError(f"{path}: it imports {name}, but would get {found} in place of {own}; rename one")
            waiting += imported_names(own)


def _import(name: str) -> ModuleType:
    _look_in(Path.cwd())
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise InputError(f"no module named {name!r} here or installed; for a file, write my_file.py:name") from None


def _look_in(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    importlib.invalidate_caches()
