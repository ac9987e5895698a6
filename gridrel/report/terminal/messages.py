"""Progress, warnings and errors, all on standard error."""

import io
import sys
from collections.abc import Generator, Iterable
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from threading import Event, Thread

from rich.console import Console, RenderableType
from rich.progress import (
    BarColumn,
    Progress,
    ProgressColumn,
    Task,
)

from gridrel._core import progress
from gridrel.report.terminal.text import print_line, to_literal_text

_PIPE_WIDTH = 160
_LOG_INTERVAL_SECONDS = 5.0
# A task is shown only after this time.
_DELAY_SECONDS = 0.5


def create_summary_console() -> Console:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A legacy code page cannot show every name.
    return Console(width=None if sys.stdout.isatty() else _PIPE_WIDTH)


def print_messages(kind: str, messages: Iterable[object]) -> None:
    console = Console(stderr=True)
    for message in messages:
        print_line(console, f"{kind}: {message}", {"error": "red", "warning": "yellow"}.get(kind, ""))


@contextmanager
def show_progress() -> Generator[None]:
    """Show progress as bars on a terminal, or as a line every few seconds in a log."""
    listener = _TerminalListener()
    with (
        listener.bars if listener.bars.console.is_terminal else listener.log_periodically(),
        progress.listening(listener),
        listener.task("Running", None),
    ):
        yield


class _DelayedProgress(Progress):
    def list_shown_tasks(self) -> list[Task]:
        """Return the run's current stage and its slow subtasks, or else the run, which is the first task."""
        tasks = self.tasks
        slow_tasks = [task for task in tasks if (task.elapsed or 0) > _DELAY_SECONDS]
        return (slow_tasks[1:] or tasks[1:2] or slow_tasks) if slow_tasks else []

    def get_renderables(self) -> Iterable[RenderableType]:
        yield self.make_tasks_table(self.list_shown_tasks())


class _StatusColumn(ProgressColumn):
    def render(self, task: Task) -> RenderableType:
        return to_literal_text(_format_task(task))


class _TerminalListener:
    def __init__(self) -> None:
        self.bars = _DelayedProgress(
            BarColumn(20),
            _StatusColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            refresh_per_second=4,
        )

    def notice(self, message: str) -> None:
        print_line(self.bars.console, message, "dim")

    @contextmanager
    def task(self, label: str, total: float | None) -> Generator[progress.Advance]:
        task_id = self.bars.add_task(label, total=total)
        try:
            yield partial(self.bars.advance, task_id)
        finally:
            self.bars.remove_task(task_id)

    @contextmanager
    def log_periodically(self) -> Generator[None]:
        is_finished = Event()

        def log_tasks() -> None:
            while not is_finished.wait(_LOG_INTERVAL_SECONDS):
                if tasks := self.bars.list_shown_tasks():
                    self.notice("; ".join(map(_format_task, tasks)))

        (thread := Thread(target=log_tasks, daemon=True)).start()
        try:
            yield
        finally:
            is_finished.set()
            thread.join()


def _format_task(task: Task) -> str:
    amount = f"{task.percentage:.0f}%, " if task.total else f"{task.completed:,.0f}, " * bool(task.completed)
    seconds, kind = (task.time_remaining, "remaining") if task.time_remaining else (task.elapsed, "elapsed")
    return f"{task.description}: {amount}{timedelta(seconds=round(seconds or 0))} {kind}"
