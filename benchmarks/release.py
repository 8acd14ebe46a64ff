"""The speed of the envs and solvers over that of an earlier commit: python benchmarks/release.py [COMMIT]

It needs a git clone. The two versions run on one thread and take turns, so that a busy moment hits both.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from harness import RELEASE, ROOT, checkout, report

LEAST_RATIO = 0.95
STRUCTURED = {"beam": "structured", "observation": "structured"}
# An env's id, its keywords, the number of envs (0 for the single env), and the steps of one turn.
ENVS = {
    "single env": ("JCSMC-Partial-v0", {}, 0, 1000),
    "single env, binary, structured": ("JCSMC-Binary-v0", STRUCTURED, 0, 300),
    "single env, queues": ("JCSMC-Queue-Partial-v0", {"scenario": "bursty"}, 0, 500),
    "1,024 envs": ("JCSMC-Partial-v0", {}, 1024, 20),
    "256 envs, structured": ("JCSMC-Partial-v0", STRUCTURED, 256, 10),
    "1,024 envs, queues": ("JCSMC-Queue-Partial-v0", {"scenario": "bursty"}, 1024, 20),
}
ENV_TURNS = 40
# A solver, its offloading mode, a preset, the slots, and the turns at each slot.
SOLVERS = [
    ("optimum", "partial", "paper", 40, 7),
    ("optimum", "binary", "paper", 40, 7),
    ("optimum", "partial", "overloaded", 120, 3),  # rounding changes the search's path in a few slots, so it takes many
    ("optimum", "binary", "overloaded", 120, 3),
]
SERVER = """
import json, sys, time
import gymnasium as gym
from baselines import solve
from jcsmc_gym import Channels, Scenario

def env_s(env_id, keywords, n_envs, n_steps):
    env = gym.make_vec(env_id, n_envs, **keywords) if n_envs else gym.make(env_id, **keywords)
    env.action_space.seed(0)
    env.reset(seed=0)
    env.step(action := env.action_space.sample())
    start = time.perf_counter()
    for _ in range(n_steps):
        if env.step(action)[3] is True:
            env.reset()
    return time.perf_counter() - start

def solver_s(name, mode, preset, seed):
    scenario = Scenario.load(preset)
    channels = Channels.draw(scenario, seed=seed)
    start = time.perf_counter()
    solve(name, scenario, channels, mode)
    return time.perf_counter() - start

for line in sys.stdin:
    function, *arguments = json.loads(line)
    print(globals()[function](*arguments), flush=True)
"""


def server(folder: Path) -> subprocess.Popen:
    variables = os.environ | {"PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", SERVER], cwd=folder, env=variables, **pipes)


def best_times_s(servers: list[subprocess.Popen], n_turns: int, *request: object) -> np.ndarray:
    """For each server, its shortest time. That leaves out the turn in which it compiles."""
    times_s = np.empty((n_turns, len(servers)))
    for turn, index in np.ndindex(times_s.shape):
        print(json.dumps(request), file=servers[index].stdin, flush=True)
        times_s[turn, index] = float(servers[index].stdout.readline())
    return times_s.min(0)


def main(commit: str = RELEASE) -> None:
    with checkout(commit) as folder, server(folder) as old, server(ROOT) as new:
        for label, case in ENVS.items():
            old_s, new_s = best_times_s([old, new], ENV_TURNS, "env_s", *case)
            report(label, old_s / new_s, at_least=LEAST_RATIO)
        for *case, n_slots, n_turns in SOLVERS:
            old_s, new_s = sum(best_times_s([old, new], n_turns, "solver_s", *case, seed) for seed in range(n_slots))
            report(", ".join(case), old_s / new_s, at_least=LEAST_RATIO)


if __name__ == "__main__":
    main(*sys.argv[1:])
