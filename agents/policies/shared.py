"""An SB3 policy whose weights all users share, so that it works for any number of users and antennas."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.distributions import Distribution
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from agents.policies.late_optimizer import LateOptimizerPolicy
from jcsmc_gym import Scenario
from jcsmc_gym.envs.actions.structured import BEAM_ENTRIES
from jcsmc_gym.envs.extensions.probe import describe_extensions
from jcsmc_gym.envs.observations.structured import SLOT, SLOT_ENTRIES, SLOT_EXTRAS, USER_ENTRIES, USER_EXTRAS
from jcsmc_gym.envs.options import EnvOptions

_MARGIN, _CPU, _N_SLOT_OUTPUTS = BEAM_ENTRIES, BEAM_ENTRIES + 1, BEAM_ENTRIES + 2


class Sizes(NamedTuple):
    """The network's inputs and outputs for the slot and for each user. Extensions add to all four."""

    slot_in: int = SLOT_ENTRIES
    user_in: int = USER_ENTRIES
    slot_out: int = _N_SLOT_OUTPUTS
    user_out: int = 1

    @classmethod
    def of(cls, scenario: Scenario, options: EnvOptions) -> "Sizes":
        extensions = describe_extensions(scenario, options)
        return cls(*map(sum, zip(cls(), [*extensions.observed_entries, *extensions.action_entries], strict=True)))

    def columns(self, n_users: int, margin: bool, queues: bool) -> list[int]:
        """Which of the network's outputs make up an env's action."""
        users = np.arange(n_users * self.user_out).reshape(n_users, -1) + self.slot_out
        own = [*range(BEAM_ENTRIES), *[_MARGIN] * margin, *users[:, 0].tolist(), *[_CPU] * queues]
        return [*own, *range(_N_SLOT_OUTPUTS, self.slot_out), *users[:, 1:].ravel().tolist()]


