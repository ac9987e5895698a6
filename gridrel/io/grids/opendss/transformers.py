"""Import a bank of OpenDSS transformers as one three-phase transformer."""

import math
from collections.abc import Mapping
from statistics import fmean

from gridrel.io.grids.building.builder import NetBuilder
from gridrel.io.grids.building.equipment import SQRT_3, BranchEnd, Winding, build_limit_columns
from gridrel.io.grids.opendss.circuit import Circuit
from gridrel.io.grids.opendss.elements import Element

_DEFAULT_NORMHKVA_PER_KVA = 1.1


def add_transformer(
    circuit: Circuit, builder: NetBuilder, bank: list[Element], ends: Mapping[str, BranchEnd]
) -> tuple[str, int] | None:
    """Add a transformer bank with its units' total rating and mean taps. A centre tap is one winding."""
    first = bank[0]
    units = [unit for unit in bank if unit.kind == first.kind]
    if len(first.buses) > 3:
        return None
    mva = sum(circuit.get_numbers(unit, "kVAs")[0] for unit in units) / 1e3
    ratings_kva = [_get_rating_kva(circuit, unit) for unit in units]
    # An open delta passes sqrt(3) times one unit's rating.
    is_open_delta = len(units) == 2 and len(first.get_phases(first.buses[0])) == 2
    utilization = SQRT_3 / 2 if is_open_delta else 1.0
    scale = utilization * sum(ratings_kva) / 1e3 / circuit.get_numbers(first, "kVAs")[0]
    legs = _calculate_star_impedances(circuit, first)
    taps = list(map(fmean, zip(*(circuit.get_numbers(unit, "taps") for unit in units), strict=True)))
    no_load = (
        complex(circuit.get_number(first, "%noloadloss"), -abs(circuit.get_number(first, "%imag")))
        / 100
        * mva
    )
    windings: list[Winding] = []
    for bus in dict.fromkeys(first.buses):
        terminals = [index for index, terminal_bus in enumerate(first.buses) if terminal_bus == bus]
        kv = _infer_line_to_line_kv(
            circuit.get_numbers(first, "kVs")[terminals[0]], first, circuit.bus_kv[bus]
        )
        rating = circuit.get_numbers(first, "kVAs")[0 if len(terminals) > 1 else terminals[0]] * scale
        z_pu = sum(legs[index] for index in terminals) / len(terminals) ** 2 / mva
        y_pu = 0j if windings else no_load
        windings.append(Winding(ends[bus], kv, kv * taps[terminals[0]], z_pu, y_pu, rated_mva=rating))
    table, index = builder.add_transformer(first.make_origin("transformer"), windings)
    emergency_kva = (circuit.get_explicit_number(unit, "emerghkva") for unit in units)
    ratings = zip(ratings_kva, emergency_kva, strict=True)
    limits = [build_limit_columns([unit_ratings]) for unit_ratings in ratings]
    builder.rows[table][index] |= min(limits, key=lambda columns: sum(columns.values()))
    return table, index


def _get_rating_kva(circuit: Circuit, unit: Element) -> float:
    """Return the script's `normhkVA`, else the first winding's kVA, or infinity if it sets neither."""
    assignments = circuit.get_code_assignments(unit) | circuit.get_assignments(unit)
    nameplate_kva, normal_kva = circuit.get_numbers(unit, "kVAs")[0], circuit.get_number(unit, "normhkVA")
    if not math.isclose(normal_kva, _DEFAULT_NORMHKVA_PER_KVA * nameplate_kva, rel_tol=1e-4):
        return normal_kva
    if "normhkva" in assignments:  # A later kVA resets the engine's value to the default.
        return circuit.evaluate_number(assignments["normhkva"])
    return nameplate_kva if assignments.keys() & {"kva", "kvas"} else math.inf


def _calculate_star_impedances(circuit: Circuit, unit: Element) -> list[complex]:
    """Return the star-equivalent impedance of each winding, per unit of the first winding's rating."""
    # The engine solves with XSCArray, and does not update XHL when the script assigns that.
    hl, ht, lt = (*circuit.get_numbers(unit, "XSCArray"), 0.0, 0.0)[:3]
    x = [hl, 0.0] if len(unit.buses) == 2 else [(hl + ht - lt) / 2, (hl + lt - ht) / 2, (ht + lt - hl) / 2]
    return [complex(*parts) / 100 for parts in zip(circuit.get_numbers(unit, "%Rs"), x, strict=True)]


def _infer_line_to_line_kv(kv: float, unit: Element, bus_kv: float) -> float:
    """Return the line-to-line kV of a winding: phase-to-phase, phase-to-earth or split-phase, by `bus_kv`."""
    if unit.phase_count > 1:
        return kv
    return min((kv, kv * SQRT_3, kv * SQRT_3 / 2), key=lambda candidate: abs(candidate - bus_kv))
