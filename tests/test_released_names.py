"""Every attribute, method and parameter that a release has offered is still there."""

import inspect
from inspect import Parameter
from pathlib import Path
from pkgutil import resolve_name

import pytest

import agents
from jcsmc_gym import JCSMCEnv, JCSMCVectorEnv
from jcsmc_gym.envs.options import EnvOptions


def read_released():
    """The parameters of each released name. One with a default ends in "=", and "*" is as in a signature."""
    released = {}
    for line in Path(__file__).with_name("released_names.txt").read_text().splitlines():
        name, *parameters = line.split()
        if name != "#":
            released[name] = parameters
    return released


RELEASED = read_released()
CALLABLES = [name for name in RELEASED if RELEASED[name]]
ENV_KEYWORDS = (
    "offloading queues beam observation miss_penalty shortfall_penalty reward_scale_mbps random_start reward "
    "one_slot_episodes power_control extensions tasks"
)


@pytest.fixture(scope="module")
def examples():
    """Objects of the classes that set attributes in their constructors."""
    objects = [
        JCSMCEnv(),
        JCSMCVectorEnv(),
        agents.JCSMCVecEnv(),
        agents.TensorBoardCallback(),
        agents.load("ppo-partial"),
    ]
    return {type(each): each for each in objects}


def attributes_of(owner, examples):
    names = set(dir(owner))
    if inspect.isclass(owner):
        names.update(dir(examples.get(owner, owner)))
        names.update(getattr(owner, "model_fields", ()))
        names.update(getattr(owner, "__dataclass_fields__", ()))
    return names


def test_no_name_is_lost(examples):
    lost = []
    for name in RELEASED:
        owner, _, attribute = name.rpartition(".")
        if attribute not in attributes_of(resolve_name(owner), examples):
            lost.append(name)
    assert lost == []


def current_parameters(name):
    """The public parameters of a function or class, in order and by name."""
    public = {}
    for parameter in inspect.signature(resolve_name(name)).parameters.values():
        if parameter.name != "self" and not parameter.name.startswith("_"):
            public[parameter.name] = parameter
    return public


def released_parameter_names(name):
    return {released.strip("*=") for released in RELEASED[name] if released != "*"}


@pytest.mark.parametrize("name", CALLABLES)
def test_no_parameter_is_lost(name):
    assert released_parameter_names(name) <= current_parameters(name).keys()


@pytest.mark.parametrize("name", CALLABLES)
def test_positional_parameters_keep_their_places(name):
    current = list(current_parameters(name).values())
    for place, released in enumerate(RELEASED[name]):
        if released.startswith("*"):
            break
        assert current[place].name == released.removesuffix("=")
        assert current[place].kind != Parameter.KEYWORD_ONLY


@pytest.mark.parametrize("name", CALLABLES)
def test_optional_parameters_stay_optional(name):
    current = current_parameters(name)
    for released in RELEASED[name]:
        if released.endswith("="):
            assert current[released.strip("*=")].default is not Parameter.empty


@pytest.mark.parametrize("name", CALLABLES)
def test_added_parameters_are_optional(name):
    released_names = released_parameter_names(name)
    for parameter in current_parameters(name).values():
        is_variadic = parameter.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
        if parameter.name not in released_names and not is_variadic:
            assert parameter.default is not Parameter.empty


def test_the_envs_keywords_stay():
    assert set(ENV_KEYWORDS.split()) <= set(EnvOptions.model_fields)


def test_widest_is_the_largest_scenario_of_a_family():
    config = agents.TrainConfig.load("general-partial", family={"n_users": [2, 5]})
    assert config.widest.n_users == 5
    assert config.widest == config.largest_scenario
