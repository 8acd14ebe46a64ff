"""Plain SB3's DQN on the choice of tiers alone: python examples/offloading_only.py [STEPS]"""

import sys

import gymnasium as gym
from stable_baselines3 import DQN

import agents


def main(steps=20_000):
    full_env = gym.make("jcsmc_gym:JCSMC-Binary-v0", observation="summary")
    env = agents.offloading_only(full_env, "discrete")

    model = DQN("MlpPolicy", env, learning_rate=1e-3, gamma=0.0, seed=0)
    model.learn(int(steps))

    policies = {"DQN": model, "heuristic": "heuristic"}
    comparison = agents.evaluate(policies, n_slots=100, workers=1)
    table = comparison.table()
    print(table[["score", "decision_ms"]])


if __name__ == "__main__":
    main(*sys.argv[1:])
