"""Conversion of a sheet of cells to a typed DataFrame."""

import datetime
import math
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from gridrel._core.text import format_name_list
from gridrel.errors import InputError, LimitError, Problem, raise_problems
from gridrel.io.read_context import get_read_context
from gridrel.io.tables.cells import (
    Separators,
    format_cell,
    infer_separators,
    is_blank,
    is_missing_marker,
    parse_cell,
)
from gridrel.io.tables.dates import parse_dates
from gridrel.io.tables.header import Column, HeadingMatcher, parse_heading_offset
from gridrel.io.tables.layout import find_column_indices, get_unit_factor, is_unit_row
from gridrel.io.tables.sheets import MAX_COLUMNS, Row, Sheet, load_file_sheet, load_frame_sheet
from gridrel.io.text import FilePath

type TableSource = FilePath | pd.DataFrame

_DTYPES = dict.fromkeys(("number", "fraction", "count"), "float64") | {
    "integer": "Int64",
    "boolean": "boolean",
}
# How R, pandas and databases write a missing text.
MISSING_TEXTS = {"NA", "N/A", "n/a", "NaN", "nan", "<NA>", "NULL"}


def read_table(
    source: TableSource,
    columns: Sequence[Column],
    *,
    name: str,
    ignored: Collection[str] = (),
    keep_bad_cells: bool = False,
    requires_value: Callable[[Mapping[str, Any]], bool] = lambda row: True,
) -> pd.DataFrame:
    """Return a frame with all of `columns`, and `where`: each row's location, as in "failures.csv, row 4".

    A blank is "" in text, NaN in numbers and NA in integers and booleans. `name` identifies the table in
    messages, and selects the sheet of a workbook that has several. Other columns are skipped with a warning,
    or without one if they are `ignored`. With `keep_bad_cells`, an invalid cell holds its `Problem` instead
    of raising it, so that the caller can report it with other problems. A row whose only values are NA is an
    error if `requires_value(row)` is true. Numbers are converted to the column's unit. Dates are
    `pd.Timestamp` objects, timezone-aware where the table gives a UTC offset.
    """
    sheet = load_sheet(source, columns, name)
    rows = get_data_rows(sheet)
    if sum(not is_blank(cell) for cell in sheet.header[1]) > MAX_COLUMNS:
        raise LimitError(Problem(f"the table is over the limit of {MAX_COLUMNS:,} columns.", sheet.location))
    sheet, rows = split_unit_row(sheet, rows, columns)
    column_indices = find_column_indices(sheet, rows, columns, ignored)
    rows = _clear_missing_texts(rows, column_indices)
    rows = [row for row in rows if not all(is_blank(row[1][index]) for index in column_indices.values())]
    numeric_columns = [
        [cells[index] for _, cells in rows]
        for column, index in column_indices.items()
        if column.kind not in ("text", "date", "end_date")
    ]
    separators = infer_separators(numeric_columns, sheet.effective_delimiter)
    locations = [f"{sheet.location}, row {number}" for number, _ in rows]
    values: dict[Column, list[Any]] = {
        column: [
            _parse_value(cells[column_indices[column]], column, separators, location)
            for (_, cells), location in zip(rows, locations, strict=True)
        ]
        if column in column_indices
        else [None] * len(rows)
        for column in columns
    }
    for column, index in column_indices.items():
        if (factor := get_unit_factor(sheet, column, index, columns)) != 1:
            values[column] = [
                value if "%" in str(cells[index]) else _scale_value(value, factor, column, location)
                for value, (_, cells), location in zip(values[column], rows, locations, strict=True)
            ]
    values |= _parse_date_columns(sheet, rows, column_indices, values, locations)
    for column, row_index, problem in _find_missing_values(rows, column_indices, locations):
        if requires_value({key.name: cells[row_index] for key, cells in values.items()}):
            values[column][row_index] = problem
    for row_index, problem in find_overlong_rows(sheet, rows, locations):
        for column in columns:
            values[column][row_index] = problem
    if not keep_bad_cells:
        by_row = (cell for cells in zip(*values.values(), strict=True) for cell in cells)
        raise_problems(dict.fromkeys(cell for cell in by_row if isinstance(cell, Problem)))
    typed = {column.name: _build_series(cells, column) for column, cells in values.items()}
    return pd.DataFrame({**typed, "where": pd.Series(locations, dtype=object)})


def load_sheet(source: TableSource, columns: Sequence[Column], name: str) -> Sheet:
    if isinstance(source, pd.DataFrame):
        return load_frame_sheet(source, columns, name)
    if isinstance(source, str | os.PathLike):
        return load_file_sheet(source, columns, name)
    raise InputError(f"{name} must be a file name or a DataFrame, not {type(source).__name__}.")


def get_data_rows(sheet: Sheet) -> list[Row]:
    """Return the rows padded to the header's width, without empty rows, comments and repeated headers."""
    header = list(sheet.header[1])
    rows: list[Row] = []
    for number, cells in sheet.rows:
        nonblank = [cell for cell in cells if not is_blank(cell)]
        is_comment = len(nonblank) == 1 and str(nonblank[0]).startswith(("# ", "```"))
        is_header = all(isinstance(cell, str) for cell in cells) and cells == header
        if nonblank and not is_comment and not is_header:
            rows.append((number, [*cells, *[None] * (len(header) - len(cells))]))
    return rows


def split_unit_row(sheet: Sheet, rows: list[Row], columns: Sequence[Column]) -> tuple[Sheet, list[Row]]:
    """Move the first of `rows` to `sheet.units`, if it holds only units."""
    if not rows or not _starts_with_unit_row(sheet, rows, columns):
        return sheet, rows
    return replace(sheet, units=[format_cell(cell) for cell in rows[0][1][: len(sheet.header[1])]]), rows[1:]


