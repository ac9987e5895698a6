"""Dispatch at one instant: active outages, storage power, and the shedding of each load.

Storage discharges only against a shortage, and charges from whatever surplus reaches it. `storage_allocation`
divides both among the units. With a network, the curtailment solver decides what reaches whom. On one node
that needs no solver.
"""

from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import FloatArray, IntArray
from gridrel._core.jit import jit_nonallocating_inner_kernel
from gridrel._core.kernels.numba_internals import link_by_symbol
from gridrel.grid.curtailment.model import NONE, Cause, StateModel, Status
from gridrel.grid.curtailment.state import Solutions, States, allocate_solutions, create_intact_states
from gridrel.grid.simulation.engine.solver.problem import (
    TOLERANCE,
    ActiveOutages,
    Demands,
    Outages,
    Problem,
    Stores,
    Suppliers,
)
from gridrel.grid.simulation.engine.solver.solver_call import call_solver, get_solver_address
from gridrel.grid.simulation.engine.solver.storage_allocation import allocate_power

# The relative distance of the solver's total shedding from the optimum.
_RELATIVE_TOLERANCE = 1e-4


class Dispatch(NamedTuple):
    """The powers and stored energies at one instant."""

    # By demand.
    demand: FloatArray
    shed: FloatArray
    cause: IntArray
    # By supplier.
    available_supply: FloatArray
    # By storage unit: its energy, its current power limits, and its power.
    energy: FloatArray
    charge_limit: FloatArray
    discharge_limit: FloatArray
    charge: FloatArray
    discharge: FloatArray
    # One entry: the hours until the end of the step, or until the next failure or repair.
    horizon_hours: FloatArray
    # Scratch, with a row for charging and one for discharging.
    network_limit: FloatArray
    target: FloatArray


class Solver(NamedTuple):
    """The address and the buffers of the curtailment solver."""

    address: int
    states: States
    solutions: Solutions
    # The states solved, and those of them that had no solution.
    counts: IntArray


def create_outage_state(problem: Problem) -> ActiveOutages:
    slot_count = len(problem.outages.supplier)
    return ActiveOutages(
        is_active=np.zeros(len(problem.outages.lost_fraction), bool),
        exclusion_count=np.zeros(len(problem.demands.size) + 1, np.int64),
        outage_count=np.zeros(slot_count, np.int64),
        derating=np.zeros(slot_count),
        availability=np.ones(slot_count),
        supply_lost=np.zeros(1),
        sources_up=np.zeros(1, np.int64),
        network_changes=np.zeros(1, np.int64),
    )


def create_dispatch(problem: Problem) -> Dispatch:
    demand_count, store_count = len(problem.demands.size), len(problem.stores.slot)
    return Dispatch(
        demand=np.zeros(demand_count),
        shed=np.zeros(demand_count),
        cause=np.zeros(demand_count, np.int64),
        available_supply=np.zeros(len(problem.suppliers.size)),
        energy=np.zeros(store_count),
        charge_limit=np.zeros(store_count),
        discharge_limit=np.zeros(store_count),
        charge=np.zeros(store_count),
        discharge=np.zeros(store_count),
        horizon_hours=np.ones(1),
        network_limit=np.zeros((2, store_count)),
        target=np.zeros((2, store_count)),
    )


def create_solver(problem: Problem) -> Solver:
    states = create_intact_states(problem.model, 1)._replace(
        is_out=np.zeros((1, len(problem.outages.supplier)), bool)
    )
    solutions = allocate_solutions(problem.model, 1)
    address = get_solver_address(problem.model, states, solutions) if problem.has_network else 0
    return Solver(address, states, solutions, np.zeros(2, np.int64))


@jit_nonallocating_inner_kernel
def clear_outages(outages: Outages, outage_state: ActiveOutages) -> None:
    """Reset `outage_state` to the intact grid."""
    for outage in range(len(outage_state.is_active)):
        outage_state.is_active[outage] = False
    for demand in range(len(outage_state.exclusion_count)):
        outage_state.exclusion_count[demand] = 0
    outage_state.supply_lost[0], outage_state.sources_up[0] = 0.0, 0
    for slot in range(len(outage_state.availability)):
        outage_state.outage_count[slot], outage_state.derating[slot], outage_state.availability[slot] = (
            0,
            0.0,
            1.0,
        )
        outage_state.sources_up[0] += outages.source[slot]
    outage_state.network_changes[0] += 1


