"""Plain SB3's DQN on the choice of tiers alone: python examples/offloading_only.py [STEPS]"""

import sys

import gymnasium as gym
from stable_baselines3 import DQN

import agents


def main(steps=20_000):
    env = agents.offloading_only(gym.make("jcsmc_gym:JCSMC-Binary-v0", observation="summary"), "discrete")
    model = DQN("MlpPolicy", env, learning_rate=1e-3, gamma=0.0, seed=0).learn(steps)
    comparison = agents.evaluate({"DQN": model, "heuristic": "heuristic"}, n_slots=100, workers=1)
    print(comparison.table()[["score", "decision_ms"]])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
