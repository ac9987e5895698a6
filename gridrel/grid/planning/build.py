"""Build a set of candidates into a `GridCase` and its pandapower net."""

import copy
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from gridrel.grid.candidate import ASSET_KINDS, Candidate
from gridrel.grid.case import GridCase
from gridrel.grid.interruptions.options import InterruptionOptions
from gridrel.grid.network.topology import BRANCH_ENDS, SWITCHED_TABLES, Net, get_bool_column, get_float_column
from gridrel.grid.outages.asset_classes import classify_assets
from gridrel.grid.outages.coverage import collect_source_overrides
from gridrel.grid.outages.resolve import resolve_inputs
from gridrel.grid.outages.rows import ElementIndex, FailureData
from gridrel.grid.outages.scheme_assignment import Assignment, Protection, index_assignments
from gridrel.grid.outages.table import FailureRow
from gridrel.grid.planning.asset_changes import AssetData

_SWITCH_TYPES = {"remote": "LBS", "disconnector": "DS", "recloser": "CB", "fuse": "fuse"}
_ELEMENT_TYPES = {"bus": "b"} | {table: code for code, table in SWITCHED_TABLES.items()}
_LINE_PARAMETERS = ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km", "max_i_ka", "type")
# The reactive range of a new unit, relative to its active power: a power factor of 0.9.
_REACTIVE_RATIO = math.tan(math.acos(0.9))


class BuiltCase(NamedTuple):
    case: GridCase
    # By candidate: the keys of the elements that it adds or changes, such as ("line:9", "switch:4").
    keys: list[tuple[str, ...]]


def build_candidates(case: GridCase, candidates: Sequence[Candidate]) -> BuiltCase:
    """Return `case` with the located `candidates` built, and without assumed switchgear.

    The events are resolved again from the failure rows, so a new element fails like others of its class.
    """
    builder = _CaseBuilder(case)
    keys = [builder.add_candidate(candidate) for candidate in candidates]
    return BuiltCase(builder.create_case(), keys)


