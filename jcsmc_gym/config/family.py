"""A family of scenarios: any field may be drawn from a range or a list."""

import json
import math
from collections.abc import Iterable
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator
from pydantic.fields import FieldInfo

from jcsmc_gym import registry
from jcsmc_gym.config import family_specs
from jcsmc_gym.config.family_specs import SECTIONS, Range, Spec
from jcsmc_gym.config.fields import Count, Number
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.config.settings import NestedSettings
from jcsmc_gym.errors import InputError
from jcsmc_gym.physics.propagation import echo_amplitude

_N_RANDOM_DRAWS = 20


class Family(NestedSettings):
    """A distribution over scenarios. Its keys are fields of `Scenario`, each fixed or drawn, and the four below.

    A field is drawn uniformly with `{"range": [low, high]}`, and from a list with `{"choice": [a, b]}`. A plain list
    is a choice too, for a field that holds a single value. Both forms may also stand inside a list or a section.
    If `access` is a choice, `sic_residual` applies to the scenarios with NOMA.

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
        specs = self.__pydantic_extra__ or {}
        for name, given in specs.items():
            specs[name] = family_specs.parse(name, given)
        if self.floor_below_best_db and "min_sensing_sinr_db" in specs:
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
        return self._draw_from(self._specs, base, rng)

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
        self.check_unset(_changed_fields(base))
        for section in registry.SECTIONS:
            self._check_section(section, base)

        rng = np.random.default_rng(0)
        specs = self._specs
        scenarios = []
        for name, spec in specs.items():
            for extreme in family_specs.extremes(spec):
                scenarios.append(self._draw_from(specs | {name: extreme}, base, rng))
        for _ in range(_N_RANDOM_DRAWS):
            scenarios.append(self._draw_from(specs, base, rng))
        return tuple(scenarios)

    def fixed_in(self, base: Scenario) -> Scenario:
        """Apply only the values that all scenarios of the family share.

        Args:
            base: The scenario that gives all other fields.

        Returns:
            A changed copy of `base`.
        """
        specs = self._specs
        fixed = {}
        for name, spec in specs.items():
            is_drawn_for_each_episode = "_range" in name
            if family_specs.is_fixed(spec) and not is_drawn_for_each_episode:
                fixed[name] = spec

        # A section that all scenarios have stays even if some of its fields are drawn, because it decides the env.
        for section in SECTIONS:
            alternatives = family_specs.alternatives(specs.get(section))
            if all(isinstance(each, dict) for each in alternatives):
                fixed[section] = _section_over_base(base, section, family_specs.shared_fields(alternatives))
        return base.replace(**fixed)

    def check_queue(self, base: Scenario) -> None:
        """Check that all of the family's scenarios have a `queue` section, or that none has.

        Args:
            base: The scenario that gives the fields which the family leaves out.

        Raises:
            InputError: If only some have it, or the family removes that of `base`.
        """
        # `extremes` leaves this check out, because a stored agent may have a family that fails it.
        self._check_section("queue", base)

    def check_unset(self, names: Iterable[str]) -> None:
        """Check that the family replaces none of these fields.

        Args:
            names: Names of fields of `Scenario`.

        Raises:
            InputError: If the family sets one of them.
        """
        replaced = set(self._specs) - set(SECTIONS)  # a section is merged with the scenario's
        if self.floor_below_best_db:
            replaced.add("min_sensing_sinr_db")
        for name in names:
            if name in replaced:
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
    def _specs(self) -> dict[str, Spec]:
        """The family's specs in the order of the scenario's fields, so that their order in a file changes no draw."""
        given = self.__pydantic_extra__ or {}
        return {name: given[name] for name in Scenario.model_fields if name in given}

    @classmethod
    def _known_fields(cls) -> dict[str, FieldInfo]:
        return Scenario.model_fields | cls.model_fields

    def _gives(self, section: str) -> bool:
        """Whether the family gives any of its scenarios this section."""
        alternatives = family_specs.alternatives(self._specs.get(section))
        return any(each is not None for each in alternatives)

    def _check_section(self, section: str, base: Scenario) -> None:
        """Refuse a family that takes a section away from some scenarios or from `base`, since it decides the env."""
        specs = self._specs
        may_remove_section = section in specs and None in family_specs.alternatives(specs[section])
        if not may_remove_section:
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

    def _draw_from(self, specs: dict[str, Spec], base: Scenario, rng: np.random.Generator) -> Scenario:
        drawn = {name: family_specs.draw(name, spec, rng) for name, spec in specs.items()}
        for section in SECTIONS:
            if isinstance(drawn.get(section), dict):
                drawn[section] = _section_over_base(base, section, drawn[section])
        try:
            fields = dict(base) | drawn
            sic_residual = fields.pop("sic_residual")
            scenario = Scenario(**fields)
            dependent = self._dependent_fields(scenario, rng)
            if sic_residual != 0 and not self._leaves_out_residual(dependent.get("access", scenario.access)):
                dependent["sic_residual"] = sic_residual
            if not dependent:
                return scenario
            return Scenario(**dict(scenario) | dependent)
        except InputError as error:
            raise InputError(f"family: it holds a scenario that cannot be: {error}") from None

    def _leaves_out_residual(self, access: str) -> bool:
        """Whether `sic_residual` is meant only for other scenarios of the family, which have NOMA."""
        schemes = [str(each).lower() for each in family_specs.alternatives(self._specs.get("access"))]
        return access != "noma" and "noma" in schemes

    def _dependent_fields(self, scenario: Scenario, rng: np.random.Generator) -> dict[str, Any]:
        """The values that the family's own four settings derive from the other fields of a drawn scenario."""
        dependent: dict[str, Any] = {}
        if self.clutter_offsets_deg:
            if scenario.target_angle_range_deg or scenario.clutter_angle_ranges_deg:
                raise InputError("clutter_offsets_deg: expected angles from {range: ...}, not from a _range field")
            lows_deg, highs_deg = np.transpose(self.clutter_offsets_deg)
            offsets_deg = rng.uniform(lows_deg, highs_deg)
            added_deg = np.clip(scenario.target_angle_deg + offsets_deg, -90, 90)
            dependent["clutter_angles_deg"] = (*added_deg, *scenario.clutter_angles_deg)

        threshold_db = scenario.min_sensing_sinr_db
        if self.floor_below_best_db:
            threshold_db = best_sinr_db(scenario) - rng.uniform(*self.floor_below_best_db)
            dependent["min_sensing_sinr_db"] = threshold_db
        if self.highest_floor_db is not None:
            dependent["min_sensing_sinr_db"] = min(threshold_db, self.highest_floor_db)

        n_spare_antennas = scenario.n_antennas - scenario.n_users
        is_crowded = self.sdma_spare_antennas is not None and n_spare_antennas < self.sdma_spare_antennas
        if is_crowded and scenario.access == "sdma":
            dependent["access"] = "noma"
        return dependent


def _section_over_base(base: Scenario, section: str, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a section, completed by those of the same section in `base` if it has one."""
    base_section = getattr(base, section)
    if base_section is None:
        return fields
    return dict(base_section) | fields


def clashes(family: Family, base: Scenario) -> bool:
    """Whether the family would replace a field that is changed in this scenario."""
    try:
        family.check_unset(_changed_fields(base))
    except InputError:
        return True
    return False


def _changed_fields(scenario: Scenario) -> list[str]:
    return [name for name, value in scenario if value != Scenario.model_fields[name].default]


def best_sinr_db(scenario: Scenario) -> float:
    """The sensing SINR of a beamformer that points at the target with the whole budget and meets no clutter."""
    distance_m = scenario.target_distance_m
    if scenario.target_distance_range_m is not None:
        distance_m = float(np.mean(scenario.target_distance_range_m))
    amplitude = echo_amplitude(distance_m) * scenario.n_antennas
    return 10 * math.log10(amplitude**2 * scenario.bs_power_w / scenario.noise_w)
