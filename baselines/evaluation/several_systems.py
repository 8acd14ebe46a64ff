"""The results of each system, joined into those of one comparison."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

from baselines.evaluation.channel_changes import have_same_fading
from baselines.evaluation.plan import Plan
from baselines.evaluation.results.statistics import Conditions, PolicyRecord, Statistics
from baselines.evaluation.systems import row_label
from jcsmc_gym import Scenario

BySystem = Mapping[str, Statistics]


def join_systems(scenario: Scenario, plans: Mapping[str, Plan], by_system: BySystem) -> Statistics:
    """One table with a row for each policy in each system. `scenario` is the one that the systems have changed."""
    first = next(iter(by_system.values()))
    records = {}
    for policy in first.records:
        for system, statistics in by_system.items():
            record = statistics.records[policy]
            facts = record.facts | {"policy": policy, "system": system}
            if statistics is not first:  # an agent has learnt only once
                facts.pop("learning", None)
            records[row_label(policy, system)] = record._replace(facts=facts)

    optimum: dict[str, PolicyRecord] = {}
    for system, statistics in by_system.items():
        for mode, record in statistics.optimum.items():
            optimum[row_label(mode, system)] = record
    conditions = _joined_conditions(plans, by_system)
    return replace(first, scenario=scenario, conditions=conditions, records=records, optimum=optimum)


def _joined_conditions(plans: Mapping[str, Plan], by_system: BySystem) -> Conditions:
    """The plans agree on the slots. Those of all systems count as linked if those of any system are."""
    own = {label: statistics.conditions for label, statistics in by_system.items()}
    first = next(iter(own.values()))
    return first._replace(
        independent_slots=all(each.independent_slots for each in own.values()),
        lasting_episodes=any(each.lasting_episodes for each in own.values()),
        notes=_joined_sentences({label: each.notes for label, each in own.items()}, in_runs=True),
        warnings=_joined_sentences({label: each.warnings for label, each in own.items()}, in_runs=False),
        has_score=any(each.has_score for each in own.values()),
        systems={label: _system_facts(plans, label, by_system[label]) for label in plans},
    )


def _system_facts(plans: Mapping[str, Plan], label: str, statistics: Statistics) -> dict[str, Any]:
    """What the results say of one system. results/storage.py lists the keys."""
    eval_set = plans[label].eval_set
    first_eval_set = next(iter(plans.values())).eval_set
    return {
        "changes": plans[label].changes,
        "scenario": eval_set.scenario.model_dump(mode="json"),
        "same_fading": have_same_fading(first_eval_set, eval_set),
        "reward_scale_mbps": eval_set.reward_scale_mbps,
        "has_score": statistics.conditions.has_score,
        "angles_deg": statistics.angles_deg.tolist(),
    }


def _joined_sentences(by_system: Mapping[str, Sequence[str]], in_runs: bool) -> list[str]:
    """Each sentence once. One that holds only for some systems, or a run of such, begins with their names."""
    systems_of: dict[str, list[str]] = {}
    for label, sentences in by_system.items():
        for sentence in sentences:
            systems_of.setdefault(sentence, []).append(label)

    of_all = [sentence for sentence, labels in systems_of.items() if len(labels) == len(by_system)]
    of_some = [sentence for sentence in systems_of if sentence not in of_all]
    if not in_runs:  # table.tex shows only the start of each warning, so none may follow another
        return of_all + [f"In {' and '.join(systems_of[sentence])}: {sentence}" for sentence in of_some]
    runs = []
    for labels, run in groupby(of_some, key=systems_of.__getitem__):
        runs.append(f"In {' and '.join(labels)}: {' '.join(run)}")
    return of_all + runs
