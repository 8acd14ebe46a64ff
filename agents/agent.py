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
from agents.storage.model_paths import model_paths
from agents.storage.user_code import supplied
from agents.training.config import TrainConfig
from agents.wrappers import offloading_only
from baselines.evaluation.training_context import NO_SLOTS, TrainingContext, is_recurrent
from baselines.evaluation.unwrap import unwrap
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.envs.actions import actions_for
from jcsmc_gym.envs.recording import SlotHashes


class Agent:
    """An SB3 `model`, with the `config` and the `command` that made it."""

    def __init__(self, model: BaseAlgorithm, config: TrainConfig, command: str = "") -> None:
        self.model, self.config, self.command = model, config, command
        self._network: Any = mean_action_network(model) if config.is_plain else None
        self._shared = SharedActor(model.policy) if config.policy == "shared" else None  # type: ignore[arg-type]
        self._sha256 = ""  # of its channel file
        self._met: SlotHashes | None = None  # the slots of that file that it met
        self._learning: dict[str, Any] | None = None  # its run's curve

    @property
    def training_context(self) -> TrainingContext:
        """The world that it was trained in, which `evaluate` plays it in."""
        config = self.config
        facts = {"algorithm": config.algorithm_name, "steps": self.model.num_timesteps}
        facts |= {"warm_start": bool(config.warm_start_slots)}
        facts |= {"beam_solver": config.beam_solver} if config.offloading_only else {}
        facts |= {"learning": self._learning} if self._learning else {}
        return TrainingContext(
            scenario=config.scenario,
            family=config.family,
            options=dict(config.env),
            channels=config.channels,
            sha256=self._sha256,
            met=self._met,
            facts=facts,
            check_fit=config.check_fit,
            actions=config.actions_for if config.offloading_only else actions_for,
            recurrent=is_recurrent(self.model),
        )

    origin = training_context  # its released name

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[Any], Any]:
        """SB3's signature. A deterministic action skips SB3's distribution objects, which cost more than the net."""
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
        """The env that it was trained on. Keywords of `gym.make` change it, as far as the agent still fits.

        For an agent of a family, the scenario has the values that all members share, and otherwise the defaults.
        """
        scenario, family = self.config.scenario, self.config.family
        keywords = {
            "scenario": family.fixed_in(scenario) if family else scenario,
            "channels": self.config.channels,
            **dict(self.config.env),
        }
        keywords["random_start"] &= overrides.get("channels", True) is not None
        if self.config.policy == "shared" and overrides.get("scenario") is not None:
            keywords["queues"] |= Scenario.load(overrides["scenario"]).queue is not None
        keywords |= overrides
        env = gym.make(self.config.env.replace(queues=keywords["queues"]).env_id, **keywords)
        self.config.check_fit(*unwrap(env)[:2])
        if self.config.offloading_only is None:
            return env
        return offloading_only(env, self.config.offloading_only, self.config.beam_solver)


def load(source: str | PathLike[str], env: Any = None, *, code: Any = ()) -> Agent:
    """A shipped agent by name, a run folder's best model, or a model file. Nothing is unpickled.

    If `env` is given and the agent does not fit it, the error names the difference. `code` holds the functions and
    classes of yours that the run names, or their modules.
    """
    paths = model_paths(source)
    if len(paths) > 1:
        raise InputError(f"{source}: it holds several seeds; expected one of them, such as {paths[0].parent}")
    return read_agent(paths[0], partial(supplied, source=source, code=code), env)


def untrained_agent(config: TrainConfig) -> Agent:
    agent = Agent(build_model(config), config.replace(warm_start_slots=0))
    agent._met = NO_SLOTS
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
    agent._sha256, agent._met = (record.get("channels") or {}).get("sha256", ""), read_slot_hashes(path)
    return agent
