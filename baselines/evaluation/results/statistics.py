"""What an evaluation measured, and the interface through which each problem summarises and presents it.

Some stored keys have older names: `servable` is feasible, `miss_rate` the rate of violations, `left_to_win` the gap to
the bound, `keeps_floor` always meets the threshold, and `lasting_episodes` says that violations may be clustered.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations, product
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from baselines.evaluation.columns import BUILT_IN, within_range
from baselines.evaluation.intervals import Interval
from baselines.evaluation.results.parts import CaptionParts, Column, Measure, OwnFigure
from baselines.evaluation.score import Record
from baselines.evaluation.systems import row_label
from jcsmc_gym import Family, Scenario
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.physics.algebra import Real

Facts = dict[str, Any]  # what is known of a policy besides its values; storage.py lists the keys
Row = dict[str, Any]  # one row of a table, by column
_SCALED_WITH_REWARD = ("reward", "reward_share", "episode_return")


class PolicyRecord(NamedTuple):
    """All that was recorded of one policy."""

    values: Record  # each (training seeds, slots or episodes)
    pattern: Real  # the beampattern in the first slot
    env: EnvOptions
    facts: Facts

    @property
    def system(self) -> str:
        """The label of the system that it was run in, which is empty in an evaluation without `systems`."""
        return str(self.facts.get("system", ""))

    @property
    def reference_name(self) -> str:
        """The name of the reference whose record this is. Earlier releases had only one."""
        return str(self.facts.get("reference", "optimum"))

    @classmethod
    def of(cls, records: list[Record], env: EnvOptions, facts: Facts) -> "PolicyRecord":
        """Stack the records of the policy's training seeds."""
        values = {}
        for name in records[0]:
            if name != "pattern":
                values[name] = np.array([record[name] for record in records])
        return cls(values, records[0]["pattern"], env, facts)


class Conditions(NamedTuple):
    """Which slots were used, and by which release. Pickles hold the fields by position, so new ones go last."""

    episode_slots: int
    independent_slots: bool
    lasting_episodes: bool
    channels: dict[str, Any] | None  # None where they were drawn
    version: str
    family: dict[str, Any] | None = None
    reward: str | None = None  # its name, unless it is the default
    notes: Sequence[str] = ()  # further sentences for the caption
    columns: Mapping[str, str] = {}  # the keys of further columns to show, by heading
    warm_up_slots: int | None = None  # None marks the results of an earlier release for older_formats.py
    warnings: Sequence[str] = ()  # the caption's first sentences
    has_score: bool = True  # False if the reference does not work in this system
    sensing_columns: Sequence[str] = ()  # the built-in ones' keys, which a user's own columns may otherwise have
    systems: Mapping[str, dict[str, Any]] = {}  # about each one of `systems`, by its label; storage.py has the keys


class EarlierRelease(NamedTuple):
    """How stored results differ from those of today, as older_formats.py finds. For new results, it is empty."""

    channels: str = ""  # replaces what the caption says of the channels
    method: Sequence[str] = ()  # replaces the caption's sentences about the method
    unrecorded_columns: Set[str] = frozenset()  # the table leaves these out


