"""The grid on which the study searches paths after restoration.

Its ties are closed, and a fault takes out the whole section that switching isolates around it.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gridrel._core.arrays import IntArray
from gridrel._core.units import HOURS_PER_YEAR
from gridrel.grid.network.roles import Role
from gridrel.grid.network.topology import Component, Topology
from gridrel.grid.outages.events import EVENT_COLUMNS, Events
from gridrel.grid.response.islands import get_unit_unavailability
from gridrel.grid.response.model import ResponseModel


class RestoredGrid(NamedTuple):
    """The intact grid's components keep their indices, and the ties between buses follow them.

    The events are those of the components, the common causes, the switches of branches and the false trips.
    """

    topology: Topology
    events: Events
    # By failure of the response model.
    failure_event: IntArray


def build_restored_grid(model: ResponseModel) -> RestoredGrid:
    graph, intact_count = model.graph, len(model.case.topology.components)
    is_coupler = np.append(graph.switchgear.table == "bus", False)[graph.switch]
    ties = [
        node
        for node in np.flatnonzero(is_coupler & (graph.role == Role.TIE)).tolist()
        if len(_get_neighbours(model, node)) == 2
    ]
    topology = _close_ties(model, ties)
    # As in the response model, an owner is a node or, from `graph.size` on, a common cause or false trip.
    common_causes = range(graph.size, graph.size + len(model.case.events.names) - intact_count)
    owners = [*range(intact_count), *ties, *common_causes]
    owners += np.setdiff1d(model.owner, owners).tolist()
    event_by_owner = np.zeros(graph.size + len(model.causes), np.int64)
    event_by_owner[owners] = np.arange(len(owners))
    names = (*topology.names, *map(model.get_owner_name, owners[len(topology.components) :]))
    columns = _collect_event_columns(model, owners)
    is_conductor = np.append(graph.switch < 0, np.zeros(len(model.causes), bool))[owners]
    is_active = (is_conductor | (columns["rate_per_year"] > 0)) & (columns["passive_rate_per_year"] == 0)
    members = _find_members(model, owners, len(topology.components), is_active.tolist())
    reduce_members = cache(_MemberReducer(topology).reduce_members)
    # A common cause keeps its members, which the component table shows.
    members = tuple(
        reduce_members(item) if len(item) > 1 and owner < graph.size else item
        for owner, item in zip(owners, members, strict=True)
    )
    return RestoredGrid(
        topology, Events(names=names, members=members, **columns), event_by_owner[model.owner]
    )


def _get_neighbours(model: ResponseModel, node: int) -> list[int]:
    grid = model.arrays.grid
    return list(grid.neighbour[grid.indptr[node] : grid.indptr[node + 1]].tolist())


def _close_ties(model: ResponseModel, ties: list[int]) -> Topology:
    """Return the topology with every branch end connected, and a component for each node of `ties`."""
    graph, case = model.graph, model.case
    components = list(case.topology.components)
    for branch in np.unique(graph.terminal_branch[graph.find_terminals_with_roles(Role.TIE)]).tolist():
        buses = graph.terminal_bus[graph.terminal_branch == branch]
        components[branch] = components[branch]._replace(buses=tuple(buses.tolist()))
    for node in ties:
        line = case.tie_lines.get(graph.get_node_name(node))
        key = ("switch", int(graph.switchgear.row[graph.switch[node]])) if line is None else ("line", line)
        components.append(Component(*key, 1, tuple(_get_neighbours(model, node))))
    return replace(case.topology, components=tuple(components))


def _collect_event_columns(model: ResponseModel, owners: list[int]) -> dict[str, Any]:
    """Return the columns of `Events` for `owners`. One without failure data takes the model's rates."""
    graph, events, failures = model.graph, model.case.events, model.arrays.failures
    count, size = len(model.case.topology.components), graph.size + len(model.causes)
    rate = np.bincount(model.owner, failures.rate_per_year, size)
    hours = np.zeros(size)
    hours[model.owner] = np.where(np.isfinite(failures.repair_hours), failures.repair_hours, 0.0)
    defaults = EVENT_COLUMNS | {
        "probability": rate * hours / (HOURS_PER_YEAR + rate * hours),
        "rate_per_year": rate,
        "passive_rate_per_year": rate,
        "repair_hours": hours,
    }
    event_owners = np.append(np.arange(count), graph.size + np.arange(len(events.names) - count))
    others = events.non_component_events
    switch_names = graph.switchgear.name[graph.switch[count:]].tolist()
    rows = np.array([others.index_by_name.get(name, -1) if others else -1 for name in switch_names], np.int64)
    columns = {}
    for name, default in defaults.items():
        values = np.array(np.broadcast_to(default, size), getattr(events, name).dtype)
        values[event_owners] = getattr(events, name)
        if others is not None:
            values[count + np.flatnonzero(rows >= 0)] = getattr(others, name)[rows[rows >= 0]]
        columns[name] = values[owners]
    for index, unit in enumerate(model.case.topology.components):
        is_embedded = unit.is_source and graph.role[index] == Role.ABSENT
        if is_embedded and not get_unit_unavailability(model.case, unit.element, unit.row):
            for name in ("probability", "rate_per_year", "passive_rate_per_year"):
                columns[name][index] *= not events.is_default[index]
    return columns


