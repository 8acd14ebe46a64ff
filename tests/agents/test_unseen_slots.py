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
from baselines.evaluation.results.caption import caption
from baselines.evaluation.validation import Validation
from baselines.rate.reference import _kept_optima
from jcsmc_gym import Channels, InputError, Scenario
from jcsmc_gym.physics.slot import simulate_batch
from jcsmc_gym.slot_batches import to_channels

DRAWN = Channels.draw(Scenario(), 100, seed=11)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def saved(path, channels=DRAWN):
    np.savez(path, uplink=channels.uplink, cloud=channels.cloud)
    return path


@pytest.fixture(scope="module")
def split_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("split")
    file = {"path": saved(folder / "mine.npz"), "split": [70, 10, 20]}
    return agents.train(tiny_training(channels=file), folder / "run", workers=1)


@pytest.mark.parametrize("replayed", [False, True])
def test_each_purpose_has_its_own_slots(tmp_path, monkeypatch, replayed):
    met, purpose = defaultdict(set), ["training"]

    def watching(batch, choices):
        met[purpose[-1]] |= set(to_channels(batch).uplink[..., 0, 0].ravel())
        return simulate_batch(batch, choices)

    def validating(method):
        def watched(*arguments):
            purpose.append("validation")
            result = method(*arguments)
            purpose.pop()
            return result

        return watched

    _kept_optima.clear()
    monkeypatch.setattr("jcsmc_gym.envs.extensions.stack.simulate_batch", watching)
    for name in ("__init__", "run"):
        monkeypatch.setattr(Validation, name, validating(getattr(Validation, name)))
    monkeypatch.setattr("agents.training.imitation._UPDATES", 1)
    file = {"path": saved(tmp_path / "mine.npz"), "split": [0.6, 0.1, 0.1, 0.2]} if replayed else None
    run = agents.train(tiny_training(channels=file, warm_start_slots=10), tmp_path / "run", workers=1)
    purpose[0] = "tuning"
    baselines.tune("heuristic", "paper", n_slots=10, channels=file, workers=1)
    purpose[0] = "test"
    agents.evaluate([run], n_slots=20, workers=1)
    agents.sweep("bs_power_dbm", [30], [run], tmp_path / "sweep", draws=4, workers=1)

    assert len(met) == 4
    assert not any(first & second for first, second in combinations(met.values(), 2))
    if replayed:
        blocks = {"training": (0, 60), "validation": (60, 70), "tuning": (70, 80), "test": (80, 100)}
        assert met == {name: set(DRAWN.uplink[first:end, 0, 0]) for name, (first, end) in blocks.items()}


def test_a_run_is_scored_on_the_test_block_of_its_file_and_says_so(split_run, tmp_path):
    record = json.loads((split_run / "run.json").read_text())["channels"]
    assert (record["training"], record["validation"], len(record["sha256"])) == ([0, 70], [70, 80], 64)
    comparison = agents.evaluate({"mine": split_run}, workers=1)
    given = agents.evaluate({"mine": split_run}, channels=DRAWN[80:], workers=1)
    np.testing.assert_array_equal(comparison.slots()["rate_mbps"], given.slots()["rate_mbps"])
    comparison.save(tmp_path)
    stored = json.loads((tmp_path / "results.json").read_text())
    assert (stored["channels"]["sha256"], stored["channels"]["test"]) == (record["sha256"], [80, 100])
    assert stored["policies"]["mine"]["steps"] == [agents.load(split_run).model.num_timesteps]
    words = ["Scenario: paper.", "mine.npz", "70/10/20 split (slots 80 to 99)", "in one episode", "mine: PPO after"]
    texts = [(tmp_path / name).read_text("utf-8") for name in ("table.tex", "report.html")]
    for text in (*texts, stored["caption"], caption(agents.Comparison.load(tmp_path))):
        assert [word for word in (*words, f"jcsmc-gym {stored['version']}") if word not in text] == []


