"""The interface of a problem's workload: work that waits from slot to slot, and a battery that pays for it."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jcsmc_gym.channels import Channels
from jcsmc_gym.envs.stages.base import SlotStage
from jcsmc_gym.errors import InputError
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import SlotBatch

ROUNDING = 1 + 1e-9  # by this factor, a decision that uses all that there is may seem to use more
Rows = int | slice  # of a batch of envs

ArrivalChange = Callable[[dict[str, Real]], dict[str, Real]]


class Workload(SlotStage):
    """This class itself stands for the paper's endless streams of bits, which have no state and no battery.

    In a subclass, `update` draws the slot's random numbers and calls `compute_outcome`. If a user's extension then
    changes a rate or a power, `revise` calls that again with the same numbers. Only `commit` moves the state on.
    """

    state_fields: tuple[str, ...] = ()  # of `Channels`, from which an episode can start
    rate_keys: tuple[str, ...] = ("bs_rate_mbps", "cloud_rate_mbps")  # of the info
    power_keys: tuple[str, ...] = ()  # those that the battery pays for
    following_keys: frozenset[str] = frozenset()  # they follow from the rates, the energy spent and the draws
    arrival_changes: Sequence[ArrivalChange] = ()  # what the user's extensions make of each slot's arrivals

    def take_arrival_changes(self, changes: Sequence[ArrivalChange]) -> None:
        """Set the `arrival_changes`, or refuse them."""
        raise InputError(
            "extensions: change_arrivals sets tasks with deadlines, but this env has none; use JCSMC-Tasks-v0 or a "
            "scenario with a tasks section. To limit what users send here, set demand_mbps in apply"
        )

    def check_arrivals(self, arrivals: dict[str, Real]) -> None:
        """Raise `InputError` for arrivals that an extension may not set."""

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

    def revise(self, info: Info) -> None:
        """Cut the slot to what the battery can pay for, and compute the `following_keys` again."""
        if not self.power_keys:  # there is no battery
            return
        spent_j = info["spent_j"]
        stored_j = self.stored_j().reshape(spent_j.shape)
        share = share_covered(spent_j, stored_j)
        runs_empty = share < 1
        if runs_empty.any():
            self.scale_down(info, share)
            spent_j = np.where(runs_empty, stored_j, spent_j)
        self.compute_outcome(info, spent_j)

    def commit(self) -> None:
        """Move on to the state that the last `compute_outcome` has worked out."""

    # A workload with a battery also has the methods from here on.

    def energy_spent_j(self, info: Info) -> Real:
        """The energy that the slot's powers take from each battery."""
        raise NotImplementedError

    def stored_j(self) -> Real:
        """The energy that each battery holds at the start of the slot."""
        raise NotImplementedError

    def scale_down(self, info: Info, share: Real) -> None:
        """Lower the rates and powers, for batteries that last only this share of the slot."""
        raise NotImplementedError

    def compute_outcome(self, info: Info, spent_j: Real) -> None:
        """Work out the next state from the info's rates and the energy spent, and put the results into the info."""
        raise NotImplementedError


def share_covered(asked: Real, held: Real) -> Real:
    """The share of what is asked for that can be given. It is exactly 1 if that is all of it."""
    is_short = asked > held * ROUNDING
    return np.divide(held, asked, out=np.ones(np.shape(asked)), where=is_short)
