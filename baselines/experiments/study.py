"""Running the draws of one figure, and writing its table and its picture."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from baselines.evaluation.score import warn_of_broken_reference
from baselines.experiments.journal import Draw, JsonObject, Sample, collect
from baselines.workers.pool import Pool
from jcsmc_gym.io.safe import owning
from jcsmc_gym.io.tables import write_csv
from jcsmc_gym.plots.curves import FigureSpec


class Study(NamedTuple):
    """One figure's draws, and how their samples are reported."""

    draws: Sequence[Draw]
    spec: FigureSpec
    tabulate: Callable[[Sequence[Draw], Sequence[Sample], FigureSpec], pd.DataFrame]
    save_figures: Callable[[FigureSpec, pd.DataFrame, Path], None]
    reference: str = "optimum"  # its name


def run_study(name: str, study: Study, settings: JsonObject, folder: Path, pool: Pool) -> pd.DataFrame:
    """Write `name`.csv, .png and .pdf, with the draws behind them in `name`.jsonl. Returns the table."""
    with owning(folder):
        samples = collect(study.draws, settings, folder / f"{name}.jsonl", pool)
        n_broken_slots = sum(sample.broken for sample in samples)
        if n_broken_slots:
            consequence = "Each band is the policy's own interval, and none is paired"
            warn_of_broken_reference(study.reference, n_broken_slots, consequence)
            study = _unpaired(study)
        table = study.tabulate(study.draws, samples, study.spec)
        write_csv(folder / f"{name}.csv", table, "sweep")
        study.save_figures(study.spec, table, folder / name)
    return table


def _unpaired(study: Study) -> Study:
    """The study with no interval that is taken against the reference."""
    draws = [draw._replace(against="") for draw in study.draws]
    spec = replace(study.spec, band=("low", "high"))
    return study._replace(draws=draws, spec=spec)
