"""Time series that a net holds: in `ConstControl` controllers, and in `net.profiles` as SimBench has them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridrel._core.arrays import FloatArray
from gridrel._core.text import format_name_list
from gridrel.errors import InputError, Problem
from gridrel.grid.network.time_series import Profiles, Series
from gridrel.grid.network.topology import (
    LOAD_TABLES,
    SOURCE_TABLES,
    Net,
    get_bool_column,
    get_float_column,
    get_in_service_rows,
    get_scaled_power,
    is_variable_renewable,
)
from gridrel.grid.outages.rows import normalize_name
from gridrel.io.grid_data.series_targets import get_load_demands
from gridrel.io.read_context import get_read_context
from gridrel.io.tables.series import LazyTexts, SeriesTable, add_time_column, find_series_columns

_PHASE_COLUMNS = ("p_a_mw", "p_b_mw", "p_c_mw")
# The columns that determine an element's active power.
_POWER_COLUMNS = {
    **dict.fromkeys(("load", *SOURCE_TABLES), ("p_mw", "max_p_mw", "scaling")),
    "motor": ("pn_mech_mw", "loading_percent", "efficiency_percent", "scaling"),
    "asymmetric_load": (*_PHASE_COLUMNS, "scaling"),
}


class _ControlledElement(NamedTuple):
    frame: pd.DataFrame
    location: str
    values_by_column: dict[str, FloatArray]


def iter_controller_profiles(net: Net, load_scale: float) -> Iterator[Profiles]:
    """Yield the series of each data source. `net` already has `load_scale` in its loads' `scaling`."""
    elements: dict[tuple[str, int], _ControlledElement] = {}
    unused = []
    for number, control in get_in_service_rows(net, "controller").get("object", {}).items():
        if getattr(control, "data_source", None) is None:
            continue
        frame, table = getattr(control.data_source, "df", None), getattr(control, "element", "")
        variable, location = getattr(control, "variable", ""), f"controller {number}"
        if frame is None or variable not in _POWER_COLUMNS.get(table, ()):
            unused += [] if variable.endswith("_mvar") else [f"{location} ({table} {variable})"]
            continue
        indices, names = np.atleast_1d(control.element_index).tolist(), control.profile_name
        names = list(names) if np.ndim(names) else [names] * len(indices)
        if len(names) != len(indices) or not set(indices) <= set(net[table].index):
            raise InputError(Problem(f"its elements do not fit its profiles or the {table} table.", location))
        # These two replace the `scaling` column, and with it `load_scale`.
        factor = load_scale if table in LOAD_TABLES and variable in ("scaling", "max_p_mw") else 1.0
        for index, name in zip(indices, names, strict=True):
            element = elements.setdefault((table, index), _ControlledElement(frame, location, {}))
            if len(element.frame) != len(frame):
                message = f"it has {len(frame)} steps, but {element.location} has {len(element.frame)}."
                raise InputError(Problem(f"{message} Make all series equally long.", location))
            element.values_by_column[variable] = (
                _get_values(frame, name, location) * control.scale_factor * factor
            )
    if unused:
        message = (
            f"These time series are not used: {format_name_list(unused)}. Only those of loads and units are."
        )
        get_read_context().add_warning("series_unused", message)
    series_by_frame = defaultdict[int, dict[str, Series]](dict)
    first_elements: dict[int, _ControlledElement] = {}
    for (table, index), element in elements.items():
        power_mw = _calculate_power(table, net[table].loc[[index]], element.values_by_column)
        series_by_frame[id(element.frame)][f"{table}:{index}"] = Series(power_mw)
        first_elements.setdefault(id(element.frame), element)
    for frame_id, element in first_elements.items():
        yield _build_profiles(element.frame, series_by_frame[frame_id], element.location)