class UserSetNetwork(nn.Module):
    """From a structured observation to outputs for the slot and for each user, in whatever order they come.

    Each user is encoded alone, the codes' mean and maximum join the slot's, and the result goes back to each user.
    """

    sizes = Sizes()  # for pickles of earlier releases

    def __init__(self, widths: list[int], activation: type[nn.Module], sizes: Sizes) -> None:
        super().__init__()
        first, narrow = widths[0], max(widths[0] // 2, 1)
        self.act, self.sizes = activation(), sizes
        self.slot_in, self.slot_to_user = nn.Linear(sizes.slot_in, first), nn.Linear(first, narrow)
        self.user_in, self.user_code = nn.Linear(sizes.user_in, narrow), nn.Linear(narrow, narrow)
        self.trunk = nn.ModuleList(nn.Linear(*pair) for pair in pairwise([first + 2 * narrow, *widths]))
        self.slot_out = nn.Linear(widths[-1], sizes.slot_out)
        if sizes.user_out:
            self.back_to_user, self.user_again = nn.Linear(widths[-1], narrow), nn.Linear(narrow, narrow)
            self.user_last, self.user_out = nn.Linear(narrow, narrow), nn.Linear(narrow, sizes.user_out)

    def forward(self, observations: Tensor) -> Tensor:
        """(rows, outputs). A row that repeats the one before it, as in a group, is worked out once."""
        new = torch.ones(len(observations), dtype=torch.bool)
        new[1:] = (observations[1:] != observations[:-1]).any(1)
        return outputs_of(self, self.sizes, observations[new])[new.cumsum(0) - 1]


def outputs_of(layers: Any, sizes: Sizes, observations: Any) -> Any:
    """The network's forward pass, for its torch layers and tensors or for NumPy's."""
    xp, act = torch if isinstance(observations, Tensor) else np, layers.act
    users = observations[:, sizes.slot_in :].reshape(len(observations), -1, sizes.user_in)
    present = users[..., :1]
    slot = act(layers.slot_in(observations[:, : sizes.slot_in]))
    codes = act(layers.user_code(act(layers.user_in(users) + layers.slot_to_user(slot)[:, None])))
    mean, highest = (codes * present).sum(1) / present.sum(1), xp.amax(codes + 1e4 * (present - 1), 1)
    whole = xp.concatenate([slot, mean, highest], 1)
    for layer in layers.trunk:
        whole = act(layer(whole))
    if not hasattr(layers, "user_out"):
        return layers.slot_out(whole)
    codes = act(layers.user_last(act(layers.user_again(codes) + layers.back_to_user(whole)[:, None])))
    return xp.concatenate([layers.slot_out(whole), layers.user_out(codes).reshape(len(codes), -1)], 1)


class MixedDistribution(Distribution):
    """Gaussian entries, and entries of ±1 whose `mean` is a logit. Only those that are `used` count."""

    def __init__(self, mean: Tensor, log_std: Tensor, two_valued: Tensor, used: Tensor | float) -> None:
        self._mean, self._log_std, self._two_valued, self._used = mean, log_std, two_valued, used

    def log_prob(self, actions: Tensor) -> Tensor:
        gaussian = -0.5 * ((actions - self._mean) / self._log_std.exp()) ** 2 - self._log_std - 0.9189385
        return self._total(logsigmoid(actions * self._mean), gaussian)

    def entropy(self) -> Tensor:
        chance = self._mean.sigmoid()
        of_choice = -chance * logsigmoid(self._mean) - (1 - chance) * logsigmoid(-self._mean)
        return self._total(of_choice, self._log_std + 1.4189385)

    def sample(self) -> Tensor:
        choice = torch.where(torch.rand_like(self._mean) < self._mean.sigmoid(), 1.0, -1.0)
        return torch.where(self._two_valued, choice, self._mean + self._log_std.exp() * torch.randn_like(self._mean))

    def mode(self) -> Tensor:
        return self._mean

    def _total(self, two_valued: Tensor, gaussian: Tensor) -> Tensor:
        return (torch.where(self._two_valued, two_valued, gaussian) * self._used).sum(1)

    def _unused(self, *_: Any, **__: Any) -> Any:
        raise NotImplementedError("SharedPolicy builds its distribution itself")

    proba_distribution_net = proba_distribution = actions_from_params = log_prob_from_params = _unused


class SharedPolicy(LateOptimizerPolicy):
    """For PPO and A2C, on the structured beam and observation. With no `critic`, every value is 0."""

    def __init__(
        self,
        *arguments: Any,
        binary: bool = False,
        queues: bool = False,
        critic: bool = True,
        sizes: Sequence[int] = (),
        **keywords: Any,
    ) -> None:
        self._own: dict[str, Any] = {"binary": binary, "queues": queues, "critic": critic, "sizes": list(sizes)}
        super().__init__(*arguments, **keywords)

    @property
    def sizes(self) -> Sizes:
        return Sizes(*self._own.get("sizes", ()))

    def _build(self, lr_schedule: Any) -> None:
        queues, critic, sizes = self._own["queues"], self._own["critic"], self.sizes
        widths = self.net_arch if isinstance(self.net_arch, list) else self.net_arch["pi"]
        self.actor = UserSetNetwork(widths, self.activation_fn, sizes)
        self.critic = (
            UserSetNetwork(widths, self.activation_fn, sizes._replace(slot_out=1, user_out=0)) if critic else None
        )
        for layer in self.modules():
            if isinstance(layer, nn.Linear):
                # The policy starts at the zero action, and an output that is never trained stays there.
                last = layer in (self.actor.slot_out, self.actor.user_out)
                self.init_weights(layer, gain=0.0 if last else 1.0)
        # Likewise an input that training never sets has no effect where it is set.
        self.actor.slot_in.weight.data[:, SLOT_EXTRAS], self.actor.user_in.weight.data[:, USER_EXTRAS] = 0, 0
        self.actor.slot_out.bias.data[_CPU] = 0.0 if queues else 1.0
        self.log_std = nn.Parameter(torch.full((sizes.slot_out + sizes.user_out,), float(self.log_std_init)))

        n_users = (self.observation_space.shape[0] - sizes.slot_in) // sizes.user_in  # type: ignore[index]
        margin = self.action_space.shape[0] > len(sizes.columns(n_users, False, queues))  # type: ignore[index]
        self._columns = torch.tensor(sizes.columns(n_users, margin, queues))
        self._first_rate = lr_schedule(1)

    def get_distribution(self, obs: Any) -> MixedDistribution:
        obs, sizes = obs.float(), self.sizes
        present = obs[:, sizes.slot_in :: sizes.user_in].repeat_interleave(sizes.user_out, 1)
        used = torch.cat([torch.ones(len(obs), sizes.slot_out), present], 1)
        used[:, _MARGIN] = obs[:, SLOT.imperfect_csi]
        return self.around(self.actor(obs)[:, self._columns], self._columns, used[:, self._columns])

    def predict_values(self, obs: Any) -> Tensor:
        return torch.zeros(len(obs), 1) if self.critic is None else self.critic(obs.float())

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        distribution = self.get_distribution(obs)
        actions = distribution.get_actions(deterministic)
        return actions, self.predict_values(obs), distribution.log_prob(actions)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        distribution = self.get_distribution(obs)
        return self.predict_values(obs), distribution.log_prob(actions), distribution.entropy()

    def around(self, mean: Tensor, picked: Tensor, used: Tensor | float = 1.0) -> MixedDistribution:
        """The distribution of actions, given those of the network's outputs that are `picked`."""
        n_slot, n_user = self.sizes.slot_out, self.sizes.user_out
        kinds = torch.where(picked < n_slot, picked, n_slot + (picked - n_slot) % n_user)  # all users share theirs
        return MixedDistribution(mean, self.log_std[kinds], (kinds == n_slot) & self._own["binary"], used)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | self._own
