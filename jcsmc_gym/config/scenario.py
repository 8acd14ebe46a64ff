"""`Scenario`: the fixed parameters of the system."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from jcsmc_gym import limits
from jcsmc_gym.config.fields import ANY_CASE, AS_IT_IS, LOW_HIGH, ONE_OR_MORE, Count, Flag, Number, PerUser, one_or_each
from jcsmc_gym.config.settings import Settings
from jcsmc_gym.config.tasks import Tasks
from jcsmc_gym.errors import warn

Angle = Annotated[Number, Field(ge=-90, le=90)]
Distance = Annotated[Number, Field(ge=0.1, le=1e9)]
Weight = Annotated[Number, Field(ge=0, le=1e6)]
PowerDbm = Annotated[Number, Field(ge=-200, le=200)]
Speed = Annotated[Number, Field(ge=0, le=1e4)]
CyclesPerBit = Annotated[Number, Field(ge=1e-3, le=1e9)]
ArrivalMbps = Annotated[Number, Field(ge=1e-6, le=1e6)]
AngleRange = Annotated[tuple[Angle, Angle], LOW_HIGH]
DistanceRange = Annotated[tuple[Distance, Distance], LOW_HIGH]

# Fields with a fixed value, and the range that replaces each of them when it is set.
_RANGE_OF = {
    "user_distance_m": "user_distance_range_m",
    "target_angle_deg": "target_angle_range_deg",
    "target_distance_m": "target_distance_range_m",
    "clutter_distance_m": "clutter_distance_range_m",
    "weights": "weight_range",
}
# Fields that have no effect in a scenario with tasks, and why.
_NOT_WITH_TASKS = {
    "queue": "tasks have queues of their own",
    "cycles_per_bit": "each task has its own, from tasks.cycles_per_bit_range",
    "decoding_order": "the deadlines set the order",
    "weights": "every bit counts the same",
    "weight_range": "every bit counts the same",
}
_ONLY_WITH_SIC = ("sic_residual", "decoding_order")
_UNREACHABLE_BPS_PER_HZ = 100  # it would take an SINR of 301 dB


class Queue(Settings):
    """The `queue` section of a scenario: task arrivals, buffers and the battery of the `JCSMC-Queue-*` envs.

    Give it as a mapping, as in `Scenario(queue={"arrival_mbps": 90})`.

    Attributes:
        arrival_mbps: The users' long-run mean arrival rates in Mbit/s, one for all or one for each.
        burst_share: The fraction of slots in which a user is in a burst. Tasks arrive only in bursts.
        burst_slots: The mean length of a burst in slots.
        buffer_mbit: The size of each user's buffer in Mbit.
        recharge_w: The power in watts with which the base station's battery is recharged.
        battery_j: The battery's capacity in joules.
        backlog_cost: The bits of reward that are lost for each bit that waits for one slot.
        drop_cost: The bits of reward that are lost for each bit that is dropped.
    """

    arrival_mbps: Annotated[PerUser, one_or_each(ArrivalMbps), AS_IT_IS] = 120
    burst_share: Annotated[Number, Field(ge=1e-3, le=1)] = 0.4
    burst_slots: Annotated[Number, Field(ge=1, le=1e6)] = 8
    buffer_mbit: Annotated[Number, Field(ge=1e-6, le=1e9)] = 1.2
    recharge_w: Annotated[Number, Field(ge=0, le=1e9)] = 0.4
    battery_j: Annotated[Number, Field(ge=1e-9, le=1e12)] = 0.01
    backlog_cost: Annotated[Number, Field(ge=0, le=1e3)] = 0.02
    drop_cost: Annotated[Number, Field(ge=0, le=1e3)] = 0.5

    @model_validator(mode="after")
    def _check_gaps(self) -> Self:
        highest_share = self.burst_slots / (self.burst_slots + 1)  # the gaps between bursts then last one slot
        if highest_share < self.burst_share < 1:
            raise ValueError(f"burst_share: gaps would last under a slot; expected 1 or at most {highest_share:.3g}")
        return self


class Scenario(Settings):
    """The system's fixed parameters. The defaults are the paper's set-up, and docs/configuration.md lists them.

    Attributes:
        n_antennas: The number N of antennas at the base station.
        n_users: The number K of users.
        access: "noma", with successive interference cancellation (SIC), or "sdma", without it. With "fdma" or
            "tdma", the users get equal shares of the band or of the slot.
        sic_residual: The share of a decoded user's power that SIC leaves, for the later users and for the radar.
            It runs from 0, which is perfect SIC, to 1, which is the same as SDMA.
        decoding_order: The users' indices in SIC order. With None, lower weights and then distant users come first.
        weights: The users' weights in the computation rate, one for all or one for each.
        user_distance_m: The users' distances in metres, one for all or one for each.
        cloud_distance_m: The cloud server's distance in metres.
        target_angle_deg: The radar target's angle from broadside, from −90 to 90 degrees.
        target_distance_m: The target's distance in metres.
        clutter_angles_deg: The angle of each of the M clutter sources in degrees. It may be empty.
        clutter_distance_m: Their distances in metres, one for all or one for each.
        bs_power_dbm: The base station's budget in dBm, which its beamformer and its CPU share.
        user_power_dbm: The users' transmit powers in dBm, one for all or one for each. With power control, these are
            the highest powers.
        noise_dbm: The noise power in dBm.
        bandwidth_mhz: The bandwidth in MHz.
        min_sensing_sinr_db: The sensing threshold, which is the lowest acceptable radar SINR, in dB.
        cycles_per_bit: The CPU cycles that one bit of a task needs, one value for all users or one for each.
        kappa: The CPU's power coefficient κ in W/(cycle/s)³.
        user_distance_range_m: A range [low, high] from which each user's distance is drawn for each episode. Like
            the ranges below, it replaces the fixed value.
        user_angle_range_deg: The range of the angles of the users' lines of sight. It needs `rician_k_db`.
        target_angle_range_deg: The range of the target's angle.
        target_distance_range_m: The range of the target's distance.
        clutter_angle_ranges_deg: A list of ranges of angles, one for all clutter sources or one for each.
        clutter_distance_range_m: The range of the clutter's distances.
        weight_range: The range of the users' weights.
        random_reflection_phases: Whether the phases of the echoes are drawn for each episode.
        slot_ms: The length of a slot in milliseconds.
        carrier_ghz: The carrier frequency in GHz. It sets the Doppler shift, and not the path loss.
        fading_speed_mps: The speed in m/s that sets the correlation of the fading. With None, slots are independent.
        target_speed_mps: The speed in m/s at which the target circles the base station.
        rician_k_db: The Rician factor in dB, or None for Rayleigh fading.
        csi_error_variance: The variance of the channel estimates' errors, relative to the path gain.
        csi_delay_slots: The age of the channel estimates in slots.
        target_angle_error_deg: The standard deviation of the error in the target's angle, in degrees.
        queue: The `Queue` section, with task arrivals, buffers and a battery, or None.
        tasks: The `Tasks` section, with deadlines and the users' batteries and CPUs, or None.

    Raises:
        InputError: If a key is unknown, a value is out of range, or two values contradict each other.

    Example:
        >>> scenario = Scenario.load("sdma", n_users=4)
        >>> scenario.replace(bs_power_dbm=40).bs_power_w
        10.0
    """

    _preset_folder: ClassVar[str] = "scenarios"

    n_antennas: Annotated[Count, Field(ge=1, le=limits.ANTENNAS)] = 8
    n_users: Annotated[Count, Field(ge=1, le=limits.USERS)] = 3
    access: Annotated[Literal["noma", "sdma", "fdma", "tdma"], ANY_CASE] = "noma"
    sic_residual: Annotated[Number, Field(ge=0, le=1)] = 0
    decoding_order: Annotated[tuple[Count, ...], ONE_OR_MORE] | None = None
    weights: Annotated[tuple[Weight, ...], ONE_OR_MORE] = (1.0,)

    user_distance_m: Annotated[tuple[Distance, ...], ONE_OR_MORE] = (60.0,)
    cloud_distance_m: Distance = 100
    target_angle_deg: Angle = 0
    target_distance_m: Distance = 50
    clutter_angles_deg: Annotated[tuple[Angle, ...], Field(max_length=limits.CLUTTER), ONE_OR_MORE] = (
        -60.0, -30.0, 30.0, 60.0,
    )  # fmt: skip
    clutter_distance_m: Annotated[tuple[Distance, ...], ONE_OR_MORE] = (50.0,)

    bs_power_dbm: PowerDbm = 30
    user_power_dbm: Annotated[PerUser, one_or_each(PowerDbm), AS_IT_IS] = 15
    noise_dbm: Annotated[Number, Field(ge=-300, le=100)] = -80
    bandwidth_mhz: Annotated[Number, Field(ge=1e-6, le=1e6)] = 30
    min_sensing_sinr_db: Annotated[Number, Field(ge=-90, le=200)] = 30
    cycles_per_bit: Annotated[PerUser, one_or_each(CyclesPerBit), AS_IT_IS] = 300
    kappa: Annotated[Number, Field(ge=1e-45, le=1e-10)] = 1e-32

    # Drawn anew for each episode, in place of the fixed value.
    user_distance_range_m: DistanceRange | None = None
    user_angle_range_deg: AngleRange | None = None
    target_angle_range_deg: AngleRange | None = None
    target_distance_range_m: DistanceRange | None = None
    clutter_angle_ranges_deg: tuple[AngleRange, ...] | None = None
    clutter_distance_range_m: DistanceRange | None = None
    weight_range: Annotated[tuple[Weight, Weight], LOW_HIGH] | None = None
    random_reflection_phases: Flag = False

    # Change within an episode.
    slot_ms: Annotated[Number, Field(ge=1e-3, le=1e6)] = 1
    carrier_ghz: Annotated[Number, Field(ge=1e-3, le=1e4)] = 3.5
    fading_speed_mps: Speed | None = None
    target_speed_mps: Speed = 0
    rician_k_db: Annotated[Number, Field(ge=-100, le=100)] | None = None

    # What the base station does not know.
    csi_error_variance: Annotated[Number, Field(ge=0, le=100)] = 0
    csi_delay_slots: Annotated[Count, Field(ge=0, le=1000)] = 0
    target_angle_error_deg: Annotated[Number, Field(ge=0, le=90)] = 0

    queue: Queue | None = None
    tasks: Tasks | None = None

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        """Refuse values that are valid one by one, but do not fit each other."""
        self._check_lengths()
        self._check_weights()
        self._check_unused_fields()
        self._check_decoding_order()
        if self.user_angle_range_deg is not None and self.rician_k_db is None:
            raise ValueError("user_angle_range_deg: Rayleigh fading has no direction; expected rician_k_db too")
        self._check_task_sizes()
        return self

    def _check_lengths(self) -> None:
        per_user = {
            "weights": self.weights,
            "user_distance_m": self.user_distance_m,
            "user_power_dbm": self.user_power_dbm,
            "cycles_per_bit": self.cycles_per_bit,
        }
        if self.queue is not None:
            per_user["queue.arrival_mbps"] = self.queue.arrival_mbps
        if self.tasks is not None:
            per_user["tasks.arrival_probability"] = self.tasks.arrival_probability
        for key, values in per_user.items():
            _check_one_or_each(key, values, self.n_users, "user")

        _check_one_or_each("clutter_distance_m", self.clutter_distance_m, self.n_clutter, "clutter angle")
        _check_one_or_each("clutter_angle_ranges_deg", self.clutter_angle_ranges_deg, self.n_clutter, "clutter angle")

    def _check_weights(self) -> None:
        for key in ("weights", "weight_range"):
            weights = getattr(self, key)
            if weights is not None and max(weights) < 1e-6:
                raise ValueError(f"{key}: expected at least one value of 1e-6 or more")

    def _check_unused_fields(self) -> None:
        """Refuse a value that would have no effect, because another field replaces it."""
        for fixed_key, range_key in _RANGE_OF.items():
            if getattr(self, range_key) is not None and not self._is_default(fixed_key):
                raise ValueError(
                    f"{fixed_key}: it has no effect while {range_key} is set; change that, or set it to none"
                )
        if self.tasks:
            for key, reason in _NOT_WITH_TASKS.items():
                if not self._is_default(key):
                    raise ValueError(f"{key}: it has no effect with a tasks section, where {reason}; remove one")
        if not has_sic(self):
            for key in _ONLY_WITH_SIC:
                if not self._is_default(key):
                    raise ValueError(
                        f"{key}: it has no effect under {self.access.upper()}, which has no SIC; expected "
                        "access: noma, or leave it out"
                    )

    def _is_default(self, key: str) -> bool:
        return getattr(self, key) == type(self).model_fields[key].default

    def _check_decoding_order(self) -> None:
        if self.decoding_order is None:
            return
        if sorted(self.decoding_order) != list(range(self.n_users)):
            raise ValueError(f"decoding_order: expected each user from 0 to {self.n_users - 1} once")

    def _check_task_sizes(self) -> None:
        """Refuse tasks of which none could ever be done, as happens when their sizes are given in bits or kbit."""
        if self.tasks is None:
            return
        smallest_mbit = self.tasks.size_range_mbit[0]
        fewest_cycles_per_bit = self.tasks.cycles_per_bit_range[0]
        longest_deadline_s = self.tasks.deadline_range_slots[1] * self.slot_ms / 1e3
        uplink_mbps = _UNREACHABLE_BPS_PER_HZ * self.bandwidth_mhz
        local_mbps = 1e3 * self.tasks.user_cpu_ghz / fewest_cycles_per_bit
        if smallest_mbit > max(uplink_mbps, local_mbps) * longest_deadline_s:
            raise ValueError(
                f"tasks.size_range_mbit: even a task of {smallest_mbit:g} Mbit could never be done in "
                f"{longest_deadline_s:g} s; expected sizes in Mbit, or longer deadlines or slots"
            )

    @classmethod
    def _build(cls, values: dict[str, Any], overrides: Mapping[str, Any], folder: Path) -> Self:
        scenario = super()._build(values, overrides, folder)
        old_section = values.get("tasks")
        new_section = overrides.get("tasks")
        if isinstance(old_section, Mapping) and isinstance(new_section, Mapping):
            scenario._warn_of_lost_task_fields(Tasks(**old_section), new_section)
        return scenario

    def _warn_of_lost_task_fields(self, old_tasks: Tasks, new_section: Mapping[str, Any]) -> None:
        """Warn of each field that went back to its default only because an override replaced the whole section."""
        for key, old_value in old_tasks:
            default = Tasks.model_fields[key].default
            was_reset = old_value != default and getattr(self.tasks, key) == default
            if was_reset and key not in new_section:
                warn(
                    f"tasks: a mapping replaces the whole section, so {key} is no longer {old_value}. To keep the "
                    "other fields, use dotted keys, as in Scenario.load(preset, **{'tasks.queue_length': 5})"
                )

    @property
    def n_clutter(self) -> int:
        """The number M of clutter sources."""
        return len(self.clutter_angles_deg)

    @property
    def bs_power_w(self) -> float:
        """The base station's power budget in watts."""
        return 10 ** (self.bs_power_dbm / 10 - 3)

    @property
    def user_power_w(self) -> float | NDArray[np.float64]:
        """The users' transmit power in watts: a number, or an array of shape (K,) if each user has its own."""
        if isinstance(self.user_power_dbm, tuple):
            return 10 ** (np.array(self.user_power_dbm) / 10 - 3)
        return 10 ** (self.user_power_dbm / 10 - 3)

    @property
    def noise_w(self) -> float:
        """The noise power in watts."""
        return 10 ** (self.noise_dbm / 10 - 3)


