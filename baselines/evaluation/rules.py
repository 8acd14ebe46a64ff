"""Rules: how one policy sets the actions of the user's extensions, such as random phases for an RIS.

A rule is a function of (extension, channels, rng) that replaces the extension's default action, a list with one of
these or None for each extension, or `OFF`, which takes the extensions out of the system.
"""

import inspect
from typing import Any

from jcsmc_gym import InputError, Scenario
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.envs.extensions.probe import describe_extensions
from jcsmc_gym.envs.options import EnvOptions

OFF = "off"


def as_rule(given: Any) -> Any:
    if isinstance(given, list | tuple):
        return tuple(map(as_rule, given))
    if given is None or (isinstance(given, str) and given.strip().lower() == OFF):
        return given and OFF
    function = CallableRef.of(given)
    if function is None:
        raise InputError(f"rule: expected a function of (extension, channels, rng), or {OFF!r}; got {given!r}")
    try:
        inspect.signature(function.get("rule")).bind("extension", "channels", "rng")
    except TypeError as error:
        raise InputError(f"rule: expected {function} to take (extension, channels, rng): {error}") from None
    return function


def under_rule(rule: Any, scenario: Scenario, system: EnvOptions) -> EnvOptions:
    """The system in which a policy with this rule is run."""
    if rule is None:
        return system
    if not system.extensions:
        raise InputError("rule: it is for an extension, but there is none; pass extensions (--extension)")
    if rule == OFF:
        return system.replace(extensions=())
    acting = [any(each.action_entries) for each in describe_extensions(scenario, system).own]
    if not isinstance(rule, tuple):
        if sum(acting) != 1:
            raise InputError(f"rule: {sum(acting)} extensions have an action; expected one, or a list of rules")
        rule = tuple(rule if acts else None for acts in acting)
    if len(rule) != len(acting) or OFF in rule:
        raise InputError(f"rule: expected a function or None for each of the {len(acting)} extensions")
    pairs = zip(system.extensions, rule, strict=True)
    return system.replace(extensions=[ref if own is None else ref.with_rule(own) for ref, own in pairs])


def rule_text(rule: Any) -> str:
    """For a caption."""
    if rule == OFF:
        return "run without the extensions"
    names = [each.attribute for each in (rule if isinstance(rule, tuple) else [rule]) if each is not None]
    return f"under the rule {' and '.join(names)}"
