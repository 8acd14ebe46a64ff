"""The commands that `jcsmc train` suggests when it ends, quoted so that they can be pasted into a shell."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

# What may stand around a file in an argument, as in LABEL=my_file.py:name:option=1.
_AROUND_FILE = re.compile(r"^[\w.-]+=|:[\w.]+(:\w+=.*)?$")


def resume_command(folder: Path) -> str:
    """Return the command that continues the run in this folder."""
    return f"jcsmc train --resume {_quoted_folder(folder)}{_code_flags(folder)}"


def tensorboard_command(folder: Path) -> str:
    """Return the command that shows the run's curves."""
    return f"tensorboard --logdir {_quoted_folder(folder)}"


def evaluate_command(folder: Path) -> str:
    """Return the command that compares the run's agent with suitable baselines."""
    from agents.storage.run_folder import runs_in
    from baselines.evaluation.problem import evaluation_of

    config, _ = runs_in(folder)[0].read()
    evaluation = evaluation_of(config.env)
    rivals = " ".join(evaluation.strong_baselines)
    is_changed = config.env.reward is not None or config.env.extensions
    if is_changed and "greedy" in evaluation.baselines:
        rivals += " greedy"
    return f"jcsmc evaluate {_quoted_folder(folder)} {rivals}{_code_flags(folder)}"


def _code_flags(folder: Path) -> str:
    """Return the `--code` flags that another command needs to find the user's code of the run."""
    from agents.storage.run_folder import runs_in
    from agents.storage.user_code import code_in
    from jcsmc_gym import InputError

    try:
        config, _ = runs_in(folder)[0].read()
        files = [ref.name.rpartition(":")[0] for ref in code_in(config)]
    except InputError:  # the run was stopped before it began
        return ""

    # A run keeps only a file's name, so its folder is taken from this command's own arguments.
    typed_paths = [_AROUND_FILE.sub("", argument) for argument in sys.argv[1:]]
    path_by_name = {Path(path).name: path for path in typed_paths}
    paths = [path_by_name.get(file, file) for file in dict.fromkeys(files)]
    return "".join(f" --code {_quoted(path)}" for path in paths)


def _quoted_folder(folder: Path) -> str:
    """Return the folder as a shell argument that cannot be mistaken for the name of a baseline or preset."""
    if len(folder.parts) > 1:
        return _quoted(str(folder))
    return _quoted(f"./{folder}")


def _quoted(text: str) -> str:
    if os.name == "nt":
        return subprocess.list2cmdline([text])
    return shlex.quote(text)
