"""The Gymnasium environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.base import SingleOrVectorEnv
from jcsmc_gym.envs.options import with_option_docs
from jcsmc_gym.envs.recording import ChannelsLike
from jcsmc_gym.envs.rendering import Viewer
from jcsmc_gym.physics.slot import Info


@with_option_docs
class JCSMCEnv(SingleOrVectorEnv, gym.Env):
    """A base station that receives tasks, senses a target, and computes the tasks or offloads them. A step is a slot.

    The action holds the beamformer and each user's offloading, with entries from −1 to 1. The reward is the scaled
    computation rate, minus a penalty if the sensing threshold is violated. An episode is truncated after 100 slots or,
    with `one_slot_episodes`, terminates after one. docs/environments.md lists the action, the observation and the info.

    With `tasks`, the action holds a tier and a speed for each user's first task, and the reward counts the tasks that
    are finished on time. docs/tasks.md describes that env.

    Args:
        scenario: A `Scenario`, a preset's name, a file or a mapping. The default is the paper's set-up.
        channels: Slots to replay, as `Channels` or as a file, or a function of (scenario, n_slots, rng) that draws
            them. By default they are drawn from the scenario's fading.
        render_mode: "rgb_array", "human" or None.
        **options: The keywords below.

    Keyword Args:
        Those of `EnvOptions`.

    Raises:
        InputError: If a keyword is unknown, a value is invalid, or the channels do not fit the scenario.

    Example:
        >>> env = gym.make("jcsmc_gym:JCSMC-Partial-v0", scenario={"n_users": 4}, beam="structured")
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(env.action_space.sample())
    """

    metadata = {"render_modes": ["rgb_array", "human"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        scenario: Scenario | Source | None = None,
        *,
        channels: ChannelsLike = None,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        self._build(scenario, options, channels, None)
        self._viewer = Viewer(render_mode, self.metadata, self._config.options)
        self.render_mode = render_mode
        self.action_space = self._engine.actions.space
        self.observation_space = self._engine.observations.space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], Info]:
        """Start an episode.

        Args:
            seed: The seed of the channels and the arrivals. With a seed, replayed channels also start again.
            options: A mapping that may give the first slot as "channels", and the base station's "estimate" of it.
                Any queues, tasks and batteries in the channels become the episode's first state.

        Returns:
            The first observation and an empty info.
        """
        super().reset(seed=seed)
        observation = self._reset_engine(self.np_random, options, rewind=seed is not None)
        if self.render_mode == "human":
            self.render()
        return observation, {}

    def step(self, action: ArrayLike) -> tuple[NDArray[np.float32], float, bool, bool, Info]:
        """Apply an action in the current slot, and move on to the next.

        Args:
            action: A vector of the action space's shape. Entries outside −1 to 1 are clipped.

        Returns:
            The next observation, the reward, the flags for terminated and truncated, and the info. The info holds the
            fields of `Outcome` and the parts of the reward.

        Raises:
            InputError: If an action has the wrong shape or holds NaN.
        """
        observation, reward, info = self._step_engine(action)
        info["sensing_ok"] = bool(info["sensing_ok"])
        if self.render_mode == "human":
            self.render()
        return observation, float(reward), self._terminates, False, info

    def render(self) -> Any:
        """Draw the slot of the last step. Before the first step, the all-zero action is drawn.

        Returns:
            An image of shape (height, width, 3) in the mode "rgb_array", and otherwise None.
        """
        return self._viewer.render(self._engine)

    def close(self) -> None:
        """Close the window, if there is one."""
        self._viewer.close()
