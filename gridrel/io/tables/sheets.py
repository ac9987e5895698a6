"""Finding a table in a file: its sheet, its delimiter and its header."""

import csv
import datetime
import io
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import pandas as pd

from gridrel.errors import InputError, LimitError, Problem
from gridrel.io import workbook
from gridrel.io.tables import parquet
from gridrel.io.tables.cells import UnreadableCell, is_blank
from gridrel.io.tables.header import (
    Column,
    HeadingMatcher,
    guess_column,
    index_columns_by_key,
    normalize_heading,
)
from gridrel.io.text import FilePath, decode_text, read_bytes

MAX_ROWS = 1_000_000
MAX_COLUMNS = 1000
MAX_ROWS_ABOVE_HEADER = 50

# On a tie the first is used, so that a single column keeps its decimal commas.
_DELIMITERS = ";\t,|"
_END_MARKER = "\0"
_UNCALCULATED = UnreadableCell("is a formula with no saved value. Open the workbook in Excel and save it.")

Row = tuple[object, Sequence[Any]]


@dataclass(frozen=True)
class Sheet:
    """A header and the rows below it, each with its number. `delimiter` is "" unless the source is text."""

    location: str
    header: Row
    rows: list[Row]
    delimiter: str = ""
    # The cells of a row of units under the header, if there is one.
    units: Sequence[str] = ()

    @property
    def header_location(self) -> str:
        return self.location if self.header[0] is None else f"{self.location}, row {self.header[0]}"

    @property
    def effective_delimiter(self) -> str:
        """The delimiter, or "" for a single column, which has none."""
        return self.delimiter if len(self.header[1]) > 1 else ""


def load_frame_sheet(frame: pd.DataFrame, columns: Sequence[Column], name: str) -> Sheet:
    """Convert `frame` to a sheet. Index levels that name one of `columns` become columns."""
    labels = frame.index.tolist()
    headings = set(map(normalize_heading, frame.columns))
    missing_keys = index_columns_by_key(columns).keys() - headings
    if levels := [level for level in frame.index.names if normalize_heading(level) in missing_keys]:
        frame = frame.reset_index(levels)
    rows: list[Row] = list(zip(labels, frame.to_numpy(object).tolist(), strict=True))
    return Sheet(f"the {name} DataFrame", (None, frame.columns.tolist()), _convert_midnights(rows))


def _convert_midnights(rows: Sequence[Row]) -> list[Row]:
    """Convert timestamps to dates if all are naive and at midnight, as `DataFrame.to_csv` does."""

    def is_timestamp(cell: Any) -> bool:
        return isinstance(cell, datetime.datetime) and cell is not pd.NaT

    timestamps = [cell for _, cells in rows for cell in cells if is_timestamp(cell)]
    if not timestamps or any(
        cell.tzinfo or cell.time() != datetime.time() or cell.year <= 1900 for cell in timestamps
    ):
        return list(rows)
    return [
        (number, [cell.date() if is_timestamp(cell) else cell for cell in cells]) for number, cells in rows
    ]


def load_file_sheet(path: FilePath, columns: Sequence[Column], name: str) -> Sheet:
    """Read a workbook, a Parquet file or a text file."""
    file, data = os.fspath(path), read_bytes(path)
    if parquet.is_parquet(data):
        with parquet.open_file(io.BytesIO(data), file) as reader:
            if reader.metadata.num_rows * reader.metadata.num_columns > workbook.MAX_CELLS:
                raise LimitError(Problem(f"it is over the limit of {workbook.MAX_CELLS:,} cells.", file))
            frame = parquet.read_frame(reader)
        if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
            frame = frame.rename_axis("time")
        return replace(load_frame_sheet(frame, columns, name), location=file)
    if workbook.is_workbook(data):
        return _select_worksheet(workbook.read_sheets(data, file), columns, name, file)
    return load_text_sheet(decode_text(data, file), file, columns)


def load_text_sheet(text: str, file: str, columns: Sequence[Column]) -> Sheet:
    """Split the `text` of `file` into cells, detecting its delimiter and header row."""
    if (count := text.count("\n")) > MAX_ROWS + MAX_ROWS_ABOVE_HEADER:
        raise LimitError(Problem(f"its {count:,} rows are over the limit of {MAX_ROWS:,}.", file))
    lines = text.split("\n", MAX_ROWS_ABOVE_HEADER + 1)[: MAX_ROWS_ABOVE_HEADER + 1]
    # Each line is split on its own, so that a stray quote in a title cannot hide the header.
    rows_by_delimiter = {
        candidate: [_split_line(line, candidate) for line in lines] for candidate in _DELIMITERS
    }
    candidates = _find_headers(rows_by_delimiter, columns)
    delimiter = max(
        candidates,
        key=lambda candidate: (
            candidates[candidate][0],
            len(rows_by_delimiter[candidate][candidates[candidate][1]]),
        ),
    )
    score, header_index = candidates[delimiter]
    if not score:
        raise _create_header_error(columns, file, is_empty=not text.strip())
    header, *rows = iterate_records(text.split("\n", header_index)[-1], delimiter, header_index, file)
    return Sheet(file, header, rows, delimiter)


