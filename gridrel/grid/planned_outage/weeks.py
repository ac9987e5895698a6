"""The risk that planned work adds, for each week in which it could start.

The risk is the expected energy not supplied (EENS) during the work. A load-point study or an N-1 analysis
depends on a load profile only through the demand level, so its EENS is interpolated between levels. In all
other cases the analysis runs on the part of the series that the work covers.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gridrel._core import progress
from gridrel._core.arrays import FloatArray
from gridrel._core.options import format_option
from gridrel.errors import InputError
from gridrel.grid.case import GridCase
from gridrel.grid.network.time_series import LoadProfile, Series, Timeline, build_load_series, build_timeline
from gridrel.grid.outages.conditions import HOURS_PER_WEEK, MaintenancePeriod

# From the intact case and the case during the work: the expected MW not supplied in each, and the half-width
# of the 95 % interval of their difference.
type RiskFunction = Callable[[GridCase, GridCase], Sequence[float]]

WEEK_COLUMNS = [
    *("week", "start", "peak_mw", "intact_mwh", "outage_mwh", "disconnected_mwh"),
    *("added_risk_mwh", "added_risk_mwh_lower", "added_risk_mwh_upper"),
]
_MAX_LEVELS = 65
# A segment is bisected while its midpoint is off the chord by more than this fraction of the added risk.
_LINEARITY_TOLERANCE = 0.02
_TIME_TOLERANCE = 1e-9


class Schedule:
    """The intervals that work of `outage_hours` would cover, one for each week of the series of `case`."""

    def __init__(self, case: GridCase, outage_hours: float, step_hours: float | None) -> None:
        option = format_option("outage_hours")
        if case.load_profile is None and case.profiles is None:
            raise InputError(f"{option} needs a load series. Add {format_option('load_profile')}.")
        self.timeline: Timeline = build_timeline(case.profiles, case.load_profile, step_hours)
        self.outage_hours = outage_hours
        if (slack_hours := self.timeline.hours - outage_hours + _TIME_TOLERANCE) < 0:
            raise InputError(
                f"{option} is {outage_hours:g}, but the load series has {self.timeline.hours:g} hours. "
                "Give a longer series."
            )
        self.start_hours = np.arange(slack_hours // HOURS_PER_WEEK + 1) * HOURS_PER_WEEK

    def get_steps(self, start_hour: float) -> slice:
        """Return the steps that overlap the work."""
        first, last = np.array([start_hour, start_hour + self.outage_hours]) / self.timeline.step_hours
        return slice(math.floor(first + _TIME_TOLERANCE), math.ceil(last - _TIME_TOLERANCE))

    def integrate(self, mw: FloatArray) -> FloatArray:
        """Return, by week, the MWh during the work of `mw`, which is by step."""
        step_hours = self.timeline.step_hours
        edges, energy = np.arange(len(mw) + 1) * step_hours, np.append(0.0, np.cumsum(mw)) * step_hours
        start, end = np.interp([self.start_hours, self.start_hours + self.outage_hours], edges, energy)
        return np.asarray(end - start)


def integrate_over_levels(case: GridCase, schedule: Schedule, calculate_risk: RiskFunction) -> FloatArray:
    """Return, by week, the MWh of each value of `calculate_risk`, interpolated between demand levels."""
    assert case.intact and case.load_profile
    intact, factors = case.intact, case.load_profile.factors
    levels = np.unique(factors)
    risks: dict[int, FloatArray] = {}
    with progress.track_task("Demand levels", min(len(levels), _MAX_LEVELS)) as advance:

        def solve_level(index: int) -> None:
            profile = LoadProfile(levels[[index]])
            cases = (replace(grid_case, load_profile=profile) for grid_case in (intact, case))
            risks[index] = np.array(calculate_risk(*cases)) if levels[index] else np.zeros(3)
            advance(1)

        for index in {0, len(levels) - 1}:
            solve_level(index)
        # Breadth first, so that the limit on levels leaves no wide segment.
        segments = [(0, len(levels) - 1)]
        while segments and len(risks) < _MAX_LEVELS:
            low, high = segments.pop(0)
            if high - low < 2:
                continue
            middle = min(max(int(levels.searchsorted(levels[[low, high]].mean())), low + 1), high - 1)
            solve_level(middle)
            fraction = (levels[middle] - levels[low]) / (levels[high] - levels[low])
            before, after, half_width = risks[middle]
            error = risks[low] + fraction * (risks[high] - risks[low]) - risks[middle]
            if (
                abs(error[1] - error[0])
                > _LINEARITY_TOLERANCE * abs(after - before) + half_width + 1e-12 * after
            ):
                segments += [(low, middle), (middle, high)]
    solved = sorted(risks)
    columns = np.transpose([risks[index] for index in solved])
    return np.transpose([schedule.integrate(np.interp(factors, levels[solved], mw)) for mw in columns])


def integrate_over_intervals(
    case: GridCase, schedule: Schedule, calculate_risk: RiskFunction, sample_hours: float | None
) -> FloatArray:
    """Return, by week, the MWh of each value of `calculate_risk` for the steps that the work covers.

    `sample_hours` is the period to which the analysis relates maintenance, if not the length of the series.
    """
    assert case.intact
    risks = []
    with progress.track_task("Weeks", len(schedule.start_hours)) as advance:
        for steps in map(schedule.get_steps, schedule.start_hours):
            cases = (
                _select_steps(grid_case, schedule.timeline, steps, sample_hours)
                for grid_case in (case.intact, case)
            )
            risks.append(calculate_risk(*cases))
            advance(1)
    return np.array(risks) * schedule.outage_hours


def build_week_table(
    case: GridCase, schedule: Schedule, risks_mwh: FloatArray, disconnected_keys: Sequence[str]
) -> pd.DataFrame:
    """Return a row for each week. The energy of the loads that the work disconnects is lost for certain."""
    timeline, steps = schedule.timeline, list(map(schedule.get_steps, schedule.start_hours))
    demand_mw = {f"{load.element}:{load.row}": load.p_mw for load in case.topology.loads}
    series = build_load_series(demand_mw, case.profiles, case.load_profile)
    total_mw = _sum_demand(list(series.values()), timeline)
    disconnected = schedule.integrate(_sum_demand([series[key] for key in disconnected_keys], timeline))
    intact, outage, half_width = risks_mwh.T
    added, starts = outage + disconnected - intact, None
    if timeline.local_times is not None:
        starts = np.datetime_as_string(timeline.local_times[[part.start for part in steps]], "D")
    columns = (
        *(np.arange(len(steps)) + 1, starts, [total_mw[part].max() for part in steps]),
        *(intact, outage + disconnected, disconnected, added, added - half_width, added + half_width),
    )
    return pd.DataFrame(dict(zip(WEEK_COLUMNS, columns, strict=True)))


def _sum_demand(all_series: Sequence[Series], timeline: Timeline) -> FloatArray:
    """Return the total of the positive demands by step, averaged over the weather years."""
    total_mw = np.zeros(timeline.steps)
    for series in all_series:
        total_mw += np.maximum(series.values * series.scale, 0.0).mean(axis=0)
    return total_mw


def _select_steps(case: GridCase, timeline: Timeline, steps: slice, sample_hours: float | None) -> GridCase:
    """Return `case` with its series and maintenance limited to `steps`."""
    times = {
        "step_hours": timeline.step_hours,
        "local_times": None if timeline.local_times is None else timeline.local_times[steps],
        "utc_offsets": None,
    }
    load_profile, profiles = case.load_profile, case.profiles
    if load_profile is not None:
        load_profile = load_profile._replace(factors=load_profile.factors[steps], **times)  # type: ignore[arg-type]
    if profiles is not None:
        # Elements that share an array still do.
        arrays = {id(series.values): series.values for series in profiles.series.values()}
        arrays = {key: values[:, steps].copy() for key, values in arrays.items()}
        selected = {
            key: Series(arrays[id(values)], scale) for key, (values, scale) in profiles.series.items()
        }
        profiles = profiles._replace(series=selected, **times)  # type: ignore[arg-type]
    start_hour, hours = steps.start * timeline.step_hours, (steps.stop - steps.start) * timeline.step_hours
    periods: list[MaintenancePeriod] = []
    for period in case.maintenance:
        span = np.array([_convert_to_series_hours(time, timeline) for time in (period.start, period.end)])
        start, end = ((span - start_hour).clip(0, hours) / hours * (sample_hours or hours)).tolist()
        if end > start:
            periods.append(period._replace(start=start, end=end))
    return replace(case, load_profile=load_profile, profiles=profiles, maintenance=periods)


def _convert_to_series_hours(time: float | pd.Timestamp, timeline: Timeline) -> float:
    if not isinstance(time, pd.Timestamp):
        return time
    if timeline.local_times is None:
        raise InputError(f"Maintenance date {time} needs a series with timestamps. Give week or start_hour.")
    seconds = np.maximum.accumulate(timeline.local_times).astype("datetime64[s]").astype(float)
    seconds = np.append(seconds, seconds[-1] + timeline.step_hours * 3600)
    return float(np.interp(time.timestamp(), seconds, np.arange(len(seconds)) * timeline.step_hours))
