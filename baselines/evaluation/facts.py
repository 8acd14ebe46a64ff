"""What the results say about each policy, such as how it was trained. results/storage.py lists the keys."""

from typing import Any

import numpy as np

from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.policy_groups import PolicyGroup
from baselines.evaluation.problem import evaluation_of
from baselines.evaluation.resolve_policy import sends_at_full_power
from baselines.evaluation.resolved_policy import ResolvedPolicy
from baselines.evaluation.rules import rule_text
from baselines.evaluation.training_context import NO_SLOTS
from jcsmc_gym.envs.recording import slot_hashes
from jcsmc_gym.errors import warn


def policy_facts(group: PolicyGroup, policy: ResolvedPolicy, eval_set: EvaluationSet) -> dict[str, Any]:
    first = group.members[0]
    facts = _training_facts(group, eval_set)
    if group.baseline:
        facts["baseline"] = group.baseline
        facts |= evaluation_of(eval_set.system).baseline_facts(group.baseline, first.options, eval_set)
    if eval_set.side_by_side and max(episode.shape[0] for episode in eval_set.episodes) > 1:
        facts["batched"] = policy.is_batched
    if first.rule:
        facts["rule"] = rule_text(first.rule)
    if sends_at_full_power(first, eval_set.system):
        facts["full_power"] = True
    facts["keeps_floor"] = policy.meets_threshold  # the stored name of this fact
    facts["seen_slots"] = count_seen(group, eval_set)
    return facts


def count_seen(group: PolicyGroup, eval_set: EvaluationSet) -> int:
    """How many of these slots the policy was trained on. Any at all draws a warning."""
    if eval_set.channels is None:
        return 0
    of_each_member = [member.context.training_hashes() for member in group.members]
    known = [hashes for hashes in of_each_member if hashes is not None]
    if len(known) < len(of_each_member):
        warn(
            f"{group.name}: its training file cannot be read, so these slots may be ones that it learnt from; "
            "put the file back to have that checked"
        )
    trained_on = np.concatenate([NO_SLOTS, *known])
    tested_on = slot_hashes(eval_set.channels[: eval_set.n_slots])
    n_seen = int(np.isin(tested_on, trained_on).sum())
    if n_seen:
        warn(
            f"{group.name}: {n_seen:,} of these {eval_set.n_slots:,} slots were used in its training, so its score may "
            "be far too high. Give the same split to training and evaluation (--split 70,10,20), or other channels"
        )
    return n_seen


def _training_facts(group: PolicyGroup, eval_set: EvaluationSet) -> dict[str, Any]:
    """The facts of all training seeds as one."""
    of_each_member = [member.context.facts for member in group.members]
    facts = dict(of_each_member[0])
    facts["warm_start"] = any(own.get("warm_start") for own in of_each_member)
    if "steps" in facts:
        algorithms = dict.fromkeys(own.get("algorithm", "?") for own in of_each_member)
        facts["algorithm"] = ", ".join(algorithms)
        facts["steps"] = [own.get("steps", 0) for own in of_each_member]
        facts["other_scenario"] = _was_trained_elsewhere(group, eval_set)
    facts.pop("learning", None)
    if all("learning" in own for own in of_each_member):
        facts["learning"] = [own["learning"] for own in of_each_member]
    return facts


def _was_trained_elsewhere(group: PolicyGroup, eval_set: EvaluationSet) -> bool:
    for member in group.members:
        if getattr(member.policy, "needs_env", False):  # a file that plain SB3 saved does not say where it was trained
            continue
        context = member.context
        if context.scenario is not None and (context.scenario, context.family) != (eval_set.scenario, eval_set.family):
            return True
        if tuple(context.options.get("extensions", ())) != eval_set.system.extensions:
            return True
    return False
