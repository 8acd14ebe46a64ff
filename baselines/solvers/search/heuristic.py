"""The best of a fixed list of closed-form beams and, for binary offloading, of assignments."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from baselines.solvers.objective import Objective, Rates, objective_mbps, try_beam
from baselines.solvers.search.structured_search import BINARY, FREE, improve
from jcsmc_gym.beamforming.best_sensing import feasible_beam, sinr_of, target_like_direction
from jcsmc_gym.beamforming.subspace import target_beam
from jcsmc_gym.compiling import entry, kernel, large_kernel
from jcsmc_gym.physics.algebra import (
    TINY,
    Complex,
    Indices,
    Real,
    abs2,
    add_scaled,
    copy,
    fill,
    inner,
    norm2,
    normalise,
    orthonormalise,
    phase,
    scale,
    set_scaled,
    times,
)
from jcsmc_gym.physics.links import THRESHOLD_SLACK, sensing_sinr, sensing_terms_of
from jcsmc_gym.physics.slot import DecisionBatch
from jcsmc_gym.physics.state import BatchArrays, Scratch, Slot, SlotBatch, System, repeated, scratch_of, slot_at

_N_POWERS = 16
_DEPTHS = (0.0, 0.5, 1.0)
N_BEAMS = _N_POWERS * (1 + len(_DEPTHS))
_FEW_ANTENNAS = 3
_SATURATED = 0.75  # halving the power leaves more than this share of the SINR
_STRUCTURED_BEAMS = 64


@large_kernel
def closed_form_beams(
    system: System, slot: Slot, threshold: float, start: Complex, scratch: Scratch, out: Complex
) -> None:
    """At 16 powers, the beams nearest to the cloud that just meet the threshold. The first is the weakest that does."""
    least = min(threshold / max(sinr_of(system, slot, start, scratch), TINY), 1.0)
    for step in range(_N_POWERS):  # these meet the threshold wherever the clutter is
        set_scaled(out[step], math.sqrt(_power(least, step)), start)
    plane = scratch.basis[:2]
    for family, depth in enumerate(_DEPTHS):
        _plane_without_clutter(system, slot, depth, scratch, plane)
        least = min(threshold / max(sinr_of(system, slot, plane[0], scratch), TINY), 1.0)
        gains = abs2(inner(slot.cloud, plane[0])) / system.noise_w, abs2(inner(slot.cloud, plane[1])) / system.noise_w
        for step in range(_N_POWERS):
            beam, power, on_target = out[(1 + family) * _N_POWERS + step], _power(least, step), least
            for attempt in range(3):  # each makes up for what the clutter took in the one before
                on_target = share_on_target(power, on_target, gains[0], gains[1])
                first, second = math.sqrt(on_target), math.sqrt(power - on_target)
                for n in range(len(beam)):
                    beam[n] = times(plane[0, n], first) + times(plane[1, n], second)
                if attempt < 2:
                    on_target *= 1.0005 * threshold / max(sinr_of(system, slot, beam, scratch), TINY)
    for beam in out:
        _top_up(system, slot, threshold, beam, scratch)


@kernel
def share_on_target(power: float, on_target: float, target_gain: float, cloud_gain: float) -> float:
    """How much of `power` the first of two directions gets: what suits the cloud link, but `on_target` at least."""
    return min(max(on_target, power * (target_gain + TINY) / (target_gain + cloud_gain + TINY)), power)


@kernel
def _power(least: float, step: int) -> float:
    """As a share of the budget. Steps are finer where the beam is weak."""
    return least + (1 - least) * (step / (_N_POWERS - 1)) ** 2


@large_kernel
def _plane_without_clutter(system: System, slot: Slot, depth: float, scratch: Scratch, plane: Complex) -> None:
    """Target and cloud directions at full power, less `depth` of the part whose clutter echo resembles the target's."""
    target_like = scratch.beam
    target_like_direction(system, slot, target_like)
    normalise(target_like)
    target_beam(slot, plane[0])
    copy(plane[1], slot.cloud)
    normalise(plane[1])
    for direction in plane:
        add_scaled(direction, -depth * inner(target_like, direction), target_like)
    orthonormalise(plane)
    for direction in plane:  # so that both add coherently at the cloud
        set_scaled(direction, phase(inner(direction, slot.cloud)) * math.sqrt(slot.budget_w), direction)


@large_kernel
def _top_up(system: System, slot: Slot, threshold: float, beam: Complex, scratch: Scratch) -> None:
    """Close clutter leaves some beams short of the threshold: give those the power that they lack."""
    signal, cross, clutter_to_noise = sensing_terms_of(system, slot, beam, scratch)
    gain, most = 1.0, slot.budget_w / (norm2(beam) + TINY)
    for _ in range(2):
        lack = threshold / max(sensing_sinr(gain * signal, gain * cross, gain * clutter_to_noise), TINY)
        gain = min(gain * 1.005 * lack if lack > 1 + 1e-9 else gain, most)
    scale(beam, math.sqrt(gain))


