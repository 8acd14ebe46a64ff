"""The wait for the compiler, beside that of an earlier commit: python benchmarks/compiling.py [COMMIT]

Each time is that of a new process, first with an empty cache and then with the cache that this leaves.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from harness import RELEASE, ROOT, checkout, report

FIRST_STEP = """
import gymnasium
env = gymnasium.make("jcsmc_gym:JCSMC-Partial-v0")
env.reset(seed=0)
env.step(env.action_space.sample())"""
FIRST_COMPARISON = """
import agents
agents.evaluate(["general-partial", "wmmse", "heuristic"], "paper", n_slots=20)"""


class Work(NamedTuple):
    """A program, and how often to time it. Short times are noisy, so they are measured more often."""

    code: str
    n_cold_runs: int
    n_warm_runs: int


WORK = {
    "first step": Work(FIRST_STEP, n_cold_runs=3, n_warm_runs=20),
    "first comparison": Work(FIRST_COMPARISON, n_cold_runs=1, n_warm_runs=3),
}


def run_s(folder: Path, code: str, cache: Path) -> float:
    """Return the time of a new process that runs the code with the packages in this folder."""
    variables = os.environ | {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": str(cache), "JCSMC_QUIET": "1"}
    start_s = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], cwd=folder, env=variables, check=True)
    return time.perf_counter() - start_s


def shortest_times_s(old_folder: Path, code: str, caches: list[Path]) -> tuple[float, float]:
    """Return the shortest times of the old and of today's packages, which take turns, once with each cache."""
    old_times_s = []
    times_s = []
    for cache in caches:
        old_times_s.append(run_s(old_folder, code, cache / "old"))
        times_s.append(run_s(ROOT, code, cache / "new"))
    return min(old_times_s), min(times_s)


def main(commit: str = RELEASE) -> None:
    with checkout(commit) as old_folder:
        for folder in (old_folder, ROOT):
            subprocess.run([sys.executable, "-m", "compileall", "-q", "jcsmc_gym", "baselines", "agents"], cwd=folder)
        for name, work in WORK.items():
            with tempfile.TemporaryDirectory() as scratch:
                empty_caches = [Path(scratch, str(index)) for index in range(work.n_cold_runs)]
                old_cold_s, cold_s = shortest_times_s(old_folder, work.code, empty_caches)
                filled_caches = [empty_caches[0]] * work.n_warm_runs
                old_warm_s, warm_s = shortest_times_s(old_folder, work.code, filled_caches)
            print(f"{name}, cold and warm: {cold_s:.1f} s, {warm_s:.2f} s", end="; ")
            print(f"{commit}: {old_cold_s:.1f} s, {old_warm_s:.2f} s")
            report(f"{name}, cold time over {commit}'s", cold_s / old_cold_s, at_most=2)
            report(f"{name}, warm speed over {commit}'s", old_warm_s / warm_s, at_least=0.95)


if __name__ == "__main__":
    main(*sys.argv[1:])
