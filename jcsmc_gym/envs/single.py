"""The Gymnasium environment."""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.beamforming.feasibility import warn_if_infeasible
from jcsmc_gym.channels import Channels, to_channels
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.engine import Engine
from jcsmc_gym.envs.env_config import EnvConfig
from jcsmc_gym.envs.options import options_from
from jcsmc_gym.envs.recording import ChannelsLike
from jcsmc_gym.envs.rendering import Viewer
from jcsmc_gym.simulation import Decision, decision_of


class SingleOrVectorEnv:
    """What the single and the vector env both show of their engine."""

    _config: EnvConfig
    _engine: Engine
    _checked_feasibility = False

    def _build(self, scenario: Any, options: dict[str, Any], channels: ChannelsLike, n_envs: int | None) -> None:
        self._config = config = EnvConfig.load(scenario, options_from(options), channels)
        self._engine = self._make_engine(n_envs)
        if config.scenario.queue is not None and not config.options.queues:
            warnings.warn(
                f"queue: {config.options.env_id} has no queues, so the scenario's queue section has no effect; "
                f"use {config.options.replace(queues=True).env_id} (queues=True), or remove the section",
                stacklevel=3,
            )

    def _make_engine(self, n_envs: int | None) -> Engine:
        """A subclass may give the engine other parts."""
        return self._config.engine(self._config.simulator(n_envs))

    def _reset_engine(self, rng: Any, options: Any, rewind: bool) -> NDArray[np.float32]:
        observation = self._engine.reset(rng, options, rewind)
        if not self._checked_feasibility:
            self._checked_feasibility = True
            warn_if_infeasible(self._engine.simulator.upcoming())  # type: ignore[attr-defined]
        return observation

    @property
    def scenario(self) -> Scenario:
        return self._config.scenario

    @property
    def channels(self) -> Channels:
        """The truth about the slot that the next action is for."""
        return to_channels(self._engine.now.truth)

    @property
    def estimate(self) -> Channels:
        """What the base station knows of that slot."""
        return to_channels(self._engine.now.estimate)

    def encode(self, decision: Decision) -> NDArray[np.float32]:
        """The action that stands for a decision in the current slot."""
        return self._engine.actions.encode(decision, self._engine.now.estimate)

    def decode(self, action: ArrayLike) -> Decision:
        """The decision that an action stands for in the current slot."""
        estimate = self._engine.now.estimate
        return decision_of(self._engine.actions.decode(action, estimate), estimate.shape)


class JCSMCEnv(SingleOrVectorEnv, gym.Env):
    """A base station that decodes tasks, senses a target, and computes or offloads. One step is one slot.

    Observation: summaries of the slot and, by default, all that a solver needs.
    Action: beam direction, beam power and one offloading decision a user, each in [-1, 1].
    Reward: the scaled computation rate, less a penalty where the sensing floor is missed.
    Ending: never terminates; `gym.make` truncates after 100 slots.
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
        """`options` may give the first slot's `channels`, and an `estimate` of them."""
        super().reset(seed=seed)
        observation = self._reset_engine(self.np_random, options, rewind=seed is not None)
        if self.render_mode == "human":
            self.render()
        return observation, {}

    def step(self, action: ArrayLike) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        observation, reward, info = self._engine.step(action)
        info["sensing_ok"] = bool(info["sensing_ok"])
        if self.render_mode == "human":
            self.render()
        return observation, float(reward), False, False, info

    def render(self) -> Any:
        return self._viewer.render(self._engine)

    def close(self) -> None:
        self._viewer.close()
