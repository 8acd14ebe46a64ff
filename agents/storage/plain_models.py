"""Model files that Stable-Baselines3 itself saved, read without unpickling anything.

Beside each pickled value, SB3 stores its attributes as text. Those are enough to build its own policy classes again.
"""

import json
import re
import zipfile
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box

from agents.storage.model_files import read_tensors
from baselines.evaluation.training_context import TrainingContext
from jcsmc_gym import InputError, limits
from jcsmc_gym.io.safe import check_unpacked, reading
from jcsmc_gym.seeds import global_generators

# By the module of a policy class: that class, and the algorithms that use it.
_POLICIES = {
    "stable_baselines3.common.policies": ("ActorCriticPolicy", "PPO or A2C"),
    "stable_baselines3.sac.policies": ("SACPolicy", "SAC"),
    "stable_baselines3.td3.policies": ("TD3Policy", "TD3 or DDPG"),
    "sb3_contrib.tqc.policies": ("TQCPolicy", "TQC"),
    "sb3_contrib.crossq.policies": ("CrossQPolicy", "CrossQ"),
}
_TRAINING_ONLY = (":type:", ":serialized:", "optimizer_class", "optimizer_kwargs")
_USE_PYTHON = "if you trust the file, load it with SB3 in Python and pass (model, env) to agents.evaluate"


class PlainModel:
    """The policy in such a file. The file does not say which env it is for, so the caller must."""

    needs_env = True

    def __init__(self, path: Path) -> None:
        with reading(path, "model file"), zipfile.ZipFile(path) as archive:
            check_unpacked(archive, limits.MODEL_BYTES)
            data = json.loads(archive.read("data"))
            module = data["policy_class"].get("__module__")
            if module not in _POLICIES:
                known = ", ".join(names for _, names in _POLICIES.values())
                raise InputError(f"only the MlpPolicy of {known} can be read without unpickling; {_USE_PYTHON}")
            self.observation_space, self.action_space = _spaces(data)
            keywords = _keywords(data)
            kind = getattr(import_module(module), _POLICIES[module][0])
            spaces = self.observation_space, self.action_space
            with global_generators(), torch.device("meta"):  # to count the weights before any is allocated
                n_weights = sum(each.numel() for each in kind(*spaces, lambda _: 0.0, **keywords).parameters())
            limits.check_bytes("its networks", 4 * n_weights, limits.MODEL_BYTES)
            with global_generators():
                self.policy = kind(*spaces, lambda _: 0.0, **keywords)
            self.policy.load_state_dict(read_tensors(archive.read("policy.pth")))
            facts = {"algorithm": _algorithm(data, _POLICIES[module][1]), "steps": int(data["num_timesteps"])}
        self.training_context = TrainingContext(facts=facts)

    def predict(self, observation: Any, deterministic: bool = True) -> tuple[Any, Any]:
        return self.policy.predict(observation, deterministic=deterministic)


def _spaces(data: dict[str, Any]) -> tuple[Box, Box]:
    """Those of this package's envs. Other bounds mean that a wrapper changed observations or actions in training."""
    observation, action, largest = data["observation_space"], data["action_space"], float(np.finfo(np.float32).max)
    as_made = all("low_repr" in space for space in (observation, action)) and "3.40" in observation["low_repr"]
    normalised = "n_steps" in data and "buffer_size" not in data and data.get("_last_original_obs") is not None
    if normalised or not (as_made and (action["low_repr"], action["high_repr"]) == ("-1.0", "1.0")):
        raise InputError(f"it was trained under wrappers, such as VecNormalize, that it does not hold; {_USE_PYTHON}")
    shapes = [tuple(space["_shape"]) for space in (observation, action)]
    limits.check_count("the size of its spaces", int(np.prod(shapes[0]) + np.prod(shapes[1])), limits.NETWORK_WEIGHTS)
    return Box(-largest, largest, shapes[0], np.float32), Box(-1, 1, shapes[1], np.float32)


def _keywords(data: dict[str, Any]) -> dict[str, Any]:
    keywords = {key: value for key, value in data["policy_kwargs"].items() if key not in _TRAINING_ONLY}
    for key, value in keywords.items():
        activation = re.fullmatch(r"<class 'torch\.nn\.modules\.activation\.(\w+)'>", str(value))
        if key == "activation_fn" and activation and activation[1] in torch.nn.modules.activation.__all__:
            keywords[key] = getattr(torch.nn, activation[1])
        elif isinstance(value, str):  # a class or an object, which SB3 has written as text
            raise InputError(f"its policy_kwargs hold {key}, which cannot be read without unpickling; {_USE_PYTHON}")
    return keywords | ({"use_sde": True} if data.get("use_sde") else {})


def _algorithm(data: dict[str, Any], names: str) -> str:
    """The file does not name it, but its settings tell."""
    if names == "PPO or A2C":
        return "PPO" if "clip_range" in data else "TRPO" if "cg_damping" in data else "A2C"
    return ("DDPG" if data["policy_kwargs"].get("n_critics") == 1 else "TD3") if names == "TD3 or DDPG" else names
