"""The door: whatever can be compared becomes a player here, with the world that it was made for."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from baselines.evaluation.origin import (
    NOTHING_MET,
    Origin,
    is_recurrent,
    options_by_shape,
    own_spaces,
    shows_wrappers,
    spaces_of,
)
from baselines.evaluation.play import naming
from baselines.evaluation.players import Player, function_player, network_player, solver_player
from baselines.evaluation.trial import Trial
from baselines.evaluation.wrapped import PASS_ENV, WrappedPlayer, copies_of
from baselines.policies import POLICIES, SolverPolicy, parse_spec
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.config.code import Code
from jcsmc_gym.envs.layers import Unwrapped, channels_behind, has_memory, has_own_step, unwrap, wrapper_names
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.spaces import actions_for
from jcsmc_gym.errors import unknown

Policies = Sequence[Any] | Mapping[str, Any]
# From a name or path and its options to the saved agents there and their digest; None where a baseline is meant.
Loader = Callable[[str, dict[str, Any]], tuple[list[Any], str] | None]


@dataclass(frozen=True, eq=False)
class Member:
    """One policy, or one training seed of it."""

    player: Player
    origin: Origin = field(default_factory=Origin)
    policy: Any = None  # the function or object; None for a baseline
    baseline: str = ""
    options: dict[str, Any] = field(default_factory=dict)  # the baseline's
    wrapped: bool = False
    remembers: bool = False  # its wrappers may carry something from slot to slot
    source: str = ""  # identifies a baseline or saved weights across processes

    @property
    def is_network(self) -> bool:
        return hasattr(self.policy, "predict")

    @property
    def checks_beam(self) -> bool:
        """Solvers do, also inside an agent's decoding, and so does the decoding of the structured beam."""
        structured = self.origin.options.get("beam") == "structured" or self.origin.actions is not actions_for
        return (self.is_network and structured) or self.baseline not in ("", "random")

    def env_in(self, scenario: Scenario, offloading: str, queues: bool, reward: Any) -> EnvOptions:
        """The options that it plays under, or an error if it does not fit the scenario."""
        origin = self.origin
        env = EnvOptions.load(origin.options, offloading=offloading, queues=queues, reward=None).judged_by(reward)
        if self.baseline:
            self.player(scenario, env)  # checks the options
        elif origin.check_fit is not None:
            origin.check_fit(scenario, env)
        elif self.wrapped:
            made_for = spaces_of(origin.scenario or scenario, EnvOptions(**origin.options))
            env = options_by_shape([space.shape for space in made_for], scenario, env, origin.options)
        elif spaces := own_spaces(self.policy):
            env = options_by_shape([space.shape for space in spaces], scenario, env, origin.options)
        return env


@dataclass(frozen=True, eq=False)
class Entrant:
    name: str
    members: list[Member]

    def is_reference(self, trial: Trial) -> bool:
        """Whether it would only repeat the optimum that scores are measured against."""
        return trial.knows_truth and all(each.baseline == "optimum" and not each.options for each in self.members)

    def keeps_floor(self, trial: Trial) -> bool:
        """Whether it cannot miss: its beam is checked, and here on the truth and with the full power at hand."""
        return trial.knows_truth and not trial.queues and all(each.checks_beam for each in self.members)

    def envs_for(self, trial: Trial, offloading: str) -> list[EnvOptions]:
        """Each member's options, or an error if it does not fit all of the trial's scenarios."""
        return [self._envs_in(scenario, offloading, trial) for scenario in trial.scenarios][0]  # noqa: RUF015

    def _envs_in(self, scenario: Scenario, offloading: str, trial: Trial) -> list[EnvOptions]:
        with naming(self.name):
            envs = [member.env_in(scenario, offloading, trial.queues, trial.reward) for member in self.members]
        pairs = zip(self.members, envs, strict=True)
        if any(not member.wrapped and shows_wrappers(member.policy, scenario, env) for member, env in pairs):
            warnings.warn(
                f"{self.name}: it seems to have been trained with normalised or otherwise wrapped observations or "
                f"actions, but plays without; {PASS_ENV}, VecNormalize's statistics included",
                stacklevel=2,
            )
        return envs


def enter(policies: Policies, load: Loader | None = None) -> list[Entrant]:
    if isinstance(policies, str | PathLike) or _is_policy(policies) or _is_pair(policies):
        policies = [policies]
    pairs = policies.items() if isinstance(policies, Mapping) else [(None, policy) for policy in policies]
    entrants = []
    for label, policy in pairs:
        if not isinstance(policy, Entrant):
            name = str(_name_of(policy) if label is None else label)
            policy = Entrant(name, _members(name, policy, load))
        entrants.append(policy)
    names = [entrant.name for entrant in entrants]
    if not names or len(set(names)) < len(names):
        raise InputError(f"policies: expected one or more, each with its own name, got {names}; give them labels")
    return entrants


