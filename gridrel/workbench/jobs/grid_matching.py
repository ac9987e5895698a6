"""Replacement of a study's grid file, in which the data follow their elements to new indices."""

import io
import re
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

import openpyxl
import pandas as pd

from gridrel._core import progress
from gridrel._core.text import format_name_list
from gridrel.analyses import ANALYSES
from gridrel.errors import InputError
from gridrel.grid.network.topology import Net
from gridrel.grid.outages.rows import KIND_TABLES, ElementIndex, normalize_name
from gridrel.io import read_grid
from gridrel.io.tables.header import index_columns_by_key, normalize_heading
from gridrel.io.text import read_text
from gridrel.workbench.jobs.grids import load_net
from gridrel.workbench.jobs.importing import ImportResult, import_grid, save_upload
from gridrel.workbench.store.database import compute_digest
from gridrel.workbench.store.inputs import FileStore, ModelInputs
from gridrel.workbench.store.links import Content

# No reader accepts a cell with this prefix, so an unmatched reference stays a problem until it is corrected.
UNMATCHED = "unmatched"
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_SWITCHED_TABLES = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_DEFAULT_ELEMENTS = {"switches": "switch", "customers": "load"}
# What distinguishes parallel branches, or units at one bus.
_RATING_COLUMNS = ("circuit", "std_type", "length_km", "r_ohm_per_km", "x_ohm_per_km", "sn_mva", "p_mw")
_KEY = re.compile(r"(?<![\w-])([A-Za-z_]\w*)\s*:\s*(\d{1,18})(?!\w)")
_SERIES_HEADING = re.compile(r'(?<![^,;\t\n"|])\s*([A-Za-z_]+?)\s*([:_ ])\s*(\d{1,18})(?=[\s_(\[,;"|]|$)')


def replace_grid(
    store: FileStore, inputs: ModelInputs, setup: Content, name: str, data: bytes
) -> tuple[Content, ImportResult]:
    """Return the study's `content` and `setup` on the uploaded grid, and the files that they name."""
    old_net = load_net(store, inputs)
    grid, imported = import_grid(name, data)
    matcher = ElementMatcher(old_net, read_grid(save_upload(name, data)))
    tables = {key: matcher.remap_table(key, table) for key, table in inputs.content.get("tables", {}).items()}
    files = deepcopy(inputs.content.get("files", {}))
    if series := files.get("profiles"):
        imported.files.append(matcher.remap_series(series["name"], store.file(series["digest"])))
        series["digest"] = compute_digest(imported.files[-1])
    other_content = {
        key: value for key, value in inputs.content.items() if key not in ("grid", "tables", "files")
    }
    content = {"grid": grid, "tables": tables, "files": files, **matcher.remap_keys(other_content)}
    setup = matcher.remap_keys(setup)
    if matcher.moved:
        progress.emit_notice(
            f"The data of {len(matcher.moved)} renumbered elements follow them to the new grid."
        )
    if matcher.unmatched:
        progress.emit_notice(
            f"The new grid has no certain match for {format_name_list(list(matcher.unmatched))}. "
            f"Their cells now say {UNMATCHED!r}. Correct or delete those rows."
        )
    return {"content": content, "setup": setup}, imported


