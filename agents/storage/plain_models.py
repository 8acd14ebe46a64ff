"""Model files that Stable-Baselines3 itself saved, read without unpickling anything.

Beside each pickled value, SB3 stores its attributes as text. Those are enough to build its own policy classes again.
"""

import base64
import json
import pickletools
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
            self.observation_space, self.action_space = _box(data["observation_space"]), _box(data["action_space"])
            self._last_obs = data.get("_last_obs") and _last_observations(data, self.observation_space.shape[-1])
            keywords = _keywords(data)
            kind = getattr(import_module(module), _POLICIES[module][0])
            spaces = self.observation_space, self.action_space
            with global_generators():
                self.policy = kind(*spaces, lambda _: 0.0, **keywords)
            self.policy.load_state_dict(read_tensors(archive.read("policy.pth")))
            facts = {"algorithm": _algorithm(data, _POLICIES[module][1]), "steps": int(data["num_timesteps"])}
        self.training_context = TrainingContext(facts=facts)

    def predict(self, observation: Any, deterministic: bool = True) -> tuple[Any, Any]:
        return self.policy.predict(observation, deterministic=deterministic)


def _box(space: dict[str, Any]) -> Box:
    bounds = [set(re.findall(r"[-+]?(?:inf|\d[\d.e+-]*)", str(space.get(end)))) for end in ("low", "high")]
    if "Box" not in space[":type:"] or any(len(values) != 1 for values in bounds):
        raise InputError(f"a wrapper gave it spaces that cannot be read without unpickling; {_USE_PYTHON}")
    limits.check_count("the size of its spaces", int(np.prod(space["_shape"])), limits.NETWORK_WEIGHTS)
    low, high = (np.float32(values.pop()) for values in bounds)
    return Box(low, high, tuple(space["_shape"]), np.float32)


def _last_observations(data: dict[str, Any], size: int) -> Any:
    """They show whether observations were normalised. `genops` only lists what a pickle holds, and runs nothing."""
    for _, value, _ in pickletools.genops(base64.b64decode(data["_last_obs"][":serialized:"])):
        if isinstance(value, bytes | bytearray) and len(value) == 4 * size * data["n_envs"]:
            return np.frombuffer(value, np.float32).reshape(-1, size)
    return None


def _keywords(data: dict[str, Any]) -> dict[str, Any]:
    keywords = {key: value for key, value in data["policy_kwargs"].items() if key not in _TRAINING_ONLY}
    for key, value in keywords.items():
        activation = re.fullmatch(r"<class 'torch\.nn\.modules\.activation\.(\w+)'>", str(value))
        if key == "activation_fn" and activation and activation[1] in torch.nn.modules.activation.__all__:
            keywords[key] = getattr(torch.nn, activation[1])
        elif isinstance(value, str):  # a class or an object, which SB3 has written as text
            raise InputError(f"its policy_kwargs hold {key}, which cannot be read without unpickling; {_USE_PYTHON}")
    widths = [data["observation_space"]["_shape"][-1], *map(int, re.findall(r"\d+", str(keywords.get("net_arch"))))]
    n_weights = sum(map(int.__mul__, widths, widths[1:])) * keywords.get("n_critics", 1)
    limits.check_bytes("its networks", 4 * n_weights, limits.MODEL_BYTES)
    return keywords | ({"use_sde": True} if data.get("use_sde") else {})


def _algorithm(data: dict[str, Any], names: str) -> str:
    """The file does not name it, but its settings tell."""
    if names == "PPO or A2C":
        return "PPO" if "clip_range" in data else "TRPO" if "cg_damping" in data else "A2C"
    return ("DDPG" if data["policy_kwargs"].get("n_critics") == 1 else "TD3") if names == "TD3 or DDPG" else names
