"""Earlier releases' names for modules and classes. Pickles and saved models name a class by its module."""

import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED_MODULES = {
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
_RENAMED_CLASSES = {"Entry": "PolicyRecord", "Measured": "Conditions", "TaskComparison": "Comparison"}


def keep_old_names() -> None:
    """Make the old names of modules importable."""
    sys.meta_path.append(_MovedModules())


def finder_of_old_names(module_name: str) -> Callable[[str], object]:
    """A `__getattr__` for a module that has stayed where it was, but in which a class has been renamed."""

    def find(name: str) -> object:
        if name not in _RENAMED_CLASSES:
            raise AttributeError(f"module {module_name!r} has no attribute {name!r}")
        return _attribute(sys.modules[module_name], name)

    return find


class _MovedModules:
    """Imports an old name as an empty module that hands on the new one's attributes."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in _MOVED_MODULES:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Returning nothing makes Python create an empty module."""

    def exec_module(self, module: ModuleType) -> None:
        new_module = import_module(_MOVED_MODULES[module.__name__])
        vars(module)["__getattr__"] = partial(_attribute, new_module)


def _attribute(module: ModuleType, old_name: str) -> object:
    name = _RENAMED_CLASSES.get(old_name, old_name)
    return getattr(module, name)
