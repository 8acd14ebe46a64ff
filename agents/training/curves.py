"""Learning curves, read from the runs' TensorBoard events."""

import math
import re
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from agents.storage.run_folder import RunFolder, runs_in
from jcsmc_gym import InputError
from jcsmc_gym.errors import unknown
from jcsmc_gym.io.tables import write_csv

_METRICS = ("score", "reward", "rate_mbps")
Run = str | PathLike[str]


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
    runs = [runs] if isinstance(runs, str | PathLike) else runs
    labelled = runs if isinstance(runs, Mapping) else {str(run): run for run in runs}
    curves = {label: [_curve(each) for each in runs_in(Path(run))] for label, run in labelled.items()}
    if not curves:
        raise InputError("runs: expected one or more")
    if metric == "reward" and len({own[0]["judged_by"].replace("score", "default") for own in curves.values()}) > 1:
        raise InputError("metric: the runs were trained on different rewards; expected score")
    if metric == "score" and not all_have_scores(curves):
        raise InputError(
            "metric: a run has no score, as with tasks, or if an extension makes the optimum violate the sensing "
            "threshold; expected reward or rate_mbps"
        )
    table, spec = learning_table(curves, metric)
    write_csv(Path(out) / "learning.csv", table, "curves")
    save_figure(spec, as_drawn(table), Path(out) / "learning")
    return table


def curve_beside(model: Path) -> dict[str, Any] | None:
    """The curve of the run that a model file is in, if it is in one."""
    run = RunFolder(model.parent)
    try:
        return _curve(run) if run.started and model.name.startswith(("best.", "last.")) else None
    except InputError:
        return None


def folder_name(name: str) -> str:
    return re.sub(r"[^\w.=-]|^\.", "_", name)


def _curve(run: RunFolder) -> dict[str, Any]:
    config, found = run.read()[0], {path.name: _evaluations(path) for path in sorted(run.tensorboard.glob("*/"))}
    agent = found.pop("agent", None)
    if not agent or not agent["steps"]:
        raise InputError(f"{run.path}: it holds no evaluation yet; expected events under {run.tensorboard.name}/agent")
    names = {folder_name(name): name for name in config.eval_baselines}
    found = {names.get(name, name): own for name, own in found.items() if own["steps"]}
    baselines = {name: {metric: own[metric][-1] for metric in _METRICS} for name, own in found.items()}
    by_reward = config.env.queues or config.env.tasks or config.env.reward is not None
    return agent | {"baselines": baselines, "judged_by": str(config.env.reward or "default") if by_reward else "score"}


def _evaluations(folder: Path) -> dict[str, list[Any]]:
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(folder), {"scalars": 0, "images": 1}).Reload()
    tags = events.Tags()["scalars"]
    values = {
        metric: {each.step: each.value for each in events.Scalars(f"eval/{metric}")} if f"eval/{metric}" in tags else {}
        for metric in _METRICS
    }
    steps = sorted(values["reward"])  # every run has a reward, but not every run has a score
    curve: dict[str, list[Any]] = {"steps": steps}
    for metric, by_step in values.items():
        of_steps = [by_step.get(step, math.nan) for step in steps]
        curve[metric] = [value if math.isfinite(value) else None for value in of_steps]
    return curve
