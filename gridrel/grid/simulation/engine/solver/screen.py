"""A fast sufficient test that the network can serve all load over a time span, without solving a state.

Any feasible dispatch proves that. This one runs all units at one fraction of their minimum supply throughout
the span. Its flows are linear in the demands, through the power transfer distribution factors, so their
extremes over the span follow from each series' lowest and highest value. Branches are taken out by line
outage distribution factors (Wood and Wollenberg, "Power Generation, Operation, and Control"). Where the proof
fails, nothing is concluded.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import diags_array

from gridrel._core.arrays import BoolArray, FloatArray, IntArray, to_int_array
from gridrel._core.graphs import label_components
from gridrel._core.jit import jit_nonallocating_inner_kernel
from gridrel._core.kernels.numba_internals import link_by_symbol
from gridrel.grid.curtailment.model import NONE, StateModel
from gridrel.grid.powerflow.block_lu import build_filled_pattern
from gridrel.grid.powerflow.linear_network import build_incidence
from gridrel.grid.powerflow.susceptance import factorize_susceptance, solve_angles
from gridrel.grid.simulation.engine.solver.problem import (
    TOLERANCE,
    ActiveOutages,
    Demands,
    Screen,
    Suppliers,
)

_MAX_FACTORS = 40_000_000
_MAX_BRANCHES_OUT = 32
# The susceptance of a closed switch, relative to the largest branch susceptance.
_SWITCH_FACTOR = 1e4
# A branch is a bridge if parallel paths carry less than this fraction of a transfer between its ends.
_MIN_PARALLEL_FRACTION = 1e-4
_MARGIN, _MAX_MISMATCH = 1e-6, 1e-4


class ScreenState(NamedTuple):
    """The screen's sums and outage distribution factors for the current outages."""

    # By supplier, the availability in the sums below; those sums by supply series; and the sources by zone.
    availability: FloatArray
    supply: FloatArray
    supply_flow: FloatArray
    sources_up: IntArray
    # The number of network transitions applied, and of branches out: -1 if the screen does not apply.
    network: IntArray
    branch_out: IntArray
    outage_factors: FloatArray
    demand_flow: FloatArray
    # Scratch, by branch and by zone.
    by_branch: FloatArray
    by_zone: FloatArray


class DistributionFactors(NamedTuple):
    """The power transfer distribution factors of the monitored branches that are closed at both ends."""

    branch: IntArray
    ends: IntArray
    zone: IntArray
    # By node and branch; empty for a grid that is too large.
    ptdf: FloatArray
    # The slots of the other closed branches.
    unmonitored_slot: IntArray


def create_empty_factors(model: StateModel) -> DistributionFactors:
    """Return factors with which the screen proves nothing."""
    empty, zone = to_int_array([]), np.zeros(len(model.nodes.component), np.int64)
    return DistributionFactors(empty, empty.reshape(0, 2), zone, np.zeros((0, 0)), empty)


def calculate_distribution_factors(model: StateModel, is_monitored: BoolArray) -> DistributionFactors:
    """Calculate the power transfer distribution factors, with one reference node in each island.

    `is_monitored` is by component. It may be false only for radial branches that cannot be overloaded.
    """
    branches, node_count = model.branches, len(model.nodes.component)
    closed = np.flatnonzero((branches.ends >= 0).all(axis=1) & (branches.ends[:, 0] != branches.ends[:, 1]))
    ends, slot = branches.ends[closed], branches.component[closed]
    rows, zone = np.append(is_monitored, True)[slot], label_components(ends, node_count)
    factors = DistributionFactors(closed[rows], ends[rows], zone, np.zeros((0, 0)), slot[~rows])
    if rows.sum() * (rows.sum() + node_count) > _MAX_FACTORS:
        return factors
    incidence, susceptance = build_incidence(ends, node_count), _get_susceptances(model, closed)
    pattern, references = build_filled_pattern(node_count, ends), np.unique(zone, return_index=True)[1]
    ldl_factors = factorize_susceptance(pattern, ends, susceptance, references, np.inf)
    # B is symmetric, so the angles for a row of diag(susceptance) x incidence are that branch's factors.
    flow_by_angle, angles = (diags_array(susceptance) @ incidence).tocsr(), np.ones(node_count)
    by_branch = flow_by_angle[np.flatnonzero(rows)].toarray(order="C")
    for row in (*by_branch, angles):
        solve_angles(pattern, ldl_factors, row)
    # The flows for an injection of 1 at every node do not balance where reactances of both signs cancel.
    mismatch = np.delete(incidence.T @ (flow_by_angle @ angles) - 1, references)
    return factors._replace(ptdf=by_branch.T.copy()) if (abs(mismatch) < _MAX_MISMATCH).all() else factors


def _get_susceptances(model: StateModel, closed: IntArray) -> FloatArray:
    is_switch, susceptance = model.branches.has_no_impedance, model.branches.susceptance
    maximum = np.abs(susceptance[~is_switch & (model.branches.ends >= 0).all(axis=1)]).max(initial=1.0)
    return np.where(is_switch, _SWITCH_FACTOR * maximum, susceptance)[closed]


