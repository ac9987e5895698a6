"""Series tables with many values, read into one array without an object for each cell.

The row-wise reader finds the layout, and parses any block of text that is not plain numbers.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from gridrel._core import progress
from gridrel._core.arrays import FloatArray
from gridrel._core.files import register_input
from gridrel.errors import LimitError, Problem, raise_problems
from gridrel.io import workbook
from gridrel.io.tables import parquet
from gridrel.io.tables.cells import Separators, format_cell, infer_separators, parse_cell
from gridrel.io.tables.daily_rows import has_period_headings
from gridrel.io.tables.header import Column
from gridrel.io.tables.reader import TableSource, get_data_rows, load_sheet
from gridrel.io.tables.series import (
    SeriesTable,
    add_time_column,
    build_series_table,
    find_series_columns,
    is_time_label,
)
from gridrel.io.tables.sheets import MAX_ROWS, MAX_ROWS_ABOVE_HEADER, Sheet, iterate_records, load_text_sheet
from gridrel.io.text import MEGABYTE, decode_text

MAX_VALUES = 200_000_000
# A larger table is stored in single precision, which halves its memory and keeps seven significant digits.
MAX_DOUBLE_PRECISION_VALUES = 50_000_000
MAX_BYTES = 5000 * MEGABYTE
_MIN_BYTES, _MIN_VALUES = MEGABYTE // 2, 50_000
_BLOCK_BYTES = 16 * MEGABYTE
_COLUMNS_PER_BLOCK = 100
_HEAD_LINES = MAX_ROWS_ABOVE_HEADER + 10

# Raises `InputError` for the headings of a table, given the location of its header.
type HeadingCheck = Callable[[SeriesTable, str], object]


def load_series_table(
    source: TableSource, columns: Sequence[Column], name: str, check_headings: HeadingCheck
) -> tuple[SeriesTable, str]:
    """Return the table in `source`, and its header's location. A large table's `cells` are its values."""
    loaded = None
    if isinstance(source, pd.DataFrame):
        source = add_time_column(source)
        if source.size >= _MIN_VALUES:
            read_frame = partial(source.reindex, axis="columns")
            loaded = _load_frames(source.head(0), len(source), read_frame, columns, f"the {name} DataFrame")
    elif isinstance(source, str | os.PathLike) and os.path.isfile(source) and os.access(source, os.R_OK):
        file, size = os.fspath(source), os.path.getsize(source)
        if size > MAX_BYTES:
            raise LimitError(Problem(f"the file is over the limit of {MAX_BYTES // MEGABYTE:,} MB.", file))
        register_input(source)
        with open(source, "rb") as stream:
            signature = stream.peek(1000)
            if parquet.is_parquet(signature):
                with parquet.open_file(stream, file) as reader:
                    empty = reader.schema_arrow.empty_table().to_pandas()
                    read_frame = partial(parquet.read_frame, reader)
                    loaded = _load_frames(empty, reader.metadata.num_rows, read_frame, columns, file)
            # A zero byte marks UTF-16, in which lines cannot be split as bytes.
            elif size >= _MIN_BYTES and b"\0" not in signature and not workbook.is_workbook(signature):
                loaded = _load_text(stream, file, columns, check_headings)
        pa.default_memory_pool().release_unused()
    if loaded is None:
        sheet = load_sheet(source, columns, name)
        return build_series_table(sheet), sheet.header_location
    return loaded


def _allocate_values(column_count: int, row_count: int, location: str) -> FloatArray:
    if row_count > MAX_ROWS + MAX_ROWS_ABOVE_HEADER or column_count * row_count > MAX_VALUES:
        message = (
            f"its {row_count:,} rows of {column_count:,} series are over the limit of {MAX_ROWS:,} rows or "
            f"{MAX_VALUES:,} values. Use longer steps, or one series for each area."
        )
        raise LimitError(Problem(message, location))
    is_large = column_count * row_count > MAX_DOUBLE_PRECISION_VALUES
    return np.empty((column_count, row_count), np.float32 if is_large else np.float64)


def _load_frames(
    empty: pd.DataFrame,
    row_count: int,
    read_frame: Callable[[list[Any]], pd.DataFrame],
    columns: Sequence[Column],
    location: str,
) -> tuple[SeriesTable, str] | None:
    """Read the columns of `empty` in blocks. Return None unless all series have a numeric type."""
    _, indices, _ = find_series_columns(empty.columns.tolist(), [])
    names, headings = empty.columns[indices].tolist(), [*map(format_cell, empty.columns[indices])]
    is_numeric = all(dtype.kind in "iuf" for dtype in empty.dtypes.iloc[indices])
    if not (names and is_numeric and empty.columns.is_unique) or has_period_headings(headings):
        return None
    values = _allocate_values(len(names), row_count, location)
    # The row-wise reader selects the data rows, from the other columns and each row's position.
    others = add_time_column(read_frame(empty.columns.delete(indices).tolist()))
    others[names[0]] = np.arange(row_count)
    table = build_series_table(replace(load_sheet(others, columns, ""), location=location))
    rows = np.array(table.cells[0], np.int64)
    values, problems = values[:, : len(rows)], []
    with progress.track_task("Reading series", len(names)) as advance:
        for start in range(0, len(names), _COLUMNS_PER_BLOCK):
            block = slice(start, start + _COLUMNS_PER_BLOCK)
            for index, (_, column) in enumerate(read_frame(names[block]).items(), start):
                values[index] = column.to_numpy(np.float64, na_value=np.nan)[rows]
            is_invalid = ~np.isfinite(values[block])
            for index in np.flatnonzero(is_invalid.any(axis=1)).tolist():
                message = f"{headings[start + index]} is blank or infinite. Fill it in."
                problems.append(Problem(message, table.row_locations[is_invalid[index].argmax()]))
            advance(len(names[block]))
    raise_problems(problems)
    return replace(table, headings=headings, cells=values, units=[""] * len(names)), location


def _load_text(
    stream: BinaryIO, file: str, columns: Sequence[Column], check_headings: HeadingCheck
) -> tuple[SeriesTable, str] | None:
    """Read a text file in blocks. Return None if its first lines do not settle its layout and numbers."""
    head = b"".join(islice(iter(partial(stream.readline, _BLOCK_BYTES), b""), _HEAD_LINES))
    if head.count(b'"') % 2 or not head.endswith(b"\n") or head.count(b"\r") > head.count(b"\r\n"):
        return None
    sheet = load_text_sheet(decode_text(head, file), file, columns)
    table = build_series_table(sheet)
    separators = infer_separators(table.cells, table.delimiter)
    decimal_point = _find_decimal_point(separators)
    if not (decimal_point and table.headings and table.row_locations) or has_period_headings(table.headings):
        return None
    check_headings(table, sheet.header_location)
    line_count = _HEAD_LINES + 1
    with progress.track_task("Counting rows", os.path.getsize(file) - len(head)) as advance:
        for block in _iter_blocks(stream):
            line_count += _count_bytes(block, b"\n")
            advance(len(block))
    stream.seek(len(head))
    values = _allocate_values(len(table.headings), line_count, file)
    locations: list[str] = []
    time_cells: dict[str, list[Any]] = {name: [] for name in table.time_cells}

    def append_rows(part: SeriesTable) -> None:
        rows = slice(len(locations), len(locations) + len(part.row_locations))
        values[:, rows] = part.parse_numbers(range(len(table.headings)), "number", separators)
        locations.extend(part.row_locations)
        for name, cells in time_cells.items():
            cells += part.time_cells[name]

    append_rows(table)
    parse_block, rows_above = _create_block_parser(sheet, table, decimal_point), _HEAD_LINES
    with progress.track_task("Reading series", line_count - _HEAD_LINES) as advance:
        for block in _iter_blocks(stream):
            for part in parse_block(block, rows_above):
                append_rows(part)
            rows_above += (row_count := _count_bytes(block, b"\n"))
            advance(row_count)
    cells = values[:, : len(locations)]
    return replace(table, row_locations=locations, cells=cells, time_cells=time_cells), sheet.header_location


def _find_decimal_point(separators: Separators) -> str:
    """Return the separator that `separators` make the decimal one, or ""."""
    for separator in ".,":
        with suppress(ValueError):
            if parse_cell(f"1{separator}250", "number", separators) == 1.25:
                return separator
    return ""


def _count_bytes(block: bytes, byte: bytes) -> int:
    """Return `block.count(byte)`, in a sixth of the time."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(byte)))


