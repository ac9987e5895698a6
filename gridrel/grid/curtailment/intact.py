"""The AC solution of the intact grid, from which every state starts."""

import numpy as np

from gridrel.grid.curtailment.curtail import solve_curtailment
from gridrel.grid.curtailment.model import Cause, InjectionKind, StateModel, Status, WarmStart
from gridrel.grid.curtailment.opf.corrective_actions import centre_solution, find_improvable_states
from gridrel.grid.curtailment.solve import solve_ac_states
from gridrel.grid.curtailment.state import (
    Solutions,
    allocate_solutions,
    create_intact_states,
    create_outage_states,
)

_PILOT_SIZE = 16
# The dispatch targets this fraction of each rating, so that most outages cause no overload.
_TARGET_LOADING = 0.9


def add_warm_start(model: StateModel, peak: float, target_loading: float = _TARGET_LOADING) -> StateModel:
    """Return `model` with the dispatch and controls of its intact solution at the demand factor `peak`."""
    intact = create_outage_states(model, np.zeros((1, model.component_count + 1), bool), np.array([peak]))
    derated = model.branches._replace(loading_per_current=model.branches.loading_per_current / target_loading)
    derated_solution = allocate_solutions(model, 1)
    solve_ac_states(model._replace(branches=derated), intact, derated_solution)
    if derated_solution.status[0] == Status.FEASIBLE:
        model = _apply_dispatch(
            model,
            derated_solution,
            np.isin(model.injections.kind, (InjectionKind.GENERATION, InjectionKind.TRANSFER)),
        )
    solution, injections = solve_curtailment(model, intact), model.injections
    is_demand = np.isin(injections.kind, (InjectionKind.DEMAND, InjectionKind.FIXED_DEMAND))
    if solution.status[0] != Status.FEASIBLE:
        return model
    dispatched = _apply_dispatch(model, solution, ~is_demand)
    model = _apply_controls(dispatched, solution)
    if (solution.cause[0, is_demand] > Cause.ISOLATION).any():
        # Few states would pass from this solution. Its controls can also leave no voltage margin for
        # shedding, which raises the voltages.
        return model if solve_curtailment(model, intact).status[0] == Status.FEASIBLE else dispatched
    return _apply_warm_start(model, solution)


def centre_warm_start(model: StateModel) -> StateModel:
    """Return `model` with its warm start moved away from all limits, if it lies so near them that most
    outages need the optimal power flow, and if fewer then do.

    A solution then no longer stays near the net's own dispatch, and taps may round to other steps.
    """
    if not len(model.warm_start.voltage):
        return model
    if 2 * (failure_count := _count_failed_outages(model)) < _PILOT_SIZE:
        return model
    intact = create_intact_states(model, 1)
    solution = solve_curtailment(model, intact)
    centre_solution(model, intact, solution, 0)
    is_demand = np.isin(model.injections.kind, (InjectionKind.DEMAND, InjectionKind.FIXED_DEMAND))
    centred = _apply_controls(_apply_dispatch(model, solution, ~is_demand), solution)
    centred = _apply_warm_start(centred, solution)
    return centred if _count_failed_outages(centred) < failure_count else model


def _count_failed_outages(model: StateModel) -> int:
    """Return how many of `_PILOT_SIZE` evenly spaced single outages need the optimal power flow."""
    states, solutions = create_intact_states(model, _PILOT_SIZE), allocate_solutions(model, _PILOT_SIZE)
    rows = np.arange(_PILOT_SIZE)
    states.is_out[rows, rows * model.component_count // _PILOT_SIZE] = True
    solve_ac_states(model, states, solutions)
    return len(find_improvable_states(model, solutions))


def _apply_warm_start(model: StateModel, solution: Solutions) -> StateModel:
    injections = model.injections
    injected = solution.p[0] * np.array([injections.power.real, injections.far_power])
    losses = injected.sum() / (-injected.clip(max=0).sum() or 1)
    return model._replace(
        warm_start=WarmStart(solution.vm_pu[0] * np.exp(1j * solution.va_rad[0]), float(losses))
    )


def _apply_dispatch(model: StateModel, solution: Solutions, is_selected: np.ndarray) -> StateModel:
    """Return `model` with the solution's p as the preferred dispatch of the selected injections."""
    available, preferred = solution.p_available[0], model.injections.preferred.copy()
    np.divide(solution.p[0], available, out=preferred, where=is_selected & (available > 0))
    return model._replace(injections=model.injections._replace(preferred=preferred.clip(0, 1)))


def _apply_controls(model: StateModel, solution: Solutions) -> StateModel:
    """Return `model` with the solution's voltage set points and device positions."""
    units, steps, position = model.units, model.steps, solution.position[0]
    vm_pu = solution.vm_pu[0, units.node]
    vm_pu = np.where((units.min_vm_pu < units.max_vm_pu) & ~np.isnan(vm_pu + units.vm_pu), vm_pu, units.vm_pu)
    moved, admittance = np.flatnonzero(position != steps.start), model.branches.admittance.copy()
    moved_admittance = steps.admittance[steps.indptr[moved] + position[moved].astype(np.int64)]
    # A shunt's branch has its open end's admittance of 1, which the table of its steps leaves out.
    moved_admittance[:, 1, 1] += model.branches.ends[steps.branch[moved], 1] < 0
    admittance[steps.branch[moved]] = moved_admittance
    # The estimated voltages fit the old tap positions, and would diverge at the new ones.
    start_vm_pu = np.where(np.isnan(solution.vm_pu[0]), model.nodes.start_vm_pu, solution.vm_pu[0])
    return model._replace(
        nodes=model.nodes._replace(start_vm_pu=start_vm_pu),
        units=units._replace(vm_pu=vm_pu),
        branches=model.branches._replace(admittance=admittance),
        steps=steps._replace(start=position),
    )
