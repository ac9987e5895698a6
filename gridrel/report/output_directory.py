"""Writing the report directory named by `--out`."""

import os
import tempfile
from pathlib import Path

from gridrel._core import progress
from gridrel._core.gc import pause_garbage_collection
from gridrel._core.result import Result
from gridrel._version import __version__
from gridrel.errors import InputError, LimitError
from gridrel.report.drawing.png import to_png
from gridrel.report.drawing.shapes import stack_drawings
from gridrel.report.drawing.svg import to_svg
from gridrel.report.html.render import render_page
from gridrel.report.names import allocate_file_stem
from gridrel.report.spreadsheets import to_csv, to_workbook
from gridrel.report.staging import replace_files
from gridrel.report.views import build_result_page
from gridrel.report.views.blocks import Page
from gridrel.report.views.context import ViewContext


def check_writable(out: str | os.PathLike[str]) -> None:
    """Raise `InputError` if the directory `out` cannot be written. Leave no files behind."""
    directory = Path(out)
    try:
        existing_ancestor = next(path for path in (directory, *directory.parents) if os.path.lexists(path))
        if not existing_ancestor.is_dir():
            raise InputError(
                f"cannot write the report to {directory}: {existing_ancestor} is a file. Specify a directory."
            )
        with tempfile.TemporaryDirectory(prefix=".gridrel-", dir=existing_ancestor) as probe_directory:
            missing_parts = [part for part in directory.relative_to(existing_ancestor).parts if part != ".."]
            Path(probe_directory, *missing_parts).mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        raise _build_write_error(directory, error, "Choose another directory.") from None


def write_report(result: Result, out: str | os.PathLike[str], *, command: str = "") -> None:
    """Write a result's HTML report, workbook, CSV tables, diagrams and JSON into the directory `out`.

    They replace an earlier report there, all at once or not at all. Other files are left alone. For a study,
    this confirms the best reinforcements by solving again, as `Study.reinforcements` does.

    Args:
        result: The result of any analysis.
        out: The output directory, which is created if it does not exist.
        command: Shown in the report as the way to reproduce it.

    Raises:
        InputError: If the directory cannot be written.

    Example:
        >>> from gridrel.io import read_event_tree
        >>> from gridrel.sequences import analyze_event_tree
        >>> write_report(analyze_event_tree(read_event_tree("trip-circuit")), "trip-circuit-report")
        >>> Path("trip-circuit-report/report.html").is_file()
        True
    """
    check_writable(out)
    result.complete()
    with pause_garbage_collection():
        files = _render_files(result, command)
    try:
        replace_files(Path(out), files)
    except OSError as error:
        advice = "Nothing was changed. Close any open report files, or choose another directory."
        raise _build_write_error(Path(out), error, advice) from None


def report_html(result: Result, *, command: str = "") -> str:
    """Return a result's report as one self-contained HTML page.

    Unlike `write_report`, this solves nothing more: a study's reinforcements get no reruns.

    Args:
        result: The result of any analysis.
        command: Shown in the report as the way to reproduce it.

    Returns:
        The text of the page.
    """
    return render_page(build_result_page(ViewContext(result, is_summary=False)), result.warnings, command)


def _render_files(result: Result, command: str) -> dict[str, bytes]:
    """Return the content of every report file, by its path relative to the output directory."""
    context = ViewContext(result, is_summary=False)
    tables = context.frames
    metadata = [("gridrel", __version__), ("command", command)]
    metadata += [("warning", warning) for warning in result.warnings]
    used_stems: set[str] = set()
    # The steps are in proportion to the typical time of each part.
    with progress.track_task("Writing the report", 10) as advance:
        files = {"result.json": f"{result.to_json()}\n".encode()}
        advance(1)
        files |= {
            f"{allocate_file_stem(name, used_stems)}.csv": to_csv(table) for name, table in tables.items()
        }
        advance(1)
        files["report.xlsx"] = to_workbook(tables, metadata)
        advance(3)
        page = build_result_page(context)
        advance(2)
        files["report.html"] = render_page(page, result.warnings, command).encode()
        advance(1)
        return files | _render_diagram_files(page)


def _render_diagram_files(page: Page) -> dict[str, bytes]:
    files: dict[str, bytes] = {}
    used_stems: set[str] = set()
    for figure in page.get_figures():
        if figure.stem:
            name, drawing = (
                f"diagrams/{allocate_file_stem(figure.stem, used_stems)}",
                stack_drawings(figure.sheets),
            )
            files[f"{name}.svg"] = to_svg(drawing).encode()
            if figure.all_sheets:
                files[f"{name}_whole.svg"] = to_svg(stack_drawings(figure.all_sheets)).encode()
            try:
                files[f"{name}.png"] = to_png(drawing)
            except LimitError:
                progress.emit_notice(f"{name}.svg is too large to be written as PNG too.")
    return files


def _build_write_error(directory: Path, error: Exception, advice: str) -> InputError:
    reason = getattr(error, "strerror", None) or error
    return InputError(f"cannot write the report to {directory}: {reason}. {advice}")
