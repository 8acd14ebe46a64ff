import os
import socket
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from support import JCSMC, OWN_FUNCTION, background, wait_until

import agents
import baselines
from jcsmc_gym import Decision, InputError, Scenario, user_code
from jcsmc_gym.config.scenario import Queue
from jcsmc_gym.config.tasks import Tasks
from jcsmc_gym.plots.labels import LABELS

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
        (tmp_path / "own.py").write_text(OWN_FUNCTION)  # in no folder that the workers know
        own = user_code.load(f"{tmp_path / 'own.py'}:half")
        there, here = (
            agents.evaluate([own], n_slots=20, **where) for where in ({"scheduler": address}, {"workers": 1})
        )
        assert there.table()["score"].item() == here.table()["score"].item() > 0.7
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
    monkeypatch.setattr("baselines.solvers.paper.admm._MAX_ITERATIONS", 3)
    tables = baselines.reproduce(tmp_path, draws=1, tolerance=0.05, workers=1)
    assert len(tables) == 7
    for name, table in tables.items():
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert b"/Type3" not in (tmp_path / f"{name}.pdf").read_bytes()
        assert imread(tmp_path / f"{name}.png").shape[1] == 3.5 * 200
        np.testing.assert_allclose(pd.read_csv(tmp_path / f"{name}.csv")["mean"], table["mean"])
        assert not table["failed"].any()
    rates = tables["rate-vs-power"].pivot(index=["panel", "x"], columns="series", values="mean").dropna()
    assert (rates.max(axis=1) <= rates["optimum, partial"] * 1.0005).all()
    feasible = tables["feasibility"].query("series == 'NOMA, any K'")
    assert (feasible["mean"] == (feasible["x"] < 38)).all()


def test_failed_draws_are_tried_again_and_the_others_are_kept(tmp_path, monkeypatch):
    calls = tmp_path / "calls"

    def policy(scenario, channels):
        with calls.open("a") as file:
            file.write(".")
        if calls.stat().st_size == 2:  # the first call only identifies it
            raise MemoryError
        return Decision(np.full(8, 0.25), np.full(3, 0.6))

    run = partial(agents.sweep, "bs_power_dbm", [30], [policy], tmp_path, draws=3, workers=1)
    with pytest.warns(UserWarning, match="1 draws failed and count as 0; the first with MemoryError"):
        assert run()["failed"].sum() == 1
    assert run()["failed"].sum() == 0
    assert calls.stat().st_size == (1 + 3) + (1 + 1)


def test_a_policy_that_fails_on_hard_draws_stays_under_the_optimum(tmp_path):
    def picky(scenario, channels):
        solution = baselines.solve("optimum", scenario, channels)
        if solution.outcome.rate_mbps < 510:
            raise RuntimeError("too hard")
        return solution

    with pytest.warns(UserWarning, match="count as 0"):
        table = agents.sweep("bs_power_dbm", [30], [picky], tmp_path, draws=20, workers=1).set_index("series")
    rates = agents.evaluate(["optimum"], n_slots=20, episode_slots=1, workers=1).slots()["rate_mbps"]
    assert table["mean"].tolist() == pytest.approx([(rates * (rates >= 510)).mean(), rates.mean()])
    assert table["failed"]["picky"] == (rates < 510).sum() > 0


EDITED = """
import numpy as np
from jcsmc_gym import Decision
import sweep_helper

LIMIT = {limit}

class Rule:
    def share(self):
        return {method}

def mine(scenario, channels, default={default}):
    if scenario.bs_power_dbm < 33:
        return Decision(np.full(8, 0.25), np.full(3, 0.6))
    import sweep_inner
    share = LIMIT + default + Rule().share() + sweep_helper.f() + sweep_inner.X[0] + {literal}
    return Decision(np.full(8, 0.25), np.full(3, share))
"""