def _calculate_power(table: str, row: pd.DataFrame, values_by_column: Mapping[str, FloatArray]) -> FloatArray:
    """Calculate an element's power in MW. A column with no series keeps its value in `row`."""

    def get_column(column: str, default: float) -> FloatArray:
        return values_by_column.get(column, get_float_column(row, column, default))

    # `max_p_mw` limits a unit, but it is a load's demand only if no other column has a series.
    if "max_p_mw" in values_by_column and (table in SOURCE_TABLES or len(values_by_column) == 1):
        return values_by_column["max_p_mw"]
    if table == "motor":
        power_mw = get_column("pn_mech_mw", 0.0) * get_column("loading_percent", 100.0)
        power_mw = power_mw / get_column("efficiency_percent", 100.0)
    elif table == "asymmetric_load":
        power_mw = sum((get_column(column, 0.0) for column in _PHASE_COLUMNS), np.zeros(1))
    else:
        power_mw = get_column("p_mw", 1.0)
    return power_mw * get_column("scaling", 1.0)


def iter_simbench_profiles(net: Net) -> Iterator[Profiles]:
    """Yield the series in `net.profiles`. Skip those of dispatchable plants, which are schedules."""
    frames = net.get("profiles")
    if not isinstance(frames, dict):
        return
    series: dict[str, Series] = {}
    shapes: dict[tuple[str, str], FloatArray] = {}
    for table in (*LOAD_TABLES, "sgen", "gen"):
        rows, is_load = get_in_service_rows(net, table), table in LOAD_TABLES
        if "profile" not in rows:
            continue
        demands = get_load_demands(net) if is_load and table != "load" else {}
        frame_names = [
            name for name in (["load"] if is_load else ["renewables", "powerplants"]) if name in frames
        ]
        power_mw, is_dispatchable = (
            get_scaled_power(rows, "p_mw"),
            get_bool_column(rows, "controllable", table == "gen") & ~is_variable_renewable(rows),
        )
        for position, (index, profile) in enumerate(rows.get("profile", {}).items()):
            if not normalize_name(profile) or not frame_names:
                continue
            key, column = f"{table}:{index}", f"{profile}_pload" if is_load else f"{profile}"
            name = next((name for name in frame_names if column in frames[name]), frame_names[0])
            if (name, column) not in shapes:
                shapes[name, column] = _get_values(frames[name], column, f"net.profiles[{name!r}]")
            if name != "powerplants" or not is_dispatchable[position]:
                series[key] = Series(shapes[name, column], demands.get(key, power_mw[position]))
    if scheduled := [
        f"storage:{index}"
        for index, name in get_in_service_rows(net, "storage").get("profile", {}).items()
        if normalize_name(name)
    ]:
        message = (
            f"The profiles of {format_name_list(scheduled)} are not used: "
            "storage is dispatched against shortfalls."
        )
        get_read_context().add_warning("series_unused", message)
    if len(step_counts := {values.shape[1] for values in shapes.values()}) > 1:
        message = f"its tables have {sorted(step_counts)} rows. Make all series equally long."
        raise InputError(Problem(message, "net.profiles"))
    if series:
        yield _build_profiles(frames[next(iter(shapes))[0]], series, "net.profiles")


def _build_profiles(frame: pd.DataFrame, series: dict[str, Series], location: str) -> Profiles:
    """Give `series` the times in the index or the time column of `frame`, if it has any."""
    times = add_time_column(frame.filter(["time", "hour"]))
    levels = [name for name in times.index.names if name is not None and name not in times]
    times = times.reset_index(levels).set_axis(times.index) if levels else times
    time_indices, _, heading_offset = find_series_columns(times.columns.tolist(), [])
    table = SeriesTable(
        location=location,
        row_locations=LazyTexts(len(frame), lambda index: f"{location}, row {frame.index[index]}"),
        headings=[],
        cells=[],
        units=[],
        time_cells={name: times.iloc[:, index].tolist() for name, index in time_indices.items()},
        heading_offset=heading_offset,
    )
    timeline = table.build_timeline(np.arange(len(frame)))
    if (np.diff(timeline.order) != 1).any():
        raise InputError(Problem("some of its times are out of order. Correct them.", location))
    return Profiles(series, timeline.step_hours, timeline.local_times, location, timeline.utc_offsets)


def _get_values(frame: pd.DataFrame, column: Any, location: str) -> FloatArray:
    if column not in frame:
        message = f"its data have no column {column!r}. Correct the profile's name."
        raise InputError(Problem(message, location))
    values = get_float_column(frame, column)
    for label in frame.index[~np.isfinite(values)][:1]:
        raise InputError(Problem(f"{column!r} is not a number. Fill it in.", f"{location}, row {label}"))
    return values[None, :]
