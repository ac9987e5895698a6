"""The quadratic programme of redispatch and curtailment:

    minimise    sum of (p - target)^2 / (2 inverse_weight)
    subject to  p_min <= p <= p_max,   A p = b in the rows of balance,   A p <= b in the others.

The minimum is unique, so no order of rows decides it. There are few rows, and they are dense. Each p is a
clipped linear function of their duals, and Newton's method with an exact line search maximises the concave,
piecewise quadratic dual function (Li and Swetits, "A new algorithm for solving strictly convex quadratic
programs", SIAM Journal on Optimization 7(3), 1997). Each dual has a cap, which makes its row an exact
penalty: a row at its cap is treated as infeasible.
"""

import math
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.jit import jit_inner_kernel, jit_nonallocating_inner_kernel
from gridrel._core.kernels.numba_internals import link_by_symbol
from gridrel.grid.powerflow.two_ports import Complexes

_TOLERANCE, _ROUNDING, _RIDGE = 1e-10, 1e-15, 1e-11
_MAX_STEPS = 200


class RedispatchQP(NamedTuple):
    """Data and solution of the redispatch programme of one island."""

    # By injection of the island: the columns of `Injections`, with the island's rows and branches.
    kind: IntArray
    shedding_priority: IntArray
    is_dispatchable: BoolArray
    bus: IntArray
    power: Complexes
    far_bus: IntArray
    far_power: FloatArray
    branch: IntArray
    p_available: FloatArray
    p_min: FloatArray
    p_max: FloatArray
    target: FloatArray
    inverse_weight: FloatArray
    p: FloatArray
    # The first rows are the balance of each area.
    balance_rows: int
    # By row. `constrained_element` is for the caller to note what the row limits.
    coefficients: FloatArray
    bound: FloatArray
    dual: FloatArray
    max_dual: FloatArray
    constrained_element: IntArray


@jit_nonallocating_inner_kernel
def finalize_constraint(qp: RedispatchQP, row: int, excess: float, max_dual: float, element: int) -> None:
    """Require a quantity to fall by `excess`. The caller has written its derivatives to the row.

    The row is scaled so that its most effective injection has a coefficient of 1.
    """
    coefficients, max_coefficient, present_value = qp.coefficients[row], 1e-12, 0.0
    for injection in range(len(coefficients)):
        present_value += coefficients[injection] * qp.p[injection]
        if qp.p_min[injection] < qp.p_max[injection]:
            max_coefficient = max(max_coefficient, abs(coefficients[injection]))
    for injection in range(len(coefficients)):
        coefficients[injection] /= max_coefficient
    qp.bound[row], qp.dual[row] = (present_value - excess) / max_coefficient, 0.0
    qp.max_dual[row], qp.constrained_element[row] = max_dual, element


@jit_nonallocating_inner_kernel
def drop_slack_rows(qp: RedispatchQP, row_count: int) -> int:
    """Remove the non-binding rows, and return the new row count."""
    retained_count = qp.balance_rows
    for row in range(retained_count, row_count):
        if qp.dual[row] != 0:
            for injection in range(len(qp.p)):
                qp.coefficients[retained_count, injection] = qp.coefficients[row, injection]
            qp.bound[retained_count], qp.dual[retained_count], qp.max_dual[retained_count] = (
                qp.bound[row],
                qp.dual[row],
                qp.max_dual[row],
            )
            qp.constrained_element[retained_count] = qp.constrained_element[row]
            retained_count += 1
    return retained_count


@link_by_symbol
@jit_inner_kernel
def solve_qp(qp: RedispatchQP, row_count: int) -> bool:
    """Solve for `qp.p` and `qp.dual` from the present duals, and return whether the method converged."""
    dual, previous_residual = qp.dual, np.inf
    p_free, rate = np.full(len(qp.p), 0.0), np.full(len(qp.p), 0.0)
    excess, step = np.full(row_count, 0.0), np.full(row_count, 0.0)
    free, matrix = np.full(row_count, 0), np.empty((row_count, row_count))
    for _ in range(_MAX_STEPS + 10 * row_count):
        rounding = _update_primal(qp, p_free, excess)
        count, max_residual = 0, 0.0
        for row in range(row_count):
            if dual[row] != _get_dual_bound(qp, row, excess[row]):
                free[count], count, max_residual = row, count + 1, max(max_residual, abs(excess[row]))
        if max_residual <= _TOLERANCE or previous_residual / 2 < max_residual <= rounding:
            return True
        previous_residual = max_residual
        count = _calculate_newton_step(qp, p_free, excess, free, count, matrix, step)
        max_length, blocking_index, slope = np.inf, 0, 0.0
        for injection in range(len(rate)):
            rate[injection] = 0.0
        for k in range(count):
            row = free[k]
            slope += step[k] * excess[row]
            length_to_bound = (_get_dual_bound(qp, row, step[k]) - dual[row]) / step[k]
            if step[k] != 0 and length_to_bound < max_length:
                max_length, blocking_index = length_to_bound, k
            for injection in range(len(rate)):
                rate[injection] += step[k] * qp.coefficients[row, injection]
        if not slope > 0:
            return max_residual <= rounding
        length = _find_step_length(qp, p_free, rate, slope, max_length)
        for k in range(count):
            row = free[k]
            dual[row] = min(
                max(dual[row] + length * step[k], _get_dual_bound(qp, row, -1.0)), qp.max_dual[row]
            )
        if length == max_length:
            dual[free[blocking_index]] = _get_dual_bound(qp, free[blocking_index], step[blocking_index])
    return False


