"""The network of the shared policy for the paper's problem, and the order of its inputs and outputs."""

from itertools import pairwise
from types import ModuleType, SimpleNamespace
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from jcsmc_gym import Scenario
from jcsmc_gym.envs.actions.structured import BEAM_ENTRIES
from jcsmc_gym.envs.extensions.probe import describe_stages
from jcsmc_gym.envs.observations.structured import SLOT_ENTRIES, USER_ENTRIES
from jcsmc_gym.envs.options import EnvOptions

# The network's outputs for the slot are the beamformer's entries and then these two. An env may use neither.
MARGIN_OUTPUT = BEAM_ENTRIES
CPU_OUTPUT = BEAM_ENTRIES + 1
_N_SLOT_OUTPUTS = BEAM_ENTRIES + 2
_FAR_BELOW_ANY_CODE = 1e4

_Array = TypeVar("_Array", Tensor, np.ndarray)


class Sizes(NamedTuple):
    """The network's inputs and outputs for the slot and for each user. Extensions add to all four."""

    slot_in: int = SLOT_ENTRIES
    user_in: int = USER_ENTRIES
    slot_out: int = _N_SLOT_OUTPUTS
    user_out: int = 1

    @classmethod
    def of(cls, scenario: Scenario, options: EnvOptions) -> "Sizes":
        stages = describe_stages(scenario, options)
        observed = stages.observed_entries
        acted = stages.action_entries
        plain = cls()
        return cls(
            slot_in=plain.slot_in + observed.slot,
            user_in=plain.user_in + observed.user,
            slot_out=plain.slot_out + acted.slot,
            user_out=plain.user_out + acted.user,
        )

    def columns(self, n_users: int, margin: bool, queues: bool) -> list[int]:
        """Which of the network's outputs make up an env's action, in the action's order."""
        of_users = np.arange(n_users * self.user_out).reshape(n_users, -1) + self.slot_out
        columns = list(range(BEAM_ENTRIES))
        if margin:
            columns.append(MARGIN_OUTPUT)
        columns += of_users[:, 0].tolist()  # the offloading
        if queues:
            columns.append(CPU_OUTPUT)
        # The entries of other extensions, for the slot and then for each user.
        columns += range(_N_SLOT_OUTPUTS, self.slot_out)
        columns += of_users[:, 1:].ravel().tolist()
        return columns


class UserSetNetwork(nn.Module):
    """From a structured observation to outputs for the slot and for each user, in whatever order they come.

    Each user is encoded alone, the codes' mean and maximum join the slot's, and the result goes back to each user.
    Saved models hold the layers by these names.
    """

    sizes = Sizes()  # for pickles of earlier releases

    def __init__(self, widths: list[int], activation: type[nn.Module], sizes: Sizes) -> None:
        super().__init__()
        slot_width = widths[0]
        user_width = max(slot_width // 2, 1)
        self.act = activation()
        self.sizes = sizes
        self.slot_in = nn.Linear(sizes.slot_in, slot_width)
        self.slot_to_user = nn.Linear(slot_width, user_width)
        self.user_in = nn.Linear(sizes.user_in, user_width)
        self.user_code = nn.Linear(user_width, user_width)
        trunk_widths = [slot_width + 2 * user_width, *widths]
        self.trunk = nn.ModuleList(nn.Linear(n_in, n_out) for n_in, n_out in pairwise(trunk_widths))
        self.slot_out = nn.Linear(widths[-1], sizes.slot_out)
        if sizes.user_out:
            self.back_to_user = nn.Linear(widths[-1], user_width)
            self.user_again = nn.Linear(user_width, user_width)
            self.user_last = nn.Linear(user_width, user_width)
            self.user_out = nn.Linear(user_width, sizes.user_out)

    def forward(self, observations: Tensor) -> Tensor:
        """The outputs, shape (rows, outputs). A row that repeats the one before it, as in a group, is computed once."""
        is_new = torch.ones(len(observations), dtype=torch.bool)
        is_new[1:] = (observations[1:] != observations[:-1]).any(1)
        outputs_of_new = outputs_of(self, self.sizes, observations[is_new])
        latest_new = is_new.cumsum(0) - 1
        return outputs_of_new[latest_new]


def outputs_of(layers: UserSetNetwork | SimpleNamespace, sizes: Sizes, observations: _Array) -> _Array:
    """The network's forward pass, either with its torch layers and tensors, or with their NumPy copies and arrays."""
    xp: ModuleType = torch if isinstance(observations, Tensor) else np
    act = layers.act
    n_rows = len(observations)
    users = observations[:, sizes.slot_in :].reshape(n_rows, -1, sizes.user_in)
    present = users[..., :1]  # 0 for the absent users with which a family pads its observations

    slot_code = act(layers.slot_in(observations[:, : sizes.slot_in]))
    user_codes = act(layers.user_in(users) + layers.slot_to_user(slot_code)[:, None])
    user_codes = act(layers.user_code(user_codes))

    mean_code = (user_codes * present).sum(1) / present.sum(1)
    highest_code = xp.amax(user_codes + _FAR_BELOW_ANY_CODE * (present - 1), 1)
    joint_code = xp.concatenate([slot_code, mean_code, highest_code], 1)
    for layer in layers.trunk:
        joint_code = act(layer(joint_code))
    if not hasattr(layers, "user_out"):  # a critic
        return layers.slot_out(joint_code)

    user_codes = act(layers.user_again(user_codes) + layers.back_to_user(joint_code)[:, None])
    user_codes = act(layers.user_last(user_codes))
    slot_outputs = layers.slot_out(joint_code)
    user_outputs = layers.user_out(user_codes).reshape(n_rows, -1)
    return xp.concatenate([slot_outputs, user_outputs], 1)
