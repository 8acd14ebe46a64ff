"""With tasks, many episodes run side by side. This lets a policy that takes one slot at a time run on such a batch."""

from functools import partial
from typing import Any

import numpy as np

from baselines.evaluation.adapters import PolicyFactory, PolicyInput
from baselines.solvers.problem import SolverResult
from jcsmc_gym import Decision, InputError, Scenario, Schedule
from jcsmc_gym.envs.extensions.base import Controls
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import as_numbers
from jcsmc_gym.physics.state import SlotBatch, repeated
from jcsmc_gym.simulation import checked
from jcsmc_gym.tasks.planner import Planner
from jcsmc_gym.tasks.slot import CHOICES, ScheduleBatch


class OneByOne:
    """A factory whose policy keeps one of `factory`'s policies for each episode of the batch."""

    def __init__(self, factory: PolicyFactory) -> None:
        self.factory, self.ignored = factory, getattr(factory, "ignored", ())

    def __call__(self, scenario: Scenario, env: EnvOptions) -> "_Policies":
        return _Policies(partial(self.factory, scenario, env), scenario)


class _Policies:
    def __init__(self, make_policy: Any, scenario: Scenario) -> None:
        self._make_policy, self._scenario, self._planner = make_policy, scenario, Planner(scenario)
        self._policies: list[Any] = []

    def __call__(self, given: PolicyInput) -> SolverResult:
        inputs = self._split(given)
        self._policies = self._policies or [self._make_policy() for _ in inputs]
        answers = [policy(own) for policy, own in zip(self._policies, inputs, strict=True)]
        pairs = zip(answers, inputs, strict=True)
        results = [each if isinstance(each, SolverResult) else self._planned(each, own) for each, own in pairs]
        schedules: Any = ScheduleBatch._make(
            map(np.concatenate, zip(*(each.decisions for each in results), strict=True))
        )
        controls = {key: np.concatenate([each.controls[key] for each in results]) for key in results[0].controls}
        return SolverResult(schedules, controls=controls)

    def finish(self, given: PolicyInput) -> None:
        for policy, own in zip(self._policies, self._split(given), strict=True):
            if hasattr(policy, "finish"):
                policy.finish(own)

    def _split(self, given: PolicyInput) -> list[PolicyInput]:
        batch, info = given.batch(self._scenario), given.last_info or {}
        (n_envs,) = batch.shape

        def under(index: int, controls: Controls) -> SlotBatch:
            for_all = {key: values.repeat(n_envs, 0) for key, values in controls.items()}
            return repeated(given.under(for_all) if controls else batch, np.array([index]))._replace(shape=())

        infos = [{name: values[index] for name, values in info.items()} or None for index in range(n_envs)]
        return [PolicyInput(None, {}, partial(under, index), own) for index, own in enumerate(infos)]

    def _planned(self, schedule: Any, given: PolicyInput) -> SolverResult:
        """Check a user's `Schedule`, and map it as an agent's action is mapped."""
        if not isinstance(schedule, Schedule):
            raise InputError(
                f"with tasks, expected it to return Schedule(choice, rate_mbps), got {type(schedule).__name__}"
            )
        slot, n_users, n_entries = given.batch(self._scenario), self._scenario.n_users, self._planner.n_beam_entries
        choice, beam = _row("choice", schedule.choice, n_users), None
        if np.asarray(schedule.choice).dtype == bool or not np.isin(choice, range(len(CHOICES))).all():
            raise InputError("choice: expected Schedule.BS, CLOUD, LOCAL, WAIT or DROP for each user")
        rate_mbps = _row("rate_mbps", schedule.rate_mbps, n_users)
        if not (rate_mbps >= 0).all():
            user = int(np.argmin(rate_mbps >= 0))
            raise InputError(
                f"rate_mbps: expected 0 or more, and no NaN, got {rate_mbps[0, user]:g} for user {user}; note that "
                "the size and the slots left are 0 for a user with no task"
            )
        entries = _row("beam_entries", 0 if schedule.beam_entries is None else schedule.beam_entries, n_entries)
        if not (abs(entries) <= 1).all():
            raise InputError("beam_entries: expected values from −1 to 1")
        if schedule.beam is not None:
            if np.ndim(schedule.beam) != 1:
                raise InputError(f"beam: expected shape ({self._scenario.n_antennas},), got {np.shape(schedule.beam)}")
            beam = checked(slot, Decision(schedule.beam, np.zeros(n_users)))[1].beam  # type: ignore[arg-type]
        return SolverResult(self._planner.plan(slot, choice, rate_mbps, entries, beam))  # type: ignore[arg-type]


def _row(name: str, values: Any, size: int) -> Any:
    array = as_numbers(name, values, float)
    if array.shape not in ((), (size,)):
        raise InputError(f"{name}: expected one value or shape ({size},), got {array.shape}")
    return np.full((1, size), array)
