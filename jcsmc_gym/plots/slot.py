"""One slot: geometry, beampattern, the users' rates, and how near each limit is."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jcsmc_gym.channels import Channels
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.physics.propagation import echo_distance_m, steering_vectors
from jcsmc_gym.physics.sensing import PATTERN_ANGLES_DEG
from jcsmc_gym.plots.patterns import draw_patterns
from jcsmc_gym.simulation import Decision, Outcome, beampattern
from jcsmc_gym.tasks.picture import draw_tasks


def draw_slot(
    figure: Figure, scenario: Scenario, channels: Channels, decision: Decision, outcome: Outcome, choice: Any = None
) -> None:
    """With tasks, `choice` is that for each user's first one, and they are shown in place of the rates."""
    grid = figure.add_gridspec(2, 2, left=0.07, right=0.98, bottom=0.08, top=0.94, hspace=0.45, wspace=0.2)
    _geometry(figure.add_subplot(grid[0, 0]), scenario, channels)
    pattern = beampattern(scenario, channels, decision.beam, PATTERN_ANGLES_DEG, decision.user_power_w)
    draw_patterns(figure.add_subplot(grid[0, 1], title="Beampattern"), {"beam": pattern}, channels.angles_deg)
    if scenario.tasks is None:
        _rates(figure.add_subplot(grid[1, 0]), outcome)
    else:
        queues, batteries = grid[1, 0].subgridspec(1, 2, width_ratios=[5, 1], wspace=0.12).subplots()  # type: ignore[misc]
        draw_tasks(queues, batteries, scenario.tasks, channels, choice)
    gauges = grid[1, 1].subgridspec(3, 1, hspace=2.6)
    sensing, power, link = (figure.add_subplot(gauges[row]) for row in range(3))
    _sensing(sensing, scenario, outcome)
    budget_w = scenario.bs_power_w if channels.budget_w is None else float(channels.budget_w)
    spent_w = {"beam": (outcome.beam_power_w, "tab:purple"), "CPU": (outcome.cpu_power_w, "tab:blue")}
    _gauge(power, "Power (W)", spent_w, "budget", budget_w)
    carried_mbps = {"carried": (outcome.cloud_rate_mbps.sum(), "tab:orange")}
    _gauge(link, "Cloud link (Mbit/s)", carried_mbps, "capacity", float(outcome.cloud_link_mbps))


def _geometry(axes: Axes, scenario: Scenario, channels: Channels) -> None:
    def mark(angles_deg: object, distances_m: object, style: str, label: str, color: str) -> None:
        if np.size(angles_deg):  # type: ignore[arg-type]
            angles = np.radians(np.asarray(angles_deg))
            axes.plot(distances_m * np.sin(angles), distances_m * np.cos(angles), style, color=color, label=label)

    # A faded link has no one direction; show the one from which it is strongest.
    links = np.vstack([channels.uplink, channels.cloud.conj()])
    gains = abs(steering_vectors(PATTERN_ANGLES_DEG, scenario.n_antennas).conj() @ links.T)
    strongest_deg = PATTERN_ANGLES_DEG[gains.argmax(0)]
    echoes_m = echo_distance_m(channels.echo_gain)
    mark(0, 0, "^", "base station", "black")
    mark(channels.angles_deg[0], echoes_m[0], "*", "target", "tab:green")
    mark(channels.angles_deg[1:], echoes_m[1:], "x", "clutter", "tab:red")
    mark(strongest_deg[:-1], channels.user_distance_m, "o", "users", "tab:blue")
    mark(strongest_deg[-1], scenario.cloud_distance_m, "s", "cloud", "tab:orange")
    reach_m = 1.05 * max(scenario.cloud_distance_m, channels.user_distance_m.max(), echoes_m.max())
    axes.set(xlim=(-reach_m, reach_m), ylim=(-0.05 * reach_m, 1.2 * reach_m))
    axes.set(xlabel="Along the array (m)", ylabel="In front of the array (m)")
    axes.set_title("Geometry (links at their strongest angle)")
    axes.legend(fontsize=8, ncols=5, loc="upper center", columnspacing=0.6, handletextpad=0)


def _rates(axes: Axes, outcome: Outcome) -> None:
    users = np.arange(len(outcome.bs_rate_mbps))
    axes.bar(users, outcome.bs_rate_mbps, label="base station")
    axes.bar(users, outcome.cloud_rate_mbps, bottom=outcome.bs_rate_mbps, label="cloud")
    axes.bar(users, outcome.uplink_rate_mbps, fill=False, label="uplink")
    axes.set(title=f"Computation rate {outcome.rate_mbps:.1f} Mbit/s", xlabel="User", ylabel="Rate (Mbit/s)")
    axes.set(xticks=users[:: len(users) // 16 + 1], ylim=(0, 1.25 * outcome.uplink_rate_mbps.max() or 1))
    axes.legend(fontsize=8, ncols=3, loc="upper center")


def _sensing(axes: Axes, scenario: Scenario, outcome: Outcome) -> None:
    threshold_db, sinr_db = scenario.min_sensing_sinr_db, float(outcome.sensing_sinr_db)
    low_db = min(threshold_db - 20, sinr_db - 2)
    verdict, color = ("met", "tab:green") if outcome.sensing_ok else ("violated", "tab:red")
    axes.barh(0, sinr_db - low_db, 0.8, low_db, color=color, label=f"{sinr_db:.1f}, {verdict}")
    high_db = max(threshold_db, sinr_db) + 2
    _limit(axes, "Sensing SINR (dB)", f"threshold {threshold_db:g}", threshold_db, (low_db, high_db))


def _gauge(axes: Axes, label: str, parts: dict[str, tuple[Any, str]], limit_name: str, limit: float) -> None:
    left = 0.0
    for name, (value, color) in parts.items():
        axes.barh(0, value, 0.8, left, color=color, label=f"{name} {value:.3g}")
        left += value
    _limit(axes, label, f"{limit_name} {limit:.3g}", limit, (0, 1.1 * limit or 1))


def _limit(axes: Axes, label: str, name: str, limit: float, span: tuple[float, float]) -> None:
    axes.axvline(limit, color="black", linestyle="--", label=name)
    axes.set(xlim=span, ylim=(-0.6, 0.6), yticks=[])
    axes.set_xlabel(label, labelpad=1)
    axes.legend(fontsize=8, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
