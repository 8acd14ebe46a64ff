"""`evaluate` and `sweep`: the evaluation in `baselines`, with saved agents let in by name."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from agents.storage.saved_agents import policy_groups
from baselines.evaluation.compare import compare
from baselines.evaluation.plan import Request
from baselines.evaluation.policies import Policies
from baselines.evaluation.results.comparison import Comparison
from baselines.workers.pool import Pool
from jcsmc_gym import Scenario
from jcsmc_gym.config.family import Family
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.recording import ChannelsLike


def evaluate(
    policies: Policies,
    scenario: Scenario | Source | None = None,
    *,
    family: Family | Source | None = None,
    offloading: str | None = None,
    n_slots: int | None = None,
    seed: int = 0,
    episode_slots: int | None = None,
    channels: ChannelsLike = None,
    reward: Any = None,
    code: Any = (),
    bound: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Comparison:
    """Compare policies, given as a list or by name in a mapping.

    A policy is a baseline such as "wmmse:tolerance=3e-4", a shipped agent, a run folder, a function of
    `(scenario, channels)`, an object with `predict`, a list of these (training seeds), or `(policy, env)`.
    Each is scored against the optimum of its own offloading mode. The scenario and the channels default to
    those that the policies were made for, and `n_slots` to 1,000 or all of the channels' test block.
    With a `family`, each episode is played in a scenario of its own.
    With queues, `bound` adds how much of the best possible reward each policy leaves to win.
    `reward` is reported beside the rate; by default it is the one that the policies were trained on.
    `code` holds the functions and classes of yours that runs name, or their modules.
    """
    pool = Pool(workers, scheduler, progress)
    request = Request(scenario, family, offloading, n_slots, seed, episode_slots, channels, reward, bound)
    return compare(policy_groups(policies, code, reward, channels, curves=True), request, pool)


def sweep(
    field: str,
    values: Sequence[Any],
    policies: Policies,
    out: str | PathLike[str],
    scenario: Scenario | Source | None = None,
    *,
    train: Mapping[str, Any] | None = None,
    offloading: str | None = None,
    draws: int = 100,
    seed: int = 0,
    channels: ChannelsLike = None,
    reward: Any = None,
    code: Any = (),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Write sweep.csv, .png and .pdf into `out`, and return the table. Run again, it resumes or extends.

    Policies are as in `evaluate`; the optimum on the true channels is added. A draw is one slot, or one
    episode where slots depend on each other. With another `reward` than the default, the curves show that.
    `train` maps labels to training configs, and an agent of each is trained at every value.
    """
    from baselines.experiments.sweep import Sweep  # loads matplotlib

    groups = policy_groups(policies, code, reward, channels) if policies or not train else []
    plan = Sweep(field.lower(), values, offloading, draws, seed, channels, reward)
    pool = Pool(workers, scheduler, progress)
    if not train:
        return plan.run(groups, {}, scenario, Path(out), pool)
    from agents.training.sweep import sweep_with_training  # loads torch

    return sweep_with_training(plan, groups, train, code, scenario, Path(out), pool)
