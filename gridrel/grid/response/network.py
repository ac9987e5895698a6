"""The electrical model against which transfers are checked."""

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from gridrel._core.arrays import FloatArray, IntArray, group_by_key, to_int_array
from gridrel._core.options import format_option
from gridrel._core.text import format_name_list
from gridrel.errors import CodedWarning, InputError, Problem, raise_problems
from gridrel.grid.case import GridCase
from gridrel.grid.network.pandapower_calls import copy_net_tables
from gridrel.grid.network.ratings import (
    find_unrated_branches,
    get_voltage_limits,
    select_rating,
    warn_unchecked_ratings,
)
from gridrel.grid.network.roles import Role
from gridrel.grid.network.topology import (
    Net,
    build_topology,
    format_element_keys,
    get_bool_column,
    get_float_column,
    get_in_service_rows,
    get_scaled_power,
)
from gridrel.grid.network.zones import SwitchGraph
from gridrel.grid.powerflow.linear_network import rank_by_minimum_degree
from gridrel.grid.powerflow.net_options import get_user_options
from gridrel.grid.powerflow.operating_point import prepare_net, solve_intact_grid
from gridrel.grid.powerflow.parameters import build_circuits
from gridrel.grid.powerflow.start_voltages import estimate_voltages, get_slack_angles
from gridrel.grid.powerflow.two_ports import OPEN, Complexes
from gridrel.grid.response.load_levels import OperatingPoint, PowerSeries
from gridrel.grid.response.options import ResponseOptions
from gridrel.grid.response.solver.arrays import NONE
from gridrel.grid.response.solver.load_flow import (
    LimitKind,
    Solution,
    TransferNetwork,
    create_solution,
    find_violation,
)
from gridrel.grid.response.solver.secondary_grids import lump_secondary_grids, mark_secondary_grids