class ElementMatcher:
    """Matches the elements of two versions of a grid by identifier, then by name, then by connection."""

    def __init__(self, old_net: Net, new_net: Net) -> None:
        self._old, self._new = ElementIndex(old_net), ElementIndex(new_net)
        self._indices: dict[str, dict[int, int]] = {}
        self.moved: set[str] = set()
        self.unmatched: dict[str, None] = {}

    def remap_table(self, keyword: str, table: Content) -> Content:
        """Return the table `keyword` with the new index in every cell that refers to an element."""
        declared = {
            declaration.keyword: declaration.columns
            for analysis in ANALYSES.values()
            for declaration in analysis.tables
        }
        known = index_columns_by_key(declared.get(keyword, ()))
        columns = [known.get(normalize_heading(heading)) for heading in table["columns"]]
        names = [
            column.name if column else normalize_heading(heading)
            for column, heading in zip(columns, table["columns"], strict=True)
        ]
        rows = []
        for row in table["rows"]:
            element = dict(zip(names, row, strict=True)).get("element", "").strip()
            cells = []
            for name, column, cell in zip(names, columns, row, strict=True):
                if name == "index":
                    cells.append(self._remap_index(element or _DEFAULT_ELEMENTS.get(keyword, ""), cell))
                elif "bus" in name and not name.startswith("note") and name != "buses":
                    cells.append(self._remap_bus(cell, is_index=bool(column and column.kind == "integer")))
                else:
                    cells.append(self.remap_keys(cell) if name in ("members", "element") else cell)
            rows.append(cells)
        return {**table, "rows": rows}

    def remap_keys(self, value: Any) -> Any:
        """Return `value` with each key such as "line:4" in its strings replaced."""
        if isinstance(value, dict):
            return {key: self.remap_keys(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self.remap_keys(item) for item in value]
        return (
            _KEY.sub(lambda m: self._remap_key(m[0], m[1], m[2]), value) if isinstance(value, str) else value
        )

    def remap_series(self, name: str, data: bytes) -> bytes:
        """Return a file of time series with headings such as "load:0" replaced."""

        def remap_heading(match: re.Match[str]) -> str:
            is_name = match[2] != ":" and self._old.find_indices(match[1].lower(), normalize_name(match[0]))
            return match[0] if is_name else self._remap_key(match[0], match[1], match[3])

        if not data.startswith(b"PK"):
            (path := Path(f"series{Path(name).suffix}")).write_bytes(data)
            text = read_text(path, max_bytes=len(data))
            remapped = _SERIES_HEADING.sub(remap_heading, text)
            return data if remapped == text else remapped.encode("utf-8-sig")
        workbook, is_changed = openpyxl.load_workbook(io.BytesIO(data), data_only=True), False
        for cell in (cell for sheet in workbook for row in sheet.iter_rows() for cell in row):
            if isinstance(text := cell.value, str):
                cell.value = _SERIES_HEADING.sub(remap_heading, text)
                is_changed |= cell.value != text
        workbook.save(output := io.BytesIO())
        return output.getvalue() if is_changed else data

    def _remap_key(self, text: str, element: str, index: str) -> str:
        remapped = self._remap_index(element, index)
        if remapped == index:
            return text
        return f"{element}:{remapped}" if remapped.isdecimal() else f"{UNMATCHED}-{element}:{index}"

    def _remap_bus(self, cell: str, *, is_index: bool) -> str:
        labels = {
            *self._old.get_names("bus").values(),
            *map(normalize_name, self._old.net["bus"].get("number", ())),
        }
        if cell.strip() in labels and not is_index:
            return cell
        return self._remap_index("bus", cell) if ":" not in cell else self.remap_keys(cell)

    def _remap_index(self, element: str, cell: str) -> str:
        if not (match := re.fullmatch(r"(\d{1,18})(?:[.,]0*)?", cell.strip())):
            return cell
        table, index = element.lower(), int(match[1])
        if not isinstance(self._old.net.get(table), pd.DataFrame):
            try:
                kind = self._old.resolve_kind(element)
            except InputError:
                return cell
            table = KIND_TABLES.get(kind, (kind,))[0]
        new_index = self._match_table(table).get(index)
        if new_index is None:
            self.unmatched[f"{table}:{index}"] = None
            return f"{UNMATCHED} {index}"
        if new_index == index:
            return cell
        self.moved.add(f"{table}:{index}")
        return str(new_index)

    def _match_table(self, table: str) -> dict[int, int]:
        """Return the new index of each element of `table` that has exactly one counterpart."""
        if table in self._indices:
            return self._indices[table]
        old, new = (self._read_elements(table, is_old=is_old) for is_old in (True, False))
        matches = self._indices[table] = {}

        def match_by(*fields: str, accepts: Callable[[Content, Content], bool] = lambda *_: True) -> None:
            old_keys, new_keys = _index_unique(old, fields), _index_unique(new, fields)
            for key in old_keys.keys() & new_keys.keys():
                if accepts(old[old_keys[key]], new[new_keys[key]]):
                    matches[old_keys[key]] = new_keys[key]
                    del old[old_keys[key]], new[new_keys[key]]

        def has_compatible_name(first: Content, second: Content) -> bool:
            return not first["name"] or not second["name"] or first["name"] == second["name"]

        new_connections = {record["connection"] for record in new.values()}

        def has_no_conflict(first: Content, second: Content) -> bool:
            """Reject a name such as "Line 3" if another element now has the old connection."""
            return first["connection"] == second["connection"] or first["connection"] not in new_connections

        for fields in (("identifier",), ("number",), ("name",), ("name", "connection")):
            match_by(*fields, accepts=has_no_conflict)
        if table == "bus":
            match_by("geo", accepts=has_compatible_name)
            match_by(
                "index", "voltage", accepts=lambda a, b: has_compatible_name(a, b) and _shares_neighbors(a, b)
            )
        else:
            for tie_breakers in ((), ("ratings",), ("ratings", "index")):
                match_by("connection", *tie_breakers, accepts=has_compatible_name)
        return matches

    def _read_elements(self, table: str, *, is_old: bool) -> dict[int, Content]:
        """Return the fields that identify each element. Connections use the indices of the new grid."""
        elements = self._old if is_old else self._new

        def translate(other_table: str, index: Any) -> int:
            return self._match_table(other_table).get(int(index), -1 - int(index)) if is_old else int(index)

        neighbors = _list_neighbors(elements.net) if table == "bus" else {}
        records = {}
        for index, row in elements.net.get(table, pd.DataFrame()).to_dict("index").items():
            connection = [("bus", translate("bus", row[key])) for key in _BUS_COLUMNS if key in row]
            if table == "switch":
                switched = _SWITCHED_TABLES[row["et"]]
                connection.append((switched, translate(switched, row["element"])))
            name = normalize_name(row.get("name"))
            is_row_number = table != "bus" and name in (str(index), str(index + 1))
            records[index] = {
                "index": str(index),
                "identifier": normalize_name(row.get("origin_id")),
                "number": normalize_name(row.get("number")),
                "name": "" if is_row_number else name,
                "geo": normalize_name(row.get("geo")),
                "voltage": normalize_name(row.get("vn_kv")),
                "neighbors": neighbors.get(index, set()),
                "connection": frozenset(connection),
                "ratings": tuple(normalize_name(row.get(key)) for key in _RATING_COLUMNS),
            }
        return records


def _index_unique(records: Mapping[int, Content], fields: tuple[str, ...]) -> dict[Hashable, int]:
    keys = {index: tuple(record[field] for field in fields) for index, record in records.items()}
    counts = Counter(keys.values())
    return {key: index for index, key in keys.items() if counts[key] == 1 and all(key)}


def _list_neighbors(net: Net) -> dict[int, set[int]]:
    neighbors: dict[int, set[int]] = {}
    for table in ("line", "trafo", "trafo3w", "impedance"):
        for buses in net[table].filter(_BUS_COLUMNS).to_numpy().tolist():
            for bus in buses:
                neighbors.setdefault(bus, set()).update(buses)
    return neighbors


def _shares_neighbors(first: Content, second: Content) -> bool:
    """Return whether a bus only gained or only lost branches."""
    return bool(first["neighbors"] <= second["neighbors"] or second["neighbors"] <= first["neighbors"])
