"""Positions of the buses, branches and sources in a grid diagram."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import combinations

import networkx as nx
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridrel.grid.network.topology import BRANCH_ENDS, SOURCE_TABLES
from gridrel.report.drawing.grid.routing import bisect_widest_gap, route_branches
from gridrel.report.drawing.grid.substations import expand_substations
from gridrel.report.drawing.layout import compute_force_layout
from gridrel.report.drawing.shapes import Point

WIDTH = 1100.0
_MARGIN = 56.0
# The factor by which the grid's coordinates may be stretched to fill the frame.
_MAX_STRETCH = 1.5
# Wider than the symbol of a breaker or a transformer.
_CIRCUIT_GAP = 18.0
_TRANSFORMER_TABLES = ("trafo", "trafo3w")
# In a larger grid, only junctions, ends and the buses of transformers get their names.
_MAX_BUSES_FOR_ALL_NAMES = 40


@dataclass(frozen=True)
class GridLayout:
    height: float
    # From about 0.3 in a dense diagram to 1.
    marker_scale: float
    has_geodata: bool
    buses: dict[int, Point]
    # By component: one point for a bus, bus and symbol for a source, and the route of a branch.
    polylines: dict[str, list[Point]]
    branches: list[str]
    sources: list[str]
    # The direction at each bus, in radians, with the most free space for its label.
    label_angles: dict[int, float]
    transformers: list[str]
    # The names, or else the indices, of the buses that a reader needs for orientation, by priority.
    bus_names: dict[int, str]


def compute_grid_layout(buses: pd.DataFrame, components: pd.DataFrame) -> GridLayout:
    """Lay out a study's table of `buses` and the branches and sources in its table of `components`."""
    bus_ids = buses["bus"].tolist()
    ends: dict[str, dict[str, list[int]]] = {"branch": {}, "source": {}}
    elements = dict(zip(components["component"], components["element"], strict=True))
    for name, element, text in sorted(components[["component", "element", "buses"]].to_numpy().tolist()):
        if text and (element in BRANCH_ENDS or element in SOURCE_TABLES):
            ends["branch" if element in BRANCH_ENDS else "source"][name] = list(map(int, text.split()))
    bus_indices = {bus: index for index, bus in enumerate(bus_ids)}

    def list_links(tables: Collection[str]) -> list[tuple[int, int]]:
        return [
            (bus_indices[bus], bus_indices[other])
            for name, end_buses in ends["branch"].items()
            if elements[name] in tables
            for bus, other in combinations(end_buses, 2)
        ]

    links, transformer_links = list_links(BRANCH_ENDS), list_links(_TRANSFORMER_TABLES)
    coordinates = buses[["x", "y"]].to_numpy(float)
    has_geodata = _has_usable_coordinates(coordinates)
    points, height = _fit_to_frame(
        _fill_missing_coordinates(coordinates, links)
        if has_geodata
        else _rotate_to_horizontal(compute_force_layout(len(bus_ids), links))
    )
    expanded = expand_substations(points, links, transformer_links, list_links(["switch"]))
    if expanded is not points:
        points, height = _fit_to_frame(expanded * (1, -1))
    bus_points = {bus: (x, y) for bus, (x, y) in zip(bus_ids, points.round(2).tolist(), strict=True)}
    marker_scale = min(1.0, max(0.3, (60 / len(bus_ids)) ** 0.3))
    polylines = {f"bus:{bus}": [point] for bus, point in bus_points.items()}
    polylines |= route_branches(ends["branch"], bus_points, _CIRCUIT_GAP * marker_scale**2)
    angles: dict[int, list[float]] = defaultdict(list)
    for end_buses in ends["branch"].values():
        for from_bus, to_bus in (
            (a, b) for a in end_buses for b in end_buses if bus_points[a] != bus_points[b]
        ):
            angles[from_bus].append(
                math.atan2(
                    bus_points[to_bus][1] - bus_points[from_bus][1],
                    bus_points[to_bus][0] - bus_points[from_bus][0],
                )
            )
    source_points = {}
    for bus in dict.fromkeys(end_buses[0] for end_buses in ends["source"].values()):
        angles[bus].append(angle := bisect_widest_gap(angles[bus], -math.pi / 2))
        distance, (x, y) = 32 * marker_scale**2, bus_points[bus]
        source_points[bus] = (
            round(x + distance * math.cos(angle), 2),
            round(y + distance * math.sin(angle), 2),
        )
    polylines |= {name: [bus_points[bus], source_points[bus]] for name, (bus, *_) in ends["source"].items()}
    label_angles = {bus: bisect_widest_gap(angles[bus], math.pi / 2) for bus in bus_ids}
    return GridLayout(
        height,
        marker_scale,
        has_geodata,
        bus_points,
        polylines,
        [*ends["branch"]],
        [*ends["source"]],
        label_angles,
        [name for name in ends["branch"] if elements[name] in _TRANSFORMER_TABLES],
        _select_bus_names(buses, links, transformer_links),
    )


