"""The reward. By default it is the scaled computation rate, less the sensing penalty and the queues' cost."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.scenario import Queue, Scenario, cpu_w_per_mbps3, full_powers_w, offered_mbps
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import EnvFunctionError
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.propagation import path_amplitude
from jcsmc_gym.physics.receiver import USER_POWER
from jcsmc_gym.physics.slot import Info

_ZERO, _ONE = np.float64(0), np.float64(1)


@kernel
def penalty(sinr_db: float, threshold_db: float, miss_penalty: float, shortfall_penalty: float) -> float:
    """For a violation: a fixed part, plus a part linear in the missing share of SINR."""
    reached = math.exp((sinr_db - threshold_db) * math.log(10) / 10)  # above 1 if an extension declared the violation
    return miss_penalty + (shortfall_penalty * (1 - reached) if reached < 1 else 0.0)


@entry
def _penalise_each(met: NDArray[np.bool_], sinr_db: Real, terms: tuple[float, float, float], out: Real) -> None:
    for i in range(len(out)):
        out[i] = 0.0 if met[i] else penalty(sinr_db[i], *terms)


class Reward(ABC):
    """The interface of every reward. The default is rate / scale − penalty − queue_cost.

    Every kind adds `penalty` and, with queues, `queue_cost` to the info. It also adds `cost`, which is 1 for a
    violation. That is for libraries for constrained RL, and is not part of the reward.
    """

    def __init__(self, scenario: Scenario, options: EnvOptions) -> None:
        self._scenario, self._options = scenario, options
        self._queue, self._each_user = scenario.queue or Queue(), np.ones(scenario.n_users)
        self._full_powers_w = full_powers_w(scenario)
        self._terms = scenario.min_sensing_sinr_db, options.miss_penalty, options.shortfall_penalty
        self.scale_mbps = options.reward_scale_mbps or (offered_mbps if options.tasks else rate_ceiling_mbps)(scenario)

    def compute(self, info: Info) -> Any:
        """The reward for each env's outcome. Its parts are added to `info`."""
        met, sinr_db = info["sensing_ok"], info["sensing_sinr_db"]
        if sinr_db.ndim:
            info["penalty"], info["cost"] = np.empty(len(met)), 1.0 - met
            _penalise_each(met, sinr_db, self._terms, info["penalty"])
        else:
            info["penalty"] = _ZERO if met else np.float64(penalty(float(sinr_db), *self._terms))
            info["cost"] = _ZERO if met else _ONE
        if self._options.queues:
            cost_mbit = self._queue.backlog_cost * info["backlog_mbit"] + self._queue.drop_cost * info["dropped_mbit"]
            info["queue_cost"] = cost_mbit.dot(self._each_user) / (self._scenario.slot_ms / 1e3 * self.scale_mbps)
        return self._value(info)

    @abstractmethod
    def _value(self, info: Info) -> Any:
        """The reward, given an info that has those parts."""


class RateReward(Reward):
    """The default: the scaled computation rate, less the penalty and the queues' cost."""

    def _value(self, info: Info) -> Any:
        value = info["rate_mbps"] / self.scale_mbps - info["penalty"]
        return value - info["queue_cost"] if "queue_cost" in info else value


class EfficiencyReward(Reward):
    """The rate over the power of the beam, the CPU and the users, in Gbit/J, in place of the scaled rate."""

    def _value(self, info: Info) -> Any:
        users_w = (info.get(USER_POWER, self._full_powers_w) + info.get("local_power_w", 0)).sum(-1)
        power_w = info["beam_power_w"] + info["cpu_power_w"] + users_w
        return info["rate_mbps"] / 1e3 / power_w * info["sensing_ok"] - info["penalty"] - info.get("queue_cost", 0)


class FunctionReward(Reward):
    """A user's function of the info."""

    _tried_alone = False

    def _value(self, info: Info) -> Any:
        reward = _checked(self._options.reward, info)
        if np.size(reward) > 1 and not self._tried_alone:
            _check_alone(self._options.reward, info, reward)
            self._tried_alone = True
        return reward


def reward_for(scenario: Scenario, options: EnvOptions) -> Reward:
    """The reward that the option `reward` asks for."""
    if isinstance(options.reward, CallableRef):
        options.reward.get("reward")  # refuses a name without its code
        return FunctionReward(scenario, options)
    return {None: RateReward, "energy-efficiency": EfficiencyReward}[options.reward](scenario, options)


def _checked(reward: CallableRef, info: Info) -> Any:
    """What a user's function gives, if that is one finite number for each env."""
    shape = np.shape(info["rate_mbps"])
    try:
        given = reward.value({name: values.copy() for name, values in info.items()})
    except Exception as error:
        kind = f"a batch of {shape[0]} envs, with envs on the first axis" if shape else "one env"
        error.add_note(f"This was raised by the reward {reward}, on the info of {kind}.")
        raise
    values = np.asarray(given)
    if values.dtype.kind not in "fiub":
        raise EnvFunctionError(f"reward: {reward} returned {type(given).__name__}; expected real numbers")
    if values.shape != shape:
        raise EnvFunctionError(
            f"reward: {reward} returned shape {values.shape}; expected {shape}, one value for each env. "
            "Users are on the last axis of the info's values, so add them up with axis=-1"
        )
    if not np.isfinite(values).all():
        raise EnvFunctionError(
            f"reward: {reward} returned {'NaN' if np.isnan(values).any() else 'infinity'}; expected finite values"
        )
    return values.astype(float)[()]


def _check_alone(reward: CallableRef, info: Info, in_batch: Real) -> None:
    """Training calls it on batches and evaluation on one env. One that is random or has a state cannot be checked."""
    alone, again = (_checked(reward, {name: values[0] for name, values in info.items()}) for _ in range(2))
    if alone == again and not np.isclose(alone, in_batch[0]):
        raise EnvFunctionError(
            f"reward: {reward} gives an env {in_batch[0]:.6g} in a batch but {alone:.6g} alone; "
            "expected every sum, mean and the like to be over the users only, with axis=-1"
        )


def rate_ceiling_mbps(scenario: Scenario) -> float:
    """A rate that no decision reaches, so that a penalty of 1 outweighs any gain from violating the threshold.

    It takes every channel's length as √N + 5 times its path amplitude, which fading passes less than
    once in 10¹⁰ draws.
    """
    gain = (np.sqrt(scenario.n_antennas) + 5) ** 2 / scenario.noise_w

    def link_mbps(power_w: Any, distance_m: object) -> Real:
        return scenario.bandwidth_mhz * np.log2(1 + power_w * gain * path_amplitude(np.asarray(distance_m)) ** 2)

    weights = np.full(scenario.n_users, scenario.weight_range[1] if scenario.weight_range else scenario.weights)
    nearest_m = scenario.user_distance_range_m[0] if scenario.user_distance_range_m else scenario.user_distance_m
    uplinks = np.sum(weights * link_mbps(scenario.user_power_w, nearest_m))
    bs = np.cbrt(scenario.bs_power_w * np.sum(weights**1.5 / np.sqrt(cpu_w_per_mbps3(scenario))) ** 2)
    cloud = weights.max() * link_mbps(scenario.bs_power_w, scenario.cloud_distance_m)
    return max(float(min(uplinks, bs + cloud)), 1e-9)
