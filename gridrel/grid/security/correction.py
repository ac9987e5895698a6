"""The corrective action and the load shed in each state, from the solver of the contingency check.

Every state is solved on a small grid. On a large one, a state needs no action if its load flow adds no
violation and leaves enough generation. All others get the AC step, or an optimal power flow with fixed taps
and shunts where that fails. The full optimal power flow then refines those of highest risk.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.options import format_option
from gridrel._core.text import format_count, format_name_list
from gridrel._core.workers import Workers
from gridrel.errors import CodedWarning
from gridrel.grid.curtailment.build import build_initial_model
from gridrel.grid.curtailment.control_notes import warn_of_fixed_controls
from gridrel.grid.curtailment.curtail import solve_curtailment
from gridrel.grid.curtailment.intact import add_warm_start
from gridrel.grid.curtailment.model import CAUSES, Cause, InjectionKind, Status
from gridrel.grid.curtailment.opf.corrective_actions import find_improvable_states, improve_solution
from gridrel.grid.curtailment.solve import solve_ac_states
from gridrel.grid.curtailment.state import Solutions, allocate_solutions, create_outage_states
from gridrel.grid.network.supply import find_unsupplied_loads
from gridrel.grid.network.topology import Net
from gridrel.grid.security.contingencies import Contingencies
from gridrel.grid.security.limits import FlowSummary
from gridrel.grid.security.options import SecurityOptions

# At an effort of 1, all states are solved up to this product of states and nodes.
_MAX_STATE_NODES = 2e6
# The optimal power flow refines this many states divided by nodes ** 1.5, which is proportional to its time.
_OPTIMIZATION_BUDGET = 1e7
# Near voltage collapse the AC step takes a hundred times its usual work. On a large grid it ends at this
# count, beyond which the optimal power flow is faster.
_MAX_OPERATION_COUNT = 200.0
_NODES_PER_BATCH = 10_000
_MAX_LISTED_MOVES = 5
# Smaller moves are rounding error: as a fraction of the demand, in per unit of voltage, or in steps.
_MIN_MOVE = 1e-4
_MOVE_COLUMNS = {"state": np.int64, "element": object, "quantity": object, "change": float}

type _Move = tuple[int, str, str, float]


class Corrections(NamedTuple):
    """The results of corrective action. The arrays are by state."""

    shed_mw: FloatArray
    cause: NDArray[np.object_]
    # The larger of the sources' total increase and total decrease, from their output with nothing out.
    redispatch_mw: FloatArray
    moves: pd.DataFrame
    intact_shed_mw: float
    # The states whose shedding the optimal power flow has not minimised.
    is_upper_bound: BoolArray
    warnings: Sequence[CodedWarning]


def skip_corrections(state_count: int) -> Corrections:
    """Return blank results."""
    return Corrections(
        shed_mw=np.full(state_count, np.nan),
        cause=np.full(state_count, "", object),
        redispatch_mw=np.full(state_count, np.nan),
        moves=_build_move_table([]),
        intact_shed_mw=np.nan,
        is_upper_bound=np.zeros(state_count, bool),
        warnings=(),
    )


def find_corrections(
    net: Net, contingencies: Contingencies, summary: FlowSummary, options: SecurityOptions, workers: Workers
) -> Corrections:
    """Solve the states of `contingencies`, whose load flows `summary` describes."""
    # A worker solves the intact grid, so that Ctrl-C need not wait for its optimal power flow.
    create_solver = partial(_CorrectionSolver, net, contingencies)
    (solver,) = workers.map(create_solver, summary, [options], "Intact grid")
    results, node_count = solver.results, len(solver.model.nodes.component)
    solves_all = len(results.shed_mw) * node_count <= _MAX_STATE_NODES * options.effort
    is_selected = solver.needs_action | solves_all
    if not solves_all:
        solver.model = solver.model._replace(
            max_operation_count=_MAX_OPERATION_COUNT * max(options.effort, 1.0)
        )
    states, size = np.flatnonzero(is_selected), max(_NODES_PER_BATCH // node_count, 1)
    batches = [states[start : start + size] for start in range(0, len(states), size)]
    workers.map(solver.solve_batch, False, batches, "Corrective actions")

    table, improvable = contingencies.table, np.flatnonzero(results.is_upper_bound)
    probability = np.bincount(table["state"], table["probability"].fillna(0))[improvable]
    excess_mw = (results.shed_mw - summary.disconnected_mw).clip(0)[improvable]
    # A state without a solution is always refined, because its bound is the whole island.
    is_unsolved = solver.has_no_solution[improvable]
    improvable = improvable[np.lexsort((-excess_mw, -excess_mw * probability, ~is_unsolved))]
    optimized_count = is_unsolved.sum() + int(_OPTIMIZATION_BUDGET * options.effort / node_count**1.5)
    optimized = improvable[:optimized_count]
    workers.map(solver.solve_batch, True, list(optimized[:, None]), "Optimal power flows")
    failed = optimized[results.is_upper_bound[optimized]]
    warnings = [
        *solver.mapping.warnings,
        *warn_of_fixed_controls(Cause.VOLTAGE * any("voltage" in text for text in results.cause), options),
        *_warn_of_effort(int((~is_selected).sum()), len(improvable) - len(optimized)),
        *_warn_of_failed_optimizations(table["component"][np.isin(table["state"], failed)].tolist()),
    ]
    moves = [move for state in sorted(solver.moves) for move in solver.moves[state]]
    return results._replace(moves=_build_move_table(moves), warnings=warnings)


class _CorrectionSolver:
    """Solves states from the corrected intact grid. Each batch writes its own rows of `results`."""

    def __init__(
        self, net: Net, contingencies: Contingencies, summary: FlowSummary, options: SecurityOptions
    ) -> None:
        self._contingencies, topology = contingencies, contingencies.topology
        model, self.mapping = build_initial_model(net, topology, options)
        self.model = model = add_warm_start(model, 1.0, 1.0) if model.is_ac else model
        self._demand_mw = np.array([load.p_mw for load in topology.loads]).clip(0)
        self._demand_mw *= ~find_unsupplied_loads(topology)
        no_outage = np.zeros((1, model.component_count + 1), bool)
        self._intact = solve_curtailment(model, create_outage_states(model, no_outage, np.ones(1)))
        intact_shed_mw = float(self._calculate_shed_mw(self._intact).sum())
        self.needs_action = (
            ~summary.converged
            | (summary.new_violations > 0)
            | summary.needs_redispatch
            | (intact_shed_mw > 0)
        )
        self.results = skip_corrections(len(self.needs_action))._replace(
            shed_mw=summary.disconnected_mw.copy(),
            cause=np.where(summary.disconnected_mw > 0, CAUSES[Cause.ISOLATION], "").astype(object),
            redispatch_mw=np.zeros(len(self.needs_action)),
            intact_shed_mw=intact_shed_mw,
        )
        self.has_no_solution = np.zeros(len(self.needs_action), bool)
        self._ac_step_mw = np.zeros(len(self.needs_action))
        self._disconnected_mw = summary.disconnected_mw
        self.moves: dict[int, list[_Move]] = {}
        self._generation = np.flatnonzero(model.injections.kind == InjectionKind.GENERATION)
        self._regulated_nodes = np.unique(model.units.node[model.units.min_vm_pu < model.units.max_vm_pu])
        bus_of_node = dict(
            zip(self.mapping.node.tolist(), topology.names[: len(topology.bus_ids)], strict=False)
        )
        self._generation_buses = [
            bus_of_node[node] for node in model.injections.node[self._generation].tolist()
        ]
        self._regulated_buses = [bus_of_node[node] for node in self._regulated_nodes.tolist()]

    def solve_batch(self, should_optimize: bool, states: IntArray) -> None:
        """Solve `states`. Under AC, the full optimal power flow is left out unless `should_optimize`."""
        model, results = self.model, self.results
        outages = create_outage_states(
            model, self._contingencies.build_outage_masks(states), np.ones(len(states))
        )
        if should_optimize or not model.is_ac:
            solutions = solve_curtailment(model, outages)
        else:
            solutions = allocate_solutions(model, len(states))
            solve_ac_states(model, outages, solutions)
            self._ac_step_mw[states] = self._calculate_shed_mw(solutions).sum(axis=1)
            if model.max_operation_count < np.inf:
                fixed_model = model._replace(steps=model.steps._replace(branch=model.steps.branch[:0]))
                for index in np.flatnonzero(solutions.status == Status.NO_SOLUTION).tolist():
                    improve_solution(fixed_model, outages, solutions, index)
            self.has_no_solution[states] = solutions.status == Status.NO_SOLUTION
            results.is_upper_bound[states[find_improvable_states(model, solutions)]] = True
        shed_mw = self._calculate_shed_mw(solutions)
        total_mw = shed_mw.sum(axis=1)
        if should_optimize:
            # An optimal power flow that does not converge leaves the AC step's solution exactly as it was.
            is_unchanged = total_mw == self._ac_step_mw[states]
            has_excess = total_mw > self._disconnected_mw[states] * (1 + _MIN_MOVE)
            results.is_upper_bound[states] = is_unchanged & has_excess
        results.shed_mw[states] = total_mw
        for index, state in enumerate(states.tolist()):
            causes = set(solutions.cause[index, : shed_mw.shape[1]][shed_mw[index] > 0].tolist())
            results.cause[state] = ", ".join(sorted({CAUSES[cause] for cause in causes}))
            if self.needs_action[state] or causes - {Cause.ISOLATION}:
                self._record_moves(state, Solutions._make(column[index] for column in solutions))

    def _calculate_shed_mw(self, solutions: Solutions) -> FloatArray:
        """Return the load shed by state and load."""
        loads = slice(len(self._demand_mw))
        cause, served_mw = solutions.cause[:, loads], solutions.p[:, loads] * self.model.base_mw
        lost_mw = self._demand_mw - served_mw * (cause != Cause.OVERVOLTAGE)
        return np.asarray(lost_mw.clip(0) * (cause != Cause.SERVED))

    def _record_moves(self, state: int, solution: Solutions) -> None:
        """Record the redispatch and the largest moves of each kind. A lost unit's output is no move."""
        model, intact, generation = self.model, self._intact, self._generation
        is_live = solution.cause[generation] != Cause.ISOLATION
        change = (
            solution.p[generation] - np.minimum(intact.p[0], solution.p_available)[generation]
        ) * is_live
        self.results.redispatch_mw[state] = (
            max(change.clip(0).sum(), -change.clip(max=0).sum()) * model.base_mw
        )
        moves = [
            (state, self._generation_buses[index], "p_mw", change[index] * model.base_mw)
            for index in _find_largest(change)
        ]
        if model.is_ac:
            change = np.nan_to_num((solution.vm_pu - intact.vm_pu[0])[self._regulated_nodes])
            moves += [
                (state, self._regulated_buses[index], "vm_pu", change[index])
                for index in _find_largest(change)
            ]
            for index in _find_largest(solution.position - intact.position[0]):
                device, positions = (
                    self.mapping.devices[index],
                    (intact.position[0, index], solution.position[index]),
                )
                before, after = np.interp(positions, range(len(device.positions)), device.positions)
                moves.append(
                    (state, device.name, "step" if device.table == "shunt" else "tap_pos", after - before)
                )
        self.moves[state] = moves


