"""The shared policy for tasks with deadlines. All users share its weights, so it works for any number of them."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from agents.policies.late_optimizer import LateOptimizerPolicy
from agents.policies.shared import Sizes
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.envs.extensions.probe import describe_extensions
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.tasks.actions import ENTRIES_OF_CHOICES, USER_ACTION_ENTRIES
from jcsmc_gym.tasks.observations import FIRST_TASK, SLOT, STARTED
from jcsmc_gym.tasks.planner import MATCHED
from jcsmc_gym.tasks.slot import CHOICES, N_TIERS

_N_CHOICES, _ENTRIES_OF = len(CHOICES), torch.tensor(ENTRIES_OF_CHOICES, dtype=torch.float32)
_POOLED_USERS = 8  # sums over the users are divided by this, to be of order 1
# Added to the logits of waiting and of dropping, so that tasks survive the first, random episodes.
_NEW_BIAS, _STARTED_BIAS = -1.0, -4.0


class TaskSizes(Sizes):
    """The slot's outputs are the matched beamformer's entries, and each user's are its scores and its speed."""

    @classmethod
    def of(cls, scenario: Scenario, options: EnvOptions) -> "TaskSizes":
        extensions = describe_extensions(scenario, options)
        added = extensions.action_entries
        return cls(*extensions.observed_entries, len(MATCHED) + added.slot, USER_ACTION_ENTRIES + added.user)

    def columns(self, n_users: int, margin: bool, queues: bool = False) -> list[int]:
        users = np.arange(n_users * self.user_out).reshape(n_users, -1) + self.slot_out
        own = [*range(MATCHED.margin + margin), *users[:, :USER_ACTION_ENTRIES].ravel().tolist()]
        return [*own, *range(len(MATCHED), self.slot_out), *users[:, USER_ACTION_ENTRIES:].ravel().tolist()]


class Outputs(NamedTuple):
    """The network's outputs. Those of users have a row for each user that is present, in all slots together."""

    slots: Tensor  # the slot of each such row
    places: Tensor  # and the user's place in it
    has_task: Tensor
    log_chances: Tensor  # of the choices
    user_means: Tensor  # of the speed, and of any extension's entries
    slot_means: Tensor
    user_values: Tensor  # the critic's: each user's part of the return


class TaskNetwork(nn.Module):
    """Each layer sees a user's own code and the sum of all users' codes, since their demands on a resource add up."""

    def __init__(self, widths: list[int], activation: type[nn.Module], sizes: Sizes) -> None:
        super().__init__()
        self.act, self.sizes = activation(), sizes
        self.slot_in, self.user_in = (
            nn.Linear(sizes.slot_in, widths[0]),
            nn.Linear(sizes.user_in, widths[0], bias=False),
        )
        self.own = nn.ModuleList(nn.Linear(*pair, bias=False) for pair in pairwise(widths))
        self.pooled = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))
        self.user_out, self.slot_out = nn.Linear(widths[-1], sizes.user_out), nn.Linear(widths[-1], sizes.slot_out)
        self.value_out = nn.Linear(widths[-1], 1)

    def forward(self, observations: Tensor) -> Outputs:
        of_slot, n_slots = observations[:, : self.sizes.slot_in], len(observations)
        users = observations[:, self.sizes.slot_in :].reshape(n_slots, -1, self.sizes.user_in)
        slots, places = users[..., 0].nonzero(as_tuple=True)  # a family pads its observations with absent users
        users = users[slots, places]

        def summed(codes: Tensor) -> Tensor:
            return codes.new_zeros(n_slots, codes.shape[1]).index_add_(0, slots, codes) / _POOLED_USERS

        codes = self.act(self.user_in(users) + self.slot_in(of_slot).index_select(0, slots))
        for own, pooled in zip(self.own, self.pooled, strict=True):
            codes = self.act(own(codes) + pooled(summed(codes)).index_select(0, slots))
        outputs = self.user_out(codes)

        at_tier = users[:, STARTED]
        started = at_tier.sum(1, keepdim=True)
        other_tiers, pauses = -1e4 * (started - at_tier), _NEW_BIAS + (_STARTED_BIAS - _NEW_BIAS) * started
        logits = outputs[:, :_N_CHOICES] + torch.cat([other_tiers, pauses, pauses], 1)
        of_users = users[:, FIRST_TASK], logits.log_softmax(1), outputs[:, _N_CHOICES:]
        return Outputs(slots, places, *of_users, self.slot_out(summed(codes)), self.value_out(codes)[:, 0])


def soap(parameters: Any, **keywords: Any) -> torch.optim.Optimizer:
    """Adam in the eigenbasis of each layer's gradients (Vyas et al., arXiv:2409.11321). It needs fewer steps here."""
    from pytorch_optimizer import SOAP  # a slow import, which only training needs

    usual: dict[str, Any] = {"betas": (0.9, 0.99), "weight_decay": 0.0, "precondition_frequency": 20}
    return SOAP(parameters, **usual | keywords)


