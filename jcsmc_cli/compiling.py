"""`jcsmc compile`, and the second process that compiles ahead while any other command waits for the compiler.

To learn the types of an entry's arguments, a small example is first run as plain Python.
"""

import atexit
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

if TYPE_CHECKING:
    from jcsmc_gym import JCSMCVectorEnv
    from jcsmc_gym.compiling import Arguments, entry

_MOST_PROCESSES = 4


def compile_all() -> None:
    """Compile the whole simulation now, as for a container image or before a cluster job."""
    typer.echo("Compiling whatever is not yet in the cache. This takes up to two minutes.")
    n_processes = min(_usable_cores(), _MOST_PROCESSES)
    for _ in range(n_processes - 1):
        start_compiling_ahead()

    calls = list(entry_calls())
    for function, arguments in reversed(calls):  # the other processes begin at the other end
        function.precompile(arguments)
    for function, arguments in calls:  # this waits for the other processes, and replaces damaged code
        function.compile(arguments)
    typer.echo("Done.")


def with_compiling_ahead(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command, so that the first entry that it misses in the cache starts a process that compiles the others."""

    @wraps(command)
    def run(**arguments: object) -> None:
        from jcsmc_gym.compiling.waiting import cache_miss_callbacks

        cache_miss_callbacks.append(_start_once_if_wanted)
        try:
            command(**arguments)
        finally:
            cache_miss_callbacks.remove(_start_once_if_wanted)

    return run


@cache
def _start_once_if_wanted() -> None:
    if os.environ.get("JCSMC_COMPILE_AHEAD") != "0" and _usable_cores() > 1:
        with suppress(OSError):  # the command can do without it
            start_compiling_ahead()


def start_compiling_ahead() -> None:
    """Start a process that compiles every entry that no other has begun. It ends with this one at the latest."""
    import_paths = [str(Path(__file__).parents[1])]
    if os.environ.get("PYTHONPATH"):
        import_paths.append(os.environ["PYTHONPATH"])
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(import_paths), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-m", "jcsmc_cli.compiling", str(os.getpid())]
    null = subprocess.DEVNULL
    process = subprocess.Popen(command, env=variables, stdin=null, stdout=null, stderr=null)
    atexit.register(process.wait)
    atexit.register(process.kill)  # the last to be registered runs first


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def entry_calls() -> Iterator[tuple["entry", "Arguments"]]:
    """Yield every entry that this process has not compiled, with arguments of the types that it is used with.

    Each example's entries come last first, because a command that waits for them compiles them from the first on.
    """
    from jcsmc_gym.compiling import entry

    calls: dict[entry, Arguments] = {}
    for run_example in (_default_env, _comparison, _other_dynamics, _other_problems, _sensing_metrics, _changed_links):
        n_earlier_calls = len(calls)
        entry.recorded_calls = calls
        try:
            run_example()
        finally:
            entry.recorded_calls = None
        new_calls = list(calls.items())[n_earlier_calls:]
        yield from reversed(new_calls)


def _stepped_env(**keywords: Any) -> "JCSMCVectorEnv":
    from jcsmc_gym import JCSMCVectorEnv

    envs = JCSMCVectorEnv(1, **keywords)
    envs.reset(seed=0)
    envs.step(envs.action_space.low)  # type: ignore[attr-defined]
    return envs


def _default_env() -> None:
    _stepped_env()


def _comparison() -> None:
    from baselines.solvers import starts
    from baselines.solvers.problem import SlotProblem
    from baselines.solvers.solve import solve
    from jcsmc_gym import Channels, Scenario, beampattern
    from jcsmc_gym.slot_batches import to_slot_batch

    _stepped_env(beam="structured", observation="structured")
    scenario = Scenario()
    channels = Channels.draw(scenario)
    beampattern(scenario, channels, channels.cloud, [0])
    problem = SlotProblem(to_slot_batch(scenario, channels))
    starts.meeting_threshold(problem, starts.heuristic_starts(problem, problem.target_z), 1.0)
    starts.toward_threshold(problem, problem.target_z)
    solve("heuristic", scenario, channels)
    solve("optimum", scenario, channels, starts=1)


def _other_dynamics() -> None:
    _stepped_env(scenario="mobile", queues=True, beam="subspace")
    _stepped_env(scenario={"sic_residual": 0.01})


def _other_problems() -> None:
    from baselines.evaluation.adapters import solver_policy
    from baselines.evaluation.policy import PolicyInput
    from baselines.evaluation.problem import evaluation_of
    from jcsmc_gym import Scenario
    from jcsmc_gym.registry import PROBLEMS, SECTIONS

    for section in SECTIONS:
        scenario = Scenario.load(PROBLEMS[section].preset)
        _stepped_env(scenario=scenario.replace(access="sdma"), **{section: True})
        envs = _stepped_env(scenario=scenario, **{section: True})
        options = envs._config.options
        policy_input = PolicyInput(None, {}, envs._simulator.estimate_under)
        for name in evaluation_of(options).strong_baselines:
            solver_policy(name, {}, envs.scenario, options)(policy_input)


def _sensing_metrics() -> None:
    from jcsmc_gym import Channels, Scenario, angle_crb_rad2

    scenario = Scenario()
    channels = Channels.draw(scenario)
    angle_crb_rad2(scenario, channels, channels.cloud)


def _changed_links() -> None:
    from jcsmc_gym import Channels, Scenario
    from jcsmc_gym.physics.slot import simulate_batch, target_decisions
    from jcsmc_gym.slot_batches import to_slot_batch

    scenario = Scenario()
    slot = to_slot_batch(scenario, Channels.draw(scenario))
    simulate_batch(slot, target_decisions(slot, share=0.5), change_links=lambda _links: None)


def _compile_ahead(parent_id: int) -> None:
    from baselines.workers.parent import end_with_parent

    end_with_parent(parent_id)
    for function, arguments in entry_calls():
        function.precompile(arguments)


if __name__ == "__main__":
    _compile_ahead(parent_id=int(sys.argv[1]))
