"""Tuning a scheduler for tasks, by the evolution strategy CMA-ES. It copes with many options and a noisy merit."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from baselines.evaluation.adapters import solver_policy
from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.run import run_episode
from baselines.schedulers.options import Searched
from baselines.schedulers.registry import Scheduler
from baselines.workers.pool import Pool
from baselines.workers.progress import progress_bar
from jcsmc_gym import InputError
from jcsmc_gym.dynamics.estimation import has_perfect_csi
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.seeds import derive_seed

_TRIES_AN_OPTION, _FINALISTS, _FINAL_SETS = 40, 4, 3
_FIRST_DISTANCE = 1.8  # of a candidate from the start, in steps


class _Space:
    """The searched options as coordinates, which are 0 at the start and count the options' first steps."""

    def __init__(self, start: Any, with_margin: bool) -> None:
        fields = {name: field.metadata for name, field in type(start).model_fields.items()}
        self._how = {name: how for name, marks in fields.items() for how in marks if isinstance(how, Searched)}
        if not with_margin:
            self._how.pop("margin", None)
        self._start, self.size = start, len(self._how)
        self._limits = {
            name: [getattr(mark, end) for end in ("ge", "le") for mark in marks if hasattr(mark, end)]
            for name, marks in fields.items()
        }

    def options_at(self, point: Real) -> dict[str, float]:
        options = {}
        for (name, how), coordinate in zip(self._how.items(), point, strict=True):
            start, change = getattr(self._start, name), how.step * coordinate
            value = np.clip(start * np.exp(change) if how.by_factors else start + change, *self._limits[name])
            options[name] = float(f"{value:.4g}")  # as they are printed
        return options


def tune_scheduler(
    name: str, options: dict[str, Any], eval_set: EvaluationSet, pool: Pool, tries: int | None
) -> list[dict[str, float]]:
    """Returns the start and the means of the last generations, each with its merit on the same further episodes.

    The candidates of a generation share their episodes, and each generation has new ones, so none can be overfitted.
    """
    from cmaes import CMA

    space = _Space(Scheduler(name, eval_set.scenario, options).options, not has_perfect_csi(eval_set.scenario))
    if not space.size:
        raise InputError(f"{name}: it has no options to tune")
    quiet, env = replace(pool, progress=False), eval_set.system

    def merits(points: list[Real], *round_number: int) -> Real:
        episodes = replace(eval_set, seed=derive_seed(eval_set.seed, "tuning", *round_number) % 2**63).episodes
        factories = [partial(solver_policy, name, options | space.options_at(point)) for point in points]
        records = quiet.run(
            [partial(run_episode, each, episode, env) for each in factories for episode in episodes], name
        )
        sums = np.reshape([record["reward"] @ record["slots"] for record in records], (len(points), -1)).sum(1)
        counted_slots = sum(record["slots"].sum() for record in records[: len(episodes)])
        return sums / counted_slots

    # All options change at once, so with many of them a full step in each would leave a good start far behind.
    search = CMA(np.zeros(space.size), sigma=min(_FIRST_DISTANCE / space.size**0.5, 1.0), seed=eval_set.seed % 2**32)
    n_generations, means = max((tries or _TRIES_AN_OPTION * space.size) // search.population_size, 1), []
    with progress_bar(pool.progress, f"Tuning {name}", n_generations) as bar:
        for generation in range(n_generations):
            points = [search.ask() for _ in range(search.population_size)]
            search.tell(list(zip(points, -merits(points, 0, generation), strict=True)))
            means.append(search.mean.copy())
            bar.update()
    # An average over more generations has less noise, but lags behind.
    spans = sorted({min(3**power, n_generations) for power in range(_FINALISTS)})
    finalists = [np.zeros(space.size), *(np.mean(means[-span:], 0) for span in spans)]
    final = np.mean([merits(finalists, 1, index) for index in range(_FINAL_SETS)], 0)
    return [space.options_at(point) | {"merit": merit} for point, merit in zip(finalists, final, strict=True)]
