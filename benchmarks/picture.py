"""The manual's picture of a slot: python benchmarks/picture.py"""

from pathlib import Path

import gymnasium as gym
from matplotlib.image import imsave

import baselines

env = gym.make("JCSMC-Partial-v0", render_mode="rgb_array")
observation, _ = env.reset(seed=1)
env.step(baselines.make_policy("optimum", env).predict(observation)[0])
imsave(Path(__file__).parents[1] / "docs" / "images" / "slot.png", env.render())
