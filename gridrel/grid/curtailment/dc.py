"""The DC step on one island: redispatch, and shed what the lossless network cannot carry.

With c = demand - p for each load, it solves

    minimise    sum over loads of (M + k priority) c + c^2 / (2 demand)   +   small costs of redispatch
    subject to  the balance of each area,   |flow| <= rating,   0 <= p <= available.

As M grows, the total shed falls to that of the linear programme of least shedding, and among such solutions
this is the one with the least other terms (Mangasarian and Meyer, "Nonlinear perturbation of linear
programs", SIAM Journal on Control and Optimization 17(6), 1979). So M is raised in steps, each starting
from the one before. The costs of redispatch are centred anew at each step, so that they do not decide which
load is shed: that is the proximal point method. A rating becomes a row only once it has been violated.
"""

from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import FloatArray, IntArray
from gridrel._core.jit import jit_inner_kernel, jit_nonallocating_inner_kernel
from gridrel._core.kernels.numba_internals import link_by_symbol
from gridrel.grid.curtailment.island import Island
from gridrel.grid.curtailment.load_flow import calculate_dc_angles
from gridrel.grid.curtailment.model import NEGLIGIBLE, NONE, InjectionKind, Injections, Termination
from gridrel.grid.curtailment.redispatch_qp import (
    RedispatchQP,
    drop_slack_rows,
    finalize_constraint,
    solve_qp,
)
from gridrel.grid.powerflow.susceptance import solve_angles

# A unit's inverse weight, relative to any other injection of its size. Its full range then costs less than 1;
# spilling and reduced charging cost 1 to 2, and stored energy 3 to 4.
UNIT_INVERSE_WEIGHT = 30.0
# M starts at the first value per priority level, and is raised twice by the factor. With k as the last value,
# the total is then within 0.01 % of the minimum.
_INITIAL_COST, _COST_FACTOR, _MAX_COST_INCREASES, _PRIORITY_COST = 200.0, 30.0, 2, 10.0
# Cost of shedding an equivalent's demand, relative to a load.
_FIXED_DEMAND_WEIGHT = 50.0
# Cost of shedding firm load, relative to dispatchable load.
_FIRM_LOAD_WEIGHT = 50.0
# A rating whose dual would exceed this multiple of M is infeasible.
_MAX_RATING_DUAL, _MAX_BALANCE_DUAL = 5e5, 5e8
_ROWS_PER_ROUND, _MAX_ROUNDS, _MAX_REFINEMENTS = 6, 400, 12
_MAX_ROWS = 600


class _DcWorkspace(NamedTuple):
    """Work arrays of the DC step."""

    # By row.
    angles: FloatArray
    # By branch: the flow as a fraction of its limit, and its excess where that has no constraint yet.
    loading: FloatArray
    overload: FloatArray
    # One entry each: the rows in use, and the factorisations so far.
    row_count: IntArray
    operation_count: IntArray


@link_by_symbol
@jit_inner_kernel
def create_qp(injections: Injections, island: Island, p_available: FloatArray) -> RedispatchQP:
    """Allocate the programme with only its balance rows. `p_available` is by injection of the model."""
    injection_count, area_count = len(island.injection), len(island.references)
    max_rows = area_count + min(64 + 2 * len(island.branch), _MAX_ROWS)
    qp = RedispatchQP(
        kind=np.full(injection_count, 0),
        shedding_priority=np.full(injection_count, 0),
        is_dispatchable=np.full(injection_count, False),
        bus=island.bus,
        power=np.full(injection_count, 0j),
        far_bus=island.far_bus,
        far_power=np.full(injection_count, 0.0),
        branch=np.full(injection_count, NONE),
        p_available=np.full(injection_count, 0.0),
        p_min=np.full(injection_count, 0.0),
        p_max=np.full(injection_count, 0.0),
        target=np.full(injection_count, 0.0),
        inverse_weight=np.full(injection_count, 0.0),
        p=np.full(injection_count, 0.0),
        balance_rows=area_count,
        coefficients=np.empty((max_rows, injection_count)),
        bound=np.full(max_rows, 0.0),
        dual=np.full(max_rows, 0.0),
        max_dual=np.full(max_rows, 0.0),
        constrained_element=np.full(max_rows, 0),
    )
    fill_qp(injections, island, p_available, qp)
    return qp


