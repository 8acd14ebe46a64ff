"""An RIS whose phases are the action: python examples/ris.py [FOLDER [STEPS [SLOTS]]]

The RIS stands 5 m from the users and 50 m from the base station, which sees it at the angle θ. With the phases φ_l,
user k's direct path h_k becomes

    h_k + η·a(θ)·Σ_l f_kl·exp(j·φ_l).

Here f_kl is Rayleigh fading that is drawn anew in each slot, and η is the amplitude gain of both hops, each with a
path-loss exponent of 2.2. An action of complex numbers avoids the jump from π to −π, which a network learns poorly.

The alignment takes the phases of the leading singular vector of the users' paths. That would maximise their summed
received power if the elements could also change amplitudes.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import agents
from jcsmc_gym import Extension

SCENARIO = {"n_users": 2, "user_distance_m": 400}  # the direct paths are as weak as if they were 400 m long
ELEMENT_GAIN = 1e-3 * (5 * 50) ** -1.1  # from a user over 5 m to an element, and over 50 m to the base station


def action_from(phases):
    """The action that sets these phases, which are in radians and have the shape (envs, elements)."""
    return np.hstack([np.cos(phases), np.sin(phases)])


class Ris(Extension):
    """The action has a complex number for each element, as real and then imaginary parts. Its angle is the phase."""

    links_slots = False  # each slot has new fading

    def __init__(self, n_elements=16, angle_deg=45.0):
        self.n_elements = n_elements
        self.angle_deg = angle_deg
        self.action_size = 2 * n_elements

    def reset(self, scenario, n_envs, rng):
        self.rng = rng
        self.fading_shape = (n_envs, scenario.n_users, self.n_elements)
        self.fading = self.draw_fading()

        # The base station's steering vector toward the RIS, shape (antennas,).
        antennas = np.arange(scenario.n_antennas)
        angle_rad = np.radians(self.angle_deg)
        self.steering = np.exp(1j * np.pi * antennas * np.sin(angle_rad))

    def draw_fading(self):
        """Rayleigh fading from each user to each element, shape (envs, users, elements)."""
        real = self.rng.normal(size=self.fading_shape)
        imaginary = self.rng.normal(size=self.fading_shape)
        return (real + 1j * imaginary) / np.sqrt(2)

    def update(self, info, action):
        self.fading = self.draw_fading()

    def apply(self, channels, action):
        """Add the path over the RIS to each user's channel."""
        real, imaginary = np.split(action, 2, axis=1)
        phases = np.arctan2(imaginary, real)
        reflection = np.exp(1j * phases)  # (envs, elements)
        summed_paths = self.fading @ reflection[:, :, None]  # (envs, users, 1)
        reflected = ELEMENT_GAIN * summed_paths * self.steering  # (envs, users, antennas)
        return replace(channels, uplink=channels.uplink + reflected)

    def observe(self, channels):
        """The fading, with each user's phase measured from that of its direct path."""
        direct = channels.uplink @ self.steering.conj()  # (envs, users)
        rotation = np.exp(-1j * np.angle(direct))
        relative_fading = self.fading * rotation[:, :, None]
        real_and_imaginary = relative_fading.view(float)
        return real_and_imaginary.reshape(len(channels), -1)

    def default_action(self, channels):
        """The closed-form alignment: the phases of the vector that maximises the users' summed received power."""
        n_antennas = len(self.steering)
        direct = channels.uplink @ self.steering.conj() / n_antennas  # (envs, users)
        over_elements = ELEMENT_GAIN * self.fading
        paths = np.concatenate([over_elements, direct[:, :, None]], axis=2)  # (envs, users, elements + 1)

        svd = np.linalg.svd(paths, full_matrices=False)
        best = svd.Vh[:, 0].conj()  # the leading right singular vector
        for_elements = best[:, :-1]
        for_direct_path = best[:, -1:]  # its phase cannot be changed, so the others are measured from it
        return action_from(np.angle(for_elements / for_direct_path))

    def random_phases(self, channels, rng):
        """A rule to compare with, which sets each phase at random."""
        phases = rng.uniform(-np.pi, np.pi, size=(len(channels), self.n_elements))
        return action_from(phases)


def main(folder="runs/ris", steps=1.5e6, n_slots=1000):
    config = agents.TrainConfig.load(
        "demo-partial",
        scenario=SCENARIO,
        total_steps=steps,
        hidden_units=[128],
        learning_rate=[7e-4, 1e-4],
        exploration=[0.5, 0.1],
        eval_every_steps=None,
        eval_baselines="heuristic",
    )
    run = agents.train(config, Path(folder, "agent"), extensions=[Ris()], progress=True)

    policies = {
        "PPO": run,
        "greedy": "greedy",
        "aligned": "optimum",
        "random phases": ("optimum", {"rule": Ris.random_phases}),
        "no RIS": "optimum:rule=off",
    }
    comparison = agents.evaluate(policies, extensions=[Ris()], n_slots=int(n_slots))
    print(comparison)
    figure = comparison.figures()["summary"]
    figure.savefig(Path(folder, "ris.png"), dpi=150)


if __name__ == "__main__":
    main(*sys.argv[1:])