class _CaseBuilder:
    """Collects new rows, and appends them to copies of the net's tables."""

    def __init__(self, case: GridCase) -> None:
        assert case.events.inputs is not None
        self._case, self._inputs = case, case.events.inputs
        self._net = copy.copy(case.net)
        for table in ("bus", "switch", "line", "trafo", "sgen", "storage"):
            self._net[table] = case.net[table].copy()
        self._elements = ElementIndex(case.net)
        self._asset_data = AssetData(self._elements, self._inputs.rows)
        self._new_rows: dict[str, dict[int, dict[str, Any]]] = defaultdict(dict)
        self._failure_rows: list[FailureRow] = []
        self._asset_changes: dict[str, list[Candidate]] = defaultdict(list)
        # Elements with a failure rate or repair time from the candidates table.
        self._overrides: list[tuple[str, int, Candidate]] = []
        self._protection: Protection | None = case.protection

    def add_candidate(self, candidate: Candidate) -> tuple[str, ...]:
        """Add `candidate`, and return the keys of its elements."""
        if candidate.kind in ASSET_KINDS:
            self._asset_changes[candidate.element_key].append(candidate)
            return (candidate.element_key,)
        if candidate.kind == "scheme":
            self._assign_scheme(candidate)
            return (candidate.element_key,)
        elements = self._add_elements(candidate)
        if not np.isnan([candidate.failure_rate_per_year, candidate.repair_hours]).all():
            self._overrides.append((*elements[0], candidate))
        return tuple(f"{table}:{row}" for table, row in elements)

    def create_case(self) -> GridCase:
        net, case = self._net, self._case
        for table, rows in self._new_rows.items():
            net[table] = _append_rows(net[table], rows)
        _retain_joints(case.net, net)
        failure_rows = [*self._inputs.rows, *self._failure_rows]
        for changes in self._asset_changes.values():
            failure_rows += self._asset_data.apply_changes(changes)
        elements = ElementIndex(net)
        class_data = AssetData(elements, failure_rows)
        failure_rows += [_override_failures(class_data, *override) for override in self._overrides]
        topology, events = resolve_inputs(elements, self._inputs._replace(rows=failure_rows))
        return replace(
            case,
            net=net,
            topology=topology,
            events=replace(events, warnings=case.events.warnings),
            protection=self._protection,
            switchgear_override=None,
            tie_lines={},
        )

    def _add_elements(self, candidate: Candidate) -> list[tuple[str, int]]:
        """Add the elements of `candidate`, and return their tables and indices, the principal one first."""
        kind, table, row = candidate.kind, candidate.element, candidate.row
        if kind in ("remote", "recloser") and math.isnan(candidate.switching_hours):
            candidate = candidate._replace(switching_hours=InterruptionOptions.remote_minutes / 60)
        if kind == "remote" and table == "switch":
            self._net["switch"].loc[row, "switching_hours"] = candidate.switching_hours
            return [("switch", int(row or 0))]
        if kind == "tie" or (kind == "remote" and candidate.bus is None):
            return self._add_tie(candidate)
        if kind in _SWITCH_TYPES:
            switch_type = candidate.switch_type or _SWITCH_TYPES[kind]
            return [self._add_switch(candidate, table, row, candidate.bus, switch_type)]
        if row is not None:
            return self._add_parallel_copy(candidate, row)
        if kind in ("unit", "battery"):
            return [self._add_unit(candidate)]
        table, row = self._add_line(candidate) if kind == "line" else self._add_transformer(candidate)
        ends = (candidate.bus, candidate.to_bus)
        return [(table, row), *(self._add_switch(candidate, table, row, bus, "CB") for bus in ends)]

    def _append_row(self, table: str, values: dict[str, Any]) -> tuple[str, int]:
        rows = self._new_rows[table]
        index = 1 + (next(reversed(rows)) if rows else int(self._net[table].index.to_numpy().max(initial=-1)))
        rows[index] = values
        self._failure_rows.append(FailureRow(table, index, FailureData(age_years=0.0), None, ""))
        return table, index

    def _add_switch(
        self,
        candidate: Candidate,
        table: str,
        row: int | None,
        bus: int | None,
        switch_type: str,
        *,
        is_closed: bool = True,
    ) -> tuple[str, int]:
        values: dict[str, Any] = {}
        for type_row in reversed(self._case.type_rows):
            values |= type_row.parameters if type_row.type in ("", switch_type.casefold()) else {}
        if candidate.kind == "recloser":
            values.pop("reclose_hours", None)  # It recloses in its own time, and not in a breaker's.
        if not math.isnan(candidate.switching_hours):
            values["switching_hours"] = candidate.switching_hours
        values |= {"bus": bus, "element": row, "et": _ELEMENT_TYPES[table], "type": switch_type}
        return self._append_row(
            "switch", values | {"closed": is_closed, "name": candidate.name, "z_ohm": 0.0}
        )

    def _add_tie(self, candidate: Candidate) -> list[tuple[str, int]]:
        """Add a line with a closed switch at `bus` and an open one at `to_bus`, or only an open switch."""
        lines, row = self._net["line"], candidate.row
        if row is None and not candidate.std_type and not candidate.length_km > 0:
            return [
                self._add_switch(candidate, "bus", candidate.to_bus, candidate.bus, "LBS", is_closed=False)
            ]
        if row is None:
            row, ends = self._add_line(candidate)[1], [candidate.bus, candidate.to_bus]
        else:
            lines.loc[row, "in_service"] = True
            ends = [int(lines.at[row, end]) for end in BRANCH_ENDS["line"]]
            ends = ends[::-1] if candidate.bus == ends[1] else ends
        switches = self._net["switch"]
        existing = switches[(switches["et"] == "l") & (switches["element"] == row)]
        has_open_point = not get_bool_column(existing, "closed", True).all()
        elements = [("line", row), *(("switch", index) for index in existing.index.tolist())]
        for bus, is_closed in zip(ends, (True, has_open_point), strict=True):
            if (at_bus := existing.index[existing["bus"] == bus]).empty:
                elements.append(self._add_switch(candidate, "line", row, bus, "LBS", is_closed=is_closed))
            elif not is_closed:
                switches.loc[at_bus[0], "closed"] = False
        if len(existing) and not math.isnan(candidate.switching_hours):
            switches.loc[existing.index, "switching_hours"] = candidate.switching_hours
        return elements

    def _add_line(self, candidate: Candidate) -> tuple[str, int]:
        """Add a line of `std_type` or, without one, of the type of the highest-rated line at its buses."""
        if candidate.std_type:
            parameters = pp.load_std_type(self._net, candidate.std_type, "line")
        else:
            parameters = find_adjacent_lines(self._case.net, candidate).iloc[0].to_dict()
        values = {"g_us_per_km": 0.0} | {
            key: parameters[key] for key in _LINE_PARAMETERS if key in parameters
        }
        values |= {
            "name": candidate.name,
            "std_type": candidate.std_type or parameters.get("std_type"),
            "from_bus": candidate.bus,
            "to_bus": candidate.to_bus,
            "length_km": candidate.length_km,
        }
        return self._append_row("line", values | {"df": 1.0, "parallel": 1, "in_service": True})

    def _add_transformer(self, candidate: Candidate) -> tuple[str, int]:
        buses = self._net["bus"].loc[[candidate.bus, candidate.to_bus], "vn_kv"]
        hv_bus, lv_bus = buses.sort_values(ascending=False, kind="stable").index
        scratch_net = copy.copy(self._net)
        scratch_net["trafo"] = self._net["trafo"].iloc[:0].copy()
        index = pp.create_transformer(scratch_net, hv_bus, lv_bus, candidate.std_type, name=candidate.name)
        return self._append_row("trafo", scratch_net["trafo"].loc[index].to_dict())

    def _add_unit(self, candidate: Candidate) -> tuple[str, int]:
        """Add a grid-forming generator on standby, or a charged battery."""
        power_mw = candidate.p_mw
        values = {"name": candidate.name, "bus": candidate.bus, "p_mw": 0.0, "q_mvar": 0.0, "scaling": 1.0}
        values |= {"in_service": True, "controllable": True, "grid_forming": True, "max_p_mw": power_mw}
        values |= {"min_q_mvar": -power_mw * _REACTIVE_RATIO, "max_q_mvar": power_mw * _REACTIVE_RATIO}
        if candidate.kind == "unit":
            return self._append_row("sgen", values | {"min_p_mw": 0.0, "current_source": True})
        values |= {"min_p_mw": -power_mw, "min_e_mwh": 0.0, "max_e_mwh": candidate.max_e_mwh}
        return self._append_row("storage", values | {"soc_percent": 100.0})

    def _add_parallel_copy(self, candidate: Candidate, original: int) -> list[tuple[str, int]]:
        """Copy an element with its failure data, switches and schemes. A copied unit is on standby."""
        table, net = candidate.element, self._case.net
        values = net[table].loc[original].to_dict()
        changes: dict[str, Any] = {"name": candidate.name, "parallel": 1, "in_service": True}
        if candidate.kind == "unit":
            capacity_mw = self._case.topology.components[
                self._case.topology.position[candidate.element_key]
            ].capacity_mw
            changes |= {"p_mw": 0.0, "q_mvar": 0.0, "min_p_mw": 0.0, "controllable": True}
            values |= {"max_p_mw": capacity_mw, "controllable": True} if math.isfinite(capacity_mw) else {}
        _, row = self._append_row(table, values | {key: changes[key] for key in changes.keys() & values})
        data = self._asset_data.get_circuits(table, original)[0]._replace(age_years=0.0)
        is_source = collect_source_overrides(self._elements, self._inputs.rows).get((table, original))
        self._failure_rows.append(FailureRow(table, row, data, is_source, candidate.location))
        if self._protection is not None:
            assignments = list(index_assignments(self._protection).values())
            copies = [item._replace(row=row) for item in assignments if item[1:3] == (table, original)]
            self._protection = (*assignments, *copies) if copies else self._protection
        switches = net["switch"]
        switches = switches[
            (switches["et"].map(SWITCHED_TABLES) == table) & (switches["element"] == original)
        ]
        return [
            (table, row),
            *(
                self._append_row("switch", switch | {"element": row, "name": candidate.name})
                for switch in switches.to_dict("records")
            ),
        ]

    def _assign_scheme(self, candidate: Candidate) -> None:
        """Assign the scheme to the end at `bus` or, without one, to all ends of the element."""
        key = (candidate.element, candidate.row, candidate.bus)
        assignments = index_assignments(() if self._protection is None else self._protection)
        self._protection = (
            *(
                assignment
                for other, assignment in assignments.items()
                if other[:2] != key[:2] or candidate.bus not in (None, other[2])
            ),
            Assignment(candidate.scheme, *key, candidate.location),
        )


