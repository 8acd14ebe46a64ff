"""The result of `evaluate`."""

import shutil
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from baselines.evaluation.results import storage
from baselines.evaluation.results.caption import caption
from baselines.evaluation.results.latex import latex_table
from baselines.evaluation.results.report import html_report, html_table
from baselines.evaluation.results.statistics import Statistics
from baselines.evaluation.results.text import plain_text
from jcsmc_gym import Family, Scenario
from jcsmc_gym.errors import unknown, warn
from jcsmc_gym.io.safe import read_json, write_json, write_text
from jcsmc_gym.io.tables import write_csv
from jcsmc_gym.moved import finder_of_old_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_JSON_FILE = "results.json"
FILES = (_JSON_FILE, "slots.csv", "table.tex", "report.html")
_LEAST_WIDTH = 60  # of the printed table, in characters
_MOST_WIDTH = 120

__getattr__ = finder_of_old_names(__name__)  # for older pickles


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The results of policies on the same slots, as `agents.evaluate` returns them.

    Printing it, or showing it in a notebook, gives its table and its caption.
    Infeasible slots, in which no beamformer meets the sensing threshold, are left out of every statistic, except where
    the policy decides which slots are feasible, as with tasks. With `systems`, each policy has a row in each system,
    labelled as in "heuristic, FDMA", and infeasible slots count as violations in all but the score.

    Attributes:
        scenario: The scenario in which the policies were run, before the changes of any `systems`.
        seed: The seed of the slots.
    """

    scenario: Scenario
    seed: int
    _statistics: Statistics

    @property
    def family(self) -> Family | None:
        """If there is one, each episode had a scenario drawn from it, and `scenario` gave only what it leaves out."""
        return self._statistics.family

    @property
    def n_slots(self) -> int:
        """The number of slots, feasible or not, with those of any warm-ups."""
        return self._statistics.n_slots

    @property
    def n_unservable(self) -> int:
        """The number of slots that are left out, because no beamformer meets the sensing threshold in them."""
        return self._statistics.n_infeasible

    @property
    def caption(self) -> str:
        """What was measured and how, in words, with anything that the evaluation left out."""
        return caption(self._statistics)

    def table(self) -> pd.DataFrame:
        """Summarise each policy. docs/evaluation.md defines the columns.

        Returns:
            A row for each policy. Columns that end in `_low` and `_high` are the ends of 95% confidence intervals.
        """
        return self._statistics.table.copy()

    def difference(self, first: str, second: str, *, mixed_modes: bool = False) -> dict[str, float]:
        """Subtract one policy from another, slot by slot.

        Args:
            first: The label of a policy.
            second: The label of the policy to subtract.
            mixed_modes: Whether a difference between a partial and a binary policy is meant. Otherwise that warns.

        Returns:
            The mean differences `rate_mbps` and `reward`, and the same as fractions of the second policy's values,
            `rate_share` and `reward_share`. Any `columns` that were asked for follow and, with tasks, the table's
            others. Each also has a `_low` and a `_high` end of its 95% confidence interval. Without tasks, the
            first four also have a `_plain_low` and a `_plain_high`, which do not allow for unseen violations.
            The rewards' are NaN between systems that scale the reward differently.

        Raises:
            InputError: If a label is unknown.
        """
        records = self._statistics.records
        for name in (first, second):
            if name not in records:
                raise unknown("policy", name, records)
        first_mode = records[first].env.offloading
        second_mode = records[second].env.offloading
        if first_mode != second_mode and not mixed_modes:
            warn(
                f"{first} has {first_mode} offloading and {second} has {second_mode}, so this "
                "difference compares two problems as well as two policies; pass mixed_modes=True if that is meant"
            )
        return self._statistics.comparable_difference(records[first], records[second])

    def slots(self) -> pd.DataFrame:
        """List the values behind the statistics.

        Returns:
            A row for each policy, training seed and slot. With tasks, the episodes take the place of the slots.
        """
        return self._statistics.slots()

    def figures(self) -> dict[str, "Figure"]:
        """Draw the report's figures. With queues or another reward, they show the reward instead of the score.

        Returns:
            Matplotlib figures, which a notebook shows and `savefig` saves. They are the "summary" of each policy, the
            distribution over the "slots", the "run_time", the "beampatterns" and, for runs, the "learning" curves.
            With tasks, the "latency" and the "tiers" take the place of the slots and the beampatterns.
        """
        from baselines.evaluation.results.figures import draw_figures  # loads matplotlib

        return draw_figures(self._statistics)

    def save(self, folder: str | PathLike[str], *, mixed_modes: bool = False) -> None:
        """Write results.json, slots.csv, table.tex and report.html.

        Args:
            folder: The folder for the files.
            mixed_modes: Whether to include the differences between a partial and a binary policy.
        """
        json_path, csv_path, latex_path, html_path = (Path(folder) / name for name in FILES)
        write_json(json_path, storage.to_json(self._statistics, mixed_modes), indent=None)
        write_csv(csv_path, self.slots(), "results")
        write_text(latex_path, latex_table(self._statistics, Path(folder).resolve().name))
        write_text(html_path, html_report(self._statistics, self.figures(), mixed_modes))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read saved results.

        Args:
            path: A results.json, or the folder that holds one.

        Returns:
            The comparison.

        Raises:
            InputError: If the file is missing or damaged, or has a newer format.
        """
        json_path = Path(path)
        if json_path.is_dir():
            json_path /= _JSON_FILE
        with read_json(json_path, "results") as data:
            statistics = storage.from_json(data)
            caption(statistics)  # finds missing or uneven values while the error can still name the file
        return cls(statistics.scenario, statistics.seed, statistics)

    def __repr__(self) -> str:
        terminal_width = shutil.get_terminal_size().columns
        width = min(max(terminal_width, _LEAST_WIDTH), _MOST_WIDTH)
        return plain_text(self._statistics, width)

    def _repr_html_(self) -> str:
        return html_table(self._statistics)

    def __getstate__(self) -> dict[str, Any]:
        return storage.to_pickle_state(self._statistics)

    def __setstate__(self, state: dict[str, Any]) -> None:
        statistics = storage.from_pickle_state(state)
        vars(self).update(scenario=statistics.scenario, seed=statistics.seed, _statistics=statistics)


def statistics_of(comparison: Comparison) -> Statistics:
    """The statistics behind a comparison, for this project's own printing."""
    return comparison._statistics
