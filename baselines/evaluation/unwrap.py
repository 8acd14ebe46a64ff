"""Looking through the wrappers of Gymnasium and Stable-Baselines3, without importing the latter."""

import re
from functools import cache
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.vector import VectorActionWrapper, VectorObservationWrapper, VectorRewardWrapper

from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.base import SingleOrVectorEnv
from jcsmc_gym.envs.env_config import EnvConfig
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.recording import Recording
from jcsmc_gym.envs.team import TeamEnv, TeamOptions
from jcsmc_gym.errors import InputError

# The libraries' wrappers that leave observations and actions as they are.
_PASSIVE = frozenset({
    "Autoreset", "ClipReward", "DictInfoToList", "HumanRendering", "Monitor", "NormalizeReward", "OrderEnforcing",
    "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "TimeLimit", "TransformReward",
    "VecCheckNan", "VecMonitor", "VecVideoRecorder", "VectorizeTransformReward",
})  # fmt: skip
_LIBRARIES = ("gymnasium.", "stable_baselines3.")
_NOT_THE_USERS = (*_LIBRARIES, "jcsmc_gym.", "agents.")
# Wrappers that keep the methods of these classes only map one observation, action or reward to another.
_MAPPING_WRAPPERS = (gym.ObservationWrapper, gym.ActionWrapper, VectorObservationWrapper, VectorActionWrapper)
_REWARD_WRAPPERS = (gym.RewardWrapper, VectorRewardWrapper)
_LIMIT = "_max_episode_steps"  # not public, but an env that `gym.make` did not make has no `spec`

Wrapper = Any  # one of Gymnasium's, single or vector, or one of SB3's, whose class is not imported here


class EnvDescription(NamedTuple):
    """What an env was made with."""

    scenario: Scenario
    options: EnvOptions
    recordings: list[Recording]  # of each copy that replays channels
    function: CallableRef | None  # that draws its channels
    episode_slots: int | None
    wrappers: list[Wrapper]  # those that may change observations or actions, outermost first
    hidden: list[str]  # the names of such wrappers in other processes, and of a subclass with its own step
    team: TeamOptions | None = None  # if it has several agents
    steps_per_slot: int = 1  # in a `UsersVecEnv`, SB3 counts a step for each user


def unwrap(env: Any) -> EnvDescription:
    """Follow wrappers and vector envs down to one of this package's envs."""
    if isinstance(env, SingleOrVectorEnv):
        return _of_our_env(env)
    if isinstance(env, TeamEnv):
        return _of_team_env(env)
    if isinstance(getattr(env, "unwrapped", None), TeamEnv) and not _is_wrapper(env):
        raise InputError(f"env: expected the env of several agents itself, and not under {type(env).__name__}")
    if _is_wrapper(env):
        return _of_wrapper(env)
    if getattr(env, "envs", None):  # a `DummyVecEnv` or a `SyncVectorEnv`
        return _agreed([unwrap(each) for each in env.envs])
    if getattr(env, "processes", None) and not env.closed:  # a `SubprocVecEnv` or an `AsyncVectorEnv`
        return _of_processes(env)
    raise InputError(f"env: expected a JCSMC environment that is open, got {type(env).__name__}")


def env_of_model(policy: object) -> EnvDescription | None:
    """The env that an SB3 model holds, if that is an open one of this package whose copies are all alike."""
    try:
        return unwrap(getattr(policy, "env", None))
    except InputError:
        return None


def base_envs(env: Any) -> list[SingleOrVectorEnv]:
    """This package's envs below the wrappers and vector envs. Raises `InputError` if they are in other processes."""
    if isinstance(env, SingleOrVectorEnv):
        return [env]
    if isinstance(env, TeamEnv):
        raise InputError("env: a baseline decides for all agents together; pass the env's single_agent_env")
    if _is_wrapper(env):
        return base_envs(inner_env(env))
    if not getattr(env, "envs", None):
        raise InputError(f"env: the envs of {type(env).__name__} are in other processes; use gym.make_vec's default")
    return [base for each in env.envs for base in base_envs(each)]


def _is_wrapper(env: object) -> bool:
    return isinstance(env, gym.Wrapper | gym.vector.VectorWrapper) or "venv" in getattr(env, "__dict__", ())


def inner_env(wrapper: Wrapper) -> object:
    """The env that it is directly around."""
    if "venv" in vars(wrapper):
        return wrapper.venv
    return wrapper.env


def channels_behind(found: EnvDescription) -> Recording | CallableRef | None:
    """The env's argument `channels`."""
    if found.recordings:
        return found.recordings[0]
    return found.function


def wrapper_names(found: EnvDescription) -> list[str]:
    return [type(wrapper).__name__ for wrapper in found.wrappers] + found.hidden


def lone_normaliser(found: EnvDescription) -> Wrapper | None:
    """SB3's `VecNormalize`, if the env has no other wrapper. It can be applied to an observation without an env."""
    if wrapper_names(found) == ["VecNormalize"] and not has_own_step(found.wrappers[0]):
        return found.wrappers[0]
    return None


