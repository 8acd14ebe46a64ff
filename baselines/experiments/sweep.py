"""Any policies against any scenario field."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from baselines.evaluation import resolve
from baselines.evaluation.compatibility import resolve_policy
from baselines.evaluation.evaluation_set import Episode, EvaluationSet, feasible_slots, true_slots
from baselines.evaluation.facts import count_seen
from baselines.evaluation.one_system import check_one_system
from baselines.evaluation.policies import PolicyGroup
from baselines.evaluation.problem import evaluation_of
from baselines.evaluation.recognise import to_groups
from baselines.evaluation.resolved_policy import ResolvedPolicy
from baselines.evaluation.run import run_episode
from baselines.evaluation.score import Record, counted_mbps, n_broken_slots
from baselines.evaluation.training_range import warn_if_outside
from baselines.experiments import task_sweep
from baselines.experiments.journal import Sample, Task, failure
from baselines.experiments.study import Study
from baselines.rate.reference import optimum_episode
from baselines.schedulers.registry import tuned_for
from baselines.workers.fingerprint import fingerprint
from jcsmc_gym import InputError, Scenario, limits
from jcsmc_gym.beamforming.feasibility import warn_if_infeasible
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.extensions.probe import describe_extensions
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.recording import ChannelsLike, Recording, open_recording
from jcsmc_gym.envs.simulator import EPISODE_SLOTS
from jcsmc_gym.errors import EnvFunctionError, warn
from jcsmc_gym.plots.curves import RATE_LABEL, FigureSpec, reward_label
from jcsmc_gym.plots.labels import LABELS
from jcsmc_gym.plots.styles import policy_styles

_FADING_FIELDS = ("fading_speed_mps", "carrier_ghz", "rician_k_db", "target_speed_mps", "random_reflection_phases")


Point = tuple[Any, EvaluationSet]  # a value of the field, and the slots there


class Sweep(NamedTuple):
    field: str
    values: Sequence[Any]
    offloading: str | None
    draws: int
    seed: int
    channels: ChannelsLike
    system: dict[str, Any]  # the reward, power_control and extensions
    episode_slots: int | None = None

    def points(self, scenario: Scenario) -> dict[Any, Scenario]:
        """Each value as the scenario read it, with that scenario."""
        limits.check_count("draws", self.draws, limits.DRAWS)
        limits.check_count("values times draws", len(self.values) * self.draws, 100 * limits.DRAWS)
        if self.episode_slots is not None:
            limits.check_count("episode_slots", self.episode_slots, limits.SLOTS)
        scenarios = [scenario.replace(**{self.field: value}) for value in self.values]
        return dict(zip(_positions(self.field, scenarios), scenarios, strict=True))

    def plan(
        self, groups: list[PolicyGroup], local: Mapping[str, list[PolicyGroup]], scenario: Scenario | Source | None
    ) -> tuple[Study, dict[str, Any]]:
        """The work, and the settings that stored draws must share with it. `local` has a policy for each value."""
        named = self.system | {"scenario": scenario, "channels": self.channels}
        scenario = resolve.choose_scenario(groups, scenario, self.channels)
        scenarios = self.points(scenario)
        curves = [[group] * len(scenarios) for group in groups] + list(local.values())
        firsts = to_groups([curve[0] for curve in curves])
        if any((each.tasks is None) != (scenario.tasks is None) for each in scenarios.values()):
            raise InputError(
                f"{self.field}: expected a scenario with tasks at every value or at none, such as deadlines"
            )
        system = resolve.choose_system(firsts, scenario, None, self.system)
        check_one_system(firsts, scenario, system, named)
        for group in groups:
            warn_if_outside(group.name, group.runs[0].context, scenarios.values())
        modes = resolve.choose_modes(firsts, self.offloading, system)
        usual_slots = EPISODE_SLOTS if describe_extensions(scenario, system).links_slots else 1
        n_slots = self.draws * (self.episode_slots or usual_slots)
        recording = resolve.choose_channels(firsts, scenario, self.channels, n_slots)
        reward, function = system.reward, resolve.choose_function(firsts, self.channels)
        points = []
        for x, each in scenarios.items():
            own = system if each.queue == scenario.queue else system.replace(queues=True)
            eval_set = EvaluationSet(
                each, 1, self.seed, "test", own, episode_slots=self.episode_slots, function=function
            )
            points.append((x, _evaluation_set(firsts, eval_set, recording, self.draws)))
        if recording or function:
            _check_effect(self.field, [eval_set for _, eval_set in points])

        warn_if_infeasible(true_slots(episode for _, eval_set in points for episode in eval_set.episodes))
        tasks = []
        for curve, mode in zip(curves, modes, strict=True):
            if curve[0].name in (f"optimum, {each}" for each in modes):
                raise InputError(f"{curve[0].name}: the reference's curve has that name; expected another label")
            if not all(curve[0].is_plain_optimum(system) and eval_set.has_perfect_csi for _, eval_set in points):
                tasks += curve_tasks(curve, mode, self.offloading, points)
            if untuned := [
                str(x)
                for x, eval_set in points
                if curve[0].baseline
                and evaluation_of(system)
                .baseline_facts(curve[0].baseline, curve[0].runs[0].options, eval_set)
                .get("tuned_for")
            ]:
                warn(f"{curve[0].name}: it was not tuned at {', '.join(untuned)}, and so may do worse than it could")
        if not system.tasks:
            tasks += [task for mode in dict.fromkeys(modes) for task in _reference_tasks(mode, points)]

        settings = {"field": self.field, "seed": self.seed}
        settings["scenario"] = scenario.model_dump(mode="json", exclude_defaults=True)
        if recording is not None:
            settings["channels"] = recording.describe("test") | {"contents": recording.contents()}
        if function is not None:
            settings["channels"] = {"function": function.attribute}
        if reward is not None:
            settings["reward"] = getattr(reward, "attribute", reward)
        if system.power_control:
            settings["power_control"] = True
        if system.extensions:
            settings["extensions"] = [ref.label for ref in system.extensions]
        styles = policy_styles({group.name: "" if group.baseline == "optimum" else group.baseline for group in firsts})
        y_label = reward_label(reward) if reward else RATE_LABEL
        spec = FigureSpec({"": LABELS[self.field]}, y_label, styles, own_reward=bool(reward))
        return Study(tasks, spec, "reward" if reward else "rate_mbps", system.tasks), settings


def _evaluation_set(
    groups: list[PolicyGroup], eval_set: EvaluationSet, recording: Recording | None, draws: int
) -> EvaluationSet:
    """A draw is one slot or, where slots are linked, one episode. Replayed slots are shared among the draws."""
    if recording is not None:
        reread = open_recording(eval_set.scenario, recording.file or recording)  # with this point's geometry
        assert reread is not None
        eval_set = replace(eval_set, channels=reread.block("test"))
    length = eval_set.episode_slots or resolve.choose_episode_slots(groups, eval_set) or 1
    if eval_set.channels is not None:
        # A state starts anew in each episode, so with one, a shorter episode would give another result.
        if eval_set.episode_slots is None and not eval_set.extensions.links_slots:
            length = max(min(length, len(eval_set.channels) // draws), 1)
        if draws * length > len(eval_set.channels):
            raise InputError(
                f"draws: {draws} of {length} slots asked for, but the channels hold {len(eval_set.channels)} for test; "
                "expected fewer draws or more channels"
            )
    eval_set = replace(eval_set, n_slots=draws * length, episode_slots=length)
    eval_set.warn_if_short()
    resolve.warn_if_past_training(groups, eval_set)
    return eval_set


def _check_effect(field: str, eval_sets: list[EvaluationSet]) -> None:
    """Replayed channels bring their own fading and path loss, and perhaps their geometry."""
    shapes_channels = field in _FADING_FIELDS or any(word in field for word in ("distance", "angle", "weight"))
    slots = [eval_set.first_slot() for eval_set in eval_sets]
    names = ("uplink", "cloud", "angles_deg", "echo_gain", "weights")
    alike = len({b"".join(getattr(slot, name).tobytes() for name in names) for slot in slots}) < len(eval_sets)
    if shapes_channels and alike and field != "target_angle_error_deg":
        raise InputError(
            f"{field}: it does not change replayed channels or those of your function; "
            "pass channels='drawn' (--channels drawn)"
        )


def curve_tasks(curve: list[PolicyGroup], mode: str, asked_for: str | None, points: Sequence[Point]) -> list[Task]:
    """`curve` has a policy for each point. `asked_for` is the caller's own offloading mode, if any."""
    policies = [resolve_policy(group, point[1], mode, asked_for) for group, point in zip(curve, points, strict=True)]
    tasks: list[Task] = []
    for index, (group, policy, (x, eval_set)) in enumerate(zip(curve, policies, points, strict=True)):
        if index == 0 or group is not curve[0]:
            count_seen(group, eval_set)
            code = fingerprint([run.source or run.factory for run in group.runs])
        identity, first_slots = _identity(group, code, eval_set, policy)
        of_runs = [(run.rule, run.left_out(eval_set.system)) for run in group.runs]
        if choices := [each for each in of_runs if any(each)]:
            identity += f":{fingerprint(choices)[:16]}"
        policy.warn_if_binary(first_slots)
        traits = f"optimum, {mode}", not policy.meets_threshold, eval_set.clustered, policy.is_network
        for draw, (episode, key) in enumerate(zip(eval_set.episodes, _draw_keys(eval_set), strict=True)):
            job = partial(task_sweep.sample_of if eval_set.system.tasks else _sample, policy, episode)
            tasks.append(Task("", group.name, (x,), draw, job, f"{identity}:{mode}{key}", *traits))
    return tasks


