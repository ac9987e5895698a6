"""The page of an N-1 security analysis. Its heading is the verdict."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd

from gridrel._core.text import format_count
from gridrel.grid.network.buses import build_bus_table
from gridrel.grid.network.naming import Naming
from gridrel.grid.security.result import SecurityAnalysis
from gridrel.report import digits
from gridrel.report.drawing.grid.layout import WIDTH, compute_grid_layout
from gridrel.report.drawing.grid.loading import draw_loadings
from gridrel.report.drawing.shapes import Drawing
from gridrel.report.views.blocks import Bullets, DefinitionList, Figure, GridMap, Page
from gridrel.report.views.context import ViewContext
from gridrel.report.views.tables import (
    MAX_ROWS,
    Column,
    Table,
    build_number_column,
    build_text_column,
    drop_blank_columns,
)

_SUMMARY_ROWS = 10
# A diagram of a larger grid would be unreadable and take minutes.
_MAX_BUSES = 20_000
_VERDICTS = {
    "no_solution": "no solution",
    "violation": "violation",
    "load_lost": "load lost",
    "secure": "secure",
}
_COUNT_TEXTS = {
    "no_solution": "with no load flow",
    "violation": "with a new or worsened violation",
    "load_lost": "with load lost",
}


def _format_loading(value: float) -> str:
    return f"{value:.1f}"


def _format_voltage(value: float) -> str:
    return f"{value:.3f}"


def _format_amount(value: float) -> str:
    return digits.format_compact(round(value, 6), 4)


# By table: the key, label and, for a number, formatter of each column.
type _ColumnSpec = tuple[str, str, Callable[[Any], str] | None]
_COLUMNS: dict[str, Sequence[_ColumnSpec]] = {
    "contingencies": (
        ("title", "Outage", None),
        ("component", "Key", None),
        ("verdict", "Verdict", None),
        ("max_loading_percent", "Loading, %", _format_loading),
        ("limiting_branch", "On", None),
        ("min_vm_pu", "Min pu", _format_voltage),
        ("max_vm_pu", "Max pu", _format_voltage),
        ("disconnected_mw", "Disconnected, MW", _format_amount),
        ("redispatch_mw", "Moved, MW", _format_amount),
        ("shed_mw", "Shed, MW", _format_amount),
        ("risk_mwh", "Risk, MWh", _format_amount),
        ("bound", "Shed and risk", None),
    ),
    "violations": (
        ("outage", "Outage", None),
        ("title", "Violation at", None),
        ("element", "Key", None),
        ("quantity", "Quantity", None),
        *(
            (key, label, _format_amount)
            for key, label in (("value", "Value"), ("limit", "Limit"), ("intact_value", "Nothing out"))
        ),
        ("status", "Status", None),
    ),
    "moves": (
        ("outage", "Outage", None),
        ("title", "Moved", None),
        ("element", "Key", None),
        ("quantity", "Quantity", None),
        ("change", "Change", _format_amount),
    ),
    "branches": (
        ("title", "Branch", None),
        ("component", "Key", None),
        ("intact_loading_percent", "Nothing out, %", _format_loading),
        ("max_loading_percent", "Highest, %", _format_loading),
        ("limit_percent", "Limit, %", _format_amount),
        ("outage", "Outage that causes it", None),
    ),
}


class GridDiagram:
    """Draws the highest loadings, and maps keys to the elements that represent them."""

    def __init__(self, result: SecurityAnalysis) -> None:
        self._result, self._naming, topology = result, Naming(result.topology), result.topology
        records = [
            (
                component.name,
                component.element,
                " ".join(map(str, topology.bus_ids[list(component.buses)].tolist())),
            )
            for component in topology.components
            if component.is_branch or component.is_source
        ]
        components = pd.DataFrame(records, columns=["component", "element", "buses"])
        self._layout = compute_grid_layout(build_bus_table(result.net, topology), components)
        self._labels = {bus: self._naming.get_bus_name(bus) for bus in self._layout.buses}

    def draw_overview(self) -> Drawing:
        result = self._result
        rated = result.branches[result.branches["limit_percent"].notna()]
        voltages = result.violations["element"][result.violations["quantity"] == "vm_pu"].unique()
        return draw_loadings(
            f"Highest loadings in {result.name or 'the grid'}",
            self._layout,
            dict(zip(rated["component"], rated["max_loading_percent"], strict=True)),
            [int(name.removeprefix("bus:")) for name in voltages],
            self._labels,
        )

    def build_map(self) -> GridMap:
        layout, title, branches = self._layout, self._naming.title, set(self._layout.branches)
        clickable = [
            {
                "places": self.find_highlight_indices([row.component, row.worst_contingency]),
                "note": f"{row.title} is loaded to {_format_loading(row.max_loading_percent)} % "
                + (
                    f"without {title(row.worst_contingency)}" if row.worst_contingency else "with nothing out"
                ),
            }
            for row in self._result.branches.itertuples()
            if row.component in branches and pd.notna(row.limit_percent)
        ]
        geometry = {
            "width": WIDTH,
            "height": layout.height,
            "roominess": layout.marker_scale,
            "hint": "Click a branch for the outage that loads it most, or a row of a table to find it here.",
            "buses": [{"at": point, "label": self._labels[bus]} for bus, point in layout.buses.items()],
            "places": [
                (title(name), "branch" * (name in branches), line) for name, line in layout.polylines.items()
            ],
            "branches": clickable,
        }
        caption = (
            "Each branch has the colour of its highest loading over all outages, before corrective action."
        )
        return GridMap(Figure([self.draw_overview()], "grid", caption), geometry)

    def find_highlight_indices(self, keys: Sequence[str | None]) -> list[int]:
        names = (name for key in keys if key for name in self._result.group_members.get(key, [key]))
        return [
            self._highlight_indices[name] for name in dict.fromkeys(names) if name in self._highlight_indices
        ]

    @cached_property
    def _highlight_indices(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self._layout.polylines)}


def build_page(result: SecurityAnalysis, context: ViewContext) -> Page:
    verdict = "N-1 secure" if result.secure else "Not N-1 secure"
    page = Page(verdict, result.name or "the grid", [DefinitionList(_build_summary_fields(result))])
    page.packages, page.covered_table_keys = ("pandapower",), set(_COLUMNS)
    page.assumptions = [] if context.is_summary else [Bullets(result.notes)]
    is_drawn = not context.is_summary and len(result.topology.bus_ids) <= _MAX_BUSES
    diagram = GridDiagram(result) if is_drawn else None
    page.add_section("Highest loadings", [diagram.build_map()] if diagram else [])
    titles = dict(zip(result.contingencies["component"], result.contingencies["title"], strict=True))

    def add_table_section(title: str, key: str, rows: pd.DataFrame, outage: str, element: str) -> None:
        """Add a table. Its rows highlight the keys in the columns `outage` and `element`."""
        displayed = rows.head(context.select_by_detail(_SUMMARY_ROWS, MAX_ROWS))
        displayed = displayed.assign(outage=[titles.get(name, "nothing out") for name in displayed[outage]])
        elements = [
            [name for name in pair if name]
            for pair in zip(displayed[outage], displayed[element], strict=True)
        ]
        note = context.format_truncation_note(len(rows), len(displayed), key)
        table = Table(key, _build_columns(displayed, _COLUMNS[key]), note=note, elements=elements)
        if diagram:
            table = replace(table, highlight_indices=list(map(diagram.find_highlight_indices, elements)))
        page.add_section(title, [table] if len(rows) else [])

    contingencies, violations = result.contingencies, result.violations
    is_intact = violations["status"] == "intact"
    contingencies = contingencies.assign(
        verdict=contingencies["verdict"].map(_VERDICTS),
        bound=contingencies["shed_is_upper_bound"].map({True: "upper bound", False: ""}),
    )
    add_table_section("Outages, worst first", "contingencies", contingencies, "component", "limiting_branch")
    if context.is_summary:
        add_table_section(
            "Violations with nothing out", "violations", violations[is_intact], "component", "element"
        )
        return page
    add_table_section("Violations before corrective action", "violations", violations, "component", "element")
    add_table_section("Largest corrective actions", "moves", result.moves, "component", "element")
    add_table_section(
        "Branches, most loaded first", "branches", result.branches, "worst_contingency", "component"
    )
    return page


def _build_columns(rows: pd.DataFrame, specs: Sequence[_ColumnSpec]) -> list[Column]:
    return drop_blank_columns(
        *(
            build_number_column(key, label, rows[key], formatter)
            if formatter
            else build_text_column(key, label, rows[key])
            for key, label, formatter in specs
        )
    )


def _build_summary_fields(result: SecurityAnalysis) -> list[tuple[str, str]]:
    system, rows, rating = result.system, result.contingencies, result.settings["rating"]
    counts = [
        f"{system[f'{key}_count']:,} {text}" for key, text in _COUNT_TEXTS.items() if system[f"{key}_count"]
    ]
    checked = f"{len(rows):,} on the {result.settings['flow'].upper()} model, at {rating} ratings"
    intact = (
        format_count(system["intact_violations"], "violation")
        if system["intact_violations"]
        else "no violation"
    )
    if system["intact_shed_mw"] > 0:
        intact += f"; {_format_amount(system['intact_shed_mw'])} MW must be shed"
    fields = [
        ("Outages checked", checked),
        ("Not secure", f"{system['insecure_count']:,}: {', '.join(counts)}" if counts else "none"),
        ("With nothing out", intact),
    ]
    if len(rated := result.branches[result.branches["limit_percent"].notna()]):
        worst, title = rated.iloc[0], Naming(result.topology).format_title_with_key
        cause = (
            f"without {title(worst['worst_contingency'])}"
            if worst["worst_contingency"]
            else "with nothing out"
        )
        loading = _format_loading(worst["max_loading_percent"])
        fields.append(("Highest loading", f"{loading} % on {title(worst['component'])}, {cause}"))
    fields += _describe_most_frequent_violation(result.violations)
    if count := int((rows["secure"] & (rows["disconnected_mw"] > 0)).sum()):
        text = f"{format_count(count, 'outage')} of a busbar or an external grid, which the verdict permits"
        fields.append(("Load disconnected by", text))
    if pd.notna(system["risk_mwh"]):
        risk = f"{_format_amount(system['risk_mwh'])} MWh a year, if this demand lasted all year"
        if share := system["risk_built_in_share"]:
            risk += f"; {digits.format_percent(share)} of it from built-in failure data"
        if bound_mwh := rows["risk_mwh"][rows["shed_is_upper_bound"]].sum():
            risk += f"; {digits.format_percent(bound_mwh / system['risk_mwh'])} of it is an upper bound"
        if count := int(rows["risk_mwh"].isna().sum()):
            risk += f"; it omits {format_count(count, 'outage')}"
        fields.append(("Risk", risk))
    return fields


def _describe_most_frequent_violation(violations: pd.DataFrame) -> list[tuple[str, str]]:
    """Return a field for the element with the most listed violations, which one tight limit can dominate."""
    listed = violations[violations["status"] != "intact"]
    counts = listed["element"].value_counts()
    if counts.empty or counts.iloc[0] < _SUMMARY_ROWS:
        return []
    row = listed[listed["element"] == counts.index[0]].iloc[0]
    unit = "pu" if row["quantity"] == "vm_pu" else "%"
    text = (
        f"{row['title']} ({row['element']}), listed for {counts.iloc[0]:,} outages; with nothing out it is "
        f"at {row['intact_value']:.4g} {unit}, and its limit is {row['limit']:.4g} {unit}"
    )
    return [("Most often violated", text)]
