"""What every env class runs: a simulator, with actions going in and observations and rewards coming out."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.compiling import OwnsArrays
from jcsmc_gym.envs.actions.base import ActionMapping
from jcsmc_gym.envs.extensions.base import Controls
from jcsmc_gym.envs.extensions.stack import CurrentSlot
from jcsmc_gym.envs.observations.base import ObservationBuilder
from jcsmc_gym.envs.reward import Reward
from jcsmc_gym.envs.simulator import ResetOptions
from jcsmc_gym.errors import InputError
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import DecisionBatch, Info
from jcsmc_gym.physics.state import SlotBatch


class Dynamics(Protocol):
    """What an engine needs of a `Simulator`."""

    now: CurrentSlot

    def reset(self, rng: Any, options: ResetOptions = None, rewind: bool = False) -> None: ...

    def under(self, controls: Controls) -> CurrentSlot: ...

    def step(self, decisions: DecisionBatch, truth: SlotBatch) -> Info: ...


@dataclass(eq=False)
class Engine(OwnsArrays):
    """One env or a batch of envs, made of the four parts that it is given. `EnvConfig.engine` gives the usual ones."""

    simulator: Dynamics
    actions: ActionMapping
    observations: ObservationBuilder
    reward: Reward
    last_step: tuple[SlotBatch, DecisionBatch] | None = None  # its true slots and its decisions

    @property
    def now(self) -> CurrentSlot:
        """The slot that the next action is for."""
        try:
            return self.simulator.now
        except AttributeError:
            raise InputError("the env has no slot yet; call reset() first") from None

    def reset(self, rng: Any, options: ResetOptions = None, rewind: bool = False) -> NDArray[np.float32]:
        """Start an episode, and return its first observation. With `rewind`, replayed channels start again."""
        self.simulator.reset(rng, options, rewind)
        self.last_step = None
        return self.observations.observe(self.simulator.now.estimate)

    def decide(self, action: ArrayLike, out: DecisionBatch | None = None) -> tuple[SlotBatch, DecisionBatch]:
        """The true slot under the extensions' part of the action, and the decision that is made on its estimate."""
        now = self.now
        if controls := self.actions.controls(action, now.estimate):
            now = self.simulator.under(controls)
        return now.truth, self.actions.decode(action, now.estimate, out)

    def step(self, action: ArrayLike, observes: bool = True) -> tuple[Any, Real, Info]:
        """Decide, simulate on the truth, and move on. Returns the next observation or None, the reward and the info."""
        self.last_step = truth, decisions = self.decide(action, self.last_step and self.last_step[1])  # reuses arrays
        info = self.simulator.step(decisions, truth)
        reward = self.reward.compute(info)
        return self.observations.observe(self.simulator.now.estimate) if observes else None, reward, info
