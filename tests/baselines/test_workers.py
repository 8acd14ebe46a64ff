"""Workers give what the calling process would, whatever was changed between two calls."""

import importlib
import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass, replace
from functools import partial, update_wrapper
from pathlib import Path

import joblib
import numba
import numpy as np
import pytest
from support import ROOT

import agents
import baselines
from baselines.solvers.registry import BY_NAME
from baselines.workers import jobs
from baselines.workers.fingerprint import fingerprint
from baselines.workers.package_changes import changed_modules, package_fingerprint
from baselines.workers.pool import Pool
from jcsmc_gym import Decision

N_SLOTS = 20
IDEA = """
import os
from functools import lru_cache
import numpy as np
from jcsmc_gym import Decision

SHARE = {share}
rng = np.random.default_rng(0)

@lru_cache
def cached_share():
    return SHARE

def decide(share):
    with open("pids", "a") as file:
        print(os.getpid(), file=file)
    return Decision(np.full(8, 0.25), np.full(3, share))

def cached(scenario, channels):
    return decide(cached_share())

def importing(scenario, channels):
    return decide(__import__("worker_idea").SHARE)

def from_library(scenario, channels):
    return decide(getattr(np, "SHARE", SHARE))

def own_generator(scenario, channels):
    return decide(rng.random())

def global_generator(scenario, channels):
    return decide(np.random.random())
"""


