"""Trained agents: finding, loading and using them."""

from os import PathLike
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from stable_baselines3.common.base_class import BaseAlgorithm

from agents.config import TrainConfig
from agents.model_files import read_record, restore_model
from agents.models import build_model, mean_action_network
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.single import engine_of
from jcsmc_gym.errors import unknown

_SHIPPED = Path(__file__).parent / "pretrained"
PRETRAINED = tuple(sorted(path.stem for path in _SHIPPED.glob("*.zip")))


class Agent:
    """An SB3 `model`, with the `config` and the `command` that made it."""

    def __init__(self, model: BaseAlgorithm, config: TrainConfig, command: str = "") -> None:
        self.model, self.config, self.command = model, config, command
        self._network = mean_action_network(model)

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[np.float32], None]:
        """SB3's signature. A deterministic action skips SB3's distribution objects, which cost more than the net."""
        values, expected = np.array(observation, np.float32), self.model.observation_space.shape
        if values.shape[-1:] != expected:
            raise InputError(f"observation: expected shape {expected}, got {values.shape}; see Agent.make_env")
        if not deterministic:
            return self.model.predict(values)[0], None
        with torch.inference_mode():
            return self._network(torch.from_numpy(values)).clamp(-1, 1).numpy(), None

    def make_env(self, **overrides: Any) -> gym.Env:
        """The env that it was trained on. Keywords of `gym.make` change it, as far as the agent still fits."""
        keywords = {"scenario": self.config.scenario, **dict(self.config.env), **overrides}
        if "channels" not in overrides and self.config.channels is not None:
            keywords["channels"] = self.config.channels.read(Scenario.load(keywords["scenario"]))
        env = gym.make(self.config.env.env_id, **keywords)
        check_fit(self.config, engine_of(env).scenario, engine_of(env).options)
        return env


def load(source: str | PathLike[str], env: Any = None) -> Agent:
    """A shipped agent by name, a run folder's best model, or a model file. Nothing is unpickled.

    If `env` is given and the agent does not fit it, the error names the difference.
    """
    paths = model_paths(source)
    if len(paths) > 1:
        raise InputError(f"{source}: it holds several seeds; expected one of them, such as {paths[0].parent}")
    config, record = read_record(paths[0])
    if env is not None:
        check_fit(config, engine_of(env).scenario, engine_of(env).options)
    model = build_model(config)
    restore_model(paths[0], model)
    return Agent(model, config, str(record.get("command", "")))


def model_paths(source: str | PathLike[str], other_names: tuple[str, ...] = ()) -> list[Path]:
    """The model file of each training seed. `other_names` join the suggestions for an unknown name."""
    path = Path(source).expanduser()
    if source in PRETRAINED:
        return [_SHIPPED / f"{source}.zip"]
    if path.is_file():
        return [path]
    if path.is_dir():
        found = [*path.glob("best.zip")] or sorted(path.glob("seed-*/best.zip"))
        if not found:
            raise InputError(f"{path}: not a run folder; expected best.zip in it")
        return found
    if len(path.parts) == 1 and not path.suffix:
        raise unknown("policy", source, (*PRETRAINED, *other_names))
    raise InputError(f"{path}: no such run folder or model file")


def check_fit(config: TrainConfig, scenario: Scenario, options: EnvOptions) -> None:
    """Refuse an env whose observations or actions would mean something else to the agent."""
    full, subspace = config.env.observation == "full", config.env.beam == "subspace"
    sizes = ["n_users", *["n_antennas"] * (full or not subspace), *["n_clutter"] * (full or subspace)]
    pairs = [(key, config.scenario, scenario) for key in sizes]
    differences = [
        f"{key} is {getattr(given, key)}, but the agent was trained with {getattr(own, key)}"
        for key, own, given in [*pairs, *((key, config.env, options) for key in ("offloading", "queues", "beam", "observation"))]
        if getattr(given, key) != getattr(own, key)
    ]
    if differences:
        raise InputError(f"the agent does not fit the env: {'; '.join(differences)}")
