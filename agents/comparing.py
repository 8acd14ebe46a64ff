"""`evaluate` and `sweep`: the evaluation in `baselines`, with saved agents let in by name."""

import hashlib
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from agents.model_paths import PRETRAINED, model_paths
from baselines.evaluation.compare import compare
from baselines.evaluation.entrants import Entrant, Policies, enter
from baselines.evaluation.origin import NOTHING_MET
from baselines.evaluation.results.comparison import Comparison
from baselines.policies import POLICIES
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.config.fields import Flag
from jcsmc_gym.config.settings import Settings, Source
from jcsmc_gym.envs.recording import ChannelsLike
from jcsmc_gym.parallel import Pool
from jcsmc_gym.system.family import Family
from jcsmc_gym.user_code import names_code


class _AgentOptions(Settings):
    untrained: Flag = False


def evaluate(
    policies: Policies,
    scenario: Scenario | Source | None = None,
    *,
    family: Family | Source | None = None,
    offloading: str | None = None,
    n_slots: int | None = None,
    seed: int = 0,
    episode_slots: int | None = None,
    channels: ChannelsLike = None,
    bound: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Comparison:
    """Compare policies, given as a list or by name in a mapping.

    A policy is a baseline such as "wmmse:tolerance=3e-4", a shipped agent, a run folder, a function of
    `(scenario, channels)`, an object with `predict`, a list of these (training seeds), or `(policy, env)`.
    Each is scored against the optimum of its own offloading mode. The scenario and the channels default to
    those that the policies were made for, and `n_slots` to 1,000 or all of the channels' test block.
    With a `family`, each episode is played in a scenario of its own.
    With queues, `bound` adds how much of the best possible reward each policy leaves to win.
    """
    pool = Pool(workers, scheduler, progress)
    return compare(
        entrants_of(policies), scenario, family, offloading, n_slots, seed, episode_slots, channels, bound, pool
    )


def sweep(
    field: str,
    values: Sequence[Any],
    policies: Policies,
    out: str | PathLike[str],
    scenario: Scenario | Source | None = None,
    *,
    offloading: str | None = None,
    draws: int = 100,
    seed: int = 0,
    channels: ChannelsLike = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Write sweep.csv, .png and .pdf into `out`, and return the table. It resumes if run again.

    Policies are as in `evaluate`; the optimum on the true channels is added. A draw is one slot, or one
    episode where slots depend on each other.
    """
    from baselines.evaluation.studies.sweep import sweep  # loads matplotlib

    entrants, pool = entrants_of(policies), Pool(workers, scheduler, progress)
    return sweep(field.lower(), values, entrants, Path(out), scenario, offloading, draws, seed, channels, pool)


def entrants_of(policies: Policies) -> list[Entrant]:
    return enter(policies, _saved_agents)


def _saved_agents(source: str, options: dict[str, Any]) -> tuple[list[Any], str] | None:
    if source in (*POLICIES, *PRETRAINED) and any(Path(source).glob("**/run.json")):
        raise InputError(f"{source}: both a built-in policy and a run folder here; write ./{source} or rename it")
    if source in POLICIES:
        return None
    if names_code(source):
        raise InputError(f"{source}: only the command line loads code by name; import the function and pass it")
    paths, untrained = model_paths(source, POLICIES), _AgentOptions(**options).untrained
    from agents.agent import Agent, load  # torch is loaded only for a name that exists
    from agents.models import build_model

    agents = [load(path) for path in paths]
    if len({agent.config.replace(seed=0) for agent in agents}) > 1:
        raise InputError(f"{source}: its runs differ in more than the seed; expected them one by one")
    if untrained:
        agents = [Agent(build_model(agent.config), agent.config.replace(warm_start_slots=0)) for agent in agents]
        for agent in agents:
            agent._met = NOTHING_MET
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
    return agents, digest + ":untrained" * untrained
