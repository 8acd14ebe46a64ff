"""Env speed and memory, beside Gymnasium's Pendulum-v1 in the same run: python benchmarks/envs.py"""

import time
import tracemalloc
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from unittest.mock import patch

import gymnasium as gym
from harness import report
from threadpoolctl import threadpool_limits

from jcsmc_gym.dynamics.gaussians import Gaussians
from jcsmc_gym.envs.actions.direct import _decode_per_antenna
from jcsmc_gym.envs.observations.full import _observe_each
from jcsmc_gym.physics.receiver import _build_each
from jcsmc_gym.physics.slot import _simulate_each

ID, QUEUE_ID, TASK_ID = "JCSMC-Partial-v0", "JCSMC-Queue-Partial-v0", "JCSMC-Tasks-v0"


def step_s(env: gym.Env | gym.vector.VectorEnv, n_steps: int) -> float:
    """Seconds a call of `step`, resets included."""
    actions = [env.action_space.sample() for _ in range(4)]
    env.reset(seed=0)
    start = time.perf_counter()
    for index in range(n_steps):
        if env.step(actions[index % 4])[3] is True:
            env.reset()
    return (time.perf_counter() - start) / n_steps


def peak_mb(env_id: str = ID, **keywords: object) -> float:
    tracemalloc.start()
    step_s(gym.make_vec(env_id, **keywords), 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def fixed_shares(env: gym.vector.VectorEnv) -> tuple[float, float]:
    """The shares of a step that go to drawing the fading, and to the other kernels' arithmetic."""
    spent_s = {"fading": 0.0, "kernels": 0.0}

    def timed(function: Callable, part: str) -> Callable:
        def run(*arguments: object) -> object:
            start = time.perf_counter()
            result = function(*arguments)
            spent_s[part] += time.perf_counter() - start
            return result

        return run

    with ExitStack() as patches:
        patches.enter_context(patch.object(Gaussians, "draw", timed(Gaussians.draw, "fading")))
        for each in (_build_each, _observe_each, _decode_per_antenna, _simulate_each):
            patches.enter_context(patch.object(each, "unchecked", timed(each.unchecked, "kernels")))
        total_s = 300 * step_s(env, 300)
    return spent_s["fading"] / total_s, spent_s["kernels"] / total_s


def main() -> None:
    vector = partial(gym.make_vec, num_envs=1024)
    cases = {
        "pendulum": (gym.make("Pendulum-v1"), 2000),
        "single": (gym.make(ID), 2000),
        "vector": (vector(ID), 40),
        "10x envs": (vector(ID, num_envs=10240), 4),
        "10x antennas": (vector(ID, scenario={"n_antennas": 80}), 8),
        "mobile": (vector(ID, scenario="mobile"), 40),
        "imperfect-csi": (vector(ID, scenario="imperfect-csi"), 40),
        "power control": (vector(ID, power_control=True), 40),
        "bursty": (vector(QUEUE_ID, scenario="bursty"), 40),
        "tasks": (vector(TASK_ID), 40),
        "10x tasks": (vector(TASK_ID, num_envs=10240), 15),
    }
    # Rounds are interleaved and the best is kept, so that a busy moment hits no case alone.
    rounds = [{name: step_s(*case) for name, case in cases.items()} for _ in range(15)]
    best = {name: min(times[name] for times in rounds) for name in cases}
    print(f"Pendulum {best['pendulum'] * 1e6:.1f} µs a step; 1,024 envs {1024 / best['vector']:,.0f} steps/s")
    report("1,024 envs / Pendulum, steps a second", 1024 * best["pendulum"] / best["vector"], at_least=15)
    report("single env / Pendulum, time a step", best["single"] / best["pendulum"], at_most=1.3)
    for name in ("mobile", "imperfect-csi", "bursty"):
        report(f"{name} / default, vector speed", best["vector"] / best[name], at_least=0.65)
    report("power control / default, vector speed", best["vector"] / best["power control"], at_least=0.4)
    print(
        "{:.0%} of a vector step draws the fading, and {:.0%} is the kernels' arithmetic".format(
            *fixed_shares(cases["vector"][0])
        )
    )
    memory_mb = peak_mb(num_envs=1024)
    report("1,024 envs, peak MB", memory_mb, at_most=200)
    report("10x envs, time", best["10x envs"] / best["vector"], at_most=15)
    report("10x envs, memory", peak_mb(num_envs=10240) / memory_mb, at_most=15)
    report("10x antennas, time", best["10x antennas"] / best["vector"], at_most=15)
    report("10x antennas, memory", peak_mb(num_envs=1024, scenario={"n_antennas": 80}) / memory_mb, at_most=15)
    report("tasks, 1,024 envs / Pendulum, steps a second", 1024 * best["pendulum"] / best["tasks"], at_least=1.5)
    report("tasks, 10x envs, time", best["10x tasks"] / best["tasks"], at_most=15)
    report("tasks, 10x envs, memory", peak_mb(TASK_ID, num_envs=10240) / peak_mb(TASK_ID, num_envs=1024), at_most=15)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
