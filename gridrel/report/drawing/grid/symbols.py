"""Source, switch and transformer symbols, and the legend of a grid diagram."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from gridrel.report.drawing.grid.layout import WIDTH, GridLayout
from gridrel.report.drawing.shapes import (
    INK,
    WHITE,
    Box,
    Dots,
    Drawing,
    Lines,
    Point,
    Shape,
    ShapeStyle,
    Text,
    draw_circle,
)
from gridrel.report.drawing.text_metrics import measure_text_width

WIRE_COLOR = "#8a96a2"
_SWITCH_LABELS = {"breaker": "Breaker", "fuse": "Fuse", "plain": "Switch"}
_ROW_HEIGHT = 26
# The radius of a winding's circle. A transformer with no room for the minimum is a plain line.
_WINDING_RADIUS, _MIN_WINDING_RADIUS = 7.0, 1.5


class Switch(NamedTuple):
    """A switch on `branch` at its `bus` end. A bus-to-bus switch is its own branch."""

    name: str
    branch: str
    bus: int
    # "breaker", "fuse" or "plain".
    kind: str
    is_open: bool


class SwitchMarker(NamedTuple):
    switch: Switch
    point: Point
    # The direction of its branch, in radians.
    angle: float


def locate_switches(layout: GridLayout, switches: Iterable[Switch]) -> list[SwitchMarker]:
    """Return markers for the switches on the layout's branches. Those at one branch end are staggered."""
    markers, end_counts, transformers = [], Counter[tuple[str, int]](), set(layout.transformers)
    for switch in switches:
        polyline, start = layout.polylines.get(switch.branch), layout.buses.get(switch.bus)
        if polyline is None or start not in polyline:
            continue
        path, length = _trace_to_center(polyline, start)
        if switch.branch in transformers:
            length -= 2.5 * _calculate_winding_radius(layout, polyline)
        preceding_count = end_counts[switch.branch, switch.bus]
        end_counts[switch.branch, switch.bus] += 1
        distance = length * min(0.72 + 0.2 * preceding_count, 0.96)
        if not _is_star(polyline):  # The legs of parallel stars converge at the bus.
            preferred = 22 + 11 * preceding_count + 18 * (switch.kind == "breaker")
            distance = min(distance, preferred * layout.marker_scale)
        point, angle = _interpolate_path(path, length if switch.branch == switch.name else distance)
        markers.append(SwitchMarker(switch, point, angle))
    return markers


def locate_windings(layout: GridLayout) -> Iterator[tuple[Point, float]]:
    """Yield the centre and the radius of a circle for each winding of the layout's transformers."""
    for name in layout.transformers:
        polyline = layout.polylines[name]
        if (radius := _calculate_winding_radius(layout, polyline)) >= _MIN_WINDING_RADIUS:
            for end in polyline[::2] if _is_star(polyline) else (polyline[0], polyline[-1]):
                path, length = _trace_to_center(polyline, end)
                yield _interpolate_path(path, length - 0.65 * radius)[0], radius


def draw_windings(windings: Iterable[tuple[Point, float]]) -> list[Box]:
    """Draw each winding as a circle that hides the wire, but not the other circles."""
    circles = list(windings)
    return [
        draw_circle(x, y, radius, style)
        for style in (ShapeStyle("", WHITE), ShapeStyle(INK))
        for (x, y), radius in circles
    ]


def _is_star(polyline: Sequence[Point]) -> bool:
    return len(polyline) == 5


def _calculate_winding_radius(layout: GridLayout, polyline: Sequence[Point]) -> float:
    return min(_WINDING_RADIUS * layout.marker_scale**2, math.dist(polyline[0], polyline[-1]) / 6)


def _trace_to_center(polyline: Sequence[Point], start: Point) -> tuple[Sequence[Point], float]:
    """Return the path of a branch from its end `start`, and the distance on it to the branch's centre."""
    if _is_star(polyline):
        return [start, polyline[1]], math.dist(start, polyline[1])
    path = polyline if start == polyline[0] else polyline[::-1]
    return path, sum(math.dist(*segment) for segment in pairwise(path)) / 2


def _interpolate_path(path: Sequence[Point], distance: float) -> tuple[Point, float]:
    """Return the point at `distance` along `path`, and the path's direction there in radians."""
    if len(path) > 2 and distance > (length := math.dist(path[0], path[1])):
        return _interpolate_path(path[1:], distance - length)
    (x, y), (far_x, far_y) = path[:2]
    angle = math.atan2(far_y - y, far_x - x)
    return (x + distance * math.cos(angle), y + distance * math.sin(angle)), angle


