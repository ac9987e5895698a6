"""The routes of branches between the buses of a grid diagram."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from gridrel.report.drawing.shapes import Point

# A line closer than this to a bus appears to end there. On a small grid it makes a detour.
_CLEARANCE = 16.0
_MAX_BUSES_FOR_DETOURS = 150


def route_branches(
    ends: dict[str, list[int]], bus_points: dict[int, Point], gap: float
) -> dict[str, list[Point]]:
    """Return each branch's polyline. Parallel circuits are `gap` apart; three windings form a star."""
    polylines: dict[str, list[Point]] = {}
    names_by_endpoints: dict[tuple[Point, ...], list[str]] = defaultdict(list)
    for name, buses in ends.items():
        names_by_endpoints[tuple(sorted({bus_points[bus] for bus in buses}))].append(name)
    for points, names in names_by_endpoints.items():
        detour = (
            _calculate_detour(points, bus_points)
            if len(points) == 2 and len(bus_points) <= _MAX_BUSES_FOR_DETOURS
            else 0
        )
        for index, name in enumerate(names):
            offset = detour + (index - (len(names) - 1) / 2) * gap * min(1, 6 / len(names))
            if len(points) == 3:
                star = _locate_star_point(points, 2.5 * offset)
                polylines[name] = [points[0], star, points[1], star, points[2]]
            elif len(points) == 2 and offset:
                polylines[name] = _offset_line(*points, offset)
            else:
                polylines[name] = [points[0], points[-1]]
    return polylines


def bisect_widest_gap(angles: Sequence[float], default: float) -> float:
    """Return the middle of the widest gap between `angles`, or `default` if there are none."""
    ordered = sorted(angle % math.tau for angle in angles)
    if not ordered:
        return default
    gaps = zip(ordered, [*ordered[1:], ordered[0] + math.tau], strict=True)
    start, end = max(gaps, key=lambda gap: gap[1] - gap[0])
    return (start + end) / 2


def _calculate_detour(ends: Sequence[Point], bus_points: dict[int, Point]) -> float:
    """Return the lateral offset that a line needs to clear the bus that it passes most closely."""
    start, end = np.array(ends)
    dx, dy = (end - start) / (length := math.dist(*ends))
    longitudinal, lateral = (
        (np.array(list(bus_points.values())) - start) @ np.array([[dx, -dy], [dy, dx]])
    ).T
    near_offsets = lateral[
        (longitudinal > _CLEARANCE)
        & (longitudinal < length - _CLEARANCE)
        & (np.abs(lateral) < _CLEARANCE * 0.7)
    ]
    nearest = float(min(near_offsets, key=abs, default=math.nan))
    return nearest - math.copysign(_CLEARANCE, nearest) if len(near_offsets) else 0.0


def _locate_star_point(ends: Sequence[Point], offset: float) -> Point:
    """Return the centroid of `ends`, moved by `offset` in the direction least parallel to any leg."""
    x, y = np.mean(ends, axis=0).tolist()
    # Doubled angles make opposite directions equal.
    angle = bisect_widest_gap([2 * math.atan2(end_y - y, end_x - x) for end_x, end_y in ends], 0) / 2
    return round(x + offset * math.cos(angle), 2), round(y + offset * math.sin(angle), 2)


def _offset_line(start: Point, end: Point, offset: float) -> list[Point]:
    (x, y), dx, dy = start, end[0] - start[0], end[1] - start[1]
    lateral = offset / math.hypot(dx, dy)
    bend = min(0.2, 1.5 * abs(lateral))
    corners = [
        (x + dx * fraction - dy * lateral, y + dy * fraction + dx * lateral) for fraction in (bend, 1 - bend)
    ]
    return [start, *((round(a, 2), round(b, 2)) for a, b in corners), end]