def has_memory(wrapper: Wrapper) -> bool:
    """Whether what it gives may depend on earlier slots. One that has a `reset` of its own has a state to reset."""
    kind = type(wrapper)
    if kind.__name__ in ("VecNormalize", "NormalizeObservation"):  # their statistics are frozen
        return False
    return not any(kind.step is base.step and kind.reset is base.reset for base in _MAPPING_WRAPPERS)


def has_own_step(wrapper: Wrapper) -> bool:
    """Whether the user wrote its step, which may then do anything to the outcome."""
    step = getattr(type(wrapper), "step_wait", type(wrapper).step)
    return not step.__module__.startswith(_NOT_THE_USERS)


def _of_our_env(env: SingleOrVectorEnv) -> EnvDescription:
    episode_slots = None
    if not env._config.options.one_slot_episodes:
        episode_slots = getattr(env, "_episode_slots", None)  # only the vector envs have a limit of their own
    return _of_config(env._config, episode_slots, _changing_subclass(env))


def _of_team_env(env: TeamEnv) -> EnvDescription:
    found = unwrap(env.single_agent_env)._replace(team=env._team.options, hidden=_changing_subclass(env))
    if hasattr(env, "num_envs"):
        return found._replace(steps_per_slot=found.scenario.n_users)
    return found


def _changing_subclass(env: object) -> list[str]:
    """The name of the env's class if the user has written its reset or its step, and otherwise nothing."""
    methods = [getattr(type(env), name) for name in ("reset", "step", "step_wait") if hasattr(env, name)]
    if all(method.__module__.startswith(_NOT_THE_USERS) for method in methods):
        return []
    return [type(env).__name__]


def _of_wrapper(wrapper: Wrapper) -> EnvDescription:
    found = unwrap(inner_env(wrapper))
    if isinstance(wrapper, gym.wrappers.TimeLimit):
        limits = [limit for limit in (_limit_of(wrapper), found.episode_slots) if limit]
        found = found._replace(episode_slots=min(limits, default=None))
    if _is_passive(wrapper):
        return found
    return found._replace(wrappers=[wrapper, *found.wrappers])


def _of_processes(env: Any) -> EnvDescription:
    """Ask the workers. Only what surely exists and pickles is asked for, since anything else would end them."""
    if hasattr(env, "env_method"):
        descriptions = env.env_method("__str__")
    else:
        descriptions = env.call("__str__")
    stacks = [re.findall(r"<(\w+)", text) for text in descriptions]  # the names of classes, the outermost first
    if not all("JCSMCEnv" in stack for stack in stacks):
        raise InputError(f"env: expected a JCSMC environment, got {stacks[0][-1]}")

    limits = [None] * len(stacks)
    if _limit_is_readable() and all("TimeLimit" in stack for stack in stacks):
        limits = env.get_attr(_LIMIT)
    copies = []
    for config, limit, stack in zip(env.get_attr("_config"), limits, stacks, strict=True):
        wrappers = stack[: stack.index("JCSMCEnv")]
        hidden = [name for name in wrappers if name not in _PASSIVE]
        copies.append(_of_config(config, limit, hidden))
    return _agreed(copies)


def _of_config(config: EnvConfig, episode_slots: int | None, hidden: list[str]) -> EnvDescription:
    recordings = []
    if config.recording is not None:
        recordings.append(config.recording)
    return EnvDescription(config.scenario, config.options, recordings, config.function, episode_slots, [], hidden)


def _agreed(copies: list[EnvDescription]) -> EnvDescription:
    """What the copies in a vector env have in common, with the recordings of all."""
    kinds = {(copy.scenario, copy.options, copy.function, *wrapper_names(copy)) for copy in copies}
    if len(kinds) > 1:
        raise InputError("env: its copies differ in scenario, options or wrappers; expected one of them")
    by_contents = {}
    for copy in copies:
        for recording in copy.recordings:
            by_contents[recording.contents()] = recording
    return copies[0]._replace(recordings=list(by_contents.values()))


def _limit_of(time_limit: gym.wrappers.TimeLimit) -> int | None:
    if _limit_is_readable():
        return getattr(time_limit, _LIMIT)
    return getattr(time_limit.spec, "max_episode_steps", None)


@cache
def _limit_is_readable() -> bool:
    """Whether this version of Gymnasium still keeps the limit in that attribute."""
    return getattr(gym.wrappers.TimeLimit(gym.Env(), 7), _LIMIT, None) == 7


def _is_passive(wrapper: Wrapper) -> bool:
    """Whether it leaves observations and actions as they are."""
    kind = type(wrapper)
    if not kind.__module__.startswith(_LIBRARIES):
        return any(kind.step is base.step and kind.reset is base.reset for base in _REWARD_WRAPPERS)
    if kind.__name__ == "VecNormalize":
        return not wrapper.norm_obs
    return kind.__name__ in _PASSIVE
