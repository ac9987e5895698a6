"""Attribution of lost energy to outages.

Each outage gets a fraction in proportion to the shedding that its repair alone would relieve. A line that is
out during a generation shortage therefore gets none, and a small unit gets less than a large one. For a
capacity deficit the relief is the smaller of the unit's size and the deficit. For the shedding that the
network adds, the state is solved again without each outage, once per interval between transitions. Energy
that the intact grid would lose is attributed to no outage.
"""

import numpy as np

from gridrel._core.arrays import FloatArray
from gridrel._core.jit import jit_nonallocating_inner_kernel
from gridrel._core.kernels.numba_internals import link_by_symbol
from gridrel.grid.curtailment.model import NONE
from gridrel.grid.simulation.engine.solver.dispatch import (
    Dispatch,
    Solver,
    apply_transition,
    dispatch_network,
    set_powers,
)
from gridrel.grid.simulation.engine.solver.problem import (
    TOLERANCE,
    ActiveOutages,
    Outages,
    Problem,
    Suppliers,
)

# A smaller fraction of the shedding is the solver's rounding error.
_RELATIVE_TOLERANCE = 1e-3


@link_by_symbol
@jit_nonallocating_inner_kernel
def attribute_loss(
    problem: Problem,
    outage_state: ActiveOutages,
    dispatch: Dispatch,
    solver: Solver,
    values: FloatArray,
    forecast: float,
    total: float,
    capacity_deficit: float,
    hours: float,
    relief: FloatArray,
    attributions: FloatArray,
) -> None:
    """Attribute `total` shed power over `hours` to the active outages, overwriting `dispatch`.

    `capacity_deficit` is the part that a single node would shed too. `attributions` has shape
    (contributors + 1, 2), and `relief` has shape (outages + 1,).
    """
    outages, network_shed = problem.outages, total - capacity_deficit
    if network_shed <= _RELATIVE_TOLERANCE * total:
        capacity_deficit, network_shed = total, 0.0
    unattributed = (
        _attribute_capacity_deficit(
            outages, problem.suppliers, outage_state, values, capacity_deficit, hours, attributions
        )
        + network_shed
    )
    if network_shed > 0:
        if np.isnan(relief[0]):
            _calculate_relief(problem, outage_state, dispatch, solver, values, forecast, network_shed, relief)
        for outage in range(len(outage_state.is_active)):
            if relief[outage + 1] > 0:
                _add_energy(
                    attributions, outages.contributor[outage], network_shed * relief[outage + 1] * hours
                )
                unattributed -= network_shed * relief[outage + 1]
    if unattributed > TOLERANCE:
        _add_energy(attributions, len(attributions) - 1, unattributed * hours)


@jit_nonallocating_inner_kernel
def _add_energy(attributions: FloatArray, row: int, energy: float) -> None:
    attributions[row, 0], attributions[row, 1] = attributions[row, 0] + energy, 1.0


@jit_nonallocating_inner_kernel
def _attribute_capacity_deficit(
    outages: Outages,
    suppliers: Suppliers,
    outage_state: ActiveOutages,
    values: FloatArray,
    capacity_deficit: float,
    hours: float,
    attributions: FloatArray,
) -> float:
    """Attribute `capacity_deficit` to unit outages, and return the part that they do not explain."""
    total_lost = total_relief = 0.0
    for is_second_pass in (False, True):
        for outage in range(len(outage_state.is_active)):
            if not outage_state.is_active[outage]:
                continue
            lost = 0.0
            for index in range(outages.member_indptr[outage], outages.member_indptr[outage + 1]):
                slot = outages.member[index]
                if outages.supplier[slot] != NONE:
                    power = outages.size[slot] * values[suppliers.series[outages.supplier[slot]]]
                    lost += power * outages.lost_fraction[outage] / max(outage_state.outage_count[slot], 1)
            if not is_second_pass:
                total_lost, total_relief = total_lost + lost, total_relief + min(lost, capacity_deficit)
            elif min(lost, capacity_deficit) > 0:
                _add_energy(
                    attributions,
                    outages.contributor[outage],
                    min(capacity_deficit, total_lost) * min(lost, capacity_deficit) / total_relief * hours,
                )
    return max(capacity_deficit - total_lost, 0.0)


@link_by_symbol
@jit_nonallocating_inner_kernel
def _calculate_relief(
    problem: Problem,
    outage_state: ActiveOutages,
    dispatch: Dispatch,
    solver: Solver,
    values: FloatArray,
    forecast: float,
    network_shed: float,
    relief: FloatArray,
) -> None:
    """Write each outage's fraction of `network_shed` to `relief[1:]`."""
    outages, count, total = problem.outages, len(outage_state.is_active), 0.0
    for outage in range(count):
        relief[outage + 1] = 0.0 if outage_state.is_active[outage] else -1.0
    relief[0] = relieved = 0.0
    # The last trial repairs all outages at once.
    for trial in range(count + 1):
        if trial < count and relief[trial + 1] < 0:
            continue
        for sign in (-1, 1):
            for outage in range(trial, trial + 1) if trial < count else range(count):
                if relief[outage + 1] >= 0:
                    apply_transition(outages, outage_state, sign * (outage + 1))
            if sign < 0:
                deficit = set_powers(
                    problem.demands,
                    problem.suppliers,
                    outage_state,
                    values,
                    values,
                    forecast,
                    dispatch,
                )
                shed = dispatch_network(problem, outage_state, dispatch, solver)
                for power in dispatch.discharge_limit:
                    deficit -= power
                relieved = network_shed - max(shed - max(deficit, 0.0), 0.0)
                relieved = relieved if relieved > _RELATIVE_TOLERANCE * network_shed else 0.0
        if trial < count:
            relief[trial + 1], total = relieved, total + relieved
    if total == 0:  # No single repair helps, as with two outages in series: divide among network outages.
        for outage in range(count):
            if outage_state.is_active[outage]:
                first, stop = outages.member_indptr[outage], outages.member_indptr[outage + 1]
                is_unit = first == stop or outages.supplier[outages.member[first]] != NONE
                relief[outage + 1] = _RELATIVE_TOLERANCE if is_unit else 1.0
                total += relief[outage + 1]
    for outage in range(count):
        if outage_state.is_active[outage]:
            relief[outage + 1] *= relieved / network_shed / total
