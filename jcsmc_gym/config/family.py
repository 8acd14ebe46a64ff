"""A family of scenarios: any field may be drawn from a range or a list."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import ConfigDict, Field, TypeAdapter, ValidationError, model_validator

from jcsmc_gym.config.fields import LOW_HIGH, Count, Number, PerUser, is_none
from jcsmc_gym.config.reader import fold_keys
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.config.settings import NestedSettings, Settings
from jcsmc_gym.config.tasks import Tasks
from jcsmc_gym.errors import InputError
from jcsmc_gym.physics.propagation import echo_amplitude

Range = Annotated[tuple[Number, Number], LOW_HIGH]

_WHOLE = ("n_antennas", "n_users", "csi_delay_slots", "queue_length", "cloud_delay_slots", "deadline_range_slots")
# Fields that always hold a list. For those that may also hold one number, a plain list is a choice.
_TYPES = {name: field.annotation for name, field in (Scenario.model_fields | Tasks.model_fields).items()}
_LISTS = [name for name, kind in _TYPES.items() if "tuple" in str(kind) and kind != PerUser]
_SECTIONS = ("queue", "tasks")
_N_RANDOM_DRAWS = 20


class Family(NestedSettings):
    """A distribution over scenarios. Its keys are fields of `Scenario`, each fixed or drawn, and the four below.

    A field is drawn uniformly with `{"range": [low, high]}`, and from a list with `{"choice": [a, b]}`. A plain list
    is a choice too, for a field that holds a single value. Both forms may also stand inside a list or a section.

    Attributes:
        clutter_offsets_deg: Ranges of angles from the target, in degrees. Each range adds one clutter source.
        floor_below_best_db: The range of how far the sensing threshold lies below the SINR of a beamformer that points
            at the target with the whole budget and meets no clutter, in dB.
        highest_floor_db: An upper limit on the sensing threshold in dB.
        sdma_spare_antennas: NOMA replaces SDMA in scenarios where N − K is less than this.

    Example:
        >>> family = Family(n_users={"range": [2, 8]}, access=["noma", "sdma"])
        >>> scenario = family.draw(Scenario(), np.random.default_rng(0))
    """

    model_config = ConfigDict(extra="allow")
    _preset_folder: ClassVar[str] = "families"

    clutter_offsets_deg: tuple[Range, ...] = ()
    floor_below_best_db: Range | None = None
    highest_floor_db: Number | None = None
    sdma_spare_antennas: Annotated[Count, Field(ge=0)] | None = None

    @model_validator(mode="after")
    def _check_fields(self) -> Self:
        fields = self.__pydantic_extra__ or {}
        fields.update({name: _in_one_form(name, value) for name, value in fields.items()})
        if self.floor_below_best_db and "min_sensing_sinr_db" in fields:
            raise ValueError("min_sensing_sinr_db: it has no effect while floor_below_best_db is set; remove one")
        return self

    def draw(self, base: Scenario, rng: np.random.Generator) -> Scenario:
        """Draw one scenario.

        Args:
            base: The scenario that gives the fields which the family leaves out.
            rng: The source of randomness.

        Returns:
            The scenario.

        Raises:
            InputError: If the drawn values are not a valid scenario.
        """
        return self._scenario(base, rng, {})

    @lru_cache(8)  # noqa: B019
    def extremes(self, base: Scenario) -> tuple[Scenario, ...]:
        """Draw a fixed sample that includes every choice and both ends of every range, so that a bad value shows early.

        Args:
            base: The scenario that gives the fields which the family leaves out.

        Returns:
            The scenarios of the sample.

        Raises:
            InputError: If one of them is not valid, only some have tasks, or `base` sets a field that the family
                replaces.
        """
        self.check_unset(name for name, value in base if value != Scenario.model_fields[name].default)
        self._check_section("tasks", base)
        rng = np.random.default_rng(0)
        pins = [{name: value} for name, spec in self._fields.items() for value in _ends(spec)]
        return tuple(self._scenario(base, rng, pinned) for pinned in [*pins, *[{}] * _N_RANDOM_DRAWS])

    def fixed_in(self, base: Scenario) -> Scenario:
        """Apply only the values that all scenarios of the family share.

        Args:
            base: The scenario that gives all other fields.

        Returns:
            A changed copy of `base`.
        """
        fixed = {name: spec for name, spec in self._fields.items() if "_range" not in name and not list(_ends(spec))}
        for section in _SECTIONS:
            choices = _choices(self._fields.get(section))
            if all(isinstance(each, dict) for each in choices):  # the section stays, so that the env does
                fixed[section] = dict(getattr(base, section) or {}) | _shared(choices)
        return base.replace(**fixed)

    def check_queue(self, base: Scenario) -> None:
        """Check that all of the family's scenarios have a `queue` section, or that none has.

        Args:
            base: The scenario that gives the fields which the family leaves out.

        Raises:
            InputError: If only some have it, or the family removes that of `base`.
        """
        self._check_section("queue", base)  # `extremes` does not, because stored agents may have such a family

    def check_unset(self, names: Iterable[str]) -> None:
        """Check that the family replaces none of these fields.

        Args:
            names: Names of fields of `Scenario`.

        Raises:
            InputError: If the family sets one of them.
        """
        for name in names:
            is_derived = name == "min_sensing_sinr_db" and self.floor_below_best_db
            if is_derived or name in self._fields.keys() - set(_SECTIONS):
                raise InputError(f"{name}: the family sets it, so the scenario's has no effect; change family.{name}")

    @property
    def has_queue(self) -> bool:
        """Whether the family gives any of its scenarios a `queue` section."""
        return self._gives("queue")

    @property
    def has_tasks(self) -> bool:
        """Whether the family gives any of its scenarios a `tasks` section."""
        return self._gives("tasks")

    def __str__(self) -> str:
        for name in self.presets():
            if self == Family.load(name):
                return name
        return json.dumps(self.model_dump(mode="json", exclude_defaults=True))

    @property
    def _fields(self) -> dict[str, Any]:
        """In the scenario's order, so that the order in a file changes no draw."""
        given = self.__pydantic_extra__ or {}
        return {name: given[name] for name in Scenario.model_fields if name in given}

    @classmethod
    def _known_fields(cls) -> dict[str, Any]:
        return Scenario.model_fields | cls.model_fields

    def _gives(self, section: str) -> bool:
        return any(each is not None for each in _choices(self._fields.get(section)))

    def _check_section(self, section: str, base: Scenario) -> None:
        """A section decides which env is run, and all of a family's scenarios run in the same one."""
        if section not in self._fields or None not in _choices(self._fields[section]):
            return
        if self._gives(section):
            raise InputError(
                f"family.{section}: only some of its scenarios have this section, but all must run in one kind of env. "
                "Remove `none` from the choice, and make a second family for the scenarios without the section"
            )
        if getattr(base, section) is not None:
            raise InputError(
                f"{section}: the family removes this section, so the scenario's has no effect; leave out "
                f"family.{section}, or use a scenario without the section"
            )

    def _scenario(self, base: Scenario, rng: np.random.Generator, pinned: dict[str, Any]) -> Scenario:
        drawn = {name: _drawn(name, spec, rng) for name, spec in (self._fields | pinned).items()}
        for section in _SECTIONS:
            if isinstance(drawn.get(section), dict) and getattr(base, section) is not None:
                drawn[section] = dict(getattr(base, section)) | drawn[section]
        try:
            scenario = Scenario(**dict(base) | drawn)
            tied = self._tied(scenario, rng)
            return Scenario(**dict(scenario) | tied) if tied else scenario
        except InputError as error:
            raise InputError(f"family: it holds a scenario that cannot be: {error}") from None

    def _tied(self, scenario: Scenario, rng: np.random.Generator) -> dict[str, Any]:
        tied: dict[str, Any] = {}
        if self.clutter_offsets_deg:
            if scenario.target_angle_range_deg or scenario.clutter_angle_ranges_deg:
                raise InputError("clutter_offsets_deg: expected angles from {range: ...}, not from a _range field")
            beside_deg = scenario.target_angle_deg + rng.uniform(*np.transpose(self.clutter_offsets_deg))
            tied["clutter_angles_deg"] = (*beside_deg.clip(-90, 90), *scenario.clutter_angles_deg)
        threshold_db = scenario.min_sensing_sinr_db
        if self.floor_below_best_db:
            threshold_db = best_sinr_db(scenario) - rng.uniform(*self.floor_below_best_db)
            tied["min_sensing_sinr_db"] = threshold_db
        if self.highest_floor_db is not None:
            tied["min_sensing_sinr_db"] = min(threshold_db, self.highest_floor_db)
        if self.sdma_spare_antennas is not None and scenario.n_antennas - scenario.n_users < self.sdma_spare_antennas:
            tied["access"] = "noma"
        return tied


