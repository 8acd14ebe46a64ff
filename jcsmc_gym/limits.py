"""Sizes past which input is refused, before anything large is allocated."""

from numbers import Integral

from jcsmc_gym.errors import InputError

ANTENNAS = 4096
USERS = 128
CLUTTER = 64
QUEUED_TASKS = 64  # at one user
DEADLINE_SLOTS = 1000
ENVS = 262_144
BATCH_VALUES = 50_000_000  # complex numbers and extensions' entries in one batch of slots
SLOTS = 10_000_000  # in one evaluation
DRAWS = 10_000  # at each point of a sweep or a figure
WORKERS = 1024
CONFIG_BYTES = 256 * 1024
CONFIG_DEPTH = 16
CONFIG_VALUES = 10_000  # with YAML aliases expanded
DATA_BYTES = 2 * 1024**3  # a channel file or a checkpoint, unpacked
MODEL_BYTES = 512 * 1024**2  # the networks in a model file, unpacked
NETWORK_WEIGHTS = 10_000_000
EXTENSION_ENTRIES = 100_000  # of an action
GREEDY_ENTRIES = 1000  # of extensions in the search of `greedy`, whose time grows as their third power
JOINT_POWER_USERS = 32  # in `optimum` with power control, whose time grows as their fifth power
EXACT_BINARY_USERS = 10  # 2^K assignments
DISCRETE_USERS = 12  # 2^K actions
BOUND_DIRECTIONS = 24  # of the beam subspace; the semidefinite program grows as their sixth power
ORDER_SEARCH_USERS = 6  # K! decoding orders
DOUBLE_SEARCH_USERS = 4  # both at once


def check_count(name: str, value: object, most: int, least: int = 1) -> int:
    """Return `value` as an int, and refuse anything but a whole number from `least` to `most`."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        count = int(value)
        if least <= count <= most:
            return count
    raise InputError(f"{name}: expected a whole number from {least} to {most:,}, got {value!r}")


def check_seed(seed: object) -> int:
    """Return the seed as an int, and refuse one that is negative or does not fit a signed 64-bit integer."""
    return check_count("seed", seed, most=2**63 - 1, least=0)


def check_bytes(what: object, n_bytes: int, most: int) -> None:
    """Refuse a size of more than `most` bytes. The message starts with `what`."""
    if n_bytes > most:
        raise InputError(f"{what}: {n_bytes:,} bytes is past the limit of {most:,}")
