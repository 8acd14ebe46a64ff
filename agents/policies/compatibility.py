"""Which scenarios and envs an agent of a training config can be run in."""

from functools import lru_cache
from typing import Any

from jcsmc_gym import Family, Scenario
from jcsmc_gym.dynamics.estimation import has_perfect_csi
from jcsmc_gym.envs.extensions.probe import describe_extensions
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
    options = ["tasks", "offloading", *["queues"] * (not shared), "beam", "observation", "power_control"]
    values += [(key, getattr(config.env, key), getattr(env, key)) for key in options]
    if config.env.beam == "structured" and not shared:  # the margin is an action only with imperfect CSI
        words = {True: "perfect", False: "imperfect"}
        values.append(("CSI", words[has_perfect_csi(own)], words[has_perfect_csi(scenario)]))
    own_names, names = ([ref.attribute for ref in each.extensions] for each in (config.env, env))
    values.append(("extensions", own_names, names))
    if names and names == own_names and all(ref.value is not None for ref in env.extensions):
        values.append(("the extensions' sizes", _sizes_text(own, config.env), _sizes_text(scenario, env)))
    return [f"{key} is {given}, but it was trained with {own}" for key, own, given in values if own != given]


def _sizes_text(scenario: Scenario, env: EnvOptions) -> str:
    sizes = [(*each.action_entries, *each.observed_entries) for each in describe_extensions(scenario, env).own]
    return " and ".join("{} + {}K in the action, {} + {}K in the observation".format(*each) for each in sizes)


@lru_cache(8)
def largest_in(family: Family, base: Scenario) -> Scenario:
    """It has the most users and, if any of the family's scenarios has imperfect CSI, a margin among its actions."""
    scenarios = family.extremes(base)
    largest = max(scenarios, key=lambda scenario: (scenario.n_users, scenario.n_antennas))
    lacks_margin = has_perfect_csi(largest) and not all(map(has_perfect_csi, scenarios))
    return largest.replace(csi_error_variance=1) if lacks_margin else largest
