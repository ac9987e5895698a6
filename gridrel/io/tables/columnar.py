"""Column-wise reading of long tables, such as logs. Each distinct cell is parsed once."""

import io
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.tseries.api import guess_datetime_format

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel.errors import Problem, list_row_problems, raise_problems
from gridrel.io import workbook
from gridrel.io.tables import parquet, units
from gridrel.io.tables.cells import Separators, format_cell, infer_separators, is_missing_marker, parse_cell
from gridrel.io.tables.dates import DAY, parse_dates
from gridrel.io.tables.header import Column, HeadingMatcher, parse_heading_offset
from gridrel.io.tables.layout import find_column_indices, get_unit_factor
from gridrel.io.tables.reader import (
    MISSING_TEXTS,
    TableSource,
    find_overlong_rows,
    get_data_rows,
    load_sheet,
    split_unit_row,
)
from gridrel.io.tables.sheets import Sheet, load_frame_sheet, load_text_sheet
from gridrel.io.text import MEGABYTE, decode_text, read_bytes

MAX_BYTES = 500 * MEGABYTE
# The layout and the number format are inferred from this many rows or distinct cells.
_SAMPLE_SIZE = 1000
_CLOCK_DURATION = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")

type Cells = NDArray[Any]


class Times(NamedTuple):
    """Seconds since 1970 on the local clock, and each UTC offset in seconds. NaN is a blank."""

    seconds: FloatArray
    offsets: FloatArray


@dataclass(frozen=True)
class ColumnTable:
    """The unparsed cells of a table's columns. The `parse_*` methods append to `problems`."""

    sheet: Sheet
    columns: Sequence[Column]
    positions: dict[Column, int]
    row_numbers: Cells
    cells: dict[str, Cells]
    problems: list[Problem] = field(default_factory=list)

    def add_problems(self, mask: BoolArray, format_message: Callable[[int], str]) -> None:
        indices = np.flatnonzero(mask)
        self.problems.extend(
            list_row_problems(self.sheet.location, self.row_numbers, indices, format_message)
        )

    def parse_texts(self, name: str) -> pd.Categorical:
        """Return a column as categories. A blank, and a marker such as NA, is ""."""
        codes, cells = self._factorize(name)
        texts = [cell.strip() if type(cell) is str else format_cell(cell) for cell in cells.tolist()]
        texts = ["" if len(text) < 5 and is_missing_marker(text) else text for text in texts]
        text_codes, categories = pd.factorize(np.array([*texts, ""], object))
        return pd.Categorical.from_codes(text_codes[codes], pd.Index(categories), validate=False)

    def parse_identifiers(self, name: str) -> IntArray:
        """Return an integer that is equal for equal cells, and -1 for a blank."""
        codes, cells = self._factorize(name)
        is_blank = pd.Series(cells, dtype=object).isin(["", "-", *MISSING_TEXTS])
        return np.where(np.append(is_blank, True)[codes], -1, codes)

    def parse_numbers(self, name: str) -> FloatArray:
        """Return a column in its declared unit, with booleans as 0 and 1, and NaN for a blank."""
        if name not in self.cells:
            return np.full(len(self.row_numbers), np.nan)
        column, index = next(item for item in self.positions.items() if item[0].name == name)
        factor = get_unit_factor(self.sheet, column, index, self.columns)
        codes, cells = self._factorize(name)
        values = np.full(len(cells) + 1, np.nan)
        if len(cells) > _SAMPLE_SIZE:
            values[:-1] = _parse_plain_numbers(cells, self._separators) * factor
        reasons = {}
        for code in np.flatnonzero(~np.isfinite(values[:-1])).tolist():
            cell = cells[code]
            if column.dimension == units.TIME and (match := _CLOCK_DURATION.fullmatch(format_cell(cell))):
                hours = np.array(match.groups("0"), float) @ [24, 1, 1 / 60, 1 / 3600]
                values[code] = hours / column.unit_suffix.unit.factor
                continue
            try:
                value = parse_cell(cell, column.kind, self._separators)
                values[code] = np.nan if value is None else value * (1 if "%" in str(cell) else factor)
            except ValueError as reason:
                values[code], reasons[code] = np.nan, f"{name} {reason}"
        self.add_problems(np.isin(codes, list(reasons)), lambda row: reasons[codes[row]])
        numbers = values[codes]
        self.add_problems(numbers < 0, lambda row: f"{name} is {numbers[row]:g}. It must be 0 or more.")
        return numbers

    def parse_times(self, names: Sequence[str]) -> list[Times]:
        """Parse date columns with one order of day and month."""
        count = len(self.row_numbers)
        results = {name: Times(*np.full((2, count), np.nan)) for name in names}
        remaining = {}
        for name in (name for name in names if name in self.cells):
            results[name].seconds[:] = _parse_iso_times(self.cells[name])
            remaining[name] = np.flatnonzero(np.isnan(results[name].seconds))
        cells = np.concatenate(
            [[], *(self.cells[name][rows].astype(object) for name, rows in remaining.items())]
        )
        seconds, offsets, reasons = _parse_times_by_part(cells)
        start = 0
        for name, rows in remaining.items():
            block = slice(start, start := start + len(rows))
            results[name].seconds[rows], results[name].offsets[rows] = seconds[block], offsets[block]
            messages = np.full(count, None)
            messages[rows] = reasons[block]
            self.add_problems(pd.notna(messages), lambda row: f"{name} {messages[row]}")  # noqa: B023
        for column, index in self.positions.items():
            if column.name in names:
                offset = parse_heading_offset(self.sheet.header[1][index])
                np.nan_to_num(results[column.name].offsets, copy=False, nan=offset)
        return list(results.values())

    def _factorize(self, name: str) -> tuple[IntArray, Cells]:
        if name not in self.cells:
            return np.full(len(self.row_numbers), -1), np.zeros(0, object)
        codes, cells = pd.factorize(self.cells[name])
        return codes, np.asarray(cells, object)

    @cached_property
    def _separators(self) -> Separators:
        stride = len(self.row_numbers) // _SAMPLE_SIZE + 1
        samples = [self.cells[column.name][::stride].tolist() for column in self.positions if column.has_unit]
        return infer_separators(samples, self.sheet.effective_delimiter)


