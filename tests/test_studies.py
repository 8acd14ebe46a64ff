import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from support import JCSMC, background, wait_until

import agents
import baselines
from jcsmc_gym import InputError

SWEEP = ("bs_power_dbm", [27, 33], ["heuristic", "random"])


def lines_in(folder):
    journal = folder / "sweep.jsonl"
    return journal.read_bytes().count(b"\n") if journal.exists() else 0


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    agents.sweep(*SWEEP, folder, draws=60, workers=1)
    return (folder / "sweep.csv").read_bytes()


def test_a_killed_sweep_goes_on_to_the_same_table(tmp_path, unbroken):
    with background(
        *JCSMC, "sweep", "bs_power_dbm", "heuristic", "random", "--values", "27,33", "--draws", 60, "--out", tmp_path
    ):
        wait_until(lambda: lines_in(tmp_path) > 20)
    saved = (tmp_path / "sweep.jsonl").read_bytes()
    assert lines_in(tmp_path) < 361
    (tmp_path / "sweep.jsonl").write_bytes(saved[:-9])  # as if killed in mid-line
    agents.sweep(*SWEEP, tmp_path, draws=60, workers=2)
    assert (tmp_path / "sweep.csv").read_bytes() == unbroken
    assert (tmp_path / "sweep.jsonl").read_bytes().startswith(saved[:-9].rpartition(b"\n")[0])
    assert lines_in(tmp_path) == 361
    for changes, named in (({"seed": 1}, "seed"), ({"scenario": {"n_users": 2}}, "scenario.n_users")):
        with pytest.raises(InputError, match=rf"other settings \({named}\)"):
            agents.sweep(*SWEEP, tmp_path, draws=60, **changes)


def test_a_cluster_that_loses_a_worker_gives_the_same_table(tmp_path, unbroken):
    from distributed import Client

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address, dask = f"tcp://127.0.0.1:{port}", [sys.executable, "-m", "dask"]
    scheduler = [
        *dask,
        "scheduler",
        "--host",
        "127.0.0.1",
        "--port",
        port,
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    worker = [*dask, "worker", address, "--host", "127.0.0.1", "--nthreads", 1, "--no-nanny", "--no-dashboard"]
    worker += ["--dashboard-address", "127.0.0.1:0"]
    with background(*scheduler), background(*worker), background(*worker) as doomed, ThreadPoolExecutor(1) as thread:
        with Client(address, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
        running = thread.submit(agents.sweep, *SWEEP, tmp_path, draws=60, scheduler=address)
        wait_until(lambda: lines_in(tmp_path) > 30 or running.done())
        doomed.kill()
        assert lines_in(tmp_path) < 361
        running.result(120)
    assert (tmp_path / "sweep.csv").read_bytes() == unbroken


def test_a_failed_solve_is_counted_and_the_sweep_goes_on(tmp_path):
    class Flaky:
        def predict(self, observation):
            if observation[0] < 0:
                raise RuntimeError("gave up")
            return np.zeros(20)

    table = agents.sweep(
        "access", ["NOMA", "sdma"], {"flaky": Flaky(), "agent": "ppo-partial"}, tmp_path, draws=8, workers=1
    )
    flaky = table[table["series"] == "flaky"]
    assert flaky["x"].tolist() == ["noma", "sdma"]
    assert (flaky["failed"] > 0).all()
    assert (flaky["failed"] + flaky["draws"] + flaky["infeasible"] == 8).all()
    assert "RuntimeError: gave up" in (tmp_path / "sweep.jsonl").read_text()
    assert set(table["series"]) == {"flaky", "agent", "optimum, partial"}


def test_every_figure_of_the_paper_is_made(tmp_path, monkeypatch):
    monkeypatch.setattr("baselines.solvers.admm._MAX_ITERATIONS", 3)
    tables = baselines.reproduce(tmp_path, draws=1, tolerance=0.05, workers=1)
    assert len(tables) == 7
    for name, table in tables.items():
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        np.testing.assert_allclose(pd.read_csv(tmp_path / f"{name}.csv")["mean"], table["mean"])
        assert not table["failed"].any()
    rates = tables["rate-vs-power"].pivot(index=["panel", "x"], columns="series", values="mean").dropna()
    assert (rates.max(axis=1) <= rates["optimum, partial"] * 1.0005).all()
    feasible = tables["feasibility"].query("series == 'NOMA, any K'")
    assert (feasible["mean"] == (feasible["x"] < 38)).all()


def test_a_changed_object_is_refused_and_failed_draws_are_tried_again(tmp_path):
    class Policy:
        power, calls = 0.0, 0

        def predict(self, observation):
            self.calls += 1
            if self.calls == 2:
                raise MemoryError
            return np.where(np.arange(20) == 16, self.power, 0)

    policy = Policy()
    run = partial(agents.sweep, "bs_power_dbm", [30], [policy], tmp_path, draws=3, workers=1)
    assert [run()["failed"].sum() for _ in range(2)] == [1, 0]
    policy.power = -1
    with pytest.raises(InputError, match=r"other settings \(policies.Policy\)"):
        run()
