"""`beam="structured"`: the action mapping that meets the sensing threshold whenever the slot's budget allows it.

The action is [x₁, x₂, x₃, x₄, power, margin, one entry for each user, CPU limit]. The first four give the direction, as
beamforming/structured.py describes. The margin is there only with imperfect CSI, and the CPU limit only with queues.
In partial offloading, a user's entry is an offset from its balanced share.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.beamforming.best_sensing import best_sensing_beam
from jcsmc_gym.beamforming.structured import BEAM, BeamMatrices, build_beam_matrices, direction_at, weigh_interference
from jcsmc_gym.beamforming.threshold import headroom_of, least_power_w, power_at_w, rotate_toward_best
from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.dynamics.estimation import has_perfect_csi
from jcsmc_gym.envs.actions.base import ABSENT, ActionLayout, BoxActions, clip, cpu_limit_w, refuse_powers, set_shares
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.physics.algebra import TINY, Complex, Real, norm2, normalise, scale
from jcsmc_gym.physics.computing import leave_to_cloud, serve_bs, spare_power_w
from jcsmc_gym.physics.links import THRESHOLD_SLACK, cloud_link_bits, evaluate_links
from jcsmc_gym.physics.slot import DecisionBatch
from jcsmc_gym.physics.state import BatchArrays, Scratch, Slot, SlotBatch, System, repeated, scratch_of, slot_at
from jcsmc_gym.simulation import Decision, checked

BEAM_ENTRIES = len(BEAM)
_MOST_MARGIN_DB = 8
_NO_MARGIN = -1.0  # the margin entry that aims for the threshold itself
_N_FITS = 4  # starting points of `encode`


@kernel
def threshold_at(system: System, level: float) -> float:
    """The SINR to aim for: the threshold at a `level` of −1, 2 dB more at 0, and 8 dB more at 1."""
    margin_db = _MOST_MARGIN_DB * ((level + 1) / 2) ** 2
    return 10 ** ((system.threshold_db + margin_db) / 10)


@kernel
def balanced_shares(
    system: System, slot: Slot, beam: Complex, limit_w: float, save_energy: bool, scratch: Scratch, out: Real
) -> None:
    """The shares with which the CPU takes what it can, and the cloud the rest.

    If `save_energy`, the CPU leaves to the cloud what the cloud can carry.
    """
    evaluate_links(system, slot, beam, scratch)
    sent_mbps = scratch.sent_mbps
    bs_mbps = scratch.bs_mbps
    for k in range(len(out)):
        sent_mbps[k] = min(system.bandwidth_mhz * scratch.bits[k], slot.demand_mbps[k])
    spare_w = min(spare_power_w(slot.budget_w, norm2(beam)), limit_w)
    serve_bs(system, slot.weights, sent_mbps, spare_w, bs_mbps)
    if save_energy:
        link_mbps = system.bandwidth_mhz * cloud_link_bits(system, slot, beam)
        leave_to_cloud(sent_mbps, link_mbps, bs_mbps)
    for k in range(len(out)):
        out[k] = min(bs_mbps[k] / (sent_mbps[k] + TINY), 1.0)


@kernel
def shifted_share(balanced: float, level: float) -> float:
    """A user's share: all to the cloud at a `level` of −1, the `balanced` one at 0, and all to the base station at 1.

    Steps are finer near the balance.
    """
    room = balanced
    if level > 0:
        room = 1 - balanced
    return balanced + level * abs(level) * room


def _shift_levels(shares: Real, balanced: Real) -> Real:
    """The inverse of `shifted_share`, for all users."""
    room = np.where(shares > balanced, 1 - balanced, balanced)
    shift = (shares - balanced) / (room + TINY)
    return np.sign(shift) * np.sqrt(abs(shift))


class StructuredActions(BoxActions):
    """Five numbers give the beamformer, of which the last is its power."""

    def __init__(self, scenario: Scenario, options: EnvOptions) -> None:
        super().__init__(scenario, options, n_direction=BEAM_ENTRIES - 1, has_margin=not has_perfect_csi(scenario))
        # Scratch arrays for the kernel.
        self._matrices = BeamMatrices.empty(scenario)
        self._best_beam = np.empty(scenario.n_antennas, complex)

    def _decode_rows(self, actions: Real, batch: SlotBatch, out: DecisionBatch) -> bool:
        return _decode_each.unchecked(batch.arrays, actions, self.layout, self._matrices, self._best_beam, out)

    def encode(self, decision: Decision, batch: SlotBatch) -> NDArray[np.float32]:
        """The action with the nearest beam that a fit finds, and with the decision's own shares and CPU limit."""
        refuse_powers(decision)
        batch, wanted = checked(batch, decision, self.layout.binary)
        actions = [self._nearest_action(wanted.pick(index), batch, index) for index in range(len(wanted.beam))]
        return np.array(actions, np.float32).reshape(batch.shape + self._shape)

    def _nearest_action(self, wanted: DecisionBatch, batch: SlotBatch, index: int) -> Real:
        """The action that comes nearest to one `wanted` decision in the batch's slot number `index`."""
        layout = self.layout
        action = np.zeros(self._shape)
        if layout.margin != ABSENT:  # the power entry can stand for any margin
            action[layout.margin] = _NO_MARGIN
        if layout.binary:  # the beam depends on the tiers
            action[self._users] = 2 * wanted.bs_share[0] - 1
        if layout.cpu != ABSENT:
            action[layout.cpu] = self._cpu_entry(wanted.cpu_limit_w[0])

        def decisions_at(points: Real) -> DecisionBatch:
            """Decode the action with each row of `points` as its five numbers."""
            rows = np.tile(action, (len(points), 1))
            rows[:, :BEAM_ENTRIES] = points
            return self.decode(rows, repeated(batch, np.full(len(points), index)))

        action[:BEAM_ENTRIES] = _fit_beam(wanted.beam[0], decisions_at)
        if not layout.binary:
            balanced = decisions_at(action[None, :BEAM_ENTRIES]).bs_share[0]
            action[self._users] = _shift_levels(wanted.bs_share[0], balanced)
        return action


