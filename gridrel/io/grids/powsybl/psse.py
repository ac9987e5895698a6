"""Import the PSS/E data that PowSyBl's model omits, and count the records to check the import."""

import math
import re
from collections import Counter
from typing import Any

from gridrel.errors import CodedWarning
from gridrel.io.grids.building.builder import NetBuilder
from gridrel.io.grids.building.equipment import Origin, build_limit_columns
from gridrel.io.grids.building.set_points import Injection
from gridrel.io.grids.powsybl.psse_file import ISOLATED_BUS, LOAD_BUS, Record, get_device_circuit

_UNSUPPORTED_SECTIONS = {
    "impcor": "impedance correction tables",
    "ntermdc": "multi-terminal DC lines",
    "gne": "GNE devices",
    "indmach": "induction machines",
}
_RATING_FIELDS = {
    prefix: [f"{prefix}rate{number}" for number in "123"] for prefix in ("", "wdg1", "wdg2", "wdg3")
}
_SWITCH_TYPES = {1: "", 2: "CB", 3: "DS"}
# By the first character of a branch's circuit identifier.
_BRANCH_SWITCH_TYPES = {"@": "CB", "*": "DS"}
# A switch has no impedance, so a marked branch with more than this stays a line.
_MAX_SWITCH_IMPEDANCE_PU = 1e-3
# The values of WMOD for a wind or solar machine. The format does not distinguish the two.
_RENEWABLE_MODES = (1, 2, 3)
# PowSyBl's identifiers, such as "B7-G1" and "T-4-7-1", end with the machine's or the circuit's.
_BUS_ID = re.compile(r"B(\d+)|VL(\d+)_\d+")
_CIRCUIT_ID = re.compile(r"B\d+-G(.*)|[A-Za-z]+(?:-\d+){2,3}-(.*)")


