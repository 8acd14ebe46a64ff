"""The flags that describe a channel file, declared once for every command that takes one."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import typer

from jcsmc_cli.options import list_of, refuse
from jcsmc_cli.user_code import load_if_code

if TYPE_CHECKING:
    from jcsmc_gym.config.callable_ref import CallableRef

# "drawn", a function that draws channels, or a file's path with its description.
ChannelSource: TypeAlias = "str | CallableRef | dict[str, Any] | None"


def _text_flag(name: str, metavar: str, help_text: str, default_text: str) -> inspect.Parameter:
    option = typer.Option(_flag_of(name), metavar=metavar, help=help_text, show_default=default_text)
    annotation = Annotated[str | None, option]
    return inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD, default=None, annotation=annotation)


def _switch(name: str, help_text: str) -> inspect.Parameter:
    annotation = Annotated[bool, typer.Option(_flag_of(name), help=help_text)]
    return inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD, default=False, annotation=annotation)


def _flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


_FLAGS = [
    _text_flag(
        "channels",
        metavar="FILE",
        help_text="Your own: a .npz, .npy or .mat file, or my_file.py:fn. `drawn` is the scenario's.",
        default_text="those of the config or the policies, else drawn",
    ),
    _text_flag(
        "split",
        metavar="70,10,20",
        help_text="Shares of the file's blocks: training, validation, (tuning,) test.",
        default_text="none; all use the whole file",
    ),
    _text_flag(
        "layout",
        metavar="NKT",
        help_text="The axes of the uplink: N antennas, K users, T slots, C real and imaginary parts.",
        default_text="told from the sizes",
    ),
    _text_flag("uplink_name", metavar="NAME", help_text="The variable that holds the uplink.", default_text="uplink"),
    _text_flag(
        "cloud_name", metavar="NAME", help_text="The variable that holds the cloud channel.", default_text="cloud"
    ),
    _switch("draw_cloud", "The file has no cloud channel; draw one."),
    _switch("path_loss", "The file holds unit-variance fading; apply the scenario's path loss."),
    _switch("noise_normalised", "The file's channels are divided by the noise amplitude."),
]


def with_channel_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Put the flags in the place of the command's parameter `channels`, which gets them as one `ChannelSource`."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        flag_values = {flag.name: arguments.pop(flag.name) for flag in _FLAGS}
        command(channels=_channel_source(**flag_values), **arguments)

    parameters = []
    for parameter in inspect.signature(command).parameters.values():
        if parameter.name == "channels":
            parameters += _FLAGS
        else:
            parameters.append(parameter)
    # Typer makes a command's flags from these two attributes.
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _channel_source(channels: str | None, **file_flags: Any) -> ChannelSource:
    source = load_if_code("--channels", channels)
    description = {name: value for name, value in file_flags.items() if value}
    is_file = isinstance(source, str) and source != "drawn"
    if not is_file:
        if description:
            first_flag = _flag_of(next(iter(description)))
            refuse(f"{first_flag} describes a file; expected --channels FILE too")
        return source
    if "split" in description:
        description["split"] = list_of("--split", description["split"])
    return {"path": source} | description
