"""Stable-Baselines3 agents: training, saved runs, shipped agents, and comparisons with the baselines."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from agents.agent import Agent, load
    from agents.comparison.evaluate import evaluate
    from agents.comparison.results import Comparison
    from agents.comparison.sweep import sweep
    from agents.config import TrainConfig
    from agents.training.train import resume, train
    from agents.vec_env import JCSMCVecEnv

__all__ = ["Agent", "Comparison", "JCSMCVecEnv", "TrainConfig", "evaluate", "load", "resume", "sweep", "train"]

# Imported on first use, so that checking a config or comparing baselines does not wait for torch.
_MODULES = {
    "Agent": "agent",
    "Comparison": "comparison.results",
    "JCSMCVecEnv": "vec_env",
    "TrainConfig": "config",
    "evaluate": "comparison.evaluate",
    "load": "agent",
    "resume": "training.train",
    "sweep": "comparison.sweep",
    "train": "training.train",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'agents' has no attribute {name!r}")
    return getattr(import_module(f"agents.{_MODULES[name]}"), name)