@jit_nonallocating_inner_kernel
def apply_transition(outages: Outages, outage_state: ActiveOutages, transition: int) -> None:
    """Start outage s if `transition` is s + 1, or end it if `transition` is -(s + 1)."""
    outage, sign = abs(transition) - 1, 1 if transition > 0 else -1
    if outage >= len(outage_state.is_active):
        outage_state.exclusion_count[outage - len(outage_state.is_active)] += sign
        return
    outage_state.is_active[outage], lost_fraction = transition > 0, outages.lost_fraction[outage]
    for index in range(outages.member_indptr[outage], outages.member_indptr[outage + 1]):
        slot = outages.member[index]
        was_up = outage_state.outage_count[slot] == 0
        if lost_fraction == 1:
            outage_state.outage_count[slot] += sign
        else:
            outage_state.derating[slot] += sign * lost_fraction
        is_up = outage_state.outage_count[slot] == 0
        availability = (1 - outage_state.derating[slot]) * is_up
        outage_state.supply_lost[0] += (outage_state.availability[slot] - availability) * outages.size[slot]
        outage_state.sources_up[0] += (int(is_up) - int(was_up)) * outages.source[slot]
        outage_state.network_changes[0] += outages.supplier[slot] == NONE
        outage_state.availability[slot] = availability


@jit_nonallocating_inner_kernel
def set_powers(
    demands: Demands,
    suppliers: Suppliers,
    outage_state: ActiveOutages,
    demand_values: FloatArray,
    supply_values: FloatArray,
    forecast: float,
    dispatch: Dispatch,
) -> float:
    """Set demand and available supply from the series values, and return demand minus supply."""
    deficit = 0.0
    for demand in range(len(demands.size)):
        dispatch.demand[demand] = (
            forecast * demands.size[demand] * demand_values[demands.series[demand]] + demands.fixed[demand]
        ) * (outage_state.exclusion_count[demand] == 0)
        deficit += dispatch.demand[demand]
    for supplier in range(len(suppliers.size)):
        dispatch.available_supply[supplier] = (
            suppliers.size[supplier]
            * supply_values[suppliers.series[supplier]]
            * outage_state.availability[suppliers.slot[supplier]]
        )
        deficit -= dispatch.available_supply[supplier]
    return deficit


@jit_nonallocating_inner_kernel
def set_storage_limits(stores: Stores, availability: FloatArray, hours: float, dispatch: Dispatch) -> None:
    """Set the power that each unit can sustain for `hours`: 0 for an instant, infinity to exclude storage."""
    for store in range(len(stores.slot)):
        chargeable = (stores.capacity[store] - dispatch.energy[store]) / stores.charge_efficiency[store]
        dischargeable = dispatch.energy[store] * stores.discharge_efficiency[store]
        is_up = availability[stores.slot[store]] > 0
        dispatch.charge_limit[store] = (
            min(stores.max_charge[store], chargeable / hours) if is_up and chargeable > 0 else 0.0
        )
        dispatch.discharge_limit[store] = (
            min(stores.max_discharge[store], dischargeable / hours) if is_up and dischargeable > 0 else 0.0
        )


@jit_nonallocating_inner_kernel
def dispatch_one_node(
    demands: Demands, stores: Stores, has_source: bool, deficit: float, dispatch: Dispatch
) -> float:
    """Dispatch a single node and return the shed power. The lowest priority is shed first, pro rata."""
    for store in range(len(stores.slot)):
        has_source |= stores.is_grid_forming[store] and dispatch.discharge_limit[store] > 0
    surplus, deficit = (max(-deficit, 0.0), max(deficit, 0.0)) if has_source else (0.0, 0.0)
    energy, hours = dispatch.energy, dispatch.horizon_hours[0]
    allocate_power(stores, energy, hours, True, surplus, dispatch.charge_limit, dispatch.charge)
    allocate_power(stores, energy, hours, False, deficit, dispatch.discharge_limit, dispatch.discharge)
    for power in dispatch.discharge:
        deficit -= power
    deficit = deficit if has_source else np.inf
    total = 0.0
    for priority in range(len(demands.class_indptr) - 1):
        start, stop, demand = demands.class_indptr[priority], demands.class_indptr[priority + 1], 0.0
        for index in range(start, stop):
            demand += dispatch.demand[demands.class_indices[index]]
        shed_fraction = min(deficit / demand, 1.0) if deficit > TOLERANCE and demand > 0 else 0.0
        for index in range(start, stop):
            demand_index = demands.class_indices[index]
            dispatch.shed[demand_index], dispatch.cause[demand_index] = (
                shed_fraction * dispatch.demand[demand_index],
                Cause.SHORTAGE.value,
            )
            total += dispatch.shed[demand_index] if demand_index < demands.load_count else 0.0
        deficit -= demand
    return total


