"""The built-in columns `detection` and `crb`."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

import agents
from jcsmc_gym import Decision, Extension, InputError, Scenario, angle_crb_rad2, detection_probability

BOTH = ["detection", "crb"]
BLIND_GUESS_DEG = 51.9615
SHORT_TASKS = {"tasks.deadline_range_slots": (2, 4), "tasks.size_range_mbit": (0.02, 0.2)}
TASKS = Scenario.load("deadlines", access="sdma", **SHORT_TASKS)


def compared(policies, scenario=None, **keywords):
    defaults = {"n_slots": 12, "workers": 1, "columns": BOTH}
    return agents.evaluate(policies, scenario, **(defaults | keywords))


def with_sinr(sinr_db):
    """A policy with this sensing SINR in the paper's scenario without clutter, where 1 W gives 38.06 dB."""
    power_w = 10 ** (sinr_db / 10) / 6400

    def policy(scenario, channels):
        return Decision(np.full(8, np.sqrt(power_w / 8)), np.full(3, 0.5))

    return policy


def radar_off(scenario, channels):
    return Decision(np.zeros(8), np.full(3, 0.5))


def sometimes_off(scenario, channels):
    if channels.cloud[0].real > 0:
        return radar_off(scenario, channels)
    return with_sinr(38)(scenario, channels)


@pytest.fixture(scope="module")
def known():
    policies = {"30 dB": with_sinr(30), "13 dB": with_sinr(13), "off": radar_off, "sometimes": sometimes_off}
    return compared(policies, Scenario(clutter_angles_deg=()))


def test_the_columns_have_the_known_values(known):
    table = known.table()
    assert table["detection"]["13 dB"] == pytest.approx(0.874441, abs=1e-6)
    assert table["crb_deg"]["30 dB"] == pytest.approx(0.17798, abs=1e-5)


def test_a_slot_without_an_echo_counts_as_a_blind_guess(known):
    assert known.table()["crb_deg"]["off"] == pytest.approx(BLIND_GUESS_DEG)


def test_switching_the_radar_off_in_some_slots_never_looks_good(known):
    table = known.table()
    assert table["crb_deg"]["sometimes"] > table["crb_deg"]["13 dB"]
    assert table["detection"]["sometimes"] < table["detection"]["13 dB"]


def test_the_intervals_stay_within_the_possible_values():
    row = compared({"seeds": [radar_off, with_sinr(38)]}).table().loc["seeds"]  # two seeds give a very wide interval
    assert [row["detection_low"], row["detection_high"]] == [0, 1]
    assert [row["crb_deg_low"], row["crb_deg_high"]] == pytest.approx([0, BLIND_GUESS_DEG])


