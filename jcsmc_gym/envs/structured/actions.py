"""`beam="structured"`: five numbers give a beam that meets the floor, and one for each user its offloading."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.dynamics.estimation import knows_truth
from jcsmc_gym.envs.actions import action_rows, checked_for, clip, cpu_limit_w, nan_in, set_shares
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.simulation import Decision
from jcsmc_gym.system.algebra import TINY, Complex, Real, norm2, normalise, scale
from jcsmc_gym.system.computing import leave_to_cloud, serve_bs, spare_power_w
from jcsmc_gym.system.floor import fall_back, headroom_of, least_power_w, power_at_w
from jcsmc_gym.system.links import ENOUGH, cloud_link_bits, measure
from jcsmc_gym.system.scenario import Scenario
from jcsmc_gym.system.sensing import best_sensing_beam
from jcsmc_gym.system.slot import Choices
from jcsmc_gym.system.state import Batch, Slot, System, View, Work, repeated, slot_at
from jcsmc_gym.system.structured import Structure, direction_at, weigh_leak, work_out

BEAM_ENTRIES = 5
_MOST_MARGIN_DB = 8
_FITS = 4  # starting points of `encode`


class _Form(NamedTuple):
    binary: bool
    margin: bool
    queues: bool


@kernel
def floor_at(system: System, level: float) -> float:
    """The SINR to aim for: the floor at −1, 2 dB more at 0, and 8 dB more at 1."""
    return 10 ** ((system.floor_db + _MOST_MARGIN_DB * ((level + 1) / 2) ** 2) / 10)


@kernel
def balanced_shares(
    system: System, slot: Slot, beam: Complex, limit_w: float, thrifty: bool, work: Work, out: Real
) -> None:
    """The CPU takes what it can and the cloud the rest. If `thrifty`, the CPU leaves what the cloud can carry."""
    measure(system, slot, beam, work)
    sent_mbps, bs_mbps = work.demand_mbps, out
    for k in range(len(out)):
        sent_mbps[k] = min(system.bandwidth_mhz * work.bits[k], slot.demand_mbps[k])
    serve_bs(system, slot.weights, sent_mbps, min(spare_power_w(slot.budget_w, norm2(beam)), limit_w), bs_mbps)
    if thrifty:
        leave_to_cloud(sent_mbps, system.bandwidth_mhz * cloud_link_bits(system, slot, beam), bs_mbps)
    for k in range(len(out)):
        out[k] = min(bs_mbps[k] / (sent_mbps[k] + TINY), 1.0)


@kernel
def shifted_share(balanced: float, level: float) -> float:
    """All to the cloud at −1 and all to the base station at 1. Steps are finer near the balance, at 0."""
    return balanced + level * abs(level) * (1 - balanced if level > 0 else balanced)


class StructuredActions:
    """[five for the beam, margin (imperfect knowledge only), one for each user, CPU power (queues only)]."""

    def __init__(self, scenario: Scenario, options: EnvOptions) -> None:
        self._scenario = scenario
        self._form = _Form(options.offloading == "binary", not knows_truth(scenario), options.queues)
        self._first_user = BEAM_ENTRIES + self._form.margin
        self.space = Box(-1, 1, (self._first_user + scenario.n_users + options.queues,), np.float32)
        self._shape = self.space.shape
        self._room = Structure.empty(scenario), np.empty(scenario.n_antennas, complex)

    def decode(self, action: ArrayLike, view: View, out: Choices | None = None) -> Choices:
        choices, rows = out or Choices.empty(view), action_rows(action, view, self._shape)
        if not _decode_each.unchecked(view.batch, rows, self._form, *self._room, choices):
            raise nan_in(action)
        return choices

    def encode(self, decision: Decision, view: View) -> NDArray[np.float32]:
        """The action with the nearest beam that a fit finds, and with the decision's own shares and CPU limit."""
        view, wanted = checked_for(view, decision, self._form.binary)
        actions = [self._nearest(wanted.pick(index), view, index) for index in range(len(wanted.beam))]
        return np.array(actions, np.float32).reshape(view.shape + self._shape)

    def _nearest(self, wanted: Choices, view: View, index: int) -> Real:
        from scipy.optimize import least_squares  # slow to import, and only this needs it

        action, users = np.zeros(self._shape), slice(self._first_user, self._first_user + self._scenario.n_users)
        action[BEAM_ENTRIES : self._first_user] = -1  # the power entry can stand for any margin
        if self._form.binary:  # the beam depends on the tiers
            action[users] = 2 * wanted.bs_share[0] - 1
        if self._form.queues:
            action[-1] = min(2 * np.cbrt(wanted.cpu_limit_w[0] / self._scenario.bs_power_w) - 1, 1)

        def decoded(points: Real) -> Choices:
            rows = np.tile(action, (len(points), 1))
            rows[:, :BEAM_ENTRIES] = points
            return self.decode(rows, repeated(view, np.full(len(points), index)))

        def errors(points: Real) -> Real:
            beams, target = decoded(np.atleast_2d(points)).beam, wanted.beam[0]
            in_phase = beams * np.exp(1j * np.angle(beams.conj() @ target))[:, None]
            return (in_phase - target).view(float) / (np.linalg.norm(target) + 1e-30)

        starts = _spread()[np.argsort(np.linalg.norm(errors(_spread()), axis=1))[:_FITS]]
        fits = [least_squares(lambda point: errors(point)[0], each, bounds=(-1, 1), max_nfev=40) for each in starts]
        action[:BEAM_ENTRIES] = min(fits, key=lambda fit: fit.cost).x.astype(np.float32)
        if not self._form.binary:
            share, balanced = wanted.bs_share[0], decoded(action[None, :BEAM_ENTRIES]).bs_share[0]
            shift = (share - balanced) / (np.where(share > balanced, 1 - balanced, balanced) + TINY)
            action[users] = np.sign(shift) * np.sqrt(abs(shift))
        return action


