"""Diagrams of protection zones and of restoration stages."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import networkx as nx

from gridrel.report.drawing.grid.labels import Label, create_bus_labels, create_component_label, draw_labels
from gridrel.report.drawing.grid.layout import WIDTH, GridLayout
from gridrel.report.drawing.grid.symbols import (
    WIRE_COLOR,
    Legend,
    SwitchMarker,
    draw_outlined_dots,
    draw_source_markers,
    draw_switches,
    draw_windings,
    locate_windings,
)
from gridrel.report.drawing.shapes import (
    BLUE,
    INK,
    MUTED,
    VERMILION,
    WHITE,
    Dots,
    Drawing,
    Lines,
    Shape,
    ShapeStyle,
)
from gridrel.report.drawing.text_metrics import draw_title

# Okabe and Ito's palette for colour-blind readers, without its black and yellow.
_ZONE_COLORS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")
_OPERATED_COLOR = "#7a1fa2"
_MAX_LABELLED_ZONES = 12


class StageState(NamedTuple):
    """The state of one restoration stage, as names of buses, branches and switches."""

    failed: Collection[str]
    faulted: Collection[str]
    dead: Collection[str]
    restored: Collection[str]
    # The switches that are not in their normal position.
    operated: Collection[str]


def draw_zones(
    title: str,
    layout: GridLayout,
    switches: Sequence[SwitchMarker],
    zones: Mapping[str, str],
    titles: Mapping[str, str],
) -> Drawing:
    """Draw the protection zones. `zones` maps each bus and branch to the device that feeds its zone."""
    zone_by_point = {point: zones.get(f"bus:{bus}") for bus, point in layout.buses.items()}
    graph = nx.Graph()
    graph.add_nodes_from(zones[name] for name in layout.polylines if name in zones)
    for name in layout.branches:
        adjacent_zones = {zones.get(name), *map(zone_by_point.get, layout.polylines[name])} - {None}
        graph.add_edges_from(
            (first_zone, second_zone)
            for first_zone in adjacent_zones
            for second_zone in adjacent_zones
            if first_zone != second_zone
        )
    zone_colors: dict[str, str] = {}
    for index, zone in enumerate(graph):
        rotation = index % len(_ZONE_COLORS)
        neighbor_colors, palette = (
            set(map(zone_colors.get, graph[zone])),
            _ZONE_COLORS[rotation:] + _ZONE_COLORS[:rotation],
        )
        zone_colors[zone] = next(
            (candidate for candidate in palette if candidate not in neighbor_colors), palette[0]
        )
    names_by_color = defaultdict(list)
    for name in layout.polylines:
        names_by_color[zone_colors.get(zones.get(name, ""), WIRE_COLOR)].append(name)
    shapes: list[Shape] = []
    for shade, names in names_by_color.items():
        shapes += _draw_wires(
            layout,
            names,
            ShapeStyle(shade, width=(1.5 if shade == WIRE_COLOR else 3.5) * layout.marker_scale),
        )
    shapes += [*_draw_equipment(layout), *draw_switches(switches, layout.marker_scale)]
    feeding = [marker for marker in switches if marker.switch.name in zone_colors]
    if len(feeding) > _MAX_LABELLED_ZONES:
        breakers = [marker for marker in feeding if marker.switch.kind == "breaker"]
        feeding = breakers if len(breakers) <= _MAX_LABELLED_ZONES else []
    shapes += draw_labels(
        layout,
        [
            *(_create_switch_label(marker, titles, INK) for marker in feeding),
            *create_bus_labels(layout, {}).values(),
        ],
        [marker.point for marker in switches],
    )
    legend = Legend()
    legend.add_entry("Sources", draw_source_markers([legend.cursor], 1))
    legend.add_transformer_entry(layout)
    legend.add_switch_entries(switches)
    return Drawing(
        title, WIDTH, layout.height + legend.drawing.height, shapes, [((0.0, layout.height), legend.drawing)]
    )


def draw_stage(
    title: str,
    layout: GridLayout,
    switches: Sequence[SwitchMarker],
    state: StageState,
    loads: Mapping[int, str],
    titles: Mapping[str, str],
) -> Drawing:
    """Draw one stage. `switches` are in that stage's positions, and `loads` maps load buses to labels."""
    scale = layout.marker_scale
    states = {
        "Supplied throughout": (ShapeStyle(WIRE_COLOR, width=1.5 * scale), MUTED, []),
        "Off": (ShapeStyle(INK, "", 1.5 * scale, dashed=True), WHITE, []),
        "Back": (ShapeStyle(BLUE, width=3 * scale), BLUE, []),
        "Faulted zone": (ShapeStyle(VERMILION, width=5 * scale), VERMILION, list[str]()),
    }
    for name in layout.polylines:
        state_index = (
            3 if name in state.faulted else 1 if name in state.dead else 2 if name in state.restored else 0
        )
        list(states.values())[state_index][2].append(name)
    shapes, legend = list[Shape](), Legend()
    for style, _, names in states.values():
        shapes += _draw_wires(layout, names, style)
    for state_name, (style, fill, names) in states.items():
        buses = (int(name.removeprefix("bus:")) for name in names if name.startswith("bus:"))
        shapes += draw_outlined_dots(
            [layout.buses[bus] for bus in buses if bus in loads], 15 * scale, style.stroke, fill, 1.5 * scale
        )
        x, y = legend.cursor
        legend.add_entry(
            state_name,
            [legend.draw_line_sample(style), *draw_outlined_dots([(x + 24, y)], 13, style.stroke, fill, 1.5)],
            36,
        )
    legend.add_switch_entries(switches)
    operated = [marker for marker in switches if marker.switch.name in state.operated]
    unoperated = [marker for marker in switches if marker.switch.name not in state.operated]
    shapes += [
        *_draw_equipment(layout),
        *draw_switches(unoperated, scale, MUTED),
        *draw_switches(operated, 1.25, _OPERATED_COLOR),
    ]
    labels = [
        create_component_label(layout, name, titles[name], VERMILION, 3)
        for name in state.failed
        if name in layout.polylines
    ]
    labels += [
        _create_switch_label(marker, titles, _OPERATED_COLOR, " open" if marker.switch.is_open else " closed")
        for marker in operated
    ]
    labels += [label for name, label in create_bus_labels(layout, loads).items() if name not in state.failed]
    shapes += [
        *draw_labels(layout, labels, [marker.point for marker in switches]),
        draw_title(title, WIDTH, 4),
    ]
    return Drawing(
        title, WIDTH, layout.height + legend.drawing.height, shapes, [((0.0, layout.height), legend.drawing)]
    )


def _draw_wires(layout: GridLayout, names: Iterable[str], style: ShapeStyle) -> Iterator[Shape]:
    polylines = [layout.polylines[name] for name in names]
    yield Lines([polyline for polyline in polylines if len(polyline) > 1], style)
    yield Dots(
        [polyline[0] for polyline in polylines if len(polyline) == 1],
        style.width + 4.5 * layout.marker_scale,
        style.stroke,
    )


def _draw_equipment(layout: GridLayout) -> list[Shape]:
    """Draw the sources and the transformers."""
    source_points = sorted({layout.polylines[name][-1] for name in layout.sources})
    return [*draw_source_markers(source_points, layout.marker_scale), *draw_windings(locate_windings(layout))]


def _create_switch_label(
    marker: SwitchMarker, titles: Mapping[str, str], color: str, state: str = ""
) -> Label:
    return Label(marker.point, marker.angle + math.pi / 2, 13, titles[marker.switch.name] + state, color)
