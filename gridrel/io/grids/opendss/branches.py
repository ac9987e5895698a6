"""Import the branches and protective devices of an OpenDSS circuit.

The balanced equivalent distributes the current of an n-phase branch over three phases. It therefore has 3/n
times the impedance, and n/3 times the current rating.
"""

import math
from collections.abc import Mapping
from itertools import chain, compress, repeat
from typing import Any

import numpy as np

from gridrel.io.grids.building.builder import SWITCH_ET, Columns, NetBuilder
from gridrel.io.grids.building.equipment import (
    BranchEnd,
    PiSection,
    build_line_parameters,
    replace_invalid_rating,
)
from gridrel.io.grids.opendss.banks import (
    find_incomplete_loops,
    form_banks,
    merge_phase_buses,
    select_meshed_branches,
    select_parallel_branches,
)
from gridrel.io.grids.opendss.circuit import TRANSFORMER_KINDS, Circuit
from gridrel.io.grids.opendss.elements import Element, build_label_columns
from gridrel.io.grids.opendss.line_data import count_phases, get_rating_ka, read_line_data
from gridrel.io.grids.opendss.sequence import calculate_sequence_parameters
from gridrel.io.grids.opendss.solution import PROTECTION_KINDS
from gridrel.io.grids.opendss.transformers import add_transformer

_DEVICE_TYPES = {"swtcontrol": "LBS", "fuse": "fuse", "relay": "CB", "recloser": "CB"}


