"""YAML with every scalar left as text.

YAML 1.1 guesses types, and guesses badly: `010` is 8, `1:30` is 90, `no` is false and `1e-32` is text.
Here the setting that receives a value decides what it means. No tag is ever constructed.
"""

from collections.abc import Iterator
from itertools import count

import yaml

from jcsmc_gym import limits
from jcsmc_gym.errors import InputError

_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "seq", "map")}

_NULL_WORDS = ("", "~", "null")


def parse_yaml(text: str) -> object:
    """The value of a YAML text, made of mappings, lists, strings and None."""
    try:
        _check_size(text)
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        raise InputError(f"not valid YAML{_place_of(error, text)}: {error.problem}") from None
    except yaml.YAMLError as error:
        first_line = str(error).splitlines()[0]
        raise InputError(f"not valid YAML: {first_line}") from None
    if root is None:
        return None
    return _value_of(root, key="value", depth=0, value_counter=count())


def _place_of(error: yaml.MarkedYAMLError, text: str) -> str:
    """The words of a message that number and quote the faulty line, if the parser knows it."""
    if error.problem_mark is None:
        return ""
    line_index = error.problem_mark.line
    line = text.split("\n")[line_index].strip()
    return f" at line {line_index + 1} ({line[:80]!r})"


def _check_size(text: str) -> None:
    """Refuse a text that is too deep or too long. The parser's events are read lazily, so no tree is built."""
    depth = 0
    for n_events, event in enumerate(yaml.parse(text, Loader=yaml.BaseLoader)):
        if isinstance(event, yaml.CollectionStartEvent):
            depth += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            depth -= 1
        _check_limits(depth, n_events)


def _check_limits(depth: int, n_values: int) -> None:
    if depth > limits.CONFIG_DEPTH:
        raise InputError(f"nested deeper than {limits.CONFIG_DEPTH} levels")
    if n_values > limits.CONFIG_VALUES:
        raise InputError(f"more than {limits.CONFIG_VALUES:,} values, counting those that aliases repeat")


def _value_of(node: yaml.Node, key: str, depth: int, value_counter: Iterator[int]) -> object:
    """The plain value of a node under this key. The limits are checked again, because aliases repeat values."""
    _check_limits(depth, next(value_counter))
    if node.tag not in _PLAIN_TAGS:
        raise InputError(f"{key}: the tag {node.tag} is not allowed; expected a plain value")
    if isinstance(node, yaml.ScalarNode):
        is_unquoted = not node.style
        if is_unquoted and node.value.lower() in _NULL_WORDS:
            return None
        return node.value
    if isinstance(node, yaml.SequenceNode):
        return [_value_of(item, key, depth + 1, value_counter) for item in node.value]
    return _mapping_of(node, depth, value_counter)


def _mapping_of(node: yaml.Node, depth: int, value_counter: Iterator[int]) -> dict[str, object]:
    mapping: dict[str, object] = {}
    for key_node, value_node in node.value:
        line_number = key_node.start_mark.line + 1
        if not isinstance(key_node, yaml.ScalarNode):
            raise InputError(f"line {line_number}: expected a name as the key")
        key = key_node.value
        if key in mapping:
            raise InputError(f"{key}: the key is repeated at line {line_number}")
        mapping[key] = _value_of(value_node, key, depth + 1, value_counter)

    merged = mapping.pop("<<", {})  # YAML's key for taking over the entries of another mapping
    if not isinstance(merged, dict):
        raise InputError("<<: expected one mapping to merge")
    return merged | mapping
