"""`jcsmc solve` and `jcsmc dataset`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jcsmc_cli import options as opt
from jcsmc_cli.channel_flags import with_channel_flags
from jcsmc_cli.tables import show

if TYPE_CHECKING:
    from baselines import Solution
    from jcsmc_gym import Scenario


@with_channel_flags
def solve(
    solver: Annotated[str, typer.Argument(help="A solver, or one with options: wmmse:tolerance=3e-4.")] = "optimum",
    scenario: opt.ScenarioName = None,
    overrides: opt.Overrides = None,
    offloading: opt.Offloading = None,
    seed: opt.Seed = 0,
    channels: Any = None,
    slot: Annotated[int, typer.Option(help="Which slot of --channels, or of their test block, from 0.")] = 0,
    bound: Annotated[bool, typer.Option("--bound", help="Give the upper bound too.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Solve one slot."""
    import numpy as np

    import baselines
    from baselines.policies import parse_spec
    from baselines.solvers.registry import check_solver
    from jcsmc_gym import Channels, limits
    from jcsmc_gym.config.callable_ref import CallableRef
    from jcsmc_gym.envs.channel_function import draw_with
    from jcsmc_gym.envs.recording import open_recording
    from jcsmc_gym.simulation import WITHOUT_TASKS

    system = opt.scenario_of(scenario, overrides, channels)
    if system.tasks is not None:
        opt.refuse(
            "tasks: they last many slots, but `jcsmc solve` solves one. Use `jcsmc evaluate` or, to solve the paper's "
            f"problem on the same links, {WITHOUT_TASKS}"
        )
    recording = open_recording(system, channels)
    recorded = recording.block("test") if recording else None
    limits.check_count("--slot", slot, len(recorded) - 1 if recorded else 0, least=0)
    state = recorded[slot] if recorded else Channels.draw(system, seed=seed)
    if function := CallableRef.of(channels):
        state = draw_with(function, system, 1, np.random.default_rng(seed))[0]
    name, options = parse_spec(solver)
    offloading, settings = check_solver(name, system, options.pop("offloading", offloading), options)
    if bound and settings.power_control:
        opt.refuse("--bound: it holds only for users at full power; leave it or power_control out")
    solution = baselines.solve(name, system, state, offloading, **options)
    facts: dict[str, Any] = {"solver": solver, "offloading": offloading}
    if bound:
        searched = solution.decoding_order
        bounded = system.replace(decoding_order=searched) if searched else system
        facts["upper_bound_mbps"] = baselines.upper_bound(bounded, state, offloading)
    if as_json:
        typer.echo(json.dumps(_as_json(facts, system, solution), indent=1))
    else:
        _describe(facts, system, solution)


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

    system = opt.scenario_of(scenario, overrides)
    is_matlab(out)  # refuses other endings
    opt.check_output([out], overwrite)
    data = Dataset.generate(system, slots, solver, offloading, seed=seed, **opt.running(workers, scheduler))
    data.save(out)
    typer.echo(f"Wrote {slots:,} slots to {out}; {(~data.feasible).sum():,} violate the sensing threshold.")


def _as_json(facts: dict[str, Any], scenario: "Scenario", solution: "Solution") -> dict[str, Any]:
    from jcsmc_gym.io.versions import FORMAT_VERSIONS

    beam = solution.decision.beam
    return {
        "format_version": FORMAT_VERSIONS["results"],
        **facts,
        **{key: getattr(solution, key) for key in ("feasible", "converged", "iterations", "message", "decoding_order")},
        **{key: value.tolist() for key, value in vars(solution.outcome).items()},
        "beam": {"re": beam.real.tolist(), "im": beam.imag.tolist()},
        "bs_share": solution.decision.bs_share.tolist(),
        **({} if solution.decision.user_power_w is None else {"user_power_w": solution.decision.user_power_w.tolist()}),
        "history_mbps": solution.history.tolist(),
        "scenario": scenario.model_dump(mode="json"),
    }


def _describe(facts: dict[str, Any], scenario: "Scenario", solution: "Solution") -> None:
    outcome = solution.outcome
    state = "converged" if solution.converged else "not converged"
    lines = {
        "Solver": f"{facts['solver']}, {facts['offloading']} offloading: {solution.iterations} iterations, {state}",
        "Note": solution.message,
        "Rate": f"{outcome.rate_mbps:.2f} Mbit/s",
        "Upper bound": f"{facts['upper_bound_mbps']:.2f} Mbit/s" if "upper_bound_mbps" in facts else "",
        "Sensing": f"{outcome.sensing_sinr_db:.2f} dB; the threshold of {scenario.min_sensing_sinr_db:g} dB is "
        + ("met" if solution.feasible else "VIOLATED"),
        "Power": f"beam {outcome.beam_power_w:.4g} W, CPU {outcome.cpu_power_w:.4g} W, of {scenario.bs_power_w:.4g} W",
        "Cloud link": f"{outcome.cloud_link_mbps:.2f} Mbit/s",
        "Order": ", ".join(map(str, solution.decoding_order or ())),
    }
    typer.echo("\n".join(f"{label:13}{text}" for label, text in lines.items() if text))
    columns = (outcome.uplink_rate_mbps, outcome.bs_rate_mbps, outcome.cloud_rate_mbps, solution.decision.bs_share)
    rows = [[str(user), *(f"{values[user]:.2f}" for values in columns)] for user in range(scenario.n_users)]
    heading = ["User", "Uplink (Mbit/s)", "Base station", "Cloud", "BS share"]
    if (powers_w := solution.decision.user_power_w) is not None:
        heading, rows = (
            [*heading, "Power (mW)"],
            [[*row, f"{1e3 * w:.2f}"] for row, w in zip(rows, powers_w, strict=True)],
        )
    show([heading, *rows])
