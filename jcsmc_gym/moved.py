"""Earlier releases' names for the modules that have moved. Pickles and saved models name a class by its module."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "agents.config": "agents.training.config",
    "agents.hyperparameters": "agents.training.hyperparameters",
    "agents.shared_actor": "agents.policies.shared_actor",
    "agents.shared_policy": "agents.policies.shared",
    "baselines.datasets": "baselines.experiments.datasets",
    "baselines.evaluation.results.findings": "baselines.evaluation.results.statistics",
    "baselines.solving": "baselines.solvers.solve",
    "jcsmc_gym.schedule": "jcsmc_gym.tasks.schedule",
    "jcsmc_gym.system": "jcsmc_gym.physics",
    "jcsmc_gym.system.family": "jcsmc_gym.config.family",
    "jcsmc_gym.system.scenario": "jcsmc_gym.config.scenario",
}
_RENAMED = {"Entry": "PolicyRecord", "Measured": "Conditions"}


class _Finder:
    """Makes an old name importable, as a module that hands on the new one's attributes."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, _: ModuleSpec) -> None:
        """Python then makes an empty one."""

    def exec_module(self, module: ModuleType) -> None:
        new = import_module(_MOVED[module.__name__])
        vars(module)["__getattr__"] = lambda name: getattr(new, _RENAMED.get(name) or name)


def keep_old_names() -> None:
    sys.meta_path.append(_Finder())
