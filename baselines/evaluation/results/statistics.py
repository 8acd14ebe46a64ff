"""Each policy's values in each slot, and their statistics.

Some stored keys have older names: `servable` is feasible, `miss_rate` the rate of violations, `left_to_win` the gap to
the bound, `keeps_floor` always meets the threshold, and `lasting_episodes` says that violations may be clustered.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from baselines.evaluation.columns import BUILT_IN, RANGES
from baselines.evaluation.intervals import Interval, Violations, ratio, ratio_difference
from baselines.evaluation.score import Record, counted_mbps, score_terms
from jcsmc_gym import Family, Scenario
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import unknown, warn
from jcsmc_gym.physics.algebra import Real

_WORST_SHARE = 0.05
_FEWEST_WORST = 3  # slots in the worst share, for an interval
_VIOLATION_PENALTY = 2.0  # the most that the default reward charges
_RENAMED_FIELDS = {"_measured": "_conditions", "_entries": "_records"}


class PolicyRecord(NamedTuple):
    values: Record  # each (training seeds, slots)
    pattern: Real  # of the first slot
    env: EnvOptions
    facts: dict[str, Any]  # docs/files.md lists them

    @classmethod
    def of(cls, records: list[Record], env: EnvOptions, facts: dict[str, Any]) -> "PolicyRecord":
        values = {name: np.array([record[name] for record in records]) for name in records[0] if name != "pattern"}
        return cls(values, records[0]["pattern"], env, facts)


class Conditions(NamedTuple):
    """Which slots were used, and by which release."""

    episode_slots: int
    independent_slots: bool
    lasting_episodes: bool
    channels: dict[str, Any] | None  # None where they were drawn
    version: str
    family: dict[str, Any] | None = None
    reward: str | None = None  # its name, unless it is the default
    notes: Sequence[str] = ()  # further sentences for the caption
    columns: Mapping[str, str] = {}  # the keys of further columns to show, by heading
    warm_up_slots: int | None = None  # with tasks; None if each task was followed past its episode's end instead
    warnings: Sequence[str] = ()  # the caption's first sentences
    has_score: bool = True  # False if the reference does not work in this system


@dataclass(frozen=True, eq=False, repr=False)
class Statistics:
    """The statistics behind `Comparison`, which adds the caption and the files."""

    scenario: Scenario
    seed: int
    _conditions: Conditions
    _angles_deg: Real
    _records: dict[str, PolicyRecord]
    _optimum: dict[str, PolicyRecord]  # on the true channels, by offloading mode

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of earlier releases have other names for two fields, and may hold a table with fewer columns."""
        state = {_RENAMED_FIELDS.get(name, name): value for name, value in state.items()}
        vars(self).update({field.name: state[field.name] for field in fields(self)})

    @property
    def family(self) -> Family | None:
        """If there is one, each episode had a scenario drawn from it, and `scenario` gave only what it leaves out."""
        return None if self._conditions.family is None else Family(**self._conditions.family)

    @property
    def n_slots(self) -> int:
        """The number of slots, feasible or not."""
        return len(self._feasible)

    @property
    def n_unservable(self) -> int:
        """The number of infeasible slots, in which no beamformer meets the sensing threshold."""
        return int(np.sum(~self._feasible))

    @property
    def _has_own_reward(self) -> bool:
        return self._conditions.reward is not None

    @property
    def _by_reward(self) -> bool:
        """Whether the reward, and not the rate, says which policy is better."""
        return self._has_own_reward or self._has_queues

    @property
    def _has_queues(self) -> bool:
        return any("backlog_mbit" in record.values for record in self._records.values())

    @property
    def _has_tasks(self) -> bool:
        return False

    @property
    def _further_keys(self) -> list[str]:
        return list(dict.fromkeys([*(key for key, _ in BUILT_IN.values()), *self._conditions.columns.values()]))

    def table(self) -> pd.DataFrame:
        """Summarise each policy. docs/evaluation.md defines the columns.

        Returns:
            A row for each policy. Columns that end in `_low` and `_high` are the ends of 95% confidence intervals.
        """
        return self._table.copy()

    def difference(self, first: str, second: str, *, mixed_modes: bool = False) -> dict[str, float]:
        """Subtract one policy from another, slot by slot.

        Args:
            first: The label of a policy.
            second: The label of the policy to subtract.
            mixed_modes: Whether a difference between a partial and a binary policy is meant. Otherwise that warns.

        Returns:
            The mean differences `rate_mbps` and `reward`, and the same as fractions of the second policy's values,
            `rate_share` and `reward_share`. Any `columns` that were asked for follow and, with tasks, the table's
            others. Each also has a `_low` and a `_high` end of its 95% confidence interval.

        Raises:
            InputError: If a label is unknown.
        """
        for name in (first, second):
            if name not in self._records:
                raise unknown("policy", name, self._records)
        ours, theirs = self._records[first], self._records[second]
        if ours.env.offloading != theirs.env.offloading and not mixed_modes:
            warn(
                f"{first} has {ours.env.offloading} offloading and {second} has {theirs.env.offloading}, so this "
                "difference compares two problems as well as two policies; pass mixed_modes=True if that is meant"
            )
        return self._difference(ours, theirs)

    def _difference(self, ours: PolicyRecord, theirs: PolicyRecord) -> dict[str, float]:
        result: dict[str, float] = {}
        for name, unit in (("rate", "rate_mbps"), ("reward", "reward")):
            for key, relative in ((unit, False), (f"{name}_share", True)):
                result |= interval_columns(key, self._gap(ours, theirs, unit, relative))
        for key in self._conditions.columns.values():
            result |= interval_columns(key, self._column_gap(ours, theirs, key))
        return result

    def slots(self) -> pd.DataFrame:
        """List the values behind the statistics.

        Returns:
            A row for each policy, training seed and slot.
        """
        slot, frames = np.arange(self.n_slots), []
        for name, record in self._records.items():
            shared = {"episode": slot // self._conditions.episode_slots, "slot": slot, "servable": self._feasible}
            shared["optimum_mbps"] = counted_mbps(self._optimum[record.env.offloading].values)[0]
            for run in range(len(record.values["reward"])):
                own = {key: values[run] for key, values in record.values.items()}
                frames.append(pd.DataFrame({"policy": name, "run": run} | shared | own))
        return pd.concat(frames, ignore_index=True)

    def _differences(self, mixed_modes: bool) -> list[dict[str, Any]]:
        rows = []
        for first, second in combinations(self._records, 2):
            mixed = self._records[first].env.offloading != self._records[second].env.offloading
            if mixed_modes or not mixed:
                names = {"first": first, "second": second, "mixed_modes": mixed}
                rows.append(names | self.difference(first, second, mixed_modes=True))
        return rows

    @cached_property
    def _feasible(self) -> Any:
        return next(iter(self._optimum.values())).values["servable"][0]

    @cached_property
    def _unit_of(self) -> Any:
        """For each feasible slot, the index of the slot or episode that is one independent draw."""
        length = 1 if self._conditions.independent_slots else self._conditions.episode_slots
        return np.unique(np.flatnonzero(self._feasible) // length, return_inverse=True)[1]

    @cached_property
    def _table(self) -> pd.DataFrame:
        rows = [self._row(record) for record in self._records.values()]
        return pd.DataFrame(rows, pd.Index(self._records, name="policy"))

    def _kept(self, record: PolicyRecord) -> Record:
        """The values in feasible slots, with the rate as a score counts it."""
        values = {name: array[:, self._feasible] for name, array in record.values.items()}
        own_mbps, best_mbps = score_terms(record.values, self._optimum[record.env.offloading].values)
        values |= {"uncounted_mbps": values["rate_mbps"], "violated": 1.0 - values["sensing_ok"]}
        if "cpu_power_w" in values:  # the first format did not store the powers
            values["power_w"] = values["beam_power_w"] + values["cpu_power_w"]
        return values | {"rate_mbps": own_mbps, "best_mbps": best_mbps}

    def _shares(self, record: PolicyRecord) -> Real:
        """(training seeds, feasible slots): the counted rate over the optimum's, or NaN where that is 0."""
        kept = self._kept(record)
        best_mbps = kept["best_mbps"]
        return kept["rate_mbps"] / np.where(best_mbps > 0, best_mbps, np.nan)

    def _row(self, record: PolicyRecord) -> dict[str, Any]:
        kept = self._kept(record)
        rate_mbps, ones = kept["rate_mbps"], np.ones(kept["reward"].shape)
        rate_violations = self._violations_of(record, _violation_cost(kept, "rate_mbps", self._has_own_reward))
        reward_violations = self._violations_of(record, _violation_cost(kept, "reward", self._has_own_reward))
        of_each_seed = kept["violated"].sum(1) / max(len(self._unit_of), 1)
        violated = self._violations(kept["violated"]).share().with_seeds(of_each_seed)
        statistics = {
            "score": self._ratio(rate_mbps, kept["best_mbps"], rate_violations).within(0),
            "rate_mbps": self._ratio(rate_mbps, ones, rate_violations).within(0),
            "miss_rate": violated.within(0, 1),
            "worst5_mbps": self._worst(record, rate_mbps),
            "reward": self._ratio(kept["reward"], ones, reward_violations),
        }
        statistics |= {name: self._ratio(*_terms_of(kept, name)) for name in self._further_keys if name in kept}
        statistics |= {name: statistics[name].within(*ends) for name, ends in RANGES.items() if name in kept}
        if "backlog_mbit" in kept:
            admitted_mbit = kept["arrived_mbit"] - kept["dropped_mbit"]
            statistics["drop_rate"] = self._ratio(kept["dropped_mbit"], kept["arrived_mbit"]).within(0, 1)
            waited = kept["backlog_mbit"] * kept.get("slot_ms", self.scenario.slot_ms)
            statistics["delay_ms"] = self._ratio(waited, admitted_mbit).within(0)
            if (bound := self._optimum[record.env.offloading].values.get("reward_bound")) is not None:
                bound = bound[:, self._feasible] * ones
                statistics["reward_bound"] = self._ratio(bound, ones)
                gap_violations = [risk._replace(cost=-risk.cost) for risk in reward_violations]
                gap = self._ratio(bound - kept["reward"], bound * np.sign(bound.sum()), gap_violations)
                statistics["left_to_win"] = gap.within(0)
        else:  # with queues, a slot's optimum depends on the policy's own past
            statistics["worst5_score"] = self._worst(record, self._shares(record))
        if not self._conditions.has_score:
            statistics |= {name: Interval(np.nan) for name in ("score", "worst5_score") if name in statistics}
        row: dict[str, Any] = {"offloading": record.env.offloading, "seeds": len(ones)}
        row["warm_start"] = bool(record.facts.get("warm_start"))
        for name, interval in statistics.items():
            row |= interval_columns(name, interval)
        row["unconverged"] = int(np.sum(~record.values["converged"])) if "converged" in record.values else 0
        return row | {"decision_ms": float(np.median(kept["decision_ms"])) if ones.size else np.nan}

    def _ratio(self, above: Real, below: Real, risks: list[Violations] | None = None) -> Interval:
        """Of (training seeds, feasible slots) values."""
        interval = ratio(self._totals(above), self._totals(below), risks or [])
        with np.errstate(invalid="ignore", divide="ignore"):
            return interval.with_seeds(above.sum(1) / below.sum(1))

    def _worst(self, record: PolicyRecord, values: Real) -> Interval:
        """The mean of the lowest share, written as a mean over the slots of how far each is under its edge.

        Slots in which the value is NaN are left out.
        """
        has_value = ~np.isnan(values)
        if not has_value.any():
            return Interval(np.nan)
        edge = float(np.quantile(values[has_value], _WORST_SHARE, method="inverted_cdf"))
        terms = np.where(has_value, edge - np.maximum(edge - values, 0) / _WORST_SHARE, 0)
        violations = self._violations_of(record, edge / _WORST_SHARE)
        interval = self._ratio(terms, has_value.astype(float), violations).within(0)
        n_worst = has_value[0].sum() * _WORST_SHARE
        return interval if n_worst >= _FEWEST_WORST and edge else Interval(interval.value)

    def _gap(self, first: PolicyRecord, second: PolicyRecord, unit: str, relative: bool) -> Interval:
        ours, theirs = self._kept(first), self._kept(second)
        a, b = ours[unit], theirs[unit]
        below = b * np.sign(b.sum()) if relative else np.ones(b.shape)
        # A slot that both violate takes nothing from the difference.
        our_cost, their_cost = (_violation_cost(kept, unit, self._has_own_reward) for kept in (ours, theirs))
        risks = self._violations_of(first, our_cost, 1 - theirs["violated"].mean(0))
        risks += self._violations_of(second, -their_cost, 1 - ours["violated"].mean(0))
        interval = ratio(self._totals(a) - self._totals(b), self._totals(below), risks)
        a_sums, b_sums, below_sums = a.sum(1), b.sum(1), below.sum(1)
        with np.errstate(invalid="ignore", divide="ignore"):
            over_first_seeds = (a_sums - b_sums.mean()) / below_sums.mean()
            return interval.with_seeds(over_first_seeds, (a_sums.mean() - b_sums) / below_sums)

    def _column_gap(self, first: PolicyRecord, second: PolicyRecord, key: str) -> Interval:
        """The interval does not allow for rare violations, since their effect on an added column is unknown."""
        terms = [_terms_of(self._kept(record), key) for record in (first, second)]
        ours, theirs = ((self._totals(above), self._totals(below)) for above, below in terms)
        with np.errstate(invalid="ignore", divide="ignore"):
            return ratio_difference(ours, theirs).with_seeds(*(above.sum(1) / below.sum(1) for above, below in terms))

    def _violations_of(self, record: PolicyRecord, cost: float, where: Any = 1.0) -> list[Violations]:
        """Violations that the sample may not show. They widen an interval, and never change a value."""
        violated = 1.0 - record.values["sensing_ok"][:, self._feasible]
        cannot_violate = record.facts.get("keeps_floor") and not violated.any()
        return [] if cannot_violate else [self._violations(violated * where, cost)]

    def _violations(self, violated: Real, cost: float = 1.0) -> Violations:
        slots = self._totals(np.ones(violated.shape))
        return Violations(self._totals(violated), slots, self._conditions.lasting_episodes, cost)

    def _totals(self, values: Real) -> Any:
        """Each unit's sum, averaged over training seeds."""
        return np.bincount(self._unit_of, values.mean(0))


def _terms_of(kept: Record, key: str) -> tuple[Real, Real]:
    """A column's numerator and denominator in each slot. Fairness leaves out violations and slots with no rate."""
    counted = (kept[key] > 0) * (1 - kept["violated"]) if key == "fairness" else np.ones(kept[key].shape)
    return kept[key] * counted, counted


def _violation_cost(kept: Record, unit: str, own_reward: bool) -> float:
    """What one more violation would take from the sum of the rates or of the rewards."""
    if unit == "reward":
        return _VIOLATION_PENALTY + own_reward * float(abs(kept["reward"]).sum() / (kept["reward"].size or 1))
    at_stake_mbps = np.maximum(kept["uncounted_mbps"], kept["violated"] * kept["best_mbps"])
    return float(at_stake_mbps.sum() / (at_stake_mbps.size or 1))


def interval_columns(name: str, interval: Interval) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), interval, strict=True))
