"""Solvers beside those of release 0.1.0, on the same slots and one thread: python benchmarks/release.py [SOLVER ...]

It needs a git clone. The two versions take turns slot by slot, so that a busy moment hits both.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import report

ROOT, RELEASE = Path(__file__).parents[1], "e2bb848"
# Solver, mode, preset, slots, solves of each slot, and the least speed-up.
CASES = [
    ("heuristic", "partial", "paper", 20, 30, 10),
    ("heuristic", "binary", "paper", 20, 30, 10),
    ("optimum", "partial", "paper", 30, 3, 2),
    ("optimum", "binary", "paper", 30, 2, 2),
    ("optimum", "partial", "overloaded", 10, 1, 4),
    ("optimum", "binary", "overloaded", 10, 1, 4),
    ("wmmse", "partial", "paper", 10, 1, 8),
    ("admm", "binary", "paper", 6, 1, 4),
]
SERVER = """
import json, sys, time
from baselines import solve
from jcsmc_gym import Channels, Scenario
for line in sys.stdin:
    name, mode, preset, seed, repeats, options = json.loads(line)
    scenario, times = Scenario.load(preset), []
    for _ in range(repeats):
        channels = Channels.draw(scenario, seed=seed)  # anew, since the release keeps its filters with them
        start = time.perf_counter()
        solution = solve(name, scenario, channels, mode, **options)
        times.append(time.perf_counter() - start)
    print(json.dumps([min(times), float(solution.outcome.rate_mbps)]), flush=True)
"""


def server(folder: Path) -> subprocess.Popen:
    variables = os.environ | {"PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", SERVER], cwd=folder, env=variables, **pipes)


def ask(process: subprocess.Popen, *request: object) -> list[float]:
    """The seconds taken and the rate."""
    print(json.dumps(request), file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def main(names: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        with server(Path(folder)) as old, server(ROOT) as new:
            for name, mode, preset, n_slots, repeats, least in CASES:
                if names and name not in names:
                    continue
                ask(old, name, mode, preset, 999, 1, {"tolerance": 0.1} if name in ("wmmse", "admm") else {})
                ask(new, name, mode, preset, 999, 1, {})  # so that nothing is compiled on the clock
                rows = [
                    [ask(each, name, mode, preset, seed, repeats, {}) for each in (old, new)] for seed in range(n_slots)
                ]
                (old_s, old_mbps), (new_s, new_mbps) = np.mean(rows, 0)
                label = f"{name}, {mode}, {preset}: {1e3 * new_s:.3g} ms, {new_mbps / old_mbps - 1:+.2%} rate"
                report(label, old_s / new_s, at_least=least)


if __name__ == "__main__":
    main(sys.argv[1:])
