"""The shared policy for tasks with deadlines. All users share its weights, so it works for any number of them."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from gymnasium.spaces import Box
from numpy.typing import NDArray
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from torch import Tensor, nn

from agents.policies.gaussian import gaussian_log_density
from agents.policies.shared_base import Actor, SharedPolicyBase
from agents.policies.user_set_network import Sizes
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.envs.extensions.probe import describe_stages
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.tasks.actions import ENTRIES_OF_CHOICES, USER_ACTION_ENTRIES
from jcsmc_gym.tasks.observations import FIRST_TASK, SLOT, STARTED
from jcsmc_gym.tasks.planner import MATCHED
from jcsmc_gym.tasks.slot import CHOICES, N_TIERS

_N_CHOICES = len(CHOICES)
_ENTRIES_OF_CHOICES = torch.tensor(ENTRIES_OF_CHOICES, dtype=torch.float32)
_POOLED_USERS = 8  # sums over the users are divided by this, to be of order 1
# Added to the logits of waiting and of dropping, so that tasks survive the first, random episodes.
_NEW_TASK_BIAS = -1.0
_STARTED_TASK_BIAS = -4.0
_OTHER_TIER_BIAS = -1e4  # a task that has started must stay at its tier


class TaskSizes(Sizes):
    """The slot's outputs are the matched beamformer's entries, and each user's are its scores and its speed."""

    @classmethod
    def of(cls, scenario: Scenario, options: EnvOptions) -> "TaskSizes":
        stages = describe_stages(scenario, options)
        observed = stages.observed_entries
        acted = stages.action_entries
        return cls(
            slot_in=observed.slot,
            user_in=observed.user,
            slot_out=len(MATCHED) + acted.slot,
            user_out=USER_ACTION_ENTRIES + acted.user,
        )

    def columns(self, n_users: int, margin: bool, queues: bool = False) -> list[int]:
        of_users = np.arange(n_users * self.user_out).reshape(n_users, -1) + self.slot_out
        columns = list(range(MATCHED.margin))
        if margin:
            columns.append(MATCHED.margin)
        columns += of_users[:, :USER_ACTION_ENTRIES].ravel().tolist()
        # The entries of extensions, for the slot and then for each user.
        columns += range(len(MATCHED), self.slot_out)
        columns += of_users[:, USER_ACTION_ENTRIES:].ravel().tolist()
        return columns


class Outputs(NamedTuple):
    """The network's outputs. Those of users have a row for each user that is present, in all slots together."""

    slots: Tensor  # the slot of each such row
    places: Tensor  # and the user's place in it
    has_task: Tensor
    log_chances: Tensor  # of the choices
    user_means: Tensor  # of the speed, and of any extension's entries
    slot_means: Tensor  # it has no columns if the users exchange nothing
    user_values: Tensor  # the critic's: each user's part of the return


class TaskNetwork(nn.Module):
    """Each layer sees a user's own code and the sum of all users' codes, since their demands on a resource add up.

    Without `exchange`, a layer sees the user's own code alone, and there are no outputs for the slot.
    Saved models hold the layers by these names.
    """

    exchange = True  # for pickles of earlier releases

    def __init__(self, widths: list[int], activation: type[nn.Module], sizes: Sizes, exchange: bool = True) -> None:
        super().__init__()
        self.act = activation()
        self.sizes = sizes
        self.exchange = exchange
        self.slot_in = nn.Linear(sizes.slot_in, widths[0])
        self.user_in = nn.Linear(sizes.user_in, widths[0], bias=False)
        self.own = nn.ModuleList(nn.Linear(n_in, n_out, bias=not exchange) for n_in, n_out in pairwise(widths))
        if exchange:
            self.pooled = nn.ModuleList(nn.Linear(n_in, n_out) for n_in, n_out in pairwise(widths))
        self.user_out = nn.Linear(widths[-1], sizes.user_out)
        if exchange:
            self.slot_out = nn.Linear(widths[-1], sizes.slot_out)
        self.value_out = nn.Linear(widths[-1], 1)

    def forward(self, observations: Tensor) -> Outputs:
        n_slots = len(observations)
        slot_inputs = observations[:, : self.sizes.slot_in]
        padded_users = observations[:, self.sizes.slot_in :].reshape(n_slots, -1, self.sizes.user_in)
        slots, places = padded_users[..., 0].nonzero(as_tuple=True)  # a family pads its observations with absent users
        users = padded_users[slots, places]

        def sum_in_each_slot(codes: Tensor) -> Tensor:
            return codes.new_zeros(n_slots, codes.shape[1]).index_add_(0, slots, codes) / _POOLED_USERS

        codes = self.act(self.user_in(users) + self.slot_in(slot_inputs).index_select(0, slots))
        for layer, own in enumerate(self.own):
            inputs = own(codes)
            if self.exchange:
                inputs = inputs + self.pooled[layer](sum_in_each_slot(codes)).index_select(0, slots)
            codes = self.act(inputs)

        slot_means = codes.new_zeros(n_slots, 0)
        if self.exchange:
            slot_means = self.slot_out(sum_in_each_slot(codes))
        user_outputs = self.user_out(codes)
        logits = user_outputs[:, :_N_CHOICES] + _choice_biases(users[:, STARTED])
        return Outputs(
            slots=slots,
            places=places,
            has_task=users[:, FIRST_TASK],
            log_chances=logits.log_softmax(1),
            user_means=user_outputs[:, _N_CHOICES:],
            slot_means=slot_means,
            user_values=self.value_out(codes)[:, 0],
        )


