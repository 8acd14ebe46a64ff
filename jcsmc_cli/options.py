"""Options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer

if TYPE_CHECKING:
    from baselines.evaluation.policy_groups import PolicyGroup
    from jcsmc_gym import Scenario
    from jcsmc_gym.envs.recording import ChannelsLike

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
_TASK_EPISODE_SLOTS = "with tasks, at least five times the longest deadline"
EpisodeSlots = Annotated[
    int | None,
    typer.Option(
        help="The length of an episode.",
        show_default=f"100 where slots are linked, else 10, or 1 in a family; {_TASK_EPISODE_SLOTS}",
    ),
]
DrawSlots = Annotated[
    int | None,
    typer.Option(
        help="The length of an episode, which is one draw.",
        show_default=f"100 where slots are linked, else 1; {_TASK_EPISODE_SLOTS}",
    ),
]
Seed = Annotated[int, typer.Option(help="Seed of the channels.")]
Workers = Annotated[int | None, typer.Option(help="Local processes.", show_default="one for each core")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.", show_default="this machine")
]
Reference = Annotated[
    str | None,
    typer.Option(
        metavar="POLICY",
        help="The policy, or its label, that the others are measured against.",
        show_default="optimum, or greedy if an extension changes the links or the info",
    ),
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
    channels: "ChannelsLike" = None,
    groups: list["PolicyGroup"] | None = None,
) -> "Scenario":
    """Return the named scenario, else a dataset's, else the policies' own, else the default, changed by `--set`."""
    from baselines.evaluation.choices import choose_scenario
    from jcsmc_gym import Scenario

    if name:
        return Scenario.load(name, **changes_of(overrides))
    implied = choose_scenario(groups or [], None, channels)
    return Scenario.load(implied, **changes_of(overrides))


def changes_of(overrides: list[str] | None) -> dict[str, Any]:
    """Return the settings that the `--set` flags change."""
    from jcsmc_gym.config.reader import parse_overrides

    return parse_overrides(overrides or [])


def pool_keywords(workers: int | None, scheduler: str | None) -> dict[str, Any]:
    """Return the keywords that say where work runs. A command always shows its progress."""
    return {"workers": workers, "scheduler": scheduler, "progress": True}


def check_output(paths: list[Path], overwrite: bool) -> None:
    """Refuse to begin work whose results could not be saved to these files, which are in one folder."""
    from jcsmc_gym.io.safe import check_writable

    for path in paths:
        if path.exists() and not overwrite:
            refuse(f"{path} exists; pass --overwrite or choose another name")
    check_writable(paths[0].parent)


def list_of(option: str, text: str) -> list[Any]:
    """Return an option's comma-separated values, read as a YAML list."""
    from jcsmc_gym import InputError
    from jcsmc_gym.config.reader import parse_value

    try:
        return parse_value(f"[{text}]")
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def refuse(message: str) -> NoReturn:
    """Raise an `InputError`. Its package is imported only now, because the help does not need it."""
    from jcsmc_gym import InputError

    raise InputError(message)
