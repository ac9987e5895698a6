"""The DC and AC load flows of one island, at the injections of its redispatch."""

import numpy as np

from gridrel._core.arrays import FloatArray
from gridrel._core.jit import jit_inner_kernel, jit_nonallocating_inner_kernel
from gridrel._core.kernels.numba_internals import link_by_symbol
from gridrel.grid.curtailment.island import Island
from gridrel.grid.curtailment.redispatch_qp import RedispatchQP
from gridrel.grid.powerflow.complex_math import (
    scale_complex,
)
from gridrel.grid.powerflow.newton import (
    BusType,
    LoadFlow,
    calculate_magnitude,
    enforce_q_limits,
    solve_newton,
)
from gridrel.grid.powerflow.susceptance import factorize_susceptance, solve_angles

_MAX_FACTORIZATIONS = 12


@link_by_symbol
@jit_inner_kernel
def factorize_island(island: Island) -> FloatArray:
    """Return the factors of the island's susceptance matrix, with each reference's angle fixed at 0."""
    return factorize_susceptance(island.pattern, island.ends, island.susceptance, island.references, np.inf)


@jit_nonallocating_inner_kernel
def calculate_dc_angles(island: Island, factors: FloatArray, qp: RedispatchQP, angles: FloatArray) -> None:
    """Fill `angles`, of shape (rows,), from the injections `qp.p` and the phase shifts."""
    for row in range(len(angles)):
        angles[row] = 0.0
    for injection in range(len(qp.p)):
        angles[qp.bus[injection]] += qp.power[injection].real * qp.p[injection]
        angles[qp.far_bus[injection]] += qp.far_power[injection] * qp.p[injection]
    for branch in range(len(island.branch)):
        if island.shift[branch] != 0:
            angles[island.ends[branch, 0]] += island.susceptance[branch] * island.shift[branch]
            angles[island.ends[branch, 1]] -= island.susceptance[branch] * island.shift[branch]
    solve_angles(island.pattern, factors, angles)


@link_by_symbol
@jit_nonallocating_inner_kernel
def run_load_flow(island: Island, flow: LoadFlow, qp: RedispatchQP, slack_weights: FloatArray) -> bool:
    """Solve the AC load flow from `flow.voltage`, and return whether it converged.

    Each p moves in proportion to `slack_weights`, of shape (injections,), to balance its area. A PV row whose
    units pass a reactive limit becomes a PQ row at that limit. The factors are of an earlier iterate.
    """
    for row in range(len(flow.voltage)):
        flow.injected[row] = flow.direction[row] = 0j
        if np.isnan(island.set_point[row]):
            flow.bus_type[row], flow.injected[row] = BusType.PQ.value, complex(0, island.min_q[row])
        else:
            flow.bus_type[row] = BusType.PV.value
            factor = island.set_point[row] / calculate_magnitude(flow.voltage[row])
            flow.voltage[row] = scale_complex(flow.voltage[row], factor)
    for injection in range(len(slack_weights)):
        flow.injected[qp.bus[injection]] += scale_complex(qp.power[injection], qp.p[injection])
        flow.injected[qp.far_bus[injection]] += qp.far_power[injection] * qp.p[injection]
        flow.direction[qp.bus[injection]] += scale_complex(qp.power[injection], slack_weights[injection])
    for area in range(len(island.references)):
        flow.bus_type[island.references[area]], flow.distributed_slack[area] = BusType.REFERENCE.value, 0.0
    has_switched = True
    while has_switched:
        if not solve_newton(flow, _MAX_FACTORIZATIONS, True):
            return False
        has_switched = enforce_q_limits(flow, island.min_q, island.max_q)
    for injection in range(len(slack_weights)):
        qp.p[injection] += flow.distributed_slack[island.area[qp.bus[injection]]] * slack_weights[injection]
    return True
