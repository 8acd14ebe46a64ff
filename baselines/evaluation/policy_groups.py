"""The policies that a caller has given, each with what is known of the env that it was made for."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from baselines.evaluation.adapters import Network
from baselines.evaluation.joint_policy import JointPolicy
from baselines.evaluation.problem import evaluation_of
from baselines.evaluation.rules import Rule
from baselines.evaluation.run import Runnable
from baselines.evaluation.training_context import TrainingContext
from baselines.evaluation.wrapped_network import WrappedNetwork
from baselines.solvers.registry import GREEDY, REFERENCES
from jcsmc_gym import Scenario
from jcsmc_gym.envs.options import EnvOptions


@dataclass(frozen=True, eq=False)
class Member:
    """One policy, or one training seed of it, before it has been fitted to the slots."""

    factory: Runnable  # makes its `Policy` function, unless it is a `WrappedNetwork`, which steps an env instead
    context: TrainingContext = field(default_factory=TrainingContext)
    policy: Any = None  # the user's function or object; None for a baseline
    baseline: str = ""  # its name
    options: dict[str, Any] = field(default_factory=dict)  # the baseline's
    is_stateful: bool = False  # its network or its wrappers may carry something from slot to slot
    source: str = ""  # identifies a baseline or saved weights across processes
    rule: Rule = None  # for the actions of the user's extensions
    asks_for: tuple[str, ...] = ()  # the parts of the system that its pair, or `make_policy`, has set for it
    in_pair: bool = False  # it was given as (policy, env)

    @property
    def is_network(self) -> bool:
        return hasattr(self.policy, "predict")

    @property
    def wrapped(self) -> bool:
        return isinstance(self.factory, WrappedNetwork)

    def network_in(self, scenario: Scenario, env_options: EnvOptions) -> Network:
        """The object that maps this env's observation to its action."""
        if isinstance(self.policy, JointPolicy):
            return self.policy.in_env(scenario, env_options)
        return self.policy

    def options_it_lacks(self, system: EnvOptions) -> dict[str, Any]:
        """The options of the system that the policy was made without, with its own values."""
        keys = ["power_control"]
        if self.is_network:  # a function or a baseline is simply shown the slot that the extensions leave
            keys.append("extensions")
        own = self.context.options
        left_out = {}
        for key in keys:
            if getattr(system, key) and key in own and not own[key]:
                left_out[key] = own[key]
        return left_out

    def as_trained(self, env_options: EnvOptions) -> EnvOptions:
        """The options without what the policy lacks, which gives it the spaces that it was trained with."""
        return env_options.replace(**self.options_it_lacks(env_options))


@dataclass(frozen=True, eq=False)
class PolicyGroup:
    """One row of a comparison: a policy, or several training seeds of it."""

    name: str
    members: list[Member]

    @property
    def baseline(self) -> str:
        """The baseline's name, if it is one."""
        return self.members[0].baseline

    @property
    def plain_baseline(self) -> str:
        """The baseline's name, if it is one and has neither options nor a rule."""
        if any(member.options or member.rule or member.baseline != self.baseline for member in self.members):
            return ""
        return self.baseline

    def same_as_reference(self, system: EnvOptions) -> str:
        """The problem's own reference from which it differs only by what it knows of the channels, or ""."""
        name = self.plain_baseline
        if name not in REFERENCES or not evaluation_of(system).has_reference:
            return ""
        if any(member.options_it_lacks(system) for member in self.members):
            return ""
        if name == GREEDY and system.reward is not None:  # as a reference, it maximises the default reward
            return ""
        return name


def members_of(groups: Iterable[PolicyGroup]) -> list[Member]:
    """The members of all groups."""
    members = []
    for group in groups:
        members += group.members
    return members
