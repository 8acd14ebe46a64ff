"""What a comparison found: per-slot values, their statistics, and the results file."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jcsmc_gym import Scenario
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import unknown
from jcsmc_gym.evaluation.bootstrap import estimate, lowest_mean, total_of
from jcsmc_gym.evaluation.trial import Record, counted_mbps
from jcsmc_gym.files.safe import read_json, write_json, write_text
from jcsmc_gym.files.tables import write_csv
from jcsmc_gym.files.versions import FORMAT_VERSIONS
from jcsmc_gym.system.algebra import Real

FILES = ("results.json", "slots.csv", "table.tex", "report.html")
_WORST_SHARE = 0.05


class Entry(NamedTuple):
    values: Record  # each (training seeds, slots)
    pattern: Real  # of the first slot
    env: EnvOptions
    warm_start: bool

    @classmethod
    def of(cls, records: list[Record], env: EnvOptions, warm_start: bool = False) -> "Entry":
        values = {name: np.array([record[name] for record in records]) for name in records[0] if name != "pattern"}
        return cls(values, records[0]["pattern"], env, warm_start)

    def to_json(self) -> dict[str, Any]:
        values = {name: array.tolist() for name, array in self.values.items()}
        return {
            "env": dict(self.env),
            "warm_start": self.warm_start,
            "pattern": self.pattern.tolist(),
            "values": values,
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Entry":
        values = {name: np.array(array) for name, array in data["values"].items()}
        return cls(values, np.array(data["pattern"], float), EnvOptions(**data["env"]), bool(data["warm_start"]))


@dataclass(frozen=True, eq=False)
class Comparison:
    """Policies on the same slots. Slots that no beam can serve are left out of every statistic."""

    scenario: Scenario
    seed: int
    _episode_slots: int
    _independent: bool
    _angles_deg: Real
    _entries: dict[str, Entry]
    _optimum: dict[str, Entry]  # on the true channels, by offloading mode

    @property
    def n_slots(self) -> int:
        return len(self._servable)

    @property
    def n_unservable(self) -> int:
        return int(np.sum(~self._servable))

    def table(self) -> pd.DataFrame:
        """One row a policy. `_low` and `_high` columns are the ends of 95% bootstrap intervals."""
        return self._table.copy()

    def difference(self, first: str, second: str) -> dict[str, float]:
        """`first` minus `second` on the same slots, with intervals: in Mbit/s and reward, and as shares of `second`."""
        for name in (first, second):
            if name not in self._entries:
                raise unknown("policy", name, self._entries)
        ours, theirs = self._entries[first].values, self._entries[second].values
        result: dict[str, float] = {}
        for name, unit, a, b in (
            ("rate", "rate_mbps", counted_mbps(ours), counted_mbps(theirs)),
            ("reward", "reward", ours["reward"], theirs["reward"]),
        ):
            for key, relative in ((unit, False), (f"{name}_share", True)):
                gap = partial(_gap, a[:, self._servable], b[:, self._servable], relative)
                result |= _columns(key, estimate(gap, self._units, (len(a), len(b))))
        return result

    def slots(self) -> pd.DataFrame:
        """One row for each policy, training seed and slot."""
        slot, frames = np.arange(self.n_slots), []
        for name, entry in self._entries.items():
            shared = {"episode": slot // self._episode_slots, "slot": slot, "servable": self._servable}
            shared["optimum_mbps"] = counted_mbps(self._optimum[entry.env.offloading].values)[0]
            for run in range(len(entry.values["reward"])):
                own = {key: values[run] for key, values in entry.values.items()}
                frames.append(pd.DataFrame({"policy": name, "run": run} | shared | own))
        return pd.concat(frames, ignore_index=True)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write results.json, slots.csv, table.tex and report.html."""
        from agents.comparison.report import html_report
        from agents.comparison.text import latex_table

        results, slots, table, report = (Path(folder) / name for name in FILES)
        write_json(results, self._to_json(), indent=None)
        write_csv(slots, self.slots(), "results")
        write_text(table, latex_table(self))
        write_text(report, html_report(self))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a results.json, or the folder that holds one."""
        with read_json(Path(path) / FILES[0] if Path(path).is_dir() else Path(path), "results") as data:
            entries, optimum = (
                {name: Entry.from_json(each) for name, each in data[key].items()} for key in ("policies", "optimum")
            )
            scenario, angles_deg = Scenario(**data["scenario"]), np.array(data["angles_deg"], float)
            comparison = cls(
                scenario, data["seed"], data["episode_slots"], data["independent_slots"], angles_deg, entries, optimum
            )
            comparison.table()  # finds missing or uneven values while the error can still name the file
            return comparison

    @cached_property
    def _servable(self) -> Any:
        return next(iter(self._optimum.values())).values["servable"][0]

    @cached_property
    def _units(self) -> Any:
        return np.flatnonzero(self._servable) // (1 if self._independent else self._episode_slots)

    @cached_property
    def _table(self) -> pd.DataFrame:
        return pd.DataFrame(
            [self._row(entry) for entry in self._entries.values()], pd.Index(self._entries, name="policy")
        )

    @cached_property
    def _differences(self) -> list[dict[str, Any]]:
        return [{"first": a, "second": b} | self.difference(a, b) for a, b in combinations(self._entries, 2)]

    def _shares(self, entry: Entry) -> Real:
        """(training seeds, servable slots): the counted rate over the optimum's."""
        best_mbps = counted_mbps(self._optimum[entry.env.offloading].values)[:, self._servable]
        own_mbps = counted_mbps(entry.values)[:, self._servable]
        return np.divide(own_mbps, best_mbps, out=np.ones_like(own_mbps), where=best_mbps > 0)

    def _row(self, entry: Entry) -> dict[str, Any]:
        values = {name: array[:, self._servable] for name, array in entry.values.items()}
        rate_mbps, ones = counted_mbps(values), np.ones(values["reward"].shape)
        best_mbps = counted_mbps(self._optimum[entry.env.offloading].values)[:, self._servable] * ones
        statistics = {
            "score": partial(_ratio, rate_mbps, best_mbps),
            "rate_mbps": partial(_ratio, rate_mbps, ones),
            "miss_rate": partial(_ratio, 1.0 - values["sensing_ok"], ones),
            "worst5_mbps": partial(lowest_mean, rate_mbps, _WORST_SHARE),
            "reward": partial(_ratio, values["reward"], ones),
        }
        if entry.env.queues:
            admitted_mbit = values["arrived_mbit"] - values["dropped_mbit"]
            statistics["drop_rate"] = partial(_ratio, values["dropped_mbit"], values["arrived_mbit"])
            statistics["delay_ms"] = partial(_ratio, values["backlog_mbit"] * self.scenario.slot_ms, admitted_mbit)
        else:  # with queues, a slot's optimum depends on the policy's own past
            statistics["worst5_score"] = partial(lowest_mean, self._shares(entry), _WORST_SHARE)
        row: dict[str, Any] = {"offloading": entry.env.offloading, "seeds": len(ones), "warm_start": entry.warm_start}
        for name, statistic in statistics.items():
            row |= _columns(name, estimate(statistic, self._units, (len(ones),)))
        row["unconverged"] = int(np.sum(~entry.values["converged"])) if "converged" in entry.values else 0
        return row | {"decision_ms": float(np.median(entry.values["decision_ms"]))}

    def _to_json(self) -> dict[str, Any]:
        def plain(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
            return [{key: None if pd.isna(value) else value for key, value in row.items()} for row in rows]

        return {
            "format_version": FORMAT_VERSIONS["results"],
            "summary": plain(self._table.reset_index().to_dict("records")),
            "differences": plain(self._differences),
            "n_slots": self.n_slots,
            "n_unservable": self.n_unservable,
            "seed": self.seed,
            "episode_slots": self._episode_slots,
            "independent_slots": self._independent,
            "scenario": self.scenario.model_dump(mode="json"),
            "angles_deg": self._angles_deg.tolist(),
            "policies": {name: entry.to_json() for name, entry in self._entries.items()},
            "optimum": {mode: entry.to_json() for mode, entry in self._optimum.items()},
        }


def _ratio(above: Real, below: Real, slots: Real, seeds: Real) -> Real:
    return total_of(above, slots, seeds) / total_of(below, slots, seeds)


def _gap(first: Real, second: Real, relative: bool, slots: Real, first_seeds: Real, second_seeds: Real) -> Real:
    theirs = total_of(second, slots, second_seeds)
    return (total_of(first, slots, first_seeds) - theirs) / (abs(theirs) if relative else slots.sum(1))


def _columns(name: str, estimated: tuple[float, float, float]) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), estimated, strict=True))
