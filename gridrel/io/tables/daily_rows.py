"""Series tables with a row for each day and a column for each hour."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridrel.errors import InputError, Problem
from gridrel.io.read_context import get_read_context
from gridrel.io.tables.cells import format_cell
from gridrel.io.tables.dates import DAY, parse_date_candidates
from gridrel.io.tables.header import normalize_heading
from gridrel.io.tables.series import SeriesTable
from gridrel.io.tables.timeline import parse_clock_seconds

# A heading of a table with a row for each day: "1", "HE01", "Hour 1", "1h" or "00:15".
_PERIOD_HEADING = re.compile(
    r"(?:he?|hr|hour(?:[ _]ending)?|period|p|stunde)?[ _]?(\d{1,3})\s?h?", re.IGNORECASE
)
_PERIODS_PER_DAY = (24, 48, 96, 144, 288)
# The columns that name the series in a row of such a table.
_SERIES_NAME_KEYS = ("name", "load", "area", "zone", "region")


def unpivot_days(table: SeriesTable, default_heading: str) -> SeriesTable | None:
    """Convert a table with a row for each day and a column for each hour to one with a row for each hour.

    Args:
        table: The table. It may have a column that names the series of each row.
        default_heading: The heading of the series if there is no such column.

    Returns:
        None if `table` does not have this layout.
    """
    periods = {index: _parse_period(heading) for index, heading in enumerate(table.headings)}
    period_indices = sorted((index for index in periods if periods[index] >= 0), key=periods.__getitem__)
    steps = np.diff([periods[index] for index in period_indices])
    period_count = len(period_indices)
    has_hours = table.time_cells.keys() & {"hour", "minute", "period"}
    if (
        period_count not in _PERIODS_PER_DAY
        or has_hours
        or not table.row_locations
        or len(set(steps)) != 1
        or periods[period_indices[0]] > steps[0]
    ):
        return None
    day_cells = dict(table.time_cells)
    if "time" in day_cells:
        stamps = next(parse_date_candidates(day_cells["time"]), None)
        if stamps is None or np.nan_to_num(stamps.seconds % DAY).any():
            return None
        day_cells["date"] = day_cells.pop("time")
    if not day_cells.keys() & {"date", "day"}:
        return None
    if ":" in table.headings[period_indices[0]]:  # Clock times keep their order if 00:00 ends the day.
        period_indices.sort()
    other_indices = [index for index in periods if periods[index] < 0]
    name_index = next(
        (index for index in other_indices if normalize_heading(table.headings[index]) in _SERIES_NAME_KEYS),
        None,
    )
    rows_by_heading: dict[str, list[int]] = {}
    for row in range(len(table.row_locations)):
        heading = default_heading
        if name_index is not None:
            kind = normalize_heading(table.headings[name_index])
            heading = f"{kind}:" * (kind in ("area", "zone")) + format_cell(table.cells[name_index][row])
        rows_by_heading.setdefault(heading, []).append(row)
    first_rows = next(iter(rows_by_heading.values()))
    for heading, rows in rows_by_heading.items():
        if any(
            [cells[row] for row in rows] != [cells[row] for row in first_rows] for cells in day_cells.values()
        ):
            message = (
                f"the days of {heading!r} differ from those of the first series. Give each the same days."
            )
            raise InputError(Problem(message, table.row_locations[rows[0]]))
    unit_texts = {table.units[index] for index in period_indices}
    for index in other_indices:
        heading = table.headings[index]
        if normalize_heading(heading) in ("unit", "units", "uom"):
            unit_texts = set(map(format_cell, table.cells[index]))
        elif index != name_index:
            get_read_context().add_warning(
                "columns_unused", f"{table.location}: the column {heading!r} is not used."
            )
    if len(unit_texts) > 1:
        raise InputError(
            Problem(f"its units differ: {sorted(unit_texts)}. Convert all to one.", table.location)
        )
    time_cells = {
        name: [cells[row] for row in first_rows for _ in period_indices] for name, cells in day_cells.items()
    }
    return replace(
        table,
        row_locations=[table.row_locations[row] for row in first_rows for _ in period_indices],
        headings=list(rows_by_heading),
        cells=[
            [table.cells[index][row] for row in rows for index in period_indices]
            for rows in rows_by_heading.values()
        ],
        units=[*unit_texts] * len(rows_by_heading),
        time_cells=time_cells | {"period": list(range(1, period_count + 1)) * len(first_rows)},
    )


def has_period_headings(headings: Sequence[str]) -> bool:
    """Return whether as many of `headings` could be periods as a day has."""
    return sum(_parse_period(heading) >= 0 for heading in headings) in _PERIODS_PER_DAY


def _parse_period(heading: str) -> float:
    """Return the period number or the clock time in seconds that `heading` gives, or -1."""
    match = _PERIOD_HEADING.fullmatch(heading)
    period = float(match[1]) if match else parse_clock_seconds(heading)
    return -1.0 if math.isnan(period) else period
