"""The base of every group of settings, and the one way to load it."""

import copy
import json
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Self, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from jcsmc_gym.config.fields import is_none
from jcsmc_gym.config.reader import SUFFIXES, fold_keys, read_mapping
from jcsmc_gym.errors import InputError, unknown
from jcsmc_gym.io.versions import check_version

Source = str | PathLike[str] | Mapping[str, Any]


class Settings(BaseModel):
    """Frozen and validated. A bad key or value raises `InputError`."""

    model_config = ConfigDict(frozen=True, extra="forbid", validate_default=True)
    _preset_folder: ClassVar[str] = ""

    def __init__(self, /, **values: Any) -> None:
        values = fold_keys(values.items())
        fields = self._known_fields()
        for key in values:
            if key not in fields:
                raise self._unknown_key(key)
            if is_none(values[key]) and fields[key].default is None:
                values[key] = None
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(_describe(error)) from None

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A pickle from an earlier release lacks the fields that were added since."""
        stored, fields = state["__dict__"], type(self).model_fields
        added = {name: fields[name].get_default(call_default_factory=True) for name in fields if name not in stored}
        super().__setstate__(state | {"__dict__": stored | added})

    @classmethod
    def presets(cls) -> list[str]:
        """List the presets.

        Returns:
            The names that `load` takes in place of a path.
        """
        return sorted(path.stem for path in cls._preset_path().glob("*.yaml"))

    @classmethod
    def about(cls, preset: str) -> str:
        """Describe a preset.

        Args:
            preset: The preset's name.

        Returns:
            One line that says what the preset is for.
        """
        return cls._locate(preset).read_text("utf-8").partition("\n")[0].removeprefix("# ")

    @classmethod
    def load(cls, source: Self | Source, /, **overrides: Any) -> Self:
        """Read settings from a preset, a file or a mapping.

        Args:
            source: A preset's name, the path of a YAML, TOML or JSON file, a mapping, or an object of this class.
            **overrides: Values that replace those of the source. A dotted key, such as "queue.arrival_mbps", reaches
                into a section.

        Returns:
            The checked settings.

        Raises:
            InputError: If the source cannot be read, a key is unknown or a value is invalid.
        """
        if isinstance(source, cls):
            return source.replace(**overrides) if overrides else source
        if isinstance(source, Mapping):
            return cls._build(fold_keys(source.items()), overrides, Path())
        if not isinstance(source, str | PathLike):
            raise InputError(f"expected a {cls.__name__}, a mapping, a path or a preset, got {source!r}")
        path = cls._locate(source)
        values = read_mapping(path)
        try:
            return cls._build(values, overrides, path.parent)
        except InputError as error:
            raise InputError(f"{source}{' with overrides' if overrides else ''}: {error}") from None

    def replace(self, **changes: Any) -> Self:
        """Copy the settings with some fields changed.

        Args:
            **changes: The new values. A dotted key reaches into a section.

        Returns:
            The checked copy.

        Raises:
            InputError: If a key is unknown or a value is invalid.
        """
        return self._build(self.model_dump(), changes, Path())

    # Pydantic's own copies skip validation, and compiled code must never get an unchecked value.
    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """Do the same as `replace`, under pydantic's name.

        Args:
            update: The new values.
            deep: Whether an unchanged copy also copies the sections.

        Returns:
            The checked copy.
        """
        return type(self)(**dict(self) | dict(update)) if update else super().model_copy(deep=deep)

    copy = model_copy  # type: ignore[assignment]

    @classmethod
    def model_construct(cls, _fields_set: Any = None, **values: Any) -> Self:
        """Do the same as calling the class, under pydantic's name.

        Args:
            _fields_set: Pydantic's own argument, which is not needed here.
            **values: The fields.

        Returns:
            The checked settings.
        """
        return cls(**values)

    @classmethod
    def _unknown_key(cls, key: str) -> InputError:
        """A key that belongs to a section is not taken for a misspelling."""
        if paths := [path for path in cls._dotted_keys() if path.endswith(f".{key}")]:
            return InputError(f"unknown key {key!r}; did you mean {' or '.join(map(repr, paths))}?")
        if key in cls._dotted_keys():
            return InputError(
                f"{key}: a key with a dot works only in `load`, `replace` and --set; write it in its section"
            )
        return unknown("key", key, cls._known_fields())

    @classmethod
    def _dotted_keys(cls) -> Iterator[str]:
        for name, field in cls._known_fields().items():
            yield name
            for kind in get_args(field.annotation) or [field.annotation]:
                if isinstance(kind, type) and issubclass(kind, Settings):
                    yield from (f"{name}.{key}" for key in kind._dotted_keys())

    @classmethod
    def _known_fields(cls) -> dict[str, Any]:
        return cls.model_fields

    @classmethod
    def _build(cls, values: dict[str, Any], overrides: Mapping[str, Any], folder: Path) -> Self:
        check_version("config", values.pop("format_version", 1))
        values = copy.deepcopy(cls._resolve(values, folder))
        for key, value in sorted(fold_keys(overrides.items()).items()):  # a section before its parts
            *sections, name = key.split(".")
            if not sections:
                value = cls._resolve({name: value}, Path())[name]
            elif sections[0] not in cls._known_fields() and key.partition(".")[2] in cls._dotted_keys():
                raise InputError(f"unknown key {key!r}; did you mean {key.partition('.')[2]!r}?")
            target = values
            for section in sections:
                current = target.get(section) or {}
                if not isinstance(current, Mapping | Settings):
                    raise InputError(f"{key}: {section} is not a section")
                target[section] = fold_keys(dict(current).items())
                target = target[section]
            target[name] = value
        return cls(**values)

    @classmethod
    def _resolve(cls, values: dict[str, Any], folder: Path) -> dict[str, Any]:
        """Hook for settings that name other files, relative to `folder`."""
        return values

    @classmethod
    def _preset_path(cls) -> Path:
        package = Path(__file__).parents[1]
        # A wheel holds configs/ inside the package; a clone holds it beside the package.
        root = package if (package / "configs").is_dir() else package.parent
        return root / "configs" / cls._preset_folder

    @classmethod
    def _locate(cls, source: str | PathLike[str]) -> Path:
        path = Path(source).expanduser()
        if str(source).lower() in cls.presets():
            return cls._preset_path() / f"{str(source).lower()}.yaml"
        if len(path.parts) == 1 and path.suffix.lower() not in SUFFIXES and not path.is_file():
            raise unknown("preset", source, cls.presets())
        return path


class NestedSettings(Settings):
    """They may hold lists and mappings, and still be the key of a cache."""

    def __hash__(self) -> int:
        return hash(json.dumps(self.model_dump(mode="json"), sort_keys=True))


def _describe(error: ValidationError) -> str:
    first = error.errors()[0]
    key = ".".join(str(part) for part in first["loc"] if isinstance(part, str))
    if first["type"] == "value_error":
        message = str(first["ctx"]["error"])
    elif first["type"] == "missing":
        message = "a value is required"
    else:
        expected = first["msg"].replace("Input should be", "expected").replace("Tuple should have", "expected")
        message = f"{expected}, got {str(first['input'])[:80]}"
    return f"{key}: {message}" if key else message
