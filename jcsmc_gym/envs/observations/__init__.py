"""Observations: what an agent is shown of a slot."""

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.observations.base import ObservationBuilder
from jcsmc_gym.envs.observations.full import FullObservations
from jcsmc_gym.envs.observations.structured import StructuredObservations
from jcsmc_gym.envs.options import EnvOptions


def observations_for(scenario: Scenario, options: EnvOptions) -> ObservationBuilder:
    """The builder that the option `observation` asks for."""
    return (StructuredObservations if options.observation == "structured" else FullObservations)(scenario, options)
