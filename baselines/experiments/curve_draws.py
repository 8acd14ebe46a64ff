"""The draws of one curve of a sweep, each with the text `by` that a stored draw must match to be used for it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from baselines.evaluation.evaluation_set import Episode, EvaluationSet
from baselines.evaluation.facts import count_seen
from baselines.evaluation.policy_groups import PolicyGroup
from baselines.evaluation.reference import Reference
from baselines.evaluation.resolve_policy import resolve_policy
from baselines.evaluation.resolved_policy import ResolvedPolicy
from baselines.evaluation.run import run_episode
from baselines.evaluation.score import Record
from baselines.evaluation.systems import row_label
from baselines.experiments import older_journals
from baselines.experiments.journal import Draw, InSystem, XValue
from baselines.experiments.sweep_method import SweepMethod
from baselines.workers.fingerprint import fingerprint
from jcsmc_gym.config.callable_ref import CallableRef

SlotsByValue = Sequence[tuple[XValue, EvaluationSet]]  # each value of the field, with the slots there
SlotsBySystem = dict[str, list[tuple[XValue, EvaluationSet]]]
Curve = list[PolicyGroup]  # a policy for each value of the field


def reference_series(reference: Reference, mode: str) -> str:
    """The name of the curve with which those of this offloading mode are paired."""
    if reference.is_policy:
        return reference.name
    return f"{reference.name}, {mode}"


def policy_draws(
    curve: Curve, mode: str, asked_for: str | None, slots_by_value: SlotsByValue, method: SweepMethod, against: str
) -> list[Draw]:
    """The curve's draws in the offloading `mode`, to be paired with those of the curve `against`.

    `asked_for` is the caller's own offloading mode, if any.
    """
    policies = []
    for group, (_, eval_set) in zip(curve, slots_by_value, strict=True):
        policies.append(resolve_policy(group, eval_set, mode, asked_for))

    draws = []
    code_digests: dict[PolicyGroup, str] = {}  # taken before a policy first runs, since that may change its state
    for group, policy, (x, eval_set) in zip(curve, policies, slots_by_value, strict=True):
        if group not in code_digests:
            count_seen(group, eval_set)
            code_digests[group] = fingerprint([run.source or run.factory for run in group.members])
        if all(run.source for run in group.members):
            policy_key = _source_key(group, eval_set, method)
        else:
            trials = _trial_records(policy, eval_set)
            policy.warn_if_binary(trials)
            policy_key = _trial_key(code_digests[group], policy, trials, method)
        by = f"{policy_key}{_choices_key(group, eval_set)}:{mode}{_system_key(eval_set)}{_columns_key(method)}"

        for number, episode in enumerate(eval_set.episodes):
            draw = Draw(
                panel="",
                series=group.name,
                xs=(x,),
                number=number,
                run=partial(method.sample, policy, episode),
                by=by + _episode_key(episode, eval_set),
                against=against,
                may_violate=not policy.meets_threshold,
                clustered=eval_set.clustered,
                in_process=policy.is_network,
            )
            draws.append(draw)
    return draws


def reference_draws(reference: Reference, mode: str, slots_by_value: SlotsByValue, method: SweepMethod) -> list[Draw]:
    """The draws of one of the problem's own references in this offloading mode."""
    series = reference_series(reference, mode)
    draws = []
    for x, eval_set in slots_by_value:
        env_options = eval_set.options_for(mode)
        system_key = _system_key(eval_set) + _columns_key(method)
        for number, episode in enumerate(eval_set.episodes):
            run = partial(method.reference_sample, reference.name, episode, env_options)
            by = system_key + _episode_key(episode, eval_set) + older_journals.checked_reference_mark(env_options)
            clustered = method.counts_every_slot and eval_set.clustered  # a whole episode may be infeasible
            draws.append(Draw("", series, (x,), number, run, by, clustered=clustered))
    return draws


