"""Solver speed, as ratios within one run: python benchmarks/solvers.py"""

import time
from collections.abc import Callable
from functools import partial
from unittest.mock import patch

import cvxpy as cp
import numpy as np
from harness import report
from threadpoolctl import threadpool_limits

from baselines import solve
from baselines.solvers.convex import Repeated, _Shortcut
from baselines.workers.pool import Pool
from jcsmc_gym import Channels, Scenario


def mean_s(name: str, scenario: Scenario, n_slots: int, *arguments: str, repeats: int = 1, **options: float) -> float:
    """Seconds a solve on the first slots of one seed, after a warm-up."""
    slots = Channels.draw(scenario, 20)
    solve(name, scenario, slots[-1], *arguments, **options)
    return np.mean(
        [best_s(partial(solve, name, scenario, slots[i], *arguments, **options), repeats) for i in range(n_slots)]
    )


def best_s(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def rebuilt(program: Repeated) -> str:
    """Compile the step anew with its parameters as constants, as CVX does in the paper's code."""
    for parameter in program.problem.parameters():
        parameter.value = program[parameter]
    cp.Problem(program.problem.objective, program.problem.constraints).solve(cp.CLARABEL, ignore_dpp=True)
    return ""


def solve_slots(seed: int) -> None:
    for channels in Channels.draw(Scenario(), 20, seed=seed):
        solve("optimum", Scenario(), channels)


def main() -> None:
    optimum_s = mean_s("optimum", Scenario(), 20, repeats=3)
    with patch.multiple(_Shortcut, solve=rebuilt, value=Repeated.value):
        rebuilt_s = mean_s("wmmse", Scenario(), 4, tolerance=3e-4)
    report(
        "rebuilt WMMSE-AO at 3e-4 / optimum, time",
        rebuilt_s / mean_s("optimum", Scenario(), 4, repeats=3),
        at_least=200,
    )
    large_s = mean_s("optimum", Scenario(n_antennas=256), 20, repeats=3)
    report("optimum at 256 / at 8 antennas, time", large_s / optimum_s, at_most=2)
    many = Scenario(n_users=10)
    ratios = [
        best_s(partial(solve, "optimum", many, slot, "binary"), 1) / best_s(partial(solve, "optimum", many, slot), 3)
        for slot in Channels.draw(many, 10)
    ]
    report("binary / partial at 10 users, mean over slots", np.mean(ratios), at_most=150)
    report("binary / partial at 10 users, worst slot", np.max(ratios), at_most=150)

    jobs = [partial(solve_slots, seed) for seed in range(40)]
    rounds = [[best_s(partial(Pool(workers).run, jobs, ""), 1) for workers in (1, 2)] for _ in range(3)]
    one_s, two_s = np.min(rounds, 0)  # the best round leaves out the workers' start
    report("two workers / one, speed", one_s / two_s, at_least=1.7)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
