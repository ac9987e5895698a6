"""Export of result tables as CSV files and an Excel workbook, preserving number and text types."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xlsxturbo
from openpyxl.utils import get_column_letter

from gridrel._core import progress
from gridrel.report.cells import Cell, convert_column
from gridrel.report.names import allocate_file_stem, escape_unprintable

_FORMULA_PREFIXES = ("=", "+", "-", "@", "\t", "\n")
_MAX_SHEET_ROWS = 1_048_575
_MAX_CELL_LENGTH = 32_767
_MAX_SHEET_NAME_LENGTH = 31
_MAX_EXACT_INTEGER = 2**53
# Ctrl-C is handled only between batches.
_CSV_BATCH_ROWS = 50_000
_WIDTH_SAMPLE_ROWS = 200
_MIN_COLUMN_WIDTH, _MAX_COLUMN_WIDTH = 13, 70


def to_csv(table: pd.DataFrame) -> bytes:
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(_escape_formula(escape_unprintable(name)) for name in table.columns)
    for start in range(0, len(table), _CSV_BATCH_ROWS):
        columns = table.iloc[start : start + _CSV_BATCH_ROWS].items()
        writer.writerows(zip(*(_to_csv_column(column) for _, column in columns), strict=True))
    return stream.getvalue().encode("utf-8-sig")  # Without the BOM, Excel assumes a legacy code page.


def _to_csv_column(column: pd.Series) -> list[Cell]:
    if column.dtype != np.float64:
        return convert_column(column, _escape_formula)
    # Formatting a float is slow, so each distinct value is formatted once. NaN has the code -1.
    codes, values = pd.factorize(column.to_numpy() + 0.0)
    return list(np.array([*map(repr, values.tolist()), None], object)[codes].tolist())


def _escape_formula(value: Cell) -> Cell:
    # CSV has no types; a leading apostrophe tells a spreadsheet that the value is text.
    is_formula = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_PREFIXES)
    return f"'{value}" if is_formula else value


def to_workbook(tables: Mapping[str, pd.DataFrame], metadata: Sequence[tuple[str, str]]) -> bytes:
    """Return an XLSX file with one sheet per table and a final "about" sheet for `metadata`."""
    used_names = {"history"}  # Excel reserves this sheet name.
    sheets = [
        _build_sheet(
            table.iloc[start : start + _MAX_SHEET_ROWS],
            allocate_file_stem(name, used_names, _MAX_SHEET_NAME_LENGTH),
        )
        for name, table in (*tables.items(), ("about", pd.DataFrame(metadata, columns=["item", "value"])))
        for start in range(0, max(len(table), 1), _MAX_SHEET_ROWS)
    ]
    stream = io.BytesIO()
    xlsxturbo.dfs_to_xlsx(
        sheets, stream, freeze_panes=True, autofilter=True, header_format={"bold": True}, compression_level=2
    )
    return stream.getvalue()


def _build_sheet(table: pd.DataFrame, name: str) -> tuple[pd.DataFrame, str, Any]:
    """Return the values, name and layout of one sheet, as `xlsxturbo.dfs_to_xlsx` takes them."""
    headers = [escape_unprintable(header) for header in table.columns]
    columns: dict[int, Any] = {}
    widths: dict[int, int] = {}
    quoted_cells: dict[str, dict[str, Any]] = {}
    for index, (header, (_, column)) in enumerate(zip(headers, table.items(), strict=True)):
        widths[index] = min(max(len(header) + 4, _MIN_COLUMN_WIDTH), _MAX_COLUMN_WIDTH)
        # xlsxturbo leaves NaN blank and writes an integer beyond 2^53 as text, but it would drop infinity.
        if column.dtype in (np.int64, np.float64) and not np.isinf(column).any():
            columns[index] = column.to_numpy(object)
            continue
        cells = convert_column(column, partial(_to_excel_value, name))
        columns[index] = np.array(cells, object)
        text_lengths = (len(cell) + 2 for cell in cells[:_WIDTH_SAMPLE_ROWS] if isinstance(cell, str))
        widths[index] = min(max([widths[index], *text_lengths]), _MAX_COLUMN_WIDTH)
        # Without the quote prefix, editing such a text would turn it into a formula.
        if formulas := {cell for cell in set(cells) if isinstance(cell, str) and cell.startswith("=")}:
            quoted_cells |= {
                f"{get_column_letter(index + 1)}{row}": {"value": cell, "quote_prefix": True}
                for row, cell in enumerate(cells, 2)
                if cell in formulas
            }
    values = pd.DataFrame(columns, dtype=object).set_axis(headers, axis=1)
    return values, name, {"column_widths": widths, "cells": quoted_cells}


def _to_excel_value(sheet_name: str, value: Cell) -> Cell:
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, int) and abs(value) > _MAX_EXACT_INTEGER:
        return str(value)
    if isinstance(value, str) and len(value) > _MAX_CELL_LENGTH:
        progress.emit_notice(f"A cell of sheet {sheet_name!r} is too long for Excel. The CSV has all of it.")
        return value[: _MAX_CELL_LENGTH - 1] + "…"
    return None if value == "" else value
