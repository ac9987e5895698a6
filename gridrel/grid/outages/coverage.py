"""Determine which components each failure row covers, and warn of rows that cover none."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cache
from itertools import groupby
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from gridrel._core.options import format_option, is_option_available
from gridrel._core.text import format_name_list
from gridrel.errors import CodedWarning
from gridrel.grid.network.topology import (
    SOURCE_TABLES,
    Component,
    Topology,
    get_float_column,
    get_in_service_rows,
)
from gridrel.grid.outages.ccf import CcfGroup
from gridrel.grid.outages.rows import KIND_TABLES, ElementIndex, FailureData
from gridrel.grid.outages.table import FailureRow, merge_failure_data


def collect_source_overrides(elements: ElementIndex, rows: list[FailureRow]) -> dict[tuple[str, int], bool]:
    """Return the `source` flag that `rows` set, by (table, index)."""
    return {
        (table, index): row.source
        for row in rows
        if row.source is not None
        for table in SOURCE_TABLES
        if row.row is None or row.element == table
        for index in (row.select_indices(elements, table) if row.row is None else [row.row])
    }


def resolve_component_data(
    elements: ElementIndex, components: Sequence[Component], rows: list[FailureRow]
) -> NDArray[np.float64]:
    """Return an array with one `FailureData` row per component.

    All `components` belong to one table, and `rows` are sorted by ascending precedence.
    """
    table = components[0].element
    indices = np.fromiter(map(attrgetter("row"), components), np.int64)
    circuits = np.fromiter(map(attrgetter("circuit"), components), np.int64)
    order = np.argsort(indices, kind="stable")
    sorted_indices = indices[order]
    # Each component has the code of the rows that cover it so far.
    codes, row_numbers_by_code = np.zeros(len(components), np.int64), [tuple[int, ...]()]
    for number, row in enumerate(rows):
        if row.row is not None and row.element == table:
            covered = order[slice(*sorted_indices.searchsorted((row.row, row.row + 1)))]
        elif row.row is None and (selected := row.select_indices(elements, table)):
            covered = np.flatnonzero(np.isin(indices, list(selected)))
            if row.element != table:
                covered = covered[
                    [_is_covered_by_default(row, components[i], selected) for i in covered.tolist()]
                ]
        else:
            continue
        if row.circuit:
            covered = covered[circuits[covered] == row.circuit]
        previous = codes[covered]
        for code in set(previous.tolist()):
            codes[covered[previous == code]] = len(row_numbers_by_code)
            row_numbers_by_code.append((*row_numbers_by_code[code], number))

    @cache
    def merge_rows(row_numbers: tuple[int, ...]) -> FailureData:
        if not row_numbers:
            return FailureData()
        data = rows[row_numbers[-1]].data
        if data.gamma_shape > 0 and np.isnan(data.uncertainty_group):
            # All components of the row share its uncertainty. Negative groups cannot collide with the user's.
            data = data._replace(uncertainty_group=-1.0 - row_numbers[-1])
        return merge_failure_data(merge_rows(row_numbers[:-1]), data)

    used_codes, inverse = np.unique(codes, return_inverse=True)
    return np.array([merge_rows(row_numbers_by_code[code]) for code in used_codes.tolist()])[inverse]


def find_failing_injections(
    elements: ElementIndex, topology: Topology, rows: list[FailureRow], groups: Iterable[CcfGroup]
) -> frozenset[tuple[str, int]]:
    """Return the DC lines and non-source units that have failure data or belong to a common-cause group."""
    failing = set()
    members = {member[:2] for group in groups for member in group.members}
    for table in ("gen", "sgen", "dcline"):
        units = get_in_service_rows(elements.net, table)
        has_power = np.fmax(get_float_column(units, "max_p_mw"), get_float_column(units, "p_mw", 0.0)) > 0
        has_power |= table == "dcline"
        candidates = [Component(table, index, 1, ()) for index in units.index[has_power].tolist()]
        candidates = [candidate for candidate in candidates if candidate.name not in topology.position]
        if not candidates:
            continue
        data = resolve_component_data(elements, candidates, rows)
        failing |= {
            (table, candidate.row)
            for candidate, values in zip(candidates, data, strict=True)
            if _can_fail(FailureData(*values)) or (table, candidate.row) in members
        }
    return frozenset(failing)


def generate_unused_row_warnings(
    elements: ElementIndex,
    topology: Topology,
    others: Sequence[Component],
    rows: list[FailureRow],
    groups: Iterable[CcfGroup],
) -> Iterator[CodedWarning]:
    """Yield one warning per reason for the failure rows and group members that cover no component."""
    components = [*topology.components, *others]
    covered = {(component.element, component.row) for component in components}
    failing_rows = [row for row in rows if _can_fail(row.data)]
    unused = {(row.element, row.row) for row in failing_rows if row.row is not None} - covered
    unused |= {
        member[:2] for group in groups for member in group.members if str(member) not in topology.position
    }
    unused -= {(row.element, row.row) for row in rows if row.source is False}
    names_by_reason = defaultdict(list)
    for row in (row for row in failing_rows if row.row is None):
        is_used = any(
            _is_covered_by_default(row, component, indices)
            for table, members in groupby(components, attrgetter("element"))
            if (indices := row.select_indices(elements, table))
            for component in members
        )
        if row.element in ("sgen", "generator"):  # Such a row also targets wind and PV units.
            units = get_in_service_rows(elements.net, "sgen")
            generating_indices = units.index[get_float_column(units, "p_mw", 0.0) > 0].tolist()
            if (
                uncovered_units := {
                    ("sgen", index)
                    for index in generating_indices
                    if index in row.select_indices(elements, "sgen")
                }
                - covered
            ):
                unused, is_used = unused | uncovered_units, True
        if not is_used:
            names_by_reason[f"the study has no such element.{_list_selector_values(elements, row)}"].append(
                row.subject
            )
    in_service_indices = {
        table: set(get_in_service_rows(elements.net, table).index) for table in {table for table, _ in unused}
    }
    for table, index in sorted(unused):
        names_by_reason[
            _explain_unused_element(elements, table, index, index in in_service_indices[table])
        ].append(f"{table}:{index}")
    for reason, names in names_by_reason.items():
        message = f"The failure data for {format_name_list(names)} have no effect, because {reason}"
        yield CodedWarning(
            "failure_data_without_effect", message, [name for name in names if " " not in name]
        )


def _list_selector_values(elements: ElementIndex, row: FailureRow) -> str:
    """Return a sentence for each column of `row.selector`, with the values that the grid has in it."""
    tables = [table for table in KIND_TABLES.get(row.element, (row.element,)) if table in elements.net]
    sentences = []
    for column, _ in row.selector:
        values = {value for table in tables for value in elements.group_indices(table, column) if value}
        sentences.append(
            f" The grid's {column} is {format_name_list(sorted(values)) if values else 'blank'}."
        )
    return "".join(sentences)


def _is_covered_by_default(row: FailureRow, component: Component, indices: Collection[int]) -> bool:
    if component.row not in indices or (row.element == "unit" and not component.is_source):
        return False
    # A line that was converted to an impedance has no length.
    return (
        row.element != "line"
        or component.element == "line"
        or not any("_km" in name for name in row.data.to_dict())
    )


def _can_fail(data: FailureData) -> bool:
    return any(
        value > 0
        for name, value in data.to_dict().items()
        if "rate" in name or name in ("probability", "weibull_shape")
    )


def _explain_unused_element(elements: ElementIndex, table: str, index: int, is_in_service: bool) -> str:
    """Return the reason why element `index` of `table` is not a component of the topology."""
    if table == "switch" and elements.net[table].at[index, "et"] != "b":
        return "only switches between two buses can fail. Add their failure rate to the line or transformer."
    if not is_in_service:
        return "they are open." if table == "switch" else "they are out of service."
    if table == "dcline":
        hint = (
            f" It does under {format_option('check', 'contingency')}." if is_option_available("check") else ""
        )
        return f"a DC line carries no supply here.{hint}"
    if table == "storage":
        return "storage supplies no load here. It fails only in a simulation or an island."
    if (
        table not in SOURCE_TABLES
        or not elements.net["bus"].at[elements.net[table].at[index, "bus"], "in_service"]
    ):
        return "their bus is out of service."
    hint = "only sources can fail here. To make a unit a source, set source to true in the failure table."
    if is_option_available("check"):
        hint += f" Wind and PV fail under {format_option('check', 'contingency')}."
    return hint