def _choice_biases(started_at_tier: Tensor) -> Tensor:
    """What is added to the logits of each tier, of waiting and of dropping, given flags of shape (users, tiers)."""
    started = started_at_tier.sum(1, keepdim=True)
    of_tiers = _OTHER_TIER_BIAS * (started - started_at_tier)
    of_no_work = _NEW_TASK_BIAS + (_STARTED_TASK_BIAS - _NEW_TASK_BIAS) * started
    return torch.cat([of_tiers, of_no_work, of_no_work], 1)


def soap(parameters: Iterable[nn.Parameter], **keywords: Any) -> torch.optim.Optimizer:
    """Adam in the eigenbasis of each layer's gradients (Vyas et al., arXiv:2409.11321). It needs fewer steps here."""
    from pytorch_optimizer import SOAP  # a slow import, which only training needs

    defaults: dict[str, Any] = {"betas": (0.9, 0.99), "weight_decay": 0.0, "precondition_frequency": 20}
    return SOAP(parameters, **(defaults | keywords))


class SharedTaskPolicy(SharedPolicyBase):
    """A policy for PPO and A2C on tasks.

    A user's choice is categorical, and becomes entries of 1 and −1. All other entries are Gaussian.
    With `exchange=False`, each user decides from its own observation, and the base station's entries stay at 0.
    """

    observation_space: Box
    action_space: Box
    groups_per_scenario = 64
    users_earnings_key = "on_time_mbit"

    def __init__(self, *arguments: Any, sizes: Sequence[int], exchange: bool = True, **keywords: Any) -> None:
        self.sizes = TaskSizes(*sizes)
        if not isinstance(exchange, bool):
            raise InputError(f"policy_kwargs.exchange: expected true or false, got {exchange!r}")
        if not exchange and self.sizes.slot_out > len(MATCHED):
            raise InputError(
                "policy_kwargs.exchange: an extension has an action for the base station, which separate users cannot "
                "choose; set exchange to true, or give the extension an action_size of 0"
            )
        self.exchange = exchange
        keywords.setdefault("optimizer_class", soap)
        super().__init__(*arguments, **keywords)

    @classmethod
    def sizes_for(cls, scenario: Scenario, options: EnvOptions) -> TaskSizes:
        return TaskSizes.of(scenario, options)

    @classmethod
    def keywords_for(cls, scenario: Scenario, options: EnvOptions, needs_critic: bool) -> dict[str, Any]:
        return {"sizes": list(cls.sizes_for(scenario, options))}

    def actor_for_any_env(self) -> Actor:
        return self.act

    def _build(self, lr_schedule: Schedule) -> None:
        sizes = self.sizes
        self.network = TaskNetwork(self._actor_widths, self.activation_fn, sizes, self.exchange)
        output_layers = [self.network.user_out, self.network.value_out]
        n_gaussian = sizes.user_out - _N_CHOICES
        if self.exchange:
            output_layers.insert(1, self.network.slot_out)
            n_gaussian += sizes.slot_out
        # An output that is never trained stays at 0, and so does the effect of an input that training never sets.
        for layer in output_layers:
            self.init_weights(layer, gain=0.0)
        self.network.slot_in.weight.data[:, [SLOT.imperfect_csi, SLOT.heard_by_radar]] = 0
        self.log_std = nn.Parameter(torch.full((n_gaussian,), float(self.log_std_init)))

        n_users = self._n_users(self.observation_space.shape)
        has_margin = self.action_space.shape[0] > len(sizes.columns(n_users, False))
        self._columns = torch.tensor(sizes.columns(n_users, has_margin))
        self._first_rate = lr_schedule(1)

    def act(self, observation: NDArray[np.float32], deterministic: bool = True) -> NDArray[np.float32]:
        """The action for one observation or a batch, of any env. The observation shows which entries the action has.

        If the users exchange nothing, the observation of one user gives that user's action.
        """
        n_users = self._n_users(observation.shape)
        rows = torch.from_numpy(observation.reshape(-1, observation.shape[-1]))
        with torch.inference_mode():
            entries = self._entries(self.network(rows), n_users, deterministic).numpy()
        has_margin = bool(rows[0, SLOT.imperfect_csi])
        if n_users == 1 and not self.exchange:
            actions = entries[:, self.sizes.slot_out :]
        else:
            actions = entries.take(self.sizes.columns(n_users, has_margin), 1)
        return actions.clip(-1, 1).reshape(*observation.shape[:-1], -1)

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        outputs = self.network(obs.float())
        entries = self._entries(outputs, self._n_users(obs.shape), deterministic)
        actions = entries[:, self._columns]
        return actions, self._values(outputs, obs), self._log_prob(outputs, obs, entries)

    def evaluate_actions(self, obs: PyTorchObs, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The values, the log probabilities and the entropies.

        The entropy is that of the choices alone, since the trainer's schedule sets the Gaussians' deviation.
        """
        obs = cast(Tensor, obs)
        outputs = self.network(obs.float())
        n_entries = self.sizes.slot_out + self._n_users(obs.shape) * self.sizes.user_out
        entries = actions.new_zeros(len(obs), n_entries)
        entries.index_copy_(1, self._columns, actions)
        user_entropies = -(outputs.log_chances.exp() * outputs.log_chances).sum(1) * outputs.has_task
        entropies = user_entropies.new_zeros(len(obs)).index_add_(0, outputs.slots, user_entropies)
        return self._values(outputs, obs), self._log_prob(outputs, obs, entries), entropies

    def predict_values(self, obs: PyTorchObs) -> Tensor:
        obs = cast(Tensor, obs)
        return self._values(self.network(obs.float()), obs)

    def _predict(self, observation: PyTorchObs, deterministic: bool = False) -> Tensor:
        actions, _, _ = self(observation, deterministic)
        return actions

    def _n_users(self, shape: Sequence[int]) -> int:
        """The number of users, absent ones included, in observations of this shape."""
        n_entries = shape[-1] if shape else 0
        n_users, left_over = divmod(n_entries - self.sizes.slot_in, self.sizes.user_in)
        if n_users < 1 or left_over:
            raise InputError(f"observation: expected a structured one of tasks, got shape {tuple(shape)}; see make_env")
        return n_users

    def _values(self, outputs: Outputs, obs: Tensor) -> Tensor:
        values = outputs.user_values.new_zeros(len(obs), self._n_users(obs.shape))
        values[outputs.slots, outputs.places] = outputs.user_values
        if self.gives_user_values:
            return values
        return values.sum(1, keepdim=True)

    def _entries(self, outputs: Outputs, n_users: int, deterministic: bool) -> Tensor:
        """All entries for the slot and then for each user, of which `columns` picks an env's action."""
        scores = outputs.log_chances
        of_slot = outputs.slot_means
        of_users = outputs.user_means
        if not deterministic:
            slot_std, user_std = self.log_std.exp().split([of_slot.shape[1], of_users.shape[1]])
            scores = scores - torch.empty_like(scores).exponential_().log()  # Gumbel noise makes the argmax a sample
            of_slot = of_slot + slot_std * torch.randn_like(of_slot)
            of_users = of_users + user_std * torch.randn_like(of_users)
        of_choices = _ENTRIES_OF_CHOICES[scores.argmax(1)]
        padded_users = of_slot.new_zeros(len(of_slot), n_users, self.sizes.user_out)
        padded_users[outputs.slots, outputs.places] = torch.cat([of_choices, of_users], 1)
        not_chosen = of_slot.new_zeros(len(of_slot), self.sizes.slot_out - of_slot.shape[1])
        return torch.cat([of_slot, not_chosen, padded_users.flatten(1)], 1)

    def _log_prob(self, outputs: Outputs, obs: Tensor, entries: Tensor) -> Tensor:
        """The log probability of each row. Entries that have no effect are left out, since they only add noise."""
        n_slot = outputs.slot_means.shape[1]
        padded_users = entries[:, self.sizes.slot_out :].reshape(len(obs), -1, self.sizes.user_out)
        users = padded_users[outputs.slots, outputs.places]
        matches = users[:, :_N_CHOICES] @ _ENTRIES_OF_CHOICES.T
        choice = matches.argmax(1, keepdim=True)

        of_slot_entries = gaussian_log_density(entries[:, :n_slot], outputs.slot_means, self.log_std[:n_slot])
        of_user_entries = gaussian_log_density(users[:, _N_CHOICES:], outputs.user_means, self.log_std[n_slot:])

        # The speed has an effect only if the choice is a tier, and the margin only with imperfect CSI.
        of_choice = outputs.log_chances.gather(1, choice)[:, 0]
        of_speed = torch.where(choice[:, 0] < N_TIERS, of_user_entries[:, 0], 0.0)
        of_task = of_choice + of_speed
        perfect_csi = 1 - obs[:, SLOT.imperfect_csi]
        of_slot = of_slot_entries.sum(1)
        if self.exchange:
            of_slot = of_slot - of_slot_entries[:, MATCHED.margin] * perfect_csi
        of_user = of_task * outputs.has_task + of_user_entries[:, 1:].sum(1)
        return of_slot.index_add(0, outputs.slots, of_user)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"sizes": list(self.sizes), "exchange": self.exchange}
