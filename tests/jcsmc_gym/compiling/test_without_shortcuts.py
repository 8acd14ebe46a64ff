"""Machine code is kept on disk with and without Numba's private interfaces, and the two kinds stay apart."""

import json
import os
import subprocess
import sys

import pytest

PROGRAM = """
import json, sys
from jcsmc_gym.compiling import entry, kernel, shortcuts

@kernel
def doubled(x):
    return 2 * x

@entry
def total(x):
    return doubled(x) + 1

if sys.argv[1] == "broken":
    shortcuts.PRIVATE_OPTIONS["_gone"] = 1
print(json.dumps({
    "value": total(1.0),
    "loaded": bool(total._checked.stats.cache_hits),
    "used_shortcuts": total.unchecked is not total._checked,
    "checked_shortcuts": bool(shortcuts.shortcuts_work.cache_info().misses),
}))
"""


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """What four processes with one cache report: two with broken private interfaces, and then two with working ones."""
    folder = tmp_path_factory.mktemp("shortcuts")
    program = folder / "program.py"
    program.write_text(PROGRAM)
    variables = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    reports = []
    for interfaces in ("broken", "broken", "working", "working"):
        printed = subprocess.check_output([sys.executable, program, interfaces], env=variables)
        reports.append(json.loads(printed))
    return reports


def test_both_ways_give_the_same_value(runs):
    assert [run["value"] for run in runs] == [3.0, 3.0, 3.0, 3.0]


def test_the_shortcuts_are_used_only_if_they_work(runs):
    assert [run["used_shortcuts"] for run in runs] == [False, False, True, True]


def test_each_way_loads_only_its_own_code(runs):
    assert [run["loaded"] for run in runs] == [False, True, False, True]


def test_the_shortcuts_are_checked_until_they_have_passed_once(runs):
    assert [run["checked_shortcuts"] for run in runs] == [True, True, True, False]
