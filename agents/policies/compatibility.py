"""Which scenarios and envs an agent of a training config can be run in."""

from typing import NamedTuple

from agents.training.config_fields import TrainFields
from jcsmc_gym import Scenario
from jcsmc_gym.dynamics.estimation import has_perfect_csi
from jcsmc_gym.envs.extensions.probe import describe_stages
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.registry import SECTIONS


class _Setting(NamedTuple):
    """Something that must be the same in an env as in training."""

    name: str
    trained: object
    given: object


def incompatibilities(config: TrainFields, scenario: Scenario, env: EnvOptions) -> list[str]:
    """Each way in which the env's observations or actions would mean something else to the agent."""
    trained_in = config.largest_scenario
    settings = []
    for name in _fixed_sizes(config):
        settings.append(_Setting(name, getattr(trained_in, name), getattr(scenario, name)))
    for name in _fixed_options(config):
        settings.append(_Setting(name, getattr(config.env, name), getattr(env, name)))
    if config.env.beam == "structured" and config.policy != "shared":  # the margin is an action only with imperfect CSI
        settings.append(_Setting("CSI", _csi_text(trained_in), _csi_text(scenario)))

    trained_extensions = [ref.attribute for ref in config.env.extensions]
    given_extensions = [ref.attribute for ref in env.extensions]
    settings.append(_Setting("extensions", trained_extensions, given_extensions))
    has_their_code = all(ref.value is not None for ref in env.extensions)
    if given_extensions and given_extensions == trained_extensions and has_their_code:
        trained_sizes = _sizes_text(trained_in, config.env)
        settings.append(_Setting("the extensions' sizes", trained_sizes, _sizes_text(scenario, env)))

    differing = [setting for setting in settings if setting.trained != setting.given]
    return [f"{name} is {given}, but it was trained with {trained}" for name, trained, given in differing]


def _fixed_sizes(config: TrainFields) -> list[str]:
    """The scenario's sizes on which the network's inputs or outputs depend."""
    observes_channels = config.env.observation == "full"
    acts_on_antennas = config.env.beam == "antenna" and config.offloading_only is None
    names = []
    if config.policy != "shared":
        names.append("n_users")
    if observes_channels or acts_on_antennas:
        names.append("n_antennas")
    if observes_channels or config.env.beam == "subspace":
        names.append("n_clutter")
    return names


def _fixed_options(config: TrainFields) -> list[str]:
    """The env's options on which the meaning of the network's inputs or outputs depends."""
    names = [*SECTIONS, "offloading", "queues", "beam", "observation", "power_control"]
    if config.policy == "shared":
        names.remove("queues")
    return names


def _csi_text(scenario: Scenario) -> str:
    return "perfect" if has_perfect_csi(scenario) else "imperfect"


def _sizes_text(scenario: Scenario, env: EnvOptions) -> str:
    texts = []
    for extension in describe_stages(scenario, env).extensions:
        action = extension.action_entries
        observed = extension.observed_entries
        texts.append(
            f"{action.slot} + {action.user}K in the action, {observed.slot} + {observed.user}K in the observation"
        )
    return " and ".join(texts)
