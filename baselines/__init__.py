"""jcsmc-gym's solvers for one slot, their policies, the evaluation of any policy, and the paper's study."""

from typing import TYPE_CHECKING, Any

from baselines.datasets import Dataset
from baselines.policies import make_policy
from baselines.registry import SOLVERS
from baselines.solving import Solution, solve, upper_bound
from baselines.tuning import tune

if TYPE_CHECKING:
    from baselines.paper import reproduce

__all__ = ["SOLVERS", "Dataset", "Solution", "make_policy", "reproduce", "solve", "tune", "upper_bound"]


def __getattr__(name: str) -> Any:
    if name != "reproduce":
        raise AttributeError(f"module 'baselines' has no attribute {name!r}")
    from baselines.paper import reproduce  # loads matplotlib, which every worker can do without

    return reproduce
