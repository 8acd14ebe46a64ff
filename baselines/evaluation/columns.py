"""More columns for a comparison: functions of a slot's info, which are averaged over the feasible slots."""

from collections.abc import Collection, Mapping, Set
from typing import Any, NamedTuple

import numpy as np

from baselines.evaluation.intervals import Interval
from baselines.evaluation.sensing_columns import SENSING_COLUMNS
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.errors import EnvFunctionError, InputError, unknown
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import Info

UserColumns = tuple[tuple[str, CallableRef], ...]  # with their labels
BuiltIn = Mapping[str, tuple[str, str]]  # the key and the heading of each column, by the name that asks for it
# The built-in ones that every table has and a comparison shows on request: their keys and their headings.
BUILT_IN = {"power": ("power_w", "Power (W)"), "fairness": ("fairness", "Fairness")}
_ALL_BUILT_IN = BUILT_IN | {column.name: (key, column.heading) for key, column in SENSING_COLUMNS.items()}
_RANGES = {"power_w": (0, np.inf), "fairness": (0, 1)}
_TAKEN = {
    "score", "rate_mbps", "miss_rate", "worst5_mbps", "worst5_score", "reward", "drop_rate", "delay_ms", "reward_bound",
    "left_to_win", "power_w", "fairness", "offloading", "seeds", "warm_start", "unconverged", "decision_ms", "policy",
    "rate_share", "reward_share", "first", "second", "mixed_modes", "run", "episode", "slot", "servable",
    "sensing_ok", "sensing_sinr_db", "bs_rate_mbps", "cloud_rate_mbps", "beam_power_w", "cpu_power_w", "arrived_mbit",
    "dropped_mbit", "backlog_mbit", "spent_j", "slot_ms", "converged", "splits", "pattern", "violated", "best_mbps",
    "uncounted_mbps", "optimum_mbps", "user_power_w", "format_version",
}  # fmt: skip


class ChosenColumns(NamedTuple):
    """What the argument `columns` asks for."""

    shown: dict[str, str]  # the key of each column to show, by its heading
    own: UserColumns
    sensing: tuple[str, ...]  # the keys of those that are `SENSING_COLUMNS`


def within_range(key: str, interval: Interval, sensing_keys: Collection[str]) -> Interval:
    """A column's interval, cut to the possible values if the column is built in."""
    if key in _RANGES:
        return interval.within(*_RANGES[key])
    if key in sensing_keys:
        return interval.within(0, SENSING_COLUMNS[key].highest)
    return interval


def jain_fairness(info: Info) -> float:
    """Jain's index of the users' computation rates in one slot."""
    return jain_index(info["bs_rate_mbps"] + info["cloud_rate_mbps"])


def jain_index(rates: Real) -> float:
    """(Σ r_k)² / (K·Σ r_k²) of the users' rates: 1 if they are equal, and 1/K if one user has it all.

    If nobody is served it is not defined. That is recorded as 0, and left out of every mean.
    """
    squares = float(rates @ rates)
    if not squares:
        return 0.0
    return float(rates.sum()) ** 2 / (len(rates) * squares)


def choose_columns(given: object, reserved: Set[str], more: BuiltIn | None = None) -> ChosenColumns:
    """Read the argument `columns`. `reserved` are the problem's own names, besides those that all problems have.

    The key of a sensing column is taken only if that column is asked for, so a user's function may otherwise have it.
    `more` are built-in columns besides those of every comparison.
    """
    built_in = {**_ALL_BUILT_IN, **(more or {})}
    shown: dict[str, str] = {}
    own = []
    built_in_keys = set()
    for label, column in _labelled(given):
        if function := CallableRef.of(column):
            function.get("columns")  # refuses a name without its code
            key = function.attribute if label is None else str(label)
            if key in _TAKEN or key in reserved or key.endswith(("_low", "_high")):
                raise InputError(f"columns: the name {key!r} is taken; give the function another label")
            heading = key
            own.append((key, function))
        elif isinstance(column, str) and column in built_in:
            key, heading = built_in[column]
            built_in_keys.add(key)
            if label not in (None, column):
                heading = str(label)
        else:
            raise unknown("column", column, [*built_in, "a function of the info"])
        if heading in shown:
            raise InputError(f"columns: the name {heading!r} is taken by another column; give each its own label")
        shown[heading] = key

    for key, _ in own:
        if key in built_in_keys:
            raise InputError(
                f"columns: the name {key!r} is taken by a built-in column; give the function another label"
            )
    sensing = tuple(key for key in SENSING_COLUMNS if key in built_in_keys)
    return ChosenColumns(shown, tuple(own), sensing)


def _labelled(given: Any) -> list[tuple[object, object]]:
    """Each column with its label or None, from one column, a list of them, or a mapping by label."""
    if isinstance(given, str) or callable(given):
        return [(None, given)]
    if isinstance(given, Mapping):
        return list(given.items())
    return [(None, column) for column in given or ()]


def column_values(columns: UserColumns, info: Info) -> dict[str, float]:
    """What the user's functions give for one env's slot, by their labels."""
    values = {}
    for label, function in columns:
        own_copy = {name: each.copy() for name, each in info.items()}
        try:
            value = np.asarray(function.value(own_copy))
        except Exception as error:
            error.add_note(f"This was raised by the function of the column {label!r}, on the info of one slot.")
            raise
        if value.shape or value.dtype.kind not in "fiub" or not np.isfinite(value):
            raise EnvFunctionError(f"columns: {function} returned {value}; expected one finite number for each slot")
        values[label] = float(value)
    return values
