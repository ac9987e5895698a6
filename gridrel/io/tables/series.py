"""Time series tables: their data rows, the time of each row and the values of each column."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridrel.errors import InputError, Problem, raise_problems
from gridrel.io.read_context import get_read_context
from gridrel.io.tables import timeline as times
from gridrel.io.tables.cells import Kind, Separators, format_cell, infer_separators, is_blank, parse_cell
from gridrel.io.tables.dates import DAY, EXCEL_EPOCH_DAYS, HOUR, Timestamps, parse_date_candidates
from gridrel.io.tables.header import (
    UTC_SUFFIX,
    Column,
    index_columns_by_key,
    normalize_heading,
    parse_heading_offset,
    resolve_column_mapping,
)
from gridrel.io.tables.layout import is_comment_heading, warn_unnamed_columns
from gridrel.io.tables.reader import find_overlong_rows, get_data_rows
from gridrel.io.tables.sheets import Row, Sheet
from gridrel.io.tables.timeline import Timeline
from gridrel.io.tables.units import parse_unit

TIME_COLUMNS = tuple(
    Column(name, aliases=tuple(aliases.split()), detects_misspellings=False)
    for name, aliases in {
        "time": "timestamp datetime time_utc utc_timestamp datetime_utc local_time time_local snapshot "
        "snapshots start start_time time_of_day zeit uhrzeit zeitstempel",
        "date": "datum",
        "hour": "hours hr hour_ending hour_of_day hour_of_year time_h time_hours stunde",
        "minute": "minutes time_min time_minutes",
        "period": "",
        "day": "",
        "week": "",
        "month": "",
        "year": "",
        "weather_year": "climate_year",
    }.items()
)
_SUMMARY = re.compile(
    r"(grand |annual |yearly )?(totals?|sum(me|ma)?|gesamt|mean|average|avg|m(ax|in)(imum)?|peak"
    r"|итого|合计|合計|합계)\b.{0,20}",
    re.IGNORECASE,
)

Cells = Sequence[Any]


@dataclass(frozen=True)
class LazyTexts(Sequence[str]):
    """Texts that only messages need, formatted on access."""

    length: int
    format_text: Callable[[int], str]

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: Any) -> Any:
        return self.format_text(range(self.length)[index])


@dataclass(frozen=True)
class SeriesTable:
    """The data rows of a sheet, with the time columns separate from the value columns."""

    location: str
    row_locations: Sequence[str]
    headings: list[str]
    # By column and row: the cells or, as an array, their finite values.
    cells: Any
    # What a row of units gives for each column, or "".
    units: list[str]
    time_cells: Mapping[str, Cells]
    delimiter: str = ""
    # The UTC offset in the heading of a time column, in seconds.
    heading_offset: float = np.nan

    def parse_numbers(
        self, indices: Sequence[int], kind: Kind, separators: Separators | None = None
    ) -> NDArray[np.float64]:
        """Return one row of values per column in `indices`. Report the first invalid cell of each column.

        `separators` default to those of the cells. The result may share memory with `cells`.
        """
        if isinstance(self.cells, np.ndarray):
            return self.cells if indices == range(len(self.cells)) else self.cells[list(indices)]
        try:
            values = np.array([self.cells[index] for index in indices], np.float64)
            if np.isfinite(values).all() and not self._may_group_thousands(indices):
                return values.reshape(len(indices), len(self.row_locations))
        except ValueError, TypeError:
            pass
        separators = separators or infer_separators([self.cells[index] for index in indices], self.delimiter)
        problems: list[Problem] = []
        values = np.array([self._parse_column(index, kind, separators, problems) for index in indices])
        raise_problems(problems)
        return values

    def _may_group_thousands(self, indices: Sequence[int]) -> bool:
        """Return whether cells that all parse as floats could use "." as a thousands separator."""
        dotted = (
            cell for index in indices for cell in self.cells[index] if isinstance(cell, str) and "." in cell
        )
        first = next(dotted, None)
        return self.delimiter != "," and first is not None and len(first.strip().partition(".")[2]) == 3

    def group_weather_years(self) -> dict[str, NDArray[np.int64]]:
        """Return the row indices by weather year. A column `year` counts only if it is not part of a date."""
        cells = self.time_cells.get("weather_year")
        if cells is None and "month" not in self.time_cells:
            cells = self.time_cells.get("year")
        if cells is None:
            return {"": np.arange(len(self.row_locations))}
        labels = np.array(list(map(format_cell, cells)))
        return {label: np.flatnonzero(labels == label) for label in dict.fromkeys(labels.tolist())}

    def build_timeline(self, rows: NDArray[np.int64]) -> Timeline:
        """Return the timeline of `rows`. Without a time column, each row is one hour."""
        indices = rows.tolist()
        cells = {name: [column[index] for index in indices] for name, column in self.time_cells.items()}
        locations = LazyTexts(len(rows), lambda index: self.row_locations[indices[index]])
        candidates = sorted(_generate_time_candidates(cells, self.location), key=times.count_irregularities)
        stamps = candidates[0] if candidates else None
        if stamps is None or np.isnan(stamps.seconds).all():
            if cells.keys() & {"time", "date"}:
                message = f"{self.location}: its times cannot be parsed, so each row is taken as one hour."
                get_read_context().add_warning("profile_times_unread", message)
            return Timeline(1.0, np.arange(len(rows)))
        labels = LazyTexts(
            len(rows), lambda index: " ".join(format_cell(column[index]) for column in cells.values())
        )
        for index in np.flatnonzero(np.isnan(stamps.seconds))[:1]:
            message = f"the time {labels[index]!r} cannot be read. Write it as the other rows do."
            raise InputError(Problem(message, locations[index]))
        for alternative in candidates[1:]:
            is_tied = times.count_irregularities(alternative) == times.count_irregularities(stamps)
            if (
                is_tied
                and (alternative.seconds != stamps.seconds).any()
                and not re.match(r"\d+\.", labels[0])
            ):
                get_read_context().add_warning(
                    "date_order_assumed",
                    f"{self.location}: its dates could be day first, but are read as month first.",
                )
        offsets = np.where(np.isnan(stamps.stated_offset), self.heading_offset, stamps.stated_offset)
        return times.build_timeline(stamps._replace(stated_offset=offsets), labels, locations)

    def _parse_column(
        self, index: int, kind: Kind, separators: Separators, problems: list[Problem]
    ) -> list[float]:
        values, errors = [], []
        for cell, location in zip(self.cells[index], self.row_locations, strict=True):
            try:
                if (value := parse_cell(cell, kind, separators)) is None:
                    raise ValueError("is blank. Fill it in.")
            except ValueError as reason:
                errors.append((f"{self.headings[index]} {reason}", location))
                value = np.nan
            values.append(value)
        if errors:
            suffix = (
                f" {len(errors) - 1:,} later rows of this column are also invalid." if len(errors) > 1 else ""
            )
            problems.append(Problem(errors[0][0] + suffix, errors[0][1]))
        return values


def add_time_column(frame: pd.DataFrame) -> pd.DataFrame:
    """Convert a time index to a column, or else number the hours, so that no blank row is skipped."""
    known = index_columns_by_key(TIME_COLUMNS)
    if any(normalize_heading(name) in known for name in (*frame.columns, *frame.index.names)):
        return frame
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return frame.assign(time=index)
    return frame.assign(hour=range(len(frame)))


def find_series_columns(headings: Cells, rows: list[Row]) -> tuple[dict[str, int], list[int], float]:
    """Return the index of each time column, those of the series, and the UTC offset in a time heading."""
    time_columns = index_columns_by_key(TIME_COLUMNS)
    mapped, context = resolve_column_mapping(TIME_COLUMNS), get_read_context()
    context.offered_columns.update(column.name for column in TIME_COLUMNS)
    time_indices: dict[str, int] = {}
    value_indices, heading_offset = [], np.nan
    for index, key in enumerate(map(normalize_heading, headings)):
        zone = UTC_SUFFIX.search(format_cell(headings[index]))
        stem_key = normalize_heading(format_cell(headings[index])[: zone.start()]) if zone else key
        if (zone and (stem_key in time_columns or key in mapped)) or key == "utctimestamp":
            heading_offset = parse_heading_offset(headings[index]) if zone else 0.0
        if key in mapped:
            context.used_columns.add(mapped[key][1])
            time_indices[mapped[key][0].name] = index
        elif stem_key in time_columns:
            time_indices.setdefault(time_columns[stem_key].name, index)
        elif key and not is_comment_heading(key):
            value_indices.append(index)
        elif index == 0 and any(any(parse_date_candidates([cells[0]])) for _, cells in rows[:2]):
            time_indices["time"] = index  # pandas writes its index with no heading.
    return time_indices, value_indices, heading_offset


def build_series_table(sheet: Sheet) -> SeriesTable:
    """Split `sheet` into time and value columns, without its rows of units and totals."""
    headings, rows = sheet.header[1], get_data_rows(sheet)
    time_indices, value_indices, heading_offset = find_series_columns(headings, rows)
    warn_unnamed_columns(sheet, rows)
    units = [""] * len(value_indices)
    if rows and _is_units_row([rows[0][1][index] for index in value_indices]):
        units, rows = [format_cell(rows[0][1][index]) for index in value_indices], rows[1:]
    rows = _drop_summary_rows(rows, list(time_indices.values()), sheet.location)
    locations = [f"{sheet.location}, row {number}" for number, _ in rows]
    raise_problems([problem for _, problem in find_overlong_rows(sheet, rows, locations)][:1])
    return SeriesTable(
        location=sheet.location,
        row_locations=locations,
        headings=[format_cell(headings[index]) for index in value_indices],
        cells=[[cells[index] for _, cells in rows] for index in value_indices],
        units=units,
        time_cells={name: [cells[index] for _, cells in rows] for name, index in time_indices.items()},
        delimiter=sheet.effective_delimiter,
        heading_offset=heading_offset,
    )


def _is_units_row(cells: Cells) -> bool:
    texts = [cell for cell in cells if isinstance(cell, str) and not is_blank(cell)]
    return any(
        (parse_unit(text) or text.strip() == "-") and not _has_digit(text) for text in texts
    ) and not any(~np.isnan(_coerce_to_numbers(cells)))


def _drop_summary_rows(rows: list[Row], time_indices: list[int], location: str) -> list[Row]:
    """Drop rows labelled as a total or mean, and rows without a time before or after the data."""
    timed_rows = [
        index
        for index, (_, cells) in enumerate(rows)
        if any(_has_digit(cells[column]) for column in time_indices)
    ]
    has_times = len(timed_rows) > max(len(rows) - len(timed_rows) - 1, 0)
    retained: list[Row] = []
    skipped: list[Row] = []
    for index, (number, cells) in enumerate(rows):
        labels = [cells[column] for column in time_indices] or cells
        is_named = any(isinstance(cell, str) and _SUMMARY.fullmatch(cell.strip()) for cell in labels)
        is_outside = has_times and not timed_rows[0] <= index <= timed_rows[-1]
        (skipped if is_named or is_outside else retained).append((number, cells))
    if skipped:
        numbers = ", ".join(str(number) for number, _ in skipped[:10])
        message = f"{location}: these rows are totals or have no time, and are skipped: {numbers}."
        get_read_context().add_warning("profile_rows_passed_over", message)
    return retained


def is_time_label(cell: str) -> bool:
    """Return whether a row with `cell` in a time column is a data row."""
    return _has_digit(cell) and not _SUMMARY.fullmatch(cell.strip())


def _has_digit(cell: Any) -> bool:
    return re.search(r"\d", str(cell)) is not None


def _coerce_to_numbers(cells: Cells) -> NDArray[np.float64]:
    texts = pd.Series([format_cell(cell).replace(",", ".") for cell in cells], dtype=object)
    return np.asarray(pd.to_numeric(texts, errors="coerce"), np.float64)


def _generate_time_candidates(cells: Mapping[str, Cells], location: str) -> Iterator[Timestamps]:
    """Yield each interpretation of the time columns: a full timestamp, or a day and a time of day."""
    for name in ("time", "hour"):
        if (
            name in cells
            and not _is_clock(cells[name])
            and (timestamps := list(parse_date_candidates(cells[name])))
        ):
            if name == "time" and "hour" in cells and not np.any(np.nan_to_num(timestamps[0].seconds) % DAY):
                cells = {"date": cells["time"], "hour": cells["hour"]}
                break
            yield from (stamps._replace(seconds=_spread_over_days(stamps.seconds)) for stamps in timestamps)
            return
    clock = _parse_time_of_day(cells, location)
    days = list(parse_date_candidates(cells["date"])) if "date" in cells else []
    if not days and cells.keys() >= {"month", "day"}:
        parts = {name: _coerce_to_numbers(cells[name]) for name in ("year", "month", "day") if name in cells}
        is_leap = ((parts["month"] == 2) & (parts["day"] == 29)).any()
        dates = pd.to_datetime(pd.DataFrame({"year": 2000 if is_leap else 2001} | parts), errors="coerce")
        days = [Timestamps((dates - pd.Timestamp(0)).dt.total_seconds().to_numpy(), has_dates=True)]
    if clock is not None and np.nanmax(clock.seconds) > DAY + HOUR:
        yield clock._replace(
            seconds=times.unwrap_times(clock.seconds)
        )  # The time keeps increasing across days.
    elif days and clock is not None:
        yield from (stamps._replace(seconds=stamps.seconds // DAY * DAY + clock.seconds) for stamps in days)
    elif clock is not None:
        yield clock._replace(seconds=times.unwrap_times(clock.seconds))
    else:
        yield from (stamps._replace(seconds=_spread_over_days(stamps.seconds)) for stamps in days)


def _is_clock(cells: Cells) -> bool:
    return not np.isnan(times.parse_clock_seconds(cells[0]))


def _spread_over_days(seconds: NDArray[np.float64]) -> NDArray[np.float64]:
    """Distribute rows that share a date and have no time evenly over that day."""
    if np.isnan(seconds).any() or (seconds % DAY).any():
        return seconds
    by_day = pd.Series(seconds).groupby(seconds)
    return np.asarray(seconds + by_day.cumcount() * DAY / by_day.size().median())


def _parse_time_of_day(cells: Mapping[str, Cells], location: str) -> Timestamps | None:
    """Parse the time, hour, minute or period column as seconds. Return None if there is none."""
    name = next((name for name in ("time", "hour", "minute", "period") if name in cells), None)
    if name is None:
        return None
    if _is_clock(cells[name]):
        return Timestamps(
            np.array([times.parse_clock_seconds(cell) for cell in cells[name]]), has_dates=False
        )
    counts = _coerce_to_numbers(cells[name])
    if np.isnan(counts).all():
        return _parse_time_of_day({key: column for key, column in cells.items() if key != name}, location)
    minimum, step = np.nanmin(counts), times.find_modal_step(counts * DAY) / DAY
    if name == "time" and minimum > 1e8:  # Seconds, or milliseconds, since 1970.
        return Timestamps(counts / (1000 if minimum > 1e11 else 1), has_dates=True)
    if name == "time" and minimum > EXCEL_EPOCH_DAYS and step < 1:  # Excel's days since 1900.
        return Timestamps(np.rint((counts - EXCEL_EPOCH_DAYS) * DAY / 60) * 60, has_dates=True)
    if name == "time" and step != 1:
        message = f"the time column has steps of {step:g} and no unit. Rename it to hour or minute."
        raise InputError(Problem(message, location))
    unit = 60.0 if name == "minute" else float(HOUR)
    if name == "period" and cells.keys() & {"date", "day"}:
        # Periods divide the day. The day of a clock change has a few more.
        unit = DAY / min(
            (24, 48, 96, 144, 288, 1440), key=lambda period_count: abs(period_count - np.nanmax(counts))
        )
    seconds = (counts - (minimum == 1 and name != "minute")) * unit
    if name == "hour" and "minute" in cells:
        seconds = counts * HOUR + _coerce_to_numbers(cells["minute"]) * 60
    return Timestamps(seconds, has_dates=False)
