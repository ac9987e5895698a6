"""The tables of an interruption study: switches, customers and damage functions."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gridrel.errors import InputError, Problem, raise_problems
from gridrel.grid.case import (
    DamageFunctions,
    DamageSegment,
    SwitchTypeRow,
)
from gridrel.grid.network.switchgear import OPERATING_COLUMNS, SwitchKind, classify_switch_type
from gridrel.grid.network.topology import (
    LOAD_TABLES,
    Net,
)
from gridrel.grid.outages.rows import (
    ElementIndex,
    Record,
    check_readable,
    iterate_records,
    locate_problems,
    normalize_name,
)
from gridrel.io.cases import find_case
from gridrel.io.tables import Column, TableSource, read_table
from gridrel.io.tables.cells import format_cell
from gridrel.io.tables.reader import load_sheet

INDEX_COLUMN = Column("index", "integer", aliases=("element_index",), probable_aliases=("id", "idx"))
_NAME = Column("name", probable_aliases=("element_name",))
SWITCHING_HOURS_COLUMN = Column(
    "switching_hours", "number", probable_aliases=("switching_time", "switch_time", "operating_time")
)
SWITCH_COLUMNS = (
    replace(INDEX_COLUMN, aliases=("switch", "switch_index")),
    _NAME,
    Column("type", probable_aliases=("kind",)),
    SWITCHING_HOURS_COLUMN,
    Column("reclose_hours", "number", probable_aliases=("reclose_time", "reclosing_time", "dead_time")),
    Column("reclose_attempts", "integer", probable_aliases=("reclosings", "reclosing_attempts")),
    Column(
        "fail_probability",
        "fraction",
        probable_aliases=("stuck_probability", "failure_probability", "probability"),
    ),
)
CUSTOMER_COLUMNS = (
    Column("element"),
    replace(INDEX_COLUMN, aliases=("load", "load_index")),
    _NAME,
    Column(
        "customers",
        "count",
        aliases=("number_of_customers", "num_cust"),
        probable_aliases=("consumers", "customer_count"),
    ),
    Column("sector", probable_aliases=("customer_type", "category")),
    Column("feeder"),
)
DAMAGE_COLUMNS = (
    Column("sector"),
    Column(
        "duration_hours",
        "number",
        required=True,
        aliases=("from_hours", "hours", "minutes"),
        probable_aliases=("duration",),
    ),
    Column("cost_per_kw", "number", required=True, probable_aliases=("cost",)),
    Column("slope_per_kwh", "number", probable_aliases=("slope", "cost_per_kwh")),
)
# What a template says about each switch and load, for the person who fills it in.
_DESCRIPTIVE_COLUMNS = ("bus", "at", "state", "p_mw")
# A heading may name its currency, as in cost_eur_per_kw.
_CURRENCY_HEADING_PATTERNS = {
    "cost_per_kw": r"cost\W?_?\w*per[_ ](peak[_ ])?kw",
    "slope_per_kwh": r"slope\W?_?\w*per[_ ]kwh",
}


def apply_switch_table(source: TableSource, net: Net) -> list[SwitchTypeRow]:
    """Apply the table to `net.switch`. A row without a switch sets the defaults of its type, or of all."""
    elements, switch_rows, default_rows = ElementIndex(net), _UniqueRows(), _UniqueRows()

    def read_record(record: Record) -> None:
        values = {
            key: read_nonnegative(record, key, maximum)
            for key, maximum in OPERATING_COLUMNS.items()
            if key in record
        }
        if (index := resolve_index(elements, "switch", record)) is None:
            default_rows.add_row(record.get("type", "").casefold(), values, record)
        else:
            switch_rows.add_row(
                index, values | ({"type": record["type"]} if "type" in record else {}), record
            )

    read_records(source, SWITCH_COLUMNS, "switches", read_record)
    switches = net["switch"]
    _update_columns(switches, switch_rows.values)
    types = switches["type"].fillna("").astype(str).str.strip().str.casefold()
    rows = []
    for switch_type in sorted(default_rows.values, key=len, reverse=True):
        is_family = classify_switch_type(switch_type) != SwitchKind.PLAIN or not switch_type
        is_match = types.str.startswith(switch_type) if is_family else types == switch_type
        for key, value in default_rows.values[switch_type].items():
            column = switches[key] if key in switches else pd.Series(np.nan, switches.index)
            switches[key] = column.mask(is_match & column.isna(), value)
        if default_rows.values[switch_type]:
            rows.append(
                SwitchTypeRow(
                    switch_type,
                    default_rows.values[switch_type],
                    default_rows.where[switch_type],
                    bool(is_match.any()),
                )
            )
    return rows


def apply_case_tables(grid: str, net: Net) -> None:
    """Apply a case's switch and customer tables to `net`."""
    case = find_case(grid, "interruptions")
    for key, apply in (("switches", apply_switch_table), ("customers", apply_customer_table)):
        if case and key in case.tables:
            apply(case.tables[key], net)