@pytest.fixture
def idea(tmp_path, monkeypatch):
    """A user's module of policies, each of which notes the process that runs it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    write_idea(0.6)
    yield importlib.import_module("worker_idea")
    del sys.modules["worker_idea"]


def write_idea(share):
    Path("worker_idea.py").write_text(IDEA.format(share=share))


def rates(policy, workers):
    comparison = agents.evaluate({"it": policy}, n_slots=N_SLOTS, workers=workers)
    return comparison.slots()["rate_mbps"].tolist()


def rates_at(share):
    decision = Decision(np.full(8, 0.25), np.full(3, share))
    return rates(lambda *_: decision, workers=1)


def ran_in_workers():
    """Whether other processes have decided every slot since the last call of this function."""
    pids = Path("pids").read_text().split()
    Path("pids").unlink()
    n_here = pids.count(str(os.getpid()))
    return len(pids) - n_here == N_SLOTS


def test_workers_follow_a_reload(idea):
    assert rates(idea.cached, workers=2) == rates_at(0.6)
    assert ran_in_workers()
    write_idea(0.125)
    importlib.reload(idea)
    assert rates(idea.cached, workers=2) == rates_at(0.125)
    assert ran_in_workers()


def test_workers_never_import_an_edit_that_the_caller_has_not_loaded(idea, caplog):
    write_idea(0.125)
    assert rates(idea.importing, workers=2) == rates_at(0.6)
    assert "imports your module worker_idea" in caplog.text


def test_workers_follow_a_cache_that_holds_an_old_value(idea):
    idea.cached_share()
    idea.SHARE = 0.3
    assert rates(idea.cached, workers=2) == rates(idea.cached, workers=1) == rates_at(0.6)


def test_workers_follow_the_folder_and_the_environment(idea, monkeypatch, tmp_path):
    def from_both(scenario, channels):
        from_file = float(Path("share.txt").read_text())
        return idea.decide(from_file + float(os.environ["SHARE"]))

    for share in (0.25, 0.125):
        folder = tmp_path / str(share)
        folder.mkdir()
        monkeypatch.chdir(folder)
        monkeypatch.setenv("SHARE", str(share))
        Path("share.txt").write_text(str(share))
        assert rates(from_both, workers=2) == rates_at(2 * share)
        assert ran_in_workers()


def test_workers_follow_a_patched_library(idea, monkeypatch):
    monkeypatch.setattr(np, "SHARE", 0.1, raising=False)
    assert rates(idea.from_library, workers=2) == rates_at(0.1)


def test_the_global_generator_draws_the_same_in_workers(idea):
    with_two = rates(idea.global_generator, workers=2)
    assert ran_in_workers()
    assert with_two == rates(idea.global_generator, workers=1)


def test_a_policys_own_generator_draws_the_same_with_any_workers(idea, caplog):
    with_two = rates(idea.own_generator, workers=2)
    assert "keeps a state" in caplog.text
    importlib.reload(idea)
    assert with_two == rates(idea.own_generator, workers=1)


def test_workers_follow_a_constant_that_numba_has_frozen(idea, caplog):
    compiled_share = numba.njit(idea.cached_share.__wrapped__)
    compiled_share()
    idea.SHARE = 0.3
    assert rates(lambda *_: idea.decide(compiled_share()), workers=2) == rates_at(0.6)
    assert "was compiled with SHARE" in caplog.text


def test_workers_follow_numpys_error_state(idea):
    def policy(scenario, channels):
        if np.geterr()["invalid"] == "raise":
            return idea.decide(0.25)
        return idea.decide(1)

    with np.errstate(invalid="raise"):
        assert rates(policy, workers=2) == rates_at(0.25)
    assert ran_in_workers()


@pytest.mark.usefixtures("idea")
def test_a_fingerprint_sees_into_a_folder_of_modules():
    Path("worker_folder").mkdir()
    Path("worker_folder/helper.py").write_text("SHARE = 0.5")
    folder = __import__("worker_folder.helper")
    before = fingerprint(folder)
    folder.helper.SHARE = 0.25
    assert fingerprint(folder) != before
    del sys.modules["worker_folder"]
    del sys.modules["worker_folder.helper"]


def test_a_fingerprint_sees_through_a_wrapper(idea):
    first = update_wrapper(partial(idea.decide, 0), idea.decide)
    second = update_wrapper(partial(idea.decide, 1), idea.decide)
    assert fingerprint(first) != fingerprint(second)


def test_a_fingerprint_of_ordinary_values_repeats():
    values = [np.sqrt, re.compile("a"), float | None]
    assert fingerprint(values) == fingerprint(values)


def test_workers_are_used_again():
    first_pids = set(Pool(2).run([os.getpid] * 20, "ids"))
    second_pids = set(Pool(2).run([os.getpid] * 20, "ids"))
    assert os.getpid() not in first_pids
    assert len(first_pids | second_pids) <= 2


@pytest.mark.parametrize("most_cores", ["1", "2"])
def test_by_default_there_is_a_worker_for_each_core(monkeypatch, most_cores):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", most_cores)
    ran_here = os.getpid() in Pool().run([os.getpid] * 2, "ids")
    assert ran_here == (joblib.cpu_count() == 1)


@dataclass
class Rule:
    share: float | None
    table: np.ndarray

    def __call__(self, scenario, channels):
        return baselines.solve("heuristic", scenario, channels, margin_db=self.share * self.table[0])


def test_baselines_and_objects_do_run_in_workers(caplog):
    policies = {"a": Rule(0.5, np.ones(3)), "b": partial(Rule(1, np.ones(3)).__call__), "c": "wmmse:tolerance=0.1"}
    with_two = agents.evaluate(policies, n_slots=N_SLOTS, workers=2).table()
    with_one = agents.evaluate(policies, n_slots=N_SLOTS, workers=1).table()
    assert with_two["score"].tolist() == with_one["score"].tolist()
    assert not caplog.text


def test_the_package_as_installed_counts_as_unchanged():
    assert changed_modules() == []


@pytest.mark.parametrize(
    ("name", "value"),
    [
        pytest.param("progress_bar", lambda: None, id="function"),
        pytest.param("_Bar", Rule, id="class"),
        pytest.param("_Bar.close", lambda self: None, id="method"),
        pytest.param("_LOG_INTERVAL_S", 11, id="integer"),
        pytest.param("_SCREEN_INTERVAL_S", 0.3, id="float"),
    ],
)
def test_a_patch_is_noticed(monkeypatch, name, value):
    before = package_fingerprint()
    monkeypatch.setattr(f"baselines.workers.progress.{name}", value)
    assert changed_modules() == ["baselines.workers.progress"]
    assert package_fingerprint() != before


def test_after_a_patch_even_jobs_that_are_never_repeated_run_here(monkeypatch, caplog):
    monkeypatch.setattr("baselines.workers.progress._LOG_INTERVAL_S", 11)
    assert Pool(2).run([os.getpid] * 2, "ids") == [os.getpid()] * 2
    assert "baselines.workers.progress has been edited, reloaded or patched" in caplog.text


def test_a_worker_with_other_files_refuses_a_job():
    packed = jobs.Packer(repeatable=False).pack(os.getpid)
    result = jobs.run_packed(replace(packed, package_files="of another release"))
    assert isinstance(result, jobs.NotPortable)


def test_a_patched_table_is_noticed_by_repeating_the_first_job(monkeypatch, caplog):
    monkeypatch.setitem(BY_NAME, "heuristic", BY_NAME["structured-search"])
    assert rates("heuristic", workers=2) == rates("structured-search", workers=1)
    assert "gave another result in a worker" in caplog.text


def test_a_patched_function_counts_with_any_workers(monkeypatch):
    def reward(workers):
        return agents.evaluate(["random"], n_slots=N_SLOTS, workers=workers).table()["reward"].item()

    before = reward(workers=2)
    monkeypatch.setattr("jcsmc_gym.envs.reward.penalty", lambda *_: 50.0)
    assert reward(workers=2) == reward(workers=1) < before - 10


@pytest.mark.filterwarnings("ignore:No baseline here optimises")
def test_a_patched_function_never_gets_a_sweeps_old_draws(monkeypatch, tmp_path):
    def mean():
        table = agents.sweep("n_users", [3], ["random"], tmp_path, draws=6, reward="energy-efficiency", workers=2)
        return table["mean"][0]

    before = mean()
    monkeypatch.setattr("jcsmc_gym.envs.reward.penalty", lambda *_: 50.0)
    with pytest.warns(UserWarning, match="not as when"):
        assert mean() < before - 10


EDITING = """
import json, pathlib, sys, agents, jcsmc_gym.envs.reward as module

