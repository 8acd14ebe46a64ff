"""The one rule for a user's `update` and `change_links`: each changes causes, and the effects are computed again."""

import numpy as np

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.stages.workload import Workload
from jcsmc_gym.errors import InputError
from jcsmc_gym.physics.algebra import Real
from jcsmc_gym.physics.receiver import USER_POWER
from jcsmc_gym.physics.slot import Info, meets_threshold

LINK_RATES = ("uplink_rate_mbps", "cloud_link_mbps")  # by the time of `update`, they are only reported
_POWERS = ("beam_power_w", "cpu_power_w", USER_POWER)
_ROUNDED_ZERO = -1e-12


def apply_changes(info: Info, changes: Info, workload: Workload, scenario: Scenario, weights: Real) -> None:
    """Put the values that an extension has set into the info, together with their consequences."""
    causes = {key: values for key, values in changes.items() if key not in workload.following_keys}
    changed_causes = {key: values for key, values in causes.items() if key in info}  # the others are new keys
    _refuse_negative(changed_causes, workload)
    before = dict(info)
    info |= causes

    if "sensing_sinr_db" in causes and "sensing_ok" not in causes:
        info["sensing_ok"] = meets_threshold(scenario, info["sensing_sinr_db"])
    if causes.keys() & workload.rate_keys:
        workload.cut_to_backlog(info)
        if "rate_mbps" not in causes:  # a workload that defines it otherwise replaces it in `revise`
            computed_mbps = info["bs_rate_mbps"] + info["cloud_rate_mbps"]
            info["rate_mbps"] = (weights * computed_mbps).sum(-1)
    if causes.keys() & workload.power_keys and "spent_j" not in causes:
        other_uses_j = before["spent_j"] - workload.energy_spent_j(before)  # as set by the extensions before this one
        info["spent_j"] = np.maximum(workload.energy_spent_j(info) + other_uses_j, 0)
    if causes.keys() & _cause_keys(workload):
        workload.revise(info)

    for key in sorted(changes.keys() & workload.following_keys):
        if not np.array_equal(changes[key], info[key]):
            raise InputError(
                f"set info[{key!r}], which the env computes from the action, the arrivals and other keys; change "
                f"{', '.join(_cause_keys(workload))} instead, or report your value under a key of your own"
            )


def apply_link_changes(links: Info, changed: Info, sets_sensing_ok: bool, scenario: Scenario) -> None:
    """Put the values that an extension's `change_links` has left into the links."""
    for key in LINK_RATES:
        lowest = changed[key].min()
        if lowest < _ROUNDED_ZERO:
            raise InputError(
                f"set links[{key!r}] to {lowest:.3g}; expected no negative rate, so use np.maximum(..., 0)"
            )
        links[key] = np.maximum(changed[key], 0)

    sensing_ok = changed["sensing_ok"].astype(bool)
    if not (sets_sensing_ok or (sensing_ok != links["sensing_ok"]).any()):
        has_new_sinr = changed["sensing_sinr_db"] != links["sensing_sinr_db"]
        sensing_ok = np.where(has_new_sinr, meets_threshold(scenario, changed["sensing_sinr_db"]), sensing_ok)
    links["sensing_sinr_db"] = changed["sensing_sinr_db"]
    links["sensing_ok"] = sensing_ok


def _cause_keys(workload: Workload) -> tuple[str, ...]:
    """The keys that the end of a slot depends on."""
    if not workload.power_keys:  # there is no battery
        return workload.rate_keys
    return (*workload.rate_keys, *workload.power_keys, "spent_j")


def _refuse_negative(changes: Info, workload: Workload) -> None:
    """`rate_mbps` is not among these keys, since an extension may charge a cost against it."""
    for key in (*_cause_keys(workload), *_POWERS, *LINK_RATES):
        if key not in changes:
            continue
        lowest = changes[key].min()
        if lowest < _ROUNDED_ZERO:
            raise InputError(
                f"set info[{key!r}] to {lowest:.3g}; expected no negative rate, power or energy, so limit it with "
                "np.maximum(..., 0)"
            )
