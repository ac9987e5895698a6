"""Label placement in a grid diagram."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from gridrel.report.drawing.grid.layout import WIDTH, GridLayout
from gridrel.report.drawing.grid.symbols import locate_windings
from gridrel.report.drawing.shapes import INK, Point, Text
from gridrel.report.drawing.text_metrics import elide_text, measure_text_width

MAX_LABELLED_BUSES = 150
_BoundingBox = tuple[float, float, float, float]


class Label(NamedTuple):
    """A label with its preferred angle and distance from `point`. A coloured label is bold."""

    point: Point
    angle: float
    distance: float
    text: str
    color: str = INK


def calculate_marker_radius(plan: GridLayout) -> float:
    return 4 + 9 * plan.marker_scale


def create_component_label(
    plan: GridLayout, name: str, text: str, color: str = INK, margin: float = 0
) -> Label:
    """Create the label of the bus, source, branch or other point `name`."""
    polyline, radius = plan.polylines[name], calculate_marker_radius(plan) + margin
    if name.startswith("bus:"):
        return Label(polyline[0], plan.label_angles[int(name.removeprefix("bus:"))], radius, text, color)
    if len(polyline) == 1:
        return Label(polyline[0], -math.pi / 2, radius, text, color)
    (x, y), (far_x, far_y) = polyline[(len(polyline) - 1) // 2], polyline[len(polyline) // 2]
    angle = math.atan2(far_y - y, far_x - x)
    if name in plan.sources:
        return Label((far_x, far_y), angle, radius, text, color)
    return Label(((x + far_x) / 2, (y + far_y) / 2), angle - math.pi / 2, 6, text, color)


def create_bus_labels(plan: GridLayout, texts: Mapping[int, str]) -> dict[str, Label]:
    """Create, by key, the labels in `texts` and then the names of other buses. A large grid gets none."""
    if len(plan.buses) > MAX_LABELLED_BUSES:
        return {}
    return {
        f"bus:{bus}": create_component_label(plan, f"bus:{bus}", text)
        for bus, text in {**texts, **plan.bus_names, **texts}.items()
        if bus in plan.buses
    }


def draw_labels(plan: GridLayout, labels: Iterable[Label], obstacles: Iterable[Point] = ()) -> Iterator[Text]:
    """Draw each label at the first free position around its marker. Omit a label that has none."""
    marker_points = [*plan.buses.values(), *(plan.polylines[name][-1] for name in plan.sources)]
    markers = [(point, calculate_marker_radius(plan) - 4) for point in marker_points]
    markers += [*locate_windings(plan), *((point, 4 * plan.marker_scale) for point in obstacles)]
    occupied_boxes: list[_BoundingBox] = [
        (x - half_size, y - half_size, x + half_size, y + half_size)
        for (x, y), half_size in markers
        if len(plan.buses) <= MAX_LABELLED_BUSES
    ]
    for point, angle, distance, label, color in labels:
        is_bold = color != INK
        text = elide_text(label, 190 if is_bold else 110, 11, is_bold)
        width = measure_text_width(text, 11, is_bold)
        offsets, (x, y) = (0, 8, 18) if is_bold else (0, 8), point
        reach = distance + offsets[-1] + 12
        surroundings = (x - reach - width, y - reach, x + reach + width, y + reach)
        nearby_boxes = _select_overlapping(surroundings, occupied_boxes)
        free_boxes = (
            box
            for offset in offsets
            for box in _generate_candidate_boxes(point, angle, distance + offset, width)
            if box[0] > 0 and box[2] < WIDTH and box[1] > 0 and box[3] < plan.height
            if not _select_overlapping(box, nearby_boxes)
        )
        if box := next(free_boxes, None):
            occupied_boxes.append(box)
            yield Text((box[0] + box[2]) / 2, box[3] - 2, text, 11, "middle", color, is_bold, True)


def _generate_candidate_boxes(
    point: Point, angle: float, distance: float, width: float
) -> Iterator[_BoundingBox]:
    for angle_step in (0, 1, -1, 2, -2, 6, 3, -3, 4, -4, 5, -5):
        dx, dy = math.cos(angle + angle_step * math.pi / 6), math.sin(angle + angle_step * math.pi / 6)
        x = point[0] + dx * distance + max(-1, min(1, 2 * dx)) * width / 2
        y = point[1] + dy * distance + max(-1, min(1, 2 * dy)) * 6
        yield x - width / 2, y - 6, x + width / 2, y + 6


def _select_overlapping(box: _BoundingBox, others: Iterable[_BoundingBox]) -> list[_BoundingBox]:
    left, top, right, bottom = box
    return [
        other
        for other in others
        if top < other[3] and other[1] < bottom and left < other[2] + 2 and other[0] < right + 2
    ]
