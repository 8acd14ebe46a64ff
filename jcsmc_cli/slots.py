"""`jcsmc solve` and `jcsmc dataset`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from jcsmc_cli import options as opt
from jcsmc_cli.channel_flags import ChannelSource, with_channel_flags
from jcsmc_cli.tables import Rows, show

if TYPE_CHECKING:
    from baselines import Solution
    from jcsmc_gym import Channels, Scenario


class _SolvedSlot(NamedTuple):
    """All that `jcsmc solve` prints."""

    solver: str  # as it was typed, with any options
    offloading: str
    scenario: "Scenario"
    solution: "Solution"
    upper_bound_mbps: float | None


@with_channel_flags
def solve(
    solver: Annotated[str, typer.Argument(help="A solver, or one with options: wmmse:tolerance=3e-4.")] = "optimum",
    scenario: opt.ScenarioName = None,
    overrides: opt.Overrides = None,
    offloading: opt.Offloading = None,
    seed: opt.Seed = 0,
    channels: ChannelSource = None,
    slot: Annotated[int, typer.Option(help="Which slot of --channels, or of their test block, from 0.")] = 0,
    bound: Annotated[bool, typer.Option("--bound", help="Give the upper bound too.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Solve one slot."""
    import baselines
    from baselines.policies import parse_spec
    from baselines.solvers.registry import check_solver
    from jcsmc_gym.registry import DEFAULT, how_to_remove, problem_name

    chosen_scenario = opt.scenario_of(scenario, overrides, channels)
    section = problem_name(chosen_scenario)
    if section != DEFAULT:
        opt.refuse(
            f"{section}: they last many slots, but `jcsmc solve` solves one. Use `jcsmc evaluate` or, to solve the "
            f"paper's problem on the same links, {how_to_remove(section)}"
        )
    slot_channels = _channels_of_slot(chosen_scenario, channels, slot, seed)
    name, options = parse_spec(solver)
    asked_mode = options.pop("offloading", offloading)
    mode, checked_options = check_solver(name, chosen_scenario, asked_mode, options)
    if bound and checked_options.power_control:
        opt.refuse("--bound: it holds only for users at full power; leave it or power_control out")

    solution = baselines.solve(name, chosen_scenario, slot_channels, mode, **options)
    upper_bound_mbps = None
    if bound:
        bounded_scenario = chosen_scenario
        if solution.decoding_order:  # the solver has searched for the order, and the bound must hold for that one
            bounded_scenario = chosen_scenario.replace(decoding_order=solution.decoding_order)
        upper_bound_mbps = baselines.upper_bound(bounded_scenario, slot_channels, mode)

    solved = _SolvedSlot(solver, mode, chosen_scenario, solution, upper_bound_mbps)
    if as_json:
        typer.echo(json.dumps(_json_record(solved), indent=1))
    else:
        _print_summary(solved)
        show(_user_rows(solved))


def dataset(
    out: Annotated[Path, typer.Argument(help="The file to write: .npz or .mat.")],
    slots: Annotated[int, typer.Option(help="How many.")] = 1000,
    solver: Annotated[str, typer.Option(help="The solver whose decisions are stored.")] = "optimum",
    scenario: opt.ScenarioName = None,
    overrides: opt.Overrides = None,
    offloading: opt.Offloading = None,
    seed: opt.Seed = 0,
    overwrite: opt.Overwrite = False,
    workers: opt.Workers = None,
    scheduler: opt.Scheduler = None,
) -> None:
    """Write solved slots, for supervised learning."""
    from baselines import Dataset
    from jcsmc_gym.io.arrays import is_matlab

    chosen_scenario = opt.scenario_of(scenario, overrides)
    is_matlab(out)  # refuses other endings
    opt.check_output([out], overwrite)
    pool_keywords = opt.pool_keywords(workers, scheduler)
    data = Dataset.generate(chosen_scenario, slots, solver, offloading, seed=seed, **pool_keywords)
    data.save(out)
    n_violations = (~data.feasible).sum()
    typer.echo(f"Wrote {slots:,} slots to {out}; {n_violations:,} violate the sensing threshold.")


