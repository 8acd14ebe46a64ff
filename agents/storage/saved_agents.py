"""Saved agents as the policies of a comparison, by name or folder."""

import hashlib
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from agents.storage.model_paths import PRETRAINED, model_paths
from baselines.evaluation.policies import Policies, PolicyGroup, to_groups
from baselines.schedulers.registry import BASELINES
from baselines.workers.fingerprint import fingerprint
from jcsmc_gym import Extension, InputError
from jcsmc_gym.config.fields import Flag
from jcsmc_gym.config.settings import Settings
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.user_code import names_code


class _AgentOptions(Settings):
    untrained: Flag = False


def policy_groups(
    policies: Policies, code: Any = (), reward: Any = None, channels: Any = None, curves: bool = False
) -> list[PolicyGroup]:
    """A `reward` or `channels` that the caller has chosen stands in for a function that a run names.

    With `curves`, the runs' learning curves are read too.
    """
    return to_groups(policies, partial(_saved_agents, curves=curves, code=code, reward=reward, channels=channels))


def with_extensions(code: Any, extensions: Any = None) -> list[Any]:
    """The argument `code` as a list. Extensions that the caller has passed are code that a run may name, too."""
    is_one = isinstance(code, ModuleType | Extension) or callable(code)
    return [*([code] if is_one else code), *EnvOptions(extensions=extensions).extensions]


def trained_group(label: str, path: Path, config: Any) -> PolicyGroup:
    """For a model file whose config, with its code, is at hand."""
    from agents.agent import read_agent

    found = [read_agent(path, lambda _: config)], _digest([path], config)
    return to_groups({label: path}, lambda *_: found)[0]


def _saved_agents(source: str, options: dict[str, Any], curves: bool, **given: Any) -> tuple[list[Any], str] | None:
    if source in (*BASELINES, *PRETRAINED) and any(Path(source).glob("**/run.json")):
        raise InputError(f"{source}: both a built-in policy and a run folder here; write ./{source} or rename it")
    if source in BASELINES:
        return None
    if names_code(source):
        raise InputError(f"{source}: only the command line loads code by name; import the function and pass it")
    paths, untrained = model_paths(source, BASELINES), _AgentOptions(**options).untrained
    from agents.agent import read_agent, untrained_agent  # torch is loaded only for a name that exists
    from agents.storage.model_files import is_plain_sb3
    from agents.storage.plain_models import PlainModel
    from agents.storage.user_code import supplied
    from agents.training.curves import curve_beside

    if is_plain_sb3(paths[0]):
        if untrained:
            raise InputError(f"{source}: untrained=true is for the runs of `jcsmc train`, which store their seed")
        return [PlainModel(paths[0])], hashlib.sha256(paths[0].read_bytes()).hexdigest()
    agents = [read_agent(path, partial(supplied, source=source, **given)) for path in paths]
    if len({agent.config.replace(seed=0, total_steps=1, schedule_steps=None) for agent in agents}) > 1:
        raise InputError(f"{source}: its runs differ in more than the seed; expected them one by one")
    for agent, path in zip(agents, paths, strict=True):
        agent._learning = curve_beside(path) if curves and not untrained else None
    digest = _digest(paths, agents[0].config) + ":untrained" * untrained
    return [untrained_agent(agent.config) for agent in agents] if untrained else agents, digest


def _digest(paths: list[Path], config: Any) -> str:
    """Of the weights, and of any classes of the user's, in which the same weights may decide otherwise."""
    own = [config.algorithm, config.policy, config.policy_kwargs]
    has_classes = config.policy_kwargs or not all(isinstance(each, str) for each in own[:2])
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
    return f"{digest}:{fingerprint(own)}" if has_classes else digest
