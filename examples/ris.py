"""An RIS whose phases are the action: python examples/ris.py [FOLDER [STEPS [SLOTS]]]"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import agents
from jcsmc_gym import Extension

SCENARIO = {"n_users": 2, "user_distance_m": 400}  # the direct paths are as weak as if they were 400 m long
ELEMENT_GAIN = 1e-3 * (5 * 50) ** -1.1  # from a user over 5 m to an element, and over 50 m to the base station


class Ris(Extension):
    """The action has a complex number for each element, as real and then imaginary parts. Its angle is the phase."""

    links_slots = False  # each slot has new fading

    def __init__(self, n_elements=16, angle_deg=45.0):
        self.n_elements, self.angle_deg, self.action_size = n_elements, angle_deg, 2 * n_elements

    def reset(self, scenario, n_envs, rng):
        self.rng, self.shape = rng, (n_envs, scenario.n_users, self.n_elements)
        self.steering = np.exp(1j * np.pi * np.arange(scenario.n_antennas) * np.sin(np.radians(self.angle_deg)))
        self.update({}, None)

    def update(self, info, action):
        self.fading = (self.rng.normal(size=self.shape) + 1j * self.rng.normal(size=self.shape)) / np.sqrt(2)

    def apply(self, channels, action):
        real, imaginary = np.split(action, 2, axis=1)
        reflection = np.exp(1j * np.arctan2(imaginary, real))
        reflected = ELEMENT_GAIN * (self.fading @ reflection[:, :, None]) * self.steering
        return replace(channels, uplink=channels.uplink + reflected)

    def observe(self, channels):
        """The fading, with each user's phase measured from that of its direct path."""
        direct = channels.uplink @ self.steering.conj()
        relative = self.fading * np.exp(-1j * np.angle(direct))[:, :, None]
        return relative.view(float).reshape(len(channels), -1)

    def default_action(self, channels):
        """The closed-form alignment: the phases of the vector that maximises the users' summed received power."""
        direct = channels.uplink @ self.steering.conj() / len(self.steering)
        paths = np.concatenate([ELEMENT_GAIN * self.fading, direct[:, :, None]], axis=2)
        best = np.linalg.svd(paths, full_matrices=False).Vh[:, 0].conj()
        phases = np.angle(best[:, :-1] / best[:, -1:])
        return np.hstack([np.cos(phases), np.sin(phases)])

    def random_phases(self, channels, rng):
        phases = rng.uniform(-np.pi, np.pi, (len(channels), self.n_elements))
        return np.hstack([np.cos(phases), np.sin(phases)])


def main(folder="runs/ris", steps=1.5e6, n_slots=1000):
    settings = {"scenario": SCENARIO, "hidden_units": [128], "eval_baselines": "heuristic"}
    settings |= {"learning_rate": [7e-4, 1e-4], "exploration": [0.5, 0.1]}
    config = agents.TrainConfig.load("demo-partial", total_steps=steps, eval_every_steps=None, **settings)
    run = agents.train(config, Path(folder, "agent"), extensions=[Ris()], progress=True)
    policies = {"PPO": run, "aligned": "optimum", "random phases": ("optimum", {"rule": Ris.random_phases})}
    comparison = agents.evaluate(policies | {"no RIS": "optimum:rule=off"}, extensions=[Ris()], n_slots=int(n_slots))
    print(comparison)
    comparison.figures()["summary"].savefig(Path(folder, "ris.png"), dpi=150)


if __name__ == "__main__":
    main(*sys.argv[1:])
