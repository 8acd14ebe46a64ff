"""jcsmc-gym's solvers for one slot, their policies, the evaluation of any policy, and the paper's study."""

from typing import TYPE_CHECKING, Any

from baselines.bounds.upper_bound import upper_bound
from baselines.env_policies import make_policy
from baselines.experiments.datasets import Dataset
from baselines.experiments.tuning import tune
from baselines.solvers.registry import SOLVERS
from baselines.solvers.solve import Solution, solve

if TYPE_CHECKING:
    from baselines.experiments.paper import reproduce

__all__ = ["SOLVERS", "Dataset", "Solution", "make_policy", "reproduce", "solve", "tune", "upper_bound"]


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    if name != "reproduce":
        raise AttributeError(f"module 'baselines' has no attribute {name!r}")
    from baselines.experiments.paper import reproduce  # loads matplotlib, which every worker can do without

    return reproduce
