"""Time series of demand and generation."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridrel._core.options import format_option
from gridrel._core.text import format_count
from gridrel._core.units import HOURS_PER_YEAR
from gridrel.errors import InputError


class LoadProfile(NamedTuple):
    """A scaling factor for all demand at each time step."""

    factors: NDArray[np.float64]
    step_hours: float = 1.0
    # The local time at which each step starts, where the table has dates.
    local_times: NDArray[np.datetime64] | None = None
    # The UTC offset of each of those in seconds, where the table states it.
    utc_offsets: NDArray[np.float64] | None = None

    @property
    def hours(self) -> float:
        return len(self.factors) * self.step_hours


class Series(NamedTuple):
    """An element's power in MW: `scale` times `values`, which are by weather year and step.

    Many elements may share one array of values.
    """

    values: NDArray[np.float64]
    scale: float = 1.0


class Profiles(NamedTuple):
    """The demand of loads and the available power of units, by keys such as "load:0"."""

    series: Mapping[str, Series]
    step_hours: float = 1.0
    local_times: NDArray[np.datetime64] | None = None
    # The origin of the data, for messages.
    location: str = ""
    utc_offsets: NDArray[np.float64] | None = None

    @property
    def steps(self) -> int:
        return next(iter(self.series.values())).values.shape[1]

    @property
    def weather_years(self) -> int:
        return max(len(series.values) for series in self.series.values())


class Timeline(NamedTuple):
    """The number, length and local times of the steps of one sample."""

    steps: int
    step_hours: float
    local_times: np.ndarray | None
    weather_years: int
    # How many times the input series runs in one sample.
    repeat_count: int = 1

    @property
    def hours(self) -> float:
        return self.steps * self.step_hours


def build_timeline(
    profiles: Profiles | None, load_profile: LoadProfile | None, step_hours: float | None
) -> Timeline:
    """Build the timeline that all series share. Undated series take the step of the dated ones."""
    timelines = []
    if profiles is not None:
        timelines.append(
            Timeline(profiles.steps, profiles.step_hours, profiles.local_times, profiles.weather_years)
        )
    if load_profile is not None:
        timelines.append(
            Timeline(len(load_profile.factors), load_profile.step_hours, load_profile.local_times, 1)
        )
    if not timelines:
        step = step_hours or 1.0
        return Timeline(max(round(HOURS_PER_YEAR / step), 1), step, None, 1)
    dated = [
        timeline for timeline in timelines if timeline.local_times is not None or timeline.step_hours != 1
    ]
    if (
        len({timeline.steps for timeline in timelines}) > 1
        or len({timeline.step_hours for timeline in dated}) > 1
    ):
        assert profiles is not None
        first, second = (
            f"{format_count(timeline.steps, 'row')} of {timeline.step_hours:g} h" for timeline in timelines
        )
        raise InputError(
            f"{profiles.location} has {first}, but the load profile has {second}. Make them equally long."
        )
    if dated and step_hours not in (None, dated[0].step_hours):
        raise InputError(
            f"{format_option('step_hours')} is {step_hours:g}, but the series' own times are "
            f"{dated[0].step_hours:g} h apart. "
            "Leave it out."
        )
    selected = dated[0] if dated else timelines[0]._replace(step_hours=step_hours or 1.0)
    return selected._replace(weather_years=timelines[0].weather_years)


def build_load_series(
    demand_mw: Mapping[str, float], profiles: Profiles | None, load_profile: LoadProfile | None
) -> dict[str, Series]:
    """Return each load's series by key. A load without an entry in `profiles` follows `load_profile`."""
    factors = np.ones((1, 1)) if load_profile is None else load_profile.factors[None, :]
    element_series = profiles.series if profiles else {}
    return {key: element_series.get(key) or Series(factors, mw) for key, mw in demand_mw.items()}