def read_columns(
    source: TableSource, columns: Sequence[Column], *, name: str, keeps_other_columns: bool = False
) -> ColumnTable:
    """Find `columns` in a table as `read_table` does. `keeps_other_columns` reads the rest as text."""
    sheet, body = _load_body(source, columns, name)
    sheet, rows = split_unit_row(sheet, get_data_rows(sheet), columns)
    if keeps_other_columns:
        matcher = HeadingMatcher(columns)
        headings = [format_cell(heading) for heading in sheet.header[1] if not matcher.find_column(heading)]
        columns = [
            *columns,
            *(Column(heading, detects_misspellings=False) for heading in headings if heading),
        ]
    positions = find_column_indices(sheet, rows, columns, ())
    if body is None:
        locations = [f"{sheet.location}, row {number}" for number, _ in rows]
        raise_problems(problem for _, problem in find_overlong_rows(sheet, rows, locations))
        width = len(sheet.header[1])
        body = pd.DataFrame(
            [cells[:width] for _, cells in rows], [number for number, _ in rows], range(width), object
        )
    elif sheet.units:
        body = body.iloc[1:]
    cells = {column.name: body.iloc[:, index].to_numpy() for column, index in positions.items()}
    is_blank = np.ones(len(body), bool)
    for values in cells.values():
        is_blank[is_blank] = pd.isna(values[is_blank]) | (values[is_blank].astype(object) == "")
    retained = np.flatnonzero(~is_blank) if is_blank.any() else slice(None)
    cells = {key: values[retained] for key, values in cells.items()}
    return ColumnTable(sheet, columns, positions, body.index.to_numpy()[retained], cells)


