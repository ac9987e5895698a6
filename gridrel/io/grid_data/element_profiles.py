"""Time series for loads and units, from tables and from the net."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from gridrel._core.text import format_count
from gridrel.errors import InputError, Problem, raise_problems
from gridrel.grid.network.time_series import Profiles, Series
from gridrel.grid.network.topology import Net
from gridrel.io.grid_data.net_profiles import iter_controller_profiles, iter_simbench_profiles
from gridrel.io.grid_data.series_targets import TOTAL_DEMAND, SeriesTargets, is_demand_key
from gridrel.io.read_context import get_read_context
from gridrel.io.tables import Column, TableSource, units
from gridrel.io.tables.bulk_series import load_series_table
from gridrel.io.tables.daily_rows import unpivot_days
from gridrel.io.tables.series import TIME_COLUMNS, SeriesTable
from gridrel.io.tables.timeline import format_duration


def read_profiles(sources: Sequence[TableSource], net: Net, load_scale: float = 1.0) -> Profiles | None:
    """Read `sources`, which override the net's series. Tables with the same columns are weather years."""
    years_by_keys: dict[frozenset[str], list[Profiles]] = defaultdict(list)
    targets = SeriesTargets(net)
    for source in sources:
        for year in _iter_weather_years(source, targets, load_scale):
            years_by_keys[frozenset(year.series)].append(year)
    parts = [_stack_weather_years(years) for years in years_by_keys.values()]
    location_by_key: dict[str, str] = {}
    raise_problems(
        Problem(
            f"{key} has a series in {location_by_key[key]} too. Weather years need the same columns.",
            part.location,
        )
        for part in parts
        for key in part.series
        if location_by_key.setdefault(key, part.location) is not part.location
    )
    if parts:
        merged = _merge_profiles(parts)
        _warn_of_different_starts(parts)
        parts = [merged._replace(series=targets.distribute_demand(merged.series, merged.location))]
    for net_profiles in (*iter_controller_profiles(net, load_scale), *iter_simbench_profiles(net)):
        if parts and sources and net_profiles.steps != parts[0].steps:
            message = (
                f"The series of {net_profiles.location} are not used: "
                f"they are not as long as {parts[0].location}."
            )
            get_read_context().add_warning("series_unused", message)
        else:
            parts.append(net_profiles)
    return _merge_profiles(parts) if parts else None


def _merge_profiles(parts: list[Profiles]) -> Profiles:
    """Merge `parts` into one set of series. The first series of an element takes precedence."""
    dated = next((part for part in parts if part.local_times is not None or part.step_hours != 1), parts[0])
    longest = max(parts, key=lambda part: part.weather_years)
    for part in parts:
        _check_same_timeline(
            part, dated, has_explicit_step=part.local_times is not None or part.step_hours != 1
        )
        if part.weather_years not in (1, longest.weather_years):
            message = (
                f"it has {part.weather_years} weather years and {longest.location} "
                f"has {longest.weather_years}. "
                "Give each series one year, or all of them."
            )
            raise InputError(Problem(message, part.location))
    series = {key: element_series for part in reversed(parts) for key, element_series in part.series.items()}
    return dated._replace(series=series)


def _warn_of_different_starts(parts: list[Profiles]) -> None:
    """Warn if series, which are aligned by row, start at different times of the year."""
    dated = [part for part in parts if part.local_times is not None]
    are_aware = all(part.utc_offsets is not None for part in dated)
    locations = {}
    for part in dated:
        assert part.local_times is not None
        offset = part.utc_offsets[0] if are_aware and part.utc_offsets is not None else 0
        start = pd.Timestamp(part.local_times[0]) - pd.Timedelta(seconds=offset)
        locations[f"{start:%d %b %H:%M}{' UTC' * are_aware}"] = part.location
    if len(locations) > 1:
        starts = ", ".join(f"{location} on {start}" for start, location in locations.items())
        message = f"The series are aligned by row, but start at different times: {starts}."
        get_read_context().add_warning("series_starts_differ", message)