def _starts_with_unit_row(sheet: Sheet, rows: list[Row], columns: Sequence[Column]) -> bool:
    if not is_unit_row(rows[0][1]):
        return False
    # A row that holds only a name, such as "A" or "Min", is data.
    matches = zip(map(HeadingMatcher(columns).find_column, sheet.header[1]), rows[0][1], strict=False)
    return not any(
        column and not column.has_unit and format_cell(cell).strip("-[]() ") for column, cell in matches
    )


def _clear_missing_texts(rows: list[Row], column_indices: dict[Column, int]) -> list[Row]:
    """Blank NA in optional text columns, unless the grid or a required column has it as a name."""
    text_indices = {
        index: column.required for column, index in column_indices.items() if column.kind == "text"
    }
    names = {
        format_cell(cells[index])
        for index, is_required in text_indices.items()
        if is_required
        for _, cells in rows
    }
    missing_texts = MISSING_TEXTS - names - get_read_context().grid_labels
    return [
        (
            number,
            [
                None if index in text_indices and format_cell(cell) in missing_texts else cell
                for index, cell in enumerate(cells)
            ],
        )
        for number, cells in rows
    ]


def _scale_value(value: Any, factor: float, column: Column, location: str) -> Any:
    if not isinstance(value, float):
        return value
    if column.kind == "fraction" and not 0 <= value * factor <= 1:
        message = f"{column.name} is {value:g}. In this column's unit, it must be from 0 to {1 / factor:g}."
        return Problem(message, location)
    return value * factor


def _parse_date_columns(
    sheet: Sheet,
    rows: list[Row],
    column_indices: dict[Column, int],
    values: dict[Column, list[Any]],
    locations: list[str],
) -> dict[Column, list[Any]]:
    """Parse all date columns together, so that any cell can settle the order of day and month."""
    date_values = {
        column: list(values[column]) for column in column_indices if column.kind in ("date", "end_date")
    }
    texts: dict[tuple[Column, int], str] = {}
    for column, cells in date_values.items():
        texts |= {(column, index): cell for index, cell in enumerate(cells) if isinstance(cell, str)}
    offsets = {
        column: parse_heading_offset(sheet.header[1][column_indices[column]]) for column in date_values
    }
    midnight_ends = []
    for (column, index), parsed in zip(texts, parse_dates(list(texts.values())), strict=True):
        if parsed is None or isinstance(parsed, ValueError):
            date_values[column][index] = Problem(f"{column.name} {parsed}", locations[index])
            continue
        timestamp = parsed.timestamp
        if not (timestamp.tzinfo or math.isnan(offsets[column])):
            timestamp = timestamp.tz_localize(datetime.timezone(datetime.timedelta(seconds=offsets[column])))
        if column.kind == "end_date" and not parsed.has_time:
            timestamp += pd.Timedelta(days=1)
        elif (
            column.kind == "end_date"
            and timestamp == timestamp.normalize()
            and isinstance(rows[index][1][column_indices[column]], datetime.datetime)
        ):
            midnight_ends.append(locations[index])
        date_values[column][index] = timestamp
    if midnight_ends:
        get_read_context().add_warning(
            "end_at_midnight",
            "The end is a timestamp at 00:00, so that day is not included, "
            f"in {format_name_list(midnight_ends, 3)}. "
            "To include it, give a date with no time of day.",
        )
    return date_values


def find_overlong_rows(sheet: Sheet, rows: list[Row], locations: list[str]) -> Iterator[tuple[int, Problem]]:
    """Yield the text rows with a cell beyond the last heading, in which earlier cells may have shifted."""
    width = max((index + 1 for index, cell in enumerate(sheet.header[1]) if not is_blank(cell)), default=0)
    for index, (_, cells) in enumerate(rows if sheet.delimiter else ()):
        if not all(map(is_blank, cells[width:])):
            hint = f"Put quotes around a cell that holds {sheet.delimiter!r}"
            hint += ", and write decimals with a point." if sheet.delimiter == "," else "."
            yield (
                index,
                Problem(f"this row has more cells than the header's {width}. {hint}", locations[index]),
            )


def _find_missing_values(
    rows: list[Row], column_indices: dict[Column, int], locations: list[str]
) -> Iterator[tuple[Column, int, Problem]]:
    """Yield the rows whose only values are NaN or n/a. Beside another value, these mean a blank."""
    value_columns = {
        column: index
        for column, index in column_indices.items()
        if column.has_unit or column.kind == "boolean"
    }
    for row_index, (_, cells) in enumerate(rows):
        nonblank = {
            column: cells[index] for column, index in value_columns.items() if not is_blank(cells[index])
        }
        if nonblank and all(map(is_missing_marker, nonblank.values())):
            column, cell = next(iter(nonblank.items()))
            message = (
                f"{column.name} is {cell.strip()!r}, and the row has no value. Give one, or leave it blank."
            )
            yield column, row_index, Problem(message, locations[row_index])


def _parse_value(cell: Any, column: Column, separators: Separators, location: str) -> Any:
    if isinstance(cell, Problem):
        return cell
    try:
        value = parse_cell(cell, column.kind, separators)
    except ValueError as reason:
        return Problem(f"{column.name} {reason}", location)
    if value is None and column.required:
        return Problem(f"{column.name} is blank. Fill it in, or remove the row.", location)
    return value


def _build_series(cells: list[Any], column: Column) -> pd.Series:
    if column.kind == "text":
        return pd.Series([cell or "" for cell in cells], dtype=object)
    has_problem = any(isinstance(cell, Problem) for cell in cells)
    return pd.Series(cells, dtype=object if has_problem else _DTYPES.get(column.kind, object))
