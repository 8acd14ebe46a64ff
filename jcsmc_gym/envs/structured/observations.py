"""`observation="structured"`: a part for the slot, then one for each user. docs/environments.md lists the entries.

Every entry is a ratio, a share or a number of bits, shifted and scaled to be of order 1.
"""

import math
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.dynamics.estimation import knows_truth
from jcsmc_gym.dynamics.fading import slot_correlation
from jcsmc_gym.dynamics.queues import QueueState
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.structured.probes import (
    BINARY_PROBES,
    N_PROBES,
    PARTIAL_PROBES,
    Probed,
    drop_db,
    probe,
    ranks_above,
    weigh_for_likely_tiers,
)
from jcsmc_gym.envs.summaries import soften
from jcsmc_gym.system.algebra import TINY, Complex, Real, abs2, dot
from jcsmc_gym.system.floor import headroom_of
from jcsmc_gym.system.links import best_link_mbps, clear_mbps, decibels
from jcsmc_gym.system.scenario import Queue, Scenario
from jcsmc_gym.system.state import Batch, Slot, System, View, row, slot_at
from jcsmc_gym.system.structured import Structure, work_out

MARGIN_FLAG, QUEUE_FLAG = 0, 1  # they say which entries the action has
_FIXED, _ENERGY, _SIZES, _FORMS, _PROBED = 0, 7, 8, 18, 23  # where the slot's sections begin
_PER_PROBE = 5
SLOT_ENTRIES = _PROBED + _PER_PROBE * N_PROBES
USER_ENTRIES = 21
_USER_QUEUE = 18
# The entries that are 0 with NOMA, equal weights, perfect knowledge and no queues.
SLOT_EXTRAS = [MARGIN_FLAG, QUEUE_FLAG, 2, 4, 5, 6, _ENERGY, _SIZES + 6, SLOT_ENTRIES - 2, SLOT_ENTRIES - 1]
USER_EXTRAS = [4, 5, *range(_USER_QUEUE, USER_ENTRIES)]


class _Totals(NamedTuple):
    """What the entries are relative to."""

    weight: float  # the mean
    clear_mbps: float  # all uplinks with no echo
    link_mbps: float  # the cloud's, with the whole budget
    cpu_mbps: float  # shared evenly, with the whole budget


class StructuredObservations:
    def __init__(self, scenario: Scenario, options: EnvOptions) -> None:
        self._scenario, self._queue = scenario, (scenario.queue or Queue()) if options.queues else None
        self._binary = options.offloading == "binary"
        self._probes = BINARY_PROBES if self._binary else PARTIAL_PROBES
        self._size = SLOT_ENTRIES + USER_ENTRIES * scenario.n_users
        largest = float(np.finfo(np.float32).max)
        self.space = Box(-largest, largest, (self._size,), np.float32)
        staleness = 1 - slot_correlation(scenario) ** (2 * scenario.csi_delay_slots)
        self._fixed = np.array([
            not knows_truth(scenario),
            options.queues,
            scenario.access == "sdma",
            math.log2(scenario.n_users) - 2,
            soften(2 * math.sqrt(scenario.csi_error_variance)),
            2 * math.sqrt(staleness),
            soften(self._queue.recharge_w / scenario.bs_power_w) if self._queue else 0,
        ])  # fmt: skip
        self._room = Structure.empty(scenario), Probed.empty(scenario.n_users)

    def of(self, view: View, queues: QueueState | None = None) -> NDArray[np.float32]:
        out = np.zeros((len(view.batch.slots), self._size), np.float32)
        error_deg = 2.0 * self._scenario.target_angle_error_deg
        _observe_each.unchecked(view.batch, self._binary, self._fixed, error_deg, self._probes, *self._room, out)
        if self._queue is not None and queues is not None:
            users = out[:, SLOT_ENTRIES:].reshape(len(out), -1, USER_ENTRIES)
            users[..., _USER_QUEUE + 1] = queues.backlog_mbit * (2 / self._queue.buffer_mbit)
            users[..., _USER_QUEUE + 2] = queues.bursting
            out[:, _ENERGY] = queues.energy_j * (2 / self._queue.battery_j)
        return out if view.shape else out[0]

    def could_show(self, observation: ArrayLike) -> bool:
        """Whether each user's first entry is 1, as it no longer is once rescaled."""
        return bool((np.asarray(observation)[..., SLOT_ENTRIES::USER_ENTRIES] == 1).all())


