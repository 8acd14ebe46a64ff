"""Recognising what the caller passes as policies, and the envs that each was made for."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from baselines.evaluation.adapters import PolicyFactory, function_policy, network_policy, solver_policy
from baselines.evaluation.rules import as_rule
from baselines.evaluation.training_context import NO_SLOTS, TrainingContext, is_recurrent, own_spaces
from baselines.evaluation.unwrap import Unwrapped, channels_behind, has_memory, has_own_step, unwrap, wrapper_names
from baselines.evaluation.wrappers import PASS_ENV, WrappedNetwork, copies_of
from baselines.policies import SolverPolicy, parse_spec
from baselines.schedulers.registry import BASELINES
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.recording import DRAWN
from jcsmc_gym.errors import unknown, warn

Policies = Sequence[Any] | Mapping[str, Any]
# From a name or path and its options to the saved agents there and their digest; None where a baseline is meant.
Loader = Callable[[str, dict[str, Any]], tuple[list[Any], str] | None]
_OF_THE_SYSTEM = ("scenario", "extensions", "channels", "queues")


@dataclass(frozen=True, eq=False)
class PolicyRun:
    """One policy, or one training seed of it."""

    factory: PolicyFactory
    context: TrainingContext = field(default_factory=TrainingContext)
    policy: Any = None  # the function or object; None for a baseline
    baseline: str = ""
    options: dict[str, Any] = field(default_factory=dict)  # the baseline's
    wrapped: bool = False
    is_stateful: bool = False  # its wrappers may carry something from slot to slot
    source: str = ""  # identifies a baseline or saved weights across processes
    rule: Any = None  # for the actions of the user's extensions, as rules.py describes
    asks_for: tuple[str, ...] = ()  # the parts of the system that its pair, or `make_policy`, has set for it
    in_pair: bool = False

    @property
    def is_network(self) -> bool:
        return hasattr(self.policy, "predict")

    def left_out(self, system: EnvOptions) -> dict[str, Any]:
        """The options of the system that the policy was made without, with its own values."""
        own, keys = self.context.options, ["power_control", *["extensions"] * self.is_network]
        return {key: own[key] for key in keys if getattr(system, key) and key in own and not own[key]}


@dataclass(frozen=True, eq=False)
class PolicyGroup:
    """One row of a comparison: a policy, or several training seeds of it."""

    name: str
    runs: list[PolicyRun]

    @property
    def baseline(self) -> str:
        """The solver's name, if it is one."""
        return self.runs[0].baseline

    def is_plain_optimum(self, system: EnvOptions) -> bool:
        """Whether it differs from the reference in this system only by what it knows of the channels."""
        changed = any(run.options or run.rule or run.left_out(system) for run in self.runs)
        return not (changed or system.tasks) and all(run.baseline == "optimum" for run in self.runs)


def to_groups(policies: Policies, load: Loader | None = None) -> list[PolicyGroup]:
    if isinstance(policies, str | PathLike) or _is_policy(policies) or _is_pair(policies):
        policies = [policies]
    pairs = policies.items() if isinstance(policies, Mapping) else [(None, policy) for policy in policies]
    groups = []
    for label, policy in pairs:
        if not isinstance(policy, PolicyGroup):
            name = str(_name_of(policy) if label is None else label)
            policy = PolicyGroup(name, _runs_of(name, policy, load))
        groups.append(policy)
    names = [group.name for group in groups]
    if not names or len(set(names)) < len(names):
        raise InputError(f"policies: expected one or more, each with its own name, got {names}; give them labels")
    return groups


def _runs_of(name: str, policy: Any, load: Loader | None, given_env: Any = None) -> list[PolicyRun]:
    """`given_env` is the env, or the mapping of its arguments, that the caller gave beside the policy."""
    if _is_pair(policy):
        return _runs_of(name, policy[0], load, policy[1])
    if isinstance(policy, list | tuple) and policy:
        return [run for each in policy for run in _runs_of(name, each, load, given_env)]
    env = None if given_env is None or isinstance(given_env, Mapping) else unwrap(given_env)
    named = isinstance(policy, str | PathLike)
    runs = _named(policy, load) if named else [_run_of(name, policy, env, given_env is None)]
    if env is not None:
        given_env = {"scenario": env.scenario, **dict(env.options)}
        given_env |= {"channels": channels} if (channels := channels_behind(env)) else {}
    keywords = dict(given_env or {})
    rule = as_rule(keywords.pop("rule", None))
    runs = [replace(run, context=_overridden(run.context, dict(keywords)), rule=rule or run.rule) for run in runs]
    if given_env is not None:
        runs = [replace(run, asks_for=_asked_for(run, keywords, env), in_pair=True) for run in runs]
    if given_env is None and getattr(runs[0].policy, "needs_env", False):
        raise InputError(
            f"{name}: a file that Stable-Baselines3 saved does not say which env it is for; name that with --env, "
            "as in --env JCSMC-Structured-Partial-v0, or pass (path, env) in Python"
        )
    return [_with_wrappers(name, run, env or _own_env(run.policy)) for run in runs]


def _asked_for(run: PolicyRun, keywords: dict[str, Any], env: Unwrapped | None) -> tuple[str, ...]:
    """Every key of a mapping counts. An env's defaults do not, and a network's env only says where it was trained."""
    keys = [key for key in _OF_THE_SYSTEM if key in keywords]
    if env is None:
        return tuple(keys)
    return () if run.is_network else tuple(key for key in keys if keywords[key])


