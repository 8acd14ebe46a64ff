"""The seven result figures of the paper, with its own algorithms and the optimum beside them."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from baselines.evaluation.evaluation_set import Episode, EvaluationSet
from baselines.evaluation.policies import Policies, PolicyGroup, to_groups
from baselines.evaluation.resolve import choose_modes
from baselines.experiments.journal import Sample, Task
from baselines.experiments.study import Study, run_study
from baselines.experiments.sweep import curve_tasks
from baselines.solvers.registry import check_solver
from baselines.solvers.solve import Solution, solve
from baselines.workers.pool import Pool
from jcsmc_gym import Channels, InputError, Scenario, beampattern, limits
from jcsmc_gym.beamforming.best_sensing import feasible_beams
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import unknown
from jcsmc_gym.plots.curves import FigureSpec
from jcsmc_gym.plots.labels import LABELS
from jcsmc_gym.plots.styles import Style, policy_styles
from jcsmc_gym.seeds import derive_seed
from jcsmc_gym.slot_batches import to_slot_batch

AUTHORS_TOLERANCE = 3e-4
_ITERATIONS = {"partial": 120, "binary": 300}
_FEASIBILITY_DRAWS = 10  # for each draw of the other figures: it needs no solver
_PAPER = Scenario()
_ACCESS = {"NOMA": _PAPER, "SDMA": Scenario(access="sdma")}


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
_SOLVERS = {series: scheme.solver for series, scheme in _SCHEMES.items() if scheme.solver != "optimum"}
_STYLES = policy_styles(_SOLVERS | {"exhaustive search": "exhaustive", "random choice": "random-offloading"})
_STYLES["exhaustive search"] = _STYLES["exhaustive search"]._replace(linestyle=(0, (3, 6)))
_STYLES["random choice"] = _STYLES["random choice"]._replace(linestyle=(4.5, (3, 6)))  # in the other's gaps


class _Plan(NamedTuple):
    draws: int
    seed: int
    tolerance: float
    accelerate_benchmarks: bool = False
    groups: Sequence[PolicyGroup] = ()

    def tasks(
        self, panel: str, series: str, xs: Sequence[Any], scheme: _Scheme, scenario: Scenario, read: Callable[..., Any]
    ) -> list[Task]:
        """Every figure uses the same draws, so that curves differ by scheme and not by luck."""
        seeds = [derive_seed(self.seed, "test", draw) for draw in range(self.draws)]
        options: dict[str, Any] = {} if scheme.solver == "optimum" else {"tolerance": self.tolerance}
        accelerated = self.accelerate_benchmarks and scheme.solver not in ("wmmse", "admm", "optimum")
        work = partial(_sample, scheme, scenario, options | {"accelerate": True} if accelerated else options, read, xs)
        against = "" if scheme.solver == "optimum" else f"optimum, {scheme.offloading}"
        by = "accelerated" * accelerated
        return [Task(panel, series, tuple(xs), i, partial(work, seed), by, against) for i, seed in enumerate(seeds)]

    def rates(
        self, panel: str, schemes: dict[str, _Scheme], scenario: Scenario, key: str, xs: Iterable[Any]
    ) -> list[Task]:
        return [
            task
            for x in xs
            for series, scheme in schemes.items()
            for task in self.tasks(panel, series, [x], scheme, scenario.replace(**{key: x}), _rate)
        ]

    def policy_rates(self, panel: str, scenario: Scenario, key: str, xs: Iterable[Any]) -> list[Task]:
        """The caller's policies on the same draws. A violation in a feasible slot counts as rate 0."""
        points = [(x, _Draws(scenario.replace(**{key: x}), self.draws, self.seed, episode_slots=1)) for x in xs]
        modes = choose_modes(list(self.groups), None, EnvOptions())
        with_modes = zip(self.groups, modes, strict=True)
        curves = [curve_tasks([group] * len(points), mode, None, points) for group, mode in with_modes]
        return [task._replace(panel=panel) for tasks in curves for task in tasks]


class _Draws(EvaluationSet):
    """The slots of `_Plan.tasks`, for the caller's policies."""

    @cached_property
    def episodes(self) -> list[Episode]:
        seeds = [derive_seed(self.seed, "test", draw) for draw in range(self.n_slots)]
        return [
            Episode(self.scenario, seed, 1, self.system, Channels.draw(self.scenario, 1, seed=seed)) for seed in seeds
        ]


