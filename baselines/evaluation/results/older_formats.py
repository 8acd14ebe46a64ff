"""Results that earlier releases stored, brought into today's form. Their numbers stay as they were."""

from typing import Any

import numpy as np

from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.score import Record
from jcsmc_gym import Scenario


def upgrade(data: dict[str, Any], scenario: Scenario) -> None:
    """Change the contents of a results.json in place."""
    version = int(data["format_version"])
    if version < 2:
        _from_format_1(data, scenario)
    if version < 4:
        _from_format_3(data)


def complete_task_values(values: Record) -> None:
    """Format 3 had no warm-up, and followed each task that arrived to its end."""
    values.setdefault("simulated_slots", values["slots"])
    values.setdefault("ended_mbit", values["arrived_mbit"])
    values.setdefault("ended_tasks", values["arrived_tasks"])


def _from_format_1(data: dict[str, Any], scenario: Scenario) -> None:
    """It did not say whether channels were replayed, nor which policies were solvers."""
    eval_set = EvaluationSet(scenario, 1, episode_slots=data["episode_slots"])
    data |= {"version": "0.1.0", "lasting_episodes": eval_set.clustered, "channels": {"unrecorded": True}}
    for record in data["policies"].values():
        record["keeps_floor"] = "servable" in record["values"]  # only the reference has it


def _from_format_3(data: dict[str, Any]) -> None:
    """It gave scores even where an extension made their reference violate the threshold."""
    if not data["optimum"]:
        for record in data["policies"].values():
            complete_task_values(record["values"])
    for reference in data["optimum"].values():
        counted = np.array(reference["values"]["servable"], bool)
        met = np.array(reference["values"]["sensing_ok"], bool)
        n_violated = np.count_nonzero(counted & ~met)
        if n_violated and reference["env"].get("extensions"):
            data["warnings"] = [
                f"THE SCORES MAY BE WRONG: their reference, optimum, violates the sensing threshold in {n_violated:,} "
                "slots, perhaps because an extension changes sensing. Compare the rates, or evaluate again."
            ]