@cache
def _spread() -> Real:
    return np.random.default_rng(0).uniform(-1, 1, (512, BEAM_ENTRIES))


@entry
def _decode_each(batch: Batch, actions: Real, form: _Form, parts: Structure, best: Complex, out: Choices) -> bool:
    """False if an action holds NaN."""
    system, work, has_best = batch.block.system, batch.block.work, False
    for i in range(len(actions)):
        slot, action, beam, share = slot_at(batch, i), actions[i], out.beam[i], out.bs_share[i]
        if not clip(action):
            return False
        if i == 0 or batch.slots[i] != batch.slots[i - 1]:  # many actions may be tried on one slot
            work_out(system, slot, form.binary, work, parts)
            has_best = False
        levels = action[BEAM_ENTRIES + form.margin :]
        if form.binary:
            set_shares(levels, form.binary, share)
            weigh_leak(system, slot, share, parts)

        floor = floor_at(system, action[BEAM_ENTRIES] if form.margin else -1.0)
        direction_at(parts, action, headroom_of(system, slot, floor), beam)
        least_w = least_power_w(system, slot, beam, floor, work)
        if least_w > slot.budget_w:
            if not has_best:
                best_sensing_beam(system, slot, work, best)
                normalise(best)
                has_best = True
            least_w = fall_back(system, slot, floor, best, work, beam)
            if form.queues and least_power_w(system, slot, best, floor_at(system, -1.0) * ENOUGH, work) > slot.budget_w:
                least_w = 0.0  # or a low store could never fill again
        scale(beam, math.sqrt(power_at_w(least_w, slot.budget_w, action[4])))

        out.cpu_limit_w[i] = cpu_limit_w(system, action[-1]) if form.queues else math.inf
        if not form.binary:
            balanced_shares(system, slot, beam, out.cpu_limit_w[i], form.queues, work, share)
            for k in range(len(share)):
                share[k] = shifted_share(share[k], levels[k])
    return True
