"""Every public argument, field and result has an entry in its docstring."""

import dataclasses
import doctest
import inspect
import re
from functools import cached_property
from importlib import import_module

import gymnasium as gym
import numpy as np
import pytest

from agents import JCSMCVecEnv
from jcsmc_gym import JCSMCEnv, JCSMCVectorEnv, Scenario
from jcsmc_gym.config.scenario import Queue
from jcsmc_gym.config.tasks import Tasks
from jcsmc_gym.envs.options import EnvOptions
from jcsmc_gym.user_code import PACKAGES

MODULES = ["jcsmc_gym", "jcsmc_gym.sionna", "baselines", "agents"]


def is_ours(item):
    return getattr(item, "__module__", "").split(".")[0] in PACKAGES


def entries(item, *sections):
    """The names that have an entry in these sections of a Google-style docstring."""
    bodies = re.findall(rf"^(?:{'|'.join(sections)}):\n((?: +.*\n?|\n)*)", inspect.getdoc(item) or "", re.MULTILINE)
    return set(re.findall(r"^ {4}\*{0,2}(\w+): \S", "".join(bodies), re.MULTILINE))


def arguments(function):
    return {name for name in inspect.signature(function).parameters if name not in ("self", "cls")}


def fields(kind):
    names = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return {name for name in getattr(kind, "model_fields", names) if not name.startswith("_")}


def members(kind):
    """The public methods and properties that this project gives the class."""
    for name in dir(kind):
        member = inspect.getattr_static(kind, name)
        member = getattr(member, "__func__", member)
        function = member.fget if isinstance(member, property) else member
        function = member.func if isinstance(member, cached_property) else function
        if not name.startswith("_") and inspect.isfunction(function) and is_ours(function):
            yield pytest.param(member, id=f"{kind.__name__}.{name}")


PUBLIC = [getattr(import_module(module), name) for module in MODULES for name in import_module(module).__all__]
CLASSES = [item for item in PUBLIC if inspect.isclass(item)] + [Queue, Tasks]
FUNCTIONS = [pytest.param(item, id=item.__name__) for item in PUBLIC if inspect.isfunction(item)]


@pytest.mark.parametrize("item", FUNCTIONS + [member for kind in CLASSES for member in members(kind)])
def test_each_function_documents_its_arguments_and_its_result(item):
    assert item.__doc__
    if inspect.isfunction(item):
        assert entries(item, "Args") == arguments(item)
        assert item.__annotations__["return"] is None or "\nReturns:\n" in inspect.getdoc(item)


@pytest.mark.parametrize("kind", CLASSES, ids=lambda kind: kind.__name__)
def test_each_class_documents_its_fields_and_arguments(kind):
    assert kind.__doc__
    expected = fields(kind) or (arguments(kind.__init__) if is_ours(kind.__init__) else set())
    assert expected - entries(kind, "Args", "Attributes") == set()


@pytest.mark.parametrize("kind", [JCSMCEnv, JCSMCVectorEnv, JCSMCVecEnv])
def test_help_shows_the_options_of_an_env(kind):
    assert set(EnvOptions.model_fields) <= entries(kind, "Args", "Keyword Args")


def test_help_opens_on_the_fields_of_a_scenario():
    import pydoc

    assert "n_antennas: " in "".join(pydoc.plain(pydoc.render_doc(Scenario)).splitlines()[:30])


@pytest.mark.parametrize("item", [item for item in PUBLIC if ">>>" in item.__doc__], ids=lambda item: item.__name__)
def test_the_examples_in_docstrings_run(item, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"gym": gym, "np": np} | {each.__name__: each for each in PUBLIC if is_ours(each)}
    example = doctest.DocTestParser().get_doctest(item.__doc__, names, item.__name__, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0
