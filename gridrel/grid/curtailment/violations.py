"""Limit violations of an AC load flow, and their derivatives.

An element is a row of the island, for its voltage, or else a branch, counted on from the last row.
"""

import math

from gridrel._core.arrays import FloatArray, IntArray
from gridrel._core.jit import jit_nonallocating_inner_kernel
from gridrel.grid.curtailment.dc import find_positive_argmax
from gridrel.grid.curtailment.island import Island
from gridrel.grid.curtailment.model import NEGLIGIBLE
from gridrel.grid.curtailment.redispatch_qp import RedispatchQP
from gridrel.grid.powerflow.complex_math import (
    calculate_squared_magnitude,
    multiply_complex,
    scale_complex,
)
from gridrel.grid.powerflow.newton import BusType, LoadFlow, calculate_magnitude
from gridrel.grid.powerflow.two_ports import Complexes


@jit_nonallocating_inner_kernel
def calculate_violations(island: Island, flow: LoadFlow, is_waived: IntArray, violation: FloatArray) -> int:
    """Fill `violation` by element, in pu or as a fraction of the rating, and return the worst or NONE."""
    row_count = len(flow.voltage)
    for row in range(row_count):
        vm_pu = calculate_magnitude(flow.voltage[row])
        excess = max(island.min_vm_pu[row] - vm_pu, vm_pu - island.max_vm_pu[row])
        is_exempt = flow.bus_type[row] != BusType.PQ or is_waived[row] != 0
        violation[row] = 0.0 if is_exempt else excess - NEGLIGIBLE
    for branch in range(len(island.branch)):
        squared = 0.0
        for end in range(2):
            factor = island.loading_per_current[branch, end]
            if factor > 0:
                current = _calculate_current(island.two_port, island.ends, flow.voltage, branch, end)
                if island.is_power_limit[branch, end]:
                    current = multiply_complex(current, flow.voltage[island.ends[branch, end]])
                squared = max(squared, factor * factor * calculate_squared_magnitude(current))
        violation[row_count + branch] = math.sqrt(squared) - 1 - NEGLIGIBLE
    return find_positive_argmax(violation)


@jit_nonallocating_inner_kernel
def is_within_bounds(qp: RedispatchQP) -> bool:
    for injection in range(len(qp.p)):
        if not qp.p_min[injection] - NEGLIGIBLE <= qp.p[injection] <= qp.p_available[injection] + NEGLIGIBLE:
            return False
    return True


@jit_nonallocating_inner_kernel
def calculate_violation_gradient(
    island: Island, flow: LoadFlow, element: int, derivatives: FloatArray
) -> None:
    """Fill `derivatives`, of shape (rows, 2), with one violation's gradient by the load flow's unknowns."""
    for row in range(len(derivatives)):
        derivatives[row, 0] = derivatives[row, 1] = 0.0
    if element < len(derivatives):
        vm_pu = calculate_magnitude(flow.voltage[element])
        derivatives[element, 1] = vm_pu if vm_pu > island.max_vm_pu[element] else -vm_pu
        return
    branch = element - len(derivatives)
    end = int(
        calculate_magnitude(_calculate_loading(island, flow, branch, 1))
        > calculate_magnitude(_calculate_loading(island, flow, branch, 0))
    )
    loading = _calculate_loading(island, flow, branch, end)
    projection = loading.conjugate() * (
        _get_loading_factor(island, flow, branch, end) / calculate_magnitude(loading)
    )
    for side in range(2):
        term = projection * island.two_port[branch, end, side] * flow.voltage[island.ends[branch, side]]
        derivatives[island.ends[branch, side], 0] -= term.imag
        derivatives[island.ends[branch, side], 1] += term.real
    if island.is_power_limit[branch, end]:
        derivatives[island.ends[branch, end], 1] += calculate_magnitude(loading)


@jit_nonallocating_inner_kernel
def is_voltage_high(island: Island, flow: LoadFlow, row: int) -> bool:
    """Return whether the row's voltage is nearer to its upper limit than to its lower."""
    return bool(2 * calculate_magnitude(flow.voltage[row]) > island.min_vm_pu[row] + island.max_vm_pu[row])


@jit_nonallocating_inner_kernel
def _calculate_loading(island: Island, flow: LoadFlow, branch: int, end: int) -> complex:
    """Return the complex current into one end of a branch, as a fraction of its limit."""
    current = _calculate_current(island.two_port, island.ends, flow.voltage, branch, end)
    return scale_complex(current, _get_loading_factor(island, flow, branch, end))


@jit_nonallocating_inner_kernel
def _calculate_current(
    two_port: Complexes, ends: IntArray, voltage: Complexes, branch: int, end: int
) -> complex:
    first = multiply_complex(two_port[branch, end, 0], voltage[ends[branch, 0]])
    return first + multiply_complex(two_port[branch, end, 1], voltage[ends[branch, 1]])


@jit_nonallocating_inner_kernel
def _get_loading_factor(island: Island, flow: LoadFlow, branch: int, end: int) -> float:
    """Return the loading per unit of current, which includes the voltage if the limit is in MVA."""
    vm_pu = (
        calculate_magnitude(flow.voltage[island.ends[branch, end]])
        if island.is_power_limit[branch, end]
        else 1.0
    )
    return float(island.loading_per_current[branch, end] * vm_pu)
