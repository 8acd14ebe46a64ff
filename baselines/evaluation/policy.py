"""The one kind of policy that an evaluation runs: a function from the CSI of a slot to a decision."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from jcsmc_gym import Channels, Scenario
from jcsmc_gym.envs.decisions import Decisions
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.stages.base import Controls
from jcsmc_gym.envs.trials import Trials
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.state import SlotBatch, repeated
from jcsmc_gym.slot_batches import to_channels, to_slot_batch


class PolicyInput(NamedTuple):
    """What the base station knows of a slot, or of one slot in each of several episodes that run side by side."""

    # A copy of a single slot's CSI. `batch` computes the receive filters from it anew, so that they count toward the
    # policy's run time. It is None for episodes that run side by side, whose CSI `under` gives with no copy.
    channels: Channels | None
    details: Mapping[str, Real]  # what the workload and the extensions have attached to the slot
    under: Callable[[Controls], SlotBatch]  # the CSI under other controls of the extensions than the default ones
    trials: Callable[[], Trials] | None = None  # for a single slot: what would come of an action

    def batch(self, scenario: Scenario) -> SlotBatch:
        """The CSI in the form that kernels take."""
        if self.channels is None:
            return self.under({})
        return to_slot_batch(scenario, self.channels, trusted=True, details=self.details)

    def public_channels(self, scenario: Scenario) -> Channels:
        """The CSI in the form that a user's function takes."""
        if self.channels is None:
            return to_channels(self.batch(scenario))
        return self.channels


class PolicyOutput(NamedTuple):
    """A policy's answer in the form that the simulator takes. It needs no checks."""

    decisions: Decisions
    controls: Controls = MappingProxyType({})  # its choices for the extensions, such as the users' powers
    converged: bool = True


# A user's function returns something else than a `PolicyOutput`, which the problem's `AnswerReader` then checks.
Policy = Callable[[PolicyInput], object]
AnswerReader = Callable[[object, SlotBatch], PolicyOutput]  # from an answer, and the slot that it is for
PolicyFactory = Callable[[Scenario, EnvOptions], Policy]  # called at the start of each episode


def input_of_one(batch: SlotBatch, under: Callable[[Controls], SlotBatch], index: int) -> PolicyInput:
    """The input of one episode, from the `batch` and the `under` of all that run side by side."""
    (n_episodes,) = batch.shape

    def own_slot_under(controls: Controls) -> SlotBatch:
        slots = batch
        if controls:
            slots = under(for_all_episodes(controls, n_episodes))
        return repeated(slots, np.array([index]))._replace(shape=())

    return PolicyInput(None, {}, own_slot_under)


def for_all_episodes(controls: Controls, n_episodes: int) -> Controls:
    """One episode's controls, repeated. The episodes are independent, so it does not matter what the others get."""
    return {key: values.repeat(n_episodes, axis=0) for key, values in controls.items()}
