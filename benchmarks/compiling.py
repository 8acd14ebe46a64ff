"""The wait for the compiler, beside that of an earlier commit: python benchmarks/compiling.py [COMMIT]

Each time is that of a new process, first with an empty cache and then with the cache that this leaves.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import RELEASE, ROOT, checkout, report

FIRST_STEP = """
import gymnasium
env = gymnasium.make("jcsmc_gym:JCSMC-Partial-v0")
env.reset(seed=0)
env.step(env.action_space.sample())"""
FIRST_COMPARISON = """
import agents
agents.evaluate(["general-partial", "wmmse", "heuristic"], "paper", n_slots=20)"""

# The code, and how often to time it cold and warm. Short times are noisy, so they are measured more often.
WORK = {"first step": (FIRST_STEP, 3, 20), "first comparison": (FIRST_COMPARISON, 1, 3)}


def run_s(folder: Path, code: str, cache: Path) -> float:
    variables = os.environ | {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": str(cache), "JCSMC_QUIET": "1"}
    start_s = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], cwd=folder, env=variables, check=True)
    return time.perf_counter() - start_s


def least_s(folders: list[Path], code: str, caches: list[Path]) -> list[float]:
    """The folders take turns, once with each cache, and each one's shortest time counts."""
    turns = [[run_s(folder, code, cache / folder.name) for folder in folders] for cache in caches]
    return [min(times_s) for times_s in zip(*turns, strict=True)]


def main(commit: str = RELEASE) -> None:
    with checkout(commit) as old:
        folders = [old, ROOT]
        for folder in folders:
            subprocess.run([sys.executable, "-m", "compileall", "-q", "jcsmc_gym", "baselines", "agents"], cwd=folder)
        for name, (code, n_cold, n_warm) in WORK.items():
            with tempfile.TemporaryDirectory() as scratch:
                caches = [Path(scratch, str(index)) for index in range(n_cold)]
                old_cold_s, cold_s = least_s(folders, code, caches)
                old_warm_s, warm_s = least_s(folders, code, caches[:1] * n_warm)
            print(f"{name}, cold and warm: {cold_s:.1f} s, {warm_s:.2f} s", end="; ")
            print(f"{commit}: {old_cold_s:.1f} s, {old_warm_s:.2f} s")
            report(f"{name}, cold time over {commit}'s", cold_s / old_cold_s, at_most=0.5)
            report(f"{name}, warm speed over {commit}'s", old_warm_s / warm_s, at_least=0.95)


if __name__ == "__main__":
    main(*sys.argv[1:])
