"""`Channels`: the public form of one slot or a batch of slots."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jcsmc_gym import limits
from jcsmc_gym.channel_checks import check_fields, checked_cloud, checked_gains, checked_reals, checked_uplink
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.dynamics.fading import Fading
from jcsmc_gym.errors import InputError, as_numbers, warn
from jcsmc_gym.io.arrays import open_variables
from jcsmc_gym.io.channel_files import ReadOptions, read_channels
from jcsmc_gym.physics.algebra import Complex, Indices, Real
from jcsmc_gym.physics.geometry import fixed_geometry
from jcsmc_gym.physics.sizes import check_batch

# How many axes each field has in a single slot. A field that has no more than these is shared by the whole batch.
N_SLOT_AXES = {
    "uplink": 2,
    "cloud": 1,
    "angles_deg": 1,
    "echo_gain": 1,
    "weights": 1,
    "user_distance_m": 1,
    "demand_mbps": 1,
    "budget_w": 0,
    "bursting": 1,
    "energy_j": 0,
    "task_mbit": 2,
    "task_cycles_per_bit": 2,
    "task_slots_left": 2,
    "task_age_slots": 2,
    "unfinished_mbit": 1,
    "task_tier": 1,
    "user_energy_j": 1,
}
_COMPLEX_FIELDS = ("uplink", "cloud", "echo_gain")

# The limits belong to a slot, as its channels do.
LIMIT_FIELDS = ("demand_mbps", "budget_w")

# The state belongs to an env, which carries it from slot to slot.
QUEUE_FIELDS = ("bursting", "energy_j")
TASK_FIELDS = (
    "task_mbit",
    "task_cycles_per_bit",
    "task_slots_left",
    "task_age_slots",
    "unfinished_mbit",
    "task_tier",
    "user_energy_j",
)
STATE_FIELDS = QUEUE_FIELDS + TASK_FIELDS


@dataclass(frozen=True, eq=False)
class Channels:
    """The channels, the geometry and the users' weights of one slot, or of a batch of slots.

    Make one with `draw`, `from_arrays` or `load`. Index a batch as you would an array, to pick slots. A field without
    the batch axes is shared by all slots. All gains are complex amplitudes that include the path loss.

    The fields from `bursting` on are the state of an env's queues or tasks. The env shows them to a policy, and takes
    them as the first state of an episode in `reset(options={"channels": ...})`. They are refused in replayed slots, and
    an extension's `apply` cannot change them.

    Attributes:
        uplink: The channel h_k from each user to the base station, shape (..., K, N).
        cloud: The channel h_d to the cloud server, shape (..., N). The server receives h_dᴴp from the beamformer p.
        angles_deg: The angles of the target and then of each clutter source, in degrees, shape (..., 1 + M).
        echo_gain: Their round-trip amplitude gains times their reflection factors, shape (..., 1 + M).
        weights: Each user's weight in the computation rate, shape (..., K).
        user_distance_m: Each user's distance in metres, shape (..., K). It breaks ties in the decoding order.
        demand_mbps: The most that each user can send in Mbit/s, shape (..., K). An env with queues lowers it to the
            rate that would empty the user's buffer, and at a reset it fills the buffer from it.
        budget_w: The base station's power budget in this slot in watts, shape (...). An env with queues lowers it to
            what the battery allows.
        bursting: With queues, 1 for each user whose tasks are arriving in a burst, shape (..., K).
        energy_j: With queues, the energy in the base station's battery in joules, shape (...).
        task_mbit: With tasks, the size in Mbit of each of the Q tasks that a user can hold, shape (..., K, Q). The user
            works on the first, and an empty place has 0.
        task_cycles_per_bit: The CPU cycles that one bit of each task needs, shape (..., K, Q).
        task_slots_left: The slots until each task's deadline, with the current one, shape (..., K, Q).
        task_age_slots: The slots since each task arrived, with the current one, shape (..., K, Q).
        unfinished_mbit: What is left of each user's first task in Mbit, shape (..., K).
        task_tier: Where that task has started, as in `Schedule`, or else `Schedule.WAIT`, shape (..., K).
        user_energy_j: The energy in each user's battery in joules, shape (..., K).

    Example:
        >>> channels = Channels.draw(Scenario(), 100, seed=0)
        >>> channels[0].uplink.shape
        (3, 8)
    """

    uplink: Complex
    cloud: Complex
    angles_deg: Real
    echo_gain: Complex
    weights: Real
    user_distance_m: Real
    demand_mbps: Real | None = None
    budget_w: Real | None = None
    bursting: Real | None = None
    energy_j: Real | None = None
    task_mbit: Real | None = None
    task_cycles_per_bit: Real | None = None
    task_slots_left: Indices | None = None
    task_age_slots: Indices | None = None
    unfinished_mbit: Real | None = None
    task_tier: Indices | None = None
    user_energy_j: Real | None = None

    def __post_init__(self) -> None:
        fields = vars(self)  # a frozen dataclass can be changed only through this dictionary
        for name, values in fields.items():
            if values is None or isinstance(values, np.ndarray | float):
                continue
            if name in _COMPLEX_FIELDS:
                fields[name] = as_numbers(name, values, complex)
            else:
                fields[name] = as_numbers(name, values, float)

    @classmethod
    def from_arrays(
        cls,
        scenario: Scenario,
        uplink: ArrayLike,
        cloud: ArrayLike,
        *,
        angles_deg: ArrayLike | None = None,
        echo_gain: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        user_distance_m: ArrayLike | None = None,
    ) -> Self:
        """Make channels from arrays of your own. The geometry that you leave out comes from the scenario.

        Args:
            scenario: The system that the channels belong to.
            uplink: Complex amplitude gains with the path loss included, shape (..., K, N).
            cloud: Likewise for the cloud link, shape (..., N).
            angles_deg: The target's and the clutter's angles, from −90 to 90 degrees, shape (1 + M,) or (..., 1 + M).
            echo_gain: Their round-trip amplitude gains, shape (1 + M,) or (..., 1 + M).
            weights: The users' weights, shape (K,) or (..., K).
            user_distance_m: The users' distances in metres, shape (K,) or (..., K).

        Returns:
            Channels that hold read-only copies of the arrays.

        Raises:
            InputError: If an array has the wrong shape, or a value that is not finite or is out of range.
        """
        scenario = Scenario.load(scenario)
        uplink = checked_uplink(scenario, uplink)
        batch_shape = uplink.shape[:-2]
        cloud = checked_cloud(scenario, cloud, batch_shape)

        per_echo = (*batch_shape, 1 + scenario.n_clutter)
        per_user = (*batch_shape, scenario.n_users)
        geometry = fixed_geometry(scenario)
        if angles_deg is not None:
            geometry["angles_deg"] = checked_reals("angles_deg", angles_deg, per_echo, low=-90, high=90)
        if echo_gain is not None:
            geometry["echo_gain"] = checked_gains("echo_gain", echo_gain, per_echo)
        if weights is not None:
            geometry["weights"] = checked_reals("weights", weights, per_user, low=0, high=1e6)
        if user_distance_m is not None:
            geometry["user_distance_m"] = checked_reals("user_distance_m", user_distance_m, per_user, low=0.1, high=1e9)
        return cls(uplink, cloud, **geometry)

    @classmethod
    def draw(cls, scenario: Scenario, n_slots: int | None = None, *, seed: int = 0) -> "Channels":
        """Draw independent slots from the scenario's fading. Any random geometry is drawn anew for each slot.

        Args:
            scenario: The system to draw from.
            n_slots: The number of slots, or None for a single slot without a batch axis.
            seed: The seed of the draw.

        Returns:
            Channels with the batch shape (n_slots,), or a single slot.

        Raises:
            InputError: If the number of slots or the seed is out of range.
        """
        scenario = Scenario.load(scenario)
        if n_slots is None:
            return cls.draw(scenario, 1, seed=seed)[0]

        n_slots = limits.check_count("n_slots", n_slots, limits.SLOTS)
        check_batch(scenario, n_slots, "n_slots")
        rng = np.random.default_rng(limits.check_seed(seed))
        fading = Fading(scenario, n_slots, rng)  # one slot from each of that many envs, so that they are independent
        links = fading.take(1).links
        links.flags.writeable = False
        return cls(uplink=links[:, :-1], cloud=links[:, -1], **fading.placement.fields)

    @classmethod
    def load(
        cls,
        scenario: Scenario,
        path: str | PathLike[str],
        *,
        layout: str | None = None,
        noise_normalised: bool = False,
        path_loss: bool = False,
        uplink_name: str | None = None,
        cloud_name: str | None = None,
        draw_cloud: bool = False,
    ) -> "Channels":
        """Read slots from a NumPy or MATLAB file. docs/files.md says what it may hold.

        Args:
            scenario: The system that the channels belong to. It gives the sizes and the geometry.
            path: A .npz, .npy or .mat file.
            layout: The axes of the uplink, such as "NKT" for antennas, users and slots. It is needed only if their
                sizes fit more than one order.
            noise_normalised: Whether the file's channels were divided by the noise amplitude.
            path_loss: Whether the file holds unit-variance fading, to which the scenario's path loss must be applied.
            uplink_name: The variable that holds the uplink, unless it is called "uplink".
            cloud_name: The variable that holds the cloud channel, unless it is called "cloud".
            draw_cloud: Whether to draw the cloud channel from a fixed seed, instead of reading it.

        Returns:
            Channels with one batch axis.

        Raises:
            InputError: If the file is missing or damaged, does not fit the scenario, or can be read in two ways.
        """
        scenario = Scenario.load(scenario)
        options = ReadOptions(
            layout=layout,
            noise_normalised=noise_normalised,
            path_loss=path_loss,
            uplink_name=uplink_name,
            cloud_name=cloud_name,
            draw_cloud=draw_cloud,
        )
        with open_variables(Path(path).expanduser()) as variables:
            arrays, notes = read_channels(scenario, variables, options)
            channels = cls.from_arrays(scenario, **arrays)
            unread = [name for name in LIMIT_FIELDS + STATE_FIELDS if name in variables]
        if unread:
            notes.append(
                f"its {', '.join(unread)} cannot be read from a file. Save it without them. To use them, add them to "
                "the loaded Channels with dataclasses.replace: demand_mbps and budget_w can then be replayed, and the "
                "others given to reset."
            )
        for note in notes:
            warn(f"{path}: {note}")
        return channels

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch axes, which is () for a single slot."""
        return self.cloud.shape[:-1]

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("a single slot has no length")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Channels":
        if self.cloud.ndim == 1:
            raise TypeError("a single slot cannot be indexed")
        batch_index = np.index_exp[index]
        picked = {}
        for name, n_slot_axes in N_SLOT_AXES.items():
            values = getattr(self, name)
            if values is None or np.ndim(values) <= n_slot_axes:
                continue  # all slots share the field
            full_shape = _full_shape(self, name)
            if values.shape != full_shape:  # an axis of length 1 stands for the whole batch
                values = np.broadcast_to(values, full_shape)
            whole_slot = (slice(None),) * n_slot_axes
            picked[name] = values[batch_index + whole_slot]
        return replace(self, **picked)


