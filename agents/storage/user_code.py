"""The code of the user's that a config names, and supplying it."""

from types import ModuleType
from typing import Any

from agents.training.config import TrainConfig
from agents.training.keywords import map_code
from jcsmc_gym import Extension, InputError
from jcsmc_gym.config.callable_ref import CallableRef

_FLAGS = {"env.reward": "--reward default", "channels": "--channels drawn"}


def supplied(
    config: TrainConfig, source: object, code: Any = (), reward: Any = None, channels: Any = None
) -> TrainConfig:
    """The config with its code, or one line that says which is missing.

    `code` holds modules, classes and functions, which are matched by name. A `reward` or `channels` that the caller
    has chosen stands in for a function that the run names.
    """
    offered = [code] if isinstance(code, ModuleType | Extension) or callable(code) else list(code)
    if any(isinstance(each, str) for each in offered):
        raise InputError("code: only the command line loads code by name; import it and pass it")
    if not code_in(config):
        return config
    values = map_code(config.model_dump(), lambda _, each: each.found_in(offered))
    waived = ["env.reward"] * (reward is not None) + ["channels"] * (channels is not None)
    missing = {key: each for key, each in _named(values) if each.value is None and key not in waived}
    if missing:
        needs = ", ".join(f"{each} as {key}" for key, each in missing.items())
        flags = [_FLAGS.get(key, "") for key in missing]
        without = f", or go without it by {' '.join(flags)}" if all(flags) else ""
        raise InputError(f"{source}: it needs your own code ({needs}); {_way_to_pass(missing, offered)}{without}")
    return TrainConfig(**values)


def _way_to_pass(missing: dict[str, CallableRef], offered: list[Any]) -> str:
    names = " and ".join(dict.fromkeys(each.attribute for each in missing.values()))
    if "<" in names:
        return "a lambda or an inner function has no name to load it by, so pass the object itself with code= in Python"
    files = dict.fromkeys(each.name.rpartition(":")[0] for each in missing.values())
    if "__main__" in files:  # a notebook's cell
        return f"pass it with code=, or copy {names} into a file such as my_code.py and add --code my_code.py"
    flags = " ".join(f"--code {file}" for file in files)
    lacking = f"the code that was passed defines no {names}, so " if offered else ""
    return f"{lacking}pass {'the file that does' if offered else 'it'} with code= ({flags})"


def code_in(config: TrainConfig) -> list[CallableRef]:
    return [each for _, each in _named(config.model_dump())]


def _named(values: dict[str, Any]) -> list[tuple[str, CallableRef]]:
    found: list[tuple[str, CallableRef]] = []
    map_code(values, lambda key, code: found.append((key, code)))
    return found
