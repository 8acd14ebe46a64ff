"""Version 1 of the protocol. It is frozen: any change to what it measures takes a new version."""

from typing import Any, NamedTuple

import gymnasium as gym

from baselines.evaluation.choices import choose_modes
from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.policy_groups import PolicyGroup
from baselines.evaluation.problem import evaluation_of
from baselines.evaluation.resolve_policy import resolve_policy
from baselines.workers.pool import Pool
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.simulator import EPISODE_SLOTS
from jcsmc_gym.physics.algebra import Real

VERSION = 1
STEPS = 1_000_000
MOST_COUNTED_STEPS = 1_020_000  # since Stable-Baselines3 rounds up to whole rollouts
SEEDS = (0, 1, 2)


class BenchmarkEnv(NamedTuple):
    """One of the seven."""

    title: str
    n_test_episodes: int  # more where returns vary more, and fewer where the solvers are slow


ENVS = {
    "JCSMC-Partial-v0": BenchmarkEnv("Partial", 20),
    "JCSMC-Binary-v0": BenchmarkEnv("Binary", 20),
    "JCSMC-Imperfect-CSI-v0": BenchmarkEnv("Imperfect CSI", 40),
    "JCSMC-SDMA-Crowded-v0": BenchmarkEnv("SDMA crowded", 10),
    "JCSMC-Bursty-v0": BenchmarkEnv("Bursty", 40),
    "JCSMC-Tasks-v0": BenchmarkEnv("Tasks", 400),
    "JCSMC-Tasks-Crowded-v0": BenchmarkEnv("Tasks crowded", 400),
}


def env_arguments(env_id: str) -> tuple[Scenario, EnvOptions]:
    """What the id makes its env with."""
    keywords: dict[str, Any] = dict(gym.spec(env_id).kwargs)
    scenario = Scenario.load(keywords.pop("scenario", Scenario()))
    return scenario, EnvOptions(**keywords)


def episodes_of(env_id: str) -> EvaluationSet:
    """The env's test episodes. They have a purpose of their own, so no seed of a training or a tuning gives them."""
    scenario, options = env_arguments(env_id)
    return EvaluationSet(
        scenario,
        n_slots=ENVS[env_id].n_test_episodes * EPISODE_SLOTS,
        seed=list(ENVS).index(env_id),
        purpose="benchmark",
        system=options.system,
        episode_slots=EPISODE_SLOTS,
    )


def run_episodes(group: PolicyGroup, env_id: str, eval_set: EvaluationSet, pool: Pool) -> list[tuple[Real, Real]]:
    """For each training seed of the policy, every episode's return and its share of violations."""
    _, options = env_arguments(env_id)
    (mode,) = choose_modes([group], options.offloading, options.system)
    if mode != options.offloading:
        raise InputError(f"{group.name}: it is for {mode} offloading; expected a policy for {options.offloading}")
    policy = resolve_policy(group, eval_set, options.offloading, options.offloading)
    for own in policy.options_by_seed:
        if policy.is_network and (own.beam, own.observation) != (options.beam, options.observation):
            raise InputError(
                f"{group.name}: it has the {own.beam} beam and the {own.observation} observation; expected a policy "
                f"for {env_id}, which has the {options.beam} beam and the {options.observation} observation"
            )
    evaluation = evaluation_of(options)
    return [evaluation.episode_results(record, EPISODE_SLOTS) for record in policy.run(eval_set, pool)]
