"""An upper bound on a queue episode's reward: the convex program that knows every channel and arrival to come.

Echo and clutter are left out, tasks may be split and dropped at will, and a violation costs the convex envelope
of its penalty. Each of these only helps, so no policy does better, partial or binary.
"""

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from baselines.solvers.convex import optimal_value, run
from jcsmc_gym import Channels, InputError, Scenario
from jcsmc_gym.config.scenario import Queue, cpu_w_per_mbps3
from jcsmc_gym.physics.algebra import TINY, Real
from jcsmc_gym.physics.links import SENSING_TOLERANCE_DB, sensing_terms
from jcsmc_gym.physics.state import SlotBatch, slot_at
from jcsmc_gym.rate.ceiling import rate_ceiling_mbps
from jcsmc_gym.slot_batches import to_slot_batch

_VIOLATION_COST = 2.0  # the default penalty, 1 + the missing share of SINR, is at least twice that share
_SOLVER_MARGIN = 1e-6  # of a slot's reward; Clarabel solves to 1e-8
_LEAST_CLOUD_SNR = 1e-3  # the solver cannot resolve a weaker link, and a stronger one only raises the bound
_STEP_FRACTIONS = 0.99, 0.9, 0.7, 0.5  # Clarabel's own first; now and then it stalls just short of its tolerance


def total_reward_bound(scenario: Scenario, channels: Channels, arrived_mbit: Real, counted: NDArray[np.bool_]) -> float:
    """A bound on the sum of the default reward over the `counted` slots. `arrived_mbit` has the shape (slots, K).

    In the program, rates are in bit/s/Hz, and powers are shares of the peak power.
    """
    queue = scenario.queue or Queue()
    n_slots, n_users = arrived_mbit.shape
    slot_s = scenario.slot_ms / 1e3
    unit_mbit = scenario.bandwidth_mhz * slot_s
    unit_j = scenario.bs_power_w * slot_s
    batch = to_slot_batch(scenario, channels)
    along, across, least = _gains(batch)
    echo_free_bits = slot_at(batch.arrays, 0).band.share * np.log2(batch.arrays.block.echo_free_gain)

    bs, cloud, backlog, dropped = (cp.Variable((n_slots, n_users), nonneg=True) for _ in range(4))
    on_target, off_target, product, missing, energy = (cp.Variable(n_slots, nonneg=True) for _ in range(5))
    waiting = cp.vstack([np.zeros((1, n_users)), backlog])[:-1]
    stored = cp.hstack([np.array([queue.battery_j / unit_j]), energy])[:-1]
    cpu_scale = np.cbrt(cpu_w_per_mbps3(scenario) / scenario.bs_power_w) * scenario.bandwidth_mhz
    power = on_target + off_target + cp.sum(cp.power(bs @ np.diag(cpu_scale), 3), 1)
    most = 1 + along + across  # the most that the cloud can receive, with the noise
    received = 1 / most + cp.multiply(along / most, on_target) + cp.multiply(across / most, off_target)
    received += cp.multiply(2 * np.sqrt(along * across) / most, product)
    constraints = [
        bs + cloud <= echo_free_bits,
        np.log(2) * cp.sum(cloud, 1) <= np.log(most) + cp.log(received),
        cp.SOC(on_target + off_target, cp.vstack([2 * product, on_target - off_target])),  # product² ≤ on·off
        cp.multiply(np.minimum(1 / least, 1), on_target) >= cp.multiply(np.minimum(least, 1), 1 - missing),
        bs + cloud <= waiting,
        backlog == waiting - bs - cloud + arrived_mbit / unit_mbit - dropped,
        backlog <= queue.buffer_mbit / unit_mbit,
        dropped <= arrived_mbit / unit_mbit,
        power <= cp.minimum(stored, 1),
        energy <= stored - power + queue.recharge_w / scenario.bs_power_w,
        energy <= queue.battery_j / unit_j,
    ]
    weights = np.broadcast_to(channels.weights, bs.shape)
    served_bits = cp.multiply(weights, bs + cloud)
    net_bits = cp.sum(served_bits - queue.backlog_cost * backlog - queue.drop_cost * dropped, 1)
    rewards = net_bits * (scenario.bandwidth_mhz / rate_ceiling_mbps(scenario)) - _VIOLATION_COST * missing
    program = cp.Problem(cp.Maximize(counted.astype(float) @ rewards), constraints)
    return _maximum(program) + _SOLVER_MARGIN * n_slots


def _maximum(program: cp.Problem) -> float:
    """Solve with ever shorter steps until the solver meets its tolerance."""
    for step_fraction in _STEP_FRACTIONS:
        status = run(program, max_step_fraction=step_fraction)
        if status == cp.OPTIMAL:
            return optimal_value(program)
    raise InputError(f"the episode's bound was not found ({status}); try shorter episodes")


def _gains(batch: SlotBatch) -> tuple[Real, Real, Real]:
    """At full power: the cloud's SNR along and across the target beamformer, and the share that sensing needs."""
    system = batch.arrays.block.system
    threshold = 10 ** ((system.threshold_db - SENSING_TOLERANCE_DB) / 10)
    snr = system.bs_power_w / system.noise_w
    rows = []
    for index in range(len(batch.arrays.indices)):
        slot = slot_at(batch.arrays, index)
        n_antennas = len(slot.target)
        along = float(snr * abs(slot.target @ slot.cloud) ** 2 / n_antennas)
        across = max(snr * np.vdot(slot.cloud, slot.cloud).real - along, 0.0)
        if along + across < _LEAST_CLOUD_SNR:
            along = _LEAST_CLOUD_SNR
            across = _LEAST_CLOUD_SNR
        array_gain = n_antennas * sensing_terms(system, slot, slot.target, slot.target)[0]
        best_sinr = snr * array_gain * abs(slot.echo_gain[0]) ** 2
        rows.append((along, across, threshold / max(best_sinr, TINY)))
    alongs, acrosses, least_shares = np.array(rows).T
    return alongs, acrosses, least_shares
