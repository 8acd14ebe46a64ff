"""Ending a process when the one that started it has ended. A parent that is killed cannot end its children itself.

Call `end_with_parent` in any new kind of process.
"""

import os
import threading
import time
from contextlib import suppress

import psutil

_INTERVAL_S = 0.5


def end_with_parent(parent_id: int) -> None:
    """Watch the parent in a thread, and end this process when the parent has ended.

    The parent must pass its own id, because it may have ended before this process could ask for it.
    """
    watcher = threading.Thread(target=_exit_after, args=[parent_id], name="end-with-parent", daemon=True)
    watcher.start()


def _exit_after(parent_id: int) -> None:
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(parent_id)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_INTERVAL_S)
    os._exit(1)  # sys.exit would end only this thread
