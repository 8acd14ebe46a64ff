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

WORK = {
    "first step": """
import gymnasium
env = gymnasium.make("jcsmc_gym:JCSMC-Partial-v0")
env.reset(seed=0)
env.step(env.action_space.sample())""",
    "first comparison": """
import agents
agents.evaluate(["general-partial", "wmmse", "heuristic"], "paper", n_slots=20)""",
}


def cold_and_warm_s(folder: Path, code: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": cache, "JCSMC_QUIET": "1"}
        subprocess.run([sys.executable, "-m", "compileall", "-q", "jcsmc_gym", "baselines", "agents"], cwd=folder)
        times_s = []
        for _ in range(3):
            start_s = time.perf_counter()
            subprocess.run([sys.executable, "-c", code], cwd=folder, env=variables, check=True)
            times_s.append(time.perf_counter() - start_s)
    return times_s[0], min(times_s[1:])


def main(commit: str = RELEASE) -> None:
    with checkout(commit) as old:
        for name, code in WORK.items():
            (old_cold_s, old_warm_s), (cold_s, warm_s) = (cold_and_warm_s(each, code) for each in (old, ROOT))
            print(
                f"{name}: {cold_s:.1f} s cold and {warm_s:.2f} s warm; {commit}: {old_cold_s:.1f} s, {old_warm_s:.2f} s"
            )
            report(f"{name}, cold time over {commit}'s", cold_s / old_cold_s, at_most=0.5)
            report(f"{name}, warm speed over {commit}'s", old_warm_s / warm_s, at_least=0.95)


if __name__ == "__main__":
    main(*sys.argv[1:])