def _overridden(context: TrainingContext, given: dict[str, Any]) -> TrainingContext:
    """What the caller says replaces what the policy knows, except for the slots that it was trained on."""
    if "channels" in given:
        seen_hashes = context.training_hashes() if context.channels is not None else context.seen_hashes
        channels = given.pop("channels")
        if isinstance(channels, str) and channels == DRAWN:
            channels = None
        context = replace(context, channels=channels, sha256="", seen_hashes=seen_hashes)
    if "scenario" in given:
        context = replace(context, scenario=Scenario.load(given.pop("scenario")))
    return replace(context, options=context.options | EnvOptions(**given).model_dump(exclude_unset=True))


def _named(spec: str | PathLike[str], load: Loader | None) -> list[PolicyRun]:
    text = spec if isinstance(spec, str) else str(Path(spec).absolute())  # a path is never a built-in name
    source, options = parse_spec(text)
    rule = as_rule(options.pop("rule", None))
    if load is not None and (found := load(source, options)):
        return [replace(_run_of(source, agent, None, False), source=found[1], rule=rule) for agent in found[0]]
    if source not in BASELINES:
        raise unknown("baseline", source, BASELINES)
    of_env: dict[str, Any] = {key: options.pop(key) for key in ("offloading", "power_control") if key in options}
    context = _overridden(TrainingContext(seen_hashes=NO_SLOTS), of_env)
    return [replace(_baseline(source, options, context, text), rule=rule)]


def _baseline(name: str, options: dict[str, Any], context: TrainingContext, source: str) -> PolicyRun:
    return PolicyRun(partial(solver_policy, name, options), context, baseline=name, options=options, source=source)


def _run_of(name: str, policy: Any, env: Unwrapped | None, no_env_given: bool) -> PolicyRun:
    if inspect.ismethod(policy) and policy.__name__ == "predict":
        policy = policy.__self__
    if type(policy) is SolverPolicy:
        context = TrainingContext.of(policy.made_for, learnt=False) if policy.made_for else TrainingContext()
        run = _baseline(policy.name, policy.options, context, f"{policy.name}:{policy.options}")
        return replace(run, asks_for=("scenario",) if policy.made_for else ())
    if not _is_policy(policy):
        raise InputError(
            f"{name}: expected a name, a function of (scenario, channels) or an object with a predict method, "
            f"got {'a class, not an object of it' if isinstance(policy, type) else type(policy).__name__}"
        )
    if not hasattr(policy, "predict"):
        _check_signature(name, policy)
        factory = partial(function_policy, CallableRef(name, policy))
        return PolicyRun(factory, TrainingContext(seen_hashes=NO_SLOTS), policy)
    if isinstance(getattr(policy, "training_context", None), TrainingContext):
        context = policy.training_context
    else:
        env = _own_env(policy) or env
        steps = getattr(policy, "num_timesteps", None)
        facts = {} if steps is None else {"algorithm": type(policy).__name__, "steps": int(steps)}
        context = TrainingContext() if env is None else TrainingContext.of(env)
        context = replace(context, facts=facts, recurrent=is_recurrent(policy))
        if env is None and no_env_given and own_spaces(policy):
            warn(f"{name}: it holds no open env, so its scenario, wrappers and mode are not known; {PASS_ENV}")
    is_stateful = context.recurrent and not context.options.get("one_slot_episodes")
    return PolicyRun(partial(network_policy, policy, context.actions), context, policy, is_stateful=is_stateful)


def _with_wrappers(name: str, run: PolicyRun, env: Unwrapped | None) -> PolicyRun:
    """A network is run through the wrappers of its env. Those that cannot be used are named in its facts."""
    if env is None:
        return run
    if run.is_network:
        wrappers, wanted = copies_of(name, env), wrapper_names(env)
    else:
        wrappers, wanted = [], [type(each).__name__ for each in env.wrappers if has_own_step(each)]
        if wanted:
            message = f"{name}: a function or baseline is run without {', '.join(wanted)}"
            warn(f"{message}, so whatever that does to the outcome is left out; write it as a jcsmc_gym.Extension")
    used = [wrapper.kind.__name__ for wrapper in wrappers]
    facts = {"wrappers": used, "wrappers_left_out": [each for each in wanted if each not in used]}
    context = replace(run.context, facts=run.context.facts | {key: names for key, names in facts.items() if names})
    if not wrappers:
        return replace(run, context=context)
    factory = WrappedNetwork(name, run.policy, wrappers, env.options)
    context = replace(context, episode_slots=env.episode_slots)
    is_stateful = any(map(has_memory, env.wrappers))
    return replace(run, factory=factory, context=context, wrapped=True, is_stateful=is_stateful, source="")


def _own_env(policy: Any) -> Unwrapped | None:
    try:
        return unwrap(getattr(policy, "env", None))
    except InputError:
        return None


def _check_signature(name: str, function: Any) -> None:
    try:
        inspect.signature(function).bind("scenario", "channels")
    except TypeError as error:
        raise InputError(f"{name}: expected a function of (scenario, channels): {error}") from None


def _is_policy(value: Any) -> bool:
    return not isinstance(value, type) and callable(getattr(value, "predict", value))


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) == 2 and (isinstance(value[1], Mapping) or hasattr(value[1], "step"))


def _name_of(policy: Any) -> Any:
    while isinstance(policy, list | tuple) and policy:
        policy = policy[0]
    if isinstance(policy, str | PathLike):
        return policy
    return getattr(policy, "name", getattr(policy, "__name__", type(policy).__name__))
