"""Convert PowSyBl's network model to a pandapower net.

Buses are those of the bus-breaker view. Tables and indices are those of pandapower's converter, followed by
the elements that it omits.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gridrel._core.text import format_count
from gridrel.errors import CodedWarning
from gridrel.io.grids.building.builder import NetBuilder
from gridrel.io.grids.building.equipment import (
    MIN_TEMPORARY_SECONDS,
    NO_LIMIT,
    SQRT_3,
    BranchEnd,
    Origin,
    PiSection,
    TapChanger,
    TemporaryLimit,
    Winding,
    convert_limit_to_nan,
)
from gridrel.io.grids.building.reconcile import FileContent
from gridrel.io.grids.building.set_points import Injection
from gridrel.io.grids.powsybl.element_order import ElementOrder

Element = dict[str, Any]
# An element's identifier, and the suffix of one of its sides.
type EndKey = tuple[str, str]

_SWITCH_TYPES = {"BREAKER": "CB", "DISCONNECTOR": "DS", "LOAD_BREAK_SWITCH": "LBS"}
_UNIT_TYPES = {"WIND": "WT", "SOLAR": "PV", "HYDRO": "hydro", "NUCLEAR": "nuclear"}
_END_COLUMNS = {
    side: (f"bus_breaker_bus{side}_id", f"connected{side}", f"node{side}") for side in ("", *"123")
}
_NO_LIMITS = math.inf, math.inf
_SIDES = {"ONE": "1", "TWO": "2", "THREE": "3"}
# Containers, and objects that are imported as part of another element.
_NOT_EQUIPMENT = {
    *("NETWORK", "SUBSTATION", "VOLTAGE_LEVEL", "AREA", "BUS", "BUSBAR_SECTION", "GROUND"),
    *("SWITCH", "TIE_LINE", "HVDC_CONVERTER_STATION"),
}
_TERMINAL_COLUMNS = "name voltage_level_id node bus_breaker_bus_id connected"
_REGULATION_COLUMNS = (
    "regulating regulation_mode regulation_value regulated_bus_id local_target_v local_target_q"
)
_SOURCE_COLUMNS = f"{_TERMINAL_COLUMNS} {_REGULATION_COLUMNS} min_q_at_target_p max_q_at_target_p"
# With `all_attributes`, these tables would be slow to read or would warn of deprecated columns.
_COLUMNS = {
    "substations": "name",
    "voltage_levels": "name substation_id nominal_v low_voltage_limit high_voltage_limit",
    "buses": "v_angle synchronous_component",
    "bus_breaker_view_buses": "name voltage_level_id bus_id v_mag v_angle",
    "lines": "name r x g1 b1 g2 b2 node1 node2 bus_breaker_bus1_id bus_breaker_bus2_id connected1 connected2",
    "loads": f"{_TERMINAL_COLUMNS} p0 q0",
    "generators": f"{_SOURCE_COLUMNS} bus_id energy_source target_p min_p max_p rated_s reactive_limits_kind",
    "batteries": f"{_TERMINAL_COLUMNS} target_p local_target_q min_p max_p",
    "shunt_compensators": f"{_TERMINAL_COLUMNS} g b section_count max_section_count regulating",
    "static_var_compensators": f"{_TERMINAL_COLUMNS} {_REGULATION_COLUMNS} b_min b_max",
    "vsc_converter_stations": f"{_SOURCE_COLUMNS} loss_factor",
    "ratio_tap_changers": "tap low_tap high_tap regulating regulation_mode regulation_value "
    "regulating_bus_id target_deadband",
}


class NetworkImporter:
    """Adds the elements of a PowSyBl network to `builder`.

    If `ratings_at_nominal_kv`, the rated voltages of the model's transformers include a fixed tap.

    `switches` has the types of the lines that stand for switches, by their identifiers. `breaker_branches`
    has the same for those that the file lists among its lines, which leave a gap in the line indices.
    `mva_rated_kinds` has "line" or "transformer" if their current limits were converted from MVA at
    nominal voltage.
    """

    def __init__(
        self,
        network: Any,
        builder: NetBuilder,
        *,
        ratings_at_nominal_kv: bool = False,
        switches: Mapping[str, str] | None = None,
        breaker_branches: Mapping[str, str] | None = None,
        mva_rated_kinds: Collection[str] = (),
    ) -> None:
        self._network, self._tables = network, dict[str, pd.DataFrame]()
        self._order = ElementOrder(
            *map(self._read_table, ("substations", "voltage_levels", "bus_breaker_view_buses"))
        )
        self._ratings_at_nominal_kv = ratings_at_nominal_kv
        self._mva_rated_kinds = mva_rated_kinds
        self.builder = builder
        self._levels = self._get_rows("voltage_levels")
        self._limits, self._temporary_limits = self._read_limits()
        self._buses: dict[str, int] = {}
        self._add_buses()
        self._add_generators()
        self._add_lines(switches or {}, breaker_branches or {})
        self._add_transformers()
        self._add_boundary_lines()
        self._add_switches()
        self._add_breaker_branches(breaker_branches or {})
        self._add_loads_and_batteries()
        self._add_compensators()
        self._add_dc_links()

    def summarize_content(self) -> FileContent:
        kinds = self._network.get_identifiables()["type"]
        kinds = kinds[~kinds.isin(_NOT_EQUIPMENT)]
        labels = {kind: (kind.lower().replace("_", " "), "") for kind in kinds.unique()}
        loads, units = self._read_table("loads"), self._read_table("generators")
        return FileContent(
            equipment=dict(
                zip(map(str.strip, kinds.index.tolist()), kinds.map(labels).tolist(), strict=True)
            ),
            rated={key.strip() for key, _ in self._limits},
            demand_mw=loads.loc[loads["connected"], "p0"].sum(),
            capacity_mw=units.loc[units["connected"] & (units["max_p"] < NO_LIMIT), "max_p"].sum(),
        )

    def _read_table(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            options = {"attributes": _COLUMNS[name].split()} if name in _COLUMNS else {"all_attributes": True}
            self._tables[name] = getattr(self._network, f"get_{name}")(**options)
        return self._tables[name]

    def _get_table(self, name: str) -> pd.DataFrame:
        return self._order.sort_table(name, self._read_table(name))

    def _get_rows(self, name: str) -> dict[str, Element]:
        return _convert_to_rows(self._get_table(name))

    def _iterate_elements(
        self, table: str, kind: str = "", sides: str = ""
    ) -> Iterator[tuple[Origin, Element]]:
        """Yield the elements whose buses are known. Disconnected lines, transformers and loads come last."""
        if (elements := self._read_table(table)).empty:
            return
        elements = elements.assign(id=elements.index, file_kind=kind, file_order=range(1, len(elements) + 1))
        elements = self._order.sort_table(table, elements)
        if table in ("lines", "2_windings_transformers", "loads") and not self._has_isolated_bus:
            is_disconnected = ~elements[[f"connected{side}" for side in sides or [""]]].all(axis=1)
            elements = elements.iloc[is_disconnected.to_numpy().argsort(kind="stable")]
        bus_ids = elements[[f"bus_breaker_bus{side}_id" for side in sides or [""]]]
        is_known = np.all([self._order.has_buses(column) for _, column in bus_ids.items()], axis=0)
        for key, row in _convert_to_rows(elements[is_known]).items():
            yield Origin(key.strip(), row["name"].strip(), kind, row["file_order"]), row

    def _read_limits(self) -> tuple[dict[EndKey, tuple[float, float]], dict[EndKey, list[TemporaryLimit]]]:
        """Return the permanent limits in kA and MVA, and the temporary ones.

        If no limit group is selected, the lowest limits apply.
        """
        limits = self._network.get_loading_limits(attributes=["value", "selected"], show_inactive_sets=True)
        limits = limits[limits["value"].between(1e-9, NO_LIMIT)].reset_index()
        if not limits["selected"].all():
            has_selection = limits["element_id"].isin(limits.loc[limits["selected"], "element_id"])
            limits = limits[limits["selected"] | ~has_selection]
        seconds = limits["acceptable_duration"]
        limits = limits[(seconds == -1) | (seconds >= MIN_TEMPORARY_SECONDS)]
        is_current = limits["type"] == "CURRENT"
        columns = (
            limits["element_id"],
            limits["side"].map(_SIDES).fillna(""),
            limits["acceptable_duration"],
            (limits["value"] / 1e3).where(is_current, math.inf),
            limits["value"].mask(is_current, math.inf),
        )
        permanent, temporary = dict[EndKey, tuple[float, float]](), defaultdict(list)
        for identifier, side, seconds, ka, mva in zip(*(column.tolist() for column in columns), strict=True):
            key = identifier, side
            if seconds != -1:
                temporary[key].append(TemporaryLimit(seconds, ka, mva))
            elif other := permanent.get(key):
                permanent[key] = min(ka, other[0]), min(mva, other[1])
            else:
                permanent[key] = ka, mva
        return permanent, temporary

    def _get_bus(self, element: Element, side: str = "") -> int:
        return self._buses[element[_END_COLUMNS[side][0]]]

    def _get_end(self, element: Element, side: str = "") -> BranchEnd:
        bus_column, connected_column, node_column = _END_COLUMNS[side]
        key, bus = (element["id"], side), self._buses[element[bus_column]]
        limit_ka, limit_mva = self._limits.get(key, _NO_LIMITS)
        if element["file_kind"] in self._mva_rated_kinds:
            limit_ka, limit_mva = math.inf, min(limit_mva, SQRT_3 * self.builder.get_bus_kv(bus) * limit_ka)
        # In a node-breaker topology, the switches determine the connection state.
        is_connected = element[connected_column] or element[node_column] >= 0
        temporary_limits = self._temporary_limits.get(key, ())
        return BranchEnd(bus, is_connected, limit_ka, limit_mva, temporary_limits)

    def _add_buses(self) -> None:
        buses = self._get_rows("bus_breaker_view_buses")
        self._has_isolated_bus = not all(bus["bus_id"] for bus in buses.values())
        self._by_bus_view: dict[str | None, list[int]] = {}
        bus_counts = Counter(bus["voltage_level_id"] for bus in buses.values())
        for key, bus in buses.items():
            level = self._levels[bus["voltage_level_id"]]
            is_only_bus = bus_counts[bus["voltage_level_id"]] == 1
            name = bus["name"].strip() or (level["name"].strip() if is_only_bus else "")
            self._buses[key] = self._add_bus(
                Origin(key, name), level, solved_kv=bus["v_mag"], solved_degree=bus["v_angle"]
            )
            self._by_bus_view.setdefault(bus["bus_id"], []).append(self._buses[key])

    def _add_bus(self, origin: Origin, level: Element, **solution: Any) -> int:
        limits = {"low_kv": level["low_voltage_limit"], "high_kv": level["high_voltage_limit"]}
        return self.builder.add_bus(origin, level["nominal_v"], **solution, **limits)

    def _read_injection(self, element: Element, p_mw: float) -> Injection:
        """Convert the targets. `regulation_value` overrides the local ones, and has a load's sign in Mvar."""
        bus, remote = self._get_bus(element), self._by_bus_view.get(element["regulated_bus_id"] or None, [])
        regulated_bus = remote[0] if remote and bus not in remote else bus
        target, target_kv, q_mvar = element["regulation_value"], math.nan, element["local_target_q"]
        if element["file_kind"] == "compensator":  # Its local target has a load's sign too.
            q_mvar = -q_mvar if element["regulating"] else 0.0
        if _is_regulating(element, "VOLTAGE"):
            target_kv = element["local_target_v"] if math.isnan(target) else target
        elif _is_regulating(element, "REACTIVE_POWER") and not math.isnan(target):
            # A generator's target is the flow at some other terminal, and not its own output.
            q_mvar = q_mvar if element["file_kind"] == "generator" else -target
        return Injection(bus, p_mw, _nan_to_zero(q_mvar), element["connected"], target_kv, regulated_bus)

    def _add_generators(self) -> None:
        slacks = self._find_slack_units()
        for origin, unit in self._iterate_elements("generators", "generator"):
            index = self.builder.add_unit(
                "gen",
                origin,
                self._read_injection(unit, _nan_to_zero(unit["target_p"])),
                slack=unit["id"] in slacks,
                type=_UNIT_TYPES.get(unit["energy_source"]),
                sn_mva=unit["rated_s"],
                min_p_mw=unit["min_p"],
                max_p_mw=unit["max_p"],
                min_q_mvar=unit["min_q_at_target_p"],
                max_q_mvar=unit["max_q_at_target_p"],
            )
            if unit["reactive_limits_kind"] == "CURVE":
                self.builder.add_warning("capability_curves_reduced", "gen", index)

    def _find_slack_units(self) -> set[str]:
        """Return one unit per synchronous area: at the file's slack bus, or else at the angle reference."""
        buses, units = self._get_table("buses"), self._get_table("generators")
        units = units[units["connected"]]
        slack_buses = self._network.get_extensions("slackTerminal")["bus_id"]
        ranking = pd.DataFrame(
            {
                "area": units["bus_id"].map(buses["synchronous_component"]),
                "is_elsewhere": ~units["bus_id"].isin(slack_buses),
                "is_variable": units["energy_source"].isin(["WIND", "SOLAR"]),
                "is_fixed": ~(units["regulating"] & (units["regulation_mode"] == "VOLTAGE")),
                "angle": units["bus_id"].map(buses["v_angle"]).abs(),
                "output": -units["target_p"].abs(),
            }
        )
        return set(ranking.sort_values(list(ranking.columns)).drop_duplicates("area").index)

    def _add_lines(self, switches: Mapping[str, str], breaker_branches: Collection[str]) -> None:
        for origin, line in self._iterate_elements("lines", "line", "12"):
            if origin.id in breaker_branches:
                self.builder.skip_index("line")
                continue
            ends = [self._get_end(line, "1"), self._get_end(line, "2")]
            if origin.id in switches:
                self.builder.add_switch(
                    origin._replace(kind="switch"), ends, switches[origin.id], is_closed=True
                )
                continue
            shunts = complex(line["g1"], line["b1"]), complex(line["g2"], line["b2"])
            pi = PiSection(complex(line["r"], line["x"]), *shunts)
            self.builder.add_line(origin, ends, pi)

    def _add_breaker_branches(self, switch_types: Mapping[str, str]) -> None:
        for origin, line in self._iterate_elements("lines", "line", "12") if switch_types else ():
            if origin.id in switch_types:
                ends = [self._get_end(line, side) for side in "12"]
                self.builder.add_switch(
                    origin._replace(kind="switch"), ends, switch_types[origin.id], is_closed=True
                )

    def _add_transformers(self) -> None:
        changers = self._read_voltage_tap_changers()
        shifters = self._get_table("phase_tap_changers")
        shifting = set(shifters.index[shifters["regulating"]])
        for count, sides in ((2, "12"), (3, "123")):
            for origin, row in self._iterate_elements(f"{count}_windings_transformers", "transformer", sides):
                windings = self._read_two_windings(row) if count == 2 else self._read_three_windings(row)
                windings[0] = windings[0]._replace(tap_changer=changers.get(row["id"]))
                if count == 3:
                    origin = origin._replace(order=origin.order + len(self.builder.rows["trafo"]))
                table, index = self.builder.add_transformer(origin, windings)
                if row["id"] in shifting:
                    self.builder.add_warning("controls_fixed", table, index)

    def _read_two_windings(self, row: Element) -> list[Winding]:
        """Return both windings. The ideal transformer is at side 1, and impedances are referred to side 2."""
        kv = row["rated_u2"]
        first = self._read_winding(row, "1", "", kv)
        return [first, Winding(self._get_end(row, "2"), self._get_rated_kv(row, "2"), kv)]

    def _read_three_windings(self, row: Element) -> list[Winding]:
        return [self._read_winding(row, side, side, row["rated_u0"]) for side in "123"]

    def _read_winding(self, row: Element, side: str, leg: str, inner_kv: float) -> Winding:
        r, x, g, b = (row[f"{part}{leg}_at_current_tap"] for part in "rxgb")
        return Winding(
            end=self._get_end(row, side),
            rated_kv=self._get_rated_kv(row, side),
            kv=inner_kv / row[f"rho{leg}"],
            z_pu=complex(r, x) / inner_kv**2,
            y_pu=complex(g, b) * inner_kv**2,
            shift_degree=row[f"alpha{leg}"],
            rated_mva=row[f"rated_s{leg}"] if row[f"rated_s{leg}"] > 0 else math.inf,
        )

    def _get_rated_kv(self, row: Element, side: str) -> float:
        return (
            self.builder.get_bus_kv(self._get_bus(row, side))
            if self._ratings_at_nominal_kv
            else row[f"rated_u{side}"]
        )

    def _read_voltage_tap_changers(self) -> dict[str, TapChanger]:
        ratios = self._get_table("ratio_tap_changer_steps")["rho"]
        changers = {}
        for key, row in self._get_table("ratio_tap_changers").query("regulating").iterrows():
            steps, tap, low, high = 1 / ratios.loc[key], row["tap"], row["low_tap"], row["high_tap"]
            bus_id = row["regulating_bus_id"] if _is_regulating(row, "VOLTAGE") else None
            regulated = self._by_bus_view.get(bus_id, [-1])[0]
            step = (steps.iloc[-1] - steps.iloc[0]) / max(high - low, 1) / steps.iloc[tap - low]
            deadband = _nan_to_zero(row["target_deadband"])
            changers[key] = TapChanger(tap, low, high, step, regulated, row["regulation_value"], deadband)
        return changers

    def _add_boundary_lines(self) -> None:
        """Add each boundary line with a boundary bus, which the two halves of a tie line share."""
        boundary_buses: dict[str, int] = {}
        generation = self._get_table("boundary_lines_generation").to_dict("index")
        line_count = len(self._read_table("lines"))
        for origin, line in self._iterate_elements("boundary_lines", "line"):
            key, end = line["tie_line_id"] or line["id"], self._get_end(line)
            if key not in boundary_buses:
                bus_origin = Origin("", line["pairing_key"] or f"{key} boundary")
                boundary_buses[key] = self._add_bus(bus_origin, self._levels[line["voltage_level_id"]])
            origin = origin._replace(order=origin.order + line_count)
            pi = PiSection(complex(line["r"], line["x"]), *[complex(line["g"], line["b"]) / 2] * 2)
            self.builder.add_line(origin, [end, BranchEnd(boundary_buses[key], end.is_connected)], pi)
            if not line["tie_line_id"]:
                self._add_boundary_equivalent(origin, line, boundary_buses[key], generation.get(line["id"]))

    def _add_boundary_equivalent(self, origin: Origin, line: Element, bus: int, unit: Element | None) -> None:
        """Add the boundary's generation, `unit`, less its demand."""
        p_mw, q_mvar = _nan_to_zero(line["p0"]), _nan_to_zero(line["q0"])
        injection, limits = Injection(bus, -p_mw, -q_mvar, self._get_end(line).is_connected), {}
        if unit:
            injection = injection._replace(
                p_mw=_nan_to_zero(unit["target_p"]) - p_mw,
                q_mvar=_nan_to_zero(unit["target_q"]) - q_mvar,
                target_kv=unit["target_v"] if unit["voltage_regulator_on"] else math.nan,
            )
            limits = {
                f"{bound}_p_mw": convert_limit_to_nan(unit[f"{bound}_p"]) - p_mw for bound in ("min", "max")
            }
        self.builder.add_equivalent(origin, injection, **limits)

    def _add_switches(self) -> None:
        merged_count = 0
        for order, (key, row) in enumerate(self._get_rows("switches").items(), 1):
            buses = [self._buses.get(row[f"bus_breaker_bus{side}_id"], -1) for side in "12"]
            if -1 in buses or buses[0] == buses[1]:
                merged_count += 1
                continue
            origin, kind = Origin(key, row["name"], "switch", order), _SWITCH_TYPES[row["kind"]]
            self.builder.add_switch(origin, [BranchEnd(bus) for bus in buses], kind, not row["open"])
        if merged_count:
            message = (
                f"The file marks {format_count(merged_count, 'switch', 'switches')} as not retained. "
                "Their states "
                "decide which buses there are, but they can neither fail nor be operated."
            )
            self.builder.warnings.append(CodedWarning("switches_merged", message))

    def _add_loads_and_batteries(self) -> None:
        for origin, load in self._iterate_elements("loads"):
            power = {"p_mw": _nan_to_zero(load["p0"]), "q_mvar": _nan_to_zero(load["q0"])}
            self.builder.add_row(
                "load", origin, bus=self._get_bus(load), in_service=load["connected"], **power
            )
        for origin, battery in self._iterate_elements("batteries"):
            self.builder.add_row(
                "storage",
                origin,
                bus=self._get_bus(battery),
                in_service=battery["connected"],
                p_mw=-_nan_to_zero(battery["target_p"]),
                q_mvar=-_nan_to_zero(battery["local_target_q"]),
                min_p_mw=-convert_limit_to_nan(battery["max_p"]),
                max_p_mw=-convert_limit_to_nan(battery["min_p"]),
                max_e_mwh=math.nan,
            )

    def _add_compensators(self) -> None:
        sections = self._get_rows("linear_shunt_compensator_sections")
        for origin, shunt in self._iterate_elements("shunt_compensators"):
            y_siemens, steps = complex(_nan_to_zero(shunt["g"]), shunt["b"]), (1, 1)
            if section := sections.get(shunt["id"]):
                y_siemens = complex(_nan_to_zero(section["g_per_section"]), section["b_per_section"])
                steps = shunt["section_count"], shunt["max_section_count"]
            index = self.builder.add_shunt(origin, self._get_bus(shunt), y_siemens, shunt["connected"], steps)
            if shunt["regulating"]:
                self.builder.add_warning("controls_fixed", "shunt", index)
        for origin, svc in self._iterate_elements("static_var_compensators", "compensator"):
            output = self._read_injection(svc, 0.0)
            low, high = (svc[end] * self.builder.get_bus_kv(output.bus) ** 2 for end in ("b_min", "b_max"))
            limits = {"min_p_mw": 0.0, "max_p_mw": 0.0, "min_q_mvar": low, "max_q_mvar": high}
            self.builder.add_unit("gen", origin, output, slack=False, **limits)

    def _add_dc_links(self) -> None:
        stations = {
            row["id"]: row
            for kind in ("vsc", "lcc")
            for _, row in self._iterate_elements(f"{kind}_converter_stations")
        }
        for key, link in self._get_table("hvdc_lines").to_dict("index").items():
            sides = "12" if link["converters_mode"] == "SIDE_1_RECTIFIER_SIDE_2_INVERTER" else "21"
            if not all(link[f"converter_station{side}_id"] in stations for side in sides):
                continue
            rectifier, inverter = (stations[link[f"converter_station{side}_id"]] for side in sides)
            sent = link["target_p"] * (1 - rectifier["loss_factor"] / 100)
            received = (sent - link["r"] * (sent / link["nominal_v"]) ** 2) * (
                1 - inverter["loss_factor"] / 100
            )
            ends, limits = [], {"min_p_mw": -link["max_p"]}
            for side, station, p_mw in (("from", rectifier, -link["target_p"]), ("to", inverter, received)):
                if "power_factor" in station:
                    q_mvar = -abs(p_mw * math.tan(math.acos(station["power_factor"])))
                    ends.append(Injection(self._get_bus(station), p_mw, q_mvar, station["connected"]))
                else:
                    ends.append(self._read_injection(station, p_mw))
                    limits[f"min_q_{side}_mvar"] = convert_limit_to_nan(station["min_q_at_target_p"])
                    limits[f"max_q_{side}_mvar"] = convert_limit_to_nan(station["max_q_at_target_p"])
            self.builder.add_dc_line(
                Origin(key.strip(), link["name"]), ends, max_p_mw=link["max_p"], **limits
            )


def _convert_to_rows(table: pd.DataFrame) -> dict[str, Element]:
    """Return the rows of `table` by index. This is several times as fast as `to_dict`."""
    names, columns = table.columns.tolist(), [table[column].tolist() for column in table]
    rows = [dict(zip(names, cells, strict=True)) for cells in zip(*columns, strict=True)]
    return dict(zip(table.index.tolist(), rows, strict=True))


def _is_regulating(element: Element, mode: str) -> bool:
    return bool(element["regulating"] and element["regulation_mode"] == mode)


def _nan_to_zero(value: float) -> float:
    return 0.0 if math.isnan(value) else value
