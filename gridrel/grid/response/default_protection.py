"""The branch terminals at which a breaker or fuse is assumed, decided feeder by feeder."""

import numpy as np

from gridrel._core.arrays import BoolArray, IntArray, to_int_array
from gridrel.grid.network.roles import Role
from gridrel.grid.network.sources import find_transmission_buses
from gridrel.grid.network.topology import SOURCE_TABLES, Net, get_float_column, get_in_service_rows
from gridrel.grid.network.zones import SwitchGraph
from gridrel.grid.outages.asset_classes import classify_assets


def find_study_feeder_heads(net: Net, graph: SwitchGraph) -> BoolArray:
    """Return, by terminal, whether its branch is the head of a feeder."""
    return graph.find_feeder_heads(get_float_column(get_in_service_rows(net, "bus"), "vn_kv"))


def find_unprotected_terminals(net: Net, graph: SwitchGraph) -> BoolArray:
    """Return, by terminal, whether it is closed and has no breaker or fuse.

    In a node-breaker model, a branch with a dedicated bay has its breaker there. A transmission bus with a
    load is a busbar, and no bay.
    """
    is_busbar = (graph.table == "bus") | (graph.switch >= 0)
    bay = graph.label_components((is_busbar | (graph.role == Role.SOURCE)) & (graph.role < Role.PROTECTIVE))
    is_unprotected = ~graph.find_terminals_with_roles(Role.PROTECTIVE, Role.TIE)
    connection_counts = np.bincount(bay[graph.terminal_bus[is_unprotected]], minlength=graph.size)
    connection_counts[bay[graph.role == Role.SOURCE]] += 1
    load_buses = _list_load_buses(graph)
    connection_counts[bay[load_buses[find_transmission_buses(net)[load_buses]]]] += 1
    couplers = (graph.role == Role.PROTECTIVE) & np.append(graph.switchgear.table == "bus", False)[
        graph.switch
    ]
    has_coupler = np.isin(bay[graph.terminal_bus], bay[graph.edges[couplers[graph.edges[:, 1]], 0]])
    has_dedicated_bay = has_coupler & (connection_counts[bay[graph.terminal_bus]] == 1)
    return np.asarray(is_unprotected & ~has_dedicated_bay)


def find_missing_breakers(net: Net, graph: SwitchGraph, *, on_all_meshed_branches: bool) -> BoolArray:
    """Return, by terminal, whether it needs an assumed breaker.

    Every feeder head needs one. So do both ends of a meshed branch and the head of a spur from a transmission
    mesh, except in a ring below transmission voltage whose heads all have breakers, and at the tee of a line
    whose ends all have breakers.
    """
    is_unprotected, is_head = find_unprotected_terminals(net, graph), find_study_feeder_heads(net, graph)
    busbar = graph.busbars
    is_infeed = np.isin(busbar, busbar[graph.terminal_bus[is_head]]) & (graph.table == "bus")
    feeder = graph.label_components((graph.role < Role.TIE) & ~is_infeed)[graph.terminal_branch]
    is_incomplete = np.isin(feeder, feeder[is_head & is_unprotected]) | ~np.isin(feeder, feeder[is_head])
    is_at_transmission_bus = find_transmission_buses(net)[graph.terminal_bus]
    is_transmission = np.isin(graph.terminal_branch, graph.terminal_branch[is_at_transmission_bus])
    units = np.flatnonzero(np.isin(graph.table, SOURCE_TABLES)).tolist()
    unit_buses = to_int_array([bus for unit in units for bus in graph.topology.components[unit].buses])
    zones = graph.protection_zones
    has_injection = np.isin(zones[graph.terminal_bus], zones[np.append(_list_load_buses(graph), unit_buses)])
    needs_separate_zone = is_incomplete | (is_transmission & has_injection) | on_all_meshed_branches
    is_spur = is_at_transmission_bus & np.isin(busbar, busbar[graph.is_meshed])[graph.terminal_bus]
    is_in_mesh = graph.is_meshed[graph.terminal_branch] | is_spur
    return np.asarray(is_unprotected & (is_head | (is_in_mesh & needs_separate_zone)))


def find_missing_fuses(net: Net, graph: SwitchGraph) -> BoolArray:
    """Return, by terminal, whether it feeds a distribution transformer that has no device of its own.

    A device further upstream, such as a lateral's fuse, is the transformer's own if it feeds no other load.
    """
    rows = net["trafo"].index[classify_assets(net, "trafo") == "distribution_transformer"]
    nodes = [graph.topology.position.get(f"trafo:{row}", -1) for row in rows]
    is_missing = (
        np.isin(graph.terminal_branch, nodes) & graph.is_supply_end & find_unprotected_terminals(net, graph)
    )
    if not is_missing.any():
        return is_missing
    # The last entry collects the loads of all sources, and is what the index -1 of "no device" selects.
    load_counts, upstream = np.bincount(_list_load_buses(graph), minlength=graph.size + 1), graph.upstream
    for node in graph.supply_order[::-1].tolist():
        load_counts[upstream[node]] += load_counts[node]
    device = graph.find_nearest_upstream(np.flatnonzero(graph.role == Role.PROTECTIVE))[graph.terminal_branch]
    has_dedicated_device = (device >= 0) & (load_counts[device] == load_counts[graph.terminal_branch])
    return np.asarray(is_missing & ~has_dedicated_device)


def _list_load_buses(graph: SwitchGraph) -> IntArray:
    return to_int_array([load.bus for load in graph.topology.loads if load.bus >= 0])
