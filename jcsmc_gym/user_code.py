"""A user's own code: telling it from libraries, loading what the command line names, and pickling it.

Nothing that reads a stored file calls `load`.
"""

import hashlib
import importlib
import inspect
import io
import pickle
import re
import site
import sys
import sysconfig
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, lru_cache
from importlib.machinery import NamespaceLoader
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import IO, Any

import cloudpickle

from jcsmc_gym.errors import InputError, unknown

PACKAGES = ("jcsmc_gym", "baselines", "agents", "jcsmc_cli")
CACHED_FUNCTION: Any = type(lru_cache(print))  # functools has no public name for this class

_REFERENCE = re.compile(r"(.+\.py|[^\W\d][\w.]*):([^\W\d][\w.]*)", re.IGNORECASE)  # my_file.py:name or module:name
_IMPORT_STATEMENT = re.compile(r"^\s*(?:from\s+(\w+)|import\s+([\w., ]+))", re.MULTILINE)

# Gives the key by which a pickle refers to a value that is sent apart, or None for a value that the pickle holds.
PersistentId = Callable[[object], str | None]


def names_code(text: str) -> bool:
    """Whether the text has the form `my_file.py:name` or `module:name`, and is not the path of a file."""
    return _REFERENCE.fullmatch(text) is not None and not Path(text).exists()


def load(reference: str) -> Any:
    """The object that `my_file.py:name` or `module:name` stands for. This runs the file or imports the module."""
    where, _, dotted_name = reference.rpartition(":")
    found: object = load_module(where)
    for name in dotted_name.split("."):
        if not hasattr(found, name):
            public_names = [each for each in dir(found) if not each.startswith("_")]
            raise unknown(f"name in {where}:", name, public_names)
        found = getattr(found, name)
    return found


def load_module(where: str) -> ModuleType:
    """Run a file that is given as `my_file.py`, or import a module that is given by its name."""
    if where.lower().endswith(".py"):
        return _run_file(Path(where).expanduser().resolve())
    return _import(where)


def is_users(module: object) -> bool:
    """Whether a module is the user's own, which means that it is neither installed nor this project's."""
    if not isinstance(module, ModuleType):
        return False
    file = _file_of(module)
    return isinstance(file, str) and is_users_file(module.__name__, file)


def _file_of(module: ModuleType) -> object:
    """The module's file, if it has one. A package without an __init__.py gets the path that this file would have."""
    attributes = vars(module)  # getattr could make a lazy module load
    if not isinstance(attributes.get("__loader__"), NamespaceLoader):
        return attributes.get("__file__")
    folders = list(attributes["__path__"])
    if not folders:
        return None
    return f"{folders[0]}/__init__.py"


def is_jitted(value: object) -> bool:
    """Whether the value is a Numba function. This does not load Numba."""
    return "numba" in sys.modules and sys.modules["numba"].extending.is_jitted(value)


def made_by_user(item: object) -> bool:
    """Whether a function or class comes from the user's files, script or notebook."""
    module = sys.modules.get(item.__module__)
    return module is None or item.__module__ == "__main__" or is_users(module)


def is_users_file(module_name: str, file: str) -> bool:
    """Whether a module's file is Python source that is neither installed nor this project's."""
    package = module_name.partition(".")[0]
    if package in PACKAGES:
        return False
    return file.endswith(".py") and not _is_installed(file) and Path(file).is_absolute()


def imported_names(path: Path) -> list[str]:
    """The top-level modules that a file's import statements name."""
    source = path.read_text("utf-8", "replace")
    names = []
    for after_from, after_import in _IMPORT_STATEMENT.findall(source):
        if after_from:
            names.append(after_from)
            continue
        for clause in after_import.split(","):  # such as "os.path as paths"
            first_word = re.search(r"\w+", clause)
            if first_word:
                names.append(first_word[0])
    return names


def users_modules() -> list[ModuleType]:
    """The user's own modules that are loaded. One that is also known under another name is listed once."""
    loaded = list(sys.modules.items())
    return [module for name, module in loaded if is_users(module) and module.__name__ == name]


