"""Entry point for solving outage states."""

import numpy as np

from gridrel._core.arrays import BoolArray, IntArray
from gridrel.grid.curtailment.model import Cause, StateModel, Status
from gridrel.grid.curtailment.opf.corrective_actions import find_improvable_states, improve_solution
from gridrel.grid.curtailment.solve import solve_ac_states, solve_dc_states
from gridrel.grid.curtailment.state import Solutions, States, allocate_solutions


def solve_curtailment(model: StateModel, states: States) -> Solutions:
    """Redispatch each state, and shed the minimum load that keeps it within its limits."""
    solutions = allocate_solutions(model, len(states.is_out))
    if not model.is_ac:
        solve_dc_states(model, states, solutions)
        return solutions
    solve_ac_states(model, states, solutions)
    is_tripped = _retry_unsolved_states(model, states, solutions)
    _improve_solutions(model, states, solutions)
    _solve_without_tripped_branches(model, states, solutions, is_tripped)
    return solutions


def _improve_solutions(model: StateModel, states: States, solutions: Solutions) -> None:
    for state in find_improvable_states(model, solutions).tolist():
        improve_solution(model, states, solutions, state)


def _solve_without_tripped_branches(
    model: StateModel, states: States, solutions: Solutions, is_tripped: BoolArray
) -> None:
    """Solve each state that still has no solution as an outage of the branches `is_tripped` too.

    The optimal power flow opens no branch, and the AC step moves no control. Such a state needs both. The
    lines that its outage leaves open at one end are switched off as well.
    """
    is_unsolved, ends = solutions.status == Status.NO_SOLUTION, model.branches.ends
    if not is_unsolved.any():
        return
    is_open_ended = (states.is_out[:, model.nodes.component[ends.clip(0)]] & (ends >= 0)).any(axis=2)
    is_tripped = is_tripped | (is_open_ended & model.branches.is_line)
    unsolved = np.flatnonzero(is_unsolved & is_tripped.any(axis=1))
    subset, retried = (
        States._make(column[unsolved] for column in states),
        allocate_solutions(model, len(unsolved)),
    )
    row, branch = np.nonzero(is_tripped[unsolved])
    subset.is_out[row, model.branches.component[branch]] = True
    solve_ac_states(model, subset, retried)
    _improve_solutions(model, subset, retried)
    is_solved = retried.status != Status.NO_SOLUTION
    retried.status[:], retried.limiting_component[row] = (
        Status.OVERLOAD_UNRELIEVED,
        model.branches.component[branch],
    )
    retried.operation_count[:] += solutions.operation_count[unsolved]
    # A load that only the trip disconnects is lost to the overload.
    retried.cause[(retried.cause == Cause.ISOLATION) & (solutions.cause[unsolved] != Cause.ISOLATION)] = (
        Cause.OVERLOAD
    )
    _copy_solutions(retried, is_solved, solutions, unsolved)


def _retry_unsolved_states(model: StateModel, states: States, solutions: Solutions) -> BoolArray:
    """Solve each state with no solution again, without the branches that trip if reactive power is unlimited.

    Within reactive limits, the load flow can diverge before it shows one, such as an open-ended cable. Return
    those branches, as a mask by state and branch.
    """
    unsolved, is_tripped = (
        np.flatnonzero(solutions.status == Status.NO_SOLUTION),
        np.zeros_like(solutions.is_off),
    )
    if not len(unsolved):
        return is_tripped
    units, subset = model.units, States._make(column[unsolved] for column in states)
    is_fixed = np.isnan(units.vm_pu)
    unlimited_units = units._replace(
        min_q=np.where(is_fixed, units.min_q, -np.inf), max_q=np.where(is_fixed, units.max_q, np.inf)
    )
    unlimited, retried = allocate_solutions(model, len(unsolved)), allocate_solutions(model, len(unsolved))
    solve_ac_states(model._replace(units=unlimited_units), subset, unlimited)
    has_tripped = unlimited.status == Status.OVERLOAD_UNRELIEVED
    is_tripped[unsolved] = unlimited.is_off & ~subset.is_out[:, model.branches.component]
    retried.is_off[:] = unlimited.is_off
    retried.status[has_tripped] = Status.OVERLOAD_UNRELIEVED
    retried.limiting_component[has_tripped] = unlimited.limiting_component[has_tripped]
    retried.operation_count[:] = solutions.operation_count[unsolved] + unlimited.operation_count
    solve_ac_states(model, subset, retried)
    _copy_solutions(retried, retried.status != Status.NO_SOLUTION, solutions, unsolved)
    return is_tripped


def _copy_solutions(source: Solutions, is_selected: BoolArray, target: Solutions, indices: IntArray) -> None:
    """Copy the selected rows of `source` to their `indices` in `target`."""
    for column, source_column in zip(target, source, strict=True):
        np.asarray(column)[indices[is_selected]] = np.asarray(source_column)[is_selected]
