"""The search of `greedy`: SciPy's differential evolution, which judges a whole population in one call."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import differential_evolution

from jcsmc_gym.physics.algebra import Real

_POPULATION = 48
_SETTLED = 1e-5  # the search ends once the rewards' deviation is this share of their mean


def evolve(rewards_of: Callable[[Real], Real], start: Real, spread: float, n_generations: int) -> Real:
    """The best action that is found. It is no worse than `start`.

    Args:
        rewards_of: A function from actions, shape (population, entries), to their rewards.
        start: An action, with entries from −1 to 1.
        spread: The standard deviation of the first population around it.
        n_generations: The most generations.
    """
    rng = np.random.default_rng(0)  # so that a slot always gets the same decision
    population = start + spread * rng.standard_normal((_POPULATION, len(start)))
    population[0] = start
    found = differential_evolution(
        lambda columns: -rewards_of(columns.T),
        bounds=[(-1, 1)] * len(start),
        init=population.clip(-1, 1),
        strategy="currenttobest1bin",
        mutation=(0.4, 0.9),
        recombination=0.9,  # high, since the entries of a good beamformer depend on each other
        maxiter=n_generations,
        tol=_SETTLED,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=rng,
    )
    return found.x
