"""One run of the benchmark: train, if there is a function for that, and run the policy on the test episodes."""

import inspect
import time
from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any

import torch  # noqa: F401  (once it is loaded, a job seeds it and holds it to one thread, in any process)

from agents.benchmarking.hyperparameters import hyperparameters_of
from agents.benchmarking.steps import steps_of
from agents.storage.code_argument import Code
from agents.storage.saved_agents import policy_groups
from baselines.benchmark import protocol
from baselines.benchmark.runs import Run
from baselines.evaluation.adapters import with_predict
from baselines.evaluation.problem import all_baselines
from baselines.workers.pool import IN_PROCESS, Pool
from jcsmc_gym import InputError
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.seeds import global_generators


def score_policy(name: str, policy: Any, env_id: str, pool: Pool, code: Code = ()) -> list[Run]:
    """A run for each training seed of a policy, which is given as to `evaluate` or as a function of the observation."""
    (group,) = policy_groups({f"{name} in {env_id}": _for_env(policy, env_id)}, code)
    results = protocol.run_episodes(group, env_id, protocol.episodes_of(env_id), pool)
    runs = []
    for index, (member, (returns, violations)) in enumerate(zip(group.members, results, strict=True)):
        run = Run(env_id, index, steps_of(member), returns.tolist(), violations.tolist(), hyperparameters_of(member))
        runs.append(run)
    return runs


def _for_env(policy: Any, env_id: str) -> Any:
    """The policy in a pair with the env's arguments. A baseline needs none, and they would replace its own options."""
    if isinstance(policy, list):
        return [_for_env(each, env_id) for each in policy]
    if isinstance(policy, str) and policy.partition(":")[0] in all_baselines():
        return policy
    scenario, options = protocol.env_arguments(env_id)
    arguments = {"scenario": scenario, **dict(options)}
    del arguments["offloading"]  # a model then keeps its own mode, and is refused if that is the other one
    return with_predict(policy), arguments


def train_and_score(train: CallableRef, env_id: str, steps: int, seed: int) -> Run:
    """The run of the last policy that the function gives. Any earlier ones make its learning curve."""
    curve: list[list[float]] = []
    training_s = 0.0
    with global_generators(seed):
        start_s = time.perf_counter()
        for stated_steps, policy in _checkpoints(train, env_id, steps, seed):
            training_s += time.perf_counter() - start_s
            with global_generators():  # so that scoring does not change what is learnt
                run, *more = score_policy(train.name, policy, env_id, IN_PROCESS)
            if more:
                raise InputError(f"{train.name}: expected one policy for the seed {seed}, got {1 + len(more)}")
            curve.append([_counted_steps(run.steps, stated_steps, steps), run.mean_return])
            start_s = time.perf_counter()
    if not curve:
        raise InputError(f"{train.name}: it yielded nothing; expected pairs of (steps so far, policy)")
    most_steps = max(steps_so_far for steps_so_far, _ in curve)
    return replace(run, seed=seed, steps=int(most_steps), curve=curve, training_s=round(training_s, 1))


def _checkpoints(train: CallableRef, env_id: str, steps: int, seed: int) -> Iterator[tuple[int | None, object]]:
    """The policies that the function yields and returns, each with the steps that it states."""
    result = train.value(env_id, steps, seed)
    if not inspect.isgenerator(result):
        yield None, result
        return
    while True:
        try:
            item = next(result)
        except StopIteration as end:
            if end.value is not None:  # it has returned a policy after its last checkpoint
                yield None, end.value
            return
        if not (isinstance(item, tuple) and len(item) == 2 and isinstance(item[0], Integral) and int(item[0]) >= 0):
            raise InputError(f"{train.name}: expected it to yield pairs of (steps so far, policy)")
        yield int(item[0]), item[1]


def _counted_steps(of_policy: int | None, stated: int | None, allowed: int) -> int:
    """The higher of the policy's own count and the stated one. With neither, it is taken to have used what it could."""
    known = [steps for steps in (of_policy, stated) if steps is not None]
    return max(known, default=allowed)
