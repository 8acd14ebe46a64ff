"""Small envs and models, and their rates in an evaluation."""

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO
from support import IDS

import agents

SMALL = {"beam": "subspace", "observation": "summary"}
N_SLOTS = 8  # within one episode


def small_env(env_id=IDS[0], **keywords):
    options = SMALL | keywords
    return gym.make(f"jcsmc_gym:{env_id}", **options)


def model_on(env):
    """An untrained model whose actions depend strongly on the observation."""
    model = PPO("MlpPolicy", env, n_steps=16, batch_size=16, seed=0)
    model.policy.action_net.weight.data *= 30
    return model


def rates_of(policy, scenario=None, n_slots=N_SLOTS, workers=1, **keywords):
    """The policy's rate in Mbit/s in each slot of an evaluation."""
    comparison = agents.evaluate({"it": policy}, scenario, n_slots=n_slots, workers=workers, **keywords)
    return comparison.slots()["rate_mbps"].to_numpy()


class WithLastReward(gym.Wrapper):
    """Neither an observation nor an action wrapper: it has memory, and reads the env under it."""

    def __init__(self, env):
        super().__init__(env)
        self.base = env.unwrapped

    def reset(self, **keywords):
        self.last_observation, info = self.env.reset(**keywords)
        return self.last_observation, info

    def step(self, action):
        shifted_action = action + 0.1 * self.last_observation[0] + 1e3 * self.base.estimate.cloud[0].real
        self.last_observation, reward, terminated, truncated, info = self.env.step(shifted_action)
        return self.last_observation + np.float32(reward), reward, terminated, truncated, info