@kernel
def _rank_users(system: System, slot: Slot, worth: Real, out: Indices) -> None:
    """From the lowest weighted rate with no echo to the highest. A user's cycles for a bit count like its weight."""
    for k in range(len(out)):
        worth[k] = slot.weights[k] * min(system.bandwidth_mhz * np.log2(slot.echo_free_gain[k]), slot.demand_mbps[k])
        worth[k] *= system.cpu_load[k] ** (1 / 3)
    for k in range(len(out)):
        out[k] = 0
        for j in range(len(out)):
            out[k] += worth[j] < worth[k] or (worth[j] == worth[k] and j < k)


@cache
def _cloud_groups(n_users: int) -> Indices:
    """The ranks that go to the cloud, as (first, end): any run of neighbours that is short or at an end, or nobody."""
    runs = [(first, end) for first in range(n_users) for end in range(first + 1, n_users + 1)]
    kept = [(first, end) for first, end in runs if end - first <= 3 or first == 0 or end == n_users]
    return np.array([*kept, (0, 0)])


def heuristic(batch: SlotBatch, objective: Objective, binary: bool) -> tuple[DecisionBatch, NDArray[np.bool_]]:
    """A decision for every slot, and whether it meets the threshold. If none can, it has the best sensing beam."""
    scenario, decisions = batch.scenario, DecisionBatch.empty(batch)
    runs = _cloud_groups(scenario.n_users) if binary else np.zeros((1, 2), np.intp)
    beams, ranks = np.empty((1 + N_BEAMS, scenario.n_antennas), complex), np.empty(scenario.n_users, np.intp)
    reached, saturated = np.empty((2, len(decisions.beam)), bool)
    rates = Rates.empty(scenario.n_users)
    _decide_each(batch.arrays, objective, binary, runs, beams, ranks, rates, decisions, reached, saturated)
    # The list takes the SINR to grow in proportion to the power, and the array to be able to steer around clutter.
    hard = np.flatnonzero(saturated | (scenario.n_antennas <= _FEW_ANTENNAS))
    if len(hard):
        better = DecisionBatch._make(values[hard] for values in decisions)
        improve(repeated(batch, hard), objective, BINARY if binary else FREE, _STRUCTURED_BEAMS, better, stepping=False)
        decisions.beam[hard], decisions.bs_share[hard] = better.beam, better.bs_share
    return decisions, reached


@entry
def _decide_each(
    arrays: BatchArrays,
    objective: Objective,
    binary: bool,
    runs: Indices,
    beams: Complex,
    ranks: Indices,
    rates: Rates,
    out: DecisionBatch,
    reached: NDArray[np.bool_],
    saturated: NDArray[np.bool_],
) -> None:
    system, scratch = arrays.block.system, scratch_of(arrays)
    for i in range(len(reached)):
        slot, start = slot_at(arrays, i), beams[0]
        sinr = feasible_beam(system, slot, objective.threshold, scratch, start)
        reached[i], feasible = sinr >= objective.threshold * THRESHOLD_SLACK, sinr >= objective.threshold
        signal, cross, clutter_to_noise = sensing_terms_of(system, slot, start, scratch)
        saturated[i] = sensing_sinr(signal / 2, cross / 2, clutter_to_noise / 2) > _SATURATED * sinr
        if feasible:
            closed_form_beams(system, slot, objective.threshold, start, scratch, beams[1:])
        _rank_users(system, slot, rates.sent_mbps, ranks)
        best_mbps = -math.inf
        for beam in beams[1:] if feasible else beams[:1]:
            sinr, link_mbps, power_w = try_beam(system, slot, beam, scratch, rates)
            if feasible and sinr < objective.threshold * THRESHOLD_SLACK:
                continue
            for run in range(len(runs) if feasible else 1):
                for k in range(len(ranks)):
                    rates.bs_share[k] = feasible and not runs[run, 0] <= ranks[k] < runs[run, 1]
                value_mbps = objective_mbps(
                    system, objective, slot.weights, link_mbps, power_w, slot.budget_w, not binary, rates
                )
                if value_mbps > best_mbps:
                    best_mbps = value_mbps
                    copy(out.beam[i], beam)
                    copy(out.bs_share[i], rates.bs_share)
        if best_mbps == -math.inf:  # only where rounding swamps the echoes
            copy(out.beam[i], start)
            fill(out.bs_share[i], 0)
        out.cpu_limit_w[i] = math.inf


def closed_form_beams_of(batch: SlotBatch, threshold: float, start: Complex) -> Complex:
    beams = np.empty((N_BEAMS, len(start)), complex)
    _list_beams(batch.arrays, threshold, start, beams)
    return beams


@entry
def _list_beams(arrays: BatchArrays, threshold: float, start: Complex, out: Complex) -> None:
    closed_form_beams(arrays.block.system, slot_at(arrays, 0), threshold, start, scratch_of(arrays), out)