def _select_bus_names(
    buses: pd.DataFrame, links: Sequence[tuple[int, int]], transformer_links: Sequence[tuple[int, int]]
) -> dict[int, str]:
    """Return the names of the buses to label, those of transformers first and then by number of branches."""
    bus_ids, names = buses["bus"].tolist(), buses["name"].tolist()
    degrees = Counter(index for link in links for index in link)
    transformer_ends = {index for link in transformer_links for index in link}
    return {
        bus_ids[index]: names[index] or str(bus_ids[index])
        for index in sorted(range(len(buses)), key=lambda i: (i not in transformer_ends, -degrees[i]))
        if len(buses) <= _MAX_BUSES_FOR_ALL_NAMES or degrees[index] != 2 or index in transformer_ends
    }


def _mask_known_coordinates(coordinates: NDArray[np.float64]) -> NDArray[np.bool_]:
    return np.asarray((np.abs(coordinates) < 1e100).all(axis=1))


def _has_usable_coordinates(coordinates: NDArray[np.float64]) -> bool:
    """Return whether most buses have coordinates, other than one shared placeholder."""
    known = coordinates[_mask_known_coordinates(coordinates)]
    return len(known) > len(coordinates) / 2 and len(np.unique(known, axis=0)) > max(len(known) / 50, 1)


def _fill_missing_coordinates(
    coordinates: NDArray[np.float64], links: Sequence[tuple[int, int]]
) -> NDArray[np.float64]:
    """Put a bus without coordinates near its neighbours, and an island without any below the grid."""
    points, is_known = coordinates.copy(), _mask_known_coordinates(coordinates)
    if is_known.all():
        return points
    low, step = points[is_known].min(axis=0), np.ptp(points[is_known], axis=0).max() / 25
    graph = nx.Graph(links)
    graph.add_nodes_from(range(len(points)))
    for layer in list(nx.bfs_layers(graph, np.flatnonzero(is_known).tolist()))[1:]:
        for index in layer:
            neighbor_points = points[[other for other in graph[index] if is_known[other]]]
            points[index] = neighbor_points.mean(axis=0) + step * np.array(
                [math.cos(index * 2.4), math.sin(index * 2.4)]
            )
        is_known[layer] = True
    for count, index in enumerate(np.flatnonzero(~is_known)):
        points[index] = low + step * np.array([count % 25, -2 - count // 25])
    return points


def _rotate_to_horizontal(points: Sequence[Point]) -> NDArray[np.float64]:
    """Rotate `points` so that their principal axis is horizontal."""
    centered = np.array(points) - np.mean(points, axis=0)
    x, y = centered.T
    angle = math.atan2(2 * x @ y, x @ x - y @ y) / 2
    return centered @ np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])


def _fit_to_frame(points: NDArray[np.float64]) -> tuple[NDArray[np.float64], float]:
    """Return `points` scaled into the frame, north up, and the frame's height."""
    max_height = float(np.interp(len(points), (2, 6, 25, 150), (160, 280, 520, 680)))
    available_size = np.array([min(WIDTH - 2 * _MARGIN, 200 * len(points)), max_height])
    span = np.ptp(points, axis=0)
    fill_scale = available_size / np.maximum(span, max(span.max() * 1e-9, 1e-200))
    scale = np.minimum(fill_scale, fill_scale.min() * _MAX_STRETCH) if span.any() else np.zeros(2)
    height = max(float(span[1] * scale[1]), 60.0) + 2 * _MARGIN
    centered = (points - points.min(axis=0) - span / 2) * scale * (1, -1)
    return centered + np.array([WIDTH, height]) / 2, round(height)
