"""Choosing the system of an evaluation. Each part is the caller's, or else the one that the policies were made for."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.evaluation.policy_groups import Member, PolicyGroup, members_of
from baselines.evaluation.systems import Variant
from baselines.evaluation.training_context import TrainingContext, channels_identity, spaces_of_model
from baselines.solvers.registry import BY_NAME
from baselines.workers.fingerprint import fingerprint
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.family import Family, clashes
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.extensions.ref import ExtensionRef
from jcsmc_gym.envs.options import EnvOptions, options_of_problem
from jcsmc_gym.envs.recording import DRAWN, ChannelsLike, Recording, channel_file, open_recording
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

    own = _own_scenarios(groups, family)
    if len(own) > 1:
        raise InputError(
            "scenario: the policies were made for or trained on different ones; name one with scenario (--scenario)"
        )
    if own:
        _warn_of_unknown_scenarios(groups, "that of the other policies")
        return _under_family(own.pop(), family)
    _warn_of_unknown_scenarios(groups, "the paper's")
    return Scenario()


def _under_family(own: Scenario, family: Family | None) -> Scenario:
    """The policies' scenario, unless it clashes with the family. The usual error would blame the caller for it."""
    if family is not None and clashes(family, own):
        raise InputError(
            f"scenario: the policies were made for a scenario whose fields the family {family} would replace. To run "
            "in one scenario, name it with scenario (--scenario). To run in the family, name both the family and the "
            "scenario 'paper'"
        )
    return own


def _own_scenarios(groups: list[PolicyGroup], family: Family | None) -> set[Scenario]:
    """Those that policies were made for. Policies that were trained on a family count only if there are no others."""
    fixed = set()
    under_families = set()
    for context in _contexts(groups):
        if context.scenario is None:
            continue
        own_family = context.family_over_scenario
        if own_family is None:
            fixed.add(context.scenario)
        elif family is None:
            under_families.add(own_family.fixed_in(context.scenario))
        else:
            under_families.add(context.scenario)
    return fixed or under_families


def _warn_of_unknown_scenarios(groups: list[PolicyGroup], whose: str) -> None:
    """For models of which only some options are known. `to_groups` has warned of those of which nothing is."""
    for group in groups:
        models = [member.context for member in group.members if spaces_of_model(member.policy)]
        if any(context.options and context.scenario is None for context in models):
            warn(f"{group.name}: its scenario is not known, so it is run in {whose}; pass scenario")


def choose_family(
    groups: list[PolicyGroup],
    family: Family | Source | None,
    scenario: Scenario | Source | None,
    channels: ChannelsLike,
) -> tuple[Family | None, str]:
    """The one given, else the one that all trained policies share, if neither a scenario nor slots to replay are given.

    In that case it also returns the name of a policy that brought it.
    """
    if family is not None:
        return Family.load(family), ""
    if scenario is not None:
        return None, ""
    channels_are_drawn = channels in (None, DRAWN) or CallableRef.of(channels) is not None
    own = {context.family_over_scenario for context in _contexts(groups) if context.scenario is not None}
    if not channels_are_drawn or not own or None in own:
        return None, ""
    if len(own) > 1:
        raise InputError("family: the policies were trained on different ones; name one (--family) or a scenario")

    shared = own.pop()
    owners = [group.name for group in groups if group.members[0].context.family is not None]
    if len(owners) < len(groups):
        preset = options_of_problem(Scenario(), shared).registration.preset
        warn(
            f"{owners[0]} was trained on the family {shared}, so all policies are evaluated on random scenarios of "
            f"that family, and their rates are not those of a preset. To choose, pass scenario={preset!r} "
            f"(--scenario {preset}) or the family (--family)"
        )
    return shared, owners[0]


def choose_system(
    groups: list[PolicyGroup], scenario: Scenario, family: Family | None, given: Mapping[str, Any]
) -> EnvOptions:
    """The options that all policies share. `given` has the caller's reward, power_control and extensions, or None.

    This is where the problem is chosen, by the sections of the scenario and the family.
    """
    if family is not None:
        family.check_queue(scenario)
    problem = options_of_problem(scenario, family)
    power_control = given["power_control"]
    if power_control is None:
        power_control = any(context.options.get("power_control") for context in _contexts(groups))
    allows_queues = "queues" not in problem.registration.refused_options
    return problem.replace(
        queues=allows_queues and _has_queues(groups, scenario, family),
        power_control=power_control,
        extensions=choose_extensions(groups, given["extensions"]),
        reward=choose_reward(groups, given["reward"]),
    )