@link_by_symbol
@jit_nonallocating_inner_kernel
def dispatch_network(
    problem: Problem, outage_state: ActiveOutages, dispatch: Dispatch, solver: Solver
) -> float:
    """Dispatch the DC network with the curtailment solver, and return the shed power."""
    model, demands, stores, suppliers = problem.model, problem.demands, problem.stores, problem.suppliers
    is_out, available = solver.states.is_out[0], solver.states.p_available[0]
    for slot in range(len(is_out)):
        is_out[slot] = outage_state.outage_count[slot] > 0
    for demand in range(len(demands.size)):
        if demands.injection[demand] != NONE:
            available[demands.injection[demand]] = dispatch.demand[demand]
    for supplier in range(len(suppliers.size)):
        if suppliers.unit[supplier] != NONE:
            solver.states.unit_available[0, suppliers.unit[supplier]] = dispatch.available_supply[supplier]
        else:
            available[suppliers.injection[supplier]] = dispatch.available_supply[supplier]
    for store in range(len(stores.slot)):
        available[stores.charge_injection[store]] = dispatch.charge_limit[store]
        available[stores.discharge_injection[store]] = dispatch.discharge_limit[store]
        is_out[stores.forming_slot[store]] = not (
            stores.is_grid_forming[store] and dispatch.discharge_limit[store] > 0
        )
    total = _solve_curtailment(model, demands, stores, dispatch, solver)
    if len(stores.slot) > 1:
        total = _reallocate_storage(model, demands, stores, dispatch, solver, total)
    return total


@link_by_symbol
@jit_nonallocating_inner_kernel
def _reallocate_storage(
    model: StateModel, demands: Demands, stores: Stores, dispatch: Dispatch, solver: Solver, min_shed: float
) -> float:
    """Divide the solver's total charge and discharge by `allocate_power`, and return what the loads lose.

    A unit whose allocation the network cannot carry is limited to what it carried, and the rest is allocated
    again. If that sheds more or charges less than the solver's own division, the latter stands.
    """
    available, limit, target = solver.states.p_available[0], dispatch.network_limit, dispatch.target
    energy, hours, count = dispatch.energy, dispatch.horizon_hours[0], len(stores.slot)
    charged = discharged = 0.0
    for store in range(count):
        charged, discharged = charged + dispatch.charge[store], discharged + dispatch.discharge[store]
        limit[0, store], limit[1, store] = dispatch.charge_limit[store], dispatch.discharge_limit[store]
    shed = min_shed
    for attempt in range(count + 1):
        allocate_power(stores, energy, hours, True, charged, limit[0], target[0])
        allocate_power(stores, energy, hours, False, discharged, limit[1], target[1])
        difference = 0.0
        for store in range(count):
            difference += abs(target[0, store] - dispatch.charge[store])
            difference += abs(target[1, store] - dispatch.discharge[store])
            available[stores.charge_injection[store]] = target[0, store]
            available[stores.discharge_injection[store]] = target[1, store]
        if difference <= TOLERANCE:
            if attempt == 0:
                return shed
            break
        shed = _solve_curtailment(model, demands, stores, dispatch, solver)
        missing_charge = charged
        for store in range(count):
            missing_charge -= dispatch.charge[store]
            for direction in range(2):
                power = dispatch.discharge[store] if direction else dispatch.charge[store]
                if power < target[direction, store] - TOLERANCE:
                    limit[direction, store] = power
        if (
            shed <= min_shed * (1 + _RELATIVE_TOLERANCE) + TOLERANCE
            and missing_charge <= _RELATIVE_TOLERANCE * charged
        ):
            return shed
    for store in range(count):
        available[stores.charge_injection[store]] = dispatch.charge_limit[store]
        available[stores.discharge_injection[store]] = dispatch.discharge_limit[store]
    return _solve_curtailment(model, demands, stores, dispatch, solver)


@link_by_symbol
@jit_nonallocating_inner_kernel
def _solve_curtailment(
    model: StateModel, demands: Demands, stores: Stores, dispatch: Dispatch, solver: Solver
) -> float:
    """Solve the state in `solver`, copy the solution to `dispatch`, and return the shed power."""
    solutions = solver.solutions
    for index in range(solutions.is_off.shape[1]):
        solutions.is_off[0, index] = False
    solutions.status[0] = 0
    call_solver(solver.address, model, solver.states, solutions)
    solver.counts[0] += 1
    solver.counts[1] += solutions.status[0] == Status.NO_SOLUTION.value
    total = 0.0
    for load in range(demands.load_count):
        index, dispatch.shed[load] = demands.injection[load], 0.0
        if index != NONE and solutions.cause[0, index] != Cause.SERVED.value:
            dispatch.shed[load] = solutions.p_available[0, index] - solutions.p[0, index]
            dispatch.cause[load] = solutions.cause[0, index]
            total += dispatch.shed[load]
    for store in range(len(stores.slot)):
        net_charge = (
            solutions.p[0, stores.charge_injection[store]] - solutions.p[0, stores.discharge_injection[store]]
        )
        dispatch.charge[store] = net_charge if net_charge > TOLERANCE else 0.0
        dispatch.discharge[store] = -net_charge if net_charge < -TOLERANCE else 0.0
    if total > TOLERANCE:
        return total
    for load in range(demands.load_count):
        dispatch.shed[load] = 0.0
    return 0.0
