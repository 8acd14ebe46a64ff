"""The commands, and the one place where errors become messages."""

import sys
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import typer

from jcsmc_cli import compare, slots, studies, training

_SIGNATURE = b"jcsmc-gym"  # in our packages' docstrings; an install of the same name overwrites them

app = typer.Typer(
    help="Train and compare policies for joint communication, sensing and multi-tier computing.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    training.train,
    compare.evaluate,
    compare.report,
    slots.solve,
    slots.dataset,
    studies.reproduce,
    studies.sweep,
    studies.tune,
):
    app.command()(command)


def main() -> None:
    warnings.showwarning = _show_warning
    try:
        app(prog_name="jcsmc")
    except (ImportError, AttributeError):
        if hidden := _hidden_package():
            sys.exit(f"Error: {hidden}")
        raise
    except (ValueError, OSError, MemoryError) as error:
        from jcsmc_gym import InputError

        if isinstance(error, ValueError) and not isinstance(error, InputError):
            raise  # a fault of the program: its traceback is what a bug report needs
        message = error.strerror if isinstance(error, OSError) and error.strerror and not error.filename else error
        sys.exit(f"Error: {'out of memory' if isinstance(error, MemoryError) else message}")


def _hidden_package() -> str:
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


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
