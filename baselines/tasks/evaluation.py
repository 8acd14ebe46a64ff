"""The parts of the evaluation of tasks with deadlines, put together."""

from collections.abc import Mapping
from typing import Any

from baselines.evaluation.evaluation_set import Episode, EvaluationSet
from baselines.evaluation.policy import AnswerReader, Policy, PolicyInput, PolicyOutput
from baselines.evaluation.problem import ProblemEvaluation, QuickBaseline
from baselines.evaluation.score import Record
from baselines.evaluation.unwrap import EnvDescription
from baselines.experiments.sweep_method import SweepMethod
from baselines.schedulers.registry import BASELINES, SCHEDULERS, Scheduler, tuned_for
from baselines.tasks.metrics import metrics_in, value_of
from baselines.tasks.policy import SchedulerPolicy
from baselines.tasks.recorder import TaskRecorder
from baselines.tasks.statistics import TaskStatistics
from baselines.tasks.tuning import TaskTuner
from jcsmc_gym import Scenario
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.stages.stack import StageStack
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.tasks.planner import Planner
from jcsmc_gym.tasks.requests import checked_request
from jcsmc_gym.tasks.slot import ScheduleBatch


class TaskEvaluation(ProblemEvaluation[ScheduleBatch]):
    """Its baselines are the schedulers. Each episode's totals are recorded, and no optimum is known."""

    test_slots = 20_000
    baselines = BASELINES
    quick_baseline = QuickBaseline("edf", 2000)
    strong_baselines = ("priced", "max-weight", "edf")
    reserved_columns = frozenset({
        "slots", "arrived_tasks", "bs_mbit", "cloud_mbit", "local_mbit", "latency_counts", "violations", "on_time_mbit",
        "latency_ms", "choice", "task_age_slots", "cost", "penalty", "on_time_share", "late_share", "latency_p95_ms",
        "energy_nj_per_bit", "bs_share", "cloud_share", "local_share", "simulated_slots", "ended_mbit", "ended_tasks",
        "episode_return", "batched",
    })  # fmt: skip

    def baseline_policy(
        self, name: str, options: Mapping[str, Any], scenario: Scenario, env_options: EnvOptions
    ) -> Policy:
        scheduler = Scheduler(name, scenario, dict(options))

        def decide(policy_input: PolicyInput) -> PolicyOutput:
            return PolicyOutput(scheduler.decide(policy_input.batch(scenario)))

        return decide

    def env_policy(self, name: str, env: object, found: EnvDescription, options: dict[str, Any]) -> SchedulerPolicy:
        return SchedulerPolicy(name, env, found, options)

    def baseline_facts(self, name: str, options: Mapping[str, Any], eval_set: EvaluationSet) -> dict[str, Any]:
        return {"slot_by_slot": name not in SCHEDULERS, "tuned_for": _tuned_elsewhere(name, options, eval_set)}

    def answer_reader(self, scenario: Scenario, env_options: EnvOptions) -> AnswerReader:
        planner = Planner(scenario)

        def read_schedule(answer: object, slot: SlotBatch) -> PolicyOutput:
            return PolicyOutput(planner.plan(slot, *checked_request(answer, slot)))

        return read_schedule

    def recorder(self, episode: Episode, stages: StageStack) -> TaskRecorder:
        return TaskRecorder(episode)

    def episode_results(self, record: Record, episode_slots: int) -> tuple[Real, Real]:
        return record["episode_return"], record["violations"] / record["slots"]

    statistics = TaskStatistics

    def validation_slots(self, links_slots: bool) -> int:
        return 10_000

    def validation_baselines(self, env_options: EnvOptions) -> list[str]:
        return ["all-bs", "edf", "max-weight", "priced"]

    def headline(self, reference: Record | None) -> str:
        return "on_time_share"

    def summary(self, record: Record, reference: Record | None) -> dict[str, float]:
        of_one_seed = {name: values[None] for name, values in record.items()}
        return {name: value_of(of_one_seed, name) for name in metrics_in(of_one_seed)}

    def sweep_method(self) -> SweepMethod:
        from baselines.tasks.sweep import TaskSweep  # loads matplotlib

        return TaskSweep()

    def tuner(self) -> TaskTuner:
        return TaskTuner()


def _tuned_elsewhere(name: str, options: Mapping[str, Any], eval_set: EvaluationSet) -> str:
    """What a scheduler's options were tuned for. It is empty if that is this system, or if all are given."""
    tuned = tuned_for(name, eval_set.scenarios[0])
    given = {key.lower() for key in options}
    if tuned is None or tuned.options.keys() <= given:
        return ""
    if eval_set.family:
        return "the nearest preset"
    system = eval_set.system
    if system.extensions or system.reward or eval_set.function or eval_set.channels:
        return f"{tuned.label}, on its own fading, with the default reward and no extensions"
    if tuned.scenario == eval_set.scenario:
        return ""
    return tuned.label