def best_sinr_db(scenario: Scenario) -> float:
    """The sensing SINR of a beamformer that points at the target with the whole budget and meets no clutter."""
    distance_m = np.mean(scenario.target_distance_range_m or scenario.target_distance_m)
    amplitude = echo_amplitude(distance_m) * scenario.n_antennas
    return 10 * math.log10(amplitude**2 * scenario.bs_power_w / scenario.noise_w)


def _in_one_form(name: str, spec: Any, listed: bool = False) -> Any:
    """As plain lists and mappings, with a choice always written out."""
    if isinstance(spec, Mapping | Settings):
        spec = fold_keys(dict(spec).items())
        if list(spec) == ["range"]:
            try:
                kind: Any = Annotated[tuple[Count, Count], LOW_HIGH] if name in _WHOLE else Range
                return {"range": list(TypeAdapter(kind).validate_python(spec["range"]))}
            except ValidationError:
                whole = " of whole numbers" * (name in _WHOLE)
                raise ValueError(f"{name}: expected a range{whole} as [low, high], got {spec['range']!r}") from None
        if list(spec) == ["choice"] and isinstance(spec["choice"], list | tuple | range) and spec["choice"]:
            return {"choice": [_in_one_form(name, each, listed=True) for each in spec["choice"]]}
        if name not in _SECTIONS:
            raise ValueError(f"{name}: expected a value, {{range: [low, high]}} or {{choice: [a, b]}}, got {spec}")
        return {key: _in_one_form(key, value) for key, value in spec.items()}
    if isinstance(spec, list | tuple | range | np.ndarray):
        if name in _LISTS or listed:
            return [_in_one_form(name, each, listed=True) for each in spec]
        return _in_one_form(name, {"choice": list(spec)})
    if isinstance(spec, str):  # a file's numbers come as text
        with suppress(ValueError):
            return int(spec) if spec.isdecimal() else TypeAdapter(Number).validate_python(spec)
    return None if is_none(spec) else spec.item() if isinstance(spec, np.generic) else spec


