"""A radar with several targets: python examples/several_targets.py [SLOTS]"""

import sys
from dataclasses import replace

import numpy as np

import agents
import baselines
from jcsmc_gym import Extension, simulate

# The first target is at 0°. The others are the first of these reflectors, and the rest are clutter.
SCENARIO = {"clutter_angles_deg": [25, -40, 60, -65], "min_sensing_sinr_db": 28}


class SeveralTargets(Extension):
    """Every target must meet the threshold. Each has its own filter, to which the other targets are clutter."""

    links_slots = False

    def __init__(self, n_targets=2):
        self.n_targets = n_targets

    def reset(self, scenario, n_envs, rng):
        self.scenario = scenario

    def change_links(self, channels, decision, links):
        for target in range(1, self.n_targets):
            # The model senses the first reflector, so this target is rolled to the front.
            angles_deg = np.roll(channels.angles_deg, -target, axis=1)
            echo_gain = np.roll(channels.echo_gain, -target, axis=1)
            outcome = simulate(self.scenario, replace(channels, angles_deg=angles_deg, echo_gain=echo_gain), decision)
            links["sensing_sinr_db"] = np.minimum(links["sensing_sinr_db"], outcome.sensing_sinr_db)


def main(n_slots=200):
    for n_targets in (2, 3):
        system = {"scenario": SCENARIO, "extensions": [SeveralTargets(n_targets)], "n_slots": int(n_slots)}
        margin_db = baselines.tune("optimum", **system)["margin_db"][0]
        print(agents.evaluate(["greedy", f"optimum:margin_db={margin_db}"], **system))


if __name__ == "__main__":
    main(*sys.argv[1:])
