"""An SB3 policy whose weights all users share, so that it works for any number of users and antennas."""

from collections.abc import Sequence
from itertools import pairwise
from types import ModuleType, SimpleNamespace
from typing import Any, NamedTuple, NoReturn, TypeVar, cast

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from agents.policies.gaussian import gaussian_entropy, gaussian_log_density
from agents.policies.late_optimizer import LateOptimizerPolicy
from jcsmc_gym import Scenario
from jcsmc_gym.envs.actions.structured import BEAM_ENTRIES
from jcsmc_gym.envs.extensions.probe import describe_extensions
from jcsmc_gym.envs.observations.structured import SLOT, SLOT_ENTRIES, SLOT_EXTRAS, USER_ENTRIES, USER_EXTRAS
from jcsmc_gym.envs.options import EnvOptions

# The network's outputs for the slot are the beamformer's entries and then these two. An env may use neither.
_MARGIN = BEAM_ENTRIES
_CPU = BEAM_ENTRIES + 1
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
        extensions = describe_extensions(scenario, options)
        observed = extensions.observed_entries
        acted = extensions.action_entries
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
            columns.append(_MARGIN)
        columns += of_users[:, 0].tolist()  # the offloading
        if queues:
            columns.append(_CPU)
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


class MixedDistribution(Distribution):
    """Gaussian entries, and entries of ±1 whose `mean` is a logit. Only those for which `used` is 1 count."""

    def __init__(self, mean: Tensor, log_std: Tensor, two_valued: Tensor, used: Tensor | float) -> None:
        self._mean = mean
        self._log_std = log_std
        self._two_valued = two_valued
        self._used = used

    def log_prob(self, actions: Tensor) -> Tensor:
        of_gaussian = gaussian_log_density(actions, self._mean, self._log_std)
        of_two_valued = logsigmoid(actions * self._mean)
        return self._total(of_two_valued, of_gaussian)

    def entropy(self) -> Tensor:
        chance = self._mean.sigmoid()
        of_two_valued = -chance * logsigmoid(self._mean) - (1 - chance) * logsigmoid(-self._mean)
        return self._total(of_two_valued, gaussian_entropy(self._log_std))

    def sample(self) -> Tensor:
        two_valued = torch.where(torch.rand_like(self._mean) < self._mean.sigmoid(), 1.0, -1.0)
        gaussian = self._mean + self._log_std.exp() * torch.randn_like(self._mean)
        return torch.where(self._two_valued, two_valued, gaussian)

    def mode(self) -> Tensor:
        return self._mean

    def _total(self, of_two_valued: Tensor, of_gaussian: Tensor) -> Tensor:
        """Each row's sum over the used entries, with the term of each entry's own kind."""
        of_entries = torch.where(self._two_valued, of_two_valued, of_gaussian)
        return (of_entries * self._used).sum(1)

    def _unused(self, *_: object, **__: object) -> NoReturn:
        raise NotImplementedError("SharedPolicy builds its distribution itself")

    # SB3 declares these as abstract.
    proba_distribution_net = _unused
    proba_distribution = _unused
    actions_from_params = _unused
    log_prob_from_params = _unused


class SharedPolicy(LateOptimizerPolicy):
    """A policy for PPO and A2C on the structured beam and observation. With no `critic`, every value is 0."""

    observation_space: Box
    action_space: Box

    def __init__(
        self,
        *arguments: Any,
        binary: bool = False,
        queues: bool = False,
        critic: bool = True,
        sizes: Sequence[int] = (),
        **keywords: Any,
    ) -> None:
        # The keywords that SB3's class does not take.
        self._own: dict[str, Any] = {"binary": binary, "queues": queues, "critic": critic, "sizes": list(sizes)}
        super().__init__(*arguments, **keywords)

    @property
    def sizes(self) -> Sizes:
        return Sizes(*self._own.get("sizes", ()))

    def _build(self, lr_schedule: Schedule) -> None:
        sizes = self.sizes
        self.actor = UserSetNetwork(self._actor_widths, self.activation_fn, sizes)
        self.critic: UserSetNetwork | None = None
        if self._own["critic"]:
            one_value = sizes._replace(slot_out=1, user_out=0)
            self.critic = UserSetNetwork(self._actor_widths, self.activation_fn, one_value)
        self._initialise_layers()
        self.log_std = nn.Parameter(torch.full((sizes.slot_out + sizes.user_out,), float(self.log_std_init)))

        queues = self._own["queues"]
        n_users = (self.observation_space.shape[0] - sizes.slot_in) // sizes.user_in
        has_margin = self.action_space.shape[0] > len(sizes.columns(n_users, False, queues))
        self._columns = torch.tensor(sizes.columns(n_users, has_margin, queues))
        self._first_rate = lr_schedule(1)

    def _initialise_layers(self) -> None:
        # The policy starts at the zero action, and an output that is never trained stays there.
        for layer in self.modules():
            if layer in (self.actor.slot_out, self.actor.user_out):
                self.init_weights(layer, gain=0.0)
            elif isinstance(layer, nn.Linear):
                self.init_weights(layer, gain=1.0)
        # Likewise an input that training never sets has no effect where it is set.
        self.actor.slot_in.weight.data[:, SLOT_EXTRAS] = 0
        self.actor.user_in.weight.data[:, USER_EXTRAS] = 0
        # An agent that was trained without queues never limits the CPU where there are some.
        self.actor.slot_out.bias.data[_CPU] = 0.0 if self._own["queues"] else 1.0

    def get_distribution(self, obs: PyTorchObs) -> MixedDistribution:
        observations = cast(Tensor, obs).float()
        sizes = self.sizes
        present = observations[:, sizes.slot_in :: sizes.user_in]
        used_of_users = present.repeat_interleave(sizes.user_out, 1)
        used = torch.cat([torch.ones(len(observations), sizes.slot_out), used_of_users], 1)
        used[:, _MARGIN] = observations[:, SLOT.imperfect_csi]
        mean = self.actor(observations)[:, self._columns]
        return self.distribution_around(mean, self._columns, used[:, self._columns])

    def predict_values(self, obs: PyTorchObs) -> Tensor:
        if self.critic is None:
            return torch.zeros(len(obs), 1)
        return self.critic(cast(Tensor, obs).float())

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        distribution = self.get_distribution(obs)
        actions = distribution.get_actions(deterministic)
        return actions, self.predict_values(obs), distribution.log_prob(actions)

    def evaluate_actions(self, obs: PyTorchObs, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        distribution = self.get_distribution(obs)
        return self.predict_values(obs), distribution.log_prob(actions), distribution.entropy()

    def distribution_around(self, mean: Tensor, columns: Tensor, used: Tensor | float = 1.0) -> MixedDistribution:
        """The distribution of actions whose `mean` is made of these `columns` of the network's outputs."""
        n_slot = self.sizes.slot_out
        n_user = self.sizes.user_out
        # All users share their deviations, so each user's column stands for the same one of the first user.
        shared_columns = torch.where(columns < n_slot, columns, n_slot + (columns - n_slot) % n_user)
        is_offloading = shared_columns == n_slot
        return MixedDistribution(mean, self.log_std[shared_columns], is_offloading & self._own["binary"], used)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | self._own
