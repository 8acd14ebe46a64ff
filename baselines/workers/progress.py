"""Progress bars on stderr, which work in a terminal, in a notebook and in a log file."""

import sys
from typing import Any

from tqdm import tqdm

_SCREEN_INTERVAL_S = 0.2
_LOG_INTERVAL_S = 10  # a log file keeps every update, so it gets few


def progress_bar(shown: bool, label: str, total: int, **tqdm_options: Any) -> tqdm:
    """Return a bar that counts up to `total`, and that prints nothing unless it is `shown`."""
    in_notebook = "ipykernel" in sys.modules
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    interval_s: float = _LOG_INTERVAL_S
    if in_notebook or in_terminal:
        interval_s = _SCREEN_INTERVAL_S
    return _Bar(desc=label, total=total, disable=not shown, mininterval=interval_s, miniters=0, **tqdm_options)


class _Bar(tqdm):
    monitor_interval = 0  # tqdm would leave a thread running