@jit_nonallocating_inner_kernel
def _get_dual_bound(qp: RedispatchQP, row: int, direction: float) -> float:
    """Return the bound of a dual that moves in `direction`."""
    if direction > 0:
        return float(qp.max_dual[row])
    return -qp.max_dual[row] if row < qp.balance_rows else 0.0


@jit_nonallocating_inner_kernel
def _update_primal(qp: RedispatchQP, p_free: FloatArray, excess: FloatArray) -> float:
    """Set p and each row's `excess` from the duals, and return the rounding error of the excess."""
    p, coefficients = qp.p, qp.coefficients
    dual_norm = inverse_weight = 0.0
    for injection in range(len(p)):
        p_free[injection] = 0.0
    for row in range(len(excess)):
        dual = qp.dual[row]
        if dual != 0:
            dual_norm += abs(dual)
            for injection in range(len(p)):
                p_free[injection] += dual * coefficients[row, injection]
    for injection in range(len(p)):
        # Stationarity of the Lagrangian, clipped to the limits.
        p_free[injection] = qp.target[injection] - qp.inverse_weight[injection] * p_free[injection]
        p[injection] = min(max(p_free[injection], qp.p_min[injection]), qp.p_max[injection])
        if p[injection] == p_free[injection]:
            inverse_weight += qp.inverse_weight[injection]
    for row in range(len(excess)):
        total = -qp.bound[row]
        for injection in range(len(p)):
            total += coefficients[row, injection] * p[injection]
        excess[row] = total
    return _TOLERANCE + _ROUNDING * dual_norm * inverse_weight


@jit_nonallocating_inner_kernel
def _calculate_newton_step(
    qp: RedispatchQP,
    p_free: FloatArray,
    excess: FloatArray,
    free: IntArray,
    count: int,
    matrix: FloatArray,
    step: FloatArray,
) -> int:
    """Fill the `step` of the duals in `free`, drop those that it moves past a bound, and return the count."""
    coefficients = qp.coefficients
    while True:
        for i in range(count):
            for k in range(i + 1):
                matrix[i, k] = 0.0
        for injection in range(len(p_free)):
            if qp.p_min[injection] < p_free[injection] < qp.p_max[injection]:
                for i in range(count):
                    scaled = coefficients[free[i], injection] * qp.inverse_weight[injection]
                    for k in range(i + 1):
                        matrix[i, k] += scaled * coefficients[free[k], injection]
        for i in range(count):
            step[i] = excess[free[i]]
        _solve_with_ridge(matrix, step, count)
        retained_count = 0
        for i in range(count):
            if qp.dual[free[i]] != _get_dual_bound(qp, free[i], step[i]):
                free[retained_count], retained_count = free[i], retained_count + 1
        if retained_count == count:
            return count
        count = retained_count


@jit_nonallocating_inner_kernel
def _solve_with_ridge(lower: FloatArray, x: FloatArray, count: int) -> None:
    """Solve (A + ridge I) x = b in place by Cholesky factorisation of `lower[:count, :count]`.

    Where A is singular the ridge gives a long step, which the line search shortens.
    """
    ridge = _RIDGE
    for i in range(count):
        ridge = max(ridge, _RIDGE * lower[i, i])
    for i in range(count):
        for k in range(i + 1):
            total = lower[i, k]
            for j in range(k):
                total -= lower[i, j] * lower[k, j]
            lower[i, k] = total / lower[k, k] if k < i else math.sqrt(max(total, 0.0) + ridge)
        for k in range(i):
            x[i] -= lower[i, k] * x[k]
        x[i] /= lower[i, i]
    for i in range(count - 1, -1, -1):
        for k in range(i + 1, count):
            x[i] -= lower[k, i] * x[k]
        x[i] /= lower[i, i]


@jit_nonallocating_inner_kernel
def _find_step_length(
    qp: RedispatchQP, p_free: FloatArray, rate: FloatArray, slope: float, max_length: float
) -> float:
    """Return the root of the dual function's slope, which is linear between the points where a p clips."""
    lower, upper, lower_slope, upper_slope = 0.0, max_length, slope, np.nan
    trial, candidate = min(1.0, max_length), 0
    while True:
        value = slope
        for injection in range(len(rate)):
            moved = p_free[injection] - trial * qp.inverse_weight[injection] * rate[injection]
            value += rate[injection] * (
                min(max(moved, qp.p_min[injection]), qp.p_max[injection]) - qp.p[injection]
            )
        if abs(value) <= 1e-7 * slope or (value > 0 and trial == max_length):
            return trial
        if value > 0:
            lower, lower_slope = trial, value
        else:
            upper, upper_slope = trial, value
        trial = upper
        # A pseudorandom starting index selects the breakpoints in random order, so few are evaluated.
        candidate = (candidate * 31 + 17) % len(rate)
        for _ in range(len(rate)):
            candidate = candidate + 1 if candidate + 1 < len(rate) else 0
            speed = qp.inverse_weight[candidate] * rate[candidate]
            breakpoint_length = (p_free[candidate] - qp.p_min[candidate]) / speed
            if not lower < breakpoint_length < upper:
                breakpoint_length = (p_free[candidate] - qp.p_max[candidate]) / speed
            if lower < breakpoint_length < upper:
                trial = breakpoint_length
                break
        if trial == upper and not np.isnan(upper_slope):
            return lower + (upper - lower) * lower_slope / (lower_slope - upper_slope)
