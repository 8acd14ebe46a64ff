"""A UAV base station whose motion is the action: python examples/uav.py [FOLDER [STEPS [SLOTS]]]"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import agents
from jcsmc_gym import Extension

SCENARIO = {"slot_ms": 1000, "min_sensing_sinr_db": 18, "clutter_angles_deg": []}
HEIGHT_M, STEP_M = 50, 10  # it flies at up to 10 m/s


class Uav(Extension):
    """It starts above the cloud server, at the origin. The action is its velocity."""

    action_size = 2

    def reset(self, scenario, n_envs, rng):
        self.cloud_distance_m, self.target_distance_m = scenario.cloud_distance_m, scenario.target_distance_m
        self.position_m = np.zeros((n_envs, 1, 2))
        self.target_m = rng.uniform(-80, 80, (n_envs, 1, 2))
        self.users_m = rng.uniform(-150, 150, (n_envs, 1, 2)) + rng.normal(0, 30, (n_envs, scenario.n_users, 2))

    def distance_m(self, ground_m):
        return np.hypot(np.linalg.norm(ground_m - self.position_m, axis=-1), HEIGHT_M)

    def apply(self, channels, action):
        """Each amplitude falls with the distance to the power of 1.5, from its value at the scenario's distance."""
        users_m = self.distance_m(self.users_m)
        return replace(
            channels,
            uplink=channels.uplink * (channels.user_distance_m / users_m)[:, :, None] ** 1.5,
            cloud=channels.cloud * (self.cloud_distance_m / self.distance_m(0)) ** 1.5,
            echo_gain=channels.echo_gain * (self.target_distance_m / self.distance_m(self.target_m)) ** 1.5,
            user_distance_m=users_m,
        )

    def update(self, info, action):
        speed = np.linalg.norm(action, axis=1, keepdims=True)
        self.position_m += STEP_M * (action / np.maximum(speed, 1))[:, None]

    def observe(self, channels):
        places_m = np.concatenate([self.users_m.mean(1, keepdims=True), self.target_m, 0 * self.target_m], axis=1)
        return (places_m - self.position_m).reshape(len(channels), -1) / 50

    def observe_users(self, channels):
        return (self.users_m - self.position_m) / 50

    def fly_to_centre(self, channels, rng, share=1.0):
        """To the users' centre or, with a lower `share`, only that part of the way from the target to it."""
        goal_m = share * self.users_m.mean(1) + (1 - share) * self.target_m[:, 0]
        way_m = goal_m - self.position_m[:, 0]
        return way_m / np.maximum(np.linalg.norm(way_m, axis=1, keepdims=True), STEP_M)

    def fly_part_way(self, channels, rng):
        return self.fly_to_centre(channels, rng, share=0.75)  # tuned on episodes of another seed


def main(folder="runs/uav", steps=1.5e6, n_slots=12_000):
    settings = {"scenario": SCENARIO, "n_envs": 512, "group_size": 1, "twin_envs": True, "eval_slots": 500}
    settings["hyperparameters"] = {"gamma": 0.9, "gae_lambda": 0.8, "n_steps": 16, "batch_size": 1024, "n_epochs": 2}
    settings |= {"total_steps": steps, "eval_every_steps": None, "eval_baselines": "heuristic"}
    config = agents.TrainConfig.load("demo-partial", **settings)
    run = agents.train(config, Path(folder, "agent"), extensions=[Uav()], progress=True)
    policies = {"PPO": run, "hovering": "optimum", "to the centre": ("optimum", {"rule": Uav.fly_to_centre})}
    policies["part of the way"] = "optimum", {"rule": Uav.fly_part_way}
    comparison = agents.evaluate(policies, extensions=[Uav()], n_slots=int(n_slots), episode_slots=40)
    print(comparison)
    comparison.save(folder)  # its report has the paired differences
    comparison.figures()["summary"].savefig(Path(folder, "uav.png"), dpi=150)


if __name__ == "__main__":
    main(*sys.argv[1:])