def build_screen(
    model: StateModel, factors: DistributionFactors, demands: Demands, suppliers: Suppliers
) -> Screen:
    """Calculate the intact network's flows for each supplier and each demand series."""
    is_usable = len(factors.ptdf) > 0
    closed, ends = (factors.branch, factors.ends) if is_usable else (factors.branch[:0], factors.ends[:0])
    ptdf = factors.ptdf if is_usable else np.zeros((len(factors.zone), 0))
    transfer_flow = ptdf[ends[:, 0]] - ptdf[ends[:, 1]]
    slot = model.branches.component[closed]
    slots, counts = np.unique(slot, return_counts=True)
    blocking = np.union1d(model.nodes.component, np.append(slots[counts > 1], factors.unmonitored_slot))
    supplier_node = suppliers.get_nodes(model)
    supply_series, supplier_row = np.unique(np.append(0, suppliers.series), return_inverse=True)
    used = np.flatnonzero(demands.injection != NONE)
    node = model.injections.node[demands.injection[used]]
    demand_series, row = np.unique(demands.series[used][demands.size[used] > 0], return_inverse=True)
    by_node = np.zeros((len(demand_series) + 2, len(factors.zone)))
    np.add.at(by_node, (row, node[demands.size[used] > 0]), demands.size[used][demands.size[used] > 0])
    np.add.at(by_node[-2], node, demands.fixed[used])
    demand_flow = -by_node @ ptdf
    shifted = _get_susceptances(model, closed) * model.branches.shift[closed]
    demand_flow[-1] = shifted @ transfer_flow - shifted
    by_zone = np.zeros((len(by_node), factors.zone.max() + 1))
    np.add.at(by_zone.T, factors.zone, by_node.T)
    loading = model.branches.loading_per_current[closed].max(axis=1, initial=0.0)
    return Screen(
        is_usable=is_usable,
        limit=np.divide(1 - _MARGIN, loading, out=np.full(len(closed), np.inf), where=loading > 0),
        zone=factors.zone[ends[:, 0]],
        slot=slot,
        transfer_flow=np.ascontiguousarray(transfer_flow),
        blocking_slot=to_int_array(blocking.tolist()),
        supplier_flow=np.ascontiguousarray(ptdf[supplier_node] * suppliers.size[:, None]),
        supplier_zone=factors.zone[supplier_node],
        supplier_row=to_int_array(supplier_row[1:].tolist()),
        supply_series=supply_series,
        demand_series=demand_series,
        demand_flow=np.ascontiguousarray(demand_flow),
        demand=by_zone,
    )


def create_screen_state(screen: Screen) -> ScreenState:
    branch_count, zone_count, series_count = (
        len(screen.limit),
        screen.demand.shape[1],
        len(screen.supply_series),
    )
    return ScreenState(
        availability=np.zeros(len(screen.supplier_row)),
        supply=np.zeros((series_count, zone_count)),
        supply_flow=np.zeros((series_count, branch_count)),
        sources_up=np.zeros(zone_count, np.int64),
        network=to_int_array([-1, -1]),
        branch_out=np.zeros(_MAX_BRANCHES_OUT, np.int64),
        outage_factors=np.zeros((_MAX_BRANCHES_OUT, branch_count)),
        demand_flow=screen.demand_flow.copy(),
        by_branch=np.zeros((4, branch_count)),
        by_zone=np.zeros((4, zone_count)),
    )


@link_by_symbol
@jit_nonallocating_inner_kernel
def update_screen(
    screen: Screen, suppliers: Suppliers, outage_state: ActiveOutages, state: ScreenState
) -> None:
    """Apply the failures and repairs since the last call to `state`."""
    for supplier in range(len(state.availability)):
        availability = outage_state.availability[suppliers.slot[supplier]]
        if availability != state.availability[supplier]:
            row, zone, change = (
                screen.supplier_row[supplier],
                screen.supplier_zone[supplier],
                availability - state.availability[supplier],
            )
            if suppliers.unit[supplier] != NONE:
                state.sources_up[zone] += int(availability > 0) - int(state.availability[supplier] > 0)
            state.supply[row, zone] += change * suppliers.size[supplier]
            for index in range(len(screen.limit)):
                state.supply_flow[row, index] += change * screen.supplier_flow[supplier, index]
            state.availability[supplier] = availability
    if state.network[0] != outage_state.network_changes[0]:
        state.network[0] = outage_state.network_changes[0]
        state.network[1] = _apply_branch_outages(screen, outage_state.outage_count, state)


