"""The native Gymnasium vector environment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import Space
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym import limits
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.recording import ChannelsLike
from jcsmc_gym.envs.rendering import Viewer
from jcsmc_gym.envs.simulator import EPISODE_SLOTS
from jcsmc_gym.envs.single import SingleOrVectorEnv
from jcsmc_gym.errors import InputError


class VectorEnvBase(SingleOrVectorEnv):
    """The arguments that the Gymnasium and the SB3 vector env share."""

    metadata: dict[str, Any]

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Scenario | Source | None = None,
        *,
        channels: ChannelsLike = None,
        max_episode_steps: int = EPISODE_SLOTS,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        self._build(scenario, options, channels, num_envs)
        self._viewer = Viewer(render_mode, self.metadata)
        self._episode_slots = limits.check_count("max_episode_steps", max_episode_steps, 2**62)
        self._elapsed = 0
        self.num_envs, self.render_mode = int(num_envs), render_mode
        self._set_up(self._engine.observations.space, self._engine.actions.space)

    def _set_up(self, observation_space: Space, action_space: Space) -> None:
        raise NotImplementedError


class JCSMCVectorEnv(VectorEnvBase, VectorEnv):
    """Many `JCSMCEnv`s in one batch. They are truncated together, and reset on the step after."""

    metadata = {  # noqa: RUF012
        "render_modes": ["rgb_array"],
        "render_fps": 4,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def _set_up(self, observation_space: Space, action_space: Space) -> None:
        self.single_observation_space, self.single_action_space = observation_space, action_space
        self.observation_space = batch_space(observation_space, self.num_envs)
        self.action_space = batch_space(action_space, self.num_envs)
        self._own_rngs: list[np.random.Generator] = []

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        """One seed draws the whole batch at once. With a list, each env is the single env of its seed, and slower."""
        options = dict(options or {})
        if not np.all(options.pop("reset_mask", True)):
            raise InputError("reset_mask: these envs restart together; for others, pass vectorization_mode='sync'")
        if np.ndim(seed):  # type: ignore[arg-type]
            self._seed_each(list(seed))  # type: ignore[arg-type]
        elif seed is not None:
            super().reset(seed=seed)  # type: ignore[arg-type]
            self._own_rngs = []
        observation = self._reset_engine(self._own_rngs or self.np_random, options, rewind=seed is not None)
        self._elapsed = 0
        return observation, {}

    def step(self, actions: ArrayLike) -> tuple[Any, NDArray, NDArray, NDArray, dict[str, Any]]:
        terminated = np.zeros(self.num_envs, bool)
        if self._elapsed == self._episode_slots:
            return self.reset()[0], np.zeros(self.num_envs), terminated, terminated.copy(), {}
        observation, reward, info = self._engine.step(actions)
        self._elapsed += 1
        # Gymnasium's masks: every env has every key.
        info.update(zip([f"_{key}" for key in info], np.ones((len(info), self.num_envs), bool), strict=True))
        return (observation, reward, terminated, np.full(self.num_envs, self._elapsed == self._episode_slots), info)

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(self._viewer.render(self._engine, index) for index in range(self.num_envs))

    def _seed_each(self, seeds: list[int | None]) -> None:
        if len(seeds) != self.num_envs:
            raise InputError(f"seed: expected one, or one for each of the {self.num_envs} envs, got {len(seeds)}")
        kept = self._own_rngs or self.np_random.spawn(self.num_envs)
        self._own_rngs = [
            rng if seed is None else seeding.np_random(limits.check_seed(seed))[0]
            for seed, rng in zip(seeds, kept, strict=True)
        ]
