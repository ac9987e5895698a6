"""A timeout for Ctrl-C in the command line.

Python raises `KeyboardInterrupt` only when the main thread returns from native code, such as a kernel, LLVM
or a file converter. A watchdog thread ends the process instead, if that takes too long.
"""

import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Generator
from contextlib import contextmanager

_TIMEOUT_SECONDS = 0.5
_EXIT_STATUS = 130
# One item for each `suspend_watchdog` block that is running.
_suspensions: list[None] = []
_is_handled = threading.Event()


def start_watchdog(before_exit: Callable[[], None]) -> None:
    """Call `before_exit` and end the process whenever it outlasts a SIGINT by `_TIMEOUT_SECONDS`."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())

    def watch_signals() -> None:
        while True:
            if signal.SIGINT in reader.recv(64):
                was_suspended = bool(_suspensions)
                time.sleep(_TIMEOUT_SECONDS)
                if not (was_suspended or _suspensions or _is_handled.is_set()):
                    try:
                        before_exit()
                    finally:
                        os._exit(_EXIT_STATUS)
                _is_handled.clear()

    threading.Thread(target=watch_signals, daemon=True).start()


@contextmanager
def suspend_watchdog() -> Generator[None]:
    """Mark a block whose `KeyboardInterrupt` must be handled, to keep a partial result or to roll back."""
    _suspensions.append(None)
    try:
        yield
    except KeyboardInterrupt:
        _is_handled.set()
        raise
    finally:
        _suspensions.pop()
