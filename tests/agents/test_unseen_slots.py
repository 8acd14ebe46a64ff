"""Training, validation, tuning and test never share a slot, and it is said where they would."""

import json
import shutil
from collections import defaultdict
from functools import partial
from itertools import combinations

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv
from support import IDS, tiny_training

import agents
import baselines
from baselines.evaluation.validation import Validation
from baselines.rate.reference import _kept_references
from jcsmc_gym import Channels, InputError, Scenario
from jcsmc_gym.physics.slot import simulate_batch
from jcsmc_gym.slot_batches import to_channels

DRAWN = Channels.draw(Scenario(), 100, seed=11)


def saved(path, channels=DRAWN):
    np.savez(path, uplink=channels.uplink, cloud=channels.cloud)
    return path


@pytest.fixture(scope="module")
def split_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("split")
    file = {"path": saved(folder / "mine.npz"), "split": [70, 10, 20]}
    return agents.train(tiny_training(channels=file), folder / "run", workers=1)


class SlotWatcher:
    """It collects the first uplink entry of every simulated slot, under the purpose that the slot serves."""

    def __init__(self):
        self.purpose = "training"
        self.met = defaultdict(set)

    def simulate_batch(self, batch, decisions, change_links):
        self.met[self.purpose].update(to_channels(batch).uplink[..., 0, 0].ravel())
        return simulate_batch(batch, decisions, change_links)

    def as_validation(self, method):
        def watched(*arguments):
            outer_purpose = self.purpose
            self.purpose = "validation"
            result = method(*arguments)
            self.purpose = outer_purpose
            return result

        return watched


def slots_of_each_purpose(channels, folder, monkeypatch):
    watcher = SlotWatcher()
    _kept_references.clear()
    monkeypatch.setattr("jcsmc_gym.rate.problem.simulate_batch", watcher.simulate_batch)
    for name in ("__init__", "run"):
        monkeypatch.setattr(Validation, name, watcher.as_validation(getattr(Validation, name)))
    monkeypatch.setattr("agents.training.imitation._UPDATES", 1)

    run = agents.train(tiny_training(channels=channels, warm_start_slots=10), folder / "run", workers=1)
    watcher.purpose = "tuning"
    baselines.tune("heuristic", "paper", n_slots=10, channels=channels, workers=1)
    watcher.purpose = "test"
    agents.evaluate([run], n_slots=20, workers=1)
    agents.sweep("bs_power_dbm", [30], [run], folder / "sweep", draws=4, workers=1)
    return watcher.met


def test_each_purpose_draws_its_own_slots(tmp_path, monkeypatch):
    met = slots_of_each_purpose(None, tmp_path, monkeypatch)
    assert len(met) == 4
    for first, second in combinations(met.values(), 2):
        assert first.isdisjoint(second)


def test_each_purpose_has_its_own_block_of_a_file(tmp_path, monkeypatch):
    file = {"path": saved(tmp_path / "mine.npz"), "split": [0.6, 0.1, 0.1, 0.2]}
    entries = DRAWN.uplink[:, 0, 0]
    assert slots_of_each_purpose(file, tmp_path, monkeypatch) == {
        "training": set(entries[:60]),
        "validation": set(entries[60:70]),
        "tuning": set(entries[70:80]),
        "test": set(entries[80:]),
    }


@pytest.fixture(scope="module")
def comparison(split_run):
    return agents.evaluate({"mine": split_run}, workers=1)


