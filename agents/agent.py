"""Trained agents: finding, loading and using them."""

from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, cast

import gymnasium as gym
import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from stable_baselines3.common.base_class import BaseAlgorithm
from torch import nn

from agents.policies.memory import longest_episode_slots
from agents.policies.models import apply_schedules, build_model, mean_action_network
from agents.policies.shared_base import Actor, SharedPolicyBase
from agents.storage.code_argument import Code
from agents.storage.model_files import read_record, read_slot_hashes, restore_model
from agents.storage.model_paths import is_included, model_paths
from agents.storage.user_code import supplied
from agents.training.config import TrainConfig
from agents.training.curves import LearningCurve
from agents.wrappers import offloading_only
from baselines.evaluation.training_context import NO_SLOTS, TrainingContext, is_recurrent
from baselines.evaluation.training_range import warn_if_outside
from baselines.evaluation.unwrap import unwrap
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.envs.actions.base import ActionMapping
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.recording import SlotHashes
from jcsmc_gym.envs.spaces import actions_for
from jcsmc_gym.envs.team import TeamOptions

HiddenState = tuple[np.ndarray, ...]


class Agent:
    """A trained Stable-Baselines3 model together with its settings. `agents.load` returns one.

    Args:
        model: The SB3 model. Like the other two arguments, it is kept as an attribute.
        config: The settings with which it was trained.
        command: The command line that trained it.
    """

    def __init__(self, model: BaseAlgorithm, config: TrainConfig, command: str = "") -> None:
        self.model = model
        self.config = config
        self.command = command
        # Faster ways to an action than the model's own, for the networks that have one.
        self._network: nn.Sequential | None = None
        if config.is_plain:
            self._network = mean_action_network(model)
        self._shared: Actor | None = None
        if config.policy == "shared":
            self._shared = cast(SharedPolicyBase, model.policy).actor_for_any_env()
        self._sha256 = ""  # of its channel file
        self._seen_hashes: SlotHashes | None = None  # the slots of that file that it was trained on
        self._learning: LearningCurve | None = None  # of its run
        self._included_name = ""  # if it is one of the package's own agents

    @property
    def training_context(self) -> TrainingContext:
        """The scenario, the env options and the channels that it was trained with."""
        config = self.config
        actions: Callable[[Scenario, EnvOptions], ActionMapping] = actions_for
        if config.offloading_only:
            actions = config.actions_for
        # Users know the one scenario in which they trained an agent of their own, and need no warning outside it.
        learnt_in = None
        if self.model.num_timesteps and (config.family or self._included_name):
            learnt_in = config.scenario
        team = None
        if isinstance(self.model.policy, SharedPolicyBase) and not self.model.policy.exchange:
            team = TeamOptions()
        return TrainingContext(
            scenario=config.scenario,
            family=config.family,
            options=dict(config.env),
            channels=config.channels,
            sha256=self._sha256,
            seen_hashes=self._seen_hashes,
            facts=self._facts(),
            check_fit=config.check_fit,
            actions=actions,
            recurrent=is_recurrent(self.model),
            team=team,
            episode_slots=longest_episode_slots(self.model),
            learnt_in=learnt_in,
        )

    origin = training_context  # its released name

    def predict(
        self,
        observation: ArrayLike,
        state: HiddenState | None = None,
        episode_start: NDArray[np.bool_] | None = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[np.number], HiddenState | None]:
        """Choose an action, with SB3's signature. A deterministic one is faster than by the model's own method.

        Args:
            observation: One observation, or a batch with the envs on the first axis. If the agent's users exchange
                nothing, it may also be one user's own, and the action is then that user's.
            state: The last hidden state, for a recurrent policy.
            episode_start: Whether each env has just been reset, for a recurrent policy.
            deterministic: Whether to return the policy's mean action instead of a sample.

        Returns:
            The action, and the next hidden state or None.

        Raises:
            InputError: If the observation's shape does not fit the agent.
        """
        values = np.array(observation, np.float32)
        if self._shared is not None:
            return self._shared(values, deterministic), None
        expected = self.model.observation_space.shape
        if values.shape[-1:] != expected:
            raise InputError(f"observation: expected shape {expected}, got {values.shape}; see Agent.make_env")
        if self._network is None or not deterministic:
            return self.model.predict(values, state, episode_start, deterministic)
        with torch.inference_mode():
            mean_action = self._network(torch.from_numpy(values))
            return mean_action.clamp(-1, 1).numpy(), None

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
        config = self.config
        keywords = self._env_keywords(overrides)
        env_id = config.env.replace(queues=keywords["queues"]).env_id
        env = gym.make(env_id, **keywords)
        made_with = unwrap(env)
        config.check_fit(made_with.scenario, made_with.options)
        if overrides.get("scenario") is not None:
            self._warn_if_outside(made_with.scenario)
        if config.offloading_only is None:
            return env
        return offloading_only(env, config.offloading_only, config.beam_solver)

    def _env_keywords(self, overrides: dict[str, Any]) -> dict[str, Any]:
        """The keywords of `gym.make`: those of training, then what follows from the overrides, then the overrides."""
        config = self.config
        scenario = config.scenario
        if config.family is not None:
            scenario = config.family.fixed_in(scenario)
        keywords = {"scenario": scenario, "channels": config.channels, **dict(config.env)}
        if "channels" in overrides and overrides["channels"] is None:
            keywords["random_start"] = False
        if config.policy == "shared" and overrides.get("scenario") is not None:
            other_scenario = Scenario.load(overrides["scenario"])
            if other_scenario.queue is not None:
                keywords["queues"] = True
        return keywords | overrides

    def _facts(self) -> dict[str, object]:
        """What a comparison's results say about the agent."""
        facts: dict[str, object] = {
            "algorithm": self.config.algorithm_name,
            "steps": self.model.num_timesteps,
            "warm_start": self.config.warm_start_slots > 0,
        }
        if self.config.offloading_only:
            facts["beam_solver"] = self.config.beam_solver
        if self._learning:
            facts["learning"] = self._learning
        return facts

    def _warn_if_outside(self, scenario: Scenario) -> None:
        warn_if_outside(self._included_name or "the agent", self.training_context, [scenario])


def load(source: str | PathLike[str], env: object = None, *, code: Code = ()) -> Agent:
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
    """The agent with which a run of these settings begins, before any warm start."""
    agent = Agent(build_model(config), config.replace(warm_start_slots=0))
    agent._seen_hashes = NO_SLOTS
    return agent


def read_agent(path: Path, supply: Callable[[TrainConfig], TrainConfig], env: object = None) -> Agent:
    """The agent in a model file. `supply` adds the user's code to the stored config, and `env` is as in `load`."""
    stored_config, record = read_record(path)
    config = supply(stored_config)
    made_with = None
    if env is not None:
        made_with = unwrap(env)
        config.check_fit(made_with.scenario, made_with.options)
    model = build_model(config, shaped_for=made_with)
    restore_model(path, model)
    apply_schedules(model, config)  # so that learning on does not start from the first, high rate

    agent = Agent(model, config, str(record.get("command", "")))
    channel_file = record.get("channels") or {}
    agent._sha256 = channel_file.get("sha256", "")
    agent._seen_hashes = read_slot_hashes(path)
    if is_included(path):
        agent._included_name = path.stem
    if made_with is not None:
        agent._warn_if_outside(made_with.scenario)
    return agent
