"""Template tables for a grid's failure data, switches, customers and candidates."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.styles import Font

from gridrel._core.options import format_option
from gridrel.errors import InputError, Problem, raise_problems
from gridrel.grid.network.switchgear import OPERATING_COLUMNS
from gridrel.grid.network.topology import (
    BRANCH_ENDS,
    LOAD_TABLES,
    SOURCE_TABLES,
    SWITCHED_TABLES,
    Net,
    build_topology,
    get_bool_column,
    get_float_column,
    get_in_service_rows,
)
from gridrel.grid.outages.coverage import collect_source_overrides
from gridrel.grid.outages.defaults import get_built_in_data
from gridrel.grid.outages.rows import FAILING_TABLES, KIND_TABLES, ElementIndex, normalize_name
from gridrel.grid.outages.selectors import (
    SELECTOR_PREFIX,
    get_selector_key,
    get_selector_values,
    read_selector,
)
from gridrel.grid.outages.storage import FAILURE_TABLE, read_stored_rows
from gridrel.grid.outages.table import FailureRow, read_rows
from gridrel.io.grid_data.candidates import CANDIDATE_COLUMNS
from gridrel.io.grid_data.failures import FAILURE_COLUMNS
from gridrel.io.text import FilePath

_FAILURE_COLUMN_NAMES = [column.name for column in FAILURE_COLUMNS]
HEADERS = {
    "failures": (
        *_FAILURE_COLUMN_NAMES[:3],
        "buses",
        "length_km",
        "type",
        "std_type",
        "vn_kv",
        *_FAILURE_COLUMN_NAMES[3:],
        "note",
    ),
    "switches": ("index", "name", "bus", "at", "state", "type", *OPERATING_COLUMNS, "note"),
    "customers": ("element", "index", "name", "bus", "p_mw", "customers", "sector", "feeder"),
    "candidates": (*(column.name for column in CANDIDATE_COLUMNS), "note"),
}
# By kind: what its row without a location stands for.
_CANDIDATE_SCOPES = {
    "remote": "each switch, and each line end without one",
    "disconnector": "each line end without a switch",
    "recloser": "the supply end of each unprotected line",
    "fuse": "the supply end of each unprotected transformer, or line that leads to no tie",
    "renewal": "each line and transformer. Adjust the factor, or leave it blank for as new",
    "spare": "each transformer. Adjust repair_hours",
    "trafo": "a second unit beside each transformer",
}
_SUGGESTED_VALUES: dict[str, dict[str, float]] = {
    "renewal": {"failure_rate_factor": 0.5},
    "spare": {"repair_hours": 24},
}
# By kind: the further cells that its row needs. These rows are written as comments.
_CANDIDATE_CELLS = {
    "tie": "bus, to_bus, length_km and std_type",
    "line": "bus, to_bus, length_km and std_type",
    "unit": "bus and p_mw",
    "battery": "bus, p_mw and max_e_mwh",
    "scheme": "scheme, element, index and bus",
}

_ILLEGAL_CELL_CHARACTERS = re.compile("[\0-\x1f\ud800-\udfff\ufffe\uffff]")

TemplateRow = dict[str, Any]


def _build_failure_rows(net: Net) -> list[TemplateRow]:
    """Build the default row and the element rows of each table, with only the net's stored values.

    Built-in defaults appear only in the note. Written as values, they would no longer count as defaults.
    """
    elements = ElementIndex(net)
    problems: list[Problem] = []
    stored = read_rows(read_stored_rows(net, FAILURE_TABLE), elements, problems, warnings=[])
    raise_problems(problems)
    topology = build_topology(net, collect_source_overrides(elements, stored))
    failing = {(component.element, component.row) for component in topology.components}
    lines: list[TemplateRow] = [
        {"element": row.element, **_get_failure_values(row), "note": f"the default for each {row.element}"}
        for row in stored
        if row.element in KIND_TABLES and not row.selector
    ]
    class_rows = [row for row in stored if row.selector]
    lines += [
        {"element": row.element, **dict(row.selector), **_get_failure_values(row)} for row in class_rows
    ]
    for table in (*FAILING_TABLES, "storage"):
        rows = {row.row: row for row in stored if row.element == table and not row.selector}
        if rows or (table in FAILING_TABLES and len(get_in_service_rows(net, table))):
            default, *element_lines = _iter_element_rows(elements, table, rows, class_rows, failing)
            lines += [default, *_iter_class_rows(net, table, class_rows), *element_lines]
    return lines


def _iter_class_rows(net: Net, table: str, class_rows: list[FailureRow]) -> Iterator[TemplateRow]:
    """Yield a blank line for each combination of `type` and `vn_kv` in `table`, if there are several."""
    columns = ("type", "vn_kv")
    classes = sorted(set(zip(*(get_selector_values(net, table, column) for column in columns), strict=True)))
    existing = {get_selector_key(row.selector) for row in class_rows if row.element == table}
    for values in classes if len(classes) > 1 else ():
        selector = read_selector(
            {SELECTOR_PREFIX + key: cell for key, cell in zip(columns, values, strict=True)}
        )
        if get_selector_key(selector) not in existing and not _ILLEGAL_CELL_CHARACTERS.search(
            "".join(values)
        ):
            yield {"element": table, **dict(selector), "note": f"for each {table} of this class"}


def _list_headings(table: str, lines: list[TemplateRow]) -> list[str]:
    """Return the table's headings, then any further selector columns that `lines` use."""
    return list(dict.fromkeys([*HEADERS[table], *(key for line in lines for key in line)]))


