"""The best of a fixed list of closed-form beams and, for binary offloading, of assignments.

At each of 16 powers, it takes the beam closest to the cloud's channel that meets the threshold, with none, half or all
of the target-like clutter direction removed. In binary offloading, it sorts the users by rate and tries sending runs of
neighbours to the cloud. With fewer than four antennas or very strong clutter, it also tries 64 fixed structured beams.
"""

import math
from functools import cache
from typing import NamedTuple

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
from jcsmc_gym.physics.links import THRESHOLD_SLACK, echo_free_mbps, sensing_sinr, sensing_terms_of
from jcsmc_gym.physics.slot import DecisionBatch
from jcsmc_gym.physics.state import BatchArrays, Scratch, Slot, SlotBatch, System, repeated, scratch_of, slot_at

_N_POWERS = 16
_DEPTHS = (0.0, 0.5, 1.0)  # to which a family of beams avoids the clutter
N_BEAMS = _N_POWERS * (1 + len(_DEPTHS))
_N_ATTEMPTS = 3  # at the power that a beam puts on the target
_SHORT_RUN = 3  # of users with neighbouring ranks
_FEW_ANTENNAS = 3
_SATURATED = 0.75  # halving the power leaves more than this share of the SINR
_STRUCTURED_BEAMS = 64


class _Workspace(NamedTuple):
    """The arrays that the heuristic writes into, since kernels cannot allocate."""

    sensing_beam: Complex  # (N,); it meets the threshold or, if none does, senses best
    beams: Complex  # (N_BEAMS, N)
    ranks: Indices  # (K,)
    rates: Rates


def heuristic(batch: SlotBatch, objective: Objective, binary: bool) -> tuple[DecisionBatch, NDArray[np.bool_]]:
    """A decision for every slot, and whether it meets the threshold. If none can, it has the best sensing beam."""
    scenario = batch.scenario
    decisions = DecisionBatch.empty(batch)
    meets_threshold = np.empty(len(decisions.beam), bool)
    saturated = np.empty(len(decisions.beam), bool)
    work = _Workspace(
        np.empty(scenario.n_antennas, complex),
        np.empty((N_BEAMS, scenario.n_antennas), complex),
        np.empty(scenario.n_users, np.intp),
        Rates.empty(scenario.n_users),
    )
    cloud_runs = _cloud_runs(scenario.n_users, binary)
    _decide_each(batch.arrays, objective, binary, cloud_runs, work, decisions, meets_threshold, saturated)

    # The list takes the SINR to grow in proportion to the power, and the array to be able to steer around clutter.
    hard_slots = np.flatnonzero(saturated | (scenario.n_antennas <= _FEW_ANTENNAS))
    if len(hard_slots):
        _try_structured_beams(batch, objective, binary, hard_slots, decisions)
    return decisions, meets_threshold


def closed_form_beams_of(batch: SlotBatch, threshold: float, start: Complex) -> Complex:
    """The (N_BEAMS, N) beams of `closed_form_beams` for one slot."""
    beams = np.empty((N_BEAMS, len(start)), complex)
    _list_beams(batch.arrays, threshold, start, beams)
    return beams


def _try_structured_beams(
    batch: SlotBatch, objective: Objective, binary: bool, picks: Indices, decisions: DecisionBatch
) -> None:
    """Improve the decisions of the slots at the indices `picks` with a fixed list of structured beams."""
    picked = DecisionBatch._make(values[picks] for values in decisions)
    share_mode = BINARY if binary else FREE
    improve(repeated(batch, picks), objective, share_mode, _STRUCTURED_BEAMS, picked, stepping=False)
    decisions.beam[picks] = picked.beam
    decisions.bs_share[picks] = picked.bs_share


@cache
def _cloud_runs(n_users: int, binary: bool) -> Indices:
    """The ranges of ranks to try in the cloud, as rows (first, end): those that are short or at an end, and none."""
    runs = []
    if binary:
        for first in range(n_users):
            for end in range(first + 1, n_users + 1):
                if end - first <= _SHORT_RUN or first == 0 or end == n_users:
                    runs.append((first, end))
    runs.append((0, 0))
    return np.array(runs, np.intp)


@entry
def _decide_each(
    arrays: BatchArrays,
    objective: Objective,
    binary: bool,
    cloud_runs: Indices,
    work: _Workspace,
    out: DecisionBatch,
    meets_threshold: NDArray[np.bool_],
    saturated: NDArray[np.bool_],
) -> None:
    system = arrays.block.system
    scratch = scratch_of(arrays)
    for i in range(len(meets_threshold)):
        slot = slot_at(arrays, i)
        sinr = feasible_beam(system, slot, objective.threshold, scratch, work.sensing_beam)
        meets_threshold[i] = sinr >= objective.threshold * THRESHOLD_SLACK
        signal, cross, clutter_to_noise = sensing_terms_of(system, slot, work.sensing_beam, scratch)
        saturated[i] = sensing_sinr(signal / 2, cross / 2, clutter_to_noise / 2) > _SATURATED * sinr

        feasible = sinr >= objective.threshold
        _decide_slot(system, slot, objective, binary, feasible, cloud_runs, scratch, work, out.beam[i], out.bs_share[i])
        out.cpu_limit_w[i] = math.inf


