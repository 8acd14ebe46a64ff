"""YAML with every scalar left as text.

YAML 1.1 guesses types, and guesses badly: `010` is 8, `1:30` is 90, `no` is false and `1e-32` is text.
Here the setting that receives a value decides what it means. No tag is ever constructed.
"""

from itertools import count
from typing import Any

import yaml

from jcsmc_gym import limits
from jcsmc_gym.errors import InputError

_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "seq", "map")}


def parse_yaml(text: str) -> Any:
    try:
        _check_size(text)
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        where = f" at line {mark.line + 1} ({text.split(chr(10))[mark.line].strip()[:80]!r})" if mark else ""
        raise InputError(f"not valid YAML{where}: {error.problem}") from None
    except yaml.YAMLError as error:
        raise InputError(f"not valid YAML: {str(error).splitlines()[0]}") from None
    return None if root is None else _build(root, "value", 0, count())


def _check_size(text: str) -> None:
    """Stop on the token stream, which is read lazily, before a tree is built."""
    depth = 0
    for seen, event in enumerate(yaml.parse(text, Loader=yaml.BaseLoader)):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        _check_limits(depth, seen)


def _check_limits(depth: int, seen: int) -> None:
    if depth > limits.CONFIG_DEPTH:
        raise InputError(f"nested deeper than {limits.CONFIG_DEPTH} levels")
    if seen > limits.CONFIG_VALUES:
        raise InputError(f"more than {limits.CONFIG_VALUES:,} values, counting those that aliases repeat")


def _build(node: yaml.Node, key: str, depth: int, seen: count) -> Any:
    _check_limits(depth, next(seen))
    if node.tag not in _PLAIN_TAGS:
        raise InputError(f"{key}: the tag {node.tag} is not allowed; expected a plain value")
    if isinstance(node, yaml.ScalarNode):
        return None if not node.style and node.value.lower() in ("", "~", "null") else node.value
    if isinstance(node, yaml.SequenceNode):
        return [_build(item, key, depth + 1, seen) for item in node.value]
    mapping: dict[str, Any] = {}
    for name, value in node.value:
        if not isinstance(name, yaml.ScalarNode):
            raise InputError(f"line {name.start_mark.line + 1}: expected a name as the key")
        if name.value in mapping:
            raise InputError(f"{name.value}: the key is repeated at line {name.start_mark.line + 1}")
        mapping[name.value] = _build(value, name.value, depth + 1, seen)
    merged = mapping.pop("<<", {})
    if not isinstance(merged, dict):
        raise InputError("<<: expected one mapping to merge")
    return merged | mapping
