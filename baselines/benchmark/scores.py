"""From a method's runs to its scores."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from baselines.benchmark import protocol
from baselines.benchmark.classical import reference_of
from baselines.benchmark.runs import Run
from baselines.evaluation.intervals import Interval, mean_of_seeds


def by_env(runs: Sequence[Run]) -> dict[str, list[Run]]:
    """The runs of each env that has any, in the benchmark's order and then by their seeds."""
    ordered = sorted(runs, key=lambda run: run.seed)
    of_each = {env_id: [run for run in ordered if run.env_id == env_id] for env_id in protocol.ENVS}
    return {env_id: own for env_id, own in of_each.items() if own}


def score_of(run: Run) -> float:
    """Its mean return as a share of the best classical baseline's."""
    return run.mean_return / reference_of(run.env_id).mean_return


def score_table(runs: Sequence[Run]) -> pd.DataFrame:
    rows = {}
    for env_id, own in by_env(runs).items():
        score = mean_of_seeds([score_of(run) for run in own])
        reference = reference_of(env_id)
        rows[env_id] = {
            "score": score.value,
            "score_low": score.low,
            "score_high": score.high,
            "violations": np.mean([run.violations for run in own]),
            "episode_return": np.mean([run.mean_return for run in own]),
            "reference": reference.name,
            "reference_return": reference.mean_return,
            "n_seeds": len(own),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("env")


def mean_score(runs: Sequence[Run]) -> Interval:
    """The mean over all seven envs, or NaN if one is missing. Its interval needs the same seeds in all."""
    of_envs = by_env(runs)
    if len(of_envs) < len(protocol.ENVS):
        return Interval(np.nan)
    scores = [[score_of(run) for run in own] for own in of_envs.values()]
    seeds = {tuple(run.seed for run in own) for own in of_envs.values()}
    if len(seeds) > 1:
        return Interval(float(np.mean([np.mean(of_env) for of_env in scores])))
    return mean_of_seeds(np.mean(scores, axis=0))


def curve_table(runs: Sequence[Run]) -> pd.DataFrame:
    """A row for each checkpoint of each run."""
    rows = []
    for run in runs:
        for steps, mean_return in run.curve:
            score = mean_return / reference_of(run.env_id).mean_return
            rows.append((run.env_id, run.seed, int(steps), score))
    return pd.DataFrame(rows, columns=["env", "seed", "steps", "score"]).astype({"score": float})


def departures(runs: Sequence[Run]) -> list[str]:
    """A sentence for each way in which these runs do not follow the protocol."""
    of_envs = by_env(runs)
    sentences = []
    if len(of_envs) < len(protocol.ENVS):
        sentences.append(f"The result has only {len(of_envs)} of the {len(protocol.ENVS)} environments.")
    if any(run.steps is None for run in runs):
        sentences.append("The number of training steps is not known.")
    most_steps = max(run.steps or 0 for run in runs)
    if most_steps > protocol.MOST_COUNTED_STEPS:
        sentences.append(f"Training was over the budget of {protocol.STEPS:,} steps, with up to {most_steps:,}.")
    if any(run.kept for run in runs):
        sentences.append("Some runs were kept from before a change of the training function.")
    has_learnt = most_steps > 0
    seeds_of_envs = [{run.seed for run in own} for own in of_envs.values()]
    if has_learnt and min(map(len, of_envs.values())) < len(protocol.SEEDS):
        sentences.append(f"There are fewer than {len(protocol.SEEDS)} training seeds.")
    elif has_learnt and not all(seeds.issuperset(protocol.SEEDS) for seeds in seeds_of_envs):
        sentences.append("The training seeds are not those of the protocol.")
    return sentences
