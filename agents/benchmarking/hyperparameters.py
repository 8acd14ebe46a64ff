"""What a result records of how a policy was made."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from agents.agent import Agent
from baselines.evaluation.joint_policy import JointPolicy
from baselines.evaluation.policy_groups import Member

_NOT_HYPERPARAMETERS = ("policy", "env", "device", "verbose", "tensorboard_log", "seed")


def hyperparameters_of(member: Member) -> dict[str, Any]:
    """A baseline's options, the policy's own attribute `hyperparameters`, or else the settings of its training."""
    if member.baseline:
        return {"baseline": member.source}
    return _of_policy(member.policy)


def _of_policy(policy: Any) -> dict[str, Any]:
    if isinstance(policy, JointPolicy):
        return _of_policy(policy.policies)
    if isinstance(policy, Mapping):
        return {agent: _of_policy(own) for agent, own in policy.items()}
    if isinstance(getattr(policy, "hyperparameters", None), Mapping):
        return _as_json(policy.hyperparameters)
    if isinstance(policy, Agent):
        return policy.config.model_dump(mode="json", exclude_defaults=True)
    if isinstance(policy, BaseAlgorithm):
        return _as_json(_settings_of(policy))
    return {}


def _settings_of(model: BaseAlgorithm) -> dict[str, Any]:
    """An SB3 model keeps the arguments of its class as attributes."""
    settings = {"algorithm": type(model).__name__, "policy": type(model.policy).__name__, "n_envs": model.n_envs}
    for name in inspect.signature(type(model)).parameters:
        if name not in _NOT_HYPERPARAMETERS and hasattr(model, name):
            settings[name] = getattr(model, name)
    return settings


def _as_json(value: Any) -> Any:
    """The value with text in place of all that JSON cannot hold."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _as_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(each) for each in value]
    if value is None or isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if inspect.isclass(value) or inspect.isroutine(value):
        return value.__name__
    if type(value).__repr__ is object.__repr__:  # which would hold an address
        return type(value).__name__
    return str(value)
