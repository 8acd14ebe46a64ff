"""The Gymnasium environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.beamforming.feasibility import warn_if_infeasible
from jcsmc_gym.channels import Channels
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.engine import Engine
from jcsmc_gym.envs.env_config import EnvConfig
from jcsmc_gym.envs.options import options_from
from jcsmc_gym.envs.recording import ChannelsLike
from jcsmc_gym.envs.rendering import Viewer
from jcsmc_gym.envs.simulator import EPISODE_SLOTS
from jcsmc_gym.errors import InputError, warn
from jcsmc_gym.extension import Extension
from jcsmc_gym.physics.receiver import silenced
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.simulation import Decision, decision_of
from jcsmc_gym.slot_batches import to_channels


class SingleOrVectorEnv:
    """What the single and the vector env both show of their engine."""

    _config: EnvConfig
    _engine: Engine
    _checked_feasibility = False
    _n_slots = 0  # since the geometry was drawn
    _next_observation: NDArray[np.float32] | None = None  # of a slot for which no episode has been started yet

    def _build(self, scenario: Any, options: dict[str, Any], channels: ChannelsLike, n_envs: int | None) -> None:
        self._config = config = EnvConfig.load(scenario, options_from(options), channels)
        self._engine = self._make_engine(n_envs)
        self._terminates = config.options.one_slot_episodes
        if config.scenario.queue is not None and not config.options.queues:
            with_queues = config.options.replace(queues=True, one_slot_episodes=False)
            keywords = f"beam={with_queues.beam!r}, observation={with_queues.observation!r}"
            warn(
                f"queue: {config.options.env_id} has no queues, so the scenario's queue section has no effect; "
                f"use {with_queues.env_id} (queues=True) with {keywords}, or remove the section"
            )

    def _make_engine(self, n_envs: int | None) -> Engine:
        """A subclass may give the engine other parts."""
        return self._config.engine(self._config.simulator(n_envs))

    def _reset_engine(self, rng: Any, options: Any, rewind: bool) -> NDArray[np.float32]:
        """After an episode of one slot, the next one simply goes on, so slots come as in episodes of 100."""
        waiting, self._next_observation = self._next_observation, None
        if waiting is not None and self._n_slots < EPISODE_SLOTS and not (rewind or any(options or ())):
            return waiting
        observation, self._n_slots = self._engine.reset(rng, options, rewind), 0
        if not self._checked_feasibility:
            self._checked_feasibility = True
            self._warn_if_infeasible(self._engine.simulator.upcoming())  # type: ignore[attr-defined]
        return observation

    def _warn_if_infeasible(self, drawn: list[SlotBatch]) -> None:
        options = self._config.options
        if not options.extensions:  # what they will make of later slots is not known
            warn_if_infeasible(map(silenced, drawn) if options.power_control or options.tasks else drawn)

    def _step_engine(self, action: ArrayLike) -> tuple[NDArray[np.float32], Any, dict[str, Any]]:
        observation, reward, info = self._engine.step(action)
        self._n_slots += 1
        if self._terminates:
            self._next_observation = observation.copy()
        return observation, reward, info

    @property
    def scenario(self) -> Scenario:
        """The system's fixed parameters."""
        return self._config.scenario

    @property
    def channels(self) -> Channels:
        """The true channels of the slot that the next action is for, under the default actions of any extensions."""
        return to_channels(self._engine.now.truth)

    @property
    def estimate(self) -> Channels:
        """The base station's CSI of that slot. It differs from `channels` only with imperfect CSI."""
        return to_channels(self._engine.now.estimate)

    @property
    def extensions(self) -> list[Extension]:
        """The copies of your extensions that the current episode runs on, with their state."""
        simulator: Any = self._engine.simulator
        if getattr(simulator, "_separate", ()):
            raise InputError("extensions: with a list of seeds, each env has its own copies; reset with one seed")
        return [each.live for each in simulator.extensions.own]

    def encode(self, decision: Decision) -> NDArray[np.float32]:
        """Map a decision to an action for the current slot.

        Args:
            decision: A beamformer and offloading shares. For a vector env, it may have one of each for every env.

        Returns:
            The action that stands for the decision or, with the structured beamformer, comes nearest to it.

        Raises:
            InputError: If the decision is not valid in this env.
        """
        return self._engine.actions.encode(decision, self._engine.now.estimate)

    def decode(self, action: ArrayLike) -> Decision:
        """Map an action to its decision in the current slot, without stepping.

        Args:
            action: An action as `step` takes it.

        Returns:
            The beamformer, the offloading shares and any user powers that the action stands for. With tasks, it is a
            `Schedule` with the rates that were planned.

        Raises:
            InputError: If an action has the wrong shape or holds NaN.
        """
        truth, decisions = self._engine.decide(action)
        return decision_of(decisions, truth.shape, truth.details)


class JCSMCEnv(SingleOrVectorEnv, gym.Env):
    """A base station that receives tasks, senses a target, and computes the tasks or offloads them. A step is a slot.

    The action holds the beamformer and each user's offloading, with entries from −1 to 1. The reward is the scaled
    computation rate, minus a penalty if the sensing threshold is violated. An episode is truncated after 100 slots or,
    with `one_slot_episodes`, terminates after one. docs/environments.md lists the action, the observation and the info.

    Args:
        scenario: A `Scenario`, a preset's name, a file or a mapping. The default is the paper's set-up.
        channels: Slots to replay, as `Channels` or as a file, or a function of (scenario, n_slots, rng) that draws
            them. By default they are drawn from the scenario's fading.
        render_mode: "rgb_array", "human" or None.
        **options: The keywords below.

    Keyword Args:
        offloading: "partial" or "binary". An env id sets it.
        queues: Whether users have task buffers and the base station a battery. An env id sets it.
        beam: The action space: "antenna" (the default), "subspace" or "structured".
        observation: The observation: "full" (the default), "summary" or "structured".
        miss_penalty: The fixed penalty for a violation of the sensing threshold. The default is 1.
        shortfall_penalty: The penalty on the fraction of the sensing SINR that is lacking. The default is 1.
        reward_scale_mbps: The rate in Mbit/s by which the reward is divided. The default is a ceiling on the rate.
        random_start: Whether each episode starts at a random slot of the replayed channels.
        reward: "default", "energy-efficiency", or a function from the step's info to the reward.
        one_slot_episodes: Whether each episode terminates after one slot, as in the Structured ids.
        power_control: Whether the action also sets each user's transmit power.
        extensions: A list of your own changes to the system, each an `Extension`.
        tasks: Whether users have indivisible tasks with deadlines, as in `JCSMC-Tasks-v0`. The scenario must then have
            a `tasks` section, and `beam` and `observation` are "structured" by default.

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
        self._viewer = Viewer(render_mode, self.metadata)
        self.render_mode = render_mode
        self.action_space = self._engine.actions.space
        self.observation_space = self._engine.observations.space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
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

    def step(self, action: ArrayLike) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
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
