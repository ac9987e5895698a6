"""Import of uploaded files and bundled cases as model drafts. Each job has an empty working directory.

The library's readers receive only files inside that directory. A file that another references is looked up
among the uploads, never elsewhere on the disk.
"""

import io
import os
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Annotated, Any

from pydantic import BaseModel, Field, JsonValue, ValidationError

import gridrel.io
from gridrel._core import progress
from gridrel.analyses import ANALYSES
from gridrel.errors import CodedWarning, InputError, LimitError, Problem
from gridrel.io import model_from_dict, model_to_dict
from gridrel.io.cases import (
    GRID_KINDS,
    MANIFEST,
    Case,
    find_bundled_directories,
    read_bundled_cases,
    read_case,
)
from gridrel.io.tables.cells import UnreadableCell, format_cell
from gridrel.io.tables.sheets import load_file_sheet
from gridrel.io.text import MEGABYTE, read_bytes, read_text
from gridrel.io.yaml.document import parse_yaml
from gridrel.workbench.store.database import compute_digest
from gridrel.workbench.store.exporting import (
    LOAD_PROFILE,
    PROFILE_KEY,
    SETTINGS_FILE_NAME,
    SETTINGS_VERSION,
    get_grid_name,
)
from gridrel.workbench.store.inputs import Draft
from gridrel.workbench.store.links import (
    GRID,
    SCHEME_TABLE,
    Content,
    list_grid_links,
    list_linked_names,
    rename_links,
)
from gridrel.workbench.store.yaml_text import has_comments, parse_content

MAX_UPLOAD_BYTES = 500 * MEGABYTE
MAX_FILES = 1000

_SCHEME_FILE_NAME = "scheme.yaml"
_YAML_SUFFIXES = (".yaml", ".yml")
_TREE_SUFFIXES = (*_YAML_SUFFIXES, ".xml", ".opsa", ".mef", ".dft", ".xml.gz")
_KIND_BY_KEY = {
    "devices": "protection",
    **dict.fromkeys(("components", "fork"), "event-tree"),
    **dict.fromkeys(("nodes", "end_states"), "esd"),
    **dict.fromkeys(("gates", "events", "common_cause_groups", "parameters"), "fault-tree"),
}


@dataclass
class ImportResult:
    """Imported drafts, of which the first is opened, and the `files` that they reference by digest."""

    drafts: list[Draft] = field(default_factory=list)
    files: list[bytes] = field(default_factory=list)


def list_bundled_cases() -> list[dict[str, str]]:
    """List the bundled cases. One that includes a scheme with a model of another kind is listed twice."""
    cases = read_bundled_cases()
    entries = [(case, GRID if case.kind in GRID_KINDS else case.kind, case.title) for case in cases]
    cases_with_scheme = [
        case for case in cases if case.files and case.kind != "protection" and _has_scheme(case)
    ]
    entries += [(case, "protection", "The same circuit as devices and wires") for case in cases_with_scheme]
    return [{"name": case.name, "kind": kind, "title": title} for case, kind, title in entries]


def import_case(name: str, kind: str) -> ImportResult:
    if name not in find_bundled_directories():
        raise InputError(f"There is no bundled case {name!r}.")
    case = read_case(find_bundled_directories()[name])
    reader = _Importer(case.directory.parent)
    if kind == "protection" and case.kind != kind:
        reader.add_yaml_model(case.directory / _SCHEME_FILE_NAME, f"{name} scheme")
    else:
        reader.add_case(case, name)
    return reader.imported


def import_files(uploads: Mapping[str, bytes]) -> ImportResult:
    """Import case directories, models, or a grid with its tables, optionally from one ZIP archive."""
    paths = [save_upload(name, data) for name, data in _extract_archive(uploads).items()]
    reader = _Importer(Path(), paths)
    manifests = [path for path in paths if path.name == MANIFEST]
    # An event tree adds the grid cases that it links to, so grid cases come last.
    for case in sorted((read_case(path.parent) for path in manifests), key=lambda case: bool(case.grid)):
        if reader.has_draft(case.directory / MANIFEST):
            continue
        reader.add_case(case, case.title)
        if case.files and _has_scheme(case):
            reader.add_yaml_model(case.directory / _SCHEME_FILE_NAME)
    if not manifests:
        reader.add_loose_files(paths)
    return reader.imported


