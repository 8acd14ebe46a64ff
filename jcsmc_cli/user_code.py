"""The flags that name the user's code. Only here is code loaded by name."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jcsmc_cli.options import refuse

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


def extensions_of(texts: list[str] | None) -> Any:
    from baselines.policies import parse_spec
    from jcsmc_gym import Extension, user_code
    from jcsmc_gym.envs.options import EnvOptions

    given: list[Any] = []
    for name, settings in map(parse_spec, texts or []):
        if not user_code.names_code(name):
            refuse(f"--extension: expected a file and a class, as in my_file.py:MyExtension; got {name}")
        if isinstance(found := user_code.load(name), Extension) and settings:
            refuse(f"--extension: {name} is an object, so it takes no arguments; name its class")
        given.append({"name": loaded("--extension", name), "settings": settings} if callable(found) else found)
    return EnvOptions(extensions=given).extensions or None


def loaded(flag: str, text: str | None) -> Any:
    """The code that `my_file.py:name` or `module:name` stands for. Any other text stays as it is."""
    from jcsmc_gym import user_code
    from jcsmc_gym.config.callable_ref import CallableRef

    if text is None or not (user_code.names_code(text) and CallableRef.of(text)):
        if text is not None and text.lower().endswith(".py"):
            refuse(f"{flag}: expected a name in the file too, as in {text}:my_function")
        return text
    where, _, name = text.rpartition(":")
    value = user_code.load(text)
    if not callable(value):
        refuse(f"{flag}: expected {text} to be a function or a class, got {type(value).__name__}")
    return CallableRef(f"{Path(where).name}:{name}", value)


def columns_of(labelled: dict[str, str]) -> dict[str, Any]:
    """A function with no label of its own is labelled with its name."""
    return {
        text.rpartition(":")[2] if label == text else label: loaded("--column", text)
        for label, text in labelled.items()
    }


def offered(texts: list[str] | None) -> list[Any]:
    from jcsmc_gym import user_code

    texts = texts or []
    return [loaded("--code", text) if user_code.names_code(text) else user_code.load_module(text) for text in texts]


def loaded_within(value: Any) -> Any:
    """For the values of --set, which are on the command line too."""
    if isinstance(value, dict):
        return {key: loaded_within(each) for key, each in value.items()}
    return loaded("--set", value) if isinstance(value, str) else value
