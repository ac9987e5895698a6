"""Plots of a sequential simulation's results."""

import calendar
import math
from bisect import bisect_left

import numpy as np
import pandas as pd

from gridrel._core.arrays import FloatArray
from gridrel.report.drawing.axes import Axis, build_axis, build_range_axis
from gridrel.report.drawing.charts import PlotArea, calculate_left_margin, create_plot, draw_legend
from gridrel.report.drawing.shapes import (
    BLUE,
    INK,
    MUTED,
    PALE_BLUE,
    PALE_ORANGE,
    PANEL,
    VERMILION,
    WHITE,
    Box,
    Drawing,
    Point,
    ShapeStyle,
    Text,
)
from gridrel.report.drawing.text_metrics import draw_title

_WIDTH = 760
_STORAGE_COLOR = "#56b4e9"
# One colour for each interval of a linear axis from 0, which has at most six.
_RISK_COLORS = (PALE_ORANGE, "#f0bf58", "#dd8e00", "#c15b00", "#8d3900", "#4d1f00")


def draw_risk_map(risk: pd.DataFrame) -> Drawing:
    """Draw a heat map of the loss of load probability by month and hour of the day."""
    title, left, top, cell_width, cell_height = "When load is lost", 40, 50, 26, 21
    drawing = Drawing(title, _WIDTH, 346, [draw_title(title, _WIDTH, 4)])
    lolp = risk.pivot(index="month", columns="hour", values="lolp")
    # Rounding keeps equal probabilities on one side of a tick.
    percent = (100 * lolp.reindex(index=range(1, 13), columns=range(24)).fillna(0.0).to_numpy()).round(12)
    axis, bottom = build_axis([percent.max()]), top + 12 * cell_height
    level_count = len(axis.ticks) - 1
    colors = [_RISK_COLORS[index] for index in np.linspace(0, 5, level_count).round().astype(int)]
    for (month, hour), value in np.ndenumerate(percent):
        color = colors[min(bisect_left(axis.ticks, value), level_count) - 1] if value > 0 else PANEL
        x, y = left + hour * cell_width, top + month * cell_height
        drawing.add_shapes(Box(x, y, cell_width, cell_height, ShapeStyle(WHITE, color, 0.5)))
    legend_x, level_height = left + 24 * cell_width + 16, (bottom - top) / level_count
    for level, color in enumerate(colors, 1):
        drawing.add_shapes(
            Box(legend_x, bottom - level * level_height, 14, level_height, ShapeStyle("", color))
        )
    for level, tick in enumerate(axis.ticks):
        drawing.add_shapes(
            Text(legend_x + 20, bottom - level * level_height + 4, axis.format_tick(tick), 11, "start", MUTED)
        )
    drawing.add_shapes(Text(4, 39, "Loss of load probability, %. Grey is none.", 11, "start", MUTED))
    for month, name in enumerate(calendar.month_abbr[1:]):
        drawing.add_shapes(Text(left - 6, top + (month + 0.5) * cell_height + 4, name, 11, "end", MUTED))
    for hour in range(0, 25, 3):
        drawing.add_shapes(Text(left + hour * cell_width, bottom + 16, str(hour), 11, color=MUTED))
    drawing.add_shapes(Text(left + 12 * cell_width, bottom + 34, "Hour of the day", 11, color=MUTED))
    return drawing


def draw_exceedance_plot(energy_mwh: FloatArray) -> Drawing:
    """Draw the percentage of years whose energy not supplied is at least each value."""
    descending = np.sort(energy_mwh)[::-1]
    ranks = np.unique(np.geomspace(1, max(int(np.count_nonzero(descending)), 1), 200).round().astype(int))
    lowest_percent = min(80 / len(descending), 8)
    ticks = [10.0**exponent for exponent in range(math.ceil(math.log10(lowest_percent)), 3)]
    area = create_plot(
        "How bad a year can be",
        build_axis([descending[0]]),
        "Energy not supplied in a year, MWh",
        Axis(ticks, True, (lowest_percent, 100)),
        "Years that lose at least this much, %",
    )
    area.draw_curve(_build_step_points(np.append(descending[ranks - 1], 0), 100 * ranks / len(descending)))
    return area.drawing


def draw_convergence_plot(convergence: pd.DataFrame) -> Drawing:
    """Draw the EENS estimate and its confidence interval against the number of years simulated."""
    years, eens = convergence["years"], convergence["eens_mwh"]
    y_max = 1.05 * min(3 * eens.max(), convergence["eens_mwh_upper"].max())
    lower, upper = convergence["eens_mwh_lower"], convergence["eens_mwh_upper"].clip(upper=y_max)
    y_axis = build_range_axis(min(eens.min(), lower.min()), y_max)
    y_unit = "EENS and its 95 % interval, MWh a year"
    area = create_plot("Convergence", build_axis(years), "Years simulated", y_axis, y_unit)
    area.fill_between(zip(years, lower, strict=True), zip(years, upper, strict=True), PALE_BLUE)
    area.draw_curve(zip(years, eens, strict=True), marker_size=4)
    return area.drawing


def draw_event_plot(steps: pd.DataFrame, title: str, has_storage: bool) -> Drawing:
    """Draw demand, generation, load shed and storage during one loss-of-load event."""
    drawing = Drawing(title, _WIDTH, 318 + 140 * has_storage, [draw_title(title, _WIDTH, 4)])
    edges = np.append(steps["start_hour"], steps["end_hour"].iloc[-1])
    demand, shed, discharge = (steps[key].to_numpy() for key in ("demand_mw", "shed_mw", "discharge_mw"))
    # An external grid with unlimited capacity would compress all other curves.
    supply, served = steps["supply_mw"].clip(upper=1.5 * demand.max()).to_numpy(), demand - shed
    power = np.concatenate([demand, supply, served - discharge])
    margin = 0.05 * np.ptp(power)
    x_axis, x_unit = build_range_axis(edges[0], edges[-1]), "Hour of the year"
    power_axis = build_range_axis(power.min() - margin, power.max() + margin)
    energy_axis = build_axis(steps["stored_mwh"] if has_storage else [])
    area = PlotArea(drawing, x_axis, power_axis, calculate_left_margin(power_axis, energy_axis))
    area.draw_axes("" if has_storage else x_unit, "MW")
    bands = [("Shed", served, demand, VERMILION)]
    if has_storage:
        bands.append(("From storage", served - discharge, served, _STORAGE_COLOR))
        storage_area = PlotArea(drawing, x_axis, energy_axis, area.left, top=330, height=84)
        storage_area.draw_axes(x_unit, "State of charge, MWh")
        storage_area.draw_curve(zip(edges[1:], steps["stored_mwh"], strict=True))
    legend = []
    for name, lower, upper, color in bands:
        area.fill_between(_build_step_points(edges, lower), _build_step_points(edges, upper), color)
        legend.append((name, ShapeStyle("", color)))
    supply_name = "Available generation" + " (cut off above)" * bool((supply < steps["supply_mw"]).any())
    for name, values, style in (
        (supply_name, supply, ShapeStyle(BLUE, width=1.5, dashed=True)),
        ("Demand", demand, ShapeStyle(INK)),
    ):
        area.draw_curve(_build_step_points(edges, values), style)
        legend.append((name, style))
    draw_legend(drawing, area.left + 24, legend)
    return drawing


def _build_step_points(edges: FloatArray, values: FloatArray) -> list[Point]:
    """Return the vertices of a step curve that holds `values[i]` from `edges[i]` to `edges[i + 1]`."""
    return list(zip(np.repeat(edges, 2)[1:-1].tolist(), np.repeat(values, 2).tolist(), strict=True))
