"""From an error to the one line that the command prints."""

import re
from importlib.util import find_spec
from pathlib import Path

_SIGNATURE = b"jcsmc-gym"  # in our packages' docstrings; an install of the same name overwrites them
# The Python names of arguments whose flags are spelt otherwise.
_FLAGS = {"n_slots": "--slots", "total_steps": "--steps", "eval_policies": "--eval-policy", "env.reward": "--reward"}


def with_flag(message: str, flags: list[str]) -> str:
    """The message and, if it is about one setting and names no flag, which of the command's `flags` changes that."""
    if re.search(r"(?<![\w-])--[a-z]|change family\.", message):
        return message
    from agents import TrainConfig
    from jcsmc_gym import Family
    from jcsmc_gym.envs.options import EnvOptions
    from jcsmc_gym.plots.labels import LABELS

    in_training = "--seeds" in flags
    keys = re.findall(r"(?:^|(?<=: ))([a-z_.]+)(?=: )", message)
    if "hyperparameters" in keys[:-1]:
        keys.append(f"hyperparameters.{keys[-1]}")
    for key in reversed(keys):
        if (flag := _FLAGS.get(key, "--" + key.replace("_", "-"))) in flags:
            return f"{message} (see {flag})"
        if "--set" in flags and (key in LABELS or in_training):
            section = "scenario." if key in LABELS else "env." if key in EnvOptions.model_fields else ""
            if section or key.partition(".")[0] in TrainConfig.model_fields:
                return f"{message} (see --set {section * in_training}{key}=VALUE)"
    if any(f"unknown preset {name!r}" in message for name in Family.presets()):
        return f"{message}; that is a family, for --family in train and evaluate"
    if unknown := re.search(r"unknown (preset|policy|baseline|solver|key) ", message):
        return f"{message} (see `jcsmc list`)" if unknown[1] != "key" or not in_training else message
    return message


def hidden_package() -> str:
    """Other distributions, and many scripts' own folders, use these two names."""
    for name in ("agents", "baselines"):
        ours, found = Path(__file__).resolve().parents[1] / name, find_spec(name)
        theirs = Path(found.origin).resolve() if found and found.origin else ours / "__init__.py"
        if theirs.parent != ours or _SIGNATURE not in theirs.read_bytes():
            return (
                f"another package named {name!r} ({theirs}) hides jcsmc-gym's; "
                "rename it, or install jcsmc-gym in a virtual environment of its own"
            )
    return ""
