"""Running one policy on one episode, or on all episodes of an `EvaluationSet`."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from baselines.evaluation.episode_run import EpisodeRun, OneEpisodeOfBatch
from baselines.evaluation.evaluation_set import Episode, EvaluationSet
from baselines.evaluation.policy import PolicyFactory
from baselines.evaluation.score import Record
from baselines.evaluation.wrapped_network import WrappedNetwork
from baselines.workers.pool import Pool
from jcsmc_gym import InputError
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import EnvFunctionError
from jcsmc_gym.seeds import global_generators

Runnable = PolicyFactory | WrappedNetwork


def run_policy(factory: Runnable, eval_set: EvaluationSet, env_options: EnvOptions, pool: Pool, name: str) -> Record:
    """The records of all episodes as one. `name` is for the progress bar and for errors."""
    jobs = [partial(run_episode, factory, episode, env_options) for episode in eval_set.episodes]
    with naming(name):
        return join_records(pool.run(jobs, name, same_records))


def run_episode(factory: Runnable, episode: Episode, env_options: EnvOptions, sees_truth: bool = False) -> Record:
    """The record of one episode, or of several that run side by side."""
    with global_generators(episode.seed):  # so that what a policy draws depends on the episode alone
        if isinstance(factory, WrappedNetwork):
            return _run_wrapped(factory, episode, env_options)
        policy = factory(episode.scenario, env_options)
        run = EpisodeRun(episode, env_options, sees_truth)
        while not run.is_over:
            run.answer(policy(run.ask()))
        return run.record()


def _run_wrapped(network: WrappedNetwork, episode: Episode, env_options: EnvOptions) -> Record:
    """Wrappers go around one env, so episodes that would run side by side run one after the other."""
    records = []
    for run in _single_runs(episode, env_options):
        network.play(run, episode.scenario, env_options)
        records.append(run.record())
    return join_records(records)


def _single_runs(episode: Episode, env_options: EnvOptions) -> Iterator[EpisodeRun]:
    if not episode.is_batch:
        yield EpisodeRun(episode, env_options)
        return
    (n_episodes,) = episode.shape
    for index in range(n_episodes):
        yield OneEpisodeOfBatch(episode, env_options, index)


def join_records(records: list[Record]) -> Record:
    """The values of all records in order, with the beampattern of the first."""
    joined = {}
    for name in records[0]:
        joined[name] = np.concatenate([record[name] for record in records])
    joined["pattern"] = records[0]["pattern"]
    return joined


def same_records(first: Record, second: Record) -> bool:
    """Whether two runs agree, up to the last digits, in which a cluster's processors may differ."""
    names = first.keys() - {"decision_ms", "pattern"}
    return all(np.allclose(first[name], second[name], rtol=1e-6) for name in names)


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Say in an error which policy it is about."""
    try:
        yield
    except EnvFunctionError:  # of the user's reward, channels or extension, and so of no policy
        raise
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except Exception as error:
        if not getattr(error, "__notes__", None):
            error.add_note(f"This was raised by the policy {name!r}.")
        raise
