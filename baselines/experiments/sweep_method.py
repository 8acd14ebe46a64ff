"""The interface that supplies all that differs between the problems in a sweep.

In the table, `draws`, `infeasible` and `failed` count draws, while `slots`, `missed` (violations) and `unconverged`
count the slots in them. With several systems, it adds the `policy_name`, the `system` and the paired `difference` from
the first system, and infeasible slots are among the `missed`.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol, Self

import pandas as pd

from baselines.evaluation.columns import ChosenColumns, choose_columns
from baselines.evaluation.evaluation_set import Episode, EvaluationSet
from baselines.evaluation.intervals import Interval
from baselines.evaluation.score import Record
from baselines.experiments.journal import Draw, Sample
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.envs.options import EnvOptions

if TYPE_CHECKING:
    from jcsmc_gym.plots.curves import FigureSpec  # loads matplotlib


class SweptPolicy(Protocol):
    """What a sweep uses of a `ResolvedPolicy`, whose module imports this one."""

    @property
    def name(self) -> str: ...

    @property
    def options_by_seed(self) -> list[EnvOptions]: ...

    def run_episode(self, episode: Episode) -> list[Record]: ...


class PrintedColumn(NamedTuple):
    """How one metric is printed and drawn."""

    heading: str
    factor: int
    number_format: str


RATE_COLUMN = PrintedColumn("Rate (Mbit/s)", factor=1, number_format=".1f")
REWARD_COLUMN = PrintedColumn("Reward", factor=1, number_format=".4g")
VIOLATIONS = "miss_rate"  # the column that is also asked for as "violations"
NO_DIFFERENCE = Interval(0.0, 0.0, 0.0)  # of the first system from itself
_NO_COLUMNS = ChosenColumns({}, (), ())


@dataclass(frozen=True)
class SweepMethod(ABC):
    """What one problem stores of each draw of a sweep, and how it reports the draws."""

    columns: ChosenColumns = _NO_COLUMNS
    asked_columns: Mapping[str, PrintedColumn] = field(default_factory=dict)  # the same, by metric
    counts_every_slot: bool = False  # an infeasible slot is then a violation, as it must be among several systems

    printed_columns: ClassVar[Mapping[str, PrintedColumn]]  # by metric; those that a table lacks are left out
    always_stored: ClassVar[frozenset[str]]  # the metrics that follow from any sample

    # What is measured.

    @abstractmethod
    def own_columns(self, has_queues: bool) -> Mapping[str, PrintedColumn]:
        """The metrics that a sweep can be asked to draw, besides the `columns` of an evaluation."""

    def measuring(self, given_columns: object, reserved: Set[str], has_queues: bool, counts_every_slot: bool) -> Self:
        """The method for the caller's argument `columns`. `reserved` are the problem's own names."""
        own = self.own_columns(has_queues)
        by_name = {key: (key, column.heading) for key, column in own.items()}
        by_name["violations"] = by_name[VIOLATIONS]
        columns = choose_columns(given_columns, reserved, by_name)
        asked = {}
        for heading, key in columns.shown.items():
            usual = own.get(key, PrintedColumn(heading, factor=1, number_format=".4g"))
            asked[key] = usual._replace(heading=heading)
        if len({_in_file_name(key).lower() for key in asked}) < len(asked):
            raise InputError(
                "columns: two figures would share a file; expected labels that differ in letters or digits"
            )
        return replace(self, columns=columns, asked_columns=asked, counts_every_slot=counts_every_slot)

    @property
    def stored_keys(self) -> list[str]:
        """The columns for which a sample holds further values."""
        return [key for key in self.asked_columns if key not in self.always_stored]

    # What identifies a stored draw.

    trial_keys: ClassVar[tuple[str, ...]]  # the entries of a short trial's record that identify a user's policy

    def baseline_key(self, name: str, scenario: Scenario) -> str:
        """A text that changes with whatever a baseline depends on besides its name, its given options and the code."""
        return ""

    # Running the draws.

    def suits(self, name: str, options: Mapping[str, object], eval_set: EvaluationSet) -> bool:
        """Whether a baseline's default options were chosen for this system. If not, the sweep warns."""
        return True

    @abstractmethod
    def sample(self, policy: SweptPolicy, episode: Episode) -> Sample:
        """Run the policy on the episode, and return what the journal stores of it."""

    def reference_sample(self, name: str, episode: Episode, env_options: EnvOptions) -> Sample:
        """The `sample` of one of the problem's own references."""
        raise NotImplementedError

    # Reporting them.

    @abstractmethod
    def tabulate(self, draws: Sequence[Draw], samples: Sequence[Sample], spec: "FigureSpec") -> pd.DataFrame:
        """A row for each series, value and metric."""

    @abstractmethod
    def save_figures(self, spec: "FigureSpec", table: pd.DataFrame, stem: Path) -> None:
        """Save the main figure under the name `stem`, and any others beside it."""


def save_metric(metric: str, column: PrintedColumn, spec: "FigureSpec", table: pd.DataFrame, stem: Path) -> None:
    """Save the figure of one metric. Each band is the curve's own interval."""
    from jcsmc_gym.plots.curves import save_figure  # loads matplotlib

    rows = table[table["metric"] == metric].copy()
    rows[["mean", "low", "high"]] *= column.factor
    if metric == VIOLATIONS:  # the strip below would show them again
        rows["missed"] = 0
    save_figure(replace(spec, y_label=column.heading, band=("low", "high"), own_reward=False), rows, stem)


def stem_of(metric: str, main_stem: Path) -> Path:
    """The name of a further metric's figure."""
    return main_stem.with_name(f"{main_stem.name}-{_in_file_name(metric)}")


def system_columns(draw: Draw, difference: Interval, plain: Interval | None = None) -> dict[str, object]:
    """What a row has in a sweep of several systems. `plain` does not allow for unseen violations, if the other does."""
    assert draw.in_system is not None
    plain = plain or difference
    return {
        "policy_name": draw.in_system.policy,
        "system": draw.in_system.system,
        "difference": difference.value,
        "difference_low": difference.low,
        "difference_high": difference.high,
        "difference_plain_low": plain.low,
        "difference_plain_high": plain.high,
    }


def _in_file_name(metric: str) -> str:
    return re.sub(r"[^\w-]", "_", metric)[:100]
