"""A comparison's statistics as the contents of a results.json and as the state in a pickle, and back.

Besides the caption, the summary and the differences, the file has the fields of `Conditions`, and these keys:

    policies       each policy's values of every slot or, with tasks, of every episode, and its facts
    optimum        the same for the reference of each mode, whose name is under `reference`. If it was run like the
                   policies, `run_as_policy_in` has its mode
    servable       in the reference's values, marks the feasible slots
    warm_up_slots  is null in results from before there was a warm-up
    systems        the `changes`, `scenario`, `same_fading`, `reward_scale_mbps`, `has_score` and `angles_deg` of each

A policy's facts are those of these that apply:

    algorithm, steps, learning   an agent's algorithm, training steps and learning curves
    wrappers                     those that it was run with; `wrappers_left_out` could not be used
    changes_ignored              what they changed besides the action
    policy, system               with several systems, the two parts of its label
    baseline                     the name of its solver
    rule, full_power             its rule for the extensions, and whether it made no use of power control
    batched                      with tasks, whether it decided many episodes in one call
    seen_slots                   how many of the evaluated slots it was trained on
    keeps_floor                  whether it is certain to meet the sensing threshold in every feasible slot
"""

from typing import Any

import numpy as np
import pandas as pd

from baselines.evaluation.problem import evaluation_of
from baselines.evaluation.results import older_formats
from baselines.evaluation.results.caption import caption
from baselines.evaluation.results.statistics import Conditions, PolicyRecord, Row, Statistics
from jcsmc_gym import Scenario
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.io.versions import FORMAT_VERSIONS
from jcsmc_gym.physics.algebra import Real


def to_json(statistics: Statistics, mixed_modes: bool) -> dict[str, Any]:
    """The contents of a results.json."""
    summary = statistics.table.reset_index().to_dict("records")
    differences = statistics.differences(mixed_modes)
    return {
        "format_version": FORMAT_VERSIONS["results"],
        "caption": caption(statistics),
        "summary": [_without_nan(row) for row in summary],
        "differences": [_without_nan(row) for row in differences],
        "n_slots": statistics.n_slots,
        "n_unservable": statistics.n_infeasible,
        "seed": statistics.seed,
        **statistics.conditions._asdict(),
        "scenario": statistics.scenario.model_dump(mode="json"),
        "angles_deg": statistics.angles_deg.tolist(),
        "policies": {name: _record_to_json(record) for name, record in statistics.records.items()},
        "optimum": {mode: _record_to_json(record) for mode, record in statistics.optimum.items()},
    }


def from_json(data: dict[str, Any]) -> Statistics:
    """The statistics in a results.json of any format. This uses up `data`."""
    scenario = Scenario(**data["scenario"])
    older_formats.upgrade_json(data, scenario)
    conditions = {name: data[name] for name in Conditions._fields if name in data}
    return _restore(
        scenario=scenario,
        seed=data["seed"],
        conditions=Conditions(**conditions),
        angles_deg=np.array(data["angles_deg"], float),
        records={name: _record_from_json(each) for name, each in data["policies"].items()},
        optimum={mode: _record_from_json(each) for mode, each in data["optimum"].items()},
    )


def to_pickle_state(statistics: Statistics) -> dict[str, Any]:
    """Only what was measured, so that a later release computes its own table from it."""
    return {
        "scenario": statistics.scenario,
        "seed": statistics.seed,
        "_conditions": statistics.conditions,
        "_angles_deg": statistics.angles_deg,
        "_records": statistics.records,
        "_optimum": statistics.optimum,
    }


def from_pickle_state(stored_state: dict[str, Any]) -> Statistics:
    """The statistics in a pickle of any release."""
    state = older_formats.upgraded_pickle_state(stored_state)
    return _restore(
        scenario=state["scenario"],
        seed=state["seed"],
        conditions=state["_conditions"],
        angles_deg=state["_angles_deg"],
        records=state["_records"],
        optimum=state["_optimum"],
    )


def _restore(
    scenario: Scenario,
    seed: int,
    conditions: Conditions,
    angles_deg: Real,
    records: dict[str, PolicyRecord],
    optimum: dict[str, PolicyRecord],
) -> Statistics:
    """The statistics of the problem that the policies were run in."""
    envs = [record.env for record in records.values()]
    evaluation = evaluation_of(envs[0])
    earlier_release = older_formats.earlier_release(conditions, records, optimum)
    return evaluation.statistics(scenario, seed, conditions, angles_deg, records, optimum, earlier_release)


def _without_nan(row: Row) -> Row:
    """The row with None for each NaN, which JSON does not have."""
    missing = [key for key, value in row.items() if pd.isna(value)]
    return row | dict.fromkeys(missing, None)


def _record_to_json(record: PolicyRecord) -> dict[str, Any]:
    return {
        "env": record.env.model_dump(mode="json"),
        **record.facts,
        "pattern": record.pattern.tolist(),
        "values": {name: array.tolist() for name, array in record.values.items()},
    }


def _record_from_json(data: dict[str, Any]) -> PolicyRecord:
    values = {name: np.array(array) for name, array in data.pop("values").items()}
    pattern = np.array(data.pop("pattern"), float)
    env = EnvOptions(**data.pop("env"))
    return PolicyRecord(values, pattern, env, facts=data)
