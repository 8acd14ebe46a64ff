"""Tuning the solvers of the paper's problem: a sensing margin, or the weights and prices of max-weight."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from baselines.evaluation.adapters import solver_policy
from baselines.evaluation.run import run_policy
from baselines.evaluation.score import merit
from baselines.experiments.tuner import TriedSetting, Tuner, Tuning
from baselines.solvers.options import Margin, MaxWeightOptions
from jcsmc_gym.errors import warn
from jcsmc_gym.physics.algebra import Real

MeritOf = Callable[[dict[str, float]], float]  # runs the baseline with these options

_MARGINS_DB = (0, 0.25, 0.5, 1, 1.5, 1.75, 2, 2.25, 2.5, 3, 4, 6)

# Each option of max-weight is searched as size·sinh(x): by steps near 0, and by factors once it is large.
_MAX_WEIGHT_SIZES = {"backlog_weight": 1.0, "burst_weight": 0.5, "energy_price": 100.0, "base_price": 100.0}
_LARGEST_X = 8.0
_FIRST_STEP = 0.5
_LAST_STEP = 0.05
_MOST_TRIES = 80


def _search_margins(merit_of: MeritOf, options: dict[str, Any]) -> None:
    """Try the margins of a grid, since the merit jumps wherever one more slot meets the threshold."""
    given = Margin(margin_db=options.get("margin_db", 0))
    margins_db = sorted({*_MARGINS_DB, given.margin_db})
    merits = [merit_of({"margin_db": margin_db}) for margin_db in margins_db]
    if np.allclose(merits, merits[0], rtol=1e-5):
        warn(
            f"margin_db: all margins up to {margins_db[-1]:g} dB do equally well, so none is the best; if your system "
            "needs more sensing, give a larger margin to be tried too, as in optimum:margin_db=20"
        )


def _search_max_weight(merit_of: MeritOf, options: dict[str, Any]) -> None:
    """Search with SciPy's COBYQA, a trust-region method that needs no gradients."""
    from scipy.optimize import minimize

    given = MaxWeightOptions(**options)
    sizes = np.array(list(_MAX_WEIGHT_SIZES.values()))
    start_values = np.array([getattr(given, name) for name in _MAX_WEIGHT_SIZES])
    start_x = np.arcsinh(start_values / sizes)

    def loss(x: Real) -> float:
        # The sign of x is dropped, because COBYQA would move a start that is near a bound of 0.
        values = sizes * abs(np.sinh(x))
        setting = dict(zip(_MAX_WEIGHT_SIZES, values.tolist(), strict=True))
        return -merit_of(setting)

    bounds = [(-_LARGEST_X, _LARGEST_X)] * len(start_x)
    steps = {"initial_tr_radius": _FIRST_STEP, "final_tr_radius": _LAST_STEP, "maxfev": _MOST_TRIES}
    minimize(loss, start_x, method="COBYQA", bounds=bounds, options=steps)


_SEARCHES = dict.fromkeys(("optimum", "heuristic", "greedy"), _search_margins) | {"max-weight": _search_max_weight}


class RateTuner(Tuner):
    """Every setting is run on the same slots, and every one is reported."""

    baselines = tuple(_SEARCHES)
    default_slots = 2000

    def search(self, tuning: Tuning) -> list[TriedSetting]:
        tried = []

        def merit_of(setting: dict[str, float]) -> float:
            factory = partial(solver_policy, tuning.name, tuning.options | setting)
            record = run_policy(factory, tuning.eval_set, tuning.env, tuning.pool, tuning.name)
            value = merit(record, by_reward=tuning.eval_set.system.queues)
            tried.append(setting | {"merit": value})
            return value

        _SEARCHES[tuning.name](merit_of, tuning.options)
        return tried
