"""The tables of derated states, planned maintenance and weather."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gridrel.errors import InputError, Problem, raise_problems
from gridrel.grid.network.time_series import LoadProfile, Profiles
from gridrel.grid.network.topology import Net
from gridrel.grid.outages import conditions
from gridrel.io.grid_data.failures import LOCATION_COLUMNS, NAMING_COLUMNS
from gridrel.io.read_context import get_read_context
from gridrel.io.tables import Column, TableSource, read_table

DERATING_COLUMNS = (
    *NAMING_COLUMNS,
    Column("available_mw", "number", required=True),
    Column("probability", "fraction", required=True),
    Column("duration_hours", "number", aliases=("repair_hours",)),
)
MAINTENANCE_COLUMNS = (
    *NAMING_COLUMNS,
    Column("week", "number", aliases=("start_week", "first_week"), is_ordinal=True),
    Column("end_week", "number", aliases=("last_week",), is_ordinal=True),
    Column("weeks", "number"),
    Column("start_hour", "number", is_ordinal=True),
    Column("end_hour", "number", is_ordinal=True),
    Column("duration_hours", "number", aliases=("hours", "days", "minutes")),
    Column("start", "date", aliases=("start_date", "start_time")),
    Column(
        "end",
        "end_date",
        aliases=("end_date", "end_time"),
        probable_aliases=("finish", "until", "stop", "to"),
    ),
)
WEATHER_COLUMNS = (
    *(replace(column, required=False) for column in NAMING_COLUMNS),
    Column("normal_hours", "number"),
    Column("adverse_hours", "number"),
    Column("share_in_adverse", "fraction"),
    Column("adverse_factor", "number"),
    Column("repair_in_adverse", "boolean"),
    Column("region"),
)


def read_derating(source: TableSource, net: Net) -> list[conditions.DeratedState]:
    return conditions.parse_derated_states(
        read_element_table(source, DERATING_COLUMNS, "derating"), net, get_warning_list()
    )


def read_maintenance(source: TableSource, net: Net) -> list[conditions.MaintenancePeriod]:
    return conditions.parse_maintenance_periods(
        read_element_table(source, MAINTENANCE_COLUMNS, "maintenance"), net, get_warning_list()
    )


def read_weather(source: TableSource, net: Net) -> list[conditions.WeatherExposure]:
    return conditions.parse_weather_exposures(
        read_element_table(source, WEATHER_COLUMNS, "weather"), net, get_warning_list()
    )


def read_element_table(source: TableSource, columns: tuple[Column, ...], name: str) -> pd.DataFrame:
    table = read_table(
        source,
        (*columns, *LOCATION_COLUMNS),
        name=name,
        keep_bad_cells=True,
        requires_value=lambda row: False,
    )
    if table.empty:
        get_read_context().add_warning("empty_table", f"The {name} table holds no rows.")
    return table


def get_warning_list() -> list[str]:
    warnings = get_read_context().warnings
    return [] if warnings is None else warnings


def resolve_utc_offsets(
    periods: Sequence[conditions.MaintenancePeriod], *all_series: Profiles | LoadProfile | None
) -> list[conditions.MaintenancePeriod]:
    """Convert timezone-aware times to hours from the start of the first series that has UTC offsets."""
    series = next((item for item in all_series if item is not None and item.utc_offsets is not None), None)

    def convert_time(time: float | pd.Timestamp) -> float | pd.Timestamp:
        if not isinstance(time, pd.Timestamp) or time.tzinfo is None:
            return time
        if series is None or series.local_times is None or series.utc_offsets is None:
            raise InputError(
                f"the time {time} has a UTC offset, but no series has one. Add the offset to the "
                "series, or convert this time to their local time and omit its offset."
            )
        step_starts = series.local_times.astype(np.int64) - series.utc_offsets
        index = max(int(np.searchsorted(step_starts, time.timestamp(), "right")) - 1, 0)
        hours = (time.timestamp() - step_starts[index]) / 3600
        # A time in a gap of the series is the end of the step before it.
        hours = hours if index == len(step_starts) - 1 else min(hours, series.step_hours)
        return float(index * series.step_hours + hours)

    resolved, problems = [], []
    for period in periods:
        try:
            resolved.append(period._replace(start=convert_time(period.start), end=convert_time(period.end)))
        except InputError as error:
            problems.append(Problem(str(error), period.where))
    raise_problems(dict.fromkeys(problems))
    return resolved
