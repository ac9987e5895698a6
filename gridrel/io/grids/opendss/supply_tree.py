"""Traverse a circuit from its sources."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gridrel.io.grids.opendss.circuit import Circuit
from gridrel.io.grids.opendss.elements import Element


class SupplyEdge(NamedTuple):
    """A branch in service, directed away from `source`."""

    source: Element
    branch: Element
    upstream_bus: str
    downstream_bus: str


def traverse_branches(circuit: Circuit) -> Iterator[SupplyEdge]:
    """Yield every energised branch in breadth-first order, once for each of its downstream buses."""
    branches_by_bus = defaultdict(list)
    for branch in circuit.series_branches:
        if branch.in_service:
            for bus in branch.buses:
                branches_by_bus[bus].append(branch)
    sources = {source.buses[0]: source for source in circuit.list_elements("vsource") if source.in_service}
    queue, visited = list(sources), set()
    for bus in queue:
        for branch in branches_by_bus[bus]:
            if branch in visited:
                continue
            visited.add(branch)
            for other_bus in branch.buses if len(branch.buses) == 2 else dict.fromkeys(branch.buses):
                if other_bus != bus:
                    yield SupplyEdge(sources[bus], branch, bus, other_bus)
                if other_bus not in sources:
                    sources[other_bus] = sources[bus]
                    queue.append(other_bus)


def calculate_bus_angles(circuit: Circuit, edges: Iterable[SupplyEdge]) -> dict[str, float]:
    """Return the solved angle of each energised bus in degrees, relative to its source.

    Phases and vector groups shift angles by multiples of 30 degrees, which the balanced equivalent omits.
    """
    angles: dict[str, float] = {}
    for edge in edges if circuit.is_solved else ():
        difference = circuit.solved_degree[edge.downstream_bus] - circuit.solved_degree[edge.upstream_bus]
        upstream_angle = angles.setdefault(edge.upstream_bus, 0.0)
        angles.setdefault(edge.downstream_bus, upstream_angle + (difference + 15) % 30 - 15)
    return angles
