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
from contextlib import ExitStack
from functools import cache, lru_cache
from importlib.machinery import NamespaceLoader
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from jcsmc_gym.errors import InputError, unknown

_REFERENCE = re.compile(r"(.+\.py|[^\W\d][\w.]*):([^\W\d][\w.]*)", re.IGNORECASE)
PACKAGES = ("jcsmc_gym", "baselines", "agents", "jcsmc_cli")
CACHED_FUNCTION: Any = type(lru_cache(print))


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
    names = vars(module) if isinstance(module, ModuleType) else {}
    file = names.get("__file__")
    if isinstance(names.get("__loader__"), NamespaceLoader):  # a folder without an __init__.py
        file = next((f"{folder}/__init__.py" for folder in names["__path__"]), None)
    return isinstance(file, str) and is_users_file(module.__name__, file)


def is_jitted(value: Any) -> bool:
    """Whether it is a Numba function. This does not load Numba."""
    return "numba" in sys.modules and sys.modules["numba"].extending.is_jitted(value)


def made_by_user(item: Any) -> bool:
    """Whether a function or class comes from the user's files, script or notebook."""
    module = sys.modules.get(item.__module__)
    return module is None or item.__module__ == "__main__" or is_users(module)


def is_users_file(module_name: str, file: str) -> bool:
    ours = module_name.partition(".")[0] in PACKAGES
    return not ours and file.endswith(".py") and Path(file).is_absolute() and not _is_installed(file)


def imported_names(path: Path) -> list[str]:
    """The top-level modules that a file's import statements name."""
    pairs = re.findall(r"^\s*(?:from\s+(\w+)|import\s+([\w., ]+))", path.read_text("utf-8", "replace"), re.MULTILINE)
    return [word for pair in pairs for part in "".join(pair).split(",") for word in re.findall(r"\w+", part)[:1]]


def users_modules() -> list[ModuleType]:
    return [module for name, module in list(sys.modules.items()) if is_users(module) and module.__name__ == name]


def dumps_by_value(value: Any, modules: list[ModuleType], persistent_id: Any = None) -> bytes:
    """A pickle that holds the code of these modules itself, as it is in memory, and not just their names."""
    file = io.BytesIO()
    pickler = _Pickler(file)
    pickler.key_of = persistent_id
    already = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as registered:
        for module in modules:
            if module.__name__ not in already:
                cloudpickle.register_pickle_by_value(module)
                registered.callback(cloudpickle.unregister_pickle_by_value, module)
        pickler.dump(value)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    key_of: Any = None

    def persistent_id(self, value: Any) -> Any:
        return self.key_of and self.key_of(value)

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CACHED_FUNCTION) and made_by_user(value):  # it would be pickled by name
            if value.cache_info().currsize:  # they may be older than the values and files that they came from
                raise pickle.PicklingError(f"the cache of {value.__name__} holds results; keep them in a variable")
            return _cached, (value.__wrapped__, value.cache_parameters())
        if is_jitted(value) and made_by_user(value) and value.signatures:
            # Numba has frozen these values as they were at the first call, and a worker would take today's.
            function = value.py_func
            for name, constant in inspect.getclosurevars(function).globals.items():
                if not (callable(constant) or isinstance(constant, ModuleType)):
                    raise pickle.PicklingError(f"{function.__name__} was compiled with {name}; make it an argument")
        return super().reducer_override(value)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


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
        places = path.with_name(f"{name}.py"), path.parent / name / "__init__.py"
        own = next(filter(Path.is_file, places), None)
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
