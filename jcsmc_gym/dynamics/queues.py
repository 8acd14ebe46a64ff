"""Task buffers and the battery."""

import copy
from typing import NamedTuple

import numpy as np

from jcsmc_gym.compiling import entry, kernel, layout_of
from jcsmc_gym.config.scenario import Queue, Scenario
from jcsmc_gym.physics.algebra import TINY, Real
from jcsmc_gym.physics.slot import Info

# The keys that the queues add to the info, with a value for each user and for each env.
_USER = layout_of("arrived_mbit", "computed_mbit", "dropped_mbit", "backlog_mbit")
_TOTAL = layout_of("delay_ms", "energy_j", "spent_j", "spilled_j")
_USER_ROWS = _USER._asdict().items()
_TOTAL_ROWS = _TOTAL._asdict().items()
# The columns of the history: sums over an episode so far.
_SO_FAR = layout_of("waited_mbit_ms", "admitted_mbit")


class QueueState(NamedTuple):
    """What one slot leaves to the next."""

    backlog_mbit: Real  # (envs, K)
    bursting: Real  # (envs, K), 1 for a user whose tasks arrived in the last slot
    energy_j: Real  # (envs,)


class QueueDraws(NamedTuple):
    """The random numbers of one slot, each (envs, K)."""

    uniform: Real  # for the bursts
    exponential: Real  # for the arrivals


class QueueOutcome(NamedTuple):
    """How a slot ends."""

    state: QueueState
    history: Real  # the sums over the episode so far
    info: Info


class QueueParameters(NamedTuple):
    """The settings of a `Queue`, as kernels take them."""

    slot_s: float
    start_probability: float  # that a burst starts
    stay_probability: float  # that it goes on
    buffer_mbit: float
    recharge_w: float
    battery_j: float

    @classmethod
    def of(cls, scenario: Scenario, queue: Queue) -> "QueueParameters":
        if queue.burst_share == 1:
            start_probability = 1.0
            stay_probability = 1.0
        else:
            start_probability = queue.burst_share / (1 - queue.burst_share) / queue.burst_slots
            stay_probability = 1 - 1 / queue.burst_slots
        return cls(
            slot_s=scenario.slot_ms / 1e3,
            start_probability=start_probability,
            stay_probability=stay_probability,
            buffer_mbit=queue.buffer_mbit,
            recharge_w=queue.recharge_w,
            battery_j=queue.battery_j,
        )


@kernel
def next_burst(queue: QueueParameters, bursting: float, uniform: float) -> float:
    """One step of a two-state Markov chain: 1 if the user is now in a burst, and 0 if not."""
    probability = queue.start_probability
    if bursting:
        probability = queue.stay_probability
    return 1.0 if uniform < probability else 0.0


@kernel
def next_backlog(
    queue: QueueParameters, backlog_mbit: float, computed_mbit: float, arrived_mbit: float
) -> tuple[float, float]:
    """What waits after the slot, and what is dropped because it does not fit in the buffer."""
    offered_mbit = max(backlog_mbit - computed_mbit, 0.0) + arrived_mbit
    kept_mbit = min(offered_mbit, queue.buffer_mbit)
    return kept_mbit, offered_mbit - kept_mbit


@kernel
def next_energy(queue: QueueParameters, energy_j: float, spent_j: float) -> tuple[float, float]:
    """What is stored after the slot, and what is spilled because it does not fit in the battery."""
    charged_j = max(energy_j - spent_j, 0.0) + queue.recharge_w * queue.slot_s
    kept_j = min(charged_j, queue.battery_j)
    return kept_j, charged_j - kept_j


