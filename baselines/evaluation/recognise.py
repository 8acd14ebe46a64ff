"""Recognising what the caller passes as policies: names, functions, models, lists of seeds, and pairs with an env."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, cast

from baselines.evaluation.adapters import function_policy, network_policy, owner_of_predict, solver_policy, with_predict
from baselines.evaluation.batch_trial import takes_batches
from baselines.evaluation.policy_groups import Member, PolicyGroup
from baselines.evaluation.problem import all_baselines
from baselines.evaluation.rules import as_rule
from baselines.evaluation.run import Runnable
from baselines.evaluation.team_members import check_seeds, for_all_users, member_of_mapping, team_of
from baselines.evaluation.training_context import NO_SLOTS, TrainingContext, is_recurrent, spaces_of_model
from baselines.evaluation.unwrap import (
    EnvDescription,
    channels_behind,
    env_of_model,
    has_memory,
    has_own_step,
    lone_normaliser,
    unwrap,
    wrapper_names,
)
from baselines.evaluation.wrapped_network import WrappedNetwork
from baselines.evaluation.wrappers import PASS_ENV, copies_of
from baselines.policies import BaselinePolicy, parse_spec
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.recording import DRAWN
from jcsmc_gym.errors import unknown, warn

Policies = Sequence[Any] | Mapping[str, Any]
# From a name or path and its options to the saved agents there and their digest; None where a baseline is meant.
Loader = Callable[[str, dict[str, Any]], tuple[list[Any], str] | None]
_OF_THE_SYSTEM = ("scenario", "extensions", "channels", "queues")
_OF_THE_SPACES = ("beam", "observation", "power_control", "queues", "tasks")
_BASELINES_ENV_OPTIONS: tuple[str, ...] = ("offloading", "power_control")  # the rest are its solver's


def to_groups(policies: Policies, load: Loader | None = None) -> list[PolicyGroup]:
    """A group for each policy of a list or a mapping, or for a single one. `load` finds saved agents by name."""
    groups = []
    for label, policy in _labelled(policies):
        if isinstance(policy, PolicyGroup):
            groups.append(policy)
        else:
            name = _name_of(policy) if label is None else str(label)
            groups.append(PolicyGroup(name, _members_of(name, policy, load)))
    names = [group.name for group in groups]
    if not names or len(set(names)) < len(names):
        raise InputError(f"policies: expected one or more, each with its own name, got {names}; give them labels")
    return groups


def _labelled(policies: Policies) -> list[tuple[object, object]]:
    """Each policy with its label, or with None."""
    if isinstance(policies, str | PathLike) or _is_policy(policies) or _is_pair(policies):
        return [(None, policies)]
    if isinstance(policies, Mapping):
        return list(policies.items())
    return [(None, policy) for policy in policies]


def _members_of(name: str, policy: Any, load: Loader | None, beside: object = None) -> list[Member]:
    """`beside` is the second part of a pair: an env, or a mapping of an env's arguments."""
    if _is_pair(policy):
        policy, beside = policy
        return _members_of(name, policy, load, beside)
    env = None
    if beside is not None and not isinstance(beside, Mapping):
        env = unwrap(beside)
    if isinstance(policy, list | tuple) and policy:  # of training seeds
        check_seeds(name, policy, env)
        members = []
        for seed in policy:
            members += _members_of(name, seed, load, beside)
        return members
    if isinstance(policy, Mapping) and not _is_policy(policy):
        return [member_of_mapping(name, {agent: with_predict(each) for agent, each in policy.items()}, env)]
    if env is not None:
        policy = with_predict(policy)

    if isinstance(policy, str | PathLike):
        members = _named_members(policy, load)
    else:
        members = [_object_member(name, policy, env, warns_without_env=beside is None)]

    if env is not None:
        members = [_paired(member, _arguments_of(env), from_env=True) for member in members]
    elif isinstance(beside, Mapping):
        members = [_paired(member, dict(beside), from_env=False) for member in members]
    elif getattr(members[0].policy, "needs_env", False):
        raise InputError(
            f"{name}: a file that Stable-Baselines3 saved does not say which env it is for; name that with --env, "
            "as in --env JCSMC-Structured-Partial-v0, or pass (path, env) in Python"
        )
    return [_as_in_env(name, member, env) for member in members]


