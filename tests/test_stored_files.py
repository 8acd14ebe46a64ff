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


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(DATA / "format-1", tmp_path / "stored")


def test_files_of_format_1_open_whole(stored):
    comparison = agents.Comparison.load(stored / "results.json")
    summary = pd.DataFrame(json.loads((stored / "results.json").read_text())["summary"]).set_index("policy")
    np.testing.assert_allclose(comparison.table()["score"], summary["score"])
    again = agents.evaluate([stored / "run"], n_slots=comparison.n_slots, workers=1)
    assert again.table()["score"].item() == pytest.approx(summary["score"]["run"], rel=1e-4)
    assert agents.TrainConfig.load(stored / "run" / "config.yaml") == agents.load(stored / "run").config
    assert read_record(stored / "run" / "last.zip")[1]["steps"] == 256
    assert read_record(agents.resume(stored / "run", workers=1) / "last.zip")[1]["steps"] == 512
    for name in ("dataset.npz", "dataset.mat"):
        data = Dataset.load(stored / name)
        np.testing.assert_allclose(simulate(data.scenario, data.channels, data.decision).rate_mbps, data.rate_mbps)
    journal = (stored / "sweep.jsonl").read_bytes()
    assert len(agents.sweep("n_users", [2, 3], ["heuristic"], stored, draws=3, workers=1)) == 4
    assert (stored / "sweep.jsonl").read_bytes() == journal


def test_released_pickles_find_their_classes():
    stored = pickle.loads((DATA / "format-2-objects.pkl").read_bytes())
    assert stored["scenario"] == Scenario.load("bursty") and stored["family"] == Family.load("wide")
    assert stored["config"] == agents.TrainConfig.load("ppo-partial")
    rate_mbps = simulate(Scenario(), stored["channels"], stored["solution"].decision).rate_mbps
    assert rate_mbps == pytest.approx(stored["solution"].outcome.rate_mbps)
    data = stored["dataset"]
    np.testing.assert_allclose(simulate(data.scenario, data.channels, data.decision).rate_mbps, data.rate_mbps)
    assert stored["comparison"].table()["score"].item() == pytest.approx(0.999824, abs=1e-6)
    assert "10 slots" in stored["comparison"].caption and "99.98" in str(stored["comparison"])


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
    for kind in ("run", "results", "dataset", "sweep", "config"):
        monkeypatch.setitem(FORMAT_VERSIONS, kind, 0)
    for use in (
        lambda: agents.load(stored / "run"),
        lambda: agents.resume(stored / "run"),
        lambda: agents.Comparison.load(stored),
        lambda: Dataset.load(stored / "dataset.mat"),
        lambda: Channels.load(Scenario(), stored / "dataset.npz"),
        lambda: agents.TrainConfig.load(stored / "run" / "config.yaml"),
    ):
        with pytest.raises(InputError, match="format_version 1 is newer"):
            use()


def test_files_of_format_2_open_whole(tmp_path):
    stored = shutil.copytree(DATA / "format-2", tmp_path / "stored")
    comparison, file = agents.Comparison.load(stored), {"path": stored / "channels.npz", "split": [40, 10, 50]}
    again = agents.evaluate({"run": stored / "run", "heuristic": "heuristic"}, channels=file, workers=1)
    np.testing.assert_allclose(again.table()["score"], comparison.table()["score"], rtol=1e-4)
    assert comparison._statistics.conditions.channels == again._statistics.conditions.channels
    assert read_record(agents.resume(stored / "run") / "last.zip")[1]["steps"] == 512
    journal = stored / "sweep.jsonl"
    before = journal.read_bytes()
    assert len(agents.sweep("n_users", [2, 3], ["heuristic"], stored, draws=3, workers=1)) == 4
    assert journal.read_bytes() == before


def test_results_of_format_3_and_a_dataset_of_format_2_open_whole():
    stored = DATA / "format-3"
    table = agents.Comparison.load(stored).table()
    summary = pd.DataFrame(json.loads((stored / "results.json").read_text("utf-8"))["summary"]).set_index("policy")
    assert {"late_share", "latency_p95_ms", "Backlog"} < set(summary)
    pd.testing.assert_frame_equal(table[list(summary)], summary, check_dtype=False)
    data = Dataset.load(stored / "dataset.npz")
    assert data.decision.user_power_w.shape == (2, 3)
    np.testing.assert_allclose(simulate(data.scenario, data.channels, data.decision).rate_mbps, data.rate_mbps)


def test_results_of_format_4_open_whole():
    stored = DATA / "format-4"
    comparison = agents.Comparison.load(stored)
    summary = pd.DataFrame(json.loads((stored / "results.json").read_text("utf-8"))["summary"]).set_index("policy")
    assert "episode_return" in summary
    assert "warm-up of 20 slots" in comparison.caption
    pd.testing.assert_frame_equal(comparison.table()[list(summary)], summary, check_dtype=False)


def test_an_earlier_releases_draws_are_kept_only_where_they_come_out_the_same(tmp_path, monkeypatch):
    stored = shutil.copytree(DATA / "format-2", tmp_path / "stored")
    with pytest.warns(UserWarning, match="12 draws of an earlier release are kept"):
        before = agents.sweep("n_users", [2, 3], ["heuristic"], stored, draws=3, workers=1)
    monkeypatch.setattr("baselines.rate.sweep.counted_mbps", lambda record: record["rate_mbps"] / 2)
    with pytest.warns(UserWarning, match="not as when"):
        after = agents.sweep("n_users", [2, 3], ["heuristic"], stored, draws=3, workers=1)
    np.testing.assert_allclose(after["mean"], before["mean"] / 2, rtol=1e-4)


def test_a_journal_of_format_1_never_gives_a_solver_its_old_defaults_numbers(stored):
    journal = stored / "sweep.jsonl"
    journal.write_text(journal.read_text().replace("heuristic", "wmmse"))
    with pytest.warns(UserWarning, match="wmmse: not as when"):
        table = agents.sweep("n_users", [2, 3], ["wmmse"], stored, draws=3, workers=1)
    np.testing.assert_allclose(table["mean"][:2], table["mean"][2:], rtol=1e-4)


def test_a_journal_of_format_1_never_gives_its_optimum_of_many_users(stored):
    journal = stored / "sweep.jsonl"
    journal.write_text(journal.read_text().replace('\\", 3, ', '\\", 11, '))
    with pytest.warns(UserWarning, match="optimum, partial: not as when"):
        table = agents.sweep("n_users", [2, 11], ["heuristic"], stored, draws=3, workers=1)
    assert (table.query("x == 11")["mean"] > 800).all()


def test_a_journal_of_format_1_takes_a_new_policy(stored):
    before = agents.sweep("n_users", [2, 3], ["heuristic"], stored, draws=3, workers=1)
    after = agents.sweep("n_users", [2, 3], ["heuristic", "random"], stored, draws=3, workers=1)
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
