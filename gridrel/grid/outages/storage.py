"""Store failure data as flat tables on the net, which pandapower's JSON, Excel and SQLite files preserve."""

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from gridrel.errors import InputError, Problem, format_suggestion, raise_problems
from gridrel.grid.network.topology import Net, get_float_column
from gridrel.grid.outages.rows import (
    DISTRIBUTION_COLUMNS,
    PASSIVE_RATES,
    TEMPORARY_RATES,
    list_selector_columns,
)
from gridrel.grid.outages.selectors import SELECTOR_PREFIX

FAILURE_TABLE = "failure_data"
CCF_TABLE = "ccf_group"
# Version 2 adds class selectors and distributions. Only a row that has either is written as version 2.
FORMAT_VERSIONS = {FAILURE_TABLE: 2, CCF_TABLE: 1}
METADATA_COLUMNS = ("full_precision", "format_version")

_VALUE_COLUMNS = ("probability", "failure_rate_per_year", "repair_hours", "error_factor")
# These columns are created only if a row has a value in them.
_OPTIONAL_COLUMNS = (*PASSIVE_RATES, *TEMPORARY_RATES, *DISTRIBUTION_COLUMNS, "parallel_circuit")
_DTYPES: dict[str, dict[str, Any]] = {
    FAILURE_TABLE: {
        "element": object,
        "element_index": "Int64",  # SQLite files use a column named "index" for the row labels.
        **dict.fromkeys((*_VALUE_COLUMNS, "failure_rate_per_km_year", "cost"), float),
        "source": "boolean",
        **dict.fromkeys(_OPTIONAL_COLUMNS, float),
    },
    CCF_TABLE: {"group": object, "members": object, **dict.fromkeys((*_VALUE_COLUMNS, "beta"), float)},
}
_JSON_DECIMALS = 15
# In a failure table these identify or describe one element.
_IDENTIFYING_COLUMNS = (
    "name",
    "index",
    "bus",
    "from_bus",
    "to_bus",
    "hv_bus",
    "lv_bus",
    "circuit",
    "length_km",
)


def get_stored_table(net: Net, table: str) -> pd.DataFrame | None:
    """Return `net[table]`, or None. Validate its version and columns, since users may have edited it."""
    stored, where = net.get(table), f"net.{table}"
    if stored is None:
        return None
    if not isinstance(stored, pd.DataFrame):
        raise InputError(Problem("this must be a DataFrame.", where))
    if "index" in stored:
        stored = stored.rename(columns={"index": "element_index"})
    if stored.columns.has_duplicates:
        duplicate = stored.columns[stored.columns.duplicated()][0]
        raise InputError(Problem(f"two columns are named {duplicate!r}. Remove one.", where))
    if (max_version := get_float_column(stored, "format_version", 1).max(initial=1)) > FORMAT_VERSIONS[table]:
        message = (
            f"it has format version {max_version:g}, and this release reads up to {FORMAT_VERSIONS[table]}."
        )
        raise InputError(Problem(f"{message} Upgrade gridrel.", where))
    raise_problems(
        Problem(f"unknown column {name!r}.{hint} To keep it as a comment, start its name with 'note'.", where)
        for name in _list_extra_columns(stored, table)
        if name not in list_selector_columns(net) and (hint := format_suggestion(name, _DTYPES[table]))
    )
    return stored


def is_reserved_column(name: str, table: str = FAILURE_TABLE) -> bool:
    """Return whether `name` is reserved in a stored table, and so cannot be a selector."""
    return name in (*_DTYPES[table], *METADATA_COLUMNS, *_IDENTIFYING_COLUMNS) or name.startswith("note")


def _list_extra_columns(stored: pd.DataFrame, table: str) -> list[str]:
    return [name for name in stored.columns if isinstance(name, str) and not is_reserved_column(name, table)]


