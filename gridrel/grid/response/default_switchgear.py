"""Defaults for incomplete grid data: the sources, and assumed breakers, fuses, disconnectors and ties."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gridrel._core.arrays import BoolArray
from gridrel._core.options import format_option
from gridrel._core.text import format_count, format_name_list
from gridrel.errors import CodedWarning, InputError, Problem, raise_problems
from gridrel.grid.case import GridCase
from gridrel.grid.network.roles import Role
from gridrel.grid.network.sources import find_bulk_buses, list_batteries
from gridrel.grid.network.switchgear import Switchgear, SwitchKind, create_switches
from gridrel.grid.network.topology import (
    Net,
    format_element_keys,
    get_bool_column,
    get_float_column,
    get_in_service_rows,
)
from gridrel.grid.network.zones import SwitchGraph, build_switch_graph
from gridrel.grid.outages.asset_classes import classify_assets
from gridrel.grid.response.default_protection import find_missing_breakers, find_missing_fuses
from gridrel.grid.response.options import ResponseOptions


def build_study_graph(case: GridCase, options: ResponseOptions) -> SwitchGraph:
    return build_switch_graph(case.net, case.topology, case.switchgear, _assign_source_roles(case, options))


def complete_switchgear(
    case: GridCase, options: ResponseOptions, *, places_devices: bool = False
) -> tuple[GridCase, SwitchGraph, list[CodedWarning]]:
    """Return the case with assumed switches added, their graph, and the warnings.

    Missing breakers and fuses are added unless `options.assume` has "complete". With
    `places_devices`, rows of the switch table and out-of-service lines may be meant for candidate devices.
    """
    graph, assume = build_study_graph(case, options), options.assume
    added, tie_lines, warnings = [], {}, list[CodedWarning]()
    _check_sources(graph)
    if "complete" not in assume or "breakers" in assume:
        needs_breaker = find_missing_breakers(case.net, graph, on_all_meshed_branches="breakers" in assume)
        needs_breaker |= _find_island_terminals(case, options, graph)
        added.append(create_terminal_switches("breaker", graph, needs_breaker, SwitchKind.BREAKER))
        location = "at feeder heads and at the ends of meshed branches"
        reason = "Some branches have no breaker (type CB in net.switch). So"
        warnings += _warn_assumed_switches(added[-1], "breaker", reason, location)
        if "complete" not in assume:
            needs_fuse = find_missing_fuses(case.net, graph) & ~needs_breaker
            added.append(create_terminal_switches("fuse", graph, needs_fuse, SwitchKind.FUSE))
            reason = "Some distribution transformers have no fuse. So"
            warnings += _warn_assumed_switches(added[-1], "fuse", reason, "on their supply side")
    if "disconnectors" in assume:
        has_no_switch = (np.diff(graph.chain_indptr) == 0) & (graph.table[graph.terminal_branch] == "line")
        added.append(create_terminal_switches("disconnector", graph, has_no_switch, SwitchKind.PLAIN))
        warnings += _warn_assumed_switches(
            added[-1], "disconnector", "As asked", "at line ends with no switch"
        )
    lines = case.net["line"]
    out_of_service = lines.index[~get_bool_column(lines, "in_service", True)].sort_values().tolist()
    planned = {key.partition("#")[0] for key in case.out_of_service}
    out_of_service = [row for row in out_of_service if f"line:{row}" not in planned]
    if "ties" in assume:
        added.append(create_line_ties(case.net, out_of_service))
        tie_lines = dict(zip(added[-1].name, out_of_service, strict=True))
        warnings += _warn_assumed_switches(added[-1], "tie", "As asked", "for the lines out of service")
    elif (
        out_of_service and options.transfer != "none" and not (places_devices and case.candidates is not None)
    ):
        names = [f"line:{index}" for index in out_of_service]
        message = (
            f"Lines out of service restore no load: {format_name_list(names)}. "
            f"If they are ties, add {format_option('assume', 'ties')}."
        )
        warnings.append(CodedWarning("lines_out_of_service", message, names))
    types = {
        "",
        *(switch_type for switches in added for switch_type in _infer_switch_types(switches).tolist()),
    }
    types |= {"cb", "fuse", "ds", "lbs"} if places_devices else set()
    raise_problems(
        Problem(f"the grid has no switch of type {row.type!r}. Remove the row.", row.location)
        for row in case.type_rows
        if not row.is_used and row.type not in types
    )
    if any(len(switches.name) for switches in added):
        switchgear = case.switchgear
        for switches in added:
            switchgear = switchgear.concatenate(apply_type_parameters(case, switches))
        case = replace(case, switchgear_override=switchgear, tie_lines=tie_lines)
        graph = build_study_graph(case, options)
    return case, graph, warnings


def _find_island_terminals(case: GridCase, options: ResponseOptions, graph: SwitchGraph) -> BoolArray:
    """Return, by terminal of a grid without switches, whether it alone connects an embedded unit's bus.

    Without a breaker there, the unit would be inside every faulted section, and could form no island.
    """
    if len(case.switchgear.name):
        return np.zeros(len(graph.terminal_bus), bool)
    units = [(table, row) for table, row, _, _ in list_batteries(case.net, options.islanding, True)]
    units += [
        (unit.element, unit.row)
        for node, unit in enumerate(case.topology.components)
        if unit.is_source
        and graph.role[node] == Role.ABSENT
        and get_bool_column(case.net[unit.element].loc[[unit.row]], "grid_forming", options.islanding)[0]
    ]
    buses = [case.net[table].at[row, "bus"] for table, row in units]
    is_only_terminal = np.bincount(graph.terminal_bus)[graph.terminal_bus] == 1
    return np.asarray(is_only_terminal & np.isin(case.topology.bus_ids[graph.terminal_bus], buses))


def apply_type_parameters(case: GridCase, switches: Switchgear) -> Switchgear:
    """Return `switches`, which are not in the net, with the switch table's parameters for their types."""
    types = _infer_switch_types(switches)
    for row in reversed(case.type_rows):
        is_match = (types == row.type) | (row.type == "")
        switches = switches._replace(
            **{
                key: np.where(is_match, value, getattr(switches, key))
                for key, value in row.parameters.items()
            }
        )
    return switches


