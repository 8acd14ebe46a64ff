"""What queues and tasks have in common: work that waits from slot to slot, and a battery that pays for it."""

from collections.abc import Mapping

import numpy as np

from jcsmc_gym.channels import Channels
from jcsmc_gym.envs.extensions.base import SlotExtension
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import SlotBatch

ROUNDING = 1 + 1e-9  # by this factor, a decision that uses all that there is may seem to use more
Rows = int | slice  # of a batch of envs


class Workload(SlotExtension):
    """This class itself stands for the paper's endless streams of bits, which have no state.

    `update` draws the slot's random numbers and works out how the slot ends. `revise` works that out again with the
    same numbers, whenever a user's extension has changed a cause. Only `commit` moves the state on.
    """

    state_fields: tuple[str, ...] = ()  # of `Channels`, from which an episode can start
    rate_keys: tuple[str, ...] = ("bs_rate_mbps", "cloud_rate_mbps")  # of the info
    power_keys: tuple[str, ...] = ()  # those that the battery pays for
    following_keys: frozenset[str] = frozenset()  # they follow from the rates, the energy spent and the draws

    def checked_state(self, channels: Channels) -> dict[str, Real]:
        """The parts of the state that a user's channels give."""
        return {}

    def start_from(self, state: Mapping[str, Real], rows: Rows) -> None:
        """Put a `checked_state` in place of that which `reset` has just given these envs."""

    def within_state(self, changed: Channels, batch: SlotBatch) -> Channels:
        """What a user's extension has made of the batch, with limits that the state can keep."""
        return changed

    def cut_to_backlog(self, info: Info) -> None:
        """Lower rates that would compute more bits than there are."""

    def powers_j(self, info: Info) -> Real:
        """The energy that the slot's powers take from the battery."""
        raise NotImplementedError

    def revise(self, info: Info) -> None:
        """Cut the slot to what the battery can pay for, and compute the `following_keys` again."""

    def commit(self) -> None:
        """Move the state on, as the last `update` or `revise` has worked out."""


def share_covered(asked: Real, held: Real) -> Real:
    """The share of what is asked for that can be given. It is exactly 1 if that is all of it."""
    is_short = asked > held * ROUNDING
    return np.divide(held, asked, out=np.ones(np.shape(asked)), where=is_short)