def dumps_by_value(value: object, modules: list[ModuleType], persistent_id: PersistentId | None = None) -> bytes:
    """A pickle that holds the code of these modules itself, as it is in memory, and not just their names."""
    file = io.BytesIO()
    pickler = _Pickler(file, persistent_id)
    already_by_value = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as registered:
        for module in modules:
            if module.__name__ not in already_by_value:
                cloudpickle.register_pickle_by_value(module)
                registered.callback(cloudpickle.unregister_pickle_by_value, module)
        pickler.dump(value)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    """A pickler that also sends the user's cached functions, and refuses those that would act otherwise elsewhere."""

    def __init__(self, file: IO[bytes], key_of: PersistentId | None) -> None:
        self._key_of = key_of
        super().__init__(file)

    def persistent_id(self, value: object) -> str | None:
        if self._key_of is None:
            return None
        return self._key_of(value)

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CACHED_FUNCTION) and made_by_user(value):  # it would be pickled by name
            if value.cache_info().currsize:  # its results may be older than the values and files that they came from
                raise pickle.PicklingError(f"the cache of {value.__name__} holds results; keep them in a variable")
            return _cached, (value.__wrapped__, value.cache_parameters())
        if is_jitted(value) and made_by_user(value) and value.signatures:
            _check_no_frozen_globals(value.py_func)
        return super().reducer_override(value)


def _cached(function: Callable[..., object], parameters: dict[str, Any]) -> Callable[..., object]:
    """Rebuild a cached function from a pickle."""
    return lru_cache(**parameters)(function)


def _check_no_frozen_globals(function: Callable[..., object]) -> None:
    """Refuse a compiled function that reads a global value.

    Numba has frozen the value as it was at the first call, and a worker would compile with the current one.
    """
    for name, value in inspect.getclosurevars(function).globals.items():
        is_code = callable(value) or isinstance(value, ModuleType)
        if not is_code:
            raise pickle.PicklingError(f"{function.__name__} was compiled with {name}; make it an argument")


def _is_installed(path: str) -> bool:
    """Whether a file is installed, in this environment or in another that it builds on, as through a .pth file."""
    return path.startswith(_library_folders()) or "site-packages" in path or "dist-packages" in path


@cache
def _library_folders() -> tuple[str, ...]:
    paths = sysconfig.get_paths()
    return (paths["stdlib"], paths["platstdlib"], paths["scripts"], *site.getsitepackages(), site.getusersitepackages())


def _run_file(path: Path) -> ModuleType:
    """Run a file as a module, unless it has already been run with the same text."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    source = path.read_bytes()
    digest = hashlib.sha256(bytes(path) + source).hexdigest()
    name = f"user_{digest[:12]}"  # the file's own name might hide a library
    if name in sys.modules:
        return sys.modules[name]

    _add_to_import_path(path.parent)
    _check_neighbours(path)
    module = ModuleType(name)
    module.__file__ = str(path)
    sys.modules[name] = module
    try:
        code = compile(source, str(path), "exec")  # an import could take it from a stale .pyc
        exec(code, vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    return sys.modules[name]


def _check_neighbours(path: Path) -> None:
    """Refuse a file that imports a module from its own folder, but would get another of the same name.

    That happens because a process has only one module of each name.
    """
    waiting = imported_names(path)
    seen = set()
    while waiting:
        name = waiting.pop()
        neighbour = _module_file(path.parent, name)
        if neighbour is None or name in seen:
            continue
        seen.add(name)
        found = getattr(find_spec(name), "origin", None)
        if found is None or Path(found).resolve() != neighbour:
            raise InputError(f"{path}: it imports {name}, but would get {found} in place of {neighbour}; rename one")
        waiting += imported_names(neighbour)


def _module_file(folder: Path, name: str) -> Path | None:
    """The file of the module or package with this name in a folder, or None if there is none."""
    for file in (folder / f"{name}.py", folder / name / "__init__.py"):
        if file.is_file():
            return file
    return None


def _import(name: str) -> ModuleType:
    """Import a module that is installed or in the current folder."""
    _add_to_import_path(Path.cwd())
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        is_itself_missing = name == error.name or name.startswith(f"{error.name}.")
        if not is_itself_missing:  # the module exists, and one of its own imports failed
            raise
        raise InputError(f"no module named {name!r} here or installed; for a file, write my_file.py:name") from None


def _add_to_import_path(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    importlib.invalidate_caches()
