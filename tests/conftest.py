import gc
import os
from importlib.util import find_spec

# Before NumPy loads: tests run side by side, and these matrices are too small for threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Starting workers takes seconds, so only the tests that ask for workers get them.
os.environ.setdefault("LOKY_MAX_CPU_COUNT", "1")
# An index out of bounds in a kernel is then an IndexError, and not a wrong number or a crash.
os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")

import pytest
from hypothesis import HealthCheck, settings

gc.set_threshold(20_000)  # with torch loaded, each search for garbage goes through a million objects

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def skipped_without_torch(report):
    """Where torch is not installed, the tests that turn out to need it are skipped."""
    needs_torch = any(f"No module named '{name}'" in str(report.longrepr) for name in ("torch", "stable_baselines3"))
    if report.failed and needs_torch and not find_spec("torch"):
        report.outcome = "skipped"
        report.longrepr = (report.nodeid, 0, "it needs torch")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return skipped_without_torch((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return skipped_without_torch((yield))


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call():
    """Idle workers are used again only if the environment is the same, and starting new ones takes seconds."""
    os.environ.pop("PYTEST_CURRENT_TEST", None)
    return (yield)


@pytest.fixture
def jcsmc(monkeypatch, capsys, tmp_path):
    """Run the command in this process, in an empty folder. Returns (exit status or error message, output)."""
    from jcsmc_cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["jcsmc", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, capsys.readouterr().out

    return run
