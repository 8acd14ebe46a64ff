"""The choice of the reference, which is the policy that scores and a sweep's bands are measured against.

It is either one of the problem's own references, which is run on the true channels in each offloading mode, or any
other policy, which is run like the rest.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from baselines.evaluation.evaluation_set import EvaluationSet, feasible_slots
from baselines.evaluation.policy_groups import PolicyGroup
from baselines.evaluation.problem import evaluation_of
from baselines.evaluation.score import Record
from baselines.solvers.registry import GREEDY, REFERENCES
from jcsmc_gym import InputError
from jcsmc_gym.errors import warn


class Reference(NamedTuple):
    """A reference. Without a name, it follows the system."""

    name: str = ""  # one of the problem's own, or the label of a policy
    is_policy: bool = False
    is_added: bool = False  # the policy is run only because it is the reference
    is_listed: bool = False  # one of the problem's own is among the policies too, under the same name

    @property
    def own_name(self) -> str:
        """Its name if it is one of the problem's own, and otherwise ""."""
        if self.is_policy:
            return ""
        return self.name

    def in_systems(self, eval_sets: Sequence[EvaluationSet]) -> "Reference":
        """The one reference of all these slots. It has no name if the problem has no scores."""
        system = eval_sets[0].system
        evaluation = evaluation_of(system)
        if not evaluation.has_reference and self.name:
            raise InputError(
                f"reference: there is no score for {system.registration.title}; leave it out, and compare the "
                "policies by their paired differences"
            )
        if self.is_listed and self.name == GREEDY and system.reward is not None:  # only the listed one maximises that
            return Reference(self.name, is_policy=True)
        if self.name or not evaluation.has_reference:
            return self
        return Reference(evaluation.default_reference(eval_sets))


def read_reference(
    given: object,
    groups: list[PolicyGroup],
    load: Callable[[list[object]], list[PolicyGroup]],
    further_labels: Collection[str] = (),
) -> tuple[Reference, list[PolicyGroup]]:
    """The reference that the caller has given, and the policies to run. A new policy is added to them.

    Args:
        given: None, the label of a policy, or a policy in any form that `evaluate` takes.
        groups: The other policies.
        load: Makes the groups of a list of policies.
        further_labels: Those of policies that are not yet among the `groups`.
    """
    if given is None:
        return Reference(), groups
    by_label = {group.name: group for group in groups}
    if isinstance(given, str) and given in further_labels:
        return Reference(given, is_policy=True), groups
    if isinstance(given, str) and given in by_label:
        group = by_label[given]
    else:
        group = _loaded(given, groups, load)

    if group.name in REFERENCES and group.name == group.plain_baseline and not group.members[0].in_pair:
        return Reference(group.name, is_listed=group in groups), groups
    if len(group.members) > 1:
        raise InputError(f"reference: expected one policy, got {len(group.members)} training seeds; choose one of them")
    if group in groups:
        return Reference(group.name, is_policy=True), groups
    if group.name in by_label:
        group = replace(group, name=f"{group.name} (reference)")
    return Reference(group.name, is_policy=True, is_added=True), [*groups, group]


def _loaded(given: object, groups: list[PolicyGroup], load: Callable[[list[object]], list[PolicyGroup]]) -> PolicyGroup:
    """The group of a policy. An object that is listed too keeps its group, and so is run once."""
    for group in groups:
        if len(group.members) == 1 and group.members[0].policy is given:
            return group
    try:
        (group,) = load([given])
    except InputError as error:
        raise InputError(f"reference: {error}") from None
    return group


def as_reference(record: Record, eval_set: EvaluationSet) -> Record:
    """A policy's record with the mark of the feasible slots, which a reference carries."""
    return record | {"servable": np.concatenate([feasible_slots(episode) for episode in eval_set.episodes])}


def warn_if_violating(reference: Reference, record: Record) -> str:
    """Warn if the reference violates the threshold where another policy might not. Returns the warning, or ""."""
    n_violations = np.sum(record["servable"] & ~record["sensing_ok"])
    if not n_violations or reference.own_name == "optimum":  # `n_broken_slots` tells which of its violations matter
        return ""
    message = (
        f"The scores may be too high: their reference, {reference.name}, violates the sensing threshold in "
        f"{n_violations:,} of the {record['servable'].sum():,} slots."
    )
    warn(message)
    return message
