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
from jcsmc_gym import Channels, Decision, Scenario, simulate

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
MIDDLE = "from jcsmc_gym.compiling import kernel\nfrom inner import leaf\n@kernel\ndef scaled(x): return 10 * leaf(x)"
INNER = "from jcsmc_gym.compiling import kernel\nOFFSET = {}\n@kernel\ndef leaf(x): return x {} OFFSET"


def python(folder, *arguments, stream="stdout", **variables):
    variables = {"JCSMC_COMPILE_AHEAD": "0"} | variables
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA")} | variables
    result = subprocess.run(
        [sys.executable, "-B", *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return getattr(result, stream).strip()


@pytest.fixture
def project(tmp_path):
    """Three files of kernels around a copy of the module under test."""
    package = tmp_path / "jcsmc_gym"
    shutil.copytree(
        ROOT / "jcsmc_gym" / "compiling", package / "compiling", ignore=shutil.ignore_patterns("__pycache__")
    )
    shutil.copy(ROOT / "jcsmc_gym" / "errors.py", package)
    (package / "__init__.py").touch()
    for name, text in (("main", MAIN), ("middle", MIDDLE), ("inner", INNER.format(2, "+"))):
        (tmp_path / f"{name}.py").write_text(text)
    return tmp_path


def test_an_edit_two_files_away_is_never_served_stale(project):
    assert [python(project, "main.py") for _ in range(2)] == ["30.0 0", "30.0 1"]
    for offset, sign, expected in ((3, "+", "40.0 0"), (3, "-", "-20.0 0")):
        (project / "inner.py").write_text(INNER.format(offset, sign))
        assert python(project, "main.py") == expected
    assert len(list(project.glob("*/__pycache__/kernels/*/*"))) == 1


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_workers_may_start_together_on_an_empty_cache(project, start):
    assert python(project, "main.py", start) == "30.0 30.0 30.0 30.0"


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-900] + bytes(600) + data[-300:]])
def test_damaged_machine_code_is_compiled_again(project, damage):
    python(project, "main.py")
    (path,) = project.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    assert [python(project, "main.py") for _ in range(2)] == ["30.0 0", "30.0 1"]


def test_the_first_call_does_not_fix_the_types(project):
    assert python(project, "-c", "from main import total; print(total(1), total(1.25))") == "30 32.5"


@pytest.mark.parametrize(
    "change", ["shortcuts.PRIVATE_OPTIONS['_gone'] = 1", "shortcuts._pipeline = lambda kernel: int"]
)
def test_numba_without_the_private_interfaces_gives_the_same(project, change):
    code = f"from jcsmc_gym.compiling import shortcuts; {change}; import main; print(main.total.unchecked(1.0))"
    assert python(project, "-c", code) == "30.0"


def test_a_kernel_may_print_and_raise(project):
    (project / "inner.py").write_text(INNER.format(2, "+").replace("return", "print('in', x); assert x > 0; return"))
    assert [python(project, "main.py") for _ in range(2)] == ["in 1.0\n30.0 0", "in 1.0\n30.0 1"]
    with pytest.raises(AssertionError, match="AssertionError"):
        python(project, "-c", "from main import total; total(-1.0)")


@pytest.mark.parametrize("arguments", [(), ("spawn",)])
def test_a_long_wait_is_announced_in_one_line_unless_that_is_turned_off(project, arguments):
    notice = project / "jcsmc_gym" / "compiling" / "waiting.py"
    notice.write_text(notice.read_text().replace("_SILENT_S = 1.5", "_SILENT_S = 0"))
    cold, warm = (python(project, "main.py", *arguments, stream="stderr") for _ in range(2))
    assert cold.count("\n") == 0 and "compiling" in cold and "once" in cold and warm == ""
    assert python(project, "main.py", stream="stderr", NUMBA_CACHE_DIR=str(project / "new"), JCSMC_QUIET="1") == ""


SIGNATURES = """
import json
from jcsmc_cli.compiling import entry_calls
compiled = {f"{each.__module__}:{each.__name__}": each.compile(arguments)[0] for each, arguments in list(entry_calls())}
print(json.dumps({name: str(each.signatures[0]) for name, each in compiled.items() if each.stats.cache_hits}))
"""


