"""The one loop that runs a policy, and the optimum that every score is measured against."""

import time
from collections import OrderedDict
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from baselines.evaluation.adapters import PolicyFactory, PolicyInput, solver_policy
from baselines.evaluation.compatibility import ResolvedPolicy, naming
from baselines.evaluation.evaluation_set import Episode, EvaluationSet, feasible_slots
from baselines.evaluation.recorders import SlotRecorder, TaskRecorder
from baselines.evaluation.score import EXTENSION_VIOLATES, Record
from baselines.solvers.problem import SolverResult
from baselines.solvers.solve import Solution
from baselines.workers.package_changes import package_fingerprint
from baselines.workers.pool import IN_PROCESS, Pool
from jcsmc_gym import Decision, InputError
from jcsmc_gym.beamforming.feasibility import is_feasible
from jcsmc_gym.channels import stack
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.envs.actions.base import refuse_powers
from jcsmc_gym.envs.extensions.base import Controls
from jcsmc_gym.envs.extensions.probe import describe_extensions
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.reward import reward_for
from jcsmc_gym.errors import warn
from jcsmc_gym.physics.links import SENSING_TOLERANCE_DB
from jcsmc_gym.physics.receiver import USER_POWER
from jcsmc_gym.physics.slot import DecisionBatch
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.seeds import global_generators
from jcsmc_gym.simulation import checked
from jcsmc_gym.slot_batches import to_channels

_OPTIMUM = partial(solver_policy, "optimum", {})
_MOST_KEPT = 8
_kept_optima: OrderedDict[tuple[EvaluationSet, str], tuple[str, Record]] = OrderedDict()


def run_resolved(policy: ResolvedPolicy, eval_set: EvaluationSet, pool: Pool) -> list[Record]:
    """One record for each training seed. A network is too fast to gain from being sent to a worker."""
    if policy.is_optimum:
        optimum = optimum_record(eval_set, policy.offloading, pool)
        as_policy = {name: values for name, values in optimum.items() if name != EXTENSION_VIOLATES}
        return [as_policy] * len(policy.envs)
    seeds, where = zip(policy.factories, policy.envs, strict=True), IN_PROCESS if policy.is_network else pool
    return [run_policy(factory, eval_set, env, where, policy.name) for factory, env in seeds]


def run_policy(factory: PolicyFactory, eval_set: EvaluationSet, env: EnvOptions, pool: Pool, name: str) -> Record:
    jobs = [partial(run_episode, factory, episode, env) for episode in eval_set.episodes]
    with naming(name):
        return _join(pool.run(jobs, name, _same))


def run_episode(factory: PolicyFactory, episode: Episode, env: EnvOptions, sees_truth: bool = False) -> Record:
    """The policy on one episode or, with tasks, on a batch of them."""
    scenario, simulator, outcome = episode.scenario, episode.start(env), None

    def policy_input() -> PolicyInput:
        """A copy, so that a policy can neither change the slot nor profit from work done before its clock ran."""
        shown = simulator.now.truth if sees_truth else simulator.now.estimate
        return PolicyInput(None if env.tasks else to_channels(shown), shown.details, simulator.estimate_under, outcome)

    with global_generators(episode.seed):  # so that what a policy draws depends on the episode alone
        policy, reward = factory(scenario, env), reward_for(scenario, env)
        recorder = TaskRecorder(episode) if env.tasks else SlotRecorder(episode, simulator.extensions)
        for _ in range(episode.n_slots):
            given = policy_input()
            start = time.perf_counter()
            answer = policy(given)
            decision_ms = 1e3 * (time.perf_counter() - start)
            decisions, controls = _decisions_of(answer, simulator.now.truth, env)
            truth = simulator.under(controls).truth
            outcome = simulator.step(decisions, truth)
            measured = {"reward": reward.compute(outcome), "decision_ms": decision_ms}
            recorder.add(truth, decisions, outcome, measured | {"converged": getattr(answer, "converged", True)})
        if hasattr(policy, "finish"):
            policy.finish(policy_input())
    return recorder.record()


def try_without_extensions(policy: ResolvedPolicy, eval_set: EvaluationSet) -> None:
    """The user's reward or columns may read what an extension adds. That must fail before the other policies run."""
    if eval_set.system.extensions and not policy.envs[0].extensions:
        try:
            run_episode(policy.factories[0], eval_set.episodes[0].shortened(), policy.envs[0])
        except KeyError as error:
            raise InputError(
                f"{policy.name}: it runs without the extensions, so its info has no {error}; read that with info.get"
            ) from error


def check_mode(policy: ResolvedPolicy, records: list[Record]) -> None:
    """A binary optimiser loses about a sixth when it is scored against the partial optimum."""
    if policy.offloading_assumed and records and not any(record["splits"].any() for record in records):
        warn(
            f"{policy.name}: all its shares are 0 or 1, yet it is compared with the partial optimum; "
            "say which is meant with offloading (--offloading binary)"
        )


