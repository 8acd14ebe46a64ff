"""The interface that supplies all that differs between the problems in evaluation, sweeps, tuning and validation."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from functools import cache
from pkgutil import resolve_name
from typing import Any, ClassVar, Generic, NamedTuple, Protocol

from baselines.evaluation.evaluation_set import Episode, EvaluationSet
from baselines.evaluation.policy import AnswerReader, Policy
from baselines.evaluation.results.statistics import Statistics
from baselines.evaluation.score import Record
from baselines.evaluation.unwrap import EnvDescription
from baselines.experiments.sweep_method import SweepMethod
from baselines.experiments.tuner import Tuner
from baselines.policies import BaselinePolicy
from baselines.workers.pool import Pool
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.envs.decisions import Decisions, DecisionsT
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.stages.stack import StageStack
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.slot import Info
from jcsmc_gym.physics.state import SlotBatch
from jcsmc_gym.registry import PROBLEMS, problem_name


class Step(NamedTuple, Generic[DecisionsT]):
    """One slot of an episode, as a recorder is given it."""

    truth: SlotBatch
    decisions: DecisionsT
    info: Info
    reward: Real
    decision_ms: float
    converged: bool


class Recorder(Protocol[DecisionsT]):
    """It keeps what the metrics need of one episode, or of several that run side by side."""

    def add(self, step: Step[DecisionsT]) -> None:
        """Take note of the next slot."""

    def record(self) -> Record:
        """A value for each slot or each episode, under "reward", "decision_ms" and the problem's own names.

        It also has a beampattern for the report under "pattern", which may be empty. If the values are means over
        episodes, "slots" has the number of slots behind each.
        """


class QuickBaseline(NamedTuple):
    """A fast baseline that earns about as much as a trained agent, and enough slots for its mean reward."""

    name: str
    n_slots: int


class ProblemEvaluation(ABC, Generic[DecisionsT]):
    """The baselines, the reference, the recorder and the metrics of one problem. It has no state."""

    test_slots: ClassVar[int]  # the default of `evaluate`
    has_reference: ClassVar[bool] = False  # whether there are scores, which are measured against a reference
    baselines: ClassVar[tuple[str, ...]]  # the names of all that it can run
    quick_baseline: ClassVar[QuickBaseline]
    strong_baselines: ClassVar[tuple[str, ...]]  # the fast ones that a new agent should be compared with
    statistics: ClassVar[type[Statistics]]  # from the records to the table, the caption and the figures
    reserved_columns: ClassVar[frozenset[str]] = frozenset()  # its own names, which a user's column may not take

    # The policies.

    @abstractmethod
    def baseline_policy(
        self, name: str, options: Mapping[str, Any], scenario: Scenario, env_options: EnvOptions
    ) -> Policy:
        """One of the `baselines`. Raises `InputError` if it, or one of its options, does not fit the env.

        The `options` are as the caller wrote them, so a number may still be text.
        """

    @abstractmethod
    def env_policy(self, name: str, env: object, found: EnvDescription, options: dict[str, Any]) -> BaselinePolicy:
        """One of the `baselines` as a policy of an env, of which `found` is the description."""

    def baseline_facts(self, name: str, options: Mapping[str, Any], eval_set: EvaluationSet) -> dict[str, Any]:
        """What the results say of a baseline besides its name. results/storage.py lists the keys."""
        return {}

    @abstractmethod
    def answer_reader(self, scenario: Scenario, env_options: EnvOptions) -> AnswerReader:
        """A function that checks what a user's function has returned for one slot, and makes decisions of it."""

    # What is measured.

    @abstractmethod
    def recorder(self, episode: Episode, stages: StageStack) -> Recorder[DecisionsT]:
        """A new recorder for the episode."""

    @abstractmethod
    def episode_results(self, record: Record, episode_slots: int) -> tuple[Real, Real]:
        """Each episode's return, and the share of its counted slots that are violations. All are this long."""

    def default_reference(self, eval_sets: Sequence[EvaluationSet]) -> str:
        """The name of its own reference that suits all these slots. Only a problem that `has_reference` is asked."""
        raise NotImplementedError

    def reference(self, name: str, eval_set: EvaluationSet, offloading: str, pool: Pool) -> Record:
        """The record of one of its own references, on the true channels."""
        raise NotImplementedError

    def is_judged_by_reward(self, system: EnvOptions) -> bool:
        """Whether tuning and the choice of the best model go by the mean reward, and not by the counted rate."""
        return True

    def check_bound(self, eval_set: EvaluationSet) -> None:
        """Raise `InputError` unless `reward_bounds` holds for these slots."""
        raise InputError(f"bound: there is none for {eval_set.system.registration.title}; leave it out")

    def reward_bounds(self, eval_set: EvaluationSet, pool: Pool) -> Real:
        """A value for each slot, whose sum over an episode no policy's reward can exceed."""
        raise NotImplementedError

    def missing_baseline(self, eval_set: EvaluationSet, baselines: Collection[str], reference: str) -> str:
        """A warning if neither these `baselines` nor the reference optimises what the user has changed, or ""."""
        return ""

    def system_notes(self, eval_set: EvaluationSet, baselines: Collection[str]) -> list[str]:
        """Sentences for the caption, on what the system means for these `baselines`, among which is the reference."""
        labels = [ref.label for ref in eval_set.system.extensions]
        if not labels:
            return []
        return [f"Extensions: {', '.join(labels)}."]

    # Validation during training.

    @abstractmethod
    def validation_slots(self, links_slots: bool) -> int:
        """The default number of slots on which an agent is validated."""

    @abstractmethod
    def validation_baselines(self, env_options: EnvOptions) -> list[str]:
        """The baselines that TensorBoard shows by default."""

    @abstractmethod
    def headline(self, reference: Record | None) -> str:
        """The key of the `summary` that tells best how training goes."""

    @abstractmethod
    def summary(self, record: Record, reference: Record | None) -> dict[str, float]:
        """The main metrics of one policy's record, without intervals. They include "reward" and "rate_mbps"."""

    # Sweeps and tuning.

    @abstractmethod
    def sweep_method(self) -> SweepMethod:
        """What a sweep stores of each draw, and how it reports the draws."""

    @abstractmethod
    def tuner(self) -> Tuner:
        """Which baselines can be tuned, and how."""


def evaluation_of(options: EnvOptions) -> ProblemEvaluation[Decisions]:
    """The evaluation of the problem that the options choose."""
    return evaluation_named(problem_name(options))


def problem_with_baseline(name: str) -> str:
    """The name of the first problem that can run this one of `all_baselines`."""
    return next(problem for problem in PROBLEMS if name in evaluation_named(problem).baselines)


def all_baselines() -> tuple[str, ...]:
    """The names of the baselines of all problems."""
    names: list[str] = []
    for problem in PROBLEMS:
        names += evaluation_named(problem).baselines
    return tuple(dict.fromkeys(names))


@cache
def evaluation_named(name: str) -> ProblemEvaluation[Decisions]:
    """The evaluation of the problem that has this name in the registry."""
    kind = resolve_name(PROBLEMS[name].evaluation)
    return kind()
