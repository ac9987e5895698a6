"""Conversion of table values to built-in strings and numbers."""

import math
from collections.abc import Callable
from types import NoneType
from typing import TYPE_CHECKING, Any

from gridrel.report.names import escape_unprintable

if TYPE_CHECKING:
    import pandas as pd

Cell = str | int | float | bool | None


def convert_cell(value: Any) -> Cell:
    """Convert a table value to a string, a number or None. A list becomes one comma-separated string."""
    if isinstance(value, str):
        return escape_unprintable(value)
    if isinstance(value, float):
        return None if math.isnan(value) else float(value) + 0.0  # Turns -0.0 into 0.0.
    if value is None or isinstance(value, int):
        return value
    if type(value).__name__ in ("NAType", "NaTType"):  # Compared by name, to avoid importing pandas.
        return None
    if hasattr(value, "tolist"):
        return convert_cell(value.tolist())
    if isinstance(value, list | tuple):
        return escape_unprintable(", ".join(map(str, value)))
    return escape_unprintable(value)


def convert_column(column: pd.Series, adapt: Callable[[Cell], Cell] = lambda cell: cell) -> list[Cell]:
    """Return `adapt(convert_cell(value))` for each value. A repeated string or number is converted once."""
    values = column.tolist()
    # As keys, 1, 1.0 and True are equal, so the column may hold only one numeric type.
    if set(map(type, values)) - {str, NoneType} not in (set(), {float}, {int}, {bool}):
        return [adapt(convert_cell(value)) for value in values]
    cells = {value: adapt(convert_cell(value)) for value in set(values)}
    return list(map(cells.__getitem__, values))
