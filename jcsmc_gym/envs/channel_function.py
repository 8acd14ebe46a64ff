"""Channels from a user's function of (scenario, n_slots, rng)."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from jcsmc_gym.channels import LIMIT_FIELDS, Channels, check_channels, fields_of
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.dynamics.placement import Placement
from jcsmc_gym.envs.state_fields import refuse_state
from jcsmc_gym.errors import EnvFunctionError, InputError, warn
from jcsmc_gym.physics.algebra import Complex
from jcsmc_gym.physics.geometry import GEOMETRY
from jcsmc_gym.physics.propagation import path_amplitude
from jcsmc_gym.physics.state import SlotArrays
from jcsmc_gym.slot_batches import to_slot_arrays

# How far a link's mean gain may be from the scenario's path gain. A missing or doubled path loss is further.
_LOWEST_EXCESS_DB = -45
_HIGHEST_EXCESS_DB = 55


class FunctionChannels:
    """A source of independent slots for a batch of envs."""

    def __init__(self, function: CallableRef, scenario: Scenario, n_envs: int, rng: np.random.Generator) -> None:
        self._function = function
        self._scenario = scenario
        self._n_envs = n_envs
        self._rng = rng

    def take(self, n_slots: int) -> SlotArrays:
        channels = draw_with(self._function, self._scenario, n_slots * self._n_envs, self._rng)
        return to_slot_arrays(self._scenario, channels)


def check_function(function: CallableRef, scenario: Scenario) -> None:
    """Refuse a function of which only the name is known, and a scenario that needs consecutive slots."""
    function.get("channels")
    if scenario.csi_delay_slots:
        raise InputError(
            f"csi_delay_slots: the slots of {function} are independent, so a late estimate would say nothing; "
            "expected 0, or a file of consecutive slots as channels"
        )


def draw_with(function: CallableRef, scenario: Scenario, n_slots: int, rng: np.random.Generator) -> Channels:
    """The function's slots, checked. If it gives only (uplink, cloud), the scenario gives each slot's geometry."""
    check_function(function, scenario)
    try:
        drawn = function.value(scenario, n_slots, rng)
    except Exception as error:
        error.add_note(f"This was raised by the channel function {function}, called with (scenario, {n_slots}, rng).")
        raise
    try:
        channels = _as_channels(drawn, scenario, n_slots, rng)
    except InputError as error:
        raise EnvFunctionError(f"channels: {function} returned bad slots: {error}") from None
    _warn_of_odd_gain(function, "uplink", channels.uplink, float(np.mean(channels.user_distance_m)))
    _warn_of_odd_gain(function, "cloud", channels.cloud, scenario.cloud_distance_m)
    return channels


def _warn_of_odd_gain(function: CallableRef, link: str, amplitudes: Complex, distance_m: float) -> None:
    """Warn if a link's mean gain is far from the path gain at this distance."""
    mean_gain = np.mean(abs(amplitudes) ** 2)
    path_gain = path_amplitude(distance_m) ** 2
    excess_db = 10 * np.log10(mean_gain / path_gain + 1e-300)
    if _LOWEST_EXCESS_DB < excess_db < _HIGHEST_EXCESS_DB:
        return
    side = "above" if excess_db > 0 else "below"
    warn(
        f"channels: the {link} of {function} is far {side} the scenario's "
        "path gain; expected complex amplitudes with the path loss applied once"
    )


def _as_channels(drawn: object, scenario: Scenario, n_slots: int, rng: np.random.Generator) -> Channels:
    """A checked copy of what the function has returned."""
    limits: dict[str, Any] = {}
    if isinstance(drawn, Channels):
        refuse_state(drawn)
        uplink = drawn.uplink
        cloud = drawn.cloud
        geometry = {name: getattr(drawn, name) for name in GEOMETRY}
        limits = copy.deepcopy(fields_of(drawn, LIMIT_FIELDS))  # the function may reuse its arrays
    elif isinstance(drawn, tuple | list) and len(drawn) == 2:
        uplink, cloud = drawn
        geometry = Placement(scenario, n_slots, rng).fields
    else:
        raise InputError(f"expected (uplink, cloud) or Channels, got {type(drawn).__name__}")
    expected = (n_slots, scenario.n_users, scenario.n_antennas)
    if getattr(uplink, "shape", None) != expected:
        found = getattr(uplink, "shape", type(uplink).__name__)
        raise InputError(f"uplink: expected an array of shape {expected}, for slots, users and antennas; got {found}")
    channels = Channels.from_arrays(scenario, uplink, cloud, **geometry)
    if limits:
        channels = replace(channels, **limits)
        check_channels(scenario, channels)
    return channels
