"""Stored files keep opening, and each fault gives a clear error and leaves earlier work whole."""

import errno
import json
import os
import pickle
import shutil
import socket

import numpy as np
import pandas as pd
import pytest
from support import DATA, ROOT, started

import agents
from agents.storage.model_files import read_record
from baselines import Dataset
from jcsmc_gym import Channels, Family, InputError, Scenario, simulate
from jcsmc_gym.io.safe import owning
from jcsmc_gym.io.versions import FORMAT_VERSIONS

DRAWS_ARE_KEPT = "draws of an earlier release are kept"


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(DATA / "format-1", tmp_path / "stored")


@pytest.fixture
def stored_2(tmp_path):
    return shutil.copytree(DATA / "format-2", tmp_path / "stored")


def stored_summary(folder):
    """The table as the release that wrote the file computed it."""
    summary = json.loads((folder / "results.json").read_text("utf-8"))["summary"]
    return pd.DataFrame(summary).set_index("policy")


def steps_in(run):
    _, record = read_record(run / "last.zip")
    return record["steps"]


def sweep_users(folder, policies=("heuristic",), n_users=(2, 3)):
    """By default, this is the sweep whose journal is stored."""
    return agents.sweep("n_users", list(n_users), list(policies), folder, draws=3, workers=1)


def assert_gives_its_rates(dataset):
    outcome = simulate(dataset.scenario, dataset.channels, dataset.decision)
    np.testing.assert_allclose(outcome.rate_mbps, dataset.rate_mbps)


def test_results_of_format_1_give_their_scores(stored):
    table = agents.Comparison.load(stored / "results.json").table()
    np.testing.assert_allclose(table["score"], stored_summary(stored)["score"])


def test_a_run_of_format_1_scores_as_it_did(stored):
    n_slots = agents.Comparison.load(stored).n_slots
    table = agents.evaluate([stored / "run"], n_slots=n_slots, workers=1).table()
    assert table["score"].item() == pytest.approx(stored_summary(stored)["score"]["run"], rel=1e-4)


def test_a_config_of_format_1_is_that_of_its_model(stored):
    assert agents.TrainConfig.load(stored / "run" / "config.yaml") == agents.load(stored / "run").config


def test_a_run_of_format_1_resumes(stored):
    assert steps_in(stored / "run") == 256
    assert steps_in(agents.resume(stored / "run", workers=1)) == 512


@pytest.mark.parametrize("name", ["dataset.npz", "dataset.mat"])
def test_a_dataset_of_format_1_gives_its_rates(stored, name):
    assert_gives_its_rates(Dataset.load(stored / name))


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_older_journal_is_used_and_left_as_it_is(version, tmp_path, monkeypatch):
    monkeypatch.setattr("baselines.experiments.journal.version", lambda package: "a later release")
    folder = shutil.copytree(DATA / f"format-{version}", tmp_path / "stored")
    before = (folder / "sweep.jsonl").read_bytes()
    with pytest.warns(UserWarning, match=f"12 {DRAWS_ARE_KEPT}"):
        assert len(sweep_users(folder)) == 4
    assert (folder / "sweep.jsonl").read_bytes() == before


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((DATA / "format-2-objects.pkl").read_bytes())


def test_pickled_settings_equal_their_presets(pickled):
    assert pickled["scenario"] == Scenario.load("bursty")
    assert pickled["family"] == Family.load("wide")
    assert pickled["config"] == agents.TrainConfig.load("ppo-partial")


def test_a_pickled_solution_gives_its_rate(pickled):
    solution = pickled["solution"]
    outcome = simulate(Scenario(), pickled["channels"], solution.decision)
    assert outcome.rate_mbps == pytest.approx(solution.outcome.rate_mbps)


def test_a_pickled_dataset_gives_its_rates(pickled):
    assert_gives_its_rates(pickled["dataset"])


def test_a_pickled_comparison_gives_its_table_and_caption(pickled):
    comparison = pickled["comparison"]
    assert comparison.table()["score"].item() == pytest.approx(0.999824, abs=1e-6)
    assert "10 slots" in comparison.caption
    assert "99.98" in str(comparison)