def _reference_tasks(mode: str, points: list[Point]) -> list[Task]:
    tasks = []
    for x, eval_set in points:
        env = eval_set.env(mode)
        # The draws of earlier releases do not say whether an extension made the reference violate.
        checked = ":checked" if env.extensions else ""
        for draw, (episode, key) in enumerate(zip(eval_set.episodes, _draw_keys(eval_set), strict=True)):
            job = partial(_reference_sample, episode, env)
            tasks.append(Task("", f"optimum, {mode}", (x,), draw, job, key + checked))
    return tasks


def _identity(
    group: PolicyGroup, code: str, eval_set: EvaluationSet, policy: ResolvedPolicy
) -> tuple[str, list[Record]]:
    """What must be unchanged for stored draws to be used. A short trial's outcome stands in for files that it reads."""
    if all(run.source for run in group.runs):
        is_scheduler = group.baseline and eval_set.system.tasks  # whose tuned options are no part of the code
        tuned = f":{fingerprint(tuned_for(group.baseline, eval_set.scenario))[:16]}" if is_scheduler else ""
        return "+".join(dict.fromkeys(run.source for run in group.runs)) + tuned, []
    records = []
    for factory, env in zip(policy.factories, policy.envs, strict=True):
        with suppress(Exception):  # the sweep itself records failures
            records.append(run_episode(factory, eval_set.episodes[0].shortened(), env))
    keys = ("reward", "spent_j") if eval_set.system.tasks else ("rate_mbps", "sensing_sinr_db")
    outcomes = [" ".join(f"{record[key][0]:.5g}" for key in keys) for record in records]
    return fingerprint([code, [dict(env) for env in policy.envs], outcomes]), records


