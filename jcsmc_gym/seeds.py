"""One seed gives each purpose its own random numbers, so nothing is tuned on slots that are reported."""

import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from jcsmc_gym import limits

PURPOSES = ("test", "validation", "tuning", "imitation", "training")


def derive_seed(seed: int, purpose: str, *keys: int) -> int:
    sequence = np.random.SeedSequence(limits.check_seed(seed), spawn_key=(PURPOSES.index(purpose), *keys))
    return int(sequence.generate_state(1, np.uint64)[0] >> np.uint64(1))


@contextmanager
def global_generators(seed: int | None = None) -> Iterator[None]:
    """Put the global generators of Python, NumPy and torch back afterwards. With a `seed`, they start from it.

    Libraries and users' code draw from these, so seeding them makes a run repeat. Their state is still the caller's.
    """
    torch = sys.modules.get("torch")
    with ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state(legacy=False))  # noqa: NPY002
        if torch:
            restore.callback(torch.set_rng_state, torch.get_rng_state())
        if seed is not None:
            seed_global_generators(seed)
        yield


def seed_global_generators(seed: int) -> None:
    """Only for use within `global_generators`."""
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed)
