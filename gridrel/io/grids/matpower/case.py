"""Convert MATPOWER cases with pandapower's converter, keeping the indices of `from_mpc`."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandapower.converter.pypower import from_ppc
from pandapower.pypower.idx_brch import (
    BR_B,
    BR_R,
    BR_STATUS,
    BR_X,
    F_BUS,
    RATE_A,
    RATE_B,
    RATE_C,
    SHIFT,
    T_BUS,
    TAP,
)
from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_AREA, BUS_I, VA, VM
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, PG

from gridrel._core.text import format_count, format_name_list
from gridrel.errors import CodedWarning, InputError, Problem, raise_problems
from gridrel.grid.network.import_warnings import record_import_warnings
from gridrel.grid.network.topology import Net
from gridrel.io.grids.building.equipment import UNRATED, build_limit_columns
from gridrel.io.grids.matpower.mat_file import read_variables
from gridrel.io.grids.matpower.script import parse_script
from gridrel.io.grids.matpower.supplementary_data import (
    DCLINE_COLUMNS,
    add_dc_lines,
    add_dispatchable_loads,
    generate_unused_data_warnings,
)
from gridrel.io.grids.matpower.unit_types import read_unit_types
from gridrel.io.text import decode_text

Matrix = NDArray[np.float64]

_MIN_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "dcline": len(DCLINE_COLUMNS)}
_BUS_COLUMNS = {"gen": (GEN_BUS,), "branch": (F_BUS, T_BUS), "dcline": (0, 1)}
_MIN_IMPEDANCE_PU = 1e-7


def read_m(path: Path, data: bytes) -> Net:
    return _convert_case(parse_script(decode_text(data, str(path)), str(path)), path)


def read_mat(path: Path, data: bytes) -> Net:
    variables = read_variables(data, str(path))
    cases = [value for value in variables.values() if isinstance(value, dict) and "bus" in value]
    if len(cases) > 1 and "mpc" not in variables:
        raise InputError(Problem("it holds several cases. Name the right one mpc.", str(path)))
    return _convert_case(variables.get("mpc", cases[0] if cases else variables), path)


def _convert_case(fields: Mapping[str, Any], path: Path) -> Net:
    """Build a net from the fields of a case, with the labels and data that the converter omits."""
    case = _validate_case(fields, str(path))
    warnings = [*generate_unused_data_warnings(fields, case), *_fill_base_voltages(case["bus"])]
    warnings += _clamp_impedances(case["branch"])
    case.setdefault("bus_name", case["bus"][:, BUS_I].astype(np.int64).astype(str).astype(object))
    keeps_numbers = str(np.squeeze(fields.get("keep_bus_numbers", 0))) in ("1", "1.0", "True", "true")
    if not keeps_numbers:
        for matrix, columns in {"bus": (BUS_I,), **_BUS_COLUMNS}.items():
            case[matrix][:, columns] -= 1
    unit_types = read_unit_types(fields, len(case["gen"]), str(path))
    unit_order = _sort_in_service_units_first(case)
    branch_labels = _build_branch_labels(case["bus"], case["branch"])
    _convert_transformer_parameters(case["bus"], case["branch"], case["baseMVA"])
    ratings = case["branch"][:, [RATE_A, RATE_B, RATE_C]]
    rows = np.flatnonzero(ratings[:, 1:].max(axis=1, initial=0) > ratings[:, 0])
    limits = pd.DataFrame([build_limit_columns([values]) for values in ratings[rows].tolist()], index=rows)
    branch_labels = branch_labels.join(limits)
    is_unrated = (case["branch"][:, RATE_A] == 0) & (branch_labels["file_kind"] == "transformer").to_numpy()
    case["branch"][is_unrated, RATE_A] = UNRATED
    net = from_ppc(case)
    net.name = path.parent.resolve().name if path.stem == "grid" else path.stem
    if keeps_numbers:
        net.load.index = net.load["bus"].to_numpy(np.int64)
    lookups = net.pop("_from_ppc_lookups")
    net.bus["number"] = net.bus.index + (0 if keeps_numbers else 1)
    net.bus["area"] = case["bus"][:, BUS_AREA].astype(np.int64)
    if case["bus"][:, VA].any():  # A case that is not solved has 0 for every angle.
        net.bus["start_vm_pu"] = np.where(case["bus"][:, VM] > 0, case["bus"][:, VM], np.nan)
        net.bus["start_va_degree"] = case["bus"][:, VA]
    _write_labels(
        net, lookups["branch"], branch_labels.assign(rating_unit="mva"), ("line", "trafo", "impedance")
    )
    unit_labels = _build_unit_labels(case["gen"], unit_order)
    if unit_types.any():
        unit_labels["type"] = unit_types[unit_order]
    _write_labels(net, lookups["gen"], unit_labels, ("ext_grid", "gen", "sgen"))
    _write_labels(net, lookups["gen"], pd.DataFrame({"p_mw": case["gen"][:, PG]}), ("ext_grid",))
    # The converter omits these two columns for impedances.
    is_impedance = (lookups["branch"]["element_type"] == "impedance").to_numpy()
    net.impedance["in_service"] = case["branch"][is_impedance, BR_STATUS] != 0
    if "branch_name" in case:
        net.impedance["name"] = case["branch_name"][is_impedance]
    is_line = (lookups["branch"]["element_type"] == "line").to_numpy()
    net.line.loc[is_unrated[is_line], "max_i_ka"] = UNRATED
    add_dc_lines(net, case["dcline"])
    record_import_warnings(net, [*warnings, *add_dispatchable_loads(net)])
    return net


def _fill_base_voltages(buses: Matrix) -> Iterator[CodedWarning]:
    """Replace a baseKV of 0 in place. A per-unit case needs none, but pandapower stores ohms."""
    is_missing = buses[:, BASE_KV] == 0
    kv = 1.0
    while kv in buses[:, BASE_KV]:  # A branch to a bus that has a voltage must not become a line.
        kv += 0.001
    buses[is_missing, BASE_KV] = kv
    if is_missing.any():
        message = (
            f"baseKV is 0 at {format_count(int(is_missing.sum()), 'bus', 'buses')}, so {kv:g} kV is assumed. "
            "Results in per unit and MW do not depend on that, but built-in failure data take the lines for "
            "distribution lines."
        )
        yield CodedWarning("per_unit_grid", message)


def _clamp_impedances(branches: Matrix) -> Iterator[CodedWarning]:
    """Raise near-zero impedances in place. They model closed switches, and prevent convergence."""
    z_pu = np.hypot(branches[:, BR_R], branches[:, BR_X])
    rows = np.flatnonzero((z_pu > 0) & (z_pu < _MIN_IMPEDANCE_PU))
    branches[rows, BR_X] = _MIN_IMPEDANCE_PU
    if len(rows):
        numbers = format_name_list([str(row + 1) for row in rows])
        message = (
            f"Branches with near-zero reactance were given {_MIN_IMPEDANCE_PU:g} per unit: rows {numbers}."
        )
        yield CodedWarning("zero_reactance", message)


def _validate_case(fields: Mapping[str, Any], file: str) -> dict[str, Any]:
    """Return validated copies of the matrices and names in `fields`."""
    if missing := [name for name in ("baseMVA", "bus", "gen", "branch") if name not in fields]:
        raise InputError(Problem(f"this is not a MATPOWER case: it has no {', '.join(missing)}.", file))
    base = pd.to_numeric(np.ravel(fields["baseMVA"]), errors="coerce")
    case: dict[str, Any] = {"baseMVA": float(base[0]) if len(base) == 1 else np.nan}
    if not 0 < case["baseMVA"] < np.inf:
        raise InputError(Problem(f"baseMVA is {case['baseMVA']:g}. It must be a number above 0.", file))
    for name, min_columns in _MIN_COLUMNS.items():
        matrix = np.array(np.real(fields.get(name, ())), float, ndmin=2)
        case[name] = matrix = matrix if matrix.size else np.empty((0, min_columns))
        if matrix.shape[1] < min_columns:
            raise InputError(Problem(f"{name} has {matrix.shape[1]} columns and needs {min_columns}.", file))
        if len(names := _parse_names(fields.get(f"{name}_name", ()), len(matrix))) == len(matrix) > 0:
            case[f"{name}_name"] = names
    raise_problems(Problem(message, f"{file}, {row}") for row, message in _find_bus_number_problems(case))
    return case


def _parse_names(cells: Any, count: int) -> NDArray[np.object_]:
    """Return one name per row of `cells`. If a row has several columns, the first is the name."""
    rows = [cells] if isinstance(cells, str) else list(cells)
    if len(rows) == 1 and count > 1:
        rows = list(np.ravel(rows[0]))
    if count == 1:
        rows = rows[:1]
    first_cells = [row if isinstance(row, str) else next(iter(np.ravel(row)), None) for row in rows]
    return np.array([str(cell).strip() if isinstance(cell, str) else None for cell in first_cells], object)


def _find_bus_number_problems(case: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    buses = case["bus"][:, BUS_I]
    for row in np.flatnonzero(~((buses >= 0) & (buses < 2**31) & (buses % 1 == 0))):
        yield f"bus row {row + 1}", f"the bus number {buses[row]:g} must be an integer from 1 to 2^31."
    for row in np.flatnonzero(pd.Index(buses).duplicated()):
        yield f"bus row {row + 1}", f"an earlier row has the bus number {buses[row]:.0f} too."
    for name, columns in _BUS_COLUMNS.items():
        ends = case[name][:, columns]
        for row, column in np.argwhere(~np.isin(ends, buses)):
            yield f"{name} row {row + 1}", f"there is no bus {ends[row, column]:.15g}."


def _sort_in_service_units_first(case: dict[str, Any]) -> NDArray[np.int64]:
    """Move an in-service unit to the first row of each bus, and return the permutation.

    The converter assigns a bus's voltage control to its first unit, even if that is out of service.
    """
    units = case["gen"]
    is_off = ~(units[:, GEN_STATUS] > 0)
    order = np.arange(len(units))
    for bus in np.unique(units[is_off, GEN_BUS]):
        bus_units = np.flatnonzero(units[:, GEN_BUS] == bus)
        first, first_in_service = bus_units[0], bus_units[np.argmin(is_off[bus_units])]
        order[[first, first_in_service]] = first_in_service, first
    for name in case.keys() & {"gen", "gen_name"}:
        case[name] = case[name][order]
    return order


def _build_branch_labels(buses: Matrix, branches: Matrix) -> pd.DataFrame:
    """Label the branches. A transformer has a ratio (even 1), a phase shift, or two nominal voltages."""
    ends = branches[:, [F_BUS, T_BUS]]
    kv = buses[pd.Index(buses[:, BUS_I]).get_indexer(ends.ravel()), BASE_KV].reshape(-1, 2)
    is_transformer = (branches[:, TAP] != 0) | (branches[:, SHIFT] != 0) | (kv[:, 0] != kv[:, 1])
    circuit = pd.DataFrame(np.sort(ends)).groupby([0, 1]).cumcount() + 1
    kind = np.where(is_transformer, "transformer", "line")
    return pd.DataFrame({"file_kind": kind, "circuit": circuit.astype(str), "file_order": circuit.index + 1})


def _build_unit_labels(units: Matrix, order: NDArray[np.int64]) -> pd.DataFrame:
    labels = pd.DataFrame({"file_kind": "generator", "file_order": order + 1})
    rank_in_bus = labels["file_order"].groupby(units[:, GEN_BUS]).rank()
    return labels.assign(circuit=rank_in_bus.astype(int).astype(str))


def _write_labels(net: Net, lookup: pd.DataFrame, labels: pd.DataFrame, tables: tuple[str, ...]) -> None:
    for table in tables:
        is_in_table = (lookup["element_type"] == table).to_numpy()
        rows = labels[is_in_table].set_axis(lookup["element"][is_in_table].astype(np.int64))
        for column in labels:
            net[table][column] = rows[column].reindex(net[table].index)


def _convert_transformer_parameters(buses: Matrix, branches: Matrix, base_mva: float) -> None:
    """Convert the transformer parameters in place to the form that the converter assumes.

    It puts each tap at the high-voltage end, makes any susceptance inductive, and interprets pi-section
    values as T-section values.
    """
    branches[branches[:, TAP] == 0, TAP] = 1
    ratio = branches[:, TAP].copy()
    is_transformer = (ratio != 1) | (branches[:, SHIFT] != 0)
    start, end = (pd.Index(buses[:, BUS_I]).get_indexer(branches[:, column]) for column in (F_BUS, T_BUS))
    is_charging = is_transformer & (branches[:, BR_B] > 0)
    half_mvar = np.where(is_charging & (branches[:, BR_STATUS] != 0), branches[:, BR_B] * base_mva / 2, 0.0)
    np.add.at(buses[:, BS], start, half_mvar / ratio**2)
    np.add.at(buses[:, BS], end, half_mvar)
    branches[is_charging, BR_B] = 0
    # The T section's conductance, -r b^2 / 4, is neglected.
    z = branches[:, BR_R] + 1j * branches[:, BR_X]
    factor = np.where(is_transformer, 1 + 1j * branches[:, BR_B] * z / 4, 1)
    branches[:, BR_R], branches[:, BR_X] = (z / factor).real, (z / factor).imag
    branches[:, BR_B] *= factor.real
    reversed_rows = np.flatnonzero(is_transformer & (buses[start, BASE_KV] < buses[end, BASE_KV]))
    branches[np.ix_(reversed_rows, [F_BUS, T_BUS])] = branches[np.ix_(reversed_rows, [T_BUS, F_BUS])]
    branches[np.ix_(reversed_rows, [BR_R, BR_X])] *= ratio[reversed_rows, None] ** 2
    branches[reversed_rows, BR_B] /= ratio[reversed_rows] ** 2
    branches[reversed_rows, TAP] = 1 / ratio[reversed_rows]
    branches[reversed_rows, SHIFT] *= -1