def _drawn(name: str, spec: Any, rng: np.random.Generator) -> Any:
    if isinstance(spec, list):
        return [_drawn(name, each, rng) for each in spec]
    if not isinstance(spec, dict):
        return spec
    if "choice" in spec:
        return _drawn(name, spec["choice"][rng.integers(len(spec["choice"]))], rng)
    if "range" in spec:
        low, high = spec["range"]
        return int(rng.integers(low, high + 1)) if name in _WHOLE else rng.uniform(low, high)
    return {key: _drawn(key, spec[key], rng) for key in sorted(spec)}


def _choices(spec: Any) -> list[Any]:
    """The alternatives of a choice, however it is nested. Anything else is its own only alternative."""
    if isinstance(spec, dict) and "choice" in spec:
        return [inner for each in spec["choice"] for inner in _choices(each)]
    return [spec]


def _shared(sections: list[dict[str, Any]]) -> dict[str, Any]:
    """The fields that have one fixed value in all of these sections."""
    fixed = {key: spec for key, spec in sections[0].items() if not list(_ends(spec))}
    return {key: spec for key, spec in fixed.items() if all(each.get(key) == spec for each in sections)}


def _ends(spec: Any) -> Iterator[Any]:
    """The specification with one of its draws fixed, in every way that is at an end or a choice."""
    if isinstance(spec, dict) and "range" in spec:
        yield from spec["range"]
    elif isinstance(spec, dict) and "choice" in spec:
        for each in spec["choice"]:
            yield from (each, *_ends(each))
    elif isinstance(spec, dict):
        yield from (spec | {key: end} for key, inner in spec.items() for end in _ends(inner))
    elif isinstance(spec, list):
        yield from ([*spec[:at], end, *spec[at + 1 :]] for at, inner in enumerate(spec) for end in _ends(inner))
