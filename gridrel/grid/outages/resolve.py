"""Resolve a net and its failure tables to the components and basic events of a study."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from operator import attrgetter

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridrel._core.gc import pause_garbage_collection
from gridrel._core.text import format_name_list
from gridrel.errors import CodedWarning, InputError, Problem, raise_problems
from gridrel.grid.network.topology import (
    Component,
    Net,
    Topology,
    build_topology,
    get_float_column,
)
from gridrel.grid.outages.asset_classes import UNKNOWN_LENGTH_KM
from gridrel.grid.outages.ccf import CcfGroup, add_group_events, generate_group_warnings, read_groups
from gridrel.grid.outages.coverage import (
    collect_source_overrides,
    find_failing_injections,
    generate_unused_row_warnings,
    resolve_component_data,
)
from gridrel.grid.outages.defaults import get_built_in_data
from gridrel.grid.outages.distributions import calculate_weibull_hazard
from gridrel.grid.outages.events import Events
from gridrel.grid.outages.inputs import FailureInputs
from gridrel.grid.outages.rows import (
    ElementIndex,
    FailureData,
    check_repair_time,
    convert_probability_to_rate,
    convert_rate_to_probability,
    locate_problems,
)
from gridrel.grid.outages.storage import CCF_TABLE, FAILURE_TABLE, read_stored_rows
from gridrel.grid.outages.table import (
    FailureRow,
    add_skip_absent_hint,
    find_ambiguous_classes,
    find_duplicate_rows,
    generate_overridden_default_warnings,
    read_rows,
    sort_by_precedence,
)


@pause_garbage_collection()
def resolve_failures(
    net: Net,
    failures: pd.DataFrame | Sequence[pd.DataFrame] | None = None,
    ccf: pd.DataFrame | None = None,
    *,
    mission_time_hours: float | None = None,
    extra_tables: Collection[str] = (),
    injections_fail: bool = False,
    skip_absent: bool = False,
) -> tuple[Topology, Events]:
    """Return the topology and its basic events. `failures` and `ccf` override the tables stored on `net`.

    `extra_tables` names tables, such as "switch", in which the analysis can fail every row. Rows that are not
    components of the topology are returned in `Events.non_component_events`. If `injections_fail`, DC lines
    and non-source units, such as wind and PV, become components if they have failure data.
    """
    if mission_time_hours is not None and not 0 < mission_time_hours < math.inf:
        raise InputError(f"The mission time is {mission_time_hours:g} hours. It must be finite and above 0.")
    elements = ElementIndex(net)
    problems: list[Problem] = []
    warnings: list[str] = []
    stored_failure_rows = read_rows(read_stored_rows(net, FAILURE_TABLE), elements, problems, warnings)
    input_rows = _read_input_rows(failures, elements, problems, warnings, skip_absent)
    rows, problems = sort_by_precedence(stored_failure_rows, input_rows), add_skip_absent_hint(problems)
    groups = read_groups(read_stored_rows(net, CCF_TABLE), elements, problems) | read_groups(
        ccf, elements, problems
    )
    problems += [
        *find_ambiguous_classes(stored_failure_rows, elements),
        *find_ambiguous_classes(input_rows, elements),
    ]
    problems += dict.fromkeys(_find_missing_repair_times([*rows, *groups.values()], mission_time_hours))
    inputs = FailureInputs(rows, list(groups.values()), mission_time_hours, extra_tables, injections_fail)
    topology, events = resolve_inputs(elements, inputs, problems)
    warnings += events.warnings
    if ccf is not None and ccf.empty:
        warnings.append(CodedWarning("empty_ccf_table", "The common-cause table holds no groups."))
    warnings += generate_overridden_default_warnings(stored_failure_rows, input_rows, elements)
    extra_components = _list_extra_components(net, topology, extra_tables)
    warnings += generate_unused_row_warnings(elements, topology, extra_components, rows, groups.values())
    warnings += generate_group_warnings(groups.values(), topology)
    return topology, replace(events, warnings=tuple(warnings))


def resolve_inputs(
    elements: ElementIndex, inputs: FailureInputs, earlier_problems: Sequence[Problem] = ()
) -> tuple[Topology, Events]:
    """Return the topology and events of `elements.net`. Raise `earlier_problems` with those found here."""
    rows, groups, mission_time_hours, extra_tables, injections_fail = inputs
    net, problems, warnings = elements.net, list(earlier_problems), list[str]()
    try:
        overrides = collect_source_overrides(elements, rows)
        topology = build_topology(net, overrides)
        if injections_fail and (units := find_failing_injections(elements, topology, rows, groups)):
            topology = build_topology(net, overrides, failing_units=units)
    except InputError as error:
        raise InputError(*problems, *error.problems) from None
    events = _build_component_events(
        elements, topology.components, rows, mission_time_hours, problems, warnings
    )
    if extra_tables:
        extra_components = _list_extra_components(net, topology, extra_tables)
        extra_events = _build_component_events(
            elements, extra_components, rows, mission_time_hours, problems, []
        )
        events = replace(
            events, non_component_events=replace(extra_events, members=((),) * len(extra_components))
        )
    raise_problems(problems)
    events = add_group_events(events, groups, mission_time_hours)
    return topology, replace(events, warnings=tuple(warnings), inputs=inputs)


def _read_input_rows(
    failures: pd.DataFrame | Sequence[pd.DataFrame] | None,
    elements: ElementIndex,
    problems: list[Problem],
    warnings: list[str],
    skip_absent: bool,
) -> list[FailureRow]:
    """Read the rows of all failure tables.

    One table may add a cost or a temporary rate to another's element, but not a second failure measure.
    """
    tables = [] if failures is None else [failures] if isinstance(failures, pd.DataFrame) else failures
    input_rows: list[FailureRow] = []
    for number, table in enumerate(tables, 1):
        rows = read_rows(table, elements, problems, warnings, skip_absent=skip_absent)
        if not rows:
            table_label = (
                f"Failure table {number} of {len(tables)}" if len(tables) > 1 else "The failure table"
            )
            warnings.append(CodedWarning("empty_failure_table", f"{table_label} holds no failure data."))
        input_rows += rows
    problems += [
        problem
        for problem in find_duplicate_rows(row for row in input_rows if row.data.measure)
        if problem not in problems
    ]
    return input_rows


def _find_missing_repair_times(
    rows: Iterable[FailureRow | CcfGroup], mission_time_hours: float | None
) -> Iterator[Problem]:
    for row in rows:
        try:
            check_repair_time(row.data, mission_time_hours)
        except InputError as error:
            yield from locate_problems(error, row.where)


def _list_extra_components(net: Net, topology: Topology, tables: Collection[str]) -> list[Component]:
    present = {component[:2] for component in topology.components if component.element in tables}
    return [
        Component(table, row, 1, ())
        for table in tables
        for row in sorted(net[table].index.tolist())
        if (table, row) not in present
    ]


def _has_bus_data(elements: ElementIndex, buses: list[int], rows: list[FailureRow]) -> NDArray[np.bool_]:
    """Return whether `rows` give each bus a failure rate or probability, which then covers its switchgear."""
    unique_buses, inverse = np.unique(buses, return_inverse=True)
    data = resolve_component_data(
        elements, [Component("bus", bus, 1, ()) for bus in unique_buses.tolist()], rows
    )
    columns = [index for index, name in enumerate(FailureData._fields) if FailureData(**{name: 0.0}).measure]
    return np.asarray(~np.isnan(data[:, columns]).all(axis=1))[inverse]


def _build_component_events(
    elements: ElementIndex,
    components: Sequence[Component],
    rows: list[FailureRow],
    mission_time_hours: float | None,
    problems: list[Problem],
    warnings: list[str],
) -> Events:
    """Return the independent failure event of each component, from `rows` or else from the built-in data."""
    net, count = elements.net, len(components)
    input_values = np.full((count, len(FailureData._fields)), np.nan)
    default_rate, default_hours, length_km, file_length, age_years = np.full((5, count), np.nan)
    start = 0
    for table, group in groupby(components, attrgetter("element")):
        members = list(group)
        indices = np.fromiter(map(attrgetter("row"), members), np.int64)
        block = slice(start, start := start + len(indices))
        unique_positions = np.flatnonzero(~net[table].index.duplicated())
        positions = unique_positions[net[table].index[unique_positions].get_indexer(indices)]
        input_values[block] = resolve_component_data(elements, members, rows)
        default_rate[block], default_hours[block] = (
            values[positions] for values in get_built_in_data(net, table)
        )
        if table == "switch":
            default_rate[block] *= ~_has_bus_data(
                elements, net[table]["bus"].to_numpy()[positions].tolist(), rows
            )
        length_km[block] = get_float_column(net[table], "length_km")[positions]
        file_length[block] = get_float_column(net[table], "file_length")[positions]
        age_years[block] = get_float_column(net[table], "age_years")[positions]
    columns = dict(zip(FailureData._fields, input_values.T, strict=True))
    is_per_km = ~np.isnan([values for name, values in columns.items() if "_km" in name]).all(axis=0)
    for position in np.flatnonzero(is_per_km & ~(np.isfinite(length_km) & (length_km >= 0))).tolist():
        message = (
            f"its length_km is {length_km[position]:g}. Correct that, or give it a failure_rate_per_year."
        )
        problems.append(Problem(message, f"line {components[position].row}"))
    for index in np.flatnonzero(is_per_km & (file_length > 0) & (length_km == UNKNOWN_LENGTH_KM)).tolist():
        message = (
            f"its length is {file_length[index]:g} in a unit that the file does not state. "
            "Set length_km, or give it a failure_rate_per_year."
        )
        problems.append(Problem(message, f"line {components[index].row}"))
    if is_per_km.sum() > 1 and (length_km[is_per_km] == UNKNOWN_LENGTH_KM).all():
        message = (
            "Every line with a failure rate per km is exactly 1 km long, as in a converted grid with no "
            "lengths. Set length_km, or give failure_rate_per_year."
        )
        warnings.append(CodedWarning("placeholder_lengths", message))
    # A row gives each rate either per element or per km, never both.
    active, passive, temporary = (
        np.fmax(columns[f"{mode}_rate_per_year"], columns[f"{mode}_rate_per_km_year"] * length_km)
        for mode in ("failure", "passive", "temporary")
    )
    age_years = np.where(np.isnan(columns["age_years"]), age_years, columns["age_years"])
    is_ageing = ~np.isnan(columns["weibull_shape"])
    if names := [components[index].name for index in np.flatnonzero(is_ageing & ~(age_years >= 0)).tolist()]:
        message = (
            f"weibull_shape needs an age_years of 0 or more for {format_name_list(names)}. "
            "Give it in the failure table, or in a column age_years of the net."
        )
        problems.append(Problem(message))
    hazard = calculate_weibull_hazard(
        columns["weibull_shape"], columns["weibull_scale_years"], age_years.clip(0)
    )
    active = np.where(is_ageing, hazard, active)
    probability = columns["probability"]
    is_direct = ~np.isnan(probability)
    is_default = ~is_direct & np.isnan(active) & np.isnan(passive)
    rate = np.where(is_default, default_rate, np.nansum([active, passive], axis=0))
    hours = np.where(is_default, default_hours, columns["repair_hours"])
    return Events(
        names=tuple(component.name for component in components),
        members=tuple(zip(range(count))),
        probability=np.where(
            is_direct, probability, convert_rate_to_probability(rate, hours, mission_time_hours)
        ),
        rate_per_year=np.where(is_direct, convert_probability_to_rate(probability, hours, None), rate),
        repair_hours=hours,
        passive_rate_per_year=np.nan_to_num(passive),
        temporary_rate_per_year=np.nan_to_num(temporary),
        error_factor=columns["error_factor"].copy(),
        median=np.full(count, np.nan),
        is_default=is_default,
        cost=columns["cost"].copy(),
        gamma_shape=np.where(is_direct, np.nan, columns["gamma_shape"]),
        age_years=age_years,
        uncertainty_group=columns["uncertainty_group"].copy(),
        weibull_shape=columns["weibull_shape"].copy(),
        weibull_scale_years=columns["weibull_scale_years"].copy(),
    )
