"""Matching a table's headings to columns, and converting the units that they name."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from functools import cached_property
from typing import Any

import pandas as pd

from gridrel.io.read_context import get_read_context
from gridrel.io.tables import units
from gridrel.io.tables.cells import Kind, format_cell
from gridrel.io.tables.units import Unit, UnitSuffix, split_unit_suffixes

_MIN_SIMILARITY = 0.75
UTC_SUFFIX = re.compile(r"[\W_]+(?:UTC|GMT)\s*([+-]\d\d?(?::?\d\d)?)?\W*$", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """A column that a table may have. A `fraction` is a number that may be written as a percentage.

    The unit of a numeric column is the suffix of its name, as in `repair_hours`.
    """

    name: str
    kind: Kind = "text"
    required: bool = False
    # Headings that are read as this column.
    aliases: tuple[str, ...] = ()
    # Headings that probably mean this column. They are read with an explicit unit, and rejected without one.
    probable_aliases: tuple[str, ...] = ()
    # Headings of a different quantity that determines this one, such as its reciprocal. They are rejected.
    related: tuple[str, ...] = ()
    # Headings that name no unit. They are read as this column, with a warning.
    unitless: tuple[str, ...] = ()
    # A required column may be missing from a table that has one of these.
    unless: tuple[str, ...] = ()
    # False if many unrelated headings are similar to its name.
    detects_misspellings: bool = True
    # True for a position such as `week`. Its origin depends on the unit, so no factor converts it.
    is_ordinal: bool = False

    @property
    def headings(self) -> tuple[str, ...]:
        return (self.name, *self.aliases, *self.unitless)

    @property
    def has_unit(self) -> bool:
        return self.kind in ("number", "fraction", "count")

    @cached_property
    def unit_suffix(self) -> UnitSuffix:
        suffixes = split_unit_suffixes(self.name) if self.has_unit else ()
        return suffixes[0] if suffixes else UnitSuffix(self.name, "", Unit(), False)

    @property
    def dimension(self) -> units.Dimension:
        return self.unit_suffix.unit.dimension

    @cached_property
    def stem_keys(self) -> frozenset[str]:
        """The keys of the headings that mean this column if a unit follows them."""
        # "P (pu)" and "Q (pu)" are powers.
        names = (
            self.name,
            *self.aliases,
            *(name for name in self.probable_aliases if name not in ("p", "q", "r")),
        )
        stems = {suffix.stem for name in names for suffix in split_unit_suffixes(name)}
        stems |= {name for name in names if not split_unit_suffixes(name)} | {*self.unitless}
        suffixes = ("", "time", "duration") if self.dimension == units.TIME else ("",)
        return frozenset(
            key + suffix_text for key in map(normalize_heading, stems) if key for suffix_text in suffixes
        )

    def is_missing(self, present: set[str]) -> bool:
        return self.required and not present & {self.name, *self.unless}

    def accepts_unit(self, unit: Unit) -> bool:
        """Return whether `unit` converts to this column's. A rate per km is taken to be per year."""
        if self.is_ordinal:
            return unit == self.unit_suffix.unit
        is_annual = (unit.dimension, self.dimension) == (units.PER_LENGTH, units.FREQUENCY_PER_LENGTH)
        return self.has_unit and (unit.dimension == self.dimension or is_annual)


def normalize_heading(heading: Any) -> str:
    """Return `heading` without case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", format_cell(heading)[:200].casefold().replace("%", "percent"))


def parse_heading_offset(heading: Any) -> float:
    """Return the UTC offset in seconds that ends a heading such as "start (UTC+1)", or NaN."""
    if not (zone := UTC_SUFFIX.search(format_cell(heading))):
        return math.nan
    return float(pd.Timestamp(f"2000-01-01 00:00{zone[1] or 'Z'}").utcoffset().total_seconds())


def resolve_column_mapping(columns: Sequence[Column]) -> dict[str, tuple[Column, tuple[str, str]]]:
    """Return, by normalized user heading, the column that the `columns` option maps it to, and that pair."""
    pairs = get_read_context().columns
    matcher = HeadingMatcher(columns, use_mapping=False) if pairs else None
    return {
        normalize_heading(pair[1]): (column, pair)
        for pair in pairs
        if matcher and (column := matcher.find_column(pair[0]))
    }


def index_columns_by_key(columns: Sequence[Column]) -> dict[str, Column]:
    """Return `columns` by normalized heading, including aliases and the user's mapping."""
    by_key = {normalize_heading(name): column for column in columns for name in column.headings}
    return by_key | {key: column for key, (column, _) in resolve_column_mapping(columns).items()}


