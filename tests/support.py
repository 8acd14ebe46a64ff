"""Independent truth and helpers for the tests."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import gymnasium as gym
import numpy as np

from jcsmc_gym import Channels, Decision, Scenario

ROOT = Path(__file__).parents[1]
DATA = Path(__file__).parent / "data"
CASES = {case["name"]: case for case in json.loads((DATA / "reference_cases.json").read_text())["cases"]}
FEASIBLE = [name for name, case in CASES.items() if case["best_known_mbps"]["partial"]]
IDS = ["JCSMC-Partial-v0", "JCSMC-Binary-v0", "JCSMC-Queue-Partial-v0", "JCSMC-Queue-Binary-v0"]
STRUCTURED = {"beam": "structured", "observation": "structured"}
JCSMC = [sys.executable, "-m", "jcsmc_cli"]
OWN_FUNCTION = """
import numpy as np
from jcsmc_gym import Decision

def half(scenario, channels):
    beam = np.full(scenario.n_antennas, np.sqrt(scenario.bs_power_w / 2 / scenario.n_antennas))
    return Decision(beam, np.full(scenario.n_users, 0.6))
"""


def complex_of(parts):
    return np.array(parts["re"]) + 1j * np.array(parts["im"])


def slot_of(name):
    case = CASES[name]
    scenario = Scenario(**case["scenario"])
    return scenario, Channels.from_arrays(scenario, complex_of(case["uplink"]), complex_of(case["cloud"]))


def started(env_id=IDS[0], seed=0, **keywords):
    env = gym.make(env_id, **STRUCTURED | keywords).unwrapped
    return env, env.reset(seed=seed)[0]


def random_scenario(rng, most_users=8, **fixed):
    n_users = int(rng.integers(1, most_users + 1))
    n_antennas, power_dbm = int(rng.choice([2, 3, 4, 8, 16, 64])), rng.uniform(15, 45)
    highest_db = power_dbm - 10 + 20 * np.log10(n_antennas)
    fields = {
        "n_users": n_users,
        "n_antennas": n_antennas,
        "bs_power_dbm": power_dbm,
        "access": str(rng.choice(["noma", "sdma"])),
        "target_angle_deg": rng.uniform(-60, 60),
        "clutter_angles_deg": rng.uniform(-90, 90, rng.integers(0, 6)),
        "user_distance_m": rng.uniform(30, 120, n_users),
        "weights": rng.uniform(0.5, 2, n_users) if rng.random() < 0.6 else 1,
        "min_sensing_sinr_db": highest_db - rng.uniform(2, 25 if rng.random() < 0.7 else 55),
    }
    return Scenario(**(fields | fixed))


def hard_scenario(rng):
    """Few antennas and much power, where local optima are many."""
    n_antennas, power_dbm = int(rng.integers(2, 5)), rng.uniform(33, 45)
    threshold_db = power_dbm - 10 + 20 * np.log10(n_antennas) - rng.uniform(2, 25 if rng.random() < 0.7 else 55)
    return random_scenario(rng, n_antennas=n_antennas, bs_power_dbm=power_dbm, min_sensing_sinr_db=threshold_db)


def random_decision(rng, scenario):
    beam = rng.standard_normal(2 * scenario.n_antennas).view(complex)
    return Decision(
        beam * np.sqrt(rng.random() * scenario.bs_power_w) / np.linalg.norm(beam), rng.random(scenario.n_users)
    )


@contextmanager
def background(*arguments):
    """A command in its own process group, which is killed with SIGKILL on leaving."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job would ignore it
    process = subprocess.Popen(
        list(map(str, arguments)), start_new_session=True, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )
    signal.signal(signal.SIGINT, before)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def wait_until(condition, timeout_s=90):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


def tiny_training(algorithm="ppo", **changes):
    on_policy = {"n_steps": 8} | ({"batch_size": 64} if algorithm == "ppo" else {})
    off_policy = {"learning_starts": 64, "batch_size": 32, "gradient_steps": 1, "buffer_size": 8000}
    return {
        "algorithm": algorithm,
        "env": {"beam": "subspace", "observation": "summary"},
        "total_steps": 512,
        "n_envs": 16,
        "hidden_units": [8],
        "eval_slots": 10,
        "eval_every_steps": 256,
        "checkpoint_every_steps": 256,
        "hyperparameters": on_policy if algorithm in ("ppo", "a2c") else off_policy,
    } | changes


def scalars(folder):
    """The values of a TensorBoard run, by tag and step."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(folder)).Reload()
    return {tag: {each.step: each.value for each in events.Scalars(tag)} for tag in events.Tags()["scalars"]}
