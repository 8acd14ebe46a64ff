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
_ADDED_SINCE = {"cost"}


def episodes(preset, n_steps=6):
    """For each case, every value shown in each step. The vector env restarts on the way."""
    for env_id, beam, observation, n_envs in product(IDS, ["antenna", "subspace"], ["full", "summary"], [0, 3]):
        keywords = {"scenario": Scenario.load(preset), "beam": beam, "observation": observation}
        keywords["max_episode_steps"] = n_steps - 2
        env = gym.make_vec(env_id, n_envs, **keywords) if n_envs else gym.make(env_id, **keywords)
        rng, steps = np.random.default_rng(0), [{"observation": env.reset(seed=1)[0]}]
        for _ in range(n_steps):
            shown = {
                f"{name}.{field}": getattr(getattr(env.unwrapped, name), field)
                for name, field in product(["channels", "estimate"], ["uplink", "cloud", "angles_deg", "echo_gain"])
            }
            # Short of full power, where the first release turned a rounding error into a rate.
            seen, reward, _, _, info = env.step(rng.uniform(-1.1, 0.99, env.action_space.shape))
            steps.append(shown | {"observation": seen, "reward": reward} | info)
        yield f"{env_id} {beam} {observation} {n_envs}", steps


def digest(preset):
    """For each case and name, the sum of all values with fixed random signs, and their summed size."""
    rows = []
    for _, steps in episodes(preset):
        for name in sorted({name for step in steps for name in step if not name.startswith("_")} - _ADDED_SINCE):
            values = np.concatenate(
                [np.ravel(step[name]).astype(complex).view(float) for step in steps if name in step]
            )
            rows.append([values @ np.random.default_rng(0).choice([-1, 1], len(values)), np.linalg.norm(values)])
    return np.array(rows)


if __name__ == "__main__":
    np.savez_compressed(sys.argv[1], **{preset: digest(preset) for preset in PRESETS})
