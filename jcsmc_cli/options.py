"""Options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from jcsmc_gym import Channels, Scenario

ScenarioName = Annotated[str | None, typer.Option("--scenario", help="A preset, or a YAML, TOML or JSON file.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change one setting. May be repeated.")
]
Offloading = Annotated[str | None, typer.Option(help="partial or binary. By default, each policy's own mode.")]
Seed = Annotated[int, typer.Option(help="Seed of the channels.")]
Workers = Annotated[int | None, typer.Option(help="Local processes. By default, one for each core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier output.")]
ChannelsFile = Annotated[Path | None, typer.Option("--channels", help="Your own channels, in .npz or .mat.")]
Layout = Annotated[str | None, typer.Option(help="The axes of `uplink`, such as NKT: antennas, users, slots.")]
NoiseNormalised = Annotated[
    bool, typer.Option("--noise-normalised", help="The file's channels are divided by the noise amplitude.")
]
PolicyNames = Annotated[
    list[str],
    typer.Argument(help="Baselines (wmmse, or with options wmmse:tolerance=3e-4), shipped agents and run folders."),
]


def scenario_of(
    name: str | None, overrides: list[str] | None, channels: Path | None = None, policies: list[str] | None = None
) -> "Scenario":
    """The named scenario, else a dataset's, else the one that the agents were trained on, else the default."""
    from jcsmc_gym import Scenario
    from jcsmc_gym.config.reader import parse_overrides
    from jcsmc_gym.files.channel_files import stored_scenario

    source: Any = name or (channels and stored_scenario(channels))
    if not source and policies:
        from agents.comparison.entrants import enter, trained_scenario

        source = trained_scenario(enter(policies))
    return Scenario.load(source or {}, **parse_overrides(overrides or []))


def channels_of(
    scenario: "Scenario", path: Path | None, layout: str | None, noise_normalised: bool
) -> "Channels | None":
    from jcsmc_gym import Channels

    check_channel_options(path, layout, noise_normalised)
    return None if path is None else Channels.load(scenario, path, layout=layout, noise_normalised=noise_normalised)


def check_channel_options(path: Path | None, layout: str | None, noise_normalised: bool) -> None:
    if path is None and (layout or noise_normalised):
        refuse("--layout and --noise-normalised describe a file; expected --channels too")


def check_output(paths: list[Path], overwrite: bool) -> None:
    """Fail before the work if it could not be saved."""
    from jcsmc_gym.files.safe import check_writable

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