# Rounding must not make a violation of the intact grid appear worse after a transfer.
_RELATIVE_MARGIN = 1e-7
# With more buses than this below high voltage, solving all of them for each transfer would take minutes.
_MAX_BUSES_WITHOUT_BOUNDARY, _MIN_BOUNDARY_KV = 500, 60.0
_PHASES = [(f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc"]
# The fixed injections: the table, the sign, and the columns of P and Q.
_INJECTIONS = (
    ("sgen", 1, [("p_mw", "q_mvar")]),
    ("gen", 1, [("p_mw", "")]),
    ("asymmetric_sgen", 1, _PHASES),
    ("storage", -1, [("p_mw", "q_mvar")]),
    ("ward", -1, [("ps_mw", "qs_mvar")]),
    ("xward", -1, [("ps_mw", "qs_mvar")]),
)
# The tables that the load flow of a transfer has no model for, with the prefix of each terminal's columns.
_CONVERTER_TERMINALS = {
    "dcline": ("from_", "to_"),
    **dict.fromkeys(("svc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar"), ("",)),
}


def build_network(
    case: GridCase, options: ResponseOptions, graph: SwitchGraph
) -> tuple[TransferNetwork, TransferNetwork, list[str]]:
    """Return the network, the same with its rated limits, and the warnings.

    In the first, a limit that the intact grid violates is relaxed to the value there. Both are empty if no
    load flow is needed.
    """
    if options.transfer != "ac" or case.switchgear.is_closed.all():
        return _create_empty_network(), _create_empty_network(), []
    try:
        network, solution, warnings = _solve_intact_network(case, options, graph)
    except InputError as error:
        remedy = f"Transfers are checked by a load flow. {format_option('transfer', 'unlimited')} needs none."
        # This advice names an option of the load-point study, which does not apply here.
        study_advice = f", or use {format_option('check', 'none')}"
        problems = (
            Problem(problem.message.replace(study_advice, ""), problem.where) for problem in error.problems
        )
        raise InputError(*problems, remedy) from None
    vn_kv = get_float_column(get_in_service_rows(case.net, "bus"), "vn_kv")
    network = mark_secondary_grids(network, graph, vn_kv)
    if (vn_kv < _MIN_BOUNDARY_KV).sum() > _MAX_BUSES_WITHOUT_BOUNDARY:
        is_high_voltage = (vn_kv >= _MIN_BOUNDARY_KV) & graph.is_supplied[: len(vn_kv)]
        has_no_unit = np.diff(network.unit_indptr)[: len(vn_kv)] == 0
        network = network._replace(boundary_buses=np.flatnonzero(is_high_voltage & has_no_unit))
    rated = network._replace(intact_voltage=np.nan_to_num(solution.voltage))
    if violating := _list_violating_elements(network, solution, graph):
        message = (
            f"The intact grid already breaks the limits of {format_name_list(violating)}. "
            "A transfer is accepted if it makes them no worse."
        )
        warnings.append(CodedWarning("intact_grid_outside_limits", message, violating))
    return _lump_network(_relax_limits(network, solution), solution, graph), rated, warnings


class OperatingPointSolver:
    """Sets `rated` to operating points of `series`. Each load and static generator keeps its power factor."""

    def __init__(self, rated: TransferNetwork, case: GridCase, graph: SwitchGraph, series: PowerSeries):
        self._rated, self._graph, self._base_mva, topology = rated, graph, case.net["sn_mva"], case.topology
        self._load_bus = to_int_array([load.bus for load in topology.loads])
        self._load_mva = np.array([complex(load.p_mw, load.q_mvar) for load in topology.loads])
        rows = get_in_service_rows(case.net, "sgen")
        keys = format_element_keys("sgen", rows)
        index = pd.Index(series.unit_keys).get_indexer(keys)
        is_source = [
            key in topology.position and graph.role[topology.position[key]] != Role.ABSENT for key in keys
        ]
        has_series = (index >= 0) & ~np.array(is_source, bool)
        self._unit_index = index[has_series]
        self._unit_bus = pd.Index(topology.bus_ids).get_indexer(rows.get("bus", []))[has_series]
        self._unit_mva = (get_scaled_power(rows, "p_mw") + 1j * get_scaled_power(rows, "q_mvar"))[has_series]

    def create_network(self, point: OperatingPoint) -> TransferNetwork:
        """Return the network at `point`, with the limits that the intact grid violates there relaxed."""
        rated, graph = self._rated, self._graph
        demand, _ = self._sum_changes(self._load_bus, self._load_mva, point.load_mw)
        supply, generation = self._sum_changes(
            self._unit_bus, self._unit_mva, point.unit_mw[self._unit_index]
        )
        network = rated._replace(
            injection=rated.injection + supply - demand, generation=rated.generation + generation
        )
        solution = solve_unlimited(network, graph, network.intact_voltage)
        if solution is None:
            return network
        return _lump_network(_relax_limits(network, solution), solution, graph)

    def _sum_changes(self, bus: IntArray, nominal_mva: Complexes, p_mw: FloatArray) -> Complexes:
        """Return by bus the change of the power, and that of the power of the elements that generate."""
        ratio = np.divide(p_mw, nominal_mva.real, out=np.ones(len(bus)), where=nominal_mva.real != 0)
        mva = p_mw + 1j * ratio * nominal_mva.imag
        changes = np.zeros((2, len(self._rated.bus_node) + 1), complex)
        np.add.at(changes[0], bus, mva - nominal_mva)
        np.add.at(changes[1], bus, mva * (p_mw > 0) - nominal_mva * (nominal_mva.real > 0))
        return np.asarray(changes[:, :-1] / self._base_mva)


def set_operating_point(
    rated: TransferNetwork, case: GridCase, graph: SwitchGraph, series: PowerSeries, point: OperatingPoint
) -> TransferNetwork:
    """Return `rated` at the single point `point`."""
    return OperatingPointSolver(rated, case, graph, series).create_network(point)


def _lump_network(network: TransferNetwork, solution: Solution, graph: SwitchGraph) -> TransferNetwork:
    return lump_secondary_grids(
        network, solution, lambda state: solve_unlimited(state, graph, state.intact_voltage)
    )


def _solve_intact_network(
    case: GridCase, options: ResponseOptions, graph: SwitchGraph
) -> tuple[TransferNetwork, Solution, list[str]]:
    """Solve from the estimated voltages, or else from the dispatch and voltages of the operating point."""
    prepared = prepare_net(case.net, graph.topology, q_limits=False)
    net, warnings = prepared.net, list[str](prepared.warnings)
    converters = [table for table in _CONVERTER_TERMINALS if len(get_in_service_rows(net, table))]
    if not converters:
        builder = _NetworkBuilder(case, options, graph, net)
        network = builder.build_network()
        if solution := solve_unlimited(network, graph, builder.estimate_voltages(network)):
            return network, solution, [*builder.list_warnings(), *warnings]
    solved, flow_warnings = solve_intact_grid(net, graph.topology, prepared.q_limits)
    _copy_solved_outputs(solved, net, converters)
    builder = _NetworkBuilder(case, options, graph, net)
    network, results = builder.build_network(), solved["res_bus"].reindex(graph.topology.bus_ids)
    voltages = get_float_column(results, "vm_pu", 0.0) * np.exp(
        1j * np.deg2rad(get_float_column(results, "va_degree", 0.0))
    )
    solution = solve_unlimited(network, graph, np.pad(voltages, (0, len(network.bus_node) - len(voltages))))
    if solution is None:
        raise InputError("The load flow of the intact grid does not converge from pandapower's solution.")
    if converters:
        message = (
            "In a transfer, "
            f"each {format_name_list(converters)} keeps the power that it has in the intact grid."
        )
        warnings.append(CodedWarning("transfer_with_fixed_converters", message))
    return network, solution, [*builder.list_warnings(), *flow_warnings, *warnings]


def _copy_solved_outputs(solved: Net, net: Net, converters: list[str]) -> None:
    """Give the units of `net` their outputs in `solved`, and add a ward for each terminal of `converters`."""
    for table in ("gen", "sgen"):
        results = solved[f"res_{table}"].reindex(net[table].index)
        net[table]["p_mw"] = get_float_column(results, "p_mw", 0.0)
        if table == "sgen":
            net[table]["q_mvar"] = get_float_column(results, "q_mvar", 0.0)
        else:  # A unit at a reactive limit has left its set point.
            net[table]["vm_pu"] = np.where(results["vm_pu"] > 0, results["vm_pu"], net[table]["vm_pu"])
        net[table]["scaling"] = 1.0
    net["ext_grid"]["vm_pu"] = solved["ext_grid"]["vm_pu"]
    for table in converters:
        rows = get_in_service_rows(net, table)
        results = solved[f"res_{table}"].reindex(rows.index)
        for prefix in _CONVERTER_TERMINALS[table]:
            p_mw, q_mvar = (
                get_float_column(results, f"p_{prefix}mw", 0.0),
                get_float_column(results, f"q_{prefix}mvar", 0.0),
            )
            pp.create_wards(net, rows[f"{prefix}bus"].to_numpy(), p_mw, q_mvar, 0.0, 0.0)


def solve_unlimited(
    network: TransferNetwork, graph: SwitchGraph, start_voltages: Complexes
) -> Solution | None:
    """Solve the intact grid without limits. Return None if the load flow does not converge."""
    solution, is_live = create_solution(network), graph.is_supplied
    # The solver stops at unlimited slacks only, so a finite limit makes it solve each entire island.
    unlimited = network._replace(
        intact_voltage=start_voltages,
        boundary_buses=network.boundary_buses[:0],
        min_vm_pu=np.zeros_like(network.min_vm_pu),
        max_percent=np.full_like(network.max_percent, np.inf),
        unit_max_p=np.minimum(network.unit_max_p, 1.0) + 1e300,
    )
    buses = np.flatnonzero(is_live[: len(graph.topology.bus_ids)])
    limit = find_violation(unlimited, solution, is_live, np.zeros(graph.size, bool), buses)
    return solution if limit == LimitKind.NONE else None


def _relax_limits(network: TransferNetwork, solution: Solution) -> TransferNetwork:
    """Return `network` with each limit that `solution` violates relaxed."""
    return network._replace(
        intact_voltage=np.nan_to_num(solution.voltage),
        min_vm_pu=np.fmin(network.min_vm_pu, np.abs(solution.voltage) * (1 - _RELATIVE_MARGIN)),
        max_percent=np.maximum(network.max_percent, solution.loading_percent * (1 + _RELATIVE_MARGIN)),
        unit_max_p=np.maximum(network.unit_max_p, solution.unit_p * (1 + _RELATIVE_MARGIN) + 1e-12),
    )


def _list_violating_elements(network: TransferNetwork, solution: Solution, graph: SwitchGraph) -> list[str]:
    nodes = (
        network.circuit_node[solution.loading_percent > network.max_percent],
        network.bus_node[np.abs(solution.voltage) < network.min_vm_pu],
        network.unit_node[solution.unit_p > network.unit_max_p],
    )
    return list(dict.fromkeys(map(graph.get_node_name, np.concatenate(nodes).tolist())))


def _create_empty_network() -> TransferNetwork:
    names = [name for name in TransferNetwork._fields if name not in TransferNetwork._field_defaults]
    columns: dict[str, Any] = dict.fromkeys(names, to_int_array([]))
    complexes = (
        "shunt",
        "injection",
        "generation",
        "current_demand",
        "intact_voltage",
        "unit_voltage",
        "unit_injection",
    )
    columns |= dict.fromkeys(complexes, np.zeros(0, complex))
    columns |= dict.fromkeys(("min_vm_pu", "max_percent", "unit_max_p"), np.zeros(0))
    columns |= dict.fromkeys(("has_no_impedance", "unit_is_slack"), np.zeros(0, bool))
    return TransferNetwork(**columns)._replace(
        circuit_buses=np.zeros((0, 2), np.int64),
        chain_span=np.zeros((0, 2, 2), np.int64),
        admittance=np.zeros((0, 2, 2), complex),
        percent_per_pu=np.zeros((0, 2)),
        is_power_limit=np.zeros((0, 2), bool),
    )


class _NetworkBuilder:
    """Builds the network from a copy of `net` with every switch closed and the ties' lines in service."""

    def __init__(self, case: GridCase, options: ResponseOptions, graph: SwitchGraph, net: Net) -> None:
        net = copy_net_tables(net)
        net["switch"]["closed"] = True
        net["line"].loc[list(case.tie_lines.values()), "in_service"] = True
        closed = build_topology(net)
        self._options, self._graph, self._net, self._closed_topology = options, graph, net, closed
        self._circuits = build_circuits(select_rating(net, "emergency"), closed, options.max_loading_percent)
        self._buses = pd.Index(closed.bus_ids)
        self._couplers = np.flatnonzero(np.append(graph.switchgear.table == "bus", False)[graph.switch])
        self._node_by_key = dict(
            zip(graph.switchgear.name[graph.switch[self._couplers]], self._couplers, strict=True)
        )
        self._node_by_key |= {f"line:{line}": self._node_by_key[tie] for tie, line in case.tie_lines.items()}

    def build_network(self) -> TransferNetwork:
        graph, net, options = self._graph, self._net, self._options
        circuits, wards = self._circuits, self._get_connected_rows("xward")
        node = to_int_array([self._get_circuit_node(component) for component in circuits.component.tolist()])
        stars = node[circuits.ends[:, 1] >= len(self._buses)]
        ward_bus, inner = self._get_bus_positions(wards), len(circuits.shunt) + np.arange(len(wards))
        bus_node = np.concatenate((np.arange(len(self._buses)), stars, ward_bus))
        # Ties that are only proposed have no impedance, and each xward has one to its inner source.
        ideal = np.setdiff1d(self._couplers, node)
        switchgear = graph.switchgear.select(graph.switch[ideal])
        ideal_ends = np.column_stack(
            [self._buses.get_indexer(buses) for buses in (switchgear.bus, switchgear.element)]
        )
        ohm = get_float_column(wards, "r_ohm") + 1j * get_float_column(wards, "x_ohm")
        series = np.append(
            np.zeros(len(ideal)), self._get_nominal_voltages_kv()[ward_bus] ** 2 / net["sn_mva"] / ohm
        )
        node = np.concatenate((node, ideal, ward_bus))
        ends = np.vstack((circuits.ends, ideal_ends, np.column_stack((ward_bus, inner)))).astype(np.int64)
        connected = np.flatnonzero(ends.ravel() >= 0)
        end_indptr, order = group_by_key(ends.ravel()[connected], len(bus_node))
        min_vm_pu = (
            get_voltage_limits(net, self._closed_topology, None)[0]
            if options.min_vm_pu is None
            else np.full(len(self._buses), float(options.min_vm_pu))
        )
        power_demand, current_demand, impedance_demand = self._sum_demand(len(bus_node))
        injection, generation, units = self._collect_injections_and_units(-power_demand, inner)
        unit_indptr, unit_order = group_by_key(units["bus"].to_numpy(np.int64), len(bus_node))
        units = units.iloc[unit_order]
        node_bus = np.append(self._buses.get_indexer(graph.switchgear.bus), NONE)[graph.switch]
        node_bus[: len(self._buses)] = np.arange(len(self._buses))
        return TransferNetwork(
            node_bus=node_bus,
            bus_node=bus_node,
            end_indptr=end_indptr,
            end=connected[order],
            rank=rank_by_minimum_degree(ends[(ends >= 0).all(axis=1)], len(bus_node)),
            shunt=np.pad(circuits.shunt, (0, len(wards))) + impedance_demand.conj(),
            injection=injection,
            generation=generation,
            current_demand=current_demand,
            intact_voltage=np.zeros(len(bus_node), complex),
            min_vm_pu=np.pad(min_vm_pu, (0, len(bus_node) - len(min_vm_pu))),
            unit_indptr=unit_indptr,
            circuit_node=node,
            circuit_buses=ends,
            chain_span=self._find_chain_spans(node, ends),
            chain=graph.chain,
            admittance=np.concatenate(
                (circuits.admittance, series[:, None, None] * np.array([[1, -1], [-1, 1]]))
            ),
            has_no_impedance=np.append(circuits.has_no_impedance, series == 0),
            percent_per_pu=np.pad(circuits.percent_per_pu, ((0, len(series)), (0, 0))),
            is_power_limit=np.pad(circuits.is_power_limit, ((0, len(series)), (0, 0))),
            max_percent=np.full(len(node), 100.0),
            unit_node=np.array(units["node"], np.int64),
            unit_voltage=np.array(units["voltage"], complex),
            unit_injection=np.array(units["injection"], complex),
            unit_is_slack=np.array(units["is_slack"], bool),
            unit_max_p=np.array(units["max_p"], float),
        )

    def estimate_voltages(self, network: TransferNetwork) -> Complexes:
        """Estimate the voltage of each bus of `network`, with the switches as in the intact grid."""
        circuits, is_live = self._circuits, self._graph.is_supplied
        circuit_count = len(circuits.ends)
        open_counts = np.append(0, np.cumsum(~is_live[network.chain]))[network.chain_span[:circuit_count]]
        is_closed = open_counts[..., 0] == open_counts[..., 1]
        is_closed &= is_live[network.circuit_node[:circuit_count], None]
        intact = circuits._replace(ends=np.where(is_closed, circuits.ends, OPEN))
        voltages = estimate_voltages(self._net, self._closed_topology, intact)
        return np.append(voltages, voltages[self._get_bus_positions(self._get_connected_rows("xward"))])

    def list_warnings(self) -> list[CodedWarning]:
        return list(
            warn_unchecked_ratings(self._net, find_unrated_branches(self._net, self._closed_topology))
        )

    def _sum_demand(self, bus_count: int) -> Complexes:
        """Return by bus the demand at 1 pu in three rows: constant power, current and impedance."""
        loads = [load for load in self._graph.topology.loads if load.bus != NONE]
        rows = self._net["load"].reindex([load.row if load.element == "load" else NONE for load in loads])
        is_voltage_dependent = bool(get_user_options(self._net).get("voltage_depend_loads", True))
        demand = np.zeros((3, bus_count), complex)
        for axis, unit, power in (
            ("p", 1, [load.p_mw for load in loads]),
            ("q", 1j, [load.q_mvar for load in loads]),
        ):
            fractions = [
                get_float_column(rows, f"const_{kind}_{axis}_percent", 0.0) / 100 * is_voltage_dependent
                for kind in "iz"
            ]
            for part, fraction in zip(demand, (1 - sum(fractions), *fractions), strict=True):
                part += unit * np.bincount(
                    to_int_array([load.bus for load in loads]), fraction * np.array(power), bus_count
                )
        return np.asarray(demand / self._net["sn_mva"])

    def _get_circuit_node(self, component: int) -> int:
        """Return the graph node of `component`. All circuits of a tie line map to the tie's node."""
        branch = self._closed_topology.components[component]
        node = self._node_by_key.get(f"{branch.element}:{branch.row}")
        return int(self._graph.topology.position[branch.name] if node is None else node)

    def _get_nominal_voltages_kv(self) -> np.ndarray:
        return get_float_column(get_in_service_rows(self._net, "bus"), "vn_kv")

    def _get_connected_rows(self, table: str) -> pd.DataFrame:
        rows = get_in_service_rows(self._net, table)
        return rows[rows["bus"].isin(self._buses)] if len(rows) else rows

    def _get_bus_positions(self, rows: pd.DataFrame) -> IntArray:
        return np.asarray(self._buses.get_indexer(rows.get("bus", [])), np.int64)

    def _find_chain_spans(self, node: IntArray, ends: IntArray) -> IntArray:
        """Return (start, stop) of each circuit end's switches in `graph.chain`, shape (circuits, 2, 2)."""
        graph = self._graph
        keys, terminals = np.unique(
            graph.terminal_branch * graph.size + graph.terminal_bus, return_index=True
        )
        end_keys = np.where((ends >= 0) & (ends < len(self._buses)), node[:, None] * graph.size + ends, -1)
        terminal = np.append(terminals, -1)[pd.Index(keys).get_indexer(end_keys.ravel())].reshape(ends.shape)
        spans = np.column_stack((graph.chain_indptr[:-1], graph.chain_indptr[1:]))
        return np.vstack((spans, [[0, 0]]))[terminal]

    def _collect_injections_and_units(
        self, injection: Complexes, inner: IntArray
    ) -> tuple[Complexes, Complexes, pd.DataFrame]:
        """Add the fixed injections to `injection`, by bus. Return it, its generation and the units."""
        base, generation = self._net["sn_mva"], np.zeros_like(injection)
        units: list[tuple[Any, ...]] = []
        topology, is_source = self._graph.topology, np.isin(self._graph.role, (Role.SOURCE, Role.GENERATOR))
        sources = {
            topology.components[position][:2]: position for position in np.flatnonzero(is_source).tolist()
        }
        for table, sign, columns in (*_INJECTIONS, ("ext_grid", 0, [("", "")])):
            rows = self._get_connected_rows(table)
            mva = np.sum(
                [get_float_column(rows, p, 0.0) + 1j * get_float_column(rows, q, 0.0) for p, q in columns],
                axis=0,
            )
            power, bus = (
                sign * mva * get_float_column(rows, "scaling", 1.0) / base,
                self._get_bus_positions(rows),
            )
            node = to_int_array([sources.get((table, row), NONE) for row in rows.index.tolist()])
            is_unit = (node != NONE) | (table == "gen")
            np.add.at(injection, bus[~is_unit], power[~is_unit])
            is_generation = ~is_unit & (power.real > 0) & (table not in ("ward", "xward"))
            np.add.at(generation, bus[is_generation], power[is_generation])
            is_slack = (node != NONE) & get_bool_column(rows, "slack", table == "ext_grid")
            voltage = get_float_column(rows, "vm_pu", 0.0) * np.exp(1j * get_slack_angles(self._net, rows))
            max_p = get_float_column(rows, "max_p_mw", np.inf) / base
            max_p = np.where(is_slack | np.isfinite(max_p), max_p, power.real)
            unit_columns = (bus, node, voltage, np.where(is_slack, 0, power), is_slack, max_p)
            units += zip(*(column[is_unit].tolist() for column in unit_columns), strict=True)
        ward_set_points = zip(
            inner.tolist(),
            get_float_column(self._get_connected_rows("xward"), "vm_pu", 1.0).tolist(),
            strict=True,
        )
        units += [(bus, NONE, vm_pu, 0.0, False, np.inf) for bus, vm_pu in ward_set_points]
        raise_problems(
            Problem("a power at this bus is not a number. Fill it in.", f"bus {bus}")
            for bus in self._buses[~np.isfinite(injection[: len(self._buses)])]
        )
        return (
            injection,
            generation,
            pd.DataFrame(units, columns=["bus", "node", "voltage", "injection", "is_slack", "max_p"]),
        )
