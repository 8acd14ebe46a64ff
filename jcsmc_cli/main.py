"""The commands, and the one place where errors become messages."""

import io
import sys
import warnings
from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated, Any

import typer

from jcsmc_cli import benchmark, compare, compiling, listing, slots, studies, training
from jcsmc_cli.errors import hidden_package_message, with_hint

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
    "benchmark": benchmark.benchmark,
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
    """Declare the options that stand before a command."""


def main() -> None:
    """Run the command in `sys.argv`. An error that the user can mend ends it with one line, and no traceback."""
    warnings.showwarning = _show_warning
    for stream in (sys.stdout, sys.stderr):  # Windows writes redirected output as cp1252, which has no Greek letters
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="jcsmc")
    except Exception as error:
        message = _message_for(error)
        if message is None:
            raise  # a fault of the program: its traceback is what a bug report needs
        sys.exit(f"Error: {message}")


def _message_for(error: Exception) -> str | None:
    """Return what to tell the user about an error, or None if it is the program's fault."""
    if isinstance(error, ImportError | AttributeError):
        return hidden_package_message()
    if isinstance(error, ValueError):
        from jcsmc_gym import InputError

        if isinstance(error, InputError):
            return with_hint(str(error), _flags_of_command())
        return None
    if isinstance(error, MemoryError):
        return "out of memory"
    if isinstance(error, OSError):
        if error.strerror and not error.filename:
            return error.strerror  # without its "[Errno 28]"
        return str(error)
    return None


def _flags_of_command() -> list[str]:
    """Return all flags of the command that is running."""
    group: Any = typer.main.get_command(app)
    if len(sys.argv) < 2 or sys.argv[1] not in group.commands:
        return []
    flags = []
    for parameter in group.commands[sys.argv[1]].params:
        flags += parameter.opts
    return flags


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)
