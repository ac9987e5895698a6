"""Add the loads, generators, PV systems and storage of an OpenDSS circuit to a net."""

import math
import re
from collections.abc import Mapping
from itertools import compress

import numpy as np

from gridrel.io.grids.building.builder import Columns, NetBuilder
from gridrel.io.grids.building.set_points import Injection
from gridrel.io.grids.opendss.circuit import Circuit
from gridrel.io.grids.opendss.elements import Element, build_label_columns
from gridrel.io.grids.opendss.load_shapes import ProfileCollector

# A Generator has no property for its energy source, so only its name or its shape's name can indicate it.
_TYPE_PATTERNS = {
    "PV": re.compile(r"(?<![a-z])pv|solar"),
    "WT": re.compile(r"wind(?:farm|park|gen|turbine|shape)?(?![a-z])|(?<![a-z])wtg?(?![a-z])"),
}
_WARNING_MESSAGES = {
    "duty_shape_unused": "These have only a duty shape, so their power is constant. Set daily or yearly",
    "reliability_weight_unused": "The RelWeight of these loads is not used, so every customer counts once",
}


def add_loads(
    circuit: Circuit, builder: NetBuilder, buses: Mapping[str, int], profiles: ProfileCollector
) -> None:
    """Add each load at its nominal power, with `LoadMult` and its growth in `scaling`."""
    if not (loads := circuit.list_elements("load")):
        return
    indices, power_kw = [builder.skip_index("load") for _ in loads], circuit.take_column(loads, "kW")
    solution = circuit.engine.Solution
    scaling = np.where([circuit.get_status(load) == "variable" for load in loads], solution.LoadMult(), 1.0)
    if year := solution.Year():
        scaling *= [_calculate_growth_factor(circuit, load, year) for load in loads]
    columns: Columns = {
        **build_label_columns(loads),
        "bus": [buses[load.buses[0]] for load in loads],
        "p_mw": power_kw / 1e3,
        "q_mvar": circuit.take_column(loads, "kvar") / 1e3,
        "scaling": scaling,
        "in_service": [load.in_service for load in loads],
    }
    if circuit.batches["load"].is_assigned("NumCust"):
        columns["customers"] = circuit.take_column(loads, "NumCust")
    has_shapes = any(any(circuit.get_texts("load", setting)) for setting in ("yearly", "daily", "duty"))
    for position, load in enumerate(loads) if has_shapes else ():
        if profile_name := profiles.add_profile(load, float(power_kw[position] * scaling[position])):
            if "profile" not in columns:
                columns["profile"] = [math.nan] * len(loads)
            columns["profile"][position] = profile_name
        else:
            _warn_of_duty_shape(circuit, builder, load, "load", indices[position])
    builder.add_columns("load", indices, columns)
    for index in compress(indices, circuit.take_column(loads, "model") != 1):
        builder.add_warning("voltage_dependence_ignored", "load", index)
    for index in compress(indices, circuit.take_column(loads, "RelWeight") != 1):
        builder.add_warning(
            "reliability_weight_unused", "load", index, _WARNING_MESSAGES["reliability_weight_unused"]
        )


def add_generators(
    circuit: Circuit, builder: NetBuilder, buses: Mapping[str, int], profiles: ProfileCollector
) -> None:
    """Add generators and PV systems. They inject a current and cannot energise an island."""
    for unit in circuit.list_elements("generator", "pvsystem"):
        output_mva, rating_kva = _get_output_mva(circuit, unit), circuit.get_number(unit, "kVA")
        if is_pv := unit.kind == "pvsystem":
            capacity_kw = min(
                circuit.get_number(unit, "Pmpp") * circuit.get_number(unit, "%Pmpp") / 100, rating_kva
            )
        else:
            capacity_kw = circuit.get_number(unit, "kW")
        index = builder.add_unit(
            "sgen",
            unit.make_origin("generator"),
            Injection(buses[unit.buses[0]], output_mva.real, output_mva.imag, unit.in_service),
            controllable=False,
            type="PV" if is_pv else _infer_generator_type(circuit, unit),
            sn_mva=rating_kva / 1e3,
            max_p_mw=capacity_kw / 1e3,
        )
        profile_name = profiles.add_profile(unit, output_mva.real * 1e3, capacity_kw if is_pv else math.inf)
        if profile_name:
            builder.rows["sgen"][index]["profile"] = profile_name
        else:
            _warn_of_duty_shape(circuit, builder, unit, "sgen", index)


