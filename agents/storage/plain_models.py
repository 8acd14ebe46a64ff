"""Model files that Stable-Baselines3 itself saved, read without unpickling anything.

Beside each pickled value, SB3 stores its attributes as text. Those are enough to build its own policy classes again.
"""

import base64
import json
import pickletools
import re
import zipfile
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Box
from numpy.typing import NDArray
from stable_baselines3.common.policies import BasePolicy

from agents.storage.model_files import read_tensors
from baselines.evaluation.training_context import TrainingContext
from jcsmc_gym import InputError, limits
from jcsmc_gym.io.safe import check_unpacked, reading
from jcsmc_gym.seeds import global_generators

_ModelData = dict[str, Any]  # the JSON in which SB3 stores a model's attributes


class _KnownPolicy(NamedTuple):
    class_name: str
    algorithms: str  # those that use it, as text for the user


_POLICIES_BY_MODULE = {
    "stable_baselines3.common.policies": _KnownPolicy("ActorCriticPolicy", "PPO or A2C"),
    "stable_baselines3.sac.policies": _KnownPolicy("SACPolicy", "SAC"),
    "stable_baselines3.td3.policies": _KnownPolicy("TD3Policy", "TD3 or DDPG"),
    "sb3_contrib.tqc.policies": _KnownPolicy("TQCPolicy", "TQC"),
    "sb3_contrib.crossq.policies": _KnownPolicy("CrossQPolicy", "CrossQ"),
}
_TRAINING_ONLY = (":type:", ":serialized:", "optimizer_class", "optimizer_kwargs")
_USE_PYTHON = "if you trust the file, load it with SB3 in Python and pass (model, env) to agents.evaluate"
_FLOAT32_BYTES = 4


class PlainModel:
    """The policy in a file that SB3 saved. The file does not say which env it is for, so the caller must."""

    needs_env = True

    def __init__(self, path: Path) -> None:
        with reading(path, "model file"), zipfile.ZipFile(path) as archive:
            check_unpacked(archive, limits.MODEL_BYTES)
            data = json.loads(archive.read("data"))
            module = data["policy_class"].get("__module__")
            known = _known_policy(module)
            self.observation_space = _box(data["observation_space"])
            self.action_space = _box(data["action_space"])
            self._last_obs = _last_observations(data, self.observation_space.shape[-1])  # as in SB3's models
            keywords = _policy_keywords(data)
            policy_class = getattr(import_module(module), known.class_name)
            with global_generators():
                self.policy: BasePolicy = policy_class(
                    self.observation_space, self.action_space, lr_schedule=lambda _: 0.0, **keywords
                )
            self.policy.load_state_dict(read_tensors(archive.read("policy.pth")))
            facts = {"algorithm": _algorithm_name(data, known), "steps": int(data["num_timesteps"])}
        self.training_context = TrainingContext(facts=facts)

    def predict(
        self, observation: NDArray[np.float32], deterministic: bool = True
    ) -> tuple[NDArray[np.float32], tuple[np.ndarray, ...] | None]:
        return self.policy.predict(observation, deterministic=deterministic)


def _known_policy(module: str) -> _KnownPolicy:
    if module not in _POLICIES_BY_MODULE:
        algorithms = ", ".join(known.algorithms for known in _POLICIES_BY_MODULE.values())
        raise InputError(f"only the MlpPolicy of {algorithms} can be read without unpickling; {_USE_PYTHON}")
    return _POLICIES_BY_MODULE[module]


def _box(space: dict[str, Any]) -> Box:
    """The space that SB3 has described in text, which must have the same bounds in every entry."""
    lows = _numbers_in(str(space.get("low")))
    highs = _numbers_in(str(space.get("high")))
    if "Box" not in space[":type:"] or len(lows) != 1 or len(highs) != 1:
        raise InputError(
            "its action is discrete, or a wrapper changed its spaces, so they cannot be read without unpickling; "
            f"{_USE_PYTHON}"
        )
    limits.check_count("the size of its spaces", int(np.prod(space["_shape"])), limits.NETWORK_WEIGHTS)
    return Box(np.float32(lows.pop()), np.float32(highs.pop()), tuple(space["_shape"]), np.float32)


def _numbers_in(text: str) -> set[str]:
    return set(re.findall(r"[-+]?(?:inf|\d[\d.e+-]*)", text))


def _last_observations(data: _ModelData, size: int) -> NDArray[np.float32] | None:
    """The last observations of training, which show whether they were normalised."""
    if not data.get("_last_obs"):
        return None
    pickled = base64.b64decode(data["_last_obs"][":serialized:"])
    for _, value, _ in pickletools.genops(pickled):  # this only lists what a pickle holds, and runs nothing
        if isinstance(value, bytes | bytearray) and len(value) == _FLOAT32_BYTES * size * data["n_envs"]:
            return np.frombuffer(value, np.float32).reshape(-1, size)
    return None


def _policy_keywords(data: _ModelData) -> dict[str, Any]:
    keywords = {}
    for key, value in data["policy_kwargs"].items():
        if key not in _TRAINING_ONLY:
            keywords[key] = _keyword_value(key, value)
    _check_network_size(data["observation_space"]["_shape"][-1], keywords)
    if data.get("use_sde"):
        keywords["use_sde"] = True
    return keywords


def _keyword_value(key: str, stored: object) -> object:
    """The value of one of the policy's keywords. SB3 has written a class or an object as text."""
    if not isinstance(stored, str):
        return stored
    activation = re.fullmatch(r"<class 'torch\.nn\.modules\.activation\.(\w+)'>", stored)
    if key == "activation_fn" and activation and activation[1] in torch.nn.modules.activation.__all__:
        return getattr(torch.nn, activation[1])
    raise InputError(f"its policy_kwargs hold {key}, which cannot be read without unpickling; {_USE_PYTHON}")


def _check_network_size(n_inputs: int, keywords: dict[str, Any]) -> None:
    """Refuse networks that are too large to build. All widths in `net_arch` count as one stack of layers."""
    hidden_widths = [int(width) for width in re.findall(r"\d+", str(keywords.get("net_arch")))]
    n_weights = sum(n_in * n_out for n_in, n_out in pairwise([n_inputs, *hidden_widths]))
    n_copies = keywords.get("n_critics", 1)
    limits.check_bytes("its networks", _FLOAT32_BYTES * n_weights * n_copies, limits.MODEL_BYTES)


def _algorithm_name(data: _ModelData, known: _KnownPolicy) -> str:
    """The algorithm that saved the file. Where several use the same policy, its settings tell them apart."""
    if known.class_name == "ActorCriticPolicy":
        if "clip_range" in data:
            return "PPO"
        if "cg_damping" in data:
            return "TRPO"
        return "A2C"
    if known.class_name == "TD3Policy":
        if data["policy_kwargs"].get("n_critics") == 1:
            return "DDPG"
        return "TD3"
    return known.algorithms
