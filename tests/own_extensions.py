"""Extensions as a user would write them."""

from dataclasses import replace

import numpy as np

from jcsmc_gym import Extension


class Idle(Extension):
    """Has its own methods and draws random numbers, but changes nothing."""

    def reset(self, scenario, n_envs, rng):
        rng.random(5)

    def apply(self, channels, action):
        return channels

    def update(self, info, action):
        return info


class Halved(Extension):
    """Halves the amplitude of every uplink."""

    def apply(self, channels, action):
        return replace(channels, uplink=channels.uplink / 2)


class Tilt(Extension):
    """Random gains for the users, which their entries double or halve. The slot's entry does so for the cloud."""

    action_size = 1
    user_action_size = 1

    def __init__(self, spread=0.5, links_slots=False):
        self.spread = spread
        self.links_slots = links_slots

    def reset(self, scenario, n_envs, rng):
        self.rng = rng
        self.gains = np.ones((n_envs, scenario.n_users))
        self.update({}, None)

    def update(self, info, action):
        self.gains = 1 - self.spread * self.rng.random(self.gains.shape)

    def observe(self, channels):
        return 1e4 * channels.uplink[:, 0, 0].real

    def observe_users(self, channels):
        return self.gains

    def apply(self, channels, action):
        cloud_factor = 2 ** action[:, :1]
        user_factors = self.gains * 2 ** action[:, 1:]
        return replace(channels, uplink=channels.uplink * user_factors[:, :, None], cloud=channels.cloud * cloud_factor)

    def highest(self, channels, rng):
        return np.ones((len(channels), 1 + self.gains.shape[1]))

    def random(self, channels, rng):
        return rng.uniform(-1, 1, (len(channels), 1 + self.gains.shape[1]))


class Leak(Extension):
    """Takes 10 Mbit/s from the rate for each watt of the beam."""

    def update(self, info, action):
        info["leak_mbps"] = 10 * np.linalg.norm(info["decision"].beam, axis=1) ** 2
        info["rate_mbps"] -= info["leak_mbps"]
