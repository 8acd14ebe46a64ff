"""The three steps of an evaluation: resolve what is to be run, run it, and summarise it.

    PolicyGroup     what the caller gave, with a `PolicyRun` for each training seed (policies.py)
    ResolvedPolicy  the same, checked against the slots, with a factory of the `Policy` function (compatibility.py)
    Record          the values of each slot, from running that function (run.py)
    PolicyRecord    the records of all seeds, from which `Comparison` computes its table (results/)

No Gymnasium env is stepped: run.py drives the envs' `Simulator` itself, and an `env` here is only its `EnvOptions`.
"""

from functools import partial
from importlib.metadata import version

import numpy as np

from baselines.evaluation.plan import Plan, Request, make_plan
from baselines.evaluation.policies import PolicyGroup
from baselines.evaluation.results.comparison import Comparison, TaskComparison
from baselines.evaluation.results.statistics import Conditions, PolicyRecord
from baselines.evaluation.run import check_mode, optimum_record, reward_bounds, run_resolved, try_without_extensions
from baselines.evaluation.score import Record, n_broken_slots, warn_of_broken_reference
from baselines.workers.pool import Pool


def compare(groups: list[PolicyGroup], request: Request, pool: Pool) -> Comparison:
    plan = make_plan(groups, request)
    eval_set, records, bounds = plan.eval_set, {}, {}
    for policy in plan.policies:
        try_without_extensions(policy, eval_set)
    for policy in plan.policies:
        records[policy.name] = run_resolved(policy, eval_set, pool)
        check_mode(policy, records[policy.name])
    if request.bound:
        jobs = [partial(reward_bounds, episode) for episode in eval_set.episodes]
        bounds["reward_bound"] = np.concatenate(pool.run(jobs, "bound"))
    modes = dict.fromkeys(policy.offloading for policy in plan.policies if not eval_set.system.tasks)
    optima = {mode: optimum_record(eval_set, mode, pool) | bounds for mode in modes}
    return _summarise(plan, records, optima)


def _summarise(plan: Plan, records: dict[str, list[Record]], optima: dict[str, Record]) -> Comparison:
    eval_set, by_policy = plan.eval_set, {}
    for policy in plan.policies:
        facts = plan.facts[policy.name]
        if ignored := sorted({key for factory in policy.factories for key in getattr(factory, "ignored", ())}):
            facts = facts | {"changes_ignored": ignored}
        by_policy[policy.name] = PolicyRecord.of(records[policy.name], policy.envs[0], facts)
    optimum = {mode: PolicyRecord.of([record], eval_set.env(mode), {}) for mode, record in optima.items()}
    family = eval_set.family.model_dump(mode="json", exclude_defaults=True) if eval_set.family else None
    reward = None if eval_set.system.reward is None else str(eval_set.system.reward)
    warnings = plan.warnings
    n_broken = max(map(n_broken_slots, optima.values()), default=0)
    if n_broken:
        warnings = [warn_of_broken_reference(n_broken, "There is no score"), *warnings]
    conditions = Conditions(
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
    )
    angles_deg = eval_set.first_slot().angles_deg
    kind = TaskComparison if eval_set.system.tasks else Comparison
    return kind(eval_set.scenario, eval_set.seed, conditions, angles_deg, by_policy, optimum)
