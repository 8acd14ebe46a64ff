"""The flags that describe a channel file, declared once for every command that takes one."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from jcsmc_cli.options import list_of, refuse
from jcsmc_cli.user_code import loaded

_FLAGS = {
    "channels": (
        str | None,
        "FILE",
        "Your own: a .npz, .npy or .mat file, or my_file.py:fn. `drawn` is the scenario's.",
    ),
    "split": (str | None, "70,10,20", "Shares of the file's blocks: training, validation, (tuning,) test."),
    "layout": (str | None, "NKT", "The axes of the uplink: N antennas, K users, T slots, C real and imaginary parts."),
    "uplink_name": (str | None, "NAME", "The variable that holds the uplink."),
    "cloud_name": (str | None, "NAME", "The variable that holds the cloud channel."),
    "draw_cloud": (bool, None, "The file has no cloud channel; draw one."),
    "path_loss": (bool, None, "The file holds unit-variance fading; apply the scenario's path loss."),
    "noise_normalised": (bool, None, "The file's channels are divided by the noise amplitude."),
}
_DEFAULTS = {
    "channels": "those of the config or the policies, else drawn",
    "split": "none; all use the whole file",
    "layout": "told from the sizes",
    "uplink_name": "uplink",
    "cloud_name": "cloud",
}


def with_channel_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Put the flags in the place of the command's `channels`, which gets them as one value."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        command(channels=_source({name: arguments.pop(name) for name in _FLAGS}), **arguments)

    parameters = list(inspect.signature(command).parameters.values())
    at = [parameter.name for parameter in parameters].index("channels")
    parameters[at : at + 1] = [
        parameters[at].replace(
            name=name,
            default=False if kind is bool else None,
            annotation=Annotated[
                kind, typer.Option(_flag(name), metavar=metavar, help=text, show_default=_DEFAULTS.get(name, True))
            ],
        )
        for name, (kind, metavar, text) in _FLAGS.items()
    ]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _source(values: dict[str, Any]) -> Any:
    path = loaded("--channels", values.pop("channels"))
    given = {name: value for name, value in values.items() if value}
    if path in (None, "drawn") or not isinstance(path, str):
        if given:
            refuse(f"{_flag(next(iter(given)))} describes a file; expected --channels FILE too")
        return path
    if "split" in given:
        given["split"] = list_of("--split", given["split"])
    return {"path": path} | given


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