@pytest.fixture(scope="module")
def saved(known, tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    known.save(folder)
    return folder


def test_every_table_has_the_units_and_the_digits(known, saved):
    latex = (saved / "table.tex").read_text("utf-8")
    for text in (str(known), known._repr_html_(), latex):
        for expected in ("(probability)", "(deg)", "0.8744", "0.1780"):
            assert expected in text


def test_the_paired_differences_have_the_digits(saved):
    report = (saved / "report.html").read_text("utf-8")
    assert "+0.1256" in report  # 1 − 0.8744
    assert "-1.0820" in report  # 0.1780 − 1.2600


def test_the_caption_says_how_the_columns_are_measured(known):
    for expected in ("steady target", "false-alarm probability of 1e-6", "including violations", "at most 51.96 deg"):
        assert expected in known.caption


def test_the_columns_are_stored(known, saved):
    assert str(agents.Comparison.load(saved)) == str(known)
    assert str(pickle.loads(pickle.dumps(known))) == str(known)


def test_the_columns_are_measured_only_on_request():
    comparison = compared(["heuristic"], columns=["power"])
    assert not {"detection", "crb_deg"} & {*comparison.table(), *comparison.slots()}


class ReportsRootBound(Extension):
    """It calls the public function on the true channels, with the powers at which the users have sent."""

    links_slots = False

    def reset(self, scenario, n_envs, rng):
        self.scenario = scenario

    def update(self, info, action):
        bound_rad2 = angle_crb_rad2(self.scenario, info["channels"], info["decision"].beam, info.get("user_power_w"))
        info["root_deg"] = np.minimum(np.degrees(np.sqrt(bound_rad2)), BLIND_GUESS_DEG)


def expected_deg(info):
    return info["root_deg"]


def expected_detection(info):
    return detection_probability(info["sensing_sinr_db"])


def assert_public_functions_agree(policy, scenario, **keywords):
    columns = [*BOTH, expected_deg, expected_detection]
    slots = compared({"it": policy}, scenario, columns=columns, extensions=[ReportsRootBound()], **keywords).slots()
    assert slots["crb_deg"].to_numpy() == pytest.approx(slots["expected_deg"].to_numpy())
    assert slots["detection"].to_numpy() == pytest.approx(slots["expected_detection"].to_numpy())


def with_lowered_powers(scenario, channels):
    return Decision(np.full(8, 0.02), np.full(3, 0.5), user_power_w=np.array([0, 1e-5, 1e-2]))


@pytest.mark.parametrize("preset", ["imperfect-csi", "mobile", "bursty"])
def test_the_columns_are_those_of_the_true_slots(preset):
    assert_public_functions_agree("random", preset, offloading="partial")


def test_the_columns_allow_for_power_control():
    assert_public_functions_agree(with_lowered_powers, "sdma", power_control=True, n_slots=3)


def test_with_tasks_the_columns_allow_for_the_planned_powers():
    assert_public_functions_agree("edf", TASKS, n_slots=60, episode_slots=20)


def test_a_wrapped_model_with_tasks_has_the_columns_of_the_plain_one():
    from stable_baselines3 import PPO

    env = gym.make("JCSMC-Tasks-v0", scenario=TASKS)
    model = PPO("MlpPolicy", env, seed=0)
    wrapped = gym.wrappers.TransformObservation(env, np.copy, env.observation_space)
    table = compared({"plain": model, "wrapped": (model, wrapped)}, n_slots=60, episode_slots=20).table()
    assert table["crb_deg"]["wrapped"] == pytest.approx(table["crb_deg"]["plain"], rel=1e-4)


class LosesSinr(Extension):
    links_slots = False

    def update(self, info, action):
        info["sensing_sinr_db"] -= 20


def test_the_columns_follow_an_extension_that_changes_the_sinr():
    with pytest.warns(UserWarning, match="greedy, violates the sensing threshold"):
        comparison = compared({"it": with_sinr(30)}, Scenario(clutter_angles_deg=()), extensions=[LosesSinr()])
    row = comparison.table().loc["it"]
    assert row["detection"] == pytest.approx(0.248049, abs=1e-6)
    assert row["crb_deg"] == pytest.approx(1.7798, abs=1e-4)


def sinr_db(info):
    return info["sensing_sinr_db"]


@pytest.mark.parametrize("label", ["detection", "crb", "crb_deg"])
def test_a_users_column_with_such_a_name_stays_the_users(label):
    comparison = compared([radar_off], columns={label: sinr_db})
    assert comparison.table()[[label, f"{label}_low"]].to_numpy() == pytest.approx(-100)
    assert "snapshot" not in comparison.caption


def test_a_users_column_cannot_share_its_name_with_one_that_is_asked_for():
    with pytest.raises(InputError, match="'detection' is taken by a built-in column"):
        compared(["heuristic"], columns={"detection": sinr_db, "Pd": "detection"})


def test_the_command_line_shows_the_columns(jcsmc, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    arguments = ["--column", "detection", "--column", "Angle=crb", "--slots", 4, "--workers", 1]
    status, output = jcsmc("evaluate", "heuristic", "--family", "wide", *arguments)
    assert not status
    assert "(probability)" in output
    assert "Angle" in output