def optimum_record(eval_set: EvaluationSet, offloading: str, pool: Pool) -> Record:
    """`optimum` on the true channels, with `servable` for the feasible slots. Kept for reuse."""
    # A user's function may change and keep its name, so what depends on one is kept only with its own set.
    system = eval_set.system
    has_user_code = eval_set.function or eval_set.columns or system.extensions or isinstance(system.reward, CallableRef)
    kept = eval_set.kept_optima if has_user_code else _kept_optima
    key, code = (eval_set, offloading), package_fingerprint()
    if key not in kept or kept[key][0] != code:  # the package may have been edited or patched
        env = eval_set.env(offloading)
        jobs = [partial(optimum_episode, episode, env) for episode in eval_set.episodes]
        kept[key] = code, _join(pool.run(jobs, f"optimum ({offloading})", _same))
        if len(_kept_optima) > _MOST_KEPT:
            _kept_optima.popitem(last=False)
    return kept[key][1]


def optimum_episode(episode: Episode, env: EnvOptions) -> Record:
    """`optimum` meets the threshold in every feasible slot, unless an extension such as a battery prevents it."""
    record = run_episode(_OPTIMUM, episode, env, sees_truth=True)
    is_extended = bool(describe_extensions(episode.scenario, env))
    record["servable"] = feasible_slots(episode) if is_extended else record["sensing_ok"]
    if env.extensions:
        record[EXTENSION_VIOLATES] = _violated_by_extensions(record, episode, env)
    return record


def _violated_by_extensions(optimum: Record, episode: Episode, env: EnvOptions) -> NDArray[np.bool_]:
    """The optimum's violations in slots that count, except for those that it has without the user's extensions too."""
    violated = optimum["servable"] & ~optimum["sensing_ok"]
    if not violated.any():
        return violated
    plain_env = env.replace(extensions=(), reward=None)
    plain = run_episode(_OPTIMUM, replace(episode, columns=()), plain_env, sees_truth=True)
    same_sinr = np.isclose(optimum["sensing_sinr_db"], plain["sensing_sinr_db"], rtol=0, atol=SENSING_TOLERANCE_DB)
    violated_anyway = ~plain["sensing_ok"] & same_sinr
    return violated & ~violated_anyway


def reward_bounds(episode: Episode) -> NDArray[np.float64]:
    """The most reward that the feasible slots of a queue episode can give, spread evenly over them."""
    from baselines.bounds.queues import total_reward_bound  # loads CVXPY

    truths, outcomes = zip(*episode.idle_steps(), strict=True)
    feasible = np.concatenate([*map(is_feasible, truths)])
    arrived_mbit = np.array([each["arrived_mbit"] for each in outcomes])
    total = total_reward_bound(episode.scenario, stack([*map(to_channels, truths)]), arrived_mbit, feasible)
    return feasible * total / max(feasible.sum(), 1)


def _decisions_of(answer: Any, batch: SlotBatch, env: EnvOptions) -> tuple[DecisionBatch, Controls]:
    """A policy's answer as the simulator takes it. One from the user's code is checked."""
    if isinstance(answer, SolverResult):
        return answer.decisions, answer.controls
    scenario = batch.scenario
    decision = answer.decision if isinstance(answer, Solution) else answer
    if not isinstance(decision, Decision):
        raise InputError(f"expected it to return Decision(beam, bs_share) or a Solution, got {type(answer).__name__}")
    if getattr(answer, "decoding_order", None) is not None:
        raise InputError("decoding_order: a decision cannot change it; set it in the scenario")
    shapes = {"beam": (scenario.n_antennas,), "bs_share": (scenario.n_users,), "cpu_limit_w": ()}
    if decision.user_power_w is not None:
        shapes["user_power_w"] = (scenario.n_users,)
    if not env.power_control:
        refuse_powers(decision)
    for name, shape in shapes.items():
        if np.shape(getattr(decision, name)) != shape:
            raise InputError(f"{name}: expected shape {shape}, got {np.shape(getattr(decision, name))}")
    batch, decisions = checked(batch, decision, env.offloading == "binary")
    return decisions, {key: values for key, values in batch.details.items() if key == USER_POWER}


def _same(first: Record, second: Record) -> bool:
    """Up to the last digits, in which a cluster's processors may differ."""
    return all(np.allclose(first[name], second[name], rtol=1e-6) for name in first.keys() - {"decision_ms", "pattern"})


def _join(records: list[Record]) -> Record:
    joined = {name: np.concatenate([record[name] for record in records]) for name in records[0]}
    return joined | {"pattern": records[0]["pattern"]}
