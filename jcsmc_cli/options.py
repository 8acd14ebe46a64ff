"""Options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from baselines.evaluation.policies import PolicyGroup
    from jcsmc_gym import Scenario

ScenarioName = Annotated[
    str | None,
    typer.Option(
        "--scenario",
        help="A preset, or a YAML, TOML or JSON file.",
        show_default="that of the config, the policies or the channels, else paper",
    ),
]
FamilyName = Annotated[
    str | None,
    typer.Option(
        "--family",
        help="A family of scenarios: a preset such as wide, or a file.",
        show_default="that of the config or the policies, else none",
    ),
]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change one setting. May be repeated.")
]
Offloading = Annotated[str | None, typer.Option(help="partial or binary.", show_default="each policy's own mode")]
EnvId = Annotated[
    str | None,
    typer.Option(
        "--env",
        metavar="ID[:KEY=VALUE,...]",
        help="The env that a .zip saved by plain Stable-Baselines3 is for, as in JCSMC-Partial-v0:beam=subspace.",
        show_default="a run's own",
    ),
]
PowerControl = Annotated[
    bool | None,
    typer.Option(
        "--power-control",
        help="Let policies choose the users' powers.",
        show_default="as the config or the policies have it",
    ),
]
EpisodeSlots = Annotated[
    int | None,
    typer.Option(
        help="The length of an episode.",
        show_default="100 where slots are linked; with tasks, at least five times the longest deadline",
    ),
]
Seed = Annotated[int, typer.Option(help="Seed of the channels.")]
Workers = Annotated[int | None, typer.Option(help="Local processes.", show_default="one for each core")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.", show_default="this machine")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier output.")]
POLICIES_ARGUMENT = typer.Argument(
    help="Baselines (wmmse, or with options wmmse:tolerance=3e-4), included agents, run folders, and your own "
    "functions (my_file.py:fn or module:fn). LABEL=POLICY gives any of them a label."
)
PolicyNames = Annotated[list[str], POLICIES_ARGUMENT]


def scenario_of(
    name: "str | Scenario | None",
    overrides: list[str] | None,
    channels: Any = None,
    groups: list["PolicyGroup"] | None = None,
) -> "Scenario":
    """The named scenario, else a dataset's, else the policies' own, else the default; then the overrides."""
    from baselines.evaluation.resolve import choose_scenario
    from jcsmc_gym import Scenario
    from jcsmc_gym.config.reader import parse_overrides

    source = name or choose_scenario(groups or [], None, channels)
    return Scenario.load(source, **parse_overrides(overrides or []))


def running(workers: int | None, scheduler: str | None) -> dict[str, Any]:
    """The keywords that say where work runs. A command always shows its progress."""
    return {"workers": workers, "scheduler": scheduler, "progress": True}


def check_output(paths: list[Path], overwrite: bool) -> None:
    """Fail before the work if it could not be saved."""
    from jcsmc_gym.io.safe import check_writable

    for path in paths:
        if path.exists() and not overwrite:
            refuse(f"{path} exists; pass --overwrite or choose another name")
    check_writable(paths[0].parent)


def list_of(option: str, text: str) -> list[Any]:
    """Comma-separated values, read as a YAML list."""
    from jcsmc_gym import InputError
    from jcsmc_gym.config.reader import parse_value

    try:
        return parse_value(f"[{text}]")
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def refuse(message: str) -> None:
    from jcsmc_gym import InputError

    raise InputError(message)
