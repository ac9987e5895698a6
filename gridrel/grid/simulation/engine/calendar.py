"""The time steps of a simulated year, and each element's power in them."""

from hashlib import sha256

import numpy as np

from gridrel._core.arrays import FloatArray
from gridrel._core.options import format_option
from gridrel._core.units import HOURS_PER_YEAR
from gridrel.errors import LimitError
from gridrel.grid.network.time_series import Series, Timeline
from gridrel.grid.simulation.engine.processes import derive_stream_key
from gridrel.grid.simulation.engine.solver.problem import TIME_TOLERANCE_HOURS, Calendar, Demands, Suppliers
from gridrel.grid.simulation.engine.solver.recorders import HOURS_PER_DAY
from gridrel.grid.simulation.options import SimulationOptions

# The normal distribution from -3 to 3 standard deviations, as Billinton and Allan divide it.
_FORECAST_PROBABILITIES = np.array([0.006, 0.061, 0.242, 0.382, 0.242, 0.061, 0.006])
# One minute, rounded down.
_MIN_STEP_HOURS, _MAX_STEPS = 0.016, 2_000_000


def repeat_timeline(timeline: Timeline) -> Timeline:
    """Repeat a series of whole days until it is closest to a year.

    Any other series would drift against the clock, so it is simulated once and its figures are scaled.
    """
    day_count, repeat_count = timeline.hours / HOURS_PER_DAY, round(HOURS_PER_YEAR / timeline.hours)
    if repeat_count <= 1 or abs(day_count - round(day_count)) > TIME_TOLERANCE_HOURS:
        return timeline
    local_times = timeline.local_times
    if local_times is not None:
        offsets = np.arange(repeat_count) * np.timedelta64(round(day_count), "D")
        local_times = (offsets[:, None] + local_times).ravel()
    return timeline._replace(
        steps=timeline.steps * repeat_count, local_times=local_times, repeat_count=repeat_count
    )


def check_timeline(timeline: Timeline, options: SimulationOptions) -> None:
    """Raise `LimitError` if the steps of a sample are too short or too many."""
    if options.step_hours is not None and options.step_hours < _MIN_STEP_HOURS:
        raise LimitError(
            f"{format_option('step_hours')} is {options.step_hours:g} h. The limit is 1 minute, or 0.0167 h."
        )
    if timeline.steps > _MAX_STEPS:
        raise LimitError(
            f"A sample would have {timeline.steps:,} steps of {timeline.step_hours:g} h, over the limit of "
            f"{_MAX_STEPS:,}. Average the series over longer steps, or simulate a short one with "
            f"{format_option('per_series', True)}."
        )


