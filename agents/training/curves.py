"""Learning curves, read from the runs' TensorBoard events."""

import math
import re
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from agents.storage.run_folder import RunFolder, runs_in
from agents.training.config import TrainConfig
from baselines.evaluation.problem import evaluation_of
from jcsmc_gym import InputError
from jcsmc_gym.errors import unknown
from jcsmc_gym.io.tables import write_csv

_METRICS = ("score", "reward", "rate_mbps")
Run = str | PathLike[str]
# A run's validations: the `steps`, a list for each metric, the `baselines`' values, `judged_by` and `reference`.
LearningCurve = dict[str, Any]


def learning_curves(
    runs: Run | Sequence[Run] | Mapping[str, Run], out: str | PathLike[str], *, metric: str | None = None
) -> pd.DataFrame:
    """Draw the validation curves of runs with the baselines as lines, into learning.csv, learning.png and learning.pdf.

    Args:
        runs: A run folder or a folder of seeds, a list of these, or a mapping from labels to these.
        out: The folder for the files.
        metric: "score", "reward" or "rate_mbps". The default is the one by which the runs chose their best model, or
            the rate if a run has no score.

    Returns:
        A row for each curve and number of steps, with the mean and the range over the seeds.

    Raises:
        InputError: If a folder holds no run, or a run has no evaluation yet.
    """
    from baselines.evaluation.results.learning import all_have_scores, as_drawn, learning_table  # loads matplotlib
    from jcsmc_gym.plots.curves import save_figure

    if metric not in (None, *_METRICS):
        raise unknown("metric", metric, _METRICS)
    curves = {}
    for label, folder in _labelled(runs).items():
        curves[label] = [_curve(seed) for seed in runs_in(Path(folder))]
    if not curves:
        raise InputError("runs: expected one or more")
    # A run that is judged by its score has the default reward.
    rewards = {of_seeds[0]["judged_by"].replace("score", "default") for of_seeds in curves.values()}
    if metric == "reward" and len(rewards) > 1:
        raise InputError("metric: the runs were trained on different rewards; expected score")
    if metric == "score" and not all_have_scores(curves):
        raise InputError(
            "metric: the runs' references differ, or a run has no score, as with tasks or if an extension makes its "
            "reference violate the sensing threshold; expected reward or rate_mbps"
        )
    table, spec = learning_table(curves, metric)
    write_csv(Path(out) / "learning.csv", table, "curves")
    save_figure(spec, as_drawn(table), Path(out) / "learning")
    return table


def curve_beside(model: Path) -> LearningCurve | None:
    """The curve of the run that a model file is in, if it is in one."""
    run = RunFolder(model.parent)
    if not run.started or not model.name.startswith(("best.", "last.")):
        return None
    try:
        return _curve(run)
    except InputError:
        return None


def folder_name(label: str) -> str:
    """The label with an underscore for each character that a folder's name should not have."""
    return re.sub(r"[^\w.=-]|^\.", "_", label)


def _labelled(runs: Run | Sequence[Run] | Mapping[str, Run]) -> Mapping[str, Run]:
    if isinstance(runs, Mapping):
        return runs
    if isinstance(runs, str | PathLike):
        return {str(runs): runs}
    return {str(run): run for run in runs}


def _curve(run: RunFolder) -> LearningCurve:
    config, facts = run.read()
    by_folder = {path.name: _evaluations(path) for path in sorted(run.tensorboard.glob("*/"))}
    agent = by_folder.pop("agent", None)
    if not agent or not agent["steps"]:
        raise InputError(f"{run.path}: it holds no evaluation yet; expected events under {run.tensorboard.name}/agent")

    labels_by_folder = {folder_name(label): label for label in (*config.eval_baselines, facts["reference"])}
    baselines = {}
    for folder, evaluations in by_folder.items():
        if evaluations["steps"]:
            label = labels_by_folder.get(folder, folder)
            baselines[label] = {metric: evaluations[metric][-1] for metric in _METRICS}
    return agent | {"baselines": baselines, "judged_by": _judged_by(config), "reference": facts["reference"]}


def _judged_by(config: TrainConfig) -> str:
    """What the run chose its best model by: "score", or the name of its reward."""
    if config.env.reward is not None:
        return str(config.env.reward)
    if evaluation_of(config.env).is_judged_by_reward(config.env):
        return "default"
    return "score"


def _evaluations(folder: Path) -> dict[str, list[Any]]:
    """The `steps` of the validations in a folder of events, and each metric's value at them or None."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(folder), {"scalars": 0, "images": 1}).Reload()
    tags = events.Tags()["scalars"]
    values: dict[str, dict[int, float]] = {metric: {} for metric in _METRICS}
    for metric in _METRICS:
        if f"eval/{metric}" in tags:
            values[metric] = {event.step: event.value for event in events.Scalars(f"eval/{metric}")}

    steps = sorted(values["reward"])  # every run has a reward, but not every run has a score
    evaluations: dict[str, list[Any]] = {"steps": steps}
    for metric, by_step in values.items():
        finite = {step: value for step, value in by_step.items() if math.isfinite(value)}
        evaluations[metric] = [finite.get(step) for step in steps]
    return evaluations
