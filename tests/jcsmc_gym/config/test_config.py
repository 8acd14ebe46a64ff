"""Config files as people write them, overrides and presets."""

import codecs

import pytest

from agents import TrainConfig
from jcsmc_gym import InputError, Scenario
from jcsmc_gym.config.reader import parse_overrides

CLEAN = Scenario(n_users=4, n_antennas=10, kappa=1e-32, cycles_per_bit=300, access="sdma", weights=[1, 2, 1.5, 1])
TEXTS = {
    "yaml": "# café\nn_users: 4\nn_antennas: 10\nkappa: 1e-32\ncycles_per_bit: 3.0e2\n"
    "access: sdma\nweights: [1, 2, 1.5, 1]\n",
    "toml": '# café\nn_users = 4\nn_antennas = 10\nkappa = 1e-32\naccess = "sdma"\nweights = [1, 2, 1.5, 1]\n',
    "json": '{\n"n_users": 4,\n"n_antennas": 10,\n"kappa": 1e-32,\n"access": "sdma",\n"weights": [1, 2, 1.5, 1]\n}\n',
}
FORMS = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-le"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "8.0 for a count": lambda text: text.replace(" 4", " 4.0").encode(),
    "quoted number": lambda text: text.replace("1e-32", '"1e-32"').replace(" 10", ' "10"').encode(),
    "value in capitals": lambda text: text.replace("sdma", "Sdma").encode(),
    "key in capitals": lambda text: text.replace("n_users", "N_Users").encode(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", TEXTS)
def test_files_as_people_save_them_read_the_same(tmp_path, kind, form):
    path = tmp_path / f"mon scénario 1.{kind}"
    path.write_bytes(FORMS[form](TEXTS[kind]))
    assert Scenario.load(path) == CLEAN


def test_yaml_guesses_nothing(tmp_path):
    path = tmp_path / "s.yml"
    lines = [
        "n_antennas: 010",  # YAML 1.1 would read this as octal
        "access: NOMA",
        "target_distance_m: &d 40",
        "clutter_distance_m: *d",
        "weights: [1,2,3]",
    ]
    path.write_text("\n".join(lines))
    expected = Scenario(n_antennas=10, target_distance_m=40, clutter_distance_m=40, weights=(1, 2, 3))
    assert Scenario.load(path) == expected


WRONG = [
    ("kappa", "1,5e-32", "decimal point"),
    ("clutter_angles_deg", "[-60,5, 30]", "ambiguous commas"),
    ("n_user", "4", "did you mean 'n_users'"),
    ("weights", "[1, 2]", r"one per user \(3\), got 2"),
    ("weights", "[0, 0, 0]", "at least one"),
    ("target_angle_deg", "95", "90"),
    ("clutter_angles_deg", "[10, -91]", "-90"),
    ("noise_dbm", ".nan", "number"),
    ("noise_dbm", "NaN", "finite"),
    ("bandwidth_mhz", "yes", "expected a number"),
    ("bandwidth_mhz", "1:30", "expected a number"),
    ("n_users", "2.5", "whole number"),
    ("n_users", "", "expected a number, got nothing"),
    ("access", "cdma", "'noma', 'sdma', 'fdma' or 'tdma'"),
    ("decoding_order", "[1, 2, 3]", "from 0 to 2"),
    ("weight_range", "[2, 1]", r"\[low, high\]"),
    ("user_angle_range_deg", "[0, 10]", "rician_k_db"),
    ("queue", "{bufer_mbit: 1}", "did you mean 'buffer_mbit'"),
    ("n_users", "!!python/object/apply:os.getpid []", "not allowed"),
    ("format_version", "2", "newer than this release"),
]


@pytest.mark.parametrize(("key", "value", "expected"), WRONG)
def test_what_is_wrong_is_named_with_its_file_and_key(tmp_path, key, value, expected):
    path = tmp_path / "wrong.yaml"
    path.write_text(f"{key}: {value}\n")
    with pytest.raises(InputError, match=expected) as error:
        Scenario.load(path)
    assert str(path) in str(error.value)
    assert key in str(error.value)


@pytest.mark.parametrize(("key", "value"), [(key, value) for key, value, _ in WRONG])
def test_a_wrong_override_is_named_with_its_key(key, value):
    with pytest.raises(InputError, match=key):
        Scenario.load({}, **parse_overrides([f"{key}={value}"]))


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("a.yaml", "n_users: 3\nn_users: 4", "n_users.*repeated"),
        ("a.yaml", "n_users: 3\nN_USERS: 4", "n_users.*repeated"),
        ("a.json", '{"n_users": 3, "n_users": 4}', "n_users.*repeated"),
        ("a.toml", "n_users = 3\nn_users = 4", "n_users"),
        ("a.toml", "noise_dbm = -80,5", "noise_dbm.*not a comma"),
        ("a.json", '{"noise_dbm": -80,5}', "noise_dbm.*not a comma"),
        ("a.json", '{"clutter_angles_deg": [-60,5, 30]}', "ambiguous commas"),
        ("a.toml", "clutter_angles_deg = [-60,5, 30]", "ambiguous commas"),
        ("a.json", '{"noise_dbm": NaN}', "noise_dbm.*finite"),
        ("a.json", '{"n_users": true}', "n_users.*expected a number"),
        ("a.yaml", "n_users: [3", "not valid YAML at line 1"),
        ("a.yaml", "- 3", "key: value"),
        ("a.yaml", "", "empty"),
        ("a.ini", "", "ends in"),
    ],
)
def test_broken_files_are_named(tmp_path, name, text, expected):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*{expected}"):
        Scenario.load(tmp_path / name)


