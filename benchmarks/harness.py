"""What the benchmarks share."""

import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[1]
RELEASE = "93742ab"  # the commit that benchmarks compare with


@contextmanager
def checkout(commit: str) -> Iterator[Path]:
    """A folder with the files of an earlier commit. It needs a git clone."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def report(name: str, value: float, *, at_least: float | None = None, at_most: float | None = None) -> None:
    """Print a measured value beside its target."""
    is_high_enough = at_least is None or value >= at_least
    is_low_enough = at_most is None or value <= at_most
    verdict = "MISSED"
    if is_high_enough and is_low_enough:
        verdict = "met"
    target = f"<= {at_most:g}" if at_least is None else f">= {at_least:g}"
    print(f"{name:58}{value:12,.3f}   target {target:9}{verdict}", flush=True)
