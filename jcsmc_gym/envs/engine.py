"""What every env class runs: a simulator, with actions going in and observations and rewards coming out."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.compiling import OwnsArrays
from jcsmc_gym.envs.actions.base import ActionMapping
from jcsmc_gym.envs.decisions import Decisions
from jcsmc_gym.envs.observations.base import ObservationBuilder
from jcsmc_gym.envs.reset_options import ResetOptions
from jcsmc_gym.envs.reward import Reward
from jcsmc_gym.envs.simulator import Generators
from jcsmc_gym.envs.stages.base import Controls
from jcsmc_gym.envs.stages.stack import CurrentSlot
from jcsmc_gym.errors import InputError
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import SlotBatch


class Dynamics(Protocol):
    """What an engine needs of a `Simulator`."""

    now: CurrentSlot

    def reset(self, rng: Generators, options: ResetOptions = None, rewind: bool = False) -> None: ...

    def under(self, controls: Controls) -> CurrentSlot: ...

    def step(self, decisions: Decisions, truth: SlotBatch) -> Info: ...


class Decided(NamedTuple):
    """What an action comes to in one slot."""

    truth: SlotBatch  # the true slot, under the extensions' part of the action
    decisions: Decisions  # which were made on the estimate of that slot


@dataclass(eq=False)
class Engine(OwnsArrays):
    """One env or a batch of envs, made of the four parts that it is given. `EnvConfig.engine` gives the usual ones."""

    simulator: Dynamics
    actions: ActionMapping
    observations: ObservationBuilder
    reward: Reward
    last_step: Decided | None = None

    @property
    def now(self) -> CurrentSlot:
        """The slot that the next action is for."""
        try:
            return self.simulator.now
        except AttributeError:
            raise InputError("the env has no slot yet; call reset() first") from None

    def reset(self, rng: Generators, options: ResetOptions = None, rewind: bool = False) -> NDArray[np.float32]:
        """Start an episode, and return its first observation. With `rewind`, replayed channels start again."""
        self.simulator.reset(rng, options, rewind)
        self.last_step = None
        return self.observe()

    def observe(self) -> NDArray[np.float32]:
        """The observation of the current slot."""
        return self.observations.observe(self.now.estimate)

    def decide(self, action: ArrayLike, out: Decisions | None = None) -> Decided:
        """Map an action to its decisions in the current slot. The arrays of `out` may be reused for them."""
        now = self.now
        controls = self.actions.controls(action, now.estimate)
        if controls:
            now = self.simulator.under(controls)
        return Decided(now.truth, self.actions.decode(action, now.estimate, out))

    def advance(self, action: ArrayLike) -> tuple[Real, Info]:
        """Decide, simulate on the true channels, and move on to the next slot. Returns the reward and the info."""
        earlier_decisions = None
        if self.last_step is not None:
            earlier_decisions = self.last_step.decisions
        self.last_step = self.decide(action, earlier_decisions)
        truth, decisions = self.last_step
        info = self.simulator.step(decisions, truth)
        return self.reward.compute(info), info

    def step(self, action: ArrayLike) -> tuple[NDArray[np.float32], Real, Info]:
        """`advance`, and observe the next slot. Returns the observation, the reward and the info."""
        reward, info = self.advance(action)
        return self.observations.observe(self.simulator.now.estimate), reward, info
