"""The slots on which a training run is watched and its best model chosen."""

from collections.abc import Sequence
from dataclasses import replace

from baselines.evaluation.choices import choose_modes, warn_if_past_training
from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.policy_groups import PolicyGroup
from baselines.evaluation.problem import evaluation_of
from baselines.evaluation.recognise import to_groups
from baselines.evaluation.reference import Reference, as_reference, warn_if_violating
from baselines.evaluation.resolve_policy import resolve_policy
from baselines.evaluation.resolved_policy import ResolvedPolicy
from baselines.evaluation.score import Record, n_broken_slots, warn_of_broken_reference
from baselines.solvers.registry import GREEDY
from baselines.workers.pool import IN_PROCESS, Pool
from jcsmc_gym import InputError

_EPISODE_SLOTS = 10  # many short episodes cover more geometries than a few long ones
# The paper's algorithm for each offloading mode, at the authors' stopping rule.
_PAPERS = {"partial": {"WMMSE-AO": "wmmse:tolerance=3e-4"}, "binary": {"ADMM-AO": "admm:tolerance=3e-4"}}


class Validation:
    """The same slots for every training seed, and none that `evaluate` uses. Baselines are run once."""

    def __init__(
        self,
        eval_set: EvaluationSet,
        offloading: str,
        compared: list[PolicyGroup],
        reference: Reference,
        pool: Pool,
    ) -> None:
        """`eval_set` says where the agent trains, and on how many slots it is to be validated.

        If it has `episode_slots`, no episode is longer. A `reference` that is a policy is among those `compared`.
        """
        self.eval_set = replace(eval_set, purpose="validation", episode_slots=_episode_slots(eval_set))
        self.eval_set.warn_if_short()
        self._evaluation = evaluation_of(eval_set.system)
        self.by_reward = self._evaluation.is_judged_by_reward(eval_set.system)
        self._offloading = offloading
        policies = resolve_compared(compared, self.eval_set, offloading)
        reference = reference.in_systems([self.eval_set])
        self.reference_name = reference.name
        if reference.own_name == GREEDY and eval_set.system.reward is not None:
            self.reference_name = f"rate-{GREEDY}"  # unlike the baseline, it ignores the user's reward

        self.compared: dict[str, Record] = {}
        if reference.own_name:
            record = self._evaluation.reference(reference.name, self.eval_set, offloading, pool)
            self.compared[self.reference_name] = record
        for policy in policies:
            label = policy.name
            if label in self.compared:  # the reference keeps its name; a baseline of that name may know less
                if policy.repeats == label:
                    continue
                label += "-baseline"
            (self.compared[label],) = policy.run(self.eval_set, pool)

        self.reference = self.compared.get(self.reference_name)
        if reference.is_policy:
            self.reference = as_reference(self.compared[reference.name], self.eval_set)
        if self.reference is not None and (n_broken := n_broken_slots(self.reference)):
            warn_of_broken_reference(reference.name, n_broken, "There is no validation score")
        elif self.reference is not None:
            warn_if_violating(reference, self.reference)
        self.headline = self._evaluation.headline(self.reference)
        self.angles_deg = self.eval_set.first_slot().angles_deg

    def run(self, agent: PolicyGroup) -> Record:
        """The record of the agent as it is now."""
        warn_if_past_training([agent], self.eval_set)
        policy = resolve_policy(agent, self.eval_set, self._offloading, self._offloading)
        (record,) = policy.run(self.eval_set, IN_PROCESS)
        return record

    def summary(self, record: Record) -> dict[str, float]:
        """The values that TensorBoard shows, among them the `headline`."""
        return self._evaluation.summary(record, self.reference)


def named_baselines(specs: Sequence[str], offloading: str) -> list[PolicyGroup]:
    """Only baselines, so that no stored file can make code run. "paper" is the paper's algorithm for the mode."""
    groups = []
    for spec in specs:
        if spec == "paper":
            groups += to_groups(_PAPERS[offloading])
        else:
            groups += to_groups(spec)
    return groups


def resolve_compared(groups: list[PolicyGroup], eval_set: EvaluationSet, offloading: str) -> list[ResolvedPolicy]:
    """Raises an error for a policy that cannot be drawn beside an agent of this offloading mode."""
    for group, mode in zip(groups, choose_modes(groups, offloading, eval_set.system), strict=True):
        if mode != offloading or len(group.members) > 1:
            raise InputError(f"{group.name}: expected one policy with the agent's {offloading} offloading")
    return [resolve_policy(group, eval_set, offloading, offloading) for group in groups]


def _episode_slots(eval_set: EvaluationSet) -> int:
    length = _EPISODE_SLOTS
    if eval_set.stages.links_slots or eval_set.family:
        length = replace(eval_set, episode_slots=None).length
    if eval_set.episode_slots is not None:
        length = min(length, eval_set.episode_slots)
    return length