class HeadingMatcher:
    """Finds a heading's column by the job's mapping, by an exact name, or by a stem and a unit."""

    def __init__(self, columns: Sequence[Column], *, use_mapping: bool = True) -> None:
        self._columns = columns
        self._by_key = {normalize_heading(name): column for column in columns for name in column.headings}
        self.mapping = resolve_column_mapping(columns) if use_mapping else {}

    def find_column(self, heading: Any) -> Column | None:
        key, text = normalize_heading(heading), format_cell(heading)
        if not isinstance(heading, str) or not any(map(str.isalpha, key)):
            return self.mapping[key][0] if key in self.mapping else self._by_key.get(key)
        suffixes = split_unit_suffixes(text)
        if column := self.mapping[key][0] if key in self.mapping else self._by_key.get(key):
            return (suffixes and self.find_variant(column, suffixes[0].unit)) or column
        for suffix in suffixes:
            # "Repair year" is a date, not a duration.
            if not suffix.is_bracketed and re.fullmatch("year|month|week|day", suffix.text, re.IGNORECASE):
                continue
            stem_key = normalize_heading(suffix.stem)
            for column in self._columns:
                is_restated = (
                    stem_key == normalize_heading(column.name) and suffix.unit == column.unit_suffix.unit
                )
                is_named = column.has_unit and (stem_key in column.stem_keys or is_restated)
                if is_named and (variant := self.find_variant(column, suffix.unit)):
                    return variant
        column = self._by_key.get(normalize_heading(UTC_SUFFIX.sub("", text)))
        return column if column and column.kind in ("date", "end_date") else None

    def find_variant(self, column: Column, unit: Unit) -> Column | None:
        """Return `column`, or the column with the same stem that accepts `unit`, such as its rate per km."""
        variants = (other for other in self._columns if other.unit_suffix.stem == column.unit_suffix.stem)
        return next((other for other in (column, *variants) if other.accepts_unit(unit)), None)


def find_heading_unit(heading: str, column: Column) -> UnitSuffix | None:
    """Find the unit that `heading` states for the values of `column`. It may be incompatible."""
    for suffix in split_unit_suffixes(heading)[:1]:
        # A lone capital letter is a label, as in "Scenario A", unless the stem is a known one.
        is_label = re.fullmatch("[A-GI-VX-Z]", suffix.text) and not suffix.is_bracketed
        if not is_label or normalize_heading(suffix.stem) in column.stem_keys:
            return suffix
    compatible = filter(column.accepts_unit, units.iter_embedded_units(heading))
    return next((UnitSuffix(heading, "", unit, False) for unit in compatible), None)


def find_unknown_unit(heading: str) -> str:
    """Return the text in brackets at the end of `heading` if it is not a known unit, and otherwise ""."""
    match = re.search(r"[(\[]\s*([^()\[\]]*[^\W\d_][^()\[\]]*)[)\]]$", heading)
    return match[1] if match and units.parse_unit(match[1]) is None else ""


def guess_column(
    heading: Any, columns: Sequence[Column], *, misspellings_only: bool = False
) -> Column | None:
    """Return the column that an unknown `heading` probably means, or None."""
    text = format_cell(heading)
    suffix = next(iter(split_unit_suffixes(text)), None)
    key, stem_key = (
        normalize_heading(text),
        normalize_heading(suffix.stem if suffix else re.sub(r"[(\[].*", "", text)),
    )

    def rank_column(column: Column) -> tuple[bool, bool, float]:
        is_compatible = suffix is not None and column.accepts_unit(suffix.unit)
        similarity = _score_heading(key, column, misspellings_only)
        if column.has_unit and (is_compatible or suffix is None or not misspellings_only):
            similarity = max(similarity, _score_stem(stem_key, column, misspellings_only))
        return similarity >= _MIN_SIMILARITY, is_compatible, similarity

    column = max(columns, key=rank_column)
    return column if rank_column(column)[0] else None


def _score_stem(stem_key: str, column: Column, misspellings_only: bool) -> float:
    """Return the similarity, from 0 to 1, of a heading's stem to the stems of `column`."""
    # Short names mean other things in other programs' tables: R is a resistance, and Rate a rating.
    names = (*column.probable_aliases, *column.related, *column.unitless)
    if stem_key in (normalize_heading(name) for name in names if len(name) > 5 or not misspellings_only):
        return 1.0
    if not column.detects_misspellings:
        return 0.0
    scores = [0.0]
    for known_key in (key for key in column.stem_keys if len(key) > 5):
        ratio = SequenceMatcher(None, stem_key, known_key).ratio()
        is_contained = known_key in stem_key and known_key != "duration" and not misspellings_only
        scores.append(ratio if ratio >= 0.85 else (_MIN_SIMILARITY + ratio / 100) * is_contained)
    return max(scores)


def _score_heading(key: str, column: Column, misspellings_only: bool) -> float:
    """Return the similarity, from 0 to 1, of the normalized heading `key` to the name of `column`."""
    if not misspellings_only and key in map(normalize_heading, column.probable_aliases):
        return 1.0
    if not column.detects_misspellings:
        return 0.0
    column_key = normalize_heading(column.name)
    ratio = SequenceMatcher(None, key, column_key).ratio()
    is_abbreviated = len(key) >= 3 and column_key.startswith(key)
    has_unit = column.kind != "text" and (
        key.startswith(column_key) or (key.endswith(column_key) and not misspellings_only)
    )
    return max(ratio, _MIN_SIMILARITY + ratio / 100) if is_abbreviated or has_unit else ratio
