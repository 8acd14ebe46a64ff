"""The action mapping and the observation that an env's options ask for."""

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.actions.base import ActionMapping
from jcsmc_gym.envs.actions.direct import DirectActions
from jcsmc_gym.envs.actions.extended import ExtendedActions
from jcsmc_gym.envs.actions.structured import StructuredActions
from jcsmc_gym.envs.extensions.probe import describe_extensions
from jcsmc_gym.envs.observations.base import ObservationBuilder
from jcsmc_gym.envs.observations.extended import ExtendedObservations
from jcsmc_gym.envs.observations.full import FullObservations
from jcsmc_gym.envs.observations.structured import StructuredObservations
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.tasks.actions import TaskActions
from jcsmc_gym.tasks.observations import OnlyExtensions


def actions_for(scenario: Scenario, options: EnvOptions) -> ActionMapping:
    kind = TaskActions if options.tasks else StructuredActions if options.beam == "structured" else DirectActions
    base = kind(scenario, options)
    extensions = describe_extensions(scenario, options)
    return ExtendedActions(base, extensions, scenario.n_users) if any(extensions.action_entries) else base


def observations_for(scenario: Scenario, options: EnvOptions) -> ObservationBuilder:
    structured = options.observation == "structured"
    extensions = describe_extensions(scenario, options)
    if structured and options.tasks:
        return ExtendedObservations(OnlyExtensions(), extensions, scenario.n_users, structured=False)
    base = (StructuredObservations if structured else FullObservations)(scenario, options)
    return ExtendedObservations(base, extensions, scenario.n_users, structured) if extensions else base
