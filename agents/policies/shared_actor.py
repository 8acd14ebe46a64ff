"""Decisions of the shared policy for any env. For one slot torch's overhead is most of the time, so NumPy is used."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import expit
from torch import nn

from agents.policies.shared import SharedPolicy, outputs_of
from jcsmc_gym import InputError
from jcsmc_gym.envs.observations.structured import SLOT

_ACTIVATIONS: dict[type, Any] = {nn.Tanh: np.tanh, nn.ReLU: lambda x: np.maximum(x, 0), nn.SiLU: lambda x: x * expit(x)}


class SharedActor:
    """Its arrays share their memory with the policy's weights, so they follow any training."""

    def __init__(self, policy: SharedPolicy) -> None:
        self._policy = policy
        self._layers = SimpleNamespace(**{name: _in_numpy(each) for name, each in policy.actor.named_children()})

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedActor, (self._policy,)

    def __call__(self, observation: NDArray[np.float32], deterministic: bool = True) -> NDArray[np.float32]:
        """For one observation or a batch. The observation shows which entries the action has."""
        sizes = self._policy.sizes
        n_users, rest = divmod(observation.shape[-1] - sizes.slot_in, sizes.user_in) if observation.ndim else (0, 0)
        if n_users < 1 or rest:
            raise InputError(f"observation: expected a structured one, got shape {observation.shape}; see make_env")
        rows = observation.reshape(-1, observation.shape[-1])
        picked = sizes.columns(n_users, bool(rows[0, SLOT.imperfect_csi]), bool(rows[0, SLOT.queues]))
        actions = outputs_of(self._layers, sizes, rows).take(picked, 1)
        if not deterministic:
            with torch.inference_mode():
                actions = self._policy.around(torch.from_numpy(actions), torch.tensor(picked)).sample().numpy()
        return np.minimum(np.maximum(actions, -1), 1).reshape(*observation.shape[:-1], -1)


def _in_numpy(layer: nn.Module) -> Callable[[Any], Any] | list[Any]:
    if isinstance(layer, nn.ModuleList):
        return [_in_numpy(each) for each in layer]
    if isinstance(layer, nn.Linear):
        weight, bias = layer.weight.detach().numpy().T, layer.bias.detach().numpy()
        return lambda x: x @ weight + bias
    return _ACTIVATIONS.get(type(layer), lambda x: layer(torch.from_numpy(x)).detach().numpy())
