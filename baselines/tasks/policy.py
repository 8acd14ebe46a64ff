"""A scheduler as a policy of an env. An observation does not show it all that it needs, so it reads the env itself."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from baselines.evaluation.unwrap import EnvDescription, base_envs
from baselines.policies import BaselinePolicy, changing_wrappers
from baselines.schedulers.registry import Scheduler
from jcsmc_gym import InputError, Schedule
from jcsmc_gym.envs.engine import Engine
from jcsmc_gym.envs.stages.stack import CurrentSlot
from jcsmc_gym.errors import as_numbers, warn
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.state import SlotBatch, System


class SchedulerPolicy(BaselinePolicy):
    """It decides the env's current slot from the base station's estimate, as it does in an evaluation."""

    def __init__(self, name: str, env: Any, found: EnvDescription, options: dict[str, Any]) -> None:
        super().__init__(name, options, found._replace(wrappers=[]))
        self._scheduler = Scheduler(name, found.scenario, options)
        self._envs = base_envs(env)
        self._observation_shape = getattr(env, "single_observation_space", env.observation_space).shape
        self._wrappers = changing_wrappers(found)
        self._last_shown: Real = np.empty(0)
        self._last_slots: Sequence[CurrentSlot | None] = [None] * len(self._envs)
        if self._wrappers:
            warn(
                f"{name}: it reads the slot from this very env, whatever observation it is given, and cannot undo what "
                f"{', '.join(self._wrappers)} may do to actions"
            )
        if found.options.beam != "structured" and System.of(found.scenario).access.radar_hears_users:
            warn(
                f"{name}: in this scenario the users interfere with the radar, so it adapts its beamformer to their "
                f"powers. An action with beam={found.options.beam!r} cannot do that, so its rates and violations "
                "differ from those of an evaluation; use beam='structured'"
            )

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[np.float32], None]:
        """SB3's signature. The observation must be the env's latest, since only that slot can be read."""
        shown = as_numbers("observation", observation, float)
        engines = [env._engine for env in self._envs]
        self._check_is_latest(shown, engines)
        actions = []
        for engine in engines:
            slots = engine.now.estimate
            actions.append(engine.actions.encode(self._schedule(slots), slots))
        rows = np.vstack(actions)
        if len(rows) == 1 and shown.shape == self._observation_shape:  # it is not a batch
            return rows[0], None
        return rows, None

    def _check_is_latest(self, shown: Real, engines: list[Engine]) -> None:
        if self._wrappers:
            is_latest = self._may_be_latest(shown, engines)
        else:
            is_latest = _are_close(shown, np.array([engine.observe() for engine in engines]))
        if not is_latest:
            raise InputError(
                f"observation: {self.name} reads the current slot of the env that it was made for, so it expected "
                "that env's latest observation; make a policy for each env, and store actions while you step"
            )

    def _may_be_latest(self, shown: Real, engines: list[Engine]) -> bool:
        """A wrapped observation cannot be compared with the env's own. But a new one needs a new slot."""
        slots = [engine.now for engine in engines]
        has_new_slot = any(slot is not last for slot, last in zip(slots, self._last_slots, strict=True))
        if not has_new_slot and not _are_close(shown, self._last_shown):
            return False
        self._last_shown = shown.copy()
        self._last_slots = slots
        return True

    def _schedule(self, slots: SlotBatch) -> Schedule:
        choice, wanted_mbps, beam_entries, _ = self._scheduler.request(slots)
        users = (*slots.shape, -1)
        return Schedule(choice.reshape(users), wanted_mbps.reshape(users), beam_entries=beam_entries[0])


def _are_close(first: Real, second: Real) -> bool:
    return first.size == second.size and np.allclose(first.ravel(), second.ravel())