def import_table(keyword: str, name: str, data: bytes) -> tuple[Content, ImportResult]:
    """Import a table of a grid study: its cells or, if its headings are user-defined, a copy of its file."""
    reader = _Importer(Path())
    return reader.read_table(keyword, save_upload(name, data)), reader.imported


def import_grid(name: str, data: bytes) -> tuple[Content, ImportResult]:
    reader = _Importer(Path())
    return reader.add_grid_file(save_upload(name, data)), reader.imported


def save_upload(name: str, data: bytes) -> Path:
    """Write an upload to the working directory and return its path. Reject a `name` that leads outside."""
    parts = PurePosixPath(name.replace("\\", "/")).parts
    if not parts or any(part in ("/", "..") or ":" in part or not part.isprintable() for part in parts):
        raise InputError(f"{name!r} is not a plain name for a file. Rename it.")
    path = Path(*parts)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    except OSError as error:
        raise InputError(Problem(f"the file cannot be saved: {error.strerror}.", name)) from None
    return path


def _extract_archive(uploads: Mapping[str, bytes]) -> Mapping[str, bytes]:
    """Return the members of a single uploaded ZIP archive. One without YAML is a CGMES model and stays
    packed.
    """
    (name, data), *other_uploads = uploads.items()
    if other_uploads or not name.lower().endswith(".zip"):
        return uploads
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [
                member
                for member in archive.infolist()
                if not member.is_dir() and "__MACOSX" not in member.filename
            ]
            if not any(member.filename.lower().endswith(_YAML_SUFFIXES) for member in members):
                return uploads
            if len(members) > MAX_FILES or sum(member.file_size for member in members) > MAX_UPLOAD_BYTES:
                limits = f"{MAX_FILES:,} files or {MAX_UPLOAD_BYTES // MEGABYTE} MB"
                raise LimitError(Problem(f"unpacked, it is over the limit of {limits}.", name))
            return {member.filename: archive.read(member) for member in members}
    except InputError:
        raise
    except Exception as error:  # The exception type for a damaged archive depends on its decompressor.
        raise InputError(Problem(f"it cannot be read as a ZIP archive ({error}).", name)) from None


class _Settings(BaseModel, allow_inf_nan=False):
    format_version: Annotated[int, Field(le=SETTINGS_VERSION)]
    options: dict[str, JsonValue]
    unused: dict[str, str]
    places: dict[str, dict[str, tuple[float, float]]]


def _read_settings(path: Path) -> _Settings | None:
    try:
        return _Settings.model_validate_json(read_text(path)) if path.is_file() else None
    except ValidationError:
        message = "it is damaged, or from a newer release. Without it, the case opens with default options."
        raise InputError(Problem(message, path.name)) from None


def _has_scheme(case: Case) -> bool:
    return (case.directory / _SCHEME_FILE_NAME).is_file()


def _has_suffix(path: Path, suffixes: tuple[str, ...]) -> bool:
    return path.name.lower().endswith(suffixes)


def _detect_model_kind(path: Path) -> str:
    if not _has_suffix(path, _YAML_SUFFIXES):
        return "fault-tree"
    keys = dict(parse_yaml(read_text(path), str(path)).get_items())
    for key, kind in _KIND_BY_KEY.items():
        if key in keys:
            return kind
    if "initiator" in keys:
        return "esd" if keys["initiator"].is_mapping else "event-tree"
    raise InputError(
        Problem("this is not a model: it has no gates, components, nodes or devices.", str(path))
    )