def _iter_switch_rows(net: Net) -> Iterator[TemplateRow]:
    rows, tables = net["switch"].sort_index(), {"b": "bus", **SWITCHED_TABLES}
    lines = list(_iter_cell_values(rows, ("name", "type"), ("bus", *OPERATING_COLUMNS)))
    for switch_type in {line["type"].casefold(): line["type"] for line in lines if line["type"]}.values():
        yield {"type": switch_type, "note": "for each switch of this type that has no figure of its own"}
    if lines:
        yield {"note": "for all others. The types are CB for a breaker or recloser, fuse, LBS, LS and DS"}
    for line, et, element, is_closed in zip(
        lines, rows["et"], rows["element"], get_bool_column(rows, "closed", True), strict=True
    ):
        yield line | {"at": f"{tables.get(et, et)}:{element}", "state": "closed" if is_closed else "open"}


def _iter_customer_rows(net: Net) -> Iterator[TemplateRow]:
    for table in LOAD_TABLES:
        for line in _iter_cell_values(
            get_in_service_rows(net, table), ("name", "sector", "feeder"), ("bus", "p_mw", "customers")
        ):
            yield {"element": table, **line}


def _iter_candidate_rows(net: Net) -> Iterator[TemplateRow]:
    """Yield an unpriced row for each kind, and a tie for each line out of service."""
    for kind, scope in _CANDIDATE_SCOPES.items():
        yield {"kind": kind, **_SUGGESTED_VALUES.get(kind, {}), "note": f"a cost here applies to {scope}"}
    lines = net["line"][~get_bool_column(net["line"], "in_service", True)].sort_index()
    for line in _iter_cell_values(lines, ("name",), ()):
        yield {"kind": "tie", "element": "line", "index": line["index"], "element_name": line["name"]}
    for kind, cells in _CANDIDATE_CELLS.items():
        yield {
            "name": f"# {kind}",
            "kind": kind,
            "note": f"remove the # from the name, and give cost, {cells}",
        }


def _iter_cell_values(
    rows: pd.DataFrame, text_columns: Sequence[str], number_columns: Sequence[str]
) -> Iterator[TemplateRow]:
    cells = rows.reindex(columns=[*text_columns, *number_columns])
    for index, row in zip(rows.index.tolist(), cells.to_dict("records"), strict=True):
        labels = {
            key: "" if _ILLEGAL_CELL_CHARACTERS.search(text := normalize_name(row[key])) else text
            for key in text_columns
        }
        yield {"index": index, **labels, **{key: row[key] for key in number_columns if pd.notna(row[key])}}


