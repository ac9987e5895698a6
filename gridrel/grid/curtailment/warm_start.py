"""Warm start of an island: the intact grid's dispatch, rebalanced, and one AC load flow.

Most states pass it. A solution within all limits that serves every load proves that the minimum shedding is
0, so such a state needs no redispatch.
"""

from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import FloatArray, IntArray
from gridrel._core.jit import jit_inner_kernel, jit_nonallocating_inner_kernel
from gridrel._core.kernels.numba_internals import link_by_symbol
from gridrel.grid.curtailment.dc import create_qp
from gridrel.grid.curtailment.island import Island
from gridrel.grid.curtailment.load_flow import run_load_flow
from gridrel.grid.curtailment.model import NONE, InjectionKind, Injections, WarmStart
from gridrel.grid.curtailment.redispatch_qp import RedispatchQP
from gridrel.grid.curtailment.violations import calculate_violations, is_within_bounds
from gridrel.grid.powerflow.newton import LoadFlow, create_load_flow


class IslandProblem(NamedTuple):
    """An island with the work arrays of its solution."""

    island: Island
    qp: RedispatchQP
    flow: LoadFlow
    # By injection, by row, and by element as in `violations`.
    slack_weights: FloatArray
    is_waived: IntArray
    violation: FloatArray


@link_by_symbol
@jit_inner_kernel
def create_island_problem(
    injections: Injections, island: Island, p_available: FloatArray, operation_count: IntArray
) -> IslandProblem:
    return IslandProblem(
        island=island,
        qp=create_qp(injections, island, p_available),
        flow=create_load_flow(
            island.pattern, island.admittance, island.area, island.references, operation_count
        ),
        slack_weights=np.full(len(island.injection), 0.0),
        is_waived=np.full(len(island.area), 0),
        violation=np.full(len(island.area) + len(island.branch), 0.0),
    )


@link_by_symbol
@jit_nonallocating_inner_kernel
def try_warm_start(warm_start: WarmStart, preferred: FloatArray, problem: IslandProblem) -> bool:
    """Return whether the warm start serves all load within limits. `preferred` is by model injection."""
    island, qp, flow, weights, is_waived, violation = problem
    voltage = warm_start.voltage
    if len(voltage) == 0 or not _balance_dispatch(preferred, warm_start.losses, island, qp, weights):
        return False
    for node in range(len(voltage)):
        if island.row[node] != NONE:
            flow.voltage[island.row[node]] = voltage[node]
    if not (run_load_flow(island, flow, qp, weights) and is_within_bounds(qp)):
        return False
    return calculate_violations(island, flow, is_waived, violation) == NONE


@jit_nonallocating_inner_kernel
def _balance_dispatch(
    preferred: FloatArray, losses: float, island: Island, qp: RedispatchQP, slack_weights: FloatArray
) -> bool:
    """Raise units in proportion to headroom, or lower them in proportion to output. Return success."""
    p, p_available = qp.p, qp.p_available
    for injection in range(len(p)):
        p[injection], slack_weights[injection] = (
            p_available[injection] * preferred[island.injection[injection]],
            0.0,
        )
    for area in range(qp.balance_rows):
        deficit = output = headroom = 0.0
        for injection in range(len(p)):
            injected = qp.coefficients[area, injection] * p[injection]
            deficit -= injected if injected > 0 else injected * (1 + losses)
            if qp.kind[injection] == InjectionKind.GENERATION and island.area[qp.bus[injection]] == area:
                output, headroom = output + p[injection], headroom + p_available[injection] - p[injection]
        if not -output < deficit < headroom:
            return False
        for injection in range(len(p)):
            if (
                qp.kind[injection] == InjectionKind.GENERATION
                and island.area[qp.bus[injection]] == area
                and p_available[injection]
            ):
                p[injection] += deficit * (
                    (p_available[injection] - p[injection]) / headroom
                    if deficit > 0
                    else p[injection] / output
                )
                # It vanishes at both limits, so that no unit is pushed past one.
                slack_weights[injection] = p[injection] * (1 - p[injection] / p_available[injection])
    return True