class SharedTaskPolicy(LateOptimizerPolicy):
    """A user's choice is categorical, and becomes entries of 1 and −1. All other entries are Gaussian."""

    gives_user_values = False  # in place of their sum; the trainer asks for that, and user_values.py says why

    def __init__(self, *arguments: Any, sizes: Sequence[int], **keywords: Any) -> None:
        self.sizes = TaskSizes(*sizes)
        keywords.setdefault("optimizer_class", soap)
        super().__init__(*arguments, **keywords)

    def _build(self, lr_schedule: Any) -> None:
        sizes, widths = self.sizes, self.net_arch if isinstance(self.net_arch, list) else self.net_arch["pi"]
        self.network = network = TaskNetwork(widths, self.activation_fn, sizes)
        for layer in (network.user_out, network.slot_out, network.value_out):
            self.init_weights(layer, gain=0.0)  # an output that is never trained stays at 0
        network.slot_in.weight.data[:, [SLOT.imperfect_csi, SLOT.sdma]] = 0  # and so does such an input's effect
        n_gaussian = sizes.slot_out + sizes.user_out - _N_CHOICES
        self.log_std = nn.Parameter(torch.full((n_gaussian,), float(self.log_std_init)))
        n_users = self._n_users(self.observation_space.shape)
        margin = self.action_space.shape[0] > len(sizes.columns(n_users, False))  # type: ignore[index]
        self._columns = torch.tensor(sizes.columns(n_users, margin))
        self._first_rate = lr_schedule(1)

    def act(self, observation: NDArray[np.float32], deterministic: bool = True) -> NDArray[np.float32]:
        """For one observation or a batch, of any env. The observation shows which entries the action has."""
        n_users = self._n_users(observation.shape)
        rows = torch.from_numpy(observation.reshape(-1, observation.shape[-1]))
        with torch.inference_mode():
            entries = self._entries(self.network(rows), n_users, deterministic).numpy()
        actions = entries.take(self.sizes.columns(n_users, bool(rows[0, SLOT.imperfect_csi])), 1)
        return actions.clip(-1, 1).reshape(*observation.shape[:-1], -1)

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        outputs = self.network(obs.float())
        entries = self._entries(outputs, self._n_users(obs.shape), deterministic)
        return entries[:, self._columns], self._values(outputs, obs), self._log_prob(outputs, obs, entries)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The entropy is that of the choices alone, since the trainer's schedule sets the Gaussians' deviation."""
        outputs, sizes = self.network(obs.float()), self.sizes
        entries = actions.new_zeros(len(obs), sizes.slot_out + self._n_users(obs.shape) * sizes.user_out)
        entries.index_copy_(1, self._columns, actions)
        entropies = -(outputs.log_chances.exp() * outputs.log_chances).sum(1) * outputs.has_task
        entropy = entropies.new_zeros(len(obs)).index_add_(0, outputs.slots, entropies)
        return self._values(outputs, obs), self._log_prob(outputs, obs, entries), entropy

    def predict_values(self, obs: Any) -> Tensor:
        return self._values(self.network(obs.float()), obs)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return self(observation, deterministic)[0]

    def _n_users(self, shape: Any) -> int:
        n_users, rest = divmod(shape[-1] - self.sizes.slot_in, self.sizes.user_in) if shape else (0, 0)
        if n_users < 1 or rest:
            raise InputError(f"observation: expected a structured one of tasks, got shape {tuple(shape)}; see make_env")
        return n_users

    def _values(self, outputs: Outputs, obs: Tensor) -> Tensor:
        values = outputs.user_values.new_zeros(len(obs), self._n_users(obs.shape))
        values[outputs.slots, outputs.places] = outputs.user_values
        return values if self.gives_user_values else values.sum(1, keepdim=True)

    def _entries(self, outputs: Outputs, n_users: int, deterministic: bool) -> Tensor:
        """All entries for the slot and then for each user, of which `columns` picks an env's action."""
        scores, of_slot, of_users = outputs.log_chances, outputs.slot_means, outputs.user_means
        if not deterministic:
            slot_std, user_std = self.log_std.exp().split([of_slot.shape[1], of_users.shape[1]])
            scores = scores - torch.empty_like(scores).exponential_().log()  # Gumbel noise
            of_slot, of_users = (
                of_slot + slot_std * torch.randn_like(of_slot),
                of_users + user_std * torch.randn_like(of_users),
            )
        users = of_slot.new_zeros(len(of_slot), n_users, self.sizes.user_out)
        users[outputs.slots, outputs.places] = torch.cat([_ENTRIES_OF[scores.argmax(1)], of_users], 1)
        return torch.cat([of_slot, users.flatten(1)], 1)

    def _log_prob(self, outputs: Outputs, obs: Tensor, entries: Tensor) -> Tensor:
        """Entries that have no effect are left out, since they would only add noise to the gradient."""
        n_slot = self.sizes.slot_out
        users = entries[:, n_slot:].reshape(len(obs), -1, self.sizes.user_out)[outputs.slots, outputs.places]
        choice = (users[:, :_N_CHOICES] @ _ENTRIES_OF.T).argmax(1, keepdim=True)  # the row that matches
        of_slot = _log_density(entries[:, :n_slot], outputs.slot_means, self.log_std[:n_slot])
        of_users = _log_density(users[:, _N_CHOICES:], outputs.user_means, self.log_std[n_slot:])
        of_task = outputs.log_chances.gather(1, choice)[:, 0] + of_users[:, 0] * (choice[:, 0] < N_TIERS)
        total = of_slot.sum(1) - of_slot[:, MATCHED.margin] * (1 - obs[:, SLOT.imperfect_csi])
        return total.index_add(0, outputs.slots, of_task * outputs.has_task + of_users[:, 1:].sum(1))

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"sizes": list(self.sizes)}


def _log_density(values: Tensor, means: Tensor, log_std: Tensor) -> Tensor:
    return -0.5 * ((values - means) / log_std.exp()) ** 2 - log_std - 0.9189385
