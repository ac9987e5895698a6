"""Page tables. Cells are formatted here; the page's script only sorts, filters and paginates."""

import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any

from gridrel.report import digits
from gridrel.report.cells import Cell, convert_cell, convert_column

if TYPE_CHECKING:
    import pandas as pd

Frames = Mapping[str, "pd.DataFrame"]

# A page with a longer table opens too slowly. The CSV file has all rows.
MAX_ROWS = 50_000
_HEADING_TERMS = {
    "nraw": "NRAW",
    "nrrw": "NRRW",
    "raw": "RAW",
    "rrw": "RRW",
    "mcub": "MCUB",
    "mw": "MW",
    "mwh": "MWh",
    "kv": "kV",
    "birnbaum": "Birnbaum",
    "fussell": "Fussell",
    "vesely": "Vesely",
    **{word: word.upper() for word in ("saifi", "saidi", "caidi", "asai", "maifi")},
    **{word: word.upper() for word in ("lolp", "lole", "lolf", "edns", "eens", "elcc")},
}


@dataclass(frozen=True)
class Column:
    """A table column. `values` are the sort keys of a numeric one, and `key` is its name in JSON and CSV."""

    key: str
    label: str
    texts: Sequence[str]
    values: Sequence[float | None] | None = None
    hint: str = ""

    def replace_texts(self, texts: Sequence[str]) -> Column:
        return replace(self, texts=texts)


@dataclass(frozen=True)
class Table:
    key: str
    columns: Sequence[Column]
    _: KW_ONLY
    note: str = ""
    page_rows: int = 20
    # Per row: the selector option under which it is shown, the option that a click selects, and the indices
    # of the grid diagram's elements that a click highlights.
    groups: Sequence[int] | None = None
    selected_options: Sequence[int] | None = None
    highlight_indices: Sequence[Sequence[int]] | None = None
    # Per row: the names of the model elements that it refers to, for an editor to highlight.
    elements: Sequence[Sequence[str]] | None = None

    def __len__(self) -> int:
        return len(self.columns[0].texts) if self.columns else 0

    def get_initial_rows(self) -> list[int]:
        """Return the indices of the rows that are shown before any script has run."""
        rows = range(len(self))
        return [row for row in rows if self.groups is None or self.groups[row] == 0][: self.page_rows]

    def to_dict(self) -> dict[str, Any]:
        return {
            "texts": [column.texts for column in self.columns],
            "values": [column.values and list(map(_to_sort_key, column.values)) for column in self.columns],
            "pageRows": self.page_rows,
            "groups": self.groups,
            "chooses": self.selected_options,
            "lights": self.highlight_indices,
            "elements": self.elements,
        }


def _to_sort_key(value: float | None) -> float | str | None:
    if isinstance(value, int):
        return min(value, sys.float_info.max)
    if value is None or math.isnan(value):
        return None
    return value if math.isfinite(value) else "Infinity" if value > 0 else "-Infinity"


def build_text_column(key: str, label: str, texts: Iterable[object], hint: str = "") -> Column:
    return Column(key, label, [_format_cell(convert_cell(text)) for text in texts], hint=hint)


def build_number_column(
    key: str,
    label: str,
    values: Iterable[Any],
    formatter: Callable[[Any], str] = digits.format_probability,
    hint: str = "",
) -> Column:
    sort_values: list[Any] = [convert_cell(value) for value in values]
    return Column(
        key,
        label,
        [digits.BLANK if cell is None else formatter(cell) for cell in sort_values],
        sort_values,
        hint,
    )


def build_bounded_column(
    key: str,
    label: str,
    values: Iterable[float],
    lower: Iterable[float],
    upper: Iterable[float],
    *,
    is_ratio: bool = False,
    hint: str = "",
) -> Column:
    """Build a column that shows each value with only the digits that its bounds determine."""
    sort_values = [float(value) for value in values]
    texts = [
        digits.format_bounded(*estimate, is_ratio=is_ratio)
        for estimate in zip(sort_values, lower, upper, strict=True)
    ]
    return Column(key, label, texts, sort_values, hint)


def build_approximate_column(
    key: str, label: str, values: Iterable[float], relative_errors: Iterable[float]
) -> Column:
    sort_values = [float(value) for value in values]
    return Column(
        key,
        label,
        [digits.format_approximate(*estimate) for estimate in zip(sort_values, relative_errors, strict=True)],
        sort_values,
    )


def drop_blank_columns(*columns: Column) -> list[Column]:
    """Return the first column and every other column that has a non-blank cell."""
    return [columns[0], *(column for column in columns[1:] if set(column.texts) - {"", digits.BLANK})]


def format_heading(key: object) -> str:
    """Format a key such as "energy_not_supplied_mwh" as "Energy not supplied MWh"."""
    heading = " ".join(_HEADING_TERMS.get(word, word) for word in str(key).split("_"))
    return (heading[:1].upper() + heading[1:]).replace("Fussell Vesely", "Fussell-Vesely")


def build_frame_column(frame: pd.DataFrame, key: str, label: str = "") -> Column:
    """Build the column of `frame[key]`, formatted by the type of its values."""
    cells, label = convert_column(frame[key]), label or format_heading(key)
    cell_types = {type(cell) for cell in cells if cell is not None}
    if cell_types and cell_types <= {int, float}:
        formatter = (
            str
            if cell_types == {int}
            else digits.format_percent
            if key.endswith("share")
            else digits.format_probability
        )
        return build_number_column(
            key, label, cells, digits.format_compact if key in ("cost", "p_mw") else formatter
        )
    return build_text_column(key, label, cells)


def build_frame_table(key: str, frame: pd.DataFrame) -> Table:
    displayed_rows = frame.head(MAX_ROWS).rename(columns=str)
    note = format_csv_note(len(frame), MAX_ROWS, key)
    return Table(
        key, [build_frame_column(displayed_rows, name) for name in displayed_rows.columns], note=note
    )


def format_csv_note(row_count: int, displayed_count: int, key: str) -> str:
    """Return a note that refers to the CSV file if the table is truncated, else ""."""
    return (
        f"These are the first {displayed_count:,} of {row_count:,} rows. {key}.csv has them all."
        if row_count > displayed_count
        else ""
    )


def _format_cell(cell: Cell) -> str:
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    return "" if cell is None else str(cell)
