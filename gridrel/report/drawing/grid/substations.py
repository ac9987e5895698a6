"""Schematic positions for substations whose buses have almost the same coordinates."""

import math
from collections import Counter
from collections.abc import Sequence

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from gridrel.report.drawing.grid.routing import bisect_widest_gap

type Links = Sequence[tuple[int, int]]

# The length of a transformer in a small grid, in pixels.
_MAX_LENGTH = 120.0


def expand_substations(
    points: NDArray[np.float64], links: Links, transformer_links: Links, switch_links: Links
) -> NDArray[np.float64]:
    """Return `points`, in pixels, with room for each transformer that is too short to draw.

    A substation is a set of buses joined by such transformers and by equally short switches. Its bus with
    the most outgoing branches stays, and the others go in rows towards the side that has no branches.
    Around a substation with several transformers, the surrounding buses move outwards.
    """
    length = min(_MAX_LENGTH, 4 * _MAX_LENGTH / math.sqrt(len(points)))

    def select_short_links(candidates: Links) -> Links:
        return [(a, b) for a, b in candidates if math.dist(points[a], points[b]) < length / 4]

    if not (short_transformers := select_short_links(transformer_links)):
        return points
    grid, substations = nx.Graph(links), nx.Graph([*short_transformers, *select_short_links(switch_links)])
    expanded, transformer_counts = points.copy(), Counter(bus for bus, _ in short_transformers)
    for buses in nx.connected_components(substations):
        if buses.isdisjoint(transformer_counts):
            continue
        neighbors = {bus: [other for other in grid[bus] if other not in buses] for bus in sorted(buses)}
        anchor = max(neighbors, key=lambda bus: len(neighbors[bus]))
        dx, dy = (points[[other for others in neighbors.values() for other in others]] - points[anchor]).T
        angle = bisect_widest_gap(np.arctan2(dy, dx).tolist(), math.pi / 2)
        axes = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
        rows = list(nx.bfs_layers(substations, anchor))[1:]
        size = length
        if sum(transformer_counts[bus] for bus in buses) > 1:
            size = min(_MAX_LENGTH, 1.7 * length)
            expanded = _clear_disc(expanded, anchor, size * (math.sqrt(len(rows)) + 0.2))
        for depth, row in enumerate(rows, 1):
            lateral = (np.arange(len(row)) - (len(row) - 1) / 2) / max(1, len(row) - 1)
            offsets = np.column_stack([np.full(len(row), depth / math.sqrt(len(rows))), lateral])
            expanded[row] = expanded[anchor] + size * offsets @ axes
    return expanded


def _clear_disc(points: NDArray[np.float64], center: int, radius: float) -> NDArray[np.float64]:
    """Move points radially out of the disc around `points[center]`. The shift falls with the distance."""
    offsets = points - points[center]
    distances = np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), 1e-9)
    return np.asarray(points + offsets / distances * np.maximum(radius - distances / 3, 0))
