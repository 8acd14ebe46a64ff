"""Decisions of the shared policy for any env. For one slot torch's overhead is most of the time, so NumPy is used."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import expit
from stable_baselines3.common.distributions import Distribution
from torch import Tensor, nn

from agents.policies.user_set_network import Sizes, UserSetNetwork, outputs_of
from jcsmc_gym import InputError
from jcsmc_gym.envs.observations.structured import SLOT

_Layer = Callable[[NDArray[np.float32]], NDArray[np.float32]]

_ACTIVATIONS: dict[type[nn.Module], _Layer] = {
    nn.Tanh: np.tanh,
    nn.ReLU: lambda x: np.maximum(x, 0),
    nn.SiLU: lambda x: x * expit(x),
}


class _Policy(Protocol):
    """What the actor needs of a `SharedPolicy`."""

    actor: UserSetNetwork

    @property
    def sizes(self) -> Sizes: ...

    def distribution_around(self, mean: Tensor, columns: Tensor) -> Distribution: ...


class SharedActor:
    """A shared policy's actor in NumPy. Its arrays share their memory with the weights, so they follow any training."""

    def __init__(self, policy: _Policy) -> None:
        self._policy = policy
        self._layers = SimpleNamespace()
        for name, child in policy.actor.named_children():
            if isinstance(child, nn.ModuleList):
                setattr(self._layers, name, [_in_numpy(layer) for layer in child])
            else:
                setattr(self._layers, name, _in_numpy(child))

    def __reduce__(self) -> tuple[type, tuple[_Policy]]:
        return SharedActor, (self._policy,)

    def __call__(self, observation: NDArray[np.float32], deterministic: bool = True) -> NDArray[np.float32]:
        """The action for one observation or for a batch. The observation shows which entries the action has."""
        sizes = self._policy.sizes
        n_entries = observation.shape[-1] if observation.ndim else 0
        n_users, left_over = divmod(n_entries - sizes.slot_in, sizes.user_in)
        if n_users < 1 or left_over:
            raise InputError(f"observation: expected a structured one, got shape {observation.shape}; see make_env")
        rows = observation.reshape(-1, n_entries)
        has_margin = bool(rows[0, SLOT.imperfect_csi])
        has_queues = bool(rows[0, SLOT.queues])
        columns = sizes.columns(n_users, has_margin, has_queues)
        actions = outputs_of(self._layers, sizes, rows).take(columns, 1)
        if not deterministic:
            with torch.inference_mode():
                distribution = self._policy.distribution_around(torch.from_numpy(actions), torch.tensor(columns))
                actions = distribution.sample().numpy()
        clipped = np.minimum(np.maximum(actions, -1), 1)  # faster than np.clip for a few entries
        return clipped.reshape(*observation.shape[:-1], -1)


def _in_numpy(layer: nn.Module) -> _Layer:
    if isinstance(layer, nn.Linear):
        weight = layer.weight.detach().numpy().T
        bias = layer.bias.detach().numpy()
        return lambda x: x @ weight + bias
    if type(layer) in _ACTIVATIONS:
        return _ACTIVATIONS[type(layer)]
    return lambda x: layer(torch.from_numpy(x)).detach().numpy()
