"""A sweep in the paper's problem. It stores each draw's summed rate or reward, and reports the mean over the slots."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from baselines.evaluation.evaluation_set import Episode, feasible_slots
from baselines.evaluation.score import Record, counted_mbps, n_broken_slots
from baselines.experiments.journal import Draw, Sample, failure
from baselines.experiments.sweep_method import (
    RATE_COLUMN,
    REWARD_COLUMN,
    VIOLATIONS,
    PrintedColumn,
    SweepMethod,
    SweptPolicy,
    save_metric,
    stem_of,
)
from baselines.rate.reference import reference_episode
from baselines.rate.sweep_table import table_of_column, table_of_means
from baselines.rate.terms import column_terms
from jcsmc_gym import InputError
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import EnvFunctionError
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.plots.curves import FigureSpec, save_figure

_VIOLATIONS_COLUMN = PrintedColumn("Violations (%)", factor=100, number_format=".2f")
_QUEUE_COLUMNS = {
    "drop_rate": PrintedColumn("Drops (%)", factor=100, number_format=".1f"),
    "delay_ms": PrintedColumn("Delay (ms)", factor=1, number_format=".2f"),
}


class RateSweep(SweepMethod):
    """A sample's first value is the sum over the draw's slots that count, and its weight is their number.

    The sums of the numerator and of the denominator of each of the `stored_keys` follow.
    """

    printed_columns = MappingProxyType({"rate_mbps": RATE_COLUMN, "reward": REWARD_COLUMN})
    always_stored = frozenset({VIOLATIONS})
    trial_keys = ("rate_mbps", "sensing_sinr_db")

    def own_columns(self, has_queues: bool) -> Mapping[str, PrintedColumn]:
        columns = {VIOLATIONS: _VIOLATIONS_COLUMN}
        if has_queues:
            columns |= _QUEUE_COLUMNS
        return columns

    def sample(self, policy: SweptPolicy, episode: Episode) -> Sample:
        if self.counts_every_slot:
            counted = np.ones(episode.n_slots, bool)
        else:
            counted = feasible_slots(episode)
        env_options = policy.options_by_seed[0]
        try:
            return self._summed(policy.run_episode(episode), counted, env_options)
        except Exception as error:
            return self._failed(error, env_options, weight=int(counted.sum()))

    def reference_sample(self, name: str, episode: Episode, env_options: EnvOptions) -> Sample:
        try:
            record = reference_episode(name, episode, env_options)
        except Exception as error:
            return self._failed(error, env_options, weight=1)
        counted = record["servable"] | self.counts_every_slot
        sample = self._summed([record], counted, env_options)
        return sample._replace(broken=n_broken_slots(record))

    def tabulate(self, draws: Sequence[Draw], samples: Sequence[Sample], spec: FigureSpec) -> pd.DataFrame:
        tables = [table_of_means(draws, samples, spec).assign(metric=_main_metric(spec))]
        for key in self.asked_columns:
            tables.append(table_of_column(draws, samples, key, self).assign(metric=key))
        return pd.concat(tables, ignore_index=True)

    def save_figures(self, spec: FigureSpec, table: pd.DataFrame, stem: Path) -> None:
        save_figure(spec, table[table["metric"] == _main_metric(spec)], stem)
        for key, column in self.asked_columns.items():
            save_metric(key, column, spec, table, stem_of(key, stem))

    def _summed(self, records: list[Record], counted: NDArray[np.bool_], env_options: EnvOptions) -> Sample:
        """The sums over the counted slots, averaged over the training seeds. There is a record for each seed."""
        sums = []
        n_violations = []
        n_unconverged = 0
        for record in records:
            terms = [_slot_values(record, env_options)]
            for key in self.stored_keys:
                terms += column_terms(record, key)
            sums.append([values[counted].sum() for values in terms])
            n_violations.append(np.sum(~record["sensing_ok"][counted]))
            n_unconverged += int(np.sum(~record["converged"]))
        return Sample(
            values=np.mean(sums, axis=0).tolist(),
            weight=int(counted.sum()),
            unconverged=n_unconverged,
            missed=float(np.mean(n_violations)),
        )

    def _failed(self, error: Exception, env_options: EnvOptions, weight: int) -> Sample:
        """The sample of a draw that raised an error, which counts as 0.

        The sweep ends instead if 0 may be a good value, as of a reward or a column, or if the policy is not at fault.
        """
        is_only_rate = env_options.reward is None and not self.asked_columns
        if is_only_rate and not isinstance(error, EnvFunctionError):
            return failure(error, weight)
        if isinstance(error, InputError):
            raise error
        notes = getattr(error, "__notes__", ())
        raise InputError(" ".join([f"{type(error).__name__}: {error}.", *notes])) from error


def _main_metric(spec: FigureSpec) -> str:
    if spec.own_reward:
        return "reward"
    return "rate_mbps"


def _slot_values(record: Record, env_options: EnvOptions) -> Real:
    """Each slot's counted rate, or its reward if the sweep has one of its own."""
    if env_options.reward is None:
        return counted_mbps(record)
    return record["reward"]
