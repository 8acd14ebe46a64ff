"""The options to which the schedulers were tuned. `python benchmarks/tasks.py tune` writes tuned.json."""

import json
import math
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

from jcsmc_gym import Scenario

FILE = Path(__file__).with_name("tuned.json")


class Tuned(NamedTuple):
    label: str  # of the scenario
    scenario: Scenario
    options: dict[str, float]


@lru_cache(256)
def nearest_tuned(name: str, scenario: Scenario) -> Tuned | None:
    """Among the scenarios for which this scheduler was tuned, the one that differs least."""
    own_fields = _flat_fields(scenario)

    def distance(tuned: Tuned) -> float:
        tuned_fields = _flat_fields(tuned.scenario)
        return sum(_difference(own_fields[key], value) for key, value in tuned_fields.items())

    return min(_all_tuned(name), key=distance, default=None)


@cache
def _all_tuned(name: str) -> list[Tuned]:
    found = []
    for point in json.loads(FILE.read_text("utf-8")):
        if name in point["options"]:
            label = _label(point["preset"], point["changes"])
            scenario = Scenario.load(point["preset"], **point["changes"])
            found.append(Tuned(label, scenario, point["options"][name]))
    return found


def _label(preset: str, changes: dict[str, object]) -> str:
    if not changes:
        return preset
    listed = ", ".join(f"{key}={value}" for key, value in changes.items())
    return f"{preset} with {listed}"


def _flat_fields(scenario: Scenario) -> dict[str, object]:
    """The scenario's fields, with those of its tasks under dotted keys."""
    fields = dict(scenario)
    tasks = fields.pop("tasks")
    if tasks is not None:
        for key, value in tasks:
            fields[f"tasks.{key}"] = value
    return fields


def _difference(first: object, second: object) -> float:
    """How much two values of a field differ, from 0 to 1. Between positive numbers, it grows with their ratio."""
    if isinstance(first, int | float) and isinstance(second, int | float) and first > 0 and second > 0:
        return math.tanh(abs(math.log(first / second)))
    return float(first != second)
