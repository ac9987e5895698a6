"""Accumulate a file's elements row by row, and create the net's tables in bulk."""

import json
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import DiscreteTapControl

from gridrel._core.arrays import BoolArray, IntArray
from gridrel._core.text import format_name_list
from gridrel.errors import CodedWarning
from gridrel.grid.network.import_warnings import record_import_warnings
from gridrel.grid.network.topology import BRANCH_ENDS, Net
from gridrel.io.grids.building import equipment
from gridrel.io.grids.building.equipment import BranchEnd, Origin, PiSection, Row, Winding
from gridrel.io.grids.building.equivalents import Equivalent, select_sources
from gridrel.io.grids.building.set_points import Injection, assign_set_points
from gridrel.io.grids.building.tables import TABLES, create_empty_net, fill_table

# Sequences or arrays of equal length, by column name.
type Columns = dict[str, Any]

SWITCH_ET = {"line": "l", "trafo": "t", "trafo3w": "t3"}
_MIN_REACTANCE_PU = 1e-5
_WARNING_MESSAGES = {
    "zero_reactance": f"Branches with near-zero reactance were given {_MIN_REACTANCE_PU:g} per unit",
    "end_shunts_moved": "Part of these branches' admittance to earth is a shunt at their buses, and stays in "
    "service when they fail",
    "controls_fixed": "These regulate in the file, and are held at its tap position, step or output",
    "capability_curves_reduced": "These units' capability curves are reduced to the reactive limits at their "
    "present output",
    "voltage_dependence_ignored": "These loads depend on voltage in the file, and here draw constant power",
    "remote_regulation": "These units regulate a remote bus in the file. Here they hold their own bus, at "
    "its solved voltage if the file has one",
    "set_points_differ": "These units follow the different voltage set point of another on their bus",
}