def _select_worksheet(
    sheets: dict[str, list[list[Any]]], columns: Sequence[Column], name: str, file: str
) -> Sheet:
    """Return the sheet named `name`, else the one with all required columns, else the best match."""
    headers = _find_headers(sheets, columns)
    titles = [title for title in sheets if headers[title][0]]
    if not titles:
        raise _create_header_error(columns, file, is_empty=not any(sheets.values()))
    matcher = HeadingMatcher(columns)
    present = {
        title: {
            column.name for column in map(matcher.find_column, sheets[title][headers[title][1]]) if column
        }
        for title in titles
    }
    required = {column.name for column in columns if column.required}
    complete = [title for title in titles if required <= present[title]] or [
        title for title in titles if not any(column.is_missing(present[title]) for column in columns)
    ]
    named = [title for title in titles if normalize_heading(title) == normalize_heading(name)]
    title, *other_titles = named or complete or [max(titles, key=lambda candidate: headers[candidate][0])]
    if other_titles:
        title_list = ", ".join(map(repr, [title, *other_titles]))
        message = f"the sheets {title_list} could each be the table. Name the right one {name!r}."
        raise InputError(Problem(message, file))
    header, *rows = (
        (number, [_UNCALCULATED if cell is workbook.NOT_CALCULATED else cell for cell in row])
        for number, row in islice(enumerate(sheets[title], 1), headers[title][1], None)
        if row
    )
    return Sheet(f"{file}, sheet {title!r}", header, _convert_midnights(rows))


def _find_headers(
    candidates: Mapping[str, Sequence[Sequence[Any]]], columns: Sequence[Column]
) -> dict[str, tuple[int, int]]:
    """Return, for each candidate, the number of columns that its best header matches and its row index."""
    matcher = HeadingMatcher(columns)

    def count_exact_matches(row: Sequence[Any]) -> int:
        return len({column.name for column in map(matcher.find_column, row[:MAX_COLUMNS]) if column})

    def count_similar_headings(row: Sequence[Any]) -> int:
        return sum(guess_column(cell, columns) is not None for cell in row[:20] if not is_blank(cell))

    for score in (
        count_exact_matches,
        count_similar_headings,
    ):  # If every heading is misspelt, the header is still found, so that corrections can be suggested.
        scores = {
            key: list(map(score, rows[: MAX_ROWS_ABOVE_HEADER + 1])) for key, rows in candidates.items()
        }
        if any(map(any, scores.values())):
            break
    return {
        key: (max(row_scores), row_scores.index(max(row_scores))) if row_scores else (0, 0)
        for key, row_scores in scores.items()
    }


def _create_header_error(columns: Sequence[Column], file: str, *, is_empty: bool) -> InputError:
    names = ", ".join(column.name for column in columns[:8])
    reason = (
        "the file is empty" if is_empty else f"there is no header in the first {MAX_ROWS_ABOVE_HEADER} rows"
    )
    return InputError(Problem(f"{reason}. Start the table with a row that names its columns: {names}.", file))


def _split_line(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])


def iterate_records(text: str, delimiter: str, rows_above: int, file: str) -> Iterator[Row]:
    """Yield the numbered CSV records. Reject unbalanced quotes, which absorb the end marker or rows."""
    reader = csv.reader(io.StringIO(f"{text}\n{_END_MARKER}"), delimiter=delimiter, skipinitialspace=True)
    number, width = rows_above + 1, 0
    try:
        for cells in reader:
            if cells == [_END_MARKER]:
                return
            width = width or max(len(cells), 3)
            inner_lines = [line for cell in cells if "\n" in cell for line in cell.split("\n")[1:]]
            if any(_END_MARKER in line or line.count(delimiter) >= width - 1 for line in inner_lines):
                break
            yield number, cells
            number = rows_above + reader.line_num + 1
    except csv.Error:
        pass
    message = "a quote is not closed, or a cell is over the limit of 131,072 characters. Check the quotes."
    raise InputError(Problem(message, f"{file}, row {number}"))
