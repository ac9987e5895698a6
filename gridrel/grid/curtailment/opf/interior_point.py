"""A primal-dual interior point method for

    minimise f(x)   subject to   g(x) = 0,   h(x) + s = 0,   s >= 0,

where g is the balance of power at each row, and h holds the limits. Each iteration is a Newton step on the
conditions for a minimum of f - barrier x sum of weight x log s, while the barrier falls to 0. It follows
Wang, Murillo-Sanchez, Zimmerman and Thomas, "On computational issues of market-based optimal power flow",
IEEE Transactions on Power Systems 22(3), 2007. Where the equations' inertia shows that a step would not lead
to a minimum, they are damped, as in Waechter and Biegler, Mathematical Programming 106(1), 2006.
"""

import numpy as np

from gridrel._core.arrays import FloatArray
from gridrel._core.jit import jit_kernel, jit_nonallocating_inner_kernel
from gridrel._core.kernels.numba_internals import link_by_symbol
from gridrel.grid.curtailment.model import NONE
from gridrel.grid.curtailment.opf.kkt import assemble_kkt
from gridrel.grid.curtailment.opf.kkt_lu import factorize_ldl, solve_ldl
from gridrel.grid.curtailment.opf.problem import Iterate, KktSystem, OpfProblem
from gridrel.grid.powerflow.block_lu import find_entry_index

# The tolerances are in per unit of the total demand, and as a fraction of a limit.
_BALANCE_TOLERANCE, _LIMIT_TOLERANCE = 1e-9, 1e-7
_MAX_ITERATIONS = 120
# A step covers this fraction of the distance to where a slack or a dual would be 0.
_FRACTION_TO_BOUNDARY = 0.995
# The maximum relative voltage change, and angle change across a branch in radians, in one step.
_MAX_VOLTAGE_STEP, _MAX_ANGLE_STEP = 0.15, 0.5
# The barrier is multiplied by this after a full step, and falls less after a short one.
_CENTRING = 0.1
_MIN_DAMPING, _INITIAL_DAMPING, _MAX_DAMPING = 1e-14, 1e-6, 1e8
# The damping decays down to the first barrier, and grows below the second. The cost is then final, and the
# steps along directions that do not change it would only delay feasibility.
_DAMPING_DECAY, _DECAY_BARRIER, _DAMPING_GROWTH, _GROWTH_BARRIER = 0.2, 1e-7, 4.0, 1e-9
# Steps this short, or prices this high, indicate infeasibility.
_STALLED_STEP, _MAX_STALLED, _MAX_PRICE = 1e-3, 8, 1e9


@jit_kernel
def run_interior_point(
    problem: OpfProblem, point: Iterate, barrier: float, final_barrier: float
) -> tuple[bool, int]:
    """Minimise from `point.x`, which may be infeasible. Return convergence and the factorisation count."""
    row_count, variable_count = len(point.price), len(point.x)
    kkt = KktSystem(
        voltage=np.full(row_count, 0j),
        mismatch=np.full(row_count, 0j),
        blocks=np.empty((len(problem.pattern.column), 4, 4)),
        residual=np.empty((row_count, 4)),
        diagonal=np.full(variable_count, 0.0),
        gradient=np.full(variable_count, 0.0),
        coupling=np.empty((len(problem.fit), 8)),
        loading_gradient=np.empty((len(problem.ends), 2, 4)),
        two_port=problem.two_port.copy(),
        entry=np.full(len(problem.ends), 0),
        scratch=np.empty((4, 8)),
    )
    for branch in range(len(problem.ends)):
        first, second = problem.ends[branch, 0], problem.ends[branch, 1]
        kkt.entry[branch] = find_entry_index(problem.pattern, min(first, second), max(first, second))
    step, slack_step = np.full(variable_count, 0.0), np.empty(point.slack.shape)
    assemble_kkt(problem, point, kkt, barrier, 0.0)
    _initialize_slacks(problem, point, barrier)
    damping, factorization_count, stall_count = 0.0, 0, 0
    for _ in range(_MAX_ITERATIONS):
        factor = _DAMPING_GROWTH if barrier < _GROWTH_BARRIER else 1.0
        damping = max(damping * (factor if barrier < _DECAY_BARRIER else _DAMPING_DECAY), _MIN_DAMPING)
        assemble_kkt(problem, point, kkt, barrier, damping)
        if barrier <= final_barrier and _is_feasible(problem, point, kkt):
            return True, factorization_count
        factorization_count += 1
        while (
            factorize_ldl(problem.pattern, kkt.blocks, kkt.scratch) > 2 * row_count and damping < _MAX_DAMPING
        ):
            damping, factorization_count = (
                max(10 * damping, min(_INITIAL_DAMPING, barrier)),
                factorization_count + 1,
            )
            assemble_kkt(problem, point, kkt, barrier, damping)
        solve_ldl(problem.pattern, kkt.blocks, kkt.residual)
        _back_substitute(problem, point, kkt, step, slack_step)
        length, gap = _apply_step(problem, point, kkt, step, slack_step, barrier)
        is_stalled = length < _STALLED_STEP
        for price in point.price:
            is_stalled |= abs(price.real) + abs(price.imag) > _MAX_PRICE
        stall_count = stall_count + 1 if is_stalled else 0
        if stall_count > _MAX_STALLED or not gap < 10 * _MAX_PRICE:
            break
        barrier = max(min(barrier, gap * max(_CENTRING, (1 - length) ** 2)), final_barrier / 2)
    return False, factorization_count