class NetBuilder:
    """Builds a net. Each `add_*` method appends a row, so the call order determines the indices."""

    def __init__(self, name: str, *, base_mva: float = 100.0, frequency_hz: float = 50.0) -> None:
        self.name, self.base_mva, self.frequency_hz = name, base_mva, frequency_hz
        self.rows: dict[str, dict[int, Row]] = {table: {} for table in TABLES}
        self.warnings: list[CodedWarning] = []
        self._next_index = dict.fromkeys(TABLES, 0)
        self._frames: dict[str, list[pd.DataFrame]] = {table: [] for table in TABLES}
        self._bus_kv: dict[int, float] = {}
        self._circuit_counts: dict[tuple[int, ...], int] = defaultdict(int)
        self._elements_by_warning: dict[tuple[str, str], list[str]] = defaultdict(list)
        self._injections: list[Injection] = []
        self._equivalents: list[Equivalent] = []
        self._tap_changers: dict[int, equipment.TapChanger] = {}
        # These go after the file's own switches and shunts.
        self._open_ends: list[Row] = []
        self._end_shunts: list[tuple[Origin, int, complex]] = []

    def add_row(self, table: str, origin: Origin, **columns: Any) -> int:
        """Append a row with the labels of `origin` to `table`, and return its index."""
        index = self.skip_index(table)
        self.rows[table][index] = row = _build_labels(origin)
        row |= columns
        return index

    def add_columns(self, table: str, indices: Sequence[int], columns: Columns) -> None:
        """Add complete rows at `indices` from `skip_index`. They do not appear in `rows`."""
        if len(indices):
            self._frames[table].append(pd.DataFrame(columns, np.array(indices, np.int64)))
            if table == "bus":
                self._bus_kv.update(zip(indices, columns["vn_kv"], strict=True))

    def find_plain_lines(self, buses: IntArray, z_ohm: Any) -> BoolArray:
        """Return whether `add_line` would take each line unchanged. `buses` are by end and line."""
        start_kv, end_kv = (np.array([self._bus_kv[bus] for bus in row]) for row in buses.tolist())
        return np.asarray((start_kv == end_kv) & _has_reactance(z_ohm, start_kv, self.base_mva))

    def skip_index(self, table: str) -> int:
        """Reserve and return the next index of `table`. A gap keeps later indices stable."""
        index = self._next_index[table]
        self._next_index[table] = index + 1
        return index

    def add_warning(self, code: str, table: str, index: int, message: str = "") -> None:
        """Add an element to the warning `code`. `message` defaults to the code's entry in
        `_WARNING_MESSAGES`.
        """
        self._elements_by_warning[code, message or _WARNING_MESSAGES[code]].append(f"{table}:{index}")

    def get_bus_kv(self, bus: int) -> float:
        return self._bus_kv[bus]

    def add_bus(
        self,
        origin: Origin,
        kv: float,
        *,
        low_kv: float = math.nan,
        high_kv: float = math.nan,
        solved_kv: float = math.nan,
        solved_degree: float = math.nan,
        position: Sequence[float] | None = None,
        **columns: Any,
    ) -> int:
        """Add a bus. `solved_kv` and `solved_degree` become `start_vm_pu` and `start_va_degree`."""
        for column, limit in (("min_vm_pu", low_kv), ("max_vm_pu", high_kv)):
            if 0 < limit < math.inf and kv > 0:
                columns[column] = round(limit / kv, 12)
        if position is not None:
            columns["geo"] = format_point(position)
        if solved_kv > 0 and kv > 0:
            columns |= {"start_vm_pu": solved_kv / kv, "start_va_degree": solved_degree}
        index = self.add_row("bus", origin, vn_kv=kv, **columns)
        self._bus_kv[index] = float(kv)
        return index

    def add_line(
        self, origin: Origin, ends: Sequence[BranchEnd], pi: PiSection, length_km: float = 1.0, **columns: Any
    ) -> tuple[str, int]:
        """Add a line, or an `impedance` if its nominal voltages differ. Return the table and the index."""
        kv = self._bus_kv[ends[0].bus]
        if not math.isclose(kv, self._bus_kv[ends[1].bus], abs_tol=1e-6):
            return "impedance", self.add_impedance(origin, ends, pi)
        row = equipment.build_line_row(
            ends, self._ensure_min_reactance(pi, kv, "line"), kv, length_km, self.frequency_hz
        )
        index = self._add_branch("line", origin, ends, row | columns)
        excess_pu = (pi.y_from - pi.y_to) / 2 * kv**2
        if abs(excess_pu) > 1e-6 and self.rows["line"][index]["in_service"]:
            self._end_shunts += [(origin, ends[0].bus, excess_pu), (origin, ends[1].bus, -excess_pu)]
            self.add_warning("end_shunts_moved", "line", index)
        return "line", index

    def add_impedance(
        self, origin: Origin, ends: Sequence[BranchEnd], pi: PiSection, ratio: float = 1.0
    ) -> int:
        kv = [self.get_bus_kv(end.bus) for end in ends]
        row = equipment.build_impedance_row(
            ends, self._ensure_min_reactance(pi, kv[0], "impedance"), kv, ratio
        )
        return self._add_branch("impedance", origin, ends, row)

    def add_transformer(self, origin: Origin, windings: Sequence[Winding]) -> tuple[str, int]:
        """Add a transformer with two or three windings. Return the table and the index."""
        table = "trafo" if len(windings) == 2 else "trafo3w"
        index = self._next_index[table]
        windings = sorted(windings, key=lambda winding: -winding.rated_kv)
        ends = [winding.end for winding in windings]
        min_reactance_pu = _MIN_REACTANCE_PU / self.base_mva
        legs = (
            [sum(winding.z_pu for winding in windings)]
            if table == "trafo"
            else [winding.z_pu for winding in windings]
        )
        for position, z_pu in enumerate(legs):
            if abs(z_pu.imag) < min_reactance_pu / 100:
                windings[position] = windings[position]._replace(
                    z_pu=windings[position].z_pu + 1j * min_reactance_pu
                )
                self.add_warning("zero_reactance", table, index)
        for position, winding in enumerate(windings):
            if winding.y_pu.imag > 0:  # pandapower's magnetising branch can only be inductive.
                windings[position] = winding._replace(y_pu=complex(winding.y_pu.real))
                if all(end.is_connected for end in ends):
                    y_pu = 1j * winding.y_pu.imag * (self.get_bus_kv(winding.end.bus) / winding.kv) ** 2
                    self._end_shunts.append((origin, winding.end.bus, y_pu))
                    self.add_warning("end_shunts_moved", table, index)
            if changer := winding.tap_changer:
                is_local = changer.regulated_bus in [end.bus for end in ends]
                if table == "trafo" and is_local and changer.step and index not in self._tap_changers:
                    self._tap_changers[index] = changer
                else:
                    windings[position] = windings[position]._replace(tap_changer=None)
                    self.add_warning("controls_fixed", table, index)
        make_row = equipment.build_two_winding_row if table == "trafo" else equipment.build_three_winding_row
        return table, self._add_branch(table, origin, ends, make_row(*windings))

    def add_switch(
        self, origin: Origin, ends: Sequence[BranchEnd], kind: str, is_closed: bool, **columns: Any
    ) -> int:
        limit_ka = min(
            end.get_rating_mva(self.get_bus_kv(end.bus)) / (equipment.SQRT_3 * self.get_bus_kv(end.bus))
            for end in ends
        )
        return self.add_row(
            "switch",
            origin,
            bus=ends[0].bus,
            element=ends[1].bus,
            et="b",
            type=kind,
            closed=is_closed and all(end.is_connected for end in ends),
            in_ka=limit_ka if math.isfinite(limit_ka) else math.nan,
            **columns,
        )

    def add_shunt(
        self,
        origin: Origin,
        bus: int,
        y_siemens: complex,
        in_service: bool = True,
        steps: Sequence[int] = (1, 1),
    ) -> int:
        """Add a shunt. `y_siemens` is the admittance per step, and `steps` is (step, max_step)."""
        power = y_siemens.conjugate() * self.get_bus_kv(bus) ** 2
        columns = {"p_mw": power.real, "q_mvar": power.imag, "step": steps[0], "max_step": steps[1]}
        return self.add_row(
            "shunt", origin, bus=bus, vn_kv=self.get_bus_kv(bus), in_service=in_service, **columns
        )

    def add_ward(self, origin: Origin, bus: int, demand_mva: complex, in_service: bool) -> int:
        columns = {"ps_mw": demand_mva.real, "qs_mvar": demand_mva.imag, "pz_mw": 0.0, "qz_mvar": 0.0}
        return self.add_row("ward", origin, bus=bus, in_service=in_service, **columns)

    def add_equivalent(self, origin: Origin, injection: Injection, **limits: float) -> None:
        """Add a network equivalent as a `ward`, which `build_net` replaces if it is a source."""
        demand_mva = 0 - complex(injection.p_mw, injection.q_mvar)
        index = self.add_ward(origin._replace(kind=""), injection.bus, demand_mva, injection.in_service)
        self._equivalents.append(Equivalent(origin._replace(kind="source"), injection, limits, index))

    def add_unit(self, table: str, origin: Origin, output: Injection, **columns: Any) -> int:
        """Add an `ext_grid`, `gen` or `sgen`. `build_net` sets the voltage set point of the first two."""
        columns = {"bus": output.bus, "in_service": output.in_service} | columns
        for name in columns.keys() & {"min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"}:
            columns[name] = equipment.convert_limit_to_nan(columns[name])
        if table != "ext_grid":
            columns = {"p_mw": output.p_mw, "controllable": True} | columns
        elif origin.kind == "generator":
            columns["p_mw"] = output.p_mw
        if table == "sgen":
            return self.add_row(table, origin, q_mvar=output.q_mvar, **columns)
        if table == "gen" and not output.regulates and not columns.get("slack"):
            columns |= {"min_q_mvar": output.q_mvar, "max_q_mvar": output.q_mvar}
        index = self.add_row(table, origin, vm_pu=1.0, **columns)
        self._injections.append(output._replace(cell=(table, index, "vm_pu")))
        return index

    def add_dc_line(self, origin: Origin, ends: Sequence[Injection], **columns: Any) -> int:
        """Add a DC line. `ends[0]` is the rectifier. `columns` may hold the ends' reactive limits."""
        for side, end in zip(("from", "to"), ends, strict=True):
            columns |= {f"{side}_bus": end.bus, f"vm_{side}_pu": 1.0}
            if not end.regulates:
                columns |= {f"min_q_{side}_mvar": end.q_mvar, f"max_q_{side}_mvar": end.q_mvar}
        in_service = all(end.in_service for end in ends)
        losses = {"loss_percent": 0.0, "loss_mw": -ends[0].p_mw - ends[1].p_mw}
        index = self.add_row("dcline", origin, p_mw=-ends[0].p_mw, in_service=in_service, **losses, **columns)
        for side, end in zip(("from", "to"), ends, strict=True):
            cell = ("dcline", index, f"vm_{side}_pu")
            self._injections.append(end._replace(cell=cell, in_service=in_service))
        return index

    def build_net(self) -> Net:
        """Create the net with its voltage set points, tap controllers and import warnings."""
        for table, equivalent in list(select_sources(self.rows, self._equivalents)):
            del self.rows["ward"][equivalent.ward_index]
            self.add_unit(table, equivalent.origin, equivalent.injection, **equivalent.limits)
        self._add_open_ends()
        for origin, bus, y_pu in self._end_shunts:
            self.add_shunt(Origin(origin.id, origin.name), bus, y_pu / self.get_bus_kv(bus) ** 2)
        net = create_empty_net(self.name, self.frequency_hz, self.base_mva)
        for table, rows in self.rows.items():
            frames = self._frames[table] + ([pd.DataFrame(list(rows.values()), list(rows))] if rows else [])
            if frames:
                fill_table(net, table, pd.concat(frames).sort_index() if len(frames) > 1 else frames[0])
        for code, table, index in assign_set_points(net, self._injections):
            self.add_warning(code, table, index)
        if "start_va_degree" in net.bus and (net.bus["start_va_degree"] == 0).all():
            net.bus = net.bus.drop(columns=["start_vm_pu", "start_va_degree"])  # The case is not solved.
        for index, changer in self._tap_changers.items():
            kv = self.get_bus_kv(changer.regulated_bus)
            # The controller would oscillate in a deadband narrower than one step.
            half_band = max(changer.deadband_kv / kv, 1.2 * abs(changer.step)) / 2
            side = "lv" if changer.regulated_bus == self.rows["trafo"][index]["lv_bus"] else "hv"
            target = changer.target_kv / kv
            DiscreteTapControl(net, index, target - half_band, target + half_band, side=side)
        for (code, message), elements in self._elements_by_warning.items():
            unique = list(dict.fromkeys(elements))
            self.warnings.append(CodedWarning(code, f"{message}: {format_name_list(unique)}.", unique))
        record_import_warnings(net, self.warnings)
        return net

    def _add_branch(self, table: str, origin: Origin, ends: Sequence[BranchEnd], row: Row) -> int:
        """Add a branch row. A branch that is open at one end stays in service, with an open switch there."""
        buses, kv, open_buses, has_temporary_limits = [], [], [], False
        for bus, is_connected, _, _, temporary_limits in ends:
            buses.append(bus)
            kv.append(self._bus_kv[bus])
            has_temporary_limits = has_temporary_limits or bool(temporary_limits)
            if not is_connected:
                open_buses.append(bus)
        self._circuit_counts[key := tuple(sorted(buses))] += 1
        index, columns = self.skip_index(table), _build_labels(origin)
        if origin.kind and not origin.circuit:
            columns["circuit"] = str(self._circuit_counts[key])
        if equipment.is_rated_in_mva(ends, kv):
            columns["rating_unit"] = "mva"
        columns |= row
        if has_temporary_limits:
            if table.startswith("trafo"):  # A winding's rated current refers to its own voltage.
                kv = [row[f"vn_{column.removesuffix('_bus')}_kv"] for column in BRANCH_ENDS[table]]
            columns |= equipment.build_limit_columns(
                list(map(BranchEnd.get_ratings_mva, ends, kv, strict=True))
            )
        columns["in_service"] = len(open_buses) < len(ends) if table in SWITCH_ET else not open_buses
        self.rows[table][index] = columns
        for bus in open_buses if columns["in_service"] else ():
            self._open_ends.append({"bus": bus, "element": index, "et": SWITCH_ET[table]})
        return index

    def _add_open_ends(self) -> None:
        switches = self.rows["switch"].values()
        opened = {(row["bus"], row["element"], row["et"]) for row in switches if not row["closed"]}
        for end in self._open_ends:
            if tuple(end.values()) not in opened:
                self.add_row("switch", Origin("", "open end"), type="LBS", closed=False, **end)

    def _ensure_min_reactance(self, pi: PiSection, kv: float, table: str) -> PiSection:
        """Raise a near-zero reactance, since a power flow divides by it and would not converge."""
        if _has_reactance(pi.z_ohm, kv, self.base_mva):
            return pi
        self.add_warning("zero_reactance", table, self._next_index[table])
        return pi._replace(z_ohm=pi.z_ohm + 1j * _MIN_REACTANCE_PU * kv**2 / self.base_mva)


def format_point(position: Sequence[float]) -> str:
    """Return the GeoJSON of a bus's position."""
    return json.dumps({"coordinates": list(position), "type": "Point"})


def _build_labels(origin: Origin) -> Row:
    identifier, name, kind, order, circuit = origin
    labels: Row = {"name": name or identifier, "origin_id": identifier}
    if kind:
        labels["file_kind"], labels["circuit"], labels["file_order"] = kind, circuit, order
    return labels


def _has_reactance(z_ohm: Any, kv: Any, base_mva: float) -> Any:
    """Return whether a power flow can divide by `z_ohm`, which may be an array."""
    return (z_ohm.imag != 0) & (abs(z_ohm) * base_mva / kv**2 >= _MIN_REACTANCE_PU / 100)