def _infer_switch_types(switches: Switchgear) -> NDArray[np.str_]:
    kinds = [switches.kind == SwitchKind.BREAKER, switches.kind == SwitchKind.FUSE, switches.is_closed]
    return np.select(kinds, ["cb", "fuse", "ds"], "lbs")


def create_terminal_switches(
    prefix: str, graph: SwitchGraph, is_selected: BoolArray, kind: SwitchKind
) -> Switchgear:
    """Create a switch at each selected terminal. The parallel circuits of a branch share one."""
    return create_switches(
        prefix,
        list(dict.fromkeys(map(graph.get_terminal_location, np.flatnonzero(is_selected).tolist()))),
        kind,
    )


def create_line_ties(net: Net, lines: Sequence[int]) -> Switchgear:
    """Create an open tie between the end buses of each of `lines`."""
    ends = net["line"].loc[list(lines), ["to_bus", "from_bus"]].to_numpy(np.int64).tolist()
    ties = create_switches(
        "tie", [("bus", far, near) for far, near in ends], SwitchKind.PLAIN, is_closed=False
    )
    return ties._replace(name=np.array([f"tie:line:{index}" for index in lines], object))


def has_unit_sources(case: GridCase, options: ResponseOptions) -> bool:
    """Return whether every dispatchable unit is a source, which it is in a grid with no external grid.

    Which unit is the slack matters only to a load flow. With `islanding`, none needs to be.
    """
    has_slack = (
        len(get_in_service_rows(case.net, "ext_grid"))
        or get_bool_column(get_in_service_rows(case.net, "gen"), "slack", False).any()
    )
    return bool(options.islanding or has_slack) and not _find_external_grids(case.net)


def _find_external_grids(net: Net) -> set[str]:
    rows = net["ext_grid"]
    is_external = (classify_assets(net, "ext_grid") == "external_grid") & get_bool_column(
        rows, "in_service", True
    )
    return set(format_element_keys("ext_grid", rows[is_external]))


def _assign_source_roles(case: GridCase, options: ResponseOptions) -> dict[str, Role]:
    """Return the role of each external grid, slack and bulk unit, by key. The other units are embedded."""
    net, external_grids = case.net, _find_external_grids(case.net)
    sources = {component.name: component for component in case.topology.components if component.is_source}
    generators = get_in_service_rows(net, "gen")
    keys = {key for key, component in sources.items() if component.element == "ext_grid"}
    keys.update(format_element_keys("gen", generators[get_bool_column(generators, "slack", False)]))
    if has_unit_sources(case, options):
        keys.update(sources)
    elif sources.keys() - keys:
        is_bulk = find_bulk_buses(net, case.topology)
        for table in ("gen", "sgen"):
            rows = get_in_service_rows(net, table)
            is_running = get_bool_column(rows, "grid_forming", options.islanding) & (
                get_float_column(rows, "start_probability", 1.0) == 1
            )
            running = sources.keys() & format_element_keys(table, rows[is_running])
            keys.update(key for key in running if is_bulk[sources[key].buses[0]])
    return {key: Role.SOURCE if key in external_grids else Role.GENERATOR for key in sources.keys() & keys}


def _check_sources(graph: SwitchGraph) -> None:
    """Raise `InputError` if the grid has no source."""
    if not len(graph.supply_order):
        raise InputError("The grid has no source. Add an ext_grid, or make a gen the slack.")


def _warn_assumed_switches(
    switches: Switchgear, noun: str, reason: str, location: str
) -> Iterator[CodedWarning]:
    if count := len(switches.name):
        comma = "," if reason == "As asked" else ""
        message = (
            f"{reason}{comma} {format_count(count, noun)} "
            f"{'is' if count == 1 else 'are'} assumed {location}: "
            f"{format_name_list(switches.name.tolist())}."
        )
        yield CodedWarning(f"assumed_{noun}s", message, switches.name)
