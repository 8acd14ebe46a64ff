"""`jcsmc compile`, and the process that compiles ahead while another waits for the compiler.

To learn the types of an entry's arguments, a small piece of work is first run as plain Python.
"""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any

import typer


def compile_all() -> None:
    """Compile the whole simulation now, as for a container image or before a cluster job."""
    from jcsmc_gym.compiling.waiting import start_compiling_ahead, usable_cores

    typer.echo("Compiling whatever is not yet in the cache. This takes up to a minute.")
    for _ in range(min(usable_cores(), 4) - 1):
        start_compiling_ahead()
    calls = list(entry_calls())
    _compile_unclaimed(calls[::-1])  # the other processes begin at the other end
    for function, arguments in calls:
        function.compile(arguments)
    typer.echo("Done.")


def entry_calls() -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Every entry with its arguments. Within each piece of work, they are in the opposite order to their first use."""
    from jcsmc_gym.compiling import entry

    calls: dict[entry, tuple[Any, ...]] = {}
    for work in (_default_env, _comparison, _other_dynamics, _tasks):
        n_before, entry.calls = len(calls), calls
        try:
            work()
        finally:
            entry.calls = None
        yield from list(calls.items())[n_before:][::-1]


def _compile_unclaimed(calls: Any) -> None:
    from jcsmc_gym.compiling.cache import InUse

    for function, arguments in calls:
        with suppress(InUse):
            function.compile(arguments, wait=False)


def _step(**keywords: Any) -> None:
    from jcsmc_gym import JCSMCVectorEnv

    envs = JCSMCVectorEnv(1, **keywords)
    envs.reset(seed=0)
    envs.step(envs.action_space.low)  # type: ignore[attr-defined]


def _default_env() -> None:
    _step()


def _comparison() -> None:
    from baselines.solvers import starts
    from baselines.solvers.problem import Problem
    from baselines.solvers.solve import solve
    from jcsmc_gym import Channels, Scenario, beampattern
    from jcsmc_gym.slot_batches import to_slot_batch

    _step(beam="structured", observation="structured")
    scenario = Scenario()
    channels = Channels.draw(scenario)
    beampattern(scenario, channels, channels.cloud, [0])
    problem = Problem(to_slot_batch(scenario, channels))
    starts.meeting_threshold(problem, starts.heuristic_starts(problem, problem.target_z), 1.0)
    starts.toward_threshold(problem, problem.target_z)
    solve("heuristic", scenario, channels)
    solve("optimum", scenario, channels, starts=1)


def _other_dynamics() -> None:
    _step(scenario="mobile", queues=True, beam="subspace")


def _tasks() -> None:
    from baselines.schedulers.registry import Scheduler
    from jcsmc_gym import JCSMCVectorEnv

    envs = JCSMCVectorEnv(1, "deadlines", tasks=True)
    envs.reset(seed=0)
    envs.step(envs.action_space.low)  # type: ignore[attr-defined]
    for name in ("priced", "max-weight", "edf"):
        Scheduler(name, envs.scenario, {}).decide(envs._engine.now.estimate)


if __name__ == "__main__":
    from filelock import FileLock, Timeout

    from baselines.workers.parent import end_with_parent

    parent_id, *locks = sys.argv[1:]
    end_with_parent(int(parent_id))
    with suppress(Timeout), ExitStack() as stack:
        for lock in locks:
            stack.enter_context(FileLock(lock, timeout=0))
        _compile_unclaimed(entry_calls())
