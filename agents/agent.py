"""Trained agents: finding, loading and using them."""

from os import PathLike
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from stable_baselines3.common.base_class import BaseAlgorithm

from agents.config import TrainConfig
from agents.model_files import read_met, read_record, restore_model
from agents.model_paths import model_paths
from agents.models import apply_schedules, build_model, mean_action_network
from agents.shared_policy import SharedPolicy
from baselines.evaluation.origin import Origin
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.envs.layers import unwrap
from jcsmc_gym.envs.recording import Marks


class Agent:
    """An SB3 `model`, with the `config` and the `command` that made it."""

    def __init__(self, model: BaseAlgorithm, config: TrainConfig, command: str = "") -> None:
        self.model, self.config, self.command = model, config, command
        self._network: Any = None if config.policy == "shared" else mean_action_network(model)
        self._sha256 = ""  # of its channel file
        self._met: Marks | None = None  # the slots of that file that it met

    @property
    def origin(self) -> Origin:
        """The world that it was trained in, which `evaluate` plays it in."""
        config, steps = self.config, self.model.num_timesteps
        facts = {"algorithm": config.algorithm.upper(), "steps": steps, "warm_start": bool(config.warm_start_slots)}
        return Origin(
            config.scenario,
            dict(config.env),
            config.channels,
            self._sha256,
            self._met,
            None,
            facts,
            config.check_fit,
            config.family,
        )

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[np.float32], None]:
        """SB3's signature. A deterministic action skips SB3's distribution objects, which cost more than the net."""
        values, expected = np.array(observation, np.float32), self.model.observation_space.shape
        if isinstance(self.model.policy, SharedPolicy):
            return self.model.policy.act(values, deterministic), None
        if values.shape[-1:] != expected:
            raise InputError(f"observation: expected shape {expected}, got {values.shape}; see Agent.make_env")
        if not deterministic:
            return self.model.predict(values)[0], None
        with torch.inference_mode():
            return self._network(torch.from_numpy(values)).clamp(-1, 1).numpy(), None

    def make_env(self, **overrides: Any) -> gym.Env:
        """The env that it was trained on. Keywords of `gym.make` change it, as far as the agent still fits."""
        keywords = {"scenario": self.config.scenario, "channels": self.config.channels, **dict(self.config.env)}
        keywords["random_start"] &= overrides.get("channels", True) is not None
        if self.config.policy == "shared" and overrides.get("scenario") is not None:
            keywords["queues"] |= Scenario.load(overrides["scenario"]).queue is not None
        keywords |= overrides
        env = gym.make(self.config.env.replace(queues=keywords["queues"]).env_id, **keywords)
        self.config.check_fit(*unwrap(env)[:2])
        return env


def load(source: str | PathLike[str], env: Any = None) -> Agent:
    """A shipped agent by name, a run folder's best model, or a model file. Nothing is unpickled.

    If `env` is given and the agent does not fit it, the error names the difference.
    """
    paths = model_paths(source)
    if len(paths) > 1:
        raise InputError(f"{source}: it holds several seeds; expected one of them, such as {paths[0].parent}")
    config, record = read_record(paths[0])
    made_for = None if env is None else unwrap(env)[:2]
    if made_for is not None:
        config.check_fit(*made_for)
    model = build_model(config, shaped_for=made_for)
    restore_model(paths[0], model)
    apply_schedules(model, config)  # so that learning on does not start from the first, high rate
    agent = Agent(model, config, str(record.get("command", "")))
    agent._sha256, agent._met = (record.get("channels") or {}).get("sha256", ""), read_met(paths[0])
    return agent
