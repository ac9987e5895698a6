"""The date parser of all tables: text, Excel dates and timestamps, with UTC offsets."""

import datetime
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.tseries.api import guess_datetime_format

from gridrel.io.tables.cells import format_cell

HOUR, DAY = 3600, 86_400
# Excel's serial number for 1970-01-01.
EXCEL_EPOCH_DAYS = 25_569
Seconds = NDArray[np.float64]

# The end of an interval such as "13.01.2026 00:00 - 13.01.2026 00:15" or "00:00-00:15".
INTERVAL_END = re.compile(r"(?<=:\d\d)\s+[-\u2013]\s+.*|(?<=^\d\d:\d\d)[-\u2013]\d\d:\d\d$")
_ZONE = re.compile(
    r"(?:(?<=:\d\d)|(?<=T\d{4})|(?<=T\d{6})|(?<=\d [AP]M))(?:\.\d+)?\s*\(?"
    r"(?:(?:UTC|GMT)?\s*(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?|(?P<name>Z|[A-Z]{3,4}))\)?$"
)
# Only abbreviations with one meaning: CST and IST have several.
_ZONE_HOURS = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_END_OF_DAY = re.compile(r"(?<=[ T])24(?=:00)")
_DATE = re.compile(
    r"\d[-./年]\s?\d|\d[-. ]+[^\W\d]{3}|^[^\W\d]{3,}\.? \d|^(19|20)\d\d[01]\d[0-3]\d(\d\d){0,3}(\D|$)"
)
_YEAR_LAST = re.compile(r"(\d\d?)([-./])\s?(\d\d?)\2\s?(\d{4}|\d\d)(?!\d),?(.*)")
_SERIAL_NUMBER = re.compile(r"[2-7]\d{4}([.,]\d+)?")
_MIN_FACTORIZED_CELLS = 500
_PLAIN_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d([./])\d\d\1\d{4}")
_PLAIN_TIME = re.compile(r"[ T]\d\d:\d\d(:\d\d)?(Z|[+-]\d\d:\d\d)?")
_TIME_OF_DAY = re.compile(r"\d:\d\d|\dT\d|\d{10}|\d\s?[ap]m\b", re.IGNORECASE)


class Timestamps(NamedTuple):
    """Seconds on the local clock, NaN where a cell is no time. With dates, they count from 1970."""

    seconds: Seconds
    has_dates: bool
    # The numeric UTC offset of each cell in seconds, or 0.
    offset: Seconds | float = 0.0
    # The UTC offset, also from a zone name, or NaN. Exports label summer time "CET" too, so steps ignore it.
    stated_offset: Seconds | float = np.nan


class ParsedDate(NamedTuple):
    """A cell's timestamp, timezone-aware if it has an offset, and whether it has a time of day."""

    timestamp: pd.Timestamp
    has_time: bool


def parse_date_candidates(cells: Sequence[Any]) -> Iterator[Timestamps]:
    """Yield an interpretation of `cells` for each order of day and month, the conventional one first."""
    if len(cells) >= _MIN_FACTORIZED_CELLS:
        # A long series repeats its dates and its times of day, so each distinct one is parsed once.
        texts = list(map(str, cells))
        date_codes, dates = pd.factorize(np.array([text[:10] for text in texts], object))
        time_codes, times = pd.factorize(np.array([text[10:] for text in texts], object))
        if all(map(_PLAIN_DATE.fullmatch, dates)) and all(map(_PLAIN_TIME.fullmatch, times)):
            (clock,) = _parse_each_cell([f"1970-01-01{time}" for time in times])
            offsets = (np.asarray(values)[time_codes] for values in (clock.offset, clock.stated_offset))
            stamps = Timestamps(clock.seconds[time_codes], True, *offsets)
            for days in _parse_each_cell(dates):
                yield stamps._replace(seconds=days.seconds[date_codes] + stamps.seconds)
            return
    yield from _parse_each_cell(cells)


def _parse_each_cell(cells: Sequence[Any]) -> Iterator[Timestamps]:
    texts, offset, stated_offset = [], np.zeros(len(cells)), np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        text = INTERVAL_END.sub("", str(cell).strip().removesuffix(".0"))
        if zone := _ZONE.search(text):
            text, stated_offset[index] = text[: zone.start()], _get_offset(zone)
            offset[index] = stated_offset[index] if zone["sign"] else 0
        is_date = _DATE.search(text) and not re.fullmatch(r"\d+[.,]\d+", text)
        texts.append(re.sub("[年月]", "-", text).replace("日", " ") if is_date else "")
    if not any(texts):
        return
    next_day = DAY * np.array([bool(_END_OF_DAY.search(text)) for text in texts])
    texts = [_END_OF_DAY.sub("00", text) for text in texts]
    sample = next((text for text in texts if text and not re.match(r"\d{4}", text)), None)
    is_dotted = sample is not None and re.match(r"\d+\.", sample) is not None
    for is_day_first in [False] if sample is None else [is_dotted, not is_dotted]:
        seconds = _parse_texts([_reorder_date(text, is_day_first) for text in texts], is_day_first)
        yield Timestamps(seconds + next_day, True, offset, stated_offset)