def _channels_of_slot(scenario: "Scenario", source: ChannelSource, slot: int, seed: int) -> "Channels":
    """Return one slot of a channel file's test block, or one that the user's function or the scenario draws."""
    import numpy as np

    from jcsmc_gym import Channels, limits
    from jcsmc_gym.config.callable_ref import CallableRef
    from jcsmc_gym.envs.channel_function import draw_with
    from jcsmc_gym.envs.recording import open_recording

    recording = open_recording(scenario, source)
    if recording is not None:
        test_slots = recording.block("test")
        limits.check_count("--slot", slot, len(test_slots) - 1, least=0)
        return test_slots[slot]

    limits.check_count("--slot", slot, 0, least=0)  # only one slot is drawn
    drawn = Channels.draw(scenario, seed=seed)  # which also checks the seed
    function = CallableRef.of(source)
    if function is None:
        return drawn
    return draw_with(function, scenario, 1, np.random.default_rng(seed))[0]


def _json_record(solved: _SolvedSlot) -> dict[str, object]:
    from jcsmc_gym.io.versions import FORMAT_VERSIONS

    solution = solved.solution
    decision = solution.decision
    record: dict[str, object] = {
        "format_version": FORMAT_VERSIONS["results"],
        "solver": solved.solver,
        "offloading": solved.offloading,
    }
    if solved.upper_bound_mbps is not None:
        record["upper_bound_mbps"] = solved.upper_bound_mbps
    for name in ("feasible", "converged", "iterations", "message", "decoding_order"):
        record[name] = getattr(solution, name)
    for name, values in vars(solution.outcome).items():
        record[name] = values.tolist()
    record["beam"] = {"re": decision.beam.real.tolist(), "im": decision.beam.imag.tolist()}
    record["bs_share"] = decision.bs_share.tolist()
    if decision.user_power_w is not None:
        record["user_power_w"] = decision.user_power_w.tolist()
    record["history_mbps"] = solution.history.tolist()
    record["scenario"] = solved.scenario.model_dump(mode="json")
    return record


def _print_summary(solved: _SolvedSlot) -> None:
    scenario = solved.scenario
    solution = solved.solution
    outcome = solution.outcome

    convergence = "converged" if solution.converged else "not converged"
    effort = f"{solution.iterations} iterations, {convergence}"
    lines = {"Solver": f"{solved.solver}, {solved.offloading} offloading: {effort}"}
    if solution.message:
        lines["Note"] = solution.message
    lines["Rate"] = f"{outcome.rate_mbps:.2f} Mbit/s"
    if solved.upper_bound_mbps is not None:
        lines["Upper bound"] = f"{solved.upper_bound_mbps:.2f} Mbit/s"
    verdict = "met" if solution.feasible else "VIOLATED"
    threshold_db = scenario.min_sensing_sinr_db
    lines["Sensing"] = f"{outcome.sensing_sinr_db:.2f} dB; the threshold of {threshold_db:g} dB is {verdict}"
    budget_w = scenario.bs_power_w
    lines["Power"] = f"beam {outcome.beam_power_w:.4g} W, CPU {outcome.cpu_power_w:.4g} W, of {budget_w:.4g} W"
    lines["Cloud link"] = f"{outcome.cloud_link_mbps:.2f} Mbit/s"
    if solution.decoding_order:
        lines["Order"] = ", ".join(map(str, solution.decoding_order))

    for label, text in lines.items():
        typer.echo(f"{label:13}{text}")


def _user_rows(solved: _SolvedSlot) -> Rows:
    outcome = solved.solution.outcome
    decision = solved.solution.decision
    columns = {
        "Uplink (Mbit/s)": outcome.uplink_rate_mbps,
        "Base station": outcome.bs_rate_mbps,
        "Cloud": outcome.cloud_rate_mbps,
        "BS share": decision.bs_share,
    }
    if decision.user_power_w is not None:
        columns["Power (mW)"] = 1e3 * decision.user_power_w

    rows = [["User", *columns]]
    for user in range(solved.scenario.n_users):
        cells = [f"{values[user]:.2f}" for values in columns.values()]
        rows.append([str(user), *cells])
    return rows