@jit_nonallocating_inner_kernel
def fill_qp(injections: Injections, island: Island, p_available: FloatArray, qp: RedispatchQP) -> None:
    """Fill the bounds, costs and balance rows of `qp` for one state."""
    for injection in range(len(qp.p)):
        model_index = island.injection[injection]
        kind, available = injections.kind[model_index], p_available[model_index]
        qp.kind[injection], qp.shedding_priority[injection] = kind, injections.shedding_priority[model_index]
        qp.is_dispatchable[injection] = injections.is_dispatchable[model_index]
        qp.power[injection], qp.far_power[injection] = (
            injections.power[model_index],
            injections.far_power[model_index],
        )
        if injections.branch[model_index] != NONE:
            qp.branch[injection] = island.local_branch_index[injections.branch[model_index]]
        qp.p_available[injection] = qp.p_max[injection] = available
        qp.p_min[injection] = available if kind == InjectionKind.REACTIVE else 0.0
        qp.inverse_weight[injection] = available * (
            UNIT_INVERSE_WEIGHT if kind == InjectionKind.GENERATION else 1.0
        )
        if kind == InjectionKind.GENERATION or kind == InjectionKind.TRANSFER:
            qp.target[injection] = available * injections.preferred[model_index]
        else:
            qp.target[injection] = available * (-3.0 if kind == InjectionKind.RESERVE else 2.0)
        for area in range(qp.balance_rows):
            qp.coefficients[area, injection] = 0.0
        qp.coefficients[island.area[qp.bus[injection]], injection] += qp.power[injection].real
        qp.coefficients[island.area[qp.far_bus[injection]], injection] += qp.far_power[injection]


@link_by_symbol
@jit_inner_kernel
def run_dc_step(
    island: Island, factors: FloatArray, qp: RedispatchQP, operation_count: IntArray
) -> tuple[Termination, int]:
    """Solve the module's programme in `qp`, and return the termination and the branch to trip or NONE."""
    workspace = _DcWorkspace(
        angles=np.full(len(island.area), 0.0),
        loading=np.full(len(island.branch), 0.0),
        overload=np.full(len(island.branch), 0.0),
        row_count=np.full(1, qp.balance_rows),
        operation_count=operation_count,
    )
    cost, increase_count, p_previous = _INITIAL_COST * (find_max_priority(qp) + 1), 0, np.full(len(qp.p), 0.0)
    for refinement in range(_MAX_REFINEMENTS):
        _set_shedding_costs(qp, cost, workspace.row_count[0])
        termination, branch = _relieve_overloads(island, factors, qp, workspace, cost * _MAX_RATING_DUAL)
        if termination != Termination.PASSED:
            if refinement == 0:
                return termination, branch
            # Rounding error prevents this step from converging, so the previous solution is restored.
            for injection in range(len(p_previous)):
                qp.p[injection] = p_previous[injection]
            break
        shed, demand_change = calculate_total_shed(qp), _recenter_targets(qp, p_previous)
        if shed <= NEGLIGIBLE or workspace.row_count[0] == 1:
            break
        if increase_count < _MAX_COST_INCREASES and shed > calculate_shortage(qp) + NEGLIGIBLE:
            cost, increase_count = cost * _COST_FACTOR, increase_count + 1
            for row in range(workspace.row_count[0]):
                qp.dual[row] *= _COST_FACTOR
        elif demand_change < NEGLIGIBLE + 1e-6 * shed:
            break
    return Termination.PASSED, NONE


@jit_nonallocating_inner_kernel
def is_demand(kind: int) -> bool:
    return kind == InjectionKind.DEMAND or kind == InjectionKind.FIXED_DEMAND


@jit_nonallocating_inner_kernel
def find_max_priority(qp: RedispatchQP) -> int:
    max_priority = 0
    for priority in qp.shedding_priority:
        max_priority = max(max_priority, priority)
    return max_priority


@jit_nonallocating_inner_kernel
def calculate_total_shed(qp: RedispatchQP) -> float:
    total = 0.0
    for injection in range(len(qp.p)):
        if is_demand(qp.kind[injection]):
            total += qp.p_available[injection] - qp.p[injection]
    return total


@jit_nonallocating_inner_kernel
def calculate_shortage(qp: RedispatchQP) -> float:
    """Return the island's generation deficit without network limits."""
    total = 0.0
    for injection in range(len(qp.p)):
        if qp.kind[injection] != InjectionKind.CHARGING and qp.kind[injection] != InjectionKind.TRANSFER:
            total -= qp.power[injection].real * qp.p_available[injection]
    return max(total, 0.0)


@jit_nonallocating_inner_kernel
def find_positive_argmax(values: FloatArray) -> int:
    """Return the index of the largest positive value, or NONE."""
    max_index, max_value = NONE, 0.0
    for index in range(len(values)):
        if values[index] > max_value:
            max_index, max_value = index, values[index]
    return max_index


@jit_nonallocating_inner_kernel
def _set_shedding_costs(qp: RedispatchQP, cost: float, row_count: int) -> None:
    """Set the demands' targets and the caps on the duals for M = `cost`."""
    for injection in range(len(qp.p)):
        if is_demand(qp.kind[injection]):
            load_cost = (
                cost * _FIXED_DEMAND_WEIGHT if qp.kind[injection] == InjectionKind.FIXED_DEMAND else cost
            )
            load_cost /= _FIRM_LOAD_WEIGHT if qp.is_dispatchable[injection] else 1.0
            qp.target[injection] = qp.p_available[injection] * (
                1 + load_cost + _PRIORITY_COST * qp.shedding_priority[injection]
            )
    for row in range(row_count):
        qp.max_dual[row] = cost * (_MAX_BALANCE_DUAL if row < qp.balance_rows else _MAX_RATING_DUAL)


