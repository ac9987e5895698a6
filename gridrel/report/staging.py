"""All-or-nothing replacement of the report files in a directory, preserving the user's own files."""

import hashlib
import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path, PurePosixPath

from gridrel._core import progress
from gridrel._core.files import check_not_input, create_synced_file, generate_temporary_path, sync_directory
from gridrel._core.interrupts import suspend_watchdog

# Lists the previous report's files with checksums, to distinguish them from the user's files.
MANIFEST = ".gridrel-report"
_MANIFEST_VERSION = 1


@suspend_watchdog()
def replace_files(directory: Path, files: Mapping[str, bytes]) -> None:
    """Replace the previous report in `directory` with `files`, whose keys are relative paths."""
    previous_checksums = _read_manifest(directory)
    for name in previous_checksums:
        check_not_input(directory / name)
    notices: list[str] = []
    contents = {
        _choose_file_name(directory, name, previous_checksums, notices): content
        for name, content in files.items()
    }
    checksums = {name: _calculate_checksum(content) for name, content in contents.items()}
    manifest = {"format_version": _MANIFEST_VERSION, "sha256": checksums}
    contents[MANIFEST] = json.dumps(manifest, indent=1).encode()

    created_directories: list[Path] = []
    try:
        for name in contents:
            _create_directories((directory / name).parent, created_directories)
        _swap_files(directory, contents, previous_checksums, notices)
    except BaseException:
        _remove_empty_directories(*reversed(created_directories))
        raise
    _remove_empty_directories(*{(directory / name).parent for name in previous_checksums} - {directory})
    for notice in notices:
        progress.emit_notice(notice)


def _swap_files(
    directory: Path, contents: Mapping[str, bytes], previous_checksums: Mapping[str, str], notices: list[str]
) -> None:
    """Stage `contents`, then move the old files out and the new files in. Roll back on any exception."""
    staging_directory = generate_temporary_path(directory)
    staging_directory.mkdir()
    moves: list[tuple[Path, Path]] = []
    started_moves: list[tuple[Path, Path]] = []
    try:
        for index, (name, checksum) in enumerate(previous_checksums.items()):
            path = directory / name
            if _calculate_checksum(path.read_bytes()) == checksum:
                moves.append((path, staging_directory / f"old-{index}"))
            else:
                backup_name = next(
                    candidate
                    for candidate in _generate_alternative_names(name, "edited")
                    if not os.path.lexists(directory / candidate)
                )
                notices.append(
                    f"{path} was edited after the last report. It is kept as {directory / backup_name}."
                )
                moves.append((path, directory / backup_name))
        if (directory / MANIFEST).is_file():
            moves.append((directory / MANIFEST, staging_directory / "old-manifest"))
        for index, (name, content) in enumerate(contents.items()):
            create_synced_file(staging_directory / f"new-{index}", content, permissions_from=directory / name)
            moves.append((staging_directory / f"new-{index}", directory / name))
        for source, target in moves:
            started_moves.append((source, target))
            os.replace(source, target)
        for parent_directory in {(directory / name).parent for name in contents}:
            sync_directory(parent_directory)
    except BaseException:
        # If the rollback fails too, the staging directory remains and holds the previous files.
        for source, target in reversed(started_moves):
            if not os.path.lexists(source):
                os.replace(target, source)
        shutil.rmtree(staging_directory, ignore_errors=True)
        raise
    shutil.rmtree(staging_directory, ignore_errors=True)


def _choose_file_name(
    directory: Path, name: str, previous_checksums: Mapping[str, str], notices: list[str]
) -> str:
    """Return `name`, or an alternative name if a file of the user's occupies it."""
    previous_paths = {
        previous_name.casefold(): directory / previous_name for previous_name in previous_checksums
    }

    def is_available(candidate: str) -> bool:
        path, case_variant = directory / candidate, previous_paths.get(candidate.casefold())
        if candidate in previous_checksums or not os.path.lexists(path):
            return True
        return case_variant is not None and path.exists() and path.samefile(case_variant)

    if is_available(name):
        return name
    alternative_name = next(filter(is_available, _generate_alternative_names(name, "gridrel")))
    notices.append(
        f"{directory / name} is not from a report, so it is left alone. See {directory / alternative_name}."
    )
    return alternative_name


def _generate_alternative_names(name: str, infix: str) -> Iterator[str]:
    path = PurePosixPath(name)
    for number in count(1):
        yield str(path.with_name(f"{path.stem}.{infix}{number if number > 1 else ''}{path.suffix}"))


def _read_manifest(directory: Path) -> dict[str, str]:
    """Return the checksums of the listed files that still exist, or none if the manifest is unreadable."""
    try:
        manifest = json.loads((directory / MANIFEST).read_bytes())
        checksums = dict(manifest["sha256"]) if manifest["format_version"] == _MANIFEST_VERSION else {}
        resolved_directory = directory.resolve()
        return {
            name: checksum
            for name, checksum in checksums.items()
            if (path := directory / name).is_file() and path.resolve().is_relative_to(resolved_directory)
        }
    except OSError, ValueError, KeyError, TypeError, RecursionError:
        return {}


def _calculate_checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _create_directories(directory: Path, created_directories: list[Path]) -> None:
    for path in reversed((directory, *directory.parents)):
        if not path.is_dir():
            path.mkdir()
            created_directories.append(path)


def _remove_empty_directories(*directories: Path) -> None:
    for directory in directories:
        with suppress(OSError):
            directory.rmdir()
