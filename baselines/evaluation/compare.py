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
            records = _run_policies(plan, pool)
            references = _run_references(plan, request.bound, pool)
        by_system[label] = _statistics(plan, label, records, references)

    if ONLY_SYSTEM.label in by_system:
        statistics = by_system[ONLY_SYSTEM.label]
    else:
        statistics = join_systems(scenario, plans, by_system)
    return Comparison(scenario, statistics.seed, statistics)


def _run_policies(plan: Plan, pool: Pool) -> dict[str, PolicyRecord]:
    by_name = {}
    for policy in plan.policies:
        records = policy.run(plan.eval_set, pool)
        policy.warn_if_binary(records)
        facts = dict(plan.facts[policy.name])
        if ignored := policy.ignored_changes():
            facts["changes_ignored"] = ignored
        by_name[policy.name] = PolicyRecord.of(records, policy.options_by_seed[0], facts)
    return by_name


def _run_references(plan: Plan, with_bound: bool, pool: Pool) -> dict[str, Record]:
    """The optimum's record for each offloading mode that a policy has, if the problem has an optimum."""
    evaluation = evaluation_of(plan.eval_set.system)
    if not evaluation.has_reference:
        return {}
    bounds = {}
    if with_bound:
        bounds["reward_bound"] = evaluation.reward_bounds(plan.eval_set, pool)
    references = {}
    for mode in dict.fromkeys(policy.offloading for policy in plan.policies):
        references[mode] = evaluation.reference(plan.eval_set, mode, pool) | bounds
    return references


def _statistics(plan: Plan, label: str, records: dict[str, PolicyRecord], references: dict[str, Record]) -> Statistics:
    """The results of the system that has this label."""
    eval_set = plan.eval_set
    optimum = {}
    for mode, record in references.items():
        optimum[mode] = PolicyRecord.of([record], eval_set.options_for(mode), {})
    n_broken = max(map(n_broken_slots, references.values()), default=0)
    conditions = _conditions(plan, label, n_broken)
    angles_deg = eval_set.first_slot().angles_deg
    evaluation = evaluation_of(eval_set.system)
    return evaluation.statistics(eval_set.scenario, eval_set.seed, conditions, angles_deg, records, optimum)


def _conditions(plan: Plan, label: str, n_broken: int) -> Conditions:
    """What the results say of the slots. `n_broken` are those in which an extension makes the reference violate."""
    eval_set = plan.eval_set
    family = None
    if eval_set.family is not None:
        family = eval_set.family.model_dump(mode="json", exclude_defaults=True)
    reward = None
    if eval_set.system.reward is not None:
        reward = str(eval_set.system.reward)
    warnings = plan.warnings
    if n_broken:
        consequence = "There is no score"
        if label:
            consequence += f" for {label}"
        warnings = [warn_of_broken_reference(n_broken, consequence), *warnings]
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