def add_storage(circuit: Circuit, builder: NetBuilder, buses: Mapping[str, int]) -> None:
    """Add storage units with their reserve, efficiencies and inverter mode."""
    for unit in circuit.list_elements("storage"):
        output_mva, energy_mwh = _get_output_mva(circuit, unit), circuit.get_number(unit, "kWhrated") / 1e3
        limit_kw = circuit.get_number(unit, "kWrated") * circuit.get_number(unit, "%kWrated") / 100
        limit_mw = min(limit_kw, circuit.get_number(unit, "kVA")) / 1e3
        builder.add_row(
            "storage",
            unit.make_origin(),
            bus=buses[unit.buses[0]],
            p_mw=-output_mva.real,
            q_mvar=-output_mva.imag,
            min_p_mw=-limit_mw,
            max_p_mw=limit_mw,
            min_e_mwh=energy_mwh * circuit.get_number(unit, "%reserve") / 100,
            max_e_mwh=energy_mwh,
            soc_percent=circuit.get_number(unit, "%stored"),
            charge_efficiency_percent=circuit.get_number(unit, "%EffCharge"),
            discharge_efficiency_percent=circuit.get_number(unit, "%EffDischarge"),
            grid_forming=circuit.is_grid_forming(unit),
            in_service=unit.in_service,
        )


def _warn_of_duty_shape(
    circuit: Circuit, builder: NetBuilder, element: Element, table: str, index: int
) -> None:
    if circuit.get_text(element, "duty") and circuit.get_status(element) != "fixed":
        builder.add_warning("duty_shape_unused", table, index, _WARNING_MESSAGES["duty_shape_unused"])


def _calculate_growth_factor(circuit: Circuit, load: Element, year: int) -> float:
    """Return the growth up to `year`, from the load's growth shape or else `%growth`."""
    if not (shape_name := circuit.get_text(load, "growth")):
        return float((1 + circuit.engine.Solution.PctGrowth() / 100) ** (year - 1))
    years, factors = (circuit.query_numbers(f"growthshape.{shape_name}", name) for name in ("year", "mult"))
    # Each factor applies from its year until the next entry's.
    durations = np.diff(np.minimum([*years, year], year))
    return float(np.prod(np.power(factors, durations)))


def _infer_generator_type(circuit: Circuit, unit: Element) -> str | None:
    names = " ".join(
        [unit.name, *(circuit.get_text(unit, name) for name in ("yearly", "daily", "duty"))]
    ).lower()
    return next((unit_type for unit_type, pattern in _TYPE_PATTERNS.items() if pattern.search(names)), None)


def _get_output_mva(circuit: Circuit, unit: Element) -> complex:
    """Return the solved output, or the set point where that is exact or no solution applies."""
    is_constant = unit.kind == "generator" and circuit.get_number(unit, "model") == 1
    is_constant = is_constant and not circuit.get_number(unit, "DispValue")
    if circuit.is_solved and unit.in_service and not is_constant and not circuit.is_grid_forming(unit):
        return -circuit.read_solved_mva(unit)
    if unit.kind == "pvsystem":
        power_kw = min(
            circuit.get_number(unit, "Pmpp") * circuit.get_number(unit, "irradiance"),
            circuit.get_number(unit, "kVA"),
        )
    else:
        power_kw = circuit.get_number(unit, "kW")
    is_scaled = unit.kind == "generator" and circuit.get_status(unit) == "variable"
    factor = float(circuit.engine.Solution.GenMult()) if is_scaled else 1.0
    return complex(power_kw, circuit.get_number(unit, "kvar")) * factor / 1e3