def test_a_comparison_that_was_pickled_as_a_task_comparison_opens():
    comparison = agents.Comparison.load(DATA / "format-3")
    text_pickle = pickle.dumps(comparison, protocol=0)  # whose names are plain lines
    old_pickle = text_pickle.replace(b"\nComparison\n", b"\nTaskComparison\n")
    assert old_pickle != text_pickle
    assert str(pickle.loads(old_pickle)) == str(comparison)


@pytest.mark.parametrize(("version", "words"), [(1, "flatters agents"), (3, "MEASURED BY AN EARLIER METHOD")])
def test_older_results_still_name_their_method_once_they_are_saved_again(version, words, tmp_path):
    comparison = agents.Comparison.load(DATA / f"format-{version}")
    comparison.save(tmp_path)
    assert words in comparison.caption
    assert str(agents.Comparison.load(tmp_path)) == str(comparison)


def test_stable_baselines3_itself_opens_a_shipped_agent():
    from stable_baselines3 import PPO

    observation = started(scenario={"n_users": 8})[1]  # the most in its family
    action = PPO.load(ROOT / "agents" / "pretrained" / "general-partial.zip").predict(observation, deterministic=True)
    np.testing.assert_allclose(action[0], agents.load("general-partial").predict(observation)[0], atol=1e-5)


@pytest.mark.parametrize("share", [0, 0.3, 0.99])
@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("run/best.zip", lambda path: agents.load(path.parent)),
        ("run/last.zip", lambda path: agents.resume(path.parent)),
        ("run/run.json", lambda path: agents.resume(path.parent)),
        ("results.json", lambda path: agents.Comparison.load(path)),
        ("benchmark.json", agents.BenchmarkResult.load),
        ("dataset.npz", Dataset.load),
        ("dataset.mat", Dataset.load),
        ("dataset.mat", lambda path: Channels.load(Scenario(), path)),
    ],
)
def test_a_truncated_file_is_named_and_left_alone(stored, name, use, share):
    path = stored / name
    cut = path.read_bytes()[: int(share * path.stat().st_size)]
    path.write_bytes(cut)
    with pytest.raises(InputError, match=f"{path.name}: truncated"):
        use(path)
    assert path.read_bytes() == cut


def test_newer_formats_are_refused(stored, monkeypatch):
    for kind in ("run", "results", "dataset", "sweep", "config", "benchmark"):
        monkeypatch.setitem(FORMAT_VERSIONS, kind, 0)
    for use in (
        lambda: agents.load(stored / "run"),
        lambda: agents.resume(stored / "run"),
        lambda: agents.Comparison.load(stored),
        lambda: agents.BenchmarkResult.load(stored),
        lambda: Dataset.load(stored / "dataset.mat"),
        lambda: Channels.load(Scenario(), stored / "dataset.npz"),
        lambda: agents.TrainConfig.load(stored / "run" / "config.yaml"),
    ):
        with pytest.raises(InputError, match="format_version 1 is newer"):
            use()


def test_a_run_and_channels_of_format_2_give_their_stored_results(stored_2):
    comparison = agents.Comparison.load(stored_2)
    channels = {"path": stored_2 / "channels.npz", "split": [40, 10, 50]}
    again = agents.evaluate({"run": stored_2 / "run", "heuristic": "heuristic"}, channels=channels, workers=1)
    np.testing.assert_allclose(again.table()["score"], comparison.table()["score"], rtol=1e-4)
    assert comparison._statistics.conditions.channels == again._statistics.conditions.channels


def test_a_run_of_format_2_resumes(stored_2):
    assert steps_in(agents.resume(stored_2 / "run")) == 512


def test_results_of_format_3_open_whole():
    table = agents.Comparison.load(DATA / "format-3").table()
    summary = stored_summary(DATA / "format-3")
    assert {"late_share", "latency_p95_ms", "Backlog"} < set(summary)
    pd.testing.assert_frame_equal(table[list(summary)], summary, check_dtype=False)


def test_a_dataset_of_format_2_opens_with_the_users_powers():
    dataset = Dataset.load(DATA / "format-3" / "dataset.npz")
    assert dataset.decision.user_power_w.shape == (2, 3)
    assert_gives_its_rates(dataset)


def test_a_benchmark_of_format_1_opens_whole():
    result = agents.BenchmarkResult.load(DATA / "format-1")
    assert result.table()["score"].item() == pytest.approx(0.78218, abs=1e-5)
    assert result.runs()["hyperparameters"].tolist() == [{"entry": 0.0}, {"entry": 0.1}]
    assert result.curves()["steps"].tolist() == [10, 20, 10, 20]


