"""The AC load flow of the intact grid, and the buses and branches that violate their limits."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandapower as pp

from gridrel._core.arrays import BoolArray, FloatArray, IntArray, to_int_array
from gridrel._core.graphs import label_components
from gridrel._core.options import format_option, is_option_available
from gridrel._core.text import format_name_list
from gridrel.errors import CodedWarning, InputError
from gridrel.grid.network.pandapower_calls import copy_net_tables
from gridrel.grid.network.ratings import (
    check_nominal_voltages,
    find_unrated_branches,
    get_end_voltages_kv,
    get_loading_limits_percent,
    get_rated_currents_ka,
    get_switch_ratings_ka,
    get_voltage_limits,
    is_power_rating,
    warn_unchecked_ratings,
)
from gridrel.grid.network.topology import (
    BRANCH_ENDS,
    Component,
    Net,
    Topology,
    get_bool_column,
    get_float_column,
    get_in_service_rows,
)
from gridrel.grid.powerflow.controllers import (
    POSITION_COLUMNS,
    find_regulated_elements,
    isolate_regulators,
    warn_ignored_controllers,
)
from gridrel.grid.powerflow.net_options import apply_unit_limits, should_enforce_q_limits
from gridrel.grid.powerflow.reactive import (
    MIRRORED_WARNING,
    find_voltage_sharing_units,
    get_voltage_set_points,
)
from gridrel.grid.powerflow.redispatch import redispatch_sources
from gridrel.grid.powerflow.start_up import run_load_flow

# Rounding must not decide a case that is exactly at its limit.
_LIMIT_TOLERANCE = 1e-9
_SET_POINT_TOLERANCE_PU = 1e-6


class Rejection(NamedTuple):
    """A limit violation of one component."""

    component: str
    reason: str
    value: float
    limit: float


class PreparedNet(NamedTuple):
    """A copy of a net, with unit limits applied and taps and shunts at their controlled positions."""

    net: Net
    q_limits: bool
    warnings: tuple[CodedWarning, ...]


@dataclass(frozen=True, kw_only=True)
class OperatingPoint:
    """The solved intact grid, with its voltage limits and limit violations."""

    # As in `PreparedNet`.
    net: Net
    # By bus position. The voltage is NaN on an island without a source.
    vm_pu: FloatArray
    min_vm_pu: FloatArray
    max_vm_pu: FloatArray
    # By component position.
    rejections: dict[int, Rejection]
    unrated: int
    warnings: tuple[str, ...]


def solve_operating_point(
    net: Net,
    topology: Topology,
    *,
    q_limits: bool,
    voltage_band: float | None,
    max_loading_percent: float | None,
) -> OperatingPoint:
    """Solve the intact grid and find its limit violations.

    If `max_loading_percent` is None, each branch's limit is its own column value, or else 100 %.
    """
    check_nominal_voltages(net)
    low, high = get_voltage_limits(net, topology, voltage_band)
    prepared, unrated = prepare_net(net, topology, q_limits), find_unrated_branches(net, topology)
    solved, warnings = solve_intact_grid(prepared.net, topology, prepared.q_limits, _format_advice(q_limits))
    vm_pu, is_at_set_point = np.full(len(low), np.nan), np.zeros(len(low), bool)
    loading = limit = np.full(len(topology.components), np.nan)
    if _has_slack(solved, topology):
        vm_pu = solved["res_bus"]["vm_pu"].loc[topology.bus_ids].to_numpy(float)
        (loading, limit), is_at_set_point = (
            calculate_branch_loading(solved, topology, max_loading_percent),
            _find_set_point_buses(solved, topology),
        )

    rejections = {}
    for reason, is_outside, values, limits in (
        ("undervoltage", (vm_pu < low - _LIMIT_TOLERANCE) & ~is_at_set_point, vm_pu, low),
        ("overvoltage", (vm_pu > high + _LIMIT_TOLERANCE) & ~is_at_set_point, vm_pu, high),
        ("overload", loading > limit * (1 + _LIMIT_TOLERANCE), loading, limit),
    ):
        for position in np.flatnonzero(is_outside).tolist():
            rejections[position] = Rejection(
                topology.names[position], reason, float(values[position]), float(limits[position])
            )
    return OperatingPoint(
        net=prepared.net,
        vm_pu=vm_pu,
        min_vm_pu=low,
        max_vm_pu=high,
        rejections=dict(sorted(rejections.items())),
        unrated=len(unrated),
        warnings=(*warn_unchecked_ratings(net, unrated), *warnings, *prepared.warnings),
    )


def solve_intact_grid(
    net: Net, topology: Topology, q_limits: bool, advice: str = ""
) -> tuple[Net, list[CodedWarning]]:
    """Return a solved copy of `net`, redispatched if its own dispatch has no load flow, and the warnings.

    A grid without any source is returned unsolved. `advice` is appended to the error if nothing converges.
    """
    solved, warnings = _copy_for_load_flow(net, topology, q_limits)
    if not _has_slack(solved, topology) or run_load_flow(solved, topology, q_limits):
        return solved, warnings
    original_set_points = get_voltage_set_points(solved)
    if not redispatch_sources(solved, topology, q_limits):
        raise InputError(
            "The load flow of the operating point does not converge, from any starting point or dispatch "
            f"that was tried. Check the grid with pandapower.diagnostic{advice}."
        )
    message = (
        "The load flow does not converge with the file's dispatch, so that is taken as a placeholder. The "
        "sources were redispatched within their limits, to cover demand and losses and to relieve the "
        "branches. Voltages and loadings are those of the new dispatch."
    )
    if not get_voltage_set_points(solved).equals(original_set_points):
        message += " The voltage set points had to be raised too, within their buses' limits."
    return solved, [*warnings, CodedWarning("dispatch_replaced", message)]


def prepare_net(net: Net, topology: Topology, q_limits: bool, run_controllers: bool = True) -> PreparedNet:
    """Return the initial net of every check. A load flow is run only if `net` has controllers."""
    prepared, q_limits = copy_net_tables(net), should_enforce_q_limits(net, q_limits)
    apply_unit_limits(prepared, q_limits)
    warnings = list(warn_ignored_controllers(net))
    if run_controllers and (regulated := find_regulated_elements(net)):
        solved, _ = _copy_for_load_flow(prepared, topology, q_limits)
        isolate_regulators(solved)
        if _has_slack(solved, topology) and run_load_flow(solved, topology, q_limits, run_control=True):
            for table, column in POSITION_COLUMNS.items():
                prepared[table][column] = solved[table][column]
        else:
            names = [f"{table}:{row}" for table, row in sorted(regulated)]
            message = (
                f"The controllers of {format_name_list(names)} do not settle at the operating point, "
                "so their taps "
                "and steps start as the net has them."
            )
            warnings.append(CodedWarning("controllers_unsettled", message, names))
    return PreparedNet(prepared, q_limits, tuple(warnings))


def _copy_for_load_flow(net: Net, topology: Topology, q_limits: bool) -> tuple[Net, list[CodedWarning]]:
    """Return a copy of `net` with a slack in each island and pooled reactive limits, and the warnings."""
    net_copy = copy_net_tables(net)
    warnings = list(_add_missing_slacks(net_copy, topology))
    if q_limits:
        warnings += _pool_reactive_limits(net_copy, topology)
    return net_copy, warnings


def _format_advice(q_limits: bool) -> str:
    advice = ""
    if q_limits:
        advice += f", or leave out {format_option('q_limits')}"
    if is_option_available("check"):
        advice += (
            f". {format_option('check', 'contingency')} sheds the load that the grid cannot carry, and "
            f"{format_option('check', 'none')} needs no load flow"
        )
    return advice


def _has_slack(net: Net, topology: Topology) -> bool:
    return bool(np.isin(_get_slack_buses(net), topology.bus_ids).any())


def _get_slack_buses(net: Net) -> IntArray:
    generators = get_in_service_rows(net, "gen")
    slacks = (get_in_service_rows(net, "ext_grid"), generators[get_bool_column(generators, "slack", False)])
    return np.concatenate([get_float_column(rows, "bus") for rows in slacks]).astype(np.int64)


def _add_missing_slacks(net: Net, topology: Topology) -> list[CodedWarning]:
    """Add a slack to each island that has sources but no slack, which pandapower would leave unsolved."""
    bus_count = len(topology.bus_ids)
    pairs = to_int_array(
        [(component.buses[0], bus) for component in topology.components for bus in component.buses[1:]]
    ).reshape(-1, 2)
    island = label_components(pairs, bus_count)
    has_slack = set(island[np.isin(topology.bus_ids, _get_slack_buses(net))].tolist())
    source_by_island: dict[int, Component] = {}
    for source in sorted(
        (component for component in topology.components if component.is_source),
        key=lambda component: -component.capacity_mw,
    ):
        if island[source.buses[0]] not in has_slack:
            source_by_island.setdefault(island[source.buses[0]], source)
    if not source_by_island:
        return []
    buses = topology.bus_ids[[source.buses[0] for source in source_by_island.values()]]
    pp.create_gens(
        net, buses, 0.0, vm_pu=get_voltage_set_points(net).reindex(buses).fillna(1.0).to_numpy(), slack=True
    )
    names = [source.name for source in source_by_island.values()]
    message = (
        f"Where an island has no slack, its largest source balances the load flow: {format_name_list(names)}."
    )
    return [CodedWarning("slack_added", message, names)]


def _pool_reactive_limits(net: Net, topology: Topology) -> list[CodedWarning]:
    """Move the reactive range of each voltage-sharing sgen to a new gen, which pandapower then limits."""
    units, is_mirrored = find_voltage_sharing_units(net, topology)
    if len(units):
        net["sgen"].loc[
            units.index, net["sgen"].columns.intersection(["q_mvar", "min_q_mvar", "max_q_mvar"])
        ] = 0.0
        limits = {name: units[name].to_numpy() for name in ("vm_pu", "min_q_mvar", "max_q_mvar")}
        pp.create_gens(net, units["bus"].to_numpy(), 0.0, **limits)
    return [MIRRORED_WARNING] if is_mirrored else []


def calculate_branch_loading(
    solved: Net, topology: Topology, limit_percent: float | None
) -> tuple[FloatArray, FloatArray]:
    """Return the loading and its limit in per cent, by component position.

    Of a branch and its switch, the one closer to its limit is reported. The loading is NaN or 0 where neither
    is rated.
    """
    elements = np.array([component.element for component in topology.components])
    rows = to_int_array([component.row for component in topology.components])
    loading, limit = np.full((2, len(rows)), np.nan)
    for table in BRANCH_ENDS:
        if (is_selected := elements == table).any():
            row_indices = solved[table].index.get_indexer(rows[is_selected])
            element_loading, switch_loading = (
                by_row[row_indices] for by_row in _calculate_table_loadings(solved, table)
            )
            element_limit = get_loading_limits_percent(solved[table], limit_percent)[row_indices]
            switch_limit = limit_percent or 100.0
            is_switch = switch_loading / switch_limit > element_loading / element_limit
            loading[is_selected] = np.where(is_switch, switch_loading, element_loading)
            limit[is_selected] = np.where(is_switch, switch_limit, element_limit)
    return loading, limit


def _calculate_table_loadings(solved: Net, table: str) -> Iterator[FloatArray]:
    """Yield the loading by row of `table`, and then the loading of each row's switches."""
    results, rated = solved[f"res_{table}"].reindex(solved[table].index), get_rated_currents_ka(solved, table)
    sides = [column.removesuffix("_bus") for column in BRANCH_ENDS[table]]
    i_ka = np.column_stack([get_float_column(results, f"i_{side}_ka", 0.0) for side in sides])
    loading = (
        100 * (i_ka / rated).max(axis=1)
        if table == "impedance"
        else get_float_column(results, "loading_percent")
    )
    if "rating_unit" in solved[table]:  # pandapower's loading_percent obeys trafo_loading only.
        is_power = is_power_rating(solved, table)
        mva = np.column_stack(
            [
                np.hypot(
                    get_float_column(results, f"p_{side}_mw", 0.0),
                    get_float_column(results, f"q_{side}_mvar", 0.0),
                )
                for side in sides
            ]
        )
        equivalent_ka = np.where(
            is_power[:, None], mva / (np.sqrt(3) * get_end_voltages_kv(solved, table)), i_ka
        )
        loading = 100 * (equivalent_ka / rated).max(axis=1) / get_float_column(solved[table], "parallel", 1.0)
    yield np.where(np.isinf(rated).all(axis=1), 0.0, loading)
    yield 100 * (i_ka / get_switch_ratings_ka(solved, table)).max(axis=1)


def _find_set_point_buses(solved: Net, topology: Topology) -> BoolArray:
    """Return a mask of the buses at a generator's set point, including those fused with them by closed
    switches.
    """
    expected_vm_pu, node = get_voltage_set_points(solved), solved["_pd2ppc_lookups"]["bus"]
    regulated_buses = expected_vm_pu.index[
        (solved["res_bus"]["vm_pu"].loc[expected_vm_pu.index] - expected_vm_pu).abs()
        < _SET_POINT_TOLERANCE_PU
    ]
    return np.isin(node[topology.bus_ids], node[regulated_buses.to_numpy(np.int64)])