def _load_body(
    source: TableSource, columns: Sequence[Column], name: str
) -> tuple[Sheet, pd.DataFrame | None]:
    """Return a sheet with all rows and None, or a sheet with the first rows and a frame with all."""
    if isinstance(source, pd.DataFrame) and len(source) > _SAMPLE_SIZE:
        sheet = load_frame_sheet(source.head(_SAMPLE_SIZE), columns, name)
        index_names = [heading for heading in sheet.header[1] if heading not in source.columns]
        return sheet, source.reset_index(index_names).set_axis(source.index)
    if not isinstance(source, str | os.PathLike):
        return load_sheet(source, columns, name), None
    data = read_bytes(source, max_bytes=MAX_BYTES)
    if workbook.is_workbook(data) or parquet.is_parquet(data):
        return load_sheet(source, columns, name), None
    file = os.fspath(source)
    text = decode_text(data, file).rstrip("\n")
    del data
    line_count = text.count("\n") + 1
    head = re.match(rf"(?:.*\n){{{_SAMPLE_SIZE}}}", text)
    # The row-wise reader handles comments, cells of several lines, and errors.
    if head and head[0].count('"') % 2 == 0 and "\n# " not in text[head.end() :]:
        sheet = load_text_sheet(head[0], file, columns)
        header_number, headings = int(str(sheet.header[0])), sheet.header[1]
        body_bytes = text.split("\n", header_number - 1)[-1].encode()
        try:
            body = pd.read_csv(
                io.BytesIO(body_bytes),
                sep=sheet.delimiter,
                header=None,
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
        except pd.errors.ParserError:
            body = pd.DataFrame()
        if len(body) == line_count - header_number + 1:
            body.index += header_number
            is_header = body[len(headings) // 2].to_numpy() == headings[len(headings) // 2]
            is_header[is_header] = (body[is_header] == headings).all(axis=1)
            return sheet, body[~is_header] if is_header[1:].any() else body.iloc[1:]
    return load_text_sheet(text, file, columns), None


def _parse_plain_numbers(cells: Cells, separators: Separators) -> FloatArray:
    """Parse the cells that have no separator but the table's decimal one. The others are NaN."""
    decimal = next(iter(separators.decimal)) if len(separators.decimal) == 1 else ""
    if decimal != "." or "." in separators.thousands:
        texts = (cell if type(cell) is not str else "" if "." in cell else cell for cell in cells.tolist())
        cells = np.array(
            [text.replace(",", ".") if decimal and type(text) is str else text for text in texts], object
        )
    return np.asarray(pd.to_numeric(cells, errors="coerce"), float)


def _parse_iso_times(cells: Cells) -> FloatArray:
    """Parse the cells in the ISO 8601 format of the first, if it has no UTC offset. The others are NaN."""
    if cells.dtype.kind != "M":
        first = next((cell for cell in cells[:_SAMPLE_SIZE] if isinstance(cell, str) and cell), "")
        is_iso = re.fullmatch(r"\d{4}-\d\d-\d\d[ T][\d:.]+", first)
        if not (pattern := guess_datetime_format(first) if is_iso else None):
            return np.full(len(cells), np.nan)
        cells = pd.to_datetime(cells, format=pattern, errors="coerce", cache=False).to_numpy()
    return np.asarray((cells - np.datetime64(0, "s")) / np.timedelta64(1, "s"))


def split_timestamp(text: str) -> tuple[str, str]:
    """Split `text` into its date and its time of day. Either may be ""."""
    if (colon_index := text.find(":")) < 0 or re.search(r"T\d{4}", text[:colon_index]):
        return text, ""
    start = max(colon_index - 2, 0)
    return text[:start].rstrip(" T,"), text[start:].lstrip(" T")


def _parse_times_by_part(cells: Cells) -> tuple[FloatArray, FloatArray, Cells]:
    """Return each cell's local seconds, UTC offset and error. Dates and times of day repeat separately."""
    codes, distinct_cells = pd.factorize(cells)
    texts = [cell.strip() if type(cell) is str else format_cell(cell) for cell in distinct_cells.tolist()]
    parts = np.array([*map(split_timestamp, texts), ("", "")], object)
    (date_codes, dates), (time_codes, times) = pd.factorize(parts[:, 0]), pd.factorize(parts[:, 1])
    date_values, date_reasons = _to_seconds(["" if is_missing_marker(date) else date for date in dates])
    time_values, time_reasons = _to_seconds([f"1970-01-01 {time or '00:00'}" for time in times])
    seconds = date_values[0, date_codes] + time_values[0, time_codes]
    offsets = np.fmax(date_values[1, date_codes], time_values[1, time_codes])
    reasons = date_reasons[date_codes]
    is_bad_time = pd.notna(time_reasons)[time_codes] | (time_values[0, time_codes] > DAY)
    for index in np.flatnonzero(is_bad_time | ((parts[:, 0] == "") & (parts[:, 1] != ""))):
        reasons[index] = f"is {texts[index]!r}, which is no date and time. Write it as 2026-03-02 14:30."
    return seconds[codes], offsets[codes], reasons[codes]


def _to_seconds(texts: Sequence[str]) -> tuple[FloatArray, Cells]:
    """Return the local seconds and UTC offsets of `texts` as two rows, and each one's error or None."""
    values, reasons = np.full((2, len(texts)), np.nan), np.full(len(texts), None)
    for index, parsed in enumerate(parse_dates(texts)):
        if isinstance(parsed, ValueError):
            reasons[index] = str(parsed)
        elif parsed is not None:
            offset = parsed.timestamp.utcoffset()
            offset_seconds = 0.0 if offset is None else offset.total_seconds()
            values[:, index] = (
                parsed.timestamp.timestamp() + offset_seconds,
                np.nan if offset is None else offset_seconds,
            )
    return values, reasons
