"""A sweep in the paper's problem. It stores each draw's summed rate or reward, and reports the mean over the slots."""

from collections.abc import Sequence
from pathlib import Path
from types import MappingProxyType

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from baselines.evaluation.evaluation_set import Episode, feasible_slots
from baselines.evaluation.score import Record, counted_mbps, n_broken_slots
from baselines.experiments.journal import Draw, Sample, failure
from baselines.experiments.sweep_method import RATE_COLUMN, REWARD_COLUMN, SweepMethod, SweptPolicy
from baselines.rate.reference import optimum_episode
from baselines.rate.sweep_table import table_of_means
from jcsmc_gym import InputError
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import EnvFunctionError
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.plots.curves import FigureSpec, save_figure


class RateSweep(SweepMethod):
    """A sample has one value, which is the sum over the draw's feasible slots. Its weight is their number."""

    printed_columns = MappingProxyType({"rate_mbps": RATE_COLUMN, "reward": REWARD_COLUMN})
    trial_keys = ("rate_mbps", "sensing_sinr_db")

    def sample(self, policy: SweptPolicy, episode: Episode) -> Sample:
        feasible = feasible_slots(episode)
        env_options = policy.options_by_seed[0]
        try:
            return _summed(policy.run_episode(episode), feasible, env_options)
        except Exception as error:
            return _failed(error, env_options, weight=int(feasible.sum()))

    def reference_sample(self, episode: Episode, env_options: EnvOptions) -> Sample:
        try:
            record = optimum_episode(episode, env_options)
        except Exception as error:
            return _failed(error, env_options, weight=1)
        sample = _summed([record], record["servable"], env_options)
        return sample._replace(broken=n_broken_slots(record))

    def tabulate(self, draws: Sequence[Draw], samples: Sequence[Sample], spec: FigureSpec) -> pd.DataFrame:
        table = table_of_means(draws, samples, spec)
        if spec.own_reward:
            return table.assign(metric="reward")
        return table.assign(metric="rate_mbps")

    def save_figures(self, spec: FigureSpec, table: pd.DataFrame, stem: Path) -> None:
        save_figure(spec, table, stem)


def _summed(records: list[Record], feasible: NDArray[np.bool_], env_options: EnvOptions) -> Sample:
    """The sums over the feasible slots, averaged over the training seeds. There is a record for each seed."""
    sums = []
    n_violations = []
    n_unconverged = 0
    for record in records:
        sums.append(_slot_values(record, env_options)[feasible].sum())
        n_violations.append(np.sum(~record["sensing_ok"][feasible]))
        n_unconverged += int(np.sum(~record["converged"]))
    return Sample(
        values=[float(np.mean(sums))],
        weight=int(feasible.sum()),
        unconverged=n_unconverged,
        missed=float(np.mean(n_violations)),
    )


def _slot_values(record: Record, env_options: EnvOptions) -> Real:
    """Each slot's counted rate, or its reward if the sweep has one of its own."""
    if env_options.reward is None:
        return counted_mbps(record)
    return record["reward"]


def _failed(error: Exception, env_options: EnvOptions, weight: int) -> Sample:
    """The sample of a draw that raised an error, which counts as 0.

    The sweep ends instead if it is of a reward, where 0 may be a good value, or if the fault is not the policy's.
    """
    if env_options.reward is None and not isinstance(error, EnvFunctionError):
        return failure(error, weight)
    if isinstance(error, InputError):
        raise error
    notes = getattr(error, "__notes__", ())
    raise InputError(" ".join([f"{type(error).__name__}: {error}.", *notes])) from error