def _sample(
    scheme: _Scheme, scenario: Scenario, options: dict[str, Any], read: Callable[..., Any], xs: Any, seed: int
) -> Sample:
    channels = Channels.draw(scenario, seed=seed)
    options = options | {"decoding_order": scheme.decoding_order, "seed": seed + 1}
    solution = solve(scheme.solver, scenario, channels, scheme.offloading, **options)
    values = np.ravel(read(solution, scenario, channels, xs)).tolist()
    return Sample(values, solution.feasible, not solution.converged)  # as in the paper, only feasible draws count


def _rate(solution: Solution, _scenario: Scenario, _channels: Channels, xs: Any) -> Any:
    return np.full(len(xs), solution.outcome.rate_mbps)


def _history(solution: Solution, _scenario: Scenario, _channels: Channels, xs: Any) -> Any:
    return solution.history[np.minimum(xs, len(solution.history) - 1)]


def _pattern(solution: Solution, scenario: Scenario, channels: Channels, xs: Any) -> Any:
    return beampattern(scenario, channels, solution.decision.beam, xs)


def _feasible(scenario: Scenario, seed: int, best_beam: bool, thresholds_db: Any) -> Sample:
    batch = to_slot_batch(scenario, Channels.draw(scenario, seed=seed))
    (sinr,) = feasible_beams(batch, np.inf if best_beam else -np.inf)[1]
    return Sample([float(10 * np.log10(sinr) >= threshold_db) for threshold_db in thresholds_db])


def _convergence(plan: _Plan) -> Study:
    tasks, panels = ([], {"Algorithm 1: partial": "partial (WMMSE-AO)", "Algorithm 2: binary": "binary (ADMM-AO)"})
    for panel, series in panels.items():
        mode = _SCHEMES[series].offloading
        xs = list(range(0, _ITERATIONS[mode] + 1, 2))
        tasks += plan.tasks(panel, series, xs, _SCHEMES[series], _PAPER, _history)
        tasks += plan.tasks(panel, f"optimum, {mode}", xs, _Scheme("optimum", mode), _PAPER, _rate)
    return Study(tasks, FigureSpec(dict.fromkeys(panels, "Iteration"), styles=_STYLES, share_y=False))


def _offloading_and_order(plan: _Plan) -> Study:
    offloading = {
        "binary (ADMM-AO)": _SCHEMES["binary (ADMM-AO)"],
        "exhaustive search": _Scheme("exhaustive", "binary"),
        "random choice": _Scheme("random-offloading", "binary"),
        "optimum, binary": _SCHEMES["optimum, binary"],
    }
    tasks = plan.rates("Choice of tiers", offloading, _PAPER, "n_users", (1, 2, 3, 4))
    orders = {
        "partial (WMMSE-AO)": _SCHEMES["partial (WMMSE-AO)"],
        "exhaustive search": _Scheme("wmmse", "partial", "exhaustive"),
        "random choice": _Scheme("wmmse", "partial", "random"),
        "optimum, partial": _Scheme("optimum", "partial", "exhaustive"),
    }
    cases: dict[str, dict[str, Any]] = {
        "Decoding order, with weights 1.5, 0.5 and 1": {"weights": (1.5, 0.5, 1)},
        "Decoding order, with users at 40, 80 and 60 m": {"user_distance_m": (40, 80, 60)},
    }
    for panel, changes in cases.items():
        tasks += plan.rates(panel, orders, _PAPER.replace(**changes), "bs_power_dbm", (28, 32, 36, 40))
    x_labels = {"Choice of tiers": LABELS["n_users"]} | dict.fromkeys(cases, LABELS["bs_power_dbm"])
    return Study(tasks, FigureSpec(x_labels, styles=_STYLES, share_y=False))


def _feasibility(plan: _Plan) -> Study:
    thresholds_db = tuple(np.arange(26, 38.1, 0.25).tolist())
    cases = {"NOMA, any K": _PAPER} | {f"SDMA, K = {k}": Scenario(access="sdma", n_users=k) for k in (2, 3, 4, 5)}
    panels = {"The paper's aimed beam": False, "The best sensing beam": True}
    seeds = [derive_seed(plan.seed, "test", draw) for draw in range(plan.draws * _FEASIBILITY_DRAWS)]
    tasks = [
        Task(panel, series, thresholds_db, draw, partial(_feasible, scenario, seed, best, thresholds_db))
        for panel, best in panels.items()
        for series, scenario in cases.items()
        for draw, seed in enumerate(seeds)
    ]
    greys = [Style("black"), *(Style(str(0.1 + 0.15 * index), marker) for index, marker in enumerate("<>hd"))]
    x_labels = dict.fromkeys(panels, LABELS["min_sensing_sinr_db"])
    return Study(tasks, FigureSpec(x_labels, "Share of feasible draws", dict(zip(cases, greys, strict=True))))


