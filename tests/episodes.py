"""Seeded episodes of every id, option and preset, played through the public interface alone.

`python tests/episodes.py FILE` saves a digest of them. data/README.md says how the stored one was made.
"""

import sys
from itertools import product

import gymnasium as gym
import numpy as np

from jcsmc_gym import Scenario

IDS = ["JCSMC-Partial-v0", "JCSMC-Binary-v0", "JCSMC-Queue-Partial-v0", "JCSMC-Queue-Binary-v0"]
PRESETS = "paper printed-cpu sdma close-clutter overloaded large-array mobile imperfect-csi bursty".split()  # noqa: SIM905
_ADDED_SINCE = {"cost"}  # keys of the info that the first release lacks
N_STEPS = 6


def episodes(preset):
    """For each id and set of options, the steps of a single env and then of a vector env, which restarts on the way."""
    for env_id, beam, observation in product(IDS, ["antenna", "subspace"], ["full", "summary"]):
        keywords = {
            "scenario": Scenario.load(preset),
            "beam": beam,
            "observation": observation,
            "max_episode_steps": N_STEPS - 2,
        }
        yield play(gym.make(env_id, **keywords))
        yield play(gym.make_vec(env_id, 3, **keywords))


def play(env):
    """For the reset and for each step under random actions, every value that the env shows, by name."""
    rng = np.random.default_rng(0)
    observation, _ = env.reset(seed=1)
    steps = [{"observation": observation}]
    for _ in range(N_STEPS):
        shown = {}
        for name, field in product(["channels", "estimate"], ["uplink", "cloud", "angles_deg", "echo_gain"]):
            channels = getattr(env.unwrapped, name)
            shown[f"{name}.{field}"] = getattr(channels, field)
        # Short of full power, where the first release turned a rounding error into a rate.
        action = rng.uniform(-1.1, 0.99, env.action_space.shape)
        observation, reward, _, _, info = env.step(action)
        steps.append(shown | {"observation": observation, "reward": reward} | info)
    return steps


def digest(preset):
    """For each episode and name, the sum of all values with fixed random signs, and their norm."""
    rows = []
    for steps in episodes(preset):
        names = set().union(*steps) - _ADDED_SINCE
        for name in sorted(names):
            if name.startswith("_"):  # a vector env's mask of the envs that have a key
                continue
            of_steps = [np.ravel(step[name]) for step in steps if name in step]
            values = np.concatenate(of_steps).astype(complex).view(float)
            signs = np.random.default_rng(0).choice([-1, 1], len(values))
            rows.append([values @ signs, np.linalg.norm(values)])
    return np.array(rows)


if __name__ == "__main__":
    np.savez_compressed(sys.argv[1], **{preset: digest(preset) for preset in PRESETS})
