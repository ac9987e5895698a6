"""Bundled cases, and directories copied from one."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from gridrel._core.files import create_case_directory
from gridrel.errors import InputError, Problem, format_suggestion
from gridrel.io.text import FilePath
from gridrel.io.yaml.document import check_format_version, read_yaml

MANIFEST = "case.yaml"
GRID_KINDS = ("study", "interruptions", "simulate", "calibrate", "plan", "n-1")
KINDS = (*GRID_KINDS, "fault-tree", "event-tree", "esd", "protection")

_TABLES = (
    *("failures", "ccf", "profile", "protection"),
    *("switches", "customers", "damage", "candidates", "ratings"),
    *("profiles", "maintenance", "weather", "derating"),
    *("log", "assets", "counts"),
)
VARIANT_LISTS = ("out_of_service", "in_service")
_PACKAGE = Path(__file__).parent.parent
_BUNDLED = _PACKAGE / "_cases" if (_PACKAGE / "_cases").is_dir() else _PACKAGE.parent / "cases"


@dataclass(frozen=True)
class Case:
    """A directory with a manifest. `kind` is the command that runs it."""

    directory: Path
    title: str
    kind: str
    files: tuple[Path, ...] = ()
    # For a grid: a file in the directory or a name in `pandapower.networks`, and its tables by key.
    grid: str = ""
    tables: Mapping[str, Path] = field(default_factory=dict)
    # The keys of the elements whose state differs from the grid file's. See `apply_variant`.
    variant: Mapping[str, list[str]] = field(default_factory=dict)

    @property
    def failures(self) -> Path | None:
        return self.tables.get("failures")

    @property
    def ccf(self) -> Path | None:
        return self.tables.get("ccf")

    @property
    def profile(self) -> Path | None:
        return self.tables.get("profile")

    @property
    def name(self) -> str:
        return self.directory.name


def find_bundled_directories() -> dict[str, Path]:
    return {manifest.parent.name: manifest.parent for manifest in sorted(_BUNDLED.glob(f"*/{MANIFEST}"))}


def read_bundled_cases() -> list[Case]:
    return [read_case(directory) for directory in find_bundled_directories().values()]


def read_case(directory: Path) -> Case:
    """Read and validate the manifest in `directory`."""
    root = read_yaml(directory / MANIFEST)
    check_format_version(root)
    common = ("title", "kind")
    entries = root.get_mapping(
        required=common, optional=("format_version", "files", "grid", *_TABLES, *VARIANT_LISTS)
    )
    title, kind = entries["title"].get_text(), entries["kind"].get_text()
    if kind not in KINDS:
        raise entries["kind"].build_error(f"unknown kind {kind!r}. The kinds are {', '.join(KINDS)}.")
    if kind in GRID_KINDS:
        root.get_mapping(required=(*common, "grid"), optional=("format_version", *_TABLES, *VARIANT_LISTS))
        tables = {key: directory / entries[key].get_text() for key in _TABLES if key in entries}
        variant = {
            key: [node.get_text() for node in entries[key].get_sequence()]
            for key in VARIANT_LISTS
            if key in entries
        }
        return Case(directory, title, kind, grid=entries["grid"].get_text(), tables=tables, variant=variant)
    root.get_mapping(required=(*common, "files"), optional=("format_version",))
    if not entries["files"].get_sequence():
        raise entries["files"].build_error("the case names no model. Write 'files: [model.yaml]'.")
    return Case(
        directory, title, kind, tuple(directory / node.get_text() for node in entries["files"].get_sequence())
    )


def copy_case(name: str, target: Path) -> None:
    """Copy a bundled case into a new or empty directory, as editable files."""
    directories = find_bundled_directories()
    if name not in directories:
        hint = format_suggestion(name, directories) or " 'gridrel cases' lists them."
        raise InputError(Problem(f"there is no such bundled case.{hint}", name))
    case = read_case(directories[name])
    contents = {file.name: file.read_bytes() for file in sorted(case.directory.iterdir()) if file.is_file()}
    for file in case.tables.values():
        if file.parent != case.directory:  # Shared with another case.
            contents[file.name], relative_path = (
                file.read_bytes(),
                file.relative_to(case.directory).as_posix(),
            )
            contents[MANIFEST] = contents[MANIFEST].replace(relative_path.encode(), file.name.encode())
    create_case_directory(target, contents)


def find_case(argument: FilePath, kind: str) -> Case | None:
    """Return the case that `argument` names, or None. A path takes precedence over a bundled name.

    Each command for grids takes the cases of the others.
    """
    path = Path(argument)
    if os.path.isfile(path / MANIFEST):
        case = read_case(path)
    elif os.path.isfile(path):
        if path.name != MANIFEST:
            return None
        case = read_case(path.parent)
    # A directory without a manifest, such as an earlier --out, does not shadow the case of the same name.
    elif directory := find_bundled_directories().get(os.fspath(argument)):
        case = read_case(directory)
    else:
        return None
    if case.kind != kind and not (case.kind in GRID_KINDS and kind in GRID_KINDS):
        message = f"this case is for another command. Run: gridrel {case.kind} {argument}"
        raise InputError(Problem(message, os.fspath(argument)))
    return case


def resolve_model_files(argument: FilePath, kind: str) -> list[Path]:
    """Return the model files of a path, a case directory or the name of a bundled case."""
    if case := find_case(argument, kind):
        return list(case.files)
    path = Path(argument)
    if os.path.isdir(path):
        raise InputError(Problem(f"this directory has no {MANIFEST}. Name a file in it.", str(path)))
    if not os.path.exists(path) and not path.suffix:
        hint = format_suggestion(path.name, [case.name for case in read_bundled_cases() if case.kind == kind])
        message = f"there is no such file or bundled case.{hint} 'gridrel cases' lists the cases."
        raise InputError(Problem(message, str(path)))
    return [path]
