"""The interface that supplies all that differs between the problems in a sweep."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

import pandas as pd

from baselines.evaluation.evaluation_set import Episode, EvaluationSet
from baselines.evaluation.score import Record
from baselines.experiments.journal import Draw, Sample
from jcsmc_gym import Scenario
from jcsmc_gym.envs.options import EnvOptions

if TYPE_CHECKING:
    from jcsmc_gym.plots.curves import FigureSpec  # loads matplotlib


class SweptPolicy(Protocol):
    """What a sweep uses of a `ResolvedPolicy`, whose module imports this one."""

    @property
    def name(self) -> str: ...

    @property
    def options_by_seed(self) -> list[EnvOptions]: ...

    def run_episode(self, episode: Episode) -> list[Record]: ...


class PrintedColumn(NamedTuple):
    """How `jcsmc sweep` prints one metric."""

    heading: str
    factor: int
    number_format: str


RATE_COLUMN = PrintedColumn("Rate (Mbit/s)", factor=1, number_format=".1f")
REWARD_COLUMN = PrintedColumn("Reward", factor=1, number_format=".4g")


class SweepMethod(ABC):
    """What one problem stores of each draw of a sweep, and how it reports the draws. It has no state."""

    printed_columns: ClassVar[Mapping[str, PrintedColumn]]  # by metric; those that a table lacks are left out

    # What identifies a stored draw.

    trial_keys: ClassVar[tuple[str, ...]]  # the entries of a short trial's record that identify a user's policy

    def baseline_key(self, name: str, scenario: Scenario) -> str:
        """A text that changes with whatever a baseline depends on besides its name, its given options and the code."""
        return ""

    # Running the draws.

    def suits(self, name: str, options: Mapping[str, object], eval_set: EvaluationSet) -> bool:
        """Whether a baseline's default options were chosen for this system. If not, the sweep warns."""
        return True

    @abstractmethod
    def sample(self, policy: SweptPolicy, episode: Episode) -> Sample:
        """Run the policy on the episode, and return what the journal stores of it."""

    def reference_sample(self, episode: Episode, env_options: EnvOptions) -> Sample:
        """The `sample` of the optimum. Only a problem that `has_reference` is asked for it."""
        raise NotImplementedError

    # Reporting them.

    @abstractmethod
    def tabulate(self, draws: Sequence[Draw], samples: Sequence[Sample], spec: "FigureSpec") -> pd.DataFrame:
        """A row for each series, value and metric, with the columns that docs/files.md lists."""

    @abstractmethod
    def save_figures(self, spec: "FigureSpec", table: pd.DataFrame, stem: Path) -> None:
        """Save the main figure under the name `stem`, and any others beside it."""
