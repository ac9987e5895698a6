"""The time series of demand and generation, and the load levels at which limits are checked.

A level is a cluster of time steps. The levels form a binary tree.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from gridrel._core.arrays import FloatArray, IntArray, to_int_array
from gridrel.grid.case import GridCase
from gridrel.grid.network.time_series import build_load_series, build_timeline
from gridrel.grid.response.shape_table import ShapeTable

_MIN_WEIGHT = 1e-4
_POWER_ITERATIONS = 3
# The number of shapes, those with the largest range in MW, that determine where a level is split.
_MAX_SPLIT_SHAPES = 256


@dataclass(frozen=True)
class PowerSeries:
    """Element i has the power `scale[i] * shapes[shape[i]]` in MW. The loads come first, then the units."""

    # By shape and step. Weather years are concatenated.
    shapes: ShapeTable
    shape: IntArray
    scale: FloatArray
    unit_keys: list[str]
    # Infinite without time series.
    step_hours: float
    # By element: its secondary grid, numbered from 0, or -1. Empty if there are none.
    group: IntArray = field(default_factory=lambda: np.zeros(0, np.int64))

    @property
    def load_count(self) -> int:
        return len(self.shape) - len(self.unit_keys)

    @property
    def has_series(self) -> bool:
        return self.step_hours < np.inf

    @cached_property
    def shape_mw(self) -> FloatArray:
        """By shape: the sum of the magnitudes of its elements' scales."""
        return np.bincount(self.shape, abs(self.scale), len(self.shapes)).astype(float)

    @cached_property
    def group_mw(self) -> FloatArray:
        """By secondary grid and step: the demand minus the generation."""
        members = np.flatnonzero(self.group >= 0)
        scale = np.where(members < self.load_count, 1, -1) * self.scale[members]
        size = self.group.max() + 1, len(self.shapes)
        weights = csc_array((scale, (self.group[members], self.shape[members])), size)
        total_mw = np.zeros((size[0], self.shapes.shape[1]))
        for rows, values in self.shapes.iterate_blocks(self.root.steps):
            groups = np.unique(weights[:, rows].indices)
            total_mw[groups] += weights[:, rows][groups] @ values
        return total_mw

    @cached_property
    def root(self) -> LoadLevel:
        """The level of all steps."""
        return LoadLevel(self, np.arange(self.shapes.shape[1]))


class OperatingPoint(NamedTuple):
    """The power in MW of each load, and of each of `PowerSeries.unit_keys`."""

    load_mw: FloatArray
    unit_mw: FloatArray