class PsseCase:
    def __init__(self, records: dict[str, list[Record]]) -> None:
        self._records = records
        self._lines = {_get_line_id(branch): branch for branch in records["acline"]}
        self._buses = {int(_get_number(bus, "ibus")): bus for bus in self._records["bus"]}

    def complete_import(self, builder: NetBuilder) -> None:
        """Add bus numbers, voltage limits, circuit identifiers and all load components to `builder`."""
        names = Counter(map(_get_name, self._buses.values()))
        for row in builder.rows["bus"].values():
            match = _BUS_ID.fullmatch(row["origin_id"])
            if bus := match and self._buses.get(int(match[1] or match[2])):
                row["number"], row["in_service"] = (
                    int(_get_number(bus, "ibus")),
                    _get_number(bus, "ide") != ISOLATED_BUS,
                )
                row |= {field: int(_get_number(bus, field, 1)) for field in ("area", "zone")}
                # A station's buses often share its name.
                name = _get_name(bus)
                row["name"] = name if name and names[name] == 1 else f"{name} {row['number']}".strip()
                if 0 < _get_number(bus, "nvlo") < _get_number(bus, "nvhi"):
                    row["min_vm_pu"], row["max_vm_pu"] = _get_number(bus, "nvlo"), _get_number(bus, "nvhi")
        for table in ("line", "impedance", "trafo", "trafo3w", "gen"):
            for row in builder.rows[table].values():
                if match := _CIRCUIT_ID.fullmatch(row["origin_id"]):
                    row["circuit"] = (match[1] or match[2] or "").strip()
        for index, row in builder.rows["dcline"].items():
            if row["origin_id"].startswith("TwoTerminalDc"):
                sentence = "These converters' reactive power is that at the middle of their range of angles"
                builder.add_warning("converter_demand_estimated", "dcline", index, sentence)
        self._complete_lines(builder)
        self._add_emergency_ratings(builder)
        self._complete_machines(builder)
        self._complete_switched_shunts(builder)
        self._complete_loads(builder)
        if any(_get_number(case, "ic") for case in self._records["caseid"]):
            message = "The file has IC = 1, for changes to another case. It is read as a complete case."
            builder.warnings.append(CodedWarning("change_case", message))
        self._warn_of_missing_elements(builder)

    def set_power_factors(self, network: Any) -> None:
        """Set the power factors of line-commutated converters. PowSyBl's estimate, about 0.74, doubles their
        Q.
        """
        links = network.get_hvdc_lines().rename(index=str.strip)
        for record in self._records["twotermdc"]:
            if (key := f"TwoTerminalDc-{str(record['name']).strip()}") in links.index:
                link = links.loc[key]
                for side, end in (("1", "r"), ("2", "i")):
                    factor = _calculate_power_factor(record, end, link["target_p"])
                    network.update_lcc_converter_stations(
                        id=link[f"converter_station{side}_id"], power_factor=factor
                    )

    def get_switching_device_types(self) -> dict[str, str]:
        """Return the switch type of each switching device, by PowSyBl's line identifier."""
        return {
            _format_line_id(device, get_device_circuit(device)): (
                _SWITCH_TYPES.get(int(_get_number(device, "stype", 1)), "")
            )
            for device in self._records["sysswd"]
        }

    def find_breaker_branches(self) -> dict[str, str]:
        """Return the switch type of each branch that is marked as one, by PowSyBl's line identifier."""
        return {
            line_id: switch_type
            for line_id, branch in self._lines.items()
            if (switch_type := _BRANCH_SWITCH_TYPES.get(_get_identifier(branch, "ckt")[0]))
            and math.hypot(_get_number(branch, "rpu"), _get_number(branch, "xpu")) <= _MAX_SWITCH_IMPEDANCE_PU
            and len({_get_number(self._get_bus(branch, field), "baskv") for field in ("ibus", "jbus")}) == 1
        }

    def get_mva_rated_kinds(self) -> list[str]:
        """Return the branch kinds that are rated in MVA. A flag above 0 means a current expressed as MVA."""
        case = next(iter(self._records["caseid"]), {})
        flags = {"line": "nxfrat", "transformer": "xfrrat"}
        return [kind for kind, flag in flags.items() if _get_number(case, flag) <= 0]

    def disconnect_load_bus_machines(self, network: Any) -> None:
        """Disconnect the machines on type 1 buses, which PSS/E's load flow ignores."""
        machine_ids = {
            _get_machine_id(unit)
            for unit in self._get_in_service_records("generator")
            if self._is_on_load_bus(unit)
        }
        for identifier in network.get_generators(attributes=[]).index if machine_ids else ():
            if identifier.strip() in machine_ids:
                network.update_generators(id=identifier, connected=False)

    def calculate_demand_mw(self) -> float:
        return sum(_calculate_demand_mva(load).real for load in self._get_in_service_records("load"))

    def calculate_capacity_mw(self) -> float:
        return sum(
            _get_number(unit, "pt", 9999.0)
            for unit in self._get_in_service_records("generator")
            if not self._is_on_load_bus(unit)
        )

    def _get_bus(self, record: Record, field: str = "ibus") -> Record:
        return self._buses.get(abs(int(_get_number(record, field))), {})

    def _is_on_load_bus(self, unit: Record) -> bool:
        return _get_number(self._get_bus(unit), "ide", LOAD_BUS) == LOAD_BUS

    def _complete_lines(self, builder: NetBuilder) -> None:
        """Store LEN as `file_length`. It is not `length_km`, because the file does not state its unit."""
        for row in builder.rows["line"].values():
            if (length := _get_number(self._lines.get(row["origin_id"], {}), "len")) > 0:
                row["file_length"] = length

    def _add_emergency_ratings(self, builder: NetBuilder) -> None:
        """Read the second and third rating of each branch and winding."""
        records = {line_id: (branch, [""]) for line_id, branch in self._lines.items()}
        for record in self._records["transformer"]:
            buses = [
                f"{bus:.0f}" for field in ("ibus", "jbus", "kbus") if (bus := _get_number(record, field))
            ]
            prefixes = ["wdg1", "wdg2", "wdg3"] if len(buses) == 3 else ["wdg1"]
            records["-".join(("T", *buses, _get_identifier(record, "ckt")))] = record, prefixes
        for table in ("line", "impedance", "trafo", "trafo3w"):
            for row in builder.rows[table].values():
                record, prefixes = records.get(row["origin_id"], ({}, []))
                row |= build_limit_columns(
                    [[_get_number(record, field) for field in _RATING_FIELDS[prefix]] for prefix in prefixes]
                )

    def _complete_switched_shunts(self, builder: NetBuilder) -> None:
        """Set each to BINIT, as PSS/E does. PowSyBl rounds BINIT to the nearest step of the blocks."""
        shunts = {
            f"B{_get_number(shunt, 'ibus'):.0f}-SwSH{_get_identifier(shunt, 'shntid')}": shunt
            for shunt in self._records["swshunt"]
        }
        for row in builder.rows["shunt"].values():
            if shunt := shunts.get(row["origin_id"]):
                row |= {"q_mvar": 0 - _get_number(shunt, "binit"), "step": 1, "max_step": 1}

    def _complete_machines(self, builder: NetBuilder) -> None:
        machines = {_get_machine_id(unit): unit for unit in self._records["generator"]}
        for index, row in builder.rows["gen"].items():
            if unit := machines.get(row["origin_id"]):
                if _get_number(unit, "wmod") in _RENEWABLE_MODES:
                    row["type"] = "WT"
                if self._is_on_load_bus(unit) and _get_number(unit, "stat", 1.0):
                    message = "These machines are on buses of type 1, so they are out of service"
                    builder.add_warning("machine_on_load_bus", "gen", index, message)

    def _get_in_service_records(self, section: str) -> list[Record]:
        return [record for record in self._records[section] if _get_number(record, "stat", 1.0)]

    def _complete_loads(self, builder: NetBuilder) -> None:
        loads = {
            f"B{int(_get_number(load, 'ibus'))}-L{str(load.get('loadid') or 1).strip()}": load
            for load in self._records["load"]
        }
        for index, row in builder.rows["load"].items():
            if load := loads.get(row["origin_id"]):
                demand_mva = _calculate_demand_mva(load)
                row["p_mw"], row["q_mvar"] = demand_mva.real, demand_mva.imag
                bus = self._get_bus(load)
                row |= {
                    field: int(_get_number(load, field, _get_number(bus, field, 1)))
                    for field in ("area", "zone")
                }
                if any(_get_number(load, part) for part in ("ip", "iq", "yp", "yq")):
                    builder.add_warning("voltage_dependence_ignored", "load", index)
                if _get_number(load, "dgenp") or _get_number(load, "dgenq"):
                    in_service = bool(row["in_service"] and _get_number(load, "dgenm"))
                    output = Injection(
                        row["bus"], _get_number(load, "dgenp"), _get_number(load, "dgenq"), in_service
                    )
                    builder.add_unit("sgen", Origin(f"{row['origin_id']}-DG"), output, controllable=False)

    def _warn_of_missing_elements(self, builder: NetBuilder) -> None:
        def count_rows(kind: str, *tables: str) -> int:
            return sum(
                row.get("file_kind", "") == kind for table in tables for row in builder.rows[table].values()
            )

        missing = [
            description for section, description in _UNSUPPORTED_SECTIONS.items() if self._records[section]
        ]
        if self._records["sub"] and not count_rows("switch", "switch") > len(self._records["sysswd"]) + len(
            self.find_breaker_branches()
        ):
            missing.append("the nodes and switches inside substations")
        branch_count = count_rows("line", "line", "impedance") + count_rows("switch", "switch")
        for description, file_count, imported_count in (
            ("loads", len(self._records["load"]), count_rows("", "load")),
            ("generators", len(self._records["generator"]), count_rows("generator", "gen")),
            (
                "lines and switching devices",
                len(self._records["acline"] + self._records["sysswd"]),
                branch_count,
            ),
            (
                "transformers",
                len(self._records["transformer"]),
                count_rows("transformer", "trafo", "trafo3w"),
            ),
            ("DC lines", len(self._records["twotermdc"] + self._records["vscdc"]), count_rows("", "dcline")),
            ("FACTS devices", len(self._records["facts"]), count_rows("compensator", "gen")),
        ):
            if imported_count < file_count:
                missing.append(f"{file_count - imported_count:,} of {file_count:,} {description}")
        if missing:
            message = f"The grid is studied without these parts of the file: {', '.join(missing)}."
            builder.warnings.append(CodedWarning("not_imported", message))


