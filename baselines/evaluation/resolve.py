"""Choosing the scenario, the channels and the reward: the caller's, or else those that the policies were made for."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.policies import PolicyGroup
from baselines.evaluation.training_context import NO_SLOTS, TrainingContext, own_spaces
from baselines.solvers.registry import BY_NAME
from baselines.workers.fingerprint import fingerprint
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.family import Family
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.recording import DRAWN, ChannelsLike, Recording, channel_file, open_recording, slot_hashes
from jcsmc_gym.envs.simulator import EPISODE_SLOTS
from jcsmc_gym.errors import warn
from jcsmc_gym.io.channel_files import stored_scenario


def choose_scenario(
    groups: list[PolicyGroup], scenario: Scenario | Source | None, channels: ChannelsLike, family: Family | None = None
) -> Scenario:
    """The one given, else a dataset's, else the policies' own, else the default. A `family` is drawn over it."""
    if scenario is not None:
        return Scenario.load(scenario)
    file = channel_file(channels)
    if file is not None and (stored := stored_scenario(file.path)):
        return stored
    contexts = [context for context in _contexts(groups) if context.scenario is not None]
    own = {context.scenario for context in contexts if context.family is None} or {
        each.family.fixed_in(each.scenario) if each.family and each.scenario and not family else each.scenario
        for each in contexts
    }
    if len(own) > 1:
        raise InputError(
            "scenario: the policies were made for or trained on different ones; name one with scenario (--scenario)"
        )
    for group in groups:
        models = [run.context for run in group.runs if own_spaces(run.policy)]
        if any(context.options and context.scenario is None for context in models):  # `to_groups` warns of the others
            whose = "that of the other policies" if own else "the paper's"
            warn(f"{group.name}: its scenario is not known, so it is run in {whose}; pass scenario")
    return (own and own.pop()) or Scenario()


def choose_family(
    groups: list[PolicyGroup],
    family: Family | Source | None,
    scenario: Scenario | Source | None,
    channels: ChannelsLike,
) -> tuple[Family | None, str]:
    """The one given, else the one that all trained policies share, if neither a scenario nor channels are given.

    In that case it also returns the name of a policy that brought it.
    """
    if family is not None:
        return Family.load(family), ""
    own = {context.family for context in _contexts(groups) if context.scenario is not None}
    if scenario is not None or not (channels in (None, DRAWN) or CallableRef.of(channels)) or None in own or not own:
        return None, ""
    if len(own) > 1:
        raise InputError("family: the policies were trained on different ones; name one (--family) or a scenario")
    family, owners = own.pop(), [each.name for each in groups if each.runs[0].context.family is not None]
    if len(owners) < len(groups):
        preset = "deadlines" if family and family.has_tasks else "paper"
        warn(
            f"{owners[0]} was trained on the family {family}, so all policies are evaluated on random scenarios of "
            f"that family, and their rates are not those of a preset. To choose, pass scenario={preset!r} "
            f"(--scenario {preset}) or the family (--family)"
        )
    return family, owners[0]


def choose_system(
    groups: list[PolicyGroup], scenario: Scenario, family: Family | None, given: Mapping[str, Any]
) -> EnvOptions:
    """The options that all policies share. `given` has the caller's reward, power_control and extensions, or None."""
    if family is not None:
        family.check_queue(scenario)
    power_control = given["power_control"]
    if power_control is None:
        power_control = any(context.options.get("power_control") for context in _contexts(groups))
    tasks = bool(scenario.tasks or (family and family.has_tasks))
    return EnvOptions(
        tasks=tasks,
        queues=not tasks and _has_queues(groups, scenario, family),
        power_control=power_control,
        extensions=choose_extensions(groups, given["extensions"]),
        reward=choose_reward(groups, given["reward"]),
    )