def _members(name: str, policy: Any, load: Loader | None, home: Any = None) -> list[Member]:
    """`home` is the env, or the mapping of its arguments, that the caller gave beside the policy."""
    if _is_pair(policy):
        return _members(name, policy[0], load, policy[1])
    if isinstance(policy, list | tuple) and policy:
        return [member for each in policy for member in _members(name, each, load, home)]
    env = None if home is None or isinstance(home, Mapping) else unwrap(home)
    named = isinstance(policy, str | PathLike)
    members = _named(policy, load) if named else [_member(name, policy, env, home is None)]
    if env is not None:
        home = {"scenario": env.scenario, **dict(env.options)}
        home |= {"channels": behind} if (behind := channels_behind(env)) else {}
    members = [replace(member, origin=_told(member.origin, dict(home or {}))) for member in members]
    return [_through(name, member, env or _own_env(member.policy)) for member in members]


def _told(origin: Origin, given: dict[str, Any]) -> Origin:
    """What the caller says wins over what the policy knows, but cannot undo what it has met."""
    if "channels" in given:
        met = origin.met_slots() if origin.channels is not None else origin.met
        origin = replace(origin, channels=given.pop("channels"), sha256="", met=met)
    if "scenario" in given:
        origin = replace(origin, scenario=Scenario.load(given.pop("scenario")))
    return replace(origin, options=origin.options | EnvOptions(**given).model_dump(exclude_unset=True))


def _named(spec: str | PathLike[str], load: Loader | None) -> list[Member]:
    text = spec if isinstance(spec, str) else str(Path(spec).absolute())  # a path is never a built-in name
    source, options = parse_spec(text)
    if load is not None and (found := load(source, options)):
        return [replace(_member(source, agent, None, False), source=found[1]) for agent in found[0]]
    if source not in POLICIES:
        raise unknown("baseline", source, POLICIES)
    mode = {"offloading": options.pop("offloading")} if "offloading" in options else {}
    return [_baseline(source, options, _told(Origin(met=NOTHING_MET), mode), text)]


def _baseline(name: str, options: dict[str, Any], origin: Origin, source: str) -> Member:
    return Member(partial(solver_player, name, options), origin, baseline=name, options=options, source=source)


def _member(name: str, policy: Any, env: Unwrapped | None, untold: bool) -> Member:
    if inspect.ismethod(policy) and policy.__name__ == "predict":
        policy = policy.__self__
    if type(policy) is SolverPolicy:
        origin = Origin.of(policy.made_for, learnt=False) if policy.made_for else Origin()
        return _baseline(policy.name, policy.options, origin, f"{policy.name}:{policy.options}")
    if not _is_policy(policy):
        raise InputError(
            f"{name}: expected a name, a function of (scenario, channels) or an object with a predict method, "
            f"got {'a class, not an object of it' if isinstance(policy, type) else type(policy).__name__}"
        )
    if not hasattr(policy, "predict"):
        _check_signature(name, policy)
        return Member(partial(function_player, Code(name, policy)), Origin(met=NOTHING_MET), policy)
    if isinstance(getattr(policy, "origin", None), Origin):
        origin = policy.origin
    else:
        env = _own_env(policy) or env
        steps = getattr(policy, "num_timesteps", None)
        facts = {} if steps is None else {"algorithm": type(policy).__name__, "steps": int(steps)}
        origin = replace(Origin() if env is None else Origin.of(env), facts=facts, recurrent=is_recurrent(policy))
        if env is None and untold and own_spaces(policy):
            warnings.warn(
                f"{name}: it holds no open env, so its scenario, wrappers and mode are not known; {PASS_ENV}",
                stacklevel=2,
            )
    return Member(partial(network_player, policy), origin, policy, remembers=origin.recurrent)


def _through(name: str, member: Member, env: Unwrapped | None) -> Member:
    """A network plays through the wrappers of its env. Those that cannot be used are named in its facts."""
    if env is None:
        return member
    if member.is_network:
        wrappers, wanted = copies_of(name, env), wrapper_names(env)
    else:
        wrappers, wanted = [], [type(each).__name__ for each in env.wrappers if has_own_step(each)]
        if wanted:
            message = f"{name}: a function or baseline is run without {', '.join(wanted)}"
            warnings.warn(f"{message}, so whatever that does to the outcome is left out", stacklevel=2)
    used = [wrapper.kind.__name__ for wrapper in wrappers]
    facts = {"wrappers": used, "wrappers_left_out": [each for each in wanted if each not in used]}
    origin = replace(member.origin, facts=member.origin.facts | {key: names for key, names in facts.items() if names})
    if not wrappers:
        return replace(member, origin=origin)
    player = WrappedPlayer(name, member.policy, wrappers, env.options)
    origin = replace(origin, episode_slots=env.episode_slots)
    return Member(player, origin, member.policy, wrapped=True, remembers=any(map(has_memory, env.wrappers)))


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
