"""The supply problem of the path check. No edges are merged, as acceptance depends on the entire path."""

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray, build_indptr, group_by_key, to_int_array
from gridrel.grid.network.topology import Topology
from gridrel.grid.outages.events import Events
from gridrel.grid.powerflow.operating_point import OperatingPoint
from gridrel.grid.powerflow.transfer_matrices import Links
from gridrel.grid.study.methods.paths.solver.formulas import FormulaBuilder
from gridrel.grid.study.methods.paths.solver.problem import (
    UNREACHABLE,
    FlowPaths,
    SupplyGraph,
    SupplyProblem,
    build_elements,
    classify_demands,
    split_events,
)
from gridrel.grid.study.methods.paths.solver.regions import find_regions


def build_flow_paths(
    topology: Topology,
    accepted: BoolArray,
    links: Links,
    point: OperatingPoint,
    base_mva: float,
    max_loading_percent: float,
    bus_demand_mw: FloatArray,
) -> FlowPaths:
    """Build the links between accepted buses through accepted branches, with demands and sources."""
    bus_count, components = len(topology.bus_ids), topology.components
    link_indices = np.flatnonzero(accepted[links.component] & accepted[links.near] & accepted[links.far])
    link_indptr, by_bus = group_by_key(links.near[link_indices], bus_count)
    link_indices = link_indices[by_bus]
    demand = np.zeros(bus_count, np.complex128)
    for load in topology.loads:
        if load.bus >= 0:
            demand[load.bus] += complex(load.p_mw, load.q_mvar)
    capacity = np.array([component.capacity_mw for component in components])
    sources = to_int_array([index for index, component in enumerate(components) if component.is_source])
    sources = sources[np.argsort(-capacity[sources], kind="stable")]
    source_indptr, by_bus = group_by_key(
        to_int_array([components[index].buses[0] for index in sources.tolist()]), bus_count
    )
    return FlowPaths(
        link_indptr=link_indptr,
        link_edge=links.component[link_indices].astype(np.int64),
        link_vertex=links.far[link_indices].astype(np.int64),
        transfer=links.transfer[link_indices],
        loading=links.loading[link_indices],
        is_power_limit=links.is_power_limit[link_indices],
        has_no_impedance=links.has_no_impedance[link_indices],
        max_loading_percent=float(max_loading_percent),
        vm_pu=np.array(point.vm_pu),
        min_vm_pu=np.array(point.min_vm_pu),
        max_vm_pu=np.array(point.max_vm_pu),
        demand_pu=demand / base_mva,
        demand_mw=bus_demand_mw,
        can_pool=classify_demands(bus_demand_mw, capacity[sources])[1],
        source_indptr=source_indptr,
        sources=sources[by_bus],
        capacity_mw=capacity,
    )


def remove_dead_ends(paths: FlowPaths) -> FlowPaths:
    """Return `paths` without the links into a part of the grid that is supplied only through their bus."""
    bus_count = len(paths.vm_pu)
    near = np.repeat(np.arange(bus_count), np.diff(paths.link_indptr))
    source_buses = np.flatnonzero(np.diff(paths.source_indptr))
    # Bus b is vertex b + 1, and the supply is vertex 0.
    ends = 1 + np.column_stack(
        (np.append(near, source_buses), np.append(paths.link_vertex, np.full(len(source_buses), -1)))
    )
    upstream_bus = find_regions(bus_count + 1, ends, ()).upstream_vertex[1:] - 1
    is_retained = upstream_bus[paths.link_vertex] != near
    columns = ("link_edge", "link_vertex", "transfer", "loading", "is_power_limit", "has_no_impedance")
    return paths._replace(
        link_indptr=build_indptr(np.bincount(near[is_retained], minlength=bus_count)),
        **{name: getattr(paths, name)[is_retained] for name in columns},
    )


def build_flow_problem(
    paths: FlowPaths, events: Events, accepted: BoolArray, load_buses: IntArray
) -> SupplyProblem:
    """Build the problem of the path check. `load_buses` holds bus indices, or -1 for an excluded load."""
    builder = FormulaBuilder(len(events.names))
    local_variables, shared = split_events(events, accepted.tolist(), builder)
    formulas = builder.build_formulas()
    no_parts = np.full((len(local_variables), 3), -1, np.int64)
    elements = build_elements(
        local_variables, shared, formulas.calculate_probabilities(events.probability), no_parts
    )
    is_included = (load_buses >= 0) & accepted[load_buses]
    buses = np.unique(load_buses[is_included])
    load_terminal = np.where(is_included, np.searchsorted(buses, load_buses), UNREACHABLE)
    graphs, upstream = (SupplyGraph(elements, None, paths),), np.full(len(buses), UNREACHABLE)
    return SupplyProblem(
        formulas, graphs, np.zeros_like(buses), buses, paths.demand_mw[buses], upstream, load_terminal
    )
