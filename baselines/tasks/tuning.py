"""Tuning a scheduler for tasks, by the evolution strategy CMA-ES. It copes with many options and a noisy merit."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from baselines.evaluation.adapters import solver_policy
from baselines.evaluation.run import run_episode
from baselines.experiments.tuner import TriedSetting, Tuner, Tuning
from baselines.schedulers.options import Searched
from baselines.schedulers.registry import BASELINES, SCHEDULERS, Scheduler
from baselines.workers.progress import progress_bar
from jcsmc_gym import InputError
from jcsmc_gym.config.settings import Settings
from jcsmc_gym.dynamics.estimation import has_perfect_csi
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.seeds import derive_seed

_TRIES_PER_OPTION = 40
_FIRST_DISTANCE = 1.8  # of a candidate from the start, in steps
_AVERAGED_GENERATIONS = (1, 3, 9, 27)  # each gives a finalist; a longer average has less noise, but lags behind
_FINAL_ROUNDS = 3
# The two stages, whose numbers go into the seeds of their episodes.
_SEARCH_STAGE = 0
_FINAL_STAGE = 1


class TaskTuner(Tuner):
    """It reports the start and the means of the last generations, each with its merit on the same further episodes.

    The candidates of a generation share their episodes, and each generation has new ones, so none can be overfitted.
    """

    baselines = BASELINES
    own_baselines = tuple(SCHEDULERS)
    default_slots = 20_000
    takes_tries = True
    has_many_options = True

    def search(self, tuning: Tuning) -> list[TriedSetting]:
        scenario = tuning.eval_set.scenario
        start = Scheduler(tuning.name, scenario, tuning.options).options
        space = _searched_options(start)
        if has_perfect_csi(scenario):
            space.pop("margin", None)
        if not space:
            raise InputError(f"{tuning.name}: it has no options to tune")

        means = _evolve(tuning, space)
        finalists = [_setting_at(point, space) for point in _final_points(means)]
        rounds = [_merits(tuning, finalists, _FINAL_STAGE, index) for index in range(_FINAL_ROUNDS)]
        merits = np.mean(rounds, axis=0)
        return [setting | {"merit": merit} for setting, merit in zip(finalists, merits, strict=True)]


class _SearchedOption(NamedTuple):
    """One option as a coordinate of the search, which is 0 at the start and counts the option's first steps."""

    start: float
    how: Searched
    lowest: float
    highest: float

    def value_at(self, coordinate: float) -> float:
        change = self.how.step * coordinate
        if self.how.by_factors:
            value = self.start * np.exp(change)
        else:
            value = self.start + change
        value = np.clip(value, self.lowest, self.highest)
        return float(f"{value:.4g}")  # as it is printed


_Space = dict[str, _SearchedOption]  # by name, in the order of the coordinates


def _searched_options(start: Settings) -> _Space:
    """The options whose fields are marked as `Searched`."""
    space = {}
    for name, field in type(start).model_fields.items():
        for mark in field.metadata:
            if isinstance(mark, Searched):
                lowest = next(limit.ge for limit in field.metadata if hasattr(limit, "ge"))
                highest = next(limit.le for limit in field.metadata if hasattr(limit, "le"))
                space[name] = _SearchedOption(getattr(start, name), mark, lowest, highest)
    return space


def _setting_at(point: Real, space: _Space) -> dict[str, float]:
    return {name: space[name].value_at(coordinate) for name, coordinate in zip(space, point, strict=True)}


def _evolve(tuning: Tuning, space: _Space) -> list[Real]:
    """Run CMA-ES, and return its mean after each generation."""
    from cmaes import CMA

    n_options = len(space)
    # All options change at once, so with many of them a full step in each would leave a good start far behind.
    first_step = min(_FIRST_DISTANCE / n_options**0.5, 1.0)
    strategy = CMA(np.zeros(n_options), sigma=first_step, seed=tuning.eval_set.seed % 2**32)
    tries = tuning.tries
    if tries is None:
        tries = _TRIES_PER_OPTION * n_options
    n_generations = max(tries // strategy.population_size, 1)

    means = []
    with progress_bar(tuning.pool.progress, f"Tuning {tuning.name}", n_generations) as bar:
        for generation in range(n_generations):
            points = [strategy.ask() for _ in range(strategy.population_size)]
            candidates = [_setting_at(point, space) for point in points]
            losses = -_merits(tuning, candidates, _SEARCH_STAGE, generation)
            strategy.tell(list(zip(points, losses, strict=True)))
            means.append(strategy.mean.copy())
            bar.update()
    return means


def _final_points(means: list[Real]) -> list[Real]:
    """The start, and the averages of the means over the last few generations."""
    start = np.zeros(len(means[0]))
    spans = sorted({min(span, len(means)) for span in _AVERAGED_GENERATIONS})
    averages = [np.mean(means[-span:], axis=0) for span in spans]
    return [start, *averages]


def _merits(tuning: Tuning, settings: list[dict[str, float]], stage: int, round_number: int) -> Real:
    """Each setting's mean reward in a slot, on episodes that no other round has."""
    seed = derive_seed(tuning.eval_set.seed, "tuning", stage, round_number) % 2**63
    episodes = replace(tuning.eval_set, seed=seed).episodes
    jobs = []
    for setting in settings:
        factory = partial(solver_policy, tuning.name, tuning.options | setting)
        jobs += [partial(run_episode, factory, episode, tuning.env) for episode in episodes]
    quiet_pool = replace(tuning.pool, progress=False)
    records = quiet_pool.run(jobs, tuning.name)

    summed_rewards = [record["reward"] @ record["slots"] for record in records]
    totals = np.reshape(summed_rewards, (len(settings), len(episodes))).sum(axis=1)
    first_settings_records = records[: len(episodes)]
    counted_slots = sum(record["slots"].sum() for record in first_settings_records)
    return totals / counted_slots