def options_of_variant(
    variant: Variant, scenario: Scenario, options: EnvOptions, family: Family | None = None
) -> EnvOptions:
    """The options after a system or a sweep has changed the scenario for which `options` were chosen."""
    problem = options_of_problem(variant.scenario, family)
    queues = options.queues
    if variant.scenario.queue != scenario.queue:
        queues = variant.scenario.queue is not None
    allows_queues = "queues" not in problem.registration.refused_options
    return problem.replace(
        queues=allows_queues and queues,
        power_control=options.power_control,
        extensions=variant.extensions,
        reward=options.reward,
    )


def choose_extensions(groups: list[PolicyGroup], extensions: object) -> tuple[ExtensionRef, ...]:
    """The ones given, else those that policies were trained with."""
    if extensions is not None:
        return EnvOptions(extensions=extensions).extensions
    own = _own_options(groups, "extensions")
    if not own:
        return ()
    objects = [[ref.value for ref in refs] for refs in own]
    if not _all_the_same(objects):
        raise InputError(
            "extensions: the policies were trained with different ones; name them with extensions (--extension)"
        )
    return own[0]


def choose_reward(groups: list[PolicyGroup], reward: object) -> CallableRef | str | None:
    """The one given, else the one other than the default that policies were trained on, else the default."""
    if reward is not None:
        return EnvOptions(reward=reward).reward
    own = _own_options(groups, "reward")
    if not own:
        return None
    if not _all_the_same(own):
        raise InputError("reward: the policies were trained on different ones; name one with reward (--reward)")
    return own[0]


def choose_function(groups: list[PolicyGroup], channels: ChannelsLike) -> CallableRef | None:
    """The function that draws the channels: the one given, else the policies' own."""
    if channels is not None:
        return CallableRef.of(channels)
    own = [context.channels for context in _contexts(groups) if context.channels is not None]
    functions = [CallableRef.of(each) for each in own]  # None for a file
    if not any(functions):
        return None
    if not _all_the_same(functions):
        raise InputError("channels: the policies were trained on different ones; name some with channels (--channels)")
    return functions[0]


def _own_options(groups: list[PolicyGroup], key: str) -> list[Any]:
    """The value of an env option, from each policy that was made with it switched on."""
    return [context.options[key] for context in _contexts(groups) if context.options.get(key)]


def _all_the_same(settings: Iterable[object]) -> bool:
    """Code counts as the same by what it does, since two functions may have one name."""
    by_identity = {}
    for setting in settings:
        value = setting.value if isinstance(setting, CallableRef) else setting
        by_identity[id(value)] = value
    if len(by_identity) < 2:
        return True
    return len({fingerprint(value) for value in by_identity.values()}) == 1


def _has_queues(groups: list[PolicyGroup], scenario: Scenario, family: Family | None) -> bool:
    """Whether a policy was made for queues, or the scenario describes some and no policy was made for it without."""
    if family is not None and family.has_queue:
        return True
    if _own_options(groups, "queues"):
        return True
    made_without = any(context.scenario == scenario and "queues" in context.options for context in _contexts(groups))
    return scenario.queue is not None and not made_without


def choose_modes(groups: list[PolicyGroup], offloading: str | None, system: EnvOptions) -> list[str]:
    """Each policy's offloading mode. Only a baseline's is ever taken from the other policies'."""
    if offloading is not None:
        offloading = system.replace(offloading=offloading).offloading  # checked, and in lower case
    if system.has_one_mode:
        return [system.offloading] * len(groups)
    modes = [_group_mode(group, offloading) for group in groups]
    known_modes = set(modes) - {None}
    mode_of_rest = "binary" if known_modes == {"binary"} else "partial"
    return [mode or offloading or mode_of_rest for mode in modes]


def _group_mode(group: PolicyGroup, offloading: str | None) -> str | None:
    modes = {_member_mode(group.name, member, offloading) for member in group.members}
    if len(modes) > 1:
        raise InputError(f"{group.name}: its seeds differ in their offloading mode; expected them one by one")
    return modes.pop()


