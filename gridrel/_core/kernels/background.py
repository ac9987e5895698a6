"""A second process for speculative work, whose result the caller finds on disk or else computes itself.

Nothing waits for this process, so a failure in it changes no result.
"""

import atexit
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

_IDLE_TIMEOUT_SECONDS = 30
_process: subprocess.Popen[bytes] | None = None
_is_enabled = (os.process_cpu_count() or 1) > 1


def submit_task(task: Callable[[], object]) -> None:
    """Queue the picklable `task` in the background process, which is started if it is not running."""
    global _process
    if not _is_enabled:
        return
    with suppress(OSError):
        if _process is None or _process.poll() is not None:
            _process = subprocess.Popen(
                [sys.executable, "-P", "-c", f"import {__name__} as module; module.serve_tasks()"],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[3])},
            )
            atexit.register(_process.kill)
        assert _process.stdin
        _process.stdin.write(pickle.dumps(pickle.dumps(task)))


def serve_tasks() -> None:
    """Run the tasks from standard input in order, until it is closed or stays idle."""
    global _is_enabled
    _is_enabled = False
    tasks: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def read_tasks() -> None:
        with suppress(EOFError):
            while True:
                tasks.put(pickle.load(sys.stdin.buffer))
        os._exit(0)

    threading.Thread(target=read_tasks, daemon=True).start()
    with suppress(queue.Empty):
        while True:
            pickle.loads(tasks.get(timeout=_IDLE_TIMEOUT_SECONDS))()
    os._exit(0)
