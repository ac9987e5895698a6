"""Progress reporting and cancellation of long computations.

A solver announces its progress here. Whoever started the job listens, and may cancel it. Both belong to the
calling thread or task, so two jobs in one process never hear of each other.
"""

import logging
import time
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from threading import Event
from typing import NamedTuple, Protocol

Advance = Callable[[float], None]
# A task's rate is extrapolated once it has run this long, not counting its first step, which may compile.
_MIN_ESTIMATE_SECONDS = 2.0
_SECONDS_PER_HOUR = 3600


class Cancelled(KeyboardInterrupt):
    """The job was cancelled. Whatever survives Ctrl-C survives this too."""


class Listener(Protocol):
    """Hears of a job's progress."""

    def task(self, label: str, total: float | None) -> AbstractContextManager[Advance]:
        """Begin a task. The context manager yields the function to call with each increment."""

    def notice(self, message: str) -> None:
        """Receive a status message for the user."""


class _LogListener:
    def task(self, label: str, total: float | None) -> AbstractContextManager[Advance]:
        return nullcontext(lambda steps: None)

    def notice(self, message: str) -> None:
        logging.getLogger("gridrel").warning(message)


class _Job(NamedTuple):
    listener: Listener
    cancel: Event | None


_UNATTENDED = _Job(_LogListener(), None)
_job: ContextVar[_Job] = ContextVar("job", default=_UNATTENDED)


@contextmanager
def listening(listener: Listener | None = None, *, cancel: Event | None = None) -> Generator[None]:
    """Follow, and optionally cancel, the analyses that this thread runs inside the `with` block.

    Args:
        listener: Gets their progress. Without one, notices go to the logger "gridrel".
        cancel: Once another thread sets this event, the analysis raises `Cancelled` at its next step.

    Returns:
        A context manager.
    """
    token = _job.set(_Job(listener or _job.get().listener, cancel or _job.get().cancel))
    try:
        yield
    finally:
        _job.reset(token)


def stop_if_cancelled() -> None:
    cancel = _job.get().cancel
    if cancel is not None and cancel.is_set():
        raise Cancelled


class TimeEstimator:
    """Extrapolates the time that a task of `total` steps still needs."""

    def __init__(self, total: float | None) -> None:
        self.completed_steps, self._total = 0.0, total
        self._start: tuple[float, float] | None = None

    def add_steps(self, steps: float) -> float | None:
        """Record `steps`, and return the remaining seconds, or None while they are unknown."""
        self.completed_steps += steps
        now = time.monotonic()
        start_time, start_steps = self._start = self._start or (now, self.completed_steps)
        if not self._total or now - start_time < _MIN_ESTIMATE_SECONDS or self.completed_steps <= start_steps:
            return None
        remaining_steps = max(self._total - self.completed_steps, 0)
        return remaining_steps * (now - start_time) / (self.completed_steps - start_steps)


@contextmanager
def track_task(label: str, total: float | None = None) -> Generator[Advance]:
    """Report a task's progress: `with track_task("Loads", 17) as advance: advance(1)`. Each step checks for
    cancellation. A task that will take over an hour gives a notice as soon as its rate is known.
    """
    stop_if_cancelled()
    estimator, is_announced = TimeEstimator(total), False
    with _job.get().listener.task(label, total) as report_steps:

        def advance(steps: float) -> None:
            nonlocal is_announced
            report_steps(steps)
            if not is_announced and (hours := (estimator.add_steps(steps) or 0) / _SECONDS_PER_HOUR) > 1:
                is_announced = True
                emit_notice(f"{label}: about {hours:,.1f} hours remain at this rate. Ctrl-C stops the run.")
            stop_if_cancelled()

        yield advance


def emit_notice(message: str) -> None:
    _job.get().listener.notice(message)
