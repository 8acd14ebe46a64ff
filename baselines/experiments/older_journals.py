"""Converting a sweep's journal from the formats of earlier releases, and telling their draws from today's."""

import json
from typing import Any

from baselines.evaluation.evaluation_set import EvaluationSet
from jcsmc_gym import limits
from jcsmc_gym.envs.options import EnvOptions

# These solvers have been accelerated by default since format 1, so their draws from then are of another policy.
_SINCE_ACCELERATED = ("wmmse:", "admm:", "exhaustive:", "bs-only:", "cs-only:", "random-offloading:")


def upgrade(header: dict[str, Any], rows: list[dict[str, Any]]) -> None:
    """Change the header's settings and the rows, in place, to what today's format would hold."""
    settings = header["settings"]
    if header["format_version"] == 1:
        _move_policies_to_rows(settings, rows)
    if header["format_version"] < 3:
        for row in rows:
            row["broken"] = 0
    # Earlier releases could not extend a sweep, and so counted these among its settings.
    settings.pop("values", None)
    settings.pop("draws", None)


def _move_policies_to_rows(settings: dict[str, Any], rows: list[dict[str, Any]]) -> None:
    """Identify the policy in each row. Format 1 identified the policies only once, among the settings."""
    policies = settings.pop("policies", {})
    usual_offloading = settings.pop("offloading", None)
    identities = {}
    for series, (source, env) in policies.items():
        offloading = env.get("offloading", usual_offloading)
        identities[series] = f"{source}:{offloading}"

    for row in rows:
        series = json.loads(row["task"])[1]
        identity = identities.get(series, "")
        if identity.startswith(_SINCE_ACCELERATED) and "tolerance=" not in identity:
            identity += ":plain"
        row["by"] = identity


# Where an earlier release computed a draw in another way, today's `by` has a mark that its rows lack. They then match
# no draw, and are drawn again.


def many_users_mark(eval_set: EvaluationSet) -> str:
    """The mark for so many users that release 0.1.0 stored a partial decision as their binary optimum."""
    if eval_set.scenario.n_users > limits.EXACT_BINARY_USERS:
        return ":many"
    return ""


def warm_up_mark(eval_set: EvaluationSet) -> str:
    """The mark for episodes with deadlines, which earlier releases counted from their first slot on."""
    if eval_set.longest_deadline_slots:
        return f":warm-up {eval_set.warm_up_slots}"
    return ""


def checked_reference_mark(env: EnvOptions) -> str:
    """The mark for the reference under a user's extensions. Earlier releases did not check if they made it violate."""
    if env.extensions:
        return ":checked"
    return ""
