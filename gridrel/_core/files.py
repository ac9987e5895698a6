"""File output: atomic and durable, and never over an input of the same run."""

import os
import secrets
import shutil
from collections.abc import Generator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from gridrel._core.interrupts import suspend_watchdog
from gridrel.errors import InputError, Problem

# The device and inode numbers of the files that the run has read. They see through links and letter case.
_input_ids: ContextVar[set[tuple[int, int]] | None] = ContextVar("input_ids", default=None)


@contextmanager
def protect_inputs() -> Generator[None]:
    """Make the `with` block one run: a file that it has read cannot be replaced in it."""
    token = _input_ids.set(set() if (outer_ids := _input_ids.get()) is None else outer_ids)
    try:
        yield
    finally:
        _input_ids.reset(token)


def register_input(path: str | os.PathLike[str]) -> None:
    """Record that the current run reads the existing file `path`."""
    if (input_ids := _input_ids.get()) is not None:
        input_ids.add(_get_file_id(path))


def check_not_input(path: Path) -> None:
    """Raise `InputError` if the current run has read the file `path`."""
    if os.path.exists(path) and _get_file_id(path) in (_input_ids.get() or ()):
        message = "the output would replace this file, which is an input of the run. Choose another output."
        raise InputError(Problem(message, str(path)))


@suspend_watchdog()
def replace_file(path: Path, content: bytes) -> None:
    """Write `path` atomically: after a crash it holds its previous content or all of `content`."""
    check_not_input(path)
    target = Path(os.path.realpath(path))
    temporary_path = generate_temporary_path(target.parent)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            create_synced_file(temporary_path, content, permissions_from=target)
            temporary_path.replace(target)
        finally:
            temporary_path.unlink(missing_ok=True)
        sync_directory(target.parent)
    except OSError as error:
        raise InputError(Problem(f"the file cannot be written: {error.strerror}.", str(path))) from None


@suspend_watchdog()
def create_case_directory(directory: Path, files: Mapping[str, bytes]) -> None:
    """Write `files` into `directory`, which must be new or empty."""
    try:
        if directory.exists() and (not directory.is_dir() or any(directory.iterdir())):
            raise InputError(Problem("this exists already. Name a new directory.", str(directory)))
        directory.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            create_synced_file(directory / name, content)
    except OSError as error:
        message = f"the case cannot be written here: {error.strerror}."
        raise InputError(Problem(message, str(directory))) from None


def create_synced_file(path: Path, content: bytes, *, permissions_from: Path | None = None) -> None:
    """Create the new file `path` and flush it to disk, with the mode of `permissions_from` if that exists."""
    with path.open("xb") as file:
        if permissions_from is not None and permissions_from.is_file():
            shutil.copymode(permissions_from, path)
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def sync_directory(directory: Path) -> None:
    """Flush the renames in `directory` to disk. Windows and some network file systems cannot."""
    with suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def generate_temporary_path(directory: Path) -> Path:
    """Return an unused path in `directory`.

    What `tempfile` creates is private to its owner, and on Windows it stays private after a rename.
    """
    return directory / f".gridrel-{secrets.token_hex(8)}"


def _get_file_id(path: str | os.PathLike[str]) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_dev, status.st_ino
