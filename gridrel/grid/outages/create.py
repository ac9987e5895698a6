"""Store failure data on a net, in the style of pandapower's `create_*` functions."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gridrel.errors import InputError, Problem, format_suggestion, raise_problems
from gridrel.grid.network.topology import Net, get_float_column
from gridrel.grid.outages.ccf import CcfGroup, check_has_measure, merge_groups, read_group_row, read_groups
from gridrel.grid.outages.locate import ElementLocator
from gridrel.grid.outages.rows import ElementIndex, iterate_records, list_selector_columns, normalize_name
from gridrel.grid.outages.selectors import SELECTOR_PREFIX
from gridrel.grid.outages.storage import (
    CCF_TABLE,
    FAILURE_TABLE,
    get_stored_table,
    is_reserved_column,
    read_stored_rows,
    store_rows,
)
from gridrel.grid.outages.table import FailureRow, merge_failure_data, read_row, read_rows


def create_failure_data(
    net: Net,
    element: str,
    index: int | None = None,
    *,
    name: str | None = None,
    probability: float | None = None,
    failure_rate_per_year: float | None = None,
    failure_rate_per_km_year: float | None = None,
    repair_hours: float | None = None,
    error_factor: float | None = None,
    source: bool | None = None,
    cost: float | None = None,
    passive_rate_per_year: float | None = None,
    passive_rate_per_km_year: float | None = None,
    temporary_rate_per_year: float | None = None,
    temporary_rate_per_km_year: float | None = None,
    gamma_shape: float | None = None,
    gamma_rate: float | None = None,
    weibull_shape: float | None = None,
    weibull_scale_years: float | None = None,
    age_years: float | None = None,
    type: str | None = None,
    std_type: str | None = None,
    vn_kv: float | None = None,
    selectors: Mapping[str, Any] | None = None,
) -> int:
    """Set the failure data of one element or, without `index` and `name`, of a class, table or kind.

    The row is stored in `net.failure_data`. Another call for the same element updates it.

    Args:
        net: A pandapower net.
        element: A table such as "line", or "generator", "transformer", "unit" or "branch".
        index: The element's index in its table.
        name: The element's name, in place of its index.
        probability: The probability of being unavailable. Give this, or a rate with `repair_hours`.
        failure_rate_per_year: Active failures per year: short circuits that need a repair.
        failure_rate_per_km_year: The same for each km of a line.
        repair_hours: The mean time to repair.
        error_factor: Makes the probability or rate the median of a lognormal distribution.
        source: Whether a unit can supply loads on its own.
        cost: The cost of one additional such element.
        passive_rate_per_year: Failures per year that need a repair but trip no breaker.
        passive_rate_per_km_year: The same for each km of a line.
        temporary_rate_per_year: Faults per year that are cleared by reclosing.
        temporary_rate_per_km_year: The same for each km of a line.
        gamma_shape, gamma_rate: Make the rate gamma-distributed, with one draw for all elements of the row.
            Without another rate, their ratio is the rate, which for lines is per km.
        weibull_shape, weibull_scale_years: Make the rate the hazard of this distribution at `age_years`.
        age_years: The element's age. By default that in the net's column `age_years`.
        type: Selects the elements with this `type`, such as "cs" for cables.
        std_type: Selects those of this standard type.
        vn_kv: Selects those at this nominal voltage. For a transformer it is that of the high side.
        selectors: Selects by any other columns of the net, such as `{"zone": "north"}`.

    Returns:
        The row's index in `net.failure_data`.

    Example:
        >>> import gridrel
        >>> net = gridrel.io.read_grid("case9")
        >>> gridrel.create_failure_data(net, "line", failure_rate_per_year=0.5, repair_hours=12)
        0
    """
    record = {
        "element": element,
        "index": index,
        "name": name,
        "probability": probability,
        "failure_rate_per_year": failure_rate_per_year,
        "failure_rate_per_km_year": failure_rate_per_km_year,
        "repair_hours": repair_hours,
        "error_factor": error_factor,
        "source": source,
        "cost": cost,
        "passive_rate_per_year": passive_rate_per_year,
        "passive_rate_per_km_year": passive_rate_per_km_year,
        "temporary_rate_per_year": temporary_rate_per_year,
        "temporary_rate_per_km_year": temporary_rate_per_km_year,
        "gamma_shape": gamma_shape,
        "gamma_rate": gamma_rate,
        "weibull_shape": weibull_shape,
        "weibull_scale_years": weibull_scale_years,
        "age_years": age_years,
    }
    conditions = {"type": type, "std_type": std_type, "vn_kv": vn_kv, **(selectors or {})}
    conditions = {column: value for column, value in conditions.items() if value is not None}
    if conditions and (index is not None or name is not None):
        raise InputError(f"{', '.join(conditions)} selects a class, so index and name must be None.")
    columns = [column for column in list_selector_columns(net) if not is_reserved_column(column)]
    raise_problems(
        f"selectors has {column!r}, which is not a selector column.{format_suggestion(str(column), columns)}"
        for column in conditions
        if column not in columns
    )
    record |= {SELECTOR_PREFIX + column: value for column, value in conditions.items()}
    elements = ElementIndex(net)
    specified = {key: value for key, value in record.items() if value is not None}
    (row,) = read_row(specified, ElementLocator(elements, [], []))
    if row.source is None and not row.data.to_dict():
        raise InputError(
            f"Nothing is given for {row.subject}. Give probability, or a rate with repair_hours."
        )
    existing_rows = _find_existing_rows(row, elements)
    for existing in existing_rows.values():
        source = existing.source if row.source is None else row.source
        row = row._replace(data=merge_failure_data(existing.data, row.data), source=source)
    return store_rows(net, FAILURE_TABLE, [_build_failure_record(row)], replacing=list(existing_rows))[0]


def create_ccf_group(
    net: Net,
    group: str,
    members: Iterable[str] | str,
    *,
    probability: float | None = None,
    failure_rate_per_year: float | None = None,
    repair_hours: float | None = None,
    beta: float | None = None,
    error_factor: float | None = None,
) -> int:
    """Add a common cause that fails several components simultaneously.

    The row is stored in `net.ccf_group`. Another call for the same group adds members or, if the members
    are the same, replaces its failure data.

    Args:
        net: A pandapower net.
        group: The group's name.
        members: Event names such as "line:3".
        probability: The probability of the common cause. Give this, or a rate, or `beta`.
        failure_rate_per_year: Occurrences per year. Requires `repair_hours`.
        repair_hours: The mean time until the members are restored.
        beta: The fraction of the members' probability that is due to the common cause.
        error_factor: Makes the probability or rate the median of a lognormal distribution.

    Returns:
        The row's index in `net.ccf_group`.

    Example:
        >>> import gridrel
        >>> net = gridrel.io.read_grid("case9")
        >>> gridrel.create_ccf_group(net, "tower 1", ["line:1", "line:2"], beta=0.1)
        0
    """
    record = {
        "group": group,
        "members": members if isinstance(members, str) else " ".join(map(str, members)),
        "probability": probability,
        "failure_rate_per_year": failure_rate_per_year,
        "repair_hours": repair_hours,
        "beta": beta,
        "error_factor": error_factor,
    }
    elements = ElementIndex(net)
    new_group = read_group_row(record, elements)
    existing_positions: list[int] = []
    if (stored := get_stored_table(net, CCF_TABLE)) is not None and "group" in stored:
        existing_positions = np.flatnonzero(stored["group"].map(normalize_name) == new_group.name).tolist()
        problems: list[Problem] = []
        existing_group = read_groups(
            read_stored_rows(net, CCF_TABLE, existing_positions), elements, problems
        ).get(new_group.name)
        raise_problems(problems)
        if existing_group is not None and set(existing_group.members) != set(new_group.members):
            new_group = merge_groups(existing_group, new_group)
    check_has_measure(new_group)
    return store_rows(net, CCF_TABLE, [_build_group_record(new_group)], replacing=existing_positions)[0]


def replace_tables(net: Net, failures: pd.DataFrame | None, ccf: pd.DataFrame | None) -> None:
    """Validate tables in the file readers' layout, and store them in place of the net's existing tables."""
    elements = ElementIndex(net)
    problems: list[Problem] = []
    rows = read_rows(failures, elements, problems, warnings=[])
    groups = read_groups(ccf, elements, problems)
    raise_problems(problems)
    store_tables(net, None if failures is None else rows, None if ccf is None else groups.values())


def store_tables(net: Net, rows: Iterable[FailureRow] | None, groups: Iterable[CcfGroup] | None) -> None:
    """Store validated `rows` and `groups` in place of the net's tables. None leaves a table as it is."""
    if rows is not None:
        net.pop(FAILURE_TABLE, None)
        store_rows(net, FAILURE_TABLE, [_build_failure_record(row) for row in rows])
    if groups is not None:
        net.pop(CCF_TABLE, None)
        store_rows(net, CCF_TABLE, [_build_group_record(group) for group in groups])


