"""What an evaluation keeps of an episode: values for each slot or, with tasks, totals for each episode."""

from typing import Any

import numpy as np

from baselines.evaluation.columns import column_values, jain_fairness, jain_index
from baselines.evaluation.evaluation_set import Episode
from baselines.evaluation.score import Record
from jcsmc_gym.envs.extensions.stack import ExtensionStack
from jcsmc_gym.envs.reward import RateReward, Reward
from jcsmc_gym.physics.schedule import CHOICES, N_TIERS
from jcsmc_gym.physics.sensing import PATTERN_ANGLES_DEG, beampatterns
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import SlotBatch

_SUMMED = ("bs_rate_mbps", "cloud_rate_mbps", "beam_power_w", "cpu_power_w")  # over the users
_OF_TASKS = ("arrived_mbit", "on_time_mbit", "latency_ms", "spent_j", "choice", "task_age_slots")
_OF_SLOTS = ("cost", "penalty", "beam_power_w", "cpu_power_w")


class SlotRecorder:
    """One value a slot under each name, and the first slot's beampattern."""

    def __init__(self, episode: Episode, extensions: ExtensionStack) -> None:
        self._episode, self._extensions = episode, extensions
        self._rows: list[dict[str, Any]] = []

    def add(self, truth: SlotBatch, decisions: Any, info: Info, measured: dict[str, Any]) -> None:
        """`measured` has the reward, the decision's time, and whether its solver converged."""
        if not self._rows:
            self._pattern = beampatterns(truth, decisions.beam, PATTERN_ANGLES_DEG)[0]
        row = {name: info[name] for name in ("rate_mbps", "sensing_ok", "sensing_sinr_db")}
        row |= {name: info[name].sum() for name in _SUMMED} | self._extensions.summary(info) | measured
        row |= {"fairness": jain_fairness(info)} | column_values(self._episode.columns, info)
        self._rows.append(row | {"splits": decisions.splits})

    def record(self) -> Record:
        return {name: np.array([row[name] for row in self._rows]) for name in self._rows[0]} | {
            "pattern": self._pattern
        }


class TaskRecorder:
    """One value an episode under each name, and `latency_counts`, the tasks with a latency of 0, 1, 2 ... slots.

    It follows the tasks that arrive within the episode. The simulation runs on, with new arrivals, until each of them
    has ended, so none is cut off and none has the system to itself.

    A user's reward or column cannot be traced to tasks, so it is averaged over as many slots at the simulation's end.
    The tasks that are open at the start of those slots then make up for the ones that are open at their end.
    """

    def __init__(self, episode: Episode, reward: Reward) -> None:
        self._episode, self._reward = episode, reward
        self._rows: list[dict[str, Any]] = []

    def add(self, truth: SlotBatch, decisions: Any, info: Info, measured: dict[str, Any]) -> None:
        row, columns = {name: info[name] for name in (*_OF_TASKS, *_OF_SLOTS)} | measured, self._episode.columns
        infos = ({name: values[i] for name, values in info.items()} for i in range(truth.shape[0] if columns else 0))
        of_envs = [column_values(columns, each) for each in infos]
        self._rows.append(row | {label: [each[label] for each in of_envs] for label, _ in columns})

    def record(self) -> Record:
        episode, scenario, n_slots = self._episode, self._episode.scenario, self._episode.n_slots
        series = {name: np.array([row[name] for row in self._rows]) for name in self._rows[0]}  # (slots, envs, ...)
        arrival_slot = np.arange(len(self._rows))[:, None, None] - series["task_age_slots"]
        is_followed, arrived_mbit = arrival_slot < n_slots, series["arrived_mbit"][:n_slots]
        on_time_mbit, ones = series["on_time_mbit"] * is_followed, np.ones(arrived_mbit.shape[1])
        record = {"slots": n_slots * ones, "slot_ms": scenario.slot_ms * ones}
        record |= {"arrived_mbit": arrived_mbit.sum((0, 2)), "arrived_tasks": np.count_nonzero(arrived_mbit, (0, 2))}
        for tier in range(N_TIERS):
            record[f"{CHOICES[tier]}_mbit"] = (on_time_mbit * (series["choice"] == tier)).sum((0, 2))
        record["spent_j"] = (series["spent_j"] * is_followed).sum((0, 2))
        record["fairness"] = np.array([*map(jain_index, on_time_mbit.sum(0))])

        ended = on_time_mbit.nonzero()
        latency_slots = np.rint(series["latency_ms"][ended] / scenario.slot_ms).astype(int)
        record["latency_counts"] = np.zeros((len(ones), episode.run_on_slots + 1), int)
        np.add.at(record["latency_counts"], (ended[1], latency_slots), 1)

        means = {name: values[-n_slots:].mean(0) for name, values in series.items() if name not in _OF_TASKS}
        record |= {label: means[label] for label, _ in episode.columns}
        record |= {"violations": series["cost"][:n_slots].sum(0), "reward": means["reward"]}
        if isinstance(self._reward, RateReward):  # the default reward, of the same tasks as everything else
            rate_mbps = on_time_mbit.sum((0, 2)) / (n_slots * scenario.slot_ms / 1e3)
            record["reward"] = rate_mbps / self._reward.scale_mbps - series["penalty"][:n_slots].mean(0)
        record["power_w"] = means["beam_power_w"] + means["cpu_power_w"]
        return record | {"decision_ms": ones * np.median(series["decision_ms"]) / len(ones), "pattern": np.zeros(0)}
