"""Smaller models in which a subset of the fault sites has the same outcomes.

Nodes that those faults cannot separate are merged, and so are their loads. Splitting the sites of a long
feeder recursively makes the cost of one fault independent of the feeder's length.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray, build_indptr, group_by_key
from gridrel._core.graphs import label_subgraph_components
from gridrel.grid.network.roles import Role
from gridrel.grid.network.zones import build_supply_tree
from gridrel.grid.response.effect_solver import expand_csr_rows
from gridrel.grid.response.feeder_chains import find_unlimited_sites, remove_transfer_limits
from gridrel.grid.response.model import ModelArrays, group_loads_by_node
from gridrel.grid.response.solver.accumulator import Accumulator, Failures, Metric
from gridrel.grid.response.solver.arrays import NONE, GraphArrays, TransferMode
from gridrel.grid.response.solver.load_flow import TransferNetwork
from gridrel.grid.response.solver.supply_tree import (
    find_nearest_marked,
    find_trunk,
    rank_depth_first,
    sum_subtrees,
)

# Faults that de-energise more nodes than this are solved on contracted models.
_MAX_AREA = 600
# The cost of contracting, in node visits of the kernel: a fixed part, and a part for each node.
_FIXED_COST, _COST_PER_NODE = 200_000, 20
_SPLIT_COUNT, _MAX_SIZE_RATIO = 6, 0.75
_MAX_TIME_CLASSES = 8
_NO_INDICES = np.zeros(0, np.int64)


class Submodel(NamedTuple):
    """`arrays`, in which the sites `selected` are to be solved, and its mapping to the original model."""

    arrays: ModelArrays
    selected: IntArray
    # The original index of each site, of each failure, and of each node and then each stuck group.
    sites: IntArray
    failures: IntArray
    nodes: IntArray
    # By original load: the load into which it is merged.
    load_group: IntArray
    # For each contraction so far, the new index of each node. The last entry maps NONE to itself.
    node_maps: tuple[IntArray, ...] = ()
    # An estimate of the nodes that the faults of `selected` de-energise in all.
    work: float = 0.0

    def map_nodes(self, nodes: IntArray) -> IntArray:
        """Return the node into which each of the original `nodes` is merged."""
        for node_map in self.node_maps:
            nodes = node_map[nodes]
        return nodes

    def map_network(self, network: TransferNetwork) -> TransferNetwork:
        """Return the original `network`, at any operating point, for the nodes of this model."""
        if not self.node_maps or not len(network.bus_node):
            return network
        nodes = self.nodes[: len(self.arrays.grid.role)]
        return network._replace(
            node_bus=network.node_bus[nodes],
            is_lumped=network.is_lumped[nodes] if len(network.is_lumped) else network.is_lumped,
            bus_node=self.map_nodes(network.bus_node),
            circuit_node=self.map_nodes(network.circuit_node),
            chain=self.map_nodes(network.chain),
            unit_node=self.map_nodes(network.unit_node),
        )

    def add_accumulator(
        self, target: Accumulator, source: Accumulator, p_mw: FloatArray, weight: float = 1.0
    ) -> None:
        """Add `source`, of this model, to `target`, of the original model, whose loads demand `p_mw`."""
        loads = weight * source.loads[self.load_group]
        group_mw = self.arrays.demand.p_mw[self.load_group]
        loads[:, Metric.ENERGY_MWH :] *= np.divide(
            p_mw, group_mw, out=np.ones(len(p_mw)), where=group_mw > 0
        )[:, None]
        target.loads[:] += loads
        target.longer[:] += weight * source.longer[self.load_group]
        # An index array would copy the rows of a large model twice.
        failures, nodes = (self.failures, self.nodes) if self.node_maps else (slice(None), slice(None))
        target.excess[nodes] += weight * source.excess
        for key in ("total", "ideal", "cleared", "unrestored_mw"):
            getattr(target, key)[failures] += weight * getattr(source, key)


def select_sites(arrays: ModelArrays, sites: IntArray, work: float = 0.0) -> Submodel:
    """Return the submodel that solves `sites` on `arrays` itself."""
    node_count = len(arrays.grid.role) + len(arrays.grid.stuck_groups.probability)
    counts = len(arrays.sites.mode), len(arrays.failures.rate_per_year), node_count, len(arrays.load_node)
    site_indices, failures, nodes, loads = map(np.arange, counts)
    return Submodel(arrays, sites, site_indices, failures, nodes, loads, work=work)


def split_model(arrays: ModelArrays, sites: IntArray) -> list[Submodel]:
    """Return submodels that together solve each of `sites` once, at the operating point of `arrays`.

    They are contracted where that is faster.
    """
    node_count = len(arrays.grid.role)
    cost = _FIXED_COST + _COST_PER_NODE * node_count
    if node_count <= _MAX_AREA or len(sites) * node_count <= cost:
        return [select_sites(arrays, sites, len(sites) * node_count)]
    areas = estimate_node_areas(arrays.grid)[arrays.sites.node[arrays.sites.indptr[sites]]]
    is_large = areas > _MAX_AREA
    if areas[is_large].sum() <= cost:
        return [select_sites(arrays, sites, areas.sum())]
    parts = [] if is_large.all() else [select_sites(arrays, sites[~is_large], areas[~is_large].sum())]
    sites, is_unlimited = sites[is_large], np.zeros(is_large.sum(), bool)
    if arrays.grid.transfer == TransferMode.AC:
        is_unlimited = find_unlimited_sites(arrays, list_edges(arrays.grid), sites)
    for state, is_selected in ((arrays, ~is_unlimited), (remove_transfer_limits(arrays), is_unlimited)):
        if is_selected.any():
            parts += _split_recursively(contract_model(select_sites(state, sites[is_selected])))
    return parts


def estimate_node_areas(grid: GraphArrays) -> FloatArray:
    """Return the number of nodes that a fault on each node de-energises if one device can be stuck."""
    is_protective = grid.role == Role.PROTECTIVE
    head = find_nearest_marked(grid.upstream, is_protective | (grid.upstream < 0))
    can_stick = (grid.fail_probability > 0) | (np.diff(grid.stuck_groups.entry_indptr) > 0)
    head = np.where(is_protective & (grid.upstream >= 0), head[grid.upstream], head)
    backup = np.where(can_stick & (grid.upstream >= 0), head[grid.upstream], np.arange(len(head)))
    areas, groups = sum_subtrees(grid.upstream, np.ones(len(head)))[backup], grid.stuck_groups
    if len(groups.node):
        # A group can hold the backup breakers too.
        group_areas = np.append(np.maximum.reduceat(areas[groups.node], groups.indptr[:-1]), 0.0)
        breakers = np.repeat(np.arange(len(head)), np.diff(groups.entry_indptr))
        np.maximum.at(areas, breakers, group_areas[groups.entry_group])
    return np.asarray(areas[head])


def _split_recursively(model: Submodel) -> Iterator[Submodel]:
    grid, sites, size = model.arrays.grid, model.arrays.sites, len(model.arrays.grid.role)
    if size > _MAX_AREA and model.work > _FIXED_COST:
        order = np.argsort(rank_depth_first(grid.upstream)[sites.node[sites.indptr[:-1]]], kind="stable")
        first, *others = (
            model._replace(selected=np.sort(chunk))
            for chunk in np.array_split(order, min(_SPLIT_COUNT, len(order)))
        )
        if len((part := contract_model(first)).arrays.grid.role) < _MAX_SIZE_RATIO * size:
            yield from _split_recursively(part)
            for other in others:
                yield from _split_recursively(contract_model(other))
            return
    yield model


def list_edges(grid: GraphArrays) -> IntArray:
    """Return each edge of `grid` once, with shape (edges, 2)."""
    near = np.repeat(np.arange(len(grid.role)), np.diff(grid.indptr))
    return np.column_stack((near, grid.neighbour))[near < grid.neighbour]


def contract_model(
    model: Submodel, pinned_nodes: IntArray = _NO_INDICES, pinned_loads: IntArray = _NO_INDICES
) -> Submodel:
    """Return the model of only the sites `model.selected`.

    `pinned_nodes` and `pinned_loads` are not merged, so those nodes can be taken out or given another role.
    """
    arrays, grid = model.arrays, model.arrays.grid
    site_nodes = arrays.sites.node[expand_csr_rows(arrays.sites.indptr, model.selected)]
    is_pinned, edges = np.zeros(len(grid.role), bool), list_edges(grid)
    is_pinned[site_nodes] = is_pinned[pinned_nodes] = True
    is_retained = _find_retained_nodes(arrays, edges, is_pinned)
    is_idle = ~is_retained & (grid.role == Role.ABSENT)
    edges = edges[~is_idle[edges].any(axis=1)]
    label = label_subgraph_components(edges, ~is_retained)
    label[is_idle] = label[np.argmax(is_idle)]
    _, nodes, node_map = np.unique(label, return_index=True, return_inverse=True)
    edges = node_map[edges]
    edges = edges[edges[:, 0] != edges[:, 1]]
    role = np.where((is_retained | is_idle)[nodes], grid.role[nodes], int(Role.CONDUCTOR))
    upstream, (indptr, order) = build_supply_tree(edges, role)[0], group_by_key(edges.ravel(), len(nodes))
    node_map = np.append(node_map, NONE)

    load_node, pin = np.full((2, len(arrays.load_node)), NONE)
    load_node[grid.load], pin[pinned_loads] = node_map[arrays.load_node[grid.load]], pinned_loads
    demand = arrays.demand
    key = ((pin + 1) * len(node_map) + load_node + 1) * len(demand.segment_indptr) + demand.damage + 1
    _, loads, load_group = np.unique(key, return_index=True, return_inverse=True)
    load_indptr, load = group_loads_by_node(load_node[loads], upstream)

    groups = grid.stuck_groups
    entry_counts = np.diff(groups.entry_indptr)[nodes] * is_retained[nodes]
    entries = expand_csr_rows(groups.entry_indptr, nodes[is_retained[nodes]])
    failures = expand_csr_rows(arrays.failures.site_indptr, model.selected)
    contracted = ModelArrays(
        grid=grid._replace(
            indptr=indptr,
            neighbour=edges.ravel()[order ^ 1],
            role=role,
            upstream=upstream,
            stuck_groups=groups._replace(
                node=node_map[groups.node],
                entry_indptr=build_indptr(entry_counts),
                entry_near=node_map[groups.entry_near[entries]],
                entry_group=groups.entry_group[entries],
            ),
            load_indptr=load_indptr,
            load=load,
            **{
                key: getattr(grid, key)[nodes]
                for key in ("switch", "switching_hours", "reclose_hours", "fail_probability")
            },
        ),
        network=arrays.network,
        sites=arrays.sites._replace(
            indptr=build_indptr(np.diff(arrays.sites.indptr)[model.selected]),
            node=node_map[site_nodes],
            mode=arrays.sites.mode[model.selected],
        ),
        failures=Failures(
            build_indptr(np.diff(arrays.failures.site_indptr)[model.selected]),
            *(column[failures] for column in arrays.failures[1:]),
        ),
        demand=demand._replace(
            customer_fraction=np.bincount(load_group, demand.customer_fraction).astype(float),
            p_mw=np.bincount(load_group, demand.p_mw).astype(float),
            damage=demand.damage[loads],
        ),
        load_node=load_node[loads],
    )
    step = model._replace(arrays=contracted, nodes=nodes, node_maps=(node_map,))
    return Submodel(
        arrays=contracted._replace(network=step.map_network(arrays.network)),
        selected=np.arange(len(model.selected)),
        sites=model.sites[model.selected],
        failures=model.failures[failures],
        nodes=np.append(model.nodes[nodes], model.nodes[len(grid.role) :]),
        load_group=load_group[model.load_group],
        node_maps=(*model.node_maps, node_map),
        work=len(model.selected) * len(nodes),
    )


def _find_retained_nodes(arrays: ModelArrays, edges: IntArray, is_pinned: BoolArray) -> BoolArray:
    """Return, by node, whether a fault on a pinned node can treat it differently from its neighbours."""
    grid, is_lumped = arrays.grid, arrays.network.is_lumped
    is_trunk = find_trunk(edges, grid.role, grid.upstream, is_pinned)
    if grid.transfer == TransferMode.AC:
        # A transfer can be split at any switch outside the secondary grids.
        is_split = ~is_lumped if len(is_lumped) else True
        return np.asarray(is_trunk | (is_split & (grid.role != Role.ABSENT)))
    is_retained = is_pinned | (is_trunk & ((grid.upstream < 0) | (grid.role == Role.PROTECTIVE)))
    # A plain switch counts if it bounds the isolated section at its own switching time.
    is_plain, hours = is_trunk & (grid.role == Role.SWITCH), grid.switching_hours
    times = np.unique(hours[is_plain])
    edges = edges[is_trunk[edges].all(axis=1)]
    for time_class in np.array_split(times, min(len(times), _MAX_TIME_CLASSES)) if len(times) else ():
        label = label_subgraph_components(edges, is_pinned | ~is_plain | (hours > time_class[0]))
        is_isolated = np.bincount(label, is_pinned)[label] > 0
        adjacent = edges[is_isolated[edges].any(axis=1)]
        is_retained[adjacent] |= (
            is_plain[adjacent] & (time_class[0] <= hours[adjacent]) & (hours[adjacent] <= time_class[-1])
        )
    return np.asarray(is_retained)
