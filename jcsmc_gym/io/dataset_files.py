"""What marks a file as one of this package's datasets, and what a dataset keeps beside its channels."""

import json
from typing import Any

from numpy.typing import NDArray

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.errors import InputError
from jcsmc_gym.io.arrays import Arrays
from jcsmc_gym.io.variables import Variables, numbers_of, text_of
from jcsmc_gym.io.versions import check_version
from jcsmc_gym.physics.geometry import GEOMETRY

# Either of these marks a dataset: the keys in its scenario's text or, if that text is damaged, its other variables.
_SCENARIO_KEYS = ("n_antennas", "n_users", "min_sensing_sinr_db", "cycles_per_bit")
_DATASET_VARIABLES = ("beam", "bs_share", "solver", "offloading")


def dataset_scenario(variables: Variables) -> Scenario | None:
    """The scenario of a dataset, or None for another file, which may use a dataset's names for anything."""
    if "format_version" not in variables or "scenario" not in variables:
        return None
    text = text_of(variables["scenario"])
    looks_like_scenario = text.startswith("{") and all(f'"{key}"' in text for key in _SCENARIO_KEYS)
    has_dataset_variables = all(name in variables for name in _DATASET_VARIABLES)
    if not looks_like_scenario and not has_dataset_variables:
        return None

    check_version("dataset", text_of(variables["format_version"]))
    try:
        return Scenario(**json.loads(text))
    except (ValueError, TypeError) as error:
        raise InputError(f"scenario: {error}; make the dataset again, or save it without this variable") from None


def dataset_geometry(variables: Variables, n_slots: int, slots_first: bool) -> Arrays:
    """The geometry fields of `Channels` that a dataset holds, each with one row for each slot."""
    return {name: per_slot(variables, name, n_slots, slots_first) for name in GEOMETRY if name in variables}


def per_slot(variables: Variables, name: str, n_slots: int, slots_first: bool) -> NDArray[Any]:
    """A variable that holds one vector for each slot, with the shape (slots, size).

    A square matrix is read like the uplink, which has its slots on the first axis if `slots_first` is true.
    """
    values = numbers_of(name, variables[name])
    if values.ndim < 2 and (n_slots == 1 or values.size == n_slots):  # an axis of length 1 has been dropped
        return values.reshape(n_slots, -1)
    if values.ndim != 2 or n_slots not in values.shape:
        raise InputError(
            f"{name}: expected one vector for each of the {n_slots} slots, got shape {values.shape}; "
            "save the same slots of every variable"
        )

    n_rows, n_columns = values.shape
    rows_are_slots = n_rows == n_slots
    if n_rows == n_columns:
        rows_are_slots = slots_first
    if rows_are_slots:
        return values
    return values.T
