"""What an evaluation keeps of tasks with deadlines: totals for each episode."""

import numpy as np

from baselines.evaluation.columns import column_values, jain_index
from baselines.evaluation.evaluation_set import Episode
from baselines.evaluation.problem import Step
from baselines.evaluation.score import Record
from baselines.evaluation.sensing_columns import sensing_values
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.receiver import at_powers
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.tasks.slot import CHOICES, N_TIERS, ScheduleBatch

TASK_TOTALS = (
    "arrived_mbit", "arrived_tasks", "ended_mbit", "ended_tasks", "local_mbit", "bs_mbit", "cloud_mbit", "spent_j",
    "violations",
)  # fmt: skip


class TaskRecorder:
    """One value under each name for each episode of a batch. All but the return leave out the warm-up.

    A task counts in the slot in which it ends. In the steady state, the tasks that are carried over from the warm-up
    make up for those that are still open at the episode's end.
    """

    def __init__(self, episode: Episode) -> None:
        (n_episodes,) = episode.shape
        self._episode = episode
        self._decision_ms: list[float] = []
        self._returns = np.zeros(n_episodes)
        self._sums: dict[str, Real] = {}
        self._on_time_mbit = np.zeros((n_episodes, episode.scenario.n_users))
        # The on-time tasks with a latency of 0, 1, 2 ... slots.
        self._latency_counts = np.zeros((n_episodes, episode.longest_deadline_slots + 1), int)

    def add(self, step: Step[ScheduleBatch]) -> None:
        self._decision_ms.append(step.decision_ms)  # for the whole batch
        self._returns += step.reward
        is_warm_up = len(self._decision_ms) <= self._episode.warm_up_slots
        if is_warm_up:
            return
        info = step.info
        values = _task_totals(info) | self._sensing_columns(step) | self._own_columns(info) | {"reward": step.reward}
        for name, value in values.items():
            self._sums[name] = self._sums.get(name, 0) + value
        self._on_time_mbit += info["on_time_mbit"]
        episodes, users = info["on_time_mbit"].nonzero()
        latency_slots = np.rint(info["latency_ms"][episodes, users] / self._episode.scenario.slot_ms).astype(int)
        np.add.at(self._latency_counts, (episodes, latency_slots), 1)

    def record(self) -> Record:
        episode = self._episode
        (n_episodes,) = episode.shape
        counted_slots = max(episode.n_slots - episode.warm_up_slots, 0)  # a short last episode may have none
        nothing = np.zeros(n_episodes)
        record = {
            "simulated_slots": np.full(n_episodes, episode.n_slots),
            "slots": np.full(n_episodes, counted_slots),
            "slot_ms": np.full(n_episodes, episode.scenario.slot_ms),
        }
        for name in TASK_TOTALS:
            record[name] = self._sums.get(name, nothing)
        for name in ("reward", "power_w", *episode.sensing_columns, *dict(episode.columns)):
            record[name] = self._sums.get(name, nothing) / max(counted_slots, 1)
        return record | {
            "episode_return": self._returns,
            "fairness": np.array([jain_index(of_users) for of_users in self._on_time_mbit]),
            "latency_counts": self._latency_counts,
            "decision_ms": np.full(n_episodes, np.median(self._decision_ms) / n_episodes),
            "pattern": np.zeros(0),
        }

    def _sensing_columns(self, step: Step[ScheduleBatch]) -> dict[str, Real]:
        """The radar hears the users at the schedule's powers."""
        keys = self._episode.sensing_columns
        if not keys:
            return {}
        schedule = step.decisions
        sending = at_powers(step.truth, schedule.user_power_w, schedule.order)
        return sensing_values(keys, sending, schedule.beam, step.info)

    def _own_columns(self, info: Info) -> dict[str, Real]:
        """The user's functions take the info of one env."""
        columns = self._episode.columns
        if not columns:
            return {}
        rows = []
        for index in range(self._episode.shape[0]):
            own_info = {name: values[index] for name, values in info.items()}
            rows.append(column_values(columns, own_info))
        return {label: np.array([row[label] for row in rows]) for label, _ in columns}


def _task_totals(info: Info) -> dict[str, Real]:
    """What one slot adds to each episode. A task has *ended* once it is on time or late."""
    on_time_mbit = info["on_time_mbit"]
    totals = {
        "arrived_mbit": info["arrived_mbit"].sum(-1),
        "arrived_tasks": np.count_nonzero(info["arrived_mbit"], -1),
        "ended_mbit": (on_time_mbit + info["late_mbit"]).sum(-1),
        "ended_tasks": np.count_nonzero(on_time_mbit, -1) + info["late_tasks"].sum(-1),
        "spent_j": info["spent_j"].sum(-1),
        "violations": info["cost"],
        "power_w": info["beam_power_w"] + info["cpu_power_w"],
    }
    for tier in range(N_TIERS):
        totals[f"{CHOICES[tier]}_mbit"] = on_time_mbit.sum(-1, where=info["choice"] == tier)
    return totals
