"""The private interfaces of CVXPY and SciPy give the results of the public ones, or give way to them."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from support import slot_of

from baselines import solve
from baselines.solvers import convex
from baselines.solvers.optimum import slsqp
from baselines.solvers.paper.admm import AdmmStep
from baselines.solvers.problem import SlotProblem
from jcsmc_gym.slot_batches import to_slot_batch


def test_the_short_way_to_clarabel_gives_cvxpys_own_solution():
    problem = SlotProblem(to_slot_batch(*slot_of("default")))
    step = AdmmStep(size=6, n_users=3)
    step.set_slot(problem, None, unit_bits=0.1)
    step.program[step.tops][:] = 1
    step.program[step.terms][:] = np.random.default_rng(0).normal(size=(3, 12))
    for z in (problem.target_z, 0.6 * problem.target_z):  # the second goes through Clarabel's update
        step.set_beam(problem, z)
        assert step.program.solve() == ""
        for parameter in step.program.problem.parameters():
            parameter.value = step.program[parameter].copy()
        step.program.problem.solve(cp.CLARABEL)
        for variable in (step.m, step.bs, step.cloud):
            np.testing.assert_allclose(step.program.value(variable), variable.value, atol=1e-4)


@pytest.mark.parametrize("case", ["default", "overloaded", "high-power"])
def test_slsqps_core_gives_the_points_of_scipys_public_way(case, monkeypatch):
    direct = solve("optimum", *slot_of(case))
    assert slsqp._cores_index_type() is not None
    monkeypatch.setattr(slsqp, "_cores_index_type", lambda: None)
    public = solve("optimum", *slot_of(case))
    assert direct.iterations == public.iterations
    np.testing.assert_allclose(direct.decision.beam, public.decision.beam, atol=1e-9)


def changed(function, change, falsify):
    """The function as a new version of a library might leave it: it raises, or its result is wrong."""

    def changed_function(*arguments):
        if change == "raises":
            raise TypeError("takes other arguments now")
        return falsify(function(*arguments))

    return changed_function


def empty_cache_for_this_test(monkeypatch, module, name):
    uncached = getattr(module, name).__wrapped__
    monkeypatch.setattr(module, name, cache(uncached))


@pytest.mark.parametrize("change", ["raises", "misleads"])
def test_a_changed_core_of_slsqp_gives_way_to_minimize(change, monkeypatch, caplog):
    expected = solve("optimum", *slot_of("default"))
    core = changed(slsqp._through_core, change, lambda found: found._replace(x=-found.x))
    monkeypatch.setattr(slsqp, "_through_core", core)
    empty_cache_for_this_test(monkeypatch, slsqp, "_cores_index_type")

    found = solve("optimum", *slot_of("default"))
    assert found.outcome.rate_mbps == pytest.approx(expected.outcome.rate_mbps, rel=1e-4)
    assert "This SciPy" in caplog.text


@pytest.mark.parametrize("change", ["raises", "misleads"])
def test_a_changed_private_interface_of_cvxpy_gives_way_to_the_public_one(change, monkeypatch, caplog):
    expected = solve("wmmse", *slot_of("default"), tolerance=1e-2)
    value = changed(convex._Shortcut.value, change, lambda values: values[::-1])
    monkeypatch.setattr(convex._Shortcut, "value", value)
    empty_cache_for_this_test(monkeypatch, convex, "_shortcut_works")
    empty_cache_for_this_test(monkeypatch, convex, "_instance")

    found = solve("wmmse", *slot_of("default"), tolerance=1e-2)
    assert found.outcome.rate_mbps == pytest.approx(expected.outcome.rate_mbps, rel=1e-4)
    assert "this CVXPY" in caplog.text
