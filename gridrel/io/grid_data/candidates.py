"""The reader of the candidates table."""

import math
import os
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridrel.errors import InputError, format_suggestion
from gridrel.grid.candidate import ASSET_KINDS, BRANCH_KINDS, KINDS, SWITCH_KINDS, Candidate
from gridrel.grid.network.topology import BRANCH_ENDS, SWITCHED_TABLES, Net, get_bool_column
from gridrel.grid.outages.rows import (
    FAILING_TABLES,
    ElementIndex,
    Record,
    normalize_name,
    resolve_table_name,
)
from gridrel.grid.planning.build import find_adjacent_lines
from gridrel.io.grid_data.scheme_table import extract_scheme_objects, resolve_scheme
from gridrel.io.grid_data.switching import (
    INDEX_COLUMN,
    SWITCHING_HOURS_COLUMN,
    read_nonnegative,
    read_records,
    resolve_index,
)
from gridrel.io.tables import Column, TableSource
from gridrel.protection.model import Scheme

CANDIDATE_COLUMNS = (
    Column("name"),
    Column("kind", required=True, aliases=("device",)),
    Column("cost", "number", aliases=("capital_cost",), probable_aliases=("price", "capex", "investment")),
    Column("cost_per_km", "number"),
    Column("yearly_cost", "number", aliases=("cost_per_year",), probable_aliases=("upkeep", "opex")),
    Column("life_years", "number", aliases=("lifetime_years",), probable_aliases=("lifetime", "life")),
    Column("requires"),
    Column("excludes"),
    Column("element"),
    INDEX_COLUMN,
    Column("element_name"),
    Column("bus", "integer", aliases=("from_bus",)),
    Column("to_bus", "integer"),
    SWITCHING_HOURS_COLUMN,
    Column("std_type"),
    Column("length_km", "number", probable_aliases=("length",)),
    Column("failure_rate_factor", "fraction"),
    Column("failure_rate_per_year", "number"),
    Column("repair_hours", "number", probable_aliases=("repair_time", "mttr")),
    Column("p_mw", "number", probable_aliases=("power",)),
    Column("max_e_mwh", "number", probable_aliases=("energy",)),
    Column("scheme"),
)
_NUMBER_COLUMNS = [column.name for column in CANDIDATE_COLUMNS if column.has_unit]
_SWITCHED = tuple(SWITCHED_TABLES.values())
# By kind: the tables that `element` may name. The first is the default.
_ELEMENT_TABLES = {
    **dict.fromkeys(SWITCH_KINDS, _SWITCHED),
    "remote": ("switch", *_SWITCHED),
    "tie": ("line",),
    "line": ("line", "impedance"),
    "trafo": ("trafo", "trafo3w", "impedance"),
    "renewal": ("line", *(table for table in FAILING_TABLES if table != "line")),
    "spare": ("trafo", *(table for table in FAILING_TABLES if table != "trafo")),
    "unit": ("gen", "sgen", "ext_grid"),
    "battery": (),
    "scheme": (*_SWITCHED, "impedance", "switch", "bus"),
}
_KIND_ALIASES = {"transformer": "trafo", "generator": "unit", "storage": "battery", "cable": "line"}
_REQUIRED_COLUMNS = {"spare": ("repair_hours",), "battery": ("p_mw", "max_e_mwh"), "scheme": ("scheme",)}
# Columns that other kinds would ignore, although a value there is meant to change the result.
_KINDS_BY_COLUMN = {
    "failure_rate_factor": ("renewal",),
    "failure_rate_per_year": (*SWITCH_KINDS, *BRANCH_KINDS, "unit", "battery"),
    "max_e_mwh": ("battery",),
    "scheme": ("scheme",),
}


def read_candidates(source: TableSource, net: Net, *, names_are_elements: bool = False) -> list[Candidate]:
    """Read and validate the rows of a candidates table.

    In a row without an index, a `name` that is an element's name also locates the candidate. With
    `names_are_elements`, that of a switch or tie must be one. A row whose name starts with "# " is a comment.
    """
    reader = _CandidateReader(net, names_are_elements)
    if isinstance(source, str | os.PathLike):
        reader.directory = Path(source).parent
    elif isinstance(source, pd.DataFrame) and "scheme" in source:
        source, reader.schemes = extract_scheme_objects(source)
    rows: list[Candidate] = []

    def read_record(record: Record) -> None:
        if not record.get("name", "").startswith("# "):
            rows.append(reader.read_row(record))

    read_records(source, CANDIDATE_COLUMNS, "candidates", read_record)
    name_counts = Counter(row.name for row in rows)
    return [
        row._replace(
            # Several candidates on one element may all have that element's name.
            name="" if name_counts[row.name] > 1 and reader.has_element_name(row) else row.name,
            requires=_split_names(row.requires[0], name_counts),
            excludes=_split_names(row.excludes[0], name_counts),
        )
        for row in rows
    ]


