"""The steps of an evaluation: plan what is to be run, run the policies and the reference, and collect the results.

A policy passes through four forms:

    PolicyGroup     what the caller gave, with a `Member` for each training seed; `to_groups` makes it
    ResolvedPolicy  the same, fitted to the slots and ready to run; `resolve_policy` makes it
    Record          what a recorder has kept of running one seed; `run_policy` makes it
    PolicyRecord    the records of all seeds, from which `Comparison` computes its table

A `system` is the `EnvOptions` that all policies share, and `env_options` are those with one policy's own spaces.
With the argument `systems`, each `System` has its own plan and its own reference, and their results are joined.
"""

from importlib.metadata import version

from baselines.evaluation.plan import Plan, Request, make_plans
from baselines.evaluation.policy_groups import PolicyGroup
from baselines.evaluation.problem import evaluation_of
from baselines.evaluation.reference import as_reference, warn_if_violating
from baselines.evaluation.resolved_policy import ResolvedPolicy
from baselines.evaluation.results.comparison import Comparison
from baselines.evaluation.results.statistics import Conditions, PolicyRecord, Statistics
from baselines.evaluation.score import Record, n_broken_slots, warn_of_broken_reference
from baselines.evaluation.several_systems import join_systems
from baselines.evaluation.systems import ONLY_SYSTEM, naming_system
from baselines.workers.pool import Pool


def compare(groups: list[PolicyGroup], request: Request, pool: Pool) -> Comparison:
    """Run all policies on the same slots, in each system."""
    scenario, plans = make_plans(groups, request)
    for label, plan in plans.items():
        with naming_system(label):
            for policy in plan.policies:
                policy.try_without_extensions(plan.eval_set)

    by_system = {}
    for label, plan in plans.items():
        with naming_system(label):
            records = {policy.name: _run_policy(policy, plan, pool) for policy in plan.policies}
            references = _run_references(plan, records, request.bound, pool)
        by_system[label] = _statistics(plan, label, records, references)

    if ONLY_SYSTEM.label in by_system:
        statistics = by_system[ONLY_SYSTEM.label]
    else:
        statistics = join_systems(scenario, plans, by_system)
    return Comparison(scenario, statistics.seed, statistics)


def _run_policy(policy: ResolvedPolicy, plan: Plan, pool: Pool) -> list[Record]:
    records = policy.run(plan.eval_set, pool)
    policy.warn_if_binary(records)
    return records


def _run_references(plan: Plan, records: dict[str, list[Record]], with_bound: bool, pool: Pool) -> dict[str, Record]:
    """The reference's record for each offloading mode that a policy has, if the problem has scores."""
    reference = plan.reference
    if not reference.name:
        return {}
    evaluation = evaluation_of(plan.eval_set.system)
    bounds = {}
    if with_bound:
        bounds["reward_bound"] = evaluation.reward_bounds(plan.eval_set, pool)
    modes = dict.fromkeys(policy.offloading for policy in plan.policies)
    if reference.is_policy:
        (record,) = records[reference.name]
        return dict.fromkeys(modes, as_reference(record, plan.eval_set) | bounds)
    return {mode: evaluation.reference(reference.name, plan.eval_set, mode, pool) | bounds for mode in modes}


def _statistics(plan: Plan, label: str, records: dict[str, list[Record]], references: dict[str, Record]) -> Statistics:
    """The results of the system that has this label."""
    eval_set = plan.eval_set
    rows = {}
    for policy in plan.policies:
        facts = dict(plan.facts[policy.name])
        if ignored := policy.ignored_changes():
            facts["changes_ignored"] = ignored
        rows[policy.name] = PolicyRecord.of(records[policy.name], policy.options_by_seed[0], facts)

    reference_facts = {"reference": plan.reference.name}
    if plan.reference.is_policy:
        reference_facts["run_as_policy_in"] = rows[plan.reference.name].env.offloading
    if plan.reference.is_added:
        del rows[plan.reference.name]
    by_mode = {}
    for mode, record in references.items():
        by_mode[mode] = PolicyRecord.of([record], eval_set.options_for(mode), reference_facts)

    conditions = _conditions(plan, label, list(references.values()))
    angles_deg = eval_set.first_slot().angles_deg
    evaluation = evaluation_of(eval_set.system)
    return evaluation.statistics(eval_set.scenario, eval_set.seed, conditions, angles_deg, rows, by_mode)


def _conditions(plan: Plan, label: str, references: list[Record]) -> Conditions:
    """What the results say of the slots and of the reference."""
    eval_set = plan.eval_set
    family = None
    if eval_set.family is not None:
        family = eval_set.family.model_dump(mode="json", exclude_defaults=True)
    reward = None
    if eval_set.system.reward is not None:
        reward = str(eval_set.system.reward)
    warnings = plan.warnings
    n_broken = max(map(n_broken_slots, references), default=0)
    if n_broken:
        consequence = "There is no score"
        if label:
            consequence += f" for {label}"
        warnings = [warn_of_broken_reference(plan.reference.name, n_broken, consequence), *warnings]
    else:
        of_modes = dict.fromkeys(warn_if_violating(plan.reference, record) for record in references)
        warnings = [*filter(None, of_modes), *warnings]
    return Conditions(
        episode_slots=eval_set.length,
        independent_slots=eval_set.independent,
        lasting_episodes=eval_set.clustered,
        channels=plan.channels,
        version=version("jcsmc-gym"),
        family=family,
        reward=reward,
        notes=plan.notes,
        columns=plan.columns,
        warm_up_slots=eval_set.warm_up_slots,
        warnings=warnings,
        has_score=not n_broken,
        sensing_columns=eval_set.sensing_columns,
    )