def _member_mode(name: str, member: Member, offloading: str | None) -> str | None:
    """The mode of one run, given the caller's. It is None for a baseline that can take either."""
    own = member.context.options.get("offloading")
    if member.context.check_fit is not None:  # the caller's comes first, so that a saved agent of the other is refused
        return offloading or own
    if member.is_network and own and offloading and own != offloading:
        warn(f"{name}: it was made for {own} offloading, so it is run in that mode and not as {offloading}")
    if own or offloading:
        return own or offloading
    if member.baseline in BY_NAME:
        return BY_NAME[member.baseline].own_mode
    if member.baseline:
        return None
    if spaces_of_model(member.policy):
        warn(f"{name}: its offloading mode is not known, so it is run as partial; pass offloading")
    return "partial"


def choose_episode_slots(groups: list[PolicyGroup], eval_set: EvaluationSet) -> int | None:
    """The length of the policies' own episodes, where that matters: slots are linked, or a wrapper links them.

    It is None where the length does not matter, which leaves it to the `EvaluationSet`.
    """
    members = members_of(groups)
    if eval_set.independent:
        members = [member for member in members if member.is_stateful]
    if not members:
        return None
    usual_slots = eval_set.linked_length
    own = {member.context.episode_slots for member in members} - {None}
    if not own:
        return usual_slots
    if len(own) > 1:
        warn(
            f"the policies' envs have episodes of different lengths, so {usual_slots} slots are used; "
            "pass episode_slots"
        )
        return usual_slots
    # 100 slots are only the envs' default, so long deadlines may lengthen them. A policy with a state keeps its length.
    if own == {EPISODE_SLOTS} and not any(member.is_stateful for member in members):
        return usual_slots
    return own.pop()


def warn_if_past_training(groups: list[PolicyGroup], eval_set: EvaluationSet) -> None:
    """Warn if a policy with a memory or a clock would meet observations that it has never seen."""
    simulated_slots = min(eval_set.length, eval_set.n_slots)
    for group in groups:
        lengths = [
            member.context.episode_slots
            for member in group.members
            if member.is_stateful and member.context.episode_slots
        ]
        trained_slots = min(lengths, default=simulated_slots)
        if trained_slots < simulated_slots:
            wrappers = group.members[0].context.facts.get("wrappers", ["its network"])
            warn(
                f"{group.name}: it may keep a memory or a clock, in {' or '.join(wrappers)}, and is run for "
                f"{simulated_slots:,} slots where its env's episodes have {trained_slots:,}; "
                "leave out episode_slots, or train with longer episodes"
            )


def choose_channels(
    groups: list[PolicyGroup], scenario: Scenario, channels: ChannelsLike, n_slots: int | None
) -> Recording | None:
    """The slots to replay: the ones given, else the policies' own if `n_slots` of them can be had, else none."""
    if channels is not None:
        return open_recording(scenario, channels)
    contexts = [context for context in _contexts(groups) if context.channels is not None]
    if not contexts or CallableRef.of(contexts[0].channels):
        return None
    try:
        return _own_recording(contexts, scenario, n_slots)
    except InputError as error:
        owners = [
            group.name for group in groups if any(member.context.channels is not None for member in group.members)
        ]
        source = "replayed channels"
        if file := channel_file(contexts[0].channels):
            source = Path(file.path).name
        warn(
            f"{', '.join(owners)}: made for {source}, but scored on drawn channels ({error}). "
            f"Name a file with channels (--channels), or confirm with channels={DRAWN!r} (--channels {DRAWN})"
        )
        return None


def _own_recording(contexts: list[TrainingContext], scenario: Scenario, n_slots: int | None) -> Recording:
    """The recording that all these policies were made for. Raises `InputError` with the reason if there is none."""
    if len({channels_identity(context.channels) for context in contexts}) > 1:
        raise InputError("the policies' files or splits differ")
    source = contexts[-1].channels
    # A file is read anew, since the geometry and the path loss are this scenario's.
    recording = open_recording(scenario, channel_file(source) or source)
    assert recording is not None
    if any(context.sha256 not in ("", recording.sha256) for context in contexts):
        raise InputError("the file has changed since")
    n_test_slots = len(recording.span("test"))
    if (n_slots or 1) > n_test_slots:
        raise InputError(f"it has {n_test_slots:,} slots to test on, fewer than are needed")
    return recording


def _contexts(groups: list[PolicyGroup]) -> list[TrainingContext]:
    return [member.context for member in members_of(groups)]
