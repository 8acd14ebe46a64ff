"""Env speed and memory, beside Gymnasium's Pendulum-v1 in the same run: python benchmarks/envs.py"""

import time
import tracemalloc
from functools import partial

import gymnasium as gym
from harness import report
from threadpoolctl import threadpool_limits

import jcsmc_gym  # noqa: F401

ID, QUEUE_ID = "JCSMC-Partial-v0", "JCSMC-Queue-Partial-v0"


def step_s(env: gym.Env | gym.vector.VectorEnv, n_steps: int) -> float:
    """Seconds a call of `step`, resets included."""
    actions = [env.action_space.sample() for _ in range(4)]
    env.reset(seed=0)
    start = time.perf_counter()
    for index in range(n_steps):
        if env.step(actions[index % 4])[3] is True:
            env.reset()
    return (time.perf_counter() - start) / n_steps


def peak_mb(**keywords: object) -> float:
    tracemalloc.start()
    step_s(gym.make_vec(ID, **keywords), 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    vector = partial(gym.make_vec, num_envs=1024)
    cases = {
        "pendulum": (gym.make("Pendulum-v1"), 5000),
        "single": (gym.make(ID), 2000),
        "vector": (vector(ID), 100),
        "10x envs": (vector(ID, num_envs=10240), 10),
        "10x antennas": (vector(ID, scenario={"n_antennas": 80}), 20),
        "mobile": (vector(ID, scenario="mobile"), 100),
        "imperfect-csi": (vector(ID, scenario="imperfect-csi"), 100),
        "bursty": (vector(QUEUE_ID, scenario="bursty"), 100),
    }
    # Rounds are interleaved and the best is kept, so that a busy moment hits no case alone.
    rounds = [{name: step_s(*case) for name, case in cases.items()} for _ in range(7)]
    best = {name: min(times[name] for times in rounds) for name in cases}
    print(f"Pendulum {best['pendulum'] * 1e6:.1f} µs a step; 1,024 envs {1024 / best['vector']:,.0f} steps/s")
    report("1,024 envs / Pendulum, steps a second", 1024 * best["pendulum"] / best["vector"], at_least=7)
    report("single env / Pendulum, time a step", best["single"] / best["pendulum"], at_most=6)
    for name in ("mobile", "imperfect-csi", "bursty"):
        report(f"{name} / default, vector speed", best["vector"] / best[name], at_least=0.5)
    memory_mb = peak_mb(num_envs=1024)
    report("1,024 envs, peak MB", memory_mb, at_most=200)
    report("10x envs, time", best["10x envs"] / best["vector"], at_most=15)
    report("10x envs, memory", peak_mb(num_envs=10240) / memory_mb, at_most=15)
    report("10x antennas, time", best["10x antennas"] / best["vector"], at_most=15)
    report("10x antennas, memory", peak_mb(num_envs=1024, scenario={"n_antennas": 80}) / memory_mb, at_most=15)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
