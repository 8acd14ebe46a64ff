"""A reward, a channel model, an algorithm and a network as a user would write them. Tests also copy this file."""

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.policies import ActorCriticPolicy


def cloud_only(info):
    return info["cloud_rate_mbps"].sum(axis=-1) / 100 - info["cost"]


def flat(scenario, n_slots, rng):
    """Uplinks and a cloud link whose entries have one magnitude and random phases."""
    turns = rng.random((n_slots, scenario.n_users + 1, scenario.n_antennas))
    links = 5e-5 * np.exp(2j * np.pi * turns)
    return links[:, 1:], links[:, 0]


class Mine(PPO):
    def __init__(self, *arguments, depth=1, **keywords):
        self.depth = depth
        super().__init__(*arguments, **keywords)


class Net(ActorCriticPolicy):
    pass
