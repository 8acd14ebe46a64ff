"""One seed gives each purpose its own random numbers, so nothing is tuned on slots that are reported."""

import numpy as np

from jcsmc_gym import limits

PURPOSES = ("test", "validation", "tuning", "imitation", "training")


def derive_seed(seed: int, purpose: str, *keys: int) -> int:
    sequence = np.random.SeedSequence(limits.check_seed(seed), spawn_key=(PURPOSES.index(purpose), *keys))
    return int(sequence.generate_state(1, np.uint64)[0] >> np.uint64(1))
