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
from jcsmc_gym.config.scenario import Scenario, check_batch
from jcsmc_gym.dynamics.fading import Fading
from jcsmc_gym.errors import InputError, as_numbers, warn
from jcsmc_gym.io.arrays import open_variables
from jcsmc_gym.io.channel_files import ReadOptions, read_channels
from jcsmc_gym.physics.algebra import Complex, Indices, Real
from jcsmc_gym.physics.geometry import GEOMETRY, fixed_geometry

# The axes of one slot. A field with no more is shared by the whole batch.
N_SLOT_AXES = {"uplink": 2, "cloud": 1, **dict.fromkeys(GEOMETRY, 1), "demand_mbps": 1, "budget_w": 0}
N_SLOT_AXES |= {"bursting": 1, "energy_j": 0}
N_SLOT_AXES |= {"task_mbit": 2, "task_cycles_per_bit": 2, "task_slots_left": 2, "task_age_slots": 2}
N_SLOT_AXES |= {"unfinished_mbit": 1, "task_tier": 1, "user_energy_j": 1}
LIMIT_FIELDS = ("demand_mbps", "budget_w")  # they belong to a slot, as its channels do
# These belong to an env, which carries them from slot to slot.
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
_COMPLEX = ("uplink", "cloud", "echo_gain")
_LARGEST = 1e9  # of any amplitude or distance, so that no product of a few overflows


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
        for name, values in vars(self).items():
            if not (values is None or isinstance(values, np.ndarray | float)):
                vars(self)[name] = as_numbers(name, values, complex if name in _COMPLEX else float)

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
        users, antennas, echoes = scenario.n_users, scenario.n_antennas, scenario.n_clutter + 1
        uplink = _checked("uplink", uplink, complex, (users, antennas))
        batch = uplink.shape[:-2]
        cloud = _checked("cloud", cloud, complex, (antennas,), [batch])
        geometry = fixed_geometry(scenario)
        for name, values, kind, size, low, high in (
            ("angles_deg", angles_deg, float, echoes, -90, 90),
            ("echo_gain", echo_gain, complex, echoes, None, None),
            ("weights", weights, float, users, 0, 1e6),
            ("user_distance_m", user_distance_m, float, users, 0.1, 1e9),
        ):
            if values is not None:
                geometry[name] = array = _checked(name, values, kind, (size,), [batch, ()])
                if low is not None and not ((low <= array) & (array <= high)).all():
                    raise InputError(f"{name}: expected values from {low:g} to {high:g}")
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
        n_drawn = 1 if n_slots is None else limits.check_count("n_slots", n_slots, limits.SLOTS)
        check_batch(scenario, n_drawn, "n_slots")
        fading = Fading(scenario, n_drawn, np.random.default_rng(limits.check_seed(seed)))
        links = _frozen(fading.take(1).links)
        drawn = cls(links[:, :-1], links[:, -1], **fading.placement.fields)
        return drawn[0] if n_slots is None else drawn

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
        """Read slots from a NumPy or MATLAB file. docs/files.md lists the forms that can be read.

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
        own = {name: getattr(self, name) for name, rank in N_SLOT_AXES.items() if np.ndim(getattr(self, name)) > rank}
        # An axis of length 1 stands for the whole batch.
        whole = {
            name: self.batch_shape + values.shape[values.ndim - N_SLOT_AXES[name] :] for name, values in own.items()
        }
        own |= {name: np.broadcast_to(own[name], shape) for name, shape in whole.items() if own[name].shape != shape}
        batch_axes = np.index_exp[index]
        return replace(self, **{name: own[name][batch_axes + (slice(None),) * N_SLOT_AXES[name]] for name in own})


def stack(slots: Sequence[Channels]) -> Channels:
    """Single slots as a batch."""
    names = [name for name in N_SLOT_AXES if getattr(slots[0], name) is not None]
    return Channels(**{name: np.array([getattr(slot, name) for slot in slots]) for name in names})


def with_same_limits(scenario: Scenario, slots: Sequence[Channels]) -> list[Channels]:
    """Single slots that can be stacked. If only some have a limit, the others get one that changes nothing."""
    neutral: dict[str, Any] = {"demand_mbps": np.full(scenario.n_users, math.inf), "budget_w": scenario.bs_power_w}
    needed = {name for slot in slots for name in fields_of(slot, LIMIT_FIELDS)}
    if not needed:
        return list(slots)
    filled = []
    for slot in slots:
        limits_of_slot = {name: neutral[name] for name in needed}
        for name, values in fields_of(slot, LIMIT_FIELDS).items():
            limits_of_slot[name] = np.broadcast_to(values, np.shape(neutral[name]))
        filled.append(replace(slot, **limits_of_slot))
    return filled


def fields_of(channels: Channels, names: Iterable[str]) -> dict[str, Any]:
    """Those of these fields that are not None."""
    return {name: getattr(channels, name) for name in names if getattr(channels, name) is not None}


def with_batch_axes(channels: Channels) -> Channels:
    """A copy in which no field is shared by the slots."""
    fields = {name: values for name, values in vars(channels).items() if values is not None}
    shapes = {
        name: channels.batch_shape + np.shape(values)[np.ndim(values) - N_SLOT_AXES[name] :]
        for name, values in fields.items()
    }
    return Channels(**{name: np.broadcast_to(values, shapes[name]).copy() for name, values in fields.items()})


def check_channels(scenario: Scenario, channels: Channels) -> None:
    """Refuse shapes and values that the kernels cannot take. Arrays can be changed in place, so each use checks."""
    if not isinstance(channels, Channels):
        raise InputError(f"channels: expected Channels, got {type(channels).__name__}")
    users, antennas, echoes = scenario.n_users, scenario.n_antennas, scenario.n_clutter + 1
    shapes = np.shape(channels.uplink), np.shape(channels.angles_deg)
    found = (*shapes[0][-2:], *(size - 1 for size in shapes[1][-1:]))
    if found != (users, antennas, echoes - 1):
        raise InputError(
            f"channels: (users, antennas, clutter) is {found}, but the scenario has {users, antennas, echoes - 1}"
        )
    batch = shapes[0][:-2]
    # Estimation errors are relative to the path gain, which is infinite at a distance of 0.
    nearest_m = 0.099 if scenario.csi_error_variance else 0
    for name, one_slot, low, high in (
        ("uplink", (users, antennas), None, _LARGEST),
        ("cloud", (antennas,), None, _LARGEST),
        ("echo_gain", (echoes,), None, _LARGEST),
        ("angles_deg", (echoes,), -360, 360),
        ("weights", (users,), 0, _LARGEST),
        ("user_distance_m", (users,), nearest_m, 2 * _LARGEST),
        ("demand_mbps", (users,), 0, math.inf),
        ("budget_w", (), 0, 2 * _LARGEST**2),
    ):
        given = getattr(channels, name)
        if given is None and name in ("demand_mbps", "budget_w"):
            continue
        values = as_numbers(name, given, complex if low is None else float)
        if values.shape != batch + one_slot and (name == "cloud" or not _broadcasts_to(values.shape, batch + one_slot)):
            raise InputError(f"{name}: expected shape {batch + one_slot}, got {values.shape}")
        if low is None and not (abs(values) <= high).all():
            raise InputError(f"{name}: expected finite values of at most {high:g}, got NaN, infinity or more")
        if low is not None and not (valid := (low <= values) & (values <= high)).all():
            raise InputError(f"{name}: expected values from {low:g} to {high:g}, got {values[~valid].flat[0]:g}")


def _broadcasts_to(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    last_axes = zip(shape[::-1], whole[::-1], strict=False)
    return len(shape) <= len(whole) and all(size in (1, full) for size, full in last_axes)


def _checked(
    name: str, values: ArrayLike, kind: type, core: tuple[int, ...], batches: list[tuple[int, ...]] | None = None
) -> Any:
    array = as_numbers(name, values, kind).copy()
    batch = array.shape[: -len(core)]
    if array.shape[-len(core) :] != core or (batches is not None and batch not in batches):
        expected = (*batches[0], *core) if batches else f"(..., {core[0]} users, {core[1]} antennas)"
        raise InputError(f"{name}: expected shape {expected}, got {array.shape}")
    if not (np.abs(array) <= _LARGEST).all():
        raise InputError(f"{name}: expected finite values of at most 1e9, got NaN, infinity or more")
    return _frozen(array)


def _frozen(array: Any) -> Any:
    array.flags.writeable = False
    return array
