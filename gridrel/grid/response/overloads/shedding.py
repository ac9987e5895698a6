"""The load that outages shed at one operating point, beyond what the intact grid sheds there."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from gridrel._core import progress
from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.workers import Workers
from gridrel.grid.curtailment.build import (
    ModelMapping,
    build_initial_model,
    build_mapped_model,
    disconnect_loads,
)
from gridrel.grid.curtailment.curtail import solve_curtailment
from gridrel.grid.curtailment.intact import add_warm_start, centre_warm_start
from gridrel.grid.curtailment.model import Cause, StateModel, Status
from gridrel.grid.curtailment.options import CurtailmentOptions
from gridrel.grid.curtailment.solve import solve_ac_states
from gridrel.grid.curtailment.state import Solutions, States, allocate_solutions, create_intact_states
from gridrel.grid.network.roles import Role
from gridrel.grid.response.load_levels import OperatingPoint
from gridrel.grid.response.model import ResponseModel

# A batch of states has this many buses in all, so that it takes well under a second.
_BUSES_PER_BATCH, _MIN_BATCH_SIZE = 2000, 4
_UNLIMITED_PERCENT = 1e12
# Shedding below this fraction of a load is solver tolerance.
_MIN_SHED_FRACTION = 1e-4
# Where the intact grid sheds too, a state counts if it sheds this fraction more in total. The distribution
# of an equal total over the loads is not unique.
_MIN_INCREASE = 0.1
# The intact grid is solved at this higher demand to find the loads that it would shed next.
_PROBE_FACTOR = 1.02
# A start from which the intact grid needs more operations than the first value is cold. Once cold starts
# have cost the second value, the next point gets its own warm start.
_MAX_WARM_OPERATIONS, _SCREEN_OPERATIONS, _MAX_SCREENS = 30, 4000, 16


class _PointProblem(NamedTuple):
    """What the outages at one operating point share."""

    model: StateModel
    # Solved without the optimal power flow. A state that sheds nothing in it is not solved in `model`.
    screen: StateModel | None
    intact: States
    loads: IntArray
    # By entry of `loads`: what is shed before `screen` is solved.
    reduction: FloatArray
    # If not, a state that `screen` keeps within its limits by shedding is not solved in `model` either.
    is_minimal: bool


class SheddingSolver:
    """Unless the study's `transfer` is "ac", branches and voltages have no limits, and sources do."""

    def __init__(self, model: ResponseModel, workers: Workers) -> None:
        self._workers, root = workers, model.series.root
        peak_mw = root.bounds[1].load_mw
        is_served = np.isin(np.arange(len(peak_mw)), model.arrays.grid.load)
        self.loads, self._load_count = np.flatnonzero(is_served & (peak_mw > 0)), len(peak_mw)
        initial, mapping = _build_initial_model(model, peak_mw, is_served)
        self.state_model = add_warm_start(initial, 1.0) if initial.is_ac else initial
        keys = model.series.unit_keys
        self._injection = np.array([mapping.injection.get(key, -1) for key in keys], np.int64)
        self._unit = np.array([mapping.unit.get(key, -1) for key in keys], np.int64)
        self._unit[self._injection >= 0] = -1
        self._initial, has_units = initial, (model.graph.role == Role.GENERATOR).any()
        # Their controls lead to other local optima, so they only identify the states that shed nothing.
        screen = centre_warm_start(self.state_model) if has_units else self.state_model
        # Each with the total demand and generation of its warm start.
        self._screens = [(_sum_powers(root.bounds[1]), screen)]
        self._batch_size = max(_BUSES_PER_BATCH // len(model.case.topology.bus_ids), _MIN_BATCH_SIZE)
        self.operation_count = self._cold_operation_count = 0

    def solve_point(
        self, point: OperatingPoint, outages: Sequence[list[int]], *, is_minimal: bool
    ) -> tuple[csr_array, BoolArray, IntArray]:
        """Return the additional MW shed by outage and load, the unsolved mask and the operation counts.

        Unless it `is_minimal`, the controls move only where shedding fails, so the shedding may be higher.
        """
        progress.stop_if_cancelled()
        shared, size = self._prepare_problem(point, len(outages), is_minimal), self._batch_size
        batches = [outages[start : start + size] for start in range(0, len(outages), size)]
        parts = (
            self._workers.map(_solve_batch, shared, batches, "Overloads")
            if len(batches) > 1
            else [_solve_batch(shared, outages)]
        )
        operation_counts = np.concatenate([counts for _, counts, _ in parts])
        self.operation_count += int(operation_counts.sum())
        shed = vstack([part for part, _, _ in parts], format="csr")
        columns = shed.data * self.state_model.base_mw, self.loads[shed.indices], shed.indptr
        is_unsolved = np.concatenate([is_unsolved for _, _, is_unsolved in parts])
        return csr_array(columns, (len(outages), self._load_count)), is_unsolved, operation_counts

    def is_intact_feasible(self, point: OperatingPoint) -> bool:
        """Return whether shedding alone keeps the intact grid within its limits at `point`."""
        solutions = allocate_solutions(self.state_model, 1)
        if self.state_model.is_ac:
            solve_ac_states(self.state_model, self._create_intact_state(point), solutions)
        return bool(solutions.status[0] == Status.FEASIBLE)

    def _prepare_problem(
        self, point: OperatingPoint, outage_count: int, is_minimal: bool
    ) -> tuple[_PointProblem, FloatArray]:
        """Return the problem of `outage_count` outages at `point`, and the intact grid's shedding."""
        problem = self._create_problem(point, is_minimal=is_minimal)
        if problem.screen is None:
            return problem, _calculate_shedding(problem, [[]])[0][0]
        screened, baseline, operation_count = _reduce_problem(problem._replace(is_minimal=False))
        self._cold_operation_count += (
            operation_count * (outage_count + 1) * (operation_count > _MAX_WARM_OPERATIONS)
        )
        if self._cold_operation_count > _SCREEN_OPERATIONS and len(self._screens) < _MAX_SCREENS:
            self._cold_operation_count = 0
            screened, baseline, _ = _reduce_problem(problem._replace(is_minimal=True))
            self._screens.append((_sum_powers(point), self._build_screen(screened)))
            return screened._replace(is_minimal=is_minimal, screen=self._screens[-1][1]), baseline
        if is_minimal and baseline.any():
            return _reduce_problem(problem)[:2]
        return screened._replace(is_minimal=is_minimal), baseline

    def _build_screen(self, problem: _PointProblem) -> StateModel:
        """Return the model that starts from the solution of the intact grid at the reduced demand."""
        initial, intact = self._initial, _reduce_demand(problem, problem.intact)
        injections = initial.injections._replace(p_available=intact.p_available[0])
        units = initial.units._replace(capacity=intact.unit_available[0])
        return centre_warm_start(add_warm_start(initial._replace(injections=injections, units=units), 1.0))

    def _create_problem(self, point: OperatingPoint, *, is_minimal: bool) -> _PointProblem:
        model, powers = self.state_model, _sum_powers(point)
        _, screen = min(reversed(self._screens), key=lambda entry: abs(entry[0] - powers))
        return _PointProblem(
            model=model,
            screen=screen if model.is_ac else None,
            intact=self._create_intact_state(point),
            loads=self.loads,
            reduction=np.zeros(len(self.loads)),
            is_minimal=is_minimal,
        )

    def _create_intact_state(self, point: OperatingPoint) -> States:
        model, intact = self.state_model, create_intact_states(self.state_model, 1)
        intact.p_available[0, self.loads] = point.load_mw[self.loads].clip(min=0) / model.base_mw
        power = point.unit_mw.clip(min=0) / model.base_mw
        for target, index in ((intact.p_available, self._injection), (intact.unit_available, self._unit)):
            target[0, index[index >= 0]] = power[index >= 0]
        return intact


def _build_initial_model(
    model: ResponseModel, peak_mw: FloatArray, is_served: BoolArray
) -> tuple[StateModel, ModelMapping]:
    """Build the curtailment model at peak demand."""
    case, options = model.case, model.options
    loads = tuple(
        load._replace(p_mw=mw, q_mvar=load.q_mvar * (mw / load.p_mw if load.p_mw else 1))
        for load, mw in zip(case.topology.loads, peak_mw.tolist(), strict=True)
    )
    topology = disconnect_loads(replace(case.topology, loads=loads), ~is_served)
    if options.transfer != "ac":
        unlimited = CurtailmentOptions(flow="dc", controls=(), max_loading_percent=_UNLIMITED_PERCENT)
        return build_mapped_model(case.net, topology, unlimited)
    state_model, mapping = build_initial_model(
        case.net, topology, CurtailmentOptions(max_loading_percent=options.max_loading_percent)
    )
    if options.min_vm_pu is not None:
        nodes = state_model.nodes
        nodes = nodes._replace(min_vm_pu=np.where(nodes.min_vm_pu > 0, options.min_vm_pu, 0.0))
        state_model = state_model._replace(nodes=nodes)
    return state_model, mapping


def _calculate_shedding(problem: _PointProblem, outages: Sequence[list[int]]) -> tuple[FloatArray, Solutions]:
    """Return the power that each load loses while it is connected, by outage, and the solutions."""
    model, screen, intact, loads, reduction, is_minimal = problem
    states = States._make(np.repeat(column, len(outages), axis=0) for column in intact)
    for index, components in enumerate(outages):
        states.is_out[index, components] = True
    shed, is_pending = np.zeros((len(outages), len(loads))), np.ones(len(outages), bool)
    solutions = allocate_solutions(model, len(outages))
    if screen is not None and (screen is not model or reduction.any() or not is_minimal):
        reduced = _reduce_demand(problem, states)
        solve_ac_states(screen, reduced, solutions)
        cause = solutions.cause[:, loads]
        is_pending[:] = (cause > Cause.ISOLATION).any(axis=1)
        shed[:] = _get_shedding(reduced, solutions, loads) + reduction * (cause != Cause.ISOLATION)
        if not is_minimal:
            is_pending &= solutions.status != Status.FEASIBLE
        elif screen is not model:
            is_pending |= solutions.status != Status.FEASIBLE
    if is_pending.any():
        pending = States._make(column[is_pending] for column in states)
        solved = solve_curtailment(model, pending)
        shed[is_pending] = _get_shedding(pending, solved, loads)
        solutions.status[is_pending] = solved.status
        solutions.operation_count[is_pending] = solved.operation_count
    return shed, solutions


def _sum_powers(point: OperatingPoint) -> complex:
    return complex(point.load_mw.sum(), point.unit_mw.sum())


def _reduce_problem(problem: _PointProblem) -> tuple[_PointProblem, FloatArray, int]:
    """Return `problem` with its `reduction`, the intact grid's shedding, and its operation count then."""
    (baseline,), solutions = _calculate_shedding(problem, [[]])
    if baseline.any():
        problem = problem._replace(reduction=_calculate_reduction(problem, baseline))
        _, solutions = _calculate_shedding(problem._replace(is_minimal=False), [[]])
    return problem, baseline, int(solutions.operation_count[0])


def _reduce_demand(problem: _PointProblem, states: States) -> States:
    p_available = states.p_available.copy()
    p_available[:, problem.loads] = (p_available[:, problem.loads] - problem.reduction).clip(min=0)
    return states._replace(p_available=p_available)


def _get_shedding(states: States, solutions: Solutions, loads: IntArray) -> FloatArray:
    is_shed = solutions.cause[:, loads] > Cause.ISOLATION
    return np.asarray((states.p_available[:, loads] - solutions.p[:, loads]) * is_shed)


def _calculate_reduction(problem: _PointProblem, baseline: FloatArray) -> FloatArray:
    """Return the intact grid's shedding `baseline`, plus nearly as much as a state may add without counting.

    Most outages then pass with one load flow.
    """
    intact, loads = problem.intact, problem.loads
    probe = intact._replace(p_available=intact.p_available.copy())
    probe.p_available[0, loads] *= _PROBE_FACTOR
    shed = _calculate_shedding(problem._replace(intact=probe), [[]])[0][0]
    margin = (intact.p_available[0, loads] - baseline - (probe.p_available[0, loads] - shed)).clip(min=0)
    allowed = 0.99 * _MIN_INCREASE * baseline.sum()
    return np.asarray(baseline + margin * allowed / max(margin.sum(), allowed))


def _solve_batch(
    shared: tuple[_PointProblem, FloatArray], outages: Sequence[list[int]]
) -> tuple[csr_array, IntArray, BoolArray]:
    """Return the additional shedding by outage and load, the operation counts and the unsolved mask."""
    problem, baseline = shared
    shed, solutions = _calculate_shedding(problem, outages)
    demand, excess = problem.intact.p_available[0, problem.loads], shed - baseline
    is_worse = excess.sum(axis=1, keepdims=True) > _MIN_INCREASE * baseline.sum()
    is_shed = is_worse & (excess > _MIN_SHED_FRACTION * demand) & (demand > 0)
    is_unsolved = solutions.status == Status.NO_SOLUTION
    return csr_array(excess * is_shed), solutions.operation_count, is_unsolved