@jit_nonallocating_inner_kernel
def _apply_branch_outages(screen: Screen, outage_count: IntArray, state: ScreenState) -> int:
    """Calculate the line outage distribution factors. Return the number of branches out, or -1 if
    unsupported.
    """
    for slot in screen.blocking_slot:
        if outage_count[slot] > 0:
            return -1
    count, branch_count = 0, len(screen.limit)
    for branch in range(branch_count):
        if outage_count[screen.slot[branch]] == 0:
            continue
        if count == _MAX_BRANCHES_OUT:
            return -1
        factors = state.outage_factors[count]
        for index in range(branch_count):
            factors[index] = screen.transfer_flow[branch, index]
        _redistribute_flow(factors, state.branch_out, state.outage_factors, count)
        parallel_fraction = 1 - factors[branch]
        if abs(parallel_fraction) < _MIN_PARALLEL_FRACTION:
            return -1
        for index in range(branch_count):
            factors[index] /= parallel_fraction
        factors[branch], state.branch_out[count] = -1.0, branch
        count += 1
    for row in range(len(screen.demand_flow)):
        for index in range(branch_count):
            state.demand_flow[row, index] = screen.demand_flow[row, index]
        _redistribute_flow(state.demand_flow[row], state.branch_out, state.outage_factors, count)
    return count


@jit_nonallocating_inner_kernel
def _redistribute_flow(
    flow: FloatArray, branch_out: IntArray, outage_factors: FloatArray, count: int
) -> None:
    """Update `flow` in place for the first `count` branch outages."""
    for outage in range(count):
        diverted = flow[branch_out[outage]]
        for index in range(len(flow)):
            flow[index] += diverted * outage_factors[outage, index]


@link_by_symbol
@jit_nonallocating_inner_kernel
def is_secure(
    screen: Screen, state: ScreenState, min_values: FloatArray, max_values: FloatArray, forecast: float
) -> bool:
    """Return whether all demand is provably served for series values from `min_values` to `max_values`."""
    if not screen.is_usable or state.network[1] < 0:
        return False
    fixed, has_varying = len(screen.demand_series), len(screen.supply_series) > 1
    varying, min_fraction, used_fraction, per_supply = (
        state.by_zone[0],
        state.by_zone[1],
        state.by_zone[2],
        state.by_zone[3],
    )
    for zone in range(len(varying)):
        demand, varying[zone] = screen.demand[fixed, zone], 0.0
        for row in range(fixed):
            demand += forecast * max_values[screen.demand_series[row]] * screen.demand[row, zone]
        for row in range(1, len(screen.supply_series)):
            varying[zone] += min_values[screen.supply_series[row]] * state.supply[row, zone]
        deficit = demand - state.supply[0, zone]
        if demand > 0 and (state.sources_up[zone] == 0 or deficit > varying[zone] + TOLERANCE / 2):
            return False
        min_fraction[zone] = min(deficit / varying[zone], 1.0) if deficit > 0 and varying[zone] > 0 else 0.0
    varying_flow = state.by_branch[0]
    if has_varying:
        for index in range(len(varying_flow)):
            varying_flow[index] = 0.0
        for row in range(1, len(screen.supply_series)):
            value = min_values[screen.supply_series[row]]
            for index in range(len(varying_flow)):
                varying_flow[index] += value * state.supply_flow[row, index]
    # Wind and PV are curtailable, so three dispatches are tried: with half, none and all of their surplus.
    for spare_fraction in (0.5, 0.0, 1.0):
        for zone in range(len(varying)):
            used_fraction[zone] = min_fraction[zone] + spare_fraction * (1 - min_fraction[zone])
            per_supply[zone] = 1 / max(state.supply[0, zone] + used_fraction[zone] * varying[zone], TOLERANCE)
        if _is_within_ratings(screen, state, min_values, max_values, forecast):
            return True
        if not has_varying:
            break
    return False


@jit_nonallocating_inner_kernel
def _is_within_ratings(
    screen: Screen, state: ScreenState, min_values: FloatArray, max_values: FloatArray, forecast: float
) -> bool:
    """Return whether the interval of each branch's flow is within its rating."""
    zone, fixed, branch_count = screen.zone, len(screen.demand_series), len(screen.limit)
    varying_flow, per_demand, midpoint, radius = (
        state.by_branch[0],
        state.by_branch[1],
        state.by_branch[2],
        state.by_branch[3],
    )
    used_fraction, per_supply, demand_flow = state.by_zone[2], state.by_zone[3], state.demand_flow
    for index in range(branch_count):
        per_demand[index] = (
            state.supply_flow[0, index] + used_fraction[zone[index]] * varying_flow[index]
        ) * per_supply[zone[index]]
    _redistribute_flow(per_demand, state.branch_out, state.outage_factors, state.network[1])
    for index in range(branch_count):
        midpoint[index] = (
            screen.demand[fixed, zone[index]] * per_demand[index]
            + demand_flow[fixed, index]
            + demand_flow[fixed + 1, index]
        )
        radius[index] = 0.0
    for row in range(fixed):
        low, high = (
            forecast * min_values[screen.demand_series[row]],
            forecast * max_values[screen.demand_series[row]],
        )
        for index in range(branch_count):
            slope = screen.demand[row, zone[index]] * per_demand[index] + demand_flow[row, index]
            midpoint[index] += slope * (high + low) / 2
            radius[index] += abs(slope) * (high - low) / 2
    is_within = True
    for index in range(branch_count):
        is_within &= abs(midpoint[index]) + radius[index] <= screen.limit[index]
    return is_within
