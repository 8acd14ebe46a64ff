"""All policies run in the same systems. A policy that asks for its own is never run in another in silence."""

from collections.abc import Mapping
from typing import Any

from baselines.evaluation.policy_groups import Member, PolicyGroup, members_of
from baselines.evaluation.training_context import TrainingContext, channels_identity
from baselines.workers.fingerprint import fingerprint
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import warn
from jcsmc_gym.registry import SECTIONS

_WAYS_ON = {
    "scenario": "run all policies in each scenario with systems= (--system), as in {'SDMA': {'access': 'sdma'}}",
    "extensions": (
        "pass extensions to the call itself, and give the rule 'off' to the policies that run without them, or run "
        "all policies with and without them by systems= (--system)"
    ),
    "channels": "call evaluate once for each, and pass channels to that call",
    "queues": "call evaluate once with queues and once without, with the same seed",
}


def check_one_system(
    groups: list[PolicyGroup], scenario: Scenario, system: EnvOptions, named: Mapping[str, Any]
) -> None:
    """Refuse a pair (policy, env) whose setting would be replaced, or would be forced on the other rows.

    `scenario` and `system` are those chosen for all rows. `named` has the caller's own arguments, or None for each.
    """
    defaults = _settings_of(TrainingContext(Scenario()))
    chosen = _settings_of(TrainingContext(scenario, dict(system), named["channels"]))
    all_members = members_of(groups)
    for group in groups:
        for member in group.members:
            for key in member.asks_for:
                own = _settings_of(member.context)[key]
                is_callers = named.get(key) is not None
                # Without channels of the caller's, the policies' own are used, or a warning says why not.
                is_replaced = own != chosen[key] and (key != "channels" or is_callers)
                if is_replaced:
                    _report_replaced(group.name, member, key)
                elif not member.is_network and not is_callers and own != defaults[key]:
                    _check_not_forced(group.name, member, all_members, key)


def check_alike(options_by_system: Mapping[str, EnvOptions]) -> None:
    """Refuse systems whose results would not have the same columns."""
    for flag in (*SECTIONS, "queues"):
        having = [label for label, options in options_by_system.items() if getattr(options, flag)]
        if 0 < len(having) < len(options_by_system):
            raise InputError(
                f"systems: there are {flag} only in {' and '.join(having)}; expected them in all systems or in none, "
                "since they change what is measured"
            )


def _report_replaced(name: str, member: Member, key: str) -> None:
    """An agent may be tried in another setting. A solver's pair can only mean that it is to run in its own."""
    if member.in_pair and not member.is_network:
        raise InputError(
            f"{name}: its pair differs from the evaluation in `{key}`, and all policies run in one system; "
            f"leave `{key}` out of the pair, or {_WAYS_ON[key]}"
        )
    warn(f"{name}: it has its own `{key}`, but all policies share one system, so it is run in that of the evaluation")


def _check_not_forced(name: str, member: Member, all_members: list[Member], key: str) -> None:
    """Baselines are usually run in an agent's setting. If any other policy imposes its own, the caller is told."""
    setting = _settings_of(member.context)[key]
    agreeing = [other for other in all_members if _settings_of(other.context)[key] == setting]
    if len(agreeing) == len(all_members) or any(other.is_network for other in agreeing):
        return
    way_on = f"If that is meant, give it to the whole evaluation. Otherwise {_WAYS_ON[key]}"
    if all(other.baseline and other.in_pair for other in agreeing):
        raise InputError(f"{name}: the `{key}` in its pair would apply to all policies. {way_on}")
    warn(f"{name}: its `{key}` applies to all policies, since they run in one system. {way_on}")


def _settings_of(context: TrainingContext) -> dict[str, object]:
    """The settings that make up a system, each in a form that can be compared."""
    extensions = context.options.get("extensions", ())
    return {
        "scenario": context.scenario,
        "extensions": [fingerprint(ref.value) for ref in extensions],
        "channels": channels_identity(context.channels),
        "queues": context.options.get("queues", False),
    }
