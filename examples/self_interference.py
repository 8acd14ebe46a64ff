"""A base station that hears its own beamformer: python examples/self_interference.py [SLOTS]"""

import sys
from dataclasses import replace

import numpy as np

import agents
import baselines
from jcsmc_gym import Extension, simulate


class SelfInterference(Extension):
    """What is left of the beamformer's signal at the receiver is white noise of the power ρ·‖p‖² at each antenna."""

    links_slots = False

    def __init__(self, residual_db=-110.0):
        self.residual_db = residual_db  # ρ

    def reset(self, scenario, n_envs, rng):
        self.scenario = scenario

    def change_links(self, channels, decision, links):
        beam_power_w = np.sum(abs(decision.beam) ** 2, axis=1)  # (envs,)
        noise_w = self.scenario.noise_w + 10 ** (self.residual_db / 10) * beam_power_w

        # More noise at the base station is the same as weaker uplinks and echoes, which `simulate` can compute.
        amplitude = np.sqrt(self.scenario.noise_w / noise_w)
        uplink = channels.uplink * amplitude[:, None, None]
        echo_gain = channels.echo_gain * amplitude[:, None]
        outcome = simulate(self.scenario, replace(channels, uplink=uplink, echo_gain=echo_gain), decision)
        links["uplink_rate_mbps"] = outcome.uplink_rate_mbps
        links["sensing_sinr_db"] = outcome.sensing_sinr_db


def main(n_slots=200):
    system = {"scenario": "paper", "extensions": [SelfInterference()], "n_slots": int(n_slots)}
    margin_db = baselines.tune("optimum", **system)["margin_db"][0]
    print(agents.evaluate(["greedy", f"optimum:margin_db={margin_db}", "optimum"], **system))


if __name__ == "__main__":
    main(*sys.argv[1:])
