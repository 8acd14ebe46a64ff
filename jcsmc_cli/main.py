"""The commands, and the one place where errors become messages."""

import io
import sys
import warnings
from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated, Any

import typer

from jcsmc_cli import compare, compiling, listing, slots, studies, training
from jcsmc_cli.errors import hidden_package, with_flag

app = typer.Typer(
    help="Train and compare policies for joint communication, sensing and multi-tier computing.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS: dict[str, Callable[..., None]] = {
    "train": training.train,
    "evaluate": compare.evaluate,
    "report": compare.report,
    "curves": compare.curves,
    "solve": slots.solve,
    "dataset": slots.dataset,
    "reproduce": studies.reproduce,
    "sweep": studies.sweep,
    "tune": studies.tune,
}
for _name, _command in _COMMANDS.items():
    app.command(_name)(compiling.with_compiling_ahead(_command))
app.command("compile")(compiling.compile_all)
app.command("list")(listing.list_names)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"jcsmc-gym {version('jcsmc-gym')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """The options before a command."""


def main() -> None:
    warnings.showwarning = _show_warning
    for stream in (sys.stdout, sys.stderr):  # Windows writes redirected output as cp1252, which has no Greek letters
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="jcsmc")
    except (ImportError, AttributeError):
        if hidden := hidden_package():
            sys.exit(f"Error: {hidden}")
        raise
    except (ValueError, OSError, MemoryError) as error:
        from jcsmc_gym import InputError

        if isinstance(error, ValueError) and not isinstance(error, InputError):
            raise  # a fault of the program: its traceback is what a bug report needs
        if isinstance(error, InputError):
            sys.exit(f"Error: {with_flag(str(error), _flags_of_command())}")
        message = error.strerror if isinstance(error, OSError) and error.strerror and not error.filename else error
        sys.exit(f"Error: {'out of memory' if isinstance(error, MemoryError) else message}")


def _flags_of_command() -> list[str]:
    group: Any = typer.main.get_command(app)
    command = group.commands.get(sys.argv[1] if len(sys.argv) > 1 else "")
    return [flag for parameter in command.params for flag in parameter.opts] if command else []


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
