"""The options of each solver. docs/baselines.md says what they mean."""

from typing import Annotated, Literal

from pydantic import Field

from baselines.solvers.optimum.multistart import STARTS
from jcsmc_gym.config.fields import ANY_CASE, Count, Flag, Number
from jcsmc_gym.config.settings import Settings

MOST_MARGIN_DB = 300  # enough to reach the highest sensing threshold from the lowest


class SolverOptions(Settings):
    power_control: Flag = False


class Margin(SolverOptions):
    margin_db: Annotated[Number, Field(ge=0, le=MOST_MARGIN_DB)] = 0


class Seeded(SolverOptions):
    seed: Annotated[Count, Field(ge=0)] = 0


class Ordered(Margin, Seeded):
    decoding_order: Annotated[Literal["scenario", "exhaustive", "random"], ANY_CASE] = "scenario"


class OptimumOptions(Ordered):
    starts: Annotated[Count, Field(ge=1, le=10_000)] = STARTS


class SearchOptions(Margin):
    tries: Annotated[Count, Field(ge=1, le=1_000_000)] | None = None


class GreedyOptions(Margin):
    effort: Annotated[Number, Field(gt=0, le=1000)] = 1  # the length of its searches, relative to the usual one


class WmmseOptions(Ordered):
    tolerance: Annotated[Number, Field(gt=0, lt=1)] | None = None
    accelerate: Flag | None = None
    max_iterations: Annotated[Count, Field(ge=1, le=1_000_000)] = 20_000


class AdmmOptions(WmmseOptions):
    polish: Flag | None = None


class MaxWeightOptions(Margin):
    """The weights and prices are tuned on the `bursty` preset."""

    backlog_weight: Annotated[Number, Field(ge=0, le=1e6)] = 4.0
    burst_weight: Annotated[Number, Field(ge=0, le=1e6)] = 1.9
    energy_price: Annotated[Number, Field(ge=0, le=1e9)] = 555.0  # Mbit/J, added when the battery is empty
    base_price: Annotated[Number, Field(ge=0, le=1e9)] = 310.0  # Mbit/J
    fit_to_tiers: Flag = True  # choose the shares and the CPU limit for the way in which the tiers serve
    save_energy: Flag = True  # send no beam in a slot where none meets the sensing threshold
    starts: Annotated[Count, Field(ge=1, le=10_000)] = STARTS