class BranchImporter:
    """Adds single lines as whole columns, and banks and all other branches one by one."""

    def __init__(self, circuit: Circuit, builder: NetBuilder) -> None:
        self._circuit, self._builder = circuit, builder
        self._branches = circuit.series_branches
        meshed = select_meshed_branches(self._branches)
        self.bus_aliases = merge_phase_buses(
            [branch for branch in self._branches if branch.is_enabled], meshed
        )
        self._parallel = select_parallel_branches(self._branches, self.bus_aliases)
        grouped = list(filter(self._parallel.union(meshed).__contains__, self._branches))
        self._bank_by_branch: dict[Element, list[Element]] = {}
        for is_enabled in (True, False):
            members = [branch for branch in grouped if branch.is_enabled == is_enabled]
            self._bank_by_branch |= form_banks(members, self.bus_aliases)
        self._tables = self._select_tables()
        with_impedance = [
            branch
            for branch, table in self._tables.items()
            if table in ("line", "impedance") and branch not in self._parallel
        ] + [
            branch
            for branch, bank in self._bank_by_branch.items()
            if branch in self._parallel
            and self._tables[bank[0]] in ("line", "impedance")
            and branch.kind == bank[0].kind
        ]
        self._parameters = calculate_sequence_parameters(circuit, with_impedance, builder.frequency_hz)
        self._parameter_indices = dict(zip(with_impedance, range(len(with_impedance)), strict=True))
        self._buses: Mapping[str, int] = {}
        self._unitless_lines: set[Element] = set()
        # The (table, index) of each element or of its bank, by element ID.
        self.row_keys: dict[str, tuple[str, int]] = {}

    def add_branches(self, buses: Mapping[str, int]) -> None:
        self._buses, builder = buses, self._builder
        lines, columns = self._read_single_lines()
        is_single, indices = set(lines).__contains__, []
        for branch in self._branches:
            if is_single(branch):
                indices.append(builder.skip_index("line"))
            elif branch is not (bank := self._get_bank(branch))[0]:
                if branch.is_enabled:
                    builder.skip_index(self._tables[branch])
            elif row_key := self._add_bank(bank):
                for member in bank:
                    self.row_keys[member.id] = row_key
                self._add_bank_warnings(bank, row_key)
        builder.add_columns("line", indices, columns)
        self.row_keys |= zip(columns["origin_id"], zip(repeat("line"), indices), strict=True)
        message = "Neither these lines nor their line codes set units, so length is read as kilometres"
        for line in filter(self._unitless_lines.__contains__, self._branches):
            builder.add_warning("length_unit_assumed", *self.row_keys[line.id], message)
        message = (
            "These lie on a loop that is not closed on every phase. The study takes it for a second supply "
            "to all phases, which is optimistic"
        )
        for branch in find_incomplete_loops(self._bank_by_branch, self.bus_aliases):
            if branch.id in self.row_keys:
                self._builder.add_warning("loop_lacks_phases", *self.row_keys[branch.id], message)
        self._add_devices()

    def _get_bank(self, branch: Element) -> list[Element]:
        return self._bank_by_branch.get(branch) or [branch]

    def _select_tables(self) -> dict[Element, str]:
        """Return the table of each branch."""
        tables = dict.fromkeys(self._branches, "line")
        if lines := self._circuit.batches.get("line"):
            is_switch = np.array(lines.read_flags("switch")) | (lines.read_floats("length") <= 0)
            switches = compress(self._circuit.elements["line"], is_switch.tolist())
            tables |= {switch: "switch" for switch in switches if switch in tables}
        for branch in self._branches:
            if branch.kind in TRANSFORMER_KINDS:
                tables[branch] = "trafo" if len(set(branch.buses)) == 2 else "trafo3w"
            elif branch.kind == "capacitor":
                tables[branch] = "impedance"
        return tables

    def _read_single_lines(self) -> tuple[list[Element], Columns]:
        """Return the lines in service without a parallel branch that need no correction, and their rows."""
        circuit, builder = self._circuit, self._builder
        lines = [
            line
            for line in self._parameter_indices
            if line.kind == "line" and line.in_service and line not in self._parallel
        ]
        data = circuit.map_distinct(lambda line: read_line_data(circuit, [line]), lines, ["normamps"])
        fraction = np.array([item.columns["df"] for item in data])
        z_ohm, y_siemens = self._parameters[:, [self._parameter_indices[line] for line in lines]]
        pi = _calculate_pi_section(z_ohm, y_siemens, fraction)
        ends = np.array([[self._buses[line.buses[side]] for line in lines] for side in (0, 1)], np.int64)
        length_km = circuit.take_column(lines, "length") * [item.km_per_unit or 1.0 for item in data]
        is_plain = builder.find_plain_lines(ends, pi.z_ohm)
        columns = {
            **build_label_columns(lines, "line"),
            "circuit": ["1"] * len(lines),
            "from_bus": ends[0],
            "to_bus": ends[1],
            **build_line_parameters(pi, length_km, builder.frequency_hz),
            "max_i_ka": [replace_invalid_rating(item.limit_ka) for item in data],
            "in_service": np.ones(len(lines), bool),
        }
        for name in dict.fromkeys(chain.from_iterable(item.columns for item in data)):
            columns[name] = [item.columns.get(name, math.nan) for item in data]
        self._unitless_lines |= {
            line for line, item in zip(lines, data, strict=True) if item.km_per_unit is None
        }
        if not is_plain.all():
            columns = {name: list(compress(values, is_plain)) for name, values in columns.items()}
        return list(compress(lines, is_plain.tolist())), columns

    def _add_bank_warnings(self, bank: list[Element], row_key: tuple[str, int]) -> None:
        if len(bank) > 1:
            message = (
                "Parallel single-phase branches are one component, named after the first. Give it the "
                "failure data of the whole bank"
            )
            self._builder.add_warning("single_phase_bank", *row_key, message)
        if any(
            member.is_partially_open or member.is_open != bank[0].is_open
            for member in bank
            if member.kind == bank[0].kind
        ):
            self._builder.add_warning(
                "open_in_part", *row_key, "These are open on some phases, and taken as open on all"
            )

    def _get_end(self, bank: list[Element], bus: str, limit_ka: float = math.inf) -> BranchEnd:
        index = self._buses[bus]
        is_open = any(
            is_open and self._buses[terminal_bus] == index
            for member in bank
            if not member.in_service
            for terminal_bus, is_open in zip(member.buses, member.is_open, strict=True)
        )
        return BranchEnd(index, bank[0].is_enabled and not is_open, limit_ka)

    def _add_bank(self, bank: list[Element]) -> tuple[str, int] | None:
        """Add `bank` as one element. Return its table and index, or None if it is unsupported."""
        first, table = bank[0], self._tables[bank[0]]
        if first.kind in TRANSFORMER_KINDS:
            end_by_bus = {bus: self._get_end(bank, bus) for bus in first.buses}
            return add_transformer(self._circuit, self._builder, bank, end_by_bus)
        fraction = count_phases(bank) / 3
        limit_ka = min(get_rating_ka(self._circuit, member) for member in bank)
        ends = [
            self._get_end(bank, bus, limit_ka * (1 if table == "line" else fraction)) for bus in first.buses
        ]
        if table == "switch":
            return table, self._builder.add_switch(first.make_origin("switch"), ends, "LBS", is_closed=True)
        members = [self._parameter_indices[member] for member in bank if member.kind == first.kind]
        z_ohm, y_siemens = self._parameters[:, members].mean(axis=1).tolist()
        pi = _calculate_pi_section(z_ohm, y_siemens, fraction)
        if table == "impedance":
            return table, self._builder.add_impedance(first.make_origin("compensator"), ends, pi)
        if first.kind == "reactor":
            return self._builder.add_line(first.make_origin("reactor"), ends, pi, df=fraction)
        data = read_line_data(self._circuit, bank)
        if data.km_per_unit is None:
            self._unitless_lines.add(first)
        length_km = self._circuit.get_number(first, "length") * (data.km_per_unit or 1.0)
        return self._builder.add_line(first.make_origin("line"), ends, pi, length_km, **data.columns)

    def _add_devices(self) -> None:
        """Add protective devices. Each sets the type of its switch, or adds a switch to its branch."""
        branches, rows = {branch.id: branch for branch in self._branches}, self._builder.rows["switch"]
        switch_by_terminal: dict[tuple[str, int, int], int] = {}
        for device in self._circuit.list_elements("swtcontrol", *PROTECTION_KINDS):
            branch = branches.get(self._circuit.get_text(device, "SwitchedObj").lower())
            if not device.is_enabled or branch is None or branch.id not in self.row_keys:
                continue
            table, index = self.row_keys[branch.id]
            if table != "switch":
                if table not in SWITCH_ET:
                    continue
                end = self._get_end(self._get_bank(branch), self._circuit.get_switched_bus(device, branch))
                if (key := (table, index, end.bus)) not in switch_by_terminal:
                    columns = {
                        "bus": end.bus,
                        "element": index,
                        "et": SWITCH_ET[table],
                        "closed": end.is_connected,
                    }
                    switch_by_terminal[key] = self._builder.add_row(
                        "switch", device.make_origin("switch"), **columns
                    )
                index = switch_by_terminal[key]
            self.row_keys[device.id] = "switch", index
            rows[index]["type"] = _DEVICE_TYPES[device.kind]
            if device.kind == "recloser":
                rows[index]["file_kind"] = "recloser"
            if seconds := self._circuit.get_reclose_seconds(device):
                rows[index]["reclose_hours"] = sum(seconds) / 3600
                rows[index]["reclose_attempts"] = max(int(self._circuit.get_number(device, "Shots")) - 1, 0)


def _calculate_pi_section(z_ohm: Any, y_siemens: Any, phase_fraction: Any) -> PiSection:
    """Return the balanced equivalent of one branch, or of arrays of branches."""
    return PiSection(z_ohm / phase_fraction, *[y_siemens * phase_fraction / 2] * 2)
