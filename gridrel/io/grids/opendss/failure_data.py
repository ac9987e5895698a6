"""Convert a script's `faultrate`, `pctperm` and `repair` to the net's failure table."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gridrel.errors import CodedWarning
from gridrel.grid.network.topology import Net
from gridrel.grid.outages.defaults import get_built_in_data
from gridrel.grid.outages.storage import FAILURE_TABLE, store_rows
from gridrel.io.grids.building.builder import NetBuilder
from gridrel.io.grids.opendss.circuit import TRANSFORMER_KINDS, Circuit
from gridrel.io.grids.opendss.elements import Element
from gridrel.io.grids.opendss.line_data import get_km_per_unit, parse_km_per_unit
from gridrel.io.grids.opendss.solution import PROTECTION_KINDS
from gridrel.io.grids.opendss.supply_tree import SupplyEdge

# A table of the net and an index in it.
type RowKey = tuple[str, int]

_PROPERTIES = {"faultrate", "pctperm", "repair"}
_WARNING_MESSAGES = {
    "failure_data_from_line_code": "These take faultrate, pctperm or repair from their line code, which "
    "OpenDSS's RelCalc ignores",
    "failure_data_incomplete": "The script sets only some of faultrate, pctperm and repair for these. A "
    "missing faultrate is the built-in rate. A missing pctperm is 100 for a transformer, and its missing "
    "repair the built-in time. Other branches take those two from OpenDSS's defaults",
    "temporary_faults_omitted": "No reclosing device clears faults on these, so their temporary faults "
    "(100 - pctperm) are omitted, as in OpenDSS's RelCalc. Set temporary_rate_per_year to count them",
}


class FaultRates(NamedTuple):
    """Faults per year and the repair time of one element. NaN stands for the built-in value."""

    permanent: float
    temporary: float
    repair_hours: float


def read_fault_rates(
    circuit: Circuit,
    builder: NetBuilder,
    edges: Sequence[SupplyEdge],
    row_keys: Mapping[str, RowKey],
    buses: Mapping[str, int],
) -> dict[RowKey, list[FaultRates]]:
    """Return the rates that the script sets, by row of the net. A bank has one entry for each member."""
    downstream_buses = {edge.branch: edge.downstream_bus for edge in edges}
    devices = {
        circuit.get_text(device, "SwitchedObj").lower(): device
        for device in circuit.list_elements(*PROTECTION_KINDS)
        if device.is_enabled
    }
    reclosed_branches = set(_find_reclosed_branches(circuit, edges, devices))
    rates_by_row: dict[RowKey, list[FaultRates]] = defaultdict(list)
    branches = circuit.series_branches
    lengths = circuit.get_column("line", "length") if "line" in circuit.elements else []
    all_data = circuit.map_distinct(partial(_read_branch_data, circuit), branches, sorted(_PROPERTIES))
    for branch, data in zip(branches, all_data, strict=True):
        if data is None or not (row_key := row_keys.get(branch.id)):
            continue
        (permanent, temporary, repair_hours), warning_codes = data
        if branch.kind == "line":
            permanent, temporary = permanent * (length := lengths[branch.order - 1]), temporary * length
        for code in warning_codes:
            _add_warning(builder, code, row_key)
        if temporary and branch not in reclosed_branches:
            if temporary > 0:
                _add_warning(builder, "temporary_faults_omitted", row_key)
            temporary = 0.0
        if row_key[0] == "switch" and branch.id in devices and branch in downstream_buses and permanent > 0:
            # The device clears a fault on its own Line object, so that fault is on its load side.
            row_key = "bus", buses[downstream_buses[branch]]
        rates_by_row[row_key].append(FaultRates(permanent, temporary, repair_hours))
    rates_by_row |= _read_source_rates(circuit, edges, row_keys)
    if _has_fault_rates(rates_by_row):
        message = (
            "The script has its own failure data, so buses and switches have no built-in rate, and a source "
            "fails only at its EnergyMeter's Int_Rate, as in OpenDSS. A failure table can override that."
        )
        builder.warnings.append(CodedWarning("script_failure_data", message))
    return rates_by_row


def store_fault_rates(net: Net, rates_by_row: Mapping[RowKey, Sequence[FaultRates]]) -> None:
    """Write the rates to `net.failure_data`. A bank has the total rate and the mean repair time."""
    records: list[dict[str, Any]] = []
    if _has_fault_rates(rates_by_row):
        records += [
            {"element": table, "failure_rate_per_year": 0.0} for table in ("bus", "switch", "ext_grid")
        ]
    defaults = {
        table: dict(
            zip(net[table].index, np.column_stack(get_built_in_data(net, table)).tolist(), strict=True)
        )
        for table in {table for table, _ in rates_by_row}
    }
    for (table, index), members in rates_by_row.items():
        default_rate, default_hours = defaults[table][index]
        total_rate = downtime = temporary_rate = 0.0
        for permanent, temporary, repair_hours in reversed(members):
            rate = default_rate / len(members) if math.isnan(permanent) else permanent
            hours = default_hours if math.isnan(repair_hours) else repair_hours
            total_rate += rate
            downtime += rate * hours
            temporary_rate += temporary
        records.append(
            {
                "element": table,
                "element_index": index,
                "failure_rate_per_year": total_rate,
                "repair_hours": downtime / total_rate if total_rate and len(members) > 1 else hours,
                "temporary_rate_per_year": temporary_rate or None,
            }
        )
    if records:
        store_rows(net, FAILURE_TABLE, records)


def _add_warning(builder: NetBuilder, code: str, row_key: RowKey) -> None:
    builder.add_warning(code, *row_key, _WARNING_MESSAGES[code])


def _read_branch_data(circuit: Circuit, branch: Element) -> tuple[FaultRates, list[str]] | None:
    """Return one branch's rates and warning codes, or None if the script gives it no failure data."""
    branch_properties = _PROPERTIES & circuit.get_assignments(branch).keys()
    code_properties = (_PROPERTIES & circuit.get_code_assignments(branch).keys()) - branch_properties
    if not (branch_properties or code_properties):
        return None
    rates = _read_branch_rates(circuit, branch, branch_properties, code_properties)
    codes = ["failure_data_from_line_code"] if code_properties else []
    if branch_properties | code_properties != _PROPERTIES and rates[:2] != (0, 0):
        codes.append("failure_data_incomplete")
    return rates, codes


