"""Progress and cancellation are scoped to one job."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

import gridrel
from gridrel._core import progress
from gridrel._core.workers import Workers


class RecordingListener:
    def __init__(self, on_task=lambda: None):
        self.notices, self.on_task = [], on_task

    def notice(self, message):
        self.notices.append(message)

    @contextmanager
    def task(self, label, total):
        self.on_task()
        yield lambda steps: None


def test_concurrent_jobs_receive_separate_notices():
    barrier = threading.Barrier(2)

    def run_job(name):
        recorder = RecordingListener()
        with gridrel.listening(recorder), Workers(2) as workers:
            barrier.wait(60)
            workers.map(lambda name, item: progress.emit_notice(name), name, range(3), "Work")
            barrier.wait(60)
        return recorder.notices

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(run_job, "ab")) == [["a"] * 3, ["b"] * 3]


def test_cancellation_affects_only_current_study():
    cancel = threading.Event()
    with gridrel.listening(RecordingListener(cancel.set), cancel=cancel), pytest.raises(gridrel.Cancelled):
        gridrel.run_study("rbts", check="none")
    assert gridrel.run_study("rbts", check="none").unreliability > 0


def test_cancellation_does_not_wait_for_batch():
    cancel, release = threading.Event(), threading.Event()

    def run_blocking_batch(shared, item):
        cancel.set()
        release.wait(60)

    with gridrel.listening(cancel=cancel), pytest.raises(gridrel.Cancelled), Workers(1) as workers:
        workers.map(run_blocking_batch, None, [0], "Work")
    assert not release.is_set()
    release.set()


@pytest.mark.parametrize(("total", "expected"), [(7203, ["about 2.0 hours remain"]), (3000, [])])
def test_announces_task_that_takes_hours(monkeypatch, total, expected):
    recorder, seconds = RecordingListener(), iter(range(1000, 2000))  # Each step takes one second.
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(seconds)))
    with gridrel.listening(recorder), progress.track_task("Years", total) as advance:
        for _ in range(10):
            advance(1)
    assert re.findall(r"about \S+ hours remain", " ".join(recorder.notices)) == expected
