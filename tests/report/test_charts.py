import math

import numpy as np
import pandas as pd
import pytest

from gridrel.report.drawing import simulation
from gridrel.report.drawing.axes import build_range_axis
from gridrel.report.drawing.shapes import BLUE, PANEL, VERMILION, Box, Lines, Outline, Text
from gridrel.report.drawing.svg import to_svg
from tests.tolerance import approx


def build_tick_reader(drawing, coordinate):
    """Return a function from a drawing coordinate to its value on a linear axis, read off the tick labels."""
    anchor, offset = ("middle", 0) if coordinate == "x" else ("end", 4)
    labels = [shape for shape in drawing.shapes if isinstance(shape, Text) and shape.anchor == anchor]
    ticks = [
        (getattr(label, coordinate) - offset, float(label.text))
        for label in labels
        if label.text[0].isdigit()
    ]
    return np.poly1d(np.polyfit(*zip(*ticks, strict=True), 1))


@pytest.mark.parametrize(("lower", "upper"), [(8431, 8450), (0, 0), (5, 5), (-3.3, 0.2), (1e-9, 3e-9)])
def test_range_axis_contains_limits(lower, upper):
    axis = build_range_axis(lower, upper)
    start, end = axis.limits or (axis.ticks[0], axis.ticks[-1])
    assert start <= lower <= upper <= end and start <= axis.ticks[0] < axis.ticks[-1] <= end


def test_event_plot_shades_shed_energy():
    steps = pd.DataFrame({"start_hour": [10, 11, 13], "end_hour": [11, 13, 14], "shed_mw": [0.0, 30, 0]})
    steps = steps.assign(demand_mw=100.0, supply_mw=[math.inf, 70, 120], discharge_mw=0.0)
    drawing = simulation.draw_event_plot(steps, "Event", False)
    (band,) = (
        shape for shape in drawing.shapes if isinstance(shape, Outline) and shape.style.fill == VERMILION
    )
    x, y = np.array([band.start, *(step[0] for step in band.steps)]).T
    hours, power = build_tick_reader(drawing, "x")(x), build_tick_reader(drawing, "y")(y)
    shoelace_area = abs(hours @ np.roll(power, 1) - power @ np.roll(hours, 1)) / 2
    assert shoelace_area == approx(2 * 30)


def test_risk_map_colors_only_cells_with_risk():
    drawing = simulation.draw_risk_map(pd.DataFrame({"month": [2, 12], "hour": [3, 23], "lolp": [0.01, 0.4]}))
    fills = [shape.style.fill for shape in drawing.shapes if isinstance(shape, Box)]
    cells, legend = fills[: 12 * 24], fills[12 * 24 :]
    colored = {divmod(index, 24): fill for index, fill in enumerate(cells) if fill != PANEL}
    assert colored == {(1, 3): legend[0], (11, 23): legend[-1]}


def test_exceedance_plot_steps_at_yearly_energies():
    drawing = simulation.draw_exceedance_plot(np.array([0.0, 40, 0, 10]))
    (curve,) = (shape for shape in drawing.shapes if isinstance(shape, Lines) and shape.style.stroke == BLUE)
    x, y = np.array(curve.polylines[0]).T
    assert build_tick_reader(drawing, "x")(x).round(6).tolist() == [40, 10, 10, 0]
    tick_y = {
        shape.text: shape.y - 4
        for shape in drawing.shapes
        if isinstance(shape, Text) and shape.anchor == "end"
    }
    percent = 10 ** (1 + (y - tick_y["10"]) / (tick_y["100"] - tick_y["10"]))
    assert percent.round(6).tolist() == [25, 25, 50, 50]


@pytest.mark.parametrize(
    ("eens", "lower", "upper"), [(0.0, 0.0, 0.0), (5.0, 0.0, math.inf), (5.0, math.nan, math.nan)]
)
def test_degenerate_convergence_has_finite_coordinates(eens, lower, upper):
    row = {"years": 1, "eens_mwh": eens, "eens_mwh_lower": lower, "eens_mwh_upper": upper}
    svg = to_svg(simulation.draw_convergence_plot(pd.DataFrame([row])))
    assert "nan" not in svg and "inf" not in svg
