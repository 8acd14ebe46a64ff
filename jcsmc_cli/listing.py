"""`jcsmc list`."""

import json
from collections.abc import Callable
from typing import Annotated

import typer

from jcsmc_cli.tables import Rows, show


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

    if not kinds:
        kinds = list(_TABLES)
    for kind in kinds:
        if kind not in _TABLES:
            raise unknown("kind", kind, _TABLES)
    for kind in kinds:
        rows = _TABLES[kind]()
        show(rows, text_columns=len(rows[0]))


def _scenarios() -> Rows:
    from jcsmc_gym import Scenario

    rows = [[name, Scenario.about(name)] for name in Scenario.presets()]
    return [["Scenario (--scenario)", "Meaning"], *rows]


def _families() -> Rows:
    from jcsmc_gym import Family

    rows = [[name, Family.about(name)] for name in Family.presets()]
    return [["Family (--family)", "Meaning"], *rows]


def _training_presets() -> Rows:
    from agents import TrainConfig

    rows = [[name, TrainConfig.about(name)] for name in TrainConfig.presets()]
    return [["Training preset", "Meaning"], *rows]


def _solvers() -> Rows:
    from baselines.solvers.registry import BY_NAME, GREEDY

    rows = [[name, ", ".join(solver.modes), solver.about] for name, solver in BY_NAME.items()]
    rows.append([GREEDY, "partial, binary", "A search for each slot's highest reward, with any reward and extensions"])
    return [["Solver", "Modes", "Meaning"], *rows]


def _schedulers() -> Rows:
    from baselines.schedulers.registry import SCHEDULERS

    rows = [[name, scheduler.about] for name, scheduler in SCHEDULERS.items()]
    return [["Scheduler (for tasks)", "Meaning"], *rows]


def _included_agents() -> Rows:
    from agents import TrainConfig
    from agents.storage.model_paths import PRETRAINED

    rows = [[name, TrainConfig.about(name)] for name in PRETRAINED]
    return [["Included agent", "Meaning"], *rows]


def _scenario_fields() -> Rows:
    from jcsmc_gym import Scenario
    from jcsmc_gym.config.family_specs import SECTIONS
    from jcsmc_gym.config.scenario import section_class
    from jcsmc_gym.plots.labels import LABELS

    defaults = Scenario().model_dump(mode="json")
    for section in SECTIONS:
        default_section = section_class(section)()
        defaults |= {f"{section}.{key}": value for key, value in default_section}
    rows = [[name, _as_typed(value), LABELS[name]] for name, value in defaults.items()]
    return [["Scenario field (--set)", "Default", "Meaning"], *rows]


def _as_typed(value: object) -> str:
    """Return a value as one would write it after `--set`."""
    return json.dumps(value).strip('"').replace("null", "none")


_TABLES: dict[str, Callable[[], Rows]] = {
    "scenarios": _scenarios,
    "families": _families,
    "training": _training_presets,
    "solvers": _solvers,
    "schedulers": _schedulers,
    "agents": _included_agents,
    "fields": _scenario_fields,
}
