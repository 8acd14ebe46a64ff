"""The code of the user's that a config names, and supplying it."""

from typing import Any

from agents.storage.code_argument import Code, code_as_list
from agents.training.config import TrainConfig
from agents.training.keywords import map_code
from jcsmc_gym import InputError
from jcsmc_gym.config.callable_ref import CallableRef

# By setting, the flag with which a run can be evaluated without the code that it names there.
_FLAGS_TO_GO_WITHOUT = {"env.reward": "--reward default", "channels": "--channels drawn"}


def supplied(
    config: TrainConfig, source: object, code: Code = (), reward: object = None, channels: object = None
) -> TrainConfig:
    """The config with the code that it names.

    Args:
        config: Settings that may hold only the names of the user's functions and classes.
        source: Where the config comes from, for an error's message.
        code: Modules, classes and functions, which are matched by name.
        reward: A reward that the caller has chosen. The function that the config names is then not needed.
        channels: Likewise for the channels.

    Raises:
        InputError: If code is missing. The message says which, and how to pass it.
    """
    offered = code_as_list(code)
    if any(isinstance(each, str) for each in offered):
        raise InputError("code: only the command line loads code by name; import it and pass it")
    if not code_in(config):
        return config
    values = map_code(config.model_dump(), lambda _, ref: ref.found_in(offered))
    missing = {key: ref for key, ref in _refs_in(values) if ref.value is None}
    if reward is not None:
        missing.pop("env.reward", None)
    if channels is not None:
        missing.pop("channels", None)
    if missing:
        raise InputError(f"{source}: {_describe_missing(missing, offered)}")
    return TrainConfig(**values)


def code_in(config: TrainConfig) -> list[CallableRef]:
    """All functions and classes of the user's that a config names."""
    return [ref for _, ref in _refs_in(config.model_dump())]


def _refs_in(values: dict[str, Any]) -> list[tuple[str, CallableRef]]:
    """Each reference to code in nested settings, after its dotted key."""
    found: list[tuple[str, CallableRef]] = []
    map_code(values, lambda key, ref: found.append((key, ref)))
    return found


def _describe_missing(missing: dict[str, CallableRef], offered: list[object]) -> str:
    needs = ", ".join(f"{ref} as {key}" for key, ref in missing.items())
    message = f"it needs your own code ({needs}); {_way_to_pass(missing, offered)}"
    if all(key in _FLAGS_TO_GO_WITHOUT for key in missing):
        flags = " ".join(_FLAGS_TO_GO_WITHOUT[key] for key in missing)
        message += f", or go without it by {flags}"
    return message


def _way_to_pass(missing: dict[str, CallableRef], offered: list[object]) -> str:
    # `dict.fromkeys` drops repeats and keeps the order.
    names = " and ".join(dict.fromkeys(ref.attribute for ref in missing.values()))
    if "<" in names:
        return "a lambda or an inner function has no name to load it by, so pass the object itself with code= in Python"
    files = dict.fromkeys(ref.name.rpartition(":")[0] for ref in missing.values())
    if "__main__" in files:  # a notebook's cell
        return f"pass it with code=, or copy {names} into a file such as my_code.py and add --code my_code.py"
    flags = " ".join(f"--code {file}" for file in files)
    if offered:
        return f"the code that was passed defines no {names}, so pass the file that does with code= ({flags})"
    return f"pass it with code= ({flags})"
