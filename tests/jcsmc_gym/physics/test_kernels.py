"""Kernels compile on first use, are kept, and are never served stale."""

import json
import os
import re
import shutil
import subprocess
import sys
from pkgutil import resolve_name

import numpy as np
import pytest
from support import ROOT

import agents

MAIN = """
import multiprocessing, sys
from concurrent.futures import ProcessPoolExecutor
from jcsmc_gym.compiling import entry
from middle import scaled

@entry
def total(x):
    return scaled(x)

def run(x):
    return total(x), sum(total._checked.stats.cache_hits.values())

if __name__ == "__main__":
    if sys.argv[1:]:
        with ProcessPoolExecutor(2, multiprocessing.get_context(sys.argv[1]), max_tasks_per_child=None) as pool:
            print(*(value for value, _ in pool.map(run, [1.0] * 4)))
    else:
        print(*run(1.0))
"""
MIDDLE = """
from jcsmc_gym.compiling import kernel
from inner import leaf

@kernel
def scaled(x):
    return 10 * leaf(x)
"""
INNER = """
from jcsmc_gym.compiling import kernel

OFFSET = {offset}

@kernel
def leaf(x):
    {body}
"""
# What main.py prints: its result, and the number of times that it found machine code in the cache.
COMPILED = "30.0 0"
FROM_CACHE = "30.0 1"


def python(folder, *arguments, stream="stdout", **variables):
    """Run Python in the folder, without the suite's settings for Numba, and return what it prints to the stream."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA")}
    environment["JCSMC_COMPILE_AHEAD"] = "0"
    environment |= variables
    command = [sys.executable, "-B", *arguments]
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return getattr(result, stream).strip()


def numbers_in(text):
    return np.array(text.split(), float)


def write_inner(project, offset=2, body="return x + OFFSET"):
    (project / "inner.py").write_text(INNER.format(offset=offset, body=body))


@pytest.fixture
def project(tmp_path):
    """Three files of kernels around a copy of the module under test."""
    original = ROOT / "jcsmc_gym"
    package = tmp_path / "jcsmc_gym"
    shutil.copytree(original / "compiling", package / "compiling", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(original / "errors.py", package)
    (package / "__init__.py").touch()
    (tmp_path / "main.py").write_text(MAIN)
    (tmp_path / "middle.py").write_text(MIDDLE)
    write_inner(tmp_path)
    return tmp_path


def test_an_edit_two_files_away_is_never_served_stale(project):
    assert python(project, "main.py") == COMPILED
    assert python(project, "main.py") == FROM_CACHE

    write_inner(project, offset=3)
    assert python(project, "main.py") == "40.0 0"
    write_inner(project, offset=3, body="return x - OFFSET")
    assert python(project, "main.py") == "-20.0 0"

    kept_versions = list(project.glob("*/__pycache__/kernels/*/*"))
    assert len(kept_versions) == 1


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_workers_may_start_together_on_an_empty_cache(project, start):
    assert python(project, "main.py", start) == "30.0 30.0 30.0 30.0"


def emptied(data):
    return b""


def partly_zeroed(data):
    return data[:-900] + bytes(600) + data[-300:]


@pytest.mark.parametrize("damage", [emptied, partly_zeroed])
def test_damaged_machine_code_is_compiled_again(project, damage):
    python(project, "main.py")
    (path,) = project.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    assert python(project, "main.py") == COMPILED
    assert python(project, "main.py") == FROM_CACHE


def test_the_first_call_does_not_fix_the_types(project):
    assert python(project, "-c", "from main import total; print(total(1), total(1.25))") == "30 32.5"


@pytest.mark.parametrize("change", ["shortcuts.PRIVATE_OPTIONS['_gone'] = 1", "shortcuts.register_kernel = None"])
def test_numba_without_the_private_interfaces_gives_the_same(project, change):
    code = f"from jcsmc_gym.compiling import shortcuts; {change}; import main; print(main.total.unchecked(1.0))"
    assert python(project, "-c", code) == "30.0"


def test_a_kernel_may_print_and_raise(project):
    write_inner(project, body="print('in', x); assert x > 0; return x + OFFSET")
    assert python(project, "main.py") == f"in 1.0\n{COMPILED}"
    assert python(project, "main.py") == f"in 1.0\n{FROM_CACHE}"
    with pytest.raises(AssertionError, match="AssertionError"):
        python(project, "-c", "from main import total; total(-1.0)")


@pytest.fixture
def impatient_project(project):
    """The project, in which every wait for the compiler counts as long."""
    module = project / "jcsmc_gym" / "compiling" / "waiting.py"
    module.write_text(module.read_text().replace("_SILENT_S = 1.5", "_SILENT_S = 0"))
    return project


@pytest.mark.parametrize("arguments", [(), ("spawn",)])
def test_a_long_wait_is_announced_once_in_one_line(impatient_project, arguments):
    cold = python(impatient_project, "main.py", *arguments, stream="stderr")
    warm = python(impatient_project, "main.py", *arguments, stream="stderr")
    assert "\n" not in cold
    assert "compiling" in cold
    assert "once" in cold
    assert warm == ""


def test_the_announcement_can_be_turned_off(impatient_project):
    empty_cache = str(impatient_project / "new")
    assert python(impatient_project, "main.py", stream="stderr", NUMBA_CACHE_DIR=empty_cache, JCSMC_QUIET="1") == ""


SIGNATURES = """
import json
from jcsmc_cli.compiling import entry_calls