def parse_dates(cells: Sequence[Any]) -> list[ParsedDate | ValueError | None]:
    """Parse all date cells of a table with one order of day and month.

    Returns:
        For each cell its date, None if it is blank, or a `ValueError` that continues "<column> ...".
    """
    texts = _convert_serial_numbers([format_cell(cell) for cell in cells])
    candidates = list(parse_date_candidates(texts)) or [Timestamps(np.full(len(texts), np.nan), True)]
    best = min(candidates, key=lambda stamps: np.isnan(stamps.seconds).sum())
    alternative = candidates[0] if best is candidates[-1] else candidates[-1]
    is_tied = np.isnan(alternative.seconds).sum() == np.isnan(best.seconds).sum()
    offsets = np.broadcast_to(best.stated_offset, len(texts))

    def parse_text(index: int, text: str) -> ParsedDate | ValueError:
        seconds, other_seconds = best.seconds[index], alternative.seconds[index]
        example = "Write it as 2026-03-02 or 2026-03-02 14:30+01:00."
        is_complete = len(re.findall(r"\d+|[^\W\d]{3,}", text)) >= 3 or re.match(r"\d{8}", text)
        if np.isnan(seconds) and not np.isnan(other_seconds):
            return ValueError(f"is {text!r}, but other dates have day and month in reverse order. {example}")
        if np.isnan(seconds) or not is_complete or INTERVAL_END.search(text):
            return ValueError(f"is {text!r}, which is no date. {example}")
        timestamp = pd.Timestamp(round(seconds), unit="s")
        if is_tied and abs(other_seconds - seconds) > 0 and not re.match(r"\d+\.", text):
            return ValueError(
                f"is {text!r}, which could have the day or the month first. Write it as "
                f"{timestamp:%Y-%m-%d} or {pd.Timestamp(other_seconds, unit='s'):%Y-%m-%d}."
            )
        if _ZONE.search(text):
            if not abs(offsets[index]) < DAY:
                return ValueError(f"is {text!r}, whose time zone is unknown or ambiguous. {example}")
            timestamp = timestamp.tz_localize(datetime.timezone(datetime.timedelta(seconds=offsets[index])))
        return ParsedDate(timestamp, _TIME_OF_DAY.search(text) is not None or seconds % DAY != 0)

    return [parse_text(index, text) if text else None for index, text in enumerate(texts)]


def _get_offset(zone: re.Match[str]) -> float:
    if zone["name"]:
        return _ZONE_HOURS.get(zone["name"], np.nan) * HOUR
    return int(f"{zone['sign']}1") * (int(zone["hours"]) * HOUR + int(zone["minutes"] or 0) * 60)


def _convert_serial_numbers(texts: list[str]) -> list[str]:
    """Convert Excel dates that lost their format to ISO 8601. They have times if any is like 46083.5."""
    days = {text: float(text.replace(",", ".")) for text in texts if _SERIAL_NUMBER.fullmatch(text)}
    pattern = "%Y-%m-%d" if all(map(float.is_integer, days.values())) else "%Y-%m-%d %H:%M"
    iso_texts = {
        text: pd.Timestamp(round((value - EXCEL_EPOCH_DAYS) * DAY / 60), unit="m").strftime(pattern)
        for text, value in days.items()
    }
    return [iso_texts.get(text, text) for text in texts]


def _reorder_date(text: str, is_day_first: bool) -> str:
    """Put the year first, because pandas swaps day and month in any cell that needs it."""
    if not (match := _YEAR_LAST.fullmatch(text)):
        return text
    first, _, second, year, time = match.groups()
    day, month = map(int, (first, second) if is_day_first else (second, first))
    century = "" if len(year) == 4 else "20" if int(year) < 69 else "19"
    return f"{century}{year}-{month:02}-{day:02}{time}" if month <= 12 else ""


def _parse_texts(texts: list[str], is_day_first: bool) -> Seconds:
    dates, sample = pd.Series(texts, dtype=object), next(filter(None, texts), "")
    is_day_first &= not re.match(r"\d{4}", sample)
    # pandas warns whenever it has to guess, or cannot put the day first.
    with warnings.catch_warnings(action="ignore"):
        pattern = guess_datetime_format(sample, dayfirst=is_day_first) or "mixed"
        parsed = pd.to_datetime(dates, format=pattern, errors="coerce", utc=True)
        if (is_unparsed := parsed.isna() & dates.ne("")).any():  # Excel omits the time at midnight.
            parsed[is_unparsed] = pd.to_datetime(
                dates[is_unparsed], format="mixed", errors="coerce", utc=True
            )
    return np.asarray((parsed - pd.Timestamp(0, tz="UTC")).dt.total_seconds(), np.float64)
