"""A UAV base station whose motion is the action: python examples/uav.py [FOLDER [STEPS [SLOTS]]]

The radar target and a cluster of three users are placed at random in each episode. Every link is scaled by the model's
path loss for its current length. The angles stay as they are, and there is no clutter.

The tuned rule flies to the point three quarters of the way from the target to the users' centre. This fraction lies
between the best two of 0.5, 0.6, 0.7, 0.8 and 0.9 on episodes of another seed.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import agents
from jcsmc_gym import Extension

SCENARIO = {"slot_ms": 1000, "min_sensing_sinr_db": 18, "clutter_angles_deg": []}
HEIGHT_M = 50
STEP_M = 10  # the furthest that it flies in one slot, which lasts a second
OBSERVATION_UNIT_M = 50  # keeps the observation's entries near 1


def amplitude_change(old_distance_m, new_distance_m):
    """The factor by which a link's amplitude changes. It falls with the distance to the power of 1.5."""
    return (old_distance_m / new_distance_m) ** 1.5


class Uav(Extension):
    """The UAV starts above the cloud server, at the origin. The action is its velocity.

    Places are coordinates on the ground. The users' have the shape (envs, users, 2), and all others (envs, 1, 2).
    """

    action_size = 2

    def reset(self, scenario, n_envs, rng):
        self.scenario = scenario
        self.position_m = np.zeros((n_envs, 1, 2))
        self.cloud_m = np.zeros((n_envs, 1, 2))
        self.target_m = rng.uniform(-80, 80, size=(n_envs, 1, 2))
        cluster_m = rng.uniform(-150, 150, size=(n_envs, 1, 2))
        self.users_m = cluster_m + rng.normal(0, 30, size=(n_envs, scenario.n_users, 2))

    def distance_m(self, places_m):
        """The distance through the air from the UAV to each of these places."""
        along_ground_m = np.linalg.norm(places_m - self.position_m, axis=-1)
        return np.hypot(along_ground_m, HEIGHT_M)

    def apply(self, channels, action):
        """Scale each link from the scenario's distance to the current one."""
        user_distance_m = self.distance_m(self.users_m)
        cloud_distance_m = self.distance_m(self.cloud_m)
        target_distance_m = self.distance_m(self.target_m)
        uplink_change = amplitude_change(channels.user_distance_m, user_distance_m)
        cloud_change = amplitude_change(self.scenario.cloud_distance_m, cloud_distance_m)
        echo_change = amplitude_change(self.scenario.target_distance_m, target_distance_m)
        return replace(
            channels,
            uplink=channels.uplink * uplink_change[:, :, None],
            cloud=channels.cloud * cloud_change,
            echo_gain=channels.echo_gain * echo_change,
            user_distance_m=user_distance_m,
        )

    def update(self, info, action):
        """Fly for one slot. An action that is longer than 1 means full speed."""
        length = np.linalg.norm(action, axis=1, keepdims=True)
        velocity = action / np.maximum(length, 1)
        self.position_m += STEP_M * velocity[:, None]

    def observe(self, channels):
        """Where the users' centre, the target and the cloud server are, as seen from the UAV."""
        centre_m = self.users_m.mean(axis=1, keepdims=True)
        places_m = np.concatenate([centre_m, self.target_m, self.cloud_m], axis=1)
        offsets_m = places_m - self.position_m
        return offsets_m.reshape(len(channels), -1) / OBSERVATION_UNIT_M

    def observe_users(self, channels):
        """Where each user is, as seen from the UAV."""
        offsets_m = self.users_m - self.position_m
        return offsets_m / OBSERVATION_UNIT_M

    def fly_to_centre(self, channels, rng, share=1.0):
        """A rule that flies to the point at this `share` of the way from the target to the users' centre."""
        centre_m = self.users_m.mean(axis=1)
        goal_m = share * centre_m + (1 - share) * self.target_m[:, 0]
        way_m = goal_m - self.position_m[:, 0]
        length_m = np.linalg.norm(way_m, axis=1, keepdims=True)
        return way_m / np.maximum(length_m, STEP_M)  # full speed, until the goal is less than one step away

    def fly_part_way(self, channels, rng):
        """A rule that stays nearer to the target. Its share was tuned on episodes of another seed."""
        return self.fly_to_centre(channels, rng, share=0.75)


def main(folder="runs/uav", steps=1.5e6, n_slots=12_000):
    config = agents.TrainConfig.load(
        "demo-partial",
        scenario=SCENARIO,
        total_steps=steps,
        n_envs=512,
        group_size=1,
        twin_envs=True,
        hyperparameters={"gamma": 0.9, "gae_lambda": 0.8, "n_steps": 16, "batch_size": 1024, "n_epochs": 2},
        eval_slots=500,
        eval_every_steps=None,
        eval_baselines="heuristic",
    )
    run = agents.train(config, Path(folder, "agent"), extensions=[Uav()], progress=True)

    policies = {
        "PPO": run,
        "hovering": "optimum",
        "to the centre": ("optimum", {"rule": Uav.fly_to_centre}),
        "part of the way": ("optimum", {"rule": Uav.fly_part_way}),
    }
    comparison = agents.evaluate(policies, extensions=[Uav()], n_slots=int(n_slots), episode_slots=40)
    print(comparison)
    comparison.save(folder)  # its report has the paired differences
    figure = comparison.figures()["summary"]
    figure.savefig(Path(folder, "uav.png"), dpi=150)


if __name__ == "__main__":
    main(*sys.argv[1:])
