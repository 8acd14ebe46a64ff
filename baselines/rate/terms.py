"""The columns that are a ratio of two sums over the slots. Evaluations and sweeps share these definitions."""

import numpy as np

from baselines.evaluation.score import Record
from baselines.rate.feasible_slots import Terms

QUEUE_RANGES = {"drop_rate": (0, 1), "delay_ms": (0, np.inf)}


def column_terms(recorded: Record, key: str) -> Terms:
    """The terms of a built-in or a user's column."""
    if key == "drop_rate":
        return Terms(recorded["dropped_mbit"], recorded["arrived_mbit"])
    if key == "delay_ms":  # of the bits that are not dropped, by Little's law
        admitted_mbit = recorded["arrived_mbit"] - recorded["dropped_mbit"]
        return Terms(recorded["backlog_mbit"] * recorded["slot_ms"], admitted_mbit)
    if key == "fairness":  # which leaves out violations and slots with no rate
        weights = np.where(recorded["fairness"] > 0, recorded["sensing_ok"], 0.0)
        return Terms(recorded["fairness"] * weights, weights)
    if key == "power_w":
        values = recorded["beam_power_w"] + recorded["cpu_power_w"]
    else:
        values = recorded[key]
    return Terms(values, np.ones(values.shape))