def _iter_blocks(stream: BinaryIO) -> Iterator[bytes]:
    """Yield whole lines, each with a line end. A block does not end inside quotes that soon close."""
    while block := stream.read(_BLOCK_BYTES) + stream.readline(_BLOCK_BYTES):
        for _ in range(100):
            if b'"' not in block or _count_bytes(block, b'"') % 2 == 0:
                break
            block += stream.readline(_BLOCK_BYTES)
        yield block if block.endswith(b"\n") else block + b"\n"


def _create_block_parser(
    sheet: Sheet, head: SeriesTable, decimal_point: str
) -> Callable[[bytes, int], Iterator[SeriesTable]]:
    """Return a function that yields the tables in a block of lines, given the number of rows above it."""
    time_indices, value_indices, _ = find_series_columns(sheet.header[1], get_data_rows(sheet))
    types = {str(index): pa.float64() for index in value_indices}
    types |= {str(index): pa.string() for index in time_indices.values()}
    names = list(map(str, range(len(sheet.header[1]))))
    options = (
        csv.ReadOptions(column_names=names, use_threads=False, block_size=4 * _BLOCK_BYTES),
        csv.ParseOptions(delimiter=sheet.delimiter),
        csv.ConvertOptions(column_types=types, include_columns=list(types), decimal_point=decimal_point),
    )

    def parse_plain_rows(block: bytes, rows_above: int) -> SeriesTable | None:
        try:
            (batch,) = csv.read_csv(pa.BufferReader(block), *options).to_batches()
        except ValueError:
            return None
        numbers = batch.select(range(len(value_indices)))
        values = numbers.to_tensor(null_to_nan=True, row_major=False).to_numpy().T
        time_cells = {name: batch.column(str(index)).to_pylist() for name, index in time_indices.items()}
        is_plain = (
            len(batch) == _count_bytes(block, b"\n")
            and np.isfinite(values).all()
            and all(is_time_label(cell) for cells in time_cells.values() for cell in set(cells))
        )
        locations = [f"{sheet.location}, row {rows_above + row + 1}" for row in range(len(batch))]
        return (
            replace(head, row_locations=locations, cells=values, time_cells=time_cells) if is_plain else None
        )

    def parse_block(block: bytes, rows_above: int) -> Iterator[SeriesTable]:
        if table := parse_plain_rows(block, rows_above):
            yield table
            return
        # Bisection leaves few lines for the row-wise reader.
        middle = block.find(b"\n", len(block) // 2) + 1
        if block.count(b"\n") > _HEAD_LINES and middle < len(block) and block.count(b'"', 0, middle) % 2 == 0:
            yield from parse_block(block[:middle], rows_above)
            yield from parse_block(block[middle:], rows_above + block.count(b"\n", 0, middle))
            return
        text = decode_text(block, sheet.location).removesuffix("\n")
        rows = list(iterate_records(text, sheet.delimiter, rows_above, sheet.location))
        progress.stop_if_cancelled()
        yield build_series_table(replace(sheet, rows=rows))

    return parse_block
