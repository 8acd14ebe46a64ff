"""`jcsmc reproduce`, `jcsmc sweep` and `jcsmc tune`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jcsmc_cli import options as opt
from jcsmc_cli import user_code
from jcsmc_cli.channel_flags import ChannelSource, with_channel_flags
from jcsmc_cli.policies import by_label, policy_groups, reference_of
from jcsmc_cli.systems import SystemTexts, extensions_of, load_systems, typed_for
from jcsmc_cli.tables import Rows, show

if TYPE_CHECKING:
    import pandas as pd

    from agents import TrainConfig

_USUAL_DRAWS = 100
_QUICK_DRAWS = 8
_COUNT_HEADINGS = {"draws": "Draws", "infeasible": "Infeasible", "missed": "Violations", "failed": "Failed"}


def reproduce(
    figures: Annotated[
        list[str] | None,
        typer.Argument(
            help="By default all: convergence, offloading-and-order, feasibility, rate-vs-floor, rate-vs-power, "
            "rate-vs-users, beampatterns."
        ),
    ] = None,
    out: Annotated[Path | None, typer.Option(help="The folder.", show_default="results/paper-DRAWS")] = None,
    quick: Annotated[bool, typer.Option("--quick", help=f"Short for --draws {_QUICK_DRAWS}.")] = False,
    draws: Annotated[int | None, typer.Option(help="Channel draws at each point.", show_default="100")] = None,
    seed: opt.Seed = 0,
    tolerance: Annotated[float, typer.Option(help="WMMSE-AO's stopping rule; the default is the authors'.")] = 3e-4,
    accelerate_benchmarks: Annotated[
        bool, typer.Option("--accelerate-benchmarks", help="Accelerate the single-tier, exhaustive and random tiers.")
    ] = False,
    agent: Annotated[
        list[str] | None,
        typer.Option(metavar="[LABEL=]POLICY", help="Draw this on the three rate figures too. May be repeated."),
    ] = None,
    code: user_code.CodeFiles = None,
    workers: opt.Workers = None,
    scheduler: opt.Scheduler = None,
) -> None:
    """Make the paper's figures. Run it again to continue."""
    import baselines

    if draws is None:
        draws = _QUICK_DRAWS if quick else _USUAL_DRAWS
    if out is None:
        out = Path("results") / f"paper-{draws}"
    groups = policy_groups(agent, user_code.load_code_files(code), reward="default", channels="drawn")
    tables = baselines.reproduce(
        out,
        figures,
        draws=draws,
        seed=seed,
        tolerance=tolerance,
        accelerate_benchmarks=accelerate_benchmarks,
        policies=groups,
        **opt.pool_keywords(workers, scheduler),
    )
    for name, table in tables.items():
        _say_written(out / name, table)


@with_channel_flags
def sweep(
    field: Annotated[
        str,
        typer.Argument(
            help="A scenario field such as bs_power_dbm, or an extension's argument such as Ris.n_elements."
        ),
    ],
    values: Annotated[str, typer.Option(metavar="A,B,C", help="The field's values.")],
    policies: Annotated[list[str] | None, opt.POLICIES_ARGUMENT] = None,
    train: Annotated[
        list[str] | None,
        typer.Option(metavar="[LABEL=]CONFIG", help="Train an agent of this config at each value. May be repeated."),
    ] = None,
    steps: Annotated[str | None, typer.Option(help="Steps for each --train.", show_default="the config's")] = None,
    out: Annotated[Path | None, typer.Option(help="The folder.", show_default="results/sweep-FIELD")] = None,
    scenario: opt.ScenarioName = None,
    overrides: opt.Overrides = None,
    system: SystemTexts = None,
    offloading: opt.Offloading = None,
    env: opt.EnvId = None,
    draws: Annotated[int, typer.Option(help="Channel draws at each value.")] = _USUAL_DRAWS,
    seed: opt.Seed = 0,
    episode_slots: opt.DrawSlots = None,
    channels: ChannelSource = None,
    reward: user_code.Reward = None,
    power_control: opt.PowerControl = None,
    extension: user_code.Extensions = None,
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[LABEL=]COLUMN",
            help="Draw this too: power, fairness, detection, crb, violations, a metric of queues or tasks such as "
            "delay_ms, or your function of the info (my_file.py:fn). May be repeated.",
        ),
    ] = None,
    no_optimum: Annotated[bool, typer.Option("--no-optimum", help="Neither solve nor draw the reference.")] = False,
    reference: opt.Reference = None,
    code: user_code.CodeFiles = None,
    workers: opt.Workers = None,
    scheduler: opt.Scheduler = None,
) -> None:
    """Plot policies against a scenario field. Run it again to continue, or with more values or draws to extend."""
    import agents

    if out is None:
        out = Path("results") / f"sweep-{field}"
    configs = _training_configs(train, steps)
    chosen_reward = user_code.load_if_code("--reward", reward)
    extensions = user_code.load_extensions(extension)
    systems = load_systems(system)
    known_code = user_code.load_code_files(code) + extensions_of(systems)
    if extensions:
        known_code += extensions
    load = partial(policy_groups, code=known_code, reward=chosen_reward, channels=channels)
    groups = load(policies, env=env)
    field_values = typed_for(field, opt.list_of("--values", values))

    chosen_scenario = None  # which leaves the choice to the policies and configs
    trained_scenarios = {config.scenario for config in configs.values()}
    if scenario:
        chosen_scenario = opt.scenario_of(scenario, overrides)
    elif overrides and len(trained_scenarios) == 1:
        chosen_scenario = opt.scenario_of(trained_scenarios.pop(), overrides)
    elif overrides:
        chosen_scenario = opt.scenario_of(None, overrides, channels, groups)

    table = agents.sweep(
        field,
        field_values,
        groups,
        out,
        chosen_scenario,
        systems=systems,
        train=configs,
        columns=user_code.load_columns(by_label("COLUMN", column)),
        optimum=not no_optimum,
        reference=reference_of(reference, [*configs, *(group.name for group in groups)], load),
        reward=chosen_reward,
        power_control=power_control,
        extensions=extensions,
        code=known_code,
        offloading=offloading,
        draws=draws,
        seed=seed,
        episode_slots=episode_slots,
        channels=channels,
        **opt.pool_keywords(workers, scheduler),
    )
    show(_sweep_rows(table, field))
    _say_written(out / "sweep", table)
    if column:
        typer.echo(f"Each column has its figure in {out / 'sweep'}-COLUMN.png and .pdf")
    if systems:
        typer.echo("Infeasible slots count as violations. The CSV has the paired differences from the first system.")