@kernel
def _log_ratio(value: float, other: float) -> float:
    return soften(np.log2((value + TINY) / (other + TINY)))


@kernel
def _beyond(sent_mbps: float, link_mbps: float) -> float:
    """0 where these users just fill the cloud link, and within ±2."""
    return soften(4 * (sent_mbps / link_mbps - 1)) / 2


@kernel
def _totals(system: System, slot: Slot) -> _Totals:
    n_users, weight, uplinks_mbps = len(slot.weights), TINY, TINY
    for k in range(n_users):
        weight += slot.weights[k] / n_users
        uplinks_mbps += clear_mbps(system, slot, k)
    return _Totals(weight, uplinks_mbps, best_link_mbps(system, slot) + TINY, _cpu_mbps(system, n_users, slot.budget_w))


@kernel
def _cpu_mbps(system: System, n_users: int, power_w: float) -> float:
    return n_users * (power_w / (n_users * system.cpu_w_per_mbps3)) ** (1 / 3)


@kernel
def _show_sizes(system: System, slot: Slot, totals: _Totals, probed: Probed, out: Real) -> None:
    n_users = len(slot.weights)
    headroom_db = decibels(headroom_of(system, slot, 10 ** (system.floor_db / 10)))
    spread = 0.0
    for k in range(n_users):
        spread += abs(slot.weights[k] / totals.weight - 1) / n_users
    out[0] = soften(headroom_db / 6 - 2)
    out[1] = soften(system.floor_db / 8 - 4)
    out[2] = 2 * _log_ratio(totals.cpu_mbps, totals.clear_mbps) + 1
    out[3] = 2 * _log_ratio(totals.link_mbps, totals.clear_mbps) + 2
    out[4] = soften(totals.link_mbps / system.bandwidth_mhz / 2 - 6)
    out[5] = soften(totals.clear_mbps / system.bandwidth_mhz / n_users / 1.5 - 4.5)
    out[6] = soften(5 * spread)
    out[7] = 2 * _log_ratio(probed.rate_mbps[-1], totals.weight * totals.clear_mbps) + 1
    out[8] = soften(8 * probed.link_mbps[-1] / totals.link_mbps - 6)
    out[9] = 2 * _log_ratio(totals.cpu_mbps, totals.link_mbps)


@kernel
def _root_of_form(form: Complex, vector: Complex) -> float:
    """√(vᴴQv)"""
    total = 0j
    for d in range(len(vector)):
        total += vector[d].conjugate() * dot(form[d], vector)
    return math.sqrt(abs(total.real))


@kernel
def _show_forms(parts: Structure, out: Real) -> None:
    """How much of the harmful echoes the aimed beam and the beam to the cloud cause, and how alike the two are."""
    out[0] = 4 * math.sqrt(abs2(parts.cloud[0])) - 1
    out[1] = 4 * math.sqrt(abs(parts.leak[0, 0].real)) - 2
    out[2] = 4 * math.sqrt(abs(parts.loud[0, 0].real)) - 1
    out[3] = 4 * _root_of_form(parts.leak, parts.cloud) - 1
    out[4] = 4 * _root_of_form(parts.loud, parts.cloud) - 1


@kernel
def _show_probe(system: System, slot: Slot, totals: _Totals, probed: Probed, index: int, out: Real) -> None:
    """Most entries are differences from the reference, which are small but decide."""
    n_users, uplink_mbps, sent_mbps = len(slot.weights), 0.0, 0.0
    for k in range(n_users):
        uplink_mbps += probed.uplink_mbps[index, k]
        sent_mbps += min(probed.uplink_mbps[index, k], slot.demand_mbps[k])
    capacity_mbps = _cpu_mbps(system, n_users, probed.spare_w[index]) + probed.link_mbps[index]
    out[0] = _log_ratio(probed.need[index], 0.25) / 2
    out[1] = soften(10 * (1 - uplink_mbps / totals.clear_mbps) - 1)
    out[2] = soften(4 * _log_ratio(capacity_mbps, sent_mbps))
    if index < len(probed.need) - 1:
        out[3] = soften(20 * _log_ratio(probed.rate_mbps[index], probed.rate_mbps[-1]))
        out[4] = soften(12 * (probed.link_mbps[index] - probed.link_mbps[-1]) / totals.link_mbps)
    else:
        out[3], out[4] = soften(probed.drop_db[-1]), soften(probed.drop_db[-2])


