"""Run the stages of a long study so that Ctrl-C preserves the partial results."""

from collections.abc import Callable, Generator, Iterable
from contextlib import contextmanager
from threading import Event

from gridrel._core import progress
from gridrel._core.interrupts import suspend_watchdog
from gridrel._core.workers import Workers


class StageRunner:
    """The first Ctrl-C ends the running stage and skips the later ones. A second is not caught."""

    def __init__(self) -> None:
        self.interrupted_stage = ""

    def run_iterative_stage[Outcome](self, name: str, steps: Iterable[Outcome]) -> Outcome | None:
        """Return the last result of `steps` before any interrupt, or None if there is none."""
        outcome = None
        if not self.interrupted_stage:
            try:
                with suspend_watchdog():
                    for outcome in steps:  # noqa: B007
                        pass
            except KeyboardInterrupt:
                self.interrupted_stage = name
        return outcome

    def run_stage[Outcome](self, name: str, stage: Callable[[], Outcome]) -> Outcome | None:
        return self.run_iterative_stage(name, (stage() for _ in range(1)))


@contextmanager
def open_cleanup_workers() -> Generator[Workers]:
    """Provide an uncancelled worker for the solves after an interrupt. The job's workers may be busy."""
    with progress.listening(cancel=Event()), Workers(1) as workers:
        yield workers
