import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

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

N_DRAWS = 60
ALL_LINES = 1 + 3 * 2 * N_DRAWS  # the header, and the draws of two policies and the reference at two values
FIGURES = [
    "convergence",
    "offloading-and-order",
    "feasibility",
    "rate-vs-floor",
    "rate-vs-power",
    "rate-vs-users",
    "beampatterns",
    "rate-vs-residual",
]


def long_sweep(folder, **keywords):
    """A sweep that takes long enough to be disturbed while it runs."""
    return agents.sweep("bs_power_dbm", [27, 33], ["heuristic", "random"], folder, draws=N_DRAWS, **keywords)


def journal_in(folder):
    return folder / "sweep.jsonl"


def lines_in(folder):
    if not journal_in(folder).exists():
        return 0
    return journal_in(folder).read_bytes().count(b"\n")


def csv_in(folder):
    return (folder / "sweep.csv").read_bytes()


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """The folder of a long sweep that ran in one go, in this process."""
    folder = tmp_path_factory.mktemp("undisturbed")
    long_sweep(folder, workers=1)
    return folder


class Continued(NamedTuple):
    folder: Path
    lines_before: bytes  # the journal's whole lines before the sweep went on


@pytest.fixture(scope="module")
def continued(tmp_path_factory):
    """A long sweep that was killed, and then called again."""
    folder = tmp_path_factory.mktemp("killed")
    arguments = ["bs_power_dbm", "heuristic", "random", "--values", "27,33", "--draws", N_DRAWS, "--out", folder]
    with background(*JCSMC, "sweep", *arguments):
        wait_until(lambda: lines_in(folder) > 20)
    assert lines_in(folder) < ALL_LINES
    cut_in_mid_line = journal_in(folder).read_bytes()[:-9]
    journal_in(folder).write_bytes(cut_in_mid_line)
    long_sweep(folder, workers=2)
    whole_lines, _, _ = cut_in_mid_line.rpartition(b"\n")
    return Continued(folder, whole_lines)


def test_a_killed_sweep_goes_on_to_the_same_table(continued, undisturbed):
    assert csv_in(continued.folder) == csv_in(undisturbed)


def test_a_killed_sweep_keeps_its_draws_and_repeats_none(continued):
    assert journal_in(continued.folder).read_bytes().startswith(continued.lines_before)
    assert lines_in(continued.folder) == ALL_LINES


@pytest.mark.parametrize(
    ("changes", "named"), [({"seed": 1}, "seed"), ({"scenario": {"n_users": 2}}, "scenario.n_users")]
)
def test_a_folder_of_other_settings_is_refused(undisturbed, changes, named):
    with pytest.raises(InputError, match=rf"other settings \({named}\)"):
        long_sweep(undisturbed, **changes)


class Cluster(NamedTuple):
    address: str
    spare_worker: subprocess.Popen  # a test may kill it


