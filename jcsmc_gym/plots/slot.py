"""What every problem shows of one slot: the geometry, the beampattern, and how near each limit is."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from numpy.typing import ArrayLike

from jcsmc_gym.channels import Channels
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.physics.algebra import Complex, Real
from jcsmc_gym.physics.propagation import echo_distance_m, steering_vectors
from jcsmc_gym.physics.sensing import PATTERN_ANGLES_DEG
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.plots.patterns import draw_patterns
from jcsmc_gym.simulation import beampattern


class _Part(NamedTuple):
    """One piece of a stacked bar."""

    name: str
    value: float
    color: str


def draw_slot(
    figure: Figure, scenario: Scenario, channels: Channels, beam: Complex, user_power_w: Real | None, info: Info
) -> SubplotSpec:
    """Fill three of the figure's four panels. Returns the fourth, in which a problem shows its users."""
    grid = figure.add_gridspec(2, 2, left=0.07, right=0.98, bottom=0.08, top=0.94, hspace=0.45, wspace=0.2)
    _draw_geometry(figure.add_subplot(grid[0, 0]), scenario, channels)

    pattern = beampattern(scenario, channels, beam, PATTERN_ANGLES_DEG, user_power_w)
    draw_patterns(figure.add_subplot(grid[0, 1], title="Beampattern"), {"beam": pattern}, channels.angles_deg)

    limits = grid[1, 1].subgridspec(3, 1, hspace=2.6)
    _draw_sensing(figure.add_subplot(limits[0]), scenario, info)

    budget_w = scenario.bs_power_w
    if channels.budget_w is not None:
        budget_w = float(channels.budget_w)
    powers_w = [_Part("beam", info["beam_power_w"], "tab:purple"), _Part("CPU", info["cpu_power_w"], "tab:blue")]
    _draw_usage(figure.add_subplot(limits[1]), "Power (W)", powers_w, "budget", budget_w)

    carried_mbps = [_Part("carried", info["cloud_rate_mbps"].sum(), "tab:orange")]
    capacity_mbps = float(info["cloud_link_mbps"])
    _draw_usage(figure.add_subplot(limits[2]), "Cloud link (Mbit/s)", carried_mbps, "capacity", capacity_mbps)
    return grid[1, 0]


def _draw_geometry(axes: Axes, scenario: Scenario, channels: Channels) -> None:
    # A faded link has no one direction, so it is shown at the one from which it is strongest.
    links = np.vstack([channels.uplink, channels.cloud.conj()])
    steering = steering_vectors(PATTERN_ANGLES_DEG, scenario.n_antennas)
    gains = abs(steering.conj() @ links.T)
    strongest_deg = PATTERN_ANGLES_DEG[gains.argmax(0)]
    echoes_m = echo_distance_m(channels.echo_gain)

    _mark(axes, 0, 0, "^", "base station", "black")
    _mark(axes, channels.angles_deg[0], echoes_m[0], "*", "target", "tab:green")
    _mark(axes, channels.angles_deg[1:], echoes_m[1:], "x", "clutter", "tab:red")
    _mark(axes, strongest_deg[:-1], channels.user_distance_m, "o", "users", "tab:blue")
    _mark(axes, strongest_deg[-1], scenario.cloud_distance_m, "s", "cloud", "tab:orange")

    reach_m = 1.05 * max(scenario.cloud_distance_m, channels.user_distance_m.max(), echoes_m.max())
    axes.set(xlim=(-reach_m, reach_m), ylim=(-0.05 * reach_m, 1.2 * reach_m))
    axes.set(xlabel="Along the array (m)", ylabel="In front of the array (m)")
    axes.set_title("Geometry (links at their strongest angle)")
    axes.legend(fontsize=8, ncols=5, loc="upper center", columnspacing=0.6, handletextpad=0)


def _mark(axes: Axes, angles_deg: ArrayLike, distances_m: ArrayLike, marker: str, label: str, color: str) -> None:
    angles = np.radians(np.asarray(angles_deg))
    if angles.size:
        along_m = distances_m * np.sin(angles)
        in_front_m = distances_m * np.cos(angles)
        axes.plot(along_m, in_front_m, marker, color=color, label=label)


def _draw_sensing(axes: Axes, scenario: Scenario, info: Info) -> None:
    threshold_db = scenario.min_sensing_sinr_db
    sinr_db = float(info["sensing_sinr_db"])
    low_db = min(threshold_db - 20, sinr_db - 2)
    high_db = max(threshold_db, sinr_db) + 2
    if info["sensing_ok"]:
        axes.barh(0, sinr_db - low_db, 0.8, low_db, color="tab:green", label=f"{sinr_db:.1f}, met")
    else:
        axes.barh(0, sinr_db - low_db, 0.8, low_db, color="tab:red", label=f"{sinr_db:.1f}, violated")
    _draw_limit(axes, "Sensing SINR (dB)", f"threshold {threshold_db:g}", threshold_db, (low_db, high_db))


def _draw_usage(axes: Axes, label: str, parts: list[_Part], limit_name: str, limit: float) -> None:
    left = 0.0
    for part in parts:
        axes.barh(0, part.value, 0.8, left, color=part.color, label=f"{part.name} {part.value:.3g}")
        left += part.value
    right = 1.1 * limit
    _draw_limit(axes, label, f"{limit_name} {limit:.3g}", limit, (0, right or 1))


def _draw_limit(axes: Axes, label: str, name: str, limit: float, span: tuple[float, float]) -> None:
    axes.axvline(limit, color="black", linestyle="--", label=name)
    axes.set(xlim=span, ylim=(-0.6, 0.6), yticks=[])
    axes.set_xlabel(label, labelpad=1)
    axes.legend(fontsize=8, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
