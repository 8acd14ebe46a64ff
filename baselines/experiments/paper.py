"""The seven result figures of the paper, with its own algorithms and the optimum beside them, and one more."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from baselines.evaluation.choices import choose_modes
from baselines.evaluation.evaluation_set import Episode, EvaluationSet
from baselines.evaluation.policy_groups import PolicyGroup
from baselines.evaluation.recognise import Policies, to_groups
from baselines.evaluation.reference import Reference
from baselines.experiments.access_figure import rate_against_residual
from baselines.experiments.curve_draws import policy_draws, reference_series
from baselines.experiments.journal import Draw, Sample
from baselines.experiments.study import Study, run_study
from baselines.rate.sweep import RateSweep
from baselines.rate.sweep_table import table_of_means
from baselines.solvers.registry import check_solver
from baselines.solvers.solve import Solution, solve
from baselines.workers.pool import Pool
from jcsmc_gym import Channels, InputError, Scenario, beampattern, limits
from jcsmc_gym.beamforming.best_sensing import feasible_beams
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import unknown
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.plots.curves import FigureSpec, save_figure
from jcsmc_gym.plots.labels import LABELS
from jcsmc_gym.plots.styles import Style, policy_styles
from jcsmc_gym.seeds import derive_seed
from jcsmc_gym.slot_batches import to_slot_batch

AUTHORS_TOLERANCE = 3e-4
_ITERATIONS = {"partial": 120, "binary": 300}
_FEASIBILITY_DRAWS = 10  # for each draw of the other figures: it needs no solver
_PAPER = Scenario()
_ACCESS = {"NOMA": _PAPER, "SDMA": Scenario(access="sdma")}

# What a figure shows of a solved slot: a value for each of the xs.
_Read = Callable[[Solution, Scenario, Channels, Sequence[float]], Real]


class _Scheme(NamedTuple):
    """How the slots of one curve are solved."""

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
    """The arguments of `reproduce` that all figures share."""

    n_draws: int
    seed: int
    tolerance: float
    accelerate_benchmarks: bool = False
    groups: Sequence[PolicyGroup] = ()  # the caller's policies

    def solver_draws(
        self, panel: str, series: str, xs: Sequence[float], scheme: _Scheme, scenario: Scenario, read: _Read
    ) -> list[Draw]:
        """One curve's draws. Each solves one slot and reads its values at all the xs."""
        options: dict[str, object] = {}
        against = ""
        by = ""
        if scheme.solver != "optimum":
            options["tolerance"] = self.tolerance
            against = f"optimum, {scheme.offloading}"
        is_benchmark = scheme.solver not in ("wmmse", "admm", "optimum")
        if is_benchmark and self.accelerate_benchmarks:
            options["accelerate"] = True
            by = "accelerated"

        draws = []
        for number, seed in enumerate(_seeds_of_draws(self.seed, self.n_draws)):
            run = partial(_sample, scheme, scenario, options, read, xs, seed)
            draws.append(Draw(panel, series, tuple(xs), number, run, by, against))
        return draws

    def rates(
        self, panel: str, schemes: dict[str, _Scheme], scenario: Scenario, key: str, xs: Sequence[float]
    ) -> list[Draw]:
        """The draws for each scheme's rate, with the scenario's field `key` at each of the xs."""
        draws = []
        for x in xs:
            at_x = scenario.replace(**{key: x})
            for series, scheme in schemes.items():
                draws += self.solver_draws(panel, series, [x], scheme, at_x, _rate)
        return draws

    def policy_rates(self, panel: str, scenario: Scenario, key: str, xs: Sequence[float]) -> list[Draw]:
        """The same for the caller's policies, on the same draws. A violation in a feasible slot counts as rate 0."""
        slots_by_value = []
        for x in xs:
            at_x = scenario.replace(**{key: x})
            slots_by_value.append((x, _PaperSlots(at_x, self.n_draws, self.seed, episode_slots=1)))

        modes = choose_modes(list(self.groups), None, EnvOptions())
        draws = []
        for group, mode in zip(self.groups, modes, strict=True):
            curve = [group] * len(slots_by_value)
            against = reference_series(Reference("optimum"), mode)
            draws += policy_draws(curve, mode, None, slots_by_value, RateSweep(), against)
        return [draw._replace(panel=panel) for draw in draws]


class _PaperSlots(EvaluationSet):
    """The slots of `_Plan.solver_draws`, for the caller's policies."""

    @cached_property
    def episodes(self) -> list[Episode]:
        episodes = []
        for seed in _seeds_of_draws(self.seed, self.n_slots):
            channels = Channels.draw(self.scenario, 1, seed=seed)
            episodes.append(Episode(self.scenario, seed, 1, self.system, channels))
        return episodes


def _seeds_of_draws(seed: int, n_draws: int) -> list[int]:
    """Every figure uses the same draws, so that curves differ by scheme and not by luck."""
    return [derive_seed(seed, "test", draw) for draw in range(n_draws)]