def read_stored_rows(net: Net, table: str, positions: Sequence[int] | None = None) -> pd.DataFrame | None:
    """Return a copy of the rows of `net[table]`, in the layout that the file readers produce."""
    stored = get_stored_table(net, table)
    if stored is None:
        return None
    if positions is not None:
        stored = stored.iloc[list(positions)]
    rows = stored.filter([*_DTYPES[table], "name"]).rename(columns={"element_index": "index"})
    rows = rows.reset_index(drop=True)
    rows["where"] = [f"net.{table}, row {label}" for label in stored.index]
    for name in _list_extra_columns(stored, table) if table == FAILURE_TABLE else ():
        # A version 2 row keeps its selector if the net loses that column. It must not become a default.
        is_selector = (get_float_column(stored, "format_version", 1) >= 2) | (
            name in list_selector_columns(net)
        )
        rows[SELECTOR_PREFIX + name] = np.where(is_selector, stored[name].to_numpy(object), None)
    for position, exact_values in enumerate(stored.get("full_precision", ())):
        for column, _, digits in (entry.partition("=") for entry in str(exact_values).split()):
            if column in rows and _is_rounded_value(rows.at[position, column], digits):
                rows.at[position, column] = float(digits)
    return rows


def store_rows(
    net: Net, table: str, records: Sequence[Mapping[str, Any]], *, replacing: Sequence[int] = ()
) -> list[int]:
    """Append `records` to `net[table]`, drop the rows at the positions `replacing`, and return the new
    labels.
    """
    dtypes = _DTYPES[table]
    rows = pd.DataFrame(
        {name: pd.Series([record.get(name) for record in records], dtype=dtypes[name]) for name in dtypes}
    )
    rows = rows.drop(columns=[name for name in _OPTIONAL_COLUMNS if name in rows and rows[name].isna().all()])
    rows["full_precision"] = pd.Series([_format_full_precision(record) for record in records], dtype=object)
    selectors = [dict(record.get("selector", ())) for record in records]
    has_distribution = rows.filter(DISTRIBUTION_COLUMNS).notna().any(axis=1)
    rows["format_version"] = np.where(has_distribution | np.array(list(map(bool, selectors)), bool), 2, 1)
    for name in dict.fromkeys(column for selector in selectors for column in selector):
        rows[name] = pd.Series([selector.get(name) for selector in selectors], dtype=object)
    stored = get_stored_table(net, table)
    if stored is not None and len(stored):
        retained_rows = stored.iloc[np.delete(np.arange(len(stored)), list(replacing))]
        rows.index += int(retained_rows.index.max()) + 1 if len(retained_rows) else 0
        # pandas warns that the dtype of an all-NA column may change. Any dtype is acceptable here.
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            rows = pd.concat([retained_rows, rows]) if len(retained_rows) else rows
    net[table] = rows
    return list(rows.index[len(rows) - len(records) :])


def _format_full_precision(record: Mapping[str, Any]) -> str | None:
    """Return as text the values of `record` that `to_json` would alter by rounding to 15 decimals."""
    entries = [
        f"{column}={value!r}"
        for column, value in record.items()
        if isinstance(value, float) and math.isfinite(value) and not _is_exact_in_json(value)
    ]
    return " ".join(entries) or None


@lru_cache(4096)
def _is_exact_in_json(value: float) -> bool:
    return value == round(value, _JSON_DECIMALS) == float(f"{value:.15g}")


def _is_rounded_value(value: Any, digits: str) -> bool:
    """Return whether `value` is a rounding of `digits`. Otherwise it is a user's edit, which is kept."""
    try:
        exact = float(digits)
    except ValueError:
        return False
    if not isinstance(value, float):
        return False
    resolution = 10.0**-_JSON_DECIMALS
    # Below the resolution, `to_json` writes an exponent and 15 digits.
    is_rounded = exact >= resolution and value == round(value, _JSON_DECIMALS)
    return math.isclose(value, exact, rel_tol=1e-14, abs_tol=0.51 * resolution if is_rounded else 0.0)
