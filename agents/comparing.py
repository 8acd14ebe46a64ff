"""`evaluate` and `sweep`: the evaluation in `baselines`, with saved agents let in by name."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from agents.saved import entrants_of
from baselines.evaluation.compare import compare
from baselines.evaluation.entrants import Policies
from baselines.evaluation.results.comparison import Comparison
from jcsmc_gym import Scenario
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.recording import ChannelsLike
from jcsmc_gym.parallel import Pool
from jcsmc_gym.system.family import Family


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
    return compare(
        entrants_of(policies, code, reward, channels, curves=True),
        scenario,
        family,
        offloading,
        n_slots,
        seed,
        episode_slots,
        channels,
        reward,
        bound,
        pool,
    )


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
    from baselines.evaluation.studies.sweep import Sweep  # loads matplotlib

    entrants = entrants_of(policies, code, reward, channels) if policies or not train else []
    plan, pool = (
        Sweep(field.lower(), values, offloading, draws, seed, channels, reward),
        Pool(workers, scheduler, progress),
    )
    if not train:
        return plan.run(entrants, {}, scenario, Path(out), pool)
    from agents.training.at_each_point import sweep_with_training  # loads torch

    return sweep_with_training(plan, entrants, train, code, scenario, Path(out), pool)