def swept(workers):
    table = agents.sweep("n_users", [1], ["heuristic"], "out", draws=2, reward="energy-efficiency", workers=workers)
    return table["mean"][0]

means = [swept(workers=1)]
if sys.argv[1] == "edit":
    file = pathlib.Path(module.__file__)
    file.write_text(file.read_text("utf-8").replace("/ 1e3 / power_w", "/ 2e3 / power_w"), "utf-8")
    means.append(swept(workers=2))
print(json.dumps(means))
"""


@pytest.fixture(scope="module")
def swept_means(tmp_path_factory):
    """A sweep's mean in a copy of the package: before an edit that halves the reward, after it, and after a restart."""
    folder = tmp_path_factory.mktemp("edited")
    for name in ("jcsmc_gym", "baselines", "agents", "configs"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("kernels", "*.zip"))
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": str(folder)}

    def run(argument):
        command = [sys.executable, "-B", "-c", EDITING, argument]
        return json.loads(subprocess.check_output(command, cwd=folder, env=environment))

    before, edited = run("edit")
    (restarted,) = run("no edit")
    return {"before": before, "edited": edited, "restarted": restarted}


def test_workers_never_run_an_edit_to_the_package_that_the_caller_has_not_loaded(swept_means):
    assert swept_means["edited"] == swept_means["before"]


def test_an_edit_to_the_package_never_gets_a_sweeps_old_draws(swept_means):
    assert swept_means["restarted"] == pytest.approx(swept_means["before"] / 2)