@dataclass(frozen=True, eq=False, repr=False)
class Statistics(ABC):
    """The records behind a `Comparison`. Each problem has a subclass, which its `ProblemEvaluation` names."""

    scenario: Scenario
    seed: int
    conditions: Conditions
    angles_deg: Real  # of the target and the clutter in the first slot
    records: dict[str, PolicyRecord]  # by the row's label, which is the policy's and then any system's
    optimum: dict[str, PolicyRecord]  # the reference, by offloading mode and then any system; it may be empty
    earlier_release: EarlierRelease = field(default_factory=EarlierRelease)

    shows_mode: ClassVar[bool] = True  # whether the table has a column for the offloading mode

    # The numbers that each problem supplies.

    @property
    @abstractmethod
    def n_slots(self) -> int:
        """The number of simulated slots."""

    @property
    @abstractmethod
    def n_infeasible(self) -> int:
        """The number of slots that are left out, because no beamformer meets the sensing threshold in them."""

    @abstractmethod
    def row(self, record: PolicyRecord) -> Row:
        """A policy's row of the table.

        It has at least `offloading`, `seeds`, `decision_ms`, and the `interval_columns` of `rate_mbps`, `reward` and
        the `further_keys`.
        """

    @abstractmethod
    def difference(self, first: PolicyRecord, second: PolicyRecord) -> dict[str, float]:
        """The first policy minus the second, paired by slots or episodes.

        It has at least the `interval_columns` of `rate_mbps`, `rate_share`, `reward`, `reward_share` and the columns
        that were asked for.
        """

    @abstractmethod
    def slots(self) -> pd.DataFrame:
        """The recorded values, with a row for each policy, training seed, and slot or episode."""

    # How each problem shows them.

    @abstractmethod
    def summary_columns(self) -> list[Column]:
        """The columns of the printed table. A user's own reward and columns, and the run time, are added to these."""

    def paired_columns(self) -> list[Column]:
        """The columns of the printed differences, besides the rate, the reward and the user's own."""
        return []

    def label_notes(self, row: pd.Series) -> list[str]:
        """Remarks that follow a policy's label in the printed table."""
        return []

    @abstractmethod
    def method_sentences(self) -> list[str]:
        """What the caption says of how the policies were measured."""

    @abstractmethod
    def caption_parts(self) -> CaptionParts:
        """The problem's other words in the caption."""

    def policy_phrases(self, facts: Facts) -> list[str]:
        """What the caption says of those facts of a policy that only this problem has."""
        return []

    @abstractmethod
    def default_measure(self) -> Measure:
        """What ranks the policies, unless the reward does."""

    @abstractmethod
    def own_figures(self) -> list[OwnFigure]:
        """The report's figures, besides the summary, the run times and the learning curves."""

    # What is the same for all problems.

    @property
    def family(self) -> Family | None:
        if self.conditions.family is None:
            return None
        return Family(**self.conditions.family)

    @property
    def has_own_reward(self) -> bool:
        return self.conditions.reward is not None

    @property
    def has_queues(self) -> bool:
        return any("backlog_mbit" in record.values for record in self.records.values())

    @property
    def ranks_by_reward(self) -> bool:
        """Whether the reward, and not the rate, says which policy is better."""
        return self.has_own_reward or self.has_queues

    @property
    def has_one_reward_scale(self) -> bool:
        """Whether the rewards of all rows can be compared."""
        return len({self._reward_scale_mbps(record) for record in self.records.values()}) == 1

    def _reward_scale_mbps(self, record: PolicyRecord) -> float | None:
        """The rate by which the row's system divides the reward, or None if the systems cannot differ in that."""
        if not record.system:
            return None
        return self.conditions.systems[record.system]["reward_scale_mbps"]

    def optimum_for(self, record: PolicyRecord) -> PolicyRecord:
        """The reference of the row's offloading mode in the row's system."""
        return self.optimum[row_label(record.env.offloading, record.system)]

    def system_columns(self, record: PolicyRecord) -> Row:
        """The two parts of a row's label, as the first columns of a table. There are none without `systems`."""
        if not record.system:
            return {}
        return {"policy_name": record.facts["policy"], "system": record.system}

    @property
    def further_keys(self) -> list[str]:
        """The keys of the built-in columns that every table has, and of those that were asked for."""
        keys = [key for key, _ in BUILT_IN.values()]
        keys += self.conditions.columns.values()
        return [key for key in dict.fromkeys(keys) if key not in self.earlier_release.unrecorded_columns]

    def within_range(self, key: str, interval: Interval) -> Interval:
        """The interval of one of the `further_keys`, cut to the possible values if the column is built in."""
        return within_range(key, interval, self.conditions.sensing_columns)

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each policy. All callers share it, so none may change it."""
        rows = [self.system_columns(record) | self.row(record) for record in self.records.values()]
        return pd.DataFrame(rows, pd.Index(self.records, name="policy"))

    def comparable_difference(self, first: PolicyRecord, second: PolicyRecord) -> dict[str, float]:
        """The `difference`, with NaN for that of the rewards if the two systems scale them differently."""
        difference = self.difference(first, second)
        if self._reward_scale_mbps(first) == self._reward_scale_mbps(second):
            return difference
        for name, end in product(_SCALED_WITH_REWARD, ("", "_low", "_high", "_plain_low", "_plain_high")):
            if name + end in difference:
                difference[name + end] = np.nan
        return difference

    def differences(self, mixed_modes: bool) -> list[Row]:
        """A row for each pair of policies in one system, and for each pair of systems under one policy.

        Pairs of a partial and a binary policy are left out, unless `mixed_modes`.
        """
        rows = []
        for first_name, second_name in combinations(self.records, 2):
            first = self.records[first_name]
            second = self.records[second_name]
            if first.system != second.system and first.facts["policy"] != second.facts["policy"]:
                continue
            is_mixed = first.env.offloading != second.env.offloading
            if is_mixed and not mixed_modes:
                continue
            pair: Row = {"first": first_name, "second": second_name, "mixed_modes": is_mixed}
            rows.append(pair | self.comparable_difference(first, second))
        return rows

    def measure(self) -> Measure:
        """What ranks the policies in the figures."""
        from jcsmc_gym.plots.curves import reward_label  # loads matplotlib

        if self.ranks_by_reward and self.has_one_reward_scale:
            return Measure("reward", "reward", reward_label(self.conditions.reward))
        return self.default_measure()


def interval_columns(intervals: Mapping[str, Interval]) -> dict[str, float]:
    """Three columns for each interval: its value under its name, and its ends with `_low` and `_high`."""
    columns = {}
    for name, interval in intervals.items():
        columns[name] = interval.value
        columns[f"{name}_low"] = interval.low
        columns[f"{name}_high"] = interval.high
    return columns
