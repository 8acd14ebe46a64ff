"""Action mappings: from an agent's action to the decision that it stands for."""

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.actions.base import ActionMapping
from jcsmc_gym.envs.actions.direct import DirectActions
from jcsmc_gym.envs.actions.structured import StructuredActions
from jcsmc_gym.envs.options import EnvOptions


def actions_for(scenario: Scenario, options: EnvOptions) -> ActionMapping:
    """The mapping that the option `beam` asks for."""
    return (StructuredActions if options.beam == "structured" else DirectActions)(scenario, options)