def _stack_weather_years(years: list[Profiles]) -> Profiles:
    for year in years:
        _check_same_timeline(year, years[0], has_explicit_step=True)
    if len(years) == 1:
        return years[0]
    keys = years[0].series
    return years[0]._replace(
        series={key: Series(np.vstack([year.series[key].values for year in years])) for key in keys}
    )


def _check_same_timeline(part: Profiles, other: Profiles, *, has_explicit_step: bool) -> None:
    if part.steps != other.steps or (has_explicit_step and part.step_hours != other.step_hours):
        actual, expected = (
            f"{format_count(profiles.steps, 'row')} of {format_duration(profiles.step_hours * 3600)}"
            for profiles in (part, other)
        )
        message = f"it has {actual}, but {other.location} has {expected}. Make all series equally long."
        raise InputError(Problem(message, part.location))


def _iter_weather_years(source: TableSource, targets: SeriesTargets, load_scale: float) -> Iterator[Profiles]:
    """Read one table, and yield its series in MW for each weather year."""
    columns = [Column("load:0"), *TIME_COLUMNS, Column("p_mw", "number", unitless=targets.list_headings())]
    table, header_location = load_series_table(source, columns, "profiles", targets.resolve_headings)
    table = _unpivot_if_daily(table, source, targets)
    keys, column_units = targets.resolve_headings(table, header_location)
    if not keys or not table.row_locations:
        message = "it holds no series. Give a column in MW for each element that varies, such as load:0."
        raise InputError(Problem(message, table.location))
    factors = [
        unit.factor * (load_scale if is_demand_key(key) else 1.0)
        for key, unit in zip(keys, column_units, strict=True)
    ]
    values = table.parse_numbers(range(len(keys)), "number")
    # In place, since the values may fill most of the memory.
    values *= np.array(factors, values.dtype)[:, None]
    is_energy = np.array([unit.dimension == units.ENERGY for unit in column_units])
    for label, rows in table.group_weather_years().items():
        timeline = table.build_timeline(rows)
        ordered_rows = rows[timeline.order]
        is_contiguous = rows[-1] - rows[0] + 1 == len(rows)
        is_ordered = is_contiguous and np.array_equal(ordered_rows, rows)
        series = {}
        for key, column, hours in zip(
            keys, values, np.where(is_energy, timeline.step_hours, 1.0), strict=True
        ):
            mw = column[rows[0] : rows[-1] + 1] if is_contiguous else np.empty(len(rows), values.dtype)
            if not is_ordered or hours != 1:
                np.divide(column[ordered_rows], hours, out=mw)
            series[key] = Series(mw[None])
        location = f"{table.location}, weather year {label}" if label else table.location
        yield Profiles(series, timeline.step_hours, timeline.local_times, location, timeline.utc_offsets)


def _unpivot_if_daily(table: SeriesTable, source: TableSource, targets: SeriesTargets) -> SeriesTable:
    """Unpivot a table with a row for each day. Its file name names the series, which is else the total."""
    file_stem = Path(source).stem if isinstance(source, str | os.PathLike) else ""
    heading = file_stem if targets.find_keys(file_stem) else TOTAL_DEMAND
    if (unpivoted := unpivot_days(table, heading)) is None:
        return table
    if all(map(targets.find_keys, table.headings)):
        get_read_context().add_warning(
            "series_layout_assumed",
            f"{table.location}: its headings are read as names in the grid. "
            "If they are hours, write H1, H2 and so on.",
        )
        return table
    if unpivoted.headings == [heading]:
        get_read_context().add_warning(
            "series_layout_assumed",
            f"{table.location} has a row for each day, and is read as the series {heading!r}"
            f", in {unpivoted.units[0] or 'MW'}. For another series, add a column 'name', 'area' or 'zone'.",
        )
    return unpivoted
