"""The seven result figures of the paper, with its own algorithms and the optimum beside them."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from baselines.evaluation.studies.curves import Study, run_study
from baselines.evaluation.studies.journal import Sample, Task
from baselines.registry import check_solver
from baselines.solving import Solution, solve
from jcsmc_gym import Channels, Scenario, beampattern, limits
from jcsmc_gym.channels import view_of
from jcsmc_gym.errors import unknown
from jcsmc_gym.parallel import Pool
from jcsmc_gym.seeds import derive_seed
from jcsmc_gym.system.sensing import first_beams

AUTHORS_TOLERANCE = 3e-4
_ITERATIONS = {"partial": 120, "binary": 300}
_FEASIBILITY_DRAWS = 25  # for each draw of the other figures: it needs no solver
_PAPER = Scenario()
_ACCESS = {"NOMA": _PAPER, "SDMA": Scenario(access="sdma")}
_FLOOR, _POWER, _USERS = "Sensing floor (dB)", "Power budget (dBm)", "Users"


class _Scheme(NamedTuple):
    solver: str
    offloading: str
    decoding_order: str = "scenario"


_SCHEMES = {
    "partial (WMMSE-AO)": _Scheme("wmmse", "partial"),
    "binary (ADMM-AO)": _Scheme("admm", "binary"),
    "BS only": _Scheme("bs-only", "binary"),
    "cloud only": _Scheme("cs-only", "binary"),
    "optimum, partial": _Scheme("optimum", "partial"),
    "optimum, binary": _Scheme("optimum", "binary"),
}


class _Plan(NamedTuple):
    draws: int
    seed: int
    tolerance: float

    def tasks(
        self, panel: str, series: str, xs: Sequence[Any], scheme: _Scheme, scenario: Scenario, read: Callable[..., Any]
    ) -> list[Task]:
        """Every figure uses the same draws, so that curves differ by scheme and not by luck."""
        seeds = [derive_seed(self.seed, "test", draw) for draw in range(self.draws)]
        return [
            Task(panel, series, tuple(xs), draw, partial(_sample, scheme, scenario, seed, self.tolerance, read, xs))
            for draw, seed in enumerate(seeds)
        ]

    def rates(
        self, panel: str, schemes: dict[str, _Scheme], scenario: Scenario, key: str, xs: Iterable[Any]
    ) -> list[Task]:
        return [
            task
            for x in xs
            for series, scheme in schemes.items()
            for task in self.tasks(panel, series, [x], scheme, scenario.replace(**{key: x}), _rate)
        ]


def _sample(
    scheme: _Scheme, scenario: Scenario, seed: int, tolerance: float, read: Callable[..., Any], xs: Any
) -> Sample:
    channels = Channels.draw(scenario, seed=seed)
    options: dict[str, Any] = {} if scheme.solver == "optimum" else {"tolerance": tolerance}
    options |= {"decoding_order": scheme.decoding_order, "seed": seed + 1}
    solution = solve(scheme.solver, scenario, channels, scheme.offloading, **options)
    values = np.ravel(read(solution, scenario, channels, xs)).tolist()
    return Sample(values, solution.feasible, not solution.converged)  # as in the paper, only feasible draws count


def _rate(solution: Solution, _scenario: Scenario, _channels: Channels, xs: Any) -> Any:
    return np.full(len(xs), solution.outcome.rate_mbps)


def _history(solution: Solution, _scenario: Scenario, _channels: Channels, xs: Any) -> Any:
    return solution.history[np.minimum(xs, len(solution.history) - 1)]


def _pattern(solution: Solution, scenario: Scenario, channels: Channels, xs: Any) -> Any:
    return beampattern(scenario, channels, solution.decision.beam, xs)


def _feasible(scenario: Scenario, seed: int, best_beam: bool, floors_db: Any) -> Sample:
    sinr = first_beams(view_of(scenario, Channels.draw(scenario, seed=seed)), np.inf if best_beam else -np.inf)[1][0]
    return Sample([float(10 * np.log10(sinr) >= floor_db) for floor_db in floors_db])


def _convergence(plan: _Plan) -> Study:
    tasks, panels = ([], {"Algorithm 1: partial": "partial (WMMSE-AO)", "Algorithm 2: binary": "binary (ADMM-AO)"})
    for panel, series in panels.items():
        mode = _SCHEMES[series].offloading
        xs = list(range(0, _ITERATIONS[mode] + 1, 2))
        tasks += plan.tasks(panel, series, xs, _SCHEMES[series], _PAPER, _history)
        tasks += plan.tasks(panel, "optimum", xs, _Scheme("optimum", mode), _PAPER, _rate)
    return Study(tasks, dict.fromkeys(panels, "Iteration"))


def _offloading_and_order(plan: _Plan) -> Study:
    names = {"ADMM-AO": "admm", "exhaustive": "exhaustive", "random": "random-offloading", "optimum": "optimum"}
    offloading = {series: _Scheme(solver, "binary") for series, solver in names.items()}
    tasks = plan.rates("Binary offloading", offloading, _PAPER, "n_users", (2, 3, 4))
    orders = {
        f"{prefix}{name} order": _Scheme(solver, "partial", order)
        for prefix, solver in (("", "wmmse"), ("optimum, ", "optimum"))
        for name, order in (("proposed", "scenario"), ("exhaustive", "exhaustive"), ("random", "random"))
    }
    cases: dict[str, dict[str, Any]] = {
        "Order: weights 1.5, 0.5, 1": {"weights": (1.5, 0.5, 1)},
        "Order: users at 40, 80, 60 m": {"user_distance_m": (40, 80, 60)},
    }
    for panel, changes in cases.items():
        tasks += plan.rates(panel, orders, _PAPER.replace(**changes), "bs_power_dbm", (30, 35, 40))
    return Study(tasks, {"Binary offloading": _USERS} | dict.fromkeys(cases, _POWER), share_y=False)


def _feasibility(plan: _Plan) -> Study:
    floors_db = (*range(28, 38), 37.5, 38)
    cases = {"NOMA, any K": _PAPER} | {f"SDMA, K = {k}": Scenario(access="sdma", n_users=k) for k in (2, 3, 4, 5)}
    panels = {"The paper's aimed beam": False, "The best sensing beam": True}
    tasks = [
        Task(
            panel,
            series,
            floors_db,
            draw,
            partial(_feasible, scenario, derive_seed(plan.seed, "test", draw), best, floors_db),
        )
        for panel, best in panels.items()
        for series, scenario in cases.items()
        for draw in range(plan.draws * _FEASIBILITY_DRAWS)
    ]
    return Study(tasks, dict.fromkeys(panels, _FLOOR), "Share of feasible draws")


def _rate_against(key: str, xs: Sequence[Any], label: str, plan: _Plan) -> Study:
    tasks = [task for panel, scenario in _ACCESS.items() for task in plan.rates(panel, _SCHEMES, scenario, key, xs)]
    return Study(tasks, dict.fromkeys(_ACCESS, label))


def _beampatterns(plan: _Plan) -> Study:
    tasks, panels = (
        [],
        {"Partial offloading": _Scheme("wmmse", "partial"), "Binary offloading": _Scheme("admm", "binary")},
    )
    for panel, scheme in panels.items():
        for prefix, each in (("", scheme), ("optimum, ", scheme._replace(solver="optimum"))):
            for access, scenario in _ACCESS.items():
                tasks += plan.tasks(panel, prefix + access, list(range(-90, 91)), each, scenario, _pattern)
    marks = dict.fromkeys(_PAPER.clutter_angles_deg, "tab:red") | {_PAPER.target_angle_deg: "tab:green"}
    return Study(tasks, dict.fromkeys(panels, "Angle (°)"), "Mean transmit-receive gain (dB)", in_db=True, marks=marks)


_FIGURES: dict[str, Callable[[_Plan], Study]] = {
    "convergence": _convergence,
    "offloading-and-order": _offloading_and_order,
    "feasibility": _feasibility,
    "rate-vs-floor": partial(_rate_against, "min_sensing_sinr_db", (26, 30, 32, 34, 36), _FLOOR),
    "rate-vs-power": partial(_rate_against, "bs_power_dbm", (26, 30, 34, 38, 42, 46), _POWER),
    "rate-vs-users": partial(_rate_against, "n_users", (2, 3, 4, 5, 6), _USERS),
    "beampatterns": _beampatterns,
}


def reproduce(
    out: str | PathLike[str],
    figures: Sequence[str] | None = None,
    *,
    draws: int = 100,
    seed: int = 0,
    tolerance: float = AUTHORS_TOLERANCE,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> dict[str, pd.DataFrame]:
    """Write the named figures, or all seven, into `out`, and return their tables. It resumes if run again."""
    plan = _Plan(limits.check_count("draws", draws, limits.DRAWS), limits.check_seed(seed), tolerance)
    check_solver("wmmse", _PAPER, None, {"tolerance": tolerance})
    names = [figures] if isinstance(figures, str) else list(figures or _FIGURES)
    for name in names:
        if name not in _FIGURES:
            raise unknown("figure", name, _FIGURES)
    pool = Pool(workers, scheduler, progress)
    return {name: run_study(name, _FIGURES[name](plan), plan._asdict(), Path(out), pool) for name in names}
