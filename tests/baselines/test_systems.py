"""Several systems in one evaluation. The truth is what `evaluate` gives for each system alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
from own_extensions import Halved, Tilt
from scipy.stats import ttest_rel

import agents
from jcsmc_gym import Channels, Extension, InputError, Scenario

N_SLOTS = 20
CROWDED = Scenario(n_users=6)  # SDMA is then infeasible in about one slot of four
ACCESS = {"NOMA": {}, "SDMA": {"access": "sdma"}}


class Jammer(Extension):
    def update(self, info, action):
        info["sensing_sinr_db"] -= 3


def evaluate(policies="heuristic", scenario="paper", n_slots=N_SLOTS, **keywords):
    return agents.evaluate(policies, scenario, n_slots=n_slots, workers=1, **keywords)


@pytest.fixture(scope="module")
def both():
    return evaluate(["heuristic", "random"], CROWDED, systems=ACCESS, columns=["power"])


@pytest.fixture(scope="module")
def sdma_alone():
    comparison = evaluate("heuristic", CROWDED.replace(access="sdma"))
    assert comparison.n_unservable > 0
    return comparison


def test_each_policy_has_a_row_in_each_system(both):
    table = both.table()
    assert list(table.index) == ["heuristic, NOMA", "heuristic, SDMA", "random, NOMA", "random, SDMA"]
    assert list(table["system"]) == ["NOMA", "SDMA"] * 2


def test_a_score_is_that_of_the_system_alone(both, sdma_alone):
    keys = ["score", "score_low", "score_high", "worst5_score"]
    assert list(both.table().loc["heuristic, SDMA", keys]) == list(sdma_alone.table().loc["heuristic", keys])


def test_an_infeasible_slot_is_a_violation_with_rate_0(both, sdma_alone):
    infeasible_share = sdma_alone.n_unservable / N_SLOTS
    row = both.table().loc["heuristic, SDMA"]
    assert row["rate_mbps"] == pytest.approx((1 - infeasible_share) * sdma_alone.table()["rate_mbps"].item())
    assert row["miss_rate"] == row["infeasible_rate"] == pytest.approx(infeasible_share)
    assert f"({sdma_alone.n_unservable} in SDMA)" in both.caption


def test_a_difference_is_that_of_the_rows(both):
    rates_mbps = both.table()["rate_mbps"]
    difference = both.difference("heuristic, NOMA", "heuristic, SDMA")
    assert difference["rate_mbps"] == pytest.approx(rates_mbps["heuristic, NOMA"] - rates_mbps["heuristic, SDMA"])


def test_the_slots_are_those_of_the_system_alone(both, sdma_alone):
    slots = both.slots().query("policy == 'heuristic, SDMA'")
    for key in ("servable", "optimum_mbps", "rate_mbps"):
        assert list(slots[key]) == list(sdma_alone.slots()[key])


def test_it_comes_back_from_a_file_and_from_a_pickle(both, tmp_path):
    both.save(tmp_path)
    for again in (agents.Comparison.load(tmp_path), pickle.loads(pickle.dumps(both))):
        pd.testing.assert_frame_equal(again.table(), both.table())
        assert again.caption == both.caption


def test_extensions_and_their_arguments_make_systems():
    systems = {"plain": {"extensions": []}, "wide": {"Tilt.spread": 0.9}}
    rates_mbps = evaluate(systems=systems, extensions=[Tilt()], n_slots=4).table()["rate_mbps"]
    assert rates_mbps["heuristic, plain"] == evaluate(n_slots=4).table()["rate_mbps"].item()
    assert rates_mbps["heuristic, wide"] == evaluate(extensions=[Tilt(0.9)], n_slots=4).table()["rate_mbps"].item()


def test_a_broken_reference_takes_only_its_own_systems_score():
    with pytest.warns(UserWarning, match="no score for jammed"):
        systems = {"plain": {}, "jammed": {"extensions": [Jammer()]}}
        table = evaluate(systems=systems, reference="optimum", n_slots=4).table()
    assert list(table["score"].isna()) == [False, True]


@pytest.mark.parametrize(
    ("changes", "is_the_same"),
    [
        ({"user_distance_m": 80}, True),
        ({"extensions": [Halved()]}, True),
        ({"csi_error_variance": 0.01}, True),
        ({"n_users": 2}, False),
        ({"csi_delay_slots": 1}, False),
    ],
)
def test_the_caption_says_whether_the_fading_is_the_same(changes, is_the_same):
    caption = evaluate(systems={"A": {}, "B": changes}, n_slots=2).caption
    assert ("on the same fading" in caption) == is_the_same
    assert ("The fading in B is not that in A" in caption) != is_the_same


def test_linked_slots_in_one_system_set_the_episodes_of_all():
    slots = evaluate(systems={"A": {}, "B": {"fading_speed_mps": 1}}, n_slots=12).slots()
    in_one_episode = evaluate(n_slots=12, episode_slots=100).slots()
    assert list(slots.query("system == 'A'")["rate_mbps"]) == list(in_one_episode["rate_mbps"])


def test_rewards_of_different_scales_are_not_subtracted():
    comparison = evaluate(systems={"A": {}, "B": {"bs_power_dbm": 33}}, n_slots=4)
    difference = comparison.difference("heuristic, A", "heuristic, B")
    assert np.isnan(difference["reward"])
    assert difference["rate_mbps"] < 0


def test_with_tasks_all_systems_count_the_same_slots():
    systems = {"short": {"tasks.deadline_range_slots": [3, 5]}, "long": {}}
    slots = evaluate("all-local", "deadlines", systems=systems, n_slots=300).slots()
    assert set(slots["slots"]) == {80}  # of 100, after the warm-up for the longer deadlines


def test_a_scenario_that_a_policy_brings_is_named():
    policy = ("heuristic", {"scenario": "sdma"})
    with pytest.warns(UserWarning, match='NOMA: access is "sdma"'):
        evaluate(policy, None, systems={"NOMA": {}, "FDMA": {"access": "fdma"}}, n_slots=1)


def never_asked(scenario, channels):
    raise AssertionError("it ran before all systems were checked")


@pytest.mark.parametrize(
    ("changes", "keywords", "message"),
    [
        ({"acess": "fdma"}, {}, "in the system B: unknown key 'acess'"),
        ("sdma", {}, "expected a mapping of changes"),
        ({"reward": "energy-efficiency"}, {}, "give it to the whole call"),
        ({"Tilt.spread": 1}, {}, "neither a section"),
        ({"Tilt.sprad": 1}, {"extensions": [Tilt()]}, "did you mean 'spread'"),
        ({"queue.arrival_mbps": 90}, {}, "queues only in B"),
        ({"n_users": 3}, {"family": {"n_users": [2, 4]}}, "n_users: the family .* sets it"),
        ({"min_sensing_sinr_db": 33}, {"family": {"highest_floor_db": 31}}, "the family .* changes it"),
        ({"rician_k_db": 3}, {"channels": Channels.draw(Scenario(), N_SLOTS)}, "does not change replayed channels"),
        ({"n_users": 2}, {"channels": Channels.draw(Scenario(), N_SLOTS)}, "in the system B"),
        ({}, {"bound": True}, "without systems"),
    ],
)
def test_a_bad_system_is_refused_before_any_runs(changes, keywords, message):
    with pytest.raises(InputError, match=message):
        evaluate(never_asked, systems={"A": {}, "B": changes}, **keywords)


def test_an_agent_that_does_not_fit_is_refused_by_name():
    with pytest.raises(InputError, match=r"in the system B: ppo-partial: .*n_users"):
        evaluate("ppo-partial", systems={"A": {}, "B": {"n_users": 4}})


def test_an_extension_that_would_lose_an_attribute_is_not_made_again():
    changed_afterwards = Tilt()
    changed_afterwards.action_size = 2
    with pytest.raises(InputError, match="cannot be made again"):
        evaluate(systems={"A": {"Tilt.spread": 0.9}}, extensions=[changed_afterwards])


def test_the_plain_interval_is_students_where_the_allowance_is_most(tmp_path):
    comparison = evaluate(systems={"A": {}, "B": {"user_power_dbm": 15.1}})
    difference = comparison.difference("heuristic, A", "heuristic, B")
    rates_mbps = comparison.slots().pivot(index="slot", columns="system", values="rate_mbps")
    student = ttest_rel(rates_mbps["A"], rates_mbps["B"]).confidence_interval()
    plain = [difference["rate_mbps_plain_low"], difference["rate_mbps_plain_high"]]
    assert plain == pytest.approx(student, abs=0.3 * (student.high - student.low))  # it is widened for skew
    comparison.save(tmp_path)
    assert f"(plain [{plain[0]:+.2f}, {plain[1]:+.2f}])" in (tmp_path / "report.html").read_text("utf-8")
