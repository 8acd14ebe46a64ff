"""A policy that has been fitted to the slots of an evaluation, and is ready to run."""

from typing import NamedTuple

from baselines.evaluation.evaluation_set import Episode, EvaluationSet
from baselines.evaluation.problem import evaluation_of
from baselines.evaluation.run import Runnable, run_episode, run_policy
from baselines.evaluation.score import EXTENSION_VIOLATES, Record
from baselines.evaluation.wrapped_network import WrappedNetwork
from baselines.workers.pool import Pool
from jcsmc_gym import InputError
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.errors import warn


class ResolvedPolicy(NamedTuple):
    """`factories` and `envs` have one entry for each training seed."""

    name: str
    factories: list[Runnable]
    options_by_seed: list[EnvOptions]
    offloading: str
    offloading_assumed: bool  # it is a user's function, and nobody said which mode it is for
    is_network: bool
    is_batched: bool  # one call decides all episodes that run side by side
    repeats: str  # the problem's own reference that has the same record, or ""
    meets_threshold: bool  # by construction, in every feasible slot

    def run(self, eval_set: EvaluationSet, pool: Pool) -> list[Record]:
        """A record of all episodes for each training seed."""
        if self.repeats:
            record = dict(evaluation_of(eval_set.system).reference(self.repeats, eval_set, self.offloading, pool))
            record.pop(EXTENSION_VIOLATES, None)
            return [record] * len(self.options_by_seed)
        if self.is_network:  # it is too fast to gain from workers, and `ignored_changes` reads what it notes here
            pool = Pool(workers=1, progress=pool.progress)
        records = []
        for factory, env_options in zip(self.factories, self.options_by_seed, strict=True):
            records.append(run_policy(factory, eval_set, env_options, pool, self.name))
        return records

    def run_episode(self, episode: Episode) -> list[Record]:
        """A record of one episode for each training seed."""
        return [
            run_episode(factory, episode, env_options)
            for factory, env_options in zip(self.factories, self.options_by_seed, strict=True)
        ]

    def try_without_extensions(self, eval_set: EvaluationSet) -> None:
        """The user's reward or columns may read what an extension adds. That must fail before other policies run."""
        if eval_set.system.extensions and not self.options_by_seed[0].extensions:
            try:
                run_episode(self.factories[0], eval_set.episodes[0].shortened(), self.options_by_seed[0])
            except KeyError as error:
                raise InputError(
                    f"{self.name}: it runs without the extensions, so its info has no {error}; read that with info.get"
                ) from error

    def warn_if_binary(self, records: list[Record]) -> None:
        """A binary optimiser loses about a sixth when it is scored against the partial optimum."""
        if not (self.offloading_assumed and records):
            return
        if not any(record["splits"].any() for record in records):
            warn(
                f"{self.name}: all its shares are 0 or 1, yet it is compared with the partial optimum; "
                "say which is meant with offloading (--offloading binary)"
            )

    def ignored_changes(self) -> list[str]:
        """What its wrappers were seen to change besides observations and actions, once it has run."""
        ignored: set[str] = set()
        for factory in self.factories:
            if isinstance(factory, WrappedNetwork):
                ignored |= factory.ignored
        return sorted(ignored)
