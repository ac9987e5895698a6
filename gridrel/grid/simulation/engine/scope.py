"""The division of a grid's losses between the fault response and the dispatch.

The fault response finds the loads that are disconnected. The dispatch finds what the connected loads lose
for lack of generation or network capacity. Either is left out where it provably adds nothing.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray, group_by_key
from gridrel.grid.case import GridCase
from gridrel.grid.curtailment.model import NONE, InjectionKind
from gridrel.grid.network.roles import Role
from gridrel.grid.network.topology import SOURCE_TABLES
from gridrel.grid.network.zones import SwitchGraph
from gridrel.grid.response.effect_solver import find_section_nodes
from gridrel.grid.simulation.engine.equipment import Equipment
from gridrel.grid.simulation.options import SimulationOptions

# In a larger grid some load is often disconnected, which the fault response finds much faster.
_MAX_DISPATCH_BUSES = 300


class Scope(NamedTuple):
    has_response: bool
    has_dispatch: bool
    # By graph node: whether its flow must be checked, and whether its outage matters to the dispatch.
    is_monitored: BoolArray
    is_dispatched: BoolArray
    # The component indices of the branches whose ratings the dispatch ignores.
    unchecked_branches: IntArray


def select_scope(
    case: GridCase, options: SimulationOptions, graph: SwitchGraph, equipment: Equipment, max_forecast: float
) -> Scope:
    """Return the scope for `case`, whose switchgear is complete. `max_forecast` is a factor on demand."""
    demands, suppliers, stores = equipment.demands, equipment.suppliers, equipment.stores
    model = equipment.model
    bus_by_injection = np.append(model.nodes.component, NONE)[np.maximum(model.injections.node, NONE)]
    values = equipment.values.reshape(-1, equipment.values.shape[2]) * max_forecast
    is_used = (demands.size > 0) & (bus_by_injection[demands.injection] != NONE)
    load_bus = bus_by_injection[demands.injection[is_used]]
    by_series = np.zeros((graph.size, values.shape[1]))
    np.add.at(by_series, (load_bus, demands.series[is_used]), demands.size[is_used])
    peak = float((values @ by_series.sum(axis=0)).max())
    has_switching = _has_switching(case, options, graph)
    supplier_buses = np.append(model.nodes.component, NONE)[np.maximum(suppliers.get_nodes(model), NONE)]
    unit_buses = supplier_buses[(suppliers.unit != NONE) & (supplier_buses != NONE)]
    has_unit_behind = _find_supply_paths(graph, unit_buses)
    can_overload = _find_overloadable_branches(graph, equipment, by_series, values, peak, has_unit_behind)
    # No outage adds to the flow of a radial branch with no unit behind it, so its overload is that of the
    # intact grid. As in `study` and `interruptions`, that interrupts no load.
    is_unchecked = can_overload[:-1] & graph.is_supplied & ~graph.is_meshed
    is_unchecked &= ~has_unit_behind & (has_switching and not options.strict_limits)
    can_overload = (can_overload[:-1] | can_overload[-1]) & ~is_unchecked
    sources = np.flatnonzero(np.isin(graph.role, (Role.SOURCE, Role.GENERATOR)))
    is_sufficient = (suppliers.series == 0) & (suppliers.size >= peak)
    is_supply_limited = bool(
        options.elcc
        or case.derating
        or (case.events.probability >= 1).any()
        or demands.fixed.any()
        or (model.injections.kind == InjectionKind.TRANSFER).any()
        or not graph.is_supplied[load_bus].all()
        or not np.isin(sources, suppliers.slot[is_sufficient]).all()
    )
    is_active = (stores.max_discharge * stores.capacity > 0) & (stores.max_charge + stores.initial > 0)
    has_dispatch = is_supply_limited or can_overload.any() or (is_active.any() and not has_switching)
    buses = np.append(
        supplier_buses[(suppliers.unit != NONE) | is_supply_limited],
        bus_by_injection[stores.discharge_injection[is_active]],
    )
    is_dispatched = graph.is_meshed | ~graph.is_supplied | np.isin(graph.table, SOURCE_TABLES)
    is_dispatched |= _find_supply_paths(graph, buses[buses != NONE])
    return Scope(
        has_response=has_switching or not has_dispatch or len(case.topology.bus_ids) > _MAX_DISPATCH_BUSES,
        has_dispatch=bool(has_dispatch),
        is_monitored=is_dispatched | can_overload | is_supply_limited,
        is_dispatched=is_dispatched & has_dispatch,
        unchecked_branches=np.flatnonzero(is_unchecked),
    )


def _find_overloadable_branches(
    graph: SwitchGraph,
    equipment: Equipment,
    by_series: FloatArray,
    values: FloatArray,
    peak: float,
    has_unit_behind: BoolArray,
) -> BoolArray:
    """Return, by node, whether it is a branch whose rating is below the demand that it might carry.

    That is the demand behind a radial branch or behind a whole mesh, but `peak` in a mesh that has a unit
    behind it. `by_series` has each node's own demand by series, and is overwritten. A final entry stands for
    the branches that are no component, which cannot be located in the graph.
    """
    upstream, branches = graph.upstream.tolist(), equipment.model.branches
    for node in graph.supply_order[::-1].tolist():
        if upstream[node] >= 0:
            by_series[upstream[node]] += by_series[node]
    loading = np.zeros(graph.size + 1)
    np.maximum.at(loading, branches.component, branches.loading_per_current.max(axis=1, initial=0.0))
    unlocated_loading, loading[equipment.model.component_count] = loading[equipment.model.component_count], 0
    flow, mesh = by_series @ values.max(axis=0), graph.label_components(graph.is_meshed)
    is_entry = (graph.upstream < 0) | (mesh != mesh[graph.upstream])
    inflow = flow * (is_entry[graph.upstream] & ~is_entry)
    mesh_flow = np.bincount(mesh, np.where(has_unit_behind & ~is_entry, peak, inflow)).clip(max=peak)
    mesh_flow[np.bincount(mesh, is_entry) > 1] = peak
    flow = np.where(graph.is_meshed, mesh_flow[mesh], flow)
    for node in np.flatnonzero((flow * loading[:-1] > 1) & ~graph.is_meshed).tolist():
        flow[node] = (values @ by_series[node]).max()
    return np.append(flow * loading[:-1], peak * unlocated_loading) > 1


def _find_supply_paths(graph: SwitchGraph, buses: IntArray) -> BoolArray:
    """Return, by node, whether it lies between a source and one of `buses`."""
    is_on_path, nodes = np.zeros(graph.size, bool), buses
    while len(nodes):
        is_on_path[nodes] = True
        nodes = graph.upstream[nodes]
        nodes = np.unique(nodes[(nodes >= 0) & ~is_on_path[nodes.clip(min=0)]])
    return is_on_path


def _has_switching(case: GridCase, options: SimulationOptions, graph: SwitchGraph) -> bool:
    """Return whether a fault can do more than take out its section until the repair."""
    events, others = case.events, case.events.non_component_events
    is_switch = [name.startswith("switch:") for name in others.names] if others else []
    start_probabilities = (case.net[table].get("start_probability") for table in ("gen", "sgen", "storage"))
    return bool(
        case.protection is not None
        or (graph.role == Role.SWITCH).any()
        or ((graph.role == Role.TIE).any() and options.transfer != "none")
        or (case.switchgear.fail_probability > 0).any()
        or (events.passive_rate_per_year + events.temporary_rate_per_year > 0).any()
        or (others and any(compress(others.rate_per_year + others.temporary_rate_per_year > 0, is_switch)))
        or any(
            column is not None and (column.notna() & (column != 1)).any() for column in start_probabilities
        )
    )


class SectionFinder:
    """Finds the components that stay out until a failure is repaired."""

    def __init__(self, graph: SwitchGraph) -> None:
        self._graph, self._count = graph, len(graph.topology.components)
        self._is_unit = np.isin(graph.table, SOURCE_TABLES)
        self._indptr, self._nodes = group_by_key(graph.sections, graph.size)
        # A switch at a branch end is no component. Its outage opens that branch.
        self._slot = np.where(np.arange(graph.size) < self._count, np.arange(graph.size), NONE)
        self._slot[graph.chain] = graph.terminal_branch[graph.chain_terminal]

    def find_slots(self, nodes: tuple[int, ...], *, is_passive: bool = False) -> tuple[int, ...]:
        """Return the slots of `nodes` and, after a short circuit, of its section's buses and branches."""
        graph, slots = self._graph, self._slot[list(nodes)].tolist()
        for node in () if is_passive else nodes:
            if self._is_unit[node] or graph.role[node] == Role.ABSENT:
                continue
            if graph.switch[node] < 0:
                label = graph.sections[node]
                section = self._nodes[self._indptr[label] : self._indptr[label + 1]]
            else:
                section = find_section_nodes(graph, np.array([node]))
            slots += self._slot[section[~self._is_unit[section]]].tolist()
        return tuple(slot for slot in dict.fromkeys(slots) if slot != NONE)