def _get_identifier(record: Record, field: str) -> str:
    return str(record.get(field) or "").rstrip() or "1"


def _get_line_id(branch: Record) -> str:
    return _format_line_id(branch, _get_identifier(branch, "ckt"))


def _get_machine_id(unit: Record) -> str:
    return f"B{_get_number(unit, 'ibus'):.0f}-G{_get_identifier(unit, 'machid')}"


def _get_name(bus: Record) -> str:
    return str(bus.get("name") or "").strip()


def _calculate_demand_mva(load: Record) -> complex:
    """Return the demand at nominal voltage. YQ is positive for a capacitive load."""
    pl, ql, ip, iq, yp, yq = (_get_number(load, part) for part in ("pl", "ql", "ip", "iq", "yp", "yq"))
    return complex(pl + ip + yp, ql + iq - yq)


def _calculate_power_factor(link: Record, end: str, p_mw: float) -> float:
    """Return the DC voltage over the ideal no-load voltage, given the delay angle and commutation drop."""
    kv = _get_number(link, "vschd")
    angle = math.radians(_get_number(link, f"anmx{end}") + _get_number(link, f"anmn{end}")) / 2
    if not kv > 0:
        return math.cos(angle)
    drop_kv = 3 / math.pi * _get_number(link, f"nb{end}") * _get_number(link, f"xc{end}") * abs(p_mw) / kv
    return math.cos(angle) * kv / (kv + drop_kv)


def _get_number(record: Record, field: str, default: float = 0.0) -> float:
    value = record.get(field)
    return default if value is None or value == "" or math.isnan(number := float(value)) else number


def _format_line_id(record: Record, circuit: str) -> str:
    """Return the identifier that PowSyBl gives the line between the buses of `record`."""
    return f"L-{_get_number(record, 'ibus'):.0f}-{_get_number(record, 'jbus'):.0f}-{circuit}"
