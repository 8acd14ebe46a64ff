"""A user's function or class as a setting. Files hold its name alone, and only the caller can supply the code."""

import pickle
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic import PlainSerializer

from jcsmc_gym.errors import InputError
from jcsmc_gym.user_code import dumps_by_value, users_modules

_NAME = re.compile(r"(.+\.py|[^\W\d][\w.]*):([^\W\d]|<)[\w.<>]*", re.IGNORECASE)
_DATA = (".npz", ".npy", ".mat")


class CallableRef:
    """Named as in `my_file.py:fn` or `module:fn`. Its `value` is None while only the name is known."""

    def __init__(self, name: str, value: Any = None) -> None:
        self.name, self.value = name, value

    @classmethod
    def of(cls, given: Any) -> "CallableRef | None":
        """For a callable, or text that names one; None for anything else."""
        if isinstance(given, CallableRef):
            return given
        if isinstance(given, str):
            return cls(given) if _NAME.fullmatch(given) and not given.lower().endswith(_DATA) else None
        return cls(_name_of(given), given) if callable(given) else None

    @property
    def attribute(self) -> str:
        return self.name.rpartition(":")[2]

    def get(self, setting: str) -> Any:
        if self.value is None:
            raise InputError(
                f"{setting}: {self.name} is only a name, and only the command line loads code by name; "
                "import it and pass it"
            )
        return self.value

    def found_in(self, offered: Iterable[Any]) -> "CallableRef":
        """With the value of this name among modules, functions and classes. One from the named file goes first."""
        found = [code for each in offered if (code := self._offered_by(each))] if self.value is None else []
        found = [code for code in found if code.name == self.name] or found
        if len({id(code.value) for code in found}) > 1:
            raise InputError(f"code: {self.name} could be any of {', '.join(map(str, found))}; pass only one of them")
        return found[0] if found else self

    def _offered_by(self, source: Any) -> "CallableRef | None":
        if not isinstance(source, ModuleType):
            code = CallableRef.of(source)
            return code if code and code.value is not None and code.attribute == self.attribute else None
        value: Any = source
        for part in self.attribute.split("."):
            value = None if part.startswith("__") else getattr(value, part, None)
            if isinstance(value, ModuleType):  # a stored name must not reach whatever the file imports
                return None
        in_file = self.name.rpartition(":")[0].lower().endswith(".py") or source.__name__.startswith("user_")
        where = Path(getattr(source, "__file__", None) or source.__name__).name if in_file else source.__name__
        return CallableRef(f"{where}:{self.attribute}", value) if callable(value) else None

    def as_json(self) -> Any:
        return self.name

    def identity(self) -> tuple[Any, ...]:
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

    def __deepcopy__(self, _: Any) -> "CallableRef":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """So that an env can be pickled, whatever its reward is."""
        return _unpickled, (self.name, dumps_by_value(self.value, users_modules()))


def _unpickled(name: str, data: bytes) -> CallableRef:
    return CallableRef(name, pickle.loads(data))


def _name_of(value: Any) -> str:
    """With no folder, so that a stored name tells nothing of the machine."""
    named = getattr(value, "func", value)  # of a partial
    named = named if hasattr(named, "__qualname__") else type(named)
    module = getattr(named, "__module__", None) or "__main__"
    file = getattr(sys.modules.get(module), "__file__", None)
    from_file = file and (module == "__main__" or module.startswith("user_"))
    return f"{Path(file).name if from_file and file.endswith('.py') else module}:{named.__qualname__}"  # type: ignore[arg-type, union-attr]


def _as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(each) for each in value]
    if hasattr(value, "model_dump"):
        return value.model_dump(mode="json")
    return value.as_json() if isinstance(value, CallableRef) else value


BY_NAME = PlainSerializer(_as_json, when_used="json")
