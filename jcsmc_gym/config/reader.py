"""YAML, TOML and JSON files as plain mappings."""

import codecs
import json
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jcsmc_gym import limits
from jcsmc_gym.config.yaml_text import parse_yaml
from jcsmc_gym.errors import InputError

SUFFIXES = (".yaml", ".yml", ".toml", ".json")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_mapping(path: Path) -> dict[str, Any]:
    """The settings in a config file, with keys in lower case."""
    suffix = path.suffix.lower()
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    if suffix not in SUFFIXES:
        raise InputError(f"{path}: expected a name that ends in {', '.join(SUFFIXES)}")
    limits.check_bytes(path, path.stat().st_size, limits.CONFIG_BYTES)
    try:
        data = _parse(_decode(path.read_bytes()), suffix)
        if data is None:
            raise InputError("the file is empty, or has only comments; write at least one setting into it")
        if not isinstance(data, dict):
            raise InputError("expected `key: value` settings")
        return _lower_keys(data)
    except RecursionError:
        raise InputError(f"{path}: nested deeper than {limits.CONFIG_DEPTH} levels") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def fold_keys(pairs: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    """A mapping with lower-case keys, none of which may repeat."""
    folded: dict[str, Any] = {}
    for key, value in pairs:
        name = str(key).strip().lower()
        if name in folded:
            raise InputError(f"{name}: the key is repeated; expected it once")
        folded[name] = value
    return folded


def parse_overrides(texts: Iterable[str]) -> dict[str, Any]:
    """Read `key=value` texts. Values are YAML; a dotted key reaches into a section."""
    pairs = []
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals or not key.strip():
            raise InputError(f"override {text!r}: expected key=value")
        try:
            pairs.append((key, parse_value(value)))
        except InputError as error:
            raise InputError(f"override {key}: {error}") from None
    return fold_keys(pairs)


def parse_value(text: str) -> Any:
    """One value from the command line, by the rules of a YAML file."""
    return _lower_keys(_parse(text, ".yaml"))


def _decode(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _parse(text: str, suffix: str) -> Any:
    """The value that the text stands for, or None if it has none."""
    text = re.sub(r"\r+\n|\r", "\n", text).replace("\N{NO-BREAK SPACE}", " ")
    if not re.sub(r"#.*", "", text).strip():  # TOML would read this as a mapping with no keys
        return None
    _check_commas(text)
    if suffix not in (".toml", ".json"):
        return parse_yaml(text)
    if suffix == ".toml" and re.search(rf"^[^#=.\n]*(\.[^#=.,\n]*){{{limits.CONFIG_DEPTH}}}", text, re.MULTILINE):
        raise RecursionError  # a long dotted key, on which tomllib takes quadratic time and memory
    text += "\n"
    try:
        return tomllib.loads(text) if suffix == ".toml" else json.loads(text, object_pairs_hook=fold_keys)
    except (tomllib.TOMLDecodeError, json.JSONDecodeError) as error:
        # These parsers give a position only; the line shows the key.
        position = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(position[1]) - 1].strip()[:80] if position else ""
        hint = "; decimals take a point, not a comma" if re.search(r"\d,\d", line) else ""
        raise InputError(f"not valid {suffix[1:].upper()}: {error}: {line!r}{hint}") from None


def _check_commas(text: str) -> None:
    """`[1,5, 2,5]` is a valid list of four numbers in every format, but its author meant two."""
    text = re.sub(r"#.*", "", text)
    for found in re.finditer(r"\[[^][]*\]", text):
        if re.search(r"(?<![\d.])\d+,\d+(?![\d.])", found[0]) and re.search(r",\s", found[0]):
            line = text[text.rfind("\n", 0, found.start()) + 1 : found.end()].strip()[-120:]
            raise InputError(f"{line!r}: ambiguous commas; expected a point in decimals and a space after each comma")


def _lower_keys(value: Any, depth: int = 0) -> Any:
    if depth > limits.CONFIG_DEPTH:
        raise InputError(f"nested deeper than {limits.CONFIG_DEPTH} levels")
    if isinstance(value, dict):
        return fold_keys((key, _lower_keys(item, depth + 1)) for key, item in value.items())
    if isinstance(value, list):
        return [_lower_keys(item, depth + 1) for item in value]
    return value
