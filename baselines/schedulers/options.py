"""The options of each scheduler, and how `tune` searches them.

The defaults here are only where tuning started. registry.py replaces them with tuned ones.
"""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from jcsmc_gym.config.fields import Count, Number
from jcsmc_gym.config.settings import Settings


@dataclass(frozen=True)
class Searched:
    """Tuning changes the option or, if `by_factors`, its logarithm by steps of about this size at first."""

    step: float
    by_factors: bool = False


Factor = Annotated[Number, Field(ge=1e-3, le=1e3), Searched(0.3, by_factors=True)]
Price = Annotated[Number, Field(ge=1e-6, le=1e6), Searched(0.8, by_factors=True)]
Slope = Annotated[Number, Field(ge=-20, le=20), Searched(0.2)]
SteepSlope = Annotated[Number, Field(ge=-20, le=20), Searched(0.8)]
Entry = Annotated[Number, Field(ge=-1, le=1), Searched(0.5)]


class RandomOptions(Settings):
    seed: Annotated[Count, Field(ge=0)] = 0


class BeamOptions(Settings):
    """The entries of the matched beamformer."""

    suppression: Entry = 0
    beam_power: Entry = 0.5
    margin: Entry = 0  # only with imperfect CSI


class OneTierOptions(BeamOptions):
    speed: Factor = 1.3


class AdmissionOptions(BeamOptions):
    """A task fits a tier if its shares of the user's limits and of the base station's budget are under these."""

    start_limit: Factor = 1.0
    keep_limit: Factor = 1.5
    budget_limit: Factor = 1.0
    fading_weight: Slope = 0.5  # of the current gain, against the mean one
    interference_weight: Slope = 0.5
    speed_budget: Factor = 1.0  # speeds above 1 are lowered until the base station needs at most this share


class EdfOptions(AdmissionOptions):
    speed: Factor = 1.3
    local_speed: Factor = 1.0
    budget_weight: Price = 1.0


class MaxWeightOptions(AdmissionOptions):
    backlog_weight: Price = 1.0
    urgency_weight: Price = 1.0
    base_price: Price = 0.05
    energy_price: Price = 0.3
    budget_price: Price = 0.03
    least_speed: Factor = 0.9


class PricedOptions(AdmissionOptions):
    # What a task is worth at a tier.
    energy_price: Price = 0.2
    energy_price_battery: SteepSlope = 1.0
    budget_price: Price = 0.03
    budget_price_load: SteepSlope = 1.0
    delay_price: Price = 0.02
    uplink_price: Price = 0.03
    cloud_cost: Slope = 0
    local_limit: Factor = 1.0
    # The logarithm of a local task's speed.
    local: Slope = 0
    local_backlog: Slope = 0.1
    local_battery: Slope = 0.1
    local_need: Slope = 0
    # That of an offloaded one.
    sent: Slope = 0.1
    sent_backlog: Slope = 0.2
    sent_battery: Slope = 0.2
    sent_fading: Slope = 0.3
    sent_interference: Slope = 0.1
    sent_need: Slope = -0.1
    sent_load: Slope = 0
    sent_budget: Slope = 0
    sent_cloud: Slope = 0
    sent_cloud_fading: Slope = 0.1
    sent_slots: Slope = 0


class SlotSolverOptions(BeamOptions):
    urgency: Slope = 1.0
    speed: Factor = 1.3
    start_speed: Factor = 0.9
    local_limit: Factor = 0.7
