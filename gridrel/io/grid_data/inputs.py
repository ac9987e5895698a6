"""The input reader that all grid analyses share."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from gridrel._core import progress
from gridrel.errors import InputError, Problem, raise_problems
from gridrel.grid.case import GridCase
from gridrel.grid.network.pandapower_calls import copy_net_tables
from gridrel.grid.network.topology import LOAD_TABLES, Net, get_float_column
from gridrel.grid.network.variant import apply_planned_outage, split_keys
from gridrel.grid.outages.resolve import resolve_failures
from gridrel.io.cases import find_case
from gridrel.io.grid_data.candidates import read_candidates
from gridrel.io.grid_data.conditions import read_derating, read_maintenance, read_weather, resolve_utc_offsets
from gridrel.io.grid_data.element_profiles import read_profiles
from gridrel.io.grid_data.failures import read_ccf, read_failures
from gridrel.io.grid_data.profile import read_load_profile
from gridrel.io.grid_data.ratings import apply_rating_table
from gridrel.io.grid_data.scheme_table import read_protection
from gridrel.io.grid_data.stored_tables import get_stored_source
from gridrel.io.grid_data.switching import (
    apply_customer_table,
    apply_switch_table,
    read_damage,
)
from gridrel.io.grids import read_study_case
from gridrel.io.read_context import ColumnMap, open_read_context
from gridrel.io.tables import TableSource
from gridrel.io.text import FilePath
from gridrel.protection.model import Scheme

type TableSources = TableSource | Sequence[TableSource]

# By analysis: the net tables whose rows can fail in it without being components of the topology.
_EXTRA_FAILING_TABLES = {
    "interruptions": ("storage", "switch"),
    "plan": ("storage", "switch"),
    "simulate": ("gen", "sgen", "storage", "switch"),
}


def read_grid_case(
    grid: Net | FilePath,
    *,
    analysis: str = "study",
    failures: TableSources | None = None,
    ccf: TableSource | None = None,
    protection: Scheme | TableSource | None = None,
    load_profile: TableSource | Sequence[float] | None = None,
    profiles: Sequence[TableSource] | None = None,
    maintenance: TableSource | None = None,
    weather: TableSource | None = None,
    derating: TableSource | None = None,
    switches: TableSource | None = None,
    customers: TableSource | None = None,
    damage: TableSource | None = None,
    candidates: TableSource | None = None,
    ratings: TableSource | None = None,
    out_of_service: Iterable[str] | str = (),
    in_service: Iterable[str] | str = (),
    encoding: str | None = None,
    columns: ColumnMap | None = None,
    skip_absent: bool = False,
    load_scale: float = 1.0,
    mission_time_hours: float | None = None,
    injections_fail: bool = False,
) -> GridCase:
    """Read a grid and its tables. Every file is read even if another is invalid, to report all problems.

    `analysis` is a command name. It selects the elements that can fail, and the tables of a case directory
    that are defaults. Unless `profiles` is None, the net's own series are read too. For `injections_fail`,
    see `resolve_failures`. With `out_of_service` or `in_service`, the case is the grid during that work, and
    has an `intact` case.
    """
    problems: list[Problem] = []

    def try_read[T](read: Callable[..., T], source: Any, *arguments: Any, **options: Any) -> T | None:
        try:
            return None if source is None else read(source, *arguments, **options)
        except InputError as error:
            problems.extend(error.problems)
            return None

    with open_read_context(encoding, columns) as context:
        grid_file = read_study_case(grid)
        net = _copy_with_load_scale(grid_file.net, load_scale)
        case_directory = None if grid is grid_file.net else find_case(grid, "study")
        case_tables = case_directory.tables if case_directory else {}

        def read_table[T](read: Callable[..., T], source: Any, key: str, *used_by: str) -> T | None:
            if source is None and analysis in (used_by or (analysis,)):
                source = case_tables.get(key) or try_read(get_stored_source, net, key)
            return try_read(read, source, net)

        context.grid_labels = _collect_labels(net)
        tables = [
            try_read(read_failures, source, net)
            for source in to_source_list(grid_file.failures if failures is None else failures)
        ]
        resolve = partial(
            resolve_failures,
            failures=[table for table in tables if table is not None],
            ccf=try_read(read_ccf, grid_file.ccf if ccf is None else ccf),
            mission_time_hours=mission_time_hours,
            extra_tables=_EXTRA_FAILING_TABLES.get(analysis, ()),
            injections_fail=injections_fail or analysis == "simulate",
            skip_absent=skip_absent,
        )
        resolved = try_read(resolve, net)
        read_table(apply_rating_table, ratings, "ratings")
        schemes = read_table(read_protection, protection, "protection")
        profile = try_read(read_load_profile, load_profile)
        series = try_read(read_profiles, profiles, net, load_scale)
        periods = read_table(read_maintenance, maintenance, "maintenance", "simulate")
        exposures = read_table(read_weather, weather, "weather", "simulate")
        derated_states = read_table(read_derating, derating, "derating", "simulate")
        type_rows = read_table(apply_switch_table, switches, "switches", "plan", "interruptions", "simulate")
        read_table(apply_customer_table, customers, "customers", "plan", "interruptions", "simulate")
        damage_functions = read_table(read_damage, damage, "damage", "plan", "interruptions")
        candidate_rows = read_table(
            partial(read_candidates, names_are_elements=analysis != "plan"),
            candidates,
            "candidates",
            "plan",
            "interruptions",
        )
    raise_problems([*context.check_column_mapping(), *problems])
    progress.stop_if_cancelled()
    assert resolved
    topology, events = resolved
    case = GridCase(
        name=str(grid.get("name") or "") if grid is grid_file.net else Path(grid).name,
        net=net,
        topology=topology,
        events=replace(events, warnings=(*(context.warnings or ()), *events.warnings)),
        protection=schemes,
        load_profile=profile,
        profiles=series,
        maintenance=resolve_utc_offsets(periods or (), series, profile),
        weather=exposures or (),
        derating=derated_states or (),
        type_rows=type_rows or (),
        damage=damage_functions,
        candidates=candidate_rows,
        reader_warnings=tuple(context.warnings or ()),
    )
    keys_out, keys_in = split_keys(out_of_service), split_keys(in_service)
    if not keys_out and not keys_in:
        return case
    net, outage_warnings = apply_planned_outage(net, keys_out, keys_in)
    topology, events = resolve(net)
    reader_warnings = (*case.reader_warnings, *outage_warnings)
    # That the failure data of these elements have no effect needs no warning.
    event_warnings = [
        warning
        for warning in events.warnings
        if not {*getattr(warning, "elements", ())} <= {*keys_out} or not getattr(warning, "elements", ())
    ]
    return replace(
        case,
        net=net,
        topology=topology,
        events=replace(events, warnings=(*reader_warnings, *event_warnings)),
        reader_warnings=reader_warnings,
        out_of_service=keys_out,
        in_service=keys_in,
        intact=case,
    )


def to_source_list(sources: TableSources | None) -> list[Any]:
    if sources is None:
        return []
    return list(sources) if isinstance(sources, list | tuple) else [sources]


def _copy_with_load_scale(net: Net, load_scale: float) -> Net:
    net_copy = copy_net_tables(net)
    for name in LOAD_TABLES if load_scale != 1 else ():
        net_copy[name]["scaling"] = get_float_column(net_copy[name], "scaling", 1.0) * load_scale
    return net_copy


def _collect_labels(net: Net) -> set[str]:
    return {
        label
        for table in net.values()
        if isinstance(table, pd.DataFrame) and len(table)
        for column in table.columns.intersection(["name", "type", "area", "zone"])
        for label in table[column].tolist()
        if isinstance(label, str)
    }
