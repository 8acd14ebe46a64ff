"""Every attribute, method and parameter that a release has offered is still there."""

import inspect
from pathlib import Path
from pkgutil import resolve_name

import pytest

import agents
from jcsmc_gym import JCSMCEnv, JCSMCVectorEnv
from jcsmc_gym.envs.options import EnvOptions

LINES = Path(__file__).with_name("released_names.txt").read_text().splitlines()
RELEASED = {name: parameters for name, *parameters in map(str.split, LINES) if name != "#"}
ENV_KEYWORDS = (
    "offloading queues beam observation miss_penalty shortfall_penalty reward_scale_mbps random_start reward "
    "one_slot_episodes power_control extensions tasks"
)


@pytest.fixture(scope="module")
def examples():
    """Objects of the classes that set attributes in their constructors."""
    objects = [JCSMCEnv(), JCSMCVectorEnv(), agents.JCSMCVecEnv(), agents.TensorBoardCallback()]
    objects.append(agents.load("ppo-partial"))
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


@pytest.mark.parametrize("name", [name for name in RELEASED if RELEASED[name]])
def test_released_calls_still_fit(name):
    parameters = inspect.signature(resolve_name(name)).parameters
    current = [each for each in parameters.values() if each.name != "self" and not each.name.startswith("_")]
    is_positional = True
    for place, released in enumerate(RELEASED[name]):
        if released.startswith("*"):
            is_positional = False
        if released == "*":
            continue
        parameter = parameters[released.strip("*=")]
        if is_positional:
            assert current[place] is parameter
            assert parameter.kind != parameter.KEYWORD_ONLY
        if released.endswith("="):
            assert parameter.default is not parameter.empty

    released_names = {released.strip("*=") for released in RELEASED[name]}
    for added in current:
        if added.name not in released_names and added.kind not in (added.VAR_POSITIONAL, added.VAR_KEYWORD):
            assert added.default is not added.empty


def test_the_envs_keywords_stay():
    assert set(ENV_KEYWORDS.split()) <= set(EnvOptions.model_fields)


def test_widest_is_the_largest_scenario_of_a_family():
    config = agents.TrainConfig.load("general-partial", family={"n_users": [2, 5]})
    assert config.widest.n_users == 5
    assert config.widest == config.largest_scenario
