"""Read the length unit, current ratings and construction type that a script gives its branches."""

import math
from typing import NamedTuple

from gridrel.io.grids.building.equipment import Row, build_limit_columns
from gridrel.io.grids.opendss.circuit import Circuit
from gridrel.io.grids.opendss.elements import Element

# The engine recognises a unit by its first two letters, and so reads "meters" and "feet" too.
_KM_PER_UNIT = {
    "mi": 1.609344,
    "kf": 0.3048,
    "km": 1.0,
    "m": 1e-3,
    "me": 1e-3,
    "ft": 3.048e-4,
    "fe": 3.048e-4,
    "in": 2.54e-5,
    "cm": 1e-5,
    "mm": 1e-6,
}
_DEFAULT_NORMAMPS = 400.0
_CABLE_PROPERTIES = {"cncable", "cncables", "tscable", "tscables"}


class LineData(NamedTuple):
    """What a line or a bank of lines has besides its buses, length and impedance."""

    km_per_unit: float | None
    limit_ka: float
    columns: Row


def read_line_data(circuit: Circuit, bank: list[Element]) -> LineData:
    first = bank[0]
    limit_ka = min(get_rating_ka(circuit, member) for member in bank)
    emergency_ka = min(circuit.get_explicit_number(member, "emergamps") for member in bank) / 1e3
    columns = {
        "df": count_phases(bank) / 3,
        "std_type": circuit.get_text(first, "linecode") or None,
        "type": _get_line_type(circuit, first),
    }
    return LineData(
        get_km_per_unit(circuit, first), limit_ka, columns | build_limit_columns([(limit_ka, emergency_ka)])
    )


def count_phases(bank: list[Element]) -> int:
    return min(sum(len(member.get_phases(member.buses[0])) for member in bank), 3) or 3


def parse_km_per_unit(unit: str) -> float | None:
    """Return the length of `unit` in km, or None for "none" and for an empty string."""
    return _KM_PER_UNIT.get(unit.lower()[:2])


def get_km_per_unit(circuit: Circuit, line: Element) -> float | None:
    """Return the line's length unit in km: its own, else its line code's, else metres with a geometry."""
    assignments = circuit.get_assignments(line)
    units = (
        circuit.get_text(line, "units"),
        assignments.get("units", ""),
        circuit.get_code_assignments(line).get("units", "") if "linecode" in assignments else "",
        "m" if assignments.keys() & {"geometry", "spacing"} else "",
    )
    return next(filter(None, map(parse_km_per_unit, units)), None)


def get_rating_ka(circuit: Circuit, branch: Element) -> float:
    """Return the `normamps` of a line, reactor or capacitor in kA, or infinity if the script sets none."""
    amperes, assignments = circuit.get_number(branch, "normamps"), circuit.get_assignments(branch)
    # Conductor data have no default rating, so a value that comes from them is the script's.
    is_inherited = branch.kind == "line" and (
        amperes != _DEFAULT_NORMAMPS
        or "normamps" in circuit.get_code_assignments(branch)
        or bool(assignments.keys() & {"geometry", "spacing"})
    )
    if not is_inherited or amperes <= 0:
        # A later line code resets the engine's value to the default.
        amperes = circuit.evaluate_number(assignments.get("normamps", "0"))
    return amperes / 1e3 if amperes > 0 else math.inf


def _get_line_type(circuit: Circuit, line: Element) -> str | None:
    """Return "cs" for a cable, "ol" for an overhead line, or None if the script does not specify it."""
    assignments = circuit.get_code_assignments(line) | circuit.get_assignments(line)
    line_type = assignments.get("linetype", "").lower()
    if line_type.startswith("ug") or assignments.keys() & _CABLE_PROPERTIES:
        return "cs"
    return "ol" if line_type == "oh" else None
