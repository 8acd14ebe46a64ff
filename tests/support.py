"""Reference cases from the paper's own code, and helpers that many tests share."""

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
from jcsmc_gym.physics.access import Access, heard_shares
from jcsmc_gym.physics.state import System

ROOT = Path(__file__).parents[1]
DATA = Path(__file__).parent / "data"
_REFERENCE = json.loads((DATA / "reference_cases.json").read_text())
CASES = {case["name"]: case for case in _REFERENCE["cases"]}
FEASIBLE = [name for name, case in CASES.items() if case["best_known_mbps"]["partial"]]
IDS = ["JCSMC-Partial-v0", "JCSMC-Binary-v0", "JCSMC-Queue-Partial-v0", "JCSMC-Queue-Binary-v0"]
STRUCTURED = {"beam": "structured", "observation": "structured"}
SCHEMES = {
    "noma": {"access": "noma"},
    "residual": {"access": "noma", "sic_residual": 0.05},
    "sdma": {"access": "sdma"},
    "fdma": {"access": "fdma"},
    "tdma": {"access": "tdma"},
}
GENERAL_SCHEMES = ["residual", "fdma", "tdma"]  # these have no fast kernels of their own
JCSMC = [sys.executable, "-m", "jcsmc_cli"]
OWN_FUNCTION = """
import numpy as np
from jcsmc_gym import Decision

def half(scenario, channels):
    beam = np.full(scenario.n_antennas, np.sqrt(scenario.bs_power_w / 2 / scenario.n_antennas))
    return Decision(beam, np.full(scenario.n_users, 0.6))
"""


def complex_of(parts):
    """The complex array that the reference cases store as its real and imaginary parts."""
    return np.array(parts["re"]) + 1j * np.array(parts["im"])


def slot_of(name):
    """The scenario and the channels of a reference case."""
    case = CASES[name]
    scenario = Scenario(**case["scenario"])
    uplink = complex_of(case["uplink"])
    cloud = complex_of(case["cloud"])
    return scenario, Channels.from_arrays(scenario, uplink, cloud)


def started(env_id=IDS[0], seed=0, **keywords):
    """An env that has been reset, and its first observation. By default its beam and observation are structured."""
    options = STRUCTURED | keywords
    env = gym.make(env_id, **options).unwrapped
    observation, _ = env.reset(seed=seed)
    return env, observation


def random_scenario(rng, most_users=8, **fixed):
    """A scenario with random sizes, powers, geometry and threshold, apart from the `fixed` fields."""
    n_users = int(rng.integers(1, most_users + 1))
    n_antennas = int(rng.choice([2, 3, 4, 8, 16, 64]))
    power_dbm = rng.uniform(15, 45)
    fields = {
        "n_users": n_users,
        "n_antennas": n_antennas,
        "bs_power_dbm": power_dbm,
        "access": str(rng.choice(["noma", "sdma"])),
        "target_angle_deg": rng.uniform(-60, 60),
        "clutter_angles_deg": rng.uniform(-90, 90, size=rng.integers(0, 6)),
        "user_distance_m": rng.uniform(30, 120, size=n_users),
        "weights": _random_weights(rng, n_users),
        "min_sensing_sinr_db": _random_threshold_db(rng, n_antennas, power_dbm),
    }
    return Scenario(**(fields | fixed))


def forget_access():
    """Clear all that is remembered of the scenarios' access schemes."""
    for function in (heard_shares, Access.of, System.of):
        function.cache_clear()


def random_access(rng):
    """The fields of FDMA, of TDMA or, half of the time, of NOMA with a residual from 0.001 to 1."""
    if rng.random() < 0.5:
        return {"access": "noma", "sic_residual": 10 ** rng.uniform(-3, 0)}
    return {"access": str(rng.choice(["fdma", "tdma"]))}


def _random_weights(rng, n_users):
    if rng.random() < 0.6:
        return rng.uniform(0.5, 2, size=n_users)
    return 1


def _random_threshold_db(rng, n_antennas, power_dbm):
    """A sensing threshold below the highest possible SINR, usually by up to 25 dB and sometimes by much more."""
    highest_db = power_dbm - 10 + 20 * np.log10(n_antennas)
    if rng.random() < 0.7:
        return highest_db - rng.uniform(2, 25)
    return highest_db - rng.uniform(2, 55)


def hard_scenario(rng):
    """A scenario with few antennas and much power, where local optima are many."""
    n_antennas = int(rng.integers(2, 5))
    power_dbm = rng.uniform(33, 45)
    threshold_db = _random_threshold_db(rng, n_antennas, power_dbm)
    return random_scenario(rng, n_antennas=n_antennas, bs_power_dbm=power_dbm, min_sensing_sinr_db=threshold_db)


def random_decision(rng, scenario):
    """A decision whose beamformer has a random direction and takes a random part of the budget."""
    direction = rng.standard_normal(2 * scenario.n_antennas).view(complex)
    power_w = rng.random() * scenario.bs_power_w
    beam = direction * np.sqrt(power_w) / np.linalg.norm(direction)
    bs_share = rng.random(scenario.n_users)
    return Decision(beam, bs_share)


@contextmanager
def background(*arguments):
    """Run a command in its own process group, which is killed with SIGKILL on leaving."""
    command = [str(argument) for argument in arguments]
    # If the tests are a shell's background job, they ignore SIGINT, and the command would inherit that.
    old_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(command, start_new_session=True, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    signal.signal(signal.SIGINT, old_handler)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def wait_until(condition, timeout_s=90):
    """Wait until `condition()` is true, and fail if that takes too long."""
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


def tiny_training(algorithm="ppo", **changes):
    """The settings of a training run that takes almost no time."""
    if algorithm == "ppo":
        hyperparameters = {"n_steps": 8, "batch_size": 64}
    elif algorithm == "a2c":
        hyperparameters = {"n_steps": 8}
    else:
        hyperparameters = {"learning_starts": 64, "batch_size": 32, "gradient_steps": 1, "buffer_size": 8000}
    settings = {
        "algorithm": algorithm,
        "env": {"beam": "subspace", "observation": "summary"},
        "total_steps": 512,
        "n_envs": 16,
        "hidden_units": [8],
        "eval_slots": 10,
        "eval_every_steps": 256,
        "checkpoint_every_steps": 256,
        "hyperparameters": hyperparameters,
    }
    return settings | changes


def scalars(folder):
    """The values of a TensorBoard run, by tag and step."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(folder)).Reload()
    values = {}
    for tag in events.Tags()["scalars"]:
        values[tag] = {event.step: event.value for event in events.Scalars(tag)}
    return values
