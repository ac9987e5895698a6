"""A grid diagram with loads coloured by a metric, and critical and rejected components highlighted."""

import math
from bisect import bisect_right
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import pairwise

from gridrel.report import digits
from gridrel.report.drawing.grid.labels import (
    MAX_LABELLED_BUSES,
    Label,
    create_bus_labels,
    create_component_label,
    draw_labels,
)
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
    Point,
    Shape,
    ShapeStyle,
)

# ColorBrewer's YlOrBr. It darkens steadily, so it reads in grey and with any colour vision.
_SHADES = ("#ffffd4", "#fee391", "#fec44f", "#fe9929", "#d95f0e", "#993404")


@dataclass(frozen=True)
class GridOverlay:
    """The results that a grid diagram shows, by bus or by component key."""

    # The value of each bus's worst load.
    bus_values: Mapping[int, float]
    cut_off: Collection[int]
    critical: Sequence[str]
    rejected: Sequence[str]
    # A bus that is absent here has its label from `GridLayout.bus_names`.
    bus_labels: Mapping[int, str]
    _: KW_ONLY
    # Titles of the highlighted components. The default is the key.
    titles: Mapping[str, str] = field(default_factory=dict)
    switches: Sequence[SwitchMarker] = ()
    # For the legend: the metric's name, its maximum, and the meaning of the other markers.
    quantity: str = "Load unreliability"
    max_value: float = 1.0
    cut_off_text: str = "Load with no accepted path"
    critical_text: str = "Critical component"


def draw_grid(title: str, layout: GridLayout, overlay: GridOverlay) -> Drawing:
    """Draw the grid in three parts, in the order that the page's script expects: network, labels, legend."""
    edges, shades = build_color_scale(
        [value for bus, value in overlay.bus_values.items() if bus not in overlay.cut_off]
    )
    network_layer = Drawing("", WIDTH, layout.height, list(_draw_network(layout, overlay, edges, shades)))
    labels = draw_labels(
        layout, _create_labels(layout, overlay), [marker.point for marker in overlay.switches]
    )
    label_layer = Drawing("", WIDTH, layout.height, list(labels))
    legend = _draw_legend(layout, overlay, edges, shades)
    parts = [((0.0, 0.0), network_layer), ((0.0, 0.0), label_layer), ((0.0, layout.height), legend)]
    return Drawing(title, WIDTH, layout.height + legend.height, parts=parts)


def build_color_scale(values: Sequence[float]) -> tuple[list[float], list[str]]:
    """Return the edges of the classes of `values`, and the color of each class."""
    edges = _calculate_class_edges(values)
    shades = (
        [_SHADES[round(index * 5 / (len(edges) - 2))] for index in range(len(edges) - 1)] if edges[2:] else []
    )
    return edges, shades or [_SHADES[2]]


def format_class_ranges(edges: Sequence[float], maximum: float) -> list[str]:
    """Return the legend text of each class. No range exceeds `maximum`."""
    return [
        f"{digits.format_compact(lower, 5)} to {digits.format_compact(min(upper, maximum), 5)}"
        for lower, upper in pairwise(edges)
    ] or ["0"]


def _calculate_class_edges(values: Sequence[float]) -> list[float]:
    """Return round class edges for `values`: linear if their range is narrow, otherwise logarithmic."""
    positive = [value for value in values if value > 1e-300]
    if not positive:
        return []
    low, high = min(positive), max(positive)
    if 1.002 < high / low < 2 and len(positive) == len(values):
        unit = 10.0 ** math.floor(math.log10((high - low) / 5))
        width = next(unit * factor for factor in (1, 2, 5, 10) if high - low < 5 * unit * factor)
        return [
            float(f"{index * width:.6g}")
            for index in range(math.floor(low / width), math.floor(high / width) + 2)
        ]
    decades = range(math.floor(math.log10(low)), math.floor(math.log10(high)) + 2)
    for steps in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
        candidates = [float(f"{step}e{exponent}") for exponent in decades for step in steps]
        edges = candidates[bisect_right(candidates, low) - 1 : bisect_right(candidates, high) + 1]
        if len(edges) <= len(_SHADES) + 1:
            return edges if len(positive) == len(values) else [0.0, *edges[1:]]
    return [0.0, *edges[-len(_SHADES) :]]