def encode_csv(table: str, lines: list[TemplateRow]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, _list_headings(table, lines), lineterminator="\n")
    writer.writeheader()
    for line in lines:
        formula_keys = (
            key for key, cell in line.items() if isinstance(cell, str) and cell.startswith(tuple("=+-@"))
        )
        writer.writerow(line | {key: f"'{line[key]}" for key in formula_keys})
    # Excel takes a file without a byte-order mark to be in the local code page.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def encode_workbook(tables: Mapping[str, list[TemplateRow]]) -> bytes:
    book = Workbook()
    book.remove(book.worksheets[0])
    for table, lines in tables.items():
        sheet = book.create_sheet(table)
        sheet.freeze_panes = sheet.cell(2, HEADERS[table].index("name") + 2).coordinate
        for column, heading in enumerate(_list_headings(table, lines), 1):
            title = sheet.cell(1, column, heading)
            title.font = Font(bold=True)
            width = len(heading)
            for row, line in enumerate(lines, 2):
                if (value := line.get(heading, "")) != "":
                    cell = sheet.cell(row, column, value)
                    width = max(width, len(str(value)))
                    if isinstance(value, str):
                        cell.data_type, cell.number_format = "s", "@"  # Not a formula, now or when edited.
            sheet.column_dimensions[title.column_letter].width = min(width, 50) + 3
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def write_template(net: Net, path: FilePath, table: str | None = None) -> None:
    """Write a net's failure table, or its table of switches, customers or candidates, ready to fill in.

    Args:
        net: A pandapower net. The data that it holds go into the table.
        path: A new .csv or .xlsx file. One that exists may hold a day's work, so it is never replaced.
        table: "failures", "switches", "customers" or "candidates". By default a CSV file gets the first,
            and a workbook a sheet for each that the net has rows for.

    Returns:
        Nothing.

    Example:
        >>> import pathlib, tempfile
        >>> import gridrel
        >>> with tempfile.TemporaryDirectory() as directory:
        ...     path = pathlib.Path(directory, "failures.csv")
        ...     gridrel.io.write_template(gridrel.io.read_grid("case9"), path)
        ...     path.read_text()[:18]
        'element,index,name'
    """
    path = Path(path)
    if path.suffix.lower() == ".csv":
        table = table or "failures"
        content = encode_csv(table, build_template_tables(net, table)[table])
    elif path.suffix.lower() == ".xlsx":
        content = encode_workbook(build_template_tables(net, table))
    else:
        raise InputError(Problem("the name must end in .csv or .xlsx.", str(path)))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(content)
    except OSError as error:
        reason = "it exists already. Name a new file" if path.exists() else error.strerror
        raise InputError(Problem(f"the table cannot be written: {reason}.", str(path))) from None


def build_template_tables(net: Net, table: str | None = None) -> dict[str, list[TemplateRow]]:
    """Build the rows of `table` or, by default, of every table for which `net` has rows."""
    builders = {
        "failures": _build_failure_rows,
        "switches": _iter_switch_rows,
        "customers": _iter_customer_rows,
        "candidates": _iter_candidate_rows,
    }
    if table is None:
        return {
            name: lines
            for name, build in builders.items()
            if (lines := list(build(net))) or name == "failures"
        }
    if table not in HEADERS:
        raise InputError(f"{format_option('table')} is {table!r}. Choose from {', '.join(HEADERS)}.")
    return {table: list(builders[table](net))}


def _iter_element_rows(
    elements: ElementIndex,
    table: str,
    stored: dict[int | None, FailureRow],
    class_rows: list[FailureRow],
    failing: set[tuple[str, int]],
) -> Iterator[TemplateRow]:
    """Yield the default row of `table`, then a row for each element that is in service or has data."""
    note = f"the default for each {table} that has no figure of its own"
    yield {"element": table, **_get_failure_values(stored.get(None)), "note": note}
    rows = elements.net[table]
    listed_indices = {*get_in_service_rows(elements.net, table).index, *stored}
    has_default = None in stored and stored[None].data.measure
    in_class = {
        index for row in class_rows if row.data.measure for index in row.select_indices(elements, table)
    }
    ends = rows[list(BRANCH_ENDS.get(table, ("bus",) if table in SOURCE_TABLES else ()))].to_numpy().tolist()
    lengths, (rates, hours) = (
        get_float_column(rows, "length_km").tolist(),
        get_built_in_data(elements.net, table),
    )
    for index, position in sorted(
        (index, position) for position, index in enumerate(rows.index.tolist()) if index in listed_indices
    ):
        name = elements.get_names(table)[index]
        line = {
            "element": table,
            "index": index,
            "buses": " to ".join(f"{int(bus)}" for bus in ends[position]),
        }
        line["name"] = "" if _ILLEGAL_CELL_CHARACTERS.search(name) else name
        line["length_km"] = float(f"{lengths[position]:.6g}") if 0 <= lengths[position] < float("inf") else ""
        if (table, index) not in failing:
            line["note"] = "not a source, so it cannot fail" if table in SOURCE_TABLES else "not in the study"
        elif (
            not has_default and index not in in_class and not (index in stored and stored[index].data.measure)
        ):
            default_text = (
                f"{rates[position]:.3g} a year for {hours[position]:g} h"
                if rates[position]
                else "never fails"
            )
            line["note"] = f"built-in default: {default_text}"
        yield line | _get_failure_values(stored.get(index))


def _get_failure_values(row: FailureRow | None) -> TemplateRow:
    if row is None:
        return {}
    return {**row.data.to_dict(), "source": "" if row.source is None else str(row.source).lower()}
