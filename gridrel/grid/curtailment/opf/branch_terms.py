"""The terms of the branches, and of their taps and shunts, in Newton's equations for the barrier problem.

With V = exp(u + j theta), each derivative of a current I = Y V is that current times 1 or j. A branch's limit
is h = (|I|^2 / I_max^2 - 1) / 2 <= 0 at each end.

An end's terms depend on four variables: a, its angle minus the other end's; n and f, the u of the near and
the far end; and t, the device's. As suffixes they name derivatives: s_* of the power, slope_* of the limit,
and g_* and h_* the first and second of the Lagrangian.
"""

import numpy as np

from gridrel._core.arrays import FloatArray
from gridrel._core.jit import jit_nonallocating_inner_kernel
from gridrel._core.kernels.numba_internals import link_by_symbol
from gridrel.grid.curtailment.model import NONE
from gridrel.grid.curtailment.opf.problem import Iterate, KktSystem, OpfProblem
from gridrel.grid.powerflow.complex_math import (
    calculate_squared_magnitude,
    multiply_complex,
    multiply_conjugate,
    scale_complex,
)


@jit_nonallocating_inner_kernel
def predict_dual(dual: float, h: float, slack: float, weighted_barrier: float) -> float:
    """Return the dual that an inequality would have after a primal step of 0."""
    return dual + (weighted_barrier + dual * h) / slack


@link_by_symbol
@jit_nonallocating_inner_kernel
def move_devices(problem: OpfProblem, point: Iterate, kkt: KktSystem) -> None:
    """Write the two-port of each branch that has a device to `kkt.two_port`."""
    fit = problem.fit
    for branch in range(len(problem.ends)):
        device = problem.device[branch]
        if device != NONE:
            t = point.x[len(point.x) - len(fit) + device]
            for i in range(2):
                for k in range(2):
                    slope = fit[device, 1, i, k] + scale_complex(fit[device, 2, i, k], t)
                    kkt.two_port[branch, i, k] = fit[device, 0, i, k] + scale_complex(slope, t)


@link_by_symbol
@jit_nonallocating_inner_kernel
def add_branches(problem: OpfProblem, point: Iterate, kkt: KktSystem, barrier: float) -> None:
    """Add the derivatives of each branch end's power and loading limit by the voltages."""
    blocks, residual, slopes, diagonal = (
        kkt.blocks,
        kkt.residual,
        kkt.loading_gradient,
        problem.pattern.diagonal,
    )
    for branch in range(len(problem.ends)):
        limit, entry = len(point.x) + branch, np.uint64(kkt.entry[branch])
        for end in range(2):
            near, far = np.uint64(problem.ends[branch, end]), np.uint64(problem.ends[branch, 1 - end])
            voltage, price = kkt.voltage[near], point.price[near]
            own = multiply_complex(kkt.two_port[branch, end, end], voltage)
            transfer = multiply_complex(kkt.two_port[branch, end, 1 - end], kkt.voltage[far])
            own_power, s_f = multiply_conjugate(voltage, own), multiply_conjugate(voltage, transfer)
            kkt.mismatch[near] += multiply_conjugate(voltage, own + transfer)
            s_a, s_n = complex(-s_f.imag, s_f.real), own_power + own_power + s_f
            own_cost, cost = multiply_conjugate(own_power, price).real, multiply_conjugate(s_f, price)
            g_a, g_n, g_f = -cost.imag, 2 * own_cost + cost.real, cost.real
            h_aa, h_an, h_af, h_nn, h_nf, h_ff = -g_f, g_a, g_a, 4 * own_cost + g_f, g_f, g_f
            slope_a = slope_n = slope_f = 0.0
            weight = problem.weight[limit, end]
            if weight > 0:
                scale, is_power_limit = (
                    problem.loading_per_current[branch, end] ** 2,
                    problem.is_power_limit[branch, end],
                )
                scale *= calculate_squared_magnitude(voltage) if is_power_limit else 1.0
                current, cross = own + transfer, multiply_conjugate(own, transfer)
                squared_loading = scale * calculate_squared_magnitude(current)
                point.h[limit, end] = h = (squared_loading - 1) / 2
                projection = scale_complex(multiply_conjugate(own, current), scale)
                slope_a, slope_n, slope_f = (
                    -projection.imag,
                    projection.real,
                    squared_loading - projection.real,
                )
                dual, slack = point.dual[limit, end], point.slack[limit, end]
                if is_power_limit:  # The current is multiplied by exp(n).
                    h_an, h_nf = h_an + 2 * dual * slope_a, h_nf + 2 * dual * slope_f
                    h_nn, slope_n = (
                        h_nn + dual * (4 * slope_n + 2 * squared_loading),
                        slope_n + squared_loading,
                    )
                predicted, curvature = predict_dual(dual, h, slack, barrier * weight), dual / slack
                g_a, g_n, g_f = (
                    g_a + predicted * slope_a,
                    g_n + predicted * slope_n,
                    g_f + predicted * slope_f,
                )
                dual *= scale
                h_aa += curvature * slope_a * slope_a - dual * cross.real
                h_an += curvature * slope_a * slope_n - dual * cross.imag
                h_af += curvature * slope_a * slope_f - dual * cross.imag
                h_nn += curvature * slope_n * slope_n + dual * (
                    2 * calculate_squared_magnitude(own) + cross.real
                )
                h_nf += curvature * slope_n * slope_f + dual * cross.real
                h_ff += curvature * slope_f * slope_f + dual * (
                    2 * calculate_squared_magnitude(transfer) + cross.real
                )
            slopes[branch, end, 0], slopes[branch, end, 1], slopes[branch, end, 2] = slope_a, slope_n, slope_f
            residual[near, 0] += g_a
            residual[near, 1] += g_n
            residual[far, 0] -= g_a
            residual[far, 1] += g_f
            _add_symmetric(blocks, diagonal[near], h_aa, h_an, h_nn)
            _add_symmetric(blocks, diagonal[far], h_aa, -h_af, h_ff)
            by_near = (s_a.real, s_a.imag), (s_n.real, s_n.imag)
            by_far = (-h_aa, -h_an, -s_a.real, -s_a.imag), (h_af, h_nf, s_f.real, s_f.imag)
            for k in range(2):
                for i in range(2):
                    blocks[diagonal[near], k, 2 + i] += by_near[k][i]
                    blocks[diagonal[near], 2 + i, k] += by_near[k][i]
                for i in range(4):
                    if near <= far:
                        blocks[entry, i, k] += by_far[k][i]
                    if far <= near:
                        blocks[entry, k, i] += by_far[k][i]