def _find_largest(changes: FloatArray) -> list[int]:
    """Return the indices of the largest absolute `changes` that are no rounding error."""
    order = np.argsort(-abs(changes), kind="stable")[:_MAX_LISTED_MOVES]
    return [index for index in order.tolist() if abs(changes[index]) > _MIN_MOVE]


def _build_move_table(moves: Sequence[_Move]) -> pd.DataFrame:
    return pd.DataFrame(moves, columns=list(_MOVE_COLUMNS)).astype(_MOVE_COLUMNS)


def _warn_of_failed_optimizations(names: Sequence[str]) -> Iterator[CodedWarning]:
    if names:
        message = (
            f"The optimal power flow found no better solution without {format_name_list(names)}, so shed_mw "
            "is an upper bound there."
        )
        yield CodedWarning("optimization_failed", message, names)


def _warn_of_effort(unsolved_count: int, unoptimized_count: int) -> Iterator[CodedWarning]:
    advice = f"Raise {format_option('effort')}, or select the outages with {format_option('outages')}."
    if unsolved_count:
        message = (
            f"In {format_count(unsolved_count, 'state')} the load flow adds no violation, so only the "
            "disconnected load counts as shed. The contingency check could shed more there for reactive "
            f"limits. {advice}"
        )
        yield CodedWarning("secure_states_not_redispatched", message)
    if unoptimized_count:
        message = (
            f"In {format_count(unoptimized_count, 'state')} of low risk, shed_mw is an upper bound, "
            f"because no full optimal power flow was run. shed_is_upper_bound marks them. {advice}"
        )
        yield CodedWarning("shedding_not_minimized", message)