def test_the_papers_preset_has_the_defaults():
    assert Scenario.load("paper") == Scenario()


def test_the_scenario_presets_load_and_differ():
    scenarios = {Scenario.load(name) for name in Scenario.presets()}
    assert len(scenarios) == 12


def test_the_training_presets_load_and_differ():
    names = TrainConfig.presets()
    configs = {TrainConfig.load(name) for name in names}
    assert len(names) >= 8
    assert len(configs) == len(names)


def test_a_misspelt_preset_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'mobile'"):
        Scenario.load("mobil")


def test_a_scenario_is_frozen():
    with pytest.raises(ValueError, match="frozen"):
        Scenario().n_users = 4


@pytest.fixture
def overridden_config(tmp_path):
    """A training config that names two files beside it, loaded with overrides as the command line gives them."""
    (tmp_path / "site.toml").write_text("n_users = 2")
    lines = ["Algorithm: SAC", "scenario: site.toml", "Hyperparameters: {Tau: 1e-2}", "channels: h.mat"]
    (tmp_path / "train.yaml").write_text("\n".join(lines))
    overrides = parse_overrides(["Scenario.n_antennas=4.0", "hyperparameters.batch_size=6.4e1", "env.beam=SUBSPACE"])
    return TrainConfig.load(tmp_path / "train.yaml", **overrides)


def test_an_override_reaches_into_the_scenario_file_beside_the_config(overridden_config):
    assert overridden_config.scenario == Scenario(n_users=2, n_antennas=4)


def test_an_override_keeps_the_rest_of_its_section(overridden_config):
    assert overridden_config.hyperparameters.batch_size == 64
    assert overridden_config.hyperparameters.tau == 0.01


def test_an_override_reaches_into_a_section_that_the_file_lacks(overridden_config):
    assert overridden_config.env.beam == "subspace"


def test_a_channel_file_is_looked_for_beside_its_config(overridden_config, tmp_path):
    assert overridden_config.channels.path == str(tmp_path / "h.mat")


def test_a_scenario_with_a_queue_turns_the_envs_queues_on():
    assert TrainConfig.load({}, scenario="bursty").env.queues


def test_a_hyperparameter_of_another_algorithm_is_refused():
    with pytest.raises(InputError, match="hyperparameters: unknown key 'tau'"):
        TrainConfig.load({"algorithm": "ppo", "hyperparameters": {"tau": 0.1}})


def test_a_repeated_override_is_refused():
    with pytest.raises(InputError, match="repeated"):
        parse_overrides(["seed=1", "SEED=2"])


def test_a_fixed_value_under_a_range_is_refused():
    with pytest.raises(InputError, match="target_distance_m: it has no effect while target_distance_range_m"):
        Scenario.load("mobile", target_distance_m=80)


def test_a_fixed_value_is_taken_once_its_range_is_off():
    scenario = Scenario.load("mobile", target_distance_m=80, target_distance_range_m="None")
    assert scenario.target_distance_m == 80