def _fit_beam(wanted_beam: Complex, decisions_at: Callable[[Real], DecisionBatch]) -> NDArray[np.float32]:
    """The five numbers whose beam comes nearest to the wanted one, apart from its phase, by least squares."""
    from scipy.optimize import least_squares  # slow to import, and only this needs it

    wanted_length = np.linalg.norm(wanted_beam) + 1e-30

    def errors_at(points: Real) -> Real:
        beams = decisions_at(points).beam
        phases = np.exp(1j * np.angle(beams.conj() @ wanted_beam))
        differences = beams * phases[:, None] - wanted_beam
        return differences.view(float) / wanted_length

    def errors_at_one(point: Real) -> Real:
        return errors_at(point[None])[0]

    points = _random_points()
    distances = np.linalg.norm(errors_at(points), axis=1)
    starts = points[np.argsort(distances)[:_N_FITS]]
    fits = [least_squares(errors_at_one, start, bounds=(-1, 1), max_nfev=40) for start in starts]
    best_fit = min(fits, key=lambda fit: fit.cost)
    return best_fit.x.astype(np.float32)


@cache
def _random_points() -> Real:
    """Fixed sets of five numbers, of which the nearest become the starts of a fit."""
    return np.random.default_rng(0).uniform(-1, 1, (512, BEAM_ENTRIES))


@entry
def _decode_each(
    arrays: BatchArrays, actions: Real, layout: ActionLayout, matrices: BeamMatrices, best: Complex, out: DecisionBatch
) -> bool:
    """Map each action to its decision. Returns False if an action holds NaN.

    1. Build the slot's matrices and, from the first four entries, the direction.
    2. Find the least power at which that direction meets the threshold.
    3. If that is over the budget, rotate the direction toward the best sensing beamformer. If a low battery allows no
       beamformer to meet the threshold, let the power entry start from 0, so that the agent can recharge.
    4. Place the power between that least one and the budget, and set the shares.
    """
    system = arrays.block.system
    scratch = scratch_of(arrays)
    has_queues = layout.cpu != ABSENT
    has_best = False  # whether `best` holds this slot's best sensing direction
    for i in range(len(actions)):
        slot = slot_at(arrays, i)
        action = actions[i]
        beam = out.beam[i]
        share = out.bs_share[i]
        if not clip(action):
            return False

        is_new_slot = i == 0 or arrays.indices[i] != arrays.indices[i - 1]  # many actions may be tried on one slot
        if is_new_slot:
            build_beam_matrices(system, slot, layout.binary, scratch, matrices)
            has_best = False
        if layout.binary:
            set_shares(layout, action, share)
            weigh_interference(system, slot, share, matrices)

        margin_level = _NO_MARGIN
        if layout.margin != ABSENT:
            margin_level = action[layout.margin]
        threshold = threshold_at(system, margin_level)
        direction_at(matrices, action, headroom_of(system, slot, threshold), beam)
        least_w = least_power_w(system, slot, beam, threshold, scratch)
        if least_w > slot.budget_w:
            if not has_best:
                best_sensing_beam(system, slot, scratch, best)
                normalise(best)
                has_best = True
            least_w = rotate_toward_best(system, slot, threshold, best, scratch, beam)
            without_margin = threshold_at(system, _NO_MARGIN) * THRESHOLD_SLACK
            if has_queues and least_power_w(system, slot, best, without_margin, scratch) > slot.budget_w:
                least_w = 0.0
        power_w = power_at_w(least_w, slot.budget_w, action[layout.power])
        scale(beam, math.sqrt(power_w))

        out.cpu_limit_w[i] = cpu_limit_w(system, layout, action)
        if not layout.binary:
            balanced_shares(system, slot, beam, out.cpu_limit_w[i], has_queues, scratch, share)
            for k in range(len(share)):
                share[k] = shifted_share(share[k], action[layout.offloading + k])
    return True
