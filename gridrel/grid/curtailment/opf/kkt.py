"""Newton's equations for the barrier problem, reduced to a 4 x 4 block per pair of neighbouring rows."""

import math

from gridrel._core.jit import jit_nonallocating_inner_kernel
from gridrel._core.kernels.numba_internals import link_by_symbol
from gridrel.grid.curtailment.opf.branch_terms import add_branches, add_devices, move_devices, predict_dual
from gridrel.grid.curtailment.opf.problem import Iterate, KktSystem, OpfProblem
from gridrel.grid.powerflow.block_lu import find_entry_index
from gridrel.grid.powerflow.complex_math import (
    multiply_conjugate,
    scale_complex,
)

# It keeps a pivot from vanishing where all injections of a row are at a limit.
_PRICE_DAMPING = 1e-12


@link_by_symbol
@jit_nonallocating_inner_kernel
def assemble_kkt(problem: OpfProblem, point: Iterate, kkt: KktSystem, barrier: float, damping: float) -> None:
    """Fill `kkt.residual`, of shape (rows, 4), and the upper triangle of `kkt.blocks`, (entries, 4, 4).

    `damping` is added to the curvature of each voltage and device.
    """
    pattern, blocks, size = problem.pattern, kkt.blocks, len(kkt.voltage)
    _fill_variable_terms(problem, point, kkt, barrier)
    for row in range(size):
        for entry in range(pattern.diagonal[row], pattern.indptr[row + 1]):
            for i in range(4):
                for k in range(4):
                    blocks[entry, i, k] = 0.0
        vm_pu, angle, diagonal_entry = math.exp(point.x[2 * row + 1]), point.x[2 * row], pattern.diagonal[row]
        kkt.voltage[row] = complex(vm_pu * math.cos(angle), vm_pu * math.sin(angle))
        shunt_power = kkt.mismatch[row] = scale_complex(problem.shunt[row].conjugate(), vm_pu * vm_pu)
        price_term = multiply_conjugate(shunt_power, point.price[row]).real
        kkt.residual[row, 0], kkt.residual[row, 1] = 0.0, kkt.gradient[2 * row + 1] + 2 * price_term
        kkt.residual[row, 2] = kkt.residual[row, 3] = 0.0
        blocks[diagonal_entry, 0, 0] = damping
        blocks[diagonal_entry, 1, 1] = damping + kkt.diagonal[2 * row + 1] + 4 * price_term
        blocks[diagonal_entry, 1, 2] = blocks[diagonal_entry, 2, 1] = 2 * shunt_power.real
        blocks[diagonal_entry, 1, 3] = blocks[diagonal_entry, 3, 1] = 2 * shunt_power.imag
        blocks[diagonal_entry, 2, 2] = blocks[diagonal_entry, 3, 3] = -_PRICE_DAMPING
    # An area's common angle is arbitrary, so any positive diagonal term fixes it.
    for reference in problem.references:
        blocks[pattern.diagonal[reference], 0, 0] += 1.0
    _add_injections(problem, point, kkt)
    move_devices(problem, point, kkt)
    add_branches(problem, point, kkt, barrier)
    add_devices(problem, point, kkt, barrier, damping)
    for row in range(size):
        kkt.residual[row, 2] += kkt.mismatch[row].real
        kkt.residual[row, 3] += kkt.mismatch[row].imag
        is_fixed = kkt.diagonal[2 * row + 1] == math.inf
        for entry in range(pattern.diagonal[row], pattern.indptr[row + 1]):
            if is_fixed:
                for i in range(4):
                    blocks[entry, 1, i] = 0.0
            if kkt.diagonal[2 * pattern.column[entry] + 1] == math.inf:
                for i in range(4):
                    blocks[entry, i, 1] = 0.0
        if is_fixed:
            blocks[pattern.diagonal[row], 1, 1], kkt.residual[row, 1] = 1.0, 0.0


@jit_nonallocating_inner_kernel
def _fill_variable_terms(problem: OpfProblem, point: Iterate, kkt: KktSystem, barrier: float) -> None:
    """Fill each variable's cost and barrier terms. A fixed variable gets an infinite diagonal."""
    for variable in range(len(point.x)):
        x, diagonal = point.x[variable], problem.curvature[variable]
        gradient = problem.slope[variable] + diagonal * (x - problem.centre[variable])
        point.h[variable, 0], point.h[variable, 1] = problem.lower[variable] - x, x - problem.upper[variable]
        for side in range(2):
            weight = problem.weight[variable, side]
            if weight > 0:
                dual, slack = point.dual[variable, side], point.slack[variable, side]
                diagonal += dual / slack
                gradient += (2 * side - 1) * predict_dual(
                    dual, point.h[variable, side], slack, barrier * weight
                )
        is_fixed = problem.lower[variable] == problem.upper[variable]
        kkt.diagonal[variable], kkt.gradient[variable] = math.inf if is_fixed else diagonal, gradient


@jit_nonallocating_inner_kernel
def _add_injections(problem: OpfProblem, point: Iterate, kkt: KktSystem) -> None:
    """Add the injections to the mismatch, and eliminate their variables from the equations."""
    blocks, diagonal = kkt.blocks, problem.pattern.diagonal
    for injection in range(len(problem.bus)):
        variable, near, far = (
            2 * len(kkt.voltage) + injection,
            problem.bus[injection],
            problem.far_bus[injection],
        )
        power, far_power = problem.power[injection], problem.far_power[injection]
        kkt.mismatch[near] -= scale_complex(power, point.x[variable])
        kkt.mismatch[far] -= far_power * point.x[variable]
        kkt.gradient[variable] -= (
            multiply_conjugate(power, point.price[near]).real + point.price[far].real * far_power
        )
        rows, columns, coefficients = (near, near, far), (2, 3, 2), (power.real, power.imag, far_power)
        count, inverse = 2 if far_power == 0 else 3, 1 / kkt.diagonal[variable]
        for i in range(count):
            scaled = coefficients[i] * inverse
            kkt.residual[rows[i], columns[i]] += scaled * kkt.gradient[variable]
            for k in range(count):
                if rows[i] == rows[k]:
                    blocks[diagonal[rows[i]], columns[i], columns[k]] -= scaled * coefficients[k]
                elif rows[i] < rows[k]:
                    entry = find_entry_index(problem.pattern, rows[i], rows[k])
                    blocks[entry, columns[i], columns[k]] -= scaled * coefficients[k]