def _rate_against(key: str, xs: Sequence[Any], plan: _Plan) -> Study:
    tasks = [task for panel, scenario in _ACCESS.items() for task in plan.rates(panel, _SCHEMES, scenario, key, xs)]
    tasks += [task for panel, scenario in _ACCESS.items() for task in plan.policy_rates(panel, scenario, key, xs)]
    styles = policy_styles(_SOLVERS | {each.name: each.baseline for each in plan.groups})
    return Study(tasks, FigureSpec(dict.fromkeys(_ACCESS, LABELS[key]), styles=styles))


def _beampatterns(plan: _Plan) -> Study:
    tasks = [
        task
        for panel, scenario in _ACCESS.items()
        for series in ("partial (WMMSE-AO)", "binary (ADMM-AO)", "optimum, partial", "optimum, binary")
        for task in plan.tasks(panel, series, list(range(-90, 91)), _SCHEMES[series], scenario, _pattern)
    ]
    target, clutter = Style("black", "*", "", 6), Style("black", "x", "")
    marks = {"target": (target, (_PAPER.target_angle_deg,)), "clutter": (clutter, _PAPER.clutter_angles_deg)}
    x_labels = dict.fromkeys(_ACCESS, "Angle (°)")
    spec = FigureSpec(x_labels, "Transmit-receive gain (dB)", _STYLES, in_db=True, marks=marks)
    return Study([task._replace(against="") for task in tasks], spec)


_FIGURES: dict[str, Callable[[_Plan], Study]] = {
    "convergence": _convergence,
    "offloading-and-order": _offloading_and_order,
    "feasibility": _feasibility,
    "rate-vs-floor": partial(_rate_against, "min_sensing_sinr_db", (26, 30, 32, 34, 36, 37)),
    "rate-vs-power": partial(_rate_against, "bs_power_dbm", (24, 26, 30, 34, 38, 42, 46)),
    "rate-vs-users": partial(_rate_against, "n_users", (2, 3, 4, 5, 6, 8)),
    "beampatterns": _beampatterns,
}


def reproduce(
    out: str | PathLike[str],
    figures: Sequence[str] | None = None,
    *,
    draws: int = 100,
    seed: int = 0,
    tolerance: float = AUTHORS_TOLERANCE,
    accelerate_benchmarks: bool = False,
    policies: Policies = (),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> dict[str, pd.DataFrame]:
    """Make the paper's figures, each as PNG, PDF and CSV. If it is stopped, the same call continues the work.

    Args:
        out: The folder for the files.
        figures: The names of the figures, as docs/paper.md lists them. The default is all seven.
        draws: The number of channel draws at each point.
        seed: The seed of the draws.
        tolerance: The stopping rule of WMMSE-AO and ADMM-AO. The default is the authors'.
        accelerate_benchmarks: Whether the single-tier, exhaustive and random offloading schemes use `accelerate`.
        policies: More policies for the three rate figures, such as loaded agents, given as to `agents.evaluate`.
        workers: The number of local processes. The default is one for each core.
        scheduler: The address of a Dask cluster to run on instead.
        progress: Whether to show a progress bar.

    Returns:
        The table behind each figure, by its name.

    Raises:
        InputError: If a figure is unknown, or the folder holds results of other settings.
    """
    draws, groups = limits.check_count("draws", draws, limits.DRAWS), to_groups(policies) if policies else ()
    plan = _Plan(draws, limits.check_seed(seed), tolerance, accelerate_benchmarks, groups)
    for group in plan.groups:
        if group.name in _SCHEMES:
            raise InputError(f"{group.name}: a curve of the paper has that name; expected another label")
    check_solver("wmmse", _PAPER, None, {"tolerance": tolerance})
    names = [figures] if isinstance(figures, str) else list(figures or _FIGURES)
    for name in names:
        if name not in _FIGURES:
            raise unknown("figure", name, _FIGURES)
    pool = Pool(workers, scheduler, progress)
    settings = {"seed": seed, "tolerance": tolerance}
    studies = {name: _FIGURES[name](plan) for name in names}  # first, so that a policy that does not fit shows at once
    return {name: run_study(name, study, settings, Path(out), pool) for name, study in studies.items()}
