"""A figure that the paper lacks: NOMA's rate against the residual of its SIC, beside the other access schemes."""

from collections.abc import Sequence
from functools import partial

from baselines.experiments.journal import Draw, Sample
from baselines.experiments.study import Study
from baselines.rate.sweep_table import table_of_means
from baselines.solvers.solve import solve
from jcsmc_gym import Channels, Scenario
from jcsmc_gym.plots.curves import FigureSpec, save_figure
from jcsmc_gym.plots.styles import Style

_RESIDUALS_DB = tuple(range(-35, 1, 5))
_N_USERS = (3, 6)
_STYLES = {
    "NOMA": Style("#0072B2", "o"),
    "NOMA, perfect SIC": Style("black", linestyle=(0, (4, 2))),
    "SDMA": Style("#D55E00", "s", markersize=3.5),
    "FDMA": Style("#009E73", "^"),
    "TDMA": Style("#CC79A7", "v"),
}
_WITHOUT_RESIDUAL = {"NOMA, perfect SIC": "noma", "SDMA": "sdma", "FDMA": "fdma", "TDMA": "tdma"}


def rate_against_residual(seeds: Sequence[int]) -> Study:
    """The optimum of partial offloading, on one draw of the paper's channels for each seed."""
    draws = []
    x_labels = {}
    for n_users in _N_USERS:
        panel = f"{n_users} users"
        x_labels[panel] = "Residual of SIC (dB)"
        for residual_db in _RESIDUALS_DB:
            scenario = Scenario(n_users=n_users, sic_residual=10 ** (residual_db / 10))
            draws += _draws(panel, "NOMA", (residual_db,), scenario, seeds)
        for series, access in _WITHOUT_RESIDUAL.items():
            scenario = Scenario(n_users=n_users).replace(access=access)
            draws += _draws(panel, series, _RESIDUALS_DB, scenario, seeds)
    spec = FigureSpec(x_labels, styles=_STYLES, band=("low", "high"), share_y=False)
    return Study(draws, spec, table_of_means, save_figure)


def _draws(panel: str, series: str, xs: tuple[int, ...], scenario: Scenario, seeds: Sequence[int]) -> list[Draw]:
    """The draws of a scenario whose rate stands at all these xs."""
    draws = []
    for number, seed in enumerate(seeds):
        draws.append(Draw(panel, series, xs, number, partial(_sample, scenario, seed, len(xs))))
    return draws


def _sample(scenario: Scenario, seed: int, n_xs: int) -> Sample:
    """An infeasible draw counts as a violation. Leaving it out would spare a scheme the draws in which it is worst."""
    solution = solve("optimum", scenario, Channels.draw(scenario, seed=seed))
    if not solution.feasible:
        return Sample([0.0] * n_xs, missed=1)
    return Sample([float(solution.outcome.rate_mbps)] * n_xs, unconverged=not solution.converged)
