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


def mean_s(name: str, scenario: Scenario, n_slots: int, repeats: int = 1, **options: float) -> float:
    """The mean time of a solve on the first slots of one seed, after a warm-up."""
    slots = Channels.draw(scenario, 20)
    solve(name, scenario, slots[-1], **options)
    times_s = []
    for slot in slots[:n_slots]:
        times_s.append(best_s(partial(solve, name, scenario, slot, **options), repeats))
    return np.mean(times_s)


def best_s(work: Callable[[], object], repeats: int = 1) -> float:
    """The shortest time that the work takes."""
    times_s = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times_s.append(time.perf_counter() - start)
    return min(times_s)


def rebuilt(program: Repeated) -> str:
    """Compile the step anew with its parameters as constants, as CVX does in the paper's code."""
    for parameter in program.problem.parameters():
        parameter.value = program[parameter]
    cp.Problem(program.problem.objective, program.problem.constraints).solve(cp.CLARABEL, ignore_dpp=True)
    return ""


def solve_slots(seed: int) -> None:
    for channels in Channels.draw(Scenario(), 20, seed=seed):
        solve("optimum", Scenario(), channels)


def against_the_papers_code() -> None:
    with patch.multiple(_Shortcut, solve=rebuilt, value=Repeated.value):
        rebuilt_s = mean_s("wmmse", Scenario(), 4, tolerance=3e-4)
    optimum_s = mean_s("optimum", Scenario(), 4, repeats=3)
    report("rebuilt WMMSE-AO at 3e-4 / optimum, time", rebuilt_s / optimum_s, at_least=200)


def with_many_antennas() -> None:
    small_s = mean_s("optimum", Scenario(), 20, repeats=3)
    large_s = mean_s("optimum", Scenario(n_antennas=256), 20, repeats=3)
    report("optimum at 256 / at 8 antennas, time", large_s / small_s, at_most=2)


def with_many_users() -> None:
    scenario = Scenario(n_users=10)
    ratios = []
    for slot in Channels.draw(scenario, 10):
        binary_s = best_s(partial(solve, "optimum", scenario, slot, "binary"))
        partial_s = best_s(partial(solve, "optimum", scenario, slot, "partial"), repeats=3)
        ratios.append(binary_s / partial_s)
    report("binary / partial at 10 users, mean over slots", np.mean(ratios), at_most=150)
    report("binary / partial at 10 users, worst slot", np.max(ratios), at_most=150)


def with_two_workers() -> None:
    jobs = [partial(solve_slots, seed) for seed in range(40)]
    one_s = []
    two_s = []
    for _ in range(3):  # the best round leaves out the workers' start
        one_s.append(best_s(partial(Pool(1).run, jobs, "")))
        two_s.append(best_s(partial(Pool(2).run, jobs, "")))
    report("two workers / one, speed", min(one_s) / min(two_s), at_least=1.7)


def main() -> None:
    against_the_papers_code()
    with_many_antennas()
    with_many_users()
    with_two_workers()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
