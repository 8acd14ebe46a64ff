"""A Kalman filter tracks a moving target from its echoes: python examples/tracking.py [FOLDER [STEPS [SLOTS]]]"""

import sys
from dataclasses import replace

import numpy as np

import agents
import baselines
from jcsmc_gym import Extension, angle_crb_rad2

MOTION = np.array([[1.0, 1.0], [0.0, 0.9]])  # of the state: the angle in degrees, and its change in a slot
ACCELERATION_DEG = 1.0  # the standard deviation of the random change of that change
SCENARIO = {"clutter_angles_deg": [-60, 60]}


class Tracker(Extension):
    """The base station aims at the predicted angle. A weak echo gives a poor measurement, and so a poor next aim."""

    def reset(self, scenario, n_envs, rng):
        self.scenario = scenario
        self.rng = rng
        self.state = np.zeros((n_envs, 2))
        self.prediction = np.zeros((n_envs, 2))
        self.covariance = np.zeros((n_envs, 2, 2))  # of the prediction's error

    def apply(self, channels, action):
        return with_target_at(channels, self.state[:, 0])

    def change_estimate(self, channels):
        return with_target_at(channels, self.prediction[:, 0])

    def observe(self, channels):
        return np.sqrt(self.covariance[:, 0, 0])  # the prediction's standard deviation

    def update(self, info, action):
        # The measured angle has the variance of the Cramér–Rao bound.
        bound_rad2 = angle_crb_rad2(self.scenario, info["channels"], info["decision"].beam)
        variance_deg2 = np.minimum(bound_rad2 * np.degrees(1) ** 2, 1e4)
        measured_deg = self.state[:, 0] + np.sqrt(variance_deg2) * self.rng.standard_normal(len(self.state))

        gain = self.covariance[:, :, 0] / (self.covariance[:, 0, 0] + variance_deg2)[:, None]
        estimate = self.prediction + gain * (measured_deg - self.prediction[:, 0])[:, None]
        covariance = self.covariance - gain[:, :, None] * self.covariance[:, None, 0]

        self.prediction = estimate @ MOTION.T
        self.covariance = MOTION @ covariance @ MOTION.T + np.diag([0, ACCELERATION_DEG**2])
        self.state = self.state @ MOTION.T
        self.state[:, 1] += ACCELERATION_DEG * self.rng.standard_normal(len(self.state))


def with_target_at(channels, angle_deg):
    angles_deg = channels.angles_deg.copy()
    angles_deg[:, 0] = np.clip(angle_deg, -90, 90)
    return replace(channels, angles_deg=angles_deg)


def main(folder="runs/tracking", steps=1e6, n_slots=2000):
    system = {"extensions": [Tracker()], "episode_slots": 40}
    margin_db = baselines.tune("optimum", SCENARIO, n_slots=int(n_slots), **system)["margin_db"][0]
    eval_slots = min(int(n_slots), 400)
    settings = {"scenario": SCENARIO, "total_steps": steps, "eval_slots": eval_slots, "eval_baselines": "heuristic"}
    config = agents.TrainConfig.load("structured-bursty", **settings)  # a preset for linked slots
    run = agents.train(config, folder, extensions=[Tracker()], progress=True)
    policies = {"PPO": run, "greedy": f"greedy:margin_db={margin_db}", "optimum": f"optimum:margin_db={margin_db}"}
    policies["optimum, no margin"] = "optimum"
    comparison = agents.evaluate(policies, n_slots=int(n_slots), **system)
    print(f"The tuned margin is {margin_db} dB.", comparison, sep="\n")
    lead = "PPO leads greedy by {rate_share:.1%}, from {rate_share_low:.1%} to {rate_share_high:.1%}"
    plain = "or from {rate_share_plain_low:.1%} to {rate_share_plain_high:.1%} if there are no unseen violations."
    print(f"{lead}, {plain}".format_map(comparison.difference("PPO", "greedy")))


if __name__ == "__main__":
    main(*sys.argv[1:])
