"""`jcsmc evaluate`, `jcsmc report` and `jcsmc curves`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jcsmc_cli import options as opt
from jcsmc_cli import user_code
from jcsmc_cli.channel_flags import ChannelSource, with_channel_flags
from jcsmc_cli.policies import by_label, policy_groups, reference_of
from jcsmc_cli.systems import SystemTexts, extensions_of, load_systems
from jcsmc_cli.tables import show

if TYPE_CHECKING:
    from agents import Comparison

Out = Annotated[
    Path | None,
    typer.Option(
        help="A folder for results.json, slots.csv, table.tex and report.html.", show_default="nothing is saved"
    ),
]
MixedModes = Annotated[bool, typer.Option("--mixed-modes", help="Subtract partial and binary policies too.")]


@with_channel_flags
def evaluate(
    policies: opt.PolicyNames,
    scenario: opt.ScenarioName = None,
    family: opt.FamilyName = None,
    overrides: opt.Overrides = None,
    system: SystemTexts = None,
    offloading: opt.Offloading = None,
    env: opt.EnvId = None,
    slots: Annotated[
        int | None,
        typer.Option(help="How many.", show_default="1,000 (20,000 with tasks), or the channels' test block"),
    ] = None,
    seed: opt.Seed = 0,
    episode_slots: opt.EpisodeSlots = None,
    channels: ChannelSource = None,
    reward: user_code.Reward = None,
    power_control: opt.PowerControl = None,
    extension: user_code.Extensions = None,
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[LABEL=]COLUMN",
            help="Show power, fairness, detection, crb, or your function of the info (my_file.py:fn). May be repeated.",
        ),
    ] = None,
    reference: opt.Reference = None,
    code: user_code.CodeFiles = None,
    bound: Annotated[bool, typer.Option("--bound", help="With queues, show the gap to an upper bound.")] = False,
    mixed_modes: MixedModes = False,
    out: Out = None,
    overwrite: opt.Overwrite = False,
    workers: opt.Workers = None,
    scheduler: opt.Scheduler = None,
) -> None:
    """Compare baselines, agents and your functions on the same slots.

    An agent that was trained on a channel file is scored on it, unless you pass --channels drawn.
    """
    import agents
    from jcsmc_gym import Family

    chosen_reward = user_code.load_if_code("--reward", reward)
    extensions = user_code.load_extensions(extension)
    systems = load_systems(system)
    known_code = user_code.load_code_files(code) + extensions_of(systems)
    if extensions:
        known_code += extensions
    load = partial(policy_groups, code=known_code, reward=chosen_reward, channels=channels, curves=True)
    groups = load(policies, env=env)
    columns = user_code.load_columns(by_label("COLUMN", column))

    # What stays None is chosen by the policies. --set changes the family if one is named, and otherwise the scenario.
    chosen_family = None
    chosen_scenario = None
    if family and family != "none":
        chosen_family = Family.load(family, **opt.changes_of(overrides))
        if scenario:
            chosen_scenario = opt.scenario_of(scenario, overrides=None)
    elif scenario or overrides or family == "none":
        chosen_scenario = opt.scenario_of(scenario, overrides, channels, groups)

    _check_output_folder(out, overwrite)
    comparison = agents.evaluate(
        groups,
        chosen_scenario,
        systems=systems,
        family=chosen_family,
        offloading=offloading,
        n_slots=slots,
        seed=seed,
        episode_slots=episode_slots,
        channels=channels,
        reward=chosen_reward,
        power_control=power_control,
        extensions=extensions,
        columns=columns,
        reference=reference_of(reference, [group.name for group in groups], load),
        bound=bound,
        **opt.pool_keywords(workers, scheduler),
    )
    _save_and_print(comparison, out, mixed_modes)


def report(
    results: Annotated[Path, typer.Argument(help="A results.json, or its folder.")],
    mixed_modes: MixedModes = False,
    out: Out = None,
    overwrite: opt.Overwrite = False,
) -> None:
    """Show saved results again, and write their files anew."""
    import agents

    comparison = agents.Comparison.load(results)
    _check_output_folder(out, overwrite)
    _save_and_print(comparison, out, mixed_modes)


def curves(
    runs: Annotated[list[str], typer.Argument(help="Run folders or folders of seeds. LABEL=RUN gives one a label.")],
    metric: Annotated[
        str | None,
        typer.Option(help="score, reward or rate_mbps.", show_default="the one that chose the runs' best models"),
    ] = None,
    out: Annotated[Path, typer.Option(help="A folder for learning.png, .pdf and .csv.")] = Path("results/curves"),
    overwrite: opt.Overwrite = False,
) -> None:
    """Draw learning curves over seeds, with the baselines as lines."""
    import agents

    files = [out / f"learning.{suffix}" for suffix in ("png", "pdf", "csv")]
    opt.check_output(files, overwrite)
    agents.learning_curves(by_label("RUN", runs), out, metric=metric)
    typer.echo(f"Wrote {out / 'learning'}.png, .pdf and .csv")


def _check_output_folder(out: Path | None, overwrite: bool) -> None:
    from baselines.evaluation.results.comparison import FILES

    if out is not None:
        opt.check_output([out / name for name in FILES], overwrite)


def _save_and_print(comparison: "Comparison", out: Path | None, mixed_modes: bool) -> None:
    try:
        if out is not None:  # first, so that a fault in printing loses nothing
            comparison.save(out, mixed_modes=mixed_modes)
    finally:
        _print(comparison, mixed_modes)
    if out is not None:
        typer.echo(f"Report: {out / 'report.html'}")


def _print(comparison: "Comparison", mixed_modes: bool) -> None:
    from baselines.evaluation.results.comparison import statistics_of
    from baselines.evaluation.results.plain_intervals import plain_note
    from baselines.evaluation.results.text import difference_cells, modes_note, summary_cells

    statistics = statistics_of(comparison)
    summary = summary_cells(statistics)
    if "Mode" in summary[0]:
        show(summary, text_columns=2)
    else:
        show(summary, text_columns=1)
    typer.echo(comparison.caption)

    heading, *pairs = difference_cells(statistics, mixed_modes, _first_rows(comparison))
    if pairs:
        show([heading, *pairs], text_columns=2)
    for note in (plain_note([heading, *pairs]), modes_note(statistics, mixed_modes)):
        if note:
            typer.echo(note)


def _first_rows(comparison: "Comparison") -> list[str]:
    """Return the rows whose differences from the later ones are printed. The report has the other pairs too."""
    table = comparison.table()
    if "system" not in table:
        return list(table.drop_duplicates("offloading").index)
    first_policies = table.drop_duplicates(["offloading", "system"]).index
    in_first_system = table.drop_duplicates("policy_name").index
    if len(in_first_system) == 1:
        return list(in_first_system)
    return [*first_policies, *in_first_system]