def draw_switches(markers: Sequence[SwitchMarker], scale: float, color: str = INK) -> Iterator[Shape]:
    """Draw a breaker as a square, a fuse as a bar and a switch as a tick. An open device is hollow."""

    def build_segments(kind: str, rotation: float, half_length: float) -> list[list[Point]]:
        closed_markers = [
            marker for marker in markers if marker.switch.kind == kind and not marker.switch.is_open
        ]
        offsets = [
            (half_length * math.cos(marker.angle + rotation), half_length * math.sin(marker.angle + rotation))
            for marker in closed_markers
        ]
        points = (marker.point for marker in closed_markers)
        return [
            [(x - dx, y - dy), (x + dx, y + dy)] for (x, y), (dx, dy) in zip(points, offsets, strict=True)
        ]

    yield Lines(build_segments("plain", math.pi / 2, 5.5 * scale), ShapeStyle(color, width=1.8 * scale))
    yield Lines(build_segments("fuse", 0, 5.5 * scale), ShapeStyle(color, width=5.5 * scale))
    breaker_scale = max(scale, 0.8)
    breakers = [marker for marker in markers if marker.switch.kind == "breaker"]
    yield Dots(
        [marker.point for marker in breakers if not marker.switch.is_open],
        10 * breaker_scale,
        color,
        square=True,
    )
    yield from draw_outlined_dots(
        [marker.point for marker in breakers if marker.switch.is_open],
        11 * breaker_scale,
        color,
        WHITE,
        1.8,
        True,
    )
    open_points = [
        marker.point for marker in markers if marker.switch.is_open and marker.switch.kind != "breaker"
    ]
    yield from draw_outlined_dots(open_points, 11 * breaker_scale, color, WHITE, 1.8)


def draw_outlined_dots(
    points: Sequence[Point],
    diameter: float,
    outline_color: str,
    fill: str,
    width: float,
    square: bool = False,
) -> list[Dots]:
    return [Dots(points, diameter, outline_color, square), Dots(points, diameter - 2 * width, fill, square)]


def draw_source_markers(points: Sequence[Point], scale: float) -> list[Dots]:
    return [*draw_outlined_dots(points, 14 * scale, INK, WHITE, 1.3 * scale), Dots(points, 4 * scale, INK)]


class Legend:
    """A legend filled from left to right. Draw each entry's symbol around `cursor`."""

    def __init__(self) -> None:
        self.drawing, self.cursor = Drawing("", WIDTH, _ROW_HEIGHT + 4), (11.0, 14.0)

    def add_heading(self, text: str) -> None:
        x, y = self.cursor
        self.drawing.add_shapes(Text(x - 7, y + 4, text, 12, "start", bold=True))
        self.cursor = (x + measure_text_width(text, 12, True) + 21, y)

    def add_entry(self, text: str, shapes: Iterable[Shape], gap: float = 12) -> None:
        x, y = self.cursor
        self.drawing.add_shapes(*shapes, Text(x + gap, y + 4, text, 12, "start"))
        self.cursor = (x + gap + measure_text_width(text) + 28, y)

    def draw_line_sample(self, style: ShapeStyle) -> Lines:
        x, y = self.cursor
        return Lines([[(x - 6, y), (x + 18, y)]], style)

    def start_row(self) -> None:
        self.drawing.height += _ROW_HEIGHT
        self.cursor = (11.0, self.cursor[1] + _ROW_HEIGHT)

    def add_transformer_entry(self, layout: GridLayout) -> None:
        if any(locate_windings(layout)):
            x, y = self.cursor
            self.add_entry("Transformer", draw_windings([((x, y), 6), ((x + 8, y), 6)]), 20)

    def add_switch_entries(self, markers: Sequence[SwitchMarker]) -> None:
        kinds = {(marker.switch.kind, marker.switch.is_open) for marker in markers}
        entries = [(label, kind, False) for kind, label in _SWITCH_LABELS.items() if (kind, False) in kinds]
        entries += [("Open breaker", "breaker", True)] * (("breaker", True) in kinds)
        entries += [
            ("Open switch or fuse" if ("fuse", True) in kinds else "Open switch", "plain", True)
        ] * bool(kinds & {("plain", True), ("fuse", True)})
        for label, kind, is_open in entries:
            x, y = self.cursor
            marker = SwitchMarker(Switch("", "", 0, kind, is_open), (x + 6, y), 0.0)
            self.add_entry(
                label,
                [self.draw_line_sample(ShapeStyle(WIRE_COLOR, width=1.5)), *draw_switches([marker], 1)],
                24,
            )