@dataclass(frozen=True, eq=False)
class LoadLevel:
    """A cluster of time steps."""

    series: PowerSeries
    steps: IntArray

    @property
    def weight(self) -> float:
        return len(self.steps) / self.series.shapes.shape[1]

    @property
    def is_constant(self) -> bool:
        low, high = self._statistics[:2]
        return not ((high > low) & (self.series.shape_mw > 0)).any()

    @cached_property
    def mean(self) -> OperatingPoint:
        return self._create_point(self._statistics[2][self.series.shape] * self.series.scale)

    @cached_property
    def demand_mw(self) -> FloatArray:
        """By load: the mean of the positive part of its power."""
        (low, high, mean), series = self._statistics, self.series
        positive, is_mixed = mean.clip(min=0), (low < 0) & (high > 0)
        for shape in np.flatnonzero(is_mixed).tolist():
            positive[shape] = series.shapes[shape, self.steps].clip(min=0).mean()
        power = np.where(series.scale > 0, positive[series.shape], (mean - positive)[series.shape])
        return np.abs(power * series.scale)[: series.load_count]

    @cached_property
    def bounds(self) -> tuple[OperatingPoint, OperatingPoint]:
        """Minimum demand with maximum generation, and maximum demand with minimum generation."""
        extremes = self._statistics[:2, self.series.shape] * self.series.scale
        low, high = self._create_point(extremes.min(axis=0)), self._create_point(extremes.max(axis=0))
        return low._replace(unit_mw=high.unit_mw), high._replace(unit_mw=low.unit_mw)

    @cached_property
    def stress_points(self) -> tuple[OperatingPoint, OperatingPoint]:
        """The lowest and the highest stress: `bounds`, but with each secondary grid at its own extreme step.

        The peaks of its single loads never coincide, and their sum would overstate the stress several times.
        """
        series = self.series
        if not len(members := np.flatnonzero(series.group >= 0)):
            return self.bounds
        group_mw, powers = (
            series.group_mw.take(self.steps, axis=1),
            np.array(list(map(np.concatenate, self.bounds))),
        )
        steps = self.steps[np.array((group_mw.argmin(axis=1), group_mw.argmax(axis=1)))]
        unique_steps, columns = np.unique(steps, return_inverse=True)
        values = series.shapes.take_values(range(len(series.shapes)), unique_steps)
        powers[:, members] = (
            values[series.shape[members], columns[:, series.group[members]]] * series.scale[members]
        )
        return self._create_point(powers[0]), self._create_point(powers[1])

    @cached_property
    def children(self) -> list[LoadLevel]:
        """The two halves on either side of the mean, along the principal component of the powers."""
        if self.weight < _MIN_WEIGHT or self.is_constant:
            return []
        (low, high, mean), series = self._statistics, self.series
        rows = np.sort(np.argsort((high - low) * series.shape_mw)[-_MAX_SPLIT_SHAPES:])
        values = series.shapes.take_values(rows, self.steps)
        values -= mean[rows, None]
        values *= series.shape_mw[rows, None]
        # BLAS would start threads, whose waiting costs more than these products.
        score = values[np.argmax(np.einsum("ij,ij->i", values, values))]
        for _ in range(_POWER_ITERATIONS):
            score = np.einsum("i,ij->j", np.einsum("ij,j->i", values, score / abs(score).max()), values)
        halves = [self.steps[score > 0], self.steps[score <= 0]]
        return [LoadLevel(self.series, steps) for steps in halves] if all(map(len, halves)) else []

    @cached_property
    def _statistics(self) -> FloatArray:
        """The minimum, maximum and mean of each shape."""
        statistics = np.empty((3, len(self.series.shapes)))
        for rows, values in self.series.shapes.iterate_blocks(self.steps):
            statistics[:, rows] = values.min(axis=1), values.max(axis=1), values.mean(axis=1)
        return statistics

    def _create_point(self, power_mw: FloatArray) -> OperatingPoint:
        return OperatingPoint(*np.split(power_mw, [self.series.load_count]))


def build_power_series(case: GridCase) -> PowerSeries:
    """Return the series of all loads, and of the generators that have one."""
    demand_mw = {f"{load.element}:{load.row}": load.p_mw for load in case.topology.loads}
    if case.profiles is None and case.load_profile is None:
        scale = np.array(list(demand_mw.values()))
        return PowerSeries(ShapeTable([np.ones(1)]), np.zeros(len(scale), np.int64), scale, [], np.inf)
    timeline = build_timeline(case.profiles, case.load_profile, None)
    units = {
        key: series
        for key, series in (case.profiles.series if case.profiles else {}).items()
        if key.partition(":")[0] in ("gen", "sgen")
    }
    elements = [*build_load_series(demand_mw, case.profiles, case.load_profile).values(), *units.values()]
    arrays = {id(element.values): element.values for element in elements}
    indices = {key: index for index, key in enumerate(arrays)}
    size = timeline.weather_years, timeline.steps
    return PowerSeries(
        shapes=ShapeTable([np.broadcast_to(values, size).reshape(-1) for values in arrays.values()]),
        shape=to_int_array([indices[id(element.values)] for element in elements]),
        scale=np.array([element.scale for element in elements], float),
        unit_keys=list(units),
        step_hours=timeline.step_hours,
    )


def group_secondary_grids(series: PowerSeries, case: GridCase, root_bus: IntArray) -> PowerSeries:
    """Return `series` with its `group`. `root_bus` identifies, by bus, the secondary grid that holds it."""
    if not len(root_bus) or not series.has_series or len(series.group):
        return series
    units = [key.partition(":") for key in series.unit_keys]
    bus_by_row = {table: case.net[table]["bus"].to_dict() for table in ("gen", "sgen")}
    unit_buses = [
        case.topology.position.get(f"bus:{bus_by_row[table].get(int(row))}", -1) for table, _, row in units
    ]
    root = np.append(root_bus, -1)[[load.bus for load in case.topology.loads] + unit_buses]
    return replace(series, group=np.unique(np.append(root, -1), return_inverse=True)[1][:-1] - 1)
