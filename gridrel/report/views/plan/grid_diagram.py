"""The grid diagram of a plan, with its projects numbered as in the table."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import pandas as pd

from gridrel.grid.candidate import SWITCH_KINDS
from gridrel.grid.case import GridCase
from gridrel.grid.network.buses import build_bus_table
from gridrel.grid.network.naming import Naming
from gridrel.grid.network.switchgear import SwitchKind
from gridrel.grid.network.topology import BRANCH_ENDS
from gridrel.grid.planning.build import build_candidates
from gridrel.grid.planning.result import InvestmentPlan
from gridrel.report import digits
from gridrel.report.drawing.grid import GridOverlay, draw_grid
from gridrel.report.drawing.grid.layout import WIDTH, compute_grid_layout
from gridrel.report.drawing.grid.symbols import Switch, locate_switches
from gridrel.report.views.blocks import Figure, GridMap

# By analysis: the column of its load table that colours the buses, and the legend's heading.
_QUANTITIES = {
    "interruptions": ("outage_hours_per_year", "Hours off saved a year"),
    "study": ("energy_not_supplied_mwh", "MWh saved a year"),
}


def build_grid_map(plan: InvestmentPlan) -> GridMap:
    """Draw the built grid. Highlight index k is row k of `plan.projects`."""
    candidates = plan.selected_candidates
    case, keys = build_candidates(plan.case, candidates)
    layout = compute_grid_layout(build_bus_table(case.net, case.topology), _build_link_table(case))
    markers = locate_switches(layout, _list_switches(case))
    switch_points = {marker.switch.name: marker.point for marker in markers}
    polylines, numbers, targets = dict(layout.polylines), defaultdict(list), []
    for number, (candidate, (key, *_)) in enumerate(zip(candidates, keys, strict=True), 1):
        if key in switch_points and (candidate.kind in SWITCH_KINDS or key not in polylines):
            point = switch_points[key]
            polylines[key := f"project:{number}"] = [(round(point[0], 2), round(point[1], 2))]
        elif key not in polylines:
            key = f"bus:{candidate.bus}"
        numbers[key].append(str(number))
        targets.append((str(number), "branch" * (key in layout.branches), polylines.get(key, [])))
    naming, savings = Naming(case.topology), _calculate_savings(plan)
    labels = {bus: naming.get_bus_name(bus) for bus in layout.buses}
    titles = {key: ", ".join(texts) for key, texts in numbers.items() if key in polylines}
    overlay = GridOverlay(
        {bus: max(saving, 0.0) for bus, saving in savings.items() if bus in layout.buses},
        (),
        list(titles),
        (),
        {
            bus: f"{titles[key]}: {label}" if (key := f"bus:{bus}") in titles else label
            for bus, label in labels.items()
        },
        titles=titles,
        switches=markers,
        quantity=_QUANTITIES[plan.analysis][1],
        max_value=float("inf"),
        critical_text="Project, with its number",
    )
    drawing = draw_grid("The grid with all projects built", replace(layout, polylines=polylines), overlay)
    buses: list[dict[str, Any]] = [
        {"at": point, "label": labels[bus]}
        | (
            {"note": f": {digits.format_quantity(savings[bus], 3)} {overlay.quantity}"}
            if bus in savings
            else {}
        )
        for bus, point in layout.buses.items()
    ]
    geometry = {"width": WIDTH, "height": layout.height, "roominess": layout.marker_scale}
    hint = "Point at a bus for its gain, or click a project in the table to find it here."
    caption = "The grid with all projects built. A bus has the colour of the load that gains most."
    return GridMap(
        Figure([drawing], "grid", caption), {**geometry, "hint": hint, "buses": buses, "places": targets}
    )


def _calculate_savings(plan: InvestmentPlan) -> dict[int, float]:
    """Return, by bus, the largest reduction of the plotted quantity among its loads."""
    if plan.baseline_loads is None or plan.planned_loads is None:
        return {}
    column = _QUANTITIES[plan.analysis][0]
    savings = (plan.baseline_loads[column] - plan.planned_loads[column]).round(9)
    return dict(savings.groupby(plan.planned_loads["bus"]).max().dropna())


def _build_link_table(case: GridCase) -> pd.DataFrame:
    """Return the branches, with their open ends, and the sources, as `compute_grid_layout` takes them."""
    topology, switchgear = case.topology, case.switchgear
    ends_by_table = {
        table: dict(
            zip(case.net[table].index, case.net[table][list(columns)].to_numpy().tolist(), strict=True)
        )
        for table, columns in BRANCH_ENDS.items()
        if table in case.net
    }
    ends = {
        component.name: ends_by_table[component.element][component.row]
        if component.is_branch
        else topology.bus_ids[list(component.buses)].tolist()
        for component in topology.components
        if component.is_branch or component.is_source
    }
    ends |= {
        f"switch:{row}": ends_by_table["switch"][row] for row in switchgear.row[switchgear.table == "bus"]
    }
    known_buses = set(topology.bus_ids.tolist())
    rows = [
        (name, name.partition(":")[0], " ".join(str(int(bus)) for bus in buses if bus in known_buses))
        for name, buses in ends.items()
    ]
    return pd.DataFrame(rows, columns=["component", "element", "buses"])


def _list_switches(case: GridCase) -> list[Switch]:
    switchgear = case.switchgear
    return [
        Switch(
            name,
            name
            if switchgear.table[index] == "bus"
            else f"{switchgear.table[index]}:{switchgear.element[index]}",
            int(switchgear.bus[index]),
            SwitchKind(switchgear.kind[index]).name.lower(),
            not switchgear.is_closed[index],
        )
        for index, name in enumerate(switchgear.name)
    ]