def test_the_compile_command_leaves_nothing_to_compile():
    subprocess.run([sys.executable, "-m", "jcsmc_cli", "compile"], check=True, capture_output=True)
    cached = json.loads(subprocess.check_output([sys.executable, "-c", SIGNATURES]))
    sources = [
        path.read_text("utf-8") for package in ("jcsmc_gym", "baselines") for path in (ROOT / package).rglob("*.py")
    ]
    assert len(cached) == sum(len(re.findall(r"^@(flat_)?entry", text, re.MULTILINE)) for text in sources)
    agents.evaluate(["heuristic"], "mobile", n_slots=2, workers=1)
    used = {name: each for name in cached if hasattr((each := resolve_name(name))._checked, "signatures")}
    assert len(used) > 10  # real use has the same types, and so finds the same code
    assert all(str(each._checked.signatures[0]) == cached[name] for name, each in used.items())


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


def test_a_read_only_install_uses_the_users_cache_or_none(project):
    (project / "jcsmc_gym/__pycache__").touch()  # permissions do not stop root, but nobody can write below a file
    assert python(project, "main.py", XDG_CACHE_HOME=str(project / "jcsmc_gym/__pycache__")) == "30.0 0"
    assert [python(project, "main.py", XDG_CACHE_HOME=str(project / "home")) for _ in range(2)] == ["30.0 0", "30.0 1"]


EPISODE = """
import gymnasium as gym, numpy as np, baselines
for preset in ("mobile", "imperfect-csi", "sdma"):
    env = gym.make("JCSMC-Queue-Binary-v0", scenario=preset, beam="subspace")
    observation, policy = env.reset(seed=0)[0], baselines.make_policy("heuristic", env)
    for _ in range(3):
        observation, reward, *_ = env.step(policy.predict(observation)[0])
        print(reward, observation.sum())
"""


def test_plain_python_gives_the_same_episodes(tmp_path, capsys):
    exec(EPISODE, {})
    compiled, plain = capsys.readouterr().out, python(tmp_path, "-c", EPISODE, NUMBA_DISABLE_JIT="1")
    np.testing.assert_allclose(*(np.array(text.split(), float) for text in (compiled, plain)), rtol=1e-5)


def test_the_manuals_changed_equation_gives_its_dense_value(tmp_path):
    """On a copy of the package, with the manual's function in the place of the original."""
    (change,) = re.findall(r"```py\n(.*?)```", (ROOT / "docs" / "architecture.md").read_text("utf-8"), re.DOTALL)
    package = shutil.copytree(ROOT / "jcsmc_gym", tmp_path / "jcsmc_gym", ignore=shutil.ignore_patterns("kernels"))
    with (package / "physics" / "links.py").open("a", encoding="utf-8") as file:
        file.write(f"\n\n{change}")
    outcome = "simulate(Scenario(), Channels.draw(Scenario()), Decision([0.25] * 8, [1] * 3))"
    code = f"from jcsmc_gym import *; print(*{outcome}.uplink_rate_mbps)"
    found = np.array(python(tmp_path, "-c", code, NUMBA_DISABLE_JIT="1").split(), float)

    scenario, channels = Scenario(), Channels.draw(Scenario())
    steering = np.exp(1j * np.pi * np.outer(np.sin(np.radians(channels.angles_deg)), np.arange(8)))
    echo, users = (
        (channels.echo_gain * steering.sum(1) / 4) @ steering,
        np.sqrt(scenario.user_power_w) * channels.uplink,
    )
    for k, user in enumerate(users):
        heard = [echo, *users[k + 1 :], *np.sqrt(0.01) * users[:k]]
        sinr = user.conj() @ np.linalg.solve(
            scenario.noise_w * np.eye(8) + sum(np.outer(v, v.conj()) for v in heard), user
        )
        assert found[k] == pytest.approx(30 * np.log2(1 + sinr.real))
    assert found[-1] < simulate(scenario, channels, Decision(np.full(8, 0.25), np.ones(3))).uplink_rate_mbps[-1] - 1