@jit_nonallocating_inner_kernel
def _initialize_slacks(problem: OpfProblem, point: Iterate, barrier: float) -> None:
    """Set each slack to at least a tenth of its variable's range, and its dual on the central path."""
    for index in range(len(point.h)):
        min_slack = 0.1 * (problem.upper[index] - problem.lower[index] if index < len(point.x) else 1.0)
        for side in range(2):
            if problem.weight[index, side] > 0:
                point.slack[index, side] = max(-point.h[index, side], min_slack)
                point.dual[index, side] = barrier * problem.weight[index, side] / point.slack[index, side]


@jit_nonallocating_inner_kernel
def _is_feasible(problem: OpfProblem, point: Iterate, kkt: KktSystem) -> bool:
    is_feasible = True
    for mismatch in kkt.mismatch:
        is_feasible &= abs(mismatch.real) + abs(mismatch.imag) < _BALANCE_TOLERANCE
    for index in range(len(point.h)):
        span = problem.upper[index] - problem.lower[index] if index < len(point.x) else 1.0
        for side in range(2):
            is_feasible &= problem.weight[index, side] == 0 or point.h[index, side] < _LIMIT_TOLERANCE * span
    return is_feasible


@link_by_symbol
@jit_nonallocating_inner_kernel
def _back_substitute(
    problem: OpfProblem, point: Iterate, kkt: KktSystem, step: FloatArray, slack_step: FloatArray
) -> None:
    """Fill the steps of all variables and slacks from the negated row steps in `kkt.residual`."""
    negated_step, size = kkt.residual, len(point.price)
    for row in range(size):
        step[2 * row], step[2 * row + 1] = -negated_step[row, 0], -negated_step[row, 1]
    for injection in range(len(problem.bus)):
        index, near, power = 2 * size + injection, problem.bus[injection], problem.power[injection]
        price_term = power.real * negated_step[near, 2] + power.imag * negated_step[near, 3]
        price_term += problem.far_power[injection] * negated_step[problem.far_bus[injection], 2]
        step[index] = -(kkt.gradient[index] + price_term) / kkt.diagonal[index]
    for index in range(len(problem.ends)):
        device, limit, device_step = problem.device[index], len(step) + index, 0.0
        if device != NONE:
            variable = len(step) - len(problem.fit) + device
            for i in range(8):
                device_step += kkt.coupling[device, i] * negated_step[problem.ends[index, i // 4], i % 4]
            device_step = step[variable] = (device_step - kkt.gradient[variable]) / kkt.diagonal[variable]
        for end in range(2):
            near, far, slopes = problem.ends[index, end], problem.ends[index, 1 - end], kkt.loading_gradient
            loading_change = slopes[index, end, 3] * device_step if device != NONE else 0.0
            loading_change += slopes[index, end, 0] * (step[2 * near] - step[2 * far])
            loading_change += (
                slopes[index, end, 1] * step[2 * near + 1] + slopes[index, end, 2] * step[2 * far + 1]
            )
            slack_step[limit, end] = -point.h[limit, end] - point.slack[limit, end] - loading_change
    for index in range(len(step)):
        for side in range(2):
            slack_step[index, side] = (
                -point.h[index, side] - point.slack[index, side] - (2 * side - 1) * step[index]
            )


@link_by_symbol
@jit_nonallocating_inner_kernel
def _apply_step(
    problem: OpfProblem,
    point: Iterate,
    kkt: KktSystem,
    step: FloatArray,
    slack_step: FloatArray,
    barrier: float,
) -> tuple[float, float]:
    """Apply the step, and return the smaller of its primal and dual lengths and the mean complementarity."""
    slack, dual, weight, dual_step = point.slack, point.dual, problem.weight, point.h
    primal_length = dual_length = 1.0
    for index in range(len(slack)):
        for side in range(2):
            if weight[index, side] > 0:
                s, z, ds = slack[index, side], dual[index, side], slack_step[index, side]
                dz = dual_step[index, side] = (barrier * weight[index, side] - z * ds) / s - z
                if ds < 0:
                    primal_length = min(primal_length, -_FRACTION_TO_BOUNDARY * s / ds)
                if dz < 0:
                    dual_length = min(dual_length, -_FRACTION_TO_BOUNDARY * z / dz)
    for row in range(len(point.price)):
        primal_length = min(primal_length, _MAX_VOLTAGE_STEP / abs(step[2 * row + 1]))
    for index in range(len(problem.ends)):
        angle_change = step[2 * problem.ends[index, 0]] - step[2 * problem.ends[index, 1]]
        primal_length = min(primal_length, _MAX_ANGLE_STEP / abs(angle_change))
    for index in range(len(step)):
        point.x[index] += primal_length * step[index]
    for row in range(len(point.price)):
        point.price[row] -= dual_length * complex(kkt.residual[row, 2], kkt.residual[row, 3])
    gap = count = 0.0
    for index in range(len(slack)):
        for side in range(2):
            if weight[index, side] > 0:
                slack[index, side] += primal_length * slack_step[index, side]
                dual[index, side] += dual_length * dual_step[index, side]
                gap, count = gap + slack[index, side] * dual[index, side] / weight[index, side], count + 1
    return min(primal_length, dual_length), gap / count