def _as_in_env(name: str, member: Member, env_of_pair: EnvDescription | None) -> Member:
    """Wrappers and agents come from the pair's env if there is one. What a model was trained on comes from its own."""
    if team := team_of(name, member, env_of_pair):
        return for_all_users(name, member, team, env_of_pair)
    return _with_wrappers(name, member, env_of_pair or env_of_model(member.policy))


def _named_members(spec: str | PathLike[str], load: Loader | None) -> list[Member]:
    """The saved agents or the baseline that a name stands for, with the options after its colon."""
    if not isinstance(spec, str):
        spec = str(Path(spec).absolute())  # a path is never a built-in name
    name, options = parse_spec(spec)
    rule = as_rule(options.pop("rule", None))
    if load is not None and (found := load(name, options)):
        agents, digest = found
        members = [_object_member(name, agent, None, warns_without_env=False) for agent in agents]
        return [replace(member, source=digest, rule=rule) for member in members]

    if name not in all_baselines():
        raise unknown("baseline", name, all_baselines())
    env_options = {key: options.pop(key) for key in _BASELINES_ENV_OPTIONS if key in options}
    context = _overridden(TrainingContext(seen_hashes=NO_SLOTS), env_options)
    return [replace(_baseline_member(name, options, context, source=spec), rule=rule)]


def _baseline_member(name: str, options: dict[str, Any], context: TrainingContext, source: str) -> Member:
    return Member(partial(solver_policy, name, options), context, baseline=name, options=options, source=source)


def _object_member(name: str, policy: Any, env: EnvDescription | None, warns_without_env: bool) -> Member:
    """The run of what `make_policy` has made, of a function, or of an object with `predict`."""
    policy = owner_of_predict(policy)
    if BaselinePolicy in type(policy).__bases__:  # not a user's subclass, which may decide otherwise
        return _made_policy_member(cast(BaselinePolicy, policy))
    if not _is_policy(policy):
        given = "a class, not an object of it" if isinstance(policy, type) else type(policy).__name__
        raise InputError(
            f"{name}: expected a name, a function of (scenario, channels) or an object with a predict method, "
            f"got {given}"
        )
    if not hasattr(policy, "predict"):
        _check_signature(name, policy)
        factory = partial(function_policy, CallableRef(name, policy))
        return Member(factory, TrainingContext(seen_hashes=NO_SLOTS), policy)

    context = getattr(policy, "training_context", None)  # which an `Agent` has
    if not isinstance(context, TrainingContext):
        env = env_of_model(policy) or env
        if env is None and warns_without_env and spaces_of_model(policy):
            warn(
                f"{name}: it holds no open env, or envs that differ, so its scenario, wrappers and mode are not "
                f"known; {PASS_ENV}"
            )
        context = _context_of_model(policy, env)
    is_stateful = context.recurrent and not context.options.get("one_slot_episodes")
    return Member(partial(network_policy, policy, context.actions), context, policy, is_stateful=is_stateful)


def _made_policy_member(policy: BaselinePolicy) -> Member:
    source = f"{policy.name}:{policy.options}"
    if policy.made_for is None:
        return _baseline_member(policy.name, policy.options, TrainingContext(), source)
    context = TrainingContext.of(policy.made_for, learnt=False)
    return replace(_baseline_member(policy.name, policy.options, context, source), asks_for=("scenario",))


def _context_of_model(model: object, env: EnvDescription | None) -> TrainingContext:
    context = TrainingContext()
    if env is not None:
        context = TrainingContext.of(env)
    facts = {}
    steps = getattr(model, "num_timesteps", None)
    if steps is not None:
        facts = {"algorithm": type(model).__name__, "steps": int(steps)}
    return replace(context, facts=facts, recurrent=is_recurrent(model))


def _arguments_of(env: EnvDescription) -> dict[str, Any]:
    arguments = {"scenario": env.scenario, **dict(env.options)}
    if channels := channels_behind(env):
        arguments["channels"] = channels
    return arguments


def _paired(member: Member, arguments: dict[str, Any], from_env: bool) -> Member:
    """The run under the arguments of its pair, which were read from an env or given as a mapping."""
    rule = as_rule(arguments.pop("rule", None)) or member.rule
    asks_for = [key for key in _OF_THE_SYSTEM if key in arguments]
    if from_env and member.is_network:  # its env only says where it was trained
        asks_for = []
    elif from_env:  # an env's defaults ask for nothing
        asks_for = [key for key in asks_for if arguments[key]]
    context = _overridden(member.context, arguments)
    return replace(member, context=context, rule=rule, asks_for=tuple(asks_for), in_pair=True)


