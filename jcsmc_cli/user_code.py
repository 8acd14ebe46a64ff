"""The flags that name the user's code. Only here is code loaded by name."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jcsmc_cli.options import refuse

if TYPE_CHECKING:
    from jcsmc_gym.config.callable_ref import CallableRef

Reward = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="default, energy-efficiency, or your function of the info, as my_file.py:fn.",
        show_default="that of the config or the runs",
    ),
]
CodeFiles = Annotated[
    list[str] | None,
    typer.Option(
        "--code",
        metavar="FILE",
        help="A file or module with the functions and classes that a config or run names. May be repeated.",
    ),
]
Extensions = Annotated[
    list[str] | None,
    typer.Option(
        "--extension",
        metavar="FILE:CLASS[:KEY=VALUE,...]",
        help="Your change to the system, as my_file.py:MyExtension, with any arguments of the class. May be repeated.",
        show_default="those of the config or the runs",
    ),
]


def load_if_code(flag: str, text: str | None) -> "str | CallableRef | None":
    """Return the code that `my_file.py:name` or `module:name` stands for, and any other text as it is."""
    from jcsmc_gym import user_code
    from jcsmc_gym.config.callable_ref import CallableRef

    if text is None:
        return None
    is_code = user_code.names_code(text) and CallableRef.of(text) is not None
    if not is_code:
        if text.lower().endswith(".py"):
            refuse(f"{flag}: expected a name in the file too, as in {text}:my_function")
        return text
    value = user_code.load(text)
    if not callable(value):
        refuse(f"{flag}: expected {text} to be a function or a class, got {type(value).__name__}")
    file, _, name = text.rpartition(":")
    return CallableRef(f"{Path(file).name}:{name}", value)


def load_code_files(texts: list[str] | None) -> list[object]:
    """Return the modules, functions and classes that the `--code` flags name."""
    from jcsmc_gym import user_code

    code: list[object] = []
    for text in texts or []:
        if user_code.names_code(text):
            code.append(load_if_code("--code", text))
        else:
            code.append(user_code.load_module(text))
    return code


def load_extensions(texts: list[str] | None) -> "tuple[CallableRef, ...] | None":
    """Return the extensions that the `--extension` flags name, or None if the choice is left to the config or runs."""
    from jcsmc_gym.envs.options import EnvOptions

    if not texts:
        return None
    extensions: Any = [_load_extension(text) for text in texts]
    return EnvOptions(extensions=extensions).extensions or None


def _load_extension(text: str) -> object:
    from baselines.policies import parse_spec
    from jcsmc_gym import Extension, user_code

    name, settings = parse_spec(text)
    if not user_code.names_code(name):
        refuse(f"--extension: expected a file and a class, as in my_file.py:MyExtension; got {name}")
    found = user_code.load(name)
    if isinstance(found, Extension) and settings:
        refuse(f"--extension: {name} is an object, so it takes no arguments; name its class")
    if callable(found):
        return {"name": load_if_code("--extension", name), "settings": settings}
    return found


def load_columns(text_by_label: dict[str, str]) -> dict[str, Any]:
    """Return the columns that the `--column` flags name. A function with no label is labelled with its name."""
    columns = {}
    for label, text in text_by_label.items():
        column = load_if_code("--column", text)
        if label == text:
            columns[text.rpartition(":")[2]] = column
        else:
            columns[label] = column
    return columns


def load_within(value: Any) -> Any:
    """Return the settings of the `--set` flags, with the code that they name loaded at any depth."""
    if isinstance(value, dict):
        return {key: load_within(inner) for key, inner in value.items()}
    if isinstance(value, str):
        return load_if_code("--set", value)
    return value
