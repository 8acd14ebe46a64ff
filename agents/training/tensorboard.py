"""What a run writes to TensorBoard."""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from stable_baselines3.common.logger import KVWriter, Logger
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from agents.training.config import TrainConfig
from agents.training.curves import folder_name
from baselines.evaluation.score import Record, counted_mbps, score
from jcsmc_gym.plots.patterns import draw_patterns


class TensorBoardLog(KVWriter):
    """The agent and each baseline are TensorBoard runs with the same `eval/` tags, so they share charts."""

    def __init__(self, folder: Path, resumed_at: int | None, baselines: dict[str, Record], optimum: Record) -> None:
        if resumed_at is not None:
            time.sleep(1)  # event files are read in the order of their names, which count whole seconds
        # Events that a killed run wrote after its last checkpoint are purged.
        purge_step = 0 if resumed_at is None else resumed_at + 1
        self._writers = {
            name: SummaryWriter(str(folder / folder_name(name)), purge_step=purge_step, flush_secs=5)
            for name in ("agent", *baselines)
        }
        self._baselines, self._optimum = baselines, optimum
        self.logger = Logger(None, [self])

    def write(self, key_values: dict[str, Any], key_excluded: dict[str, tuple[str, ...]], step: int = 0) -> None:
        for tag, value in key_values.items():
            if "tensorboard" not in key_excluded[tag] and np.isfinite(value):
                self._writers["agent"].add_scalar(tag, value, step)

    def add_evaluation(self, record: Record, angles_deg: Any, step: int) -> None:
        for name, shown in {"agent": record, **self._baselines}.items():
            values = {
                "score": score(shown, self._optimum),
                "rate_mbps": counted_mbps(shown).mean(),
                "miss_rate": 1 - shown["sensing_ok"].mean(),
                "reward": shown["reward"].mean(),
            }
            for tag, value in values.items():
                self._writers[name].add_scalar(f"eval/{tag}", value, step)
            for tag in ("score", "reward"):  # TensorBoard opens on the group that is first in the alphabet
                self._writers[name].add_scalar(f"agent_against_baselines/{tag}", values[tag], step)
        figure = Figure((7, 3.5), layout="constrained")
        patterns = {"agent": record["pattern"], "optimum": self._optimum["pattern"]}
        draw_patterns(figure.add_subplot(), patterns, angles_deg)
        self._writers["agent"].add_figure("eval/beampattern", figure, step, close=False)

    def add_settings(self, config: TrainConfig, step: int) -> None:
        """For HParams: the config, the scenario and the env, each under its own name."""
        values = config.model_dump(mode="json")
        shown = values.pop("env") | values.pop("hyperparameters") | _flat(values)
        # No list of columns is written, since TensorBoard would take one run's for those of all.
        _, started, _ = hparams({key: _cell(value) for key, value in shown.items()}, {})
        self._writers["agent"].file_writer.add_summary(started, global_step=step)  # type: ignore[attr-defined]

    def add_result(self, best_score: float, step: int) -> None:
        self._writers["agent"].add_scalar("final/score", best_score, step)

    def flush(self) -> None:
        for writer in self._writers.values():
            writer.flush()

    def close(self) -> None:
        for writer in self._writers.values():
            writer.close()


def _flat(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        whole = not isinstance(value, dict) or key in ("family", "channels")
        flat |= {prefix + key: value} if whole else _flat(value, f"{prefix}{key}.")
    return flat


def _cell(value: Any) -> Any:
    return value if isinstance(value, int | float | str) else "none" if value is None else json.dumps(value)