@jit_nonallocating_inner_kernel
def _recenter_targets(qp: RedispatchQP, p_previous: FloatArray) -> float:
    """Move the targets of all non-demands to their present p, and return the total change of the demands."""
    demand_change = 0.0
    for injection in range(len(qp.p)):
        if is_demand(qp.kind[injection]):
            demand_change += abs(qp.p[injection] - p_previous[injection])
        else:
            qp.target[injection], qp.inverse_weight[injection] = (
                qp.p[injection],
                UNIT_INVERSE_WEIGHT * qp.p_available[injection],
            )
        p_previous[injection] = qp.p[injection]
    return demand_change


@link_by_symbol
@jit_inner_kernel
def _relieve_overloads(
    island: Island, factors: FloatArray, qp: RedispatchQP, workspace: _DcWorkspace, max_dual: float
) -> tuple[Termination, int]:
    """Solve, add a constraint for each of the worst overloads, and repeat until none remains."""
    for _ in range(_MAX_ROUNDS):
        row_count = workspace.row_count[0]
        workspace.operation_count[0] += 1 + row_count // _ROWS_PER_ROUND
        has_converged = solve_qp(qp, row_count)
        for row in range(qp.balance_rows, row_count):
            if qp.dual[row] == max_dual:
                return Termination.MUST_TRIP, qp.constrained_element[row] // 2
        if row_count + _ROWS_PER_ROUND > len(qp.bound):
            row_count = drop_slack_rows(qp, row_count)
        if not has_converged or row_count + _ROWS_PER_ROUND > len(qp.bound):
            break
        _calculate_overloads(island, factors, qp, workspace, row_count)
        workspace.row_count[0] = row_count
        for _ in range(_ROWS_PER_ROUND):
            branch = find_positive_argmax(workspace.overload)
            if branch != NONE:
                _add_rating_constraint(island, factors, qp, workspace, branch, max_dual)
        if workspace.row_count[0] == row_count:
            return Termination.PASSED, NONE
    return Termination.FAILED, NONE


@link_by_symbol
@jit_nonallocating_inner_kernel
def _calculate_overloads(
    island: Island, factors: FloatArray, qp: RedispatchQP, workspace: _DcWorkspace, row_count: int
) -> None:
    """Fill the workspace's loadings, and the overloads that have no constraint yet."""
    angles, loading = workspace.angles, workspace.loading
    calculate_dc_angles(island, factors, qp, angles)
    for branch in range(len(loading)):
        angle_difference = (
            angles[island.ends[branch, 0]] - angles[island.ends[branch, 1]] - island.shift[branch]
        )
        loading[branch] = island.susceptance[branch] * angle_difference
    for injection in range(len(qp.p)):
        if qp.branch[injection] != NONE:
            loading[qp.branch[injection]] -= qp.power[injection].real * qp.p[injection]
    for branch in range(len(loading)):
        loading[branch] *= max(island.loading_per_current[branch, 0], island.loading_per_current[branch, 1])
        workspace.overload[branch] = abs(loading[branch]) - 1 - NEGLIGIBLE
    for row in range(qp.balance_rows, row_count):
        branch, is_forward = divmod(qp.constrained_element[row], 2)
        if (loading[branch] > 0) == is_forward:
            workspace.overload[branch] = 0.0


@link_by_symbol
@jit_nonallocating_inner_kernel
def _add_rating_constraint(
    island: Island,
    factors: FloatArray,
    qp: RedispatchQP,
    workspace: _DcWorkspace,
    branch: int,
    max_dual: float,
) -> None:
    """Add a row of the branch's power transfer distribution factors, in the direction of its flow."""
    row, ptdf, loading = workspace.row_count[0], workspace.angles, workspace.loading[branch]
    loading_per_flow = max(island.loading_per_current[branch, 0], island.loading_per_current[branch, 1])
    loading_per_flow = loading_per_flow if loading > 0 else -loading_per_flow
    for bus in range(len(ptdf)):
        ptdf[bus] = 0.0
    ptdf[island.ends[branch, 0]] += loading_per_flow * island.susceptance[branch]
    ptdf[island.ends[branch, 1]] -= loading_per_flow * island.susceptance[branch]
    solve_angles(island.pattern, factors, ptdf)
    for injection in range(len(qp.p)):
        near_factor = ptdf[qp.bus[injection]] - (loading_per_flow if qp.branch[injection] == branch else 0.0)
        qp.coefficients[row, injection] = near_factor * qp.power[injection].real
        qp.coefficients[row, injection] += ptdf[qp.far_bus[injection]] * qp.far_power[injection]
    finalize_constraint(qp, row, abs(loading) - 1, max_dual, 2 * branch + (loading > 0))
    workspace.overload[branch], workspace.row_count[0] = 0.0, row + 1
