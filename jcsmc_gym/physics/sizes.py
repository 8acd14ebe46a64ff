"""How much memory a batch of slots takes."""

from jcsmc_gym import limits
from jcsmc_gym.config.scenario import Scenario, queue_length
from jcsmc_gym.errors import InputError
from jcsmc_gym.physics.access import GENERAL, Access


def slot_values(scenario: Scenario) -> int:
    """About how many complex numbers the work on one slot holds."""
    n_vectors = scenario.n_users + scenario.n_clutter + 2  # the two others are the cloud's and the target's
    n_values = n_vectors * (scenario.n_antennas + scenario.n_users)
    if Access.of(scenario).pattern == GENERAL:  # each user's receiver and the radar's have a factor of their own
        n_values += (scenario.n_users + 1) * scenario.n_users * scenario.n_antennas
    return n_values + 2 * scenario.n_users * queue_length(scenario)


def check_batch(scenario: Scenario, n_slots: int, name: str) -> None:
    """Refuse a batch of slots that would take too much memory. `name` is the argument that asked for it."""
    most = limits.BATCH_VALUES // slot_values(scenario)
    if n_slots > most:
        raise InputError(f"{name}: {n_slots:,} is past the limit of {most:,} for this many antennas, users and clutter")
