"""Every public argument, field and result has an entry in its docstring."""

import dataclasses
import doctest
import inspect
import pydoc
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
from jcsmc_gym.multi_agent import parallel_env
from jcsmc_gym.user_code import PACKAGES

MODULES = ["jcsmc_gym", "jcsmc_gym.multi_agent", "jcsmc_gym.sionna", "baselines", "agents"]


def is_ours(item):
    package = getattr(item, "__module__", "").partition(".")[0]
    return package in PACKAGES


def entries(item, *sections):
    """The names that have an entry in these sections of a Google-style docstring."""
    docstring = inspect.getdoc(item) or ""
    names = set()
    for section in sections:
        for body in re.findall(rf"^{section}:\n((?: +.*\n?|\n)*)", docstring, re.MULTILINE):
            names.update(re.findall(r"^ {4}\*{0,2}(\w+): \S", body, re.MULTILINE))
    return names


def arguments(function):
    return {name for name in inspect.signature(function).parameters if name not in ("self", "cls")}


def public_fields(kind):
    if hasattr(kind, "model_fields"):
        names = list(kind.model_fields)
    elif dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind)]
    else:
        names = []
    return {name for name in names if not name.startswith("_")}


def function_behind(member):
    if isinstance(member, property):
        return member.fget
    if isinstance(member, cached_property):
        return member.func
    return member


def public_members(kind):
    """The public methods and properties that this project gives the class, by their full names."""
    members = {}
    for name in dir(kind):
        member = inspect.getattr_static(kind, name)
        member = getattr(member, "__func__", member)  # unwraps a class method or a static method
        function = function_behind(member)
        if not name.startswith("_") and inspect.isfunction(function) and is_ours(function):
            members[f"{kind.__name__}.{name}"] = member
    return members


def public_items():
    items = []
    for module_name in MODULES:
        module = import_module(module_name)
        items += [getattr(module, name) for name in module.__all__]
    items = [item for item in items if callable(item)]
    return list(dict.fromkeys(items))  # a class may have two names


def functions_and_properties():
    """The public functions, and the methods and properties of the public classes, by their names."""
    found = {item.__name__: item for item in PUBLIC if inspect.isfunction(item)}
    for kind in CLASSES:
        found |= public_members(kind)
    return found


def name_of(item):
    return item.__name__


PUBLIC = public_items()
CLASSES = [item for item in PUBLIC if inspect.isclass(item)] + [Queue, Tasks]
FUNCTIONS_AND_PROPERTIES = functions_and_properties()
FUNCTIONS = {name: item for name, item in FUNCTIONS_AND_PROPERTIES.items() if inspect.isfunction(item)}
WITH_EXAMPLES = [item for item in PUBLIC if ">>>" in item.__doc__]


@pytest.mark.parametrize("name", FUNCTIONS_AND_PROPERTIES)
def test_each_function_and_property_has_a_docstring(name):
    assert FUNCTIONS_AND_PROPERTIES[name].__doc__


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_documents_its_arguments(name):
    function = FUNCTIONS[name]
    assert entries(function, "Args") == arguments(function)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_documents_its_result(name):
    function = FUNCTIONS[name]
    if function.__annotations__["return"] is not None:
        assert "\nReturns:\n" in inspect.getdoc(function)


@pytest.mark.parametrize("kind", CLASSES, ids=name_of)
def test_each_class_has_a_docstring(kind):
    assert kind.__doc__


@pytest.mark.parametrize("kind", CLASSES, ids=name_of)
def test_each_class_documents_its_fields_or_arguments(kind):
    expected = public_fields(kind)
    if not expected and is_ours(kind.__init__):
        expected = arguments(kind.__init__)
    undocumented = expected - entries(kind, "Args", "Attributes")
    assert undocumented == set()


@pytest.mark.parametrize("kind", [JCSMCEnv, JCSMCVectorEnv, JCSMCVecEnv])
def test_help_shows_the_options_of_an_env(kind):
    assert set(EnvOptions.model_fields) <= entries(kind, "Args", "Keyword Args")


def test_help_opens_on_the_fields_of_a_scenario():
    help_text = pydoc.plain(pydoc.render_doc(Scenario))
    first_screen = help_text.splitlines()[:30]
    assert "n_antennas: " in "".join(first_screen)


@pytest.mark.parametrize("item", WITH_EXAMPLES, ids=name_of)
def test_the_examples_in_docstrings_run(item, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {each.__name__: each for each in PUBLIC if is_ours(each)}
    namespace |= {"gym": gym, "np": np, "parallel_env": parallel_env}
    example = doctest.DocTestParser().get_doctest(item.__doc__, namespace, item.__name__, filename=None, lineno=0)
    results = doctest.DocTestRunner().run(example)
    assert results.failed == 0
