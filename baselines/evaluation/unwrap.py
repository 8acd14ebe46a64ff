"""Looking through the wrappers of Gymnasium and Stable-Baselines3, without importing the latter."""

import re
from functools import cache
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.vector import VectorActionWrapper, VectorObservationWrapper, VectorRewardWrapper

from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.env_config import EnvConfig
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.recording import Recording
from jcsmc_gym.envs.single import SingleOrVectorEnv
from jcsmc_gym.errors import InputError

# The libraries' wrappers that leave observations and actions as they are.
_PASSIVE = frozenset({
    "Autoreset", "ClipReward", "DictInfoToList", "HumanRendering", "Monitor", "NormalizeReward", "OrderEnforcing",
    "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "TimeLimit", "TransformReward",
    "VecCheckNan", "VecMonitor", "VecVideoRecorder", "VectorizeTransformReward",
})  # fmt: skip
_LIBRARIES = ("gymnasium.", "stable_baselines3.")
_PLAIN_STEPS = [kind.step for kind in (gym.ObservationWrapper, gym.ActionWrapper)]
_PLAIN_STEPS += [kind.step for kind in (VectorObservationWrapper, VectorActionWrapper)]  # type: ignore[misc]
_REWARD_WRAPPERS = [(kind.step, kind.reset) for kind in (gym.RewardWrapper, VectorRewardWrapper)]
_LIMIT = "_max_episode_steps"  # not public, but an env that `gym.make` did not make has no `spec`


class Unwrapped(NamedTuple):
    """What an env was made with."""

    scenario: Scenario
    options: EnvOptions
    recordings: list[Recording]  # of each copy that replays channels
    function: CallableRef | None  # that draws its channels
    episode_slots: int | None
    wrappers: list[Any]  # those that may change observations or actions, outermost first
    hidden: list[str]  # the names of such wrappers in other processes, and of a subclass with its own step


def unwrap(env: Any) -> Unwrapped:
    """Follow wrappers and vector envs down to one of this package's envs."""
    if isinstance(env, SingleOrVectorEnv):
        methods = [getattr(type(env), name) for name in ("reset", "step", "step_wait") if hasattr(env, name)]
        own = any(not method.__module__.startswith((*_LIBRARIES, "jcsmc_gym.", "agents.")) for method in methods)
        limit = None if env._config.options.one_slot_episodes else getattr(env, "_episode_slots", None)
        return _bare(env._config, limit, [type(env).__name__] * own)
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper) or "venv" in getattr(env, "__dict__", ()):
        inner = unwrap(env.venv if "venv" in vars(env) else env.env)
        if isinstance(env, gym.wrappers.TimeLimit):
            limit = getattr(env, _LIMIT) if _limit_is_readable() else getattr(env.spec, "max_episode_steps", None)
            inner = inner._replace(episode_slots=min(filter(None, [limit, inner.episode_slots]), default=None))
        return inner if _is_passive(env) else inner._replace(wrappers=[env, *inner.wrappers])
    if getattr(env, "envs", None):
        return _agreed([unwrap(each) for each in env.envs])
    if getattr(env, "processes", None) and not env.closed:
        return _in_processes(env)
    raise InputError(f"env: expected a JCSMC environment that is open, got {type(env).__name__}")


def channels_behind(found: Unwrapped) -> Recording | CallableRef | None:
    return found.recordings[0] if found.recordings else found.function


def wrapper_names(found: Unwrapped) -> list[str]:
    return [type(wrapper).__name__ for wrapper in found.wrappers] + found.hidden


def has_memory(wrapper: Any) -> bool:
    """Whether what it gives may depend on earlier slots."""
    return type(wrapper).step not in _PLAIN_STEPS and type(wrapper).__name__ != "VecNormalize"


def has_own_step(wrapper: Any) -> bool:
    """Whether the user wrote its step, which may then do anything to the outcome."""
    step = getattr(type(wrapper), "step_wait", type(wrapper).step)
    return not step.__module__.startswith((*_LIBRARIES, "jcsmc_gym.", "agents."))


@cache
def _limit_is_readable() -> bool:
    return getattr(gym.wrappers.TimeLimit(gym.Env(), 7), _LIMIT, None) == 7


def _is_passive(wrapper: Any) -> bool:
    kind = type(wrapper)
    if kind.__module__.startswith(_LIBRARIES):
        return kind.__name__ in _PASSIVE or (kind.__name__ == "VecNormalize" and not wrapper.norm_obs)
    return (kind.step, kind.reset) in _REWARD_WRAPPERS


def _in_processes(env: Any) -> Unwrapped:
    """Ask the workers. Only what surely exists and pickles is asked for, since anything else would end them."""
    ask = env.env_method if hasattr(env, "env_method") else env.call
    stacks = [re.findall(r"<(\w+)", text) for text in ask("__str__")]
    if not all("JCSMCEnv" in stack for stack in stacks):
        raise InputError(f"env: expected a JCSMC environment, got {stacks[0][-1]}")
    hidden = [[name for name in stack[: stack.index("JCSMCEnv")] if name not in _PASSIVE] for stack in stacks]
    has_limit = _limit_is_readable() and all("TimeLimit" in stack for stack in stacks)
    limits = env.get_attr(_LIMIT) if has_limit else [None] * len(stacks)
    copies = zip(env.get_attr("_config"), limits, hidden, strict=True)
    return _agreed([_bare(*copy) for copy in copies])


def _bare(config: EnvConfig, episode_slots: int | None, hidden: list[str]) -> Unwrapped:
    recordings = [config.recording] if config.recording else []
    return Unwrapped(config.scenario, config.options, recordings, config.function, episode_slots, [], hidden)


def _agreed(copies: list[Unwrapped]) -> Unwrapped:
    if len({(each.scenario, each.options, each.function, *wrapper_names(each)) for each in copies}) > 1:
        raise InputError("env: its copies differ in scenario, options or wrappers; expected one of them")
    recordings = {each.contents(): each for copy in copies for each in copy.recordings}
    return copies[0]._replace(recordings=list(recordings.values()))
