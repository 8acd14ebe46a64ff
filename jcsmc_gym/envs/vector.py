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
from jcsmc_gym.envs.base import SingleOrVectorEnv
from jcsmc_gym.envs.options import with_option_docs
from jcsmc_gym.envs.recording import ChannelsLike
from jcsmc_gym.envs.rendering import Viewer
from jcsmc_gym.envs.simulator import EPISODE_SLOTS
from jcsmc_gym.errors import InputError
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import Info

_NO_TIME_LIMIT = -1


def _episode_length(max_episode_steps: int | None, one_slot_episodes: bool) -> int | None:
    """The slots of an episode, or None if it never ends. The argument means what it does in `gym.make`."""
    if max_episode_steps is None:
        max_episode_steps = EPISODE_SLOTS
    limit = None
    if max_episode_steps != _NO_TIME_LIMIT:
        try:
            limit = limits.check_count("max_episode_steps", max_episode_steps, 2**62)
        except InputError as error:
            raise InputError(f"{error}; for no limit, pass {_NO_TIME_LIMIT}") from None
    if not one_slot_episodes:
        return limit
    if limit not in (None, 1, EPISODE_SLOTS):
        raise InputError("max_episode_steps: it has no effect, since each episode terminates after one slot")
    return 1


def _checked_autoreset(mode: AutoresetMode | str) -> AutoresetMode:
    for known in (AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP):
        if mode in (known, known.value):
            return known
    raise InputError(
        f"autoreset_mode: expected AutoresetMode.NEXT_STEP or AutoresetMode.SAME_STEP, got {mode!r}; to reset envs "
        "yourself, pass vectorization_mode='sync' and give the mode in vector_kwargs"
    )


class VectorEnvBase(SingleOrVectorEnv):
    """The arguments that the Gymnasium and the SB3 vector env share."""

    metadata: dict[str, Any]

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Scenario | Source | None = None,
        *,
        channels: ChannelsLike = None,
        max_episode_steps: int | None = EPISODE_SLOTS,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        self._build(scenario, options, channels, num_envs)
        self._viewer = Viewer(render_mode, self.metadata, self._config.options)
        self._episode_slots = _episode_length(max_episode_steps, self._terminates)
        self._elapsed = 0  # the slots of the current episode
        self.num_envs = int(num_envs)
        self.render_mode = render_mode
        self._set_up(self._engine.observations.space, self._engine.actions.space)

    def _set_up(self, observation_space: Space, action_space: Space) -> None:
        raise NotImplementedError


@with_option_docs
class JCSMCVectorEnv(VectorEnvBase, VectorEnv):
    """A batch of `JCSMCEnv` environments for Gymnasium. Their episodes end together, and they reset themselves.

    Args:
        num_envs: The number of envs.
        scenario: A `Scenario`, a preset's name, a file or a mapping. The default is the paper's set-up.
        channels: Slots to replay, as `Channels` or as a file, or a function of (scenario, n_slots, rng) that draws
            them. By default they are drawn from the scenario's fading.
        max_episode_steps: The number of slots after which an episode is truncated. As in `gym.make`, -1 means no
            limit, and None means the default of 100.
        render_mode: "rgb_array" or None.
        autoreset_mode: With `AutoresetMode.NEXT_STEP`, the step after an episode's end only resets the envs. With
            `AutoresetMode.SAME_STEP`, the last step resets them, and its info holds "final_obs" and "final_info".
        **options: The keywords below.

    Keyword Args:
        Those of `EnvOptions`.

    Raises:
        InputError: If a keyword is unknown, a value is invalid, or the channels do not fit the scenario.

    Example:
        >>> envs = gym.make_vec("jcsmc_gym:JCSMC-Partial-v0", num_envs=1024)
        >>> observations, info = envs.reset(seed=0)
    """

    _resets_in_same_step = False  # for envs that earlier releases have pickled
    metadata = {"render_modes": ["rgb_array"], "render_fps": 4, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Scenario | Source | None = None,
        *,
        channels: ChannelsLike = None,
        max_episode_steps: int | None = EPISODE_SLOTS,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **options: Any,
    ) -> None:
        mode = _checked_autoreset(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": mode}
        self._resets_in_same_step = mode is AutoresetMode.SAME_STEP
        super().__init__(
            num_envs,
            scenario,
            channels=channels,
            max_episode_steps=max_episode_steps,
            render_mode=render_mode,
            **options,
        )

    def _set_up(self, observation_space: Space, action_space: Space) -> None:
        self.single_observation_space = observation_space
        self.single_action_space = action_space
        self.observation_space = batch_space(observation_space, self.num_envs)
        self.action_space = batch_space(action_space, self.num_envs)
        self._own_rngs: list[np.random.Generator] = []  # one for each env, after a reset with a list of seeds

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        """Start an episode in every env.

        Args:
            seed: One seed for the whole batch, or a list with one for each env. With a list, each env has the episode
                of a single env with its seed, and the batch runs no faster than single envs.
            options: A mapping that may give each env's first slot as "channels", and an "estimate" of them.

        Returns:
            The observations, shape (num_envs, size), and an empty info.

        Raises:
            InputError: If only some envs are to be reset, or a list of seeds has the wrong length.
        """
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

    def step(self, actions: ArrayLike) -> tuple[NDArray[np.float32], Real, NDArray[np.bool_], NDArray[np.bool_], Info]:
        """Apply an action in each env. By default, the step after the end of an episode resets the envs instead.

        Args:
            actions: One action for each env, shape (num_envs, size).

        Returns:
            The observations, the rewards, the flags for terminated and for truncated, and the info. Each has the envs
            on its first axis.

        Raises:
            InputError: If an action has the wrong shape or holds NaN.
        """
        never = np.zeros(self.num_envs, bool)
        if self._elapsed == self._episode_slots:
            observation, info = self.reset()
            return observation, np.zeros(self.num_envs), never, never.copy(), info
        observation, reward, info = self._step_engine(actions)
        self._elapsed += 1
        # Gymnasium's masks: every env has every key.
        mask_keys = [f"_{key}" for key in info]
        masks = np.ones((len(info), self.num_envs), bool)
        info.update(zip(mask_keys, masks, strict=True))
        has_ended = self._elapsed == self._episode_slots
        ended = np.full(self.num_envs, has_ended)
        if has_ended and self._resets_in_same_step:
            info = self._final_info(observation, info)
            observation, _ = self.reset()
        if self._terminates:
            return observation, reward, ended, never, info
        return observation, reward, never, ended, info

    def render(self) -> Any:
        """Draw the slot of each env's last step.

        Returns:
            A tuple with an image for each env, or None if there is no render mode.
        """
        if self.render_mode is None:
            return None
        return tuple(self._viewer.render(self._engine, index) for index in range(self.num_envs))

    def _final_info(self, observations: NDArray[np.float32], info: Info) -> Info:
        """The last step of an episode, in the form of Gymnasium's own vector envs."""
        return {
            "final_obs": np.fromiter(observations, object, self.num_envs),
            "_final_obs": np.ones(self.num_envs, bool),
            "final_info": info,
            "_final_info": np.ones(self.num_envs, bool),
        }

    def _seed_each(self, seeds: list[int | None]) -> None:
        if len(seeds) != self.num_envs:
            raise InputError(f"seed: expected one, or one for each of the {self.num_envs} envs, got {len(seeds)}")
        rngs = list(self._own_rngs or self.np_random.spawn(self.num_envs))
        for index, seed in enumerate(seeds):
            if seed is not None:
                rngs[index], _ = seeding.np_random(limits.check_seed(seed))
        self._own_rngs = rngs