def _read_branch_rates(
    circuit: Circuit, branch: Element, branch_properties: set[str], code_properties: set[str]
) -> FaultRates:
    """Read one branch's rates. Those of a line are per unit of its length."""
    code_assignments = circuit.get_code_assignments(branch)
    values = {name: circuit.get_number(branch, name) for name in _PROPERTIES}
    if branch.kind in TRANSFORMER_KINDS:  # The engine's defaults are 0, which would cancel `faultrate`.
        values |= {
            name: value
            for name, value in (("pctperm", 100.0), ("repair", math.nan))
            if name not in branch_properties
        }
    values |= {name: circuit.evaluate_number(code_assignments[name]) for name in code_properties}
    if "faultrate" not in branch_properties | code_properties:
        return FaultRates(
            math.nan, 0.0, values["repair"] if "repair" in branch_properties | code_properties else math.nan
        )
    rate = values["faultrate"]
    if "faultrate" in code_properties and (
        code_unit_km := parse_km_per_unit(code_assignments.get("units", ""))
    ):
        rate *= (get_km_per_unit(circuit, branch) or code_unit_km) / code_unit_km
    return FaultRates(rate * values["pctperm"] / 100, rate * (1 - values["pctperm"] / 100), values["repair"])


def _find_reclosed_branches(
    circuit: Circuit, edges: Sequence[SupplyEdge], devices: Mapping[str, Element]
) -> Iterator[Element]:
    """Yield the branches whose nearest upstream protective device recloses."""
    if not any(map(circuit.get_reclose_seconds, devices.values())):
        return
    is_reclosed: dict[str, bool] = {}
    for _, branch, upstream_bus, downstream_bus in edges:
        is_branch_reclosed = is_bus_reclosed = is_reclosed.get(upstream_bus, False)
        if device := devices.get(branch.id):
            is_bus_reclosed = bool(circuit.get_reclose_seconds(device))
            if circuit.get_switched_bus(device, branch) == upstream_bus:
                is_branch_reclosed = is_bus_reclosed
        is_reclosed.setdefault(downstream_bus, is_bus_reclosed)
        if is_branch_reclosed:
            yield branch


def _read_source_rates(
    circuit: Circuit, edges: Sequence[SupplyEdge], row_keys: Mapping[str, RowKey]
) -> dict[RowKey, list[FaultRates]]:
    """Return, by source, the `Int_Rate` and `Int_Duration` of the nearest meter that has a rate."""
    meters = {
        circuit.get_text(meter, "element").lower(): meter
        for meter in circuit.list_elements("energymeter")
        if meter.is_enabled and circuit.get_number(meter, "Int_Rate") > 0
    }
    return {
        row_keys[edge.source.id]: [
            FaultRates(
                circuit.get_number(meter, "Int_Rate"),
                0.0,
                circuit.get_number(meter, "Int_Duration") or math.nan,
            )
        ]
        for edge in reversed(edges)
        if (meter := meters.get(edge.branch.id))
    }


def _has_fault_rates(rates_by_row: Mapping[RowKey, Sequence[FaultRates]]) -> bool:
    return any(member.permanent > 0 for members in rates_by_row.values() for member in members)
