"""The shared policy for the paper's problem. It works for any number of users and antennas."""

from collections.abc import Sequence
from typing import Any, NoReturn, cast

import torch
from gymnasium.spaces import Box
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from agents.policies.gaussian import gaussian_entropy, gaussian_log_density
from agents.policies.shared_actor import SharedActor
from agents.policies.shared_base import Actor, SharedPolicyBase
from agents.policies.user_set_network import CPU_OUTPUT, MARGIN_OUTPUT, Sizes, UserSetNetwork
from jcsmc_gym import Scenario
from jcsmc_gym.envs.observations.structured import SLOT, SLOT_EXTRAS, USER_EXTRAS
from jcsmc_gym.envs.options import EnvOptions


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


class SharedPolicy(SharedPolicyBase):
    """A policy for PPO and A2C on the structured beam and observation. With no `critic`, every value is 0."""

    observation_space: Box
    action_space: Box
    groups_per_scenario = 8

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

    @classmethod
    def sizes_for(cls, scenario: Scenario, options: EnvOptions) -> Sizes:
        return Sizes.of(scenario, options)

    @classmethod
    def keywords_for(cls, scenario: Scenario, options: EnvOptions, needs_critic: bool) -> dict[str, Any]:
        keywords = {
            "optimizer_kwargs": {"eps": 1e-5, "fused": True},
            "binary": options.offloading == "binary",
            "queues": options.queues,
        }
        sizes = cls.sizes_for(scenario, options)
        if sizes != Sizes():
            keywords["sizes"] = list(sizes)
        keywords["critic"] = needs_critic
        return keywords

    def actor_for_any_env(self) -> Actor:
        return SharedActor(self)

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
        self.actor.slot_out.bias.data[CPU_OUTPUT] = 0.0 if self._own["queues"] else 1.0

    def get_distribution(self, obs: PyTorchObs) -> MixedDistribution:
        observations = cast(Tensor, obs).float()
        sizes = self.sizes
        present = observations[:, sizes.slot_in :: sizes.user_in]
        used_of_users = present.repeat_interleave(sizes.user_out, 1)
        used = torch.cat([torch.ones(len(observations), sizes.slot_out), used_of_users], 1)
        used[:, MARGIN_OUTPUT] = observations[:, SLOT.imperfect_csi]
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
