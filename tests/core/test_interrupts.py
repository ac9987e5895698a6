import signal
import subprocess
import sys
import time

import pytest

from gridrel._core import progress
from gridrel.report.terminal import messages

# `pbkdf2_hmac` is native code that releases the interpreter lock and checks for no signal, as a kernel does.
PROGRAM = """
import hashlib, signal, time
from gridrel._core.interrupts import start_watchdog, suspend_watchdog
signal.signal(signal.SIGINT, signal.default_int_handler)
start_watchdog(lambda: print("forced", flush=True))
try:
    with suspend_watchdog():
        print("suspended", flush=True)
        time.sleep(60)
except KeyboardInterrupt:
    time.sleep(1)
    print("partial result", flush=True)
hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="a test cannot send Ctrl-C to one process on Windows")
def test_watchdog_ends_native_call_unless_suspended():
    with subprocess.Popen([sys.executable, "-c", PROGRAM], stdout=subprocess.PIPE, text=True) as process:
        try:
            for expected_line in ("suspended\n", "partial result\n"):
                assert process.stdout.readline() == expected_line
                time.sleep(0.5)
                process.send_signal(signal.SIGINT)
            assert process.wait(30) == 130
            assert process.stdout.read() == "forced\n"
        finally:
            process.kill()


def test_log_reports_stage_without_steps_and_estimates_task(monkeypatch):
    lines = []
    monkeypatch.setattr(messages, "_LOG_INTERVAL_SECONDS", 0.01)
    monkeypatch.setattr(messages, "_DELAY_SECONDS", 0)
    monkeypatch.setattr(messages, "print_line", lambda console, text, style: lines.append(text))

    def wait_for_line(start, end):
        deadline = time.monotonic() + 10
        while not any(line.startswith(start) and line.endswith(end) for line in lines):
            assert time.monotonic() < deadline, lines
            time.sleep(0.01)

    with messages.show_progress():
        wait_for_line("Running: 0:00:", " elapsed")
        with progress.track_task("Loads", 8) as advance:
            for _ in range(2):
                advance(1)
                time.sleep(0.01)
            wait_for_line("Loads: 25%, 0:00:", " remaining")
