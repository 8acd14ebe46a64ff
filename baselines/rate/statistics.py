"""The statistics of a comparison in the paper's problem, which has values and an optimum for each slot."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from baselines.evaluation.intervals import Interval, Violations
from baselines.evaluation.results.parts import CaptionParts, Column, Measure, OwnFigure
from baselines.evaluation.results.statistics import PolicyRecord, Row, Statistics, interval_columns
from baselines.evaluation.score import counted_mbps
from baselines.rate import wording
from baselines.rate.feasible_slots import FeasibleSlots, PolicySlots
from baselines.rate.terms import QUEUE_RANGES, column_terms
from jcsmc_gym.physics.algebra import Real

_VIOLATION_PENALTY = 2.0  # the most that the default reward charges


class RateStatistics(Statistics):
    """Infeasible slots are left out, and a slot that violates the sensing threshold counts as rate 0.

    Systems differ in which slots are feasible, so among `systems` every slot counts, and an infeasible one is a
    violation. Leaving it out would spare a system the slots in which it is worst. Only the scores leave it out.
    """

    @cached_property
    def _feasible(self) -> FeasibleSlots:
        """The slots that count in all rows."""
        optima = list(self.optimum.values())
        is_feasible = optima[0].values["servable"][0]  # the same in both modes
        if self.conditions.systems:
            is_feasible = np.ones_like(is_feasible)
        return FeasibleSlots(is_feasible, self.conditions)

    def _own_feasible(self, record: PolicyRecord) -> FeasibleSlots:
        """The slots that are feasible in the row's own system."""
        return FeasibleSlots(self.optimum_for(record).values["servable"][0], self.conditions)

    @property
    def n_slots(self) -> int:
        return len(self._feasible.is_feasible)

    @property
    def n_infeasible(self) -> int:
        return int(np.sum(~self._feasible.is_feasible))

    def slots(self) -> pd.DataFrame:
        slot = np.arange(self.n_slots)
        frames = []
        for name, record in self.records.items():
            for run in range(len(record.values["reward"])):
                columns = {
                    "policy": name,
                    **self.system_columns(record),
                    "run": run,
                    "episode": slot // self.conditions.episode_slots,
                    "slot": slot,
                    "servable": self._own_feasible(record).is_feasible,
                    "optimum_mbps": counted_mbps(self.optimum_for(record).values)[0],
                }
                for key, values in record.values.items():
                    columns[key] = values[run]
                frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True)

    def _in_feasible_slots(self, record: PolicyRecord) -> PolicySlots:
        policy = self._feasible.select(record, self.optimum_for(record))
        if record.system:  # even a solver violates in an infeasible slot, which may be too rare to have been drawn
            return policy._replace(may_violate=True)
        return policy

    # One policy.

    def row(self, record: PolicyRecord) -> Row:
        policy = self._in_feasible_slots(record)
        scores = self._score_intervals(record)
        intervals = {"score": scores["score"]} | self._main_intervals(policy)
        for key in self.further_keys:
            intervals[key] = self._further_interval(policy, key)
        if self.has_queues:
            intervals |= self._queue_intervals(policy)
            intervals |= self._bound_intervals(policy, self.optimum_for(record))
        else:  # with queues, a slot's optimum depends on the policy's own past
            intervals["worst5_score"] = scores["worst5_score"]
        row = {
            "offloading": record.env.offloading,
            "seeds": len(record.values["reward"]),
            "warm_start": bool(record.facts.get("warm_start")),
            **interval_columns(intervals),
            "unconverged": _n_unconverged(record),
            "decision_ms": _median_decision_ms(policy),
        }
        if record.system:
            row["infeasible_rate"] = float(np.mean(~self._own_feasible(record).is_feasible))
        return row

    def _score_intervals(self, record: PolicyRecord) -> dict[str, Interval]:
        """The score and its worst 5%, against the optimum of the row's own system and in its own feasible slots."""
        has_score = self.conditions.has_score
        if record.system:
            has_score = self.conditions.systems[record.system]["has_score"]
        if not has_score:
            return {"score": Interval(np.nan), "worst5_score": Interval(np.nan)}
        feasible = self._own_feasible(record)
        policy = feasible.select(record, self.optimum_for(record))
        rate_risks = feasible.risks(policy, _violation_cost_mbps(policy))
        return {
            "score": feasible.ratio(policy.counted_mbps, policy.optimum_mbps, rate_risks).within(0),
            "worst5_score": feasible.mean_of_worst(policy.shares_of_optimum(), policy),
        }

    def _main_intervals(self, policy: PolicySlots) -> dict[str, Interval]:
        feasible = self._feasible
        rate_risks = feasible.risks(policy, _violation_cost_mbps(policy))
        return {
            "rate_mbps": feasible.mean(policy.counted_mbps, rate_risks).within(0),
            "miss_rate": feasible.violation_rate(policy),
            "worst5_mbps": feasible.mean_of_worst(policy.counted_mbps, policy),
            "reward": feasible.mean(policy.recorded["reward"], self._reward_risks(policy)),
        }

    def _further_interval(self, policy: PolicySlots, key: str) -> Interval:
        terms = column_terms(policy.recorded, key)
        interval = self._feasible.ratio(terms.above, terms.below)
        return self.within_range(key, interval)

    def _queue_intervals(self, policy: PolicySlots) -> dict[str, Interval]:
        """The share of the bits that is dropped, and the others' mean delay by Little's law."""
        recorded = {"slot_ms": np.array(self.scenario.slot_ms)} | policy.recorded  # older records lack it
        intervals = {}
        for key, possible in QUEUE_RANGES.items():
            intervals[key] = self._feasible.ratio(*column_terms(recorded, key)).within(*possible)
        return intervals

    def _bound_intervals(self, policy: PolicySlots, optimum: PolicyRecord) -> dict[str, Interval]:
        """The bound on the reward, if it was asked for, and the share of it that the policy does not earn."""
        if "reward_bound" not in optimum.values:
            return {}
        reward = policy.recorded["reward"]
        bound = optimum.values["reward_bound"][:, self._feasible.is_feasible]
        bound = bound * np.ones(reward.shape)  # for each training seed
        # What a violation takes from the reward, it adds to the gap.
        gap_risks = [risk._replace(cost=-risk.cost) for risk in self._reward_risks(policy)]
        gap = self._feasible.ratio(bound - reward, bound * np.sign(bound.sum()), gap_risks)
        return {"reward_bound": self._feasible.mean(bound), "left_to_win": gap.within(0)}

    def _reward_risks(self, policy: PolicySlots) -> list[Violations]:
        return self._feasible.risks(policy, self._violation_cost_in_reward(policy))

    def _violation_cost_in_reward(self, policy: PolicySlots) -> float:
        """What one more violation would take from the sum of the rewards."""
        if self.has_own_reward:  # which may also withhold all that a slot earns
            return _VIOLATION_PENALTY + _mean_or_zero(abs(policy.recorded["reward"]))
        return _VIOLATION_PENALTY

    # Two policies.

    def difference(self, first: PolicyRecord, second: PolicyRecord) -> dict[str, float]:
        feasible = self._feasible
        ours = self._in_feasible_slots(first)
        theirs = self._in_feasible_slots(second)
        if first.system == second.system:  # an infeasible slot then costs both policies alike
            ours = ours._replace(may_violate=self._may_violate_if_feasible(first))
            theirs = theirs._replace(may_violate=self._may_violate_if_feasible(second))
        rate_risks = self._paired_risks(ours, theirs, _violation_cost_mbps)
        reward_risks = self._paired_risks(ours, theirs, self._violation_cost_in_reward)
        intervals = self._mean_differences(ours, theirs, rate_risks, reward_risks)
        for key in self.conditions.columns.values():  # with no risks, since a violation's effect on these is unknown
            our_terms = column_terms(ours.recorded, key)
            intervals[key] = feasible.ratio_difference(our_terms, column_terms(theirs.recorded, key))
        columns = interval_columns(intervals)
        for key, plain in self._mean_differences(ours, theirs, rate_risks=[], reward_risks=[]).items():
            columns[f"{key}_plain_low"] = plain.low
            columns[f"{key}_plain_high"] = plain.high
        return columns

    def _may_violate_if_feasible(self, record: PolicyRecord) -> bool:
        return self._own_feasible(record).select(record, self.optimum_for(record)).may_violate

    def _mean_differences(
        self, ours: PolicySlots, theirs: PolicySlots, rate_risks: list[Violations], reward_risks: list[Violations]
    ) -> dict[str, Interval]:
        feasible = self._feasible
        our_reward = ours.recorded["reward"]
        their_reward = theirs.recorded["reward"]
        return {
            "rate_mbps": feasible.mean_difference(ours.counted_mbps, theirs.counted_mbps, rate_risks, relative=False),
            "rate_share": feasible.mean_difference(ours.counted_mbps, theirs.counted_mbps, rate_risks, relative=True),
            "reward": feasible.mean_difference(our_reward, their_reward, reward_risks, relative=False),
            "reward_share": feasible.mean_difference(our_reward, their_reward, reward_risks, relative=True),
        }

    def _paired_risks(
        self, ours: PolicySlots, theirs: PolicySlots, cost_of: Callable[[PolicySlots], float]
    ) -> list[Violations]:
        """Our violations lower the difference and theirs raise it. A slot that both violate does neither."""
        we_meet_threshold = 1 - ours.violated.mean(0)
        they_meet_threshold = 1 - theirs.violated.mean(0)
        our_risks = self._feasible.risks(ours, cost_of(ours), weights=they_meet_threshold)
        their_risks = self._feasible.risks(theirs, -cost_of(theirs), weights=we_meet_threshold)
        return our_risks + their_risks

    # How they are shown.

    def summary_columns(self) -> list[Column]:
        return wording.summary_columns(self)

    def label_notes(self, row: pd.Series) -> list[str]:
        return wording.label_notes(row)

    def method_sentences(self) -> list[str]:
        return wording.method_sentences(self)

    def caption_parts(self) -> CaptionParts:
        return wording.caption_parts(self)

    def default_measure(self) -> Measure:
        from baselines.rate import figures  # loads matplotlib

        if self.conditions.has_score and not self.conditions.systems:  # a score cannot tell which system is better
            return figures.SCORE
        return figures.RATE

    def own_figures(self) -> list[OwnFigure]:
        from baselines.rate import figures  # loads matplotlib

        policies = {name: self._in_feasible_slots(record) for name, record in self.records.items()}
        return figures.own_figures(self, policies)


def _violation_cost_mbps(policy: PolicySlots) -> float:
    """What one more violation would take from the sum of the rates. A violated slot might have had the optimum's."""
    at_stake_mbps = np.maximum(policy.recorded["rate_mbps"], policy.violated * policy.optimum_mbps)
    return _mean_or_zero(at_stake_mbps)


def _mean_or_zero(values: Real) -> float:
    return float(values.sum() / max(values.size, 1))


def _n_unconverged(record: PolicyRecord) -> int:
    if "converged" not in record.values:
        return 0
    return int(np.sum(~record.values["converged"]))


def _median_decision_ms(policy: PolicySlots) -> float:
    decision_ms = policy.recorded["decision_ms"]
    if not decision_ms.size:
        return np.nan
    return float(np.median(decision_ms))
