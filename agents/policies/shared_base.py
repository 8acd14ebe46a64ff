"""The interface of a problem's shared policy, whose weights all users share. It supplies what differs in training."""

from abc import abstractmethod
from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from agents.policies.late_optimizer import LateOptimizerPolicy
from agents.policies.user_set_network import Sizes
from jcsmc_gym import Scenario
from jcsmc_gym.envs.options import EnvOptions

# From one observation or a batch, and whether to be deterministic, to the action.
Actor = Callable[[NDArray[np.float32], bool], NDArray[np.float32]]


class SharedPolicyBase(LateOptimizerPolicy):
    """A policy for PPO and A2C on the structured beam and observation."""

    # In a family, so many groups of envs share a scenario. With too few, a step would spend most of its time in Python.
    groups_per_scenario: ClassVar[int]
    # The key of the info by which the reward is split among the users, if the critic can learn a value for each.
    users_earnings_key: ClassVar[str] = ""
    exchange = True  # whether a user's action may depend on the other users' entries of the observation
    gives_user_values = False  # in place of their sum; the trainer asks for that, and user_values.py says why

    @classmethod
    @abstractmethod
    def sizes_for(cls, scenario: Scenario, options: EnvOptions) -> Sizes:
        """The network's inputs and outputs in this env."""

    @classmethod
    @abstractmethod
    def keywords_for(cls, scenario: Scenario, options: EnvOptions, needs_critic: bool) -> dict[str, Any]:
        """Its own part of SB3's `policy_kwargs`, for this env."""

    @abstractmethod
    def actor_for_any_env(self) -> Actor:
        """A function that acts for any number of users, and not only for that of the policy's spaces."""


def shared_policy_of(options: EnvOptions) -> type[SharedPolicyBase]:
    """The shared policy of the problem that the options choose."""
    return resolve_name(options.registration.shared_policy)
