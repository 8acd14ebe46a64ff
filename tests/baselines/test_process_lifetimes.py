"""No process outlives the one that started it, and a worker that dies while idle is replaced."""

import os
import sys
from contextlib import suppress
from functools import partial

import psutil
import pytest
from support import background, wait_until

from baselines.workers.pool import Pool
from jcsmc_gym import InputError

PARENT = """
import os, pathlib, sys, time
from functools import partial
from baselines.workers.pool import Pool
from jcsmc_cli.compiling import start_compiling_ahead

def work(name):
    pathlib.Path(name).touch()
    time.sleep(600)

os.chdir(sys.argv[1])
start_compiling_ahead()
Pool(2).run([partial(work, "first"), partial(work, "second")], "jobs")
"""


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def test_workers_and_the_compiling_process_end_with_a_killed_parent(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))  # so that there is much to compile
    with background(sys.executable, "-c", PARENT, tmp_path) as parent:
        wait_until(lambda: (tmp_path / "first").exists() and (tmp_path / "second").exists())
        children = psutil.Process(parent.pid).children(recursive=True)
        assert len(children) >= 3
        assert any("jcsmc_cli.compiling" in child.cmdline() for child in children)
        parent.kill()  # it can clean up nothing, and nobody collects its exit status
        wait_until(lambda: all(has_ended(child) for child in children), timeout_s=10)


def test_a_worker_that_died_while_idle_is_replaced():
    first_ids = Pool(2).run([os.getpid] * 2, "ids")
    worker = psutil.Process(first_ids[0])
    worker.kill()
    wait_until(partial(has_ended, worker))
    later_ids = Pool(2).run([os.getpid] * 4, "ids")
    assert worker.pid not in later_ids
    assert os.getpid() not in later_ids


def test_a_crash_in_a_job_is_reported():
    with pytest.raises(InputError, match="a worker process died"):
        Pool(2).run([partial(os._exit, 1)] * 2, "crashes")
