"""The action mapping and the observation of an env: those of its problem, with what extensions add to them."""

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.envs.actions.base import ActionMapping
from jcsmc_gym.envs.actions.extended import ExtendedActions
from jcsmc_gym.envs.extensions.probe import describe_stages
from jcsmc_gym.envs.observations.base import ObservationBuilder
from jcsmc_gym.envs.observations.extended import ExtendedObservations
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.problem import problem_of


def actions_for(scenario: Scenario, options: EnvOptions) -> ActionMapping:
    base = problem_of(options).actions(scenario, options)
    stages = describe_stages(scenario, options)
    if any(stages.action_entries):
        return ExtendedActions(base, stages, scenario.n_users)
    return base


def observations_for(scenario: Scenario, options: EnvOptions) -> ObservationBuilder:
    stages = describe_stages(scenario, options)
    base = problem_of(options).observations(scenario, options)
    if stages:
        return ExtendedObservations(base, stages, scenario.n_users)
    return base
