"""Seeding. Each purpose gets its own random numbers from one seed, so nothing is tuned on slots that are reported."""

import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from jcsmc_gym import limits

PURPOSES = ("test", "validation", "tuning", "imitation", "training", "benchmark")


def derive_seed(seed: int, purpose: str, *keys: int) -> int:
    """A seed for one of the `PURPOSES`. Different `keys`, such as episode numbers, give independent seeds."""
    spawn_key = (PURPOSES.index(purpose), *keys)
    sequence = np.random.SeedSequence(limits.check_seed(seed), spawn_key=spawn_key)
    random_bits = int(sequence.generate_state(1, np.uint64)[0])
    return random_bits >> 1  # a seed has at most 63 bits


@contextmanager
def global_generators(seed: int | None = None) -> Iterator[None]:
    """Put the global generators of Python, NumPy and torch back afterwards. With a `seed`, they start from it.

    Libraries and users' code draw from these, so seeding them makes a run repeat. Restoring them keeps the run from
    changing the caller's own random numbers.
    """
    torch = sys.modules.get("torch")
    with ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state(legacy=False))  # noqa: NPY002
        if torch is not None:
            restore.callback(torch.set_rng_state, torch.get_rng_state())
        if seed is not None:
            seed_global_generators(seed)
        yield


def seed_global_generators(seed: int) -> None:
    """Seed the global generators of Python, NumPy and torch. Call this only inside `global_generators`."""
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    torch = sys.modules.get("torch")
    if torch is not None:
        torch.default_generator.manual_seed(seed)
