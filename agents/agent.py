"""Trained agents: finding, loading and using them."""

from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from stable_baselines3.common.base_class import BaseAlgorithm

from agents.policies.models import apply_schedules, build_model, mean_action_network
from agents.policies.shared_actor import SharedActor
from agents.storage.model_files import read_record, read_slot_hashes, restore_model
from agents.storage.model_paths import is_included, model_paths
from agents.storage.user_code import supplied
from agents.training.config import TrainConfig
from agents.wrappers import offloading_only
from baselines.evaluation.training_context import NO_SLOTS, TrainingContext, is_recurrent
from baselines.evaluation.training_range import warn_if_outside
from baselines.evaluation.unwrap import unwrap
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.envs.recording import SlotHashes
from jcsmc_gym.envs.simulator import EPISODE_SLOTS
from jcsmc_gym.envs.spaces import actions_for


class Agent:
    """A trained Stable-Baselines3 model together with its settings. `agents.load` returns one.

    Args:
        model: The SB3 model. Like the other two arguments, it is kept as an attribute.
        config: The settings with which it was trained.
        command: The command line that trained it.
    """

    def __init__(self, model: BaseAlgorithm, config: TrainConfig, command: str = "") -> None:
        self.model, self.config, self.command = model, config, command
        self._network: Any = mean_action_network(model) if config.is_plain else None
        self._shared: Any = None
        if config.policy == "shared":
            self._shared = model.policy.act if config.env.tasks else SharedActor(model.policy)  # type: ignore[arg-type]
        self._sha256 = ""  # of its channel file
        self._seen_hashes: SlotHashes | None = None  # the slots of that file that it was trained on
        self._learning: dict[str, Any] | None = None  # its run's curve
        self._included_name = ""  # if it is one of the package's own agents

    @property
    def training_context(self) -> TrainingContext:
        """The scenario, the env options and the channels that it was trained with."""
        config = self.config
        facts = {"algorithm": config.algorithm_name, "steps": self.model.num_timesteps}
        facts |= {"warm_start": bool(config.warm_start_slots)}
        facts |= {"beam_solver": config.beam_solver} if config.offloading_only else {}
        facts |= {"learning": self._learning} if self._learning else {}
        # Users know the one scenario in which they trained an agent of their own.
        warns_outside = self.model.num_timesteps and (config.family or self._included_name)
        return TrainingContext(
            scenario=config.scenario,
            family=config.family,
            options=dict(config.env),
            channels=config.channels,
            sha256=self._sha256,
            seen_hashes=self._seen_hashes,
            facts=facts,
            check_fit=config.check_fit,
            actions=config.actions_for if config.offloading_only else actions_for,
            recurrent=is_recurrent(self.model),
            episode_slots=EPISODE_SLOTS if is_recurrent(self.model) else None,  # only a memory can tell their length
            learnt_in=config.scenario if warns_outside else None,
        )

    origin = training_context  # its released name

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[Any], Any]:
        """Choose an action, with SB3's signature. A deterministic one is faster than by the model's own method.

        Args:
            observation: One observation, or a batch with the envs on the first axis.
            state: The last hidden state, for a recurrent policy.
            episode_start: Whether each env has just been reset, for a recurrent policy.
            deterministic: Whether to return the policy's mean action instead of a sample.

        Returns:
            The action, and the next hidden state or None.

        Raises:
            InputError: If the observation's shape does not fit the agent.
        """
        values, expected = np.array(observation, np.float32), self.model.observation_space.shape
        if self._shared is not None:
            return self._shared(values, deterministic), None
        if values.shape[-1:] != expected:
            raise InputError(f"observation: expected shape {expected}, got {values.shape}; see Agent.make_env")
        if self._network is None or not deterministic:
            return self.model.predict(values, state, episode_start, deterministic)
        with torch.inference_mode():
            return self._network(torch.from_numpy(values)).clamp(-1, 1).numpy(), None

    def make_env(self, **overrides: Any) -> gym.Env:
        """Make the env that the agent was trained on.

        For an agent that was trained on a family, the scenario has the values that the family fixes, and otherwise
        the defaults.

        Args:
            **overrides: Keywords of `gym.make` that change the env, such as another `scenario`.

        Returns:
            A single env.

        Raises:
            InputError: If the agent does not fit the changed env.
        """
        scenario, family = self.config.scenario, self.config.family
        scenario = family.fixed_in(scenario) if family else scenario
        keywords = {"scenario": scenario, "channels": self.config.channels, **dict(self.config.env)}
        keywords["random_start"] &= overrides.get("channels", True) is not None
        if self.config.policy == "shared" and overrides.get("scenario") is not None:
            keywords["queues"] |= Scenario.load(overrides["scenario"]).queue is not None
        keywords |= overrides
        env = gym.make(self.config.env.replace(queues=keywords["queues"]).env_id, **keywords)
        self.config.check_fit(*unwrap(env)[:2])
        if overrides.get("scenario") is not None:
            self._warn_if_outside(unwrap(env).scenario)
        if self.config.offloading_only is None:
            return env
        return offloading_only(env, self.config.offloading_only, self.config.beam_solver)

    def _warn_if_outside(self, scenario: Scenario) -> None:
        warn_if_outside(self._included_name or "the agent", self.training_context, [scenario])


def load(source: str | PathLike[str], env: Any = None, *, code: Any = ()) -> Agent:
    """Load a trained agent. Nothing is unpickled, so a file cannot run code.

    Args:
        source: The name of an included agent, a run folder, whose best model is loaded, or a model file.
        env: An env that the agent must fit. The model then has the spaces of this env.
        code: Your functions and classes that a config or a run names, or the modules that hold them.

    Returns:
        The agent.

    Raises:
        InputError: If the source is missing or damaged, needs code that was not passed, or does not fit the env.

    Example:
        >>> agent = load("general-partial")
        >>> env = agent.make_env(scenario={"n_users": 5})
        >>> action, _ = agent.predict(env.reset(seed=0)[0])
    """
    paths = model_paths(source)
    if len(paths) > 1:
        raise InputError(f"{source}: it holds several seeds; expected one of them, such as {paths[0].parent}")
    return read_agent(paths[0], partial(supplied, source=source, code=code), env)


def untrained_agent(config: TrainConfig) -> Agent:
    agent = Agent(build_model(config), config.replace(warm_start_slots=0))
    agent._seen_hashes = NO_SLOTS
    return agent


def read_agent(path: Path, supply: Callable[[TrainConfig], TrainConfig], env: Any = None) -> Agent:
    config, record = read_record(path)
    config = supply(config)
    made_for = None if env is None else unwrap(env)[:2]
    if made_for is not None:
        config.check_fit(*made_for)
    model = build_model(config, shaped_for=made_for)
    restore_model(path, model)
    apply_schedules(model, config)  # so that learning on does not start from the first, high rate
    agent = Agent(model, config, str(record.get("command", "")))
    agent._sha256, agent._seen_hashes = (record.get("channels") or {}).get("sha256", ""), read_slot_hashes(path)
    agent._included_name = path.stem if is_included(path) else ""
    if made_for is not None:
        agent._warn_if_outside(made_for[0])
    return agent