@kernel
def _show_user(system: System, slot: Slot, totals: _Totals, probed: Probed, k: int, sent_mbps: Real, out: Real) -> None:
    """Under the reference beam. A user's worth is its weight times what it sends."""
    weights, n_users, link_mbps = slot.weights, len(slot.weights), probed.link_mbps[-1] + TINY
    worth, top_worth, top_weight = weights[k] * sent_mbps[k], TINY, TINY
    n_above, above_mbps, below_mbps, heavier_mbps = 0, 0.0, 0.0, 0.0
    for j in range(n_users):
        top_worth, top_weight = max(top_worth, weights[j] * sent_mbps[j]), max(top_weight, weights[j])
        if ranks_above(weights, sent_mbps, j, k):
            n_above, above_mbps = n_above + 1, above_mbps + sent_mbps[j]
        elif j != k:
            below_mbps += sent_mbps[j]
        heavier_mbps += sent_mbps[j] if weights[j] > weights[k] else 0.0
    own_clear_mbps = clear_mbps(system, slot, k)
    out[0] = 1  # 0 where a batch of several scenarios has no such user
    out[1] = 3 * _log_ratio(own_clear_mbps, totals.clear_mbps / n_users)
    out[2] = soften((own_clear_mbps - probed.uplink_mbps[-1, k]) / system.bandwidth_mhz)
    out[3] = 2 * _log_ratio(sent_mbps[k], totals.cpu_mbps / n_users)
    out[4] = soften(3 * (weights[k] / totals.weight - 1))
    out[5] = 4 * (weights[k] / top_weight - 1)
    out[6] = 4 * (worth / top_worth - 1) + 1
    out[7] = 3 / (1 + n_above) - 1
    out[8] = soften(3 * (sent_mbps[k] / link_mbps - 1))
    out[9] = _beyond(above_mbps, link_mbps)
    out[10] = _beyond(above_mbps + sent_mbps[k], link_mbps)
    out[11] = _beyond(below_mbps + sent_mbps[k], link_mbps)
    out[12] = _beyond(heavier_mbps, link_mbps)
    out[13] = 3 * probed.bs_mbps[k] / (sent_mbps[k] + TINY) - 2
    out[14] = 3 * probed.cloud_mbps[k] / (sent_mbps[k] + TINY) - 1
    for index in range(3):
        out[15 + index] = soften(2 * (probed.uplink_mbps[index, k] - probed.uplink_mbps[-1, k]) / system.bandwidth_mhz)
    out[_USER_QUEUE] = 2 * (probed.uplink_mbps[-1, k] - sent_mbps[k]) / (probed.uplink_mbps[-1, k] + TINY)


@entry
def _observe_each(
    batch: Batch,
    binary: bool,
    fixed: Real,
    error_deg: float,
    points: Real,
    parts: Structure,
    probed: Probed,
    observations: Real,
) -> None:
    system, work, targets_deg = batch.block.system, batch.block.work, batch.block.geometry.target_deg
    for i in range(len(observations)):
        slot, out = slot_at(batch, i), observations[i]
        target_deg = targets_deg[row(len(targets_deg), batch.slots[i])]
        work_out(system, slot, binary, work, parts)
        if binary:
            weigh_for_likely_tiers(system, slot, work, parts)
        for index in range(len(points)):
            probe(system, slot, parts, binary, index, points[index], work, probed)
            probed.drop_db[index] = drop_db(slot, target_deg, error_deg, work.beam, work) if error_deg else 0.0
        totals, sent_mbps = _totals(system, slot), work.demand_mbps
        for j in range(len(fixed)):
            out[_FIXED + j] = fixed[j]
        _show_sizes(system, slot, totals, probed, out[_SIZES:])
        _show_forms(parts, out[_FORMS:])
        for index in range(len(points)):
            _show_probe(system, slot, totals, probed, index, out[_PROBED + _PER_PROBE * index :])
        for k in range(len(sent_mbps)):
            sent_mbps[k] = min(probed.uplink_mbps[-1, k], slot.demand_mbps[k])
        for k in range(len(sent_mbps)):
            _show_user(system, slot, totals, probed, k, sent_mbps, out[SLOT_ENTRIES + USER_ENTRIES * k :])
