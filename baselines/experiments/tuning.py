"""Choosing a baseline's settings on slots that no evaluation uses."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from baselines.evaluation.adapters import solver_policy
from baselines.evaluation.evaluation_set import EvaluationSet, true_slots
from baselines.evaluation.run import run_policy
from baselines.evaluation.score import merit
from baselines.experiments.scheduler_tuning import tune_scheduler
from baselines.policies import parse_spec
from baselines.schedulers.registry import BASELINES, SCHEDULERS
from baselines.solvers.options import Margin, MaxWeightOptions
from baselines.workers.pool import Pool
from jcsmc_gym import InputError, Scenario, limits
from jcsmc_gym.beamforming.feasibility import warn_if_infeasible
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.recording import ChannelsLike, open_recording
from jcsmc_gym.errors import unknown
from jcsmc_gym.physics.algebra import Real

Merit = Callable[..., float]  # of the settings that it is given as keywords
_MARGINS_DB = (0, 0.25, 0.5, 1, 1.5, 1.75, 2, 2.25, 2.5, 3, 4, 6)
# Each setting of max-weight is searched as size·sinh(x): by steps near 0, and by factors once it is large.
_MAX_WEIGHT_SIZES = {"backlog_weight": 1.0, "burst_weight": 0.5, "energy_price": 100.0, "base_price": 100.0}
_LARGEST_X, _FIRST_STEP, _LAST_STEP, _MOST_TRIES = 8.0, 0.5, 0.05, 80


def tune(
    name: str,
    scenario: Scenario | Source,
    offloading: str | None = None,
    *,
    n_slots: int | None = None,
    seed: int = 0,
    episode_slots: int | None = None,
    channels: ChannelsLike = None,
    power_control: bool = False,
    extensions: Any = (),
    tries: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Search for a baseline's best options, on slots that no evaluation uses.

    Args:
        name: "optimum" or "heuristic", whose sensing margin is tuned, or "max-weight", whose weights and prices are.
            Options after a colon, as in "max-weight:starts=1", are kept, or are the start of the search. In a scenario
            with tasks, it is any baseline but "random".
        scenario: A `Scenario`, a preset's name, a file or a mapping.
        offloading: "partial" or "binary". The default is "partial", unless there are tasks.
        n_slots: The number of slots on which every setting is run. The default is 2,000, or 20,000 with tasks.
        seed: The seed of these slots.
        episode_slots: The length of an episode. The default is that of `agents.evaluate`.
        channels: A file, `Channels` or a function to use instead of the scenario's fading. Of a file with a split,
            the tuning block is used.
        power_control: Whether the baseline also chooses the users' powers.
        extensions: A list of your own changes to the system. The baseline is run under their default actions.
        tries: With tasks, the number of settings to try. The default is 40 for each option.
        workers: The number of local processes. The default is one for each core.
        scheduler: The address of a Dask cluster to run on instead.
        progress: Whether to show a progress bar.

    Returns:
        A row for each setting that was tried, with the best first. Its `merit` is the mean rate in Mbit/s, in which a
        violation of the sensing threshold counts as 0, or with queues or tasks the mean reward. With tasks, the rows
        are only the start and the search's last few estimates.

    Raises:
        InputError: If the baseline cannot be tuned, or an option or the scenario is not valid.
    """
    name, options = parse_spec(name)
    scenario, pool = Scenario.load(scenario), Pool(workers, scheduler, progress)
    has_tasks = scenario.tasks is not None
    if name not in (tunable := BASELINES if has_tasks else _SEARCHES):
        hint = " without tasks in the scenario" * (name in SCHEDULERS)
        raise unknown(f"tunable baseline{hint}", name, tunable)
    if tries is not None and not has_tasks:
        raise InputError("tries: it is for a scenario with tasks; leave it out")
    tries = tries if tries is None else limits.check_count("tries", tries, 10**6)
    n_slots = (20_000 if has_tasks else 2000) if n_slots is None else n_slots
    recording = open_recording(scenario, channels)
    recorded = recording.block("tuning") if recording else None
    n_slots = min(n_slots, len(recorded)) if recorded else n_slots
    power_control = options.get("power_control", power_control)
    queues = scenario.queue is not None
    system = EnvOptions(queues=queues, tasks=has_tasks, power_control=power_control, extensions=extensions)
    function = CallableRef.of(channels)
    eval_set = EvaluationSet(scenario, n_slots, seed, "tuning", system, recorded, episode_slots, function=function)
    eval_set.warn_if_short()
    warn_if_infeasible(true_slots(eval_set.episodes))
    env, rows = eval_set.env(offloading or system.offloading), []

    def merit_of(**settings: float) -> float:
        factory = partial(solver_policy, name, options | settings)
        record = run_policy(factory, eval_set, env, pool, name)
        rows.append(settings | {"merit": merit(record, eval_set.by_reward)})
        return rows[-1]["merit"]

    if has_tasks:
        rows = tune_scheduler(name, options, eval_set, pool, tries)
    else:
        _SEARCHES[name](merit_of, options)
    return pd.DataFrame(rows).sort_values("merit", ascending=False, kind="stable", ignore_index=True)


def _search_margins(merit_of: Merit, options: dict[str, str]) -> None:
    """On a grid, since the merit jumps wherever one more slot meets the threshold."""
    for margin_db in sorted({*_MARGINS_DB, Margin(margin_db=options.get("margin_db", 0)).margin_db}):  # type: ignore[arg-type]
        merit_of(margin_db=margin_db)


def _search_max_weight(merit_of: Merit, options: dict[str, str]) -> None:
    """By SciPy's COBYQA, a trust-region method that needs no gradients."""
    from scipy.optimize import minimize

    first, sizes = MaxWeightOptions(**options), np.array(list(_MAX_WEIGHT_SIZES.values()))  # type: ignore[arg-type]
    start = np.arcsinh([getattr(first, name) for name in _MAX_WEIGHT_SIZES] / sizes)

    def loss(x: Real) -> float:
        return -merit_of(**dict(zip(_MAX_WEIGHT_SIZES, (sizes * abs(np.sinh(x))).tolist(), strict=True)))

    # The sign of x is dropped, because COBYQA would move a start that is near a bound of 0.
    steps = {"initial_tr_radius": _FIRST_STEP, "final_tr_radius": _LAST_STEP, "maxfev": _MOST_TRIES}
    minimize(loss, start, method="COBYQA", bounds=[(-_LARGEST_X, _LARGEST_X)] * len(start), options=steps)


_SEARCHES = {"optimum": _search_margins, "heuristic": _search_margins, "max-weight": _search_max_weight}
