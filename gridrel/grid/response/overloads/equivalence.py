"""The reduction of an outage to the components that change the load flow.

A fault on a switch takes out its busbar, the switch and the node behind it. The flows are then those of the
busbar's outage alone, so the two states are solved once.
"""

from collections.abc import Iterable

import numpy as np

from gridrel._core.arrays import group_by_key
from gridrel.grid.curtailment.model import StateModel


class OutageReducer:
    """Removes from an outage the dead ends without power, and the closed switches that lead only to those."""

    def __init__(self, model: StateModel) -> None:
        nodes, branches, injections = model.nodes, model.branches, model.injections
        has_power = np.append(nodes.shunt != 0, True)
        has_power[np.concatenate((injections.node, injections.far_node, model.units.node))] = True
        has_power[branches.ends[(branches.ends < 0).any(axis=1)].max(axis=1)] = True
        ends = np.flatnonzero(branches.ends.ravel() >= 0)
        indptr, order = group_by_key(branches.ends.ravel()[ends], len(nodes.shunt))
        ends = ends[order]
        far = nodes.component[branches.ends.ravel()[ends ^ 1]]
        columns = branches.component[ends // 2], far, branches.has_no_impedance[ends // 2]
        links = list(zip(*(column.tolist() for column in columns), strict=True))
        is_single = np.bincount(nodes.component)[nodes.component] == 1
        is_bus = is_single & ~np.isin(nodes.component, branches.component)
        # By bus without power: each branch, the bus at its far end, and whether it is a closed switch.
        self._links = {
            int(nodes.component[node]): links[indptr[node] : indptr[node + 1]]
            for node in np.flatnonzero(is_bus & ~has_power[:-1])
        }
        is_switch = branches.has_no_impedance & (branches.ends >= 0).all(axis=1)
        is_switch &= np.bincount(branches.component)[branches.component] == 1
        switches, buses = branches.component[is_switch], nodes.component[branches.ends[is_switch]]
        self._switch_buses = dict(zip(switches.tolist(), buses.tolist(), strict=True))
        self._lines = set(branches.component[branches.is_line].tolist())

    def reduce_outage(self, components: Iterable[int]) -> tuple[int, ...]:
        """Return, in ascending order, a subset of `components` whose outage has the same flows."""
        outage = set(components)
        for bus in sorted(outage & self._links.keys(), key=lambda bus: (len(self._links[bus]), bus)):
            if self._is_dead_end(bus, outage):
                outage.remove(bus)
        for switch in sorted(outage & self._switch_buses.keys()):
            if any(
                bus in outage or (bus in self._links and not self._list_links(bus, outage))
                for bus in self._switch_buses[switch]
            ):
                outage.remove(switch)
        return tuple(sorted(outage))

    def _is_dead_end(self, bus: int, outage: set[int]) -> bool:
        """Return whether `bus` would end at most one line or switch. A line stays energised either way."""
        links = self._list_links(bus, outage)
        return len(links) <= 1 and all(branch in self._lines or is_switch for branch, _, is_switch in links)

    def _list_links(self, bus: int, outage: set[int]) -> list[tuple[int, int, bool]]:
        """Return the links of `bus` that can carry current during `outage`."""
        return [
            (branch, far, is_switch)
            for branch, far, is_switch in self._links[bus]
            if branch not in outage and not (is_switch and far in outage)
        ]