signatures = {}
for entry, arguments in list(entry_calls()):
    dispatcher = entry.compile(arguments)[0]
    if dispatcher.stats.cache_hits:
        signatures[f"{entry.__module__}:{entry.__name__}"] = str(dispatcher.signatures[0])
print(json.dumps(signatures))
"""


@pytest.fixture(scope="module")
def cached_signatures():
    """The argument types of each entry that a new process finds in the cache after `jcsmc compile`, by name."""
    subprocess.run([sys.executable, "-m", "jcsmc_cli", "compile"], check=True, capture_output=True)
    return json.loads(subprocess.check_output([sys.executable, "-c", SIGNATURES]))


def test_the_compile_command_leaves_nothing_to_compile(cached_signatures):
    n_entries = 0
    for package in ("jcsmc_gym", "baselines"):
        for path in (ROOT / package).rglob("*.py"):
            n_entries += len(re.findall(r"^@(flat_)?entry", path.read_text("utf-8"), re.MULTILINE))
    assert len(cached_signatures) == n_entries


def test_real_use_has_the_types_of_the_compile_command(cached_signatures):
    agents.evaluate(["heuristic"], "mobile", n_slots=2, workers=1)
    n_used = 0
    for name, signature in cached_signatures.items():
        dispatcher = resolve_name(name)._checked
        if hasattr(dispatcher, "signatures"):
            n_used += 1
            assert str(dispatcher.signatures[0]) == signature, name
    assert n_used > 10


INTERRUPTED = """
import os, signal
from numba.core import event
from main import total

class Interrupt(event.Listener):
    def on_start(self, _):
        pass

    def on_end(self, _):
        if not sent:
            sent.append(True)
            try:
                os.kill(os.getpid(), signal.SIGINT)
            except KeyboardInterrupt:  # as LLVM's callbacks do
                print("swallowed")

sent = []
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    with event.install_listener("numba:run_pass", Interrupt()):
        total(1.0)
except KeyboardInterrupt:
    print("stopped", total(1.0), signal.getsignal(signal.SIGINT) is signal.default_int_handler)
"""


def test_ctrl_c_while_compiling_stops_the_caller_and_breaks_nothing(project):
    assert python(project, "-c", INTERRUPTED) == "stopped 30.0 True"


@pytest.fixture
def read_only_project(project):
    """The project, with a file in the place of its cache. Permissions would not stop root, but that does."""
    (project / "jcsmc_gym/__pycache__").touch()
    return project


def test_a_read_only_install_uses_the_users_cache(read_only_project):
    users_cache = str(read_only_project / "home")
    assert python(read_only_project, "main.py", XDG_CACHE_HOME=users_cache) == COMPILED
    assert python(read_only_project, "main.py", XDG_CACHE_HOME=users_cache) == FROM_CACHE


def test_kernels_run_where_no_cache_can_be_written(read_only_project):
    not_a_folder = str(read_only_project / "jcsmc_gym/__pycache__")
    assert python(read_only_project, "main.py", XDG_CACHE_HOME=not_a_folder) == COMPILED


EPISODE = """
import gymnasium as gym, numpy as np, baselines
for preset in ("mobile", "imperfect-csi", "sdma"):
    env = gym.make("JCSMC-Queue-Binary-v0", scenario=preset, beam="subspace")
    observation, _ = env.reset(seed=0)
    policy = baselines.make_policy("heuristic", env)
    for _ in range(3):
        observation, reward, *_ = env.step(policy.predict(observation)[0])
        print(reward, observation.sum())
"""


def test_plain_python_gives_the_same_episodes(tmp_path, capsys):
    exec(EPISODE, {})
    compiled = capsys.readouterr().out
    plain = python(tmp_path, "-c", EPISODE, NUMBA_DISABLE_JIT="1")
    np.testing.assert_allclose(numbers_in(compiled), numbers_in(plain), rtol=1e-5)
