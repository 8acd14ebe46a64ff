"""The reward. By default it is the scaled computation rate, less the sensing penalty and the queues' cost."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jcsmc_gym.compiling import entry, kernel
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.config.scenario import Queue, Scenario, full_powers_w
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.problem import problem_of
from jcsmc_gym.errors import EnvFunctionError
from jcsmc_gym.physics.access import Access, airtimes
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.receiver import USER_POWER
from jcsmc_gym.physics.slot import Info

_ZERO = np.float64(0)
_ONE = np.float64(1)


class PenaltyTerms(NamedTuple):
    threshold_db: float
    miss_penalty: float
    shortfall_penalty: float


@kernel
def penalty(sinr_db: float, terms: PenaltyTerms) -> float:
    """The penalty for a violation: a fixed part, plus a part that is linear in the missing share of the SINR."""
    reached_share = math.exp((sinr_db - terms.threshold_db) * math.log(10) / 10)
    if reached_share >= 1:  # an extension has declared the violation
        return terms.miss_penalty
    return terms.miss_penalty + terms.shortfall_penalty * (1 - reached_share)


@entry
def _penalise_each(sensing_ok: NDArray[np.bool_], sinr_db: Real, terms: PenaltyTerms, out: Real) -> None:
    for i in range(len(out)):
        out[i] = 0.0
        if not sensing_ok[i]:
            out[i] = penalty(sinr_db[i], terms)


class Reward(ABC):
    """The interface of every reward. The default is rate / scale − penalty − queue_cost.

    Every kind adds `penalty` and, with queues, `queue_cost` to the info. It also adds `cost`, which is 1 for a
    violation. That is for libraries for constrained RL, and is not part of the reward.
    """

    ranks_only = False  # for a search, to which a reward of NaN or −∞ only marks the worst of actions

    def __init__(self, scenario: Scenario, options: EnvOptions) -> None:
        self._options = options
        self._queue = scenario.queue or Queue()
        self._slot_s = scenario.slot_ms / 1e3
        self._each_user = np.ones(scenario.n_users)
        self._access = Access.of(scenario)
        self._full_powers_w = full_powers_w(scenario)
        self._terms = PenaltyTerms(scenario.min_sensing_sinr_db, options.miss_penalty, options.shortfall_penalty)
        problem = problem_of(options)
        self._earned_key = problem.earned_key
        self.scale_mbps = options.reward_scale_mbps or problem.reward_scale_mbps(scenario)

    def compute(self, info: Info) -> Real:
        """The reward for each env's outcome. Its parts are added to `info`."""
        sensing_ok = info["sensing_ok"]
        sinr_db = info["sensing_sinr_db"]
        if sinr_db.ndim:  # a batch of envs
            info["penalty"] = np.empty(len(sensing_ok))
            _penalise_each(sensing_ok, sinr_db, self._terms, info["penalty"])
            info["cost"] = 1.0 - sensing_ok
        elif sensing_ok:
            info["penalty"] = _ZERO
            info["cost"] = _ZERO
        else:
            info["penalty"] = np.float64(penalty(float(sinr_db), self._terms))
            info["cost"] = _ONE
        if self._options.queues:
            cost_mbit = self._queue.backlog_cost * info["backlog_mbit"] + self._queue.drop_cost * info["dropped_mbit"]
            total_mbit = cost_mbit.dot(self._each_user)  # faster than `sum`
            info["queue_cost"] = total_mbit / (self._slot_s * self.scale_mbps)
        return self._value(info)

    @abstractmethod
    def _value(self, info: Info) -> Real:
        """The reward, given an info that has those parts."""


class RateReward(Reward):
    """The default: the scaled computation rate, less the penalty and the queues' cost."""

    def _value(self, info: Info) -> Real:
        value = info[self._earned_key] / self.scale_mbps - info["penalty"]
        if "queue_cost" in info:
            return value - info["queue_cost"]
        return value


class EfficiencyReward(Reward):
    """The rate over the power of the beam, the CPU and the users, in Gbit/J, in place of the scaled rate."""

    def _value(self, info: Info) -> Real:
        sending_w = info.get(USER_POWER, self._full_powers_w)
        uplink_w = sending_w * airtimes(self._access, sending_w)
        users_w = (uplink_w + info.get("local_power_w", 0)).sum(-1)
        power_w = info["beam_power_w"] + info["cpu_power_w"] + users_w
        gbit_per_j = info["rate_mbps"] / 1e3 / power_w
        earned = np.where(info["sensing_ok"], gbit_per_j, 0.0)
        return earned - info["penalty"] - info.get("queue_cost", 0)


class FunctionReward(Reward):
    """A user's function of the info."""

    _tried_alone = False

    def _value(self, info: Info) -> Real:
        if self.ranks_only:
            with np.errstate(all="ignore"):
                values = _of_each_env(self._options.reward, info)
            return np.where(np.isfinite(values), values, -np.inf)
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
    if options.reward == "energy-efficiency":
        return EfficiencyReward(scenario, options)
    return RateReward(scenario, options)


def _checked(reward: CallableRef, info: Info) -> Real:
    """What a user's function gives, if that is one finite number for each env."""
    values = _of_each_env(reward, info)
    if np.isnan(values).any():
        raise EnvFunctionError(f"reward: {reward} returned NaN; expected finite values")
    if np.isinf(values).any():
        raise EnvFunctionError(f"reward: {reward} returned infinity; expected finite values")
    return values[()]


def _of_each_env(reward: CallableRef, info: Info) -> Real:
    """What a user's function gives, if that is one number for each env."""
    shape = np.shape(info["rate_mbps"])
    try:
        given = reward.value({name: values.copy() for name, values in info.items()})
    except Exception as error:
        envs = "one env"
        if shape:
            envs = f"a batch of {shape[0]} envs, with envs on the first axis"
        error.add_note(f"This was raised by the reward {reward}, on the info of {envs}.")
        raise
    values = np.asarray(given)
    if values.dtype.kind not in "fiub":
        raise EnvFunctionError(f"reward: {reward} returned {type(given).__name__}; expected real numbers")
    if values.shape != shape:
        raise EnvFunctionError(
            f"reward: {reward} returned shape {values.shape}; expected {shape}, one value for each env. "
            "Users are on the last axis of the info's values, so add them up with axis=-1"
        )
    return values.astype(float)


def _check_alone(reward: CallableRef, info: Info, in_batch: Real) -> None:
    """Refuse a function that mixes the envs of a batch, since training calls it on batches and evaluation on one."""
    first_info = {name: values[0] for name, values in info.items()}
    alone = _checked(reward, first_info)
    is_repeatable = alone == _checked(reward, first_info)  # one that is random or has a state cannot be checked
    if is_repeatable and not np.isclose(alone, in_batch[0]):
        raise EnvFunctionError(
            f"reward: {reward} gives an env {in_batch[0]:.6g} in a batch but {alone:.6g} alone; "
            "expected every sum, mean and the like to be over the users only, with axis=-1"
        )