class Queues:
    """One episode's queues for each env. Buffers start empty and the battery full."""

    def __init__(self, scenario: Scenario, queue: Queue, n_envs: int, rng: np.random.Generator) -> None:
        self._rng: np.random.Generator | None = rng
        self._parameters = QueueParameters.of(scenario, queue)
        mean_mbit = np.full(scenario.n_users, queue.arrival_mbps) * self._parameters.slot_s
        self._burst_mbit = mean_mbit / queue.burst_share  # each user's mean arrival in a slot of a burst

        shape = (n_envs, scenario.n_users)
        bursting = (rng.random(shape) < queue.burst_share).astype(float)
        self.state = QueueState(np.zeros(shape), bursting, np.full(n_envs, queue.battery_j))
        self._history: Real = np.zeros((n_envs, len(_SO_FAR)))

    def count_backlog_as_admitted(self) -> None:
        """Count the bits that an episode starts with as admitted, since their waiting is part of the delay."""
        self._history[:, _SO_FAR.admitted_mbit] = self.state.backlog_mbit.sum(-1)

    def draw(self) -> QueueDraws:
        """Draw the random numbers for the next slot."""
        size = self.state.bursting.shape
        if self._rng is None:  # each burst takes its likelier step, and brings its mean number of bits
            return QueueDraws(np.full(size, 0.5), np.ones(size))
        return QueueDraws(self._rng.random(size), self._rng.standard_exponential(size))

    def for_trials(self, n_rows: int) -> "Queues":
        """A copy of a single env's queues with so many rows. It does not know the random numbers to come."""
        made = copy.copy(self)
        made.state = QueueState._make(values.repeat(n_rows, axis=0) for values in self.state)
        made._history = self._history.repeat(n_rows, axis=0)
        made._rng = None
        return made

    def outcome(self, draws: QueueDraws, computed_mbps: Real, spent_j: Real, shape: tuple[int, ...]) -> QueueOutcome:
        """Take out what was computed and spent, then let tasks and energy in. Nothing changes until `commit`."""
        size = draws.uniform.shape
        n_envs = size[0]
        after = QueueState(np.empty(size), np.empty(size), np.empty(n_envs))
        history = self._history.copy()
        users = np.empty((len(_USER), *size))
        totals = np.empty((len(_TOTAL), n_envs))
        _advance_each.unchecked(
            self._parameters,
            self._burst_mbit,
            self.state,
            draws,
            computed_mbps.reshape(size),
            spent_j.reshape(n_envs),
            after,
            history,
            users,
            totals,
        )
        users = users.reshape(len(_USER), *shape, -1)
        totals = totals.reshape(len(_TOTAL), *shape)
        info = {name: users[index] for name, index in _USER_ROWS}
        info |= {name: totals[index] for name, index in _TOTAL_ROWS}
        return QueueOutcome(after, history, info)

    def commit(self, outcome: QueueOutcome) -> None:
        """Move on to the next slot."""
        self.state = outcome.state
        self._history = outcome.history


@entry
def _advance_each(
    queue: QueueParameters,
    burst_mbit: Real,
    before: QueueState,
    draws: QueueDraws,
    computed_mbps: Real,
    spent_j: Real,
    after: QueueState,
    history: Real,
    users: Real,
    totals: Real,
) -> None:
    """End the slot in each env. It fills in `after`, `users` and `totals`, and adds to `history`."""
    n_envs, n_users = computed_mbps.shape
    for i in range(n_envs):
        for k in range(n_users):
            bursting = next_burst(queue, before.bursting[i, k], draws.uniform[i, k])
            arrived_mbit = bursting * burst_mbit[k] * draws.exponential[i, k]
            computed_mbit = computed_mbps[i, k] * queue.slot_s
            backlog_mbit, dropped_mbit = next_backlog(queue, before.backlog_mbit[i, k], computed_mbit, arrived_mbit)

            after.backlog_mbit[i, k] = backlog_mbit
            after.bursting[i, k] = bursting
            users[_USER.arrived_mbit, i, k] = arrived_mbit
            users[_USER.computed_mbit, i, k] = computed_mbit
            users[_USER.dropped_mbit, i, k] = dropped_mbit
            users[_USER.backlog_mbit, i, k] = backlog_mbit
            history[i, _SO_FAR.waited_mbit_ms] += backlog_mbit * 1e3 * queue.slot_s
            history[i, _SO_FAR.admitted_mbit] += arrived_mbit - dropped_mbit

        energy_j, spilled_j = next_energy(queue, before.energy_j[i], spent_j[i])
        after.energy_j[i] = energy_j
        # Little's law, over the episode.
        totals[_TOTAL.delay_ms, i] = history[i, _SO_FAR.waited_mbit_ms] / (history[i, _SO_FAR.admitted_mbit] + TINY)
        totals[_TOTAL.energy_j, i] = energy_j
        totals[_TOTAL.spent_j, i] = spent_j[i]
        totals[_TOTAL.spilled_j, i] = spilled_j
