"""The solvers, the bounds and the schedulers solve the system that is simulated, under every access scheme."""

import inspect
import re
import textwrap

import numpy as np
import pytest
from plain_sqp import DenseLinks, PlainSqp
from plain_tasks import eager_actions
from support import GENERAL_SCHEMES, ROOT, SCHEMES, forget_access

import agents
from baselines import solve, upper_bound
from jcsmc_gym import Channels, InputError, JCSMCEnv, Scenario, simulate
from jcsmc_gym.physics import access, reference

SMALL = Scenario(n_users=3, n_antennas=4, min_sensing_sinr_db=24, weights=[1, 1.4, 0.8])
LEAST_SHARES = {  # of the plain SQP's rate
    "partial": {"optimum": 0.9999, "wmmse": 0.998, "structured-search": 0.98, "heuristic": 0.93},
    "binary": {"optimum": 0.9999, "admm": 0.998, "structured-search": 0.98, "heuristic": 0.9},
}


class Slot:
    """A slot, and the rate that a plain SQP reaches on the dense equations."""

    def __init__(self, scenario, mode):
        self.scenario = scenario
        self.mode = mode
        self.channels = Channels.draw(scenario, seed=4)
        self.plain = PlainSqp(DenseLinks(scenario, self.channels))
        self.plain_mbps = self.plain.best_mbps(mode == "binary", 3, np.random.default_rng(0))
        assert self.plain_mbps > 100

    def check_solvers(self):
        for name, least_share in LEAST_SHARES[self.mode].items():
            decision = solve(name, self.scenario, self.channels, self.mode).decision
            assert self.plain.counted_mbps(decision) >= least_share * self.plain_mbps, name

    def check_bound(self):
        bound_mbps = upper_bound(self.scenario, self.channels, self.mode, max_pieces=15)
        assert self.plain_mbps <= bound_mbps <= 1.05 * self.plain_mbps


@pytest.fixture(scope="module", params=[(scheme, mode) for scheme in GENERAL_SCHEMES for mode in LEAST_SHARES], ids=str)
def slot(request):
    scheme, mode = request.param
    return Slot(SMALL.replace(**SCHEMES[scheme]), mode)


def test_the_solvers_reach_a_plain_sqp(slot):
    slot.check_solvers()


def test_the_upper_bound_is_just_above_a_plain_sqp(slot):
    slot.check_bound()


def test_power_control_gains_where_a_residual_disturbs_sensing():
    scenario = Scenario(n_users=6, sic_residual=0.05)
    channels = Channels.draw(scenario, seed=99)
    controlled = solve("optimum", scenario, channels, power_control=True)
    assert controlled.outcome.rate_mbps > 1.01 * solve("optimum", scenario, channels).outcome.rate_mbps


@pytest.mark.parametrize("scheme", GENERAL_SCHEMES)
def test_the_bound_of_an_episode_with_queues_is_a_little_above_max_weight(scheme):
    scenario = Scenario.load("bursty", **SCHEMES[scheme])
    row = agents.evaluate(["max-weight"], scenario, n_slots=30, episode_slots=30, bound=True).table().iloc[0]
    assert row["reward"] <= row["reward_bound"] <= row["reward"] + 0.02


@pytest.mark.parametrize("name", ["fdma", "tdma"])
def test_a_search_for_the_decoding_order_is_refused_without_sic(name):
    scenario = Scenario(access=name)
    with pytest.raises(InputError, match=f"{name.upper()} has no decoding order"):
        solve("optimum", scenario, Channels.draw(scenario), decoding_order="exhaustive")


def on_time_mbps(policies, **fields):
    return agents.evaluate(policies, Scenario.load("deadlines", **fields), n_slots=5000).table()["rate_mbps"]


def test_a_residual_of_one_percent_costs_the_schedulers_under_three_percent():
    rules = ["edf", "priced"]
    assert (on_time_mbps(rules, sic_residual=0.01) > 0.97 * on_time_mbps(rules)).all()


def check_planned_links(scenario):
    """Each sender that is not at its highest power has just the rate that it is given, by the dense equations."""
    env = JCSMCEnv(scenario, tasks=True)
    env.reset(seed=1)
    rng = np.random.default_rng(1)
    n_checked = 0
    for _ in range(60):
        (action,) = eager_actions(rng, 1, scenario.n_users)
        channels = env.channels
        beam = env.decode(action).beam
        *_, info = env.step(action)
        powers_w = info["user_power_w"]
        sensing_sinr = reference.sensing_sinr(*reference.sensing_inputs(scenario, channels, beam, powers_w))
        assert 10 * np.log10(sensing_sinr) >= scenario.min_sensing_sinr_db - 1e-3
        is_free = (info["bs_rate_mbps"] > 0) & (powers_w < scenario.user_power_w)
        np.testing.assert_allclose(info["uplink_rate_mbps"][is_free], info["bs_rate_mbps"][is_free], rtol=0.02)
        n_checked += is_free.sum()
    assert n_checked > 10


LIGHT_TASKS = Scenario.load("deadlines", **{"tasks.size_range_mbit": [0.02, 0.1], "tasks.battery_j": 0.01})


@pytest.mark.parametrize("scheme", GENERAL_SCHEMES)
def test_the_planner_gives_each_sender_the_power_for_its_rate(scheme):
    check_planned_links(LIGHT_TASKS.replace(**SCHEMES[scheme]))


def add_before_return(patch, function, lines):
    """Edit a function as a reader would edit its file."""
    start, _, end = inspect.getsource(function).rpartition("    return")
    edited = {}
    exec(start + textwrap.indent(lines, "    ") + "    return" + end, function.__globals__, edited)
    patch.setattr(function, "__code__", inspect.unwrap(edited[function.__name__]).__code__)


@pytest.fixture
def changed_equation():
    """The two edits of the manual's recipe."""
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    recipe = page.split("## Change an equation")[1].split("\n## ")[0]
    of_access, of_reference = re.findall(r"```py\n(.*?)```", recipe, re.DOTALL)
    with pytest.MonkeyPatch.context() as patch:
        add_before_return(patch, inspect.unwrap(access.heard_shares), of_access)
        add_before_return(patch, reference.share_heard_by_radar, of_reference)
        forget_access()
        yield
    forget_access()


@pytest.mark.usefixtures("changed_equation")
class TestTheRecipe:
    def test_the_radar_senses_as_under_sdma(self):
        channels = Channels.draw(SMALL)
        decision = solve("heuristic", SMALL, channels).decision
        sdma = reference.simulate(SMALL.replace(access="sdma"), channels, decision)
        assert simulate(SMALL, channels, decision).sensing_sinr_db == pytest.approx(sdma.sensing_sinr_db)

    @pytest.mark.parametrize("mode", LEAST_SHARES)
    def test_the_solvers_follow(self, mode):
        Slot(SMALL.replace(min_sensing_sinr_db=20), mode).check_solvers()

    def test_the_upper_bound_follows(self):
        Slot(SMALL.replace(min_sensing_sinr_db=20), "partial").check_bound()

    def test_the_planner_follows(self):
        check_planned_links(LIGHT_TASKS)

    def test_the_schedulers_do_at_least_as_well_as_under_sdma(self):
        assert (on_time_mbps(["edf"]) >= on_time_mbps(["edf"], access="sdma")).all()
