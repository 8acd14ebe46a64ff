"""Which fields of a scenario lie outside the scenarios that an agent was trained on."""

from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from baselines.evaluation.training_context import TrainingContext
from jcsmc_gym import Family, Scenario
from jcsmc_gym.config.family import best_sinr_db
from jcsmc_gym.config.scenario import fields_in_use
from jcsmc_gym.errors import warn
from jcsmc_gym.registry import SECTIONS

_N_DRAWS = 300
_SLACK = 0.02  # of a field's span, since a sample does not reach the ends of every range
_THRESHOLD = "min_sensing_sinr_db"
# A field that is drawn in each episode is compared with the fixed field that it replaces.
_FIXED_FIELDS = {
    "user_distance_range_m": "user_distance_m",
    "target_angle_range_deg": "target_angle_deg",
    "target_distance_range_m": "target_distance_m",
    "clutter_angle_ranges_deg": "clutter_angles_deg",
    "clutter_distance_range_m": "clutter_distance_m",
    "weight_range": "weights",
}

Values = dict[str, list[Any]]  # all numbers or words in each field


def warn_if_outside(name: str, context: TrainingContext, scenarios: Iterable[Scenario]) -> None:
    """Name the fields that are outside. Each is checked alone, so a new combination of familiar values passes."""
    if context.learnt_in is None:
        return
    family = context.family
    trained = _training_values(context.learnt_in, family)
    outside: dict[str, None] = {}
    for scenario in scenarios:
        for field, values in _values_of(scenario, family).items():
            if not all(_is_within(value, trained.get(field, [None])) for value in values):
                outside[field] = None
    fields = []
    for field in outside:
        section, _, _ = field.rpartition(".")
        if section not in outside:  # a whole section stands for its fields
            fields.append(field)
    if not fields:
        return
    where = "its training scenario"
    if family is not None:
        where = f"its training family {family}"
    warn(f"{name}: it is run outside {where}, in {', '.join(fields)}, and may do much worse than it could")


@lru_cache(8)
def _training_values(base: Scenario, family: Family | None) -> Values:
    scenarios = [base]
    if family is not None:
        rng = np.random.default_rng(0)
        scenarios = [*family.extremes(base), *(family.draw(base, rng) for _ in range(_N_DRAWS))]
    trained = defaultdict(set)
    for scenario in scenarios:
        for field, values in _values_of(scenario, family).items():
            trained[field].update(values)
    return {field: list(values) for field, values in trained.items()}


def _values_of(scenario: Scenario, family: Family | None) -> Values:
    """The values in each field, by its dotted name. A field that is switched off has the value None."""
    fields: dict[str, Any] = dict.fromkeys(name for name in Scenario.model_fields if name not in _FIXED_FIELDS)
    for name, value in fields_in_use(scenario).items():
        fields[_FIXED_FIELDS.get(name, name)] = value
    for section in ("queue", *SECTIONS):
        if fields[section]:
            fields |= {f"{section}.{name}": value for name, value in fields[section].items()}
            fields[section] = "present"
    values = {name: np.ravel(value).tolist() for name, value in fields.items()}
    if family is not None and family.floor_below_best_db:  # the family then sets it relative to the best SINR
        values[_THRESHOLD] = [best_sinr_db(scenario) - scenario.min_sensing_sinr_db]
    return values


def _is_within(value: Any, trained: list[Any]) -> bool:
    numbers = [each for each in trained if type(each) in (int, float)]
    if type(value) not in (int, float) or not numbers:
        return value in trained
    lowest = min(numbers)
    highest = max(numbers)
    slack = 0.0
    if type(value) is float:
        slack = _SLACK * (highest - lowest)
    return lowest - slack <= value <= highest + slack