def test_an_edit_anywhere_in_a_policy_gives_new_numbers(tmp_path, jcsmc, monkeypatch):
    """Each edit changes nothing at the first value, so that only the code can show it."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    values = dict.fromkeys(["limit", "method", "default", "literal", "helper", "inner"], 0.0)
    means = []
    for edited in [None, None, *values]:
        values |= {edited: 0.05} if edited else {}
        (tmp_path / "mine.py").write_text(EDITED.format(**values) + f"# {len(means)}")
        (tmp_path / "sweep_helper.py").write_text(f"def f(): return {values['helper']}")
        (tmp_path / "sweep_inner.py").write_text(f"import numpy\nX = numpy.array([{values['inner']}])")
        for name in ("sweep_helper", "sweep_inner"):
            sys.modules.pop(name, None)
        before = lines_in(tmp_path)
        with warnings.catch_warnings(action="ignore"):
            jcsmc(
                "sweep", "bs_power_dbm", "mine.py:mine", "--values", "30,36", "--draws", 2, "--out", ".", "--workers", 1
            )
        means.append(pd.read_csv(tmp_path / "sweep.csv")["mean"][1])
        assert lines_in(tmp_path) - before == (4 if edited else 0 if before else 9)
    assert means[0] == means[1]
    assert (np.diff(means[1:]) > 1).all()


def test_changed_weights_are_drawn_again_with_a_warning(tmp_path):
    agent = agents.load("ppo-partial")
    run = partial(agents.sweep, "bs_power_dbm", [30], {"agent": agent}, draws=3, workers=1)
    first = run(tmp_path / "old")
    agent.model.policy.action_net.bias.data[-1] -= 1e-5
    with pytest.warns(UserWarning, match="agent: not as when"):
        again = run(tmp_path / "old")
    assert again["mean"][0] == run(tmp_path / "new")["mean"][0] != first["mean"][0]


def test_an_edit_to_the_package_draws_everything_again(tmp_path, monkeypatch):
    run = partial(agents.sweep, "bs_power_dbm", [30], ["heuristic"], tmp_path, draws=2, workers=1)
    run()
    monkeypatch.setattr("baselines.experiments.journal.package_fingerprint", lambda: "edited")
    with pytest.warns(UserWarning, match="heuristic, optimum, partial: not as when"):
        run()
    run()
    assert lines_in(tmp_path) == 1 + 4 + 4


def test_every_field_has_words_for_its_axis():
    nested = [f"{key}.{name}" for key, section in (("queue", Queue), ("tasks", Tasks)) for name in section.model_fields]
    assert set(LABELS) == {*Scenario.model_fields, *nested}


def test_a_band_is_the_interval_of_the_paired_gap(tmp_path):
    row = agents.sweep("n_users", [3], ["heuristic"], tmp_path, draws=20, workers=1).iloc[0]
    gap = agents.evaluate(["heuristic", "optimum"], n_slots=20, episode_slots=1, workers=1).difference(
        "heuristic", "optimum"
    )
    assert row["paired_low"] - row["mean"] == pytest.approx(gap["rate_mbps_low"] - gap["rate_mbps"])
    assert row["paired_high"] - row["paired_low"] < (row["high"] - row["low"]) / 5


def test_every_series_keeps_every_point(tmp_path):
    policies = ["optimum", "heuristic"]
    table = agents.sweep("csi_error_variance", [0, 0.1], policies, tmp_path, draws=3, workers=1)
    means = table.pivot(index="x", columns="series", values="mean")
    assert means.shape == (2, 3)
    assert means["optimum"][0] == means["optimum, partial"][0]
    assert means["optimum"][0.1] < means["optimum, partial"][0.1]
    with pytest.raises(InputError, match="another label"):
        agents.sweep("n_users", [2], {"optimum, partial": "heuristic"}, tmp_path / "other")


def test_a_dead_worker_is_one_message(tmp_path):
    parent = os.getpid()

    def dies(scenario, channels):
        if os.getpid() != parent:
            os._exit(9)

    with pytest.raises(InputError, match="a worker process died"):
        agents.evaluate([dies], n_slots=20, workers=2)
