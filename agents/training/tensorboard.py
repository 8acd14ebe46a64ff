"""What training writes to TensorBoard."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from stable_baselines3.common.logger import KVWriter
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from agents.training.config import TrainConfig
from agents.training.curves import folder_name
from baselines.evaluation.score import Record
from baselines.evaluation.validation import Validation
from jcsmc_gym.plots.patterns import draw_patterns


class TensorBoardLog:
    """The agent and each baseline are TensorBoard runs with the same `eval/` tags, so they share charts."""

    def __init__(self, agent: Any, folder: Path | None, validation: Validation, purge_step: int | None = None) -> None:
        """`agent` is the agent's writer, and the baselines' runs go into `folder`. With neither, nothing is written."""
        self._agent, self._validation = agent, validation
        self._baselines: dict[str, SummaryWriter] = {}
        taken = {"agent"}
        for name in validation.compared if folder else ():
            own = folder_name(name)
            while own in taken:  # two labels may differ only in characters that a folder cannot have
                own += "_"
            taken.add(own)
            self._baselines[name] = open_writer(Path(folder or "", own), purge_step)

    def add_scalars(self, values: dict[str, float], step: int) -> None:
        for tag, value in values.items():
            if self._agent and np.isfinite(value):
                self._agent.add_scalar(tag, value, step)

    def add_evaluation(self, record: Record, step: int) -> None:
        if self._agent is None:
            return
        validation, optimum, compared = self._validation, self._validation.optimum, self._validation.compared
        for writer, shown in [(self._agent, record), *((self._baselines[name], compared[name]) for name in compared)]:
            values = validation.summary(shown)
            for tag, value in values.items():
                writer.add_scalar(f"eval/{tag}", value, step)
            for tag in (validation.headline, "reward"):  # TensorBoard opens on the group that is first in the alphabet
                writer.add_scalar(f"agent_against_baselines/{tag}", values[tag], step)
        if optimum is not None:
            figure = Figure((7, 3.5), layout="constrained")
            patterns = {"agent": record["pattern"], "optimum": optimum["pattern"]}
            draw_patterns(figure.add_subplot(), patterns, validation.angles_deg)
            self._agent.add_figure("eval/beampattern", figure, step, close=False)
        self.flush()

    def add_settings(self, config: TrainConfig, step: int) -> None:
        """For HParams: the config, the scenario and the env, each under its own name."""
        values = config.model_dump(mode="json")
        shown = values.pop("env") | values.pop("hyperparameters") | _flat(values)
        # No list of columns is written, since TensorBoard would take one run's for those of all.
        _, started, _ = hparams({key: _cell(value) for key, value in shown.items()}, {})
        self._agent.file_writer.add_summary(started, global_step=step)

    def flush(self) -> None:
        for writer in filter(None, [self._agent, *self._baselines.values()]):
            writer.flush()

    def close_baselines(self) -> None:
        self.flush()
        for writer in self._baselines.values():
            writer.close()
        self._baselines.clear()


def open_writer(folder: Path, purge_step: int | None) -> SummaryWriter:
    """TensorBoard forgets earlier events from `purge_step` on, such as those of a killed run after its checkpoint."""
    return SummaryWriter(str(folder), purge_step=purge_step, flush_secs=5)


class WriterFormat(KVWriter):
    """Lets SB3's logger write to a writer that is already open."""

    def __init__(self, writer: SummaryWriter) -> None:
        self._writer = writer

    def write(self, key_values: dict[str, Any], key_excluded: dict[str, tuple[str, ...]], step: int = 0) -> None:
        for tag, value in key_values.items():
            if "tensorboard" not in key_excluded[tag] and np.isfinite(value):
                self._writer.add_scalar(tag, value, step)


def _flat(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        whole = not isinstance(value, dict) or key in ("family", "channels")
        flat |= {prefix + key: value} if whole else _flat(value, f"{prefix}{key}.")
    return flat


def _cell(value: Any) -> Any:
    return value if isinstance(value, int | float | str) else "none" if value is None else json.dumps(value)
