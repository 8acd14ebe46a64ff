"""The result of `evaluate`, and its files."""

from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.results.caption import caption
from baselines.evaluation.results.statistics import Conditions, PolicyRecord, Statistics
from baselines.evaluation.results.text import latex_table
from jcsmc_gym import Scenario
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.io.safe import read_json, write_json, write_text
from jcsmc_gym.io.tables import write_csv
from jcsmc_gym.io.versions import FORMAT_VERSIONS

FILES = ("results.json", "slots.csv", "table.tex", "report.html")


class Comparison(Statistics):
    """Policies on the same slots. Slots that no beam can serve are left out of every statistic."""

    @property
    def caption(self) -> str:
        """What was measured and how, in words, with anything that the evaluation left out."""
        return caption(self)

    def save(self, folder: str | PathLike[str], *, mixed_modes: bool = False) -> None:
        """Write results.json, slots.csv, table.tex and report.html.

        Differences between a partial and a binary policy are among them only with `mixed_modes`.
        """
        from baselines.evaluation.results.report import html_report  # loads matplotlib

        results, slots, table, report = (Path(folder) / name for name in FILES)
        write_json(results, self._to_json(mixed_modes), indent=None)
        write_csv(slots, self.slots(), "results")
        write_text(table, latex_table(self))
        write_text(report, html_report(self, mixed_modes))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a results.json, or the folder that holds one."""
        with read_json(Path(path) / FILES[0] if Path(path).is_dir() else Path(path), "results") as data:
            scenario = Scenario(**data["scenario"])
            if data["format_version"] == 1:
                _from_format_1(data, scenario)
            entries, optimum = (
                {name: _read_entry(each) for name, each in data[key].items()} for key in ("policies", "optimum")
            )
            measured = Conditions(**{name: data[name] for name in Conditions._fields if name in data})
            comparison = cls(scenario, data["seed"], measured, np.array(data["angles_deg"], float), entries, optimum)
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
            **self._measured._asdict(),
            "scenario": self.scenario.model_dump(mode="json"),
            "angles_deg": self._angles_deg.tolist(),
            "policies": {name: _entry_json(entry) for name, entry in self._entries.items()},
            "optimum": {mode: _entry_json(entry) for mode, entry in self._optimum.items()},
        }


def _entry_json(entry: PolicyRecord) -> dict[str, Any]:
    values = {name: array.tolist() for name, array in entry.values.items()}
    return {
        "env": entry.env.model_dump(mode="json"),
        **entry.facts,
        "pattern": entry.pattern.tolist(),
        "values": values,
    }


def _read_entry(data: dict[str, Any]) -> PolicyRecord:
    values = {name: np.array(array) for name, array in data.pop("values").items()}
    return PolicyRecord(values, np.array(data.pop("pattern"), float), EnvOptions(**data.pop("env")), data)


def _from_format_1(data: dict[str, Any], scenario: Scenario) -> None:
    """It did not say whether channels were replayed, nor which policies were solvers."""
    probe = EvaluationSet(scenario, 1, episode_slots=data["episode_slots"])
    data |= {"version": "0.1.0", "lasting_episodes": probe.lasting, "channels": {"unrecorded": True}}
    for entry in data["policies"].values():
        entry["keeps_floor"] = "servable" in entry["values"]  # only the reference has it
