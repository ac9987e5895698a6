"""Reading of Excel workbooks as cell values, within size limits."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from decimal import Decimal
from functools import cache, partial
from typing import Any

import openpyxl
from openpyxl.utils import column_index_from_string

from gridrel.errors import InputError, LimitError, Problem
from gridrel.io.text import MEGABYTE

MAX_UNPACKED_BYTES = 500 * MEGABYTE
MAX_CELLS = 10_000_000

# A formula that no spreadsheet program has calculated yet, as in a workbook that a script wrote.
NOT_CALCULATED = object()

_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_FORMAT_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell ref=\"([A-Z]{1,3})(\d+):[A-Z]{1,3}(\d+)\"")


class Percentage(float):
    """A fraction that is displayed as a percentage, so that a "%" heading must not scale it again."""

    def __str__(self) -> str:
        return f"{Decimal(float.__repr__(self)).scaleb(2):f}%"


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", _OLE_SIGNATURE))


def check_archive(data: bytes, file: str) -> None:
    """Reject a zip archive, such as a workbook, that is damaged or unpacks to more than the limit."""
    if data.startswith(_OLE_SIGNATURE):
        message = "this is an .xls workbook, or one with a password. Save it as .xlsx with no password."
        raise InputError(Problem(message, file))
    with _convert_archive_errors(file), zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    check_unpacked_size(size, file)


def check_unpacked_size(size: int, file: str) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise LimitError(
            Problem(f"it unpacks to over the limit of {MAX_UNPACKED_BYTES // MEGABYTE} MB.", file)
        )


def read_sheets(data: bytes, file: str) -> dict[str, list[list[Any]]]:
    """Return the rows of each sheet, from row 1. A vertically merged cell has its value in each row."""
    check_archive(data, file)
    sheets = {}
    remaining_cells = MAX_CELLS
    with _convert_archive_errors(file), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions that openpyxl would not write back.
        values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        load_formulas = cache(partial(openpyxl.load_workbook, io.BytesIO(data), read_only=True))
        for sheet in values.worksheets:
            # In read-only mode, merged cells are available only from the sheet's XML.
            with sheet._get_source() as source:
                markup = source.read()
            rows = []
            formula_sheet = load_formulas()[sheet.title] if _FORMULA.search(markup) else None
            for row in _iterate_rows(sheet, formula_sheet):
                rows.append(row)
                remaining_cells -= len(row) + 1
                if remaining_cells < 0:
                    raise LimitError(Problem(f"the workbook is over the limit of {MAX_CELLS:,} cells.", file))
            _fill_merged_cells(rows, markup)
            sheets[sheet.title] = rows
    return sheets


def _iterate_rows(sheet: Any, formula_sheet: Any) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # Some programs state a wrong size, which would cut rows off.
    if formula_sheet is None:
        yield from (list(map(_get_cell_value, cells)) for cells in sheet.iter_rows())
        return
    formula_sheet.reset_dimensions()
    for cells, formula_cells in zip(sheet.iter_rows(), formula_sheet.iter_rows(), strict=True):
        yield [
            NOT_CALCULATED
            if source.data_type == "f" and cell.value is None and cell.data_type == "n"
            else _get_cell_value(cell)
            for cell, source in zip(cells, formula_cells, strict=True)
        ]


def _get_cell_value(cell: Any) -> Any:
    """Return the value, with the type that its number format implies: a percentage or a date with no time."""
    value = cell.value
    if type(value) not in (int, float, datetime.datetime) or not cell.has_style:
        return value
    number_format = _FORMAT_LITERAL.sub("", cell.number_format)
    if not isinstance(value, datetime.datetime):
        return Percentage(value) if "%" in number_format else value
    is_date = "h" not in number_format.lower() and value.time() == datetime.time() and value.year > 1900
    return value.date() if is_date else value


def _fill_merged_cells(rows: list[list[Any]], markup: bytes) -> None:
    for letters, top, bottom in _MERGED.findall(markup):
        column, merged = column_index_from_string(letters.decode()) - 1, rows[int(top) - 1 : int(bottom)]
        if merged and column < len(merged[0]):
            for row in filter(None, merged[1:]):
                row.extend([None] * (column + 1 - len(row)))
                row[column] = merged[0][column]


@contextmanager
def _convert_archive_errors(file: str) -> Generator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl share no error class.
        message = f"this is not a readable .xlsx workbook or zip archive ({error}). Save it again."
        raise InputError(Problem(message, file)) from error
