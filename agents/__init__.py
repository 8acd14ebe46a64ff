"""jcsmc-gym's Stable-Baselines3 agents: training, saved runs, included agents, and comparisons with the baselines."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import jcsmc_gym as _jcsmc_gym  # noqa: F401  (it registers the env ids and the old names of modules)

if TYPE_CHECKING:
    from agents.agent import Agent, load
    from agents.benchmarking.benchmark import benchmark
    from agents.callback import TensorBoardCallback
    from agents.evaluation import evaluate, sweep
    from agents.logger import TensorBoardLogger
    from agents.training.config import TrainConfig
    from agents.training.curves import learning_curves
    from agents.training.train import resume, train
    from agents.users_vec_env import UsersVecEnv
    from agents.vec_env import JCSMCVecEnv
    from agents.wrappers import offloading_only
    from baselines.benchmark.result import BenchmarkResult
    from baselines.evaluation.results.comparison import Comparison

__all__ = [
    "Agent",
    "BenchmarkResult",
    "Comparison",
    "JCSMCVecEnv",
    "TensorBoardCallback",
    "TensorBoardLogger",
    "TrainConfig",
    "UsersVecEnv",
    "benchmark",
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
    "agents.agent": ("Agent", "load"),
    "agents.benchmarking.benchmark": ("benchmark",),
    "agents.callback": ("TensorBoardCallback",),
    "agents.evaluation": ("evaluate", "sweep"),
    "agents.logger": ("TensorBoardLogger",),
    "agents.training.config": ("TrainConfig",),
    "agents.training.curves": ("learning_curves",),
    "agents.training.train": ("resume", "train"),
    "agents.users_vec_env": ("UsersVecEnv",),
    "agents.vec_env": ("JCSMCVecEnv",),
    "agents.wrappers": ("offloading_only",),
    "baselines.benchmark.result": ("BenchmarkResult",),
    "baselines.evaluation.results.comparison": ("Comparison",),
}


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'agents' has no attribute {name!r}")