def find_adjacent_lines(net: Net, candidate: Candidate) -> pd.DataFrame:
    """Return the lines at `candidate.bus` or `candidate.to_bus`, by descending rating."""
    lines = net["line"]
    is_adjacent = lines[list(BRANCH_ENDS["line"])].isin([candidate.bus, candidate.to_bus]).any(axis=1)
    return lines[is_adjacent].sort_index().sort_values("max_i_ka", ascending=False, kind="stable")


def _append_rows(table: pd.DataFrame, rows: dict[int, dict[str, Any]]) -> pd.DataFrame:
    """Return `table` with `rows` appended. Columns keep their dtype unless a blank cell prevents that."""
    additions = pd.DataFrame.from_dict(rows, orient="index").dropna(axis=1, how="all")
    columns = table.columns.union(additions.columns, sort=False)
    result = pd.concat([part.astype(object) for part in (table, additions) if len(part)]).reindex(
        columns=columns
    )
    for name in columns:
        dtype = (table if name in table else additions)[name].dtype
        if dtype.kind == "f" or result[name].notna().all():
            result[name] = result[name].astype(dtype)
        elif dtype.kind == "b":
            result[name] = result[name].eq(True) if name in table else result[name]
        elif dtype.kind in "iu":
            result[name] = get_float_column(result, name)
    return result


def _retain_joints(original_net: Net, net: Net) -> None:
    """Set the `type` of each joint that new elements would turn into a busbar with built-in failures."""
    is_changed = classify_assets(original_net, "bus") != classify_assets(net, "bus")
    net["bus"].loc[is_changed, "type"] = "n"


def _override_failures(class_data: AssetData, table: str, row: int, candidate: Candidate) -> FailureRow:
    """Return the failure row of a new element, with the candidate's own rate and repair time."""
    data = class_data.get_circuits(table, row)[0]
    if not math.isnan(candidate.failure_rate_per_year):
        data = FailureData(
            failure_rate_per_year=candidate.failure_rate_per_year, repair_hours=data.repair_hours
        )
    if not math.isnan(candidate.repair_hours):
        data = data._replace(repair_hours=candidate.repair_hours)
    return FailureRow(table, row, data, None, candidate.location)