def _draw_network(
    layout: GridLayout, overlay: GridOverlay, edges: Sequence[float], shades: Sequence[str]
) -> Iterator[Shape]:
    scale, polylines, branches = layout.marker_scale, layout.polylines, set(layout.branches)
    rejected = [name for name in overlay.rejected if name in polylines]
    dashed = branches.intersection(rejected)
    solid = [name for name in (*layout.branches, *layout.sources) if name not in dashed]
    sources = {polylines[name][-1] for name in layout.sources}

    def draw_symbols(buses: Collection[int], source_points: Collection[Point]) -> Iterator[Dots]:
        yield from draw_source_markers(sorted(source_points), scale)
        yield Dots([layout.buses[bus] for bus in buses if bus not in overlay.bus_values], 7 * scale, MUTED)
        classes: list[list[Point]] = [[] for _ in shades]
        for bus in buses:
            if bus in overlay.bus_values and bus not in overlay.cut_off:
                class_index = bisect_right(edges, overlay.bus_values[bus]) - 1
                classes[min(max(class_index, 0), len(shades) - 1)].append(layout.buses[bus])
        for points, shade in zip(classes, shades, strict=True):
            yield from draw_outlined_dots(points, 17 * scale, MUTED if scale < 0.6 else INK, shade, scale)
        yield Dots([layout.buses[bus] for bus in buses if bus in overlay.cut_off], max(17 * scale, 7), INK)

    yield Lines(
        list(dict.fromkeys(tuple(polylines[name]) for name in solid)),
        ShapeStyle(WIRE_COLOR, width=1.5 * scale),
    )
    squares = [polylines[name][-1] for name in rejected if name not in branches]
    yield from draw_outlined_dots(squares, 8 + 18 * scale, VERMILION, WHITE, 2, square=True)
    yield from draw_symbols(layout.buses, sources)
    # Highlights are drawn on top, and then the symbols that they would hide are redrawn.
    yield Lines(
        [polylines[name] for name in rejected if name in branches],
        ShapeStyle(VERMILION, "", 2.4, dashed=True),
    )
    yield Lines(
        [polylines[name] for name in overlay.critical if name in branches],
        ShapeStyle(BLUE, width=10 - 5 * scale),
    )
    ring_centers = [polylines[name][-1] for name in overlay.critical if name not in branches]
    yield from draw_outlined_dots(ring_centers, 10 + 16 * scale, BLUE, WHITE, 4.5)
    covered = {point for name in (*overlay.critical, *dashed) for point in polylines[name]}
    yield from draw_symbols(
        [bus for bus, point in layout.buses.items() if point in covered], sources & covered
    )
    yield from draw_windings(locate_windings(layout))
    yield from draw_switches(overlay.switches, scale)


def _create_labels(layout: GridLayout, overlay: GridOverlay) -> Iterator[Label]:
    """Yield the labels, those of critical components first so that they get the free positions."""
    is_small_grid = len(layout.buses) <= MAX_LABELLED_BUSES
    titles = {**overlay.titles, **{f"bus:{bus}": label for bus, label in overlay.bus_labels.items()}}
    colors = dict.fromkeys(overlay.critical, BLUE)
    colors |= {name: VERMILION for name in overlay.rejected if is_small_grid and name not in colors}
    for name, color in colors.items():
        if name in layout.polylines:
            text = titles.get(name, name) if is_small_grid else overlay.titles.get(name, name)
            yield create_component_label(layout, name, text, color, 3 if color == BLUE else 6)
    for name, label in create_bus_labels(layout, overlay.bus_labels).items():
        if name not in colors:
            yield label


def _draw_legend(
    layout: GridLayout, overlay: GridOverlay, edges: Sequence[float], shades: Sequence[str]
) -> Drawing:
    legend = Legend()
    legend.add_heading(overlay.quantity)
    if len(overlay.bus_values) > len(overlay.cut_off):
        for text, shade in zip(format_class_ranges(edges, overlay.max_value), shades, strict=True):
            legend.add_entry(text, draw_outlined_dots([legend.cursor], 15, INK, shade, 1))
    legend.start_row()
    if overlay.cut_off:
        legend.add_entry(overlay.cut_off_text, [Dots([legend.cursor], 15, INK)])
    legend.add_entry("Sources", draw_source_markers([legend.cursor], 1))
    legend.add_entry("Bus without load", [Dots([legend.cursor], 7, MUTED)], 10)
    legend.add_transformer_entry(layout)
    if overlay.critical:
        ring = draw_outlined_dots([(legend.cursor[0] + 32, legend.cursor[1])], 18, BLUE, WHITE, 4)
        legend.add_entry(
            overlay.critical_text, [legend.draw_line_sample(ShapeStyle(BLUE, width=5)), *ring], 47
        )
    if overlay.rejected:
        square = draw_outlined_dots(
            [(legend.cursor[0] + 32, legend.cursor[1])], 16, VERMILION, WHITE, 2, square=True
        )
        legend.add_entry(
            "Rejected by the flow check",
            [legend.draw_line_sample(ShapeStyle(VERMILION, "", 2.4, dashed=True)), *square],
            47,
        )
    if overlay.switches:
        legend.start_row()
        legend.add_switch_entries(overlay.switches)
    return legend.drawing