@pytest.fixture(scope="module")
def results_folder(comparison, tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    comparison.save(folder)
    return folder


def read_json(path):
    return json.loads(path.read_text("utf-8"))


def test_a_run_records_its_file_and_its_blocks(split_run):
    record = read_json(split_run / "run.json")["channels"]
    assert record["training"] == [0, 70]
    assert record["validation"] == [70, 80]
    assert len(record["sha256"]) == 64


def test_a_run_is_scored_on_the_test_block_of_its_file(split_run, comparison):
    on_test_block = agents.evaluate({"mine": split_run}, channels=DRAWN[80:], workers=1)
    np.testing.assert_array_equal(comparison.slots()["rate_mbps"], on_test_block.slots()["rate_mbps"])


def test_the_results_record_the_file_its_test_block_and_the_training_steps(split_run, results_folder):
    stored = read_json(results_folder / "results.json")
    assert stored["channels"]["sha256"] == read_json(split_run / "run.json")["channels"]["sha256"]
    assert stored["channels"]["test"] == [80, 100]
    assert stored["policies"]["mine"]["steps"] == [agents.load(split_run).model.num_timesteps]


def test_every_caption_says_what_was_scored_on_which_slots(results_folder):
    stored = read_json(results_folder / "results.json")
    texts = [
        (results_folder / "table.tex").read_text("utf-8"),
        (results_folder / "report.html").read_text("utf-8"),
        stored["caption"],
        agents.Comparison.load(results_folder).caption,
    ]
    phrases = [
        "Scenario: paper.",
        "mine.npz",
        "70/10/20 split (slots 80 to 99)",
        "in one episode",
        "mine: PPO after",
        f"jcsmc-gym {stored['version']}",
    ]
    for text in texts:
        for phrase in phrases:
            assert phrase in text


def assert_training_slots_are_counted(split_run, folder, channels, n_seen):
    model_file = shutil.copy(split_run / "best.zip", folder / "model.zip")  # without its run folder
    with pytest.warns(UserWarning, match=f"{n_seen} of these"):
        comparison = agents.evaluate([model_file], channels=channels, workers=1)
    assert f"TRAINED ON {n_seen} " in comparison.caption


def test_a_model_file_recognises_the_slots_of_its_training(split_run, tmp_path):
    assert_training_slots_are_counted(split_run, tmp_path, split_run.parent / "mine.npz", n_seen=80)


def test_slots_are_recognised_after_they_were_rescaled_and_reversed(split_run, tmp_path):
    rescaled = Channels.from_arrays(Scenario(), 1.1 * DRAWN.uplink[95:74:-1], DRAWN.cloud[95:74:-1])
    assert_training_slots_are_counted(split_run, tmp_path, saved(tmp_path / "copy.npz", rescaled), n_seen=5)


def train_without_split(folder):
    """A run on all 20 slots of the file mine.npz beside it."""
    file = saved(folder / "mine.npz", DRAWN[:20])
    with pytest.warns(UserWarning, match="no split"):
        return agents.train(tiny_training(channels=file), folder / "run", workers=1)


@pytest.fixture(scope="module")
def unsplit_run(tmp_path_factory):
    return train_without_split(tmp_path_factory.mktemp("unsplit"))


@pytest.fixture(scope="module")
def run_whose_file_changed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("changed")
    run = train_without_split(folder)
    saved(folder / "mine.npz", DRAWN)
    (run / "last.zip").unlink()
    return run


def test_scoring_a_run_on_its_training_slots_draws_a_warning(unsplit_run):
    with pytest.warns(UserWarning, match="20 of these 20 slots were used"):
        agents.evaluate([unsplit_run], workers=1)


def test_drawn_channels_warn_unless_they_are_asked_for(unsplit_run):
    asked = agents.evaluate([unsplit_run], channels="drawn", n_slots=21, workers=1)
    with pytest.warns(UserWarning, match="made for mine.npz, but scored on drawn channels .it has 20"):
        unasked = agents.evaluate([unsplit_run], n_slots=21, workers=1)
    assert unasked.table()["score"].equals(asked.table()["score"])


def test_scoring_a_run_whose_file_changed_draws_a_warning(run_whose_file_changed):
    with pytest.warns(UserWarning, match="has changed since"):
        agents.evaluate([run_whose_file_changed], n_slots=5, workers=1)


def test_a_run_whose_file_changed_is_not_resumed(run_whose_file_changed):
    with pytest.raises(InputError, match="changed since the run began"):
        agents.resume(run_whose_file_changed, workers=1)


@pytest.fixture
def split_model(tmp_path):
    file = {"path": saved(tmp_path / "mine.npz"), "split": [70, 10, 20]}
    return PPO("MlpPolicy", gym.make(IDS[0], channels=file))


def test_an_sb3_model_brings_the_test_block_of_its_envs_file(split_model):
    assert agents.evaluate([split_model], workers=1).n_slots == 20


def test_an_sb3_model_recognises_the_slots_of_its_env(split_model):
    with pytest.warns(UserWarning, match="70 of these 100"):
        agents.evaluate([split_model], channels=DRAWN, workers=1)


def test_the_env_in_a_pair_brings_its_own_slots(split_model):
    env = gym.make(IDS[0], channels=DRAWN[90:])
    assert agents.evaluate([(split_model, env)], workers=1).n_slots == 10


def test_an_sb3_model_recognises_the_slots_of_all_its_envs():
    envs = DummyVecEnv([partial(gym.make, IDS[0], channels=slots) for slots in (DRAWN[:10], DRAWN[50:60])])
    with pytest.warns(UserWarning, match="10 of these 50"):
        agents.evaluate([PPO("MlpPolicy", envs)], channels=DRAWN[50:], workers=1)


def test_a_queue_sweep_keeps_whole_episodes_of_replayed_slots(tmp_path):
    run = partial(agents.sweep, "bs_power_dbm", [30], ["heuristic"], tmp_path, "bursty", channels=DRAWN, workers=1)
    with pytest.raises(InputError, match="fewer draws"):
        run(draws=10)
    expected = agents.evaluate(["heuristic"], "bursty", channels=DRAWN, workers=1).table()["rate_mbps"].item()
    assert run(draws=1)["mean"][0] == pytest.approx(expected)


def test_a_sweep_of_a_field_without_effect_on_a_file_is_refused(split_run, tmp_path):
    with pytest.raises(InputError, match="does not change replayed channels"):
        agents.sweep("user_distance_m", [40, 80], [split_run], tmp_path, draws=4)


def test_a_sweep_replays_a_file_for_a_field_that_has_an_effect(tmp_path):
    file = saved(tmp_path / "mine.npz")
    table = agents.sweep(
        "target_distance_m", [50, 40], ["heuristic"], tmp_path / "sweep", draws=4, channels=file, workers=1
    )
    at_50_m_mbps = agents.evaluate(["heuristic"], channels=DRAWN).table()["rate_mbps"].item()
    assert table["mean"][0] == pytest.approx(at_50_m_mbps)
    assert table["mean"][1] > table["mean"][0]


def starts(seed, **keywords):
    """The index of the first slot in each of four envs that replay the same channels."""
    envs = make_vec_env(IDS[0], 4, seed, env_kwargs={"channels": DRAWN, **keywords})
    envs.reset()
    first_entries = list(DRAWN.cloud[:, 0])
    return [first_entries.index(slot.cloud[0]) for slot in envs.get_attr("channels")]


def test_a_replay_starts_at_its_first_slot():
    assert starts(0) == [0, 0, 0, 0]


def test_a_random_start_gives_each_copy_its_own_slots():
    assert len(set(starts(0, random_start=True))) == 4


def test_a_random_start_follows_the_seed():
    assert starts(0, random_start=True) == starts(0, random_start=True)
    assert starts(0, random_start=True) != starts(9, random_start=True)


def test_a_random_start_needs_channels():
    with pytest.raises(InputError, match="expected channels too"):
        gym.make(IDS[0], random_start=True)