class _Importer:
    """Reads files below `root` and collects the drafts in `imported`."""

    def __init__(self, root: Path, uploads: Sequence[Path] = ()) -> None:
        self.root = root
        # A file chooser sends no directories, so a link into one is matched by the file's name.
        self._loose_uploads = {path.name: path for path in uploads if len(path.parts) == 1}
        self._link_targets: dict[str, Path] = {}
        self.imported = ImportResult()

    def resolve_path(self, path: Path, source: Path | None = None) -> Path:
        """Return the file below `root` that `path` denotes. The check is lexical, so nothing outside is
        accessed.
        """
        normalized = Path(os.path.normpath(path))
        if Path(os.path.abspath(normalized)).is_relative_to(os.path.abspath(self.root)) and os.path.isfile(
            normalized
        ):
            return normalized
        upload = self._loose_uploads.get(normalized.name)
        # Two different links with the same file name are ambiguous, so the second is rejected.
        if (
            upload is None
            or upload == source
            or self._link_targets.setdefault(normalized.name, normalized) != normalized
        ):
            raise InputError(
                Problem("this file is not among those that were chosen. Import it with them.", str(path))
            )
        return upload

    def has_draft(self, path: Path) -> bool:
        return any(path.as_posix() in draft.links for draft in self.imported.drafts)

    def add_case(self, case: Case, name: str) -> None:
        draft_index, settings = len(self.imported.drafts), _read_settings(case.directory / SETTINGS_FILE_NAME)
        if case.kind in GRID_KINDS:
            self.add_grid_case(case, name, settings)
        else:
            self.add_models([self.resolve_path(path) for path in case.files], case.kind)
        if settings and len(self.imported.drafts) > draft_index:
            draft = self.imported.drafts[draft_index]
            draft.setup["options"], draft.layout["places"] = {case.kind: settings.options}, settings.places

    def add_grid_case(self, case: Case, name: str, settings: _Settings | None) -> None:
        tables = {LOAD_PROFILE if key == PROFILE_KEY else key: path for key, path in case.tables.items()}
        if settings:
            unused = list(settings.unused)
            tables |= {keyword: case.directory / file for keyword, file in settings.unused.items()}
        else:  # As on the command line.
            unused = [] if case.kind == "simulate" else [LOAD_PROFILE]
        is_file = bool(Path(case.grid).suffix)
        grid = (
            self.add_grid_file(self.resolve_path(case.directory / case.grid))
            if is_file
            else {"name": case.grid}
        )
        content = self.add_study(
            name, grid, {key: self.resolve_path(path) for key, path in tables.items()}, case.kind
        )
        if case.variant:
            content["variant"] = dict(case.variant)
        for keyword in content["files"].keys() & unused:
            content["files"][keyword]["is_used"] = False

    def add_loose_files(self, paths: Sequence[Path]) -> None:
        """Add files that have no case manifest: a grid with its tables, and models."""
        keywords = {table.keyword for analysis in ANALYSES.values() for table in analysis.tables}
        tables = {
            path.stem: path
            for path in paths
            if path.stem in keywords and not _has_suffix(path, _YAML_SUFFIXES)
        }
        models = [
            path
            for path in paths
            if _has_suffix(path, (*_TREE_SUFFIXES, ".csv")) and path not in tables.values()
        ]
        grids = [path for path in paths if path not in models and path not in tables.values()]
        if len(grids) > 1 or (tables and not grids):
            raise InputError(
                "Choose one grid file at a time. Tables go with it if they have the names "
                f"{', '.join(sorted(keywords))}. Others are loaded in the study itself."
            )
        for grid in grids:
            self.add_study(grid.stem, self.add_grid_file(grid), tables, "study")
        if remaining_paths := [path for path in models if not self.has_draft(path)]:
            self.add_models(remaining_paths)

    def add_models(self, paths: Sequence[Path], kind: str = "") -> None:
        """Add the models in `paths`. Files that the command line would read as one model become one."""
        first_index = len(self.imported.drafts)
        for path in paths:
            if _detect_model_kind(path) != "fault-tree":
                self.add_yaml_model(path)
        trees = [path for path in paths if not self.has_draft(path)]
        if not trees:
            return
        if (
            len(self.imported.drafts) == first_index
            and kind != "fault-tree"
            and any(map(_has_event_tree, trees))
        ):
            self.add_event_trees(trees)
        elif len(trees) > 1 and not kind and all(map(_is_complete_tree, trees)):
            for path in trees:
                self.add_yaml_model(path)
        else:
            self.add_fault_tree(trees)
            main_draft = self.imported.drafts[first_index]
            if main_draft.kind == "event-tree":
                main_draft.content.setdefault("fault_tree", trees[0].as_posix())

    def add_event_trees(self, paths: Sequence[Path]) -> None:
        """Add one model for each initiating event of an Open-PSA model."""
        trees = [gridrel.io.read_event_tree(*paths)]
        for warning in trees[0].warnings:
            if isinstance(warning, CodedWarning) and warning.code == "other_initiators":
                trees += [gridrel.io.read_event_tree(*paths, initiator=name) for name in warning.elements]
        for tree in trees:
            self.add_draft(tree, "event-tree", paths, tree.initiator if len(trees) > 1 else "")
        if len(trees) > 1:
            progress.emit_notice(
                f"Each of the {len(trees)} initiating events is now an event tree of the project."
            )

    def add_linked_grid(self, link: str, source: Path) -> str:
        """Add the grid file or case that `source` names as `link`, and return the link of its draft."""
        path = source.parent / link.replace("\\", "/")
        importer, is_case = self, not path.suffix or path.name == MANIFEST or (path / MANIFEST).is_file()
        if link in find_bundled_directories() and not (path / MANIFEST).is_file():
            path = find_bundled_directories()[link]
            importer = _Importer(path.parent)
            importer.imported = self.imported
        path = importer.resolve_path(path / MANIFEST if is_case and path.name != MANIFEST else path, source)
        if not self.has_draft(path):
            index = len(self.imported.drafts)
            if not is_case:
                self.add_study(path.stem, self.add_grid_file(path), {}, "interruptions")
            elif (case := read_case(path.parent)).kind in GRID_KINDS:
                importer.add_case(case, path.parent.name or case.title)
            else:
                raise InputError(Problem(f"the case {link!r} has no grid.", str(source)))
            self.imported.drafts[index] = replace(self.imported.drafts[index], links=(path.as_posix(),))
        return path.as_posix()

    def add_yaml_model(self, path: Path, name: str = "") -> None:
        """Add a YAML model as it is written, and then the files that it links to."""
        if self.has_draft(path):
            return
        kind = _detect_model_kind(path)
        text = read_text(path)
        content = parse_content(kind, text, str(path))
        declared_name = content.pop("name", None)
        name = name or (
            declared_name if isinstance(declared_name, str) and declared_name.strip() else path.stem
        )
        grid_links = list_grid_links(content)
        links = {
            link: self.resolve_path(path.parent / link.replace("\\", "/"), path)
            for link in list_linked_names(kind, content)
            if link not in grid_links
        }
        content = rename_links(kind, content, {link: target.as_posix() for link, target in links.items()})
        layout = {"yaml": text} if has_comments(text) else {}
        draft = Draft(name=name, kind=kind, content=content, links=(path.as_posix(),), layout=layout)
        self.imported.drafts.append(draft)
        content |= rename_links(
            kind, content, {link: self.add_linked_grid(link, path) for link in grid_links}
        )
        for target in links.values():
            if _has_suffix(target, _YAML_SUFFIXES):
                self.add_yaml_model(target)
        if non_yaml_targets := [target for target in links.values() if not self.has_draft(target)]:
            self.add_fault_tree(non_yaml_targets)

    def add_fault_tree(self, paths: Sequence[Path]) -> None:
        if len(paths) == 1 and _has_suffix(paths[0], _YAML_SUFFIXES):
            self.add_yaml_model(paths[0])
        else:
            self.add_draft(gridrel.io.read_fault_tree(*paths), "fault-tree", paths)

    def add_draft(self, model: Any, kind: str, paths: Sequence[Path], name: str = "") -> None:
        for note in getattr(model, "notes", ()):
            progress.emit_notice(note)
        content = {
            key: value for key, value in model_to_dict(model).items() if key not in ("format_version", "name")
        }
        links = tuple(path.as_posix() for path in paths)
        self.imported.drafts.append(Draft(name=name or model.name, kind=kind, content=content, links=links))

    def add_study(self, name: str, grid: Content, tables: Mapping[str, Path], analysis: str) -> Content:
        """Add a grid study and the schemes that it links to, and return its content."""
        get_grid_name(grid)
        content: Content = {"grid": grid, "tables": {}, "files": {}}
        setup = {"analysis": analysis} if analysis in ANALYSES else {}
        draft_index = len(self.imported.drafts)
        self.imported.drafts.append(Draft(name=name[:200], kind=GRID, content=content, setup=setup))
        for keyword, path in tables.items():
            if keyword == SCHEME_TABLE and _has_suffix(path, _YAML_SUFFIXES):
                table = {"columns": ["scheme"], "rows": [[path.name]]}
            else:
                table = self.read_table(keyword, path)
            content["tables" if "rows" in table else "files"][keyword] = table
        directories = {
            link: tables[keyword].parent
            for keyword, table in content["tables"].items()
            for link in list_linked_names(GRID, {"tables": {keyword: table}})
        }
        links = {link: self.add_scheme(directory, link) for link, directory in directories.items()}
        content = rename_links(GRID, content, links)
        self.imported.drafts[draft_index] = replace(self.imported.drafts[draft_index], content=content)
        return content

    def add_scheme(self, directory: Path, link: str) -> str:
        """Add the scheme `link`, a bundled case or a file in `directory`, and return its path."""
        if (
            link in find_bundled_directories()
            and (path := find_bundled_directories()[link] / _SCHEME_FILE_NAME).is_file()
        ):
            self.add_yaml_model(path, link)
        else:
            self.add_yaml_model(path := self.resolve_path(directory / link))
        return path.as_posix()

    def add_grid_file(self, path: Path) -> Content:
        grid = self.add_file(path)
        get_grid_name(grid)
        if path.name == MANIFEST:
            raise InputError(Problem("this is a case, not a grid. Import its directory.", path.name))
        gridrel.io.read_grid(path)
        return grid

    def read_table(self, keyword: str, path: Path) -> Content:
        """Return the cells of the table `keyword`, or a file reference if it has no declared columns."""
        declarations = (
            table for analysis in ANALYSES.values() for table in analysis.tables if table.keyword == keyword
        )
        columns = next((table.columns for table in declarations), ())
        if not columns:
            return self.add_file(path)
        sheet = load_file_sheet(path, columns, keyword)
        for number, cells in sheet.rows:
            for cell in (value for value in cells if isinstance(value, UnreadableCell)):
                raise InputError(Problem(f"a cell {cell}", f"{sheet.location}, row {number}"))
        rows = [[format_cell(cell) for cell in cells] for _, cells in (sheet.header, *sheet.rows)]
        width = max(len(rows[0]), *(index + 1 for row in rows for index, cell in enumerate(row) if cell))
        if width > len(rows[0]) and sheet.delimiter:
            raise InputError(
                Problem("a row has more cells than the header. Put quotes around its text.", sheet.location)
            )
        header, *data_rows = ([*row, *[""] * width][:width] for row in rows if any(row))
        return {"columns": header, "rows": data_rows}

    def add_file(self, path: Path) -> Content:
        self.imported.files.append(data := read_bytes(path, max_bytes=MAX_UPLOAD_BYTES))
        return {"name": path.name, "digest": compute_digest(data)}


def _has_event_tree(path: Path) -> bool:
    return b"<define-event-tree" in path.read_bytes()


def _is_complete_tree(path: Path) -> bool:
    try:
        return _has_suffix(path, _YAML_SUFFIXES) and bool(
            model_from_dict("fault-tree", parse_content("fault-tree", read_text(path), str(path))).gates  # type: ignore[union-attr]
        )
    except InputError:
        return False
