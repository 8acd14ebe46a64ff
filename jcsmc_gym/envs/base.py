"""What the single env and the two vector envs have in common."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.beamforming.feasibility import warn_if_infeasible
from jcsmc_gym.channels import Channels
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.engine import Engine
from jcsmc_gym.envs.env_config import EnvConfig
from jcsmc_gym.envs.options import options_from
from jcsmc_gym.envs.parts import read_only
from jcsmc_gym.envs.problem import problem_of
from jcsmc_gym.envs.recording import ChannelsLike
from jcsmc_gym.envs.reset_options import ResetOptions
from jcsmc_gym.envs.simulator import EPISODE_SLOTS, Generators, Simulator
from jcsmc_gym.envs.vector_simulator import VectorSimulator
from jcsmc_gym.errors import InputError, warn
from jcsmc_gym.extension import Extension
from jcsmc_gym.physics.algebra import Indices, Real
from jcsmc_gym.physics.receiver import silenced
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.slot_batches import to_channels


class SingleOrVectorEnv:
    """It builds and steps an `Engine`, and shows its current slot.

    With `one_slot_episodes`, the engine's episodes still last 100 slots, and the env's `reset` simply goes on to the
    next of them. So the slots are those of the other ids.
    """

    _config: EnvConfig
    _engine: Engine
    _checked_feasibility = False
    _n_slots = 0  # since the engine was reset
    _next_observation: NDArray[np.float32] | None = None  # after an episode of one slot, for the next `reset`

    def _build(
        self, scenario: Scenario | Source | None, keywords: dict[str, Any], channels: ChannelsLike, n_envs: int | None
    ) -> None:
        self._config = EnvConfig.load(scenario, options_from(keywords), channels)
        self._engine = self._make_engine(n_envs)
        options = self._config.options
        self._terminates = options.one_slot_episodes
        if self.scenario.queue is not None and not options.queues:
            with_queues = options.replace(queues=True, one_slot_episodes=False)
            spaces = f"beam={with_queues.beam!r}, observation={with_queues.observation!r}"
            warn(
                f"queue: {options.env_id} has no queues, so the scenario's queue section has no effect; "
                f"use {with_queues.env_id} (queues=True) with {spaces}, or remove the section"
            )

    def _make_engine(self, n_envs: int | None) -> Engine:
        """The usual engine. A subclass may give it other parts."""
        return self._config.engine(self._config.simulator(n_envs))

    @property
    def _simulator(self) -> Simulator:
        return cast(Simulator, self._engine.simulator)

    def _reset_engine(self, rng: Generators, options: ResetOptions, rewind: bool) -> NDArray[np.float32]:
        next_observation = self._next_observation
        self._next_observation = None
        if next_observation is not None and self._n_slots < EPISODE_SLOTS:
            asks_for_new_start = rewind or any(options or ())
            if not asks_for_new_start:
                return next_observation

        observation = self._engine.reset(rng, options, rewind)
        self._n_slots = 0
        if not self._checked_feasibility:
            self._checked_feasibility = True
            self._warn_if_infeasible()
        return observation

    def _warn_if_infeasible(self) -> None:
        options = self._config.options
        if options.extensions:  # what they will make of later slots is not known
            return
        slots = self._simulator.upcoming()
        if problem_of(options).users_can_be_silent(options):
            warn_if_infeasible(map(silenced, slots))
        else:
            warn_if_infeasible(slots)

    def _step_engine(self, action: ArrayLike) -> tuple[NDArray[np.float32], Real, Info]:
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
    def action_parts(self) -> Mapping[str, Indices]:
        """The indices of each named part of one env's action. The parts hold every entry once.

        A part whose name starts with `user_` has the shape (n_users, entries), and any other the shape (entries,).
        """
        return read_only(self._engine.actions.parts())

    @property
    def observation_parts(self) -> Mapping[str, Indices]:
        """The indices of each named part of one env's observation, in the form of `action_parts`."""
        return read_only(self._engine.observations.parts())

    @property
    def extensions(self) -> list[Extension]:
        """The copies of your extensions that the current episode runs on, with their state."""
        simulator = self._simulator
        if isinstance(simulator, VectorSimulator) and simulator.separate:
            raise InputError("extensions: with a list of seeds, each env has its own copies; reset with one seed")
        return [each.live for each in simulator.stages.extensions]

    def encode(self, decision: Any) -> NDArray[np.float32]:
        """Map a decision to an action for the current slot.

        Args:
            decision: A `Decision` or, with tasks, a `Schedule`. For a vector env, its arrays may have a row for every
                env.

        Returns:
            The action that stands for the decision or, if none does, comes nearest to it.

        Raises:
            InputError: If the decision is not valid in this env.
        """
        return self._engine.actions.encode(decision, self._engine.now.estimate)

    def decode(self, action: ArrayLike) -> Any:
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
        return problem_of(self._config.options).public_decision(decisions, truth.shape, truth.details)