def _find_existing_rows(row: FailureRow, elements: ElementIndex) -> dict[int, FailureRow]:
    """Return the stored rows with the same key as `row`, by position.

    Only candidate rows are parsed, because users call `create_failure_data` in loops.
    """
    stored = get_stored_table(elements.net, FAILURE_TABLE)
    if stored is None:
        return {}
    indices = get_float_column(stored, "element_index")
    positions = np.flatnonzero(np.isnan(indices) | (indices == row.row)).tolist()
    if not positions:
        return {}
    locator = ElementLocator(elements, [], [])
    stored_failure_rows = (
        read_row(record, locator)[0]
        for record in iterate_records(read_stored_rows(elements.net, FAILURE_TABLE, positions))
    )
    return {
        position: stored_row
        for position, stored_row in zip(positions, stored_failure_rows, strict=True)
        if stored_row.key == row.key
    }


def _build_failure_record(row: FailureRow) -> dict[str, Any]:
    identifiers = {"element": row.element, "element_index": row.row, "parallel_circuit": row.circuit or None}
    return {**identifiers, "selector": row.selector, "source": row.source, **row.data.to_dict()}


def _build_group_record(group: CcfGroup) -> dict[str, Any]:
    return {"group": group.name, "members": " ".join(map(str, group.members)), **group.data.to_dict()}
