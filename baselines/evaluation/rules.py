"""Rules: how one policy sets the actions of the user's extensions, such as random phases for an RIS.

A rule is a function of (extension, channels, rng) that replaces the extension's default action, a list with one of
these or None for each extension, or `OFF`, which takes the extensions out of the system.
"""

import inspect
from collections.abc import Sequence

from jcsmc_gym import InputError, Scenario
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.envs.extensions.probe import describe_stages
from jcsmc_gym.envs.options import EnvOptions

OFF = "off"
Rule = CallableRef | str | tuple["Rule", ...] | None


def as_rule(given: object) -> Rule:
    """Check what the caller gives as a rule."""
    if given is None:
        return None
    if isinstance(given, list | tuple):
        return tuple(as_rule(each) for each in given)
    if isinstance(given, str) and given.strip().lower() == OFF:
        return OFF
    function = CallableRef.of(given)
    if function is None:
        raise InputError(f"rule: expected a function of (extension, channels, rng), or {OFF!r}; got {given!r}")
    try:
        inspect.signature(function.get("rule")).bind("extension", "channels", "rng")
    except TypeError as error:
        raise InputError(f"rule: expected {function} to take (extension, channels, rng): {error}") from None
    return function


def under_rule(rule: Rule, scenario: Scenario, system: EnvOptions) -> EnvOptions:
    """The system in which a policy with this rule is run."""
    if rule is None:
        return system
    if not system.extensions:
        raise InputError("rule: it is for an extension, but there is none; pass extensions (--extension)")
    if rule == OFF:
        return system.replace(extensions=())
    has_action = [any(each.action_entries) for each in describe_stages(scenario, system).extensions]
    extensions = []
    for ref, own_rule in zip(system.extensions, _rule_of_each(rule, has_action), strict=True):
        if own_rule is not None:
            ref = ref.with_rule(own_rule)
        extensions.append(ref)
    return system.replace(extensions=extensions)


def rule_text(rule: Rule) -> str:
    """The rule in words, for a caption."""
    if rule == OFF:
        return "run without the extensions"
    rules = rule if isinstance(rule, tuple) else (rule,)
    names = [each.attribute for each in rules if isinstance(each, CallableRef)]
    return f"under the rule {' and '.join(names)}"


def _rule_of_each(rule: Rule, has_action: list[bool]) -> Sequence[Rule]:
    """A function or None for each extension. A single function is for the one extension that has an action."""
    if isinstance(rule, tuple):
        if len(rule) != len(has_action) or OFF in rule:
            raise InputError(f"rule: expected a function or None for each of the {len(has_action)} extensions")
        return rule
    n_acting = has_action.count(True)
    if n_acting != 1:
        raise InputError(f"rule: {n_acting} extensions have an action; expected one, or a list of rules")
    rules: list[Rule] = [None] * len(has_action)
    rules[has_action.index(True)] = rule
    return rules
