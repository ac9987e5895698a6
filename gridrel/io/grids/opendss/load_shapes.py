"""Convert a circuit's load shapes to `net.profiles`, in the layout that SimBench uses."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridrel._core.arrays import FloatArray
from gridrel._core.units import HOURS_PER_YEAR
from gridrel.grid.network.topology import Net
from gridrel.io.grids.opendss.circuit import Circuit
from gridrel.io.grids.opendss.elements import Element

_SUBHOURLY_STEP_HOURS = 0.25


class LoadShape(NamedTuple):
    """A periodic curve. It has `hours` if `interval_hours` is 0, and is in kW if `is_actual`."""

    values: FloatArray
    interval_hours: float
    hours: FloatArray
    is_actual: bool

    @property
    def period_hours(self) -> float:
        return len(self.values) * self.interval_hours or float(self.hours[-1])

    def resample_values(self, step_hours: float, step_count: int) -> FloatArray:
        """Return the mean over each step, or with `hours` the interpolated value at the step's end."""
        boundaries = np.arange(step_count + 1) * step_hours
        if not self.interval_hours:
            return np.interp(boundaries[1:], self.hours, self.values, period=self.period_hours)
        integral = np.append(0.0, np.cumsum(self.values)) * self.interval_hours
        cycles, offsets = np.divmod(boundaries, self.period_hours)
        within_cycle = np.interp(offsets, np.arange(len(integral)) * self.interval_hours, integral)
        means = (np.diff(cycles) * integral[-1] + np.diff(within_cycle)) / step_hours
        return np.asarray(means.round(10))


class Profile(NamedTuple):
    """Factors on an element's power: the shape's values times `factor`, and at most `limit`."""

    shape_name: str
    factor: float
    limit: float


class ProfileCollector:
    """Collects the profiles of loads and units. Elements with equal profiles share one column."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._shapes: dict[str, LoadShape] = {}
        self._names: dict[str, dict[Profile, str]] = {"load": {}, "renewables": {}}

    def add_profile(self, element: Element, power_kw: float, limit_kw: float = math.inf) -> str | None:
        """Register the element's yearly or else daily shape, and return its value for the column `profile`.

        `power_kw` is the element's power in the net, and `limit_kw` the most that it can deliver.
        """
        shape_name = self._circuit.get_text(element, "yearly") or self._circuit.get_text(element, "daily")
        if not shape_name or not power_kw or self._circuit.get_status(element) == "fixed":
            return None
        if shape_name not in self._shapes:
            self._shapes[shape_name] = self._read_shape(shape_name)
        is_actual = self._shapes[shape_name].is_actual and element.kind != "pvsystem"
        profile = Profile(shape_name, 1 / power_kw if is_actual else 1.0, limit_kw / abs(power_kw))
        if element.kind == "pvsystem":  # Its power in the net may already be clipped to `limit_kw`.
            profile = profile._replace(factor=round(_get_unclipped_kw(self._circuit, element) / power_kw, 9))
        names = self._names["load" if element.kind == "load" else "renewables"]
        return names.setdefault(profile, f"{shape_name}_{len(names)}")

    def store_profiles(self, net: Net) -> None:
        """Write the profiles to `net.profiles`, each repeated to fill a year or the longest shape."""
        if not (shapes := self._shapes):
            return
        times = np.concatenate([np.append(shape.hours, shape.interval_hours) for shape in shapes.values()])
        step_hours = _SUBHOURLY_STEP_HOURS if (times % 1).any() else 1.0
        step_count = round(
            max(HOURS_PER_YEAR, *(shape.period_hours for shape in shapes.values())) / step_hours
        )
        values = {name: shape.resample_values(step_hours, step_count) for name, shape in shapes.items()}
        net["profiles"] = {
            sheet: pd.DataFrame(
                {"hour": np.arange(step_count) * step_hours}
                | {
                    name + suffix: np.minimum(values[profile.shape_name] * profile.factor, profile.limit)
                    for profile, name in self._names[sheet].items()
                }
            )
            for sheet, suffix in (("load", "_pload"), ("renewables", ""))
        }

    def _read_shape(self, name: str) -> LoadShape:
        shape = self._circuit.engine.LoadShape
        shape.Name(name)
        if not shape.Npts():  # The engine takes an empty shape for a constant 1.
            return LoadShape(np.ones(1), 1.0, np.zeros(0), False)
        hours = np.array([] if shape.HrInterval() else shape.TimeArray(), float)
        return LoadShape(np.array(shape.PMult(), float), shape.HrInterval(), hours, bool(shape.UseActual()))


def _get_unclipped_kw(circuit: Circuit, unit: Element) -> float:
    """Return a PV system's power at its `irradiance`, after its temperature and efficiency curves."""
    power_kw = circuit.get_number(unit, "Pmpp") * circuit.get_number(unit, "irradiance")
    power_kw *= _evaluate_curve(
        circuit, circuit.get_text(unit, "P-TCurve"), circuit.get_number(unit, "Temperature")
    )
    loading = power_kw / circuit.get_number(unit, "kVA")
    return power_kw * _evaluate_curve(circuit, circuit.get_text(unit, "EffCurve"), loading)


def _evaluate_curve(circuit: Circuit, name: str, x: float) -> float:
    """Return the value of the XYCurve `name` at `x`, or 1 if `name` is empty."""
    if not name:
        return 1.0
    circuit.engine.XYCurves.Name(name)
    circuit.engine.XYCurves.X(x)
    return float(circuit.engine.XYCurves.Y())
