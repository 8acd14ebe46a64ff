"""The choices that shape an environment's spaces and reward."""

from typing import Annotated, Literal

from pydantic import Field

from jcsmc_gym.config.fields import ANY_CASE, Flag, Number
from jcsmc_gym.config.settings import Settings

Offloading = Annotated[Literal["partial", "binary"], ANY_CASE]


class EnvOptions(Settings):
    """The keywords of `gym.make` besides `scenario` and `channels`. The id sets the first two."""

    offloading: Offloading = "partial"
    queues: Flag = False
    beam: Annotated[Literal["antenna", "subspace", "structured"], ANY_CASE] = "antenna"
    observation: Annotated[Literal["full", "summary", "structured"], ANY_CASE] = "full"
    miss_penalty: Annotated[Number, Field(ge=0, le=1e6)] = 1.0
    shortfall_penalty: Annotated[Number, Field(ge=0, le=1e6)] = 1.0
    reward_scale_mbps: Annotated[Number, Field(ge=1e-9)] | None = None  # None: the scenario's rate ceiling
    random_start: Flag = False  # of replayed channels, in each episode

    @property
    def env_id(self) -> str:
        return f"JCSMC-{'Queue-' if self.queues else ''}{self.offloading.title()}-v0"

    def with_default_reward(self) -> "EnvOptions":
        """The same spaces. Rewards are compared on the defaults, whatever an agent was trained with."""
        return EnvOptions(offloading=self.offloading, queues=self.queues, beam=self.beam, observation=self.observation)