def _check_one_or_each(key: str, values: object, n_expected: int, each: str) -> None:
    if isinstance(values, tuple) and len(values) not in (1, n_expected):
        raise ValueError(f"{key}: expected one value, or one per {each} ({n_expected}), got {len(values)}")


def section_class(name: str) -> type[Settings]:
    """The class of one of a scenario's sections, such as `Queue` for "queue"."""
    kind, _ = get_args(Scenario.model_fields[name].annotation)  # the other is None
    return kind


def has_sic(scenario: Scenario) -> bool:
    """Whether users are decoded one after another, so that there is a decoding order and there may be a residual."""
    return scenario.access == "noma"


def only_senders_share(scenario: Scenario) -> bool:
    """Whether FDMA and TDMA give no share to a user that sends nothing, which is so with tasks."""
    return scenario.tasks is not None


def queue_length(scenario: Scenario) -> int:
    """The number of tasks with deadlines that a user can hold, which is 0 if there are none."""
    if scenario.tasks is None:
        return 0
    return scenario.tasks.queue_length


def full_powers_w(scenario: Scenario) -> NDArray[np.float64]:
    """Each user's highest transmit power, shape (K,)."""
    return np.full(scenario.n_users, scenario.user_power_w)


def cpu_w_per_mbps3(scenario: Scenario) -> NDArray[np.float64]:
    """κφ_k³, shape (K,). Computing r Mbit/s for a user takes this times r³ watts."""
    cycles_per_mbit = np.full(scenario.n_users, scenario.cycles_per_bit) * 1e6
    return scenario.kappa * cycles_per_mbit**3


def fields_in_use(scenario: Scenario) -> dict[str, Any]:
    """The scenario's fields as JSON values, without those that are unset, switched off or replaced by another."""
    unused = set()
    for fixed_key, range_key in _RANGE_OF.items():
        if getattr(scenario, range_key) is not None:
            unused.add(fixed_key)
    if scenario.tasks:
        unused.update(_NOT_WITH_TASKS)
    if scenario.sic_residual == 0:
        unused.add("sic_residual")
    return scenario.model_dump(mode="json", exclude=unused, exclude_none=True)
