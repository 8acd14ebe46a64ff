"""From an error to the one line that the command prints."""

import re
from importlib.util import find_spec
from pathlib import Path

_SIGNATURE = b"jcsmc-gym"  # in our packages' docstrings; an install of the same name overwrites them
# The Python names of arguments whose flags are spelt otherwise.
_FLAGS = {"n_slots": "--slots", "total_steps": "--steps", "eval_policies": "--eval-policy", "env.reward": "--reward"}
_GIVES_ADVICE = re.compile(r"(?<![\w-])--[a-z]|change family\.")
# Errors begin with the settings that they are about, from the outermost on, as in "hyperparameters: gamma: too large".
_SETTING = re.compile(r"(?:^|(?<=: ))([a-z_.]+)(?=: )")
_UNKNOWN_NAME = re.compile(r"unknown (preset|policy|baseline|solver|key) ")


def with_hint(message: str, flags: list[str]) -> str:
    """Return the message and, unless it names a flag already, a hint at what to type.

    Args:
        message: The text of an `InputError`.
        flags: All flags of the command that was run.
    """
    if _GIVES_ADVICE.search(message):
        return message
    from jcsmc_gym import Family

    in_training = "--seeds" in flags
    for key in reversed(_settings_named_in(message)):
        flag = _flag_for(key, flags, in_training)
        if flag is not None:
            return f"{message} (see {flag})"

    if any(f"unknown preset {name!r}" in message for name in Family.presets()):
        return f"{message}; that is a family, for --family in train and evaluate"
    unknown = _UNKNOWN_NAME.search(message)
    if unknown is None:
        return message
    if unknown[1] == "key" and in_training:  # `jcsmc list` does not show a training config's keys
        return message
    return f"{message} (see `jcsmc list`)"


def _settings_named_in(message: str) -> list[str]:
    keys = _SETTING.findall(message)
    if "hyperparameters" in keys[:-1]:
        keys.append(f"hyperparameters.{keys[-1]}")
    return keys


def _flag_for(key: str, flags: list[str], in_training: bool) -> str | None:
    """Return the command's own flag for a setting, or else the `--set` that changes it, if there is one."""
    from agents import TrainConfig
    from jcsmc_gym.envs.options import EnvOptions
    from jcsmc_gym.plots.labels import LABELS

    own_flag = _FLAGS.get(key, "--" + key.replace("_", "-"))
    if own_flag in flags:
        return own_flag
    if "--set" not in flags:
        return None

    is_scenario_field = key in LABELS
    if not in_training:  # --set then changes only the scenario
        return f"--set {key}=VALUE" if is_scenario_field else None
    if is_scenario_field:
        return f"--set scenario.{key}=VALUE"
    if key in EnvOptions.model_fields:
        return f"--set env.{key}=VALUE"
    if key.partition(".")[0] in TrainConfig.model_fields:
        return f"--set {key}=VALUE"
    return None


def hidden_package_message() -> str | None:
    """Return a message if `agents` or `baselines` is not ours. Other projects use these two names too."""
    for name in ("agents", "baselines"):
        our_folder = Path(__file__).resolve().parents[1] / name
        imported_file = our_folder / "__init__.py"
        spec = find_spec(name)
        if spec is not None and spec.origin:
            imported_file = Path(spec.origin).resolve()
        if imported_file.parent != our_folder or _SIGNATURE not in imported_file.read_bytes():
            return (
                f"another package named {name!r} ({imported_file}) hides jcsmc-gym's; "
                "rename it, or install jcsmc-gym in a virtual environment of its own"
            )
    return None
