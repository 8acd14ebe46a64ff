"""The parts of the evaluation of the paper's problem, put together."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from baselines.evaluation.evaluation_set import Episode, EvaluationSet
from baselines.evaluation.policy import AnswerReader, Policy, PolicyInput, PolicyOutput
from baselines.evaluation.problem import ProblemEvaluation, QuickBaseline
from baselines.evaluation.score import Record, counted_mbps, n_broken_slots, score
from baselines.evaluation.unwrap import EnvDescription
from baselines.experiments.sweep_method import SweepMethod
from baselines.greedy.policy import Greedy
from baselines.policies import SolverPolicy, solver_for_env
from baselines.rate import bound
from baselines.rate.answers import read_decision
from baselines.rate.recorder import SlotRecorder
from baselines.rate.reference import reference_record
from baselines.rate.statistics import RateStatistics
from baselines.rate.tuning import RateTuner
from baselines.solvers.registry import BY_NAME, GREEDY
from baselines.workers.pool import Pool
from jcsmc_gym import Scenario
from jcsmc_gym.envs.extensions.adapter import ExtensionStage
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.stages.stack import StageStack
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import DecisionBatch


class RateEvaluation(ProblemEvaluation[DecisionBatch]):
    """Its baselines are the solvers. Each slot is recorded, and is scored against the reference in that slot."""

    test_slots = 1000
    has_reference = True
    baselines = (*BY_NAME, GREEDY)
    quick_baseline = QuickBaseline("heuristic", 200)
    strong_baselines = ("heuristic", "structured-search")

    def baseline_policy(
        self, name: str, options: Mapping[str, Any], scenario: Scenario, env_options: EnvOptions
    ) -> Policy:
        if name == GREEDY:
            return Greedy(scenario, env_options, options)
        known_to_solver = EnvOptions(
            offloading=env_options.offloading, queues=env_options.queues, power_control=env_options.power_control
        )
        solver = SolverPolicy(name, scenario, known_to_solver, dict(options))

        def decide(policy_input: PolicyInput) -> PolicyOutput:
            result = solver.decide(policy_input.batch(scenario))
            return PolicyOutput(result.decisions, result.controls, result.converged)

        return decide

    def env_policy(self, name: str, env: object, found: EnvDescription, options: dict[str, Any]) -> SolverPolicy:
        return solver_for_env(name, found, options)

    def answer_reader(self, scenario: Scenario, env_options: EnvOptions) -> AnswerReader:
        return partial(read_decision, env_options)

    def recorder(self, episode: Episode, stages: StageStack) -> SlotRecorder:
        return SlotRecorder(episode, stages)

    statistics = RateStatistics

    def episode_results(self, record: Record, episode_slots: int) -> tuple[Real, Real]:
        rewards = record["reward"].reshape(-1, episode_slots)
        is_violation = ~record["sensing_ok"].reshape(-1, episode_slots)
        return rewards.sum(axis=1), is_violation.mean(axis=1)

    def default_reference(self, eval_sets: Sequence[EvaluationSet]) -> str:
        for eval_set in eval_sets:
            if any(each.changes_outcome for each in eval_set.stages.extensions):
                return GREEDY
        return "optimum"

    def reference(self, name: str, eval_set: EvaluationSet, offloading: str, pool: Pool) -> Record:
        return reference_record(name, eval_set, offloading, pool)

    def is_judged_by_reward(self, system: EnvOptions) -> bool:
        return system.queues or system.reward is not None

    def check_bound(self, eval_set: EvaluationSet) -> None:
        bound.check_bound(eval_set)

    def reward_bounds(self, eval_set: EvaluationSet, pool: Pool) -> Real:
        jobs = [partial(bound.reward_bounds, episode) for episode in eval_set.episodes]
        return np.concatenate(pool.run(jobs, "bound"))

    def missing_baseline(self, eval_set: EvaluationSet, baselines: Collection[str], reference: str) -> str:
        if GREEDY in baselines:
            return ""
        if eval_set.system.reward is not None:
            unknown = "this reward"
        elif reference != GREEDY and any(_acts(each) or each.changes_outcome for each in eval_set.stages.extensions):
            unknown = "the system with these extensions"
        else:
            return ""
        return f"No baseline here optimises {unknown}, as {GREEDY} would. Add it before you claim a lead."

    def system_notes(self, eval_set: EvaluationSet, baselines: Collection[str]) -> list[str]:
        notes = []
        if eval_set.system.power_control:
            notes.append(
                "Users have power control: the optimum optimises their powers jointly, and other solvers search them."
            )
        notes += super().system_notes(eval_set, baselines)
        if eval_set.system.extensions:
            notes.append(
                "The solvers solve the channels that result. Times leave out the extensions' observations, default "
                "actions and rules."
            )
        if "optimum" in baselines and (unknown := _unknown_to_optimum(eval_set.stages)):
            notes.append(f"The optimum does not allow for {', nor for '.join(unknown)}, so a policy can beat it.")
        if GREEDY in baselines and eval_set.stages.links_slots:
            notes.append(f"The baseline {GREEDY} maximises each slot's reward, and does not plan ahead.")
        if eval_set.stages.decides_feasibility:
            notes.append("Feasibility depends on the policy here, so every slot counts.")
        return notes

    def validation_slots(self, links_slots: bool) -> int:
        if links_slots:
            return 500
        return 100

    def validation_baselines(self, env_options: EnvOptions) -> list[str]:
        if env_options.queues:
            return ["heuristic", "paper", "max-weight"]
        return ["heuristic", "paper"]

    def headline(self, reference: Record | None) -> str:
        if reference is None or n_broken_slots(reference):
            return "rate_mbps"
        return "score"

    def summary(self, record: Record, reference: Record | None) -> dict[str, float]:
        summary = {
            "rate_mbps": counted_mbps(record).mean(),
            "miss_rate": 1 - record["sensing_ok"].mean(),
            "reward": record["reward"].mean(),
        }
        if reference is not None and not n_broken_slots(reference):
            summary["score"] = score(record, reference)
        return summary

    def sweep_method(self) -> SweepMethod:
        from baselines.rate.sweep import RateSweep  # loads matplotlib

        return RateSweep()

    def tuner(self) -> RateTuner:
        return RateTuner()


def _acts(extension: ExtensionStage) -> bool:
    return any(extension.action_entries)


def _unknown_to_optimum(stages: StageStack) -> list[str]:
    """What the user's extensions do that `optimum` takes no account of."""
    unknown = []
    if any(_acts(each) for each in stages.extensions):
        unknown.append("their actions, which keep their default")
    if any(each.links_slots for each in stages.extensions):
        unknown.append("later slots")
    if any(each.changes_outcome for each in stages.extensions):
        unknown.append("their changes to the links or the info")
    return unknown