def _split_names(text: str, known_names: Collection[str]) -> tuple[str, ...]:
    """Split at semicolons, then commas, then spaces, but never within a known name."""
    names = [text]
    for pattern in ("[;|]", ",", " "):
        names = [
            part.strip()
            for name in names
            for part in (
                [name]
                if name in known_names
                or (pattern == " " and not all(word in known_names or ":" in word for word in name.split()))
                else re.split(pattern, name)
            )
        ]
    return tuple(filter(None, names))


def _read_text(record: Record, key: str) -> str:
    """Return a text cell without the apostrophe by which spreadsheets escape a formula."""
    return re.sub("^'(?=[=+@-])", "", normalize_name(record.get(key)))


class _CandidateReader:
    def __init__(self, net: Net, names_are_elements: bool) -> None:
        self._net, self._elements, self._names_are_elements = net, ElementIndex(net), names_are_elements
        self.directory = Path()
        self.schemes: dict[str, Scheme | None] = {}

    def has_element_name(self, row: Candidate) -> bool:
        return row.row is not None and row.row in self._elements.find_indices(row.element, row.name)

    def read_row(self, record: Record) -> Candidate:
        """Return the candidate of `record`. `requires` and `excludes` each hold the unsplit cell."""
        kind = record["kind"].strip().casefold()
        if (kind := _KIND_ALIASES.get(kind, kind)) not in KINDS:
            raise InputError(
                f"the kind is {kind!r}.{format_suggestion(kind, KINDS)} Choose from {', '.join(KINDS)}."
            )
        values: dict[str, Any] = {
            key: read_nonnegative(record, key) for key in _NUMBER_COLUMNS if key in record
        }
        _check_values(kind, record)
        if "scheme" in record:
            if (name := record["scheme"]) not in self.schemes:
                self.schemes[name] = resolve_scheme(self.directory, name, record["where"])
            values["scheme"] = self.schemes[name]
        values |= {
            key: self._elements.check_index("bus", record[key]) for key in ("bus", "to_bus") if key in record
        }
        row = Candidate(
            _read_text(record, "name"),
            kind,
            requires=(_read_text(record, "requires"),),
            excludes=(_read_text(record, "excludes"),),
            std_type=record.get("std_type", ""),
            location=record["where"],
            **values,
        )
        row = self._locate_element(row, record)
        if row.row is not None:
            return self._check_element(row)
        if kind == "unit" and not row.element and "p_mw" not in record:
            raise InputError("a unit needs p_mw, or the element and index of a unit to duplicate. Add one.")
        if kind in BRANCH_KINDS and (row.bus, row.to_bus) != (None, None):
            self._check_new_branch(row)
            return row._replace(element="")
        if row.to_bus is not None or (row.bus is not None and kind not in ("unit", "battery")):
            raise InputError(f"its location is incomplete. Give the element and index of the {kind}.")
        return row if row.bus is None else row._replace(element="")

    def _locate_element(self, row: Candidate, record: Record) -> Candidate:
        """Return `row` with the existing element that `record` refers to, if any."""
        tables, (alias, _, index) = _ELEMENT_TABLES[row.kind], record.get("element", "").partition(":")
        if (
            row.kind in ("unit", "battery")
            and alias.casefold() in ("bus", "storage")
            and "index" not in record
        ):
            alias = ""
        if not tables and (alias or "index" in record):
            raise InputError(f"a {row.kind} is located by its bus. Leave element and index blank.")
        if not tables:
            return row
        table = resolve_table_name(alias) if alias else tables[0]
        if table not in tables:
            raise InputError(
                f"a {row.kind} cannot be placed on a {table}. Its element may be: {', '.join(tables)}."
            )
        identifiers = {
            "name": record.get("element_name", row.name * self._is_element_name(row, record, table))
        }
        if index and "index" not in record:
            identifiers["index"] = int(index) if index.strip().isdecimal() else index
        element_index = resolve_index(self._elements, table, {**record, **identifiers})
        if element_index is None and row.kind not in BRANCH_KINDS and None not in (row.bus, row.to_bus):
            table, element_index = self._find_branch(row, [table] if alias else _SWITCHED)
        return row._replace(element=table if alias or element_index is not None else "", row=element_index)

    def _is_element_name(self, row: Candidate, record: Record, table: str) -> bool:
        """Return whether `row.name` identifies an element of `table`, possibly misspelled."""
        if (self._names_are_elements and row.kind in (*SWITCH_KINDS, "tie")) or not row.name:
            return row.to_bus is None
        if "index" in record or ":" in record.get("element", "") or row.to_bus is not None:
            return False
        if row.kind == "unit" and "p_mw" in record:
            return False
        is_near_miss = any(map(str.isdecimal, row.name)) and bool(
            format_suggestion(row.name, self._elements.get_names(table).values())
        )
        return bool(self._elements.find_indices(table, row.name)) or is_near_miss

    def _find_branch(self, row: Candidate, tables: Collection[str]) -> tuple[str, int]:
        """Return the table and index of the only branch between `row.bus` and `row.to_bus`."""
        matches = [
            (table, int(index))
            for table in tables
            if table in _SWITCHED
            for index, *ends in self._net[table][list(BRANCH_ENDS[table])].itertuples()
            if row.bus in ends and row.to_bus in ends
        ]
        if len(matches) != 1:
            raise InputError(
                f"{len(matches)} branches join buses {row.bus} and {row.to_bus}. Give element and index."
            )
        return matches[0]

    def _check_element(self, row: Candidate) -> Candidate:
        """Validate a candidate on an existing element, and return it without redundant buses."""
        rows = self._net[row.element].loc[[row.row]]
        if row.kind == "tie" and get_bool_column(rows, "in_service", True).any():
            raise InputError(
                f"line {row.row} is in service. A line that might become a tie must be out of service."
            )
        if row.element in BRANCH_ENDS and (row.element != "switch" or row.kind == "scheme"):
            for bus in {row.bus, row.to_bus} - {None, *rows[list(BRANCH_ENDS[row.element])].to_numpy()[0]}:
                raise InputError(f"{row.element} {row.row} does not end at bus {bus}. Correct the bus.")
        has_end = row.kind not in (*ASSET_KINDS, "line", "trafo", "unit") and row.element != "bus"
        return row._replace(bus=row.bus if has_end else None, to_bus=None)

    def _check_new_branch(self, row: Candidate) -> None:
        if row.bus is None or row.to_bus is None or row.bus == row.to_bus:
            raise InputError(f"its location is incomplete. A new {row.kind} needs two buses: bus and to_bus.")
        bus_kv = sorted(self._net["bus"].loc[[row.bus, row.to_bus], "vn_kv"], reverse=True)
        table = "trafo" if row.kind == "trafo" else "line"
        std_types = self._net["std_types"].get(table, {})
        if (row.std_type or table == "trafo") and row.std_type not in std_types:
            remedy = format_suggestion(row.std_type, std_types) or " Add it with pandapower.create_std_type."
            raise InputError(f"std_type is {row.std_type!r}, which is no {table} type of the grid.{remedy}")
        if table == "trafo":
            rated_kv = [std_types[row.std_type][key] for key in ("vn_hv_kv", "vn_lv_kv")]
            if not np.allclose(rated_kv, bus_kv, rtol=0.15):
                raise InputError(
                    f"std_type {row.std_type!r} is for {rated_kv[0]:g}/{rated_kv[1]:g} kV, but its buses "
                    f"have {bus_kv[0]:g}/{bus_kv[1]:g} kV. Choose another type."
                )
            return
        if not np.isclose(bus_kv[0], bus_kv[1], rtol=0.1):
            raise InputError(
                f"buses {row.bus} and {row.to_bus} have different voltages, so no {row.kind} can join them. "
                "Correct a bus, or use the kind trafo."
            )
        if (row.kind == "line" or row.std_type or row.cost_per_km > 0) and not row.length_km > 0:
            raise InputError(f"this {row.kind} needs length_km above 0. Fill it in.")
        if row.length_km > 0 and not row.std_type and find_adjacent_lines(self._net, row).empty:
            raise InputError(f"no line at bus {row.bus} or {row.to_bus} can give the type. Fill in std_type.")


def _check_values(kind: str, record: Record) -> None:
    """Raise InputError for a cell that `kind` needs and lacks, or has and cannot use."""
    for key in _REQUIRED_COLUMNS.get(kind, ()):
        if key not in record:
            raise InputError(f"a {kind} needs {key}. Fill it in.")
    for key, kinds in _KINDS_BY_COLUMN.items():
        if key in record and kind not in kinds:
            raise InputError(f"{key} has no meaning for a {kind}. Leave it blank.")
    for key in ("life_years", "max_e_mwh", *(["p_mw"] if kind in ("unit", "battery") else [])):
        if record.get(key) == 0:
            raise InputError(f"{key} is 0. It must be above 0.")
    for key in _NUMBER_COLUMNS:
        if key != "life_years" and math.isinf(record.get(key, 0)):
            raise InputError(f"{key} is infinite. It must be a finite number.")
