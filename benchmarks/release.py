"""The speed of the envs, solvers and evaluations over that of an earlier commit: python benchmarks/release.py [COMMIT]

It needs a git clone. The two versions take turns on one core, so that a busy moment hits both.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import RELEASE, ROOT, checkout, report

LEAST_RATIO = 0.9
STRUCTURED = {"beam": "structured", "observation": "structured"}
ENV_TURNS = 40
EVALUATION_TURNS = 5


class EnvCase(NamedTuple):
    env_id: str
    keywords: dict[str, str]
    n_envs: int  # 0 for the single env
    n_steps: int  # in one turn


class SolverCase(NamedTuple):
    solver: str
    offloading: str
    preset: str
    n_slots: int
    n_turns: int  # at each slot


class EvaluationCase(NamedTuple):
    policies: list[str]  # a wrapper's name stands for a model that was trained under it
    preset: str
    n_slots: int


ENVS = {
    "single env": EnvCase("JCSMC-Partial-v0", {}, n_envs=0, n_steps=1000),
    "single env, binary, structured": EnvCase("JCSMC-Binary-v0", STRUCTURED, n_envs=0, n_steps=300),
    "single env, queues": EnvCase("JCSMC-Queue-Partial-v0", {"scenario": "bursty"}, n_envs=0, n_steps=500),
    "1,024 envs": EnvCase("JCSMC-Partial-v0", {}, n_envs=1024, n_steps=20),
    "256 envs, structured": EnvCase("JCSMC-Partial-v0", STRUCTURED, n_envs=256, n_steps=10),
    "1,024 envs, queues": EnvCase("JCSMC-Queue-Partial-v0", {"scenario": "bursty"}, n_envs=1024, n_steps=20),
    "single env, tasks": EnvCase("JCSMC-Tasks-v0", {}, n_envs=0, n_steps=300),
    "256 envs, tasks": EnvCase("JCSMC-Tasks-v0", {}, n_envs=256, n_steps=20),
}
EVALUATIONS = {
    "evaluation": EvaluationCase(["general-partial", "heuristic"], "paper", n_slots=300),
    "evaluation, VecNormalize": EvaluationCase(["VecNormalize"], "paper", n_slots=300),
    "evaluation, VecFrameStack": EvaluationCase(["VecFrameStack"], "paper", n_slots=300),
    "evaluation, tasks": EvaluationCase(["tasks-agent", "edf"], "deadlines", n_slots=20_000),
    "evaluation, VecNormalize, tasks": EvaluationCase(["VecNormalize"], "deadlines", n_slots=20_000),
    "evaluation, VecFrameStack, tasks": EvaluationCase(["VecFrameStack"], "deadlines", n_slots=20_000),
}
SOLVERS = [
    SolverCase("optimum", "partial", "paper", n_slots=40, n_turns=7),
    SolverCase("optimum", "binary", "paper", n_slots=40, n_turns=7),
    # Here, rounding changes the search's path in a few slots, so it takes many.
    SolverCase("optimum", "partial", "overloaded", n_slots=120, n_turns=3),
    SolverCase("optimum", "binary", "overloaded", n_slots=120, n_turns=3),
]
# Each version runs this program. It reads a function's name and keywords from each line, and prints the time.
SERVER = """
import json, sys, time
import gymnasium as gym
from baselines import solve
from jcsmc_gym import Channels, Scenario

def env_s(env_id, keywords, n_envs, n_steps):
    if n_envs:
        env = gym.make_vec(env_id, n_envs, **keywords)
    else:
        env = gym.make(env_id, **keywords)
    env.action_space.seed(0)
    env.reset(seed=0)
    action = env.action_space.sample()
    env.step(action)
    start = time.perf_counter()
    for _ in range(n_steps):
        truncated = env.step(action)[3]
        if truncated is True:  # a vector env gives an array, and resets itself
            env.reset()
    return time.perf_counter() - start

def solver_s(name, mode, preset, seed):
    scenario = Scenario.load(preset)
    channels = Channels.draw(scenario, seed=seed)
    start = time.perf_counter()
    solve(name, scenario, channels, mode)
    return time.perf_counter() - start

def wrapped_model(wrapper, preset):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize
    env_id = {"paper": "JCSMC-Partial-v0", "deadlines": "JCSMC-Tasks-v0"}[preset]
    wrap = {"VecNormalize": VecNormalize, "VecFrameStack": lambda env: VecFrameStack(env, 2)}[wrapper]
    env = wrap(DummyVecEnv([lambda: gym.make(env_id)]))
    return PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(64)

def evaluation_s(policies, preset, n_slots):
    import agents
    if policies[0].startswith("Vec"):
        policies = [wrapped_model(policies[0], preset)]
    start = time.perf_counter()
    # With a column of one's own, the optimum of an earlier turn is not used again.
    agents.evaluate(policies, preset, n_slots=n_slots, columns=columns_for(preset), workers=1)
    return time.perf_counter() - start

def columns_for(preset):
    if preset == "paper":
        return {"own": lambda info: info["rate_mbps"]}
    return ()

for line in sys.stdin:
    function, keywords = json.loads(line)
    print(globals()[function](**keywords), flush=True)
"""


def server(folder: Path) -> subprocess.Popen:
    """A process that runs `SERVER` with the code in this folder."""
    variables = os.environ | {"PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-c", SERVER]
    return subprocess.Popen(
        command, cwd=folder, env=variables, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def best_times_s(servers: list[subprocess.Popen], n_turns: int, function: str, **keywords: object) -> np.ndarray:
    """For each server, its shortest time. That leaves out the turn in which it compiles."""
    request = json.dumps([function, keywords])
    times_s = np.empty((n_turns, len(servers)))
    for turn in range(n_turns):
        for index, process in enumerate(servers):
            print(request, file=process.stdin, flush=True)
            times_s[turn, index] = float(process.stdout.readline())
    return times_s.min(axis=0)


def solver_times_s(servers: list[subprocess.Popen], case: SolverCase) -> np.ndarray:
    """For each server, the sum over the slots of its shortest times."""
    totals_s = np.zeros(len(servers))
    for seed in range(case.n_slots):
        totals_s += best_times_s(
            servers, case.n_turns, "solver_s", name=case.solver, mode=case.offloading, preset=case.preset, seed=seed
        )
    return totals_s


def main(commit: str = RELEASE) -> None:
    if hasattr(os, "sched_setaffinity"):  # both servers inherit it. A virtual machine's cores may differ in speed
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with checkout(commit) as folder, server(folder) as old, server(ROOT) as new:
        for label, env_case in ENVS.items():
            old_s, new_s = best_times_s([old, new], ENV_TURNS, "env_s", **env_case._asdict())
            report(label, old_s / new_s, at_least=LEAST_RATIO)
        for case in SOLVERS:
            old_s, new_s = solver_times_s([old, new], case)
            report(f"{case.solver}, {case.offloading}, {case.preset}", old_s / new_s, at_least=LEAST_RATIO)
        for label, evaluation in EVALUATIONS.items():
            old_s, new_s = best_times_s([old, new], EVALUATION_TURNS, "evaluation_s", **evaluation._asdict())
            report(label, old_s / new_s, at_least=LEAST_RATIO)


if __name__ == "__main__":
    main(*sys.argv[1:])
