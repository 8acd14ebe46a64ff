"""`BenchmarkResult`: what `agents.benchmark` returns."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from baselines.benchmark import scores, text
from baselines.benchmark.runs import Method, read_method, write_method
from jcsmc_gym.io.safe import write_text
from jcsmc_gym.io.tables import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RESULT_FILE = "benchmark.json"


def files_of_result(folder: Path) -> list[Path]:
    """All that `BenchmarkResult.save` writes."""
    return [(folder / RESULT_FILE).with_suffix(suffix) for suffix in (".json", ".csv", ".tex", ".png", ".pdf")]


class BenchmarkResult:
    """The scores of one method on the benchmark. `agents.benchmark` and `load` return one, and `print` shows it.

    Args:
        method: The method's name and its runs.
    """

    def __init__(self, method: Method) -> None:
        self._method = method

    def __str__(self) -> str:
        return text.plain_text(self._method)

    __repr__ = __str__

    @property
    def name(self) -> str:
        """The method's name."""
        return self._method.name

    @property
    def mean_score(self) -> tuple[float, float, float]:
        """The mean over the seven envs, and the ends of its 95% interval over the seeds. NaN if an env is missing."""
        value, low, high = scores.mean_score(self._method.runs)
        return value, low, high

    @property
    def departures(self) -> list[str]:
        """A sentence for each way in which the runs do not follow the protocol. It is empty if they do."""
        return scores.departures(self._method.runs)

    def table(self) -> pd.DataFrame:
        """The scores.

        Returns:
            A row for each env id. `score` is the mean episode return as a fraction of `reference_return`, which is
            that of the best classical baseline, `reference`. `score_low` and `score_high` are the ends of its 95%
            interval over the `n_seeds` training seeds. `violations` is the fraction of the slots that violate the
            sensing threshold, and `episode_return` is the mean return itself.
        """
        return scores.score_table(self._method.runs)

    def runs(self) -> pd.DataFrame:
        """The single runs.

        Returns:
            A row for each env and seed, with its `score`, its `steps`, its `training_s` in seconds, its
            `hyperparameters`, and the `returns` of its test episodes.
        """
        rows: list[dict[str, Any]] = []
        for run in self._method.runs:
            row = {"env": run.env_id, "seed": run.seed, "score": scores.score_of(run)}
            rows.append(row | {key: getattr(run, key) for key in ("steps", "training_s", "hyperparameters", "returns")})
        return pd.DataFrame(rows)

    def curves(self) -> pd.DataFrame:
        """The learning curves.

        Returns:
            A row for each checkpoint that the training function has yielded, with `env`, `seed`, `steps` and `score`.
        """
        return scores.curve_table(self._method.runs)

    def figure(self) -> "Figure":
        """Draw the scores, and any learning curves.

        Returns:
            A Matplotlib figure with a panel for each env.
        """
        from baselines.benchmark.figure import draw  # loads matplotlib

        return draw([self._method])

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write benchmark.json, which holds everything, and beside it the table as CSV and LaTeX, and the figure.

        Args:
            folder: Where the files go. Those of an earlier result are replaced.

        Returns:
            The path of benchmark.json.
        """
        from baselines.benchmark import figure  # loads matplotlib

        json_path, csv_path, latex_path, *figure_paths = files_of_result(Path(folder))
        write_method(json_path, self._method)
        write_csv(csv_path, self.table().reset_index(), "benchmark")
        write_text(latex_path, text.latex_table(self._method))
        drawn = figure.draw([self._method])
        for path in figure_paths:
            figure.save(drawn, path)
        return json_path

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Open a saved result.

        Args:
            path: The file benchmark.json under any name, or the folder that holds it.

        Returns:
            The result.

        Raises:
            InputError: If the file is missing or damaged, or comes from a newer release.
        """
        file = Path(path)
        if file.is_dir():
            file = file / RESULT_FILE
        return cls(read_method(file))