def check_channels(scenario: Scenario, channels: Channels) -> None:
    """Refuse shapes and values that the kernels cannot take. Arrays can be changed in place, so each use checks."""
    if not isinstance(channels, Channels):
        raise InputError(f"channels: expected Channels, got {type(channels).__name__}")
    check_fields(scenario, vars(channels))


def fields_of(channels: Channels, names: Iterable[str]) -> dict[str, Any]:
    """The values of the named fields, without those that are None."""
    return {name: getattr(channels, name) for name in names if getattr(channels, name) is not None}


def stack(slots: Sequence[Channels]) -> Channels:
    """Join single slots into a batch, which has the fields of the first."""
    fields = {}
    for name in fields_of(slots[0], N_SLOT_AXES):
        fields[name] = np.array([getattr(slot, name) for slot in slots])
    return Channels(**fields)


def with_same_limits(scenario: Scenario, slots: Sequence[Channels]) -> list[Channels]:
    """Single slots that can be stacked. If only some have a limit, the others get one that changes nothing."""
    limits_in_use: set[str] = set()
    for slot in slots:
        limits_in_use.update(fields_of(slot, LIMIT_FIELDS))
    if not limits_in_use:
        return list(slots)

    no_limit: dict[str, Any] = {"demand_mbps": np.full(scenario.n_users, math.inf), "budget_w": scenario.bs_power_w}
    filled = []
    for slot in slots:
        limits_of_slot = {name: no_limit[name] for name in limits_in_use}
        for name, values in fields_of(slot, LIMIT_FIELDS).items():
            limits_of_slot[name] = np.broadcast_to(values, np.shape(no_limit[name]))
        filled.append(replace(slot, **limits_of_slot))
    return filled


def with_batch_axes(channels: Channels) -> Channels:
    """A copy in which no field is shared by the slots."""
    fields = {}
    for name, values in vars(channels).items():
        if values is not None:
            fields[name] = np.full(_full_shape(channels, name), values)
    return Channels(**fields)


def _full_shape(channels: Channels, name: str) -> tuple[int, ...]:
    """The shape that a field has when each slot has its own values."""
    shape = np.shape(getattr(channels, name))
    n_batch_axes = len(shape) - N_SLOT_AXES[name]
    return channels.batch_shape + shape[n_batch_axes:]
