"""An agent's speed, and the env's share of training time: python benchmarks/decisions.py"""

import time
from unittest.mock import patch

import torch
from harness import report
from threadpoolctl import threadpool_limits

import agents
from agents.policies.models import build_model
from agents.training.learner_env import LearnerEnv


def env_share() -> float:
    """The env's share of PPO's time with the shipped settings. Evaluation and checkpoints would only lower it."""
    config = agents.TrainConfig.load("ppo-partial")
    env = LearnerEnv(config, None, 0.0)
    step = env.step
    spent_s = []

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
    for name, n_slots in (("heuristic", 300), ("optimum", 300), ("wmmse", 30)):
        table = agents.evaluate(["ppo-partial", name], n_slots=n_slots, workers=1).table()
        agent_ms, solver_ms = table["decision_ms"]
        print(f"{name} / ppo-partial, from channels to decision: {solver_ms / agent_ms:,.1f} ({agent_ms:.3g} ms)")
    report("env's share of PPO's training time, %", 100 * env_share(), at_most=15)


if __name__ == "__main__":
    torch.set_num_threads(1)
    with threadpool_limits(1):
        main()