def apply_customer_table(source: TableSource, net: Net) -> None:
    """Apply the table to the load tables of `net`."""
    elements, rows_by_table = ElementIndex(net), defaultdict[str, _UniqueRows](_UniqueRows)

    def read_record(record: Record) -> None:
        if (table := record.get("element", "load").casefold()) not in LOAD_TABLES:
            raise InputError(f"{table!r} is no kind of load. The kinds are {', '.join(LOAD_TABLES)}.")
        if (index := resolve_index(elements, table, record)) is None:
            raise InputError("it names no load. Give its index or its name.")
        values = {
            key: re.sub("^'(?=[=+@-])", "", record[key]) for key in ("sector", "feeder") if key in record
        }
        counts = {"customers": read_nonnegative(record, "customers")} if "customers" in record else {}
        rows_by_table[table].add_row(index, values | counts, record)

    read_records(source, CUSTOMER_COLUMNS, "customers", read_record)
    for table, rows in rows_by_table.items():
        _update_columns(net[table], rows.values)


def read_damage(source: TableSource, net: Net | None = None) -> DamageFunctions:
    """Read piecewise linear damage functions from the origin. A row's slope overrides interpolation."""
    headings = [format_cell(cell) for cell in load_sheet(source, DAMAGE_COLUMNS, "damage").header[1]]
    columns = [
        replace(
            column, aliases=tuple(text for text in headings if re.fullmatch(pattern, text, re.IGNORECASE))
        )
        if (pattern := _CURRENCY_HEADING_PATTERNS.get(column.name))
        else column
        for column in DAMAGE_COLUMNS
    ]
    points = defaultdict[str, _UniqueRows](_UniqueRows)

    def read_record(record: Record) -> None:
        values = {
            key: read_nonnegative(record, key) for key in ("cost_per_kw", "slope_per_kwh") if key in record
        }
        points[normalize_name(record.get("sector")).casefold()].add_row(
            read_nonnegative(record, "duration_hours"), values, record
        )

    read_records(source, columns, "damage", read_record)
    if not points:
        raise InputError(
            "The damage table has no rows. Give a sector, duration_hours and cost_per_kw in each."
        )
    spellings: dict[str, str] = {}
    raise_problems(
        Problem(
            f"the sector {sector!r} is also spelled {other!r}. Use one spelling.",
            next(iter(rows.where.values())),
        )
        for sector, rows in points.items()
        if (other := spellings.setdefault(unicodedata.normalize("NFKC", sector).strip(" .,;"), sector))
        != sector
    )
    return {sector: _build_damage_pieces(rows.values) for sector, rows in points.items()}


def _build_damage_pieces(points: dict[float, dict[str, float]]) -> list[DamageSegment]:
    """Convert `points` to linear pieces. The last piece is extrapolated."""
    rows = sorted({0.0: {"cost_per_kw": 0.0}, **points}.items())
    pieces, slope = [], 0.0
    for index, (hours, row) in enumerate(rows):
        if index + 1 < len(rows):
            slope = (rows[index + 1][1]["cost_per_kw"] - row["cost_per_kw"]) / (rows[index + 1][0] - hours)
        slope = row.get("slope_per_kwh", max(slope, 0.0) if index + 1 == len(rows) else slope)
        pieces.append(DamageSegment(hours, row["cost_per_kw"], slope))
    return pieces


class _UniqueRows:
    """Row values by a key that must be unique."""

    def __init__(self) -> None:
        self.values: dict[Any, dict[str, Any]] = {}
        self.where: dict[Any, str] = {}

    def add_row(self, key: Any, values: dict[str, Any], record: Record) -> None:
        if key in self.values:
            raise InputError(f"this row is about the same as {self.where[key]}. Keep one.")
        self.values[key], self.where[key] = values, record["where"]


def read_records(
    source: TableSource, columns: Sequence[Column], name: str, read_record: Callable[[Record], None]
) -> None:
    """Call `read_record` for each row of `source`, and raise all problems together."""
    problems: list[Problem] = []
    table = read_table(
        source,
        columns,
        name=name,
        ignored=_DESCRIPTIVE_COLUMNS,
        keep_bad_cells=True,
        requires_value=lambda row: not any(map(row.get, ("type", "sector", "feeder", "kind"))),
    )
    for record in iterate_records(table):
        try:
            check_readable(record)
            read_record(record)
        except InputError as error:
            problems += locate_problems(error, record["where"])
    raise_problems(problems)


def resolve_index(elements: ElementIndex, table: str, record: Record) -> int | None:
    """Return the index of the element that `record` identifies by index or name, or None."""
    name = normalize_name(record.get("name"))
    if "index" not in record:
        return elements.find_unique_index(table, name) if name else None
    index = elements.check_index(table, record["index"])
    if name and (matches := elements.find_indices(table, name)) and index not in matches:
        raise InputError(f"the index is {index}, but {name!r} is the name of {table} {matches[0]}. Keep one.")
    return index


def read_nonnegative(record: Record, key: str, maximum: float = np.inf) -> float:
    if not 0 <= record[key] <= maximum:
        expected = "between 0 and 1. Write 2 % as 0.02" if maximum == 1 else "at least 0"
        raise InputError(f"{key} is {record[key]:g}. It must be {expected}.")
    return float(record[key])


def _update_columns(table: pd.DataFrame, values: dict[int, dict[str, Any]]) -> None:
    for key in dict.fromkeys(key for row in values.values() for key in row):
        updates = pd.Series({index: row[key] for index, row in values.items() if key in row}).reindex(
            table.index
        )
        table[key] = updates.astype(object).where(updates.notna(), table[key]) if key in table else updates
