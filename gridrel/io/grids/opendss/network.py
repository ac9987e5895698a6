"""Convert an OpenDSS circuit to a pandapower net."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from gridrel._core.text import format_count
from gridrel.errors import CodedWarning, InputError, Problem
from gridrel.grid.network.topology import Net
from gridrel.io.grids.building.builder import Columns, NetBuilder, format_point
from gridrel.io.grids.building.equipment import SQRT_3
from gridrel.io.grids.building.reconcile import FileContent, reconcile_import
from gridrel.io.grids.building.set_points import Injection
from gridrel.io.grids.opendss.branches import BranchImporter
from gridrel.io.grids.opendss.circuit import Circuit, compile_circuit
from gridrel.io.grids.opendss.elements import PHASES
from gridrel.io.grids.opendss.failure_data import read_fault_rates, store_fault_rates
from gridrel.io.grids.opendss.injections import add_generators, add_loads, add_storage
from gridrel.io.grids.opendss.load_shapes import ProfileCollector
from gridrel.io.grids.opendss.supply_tree import calculate_bus_angles, traverse_branches

# Meters have no electrical effect. The effect of controls is included in the solved circuit.
_METERS = {"energymeter", "monitor", "sensor", "fmonitor"}
_CONTROLLED_BY = {"regcontrol": "transformer", "capcontrol": "capacitor"}


def read_opendss(path: Path, data: bytes) -> Net:
    with compile_circuit(path) as circuit:
        builder = NetBuilder(
            circuit.engine.Circuit.Name(), base_mva=1.0, frequency_hz=circuit.engine.Solution.Frequency()
        )
        branches = BranchImporter(circuit, builder)
        edges = list(traverse_branches(circuit))
        angles = calculate_bus_angles(circuit, edges)
        buses = _add_buses(circuit, builder, branches.bus_aliases, angles, str(path))
        branches.add_branches(buses)
        row_keys = (
            branches.row_keys | _add_sources(circuit, builder, buses) | _add_shunts(circuit, builder, buses)
        )
        profiles = ProfileCollector(circuit)
        add_loads(circuit, builder, buses, profiles)
        add_generators(circuit, builder, buses, profiles)
        add_storage(circuit, builder, buses)
        fault_rates = read_fault_rates(circuit, builder, edges, row_keys, buses)
        for control in circuit.list_elements(*_CONTROLLED_BY):
            kind = _CONTROLLED_BY[control.kind]
            row_key = row_keys.get(
                f"{kind}.{circuit.get_text(control, kind).lower().removeprefix(kind + '.')}"
            )
            if row_key and control.is_enabled:
                row_keys[control.id] = row_key
                builder.add_warning("controls_fixed", *row_key)
        builder.warnings += _build_circuit_warnings(circuit)
        elements = [element for kind in circuit.elements.values() for element in kind if element.is_enabled]
        loads = [load for load in circuit.elements.get("load", ()) if load.in_service]
        content = FileContent(
            {
                element.id: (element.kind, element.name)
                for element in elements
                if element.id not in row_keys and element.kind not in _METERS
            },
            demand_mw=circuit.take_column(loads, "kW").sum() / 1e3,
        )
    net = builder.build_net()
    store_fault_rates(net, fault_rates)
    profiles.store_profiles(net)
    return reconcile_import(net, content)


def _add_buses(
    circuit: Circuit,
    builder: NetBuilder,
    bus_aliases: Mapping[str, str],
    angles: Mapping[str, float],
    file: str,
) -> dict[str, int]:
    """Add the buses and return their indices. An unsupplied bus inherits its base voltage along a line."""
    lines = [line.buses for line in circuit.list_elements("line")] if 0 in circuit.bus_kv.values() else []
    while inherited_kv := {
        bus: max(circuit.bus_kv[end] for end in ends)
        for ends in lines
        for bus in ends
        if not circuit.bus_kv[bus] and any(circuit.bus_kv[end] for end in ends)
    }:
        circuit.bus_kv |= inherited_kv
    if unknown := [bus for bus, kv in circuit.bus_kv.items() if not kv]:
        message = f"the bus {unknown[0]!r} has no base voltage. Connect it, or give it one with SetkVBase."
        raise InputError(Problem(message, file))
    indices = {bus: builder.skip_index("bus") for bus in circuit.bus_kv}
    names = [bus for bus in indices if bus not in bus_aliases]
    positions = dict(zip(indices, circuit.read_coordinates(), strict=True))
    rounded_kv = {kv: round(kv, 9) for kv in set(circuit.bus_kv.values())}
    nominal_kv = [rounded_kv[circuit.bus_kv[bus]] for bus in names]
    columns: Columns = {"name": names, "origin_id": names, "vn_kv": nominal_kv}
    columns |= circuit.get_voltage_limits()
    columns["geo"] = [position and format_point(position) for position in map(positions.get, names)]
    solved_kv = np.array([circuit.solved_kv.get(bus, 0.0) for bus in names])
    if (is_energized := solved_kv > 0).any():
        columns["start_vm_pu"] = np.where(is_energized, solved_kv / nominal_kv, np.nan)
        columns["start_va_degree"] = np.where(
            is_energized, [angles.get(bus, np.nan) for bus in names], np.nan
        )
    builder.add_columns("bus", [indices[bus] for bus in names], columns)
    return indices | {bus: indices[other] for bus, other in bus_aliases.items()}


def _add_sources(
    circuit: Circuit, builder: NetBuilder, buses: Mapping[str, int]
) -> dict[str, tuple[str, int]]:
    """Add the sources at their solved voltage, which includes their impedance. Merge single-phase ones."""
    row_keys: dict[str, tuple[str, int]] = {}
    single_phase: dict[int, int] = {}
    for source in circuit.list_elements("vsource"):
        bus = buses[source.buses[0]]
        if source.phase_count == 1 and bus in single_phase:
            row_keys[source.id] = "ext_grid", single_phase[bus]
            continue
        kv = circuit.solved_kv.get(source.buses[0], math.nan)
        if not kv > 0:
            kv = circuit.get_number(source, "basekv") * circuit.get_number(source, "pu")
            kv *= SQRT_3 if source.phase_count == 1 else 1.0
        output = Injection(bus, 0.0, in_service=source.in_service, target_kv=kv)
        index = builder.add_unit("ext_grid", source.make_origin("source"), output)
        row_keys[source.id] = "ext_grid", index
        if source.phase_count == 1:
            single_phase[bus] = index
    return row_keys


def _add_shunts(
    circuit: Circuit, builder: NetBuilder, buses: Mapping[str, int]
) -> dict[str, tuple[str, int]]:
    """Add each capacitor and reactor with its admittance at balanced voltage, for any connection."""
    row_keys = {}
    for shunt in circuit.list_elements("capacitor", "reactor"):
        if len(set(shunt.buses)) > 1:
            continue
        y_siemens = 0j
        if shunt.in_service:
            nodes = np.concatenate([shunt.get_nodes(terminal) for terminal in range(len(shunt.buses))])
            voltages = np.where(np.isin(nodes, PHASES), np.exp(-2j * math.pi / 3 * nodes), 0)
            y_siemens = complex(voltages.conj() @ circuit.read_admittance_matrices([shunt])[0] @ voltages) / 3
        row_keys[shunt.id] = (
            "shunt",
            builder.add_shunt(shunt.make_origin(), buses[shunt.buses[0]], y_siemens, shunt.in_service),
        )
    return row_keys


def _build_circuit_warnings(circuit: Circuit) -> list[CodedWarning]:
    warnings = []
    if count := sum(
        element.phase_count < 3 for element in circuit.list_elements("line", "transformer", "load")
    ):
        message = (
            f"The circuit has {format_count(count, 'element')} with fewer than three phases, "
            "and is studied as "
            "its balanced equivalent. A voltage or a current on one phase can be worse than the mean."
        )
        warnings.append(CodedWarning("balanced_equivalent", message))
    if not circuit.is_solved:
        message = (
            "OpenDSS finds no solution for the circuit, so its taps and capacitor steps may not be settled."
        )
        warnings.append(CodedWarning("source_not_solved", message))
    return warnings
