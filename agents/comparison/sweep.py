"""Any policies against any scenario field."""

import json
from collections.abc import Callable, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from agents.comparison.entrants import Entrant, Policies, enter, setting_of
from baselines.scoring import baseline_episode, reference_episode, servable_slots
from baselines.study.curves import Study, run_study
from baselines.study.journal import Sample, Task
from jcsmc_gym import InputError, Scenario, limits
from jcsmc_gym.config.settings import Source
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.evaluation.trial import Episode, Record, Trial, actor_of, counted_mbps, play
from jcsmc_gym.parallel import Pool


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
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Write sweep.csv, .png and .pdf into `out`, and return the table. It resumes if run again.

    Policies are as in `evaluate`; the optimum on the true channels is added. A draw is one slot, or one
    episode where slots depend on each other.
    """
    entrants, pool, field = enter(policies), Pool(workers, scheduler, progress), field.lower()
    scenario, offloading, queues = setting_of(entrants, scenario, offloading)
    limits.check_count("draws", draws, limits.DRAWS)
    limits.check_count("values times draws", len(values) * draws, 100 * limits.DRAWS)
    scenarios = [scenario.replace(**{field: value}) for value in values]
    xs = _positions(field, scenarios)
    tasks = []
    for x, each in zip(xs, scenarios, strict=True):
        probe = Trial(each, 1, queues=queues or each.queue is not None)
        length = 1 if probe.independent else probe.length
        episodes = Trial(each, draws * length, seed, queues=probe.queues, episode_slots=length).episodes()
        for series, player in _players(entrants, probe, offloading).items():
            tasks += [
                Task("", series, (x,), draw, partial(_sample, player, episode)) for draw, episode in enumerate(episodes)
            ]
    settings = {"field": field, "values": xs, "draws": draws, "seed": seed, "offloading": offloading}
    settings |= {"scenario": scenario.model_dump(mode="json", exclude_defaults=True)}
    first = Trial(scenarios[0], 1, seed, queues=queues or scenarios[0].queue is not None)
    settings |= {"policies": {entrant.name: _identity(entrant, first, offloading) for entrant in entrants}}
    return run_study("sweep", Study(tasks, {"": field}), settings, Path(out), pool)


def _identity(entrant: Entrant, trial: Trial, offloading: str) -> list[Any]:
    """What a resumed sweep must find unchanged. An object is known by what it does in the first slot."""
    if entrant.source:
        return [entrant.source, entrant.env]
    engine, observation = trial.episodes()[0].start(entrant.env_in(trial.scenario, offloading, trial.queues))
    try:
        actions = [np.round(actor_of(policy)(observation, engine), 5).tolist() for policy in entrant.policies]
    except Exception as error:  # the sweep itself records failures
        return [type(error).__name__, entrant.env]
    return [str(actions), entrant.env]


def _positions(field: str, scenarios: list[Scenario]) -> list[Any]:
    """Each value as the scenario read it: numbers if all are, else text."""
    xs = []
    for scenario in scenarios:
        value: Any = scenario.model_dump(mode="json")
        for key in field.split("."):
            value = value[key]
        xs.append(value[0] if isinstance(value, list) and len(value) == 1 else value)
    if not all(type(x) in (int, float) for x in xs):
        xs = [x if isinstance(x, str) else json.dumps(x) for x in xs]
    if len(set(xs)) < len(xs):
        raise InputError(f"values: expected each once, got {xs}")
    return xs


def _players(entrants: list[Entrant], probe: Trial, offloading: str) -> dict[str, Callable[[Episode], list[Record]]]:
    players: dict[str, Callable[[Episode], list[Record]]] = {}
    envs = [entrant.env_in(probe.scenario, offloading, probe.queues) for entrant in entrants]
    for entrant, env in zip(entrants, envs, strict=True):
        if not entrant.is_reference(probe.scenario):
            players[entrant.name] = partial(_play, entrant, env)
    for env in envs:
        players[f"optimum, {env.offloading}"] = partial(_play, None, probe.env(env.offloading))
    return players


def _play(entrant: Entrant | None, env: EnvOptions, episode: Episode) -> list[Record]:
    if entrant is None:
        return [reference_episode(episode, env)]
    if entrant.baseline is not None:
        return [baseline_episode(entrant.baseline, entrant.options, episode, env)]
    return [play(actor_of(policy), episode, env) for policy in entrant.policies]


def _sample(player: Callable[[Episode], list[Record]], episode: Episode) -> Sample:
    records, servable = player(episode), servable_slots(episode)
    return Sample(
        [float(np.mean([counted_mbps(record)[servable].sum() for record in records]))],
        weight=int(servable.sum()),
        unconverged=sum(int(np.sum(~record["converged"])) for record in records if "converged" in record),
        missed=float(np.mean([np.sum(~record["sensing_ok"][servable]) for record in records])),
    )
