"""The grid diagram of a study's page, and its links to the tables."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from gridrel.grid.network.naming import get_initiating_event
from gridrel.grid.network.supply import NORMALLY_UNSUPPLIED
from gridrel.grid.study.load_table import NO_ACCEPTED_PATH
from gridrel.grid.study.result import Study
from gridrel.report.drawing.grid import GridOverlay, draw_grid
from gridrel.report.drawing.grid.layout import WIDTH, compute_grid_layout
from gridrel.report.drawing.shapes import Drawing
from gridrel.report.views.blocks import Block, Figure, GridMap
from gridrel.report.views.study.loads import build_unreliability_column
from gridrel.report.views.study.naming import format_load_key, get_measure_key, sort_worst_first
from gridrel.report.views.tables import Table

_MAX_CRITICAL = 3
_BUSES_PER_CRITICAL = 7


class GridDiagram:
    """Draws a study's grid, and maps events to the elements that represent them."""

    def __init__(self, study: Study) -> None:
        self._study, buses, components = study, study.buses(), study.components
        self._layout = compute_grid_layout(buses, components)
        self._highlight_indices = {name: index for index, name in enumerate(self._layout.polylines)}
        self._labels = {bus: study.naming.get_bus_name(bus) for bus in buses["bus"].tolist()}
        if not study.naming.has_bus_names:
            self._labels = {
                bus: study.naming.title(f"bus:{bus}").removeprefix("bus ") for bus in self._labels
            }
        self._critical_count = min(max(len(buses) // _BUSES_PER_CRITICAL, 1), _MAX_CRITICAL)
        self._members = {
            name: members.split() or [f"bus:{bus}" for bus in bus_ids.split()]
            for name, members, bus_ids in components[["component", "members", "buses"]].to_numpy().tolist()
            if name not in self._highlight_indices
        }

    def link_table(self, table: Table, events_by_row: Iterable[Iterable[str]]) -> Table:
        """Return `table` with each row highlighting its events, or the members of an undrawn event."""
        elements = [self._find_drawn_elements(events) for events in events_by_row]
        highlight_indices = [[self._highlight_indices[name] for name in names] for names in elements]
        return replace(table, elements=elements, highlight_indices=highlight_indices)

    def draw_overview(self) -> Drawing:
        loads = self._study.loads[self._study.loads["bus"].isin(self._layout.buses)]
        critical, rejected = self._find_critical_components(), self._study.rejected["component"].tolist()
        overlay = GridOverlay(
            loads.groupby("bus")["unreliability"].max().to_dict(),
            set(loads.loc[loads["status"].isin((NO_ACCEPTED_PATH, NORMALLY_UNSUPPLIED)), "bus"].tolist()),
            critical,
            rejected,
            self._labels,
            titles={key: self._study.naming.title(key) for key in (*critical, *rejected)},
        )
        return draw_grid(f"The grid of {self._study.name or 'the study'}", self._layout, overlay)

    def build_blocks(self) -> list[Block]:
        layout_description = (
            "at its own coordinates" if self._layout.has_geodata else "laid out automatically"
        )
        rank_text = f"first {self._critical_count}" if self._critical_count > 1 else "first"
        identifier = "name" if self._study.naming.has_bus_names else "index, with any name in quotes"
        caption = (
            f"The grid, {layout_description}. Buses go by {identifier}. A bus has the colour "
            f"of its least reliable load. Marked as critical: the {rank_text} by NRAW "
            "and by NRRW, among the buses and again among the branches and sources."
        )
        return [GridMap(Figure([self.draw_overview()], "grid", caption), self._build_geometry())]

    def _find_drawn_elements(self, events: Iterable[str]) -> list[str]:
        names = (
            name for event in map(get_initiating_event, events) for name in self._members.get(event, [event])
        )
        return [name for name in dict.fromkeys(names) if name in self._highlight_indices]

    def _find_critical_components(self) -> list[str]:
        rows = self._study.components
        rows = rows[rows["component"].isin(self._highlight_indices)]
        names: list[str] = []
        for _, group in rows.groupby(rows["element"] == "bus"):
            for key in (get_measure_key(self._study, measure) for measure in ("nrrw", "nraw")):
                names += group.loc[group[key] > 1, key].nlargest(self._critical_count).index.tolist()
        return self._find_drawn_elements(names)

    def _build_geometry(self) -> dict[str, Any]:
        layout, loads = self._layout, sort_worst_first(self._study.loads)
        buses: dict[int, dict[str, Any]] = {
            bus: {"at": point, "label": self._labels[bus]} for bus, point in layout.buses.items()
        }
        texts = build_unreliability_column(self._study, loads).texts
        for choice, (key, bus, text) in enumerate(zip(loads.index, loads["bus"], texts, strict=True)):
            if bus in buses and "choice" not in buses[bus]:
                buses[bus] |= {"choice": choice, "note": f": {format_load_key(key)} has unreliability {text}"}
        branches = set(layout.branches)
        targets = [
            (name, "branch" if name in branches else "", polyline)
            for name, polyline in layout.polylines.items()
        ]
        frame = {"width": WIDTH, "height": layout.height, "roominess": layout.marker_scale}
        return {**frame, "buses": list(buses.values()), "places": targets}
