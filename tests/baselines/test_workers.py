"""Workers give what the calling process would, whatever was changed between two calls."""

import importlib
import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from functools import partial, update_wrapper
from pathlib import Path

import joblib
import numba
import numpy as np
import pytest
from support import ROOT

import agents
import baselines
from baselines.workers.fingerprint import fingerprint
from baselines.workers.pool import Pool
from jcsmc_gym import Decision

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
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    write_idea(0.6)
    yield importlib.import_module("worker_idea")
    del sys.modules["worker_idea"]


def write_idea(share):
    Path("worker_idea.py").write_text(IDEA.format(share=share))


def rates(policy, workers):
    return agents.evaluate({"it": policy}, n_slots=20, workers=workers).slots()["rate_mbps"].tolist()


def rates_at(share):
    return rates(lambda *_: Decision(np.full(8, 0.25), np.full(3, share)), 1)


def ran_in_workers():
    pids = Path("pids").read_text().split()
    Path("pids").unlink()
    return len(pids) - pids.count(str(os.getpid())) == 20


def test_workers_follow_an_edit_a_reload_and_a_cached_helper(idea, caplog):
    assert rates(idea.cached, 2) == rates_at(0.6)
    assert ran_in_workers()
    write_idea(0.125)
    assert rates(idea.importing, 2) == rates_at(0.6)  # not reloaded yet
    assert "imports your module worker_idea" in caplog.text
    Path("pids").unlink()
    importlib.reload(idea)
    assert rates(idea.cached, 2) == rates_at(0.125)
    assert ran_in_workers()
    idea.SHARE = 0.3  # the cache still holds the value before
    assert rates(idea.cached, 2) == rates(idea.cached, 1) == rates_at(0.125)


def test_workers_follow_the_folder_the_environment_and_a_patched_library(idea, monkeypatch, tmp_path):
    def both(scenario, channels):
        return idea.decide(float(Path("share.txt").read_text()) + float(os.environ["SHARE"]))

    for share in (0.25, 0.125):
        (tmp_path / str(share)).mkdir()
        monkeypatch.chdir(tmp_path / str(share))
        monkeypatch.setenv("SHARE", str(share))
        Path("share.txt").write_text(str(share))
        assert rates(both, 2) == rates_at(2 * share)
        assert ran_in_workers()
    monkeypatch.setattr(np, "SHARE", 0.1, raising=False)
    assert rates(idea.from_library, 2) == rates_at(0.1)


def test_random_functions_draw_the_same_with_any_workers(idea, caplog):
    in_two = rates(idea.global_generator, 2)
    assert ran_in_workers()
    assert in_two == rates(idea.global_generator, 1)
    in_two = rates(idea.own_generator, 2)
    assert "keeps a state" in caplog.text
    assert in_two == rates(importlib.reload(idea).own_generator, 1)


def test_workers_follow_numbas_frozen_constants_and_numpys_error_state(idea, caplog):
    compiled_share = numba.njit(idea.cached_share.__wrapped__)
    compiled_share()
    idea.SHARE = 0.3
    assert rates(lambda *_: idea.decide(compiled_share()), 2) == rates_at(0.6)
    assert "was compiled with SHARE" in caplog.text
    Path("pids").unlink()
    with np.errstate(invalid="raise"):
        assert rates(lambda *_: idea.decide(0.25 if np.geterr()["invalid"] == "raise" else 1), 2) == rates_at(0.25)
    assert ran_in_workers()


def test_a_fingerprint_sees_through_folders_and_wrappers_and_repeats_for_ordinary_values(idea):
    Path("worker_folder").mkdir()
    Path("worker_folder/helper.py").write_text("SHARE = 0.5")
    folder = __import__("worker_folder.helper")
    before = fingerprint(folder)
    folder.helper.SHARE = 0.25
    assert fingerprint(folder) != before
    del sys.modules["worker_folder"], sys.modules["worker_folder.helper"]
    assert len({fingerprint(update_wrapper(partial(idea.decide, share), idea.decide)) for share in (0, 1)}) == 2
    assert len({fingerprint([np.sqrt, re.compile("a"), float | None]) for _ in range(2)}) == 1


@dataclass
class Rule:
    share: float | None
    table: np.ndarray

    def __call__(self, scenario, channels):
        return baselines.solve("heuristic", scenario, channels, margin_db=self.share * self.table[0])


def test_baselines_and_objects_do_run_in_workers_which_are_used_again(caplog):
    pids = [set(Pool(2).run([os.getpid] * 20, "")) for _ in range(2)]
    assert os.getpid() not in pids[0] and len(pids[0] | pids[1]) <= 2
    policies = {"a": Rule(0.5, np.ones(3)), "b": partial(Rule(1, np.ones(3)).__call__), "c": "wmmse:tolerance=0.1"}
    two, one = (agents.evaluate(policies, n_slots=20, workers=n).table()["score"].tolist() for n in (2, 1))
    assert two == one
    assert not caplog.text


def test_by_default_there_is_a_worker_for_each_core(monkeypatch):
    for most_cores in ("1", "2"):
        monkeypatch.setenv("LOKY_MAX_CPU_COUNT", most_cores)
        assert (os.getpid() in Pool().run([os.getpid] * 2, "ids")) == (joblib.cpu_count() == 1)


def test_a_patch_to_the_package_counts_with_any_workers_and_in_sweeps(monkeypatch, tmp_path):
    def reward(workers):
        return agents.evaluate(["random"], n_slots=20, workers=workers).table()["reward"].item()

    sweep = partial(agents.sweep, "n_users", [3], ["random"], tmp_path, draws=6, reward="energy-efficiency", workers=2)
    before, swept = reward(2), sweep()["mean"][0]
    monkeypatch.setattr("jcsmc_gym.envs.reward.penalty", lambda *_: 50.0)
    assert reward(2) == reward(1) < before - 10
    with pytest.warns(UserWarning, match="not as when"):
        assert sweep()["mean"][0] < swept - 10


EDITING = """
import importlib, pathlib, sys, agents, jcsmc_gym.envs.reward as module

def swept():
    table = agents.sweep("n_users", [1], ["heuristic"], "out", draws=2, reward="energy-efficiency", workers=2)
    print(table["mean"][0])

swept()
if sys.argv[1:]:
    file = pathlib.Path(module.__file__)
    file.write_text(file.read_text("utf-8").replace("/ 1e3 / power_w", "/ 2e3 / power_w"), "utf-8")
    swept()  # the edit is not loaded
"""


def test_an_edit_to_any_file_of_the_package_never_gets_a_sweeps_old_draws(tmp_path):
    for name in ("jcsmc_gym", "baselines", "agents", "configs"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("kernels", "*.zip"))
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": str(tmp_path)}
    run = partial(subprocess.check_output, cwd=tmp_path, env=environment, text=True)
    first, not_loaded, loaded = (
        float(line) for more in (["edit"], []) for line in run([sys.executable, "-B", "-c", EDITING, *more]).split()
    )
    assert not_loaded == first
    assert loaded == pytest.approx(first / 2)
