"""All that is needed to read the results of earlier releases, from files and from pickles. Their numbers never change.

Those releases knew two problems. Results of the paper's problem have an optimum, and those of tasks have none.
"""

from typing import Any

import numpy as np

from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.results.statistics import Conditions, EarlierRelease, PolicyRecord
from baselines.evaluation.score import Record
from jcsmc_gym import Scenario

_FIRST_RELEASE = "0.1.0"
_UNRECORDED_CHANNELS = {"unrecorded": True}
_RENAMED_IN_PICKLES = {"_measured": "_conditions", "_entries": "_records"}
_TASK_METHOD_OF_FORMAT_3 = (
    "MEASURED BY AN EARLIER METHOD, which can overstate the rate and hide violations: each task that arrived "
    "within an episode was followed to its end, in further slots whose time and violations were not counted.",
    "Dropped tasks count as late.",
    "Any added columns and other rewards are means over slots, after a warm-up of the longest deadline.",
    "Latencies and the tiers' shares are those of on-time tasks, and energy is the users' for each on-time bit.",
    "Violations of the sensing threshold do not lower the rate.",
    "Time is the median run time per decision, with many episodes side by side where the policy allows it.",
)


def upgrade_json(data: dict[str, Any], scenario: Scenario) -> None:
    """Bring the contents of a results.json into today's format, in place."""
    version = int(data["format_version"])
    if version < 2:
        _from_format_1(data, scenario)
    if version < 4:
        _from_format_3(data)


def upgraded_pickle_state(stored_state: dict[str, Any]) -> dict[str, Any]:
    """The state of a pickled comparison, with today's names and values."""
    state = {_RENAMED_IN_PICKLES.get(name, name): value for name, value in stored_state.items()}
    if _is_before_format_4(state["_conditions"]) and not state["_optimum"]:
        for record in state["_records"].values():
            _complete_task_values(record.values)
    return state


def earlier_release(
    conditions: Conditions, records: dict[str, PolicyRecord], optimum: dict[str, PolicyRecord]
) -> EarlierRelease:
    """How the results differ from those of today.

    This goes by their contents and not by the file's format, so it holds for old results that were saved again.
    """
    if not _is_before_format_4(conditions):
        return EarlierRelease()
    if not optimum:
        return EarlierRelease(method=_TASK_METHOD_OF_FORMAT_3)

    recorded_names: set[str] = set()
    for record in records.values():
        recorded_names.update(record.values)
    unrecorded_columns = set()
    if "cpu_power_w" not in recorded_names:
        unrecorded_columns.add("power_w")
    if "fairness" not in recorded_names:
        unrecorded_columns.add("fairness")

    channels = ""
    if conditions.channels == _UNRECORDED_CHANNELS:
        channels = "not recorded"
    method = []
    if conditions.version == _FIRST_RELEASE:
        method = _method_of_first_release(has_queues="backlog_mbit" in recorded_names)
    return EarlierRelease(channels, method, unrecorded_columns)


def _is_before_format_4(conditions: Conditions) -> bool:
    """Format 4 brought the warm-up, whose length is 0 in a problem that has none."""
    return conditions.warm_up_slots is None


def _method_of_first_release(has_queues: bool) -> list[str]:
    reference = "optimum"
    if has_queues:
        reference = "one-slot optimum"
    return [
        "A slot that violates the sensing threshold counts as rate 0.",
        f"Scores are shares of the {reference} of the same mode on the true channels.",
        "Time is the median from observation to action, which flatters agents.",
    ]


def _from_format_1(data: dict[str, Any], scenario: Scenario) -> None:
    """Format 1 did not say whether channels were replayed, nor which policies were solvers."""
    eval_set = EvaluationSet(scenario, 1, episode_slots=data["episode_slots"])
    data["version"] = _FIRST_RELEASE
    data["lasting_episodes"] = eval_set.clustered
    data["channels"] = dict(_UNRECORDED_CHANNELS)
    for record in data["policies"].values():
        record["keeps_floor"] = "servable" in record["values"]  # only the reference has it


def _from_format_3(data: dict[str, Any]) -> None:
    """Format 3 gave scores even where an extension made their reference violate the threshold."""
    if not data["optimum"]:
        for record in data["policies"].values():
            _complete_task_values(record["values"])
    for reference in data["optimum"].values():
        feasible = np.array(reference["values"]["servable"], bool)
        meets_threshold = np.array(reference["values"]["sensing_ok"], bool)
        n_violated = np.count_nonzero(feasible & ~meets_threshold)
        if n_violated and reference["env"].get("extensions"):
            data["warnings"] = [
                f"THE SCORES MAY BE WRONG: their reference, optimum, violates the sensing threshold in {n_violated:,} "
                "slots, perhaps because an extension changes sensing. Compare the rates, or evaluate again."
            ]


def _complete_task_values(values: Record) -> None:
    """Format 3 had no warm-up, and followed each task that arrived to its end."""
    values.setdefault("simulated_slots", values["slots"])
    values.setdefault("ended_mbit", values["arrived_mbit"])
    values.setdefault("ended_tasks", values["arrived_tasks"])