def test_results_of_format_4_open_whole():
    stored = DATA / "format-4"
    comparison = agents.Comparison.load(stored)
    summary = stored_summary(stored)
    assert "episode_return" in summary
    assert "warm-up of 20 slots" in comparison.caption
    pd.testing.assert_frame_equal(comparison.table()[list(summary)], summary, check_dtype=False)


def test_an_earlier_releases_draws_are_kept_only_where_they_come_out_the_same(tmp_path, monkeypatch):
    stored = shutil.copytree(DATA / "format-2", tmp_path / "stored")
    with pytest.warns(UserWarning, match="12 draws of an earlier release are kept"):
        before = sweep_users(stored)
    monkeypatch.setattr("baselines.rate.sweep.counted_mbps", lambda record: record["rate_mbps"] / 2)
    with pytest.warns(UserWarning, match="not as when"):
        after = sweep_users(stored)
    np.testing.assert_allclose(after["mean"], before["mean"] / 2, rtol=1e-4)


@pytest.mark.filterwarnings(f"ignore:.*{DRAWS_ARE_KEPT}")
def test_a_journal_of_format_1_never_gives_a_solver_its_old_defaults_numbers(stored):
    journal = stored / "sweep.jsonl"
    journal.write_text(journal.read_text().replace("heuristic", "wmmse"))
    with pytest.warns(UserWarning, match="wmmse: not as when"):
        table = sweep_users(stored, ["wmmse"])
    np.testing.assert_allclose(table["mean"][:2], table["mean"][2:], rtol=1e-4)


@pytest.mark.filterwarnings(f"ignore:.*{DRAWS_ARE_KEPT}")
def test_a_journal_of_format_1_never_gives_its_optimum_of_many_users(stored):
    journal = stored / "sweep.jsonl"
    journal.write_text(journal.read_text().replace('\\", 3, ', '\\", 11, '))
    with pytest.warns(UserWarning, match="optimum, partial: not as when"):
        table = sweep_users(stored, n_users=[2, 11])
    assert (table.query("x == 11")["mean"] > 800).all()


@pytest.mark.filterwarnings(f"ignore:.*{DRAWS_ARE_KEPT}")
def test_a_journal_of_format_1_takes_a_new_policy(stored):
    before = sweep_users(stored)
    after = sweep_users(stored, ["heuristic", "random"])
    assert after.query("series != 'random'")["mean"].tolist() == before["mean"].tolist()
    assert len((stored / "sweep.jsonl").read_text().splitlines()) == 1 + 18


def test_a_full_disk_leaves_earlier_files_whole(stored, monkeypatch, jcsmc):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    files = [stored / "results.json", stored / "dataset.npz", stored / "run" / "last.zip", stored / "run" / "best.zip"]
    before = [path.read_bytes() for path in files]
    monkeypatch.setattr(os, "fsync", full)
    for arguments in (
        ("report", stored, "--out", stored, "--overwrite"),
        ("dataset", stored / "dataset.npz", "--slots", 1, "--overwrite"),
        ("train", "--resume", stored / "run", "--workers", 1),
    ):
        message, _ = jcsmc(*arguments)
        assert "cannot write" in message
        assert "No space left" in message
    assert [path.read_bytes() for path in files] == before
    assert not list(stored.rglob("*.tmp"))


def test_an_unwritable_folder_is_found_before_the_work(tmp_path, jcsmc):
    (tmp_path / "file").touch()  # permissions do not stop root, but nobody can write below a file
    for arguments in (("train",), ("evaluate", "admm"), ("reproduce",), ("sweep", "n_users", "admm", "--values", "2")):
        assert "cannot write in" in jcsmc(*arguments, "--out", tmp_path / "file" / "out")[0]


def test_an_unreachable_scheduler_is_named(jcsmc, monkeypatch):
    monkeypatch.setattr("baselines.workers.executors._CONNECT_TIMEOUT_S", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert f"no Dask scheduler answers at '{address}'" in jcsmc("evaluate", "random", "--scheduler", address)[0]


def test_two_writers_cannot_share_a_run(stored):
    with owning(stored / "run"), pytest.raises(InputError, match="another process"):
        agents.resume(stored / "run")
