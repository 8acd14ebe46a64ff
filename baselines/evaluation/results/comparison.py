"""The result of `evaluate`, and its files."""

import shutil
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from baselines.evaluation.results.caption import caption
from baselines.evaluation.results.older_formats import upgrade
from baselines.evaluation.results.report import html_report, html_table
from baselines.evaluation.results.statistics import Conditions, PolicyRecord, Statistics
from baselines.evaluation.results.task_statistics import TaskStatistics
from baselines.evaluation.results.text import latex_table, plain_text
from jcsmc_gym import Scenario
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.io.safe import read_json, write_json, write_text
from jcsmc_gym.io.tables import write_csv
from jcsmc_gym.io.versions import FORMAT_VERSIONS

FILES = ("results.json", "slots.csv", "table.tex", "report.html")


class Comparison(Statistics):
    """The results of policies on the same slots, as `agents.evaluate` returns them.

    Printing it, or showing it in a notebook, gives its table and its caption.
    Infeasible slots, in which no beamformer meets the sensing threshold, are left out of every statistic.

    Attributes:
        scenario: The system in which the policies were run.
        seed: The seed of the slots.
    """

    @property
    def caption(self) -> str:
        """What was measured and how, in words, with anything that the evaluation left out."""
        return caption(self)

    def __repr__(self) -> str:
        return plain_text(self, min(max(shutil.get_terminal_size().columns, 60), 120))

    def _repr_html_(self) -> str:
        return html_table(self)

    def figures(self) -> dict[str, Any]:
        """Draw the report's figures. With queues or another reward, they show the reward instead of the score.

        Returns:
            Matplotlib figures, which a notebook shows and `savefig` saves. They are the "summary" of each policy, the
            distribution over the "slots", the "run_time", the "beampatterns" and, for runs, the "learning" curves.
            With tasks, the "latency" and the "tiers" take the place of the slots and the beampatterns.
        """
        from baselines.evaluation.results.figures import figures  # loads matplotlib

        return figures(self)

    def save(self, folder: str | PathLike[str], *, mixed_modes: bool = False) -> None:
        """Write results.json, slots.csv, table.tex and report.html.

        Args:
            folder: The folder for the files.
            mixed_modes: Whether to include the differences between a partial and a binary policy.
        """
        results, slots, table, report = (Path(folder) / name for name in FILES)
        write_json(results, self._to_json(mixed_modes), indent=None)
        write_csv(slots, self.slots(), "results")
        write_text(table, latex_table(self))
        write_text(report, html_report(self, self.figures(), mixed_modes))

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
        with read_json(Path(path) / FILES[0] if Path(path).is_dir() else Path(path), "results") as data:
            scenario = Scenario(**data["scenario"])
            upgrade(data, scenario)
            by_policy = {name: _read_record(each) for name, each in data["policies"].items()}
            optimum = {mode: _read_record(each) for mode, each in data["optimum"].items()}
            conditions = Conditions(**{name: data[name] for name in Conditions._fields if name in data})
            angles_deg = np.array(data["angles_deg"], float)
            comparison: Any = (cls if optimum else TaskComparison)(
                scenario, data["seed"], conditions, angles_deg, by_policy, optimum
            )
            caption(comparison)  # finds missing or uneven values while the error can still name the file
            return comparison

    def _to_json(self, mixed_modes: bool) -> dict[str, Any]:
        def plain(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
            return [{key: None if pd.isna(value) else value for key, value in row.items()} for row in rows]

        return {
            "format_version": FORMAT_VERSIONS["results"],
            "caption": caption(self),
            "summary": plain(self._table.reset_index().to_dict("records")),
            "differences": plain(self._differences(mixed_modes)),
            "n_slots": self.n_slots,
            "n_unservable": self.n_unservable,
            "seed": self.seed,
            **self._conditions._asdict(),
            "scenario": self.scenario.model_dump(mode="json"),
            "angles_deg": self._angles_deg.tolist(),
            "policies": {name: _record_json(record) for name, record in self._records.items()},
            "optimum": {mode: _record_json(record) for mode, record in self._optimum.items()},
        }


class TaskComparison(TaskStatistics, Comparison):
    """The results where there are tasks with deadlines."""


def _record_json(record: PolicyRecord) -> dict[str, Any]:
    values = {name: array.tolist() for name, array in record.values.items()}
    env, pattern = record.env.model_dump(mode="json"), record.pattern.tolist()
    return {"env": env, **record.facts, "pattern": pattern, "values": values}


def _read_record(data: dict[str, Any]) -> PolicyRecord:
    values = {name: np.array(array) for name, array in data.pop("values").items()}
    return PolicyRecord(values, np.array(data.pop("pattern"), float), EnvOptions(**data.pop("env")), data)
