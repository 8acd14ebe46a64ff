"""Systems as the command line writes them: LABEL[:KEY=VALUE,...]."""

import re
from typing import Annotated, Any

import typer

from jcsmc_cli.options import refuse
from jcsmc_cli.user_code import load_extensions

SystemTexts = Annotated[
    list[str] | None,
    typer.Option(
        "--system",
        metavar="LABEL[:KEY=VALUE,...]",
        help="Run all policies in this system, as in FDMA:access=fdma. A key is a scenario field, an extension's "
        "argument such as Ris.n_elements, or extensions=my_file.py:Ris (or none). May be repeated.",
    ),
]

_KEY = r"\s*[\w.]+\s*="
_LABEL_AND_CHANGES = re.compile(rf"(?P<label>.+?):(?P<changes>{_KEY}.*)", re.DOTALL)
_COMMA_BEFORE_KEY = re.compile(rf",(?={_KEY})")
_EXTENSIONS = "extensions"


def load_systems(texts: list[str] | None) -> dict[str, dict[str, Any]] | None:
    """Return the systems that the `--system` flags name, with the code of their extensions loaded."""
    if not texts:
        return None
    systems = {}
    for text in texts:
        label, changes = _read_system(text)
        if label in systems:
            refuse(f"--system: expected each with its own label, got {label} twice")
        systems[label] = changes
    return systems


def _read_system(text: str) -> tuple[str, dict[str, Any]]:
    from jcsmc_gym.config.reader import parse_overrides

    match = _LABEL_AND_CHANGES.fullmatch(text)
    if match is None:
        if "=" in text or ":" in text:  # taken for a label, it would leave the system unchanged
            refuse(f"--system {text}: expected LABEL or LABEL:KEY=VALUE, as in FDMA:access=fdma")
        return text, {}

    assignments = []
    extension_texts = []
    for assignment in _COMMA_BEFORE_KEY.split(match["changes"]):
        key, _, value = assignment.partition("=")
        if key.strip().lower() == _EXTENSIONS:  # it may be repeated
            extension_texts.append(value.strip())
        else:
            assignments.append(assignment)
    changes = {key: typed_for(key, value) for key, value in parse_overrides(assignments).items()}
    if extension_texts in (["none"], ["[]"]):
        changes[_EXTENSIONS] = ()
    elif extension_texts:
        changes[_EXTENSIONS] = load_extensions(extension_texts)
    return match["label"], changes


def typed_for(key: str, value: Any) -> Any:
    """Return the value with numbers in place of their texts if it is an extension's. A scenario reads texts itself."""
    from baselines.evaluation.systems import is_argument
    from jcsmc_gym.config.fields import as_meant

    if not is_argument(key.lower()):
        return value
    if isinstance(value, list):
        return [typed_for(key, each) for each in value]
    if isinstance(value, str):
        return as_meant(value)
    return value


def extensions_of(systems: dict[str, dict[str, Any]] | None) -> list[object]:
    """Return all extensions that the systems name. They are code that a run may need."""
    return [extension for changes in (systems or {}).values() for extension in changes.get(_EXTENSIONS, ())]
