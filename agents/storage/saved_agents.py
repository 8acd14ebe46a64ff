"""Saved agents as the policies of a comparison, by name or folder."""

import hashlib
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from agents.storage.code_argument import Code, code_as_list
from agents.storage.model_paths import PRETRAINED, model_paths
from baselines.evaluation.policy_groups import PolicyGroup
from baselines.evaluation.problem import all_baselines
from baselines.evaluation.recognise import Policies, to_groups
from baselines.workers.fingerprint import fingerprint
from jcsmc_gym import InputError
from jcsmc_gym.config.fields import Flag
from jcsmc_gym.config.settings import Settings
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.user_code import names_code

if TYPE_CHECKING:
    from agents.training.config import TrainConfig


class _AgentOptions(Settings):
    """The options after the colon in an agent's name."""

    untrained: Flag = False


def policy_groups(
    policies: Policies, code: Code = (), reward: object = None, channels: object = None, curves: bool = False
) -> list[PolicyGroup]:
    """The policies of a comparison, with those that are named as saved agents loaded.

    Args:
        policies: The policies, as `evaluate` takes them.
        code: The user's functions and classes that the runs name.
        reward: A reward that the caller has chosen. The function that a run names is then not needed.
        channels: Likewise for the channels.
        curves: Whether to read the runs' learning curves too.
    """
    return to_groups(policies, partial(_load_named, code=code, reward=reward, channels=channels, curves=curves))


def code_and_extensions(code: Code, extensions: object = None) -> list[object]:
    """The argument `code` as a list. Extensions that the caller has passed are code that a run may name, too."""
    return [*code_as_list(code), *EnvOptions(extensions=extensions).extensions]


def trained_group(label: str, path: Path, config: "TrainConfig") -> PolicyGroup:
    """The policy in a model file whose config, with its code, is at hand."""
    from agents.agent import read_agent

    agent = read_agent(path, lambda _: config)
    digest = _digest([path], config)
    return to_groups({label: path}, lambda *_: ([agent], digest))[0]


def _load_named(
    source: str, options: dict[str, Any], code: Code, reward: object, channels: object, curves: bool
) -> tuple[list[Any], str] | None:
    """The agent of each training seed that a name or a path stands for, and their digest. None for a baseline."""
    if source in (*all_baselines(), *PRETRAINED) and any(Path(source).glob("**/run.json")):
        raise InputError(f"{source}: both a built-in policy and a run folder here; write ./{source} or rename it")
    if source in all_baselines():
        return None
    if names_code(source):
        raise InputError(f"{source}: only the command line loads code by name; import the function and pass it")
    paths = model_paths(source, all_baselines())
    untrained = _AgentOptions(**options).untrained

    from agents.agent import read_agent, untrained_agent  # torch is loaded only for a name that exists
    from agents.storage.model_files import is_plain_sb3
    from agents.storage.plain_models import PlainModel
    from agents.storage.user_code import supplied
    from agents.training.curves import curve_beside

    if is_plain_sb3(paths[0]):
        if untrained:
            raise InputError(f"{source}: untrained=true is for the runs of `jcsmc train`, which store their seed")
        return [PlainModel(paths[0])], _sha256_of(paths[:1])

    supply = partial(supplied, source=source, code=code, reward=reward, channels=channels)
    agents = [read_agent(path, supply) for path in paths]
    settings_but_seed = {agent.config.replace(seed=0, total_steps=1, schedule_steps=None) for agent in agents}
    if len(settings_but_seed) > 1:
        raise InputError(f"{source}: its runs differ in more than the seed; expected them one by one")
    digest = _digest(paths, agents[0].config)
    if untrained:
        return [untrained_agent(agent.config) for agent in agents], f"{digest}:untrained"
    if curves:
        for agent, path in zip(agents, paths, strict=True):
            agent._learning = curve_beside(path)
    return agents, digest


def _digest(paths: list[Path], config: "TrainConfig") -> str:
    """A digest of the model files, and of any classes of the user's, in which the same weights may decide otherwise."""
    digest = _sha256_of(paths)
    is_built_in = isinstance(config.algorithm, str) and isinstance(config.policy, str)
    if is_built_in and not config.policy_kwargs:
        return digest
    return f"{digest}:{fingerprint([config.algorithm, config.policy, config.policy_kwargs])}"


def _sha256_of(paths: list[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
