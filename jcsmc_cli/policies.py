"""Policies as the command line writes them: [LABEL=]POLICY[:OPTION=VALUE]."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jcsmc_cli.options import refuse
from jcsmc_cli.user_code import load_if_code

if TYPE_CHECKING:
    from baselines.evaluation.policy_groups import PolicyGroup
    from jcsmc_cli.channel_flags import ChannelSource
    from jcsmc_gym.config.callable_ref import CallableRef


def policy_groups(
    texts: list[str] | None,
    code: Sequence[object] = (),
    reward: "str | CallableRef | None" = None,
    channels: "ChannelSource" = None,
    curves: bool = False,
    env: str | None = None,
) -> list["PolicyGroup"]:
    """Load the policies that the command line names.

    Args:
        texts: One argument for each policy.
        code: The user's modules, functions and classes, which a run may name.
        reward: The chosen reward, which stands in for a function that a run names.
        channels: The chosen channels, which do so too.
        curves: Whether to read the runs' learning curves.
        env: The env that files saved by plain SB3 are for, as ID[:KEY=VALUE,...].
    """
    from agents.storage import saved_agents

    policies = {label: load_policy(text) for label, text in by_label("POLICY", texts).items()}
    with_env = {}
    if env is not None:
        keywords = _env_keywords(env)
        with_env = {label: (policy, keywords) for label, policy in policies.items() if _is_plain_sb3(policy)}
        if not with_env:
            refuse("--env: it is for a .zip that Stable-Baselines3 itself saved, and no policy is one; leave it out")
        policies |= with_env
    if not policies:
        return []
    groups = saved_agents.policy_groups(policies, code, reward, channels, curves)
    if env is None or "scenario=" in env:
        return groups
    return [_for_any_scenario(group) if group.name in with_env else group for group in groups]


def reference_of(
    text: str | None, labels: Collection[str], load: Callable[[list[str]], list["PolicyGroup"]]
) -> "str | PolicyGroup | None":
    """Return what --reference names: one of the policies' `labels`, or a further policy, which `load` loads."""
    if text is None or text in labels:
        return text
    return load([text])[0]


def _for_any_scenario(group: "PolicyGroup") -> "PolicyGroup":
    """An id's scenario is only a default, so `--scenario` and `--set` may replace it without a warning."""
    members = []
    for member in group.members:
        asks_for = tuple(key for key in member.asks_for if key != "scenario")
        members.append(replace(member, asks_for=asks_for))
    return replace(group, members=members)


def _env_keywords(text: str) -> dict[str, Any]:
    """Return an env's keywords from ID[:KEY=VALUE,...], with defaults, so that the spaces need not be guessed."""
    import gymnasium as gym

    from baselines.policies import parse_spec
    from jcsmc_gym.envs.options import EnvOptions
    from jcsmc_gym.errors import unknown

    env_id, typed_keywords = parse_spec(text.removeprefix("jcsmc_gym:"))
    known_ids = [name for name in gym.registry if name.startswith("JCSMC-")]
    if env_id not in known_ids:
        raise unknown("id for --env", env_id, known_ids)
    registered: dict[str, Any] = {"scenario": "paper"} | gym.spec(env_id).kwargs
    options = EnvOptions(**{key: value for key, value in registered.items() if key != "scenario"})
    defaults = {"beam": options.beam, "observation": options.observation, "power_control": options.power_control}
    return registered | defaults | typed_keywords


def by_label(kind: str, texts: list[str] | None) -> dict[str, str]:
    """Return the values of arguments of the form [LABEL=]VALUE by their labels. Messages call a value `kind`."""
    pairs = [_split_label(text, kind) for text in texts or []]
    labels = [label for label, _ in pairs]
    if len(set(labels)) < len(labels):
        refuse(f"expected each with its own name, got {labels}; write LABEL={kind}")
    return dict(pairs)


def _split_label(text: str, kind: str) -> tuple[str, str]:
    """Return the label and the value. A value without a label is its own label."""
    from baselines.policies import split_spec

    before_options, _ = split_spec(text)
    if "=" not in before_options or Path(before_options).exists():
        return text, text
    sign = _end_of_label(before_options)
    label = text[:sign].strip()
    value = text[sign + 1 :].strip()
    if not label or not value:
        refuse(f"{text}: expected LABEL={kind}")
    return label, value


def _end_of_label(text: str) -> int:
    """Return the index of the first equals sign that an existing path follows, or else of the last one."""
    for index, character in enumerate(text):
        if character == "=" and Path(text[index + 1 :]).exists():
            return index
    return text.rindex("=")


def load_policy(text: str) -> Any:
    """Return the policy as `agents.evaluate` takes it, with any code that the text names loaded."""
    from baselines.evaluation.problem import all_baselines
    from baselines.policies import parse_spec
    from jcsmc_gym import user_code

    source, options = parse_spec(text)
    baseline = source.partition(":")[0]
    if baseline in all_baselines() and source != baseline:
        refuse(f"{text}: expected options as key=value, such as {baseline}:offloading=binary")
    rule = options.get("rule")
    has_own_rule = isinstance(rule, str) and user_code.names_code(rule)
    if has_own_rule:
        options["rule"] = load_if_code("rule", rule)

    if user_code.names_code(source):
        function = user_code.load(source)
        if options:
            return function, options
        return function
    if has_own_rule:
        return _without_rule(source, text), {"rule": options["rule"]}
    if source.lower().endswith(".py"):
        refuse(f"{source}: expected the function's name too, as in {source}:my_function")
    return text


def _without_rule(source: str, text: str) -> str:
    """Return SOURCE[:OPTIONS] with all the text's options but `rule`."""
    from baselines.policies import split_spec

    _, options = split_spec(text)
    others = [option for option in options if not option.strip().lower().startswith("rule=")]
    return f"{source}:{','.join(others)}".removesuffix(":")


def _is_plain_sb3(policy: object) -> bool:
    from agents.storage.model_files import is_plain_sb3
    from baselines.policies import split_spec

    if not isinstance(policy, str):
        return False
    source, _ = split_spec(policy)
    path = Path(source).expanduser()
    return path.is_file() and is_plain_sb3(path)
