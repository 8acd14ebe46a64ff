"""A user's function or class as a setting. Files hold its name alone, and only the caller can supply the code."""

import pickle
import re
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic import PlainSerializer

from jcsmc_gym.errors import InputError
from jcsmc_gym.user_code import dumps_by_value, users_modules

# As in my_file.py:name or module:name. The name may hold <lambda> or <locals>.
_NAME = re.compile(r"(.+\.py|[^\W\d][\w.]*):([^\W\d]|<)[\w.<>]*", re.IGNORECASE)
_DATA_SUFFIXES = (".npz", ".npy", ".mat")


class CallableRef:
    """A function or class with its name, such as `my_file.py:fn` or `module:fn`.

    Its `value` is None while only the name is known.
    """

    def __init__(self, name: str, value: Any = None) -> None:
        self.name = name
        self.value = value

    @classmethod
    def of(cls, given: object) -> "CallableRef | None":
        """The reference to a callable or to text that names one, or None for anything else."""
        if isinstance(given, CallableRef):
            return given
        if isinstance(given, str):
            is_data_file = given.lower().endswith(_DATA_SUFFIXES)
            if _NAME.fullmatch(given) and not is_data_file:
                return cls(given)
            return None
        if callable(given):
            return cls(_name_of(given), given)
        return None

    @property
    def attribute(self) -> str:
        """The part of the name after the colon."""
        return self.name.rpartition(":")[2]

    def get(self, setting: str) -> Any:
        """The function or class. If only its name is known, raise an error about this setting."""
        if self.value is None:
            raise InputError(
                f"{setting}: {self.name} is only a name, and only the command line loads code by name; "
                "import it and pass it"
            )
        return self.value

    def found_in(self, offered: Iterable[object]) -> "CallableRef":
        """This reference with its value taken from the offered modules, functions and classes, if one has the name.

        A value from the file or module that the name gives is preferred to one from another.
        """
        if self.value is not None:
            return self

        matches = []
        for source in offered:
            match = self._match_in(source)
            if match is not None:
                matches.append(match)
        exact_matches = [match for match in matches if match.name == self.name]
        if exact_matches:
            matches = exact_matches
        if not matches:
            return self

        if any(match.value is not matches[0].value for match in matches):
            listed = ", ".join(match.name for match in matches)
            raise InputError(f"code: {self.name} could be any of {listed}; pass only one of them")
        return matches[0]

    def _match_in(self, source: object) -> "CallableRef | None":
        """The source itself or, if it is a module, its member, provided that it is called like this reference."""
        if isinstance(source, ModuleType):
            return self._match_in_module(source)
        code = CallableRef.of(source)
        if code is not None and code.value is not None and code.attribute == self.attribute:
            return code
        return None

    def _match_in_module(self, module: ModuleType) -> "CallableRef | None":
        value: object = module
        for part in self.attribute.split("."):
            # A stored name must reach neither Python's internals nor whatever the file imports.
            if part.startswith("__"):
                return None
            value = getattr(value, part, None)
            if isinstance(value, ModuleType):
                return None
        if not callable(value):
            return None

        where = module.__name__
        stored_where = self.name.rpartition(":")[0]
        if stored_where.lower().endswith(".py") or module.__name__.startswith("user_"):
            file = getattr(module, "__file__", None) or module.__name__
            where = Path(file).name
        return CallableRef(f"{where}:{self.attribute}", value)

    def as_json(self) -> Any:
        """What a file stores of this reference."""
        return self.name

    def identity(self) -> tuple[object, ...]:
        """What two references must share to count as equal."""
        return (self.name,)

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"CallableRef({self.name!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CallableRef) and self.identity() == other.identity()

    def __hash__(self) -> int:
        return hash(self.identity())

    def __deepcopy__(self, _memo: object) -> "CallableRef":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the code itself, so that an env can be pickled even if its reward is a lambda or a local function."""
        pickled_value = dumps_by_value(self.value, users_modules())
        return _unpickled, (self.name, pickled_value)


def _unpickled(name: str, pickled_value: bytes) -> CallableRef:
    return CallableRef(name, pickle.loads(pickled_value))


def _name_of(value: Callable[..., object]) -> str:
    """The name under which a callable is stored. It has no folder, so that it tells nothing of the machine."""
    named: Any = getattr(value, "func", value)  # a partial is named after its function
    if not hasattr(named, "__qualname__"):  # a callable object is named after its class
        named = type(named)

    module_name = getattr(named, "__module__", None) or "__main__"
    was_run_as_file = module_name == "__main__" or module_name.startswith("user_")
    file = getattr(sys.modules.get(module_name), "__file__", None)
    if was_run_as_file and file and file.endswith(".py"):
        return f"{Path(file).name}:{named.__qualname__}"
    readable_again = re.sub(r"[^\w.]|^\d", "_", module_name)  # a module may be named "<run_path>" or "1-idea"
    return f"{readable_again}:{named.__qualname__}"


def _as_json(value: object) -> object:
    """A setting's value as JSON can hold it, with each reference in it replaced by what a file stores of it."""
    if isinstance(value, dict):
        return {key: _as_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(each) for each in value]
    if hasattr(value, "model_dump"):
        return value.model_dump(mode="json")
    if isinstance(value, CallableRef):
        return value.as_json()
    return value


BY_NAME = PlainSerializer(_as_json, when_used="json")