def _find_members(
    model: ResponseModel, owners: list[int], component_count: int, is_active: list[bool]
) -> tuple[tuple[int, ...], ...]:
    """Return, by event, the components that are out until its repair.

    A section is represented by its buses and three-winding transformers, since every path through it passes
    one of those. An event with passive failures takes out only its own circuit, and the switching events
    account for its active ones.
    """
    graph = model.graph
    sections, is_switch = graph.sections.tolist(), (graph.switch >= 0).tolist()
    is_two_ended = np.bincount(graph.terminal_branch, minlength=graph.size) <= 2
    vertices_by_section = defaultdict(list)
    for vertex in np.flatnonzero((graph.table == "bus") | ~is_two_ended).tolist():
        vertices_by_section[sections[vertex]].append(vertex)
    section_vertices = {section: tuple(vertices) for section, vertices in vertices_by_section.items()}
    component_nodes = {node: index for index, node in enumerate(owners[:component_count])}
    component_by_node = component_nodes | {
        switch: branch
        for switch, branch in zip(
            graph.chain.tolist(), graph.terminal_branch[graph.chain_terminal].tolist(), strict=True
        )
        if is_two_ended[branch]
    }
    has_own_breaker = np.isin(graph.role, (Role.GENERATOR, Role.ABSENT)).tolist()

    def find_node_members(node: int, spreads: bool) -> tuple[int, ...]:
        node_members = (component_by_node[node],) if node in component_by_node else ()
        if not spreads or has_own_breaker[node]:
            return node_members
        if not is_switch[node]:
            return section_vertices.get(sections[node], node_members)
        adjacent = [other for other in _get_neighbours(model, node) if not is_switch[other]]
        if node not in component_nodes:
            # The switching events cover the branch's side, so that the event does not tie two sections.
            adjacent = [other for other in adjacent if other < len(graph.topology.bus_ids)] or adjacent
        return tuple(
            sorted({*node_members, *(item for other in adjacent for item in find_node_members(other, True))})
        )

    members = []
    for owner, spreads in zip(owners, is_active, strict=True):
        parts = [find_node_members(node, spreads) for node in model.get_owner_nodes(owner)]
        members.append(parts[0] if len(parts) == 1 else tuple(sorted({*(i for part in parts for i in part)})))
    return tuple(members)


class _MemberReducer:
    """Drops the members of an event that no path to a load could use anyway while the others are out.

    Most events then have one member, so that the solver can merge them in series and in parallel.
    """

    def __init__(self, topology: Topology) -> None:
        self._components, self._bus_count = topology.components, len(topology.bus_ids)
        self._neighbours: list[set[int]] = [set() for _ in range(self._bus_count)]
        self._end_points = {load.bus for load in topology.loads}
        for component in topology.components[self._bus_count :]:
            for bus in component.buses:
                self._neighbours[bus].update(component.buses)
            if component.is_source:
                self._end_points.add(component.buses[0])

    def reduce_members(self, members: tuple[int, ...]) -> tuple[int, ...]:
        buses = {member for member in members if member < self._bus_count}
        others = [
            member
            for member in members
            if member >= self._bus_count and len(set(self._components[member].buses) - buses) > 1
        ]
        # Buses without a load or source can stay if they form a dead end. Each such cluster is stored with
        # the buses outside `members` that it touches.
        clusters: dict[int, tuple[list[int], set[int]]] = {}
        for bus in sorted(buses - self._end_points, key=lambda bus: len(self._neighbours[bus])):
            adjacent = {id(item): item for other in self._neighbours[bus] if (item := clusters.get(other))}
            exits = (self._neighbours[bus] - buses).union(*(item[1] for item in adjacent.values()))
            if len(exits) <= 1 and len(clusters) + 1 < len(buses):
                joined, *smaller = sorted(
                    [*adjacent.values(), ([bus], exits)], key=lambda item: -len(item[0])
                )
                for items, _ in smaller:
                    joined[0].extend(items)
                    clusters |= dict.fromkeys(items, joined)
                joined[1].update(exits)
                clusters[bus] = joined
        return (*sorted(buses - clusters.keys()), *others)