def test_met_slots_are_known_again_in_any_form(split_run, tmp_path):
    alone = shutil.copy(split_run / "best.zip", tmp_path / "model.zip")
    rescaled = Channels.from_arrays(Scenario(), 1.1 * DRAWN.uplink[95:74:-1], DRAWN.cloud[95:74:-1])
    for channels, n_seen in ((split_run.parent / "mine.npz", 80), (saved(tmp_path / "copy.npz", rescaled), 5)):
        with pytest.warns(UserWarning, match=f"{n_seen} of these"):
            assert f"TRAINED ON {n_seen} " in caption(agents.evaluate([alone], channels=channels, workers=1))


def test_drawn_channels_warn_unless_they_are_asked_for(tmp_path):
    with pytest.warns(UserWarning, match="no split"):
        run = agents.train(
            tiny_training(channels=saved(tmp_path / "mine.npz", DRAWN[:20])), tmp_path / "run", workers=1
        )
    with pytest.warns(UserWarning, match="20 of these 20 slots were used"):
        agents.evaluate([run], workers=1)
    asked = agents.evaluate([run], channels="drawn", n_slots=21, workers=1)
    with pytest.warns(UserWarning, match="made for mine.npz, but scored on drawn channels .it has 20"):
        assert agents.evaluate([run], n_slots=21, workers=1).table()["score"].equals(asked.table()["score"])
    saved(tmp_path / "mine.npz")
    with pytest.warns(UserWarning, match="has changed since"):
        agents.evaluate([run], n_slots=5, workers=1)
    (run / "last.zip").unlink()
    with pytest.raises(InputError, match="changed since the run began"):
        agents.resume(run, workers=1)


def test_an_sb3_model_brings_the_file_of_its_env(tmp_path):
    file = {"path": saved(tmp_path / "mine.npz"), "split": [70, 10, 20]}
    model = PPO("MlpPolicy", gym.make(IDS[0], channels=file))
    assert agents.evaluate([model], workers=1).n_slots == 20
    with pytest.warns(UserWarning, match="70 of these 100"):
        agents.evaluate([model], channels=DRAWN, workers=1)
    assert agents.evaluate([(model, gym.make(IDS[0], channels=DRAWN[90:]))], workers=1).n_slots == 10
    copies = DummyVecEnv([partial(gym.make, IDS[0], channels=DRAWN[first : first + 10]) for first in (0, 50)])
    with pytest.warns(UserWarning, match="10 of these 50"):
        agents.evaluate([PPO("MlpPolicy", copies)], channels=DRAWN[50:], workers=1)


def test_a_queue_sweep_keeps_whole_episodes_of_replayed_slots(tmp_path):
    run = partial(agents.sweep, "bs_power_dbm", [30], ["heuristic"], tmp_path, "bursty", channels=DRAWN, workers=1)
    with pytest.raises(InputError, match="fewer draws"):
        run(draws=10)
    expected = agents.evaluate(["heuristic"], "bursty", channels=DRAWN, workers=1).table()["rate_mbps"].item()
    assert run(draws=1)["mean"][0] == pytest.approx(expected)


def test_a_sweep_replays_a_file_only_for_fields_that_have_an_effect(split_run, tmp_path):
    with pytest.raises(InputError, match="does not change replayed channels"):
        agents.sweep("user_distance_m", [40, 80], [split_run], tmp_path, draws=4)
    table = agents.sweep("target_distance_m", [50, 40], ["heuristic"], tmp_path, draws=4, workers=1,
                         channels=split_run.parent / "mine.npz")  # fmt: skip
    assert table["mean"][0] == pytest.approx(agents.evaluate(["heuristic"], channels=DRAWN).table()["rate_mbps"].item())
    assert table["mean"][1] > table["mean"][0]


def test_a_random_start_gives_each_copy_its_own_slots():
    def starts(seed, **keywords):
        envs = make_vec_env(IDS[0], 4, seed, env_kwargs={"channels": DRAWN, **keywords})
        envs.reset()
        return [list(DRAWN.cloud[:, 0]).index(slot.cloud[0]) for slot in envs.get_attr("channels")]

    assert starts(0) == [0] * 4
    assert starts(0, random_start=True) == starts(0, random_start=True) != starts(9, random_start=True)
    assert len(set(starts(0, random_start=True))) == 4
    with pytest.raises(InputError, match="expected channels too"):
        gym.make(IDS[0], random_start=True)
