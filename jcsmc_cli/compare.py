"""`jcsmc evaluate` and `jcsmc report`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jcsmc_cli import options as opt
from jcsmc_cli.tables import show

if TYPE_CHECKING:
    from agents import Comparison

Out = Annotated[Path | None, typer.Option(help="A folder for results.json, slots.csv, table.tex and report.html.")]


def evaluate(
    policies: opt.PolicyNames,
    scenario: opt.ScenarioName = None,
    overrides: opt.Overrides = None,
    offloading: opt.Offloading = None,
    slots: Annotated[int | None, typer.Option(help="By default 1,000, or all of --channels.")] = None,
    seed: opt.Seed = 0,
    episode_slots: Annotated[int | None, typer.Option(help="The length of an episode.")] = None,
    channels: opt.ChannelsFile = None,
    layout: opt.Layout = None,
    noise_normalised: opt.NoiseNormalised = False,
    out: Out = None,
    overwrite: opt.Overwrite = False,
    workers: opt.Workers = None,
    scheduler: opt.Scheduler = None,
) -> None:
    """Compare baselines and agents on the same slots."""
    import agents

    system = opt.scenario_of(scenario, overrides, channels, policies)
    recorded = opt.channels_of(system, channels, layout, noise_normalised)
    _check(out, overwrite)
    comparison = agents.evaluate(
        policies,
        system,
        offloading=offloading,
        n_slots=slots,
        seed=seed,
        episode_slots=episode_slots,
        channels=recorded,
        workers=workers,
        scheduler=scheduler,
        progress=True,
    )
    _present(comparison, out)


def report(
    results: Annotated[Path, typer.Argument(help="A results.json, or its folder.")],
    out: Out = None,
    overwrite: opt.Overwrite = False,
) -> None:
    """Show saved results again, and write their files anew."""
    import agents

    comparison = agents.Comparison.load(results)
    _check(out, overwrite)
    _present(comparison, out)


def _check(out: Path | None, overwrite: bool) -> None:
    from agents.comparison.results import FILES

    if out is not None:
        opt.check_output([out / name for name in FILES], overwrite)


def _present(comparison: "Comparison", out: Path | None) -> None:
    from agents.comparison.text import caption, difference_cells, summary_cells

    show(summary_cells(comparison), text_columns=2)
    typer.echo(caption(comparison))
    heading, *pairs = difference_cells(comparison)
    if pairs:  # the report has every pair
        show([heading, *(row for row in pairs if row[0] == pairs[0][0])], text_columns=2)
    if out is not None:
        comparison.save(out)
        typer.echo(f"Report: {out / 'report.html'}")