def _sample(
    scheme: _Scheme, scenario: Scenario, options: dict[str, object], read: _Read, xs: Sequence[float], seed: int
) -> Sample:
    channels = Channels.draw(scenario, seed=seed)
    options = options | {"decoding_order": scheme.decoding_order, "seed": seed + 1}
    solution = solve(scheme.solver, scenario, channels, scheme.offloading, **options)
    values = np.ravel(read(solution, scenario, channels, xs)).tolist()
    # As in the paper, only feasible draws count.
    return Sample(values, weight=solution.feasible, unconverged=not solution.converged)


def _rate(solution: Solution, _scenario: Scenario, _channels: Channels, xs: Sequence[float]) -> Real:
    return np.full(len(xs), solution.outcome.rate_mbps)


def _history(solution: Solution, _scenario: Scenario, _channels: Channels, iterations: Sequence[float]) -> Real:
    """The rate after each of these iterations. It stays at its last value once the solver has stopped."""
    last_iteration = len(solution.history) - 1
    return solution.history[np.minimum(iterations, last_iteration)]


def _pattern(solution: Solution, scenario: Scenario, channels: Channels, angles_deg: Sequence[float]) -> Real:
    return beampattern(scenario, channels, solution.decision.beam, angles_deg)


def _feasible(scenario: Scenario, seed: int, sought_sinr: float, thresholds_db: Sequence[float]) -> Sample:
    """For each threshold, 1 if one draw meets it. The aimed beam is improved until it reaches `sought_sinr`."""
    batch = to_slot_batch(scenario, Channels.draw(scenario, seed=seed))
    _, sinrs = feasible_beams(batch, sought_sinr)
    sinr_db = 10 * np.log10(sinrs[0])
    return Sample([float(sinr_db >= threshold_db) for threshold_db in thresholds_db])


def _study(draws: list[Draw], spec: FigureSpec) -> Study:
    return Study(draws, spec, table_of_means, save_figure)


def _convergence(plan: _Plan) -> Study:
    panels = {"Algorithm 1: partial": "partial (WMMSE-AO)", "Algorithm 2: binary": "binary (ADMM-AO)"}
    draws = []
    for panel, series in panels.items():
        mode = _SCHEMES[series].offloading
        xs = list(range(0, _ITERATIONS[mode] + 1, 2))
        draws += plan.solver_draws(panel, series, xs, _SCHEMES[series], _PAPER, _history)
        draws += plan.solver_draws(panel, f"optimum, {mode}", xs, _Scheme("optimum", mode), _PAPER, _rate)
    x_labels = dict.fromkeys(panels, "Iteration")
    return _study(draws, FigureSpec(x_labels, styles=_STYLES, share_y=False))


def _offloading_and_order(plan: _Plan) -> Study:
    offloading = {
        "binary (ADMM-AO)": _SCHEMES["binary (ADMM-AO)"],
        "exhaustive search": _Scheme("exhaustive", "binary"),
        "random choice": _Scheme("random-offloading", "binary"),
        "optimum, binary": _SCHEMES["optimum, binary"],
    }
    draws = plan.rates("Choice of tiers", offloading, _PAPER, "n_users", (1, 2, 3, 4))
    orders = {
        "partial (WMMSE-AO)": _SCHEMES["partial (WMMSE-AO)"],
        "exhaustive search": _Scheme("wmmse", "partial", "exhaustive"),
        "random choice": _Scheme("wmmse", "partial", "random"),
        "optimum, partial": _Scheme("optimum", "partial", "exhaustive"),
    }
    order_panels = {
        "Decoding order, with weights 1.5, 0.5 and 1": _PAPER.replace(weights=(1.5, 0.5, 1)),
        "Decoding order, with users at 40, 80 and 60 m": _PAPER.replace(user_distance_m=(40, 80, 60)),
    }
    x_labels = {"Choice of tiers": LABELS["n_users"]}
    for panel, scenario in order_panels.items():
        draws += plan.rates(panel, orders, scenario, "bs_power_dbm", (28, 32, 36, 40))
        x_labels[panel] = LABELS["bs_power_dbm"]
    return _study(draws, FigureSpec(x_labels, styles=_STYLES, share_y=False))


def _feasibility(plan: _Plan) -> Study:
    scenarios = {"NOMA, any K": _PAPER}
    styles = {"NOMA, any K": Style("black")}
    markers = {2: "<", 3: ">", 4: "h", 5: "d"}  # by the number of users
    for index, (n_users, marker) in enumerate(markers.items()):
        series = f"SDMA, K = {n_users}"
        grey = str(0.1 + 0.15 * index)
        scenarios[series] = Scenario(access="sdma", n_users=n_users)
        styles[series] = Style(grey, marker)

    thresholds_db = tuple(np.arange(26, 38.1, 0.25).tolist())
    sought_sinrs = {"The paper's aimed beam": -np.inf, "The best sensing beam": np.inf}  # by panel
    seeds = _seeds_of_draws(plan.seed, plan.n_draws * _FEASIBILITY_DRAWS)
    draws = []
    for panel, sought_sinr in sought_sinrs.items():
        for series, scenario in scenarios.items():
            for number, seed in enumerate(seeds):
                run = partial(_feasible, scenario, seed, sought_sinr, thresholds_db)
                draws.append(Draw(panel, series, thresholds_db, number, run))
    x_labels = dict.fromkeys(sought_sinrs, LABELS["min_sensing_sinr_db"])
    return _study(draws, FigureSpec(x_labels, "Share of feasible draws", styles))


