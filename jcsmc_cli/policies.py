"""Policies as the command line writes them: [LABEL=]POLICY[:OPTION=VALUE]."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from jcsmc_cli.options import refuse
from jcsmc_cli.user_code import loaded

if TYPE_CHECKING:
    from baselines.evaluation.policies import PolicyGroup


def policy_groups(
    texts: list[str], code: Any = (), reward: Any = None, channels: Any = None, curves: bool = False, env: Any = None
) -> list["PolicyGroup"]:
    """`env` holds the keywords of the env that files saved by plain SB3 are for."""
    from agents.storage import saved_agents

    policies = {label: _policy(text) for label, text in labelled("POLICY", texts).items()}
    if env is not None:
        plain = {label: (policy, env) for label, policy in policies.items() if _is_plain_sb3(policy)}
        if not plain:
            refuse("--env: it is for a .zip that Stable-Baselines3 itself saved, and no policy is one; leave it out")
        policies |= plain
    return saved_agents.policy_groups(policies, code, reward, channels, curves) if texts else []


def env_keywords(text: str | None) -> dict[str, Any] | None:
    """The env's keywords from ID[:KEY=VALUE,...]. Defaults are filled in, so that the spaces need not be guessed."""
    if text is None:
        return None
    import gymnasium as gym

    from baselines.policies import parse_spec
    from jcsmc_gym.envs.options import EnvOptions
    from jcsmc_gym.errors import unknown

    env_id, given = parse_spec(text.removeprefix("jcsmc_gym:"))
    ids = [name for name in gym.registry if name.startswith("JCSMC-")]
    if env_id not in ids:
        raise unknown("id for --env", env_id, ids)
    keywords: dict[str, Any] = {"scenario": "paper"} | gym.spec(env_id).kwargs
    options = EnvOptions(**{key: value for key, value in keywords.items() if key != "scenario"})
    return keywords | {key: getattr(options, key) for key in ("beam", "observation", "power_control")} | given


def _is_plain_sb3(policy: Any) -> bool:
    from agents.storage.model_files import is_plain_sb3
    from baselines.policies import split_spec

    path = Path(split_spec(policy)[0]).expanduser() if isinstance(policy, str) else None
    return path is not None and path.is_file() and is_plain_sb3(path)


def labelled(kind: str, texts: list[str]) -> dict[str, str]:
    pairs = [_labelled(text, kind) for text in texts]
    if len(dict(pairs)) < len(pairs):
        refuse(f"expected each with its own name, got {[label for label, _ in pairs]}; write LABEL={kind}")
    return dict(pairs)


def _labelled(text: str, kind: str) -> tuple[str, str]:
    """An equals sign belongs to an option after a colon, or to a path that exists; any other ends a label."""
    from baselines.policies import split_spec

    head = split_spec(text)[0]
    if "=" not in head or Path(head).exists():
        return text, text
    signs = [at for at, char in enumerate(head) if char == "="]
    at = next((at for at in signs if Path(head[at + 1 :]).exists()), signs[-1])
    label, rest = text[:at], text[at + 1 :]
    if not label.strip() or not rest.strip():
        refuse(f"{text}: expected LABEL={kind}")
    return label.strip(), rest.strip()


def _policy(text: str) -> Any:
    from baselines.policies import parse_spec, split_spec
    from baselines.schedulers.registry import BASELINES
    from jcsmc_gym import user_code

    source, options = parse_spec(text)
    if (baseline := source.partition(":")[0]) in BASELINES and source != baseline:
        refuse(f"{text}: expected options as key=value, such as {baseline}:offloading=binary")
    if isinstance(rule := options.get("rule"), str) and user_code.names_code(rule):
        options["rule"] = loaded("rule", rule)
        if not user_code.names_code(source):
            others = [option for option in split_spec(text)[1] if not option.strip().lower().startswith("rule=")]
            return f"{source}:{','.join(others)}".removesuffix(":"), {"rule": options["rule"]}
    if not user_code.names_code(source):
        if source.lower().endswith(".py"):
            refuse(f"{source}: expected the function's name too, as in {source}:my_function")
        return text
    return (user_code.load(source), options) if options else user_code.load(source)
