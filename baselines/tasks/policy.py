"""A scheduler as a policy of an env. An observation does not show it all that it needs, so it reads the env itself."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from baselines.evaluation.unwrap import EnvDescription, base_envs
from baselines.policies import BaselinePolicy, changing_wrappers
from baselines.schedulers.registry import Scheduler
from jcsmc_gym import InputError, Schedule
from jcsmc_gym.errors import as_numbers, warn
from jcsmc_gym.physics.state import SlotBatch


class SchedulerPolicy(BaselinePolicy):
    """It decides the env's current slot from the base station's estimate, as it does in an evaluation."""

    def __init__(self, name: str, env: object, found: EnvDescription, options: dict[str, Any]) -> None:
        super().__init__(name, options, found._replace(wrappers=[]))
        self._scheduler = Scheduler(name, found.scenario, options)
        self._envs = base_envs(env)
        wrappers = changing_wrappers(found)
        self._checks_observations = not wrappers
        if wrappers:
            warn(f"{name}: it ignores the observations, and cannot undo what {', '.join(wrappers)} may do to actions")

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[np.float32], None]:
        """SB3's signature. The observation must be the env's latest, since only that slot can be read."""
        shown = as_numbers("observation", observation, float)
        engines = [env._engine for env in self._envs]
        if self._checks_observations:
            latest = np.array([engine.observe() for engine in engines])
            if shown.size != latest.size or not np.allclose(shown.ravel(), latest.ravel()):
                raise InputError(
                    f"observation: {self.name} reads the current slot of the env that it was made for, so it expected "
                    "that env's latest observation; make a policy for each env, and store actions while you step"
                )
        actions = []
        for engine in engines:
            slots = engine.now.estimate
            actions.append(engine.actions.encode(self._schedule(slots), slots))
        if len(actions) == 1 and actions[0].ndim >= shown.ndim:
            return actions[0], None
        return np.array(actions), None

    def _schedule(self, slots: SlotBatch) -> Schedule:
        choice, wanted_mbps, beam_entries, _ = self._scheduler.request(slots)
        users = (*slots.shape, -1)
        return Schedule(choice.reshape(users), wanted_mbps.reshape(users), beam_entries=beam_entries[0])
