"""The commands, and the one place where errors become messages."""

import sys
import warnings
from typing import Any

import typer

from jcsmc_cli import compare, slots, studies, training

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
    except (ValueError, OSError, MemoryError) as error:
        from jcsmc_gym import InputError

        if isinstance(error, ValueError) and not isinstance(error, InputError):
            raise  # a fault of the program: its traceback is what a bug report needs
        message = error.strerror if isinstance(error, OSError) and error.strerror and not error.filename else error
        sys.exit(f"Error: {'out of memory' if isinstance(error, MemoryError) else message}")


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
