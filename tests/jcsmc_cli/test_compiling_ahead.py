"""Only a command starts a process that compiles ahead, and only when it has to wait for the compiler."""

import pytest
from support import DATA

from jcsmc_cli import compiling
from jcsmc_gym.compiling.waiting import waiting

RESULTS = DATA / "format-4"
pytestmark = pytest.mark.usefixtures("on_two_cores")


@pytest.fixture
def on_two_cores(monkeypatch):
    monkeypatch.setattr(compiling, "_usable_cores", lambda: 2)
    monkeypatch.delenv("JCSMC_COMPILE_AHEAD", raising=False)
    monkeypatch.setenv("JCSMC_QUIET", "1")


@pytest.fixture
def started(monkeypatch):
    """A list that gets an item in place of each process that would be started."""
    processes = []
    monkeypatch.setattr(compiling, "start_compiling_ahead", lambda: processes.append("process"))
    compiling._start_once_if_wanted.cache_clear()
    return processes


@pytest.fixture
def miss_the_cache(monkeypatch, tmp_path):
    """Make `jcsmc report` wait as it would for two entries that are not in the cache."""

    def wait_twice(*arguments, **keywords):
        for _ in range(2):
            with waiting(tmp_path):
                pass

    monkeypatch.setattr("jcsmc_cli.compare.show", wait_twice)


def test_a_command_that_waits_starts_one_process(jcsmc, started, miss_the_cache):
    jcsmc("report", RESULTS)
    assert len(started) == 1


def test_the_variable_turns_it_off(jcsmc, started, miss_the_cache, monkeypatch):
    monkeypatch.setenv("JCSMC_COMPILE_AHEAD", "0")
    jcsmc("report", RESULTS)
    assert not started


def test_a_command_that_does_not_wait_starts_none(jcsmc, started):
    jcsmc("report", RESULTS)
    assert not started


def test_the_library_starts_none_even_after_a_command(jcsmc, started, tmp_path):
    jcsmc("report", RESULTS)
    with waiting(tmp_path):
        pass
    assert not started
