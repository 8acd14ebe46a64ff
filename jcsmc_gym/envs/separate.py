"""A batch in which each env has its own seed, and so meets what a single env with that seed meets."""

from collections.abc import Mapping, Sequence

import numpy as np

from jcsmc_gym.channels import channels_of, stack, view_of
from jcsmc_gym.dynamics.queues import QueueState
from jcsmc_gym.envs.world import Given, Now, World
from jcsmc_gym.errors import InputError
from jcsmc_gym.system.slot import Choices, Info
from jcsmc_gym.system.state import View


class SeparateWorlds:
    """Single worlds, stepped one by one and shown as a batch."""

    now: Now

    def __init__(self, worlds: list[World]) -> None:
        self._worlds = worlds

    def reset(self, rngs: Sequence[np.random.Generator], given: Given = None, rewind: bool = False) -> None:
        n_envs = len(self._worlds)
        given = given or {}
        if isinstance(given, Mapping):
            for key, channels in given.items():
                if getattr(channels, "batch_shape", None) != (n_envs,):
                    raise InputError(f"{key}: expected a reset option with Channels of batch shape {(n_envs,)}")
            given = [{key: channels[index] for key, channels in given.items()} for index in range(n_envs)]
        for world, rng, own in zip(self._worlds, rngs, given, strict=True):
            world.reset(rng, own, rewind)
        self._show()

    def upcoming(self) -> list[View]:
        return [view for world in self._worlds for view in world.upcoming()]

    def step(self, choices: Choices) -> Info:
        infos = [world.step(choices.pick(index)) for index, world in enumerate(self._worlds)]
        self._show()
        return {name: np.array([info[name] for info in infos]) for name in infos[0]}

    def _show(self) -> None:
        truths, estimates, queues = zip(*(world.now for world in self._worlds), strict=True)
        truth, estimate = (
            view_of(each[0].scenario, stack([*map(channels_of, each)]), trusted=True) for each in (truths, estimates)
        )
        state = None if queues[0] is None else QueueState(*map(np.concatenate, zip(*queues, strict=True)))
        self.now = Now(truth, estimate, state)
