"""The bound on the reward with queues, for the episodes of an evaluation."""

import numpy as np

from baselines.evaluation.evaluation_set import Episode, EvaluationSet
from jcsmc_gym import InputError
from jcsmc_gym.beamforming.feasibility import is_feasible
from jcsmc_gym.channels import stack
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.slot_batches import to_channels


def check_bound(eval_set: EvaluationSet) -> None:
    """Refuse a system in which the bound would not hold, or would say nothing."""
    system = eval_set.system
    if system.power_control or system.extensions:
        raise InputError(
            "bound: it allows neither for power control nor for extensions, so it would not hold; leave it out"
        )
    if not system.queues:
        raise InputError("bound: it is for queues; without them, each slot's optimum is already the best possible")
    if system.reward is not None:
        raise InputError("bound: it holds for the default reward only; pass reward='default' (--reward default)")
    for episode in eval_set.episodes:
        if episode.channels is None or episode.channels.budget_w is None:
            continue
        if np.max(episode.channels.budget_w) > episode.scenario.bs_power_w:
            raise InputError("bound: it does not hold if the channels' budget_w exceeds bs_power_dbm; leave it out")


def reward_bounds(episode: Episode) -> Real:
    """The most reward that the feasible slots of an episode can give, spread evenly over them."""
    from baselines.bounds.queues import total_reward_bound  # loads CVXPY

    truths, infos = zip(*episode.idle_steps(), strict=True)
    feasible = np.concatenate([is_feasible(truth) for truth in truths])
    channels = stack([to_channels(truth) for truth in truths])
    arrived_mbit = np.array([info["arrived_mbit"] for info in infos])
    total = total_reward_bound(episode.scenario, channels, arrived_mbit, feasible)
    return np.where(feasible, total / max(feasible.sum(), 1), 0.0)
