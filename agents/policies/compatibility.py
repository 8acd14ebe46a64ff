"""Which scenarios and envs an agent of a training config can play."""

from functools import lru_cache
from typing import Any

from jcsmc_gym import Family, Scenario
from jcsmc_gym.dynamics.estimation import has_perfect_csi
from jcsmc_gym.envs.options import EnvOptions


def incompatibilities(config: Any, scenario: Scenario, env: EnvOptions) -> list[str]:
    """Each way in which the env's observations or actions would mean something else to the agent."""
    own, full, shared = config.largest_scenario, config.env.observation == "full", config.policy == "shared"
    sizes = {
        "n_users": not shared,
        "n_antennas": full or (config.env.beam == "antenna" and config.offloading_only is None),
        "n_clutter": full or config.env.beam == "subspace",
    }
    values = [(key, getattr(own, key), getattr(scenario, key)) for key, matters in sizes.items() if matters]
    options = ["offloading", *["queues"] * (not shared), "beam", "observation"]
    values += [(key, getattr(config.env, key), getattr(env, key)) for key in options]
    if config.env.beam == "structured" and not shared:  # the margin is an action only with imperfect knowledge
        words = {True: "perfect", False: "imperfect"}
        values.append(("knowledge", words[has_perfect_csi(own)], words[has_perfect_csi(scenario)]))
    return [f"{key} is {given}, but it was trained with {own}" for key, own, given in values if own != given]


@lru_cache(8)
def largest_member(family: Family, base: Scenario) -> Scenario:
    """It has the most users and, if any member has one, a margin among its actions."""
    members = family.extremes(base)
    largest_scenario = max(members, key=lambda member: (member.n_users, member.n_antennas))
    return (
        largest_scenario
        if all(map(has_perfect_csi, members)) or not has_perfect_csi(largest_scenario)
        else largest_scenario.replace(csi_error_variance=1)
    )
