"""The fault sites, grouped by the devices that can change their effect."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import BoolArray, IntArray, flatten_to_csr, group_by_key, to_int_array
from gridrel.grid.network.roles import Role
from gridrel.grid.response.effect_solver import EffectSolver, get_site_nodes, iterate_cases
from gridrel.grid.response.model import ResponseModel
from gridrel.grid.response.solver.arrays import FailureMode, FaultSites, TransferMode


class FaultGroup(NamedTuple):
    """Sites whose faults only `devices` affect. They interrupt at most `load_count` loads."""

    devices: frozenset[int]
    sites: IntArray
    load_count: int


def find_fault_groups(
    model: ResponseModel, device_nodes: Mapping[int, Sequence[int]], unit_buses: Sequence[int], prunes: bool
) -> list[FaultGroup]:
    """Group the sites of `model`, which has every tie but no other new switch.

    A device matters only in the area that a fault de-energises, and other devices can only shrink that area.
    If `prunes`, a device with no tie or unit below it counts only for its own zone and the zones below it.
    That is exact unless a limit makes a transfer partial.
    """
    graph, arrays = model.graph, model.arrays
    sites_by_zone: dict[int, list[int]] = defaultdict(list)
    for site in range(len(arrays.sites.mode)):
        first, *others = get_site_nodes(arrays.sites, site).tolist()
        is_separate = others or graph.role[first] == Role.GENERATOR
        sites_by_zone[-1 - site if is_separate else int(graph.protection_zones[first])].append(site)
    fault_nodes = [get_site_nodes(arrays.sites, sites[0]).tolist() for sites in sites_by_zone.values()]
    node = to_int_array([member for nodes in device_nodes.values() for member in nodes])
    device = np.repeat(to_int_array(list(device_nodes)), [len(nodes) for nodes in device_nodes.values()])
    is_core = _find_core_nodes(model, unit_buses) if prunes else np.ones(graph.size, bool)
    upstream, load_counts = graph.upstream.tolist(), defaultdict[frozenset[int], int](int)
    members: dict[frozenset[int], list[int]] = defaultdict(list)
    areas = _find_areas(model, fault_nodes, np.append(node, arrays.load_node[arrays.grid.load]))
    for sites, nodes, area in zip(sites_by_zone.values(), fault_nodes, areas, strict=True):
        entries, path = area[area < len(node)], []
        for ancestor in nodes:
            while ancestor >= 0:
                path.append(ancestor)
                ancestor = upstream[ancestor]
        is_near = np.isin(graph.protection_zones[node[entries]], graph.protection_zones[nodes])
        is_relevant = is_core[node[entries]] | is_near | np.isin(node[entries], path)
        devices = frozenset(device[entries[is_relevant]].tolist())
        members[devices] += sites
        load_counts[devices] = max(load_counts[devices], len(area) - len(entries))
    return [FaultGroup(key, np.sort(to_int_array(sites)), load_counts[key]) for key, sites in members.items()]


def _find_areas(model: ResponseModel, fault_nodes: list[list[int]], nodes: IntArray) -> list[IntArray]:
    """Return, for an active fault at each of `fault_nodes`, the indices of the `nodes` that lose supply."""
    arrays = model.arrays
    # The kernel lists the loads of the area, so `nodes` are passed to it as loads.
    load_indptr, load = group_by_key(nodes, model.graph.size)
    probe = arrays.grid._replace(
        load_indptr=load_indptr, load=load, horizon_hours=0.0, transfer=int(TransferMode.NONE)
    )
    sites = FaultSites(*flatten_to_csr(fault_nodes), np.full(len(fault_nodes), int(FailureMode.ACTIVE)))
    areas = [to_int_array([])] * len(fault_nodes)
    solver = EffectSolver(arrays._replace(sites=sites), probe)
    for case in iterate_cases(solver.solve_batches(np.arange(len(fault_nodes)))):
        areas[case.site] = np.union1d(areas[case.site], case.load)
    return areas


def _find_core_nodes(model: ResponseModel, unit_buses: Sequence[int]) -> BoolArray:
    """Return, by node, whether it is normally dead, or has a tie, a unit or a mesh at or below it."""
    graph = model.graph
    is_core = graph.is_meshed | ~graph.is_supplied
    is_core[graph.edges[(graph.role[graph.edges] == Role.TIE).any(axis=1)].ravel()] = True
    is_core[list(unit_buses)] = True
    for node in graph.supply_order[::-1].tolist():
        if is_core[node] and graph.upstream[node] >= 0:
            is_core[graph.upstream[node]] = True
    return np.asarray(is_core)
