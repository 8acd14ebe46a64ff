"""Machine code is kept on disk with and without Numba's private interfaces, and the two kinds stay apart."""

import os
import subprocess
import sys

PROGRAM = """
import sys
from jcsmc_gym.compiling import entry, kernel, shortcuts

@kernel
def doubled(x):
    return 2 * x

@entry
def total(x):
    return doubled(x) + 1

if sys.argv[1] == "broken":
    shortcuts.PRIVATE_OPTIONS["_gone"] = 1
value = total(1.0)
code = "loaded" if total._checked.stats.cache_hits else "compiled"
way = "public" if total.unchecked is total._checked else "shortcuts"
check = "checked" if shortcuts.shortcuts_work.cache_info().misses else "unchecked"
print(value, code, way, check)
"""


def test_each_way_loads_only_its_own_code(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "JCSMC_COMPILE_AHEAD": "0"}

    def run(interfaces):
        command = [sys.executable, tmp_path / "program.py", interfaces]
        return subprocess.check_output(command, env=variables, text=True).strip()

    assert run("broken") == "3.0 compiled public checked"
    assert run("broken") == "3.0 loaded public checked"
    assert run("working") == "3.0 compiled shortcuts checked"
    assert run("working") == "3.0 loaded shortcuts unchecked"