def choose_extensions(groups: list[PolicyGroup], extensions: Any) -> Any:
    """The ones given, else those that policies were trained with."""
    if extensions is not None:
        return EnvOptions(extensions=extensions).extensions
    own = [each for context in _contexts(groups) if (each := context.options.get("extensions"))]
    if not _all_one([[ref.value for ref in each] for each in own]):
        raise InputError(
            "extensions: the policies were trained with different ones; name them with extensions (--extension)"
        )
    return own[0] if own else ()


def choose_reward(groups: list[PolicyGroup], reward: Any) -> Any:
    """The one given, else the one other than the default that policies were trained on, else the default."""
    if reward is not None:
        return EnvOptions(reward=reward).reward
    own = [each for context in _contexts(groups) if (each := context.options.get("reward")) is not None]
    if not _all_one(own):
        raise InputError("reward: the policies were trained on different ones; name one with reward (--reward)")
    return own[0] if own else None


def choose_function(groups: list[PolicyGroup], channels: ChannelsLike) -> CallableRef | None:
    """The function that draws the channels: the one given, else the policies' own."""
    if channels is not None:
        return CallableRef.of(channels)
    own = [context.channels for context in _contexts(groups) if context.channels is not None]
    functions = [CallableRef.of(each) for each in own]
    if any(functions) and not _all_one(functions):
        raise InputError("channels: the policies were trained on different ones; name some with channels (--channels)")
    return functions[0] if functions else None


def _all_one(settings: list[Any]) -> bool:
    """Code counts as the same by what it does, since two functions may have one name."""
    values = {id(value): value for value in (getattr(each, "value", each) for each in settings)}
    return len(values) < 2 or len(set(map(fingerprint, values.values()))) == 1


def _has_queues(groups: list[PolicyGroup], scenario: Scenario, family: Family | None) -> bool:
    """As in the envs that policies were made for in this scenario; failing those, if it describes queues."""
    if family is not None and family.has_queue:
        return True
    contexts = _contexts(groups)
    made_here = any(context.scenario == scenario and "queues" in context.options for context in contexts)
    return any(context.options.get("queues") for context in contexts) or (scenario.queue is not None and not made_here)


def choose_modes(groups: list[PolicyGroup], offloading: str | None, system: EnvOptions) -> list[str]:
    """Each policy's offloading mode. Only a baseline's is ever taken from the other policies'."""
    if system.tasks:  # which refuse the partial mode
        return [system.replace(offloading=offloading or "binary").offloading] * len(groups)
    if offloading is not None:
        offloading = EnvOptions(offloading=offloading).offloading  # type: ignore[arg-type]
    modes = [_own_mode(group, offloading) for group in groups]
    rest = offloading or ("binary" if set(modes) - {None} == {"binary"} else "partial")
    return [mode or rest for mode in modes]


def choose_episode_slots(groups: list[PolicyGroup], eval_set: EvaluationSet) -> int | None:
    """The length of the policies' own episodes, where that matters: slots are linked, or a wrapper links them."""
    runs = [run for group in groups for run in group.runs if run.is_stateful or not eval_set.independent]
    if not runs:
        return None
    usual_slots = eval_set.length if eval_set.system.tasks else EPISODE_SLOTS
    own = {run.context.episode_slots for run in runs} - {None}
    if len(own) > 1:
        message = f"the policies' envs have episodes of different lengths, so {usual_slots} slots are used"
        warn(f"{message}; pass episode_slots")
        return usual_slots
    # The envs' default length gives way to long deadlines, unless a policy can tell how long an episode has lasted.
    if own == {EPISODE_SLOTS} and not any(run.is_stateful for run in runs):
        return usual_slots
    return own.pop() if own else usual_slots


def warn_if_past_training(groups: list[PolicyGroup], eval_set: EvaluationSet) -> None:
    """A policy with a memory or a clock would meet observations that it has never seen."""
    simulated_slots = min(eval_set.length, eval_set.n_slots)
    for group in groups:
        trained_slots = [run.context.episode_slots or simulated_slots for run in group.runs if run.is_stateful]
        if trained_slots and min(trained_slots) < simulated_slots:
            wrappers = group.runs[0].context.facts.get("wrappers", ["its network"])
            warn(
                f"{group.name}: it may keep a memory or a clock, in {' or '.join(wrappers)}, and is run for "
                f"{simulated_slots:,} slots where its env's episodes have {min(trained_slots):,}; "
                "leave out episode_slots, or train with longer episodes"
            )


