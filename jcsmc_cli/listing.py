"""`jcsmc list`."""

from collections.abc import Callable
from typing import Annotated, Any

import typer

from jcsmc_cli.tables import show

Rows = list[list[str]]


def list_names(
    kinds: Annotated[
        list[str] | None,
        typer.Argument(help="scenarios, families, training, solvers, agents or fields.", show_default="all"),
    ] = None,
) -> None:
    """List the presets, solvers, agents and scenario fields."""
    from jcsmc_gym.errors import unknown

    for kind in kinds or []:
        if kind not in _KINDS:
            raise unknown("kind", kind, _KINDS)
    for kind in kinds or _KINDS:
        rows = _KINDS[kind]()
        show(rows, text_columns=len(rows[0]))


def _presets(settings: Any, heading: str, names: Any = None) -> Rows:
    return [[heading, "Meaning"], *([name, settings.about(name)] for name in names or settings.presets())]


def _scenarios() -> Rows:
    from jcsmc_gym import Scenario

    return _presets(Scenario, "Scenario (--scenario)")


def _families() -> Rows:
    from jcsmc_gym import Family

    return _presets(Family, "Family (--family)")


def _training() -> Rows:
    from agents import TrainConfig

    return _presets(TrainConfig, "Training preset")


def _agents() -> Rows:
    from agents import TrainConfig
    from agents.storage.model_paths import PRETRAINED

    return _presets(TrainConfig, "Shipped agent", PRETRAINED)


def _solvers() -> Rows:
    from baselines.solvers.registry import BY_NAME

    rows = [[name, ", ".join(solver.modes), solver.about] for name, solver in BY_NAME.items()]
    return [["Solver", "Modes", "Meaning"], *rows]


def _fields() -> Rows:
    import json

    from jcsmc_gym import Scenario
    from jcsmc_gym.config.scenario import Queue
    from jcsmc_gym.plots.labels import LABELS

    defaults = Scenario().model_dump(mode="json") | {f"queue.{key}": value for key, value in Queue()}
    rows = [
        [name, json.dumps(value).strip('"').replace("null", "none"), LABELS[name]] for name, value in defaults.items()
    ]
    return [["Scenario field (--set)", "Default", "Meaning"], *rows]


_KINDS: dict[str, Callable[[], Rows]] = {
    "scenarios": _scenarios,
    "families": _families,
    "training": _training,
    "solvers": _solvers,
    "agents": _agents,
    "fields": _fields,
}
