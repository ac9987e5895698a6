"""Read the tables of time-dependent outage conditions: derated states, planned maintenance and weather."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import pandas as pd

from gridrel.errors import InputError, Problem, raise_problems
from gridrel.grid.network.topology import SOURCE_TABLES, Net
from gridrel.grid.outages.locate import ElementLocator, Target
from gridrel.grid.outages.rows import (
    KIND_TABLES,
    ElementIndex,
    Record,
    check_readable,
    iterate_records,
    locate_problems,
)

HOURS_PER_WEEK = 168.0


class DeratedState(NamedTuple):
    """A partial outage state of a unit. If `duration_hours` is NaN, the unit's repair time applies."""

    target: Target
    available_mw: float
    probability: float
    duration_hours: float
    where: str


class MaintenancePeriod(NamedTuple):
    """A planned outage. `start` and `end` are hours from the start of the year, or dates."""

    target: Target
    start: float | pd.Timestamp
    end: float | pd.Timestamp
    where: str


class WeatherExposure(NamedTuple):
    """A region's two-state weather model (Billinton and Allan), and one element's exposure to it."""

    target: Target
    region: str
    normal_hours: float
    adverse_hours: float
    # The fraction of the element's failures that occur in adverse weather.
    share_in_adverse: float
    repair_in_adverse: bool
    where: str


def parse_derated_states(table: pd.DataFrame, net: Net, warnings: list[str]) -> list[DeratedState]:
    """Return one validated state per row of `table` and unit that it matches."""

    def parse_row(target: Target, record: Record) -> DeratedState:
        if target.row is None or target.element not in SOURCE_TABLES:
            raise InputError("only a generating unit has derated states. Give its index, name or bus.")
        _check_range(record, "available_mw", 0, math.inf)
        _check_range(record, "probability", 0, 1)
        _check_range(record, "duration_hours", 0, math.inf, exclude_minimum=True)
        hours = record.get("duration_hours", math.nan)
        return DeratedState(target, record["available_mw"], record["probability"], hours, record["where"])

    return parse_target_rows(table, net, warnings, parse_row)


def parse_maintenance_periods(table: pd.DataFrame, net: Net, warnings: list[str]) -> list[MaintenancePeriod]:
    """Return one period per row of `table` and element that it matches."""

    def parse_row(target: Target, record: Record) -> MaintenancePeriod:
        if target.row is None:
            raise InputError(f"maintenance is for one {target.element}. Give its index, name or buses.")
        start_columns = [name for name in ("start", "start_hour", "week") if name in record]
        end_columns = [
            name for name in ("end", "end_hour", "end_week", "duration_hours", "weeks") if name in record
        ]
        if len(start_columns) != 1 or len(end_columns) > 1 or not (end_columns or start_columns == ["week"]):
            raise InputError(
                "give one beginning (start, start_hour or week) and one end (end, end_hour, end_week, "
                "duration_hours or weeks)."
            )
        start = (record["week"] - 1) * HOURS_PER_WEEK if "week" in record else record[start_columns[0]]
        if end_columns in (["end"], ["end_hour"], ["end_week"]):
            end = record[end_columns[0]] * HOURS_PER_WEEK if "end_week" in record else record[end_columns[0]]
        else:
            hours = record.get("duration_hours", record.get("weeks", 1) * HOURS_PER_WEEK)
            end = start + pd.Timedelta(hours=hours) if "start" in record else start + hours
        return MaintenancePeriod(target, start, end, record["where"])

    return parse_target_rows(table, net, warnings, parse_row)


def parse_weather_exposures(table: pd.DataFrame, net: Net, warnings: list[str]) -> list[WeatherExposure]:
    """Return one exposure per row of `table` and target. A row without an element applies to all lines.

    Only one row per region must specify the durations.
    """
    durations_by_region: dict[str, tuple[float, float]] = {}
    for record in iterate_records(table):
        if all(isinstance(record.get(name), float) for name in ("normal_hours", "adverse_hours")):
            durations_by_region.setdefault(
                record.get("region", ""), (record["normal_hours"], record["adverse_hours"])
            )

    def parse_row(target: Target, record: Record) -> WeatherExposure:
        region = record.get("region", "")
        if region not in durations_by_region:
            raise InputError(
                "give normal_hours and adverse_hours, the mean durations of both weather states."
            )
        normal_hours, adverse_hours = durations_by_region[region]
        for name, hours in (("normal_hours", normal_hours), ("adverse_hours", adverse_hours)):
            _check_range(record, name, 0, math.inf, exclude_minimum=True)
            if record.get(name, hours) != hours:
                raise InputError(f"an earlier row of this region has {name} {hours:g}. Name another region.")
        if ("share_in_adverse" in record) == ("adverse_factor" in record):
            raise InputError("give either share_in_adverse or adverse_factor.")
        _check_range(record, "share_in_adverse", 0, 1)
        _check_range(record, "adverse_factor", 0, math.inf)
        weighted_hours = record.get("adverse_factor", 0.0) * adverse_hours
        fraction = record.get(
            "share_in_adverse", weighted_hours / (normal_hours + weighted_hours) if weighted_hours else 0.0
        )
        is_repaired = bool(record.get("repair_in_adverse", True))
        return WeatherExposure(
            target, region, normal_hours, adverse_hours, fraction, is_repaired, record["where"]
        )

    has_no_element = table[["element", "name", "from_bus", "to_bus", "bus"]].eq("").all(axis=1)
    return parse_target_rows(
        table.assign(element=table["element"].mask(has_no_element, "line")), net, warnings, parse_row
    )


def expand_target_keys(
    target: Target, elements: ElementIndex, index_by_name: Mapping[str, int]
) -> Iterator[str]:
    """Yield the keys of `index_by_name` that `target` covers: each circuit, and each element of a default."""
    rows = [(target.element, target.row)]
    if target.row is None:
        tables = KIND_TABLES.get(target.element, (target.element,))
        rows = [
            (table, row) for table in tables for row in sorted(elements.select_kind(target.element, table))
        ]
    for table, row in rows:
        circuit = target.circuit or 1
        while (key := str(Target(table, row, circuit))) in index_by_name:
            yield key
            if target.circuit:
                break
            circuit += 1


def parse_target_rows[Row](
    table: pd.DataFrame,
    net: Net,
    warnings: list[str],
    parse_row: Callable[[Target, Record], Row],
    *,
    rows_may_repeat: bool = True,
) -> list[Row]:
    """Call `parse_row` for each record and target. Raise one InputError with the problems of all rows."""
    all_records = list(iterate_records(table))
    locator = ElementLocator(ElementIndex(net), all_records, warnings, rows_may_repeat=rows_may_repeat)
    rows: list[Row] = []
    problems: list[Problem] = []
    for record in all_records:
        try:
            check_readable(record)
            rows += [parse_row(target, record) for target in locator.find_targets(record)]
        except InputError as error:
            problems += locate_problems(error, record["where"])
    raise_problems(problems)
    warnings += locator.generate_warnings()
    return rows


def _check_range(
    record: Record, name: str, minimum: float, maximum: float, *, exclude_minimum: bool = False
) -> None:
    if name in record and (
        not minimum <= record[name] <= maximum or (exclude_minimum and record[name] == minimum)
    ):
        expected = f"above {minimum:g}" if exclude_minimum else f"{minimum:g} or more"
        expected = f"from {minimum:g} to {maximum:g}" if maximum < math.inf else expected
        raise InputError(f"{name} is {record[name]:g}. It must be {expected}.")
