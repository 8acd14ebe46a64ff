"""An agent's speed, and the env's share of training time: python benchmarks/decisions.py"""

import time
from unittest.mock import patch

import gymnasium as gym
import torch
from harness import report
from threadpoolctl import threadpool_limits

import agents
import baselines
from agents.models import build_model
from agents.training.learner_env import LearnerEnv


def decision_s(policy: object, env: gym.Env, n_slots: int, repeats: int) -> float:
    observations = [env.reset(seed=seed)[0] for seed in range(n_slots)]
    policy.predict(observations[0])
    start = time.perf_counter()
    for observation in observations * repeats:
        policy.predict(observation)
    return (time.perf_counter() - start) / (n_slots * repeats)


def env_share() -> float:
    """Of PPO's learning with the shipped settings; evaluation and checkpoints, left out, would only lower it."""
    config = agents.TrainConfig.load("ppo-partial")
    env, spent_s = LearnerEnv(config, None, 0.0), []
    step = env.step

    def timed(actions: object) -> object:
        start = time.perf_counter()
        result = step(actions)
        spent_s.append(time.perf_counter() - start)
        return result

    model = build_model(config, env)
    model.learn(1)
    with patch.object(env, "step", timed):
        start = time.perf_counter()
        model.learn(200_000)
        return sum(spent_s) / (time.perf_counter() - start)


def main() -> None:
    agent, env = agents.load("ppo-partial"), gym.make("JCSMC-Partial-v0")
    agent_s = decision_s(agent, agent.make_env(), 10, 500)
    print(f"ppo-partial {agent_s * 1e6:.0f} µs a decision")
    report(
        "wmmse / ppo-partial, time", decision_s(baselines.make_policy("wmmse", env), env, 10, 1) / agent_s, at_least=500
    )
    report(
        "optimum / ppo-partial, time",
        decision_s(baselines.make_policy("optimum", env), env, 10, 20) / agent_s,
        at_least=10,
    )
    report("env's share of PPO's training time, %", 100 * env_share(), at_most=15)


if __name__ == "__main__":
    torch.set_num_threads(1)
    with threadpool_limits(1):
        main()
