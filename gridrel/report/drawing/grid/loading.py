"""A grid diagram with each branch coloured by its loading."""

from bisect import bisect_left
from collections.abc import Collection, Mapping

from gridrel.report.drawing.grid.labels import MAX_LABELLED_BUSES, create_component_label, draw_labels
from gridrel.report.drawing.grid.layout import WIDTH, GridLayout
from gridrel.report.drawing.grid.symbols import (
    Legend,
    draw_outlined_dots,
    draw_source_markers,
    draw_windings,
    locate_windings,
)
from gridrel.report.drawing.shapes import (
    BLUE,
    INK,
    MUTED,
    RULE,
    VERMILION,
    WHITE,
    Dots,
    Drawing,
    Lines,
    Point,
    ShapeStyle,
)

# The upper edge of each class in per cent. The width rises with the loading, so hue is not the only cue.
_EDGES = (50.0, 80.0, 100.0, 120.0)
_CLASSES = (
    ("up to 50 %", "#9ecae1", 1.6),
    ("50 to 80 %", BLUE, 2.2),
    ("80 to 100 %", "#e69f00", 3.2),
    ("100 to 120 %", "#d7301f", 4.6),
    ("over 120 %", "#67000d", 6.0),
)


def draw_loadings(
    title: str,
    layout: GridLayout,
    loading_percent: Mapping[str, float],
    violated_buses: Collection[int],
    bus_labels: Mapping[int, str],
) -> Drawing:
    """Draw the network, labels and legend, as `draw_grid` does. A branch without a loading is grey."""
    scale, legend = layout.marker_scale, Legend()
    classes: list[list[list[Point]]] = [[] for _ in _CLASSES]
    unrated = [layout.polylines[name] for name in layout.branches if name not in loading_percent]
    for name in layout.branches:
        if name in loading_percent:
            classes[bisect_left(_EDGES, loading_percent[name])].append(layout.polylines[name])
    source_lines = list(dict.fromkeys(tuple(layout.polylines[name]) for name in layout.sources))
    network = Drawing("", WIDTH, layout.height)
    network.add_shapes(Lines([*unrated, *source_lines], ShapeStyle(RULE, width=1.5 * scale)))
    network.add_shapes(*draw_source_markers([line[-1] for line in source_lines], scale**2))
    legend.add_heading("Highest loading")
    for polylines, (text, color, width) in zip(classes, _CLASSES, strict=True):
        network.add_shapes(Lines(polylines, ShapeStyle(color, width=width * scale**0.6)))
        legend.add_entry(text, [legend.draw_line_sample(ShapeStyle(color, width=width))], 26)
    network.add_shapes(*draw_windings(locate_windings(layout)))
    network.add_shapes(Dots(list(layout.buses.values()), 7 * scale, MUTED if scale < 0.6 else INK))
    violated = [layout.buses[bus] for bus in violated_buses]
    network.add_shapes(
        *draw_outlined_dots(violated, 4 + 10 * scale, VERMILION, WHITE, 1 + scale, square=True)
    )
    legend.start_row()
    legend.add_entry("Sources", draw_source_markers([legend.cursor], 1))
    legend.add_transformer_entry(layout)
    if unrated:
        legend.add_entry("No rating or no flow", [legend.draw_line_sample(ShapeStyle(RULE, width=1.5))], 26)
    if violated:
        marker = draw_outlined_dots([legend.cursor], 14, VERMILION, WHITE, 2, square=True)
        legend.add_entry("Voltage outside its limits", marker)
    labels = [
        create_component_label(layout, f"bus:{bus}", label, margin=-3)
        for bus, label in bus_labels.items()
        if len(layout.buses) <= MAX_LABELLED_BUSES
    ]
    label_layer = Drawing("", WIDTH, layout.height, list(draw_labels(layout, labels)))
    parts = [((0.0, 0.0), network), ((0.0, 0.0), label_layer), ((0.0, layout.height), legend.drawing)]
    return Drawing(title, WIDTH, layout.height + legend.drawing.height, parts=parts)