def choose_channels(
    groups: list[PolicyGroup], scenario: Scenario, channels: ChannelsLike, n_slots: int | None
) -> Recording | None:
    """The ones given, else the policies' own if `n_slots` of them can be had, else drawn ones."""
    if channels is not None:
        return open_recording(scenario, channels)
    owners = [group for group in groups if any(each.context.channels is not None for each in group.runs)]
    contexts = [context for context in _contexts(owners) if context.channels is not None]
    if not contexts or CallableRef.of(contexts[0].channels):
        return None
    try:
        return _own_channels(contexts, scenario, n_slots)
    except InputError as error:
        file = channel_file(contexts[0].channels)
        warn(
            f"{', '.join(group.name for group in owners)}: made for "
            f"{Path(file.path).name if file else 'replayed channels'}, but scored on drawn channels ({error}). "
            f"Name a file with channels (--channels), or confirm with channels={DRAWN!r} (--channels {DRAWN})"
        )
        return None


def count_seen(group: PolicyGroup, eval_set: EvaluationSet) -> int:
    """How many of these slots the policy was trained on. Any at all draws a warning."""
    if eval_set.channels is None:
        return 0
    seen_hashes = [run.context.training_hashes() for run in group.runs]
    if any(hashes is None for hashes in seen_hashes):
        warn(
            f"{group.name}: its training file cannot be read, so these slots may be ones that it learnt from; "
            "put the file back to have that checked"
        )
    trained_on = np.concatenate([NO_SLOTS, *(hashes for hashes in seen_hashes if hashes is not None)])
    n_seen = int(np.isin(slot_hashes(eval_set.channels[: eval_set.n_slots]), trained_on).sum())
    if n_seen:
        warn(
            f"{group.name}: {n_seen:,} of these {eval_set.n_slots:,} slots were used in its training, so its score may "
            "be far too high. Give the same split to training and evaluation (--split 70,10,20), or other channels"
        )
    return n_seen


def _own_channels(contexts: list[TrainingContext], scenario: Scenario, n_slots: int | None) -> Recording:
    sources: dict[Any, Any] = {_identity(each.channels): each.channels for each in contexts}
    if len(sources) > 1:
        raise InputError("the policies' files or splits differ")
    ((file, source),) = sources.items()
    # A file is read anew, since the geometry and the path loss are this scenario's.
    recording = open_recording(scenario, file if channel_file(source) else source)
    assert recording is not None
    if any(context.sha256 not in ("", recording.sha256) for context in contexts):
        raise InputError("the file has changed since")
    if (n_slots or 1) > len(recording.span("test")):
        raise InputError(f"it has {len(recording.span('test')):,} slots to test on, fewer than are needed")
    return recording


def _identity(source: Any) -> Any:
    """The file, or else a digest of the arrays."""
    return channel_file(source) or (source if isinstance(source, Recording) else Recording(source)).contents()


def _own_mode(group: PolicyGroup, offloading: str | None) -> str | None:
    modes = set()
    for run in group.runs:
        own = run.context.options.get("offloading")
        if run.context.check_fit is not None:  # so that a saved agent of the other mode is refused
            modes.add(offloading or own)
        elif run.baseline:
            modes.add(own or offloading or (BY_NAME[run.baseline].own_mode if run.baseline in BY_NAME else None))
        else:
            if not (own or offloading) and own_spaces(run.policy):
                warn(f"{group.name}: its offloading mode is not known, so it is run as partial; pass offloading")
            modes.add(own or offloading or "partial")
    if len(modes) > 1:
        raise InputError(f"{group.name}: its seeds differ in their offloading mode; expected them one by one")
    return modes.pop()


def _contexts(groups: Iterable[PolicyGroup]) -> list[TrainingContext]:
    return [run.context for group in groups for run in group.runs]