def find_midnights(timeline: Timeline) -> FloatArray:
    """Return the simulated hours at which a new calendar day begins. Undated series start at midnight."""
    if timeline.local_times is None:
        return np.arange(HOURS_PER_DAY, timeline.hours - TIME_TOLERANCE_HOURS, HOURS_PER_DAY)
    clock_hours = (timeline.local_times - timeline.local_times[0].astype("datetime64[D]")) / np.timedelta64(
        1, "h"
    )
    # By step: its start, then each midnight after that. Gaps and clock changes fall on a step's start.
    offsets = np.arange(np.ceil(timeline.step_hours / HOURS_PER_DAY) + 1) * HOURS_PER_DAY
    offsets = (offsets - clock_hours[:, None] % HOURS_PER_DAY).clip(0)
    is_in_step = offsets < timeline.step_hours - TIME_TOLERANCE_HOURS
    days = ((clock_hours[:, None] + offsets + TIME_TOLERANCE_HOURS) // HOURS_PER_DAY)[is_in_step]
    hours = (np.arange(timeline.steps)[:, None] * timeline.step_hours + offsets)[is_in_step]
    return np.asarray(hours[1:][np.diff(days) != 0])


class SeriesShapes:
    """The distinct series, normalized to a peak of 1. Elements that differ only in size share one."""

    def __init__(self, timeline: Timeline) -> None:
        self._repeat_count = timeline.repeat_count
        self._shapes = [np.ones((timeline.weather_years, timeline.steps // timeline.repeat_count))]
        self._index_by_digest = {sha256(self._shapes[0].tobytes()).digest(): 0}
        self._cache: dict[tuple[int, bool], tuple[int, float, FloatArray]] = {}

    def add_series(self, series: Series) -> tuple[int, float]:
        """Register the positive part of `series`, and return its shape index and its peak in MW."""
        key = id(series.values), series.scale < 0
        if key not in self._cache:
            values = np.maximum(-series.values if series.scale < 0 else series.values, 0.0)
            index, peak = 0, float(values.max())
            if peak > 0:
                shape = np.broadcast_to(values / peak, self._shapes[0].shape)
                index = self._index_by_digest.setdefault(
                    sha256(shape.round(13).tobytes()).digest(), len(self._shapes)
                )
                self._shapes += [shape] * (index == len(self._shapes))
            # The cache holds a reference to the array, so that its `id` is not reused.
            self._cache[key] = index, peak, series.values
        index, peak, _ = self._cache[key]
        return index, peak * abs(series.scale)

    def to_array(self) -> FloatArray:
        """Return all shapes as an array of shape (weather years, steps, series)."""
        values = np.stack(self._shapes, axis=2)
        return values if self._repeat_count == 1 else np.tile(values, (1, self._repeat_count, 1))


def build_calendar(values: FloatArray, timeline: Timeline, options: SimulationOptions) -> Calendar:
    """Build the calendar of `values`. `add_deficits` fills in `deficit` and `peak_days`."""
    sigma, steps = options.load_uncertainty_percent / 100, timeline.steps
    changes = np.where((values[:, 1:] != values[:, :-1]).any(axis=2), np.arange(1, steps), steps)
    changes = np.pad(changes, ((0, 0), (0, 1)), constant_values=steps)
    return Calendar(
        step_hours=float(timeline.step_hours),
        is_stepped=options.clock == "steps",
        key=derive_stream_key(options.seed, "calendar"),
        forecast_factor=1 + sigma * np.arange(-3, 4) if sigma else np.ones(1),
        forecast_probability=_FORECAST_PROBABILITIES.copy() if sigma else np.ones(1),
        midnights=find_midnights(timeline),
        values=values,
        next_change=np.ascontiguousarray(np.minimum.accumulate(changes[:, ::-1], axis=1)[:, ::-1], np.int64),
        deficit=np.zeros((0, 0, 0)),
        peak_days=np.zeros((0, 0, 0)),
    )


def add_deficits(calendar: Calendar, demands: Demands, suppliers: Suppliers) -> Calendar:
    """Return `calendar` with the intact system's deficits and daily peaks."""
    demand, supply = (calculate_total_power(calendar, elements) for elements in (demands, suppliers))
    deficit = demand[:, None] * calendar.forecast_factor[:, None] + demands.fixed.sum() - supply[:, None]
    return calendar._replace(deficit=deficit, peak_days=_calculate_peak_days(deficit, calendar))


def calculate_total_power(calendar: Calendar, elements: Demands | Suppliers) -> FloatArray:
    """Return the total power of `elements`, by weather year and step."""
    sizes = np.bincount(elements.series, elements.size, calendar.values.shape[2])
    return np.asarray(np.einsum("wts,s->wt", calendar.values, sizes.astype(float)))


def _calculate_peak_days(deficit: FloatArray, calendar: Calendar) -> FloatArray:
    """Return, for each step, the number of days whose largest deficit is in that step."""
    step_hours = calendar.step_hours
    if step_hours >= HOURS_PER_DAY:
        return np.full(deficit.shape, step_hours / HOURS_PER_DAY)
    day = np.searchsorted(calendar.midnights, np.arange(deficit.shape[2]) * step_hours + TIME_TOLERANCE_HOURS)
    day = np.unique(day, return_inverse=True)[1]
    day_starts, days = np.flatnonzero(np.diff(day, prepend=-1)), np.zeros(deficit.shape)
    is_peak = deficit == np.maximum.reduceat(deficit, day_starts, axis=2)[..., day]
    peak_indices = np.where(is_peak, np.arange(len(day)), len(day))
    np.put_along_axis(days, np.minimum.reduceat(peak_indices, day_starts, axis=2), 1.0, axis=2)
    return days