def in_system(draws: list[Draw], system: str, slots_by_system: SlotsBySystem) -> list[Draw]:
    """One curve's draws, as those of the system with this label. Without `systems`, they stay as they are."""
    if not system:
        return draws
    first_system = next(iter(slots_by_system))
    first_eval_sets = dict(slots_by_system[first_system])
    policy = draws[0].series
    placed = []
    for x, eval_set in slots_by_system[system]:
        has_same_scale = eval_set.reward_scale_mbps == first_eval_sets[x].reward_scale_mbps
        place = InSystem(policy, system, row_label(policy, first_system), has_same_scale)
        scenario_key = _digest_key(eval_set.scenario.model_dump_json(exclude_defaults=True))
        for draw in draws:
            if draw.xs == (x,):
                against = draw.against and row_label(draw.against, system)
                by = draw.by + scenario_key
                placed.append(draw._replace(series=row_label(policy, system), against=against, by=by, in_system=place))
    return placed


# The parts of `by`. Journals hold these texts, so a change to one makes stored sweeps draw again.


def _source_key(group: PolicyGroup, eval_set: EvaluationSet, method: SweepMethod) -> str:
    """What identifies a baseline or saved weights."""
    distinct_sources = dict.fromkeys(run.source for run in group.members)
    key = "+".join(distinct_sources)
    if group.baseline:
        key += method.baseline_key(group.baseline, eval_set.scenario)
    return key


def _trial_records(policy: ResolvedPolicy, eval_set: EvaluationSet) -> list[Record]:
    """The record of a short trial, for each training seed that gets through it."""
    records = []
    for factory, env_options in zip(policy.factories, policy.options_by_seed, strict=True):
        with suppress(Exception):  # the sweep itself records failures
            records.append(run_episode(factory, eval_set.episodes[0].shortened(), env_options))
    return records


def _trial_key(code_digest: str, policy: ResolvedPolicy, trials: list[Record], method: SweepMethod) -> str:
    """What identifies any other policy. The outcome of its trials stands in for the files that it reads."""
    outcomes = []
    for record in trials:
        first_values = [f"{record[key][0]:.5g}" for key in method.trial_keys]
        outcomes.append(" ".join(first_values))
    options = [dict(env_options) for env_options in policy.options_by_seed]
    return fingerprint([code_digest, options, outcomes])


def _choices_key(group: PolicyGroup, eval_set: EvaluationSet) -> str:
    """The policy's rules for the user's extensions, and the parts of the system that it runs without."""
    choices = []
    for run in group.members:
        left_out = run.options_it_lacks(eval_set.system)
        if run.rule or left_out:
            choices.append((run.rule, left_out))
    if not choices:
        return ""
    return _digest_key(choices)


def _system_key(eval_set: EvaluationSet) -> str:
    """What the policies and the user's code have made of the system, beyond the sweep's own settings."""
    system = eval_set.system
    key = ""
    if system.queues and eval_set.scenario.queue is None:
        key += ":queues"
    if eval_set.length != _usual_length(eval_set):
        key += f":{eval_set.length}"
    key += older_journals.many_users_mark(eval_set)
    if isinstance(system.reward, CallableRef):
        key += _digest_key(system.reward.value)
    for extension in system.extensions:
        key += _digest_key(extension.value)
    return key + older_journals.warm_up_mark(eval_set)


def _columns_key(method: SweepMethod) -> str:
    """The columns whose values a sample holds besides the usual ones."""
    if not method.stored_keys:
        return ""
    functions = [(key, function.value) for key, function in method.columns.own]
    return _digest_key([method.stored_keys, functions])


def _usual_length(eval_set: EvaluationSet) -> int:
    """The slots of a draw if neither the caller nor a policy chooses them."""
    if eval_set.independent:
        return 1
    return replace(eval_set, episode_slots=None).length


def _episode_key(episode: Episode, eval_set: EvaluationSet) -> str:
    """The channels that a user's function gave this draw, and the number of episodes that run side by side in it."""
    key = ""
    if eval_set.function:
        key += f":{episode.digest}"
    if episode.shape:
        key += f":{episode.shape[0]}"
    return key


def _digest_key(value: object) -> str:
    return f":{fingerprint(value)[:16]}"