@kernel
def _decide_slot(
    system: System,
    slot: Slot,
    objective: Objective,
    binary: bool,
    feasible: bool,
    cloud_runs: Indices,
    scratch: Scratch,
    work: _Workspace,
    best_beam: Complex,
    best_share: Real,
) -> None:
    """Write the best pair of a beam and an assignment into the last two arguments."""
    sensing_beam, beams, ranks, rates = work
    if feasible:
        closed_form_beams(system, slot, objective.threshold, sensing_beam, scratch, beams)
        n_beams = len(beams)
        n_assignments = len(cloud_runs)
    else:  # the only candidate is the best sensing beam, with all users in the cloud
        copy(beams[0], sensing_beam)
        n_beams = 1
        n_assignments = 1
    _rank_users(system, slot, rates.sent_mbps, ranks)

    best_mbps = -math.inf
    for beam in beams[:n_beams]:
        sinr, link_mbps, power_w = try_beam(system, slot, beam, scratch, rates)
        if feasible and sinr < objective.threshold * THRESHOLD_SLACK:
            continue
        for run in range(n_assignments):
            for k in range(len(ranks)):
                in_run = cloud_runs[run, 0] <= ranks[k] < cloud_runs[run, 1]
                at_bs = feasible and not in_run
                rates.bs_share[k] = at_bs
            value_mbps = objective_mbps(
                system, objective, slot.weights, link_mbps, power_w, slot.budget_w, not binary, rates
            )
            if value_mbps > best_mbps:
                best_mbps = value_mbps
                copy(best_beam, beam)
                copy(best_share, rates.bs_share)

    if best_mbps == -math.inf:  # only where rounding swamps the echoes
        copy(best_beam, sensing_beam)
        fill(best_share, 0)


@kernel
def _rank_users(system: System, slot: Slot, worth: Real, ranks: Indices) -> None:
    """Rank from the lowest weighted rate with no echo to the highest. Cycles for a bit count like a weight."""
    for k in range(len(ranks)):
        worth[k] = slot.weights[k] * min(echo_free_mbps(system, slot, k), slot.demand_mbps[k])
        worth[k] *= system.cpu_load[k] ** (1 / 3)
    for k in range(len(ranks)):
        ranks[k] = 0
        for j in range(len(ranks)):
            wins_tie = worth[j] == worth[k] and j < k
            if worth[j] < worth[k] or wins_tie:
                ranks[k] += 1


@entry
def _list_beams(arrays: BatchArrays, threshold: float, start: Complex, out: Complex) -> None:
    closed_form_beams(arrays.block.system, slot_at(arrays, 0), threshold, start, scratch_of(arrays), out)


@large_kernel
def closed_form_beams(
    system: System, slot: Slot, threshold: float, start: Complex, scratch: Scratch, out: Complex
) -> None:
    """Write four families of beams, each at 16 powers. The first beam is the weakest that meets the threshold.

    The first family is `start`, scaled. The others are the beams nearest to the cloud that just meet the threshold,
    with ever less of the clutter. Powers are shares of the budget.
    """
    least_power = _least_power(system, slot, threshold, start, scratch)
    for step in range(_N_POWERS):  # these meet the threshold wherever the clutter is
        set_scaled(out[step], math.sqrt(_power(least_power, step)), start)

    plane = scratch.basis[:2]
    for family, depth in enumerate(_DEPTHS):
        first = (1 + family) * _N_POWERS
        _plane_without_clutter(system, slot, depth, scratch, plane)
        _beams_in_plane(system, slot, threshold, plane, scratch, out[first : first + _N_POWERS])

    for beam in out:
        _top_up(system, slot, threshold, beam, scratch)


@kernel
def _beams_in_plane(
    system: System, slot: Slot, threshold: float, plane: Complex, scratch: Scratch, out: Complex
) -> None:
    """At each power, the mix of the plane's two directions that suits the cloud link best and meets the threshold."""
    least_power = _least_power(system, slot, threshold, plane[0], scratch)
    target_gain = abs2(inner(slot.cloud, plane[0])) / system.noise_w
    cloud_gain = abs2(inner(slot.cloud, plane[1])) / system.noise_w
    for step in range(_N_POWERS):
        beam = out[step]
        power = _power(least_power, step)
        on_target = least_power
        for attempt in range(_N_ATTEMPTS):
            if attempt > 0:  # make up for what the clutter took in the attempt before
                on_target *= 1.0005 * threshold / max(sinr_of(system, slot, beam, scratch), TINY)
            on_target = share_on_target(power, on_target, target_gain, cloud_gain)
            target_amplitude = math.sqrt(on_target)
            cloud_amplitude = math.sqrt(power - on_target)
            for n in range(len(beam)):
                beam[n] = times(plane[0, n], target_amplitude) + times(plane[1, n], cloud_amplitude)


@kernel
def share_on_target(power: float, on_target: float, target_gain: float, cloud_gain: float) -> float:
    """How much of `power` the first of two directions gets: what suits the cloud link, but `on_target` at least."""
    best_for_cloud = power * (target_gain + TINY) / (target_gain + cloud_gain + TINY)
    return min(max(on_target, best_for_cloud), power)


@kernel
def _least_power(system: System, slot: Slot, threshold: float, beam: Complex, scratch: Scratch) -> float:
    """The share of a beam's power that would just meet the threshold, if the SINR were proportional to the power."""
    sinr = max(sinr_of(system, slot, beam, scratch), TINY)
    return min(threshold / sinr, 1.0)


@kernel
def _power(least_power: float, step: int) -> float:
    """One of the powers from the least to the whole budget. Steps are finer where the beam is weak."""
    return least_power + (1 - least_power) * (step / (_N_POWERS - 1)) ** 2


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
    most_gain = slot.budget_w / (norm2(beam) + TINY)
    gain = 1.0
    for _ in range(2):
        sinr = sensing_sinr(gain * signal, gain * cross, gain * clutter_to_noise)
        lacking_factor = threshold / max(sinr, TINY)
        if lacking_factor > 1 + 1e-9:
            gain = gain * 1.005 * lacking_factor
        gain = min(gain, most_gain)
    scale(beam, math.sqrt(gain))
