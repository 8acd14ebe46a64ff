"""jcsmc-gym's Stable-Baselines3 agents: training, saved runs, shipped agents, and comparisons with the baselines."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import jcsmc_gym as _jcsmc_gym  # noqa: F401  (it registers the env ids and the old names of modules)

if TYPE_CHECKING:
    from agents.agent import Agent, load
    from agents.evaluation import evaluate, sweep
    from agents.training.config import TrainConfig
    from agents.training.curves import learning_curves
    from agents.training.train import resume, train
    from agents.vec_env import JCSMCVecEnv
    from agents.wrappers import offloading_only
    from baselines.evaluation.results.comparison import Comparison

__all__ = [
    "Agent",
    "Comparison",
    "JCSMCVecEnv",
    "TrainConfig",
    "evaluate",
    "learning_curves",
    "load",
    "offloading_only",
    "resume",
    "sweep",
    "train",
]

# Imported on first use, so that checking a config or comparing baselines does not wait for torch.
_MODULES = {
    "Agent": "agents.agent",
    "Comparison": "baselines.evaluation.results.comparison",
    "JCSMCVecEnv": "agents.vec_env",
    "TrainConfig": "agents.training.config",
    "evaluate": "agents.evaluation",
    "learning_curves": "agents.training.curves",
    "load": "agents.agent",
    "offloading_only": "agents.wrappers",
    "resume": "agents.training.train",
    "sweep": "agents.evaluation",
    "train": "agents.training.train",
}


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'agents' has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)
