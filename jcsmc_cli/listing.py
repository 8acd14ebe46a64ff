"""`jcsmc list`."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

import typer

from jcsmc_cli.tables import show

Rows = list[list[str]]


def list_names(
    kinds: Annotated[
        list[str] | None,
        typer.Argument(
            help="scenarios, families, training, solvers, schedulers, agents or fields.", show_default="all"
        ),
    ] = None,
) -> None:
    """List the presets, baselines, agents and scenario fields."""
    from jcsmc_gym.errors import unknown

    for kind in kinds or []:
        if kind not in _KINDS:
            raise unknown("kind", kind, _KINDS)
    for kind in kinds or _KINDS:
        rows = _KINDS[kind]()
        show(rows, text_columns=len(rows[0]))


def _presets(kind: str, heading: str, included_only: bool = False) -> Rows:
    from agents import TrainConfig
    from agents.storage.model_paths import PRETRAINED
    from jcsmc_gym import Family, Scenario

    settings: Any = {"scenario": Scenario, "family": Family, "training": TrainConfig}[kind]
    names = PRETRAINED if included_only else settings.presets()
    return [[heading, "Meaning"], *([name, settings.about(name)] for name in names)]


def _solvers() -> Rows:
    from baselines.solvers.registry import BY_NAME

    rows = [[name, ", ".join(solver.modes), solver.about] for name, solver in BY_NAME.items()]
    return [["Solver", "Modes", "Meaning"], *rows]


def _schedulers() -> Rows:
    from baselines.schedulers.registry import SCHEDULERS

    return [["Scheduler (for tasks)", "Meaning"], *([name, kind.about] for name, kind in SCHEDULERS.items())]


def _fields() -> Rows:
    import json

    from jcsmc_gym import Scenario
    from jcsmc_gym.config.scenario import Queue
    from jcsmc_gym.config.tasks import Tasks
    from jcsmc_gym.plots.labels import LABELS

    defaults = Scenario().model_dump(mode="json") | {f"queue.{key}": value for key, value in Queue()}
    defaults |= {f"tasks.{key}": value for key, value in Tasks()}
    texts = {name: json.dumps(value).strip('"').replace("null", "none") for name, value in defaults.items()}
    rows = [[name, text, LABELS[name]] for name, text in texts.items()]
    return [["Scenario field (--set)", "Default", "Meaning"], *rows]


_KINDS: dict[str, Callable[[], Rows]] = {
    "scenarios": partial(_presets, "scenario", "Scenario (--scenario)"),
    "families": partial(_presets, "family", "Family (--family)"),
    "training": partial(_presets, "training", "Training preset"),
    "solvers": _solvers,
    "schedulers": _schedulers,
    "agents": partial(_presets, "training", "Included agent", included_only=True),
    "fields": _fields,
}
