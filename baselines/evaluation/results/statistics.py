"""Each policy's values in each slot, and their statistics."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from baselines.evaluation.intervals import Interval, Violations, ratio
from baselines.evaluation.score import Record, counted_mbps, score_terms
from jcsmc_gym import Family, Scenario
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import unknown
from jcsmc_gym.physics.algebra import Real

_WORST_SHARE = 0.05
_FEWEST_WORST = 3  # slots in the worst share, for an interval
_MISS_PENALTY = 2.0  # the most that the default reward charges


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
    """Which slots were played, and by which release."""

    episode_slots: int
    independent_slots: bool
    lasting_episodes: bool
    channels: dict[str, Any] | None  # None where they were drawn
    version: str
    family: dict[str, Any] | None = None
    reward: str | None = None  # its name, unless it is the default
    notes: Sequence[str] = ()  # further sentences for the caption


@dataclass(frozen=True, eq=False)
class Statistics:
    scenario: Scenario
    seed: int
    _measured: Conditions
    _angles_deg: Real
    _entries: dict[str, PolicyRecord]
    _optimum: dict[str, PolicyRecord]  # on the true channels, by offloading mode

    @property
    def family(self) -> Family | None:
        """If there is one, each episode had a scenario drawn from it, and `scenario` gave only what it leaves out."""
        return None if self._measured.family is None else Family(**self._measured.family)

    @property
    def n_slots(self) -> int:
        return len(self._feasible)

    @property
    def n_unservable(self) -> int:
        return int(np.sum(~self._feasible))

    @property
    def _has_own_reward(self) -> bool:
        return self._measured.reward is not None

    def table(self) -> pd.DataFrame:
        """One row a policy. `_low` and `_high` columns are the ends of 95% intervals."""
        return self._table.copy()

    def difference(self, first: str, second: str, *, mixed_modes: bool = False) -> dict[str, float]:
        """`first` minus `second` on the same slots, with intervals: in Mbit/s and reward, and as shares of `second`.

        Between a partial and a binary policy it warns, unless `mixed_modes` says that this is meant.
        """
        for name in (first, second):
            if name not in self._entries:
                raise unknown("policy", name, self._entries)
        ours, theirs = self._entries[first], self._entries[second]
        if ours.env.offloading != theirs.env.offloading and not mixed_modes:
            warnings.warn(
                f"{first} has {ours.env.offloading} offloading and {second} has {theirs.env.offloading}, so this "
                "difference compares two problems as well as two policies; pass mixed_modes=True if that is meant",
                stacklevel=2,
            )
        result: dict[str, float] = {}
        for name, unit in (("rate", "rate_mbps"), ("reward", "reward")):
            for key, relative in ((unit, False), (f"{name}_share", True)):
                result |= _columns(key, self._gap(ours, theirs, unit, relative))
        return result

    def slots(self) -> pd.DataFrame:
        """One row for each policy, training seed and slot."""
        slot, frames = np.arange(self.n_slots), []
        for name, entry in self._entries.items():
            shared = {"episode": slot // self._measured.episode_slots, "slot": slot, "servable": self._feasible}
            shared["optimum_mbps"] = counted_mbps(self._optimum[entry.env.offloading].values)[0]
            for run in range(len(entry.values["reward"])):
                own = {key: values[run] for key, values in entry.values.items()}
                frames.append(pd.DataFrame({"policy": name, "run": run} | shared | own))
        return pd.concat(frames, ignore_index=True)

    def _differences(self, mixed_modes: bool) -> list[dict[str, Any]]:
        rows = []
        for first, second in combinations(self._entries, 2):
            mixed = self._entries[first].env.offloading != self._entries[second].env.offloading
            if mixed_modes or not mixed:
                names = {"first": first, "second": second, "mixed_modes": mixed}
                rows.append(names | self.difference(first, second, mixed_modes=True))
        return rows

    @cached_property
    def _feasible(self) -> Any:
        return next(iter(self._optimum.values())).values["servable"][0]

    @cached_property
    def _unit_of(self) -> Any:
        """For each servable slot, the index of the slot or episode that is one independent draw."""
        length = 1 if self._measured.independent_slots else self._measured.episode_slots
        return np.unique(np.flatnonzero(self._feasible) // length, return_inverse=True)[1]

    @cached_property
    def _table(self) -> pd.DataFrame:
        rows = [self._row(entry) for entry in self._entries.values()]
        return pd.DataFrame(rows, pd.Index(self._entries, name="policy"))

    def _kept(self, entry: PolicyRecord) -> Record:
        """The values in servable slots, with the rate as a score counts it."""
        values = {name: array[:, self._feasible] for name, array in entry.values.items()}
        own_mbps, best_mbps = score_terms(entry.values, self._optimum[entry.env.offloading].values)
        values |= {"uncounted_mbps": values["rate_mbps"], "missed": 1.0 - values["sensing_ok"]}
        return values | {"rate_mbps": own_mbps, "best_mbps": best_mbps}

    def _shares(self, entry: PolicyRecord) -> Real:
        """(training seeds, servable slots): the counted rate over the optimum's."""
        kept = self._kept(entry)
        own_mbps, best_mbps = kept["rate_mbps"], kept["best_mbps"]
        return np.divide(own_mbps, best_mbps, out=np.ones_like(own_mbps), where=best_mbps > 0)

    def _row(self, entry: PolicyRecord) -> dict[str, Any]:
        kept = self._kept(entry)
        rate_mbps, ones = kept["rate_mbps"], np.ones(kept["reward"].shape)
        by_rate, by_reward = (
            self._risk(entry, _miss_cost(kept, unit, self._has_own_reward)) for unit in ("rate_mbps", "reward")
        )
        missed = self._misses(kept["missed"]).share().with_seeds(kept["missed"].sum(1) / max(len(self._unit_of), 1))
        statistics = {
            "score": self._ratio(rate_mbps, kept["best_mbps"], by_rate).within(0),
            "rate_mbps": self._ratio(rate_mbps, ones, by_rate).within(0),
            "miss_rate": missed.within(0, 1),
            "worst5_mbps": self._worst(entry, rate_mbps),
            "reward": self._ratio(kept["reward"], ones, by_reward),
        }
        if entry.env.queues:
            admitted_mbit = kept["arrived_mbit"] - kept["dropped_mbit"]
            statistics["drop_rate"] = self._ratio(kept["dropped_mbit"], kept["arrived_mbit"]).within(0, 1)
            waited = kept["backlog_mbit"] * kept.get("slot_ms", self.scenario.slot_ms)
            statistics["delay_ms"] = self._ratio(waited, admitted_mbit).within(0)
            if (bound := self._optimum[entry.env.offloading].values.get("reward_bound")) is not None:
                bound = bound[:, self._feasible] * ones
                statistics["reward_bound"] = self._ratio(bound, ones)
                gains = [risk._replace(cost=-risk.cost) for risk in by_reward]
                statistics["left_to_win"] = self._ratio(
                    bound - kept["reward"], bound * np.sign(bound.sum()), gains
                ).within(0)
        else:  # with queues, a slot's optimum depends on the policy's own past
            statistics["worst5_score"] = self._worst(entry, self._shares(entry))
        row: dict[str, Any] = {"offloading": entry.env.offloading, "seeds": len(ones)}
        row["warm_start"] = bool(entry.facts.get("warm_start"))
        for name, interval in statistics.items():
            row |= _columns(name, interval)
        row["unconverged"] = int(np.sum(~entry.values["converged"])) if "converged" in entry.values else 0
        return row | {"decision_ms": float(np.median(kept["decision_ms"])) if ones.size else np.nan}

    def _ratio(self, above: Real, below: Real, risks: list[Violations] | None = None) -> Interval:
        """Of (training seeds, servable slots) values."""
        interval = ratio(self._totals(above), self._totals(below), risks or [])
        with np.errstate(invalid="ignore", divide="ignore"):
            return interval.with_seeds(above.sum(1) / below.sum(1))

    def _worst(self, entry: PolicyRecord, values: Real) -> Interval:
        """The mean of the lowest share, written as a mean over all slots of how far each is under its edge."""
        if not values.size:
            return Interval(np.nan)
        edge = float(np.quantile(values, _WORST_SHARE, method="inverted_cdf"))
        terms = edge - np.maximum(edge - values, 0) / _WORST_SHARE
        interval = self._ratio(terms, np.ones(values.shape), self._risk(entry, edge / _WORST_SHARE)).within(0)
        return interval if values.shape[1] * _WORST_SHARE >= _FEWEST_WORST and edge else Interval(interval.value)

    def _gap(self, first: PolicyRecord, second: PolicyRecord, unit: str, relative: bool) -> Interval:
        ours, theirs = self._kept(first), self._kept(second)
        a, b = ours[unit], theirs[unit]
        below = b * np.sign(b.sum()) if relative else np.ones(b.shape)
        # A slot that both miss takes nothing from the difference.
        risks = self._risk(first, _miss_cost(ours, unit, self._has_own_reward), 1 - theirs["missed"].mean(0))
        risks += self._risk(second, -_miss_cost(theirs, unit, self._has_own_reward), 1 - ours["missed"].mean(0))
        interval = ratio(self._totals(a) - self._totals(b), self._totals(below), risks)
        a_sums, b_sums, below_sums = a.sum(1), b.sum(1), below.sum(1)
        with np.errstate(invalid="ignore", divide="ignore"):
            return interval.with_seeds(
                (a_sums - b_sums.mean()) / below_sums.mean(), (a_sums.mean() - b_sums) / below_sums
            )

    def _risk(self, entry: PolicyRecord, cost: float, where: Any = 1.0) -> list[Violations]:
        missed = 1.0 - entry.values["sensing_ok"][:, self._feasible]
        return [] if entry.facts.get("keeps_floor") and not missed.any() else [self._misses(missed * where, cost)]

    def _misses(self, missed: Real, cost: float = 1.0) -> Violations:
        slots = self._totals(np.ones(missed.shape))
        return Violations(self._totals(missed), slots, self._measured.lasting_episodes, cost)

    def _totals(self, values: Real) -> Any:
        """Each unit's sum, averaged over training seeds."""
        return np.bincount(self._unit_of, values.mean(0))


def _miss_cost(kept: Record, unit: str, own_reward: bool) -> float:
    """What one more missed floor would take from the sum of the rates or of the rewards."""
    if unit == "reward":
        return _MISS_PENALTY + (float(abs(kept["reward"]).sum() / (kept["reward"].size or 1)) if own_reward else 0.0)
    return float(
        np.maximum(kept["uncounted_mbps"], kept["missed"] * kept["best_mbps"]).sum() / (kept["missed"].size or 1)
    )


def _columns(name: str, interval: Interval) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), interval, strict=True))
