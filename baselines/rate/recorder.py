"""What an evaluation keeps of the paper's problem: one value a slot under each name."""

import numpy as np

from baselines.evaluation.columns import column_values, jain_fairness
from baselines.evaluation.evaluation_set import Episode
from baselines.evaluation.problem import Step
from baselines.evaluation.score import Record
from baselines.evaluation.sensing_columns import sensing_values
from jcsmc_gym.envs.stages.stack import StageStack
from jcsmc_gym.physics.sensing import PATTERN_ANGLES_DEG, beampatterns
from jcsmc_gym.physics.slot import DecisionBatch

_KEPT = ("rate_mbps", "sensing_ok", "sensing_sinr_db")
_SUMMED = ("bs_rate_mbps", "cloud_rate_mbps", "beam_power_w", "cpu_power_w")  # over the users, where each has one


class SlotRecorder:
    """It also keeps the first slot's beampattern."""

    def __init__(self, episode: Episode, stages: StageStack) -> None:
        self._columns = episode.columns
        self._sensing_columns = episode.sensing_columns
        self._stages = stages
        self._rows: list[dict[str, object]] = []

    def add(self, step: Step[DecisionBatch]) -> None:
        if not self._rows:
            self._pattern = beampatterns(step.truth, step.decisions.beam, PATTERN_ANGLES_DEG)[0]
        info = step.info
        row: dict[str, object] = {name: info[name] for name in _KEPT}
        row |= {name: info[name].sum() for name in _SUMMED}
        row |= self._stages.summary(info)
        row["reward"] = step.reward
        row["decision_ms"] = step.decision_ms
        row["converged"] = step.converged
        row["fairness"] = jain_fairness(info)
        sensing = sensing_values(self._sensing_columns, step.truth, step.decisions.beam, info)
        row |= {key: values.item() for key, values in sensing.items()}
        row |= column_values(self._columns, info)
        row["splits"] = step.decisions.splits
        self._rows.append(row)

    def record(self) -> Record:
        record = {}
        for name in self._rows[0]:
            record[name] = np.array([row[name] for row in self._rows])
        record["pattern"] = self._pattern
        return record