def _overridden(context: TrainingContext, arguments: Mapping[str, Any]) -> TrainingContext:
    """What the caller says replaces what the policy knows, except for the slots that it was trained on."""
    options = dict(arguments)
    if "channels" in options:
        seen_hashes = context.seen_hashes
        if context.channels is not None:
            seen_hashes = context.training_hashes()
        channels = options.pop("channels")
        if isinstance(channels, str) and channels == DRAWN:
            channels = None
        context = replace(context, channels=channels, sha256="", seen_hashes=seen_hashes)
    if "scenario" in options:
        context = replace(context, scenario=Scenario.load(options.pop("scenario")), pair_names_scenario=True)
    checked_options = EnvOptions(**options).model_dump(exclude_unset=True)
    return replace(context, options=context.options | checked_options)


def _with_wrappers(name: str, member: Member, env: EnvDescription | None) -> Member:
    """A network is run through the wrappers of its env. Those that cannot be used are named in its facts."""
    if env is None:
        return member
    if member.is_network:
        copies = copies_of(name, env)
        wanted = wrapper_names(env)
    else:
        copies = []
        wanted = [type(wrapper).__name__ for wrapper in env.wrappers if has_own_step(wrapper)]
        if wanted:
            warn(
                f"{name}: a function or baseline is run without {', '.join(wanted)}, so whatever that does to the "
                "outcome is left out; write it as a jcsmc_gym.Extension"
            )

    facts = dict(member.context.facts)
    used = [copy.kind.__name__ for copy in copies]
    if used:
        facts["wrappers"] = used
    left_out = [wrapper for wrapper in wanted if wrapper not in used]
    if left_out:
        facts["wrappers_left_out"] = left_out
    context = replace(member.context, facts=facts)
    if not copies:
        return replace(member, context=context)

    _check_fits_wrappers(name, context, env)
    factory: Runnable = WrappedNetwork(name, member.policy, copies, env.options)
    normaliser = lone_normaliser(env)
    if normaliser is not None and takes_batches(member.policy):  # so that episodes can still run side by side
        factory = partial(network_policy, member.policy, context.actions, normaliser=normaliser)
    return replace(
        member,
        factory=factory,
        context=replace(context, episode_slots=env.episode_slots),
        is_stateful=member.is_stateful or any(has_memory(wrapper) for wrapper in env.wrappers),
        source="",  # since the weights alone no longer identify it
    )


def _check_fits_wrappers(name: str, context: TrainingContext, env: EnvDescription) -> None:
    """Wrappers are made for the spaces of their env, so a pair cannot ask for others."""
    for key in _OF_THE_SPACES:
        own = getattr(env.options, key)
        wanted = context.options.get(key, own)
        if wanted != own:
            raise InputError(
                f"{name}: it was trained under wrappers with {key}={own!r}, so it cannot be run with {wanted!r}; "
                "train it on the env in which it is to be run"
            )
    if env.options.extensions and not context.options.get("extensions", True):
        raise InputError(f"{name}: it was trained under wrappers with extensions, so it cannot be run without them")


def _check_signature(name: str, function: Callable[..., object]) -> None:
    called = getattr(function, "forward", function)  # a torch module itself takes any arguments
    try:
        inspect.signature(called).bind("scenario", "channels")
    except TypeError as error:
        raise InputError(
            f"{name}: expected a function of (scenario, channels): {error}. A network needs a method predict, which "
            "maps a NumPy observation to the action"
        ) from None


def _is_policy(value: object) -> bool:
    """Whether it is a function, or an object with `predict`."""
    return not isinstance(value, type) and callable(getattr(value, "predict", value))


def _is_pair(value: object) -> bool:
    if not (isinstance(value, tuple) and len(value) == 2):
        return False
    _, second = value
    return isinstance(second, Mapping) or hasattr(second, "step")


def _name_of(policy: object) -> str:
    while isinstance(policy, list | tuple) and policy:
        policy = policy[0]
    if isinstance(policy, str | PathLike):
        return str(policy)
    function_or_class = getattr(policy, "__name__", type(policy).__name__)
    return str(getattr(policy, "name", function_or_class))
