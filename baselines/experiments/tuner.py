"""The interface that supplies all that differs between the problems in tuning."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from baselines.evaluation.evaluation_set import EvaluationSet
from baselines.workers.pool import Pool
from jcsmc_gym.envs.options import EnvOptions

TriedSetting = dict[str, float]  # the searched options, and then their "merit"


class Tuning(NamedTuple):
    """One baseline to tune, and the slots on which its settings are tried."""

    name: str
    options: dict[str, Any]  # as the caller gave them; they are kept, or are the start of the search
    eval_set: EvaluationSet
    env: EnvOptions
    pool: Pool
    tries: int | None  # the number of settings to try, if the caller chose one


class Tuner(ABC):
    """Which of one problem's baselines can be tuned, and how. It has no state."""

    baselines: ClassVar[tuple[str, ...]]  # the names that it accepts
    own_baselines: ClassVar[tuple[str, ...]] = ()  # for these, another problem's refusal points to this problem
    default_slots: ClassVar[int]
    takes_tries: ClassVar[bool] = False
    has_many_options: ClassVar[bool] = False  # `jcsmc tune` then prints a row for each option, and not each setting

    @abstractmethod
    def search(self, tuning: Tuning) -> list[TriedSetting]:
        """Search for the baseline's best options, and return the settings to report, in any order."""
