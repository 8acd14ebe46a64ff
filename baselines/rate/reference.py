"""The problem's own references: `optimum` and `greedy`, each on the true channels of the same slots."""

from collections import OrderedDict
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from baselines.evaluation.adapters import solver_policy
from baselines.evaluation.evaluation_set import Episode, EvaluationSet, feasible_slots
from baselines.evaluation.policy import PolicyInput, PolicyOutput
from baselines.evaluation.run import join_records, run_episode, same_records
from baselines.evaluation.score import EXTENSION_VIOLATES, Record
from baselines.greedy.policy import Greedy
from baselines.solvers.registry import GREEDY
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


_kept_references: OrderedDict[tuple[str, EvaluationSet, str], _Kept] = OrderedDict()


def reference_record(name: str, eval_set: EvaluationSet, offloading: str, pool: Pool) -> Record:
    """The `reference_episode` of all episodes. The last few are kept, since solving takes most of the time."""
    kept: dict[tuple[str, EvaluationSet, str], _Kept] = _kept_references
    if _has_user_code(eval_set):  # which may change and keep its name, so the record lasts only as long as this set
        kept = eval_set.kept_references
    key = (name, eval_set, offloading)
    package = package_fingerprint()
    if key not in kept or kept[key].package != package:
        env_options = eval_set.options_for(offloading)
        jobs = [partial(reference_episode, name, episode, env_options) for episode in eval_set.episodes]
        records = pool.run(jobs, f"{name} ({offloading})", same_records)
        kept[key] = _Kept(package, join_records(records))
        if len(_kept_references) > _MOST_KEPT:
            _kept_references.popitem(last=False)
    return kept[key].record


def reference_episode(name: str, episode: Episode, env_options: EnvOptions) -> Record:
    """The reference's record of one episode, in which "servable" marks the feasible slots."""
    if name == GREEDY:
        return _greedy_episode(episode, env_options)
    return _optimum_episode(episode, env_options)


def _optimum_episode(episode: Episode, env_options: EnvOptions) -> Record:
    record = run_episode(_OPTIMUM, episode, env_options, sees_truth=True)
    if describe_stages(episode.scenario, env_options):  # something such as an empty battery may make it violate
        record["servable"] = feasible_slots(episode)
    else:
        record["servable"] = record["sensing_ok"]
    if env_options.extensions:
        record[EXTENSION_VIOLATES] = _violated_by_extensions(record, episode, env_options)
    return record


def _greedy_episode(episode: Episode, env_options: EnvOptions) -> Record:
    """It maximises the default reward, whatever the user's is, since a score compares computation rates."""
    greedy = Greedy(episode.scenario, env_options.replace(reward=None), {})
    expected_ok = []

    def decide(policy_input: PolicyInput) -> PolicyOutput:
        assert policy_input.trials is not None
        output = greedy(policy_input)
        expected = policy_input.trials().try_decision(output.decisions, output.controls)
        expected_ok.append(expected["sensing_ok"][0])
        return output

    record = run_episode(lambda *_: decide, episode, env_options, sees_truth=True)
    record["servable"] = feasible_slots(episode)
    # A violation that it foresaw is the system's own limit. Any other comes from an extension's random draws.
    record[EXTENSION_VIOLATES] = record["servable"] & np.array(expected_ok) & ~record["sensing_ok"]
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
