"""Extensions as a user would write them."""

from dataclasses import replace

import numpy as np

from jcsmc_gym import Extension


class Idle(Extension):
    def reset(self, scenario, n_envs, rng):
        rng.random(5)

    def apply(self, channels, action):
        return channels

    def update(self, info, action):
        return info


class Halved(Extension):
    def apply(self, channels, action):
        return replace(channels, uplink=channels.uplink / 2)


class Tilt(Extension):
    """Random gains for the users, which their entries double or halve. The slot's entry does so for the cloud."""

    action_size = user_action_size = 1

    def __init__(self, spread=0.5, links_slots=False):
        self.spread, self.links_slots = spread, links_slots

    def reset(self, scenario, n_envs, rng):
        self.rng, self.gains = rng, np.ones((n_envs, scenario.n_users))
        self.update({}, None)

    def update(self, info, action):
        self.gains = 1 - self.spread * self.rng.random(self.gains.shape)

    def observe(self, channels):
        return 1e4 * channels.uplink[:, 0, 0].real

    def observe_users(self, channels):
        return self.gains

    def apply(self, channels, action):
        uplink = channels.uplink * (self.gains * 2 ** action[:, 1:])[:, :, None]
        return replace(channels, uplink=uplink, cloud=channels.cloud * 2 ** action[:, :1])

    def highest(self, channels, rng):
        return np.ones((len(channels), 1 + self.gains.shape[1]))

    def random(self, channels, rng):
        return rng.uniform(-1, 1, (len(channels), 1 + self.gains.shape[1]))


class Leak(Extension):
    def update(self, info, action):
        info["leak_mbps"] = 10 * np.linalg.norm(info["decision"].beam, axis=1) ** 2
        info["rate_mbps"] -= info["leak_mbps"]