@jit_nonallocating_inner_kernel
def _add_symmetric(
    blocks: FloatArray, entry: int, by_angle: float, mixed: float, by_magnitude: float
) -> None:
    blocks[entry, 0, 0] += by_angle
    blocks[entry, 0, 1] += mixed
    blocks[entry, 1, 0] += mixed
    blocks[entry, 1, 1] += by_magnitude


@link_by_symbol
@jit_nonallocating_inner_kernel
def add_devices(problem: OpfProblem, point: Iterate, kkt: KktSystem, barrier: float, damping: float) -> None:
    """Add the derivatives by each device's variable t, and eliminate it."""
    fit, coupling, slopes = problem.fit, kkt.coupling, kkt.loading_gradient
    for branch in range(len(problem.ends)):
        device = problem.device[branch]
        if device == NONE:
            continue
        limit, variable, h_tt = len(point.x) + branch, len(point.x) - len(fit) + device, 0.0
        for i in range(8):
            coupling[device, i] = 0.0
        for end in range(2):
            near, other, double_t = problem.ends[branch, end], 1 - end, 2 * point.x[variable]
            voltage, far_voltage, price = (
                kkt.voltage[near],
                kkt.voltage[problem.ends[branch, other]],
                point.price[near],
            )
            # The first derivatives of the current's two parts, and half the second of their sum.
            own_t = multiply_complex(
                fit[device, 1, end, end] + scale_complex(fit[device, 2, end, end], double_t), voltage
            )
            transfer_t = multiply_complex(
                fit[device, 1, end, other] + scale_complex(fit[device, 2, end, other], double_t), far_voltage
            )
            half_tt = multiply_complex(fit[device, 2, end, end], voltage) + multiply_complex(
                fit[device, 2, end, other], far_voltage
            )
            current_t, priced = own_t + transfer_t, multiply_conjugate(voltage, price)
            own_cost, cost = multiply_conjugate(priced, own_t).real, multiply_conjugate(priced, transfer_t)
            g_t, h_ta, h_tn, h_tf = own_cost + cost.real, -cost.imag, 2 * own_cost + cost.real, cost.real
            h_tt += 2 * multiply_conjugate(priced, half_tt).real
            slopes[branch, end, 3] = 0.0
            weight = problem.weight[limit, end]
            if weight > 0:
                scale, is_power_limit = (
                    problem.loading_per_current[branch, end] ** 2,
                    problem.is_power_limit[branch, end],
                )
                scale *= calculate_squared_magnitude(voltage) if is_power_limit else 1.0
                own = multiply_complex(kkt.two_port[branch, end, end], voltage)
                transfer = multiply_complex(kkt.two_port[branch, end, other], far_voltage)
                current, dual, slack = own + transfer, point.dual[limit, end], point.slack[limit, end]
                slopes[branch, end, 3] = slope_t = scale * multiply_conjugate(current_t, current).real
                g_t += predict_dual(dual, point.h[limit, end], slack, barrier * weight) * slope_t
                by_own = multiply_conjugate(current_t, own) + multiply_conjugate(current, own_t)
                by_transfer = multiply_conjugate(current_t, transfer) + multiply_conjugate(
                    current, transfer_t
                )
                curvature = dual / slack * slope_t
                h_ta += curvature * slopes[branch, end, 0] + dual * scale * by_own.imag
                h_tn += curvature * slopes[branch, end, 1] + dual * (
                    scale * by_own.real + 2 * slope_t * is_power_limit
                )
                h_tf += curvature * slopes[branch, end, 2] + dual * scale * by_transfer.real
                second = (
                    calculate_squared_magnitude(current_t) + 2 * multiply_conjugate(half_tt, current).real
                )
                h_tt += curvature * slope_t + dual * scale * second
            kkt.gradient[variable] += g_t
            s_t = multiply_conjugate(voltage, current_t)
            coupling[device, 4 * end] += h_ta
            coupling[device, 4 * end + 1] += h_tn
            coupling[device, 4 * end + 2], coupling[device, 4 * end + 3] = s_t.real, s_t.imag
            coupling[device, 4 * other] -= h_ta
            coupling[device, 4 * other + 1] += h_tf
        kkt.diagonal[variable] += abs(h_tt) + damping
        inverse = 1 / kkt.diagonal[variable]
        for end in range(2):
            row = problem.ends[branch, end]
            for i in range(4):
                kkt.residual[row, i] -= coupling[device, 4 * end + i] * inverse * kkt.gradient[variable]
            for other in range(2):
                if row <= problem.ends[branch, other]:
                    entry = np.uint64(problem.pattern.diagonal[row] if other == end else kkt.entry[branch])
                    for i in range(4):
                        scaled = coupling[device, 4 * end + i] * inverse
                        for k in range(4):
                            kkt.blocks[entry, i, k] -= scaled * coupling[device, 4 * other + k]
