"""Progress bars on stderr, which work in a terminal, in a notebook and in a log file."""

import sys
from typing import Any

from tqdm import tqdm

_LOG_INTERVAL_S = 10


def progress_bar(shown: bool, label: str, total: int, **more: Any) -> tqdm:
    """A log file keeps every update, so it gets few."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    interval_s = 0.2 if is_watched else _LOG_INTERVAL_S
    return _Bar(desc=label, total=total, disable=not shown, mininterval=interval_s, miniters=0, **more)


class _Bar(tqdm):
    monitor_interval = 0  # tqdm would leave a thread running
