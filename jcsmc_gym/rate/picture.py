"""The picture of one slot of the paper's problem."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jcsmc_gym.physics.slot import DecisionBatch, simulate_batch
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.plots.slot import draw_slot
from jcsmc_gym.simulation import Outcome, decision_of
from jcsmc_gym.slot_batches import to_channels


def draw_rate_slot(figure: Figure, slot: SlotBatch, decisions: DecisionBatch) -> None:
    """Draw what all problems show of a slot, and each user's rates."""
    decision = decision_of(decisions, (), slot.details)
    info = simulate_batch(slot, decisions)
    users_panel = draw_slot(figure, slot.scenario, to_channels(slot), decision.beam, decision.user_power_w, info)
    _draw_rates(figure.add_subplot(users_panel), Outcome(**info))


def _draw_rates(axes: Axes, outcome: Outcome) -> None:
    n_users = len(outcome.bs_rate_mbps)
    users = np.arange(n_users)
    axes.bar(users, outcome.bs_rate_mbps, label="base station")
    axes.bar(users, outcome.cloud_rate_mbps, bottom=outcome.bs_rate_mbps, label="cloud")
    axes.bar(users, outcome.uplink_rate_mbps, fill=False, label="uplink")

    tick_step = n_users // 16 + 1
    top_mbps = 1.25 * outcome.uplink_rate_mbps.max()
    axes.set(title=f"Computation rate {outcome.rate_mbps:.1f} Mbit/s", xlabel="User", ylabel="Rate (Mbit/s)")
    axes.set(xticks=users[::tick_step], ylim=(0, top_mbps or 1))
    axes.legend(fontsize=8, ncols=3, loc="upper center")
