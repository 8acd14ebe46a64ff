"""`jcsmc reproduce`, `jcsmc sweep` and `jcsmc tune`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jcsmc_cli import options as opt
from jcsmc_cli import user_code
from jcsmc_cli.channel_flags import with_channel_flags
from jcsmc_cli.policies import env_keywords, labelled, policy_groups
from jcsmc_cli.tables import show

_QUICK_DRAWS = 8
_SWEEP_COLUMNS = {
    "rate_mbps": ("Rate (Mbit/s)", 1, ".1f"),
    "late_share": ("Late tasks (%)", 100, ".1f"),
    "reward": ("Reward", 1, ".4g"),
}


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
        draws = _QUICK_DRAWS if quick else 100
    out = out or Path("results") / f"paper-{draws}"
    tables = baselines.reproduce(
        out,
        figures,
        draws=draws,
        seed=seed,
        tolerance=tolerance,
        accelerate_benchmarks=accelerate_benchmarks,
        policies=policy_groups(agent or [], user_code.offered(code), "default", "drawn"),
        **opt.running(workers, scheduler),
    )
    for name, table in tables.items():
        _say_written(out / name, table)


@with_channel_flags
def sweep(
    field: Annotated[str, typer.Argument(help="A scenario field, such as bs_power_dbm or queue.arrival_mbps.")],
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
    offloading: opt.Offloading = None,
    env: opt.EnvId = None,
    draws: Annotated[int, typer.Option(help="Channel draws at each value.")] = 100,
    seed: opt.Seed = 0,
    episode_slots: opt.EpisodeSlots = None,
    channels: Any = None,
    reward: user_code.Reward = None,
    power_control: opt.PowerControl = None,
    extension: user_code.Extensions = None,
    code: user_code.CodeFiles = None,
    workers: opt.Workers = None,
    scheduler: opt.Scheduler = None,
) -> None:
    """Plot policies against a scenario field. Run it again to continue, or with more values or draws to extend."""
    import agents

    out = out or Path("results") / f"sweep-{field}"
    if steps is not None and not train:
        opt.refuse("--steps: it is for the agents of --train")
    changes = {} if steps is None else {"total_steps": steps}
    names = labelled("CONFIG", train or [])
    configs = {label: agents.TrainConfig.load(name, **changes) for label, name in names.items()}
    chosen_reward, extensions = user_code.loaded("--reward", reward), user_code.extensions_of(extension)
    offered = [*user_code.offered(code), *(extensions or ())]
    groups = policy_groups(policies or [], offered, chosen_reward, channels, env=env_keywords(env))
    own_scenarios = {config.scenario for config in configs.values()}
    source = scenario or (own_scenarios.pop() if len(own_scenarios) == 1 and overrides else None)
    table = agents.sweep(
        field,
        opt.list_of("--values", values),
        groups,
        out,
        opt.scenario_of(source, overrides, channels, groups) if source or overrides else None,
        train=configs,
        reward=chosen_reward,
        power_control=power_control,
        extensions=extensions,
        code=offered,
        offloading=offloading,
        draws=draws,
        seed=seed,
        episode_slots=episode_slots,
        channels=channels,
        **opt.running(workers, scheduler),
    )
    show(_sweep_cells(table, field))
    _say_written(out / "sweep", table)


@with_channel_flags
def tune(
    baseline: Annotated[
        str, typer.Argument(help="optimum or heuristic (the sensing margin), max-weight or, with tasks, any baseline.")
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
    channels: Any = None,
    power_control: opt.PowerControl = None,
    extension: user_code.Extensions = None,
    workers: opt.Workers = None,
    scheduler: opt.Scheduler = None,
) -> None:
    """Tune a baseline on slots that no evaluation uses."""
    import baselines
    from baselines.policies import parse_spec

    system = opt.scenario_of(scenario, overrides, channels)
    more: dict[str, Any] = opt.running(workers, scheduler) | {"power_control": bool(power_control)}
    more |= {"extensions": user_code.extensions_of(extension), "tries": tries, "episode_slots": episode_slots}
    table = baselines.tune(baseline, system, offloading, n_slots=slots, seed=seed, channels=channels, **more)
    cells = [list(table), *([f"{value:.6g}" for value in row] for row in table.to_numpy())]
    if system.tasks:  # few settings of many options
        show([["Option", *(f"#{at + 1}" for at in table.index)], *map(list, zip(*cells, strict=True))])
    else:
        show(cells, text_columns=0)
    name, given = parse_spec(baseline)
    best = given | {key: f"{value:.4g}" for key, value in table.drop(columns="merit").iloc[0].items()}
    typer.echo(f"Best: {name}:{','.join(f'{key}={value}' for key, value in best.items())}")


def _sweep_cells(table: Any, field: str) -> list[list[str]]:
    """A row for each policy and value. With tasks, the table has many metrics, and the main ones are shown."""
    from baselines.evaluation.results.text import interval_text

    rows, counts = [], {"draws": "Draws", "infeasible": "Infeasible", "missed": "Violations", "failed": "Failed"}
    shown = {metric: column for metric, column in _SWEEP_COLUMNS.items() if metric in set(table["metric"])}
    for (series, x), own in table.groupby(["series", "x"], sort=False):
        values = own.set_index("metric")[["mean", "low", "high"]]
        means = []
        for metric, (_, factor, spec) in shown.items():
            mean, low, high = factor * values.loc[metric]
            means.append(interval_text(mean, low, high, spec))
        rows.append([series, str(x), *means, *(f"{own[name].iloc[0]:g}" for name in counts)])
    return [["Policy", field, *(heading for heading, *_ in shown.values()), *counts.values()], *rows]


def _say_written(stem: Path, table: Any) -> None:
    failed = f"; some draws failed, with their errors in {stem}.jsonl" if table["failed"].any() else ""
    typer.echo(f"Wrote {stem}.png, .pdf and .csv{failed}")
