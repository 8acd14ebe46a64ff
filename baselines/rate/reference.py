"""The reference that every score is measured against: the `optimum` solver on the true channels of the same slots."""

from collections import OrderedDict
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from baselines.evaluation.adapters import solver_policy
from baselines.evaluation.evaluation_set import Episode, EvaluationSet, feasible_slots
from baselines.evaluation.run import join_records, run_episode, same_records
from baselines.evaluation.score import EXTENSION_VIOLATES, Record
from baselines.workers.package_changes import package_fingerprint
from baselines.workers.pool import Pool
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.envs.extensions.probe import describe_stages
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.physics.links import SENSING_TOLERANCE_DB

_OPTIMUM = partial(solver_policy, "optimum", {})
_MOST_KEPT = 8


class _Kept(NamedTuple):
    package: str  # its fingerprint at the time, since it may be edited or patched later
    record: Record


_kept_optima: OrderedDict[tuple[EvaluationSet, str], _Kept] = OrderedDict()


def optimum_record(eval_set: EvaluationSet, offloading: str, pool: Pool) -> Record:
    """The `optimum_episode` of all episodes. The last few are kept, since solving takes most of the time."""
    kept: dict[tuple[EvaluationSet, str], _Kept] = _kept_optima
    if _has_user_code(eval_set):  # which may change and keep its name, so the record lasts only as long as this set
        kept = eval_set.kept_optima
    key = (eval_set, offloading)
    package = package_fingerprint()
    if key not in kept or kept[key].package != package:
        env_options = eval_set.options_for(offloading)
        jobs = [partial(optimum_episode, episode, env_options) for episode in eval_set.episodes]
        records = pool.run(jobs, f"optimum ({offloading})", same_records)
        kept[key] = _Kept(package, join_records(records))
        if len(_kept_optima) > _MOST_KEPT:
            _kept_optima.popitem(last=False)
    return kept[key].record


def optimum_episode(episode: Episode, env_options: EnvOptions) -> Record:
    """The optimum's record of one episode, in which "servable" marks the feasible slots."""
    record = run_episode(_OPTIMUM, episode, env_options, sees_truth=True)
    if describe_stages(episode.scenario, env_options):  # something such as an empty battery may make it violate
        record["servable"] = feasible_slots(episode)
    else:
        record["servable"] = record["sensing_ok"]
    if env_options.extensions:
        record[EXTENSION_VIOLATES] = _violated_by_extensions(record, episode, env_options)
    return record


def _has_user_code(eval_set: EvaluationSet) -> bool:
    system = eval_set.system
    return bool(eval_set.function or eval_set.columns or system.extensions or isinstance(system.reward, CallableRef))


def _violated_by_extensions(optimum: Record, episode: Episode, env_options: EnvOptions) -> NDArray[np.bool_]:
    """The optimum's violations in slots that count, except for those that it has without the user's extensions too."""
    violated = optimum["servable"] & ~optimum["sensing_ok"]
    if not violated.any():
        return violated
    plain_options = env_options.replace(extensions=(), reward=None)
    plain = run_episode(_OPTIMUM, replace(episode, columns=()), plain_options, sees_truth=True)
    same_sinr = np.isclose(optimum["sensing_sinr_db"], plain["sensing_sinr_db"], rtol=0, atol=SENSING_TOLERANCE_DB)
    violated_anyway = ~plain["sensing_ok"] & same_sinr
    return violated & ~violated_anyway
