"""Kernels compile on first use, are kept, and are never served stale."""

import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT

from jcsmc_gym import Channels, Decision, Scenario, simulate

MAIN = """
import multiprocessing, sys
from concurrent.futures import ProcessPoolExecutor
from compiling import entry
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
MIDDLE = "from compiling import kernel\nfrom inner import leaf\n@kernel\ndef scaled(x): return 10 * leaf(x)"
INNER = "from compiling import kernel\nOFFSET = {}\n@kernel\ndef leaf(x): return x {} OFFSET"


def python(folder, *arguments, **variables):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA")} | variables
    result = subprocess.run(
        [sys.executable, "-B", *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


@pytest.fixture
def project(tmp_path):
    """Three files of kernels around a copy of the module under test."""
    shutil.copy(ROOT / "jcsmc_gym" / "compiling.py", tmp_path)
    for name, text in (("main", MAIN), ("middle", MIDDLE), ("inner", INNER.format(2, "+"))):
        (tmp_path / f"{name}.py").write_text(text)
    return tmp_path


def test_an_edit_two_files_away_is_never_served_stale(project):
    assert [python(project, "main.py") for _ in range(2)] == ["30.0 0", "30.0 1"]
    for offset, sign, expected in ((3, "+", "40.0 0"), (3, "-", "-20.0 0")):
        (project / "inner.py").write_text(INNER.format(offset, sign))
        assert python(project, "main.py") == expected
    assert len(list(project.glob("__pycache__/kernels/*/*"))) == 1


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


def test_numba_without_the_private_options_gives_the_same(project):
    code = "import compiling; compiling._PRIVATE_OPTIONS['_gone'] = 1; import main; print(main.total.unchecked(1.0))"
    assert python(project, "-c", code) == "30.0"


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
    (project / "__pycache__").touch()  # permissions do not stop root, but nobody can write below a file
    assert python(project, "main.py", XDG_CACHE_HOME=str(project / "__pycache__")) == "30.0 0"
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
