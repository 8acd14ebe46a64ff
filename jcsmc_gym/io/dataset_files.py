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

_SCENARIO_KEYS = ("n_antennas", "n_users", "min_sensing_sinr_db", "cycles_per_bit")


def dataset_scenario(variables: Variables) -> Scenario | None:
    """None for other files, which may use the names of a dataset's variables for anything."""
    if not {"format_version", "scenario"} <= set(variables):
        return None
    text = text_of(variables["scenario"])
    is_scenario = text.startswith("{") and all(f'"{key}"' in text for key in _SCENARIO_KEYS)
    if not is_scenario and not {"beam", "bs_share", "solver", "offloading"} <= set(variables):
        return None
    check_version("dataset", text_of(variables["format_version"]))
    try:
        return Scenario(**json.loads(text))
    except (ValueError, TypeError) as error:
        raise InputError(f"scenario: {error}; make the dataset again, or save it without this variable") from None


def dataset_geometry(variables: Variables, n_slots: int, slots_first: bool) -> Arrays:
    return {name: per_slot(variables, name, n_slots, slots_first) for name in GEOMETRY if name in variables}


def per_slot(variables: Variables, name: str, n_slots: int, slots_first: bool) -> NDArray[Any]:
    """One vector a slot as (slots, size). Where both axes have the same length, slots are where the uplink's are."""
    values = numbers_of(name, variables[name])
    if values.ndim < 2 and (n_slots == 1 or values.size == n_slots):
        return values.reshape(n_slots, -1)
    if values.ndim != 2 or n_slots not in values.shape:
        raise InputError(
            f"{name}: expected one vector for each of the {n_slots} slots, got shape {values.shape}; "
            "save the same slots of every variable"
        )
    return values if values.shape[0] == n_slots and (slots_first or values.shape[1] != n_slots) else values.T