def _rate_against(key: str, xs: Sequence[float], plan: _Plan) -> Study:
    draws = []
    for panel, scenario in _ACCESS.items():
        draws += plan.rates(panel, _SCHEMES, scenario, key, xs)
    for panel, scenario in _ACCESS.items():
        draws += plan.policy_rates(panel, scenario, key, xs)
    baselines_of_policies = {group.name: group.baseline for group in plan.groups}
    styles = policy_styles(_SOLVERS | baselines_of_policies)
    return _study(draws, FigureSpec(dict.fromkeys(_ACCESS, LABELS[key]), styles=styles))


def _beampatterns(plan: _Plan) -> Study:
    angles_deg = list(range(-90, 91))
    draws = []
    for panel, scenario in _ACCESS.items():
        for series in ("partial (WMMSE-AO)", "binary (ADMM-AO)", "optimum, partial", "optimum, binary"):
            draws += plan.solver_draws(panel, series, angles_deg, _SCHEMES[series], scenario, _pattern)
    unpaired_draws = [draw._replace(against="") for draw in draws]

    marks = {
        "target": (Style("black", marker="*", linestyle="", markersize=6), (_PAPER.target_angle_deg,)),
        "clutter": (Style("black", marker="x", linestyle=""), _PAPER.clutter_angles_deg),
    }
    x_labels = dict.fromkeys(_ACCESS, "Angle (°)")
    spec = FigureSpec(x_labels, "Transmit-receive gain (dB)", _STYLES, in_db=True, marks=marks)
    return _study(unpaired_draws, spec)


def _rate_against_residual(plan: _Plan) -> Study:
    return rate_against_residual(_seeds_of_draws(plan.seed, plan.n_draws))


_FIGURES: dict[str, Callable[[_Plan], Study]] = {
    "convergence": _convergence,
    "offloading-and-order": _offloading_and_order,
    "feasibility": _feasibility,
    "rate-vs-floor": partial(_rate_against, "min_sensing_sinr_db", (26, 30, 32, 34, 36, 37)),
    "rate-vs-power": partial(_rate_against, "bs_power_dbm", (24, 26, 30, 34, 38, 42, 46)),
    "rate-vs-users": partial(_rate_against, "n_users", (2, 3, 4, 5, 6, 8)),
    "beampatterns": _beampatterns,
    "rate-vs-residual": _rate_against_residual,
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
        figures: The names of the figures, as docs/paper.md lists them. The default is all.
        draws: The number of channel draws at each point.
        seed: The seed of the draws.
        tolerance: The stopping rule of WMMSE-AO and ADMM-AO. The default is the authors'.
        accelerate_benchmarks: Whether the single-tier, exhaustive and random offloading schemes use `accelerate`.
        policies: More policies for the paper's rate figures, such as loaded agents, given as to `agents.evaluate`.
        workers: The number of local processes. The default is one for each core.
        scheduler: The address of a Dask cluster to run on instead.
        progress: Whether to show a progress bar.

    Returns:
        The table behind each figure, by its name.

    Raises:
        InputError: If a figure is unknown, or the folder holds results of other settings.
    """
    draws = limits.check_count("draws", draws, limits.DRAWS)
    groups = to_groups(policies) if policies else []
    plan = _Plan(draws, limits.check_seed(seed), tolerance, accelerate_benchmarks, groups)
    for group in groups:
        if group.name in _SCHEMES:
            raise InputError(f"{group.name}: a curve of the paper has that name; expected another label")
    check_solver("wmmse", _PAPER, None, {"tolerance": tolerance})
    names = _figure_names(figures)
    pool = Pool(workers, scheduler, progress)

    # All are planned before any runs, so that a policy that does not fit shows at once.
    studies = {name: _FIGURES[name](plan) for name in names}
    settings = {"seed": seed, "tolerance": tolerance}
    return {name: run_study(name, study, settings, Path(out), pool) for name, study in studies.items()}


def _figure_names(figures: Sequence[str] | None) -> list[str]:
    """The checked names, for one name, several, or none, which stands for all."""
    if isinstance(figures, str):
        figures = [figures]
    if not figures:
        return list(_FIGURES)
    names = list(figures)
    for name in names:
        if name not in _FIGURES:
            raise unknown("figure", name, _FIGURES)
    return names
