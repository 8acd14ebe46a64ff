"""What training writes to TensorBoard."""

import json
from collections.abc import Iterable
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

    def __init__(
        self, agent: SummaryWriter | None, folder: Path | None, validation: Validation, purge_step: int | None = None
    ) -> None:
        """`agent` is the agent's writer, and the baselines' runs go into `folder`. With neither, nothing is written."""
        self._agent = agent
        self._validation = validation
        self._baselines: dict[str, SummaryWriter] = {}
        if folder is not None:
            for label, name in _distinct_folder_names(validation.compared).items():
                self._baselines[label] = open_writer(folder / name, purge_step)

    def add_scalars(self, values: dict[str, float], step: int) -> None:
        if self._agent is None:
            return
        for tag, value in values.items():
            if np.isfinite(value):
                self._agent.add_scalar(tag, value, step)

    def add_evaluation(self, record: Record, step: int) -> None:
        """Add a point to each chart of the validation, for the agent's record and for every baseline."""
        if self._agent is None:
            return
        validation = self._validation
        self._add_summary(self._agent, record, step)
        for label, baseline_record in validation.compared.items():
            self._add_summary(self._baselines[label], baseline_record, step)
        if validation.reference is not None:
            figure = Figure((7, 3.5), layout="constrained")
            patterns = {"agent": record["pattern"], validation.reference_name: validation.reference["pattern"]}
            draw_patterns(figure.add_subplot(), patterns, validation.angles_deg)
            self._agent.add_figure("eval/beampattern", figure, step, close=False)
        self.flush()

    def _add_summary(self, writer: SummaryWriter, record: Record, step: int) -> None:
        values = self._validation.summary(record)
        for tag, value in values.items():
            writer.add_scalar(f"eval/{tag}", value, step)
        # TensorBoard opens on the group that is first in the alphabet.
        for tag in (self._validation.headline, "reward"):
            writer.add_scalar(f"agent_against_baselines/{tag}", values[tag], step)

    def flush(self) -> None:
        if self._agent is not None:
            self._agent.flush()
        for writer in self._baselines.values():
            writer.flush()

    def close_baselines(self) -> None:
        self.flush()
        for writer in self._baselines.values():
            writer.close()


def _distinct_folder_names(labels: Iterable[str]) -> dict[str, str]:
    """A folder's name for each baseline's label. Two labels may differ only in characters that a folder cannot have."""
    names: dict[str, str] = {}
    for label in labels:
        name = folder_name(label)
        while name == "agent" or name in names.values():
            name += "_"
        names[label] = name
    return names


def write_settings(writer: SummaryWriter, config: TrainConfig, step: int) -> None:
    """Show the config in the HParams tab. The env's options and the hyperparameters stand under their own names."""
    values = config.model_dump(mode="json")
    env_options = values.pop("env")
    hyperparameters = values.pop("hyperparameters")
    shown = env_options | hyperparameters | _with_dotted_keys(values)
    # No list of columns is written, since TensorBoard would take one run's for those of all.
    _, session_start, _ = hparams({key: _cell(value) for key, value in shown.items()}, {})
    assert writer.file_writer is not None  # the writer is open
    writer.file_writer.add_summary(session_start, global_step=step)


def open_writer(folder: Path, purge_step: int | None) -> SummaryWriter:
    """A writer that discards earlier events from `purge_step` on, such as a killed run's after its checkpoint."""
    return SummaryWriter(str(folder), purge_step=purge_step, flush_secs=5)


class WriterFormat(KVWriter):
    """Lets SB3's logger write to a writer that is already open."""

    def __init__(self, writer: SummaryWriter) -> None:
        self._writer = writer

    def write(self, key_values: dict[str, Any], key_excluded: dict[str, tuple[str, ...]], step: int = 0) -> None:
        for tag, value in key_values.items():
            if "tensorboard" not in key_excluded[tag] and np.isfinite(value):
                self._writer.add_scalar(tag, value, step)


def _with_dotted_keys(values: dict[str, object], prefix: str = "") -> dict[str, object]:
    """Nested settings on one level. A family and a channel file each stay one value."""
    flat = {}
    for key, value in values.items():
        if isinstance(value, dict) and key not in ("family", "channels"):
            flat.update(_with_dotted_keys(value, f"{prefix}{key}."))
        else:
            flat[prefix + key] = value
    return flat


def _cell(value: object) -> int | float | str:
    """A value in a form that the HParams table can show."""
    if isinstance(value, int | float | str):
        return value
    if value is None:
        return "none"
    return json.dumps(value)
