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
    path.write_text("n_antennas: 010\naccess: NOMA\ntarget_distance_m: &d 40\nclutter_distance_m: *d\nweights: [1,2,3]")
    assert Scenario.load(path) == Scenario(
        n_antennas=10, target_distance_m=40, clutter_distance_m=40, weights=(1, 2, 3)
    )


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
    ("access", "tdma", "'noma' or 'sdma'"),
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


def test_presets_load_and_scenarios_are_frozen():
    assert Scenario.load("paper") == Scenario()
    assert len({Scenario.load(name) for name in Scenario.presets()}) == 12
    assert len({TrainConfig.load(name) for name in TrainConfig.presets()}) == len(TrainConfig.presets()) >= 8
    with pytest.raises(InputError, match="did you mean 'mobile'"):
        Scenario.load("mobil")
    with pytest.raises(ValueError, match="frozen"):
        Scenario().n_users = 4


def test_overrides_reach_into_sections_and_files_are_found_beside_their_config(tmp_path):
    (tmp_path / "site.toml").write_text("n_users = 2")
    (tmp_path / "train.yaml").write_text(
        "Algorithm: SAC\nscenario: site.toml\nHyperparameters: {Tau: 1e-2}\nchannels: h.mat"
    )
    overrides = parse_overrides(["Scenario.n_antennas=4.0", "hyperparameters.batch_size=6.4e1", "env.beam=SUBSPACE"])
    config = TrainConfig.load(tmp_path / "train.yaml", **overrides)
    assert config.scenario == Scenario(n_users=2, n_antennas=4)
    assert (config.hyperparameters.tau, config.hyperparameters.batch_size, config.env.beam) == (0.01, 64, "subspace")
    assert config.channels.path == str(tmp_path / "h.mat")
    assert TrainConfig.load({}, scenario="bursty").env.queues
    with pytest.raises(InputError, match="hyperparameters: unknown key 'tau'"):
        TrainConfig.load({"algorithm": "ppo", "hyperparameters": {"tau": 0.1}})
    with pytest.raises(InputError, match="repeated"):
        parse_overrides(["seed=1", "SEED=2"])


def test_a_fixed_value_under_a_range_is_refused_until_the_range_is_off():
    with pytest.raises(InputError, match="target_distance_m: it has no effect while target_distance_range_m"):
        Scenario.load("mobile", target_distance_m=80)
    assert Scenario.load("mobile", target_distance_m=80, target_distance_range_m="None").target_distance_m == 80
