"""The kind of actions and of observations that an env's options ask for."""

from jcsmc_gym.envs.actions import Actions
from jcsmc_gym.envs.observations import Observations
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.structured.actions import StructuredActions
from jcsmc_gym.envs.structured.observations import StructuredObservations
from jcsmc_gym.system.scenario import Scenario


def actions_for(scenario: Scenario, options: EnvOptions) -> Actions | StructuredActions:
    return (StructuredActions if options.beam == "structured" else Actions)(scenario, options)


def observations_for(scenario: Scenario, options: EnvOptions) -> Observations | StructuredObservations:
    return (StructuredObservations if options.observation == "structured" else Observations)(scenario, options)
