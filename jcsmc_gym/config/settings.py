"""The base of every group of settings, and the one way to load it."""

import copy
import json
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Self, get_args

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic.fields import FieldInfo

from jcsmc_gym.config.fields import is_none
from jcsmc_gym.config.reader import SUFFIXES, fold_keys, read_mapping
from jcsmc_gym.errors import InputError, unknown
from jcsmc_gym.io.versions import check_version

Source = str | PathLike[str] | Mapping[str, Any]


class Settings(BaseModel):
    """A frozen and validated group of settings. A bad key or value raises `InputError`."""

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
        """Restore a pickle. Fields that were added since it was made get their defaults."""
        values = dict(state["__dict__"])
        for name, field in type(self).model_fields.items():
            if name not in values:
                values[name] = field.get_default(call_default_factory=True)
        super().__setstate__(state | {"__dict__": values})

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
        text = cls._locate(preset).read_text("utf-8")
        first_line = text.partition("\n")[0]
        return first_line.removeprefix("# ")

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
            if overrides:
                return source.replace(**overrides)
            return source
        if isinstance(source, Mapping):
            return cls._build(fold_keys(source.items()), overrides, Path())
        if not isinstance(source, str | PathLike):
            raise InputError(f"expected a {cls.__name__}, a mapping, a path or a preset, got {source!r}")
        path = cls._locate(source)
        values = read_mapping(path)
        try:
            return cls._build(values, overrides, path.parent)
        except InputError as error:
            if overrides:
                raise InputError(f"{source} with overrides: {error}") from None
            raise InputError(f"{source}: {error}") from None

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
        if not update:
            return super().model_copy(deep=deep)
        values = dict(self) | dict(update)
        return type(self)(**values)

    copy = model_copy  # type: ignore[assignment]

    @classmethod
    def model_construct(cls, _fields_set: set[str] | None = None, **values: Any) -> Self:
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
        """The error for a key that is no field. One that belongs to a section is not taken for a misspelling."""
        dotted_keys = list(cls._dotted_keys())
        in_sections = [repr(dotted_key) for dotted_key in dotted_keys if dotted_key.endswith(f".{key}")]
        if in_sections:
            return InputError(f"unknown key {key!r}; did you mean {' or '.join(in_sections)}?")
        if key in dotted_keys:
            return InputError(
                f"{key}: a key with a dot works only in `load`, `replace` and --set; write it in its section"
            )
        return unknown("key", key, cls._known_fields())

    @classmethod
    def _dotted_keys(cls) -> Iterator[str]:
        """Every field's name, and those of the fields in its sections, such as "queue.arrival_mbps"."""
        for name, field in cls._known_fields().items():
            yield name
            for section in _section_classes(field):
                for key in section._dotted_keys():
                    yield f"{name}.{key}"

    @classmethod
    def _known_fields(cls) -> dict[str, FieldInfo]:
        """The fields that may be given as keys."""
        return cls.model_fields

    @classmethod
    def _build(cls, values: dict[str, Any], overrides: Mapping[str, Any], folder: Path) -> Self:
        """Make the settings from `values`, whose paths are relative to `folder`, with the overrides applied."""
        check_version("config", values.pop("format_version", 1))
        values = copy.deepcopy(cls._resolve(values, folder))
        overrides = fold_keys(overrides.items())
        for key in sorted(overrides):  # this puts a section before its parts
            if "." in key:
                cls._check_first_section(key)
                _set_in_section(values, key, overrides[key])
            else:
                resolved = cls._resolve({key: overrides[key]}, Path())
                values[key] = resolved[key]
        return cls(**values)

    @classmethod
    def _check_first_section(cls, dotted_key: str) -> None:
        """Refuse a key that would be right without its first section, such as "scenario.n_users" for a scenario."""
        first_section, _, rest = dotted_key.partition(".")
        if first_section not in cls._known_fields() and rest in cls._dotted_keys():
            raise InputError(f"unknown key {dotted_key!r}; did you mean {rest!r}?")

    @classmethod
    def _resolve(cls, values: dict[str, Any], folder: Path) -> dict[str, Any]:
        """The values with the files that they name looked up in `folder`. Subclasses that name files override this."""
        return values

    @classmethod
    def _preset_path(cls) -> Path:
        """The folder of this class's presets."""
        package = Path(__file__).parents[1]
        configs = package / "configs"  # where a wheel holds them
        if not configs.is_dir():
            configs = package.parent / "configs"  # where a clone holds them
        return configs / cls._preset_folder

    @classmethod
    def _locate(cls, source: str | PathLike[str]) -> Path:
        """The file that a preset's name or a path stands for."""
        path = Path(source).expanduser()
        preset = str(source).lower()
        if preset in cls.presets():
            return cls._preset_path() / f"{preset}.yaml"
        looks_like_preset = len(path.parts) == 1 and path.suffix.lower() not in SUFFIXES
        if looks_like_preset and not path.is_file():
            raise unknown("preset", source, cls.presets())
        return path


class NestedSettings(Settings):
    """Settings that may hold lists and mappings, and can still be the key of a cache."""

    def __hash__(self) -> int:
        return hash(json.dumps(self.model_dump(mode="json"), sort_keys=True))


def _section_classes(field: FieldInfo) -> list[type[Settings]]:
    """The classes of settings that a field may hold, such as `Queue` for the type `Queue | None`."""
    kinds = get_args(field.annotation)
    if not kinds:
        kinds = (field.annotation,)
    return [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Settings)]


def _set_in_section(values: dict[str, Any], dotted_key: str, value: object) -> None:
    """Put a value where a dotted key points. Each section on the way is made, or becomes a plain dictionary."""
    *sections, name = dotted_key.split(".")
    target = values
    for section in sections:
        current = target.get(section) or {}
        if not isinstance(current, Mapping | Settings):
            raise InputError(f"{dotted_key}: {section} is not a section")
        target[section] = fold_keys(dict(current).items())
        target = target[section]
    target[name] = value


def _describe(error: ValidationError) -> str:
    """The first of pydantic's complaints as one line that starts with the key."""
    first = error.errors()[0]
    if first["type"] == "value_error":
        message = str(first["ctx"]["error"])
    elif first["type"] == "missing":
        message = "a value is required"
    else:
        expected = first["msg"].replace("Input should be", "expected").replace("Tuple should have", "expected")
        given = str(first["input"])
        message = f"{expected}, got {given[:80]}"

    key = ".".join(part for part in first["loc"] if isinstance(part, str))  # the other parts are indices in lists
    if not key:
        return message
    return f"{key}: {message}"