@with_channel_flags
def tune(
    baseline: Annotated[
        str,
        typer.Argument(
            help="optimum, heuristic or greedy (the sensing margin), max-weight or, with tasks, any baseline."
        ),
    ],
    scenario: opt.ScenarioName = None,
    overrides: opt.Overrides = None,
    offloading: Annotated[str | None, typer.Option(help="partial or binary.", show_default="partial")] = None,
    slots: Annotated[
        int | None, typer.Option(help="Slots for each setting tried.", show_default="2,000, or 20,000 with tasks")
    ] = None,
    tries: Annotated[
        int | None, typer.Option(help="With tasks, the settings to try.", show_default="40 for each option")
    ] = None,
    seed: opt.Seed = 0,
    episode_slots: opt.EpisodeSlots = None,
    channels: ChannelSource = None,
    power_control: opt.PowerControl = None,
    extension: user_code.Extensions = None,
    workers: opt.Workers = None,
    scheduler: opt.Scheduler = None,
) -> None:
    """Tune a baseline on slots that no evaluation uses."""
    import baselines
    from baselines.evaluation.problem import evaluation_of
    from jcsmc_gym.envs.options import options_of_problem

    chosen_scenario = opt.scenario_of(scenario, overrides, channels)
    table = baselines.tune(
        baseline,
        chosen_scenario,
        offloading,
        n_slots=slots,
        seed=seed,
        channels=channels,
        power_control=bool(power_control),
        extensions=user_code.load_extensions(extension),
        tries=tries,
        episode_slots=episode_slots,
        **opt.pool_keywords(workers, scheduler),
    )
    tuner = evaluation_of(options_of_problem(chosen_scenario)).tuner()
    if tuner.has_many_options:
        show(_row_for_each_option(table))
    else:
        show(_row_for_each_setting(table), text_columns=0)
    typer.echo(f"Best: {_with_best_options(baseline, table)}")


def _training_configs(texts: list[str] | None, steps: str | None) -> dict[str, "TrainConfig"]:
    """Return the configs that the `--train` flags name, by their labels."""
    from agents import TrainConfig

    changes = {}
    if steps is not None:
        if not texts:
            opt.refuse("--steps: it is for the agents of --train")
        changes["total_steps"] = steps
    return {label: TrainConfig.load(name, **changes) for label, name in by_label("CONFIG", texts).items()}


def _sweep_rows(table: "pd.DataFrame", field: str) -> Rows:
    """Return a heading, and a row for each policy and each value of the field."""
    from baselines.evaluation.results.text import interval_text

    metrics = set(table["metric"])
    columns = {metric: column for metric, column in table.attrs["printed_columns"].items() if metric in metrics}
    metric_headings = [column.heading for column in columns.values()]
    counts = {count: heading for count, heading in _COUNT_HEADINGS.items() if count in table}
    rows = [["Policy", field, *metric_headings, *counts.values()]]
    for (series, x), point in table.groupby(["series", "x"], sort=False):
        intervals = point.set_index("metric")[["mean", "low", "high"]]
        row = [series, str(x)]
        for metric, column in columns.items():
            mean, low, high = column.factor * intervals.loc[metric]
            row.append(interval_text(mean, low, high, column.number_format))
        for count in counts:
            row.append(f"{point[count].iloc[0]:g}")
        rows.append(row)
    return rows


def _say_written(stem: Path, table: "pd.DataFrame") -> None:
    message = f"Wrote {stem}.png, .pdf and .csv"
    if table["failed"].any():
        message += f"; some draws failed, with their errors in {stem}.jsonl"
    typer.echo(message)


def _row_for_each_setting(table: "pd.DataFrame") -> Rows:
    rows = [list(table.columns)]
    for values in table.to_numpy():
        rows.append([f"{value:.6g}" for value in values])
    return rows


def _row_for_each_option(table: "pd.DataFrame") -> Rows:
    setting_numbers = [f"#{index + 1}" for index in table.index]
    columns = zip(*_row_for_each_setting(table), strict=True)
    return [["Option", *setting_numbers], *map(list, columns)]


def _with_best_options(baseline: str, table: "pd.DataFrame") -> str:
    """Return the baseline with the options of the table's first row, as one would type it."""
    from baselines.policies import parse_spec

    name, fixed_options = parse_spec(baseline)
    best_row = table.drop(columns="merit").iloc[0]
    tuned_options = {key: f"{value:.4g}" for key, value in best_row.items()}
    assignments = [f"{key}={value}" for key, value in (fixed_options | tuned_options).items()]
    return f"{name}:{','.join(assignments)}"
