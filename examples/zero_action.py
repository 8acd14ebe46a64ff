"""The smallest method for the benchmark: jcsmc benchmark examples/zero_action.py:train --seeds 0

It learns nothing, and so shows what the action mapping of each env achieves alone.
"""

import gymnasium as gym
import numpy as np


def train(env_id, steps, seed):
    action_shape = gym.make(env_id).action_space.shape

    def policy(observation):
        return np.zeros(observation.shape[:-1] + action_shape)  # for one observation or a batch

    yield 0, policy  # after no steps at all
