"""Stable-Baselines3 as it comes, on unseen slots: python benchmarks/stock.py [CASE ...]

The first four cases change no hyperparameter. `recipe` is the one of docs/training.md for the per-antenna action.
"""

import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import gymnasium as gym
import torch
from harness import report
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.env_util import make_vec_env

import agents
from baselines.evaluation.results.text import interval_text

TEST_SEED = 4
N_SLOTS = 1000


def with_defaults(algorithm: type, env_id: str) -> Callable[[int], BaseAlgorithm]:
    return lambda seed: algorithm("MlpPolicy", gym.make(f"jcsmc_gym:{env_id}"), seed=seed)


def recipe(seed: int) -> PPO:
    envs = make_vec_env("jcsmc_gym:JCSMC-Partial-v0", n_envs=64)
    return PPO(
        "MlpPolicy",
        envs,
        gamma=0.0,
        n_steps=64,
        batch_size=512,
        n_epochs=4,
        learning_rate=lambda remaining: 1e-3 * remaining,
        policy_kwargs={"log_std_init": -1.5},
        seed=seed,
    )


class Case(NamedTuple):
    make_model: Callable[[int], BaseAlgorithm]  # from a seed
    n_steps: int
    seeds: tuple[int, ...]
    least_score_percent: float | None


CASES = {
    "ppo-partial": Case(with_defaults(PPO, "JCSMC-Structured-Partial-v0"), 100_000, (0, 1, 2), 99.3),
    "ppo-binary": Case(with_defaults(PPO, "JCSMC-Structured-Binary-v0"), 100_000, (0, 1, 2), 98.3),
    "sac-partial": Case(with_defaults(SAC, "JCSMC-Structured-Partial-v0"), 30_000, (0, 1, 2), 98),
    "ppo-antenna": Case(with_defaults(PPO, "JCSMC-Partial-v0"), 100_000, (0,), None),
    "recipe": Case(recipe, 1_500_000, (0,), 95),
}


def main(name: str) -> None:
    case = CASES[name]
    start_s = time.process_time()
    trained = [case.make_model(seed).learn(case.n_steps) for seed in case.seeds]
    minutes = (time.process_time() - start_s) / 60 / len(case.seeds)

    policies = {"trained": trained, "untrained": [case.make_model(seed) for seed in case.seeds]}
    for seed, model in zip(case.seeds, trained, strict=True):
        policies[f"seed {seed}"] = model
    table = agents.evaluate(policies, n_slots=N_SLOTS, seed=TEST_SEED, workers=1).table()
    print(f"{name}: {minutes:.1f} minutes of one core for each seed")
    for label, row in table.iterrows():
        score = interval_text(100 * row["score"], 100 * row["score_low"], 100 * row["score_high"], ".2f")
        print(f"  {label:10} {score}, with {row['miss_rate']:.1%} violations")

    least = case.least_score_percent
    if least is not None:
        report(f"{name}, the mean of the seeds, %", 100 * table["score"]["trained"], at_least=least)
        report(f"{name}, the worst seed, %", 100 * table["score"].drop("untrained").min(), at_least=least)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for case_name in sys.argv[1:] or CASES:
        main(case_name)
