"""Env speed and memory, beside Gymnasium's Pendulum-v1 in the same run: python benchmarks/envs.py"""

import math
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

ID = "JCSMC-Partial-v0"
QUEUE_ID = "JCSMC-Queue-Partial-v0"
TASK_ID = "JCSMC-Tasks-v0"
N_ROUNDS = 15


def step_s(env: gym.Env | gym.vector.VectorEnv, n_steps: int) -> float:
    """The mean time of a call of `step` in seconds, resets included."""
    actions = [env.action_space.sample() for _ in range(4)]
    env.reset(seed=0)
    start = time.perf_counter()
    for index in range(n_steps):
        _, _, _, truncated, _ = env.step(actions[index % 4])
        if truncated is True:  # a vector env returns an array, and resets itself
            env.reset()
    return (time.perf_counter() - start) / n_steps


def peak_mb(env_id: str = ID, **keywords: object) -> float:
    """The most memory in use while a vector env is made and takes a few steps."""
    tracemalloc.start()
    step_s(gym.make_vec(env_id, **keywords), 3)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak_bytes / 1e6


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


def best_step_times_s() -> dict[str, float]:
    """The time of a step in each case. The cases take turns, so that a busy moment hits none of them alone."""
    vector = partial(gym.make_vec, num_envs=1024)
    cases = {  # an env, and its steps in a round
        "pendulum": (gym.make("Pendulum-v1"), 2000),
        "single": (gym.make(ID), 2000),
        "vector": (vector(ID), 40),
        "10x envs": (vector(ID, num_envs=10240), 4),
        "10x antennas": (vector(ID, scenario={"n_antennas": 80}), 8),
        "mobile": (vector(ID, scenario="mobile"), 40),
        "imperfect-csi": (vector(ID, scenario="imperfect-csi"), 40),
        "power control": (vector(ID, power_control=True), 40),
        "residual": (vector(ID, scenario={"sic_residual": 0.01}), 40),
        "bursty": (vector(QUEUE_ID, scenario="bursty"), 40),
        "same step": (vector(ID, one_slot_episodes=True, autoreset_mode="SameStep"), 40),
        "tasks": (vector(TASK_ID), 40),
        "10x tasks": (vector(TASK_ID, num_envs=10240), 15),
    }
    best_s = dict.fromkeys(cases, math.inf)
    for _ in range(N_ROUNDS):
        for name, (env, n_steps) in cases.items():
            best_s[name] = min(best_s[name], step_s(env, n_steps))
    return best_s


def report_speed(best_s: dict[str, float]) -> None:
    print(f"Pendulum {best_s['pendulum'] * 1e6:.1f} µs a step; 1,024 envs {1024 / best_s['vector']:,.0f} steps/s")
    report("1,024 envs / Pendulum, steps a second", 1024 * best_s["pendulum"] / best_s["vector"], at_least=15)
    report("single env / Pendulum, time a step", best_s["single"] / best_s["pendulum"], at_most=1.3)
    for name in ("mobile", "imperfect-csi", "bursty"):
        report(f"{name} / default, vector speed", best_s["vector"] / best_s[name], at_least=0.65)
    report("power control / default, vector speed", best_s["vector"] / best_s["power control"], at_least=0.4)
    report("a reset in every step / default, vector speed", best_s["vector"] / best_s["same step"], at_least=0.7)
    report("residual of SIC / default, vector speed", best_s["vector"] / best_s["residual"], at_least=0.4)
    fading_share, kernel_share = fixed_shares(gym.make_vec(ID, num_envs=1024))
    print(f"{fading_share:.0%} of a vector step draws the fading, and {kernel_share:.0%} is the kernels' arithmetic")


def report_scaling(best_s: dict[str, float]) -> None:
    memory_mb = peak_mb(num_envs=1024)
    report("1,024 envs, peak MB", memory_mb, at_most=200)
    report("10x envs, time", best_s["10x envs"] / best_s["vector"], at_most=15)
    report("10x envs, memory", peak_mb(num_envs=10240) / memory_mb, at_most=15)
    report("10x antennas, time", best_s["10x antennas"] / best_s["vector"], at_most=15)
    report("10x antennas, memory", peak_mb(num_envs=1024, scenario={"n_antennas": 80}) / memory_mb, at_most=15)


def report_tasks(best_s: dict[str, float]) -> None:
    report("tasks, 1,024 envs / Pendulum, steps a second", 1024 * best_s["pendulum"] / best_s["tasks"], at_least=1.5)
    report("tasks, 10x envs, time", best_s["10x tasks"] / best_s["tasks"], at_most=15)
    report("tasks, 10x envs, memory", peak_mb(TASK_ID, num_envs=10240) / peak_mb(TASK_ID, num_envs=1024), at_most=15)


def main() -> None:
    best_s = best_step_times_s()
    report_speed(best_s)
    report_scaling(best_s)
    report_tasks(best_s)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
