"""The options to which the schedulers were tuned. `python benchmarks/tasks.py tune` writes tuned.json."""

import json
import math
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from jcsmc_gym import Scenario

FILE = Path(__file__).with_name("tuned.json")


class Tuned(NamedTuple):
    label: str  # of the scenario
    scenario: Scenario
    options: dict[str, float]


@lru_cache(256)
def nearest_tuned(name: str, scenario: Scenario) -> Tuned | None:
    """Among the scenarios for which this scheduler was tuned, the one that differs least."""
    own = _flat(scenario)

    def distance(tuned: Tuned) -> float:
        return sum(_difference(own[key], value) for key, value in _flat(tuned.scenario).items())

    return min(_all_tuned(name), key=distance, default=None)


@cache
def _all_tuned(name: str) -> list[Tuned]:
    found = []
    for point in json.loads(FILE.read_text("utf-8")):
        if name in point["options"]:
            changes = ", ".join(f"{key}={value}" for key, value in point["changes"].items())
            label = f"{point['preset']} with {changes}" if changes else point["preset"]
            found.append(Tuned(label, Scenario.load(point["preset"], **point["changes"]), point["options"][name]))
    return found


def _flat(scenario: Scenario) -> dict[str, Any]:
    return dict(scenario) | {f"tasks.{key}": value for key, value in scenario.tasks or ()} | {"tasks": None}


def _difference(first: Any, second: Any) -> float:
    """From 0 to 1. Between positive numbers, it grows with their ratio."""
    if all(isinstance(each, int | float) and each > 0 for each in (first, second)):
        return math.tanh(abs(math.log(first / second)))
    return float(first != second)
