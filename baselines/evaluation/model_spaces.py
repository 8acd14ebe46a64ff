"""What a model's spaces tell about the env that it was trained on."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
from gymnasium import Space

from baselines.evaluation.training_context import spaces_of_model
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.envs.spaces import actions_for, observations_for

Shapes = list[tuple[int, ...] | None]  # of the observation, and of the action
_OBSERVATIONS = ("full", "summary", "structured")
_BEAMS = ("antenna", "subspace", "structured")


def shapes_of(scenario: Scenario, env_options: EnvOptions) -> Shapes:
    return [space.shape for space in _spaces_of(scenario, env_options)]


def options_by_shapes(
    shapes: Shapes, scenario: Scenario, env_options: EnvOptions, known: Mapping[str, Any]
) -> EnvOptions:
    """The `env` with the one choice of observation and beam that gives these shapes. Those `known` are kept."""
    observations = [known["observation"]] if "observation" in known else _OBSERVATIONS
    beams = [known["beam"]] if "beam" in known else _BEAMS
    candidates = [
        env_options.replace(observation=observation, beam=beam) for observation, beam in product(observations, beams)
    ]
    fitting = [each for each in candidates if shapes_of(scenario, each) == shapes]
    if not fitting:
        ours = ""
        if len(candidates) == 1:
            ours = f", where they would be {shapes_of(scenario, candidates[0])}"
        raise InputError(
            f"its observation and action shapes {shapes} fit no env of this scenario{ours}. "
            "Give the scenario and the env's arguments that it was trained with (--scenario, --set, --env). "
            "The shapes depend on the beam and observation options, the numbers of users and antennas, imperfect CSI, "
            "queues, power control and extensions. If a wrapper changed the shapes, or it is the policy of one user "
            "among several agents, pass (policy, env)"
        )
    # The structured action may have the size of another. It is then assumed only with the structured observation.
    likely = [each for each in fitting if each.beam != "structured" or each.observation == "structured"]
    if likely:
        fitting = likely
    if len(fitting) > 1:
        raise InputError("its shapes fit more than one beam option; expected (policy, env) or (policy, {'beam': ...})")
    return fitting[0]


def shows_wrappers(model: Any, scenario: Scenario, env_options: EnvOptions) -> bool:
    """Whether an SB3 model bears marks of wrappers: other bounds, or a last observation that no env gives."""
    observation_space, action_space = _spaces_of(scenario, env_options)
    model_spaces = spaces_of_model(model)
    if model_spaces is None or not hasattr(model, "_last_obs"):
        return False
    model_observation_space, model_action_space = model_spaces
    if model_observation_space != observation_space:
        return True
    is_only_clipped = np.isinf(getattr(model_action_space, "high", 0)).all()  # by ClipAction, as the env does too
    if model_action_space != action_space and not is_only_clipped:
        return True
    if model._last_obs is not None:
        return not observations_for(scenario, env_options).could_show(model._last_obs)
    # In an on-policy model, only VecNormalize sets this.
    return hasattr(model, "rollout_buffer") and getattr(model, "_last_original_obs", None) is not None


def _spaces_of(scenario: Scenario, env_options: EnvOptions) -> tuple[Space[Any], Space[Any]]:
    return observations_for(scenario, env_options).space, actions_for(scenario, env_options).space
