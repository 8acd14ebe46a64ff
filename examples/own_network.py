"""Your own algorithm class, network and channels, from Python: python examples/own_network.py [STEPS]"""

import sys
from tempfile import TemporaryDirectory

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

import agents
from jcsmc_gym import Channels


class Residual(BaseFeaturesExtractor):
    """The observation, plus a learnt correction to it."""

    def __init__(self, observation_space, width=32):
        size = observation_space.shape[0]
        super().__init__(observation_space, size)
        self.correction = torch.nn.Sequential(
            torch.nn.Linear(size, width),
            torch.nn.SiLU(),
            torch.nn.Linear(width, size),
        )

    def forward(self, observations):
        return observations + self.correction(observations)


class ShrinkingPPO(PPO):
    """PPO that shrinks the correction a little after each update."""

    def __init__(self, *arguments, shrinkage=0.0, **keywords):
        self.shrinkage = shrinkage
        super().__init__(*arguments, **keywords)

    def train(self):
        super().train()
        for weights in self.policy.features_extractor.parameters():
            weights.data *= 1 - self.shrinkage


def shadowed(scenario, n_slots, rng):
    """The scenario's own fading, with 4 dB of log-normal shadowing on each user."""
    seed = int(rng.integers(2**63))
    plain = Channels.draw(scenario, n_slots, seed=seed)
    shadow_db = rng.normal(0, 4, size=(n_slots, scenario.n_users, 1))  # the same at each antenna
    shadow_amplitude = np.power(10, shadow_db / 20)
    uplink = plain.uplink * shadow_amplitude
    return uplink, plain.cloud


def main(steps=200_000):
    steps = int(steps)
    config = agents.TrainConfig.load(
        "ppo-partial",
        algorithm=ShrinkingPPO,
        hyperparameters={"shrinkage": 1e-3},
        policy_kwargs={"features_extractor_class": Residual, "features_extractor_kwargs": {"width": 64}},
        channels=shadowed,
        total_steps=steps,
        eval_every_steps=steps // 2,
        eval_slots=50,
    )
    with TemporaryDirectory() as folder:
        run = agents.train(config, folder, workers=1)
        policies = {
            "mine": run,
            "untrained": f"{run}:untrained=true",
            "heuristic": "heuristic",
        }
        own_code = [ShrinkingPPO, Residual, shadowed]  # the run's files hold only their names
        comparison = agents.evaluate(policies, n_slots=100, code=own_code, workers=1)
    table = comparison.table()
    print(table[["score", "miss_rate"]])


if __name__ == "__main__":
    main(*sys.argv[1:])
