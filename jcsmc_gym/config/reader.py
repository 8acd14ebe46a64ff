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
_COMMENT = re.compile(r"#.*")
_LONG_DOTTED_KEY = re.compile(rf"^[^#=.\n]*(\.[^#=.,\n]*){{{limits.CONFIG_DEPTH}}}", re.MULTILINE)
_INNERMOST_LIST = re.compile(r"\[[^][]*\]")
_DECIMAL_COMMA = re.compile(r"(?<![\d.])\d+,\d+(?![\d.])")
_SPACED_COMMA = re.compile(r",\s")


def read_mapping(path: Path) -> dict[str, Any]:
    """The settings in a config file, with keys in lower case."""
    suffix = path.suffix.lower()
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    if suffix not in SUFFIXES:
        raise InputError(f"{path}: expected a name that ends in {', '.join(SUFFIXES)}")
    limits.check_bytes(path, path.stat().st_size, limits.CONFIG_BYTES)
    try:
        text = _decode(path.read_bytes())
        data = _parse(text, suffix)
        if data is None:
            raise InputError("the file is empty, or has only comments; write at least one setting into it")
        if not isinstance(data, dict):
            raise InputError("expected `key: value` settings")
        return _lower_keys(data)
    except RecursionError:
        raise InputError(f"{path}: nested deeper than {limits.CONFIG_DEPTH} levels") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def fold_keys(pairs: Iterable[tuple[object, object]]) -> dict[str, Any]:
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
    """Read one value from the command line, by the rules of a YAML file."""
    return _lower_keys(_parse(text, ".yaml"))


def _decode(raw: bytes) -> str:
    """A file's text, in whichever encoding an editor has saved it."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    # Without a mark, UTF-16 shows in the zero byte of its first character.
    if raw[:1] == b"\0":
        return raw.decode("utf-16-be")
    if raw[1:2] == b"\0":
        return raw.decode("utf-16-le")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _parse(text: str, suffix: str) -> object:
    """The value that the text stands for, or None if it has none."""
    text = re.sub(r"\r+\n|\r", "\n", text)
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    without_comments = _COMMENT.sub("", text)
    if not without_comments.strip():  # TOML would read this as a mapping with no keys
        return None
    _check_commas(without_comments)
    if suffix == ".toml":
        return _parse_toml(text + "\n")
    if suffix == ".json":
        return _parse_json(text + "\n")
    return parse_yaml(text)


def _parse_toml(text: str) -> object:
    if _LONG_DOTTED_KEY.search(text):  # tomllib would take quadratic time and memory
        raise RecursionError
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error("TOML", text, error) from None


def _parse_json(text: str) -> object:
    try:
        return json.loads(text, object_pairs_hook=fold_keys)
    except json.JSONDecodeError as error:
        raise _syntax_error("JSON", text, error) from None


def _syntax_error(format_name: str, text: str, error: ValueError) -> InputError:
    """The parser's error with the faulty line quoted, because its position alone does not show the key."""
    line = ""
    position = re.search(r"line (\d+)", str(error))
    if position:
        line_index = int(position[1]) - 1
        line = text.split("\n")[line_index].strip()[:80]
    message = f"not valid {format_name}: {error}: {line!r}"
    if re.search(r"\d,\d", line):
        message += "; decimals take a point, not a comma"
    return InputError(message)


def _check_commas(text: str) -> None:
    """Refuse a list such as `[1,5, 2,5]`. Every format reads it as four numbers, but its author meant two."""
    for found in _INNERMOST_LIST.finditer(text):
        if _DECIMAL_COMMA.search(found[0]) and _SPACED_COMMA.search(found[0]):
            line_start = text.rfind("\n", 0, found.start()) + 1
            line = text[line_start : found.end()].strip()[-120:]
            raise InputError(f"{line!r}: ambiguous commas; expected a point in decimals and a space after each comma")


def _lower_keys(value: object, depth: int = 0) -> Any:
    """A copy of the value in which the keys of every mapping are in lower case."""
    if depth > limits.CONFIG_DEPTH:
        raise InputError(f"nested deeper than {limits.CONFIG_DEPTH} levels")
    if isinstance(value, dict):
        return fold_keys((key, _lower_keys(item, depth + 1)) for key, item in value.items())
    if isinstance(value, list):
        return [_lower_keys(item, depth + 1) for item in value]
    return value