@pytest.fixture(scope="class")
def cluster():
    """A Dask cluster with two workers."""
    from distributed import Client

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        _, port = probe.getsockname()
    address = f"tcp://127.0.0.1:{port}"
    dask = [sys.executable, "-m", "dask"]
    on_loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    scheduler = [*dask, "scheduler", "--port", port, *on_loopback]
    worker = [*dask, "worker", address, "--nthreads", 1, "--no-nanny", *on_loopback]
    with background(*scheduler), background(*worker), background(*worker) as spare_worker:
        with Client(address, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
        yield Cluster(address, spare_worker)


class TestOnACluster:
    def test_losing_a_worker_gives_the_same_table(self, cluster, tmp_path, undisturbed):
        with ThreadPoolExecutor(1) as thread:
            running = thread.submit(long_sweep, tmp_path, scheduler=cluster.address)
            wait_until(lambda: lines_in(tmp_path) > 30 or running.done())
            cluster.spare_worker.kill()
            assert lines_in(tmp_path) < ALL_LINES
            running.result(120)
        assert csv_in(tmp_path) == csv_in(undisturbed)

    def test_a_function_from_a_file_that_the_workers_lack_gives_the_same_score(self, cluster, tmp_path):
        (tmp_path / "own.py").write_text(OWN_FUNCTION)
        own = user_code.load(f"{tmp_path / 'own.py'}:half")
        there = agents.evaluate([own], n_slots=20, scheduler=cluster.address)
        here = agents.evaluate([own], n_slots=20, workers=1)
        assert there.table()["score"].item() == here.table()["score"].item() > 0.7

    def test_the_benchmark_gives_the_same_score(self, cluster):
        def train(env_id, steps, seed):
            return lambda observation: np.full(20, 0.1 * seed)

        keywords = {"seeds": [1], "envs": ["JCSMC-Partial-v0"], "progress": False}
        there = agents.benchmark(train, scheduler=cluster.address, **keywords)
        here = agents.benchmark(train, workers=1, **keywords)
        assert there.table()["score"].item() == here.table()["score"].item()


class Flaky:
    def predict(self, observation):
        if observation[0] < 0:
            raise RuntimeError("gave up")
        return np.zeros(20)


class FinishedSweep(NamedTuple):
    folder: Path
    table: pd.DataFrame


@pytest.fixture(scope="module")
def flaky_sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flaky")
    policies = {"flaky": Flaky(), "agent": "ppo-partial"}
    with (
        pytest.warns(UserWarning, match="agent: it is run outside its training scenario"),
        pytest.warns(UserWarning, match=r"flaky: \d+ draws failed and count as 0"),
    ):
        table = agents.sweep("access", ["NOMA", "sdma"], policies, folder, draws=8, workers=1)
    return FinishedSweep(folder, table)


def test_values_are_shown_as_the_scenario_read_them(flaky_sweep):
    rows = flaky_sweep.table.query("series == 'flaky'")
    assert rows["x"].tolist() == ["noma", "sdma"]


def test_failed_draws_are_counted(flaky_sweep):
    rows = flaky_sweep.table.query("series == 'flaky'")
    assert (rows["failed"] > 0).all()
    assert (rows["failed"] + rows["draws"] + rows["infeasible"] == 8).all()


def test_a_failed_draws_error_is_in_the_journal(flaky_sweep):
    assert "RuntimeError: gave up" in journal_in(flaky_sweep.folder).read_text()


def test_a_sweep_goes_on_after_a_failed_draw(flaky_sweep):
    assert set(flaky_sweep.table["series"]) == {"flaky", "agent", "optimum, partial"}


class Figures(NamedTuple):
    folder: Path
    tables: dict[str, pd.DataFrame]


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    """The paper's figures, from one roughly solved draw at each point."""
    folder = tmp_path_factory.mktemp("paper")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("baselines.solvers.paper.admm._MAX_ITERATIONS", 3)
        tables = baselines.reproduce(folder, draws=1, tolerance=0.05, workers=1)
    return Figures(folder, tables)


def test_every_figure_of_the_paper_is_made_without_a_failed_draw(paper):
    assert list(paper.tables) == FIGURES
    for table in paper.tables.values():
        assert not table["failed"].any()


@pytest.mark.parametrize("name", FIGURES)
def test_a_figures_png_is_one_column_wide(paper, name):
    path = paper.folder / f"{name}.png"
    assert path.read_bytes().startswith(b"\x89PNG")
    _, width_pixels, _ = imread(path).shape
    assert width_pixels == 3.5 * 200


@pytest.mark.parametrize("name", FIGURES)
def test_a_figures_pdf_has_no_font_that_publishers_refuse(paper, name):
    pdf = (paper.folder / f"{name}.pdf").read_bytes()
    assert pdf.startswith(b"%PDF")
    assert b"/Type3" not in pdf


@pytest.mark.parametrize("name", FIGURES)
def test_a_figures_csv_holds_its_table(paper, name):
    written = pd.read_csv(paper.folder / f"{name}.csv")
    np.testing.assert_allclose(written["mean"], paper.tables[name]["mean"])


def test_no_scheme_of_the_paper_beats_the_partial_optimum(paper):
    rates = paper.tables["rate-vs-power"].pivot(index=["panel", "x"], columns="series", values="mean").dropna()
    assert (rates.max(axis=1) <= rates["optimum, partial"] * 1.0005).all()


def test_nomas_rate_falls_with_its_residual_to_that_of_sdma(paper):
    rates = paper.tables["rate-vs-residual"].query("panel == '3 users'").pivot(index="x", columns="series")["mean"]
    assert rates["NOMA"].is_monotonic_decreasing
    assert rates["NOMA"][0] == pytest.approx(rates["SDMA"][0])


def test_noma_is_feasible_at_every_threshold_under_38_db(paper):
    feasible = paper.tables["feasibility"].query("series == 'NOMA, any K'")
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
    assert calls.stat().st_size == (1 + 3) + (1 + 1)  # in each sweep, the trial and then the draws


def test_a_policy_that_fails_on_hard_draws_stays_under_the_optimum(tmp_path):
    def picky(scenario, channels):
        solution = baselines.solve("optimum", scenario, channels)
        if solution.outcome.rate_mbps < 510:
            raise RuntimeError("too hard")
        return solution

    with pytest.warns(UserWarning, match="count as 0"):
        table = agents.sweep("bs_power_dbm", [30], [picky], tmp_path, draws=20, workers=1).set_index("series")
    rates = agents.evaluate(["optimum"], n_slots=20, episode_slots=1, workers=1).slots()["rate_mbps"]
    is_hard = rates < 510
    picky_rates = np.where(is_hard, 0, rates)
    assert table["mean"].tolist() == pytest.approx([picky_rates.mean(), rates.mean()])
    assert table["failed"]["picky"] == is_hard.sum() > 0


EDITED_PLACES = ["limit", "method", "default", "literal", "helper", "inner"]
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


def write_policy(folder, values, comment):
    """Write `EDITED` and the two modules that it imports, and forget their earlier versions."""
    (folder / "mine.py").write_text(EDITED.format(**values) + f"# {comment}")
    (folder / "sweep_helper.py").write_text(f"def f(): return {values['helper']}")
    (folder / "sweep_inner.py").write_text(f"import numpy\nX = numpy.array([{values['inner']}])")
    for name in ("sweep_helper", "sweep_inner"):
        sys.modules.pop(name, None)


@pytest.fixture
def sweep_policy(tmp_path, jcsmc, monkeypatch):
    """A function that writes the policy, sweeps it, and returns its mean at the second value."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def sweep(values, comment=""):
        write_policy(tmp_path, values, comment)
        flags = ["--values", "30,36", "--draws", 2, "--offloading", "partial", "--out", ".", "--workers", 1]
        jcsmc("sweep", "bs_power_dbm", "mine.py:mine", *flags)
        return pd.read_csv(tmp_path / "sweep.csv")["mean"][1]

    return sweep


def test_a_new_comment_in_a_policy_keeps_its_draws(tmp_path, sweep_policy):
    values = dict.fromkeys(EDITED_PLACES, 0.0)
    first_mean = sweep_policy(values, comment="first")
    assert lines_in(tmp_path) == 9
    assert sweep_policy(values, comment="second") == first_mean
    assert lines_in(tmp_path) == 9


@pytest.mark.filterwarnings("ignore:.*not as when")
def test_an_edit_anywhere_in_a_policy_gives_new_numbers(tmp_path, sweep_policy):
    """Each edit changes nothing at the first value, so that only the code can show it."""
    values = dict.fromkeys(EDITED_PLACES, 0.0)
    means = [sweep_policy(values)]
    for place in EDITED_PLACES:
        lines_before = lines_in(tmp_path)
        values[place] = 0.05
        means.append(sweep_policy(values, comment=place))  # only a changed file is imported again
        assert lines_in(tmp_path) == lines_before + 4, place
    assert (np.diff(means) > 1).all()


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
    assert lines_in(tmp_path) == 1 + 4 + 4  # the header, and the draws before and after the edit


def test_every_field_has_words_for_its_axis():
    queue_fields = [f"queue.{name}" for name in Queue.model_fields]
    task_fields = [f"tasks.{name}" for name in Tasks.model_fields]
    assert set(LABELS) == {*Scenario.model_fields, *queue_fields, *task_fields}


@pytest.fixture(scope="module")
def heuristic_row(tmp_path_factory):
    folder = tmp_path_factory.mktemp("heuristic")
    return agents.sweep("n_users", [3], ["heuristic"], folder, draws=20, workers=1).iloc[0]


def test_a_band_is_the_interval_of_the_paired_gap(heuristic_row):
    comparison = agents.evaluate(["heuristic", "optimum"], n_slots=20, episode_slots=1, workers=1)
    gap = comparison.difference("heuristic", "optimum")
    assert heuristic_row["paired_low"] - heuristic_row["mean"] == pytest.approx(gap["rate_mbps_low"] - gap["rate_mbps"])


def test_a_band_is_much_narrower_than_the_policys_own_interval(heuristic_row):
    band_width = heuristic_row["paired_high"] - heuristic_row["paired_low"]
    own_width = heuristic_row["high"] - heuristic_row["low"]
    assert band_width < own_width / 5


def test_every_series_keeps_every_point(tmp_path):
    policies = ["optimum", "heuristic"]
    table = agents.sweep("csi_error_variance", [0, 0.1], policies, tmp_path, draws=3, workers=1)
    means = table.pivot(index="x", columns="series", values="mean")
    assert means.shape == (2, 3)
    assert means["optimum"][0] == means["optimum, partial"][0]
    assert means["optimum"][0.1] < means["optimum, partial"][0.1]


def test_a_policy_may_not_have_the_references_label(tmp_path):
    with pytest.raises(InputError, match="another label"):
        agents.sweep("n_users", [2], {"optimum, partial": "heuristic"}, tmp_path)


def test_a_field_may_not_change_the_problem(tmp_path):
    with pytest.raises(InputError, match="tasks: expected a scenario with tasks at every value or at none"):
        agents.sweep("tasks", [None], ["edf"], tmp_path, "deadlines")


@pytest.mark.parametrize(
    ("name", "keywords", "message"),
    [
        ("wmmse", {}, "tunable baseline 'wmmse'"),
        ("edf", {}, "tunable baseline without tasks in the scenario 'edf'"),
        ("random", {}, "tunable baseline without tasks in the scenario 'random'"),
        ("heuristic", {"tries": 5}, "tries: it is for a scenario with tasks"),
    ],
)
def test_tuning_refuses_what_the_problem_cannot_tune(name, keywords, message):
    with pytest.raises(InputError, match=message):
        baselines.tune(name, "paper", **keywords)


def test_a_dead_worker_is_one_message(tmp_path):
    parent = os.getpid()

    def dies(scenario, channels):
        if os.getpid() != parent:
            os._exit(9)

    with pytest.raises(InputError, match="a worker process died"):
        agents.evaluate([dies], n_slots=20, workers=2)