def _draw_keys(eval_set: EvaluationSet) -> list[str]:
    """For each draw, what policies and the user's code have made of it, beyond the sweep's own settings."""
    usual, system = replace(eval_set, episode_slots=None), eval_set.system
    added_queues = system.queues and eval_set.scenario.queue is None
    other_length = eval_set.length != (1 if eval_set.independent else usual.length)
    key = ":queues" * added_queues + f":{eval_set.length}" * other_length
    # Release 0.1.0 stored a partial decision as the binary optimum for so many users.
    key += ":many" * (eval_set.scenario.n_users > limits.EXACT_BINARY_USERS)
    key += f":{fingerprint(system.reward.value)[:16]}" if isinstance(system.reward, CallableRef) else ""
    key += "".join(f":{fingerprint(ref.value)[:16]}" for ref in system.extensions)
    if system.tasks:  # earlier releases had no warm-up, and their draws must not be mixed with these
        key += f":warm-up {eval_set.warm_up_slots}"
    keys = [f"{key}:{each.digest}" if eval_set.function else key for each in eval_set.episodes]
    return [f"{key}:{each.shape[0]}" if each.shape else key for key, each in zip(keys, eval_set.episodes, strict=True)]


def _positions(field: str, scenarios: list[Scenario]) -> list[Any]:
    """Each value as the scenario read it: numbers if all are, else text."""
    xs = []
    for scenario in scenarios:
        value: Any = scenario.model_dump(mode="json")
        for key in field.split("."):
            value = value[key]
        xs.append(value[0] if isinstance(value, list) and len(value) == 1 else value)
    if not all(type(x) in (int, float) for x in xs):
        xs = [x if isinstance(x, str) else json.dumps(x) for x in xs]
    if len(set(xs)) < len(xs):
        raise InputError(f"values: expected each once, got {xs}")
    return xs


def _sample(policy: ResolvedPolicy, episode: Episode) -> Sample:
    feasible, seeds = feasible_slots(episode), zip(policy.factories, policy.envs, strict=True)
    try:
        return _summed([run_episode(factory, episode, env) for factory, env in seeds], feasible, policy.envs[0])
    except Exception as error:
        return _failed(error, policy.envs[0], int(feasible.sum()))


def _reference_sample(episode: Episode, env: EnvOptions) -> Sample:
    try:
        record = optimum_episode(episode, env)
    except Exception as error:
        return _failed(error, env, 1)
    return _summed([record], record["servable"], env)._replace(broken=n_broken_slots(record))


def _failed(error: Exception, env: EnvOptions, weight: int) -> Sample:
    """A failed draw counts as 0. That may be a good reward, so a sweep of rewards ends instead."""
    if env.reward is not None or isinstance(error, EnvFunctionError):
        if isinstance(error, InputError):
            raise error
        raise InputError(" ".join([f"{type(error).__name__}: {error}.", *getattr(error, "__notes__", ())])) from error
    return failure(error, weight)


def _summed(records: list[Record], feasible: Any, env: EnvOptions) -> Sample:
    values = [counted_mbps(record) if env.reward is None else record["reward"] for record in records]
    return Sample(
        [float(np.mean([each[feasible].sum() for each in values]))],
        weight=int(feasible.sum()),
        unconverged=sum(int(np.sum(~record["converged"])) for record in records),
        missed=float(np.mean([np.sum(~record["sensing_ok"][feasible]) for record in records])),
    )
