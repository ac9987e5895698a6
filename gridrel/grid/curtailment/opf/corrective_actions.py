"""Corrective actions that minimise the shedding of the AC step's solution by adjusting the controls.

The AC step's solution is retained unless the optimal power flow converges to one that is at least as good.
"""

from collections.abc import Iterator

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel.grid.curtailment.island import Island, build_live_islands
from gridrel.grid.curtailment.model import NEGLIGIBLE, NONE, Cause, InjectionKind, StateModel, Status
from gridrel.grid.curtailment.opf.formulation import AT_LIMIT, Dispatch, IslandOpf, Limits
from gridrel.grid.curtailment.state import Solutions, States

# The barriers to start from: close to the AC step's solution, and then far inside all limits.
_INITIAL_BARRIERS = (1e-2, 1.0)
_SET_POINT_TOLERANCE = 1e-7
# An infeasible limit is relaxed to this far beyond the AC step's voltage.
_WAIVED_MARGIN_PU = 0.05
# A device that would move by less than this fraction of a step is not moved.
_MIN_MOVE = 0.02
_MAX_SWITCHES = 2
# Less unused generation than this, in per unit, does not justify an optimal power flow.
_MIN_UNUSED_GENERATION = 1e-5
# A limit with a smaller dual than this does not bind.
_BINDING_DUAL = 1e-3


def find_improvable_states(model: StateModel, solutions: Solutions) -> IntArray:
    """Return the states in which network limits cause shedding, or a control may remove a violation."""
    is_load = model.injections.kind == InjectionKind.DEMAND
    worst = solutions.cause[:, is_load].max(axis=1)
    is_lost, shortage_states = worst >= Cause.OVERLOAD, np.flatnonzero(worst == Cause.SHORTAGE)
    # A shortage hides the other causes, which then show as generation that does not reach the loads.
    units = np.flatnonzero(model.injections.kind == InjectionKind.GENERATION)
    unused = solutions.p_available[shortage_states][:, units] - solutions.p[shortage_states][:, units]
    is_live = ~np.isnan(solutions.vm_pu[shortage_states][:, model.injections.node[units]])
    is_lost[shortage_states] = (unused * is_live).sum(axis=1) > _MIN_UNUSED_GENERATION
    has_controls = len(model.steps.branch) or (model.units.min_vm_pu < model.units.max_vm_pu).any()
    return np.flatnonzero(is_lost | ((solutions.status != Status.FEASIBLE) & bool(has_controls)))


def improve_solution(model: StateModel, states: States, solutions: Solutions, state: int) -> None:
    """Run the optimal power flow on each island of `state` that needs it, and update `solutions`."""
    is_out, is_corrected = states.is_out[state], True
    is_off = is_out[model.branches.component]
    for island in build_live_islands(model, is_out, is_off):
        corrector = _IslandCorrector(model, island, is_out, solutions, state)
        if corrector.is_needed:
            is_corrected &= corrector.apply_corrections()
            solutions.operation_count[state] += corrector.opf.operation_count
    if is_corrected:
        had_no_solution = solutions.status[state] >= Status.SOLVED_AFTER_SHEDDING
        still_sheds = (solutions.cause[state] >= Cause.OVERLOAD).any()
        solutions.status[state] = (
            Status.SOLVED_AFTER_SHEDDING if had_no_solution and still_sheds else Status.FEASIBLE
        )
        solutions.limiting_component[state] = NONE


def centre_solution(model: StateModel, states: States, solutions: Solutions, state: int) -> None:
    """Move the solution of `state`, which sheds nothing, as far inside its limits as possible."""
    is_out = states.is_out[state]
    for island in build_live_islands(model, is_out, is_out[model.branches.component]):
        _IslandCorrector(model, island, is_out, solutions, state).apply_centre()


class _IslandCorrector:
    """Search for corrective actions on one island of one state."""

    def __init__(
        self, model: StateModel, island: Island, is_out: BoolArray, solutions: Solutions, state: int
    ):
        self._model, self._island, self._is_out = model, island, is_out
        self._solutions, self._state = solutions, state
        self.opf = IslandOpf(model, island, solutions.p_available[state, island.injection])
        self._nodes = np.flatnonzero(island.row != NONE)
        self._vm_pu, va_rad = np.empty((2, len(island.area)))
        self._vm_pu[island.row[self._nodes]] = solutions.vm_pu[state, self._nodes]
        va_rad[island.row[self._nodes]] = solutions.va_rad[state, self._nodes]
        self._cause = solutions.cause[state, island.injection]
        self._is_regulated = ~np.isnan(island.set_point)
        self._is_at_limit = abs(self._vm_pu - island.set_point) > _SET_POINT_TOLERANCE
        is_outside = (self._vm_pu < island.min_vm_pu - _SET_POINT_TOLERANCE) | (
            self._vm_pu > island.max_vm_pu + _SET_POINT_TOLERANCE
        )
        self._is_waived = is_outside & (self._is_at_limit | ~self._is_regulated)
        self._start = Dispatch(
            vm_pu=np.where(np.isnan(self._vm_pu), island.start_vm_pu, self._vm_pu),
            va_rad=np.where(np.isfinite(va_rad), va_rad, 0.0),
            q=np.zeros(len(va_rad)).clip(island.min_q, island.max_q),
            p=solutions.p[state, island.injection],
            position=model.steps.start[self.opf.devices],
        )
        self._p_solved = self._start.p
        if np.isnan(self._vm_pu).any() and len(model.warm_start.voltage):
            self._start = self._build_warm_start()
        self._set_point_range = self._calculate_set_point_range()

    def _build_warm_start(self) -> Dispatch:
        """Return the intact grid's solution, as the start for an island that has none of its own."""
        island, voltage = self._island, np.ones(len(self._vm_pu), complex)
        voltage[island.row[self._nodes]] = self._model.warm_start.voltage[self._nodes]
        p = self.opf.p_available * self._model.injections.preferred[island.injection]
        return self._start._replace(vm_pu=abs(voltage), va_rad=np.angle(voltage), p=p)

    @property
    def is_needed(self) -> bool:
        is_tripped = self._solutions.is_off[self._state, self._island.branch].any()
        unused = (self.opf.p_available - self._p_solved)[self.opf.is_generation].sum()
        min_cause = Cause.SHORTAGE if unused > _MIN_UNUSED_GENERATION else Cause.OVERLOAD
        return bool((self._cause >= min_cause).any() or self._is_waived.any() or is_tripped)

    def apply_corrections(self) -> bool:
        """Write any better solution, and return whether the island is then within all limits."""
        is_lost = self._is_waived[self._island.bus] & (self.opf.shedding_cost > 0)
        is_shed = (self._cause >= Cause.SHORTAGE) & (self.opf.shedding_cost > 0)
        can_move = len(self.opf.devices) or (self._set_point_range[0] < self._set_point_range[1]).any()
        max_cost = self.opf.calculate_cost(np.where(is_lost, 0.0, self._p_solved)) * (1 + 1e-4) + NEGLIGIBLE
        if can_move or is_lost.any() or not self._is_waived.any():
            best = self._find_optimum(waive=False)
            if best is not None and self.opf.calculate_cost(best.p) <= max_cost:
                self._write_solution(best, np.zeros_like(is_lost))
                return True
        if self._is_waived.any() and (is_shed & ~is_lost).any():
            best = self._find_optimum(waive=True)
            if best is not None and self.opf.calculate_cost(np.where(is_lost, 0.0, best.p)) <= max_cost:
                self._write_solution(best, is_lost)
        return False

    def apply_centre(self) -> None:
        """Write a point on the central path with all demand served, if the method converges."""
        opf, start, barrier = self.opf, self._start, _INITIAL_BARRIERS[0]
        limits = self._build_limits(self._get_initial_sides(), waive=False)
        limits.p[0] = np.where(opf.shedding_cost > 0, limits.p[1], limits.p[0])
        relaxed = opf.solve_dispatch(limits, start, None, barrier, barrier) if len(opf.devices) else None
        for position in (*(() if relaxed is None else (relaxed.position.round(),)), start.position):
            if (centre := opf.solve_dispatch(limits, start, position, barrier, barrier)) is not None:
                self._write_solution(centre, np.zeros(len(centre.p), bool))
                return

    def _get_initial_sides(self) -> FloatArray:
        """Return, by row, 1 where units with a fixed set point are at `max_q`, and -1 at `min_q`."""
        is_fixed = self._set_point_range[0] == self._set_point_range[1]
        return np.where(self._is_at_limit & is_fixed, np.sign(self._island.set_point - self._vm_pu), 0.0)

    def _find_optimum(self, waive: bool) -> Dispatch | None:
        """Return the best dispatch. Taps and shunts move, in steps, only to avoid shedding."""
        opf = self.opf
        best = self._solve_at_positions(self._start.position, waive)
        if len(opf.devices) and (best is None or opf.calculate_cost(best.p) > 0):
            relaxed = self._solve_at_positions(None, waive)
            for position in () if relaxed is None else self._round_positions(relaxed.position):
                assert relaxed is not None
                if best is None or opf.calculate_cost(best.p) > opf.calculate_cost(relaxed.p) * 1.01:
                    best = self._select_cheaper(best, self._solve_at_positions(position, waive))
        return best

    def _round_positions(self, position: FloatArray) -> Iterator[FloatArray]:
        """Yield `position` rounded to the nearest step, and then away from each device's initial position."""
        start, highest = self._start.position, self.opf.highest_positions
        is_unmoved = abs(position - start) < _MIN_MOVE
        nearest = np.where(is_unmoved, start, position.round().clip(0, highest))
        rounded = np.where(position > start, np.ceil(position - _MIN_MOVE), np.floor(position + _MIN_MOVE))
        outward = np.where(is_unmoved, start, rounded.clip(0, highest))
        if (nearest != start).any():
            yield nearest
        if (outward != nearest).any():
            yield outward
        # A position just past a step, which puts a voltage exactly on its limit, needs the next one.
        rounded = np.where(position > start, np.ceil(position), np.floor(position))
        strictly_outward = np.where(is_unmoved, start, rounded.clip(0, highest))
        if (strictly_outward != outward).any():
            yield strictly_outward

    def _solve_at_positions(self, position: FloatArray | None, waive: bool) -> Dispatch | None:
        """Solve with the devices at `position`, switching a bus from PV to PQ at a reactive limit."""
        island, best = self._island, None
        is_fixed = self._set_point_range[0] == self._set_point_range[1]
        side = self._get_initial_sides()
        for _ in range(_MAX_SWITCHES + 1):
            limits = self._build_limits(side, waive)
            attempts = (
                self.opf.solve_dispatch(limits, self._start, position, barrier)
                for barrier in _INITIAL_BARRIERS
            )
            latest = next((attempt for attempt in attempts if attempt is not None), None)
            if (
                latest is not None
                and latest.overvoltage_dual > _BINDING_DUAL
                and is_fixed[self._is_regulated].all()
            ):
                latest = self._select_cheaper(
                    latest, self._solve_from_opposite_dispatch(latest, limits, position)
                )
            best = self._select_cheaper(best, latest)
            if latest is None or self.opf.calculate_cost(latest.p) == 0:
                break
            reached = 1.0 * (latest.q > limits.q[1] - _SET_POINT_TOLERANCE) - (
                latest.q < limits.q[0] + _SET_POINT_TOLERANCE
            )
            is_at_set_point = abs(latest.vm_pu - island.set_point) < 100 * _SET_POINT_TOLERANCE
            previous_side, side = side, np.where(side == 0, reached * is_fixed, side * ~is_at_set_point)
            if (side == previous_side).all():
                break
        return best

    def _solve_from_opposite_dispatch(
        self, dispatch: Dispatch, limits: Limits, position: FloatArray | None
    ) -> Dispatch | None:
        """Solve from the complementary dispatch, since a heavy flow either way lowers a high voltage."""
        opf = self.opf
        if opf.calculate_cost(dispatch.p) == 0:
            return None
        flat = self._start._replace(
            vm_pu=limits.vm_pu.clip(0.8, 1.2).mean(axis=0),
            va_rad=np.zeros(len(dispatch.va_rad)),
            p=opf.p_available - dispatch.p * opf.is_generation,
        )
        return opf.solve_dispatch(limits, flat, position, _INITIAL_BARRIERS[0])

    def _select_cheaper(self, first: Dispatch | None, second: Dispatch | None) -> Dispatch | None:
        candidates = [dispatch for dispatch in (first, second) if dispatch is not None]
        return min(candidates, key=lambda dispatch: self.opf.calculate_cost(dispatch.p), default=None)

    def _calculate_set_point_range(self) -> FloatArray:
        """Return the set point bounds, of shape (2, rows), with NaN at unregulated rows."""
        island, units = self._island, self._model.units
        row, low, high = island.row[units.node], island.min_vm_pu.copy(), island.max_vm_pu.copy()
        is_regulating = (row != NONE) & ~self._is_out[units.component] & ~np.isnan(units.vm_pu)
        np.maximum.at(low, row[is_regulating], units.min_vm_pu[is_regulating])
        np.minimum.at(high, row[is_regulating], units.max_vm_pu[is_regulating])
        is_adjustable = np.zeros(len(low), bool)
        is_adjustable[row[is_regulating]] = True
        is_adjustable &= low < high
        bounds = np.minimum(low, island.set_point), np.maximum(high, island.set_point)
        return np.where(is_adjustable, bounds, island.set_point)

    def _build_limits(self, side: FloatArray, waive: bool) -> Limits:
        island, opf = self._island, self.opf
        vm_pu, q = np.array((island.min_vm_pu, island.max_vm_pu)), np.array((island.min_q, island.max_q))
        p = np.array((opf.p_available * (opf.kind == InjectionKind.REACTIVE), opf.p_available))
        if waive:
            relaxed = (
                np.fmin(vm_pu[0], self._vm_pu - _WAIVED_MARGIN_PU),
                np.fmax(vm_pu[1], self._vm_pu + _WAIVED_MARGIN_PU),
            )
            vm_pu = np.where(self._is_waived, relaxed, vm_pu)
            p = np.where(self._is_waived[island.bus] & (opf.shedding_cost > 0), self._start.p, p)
        vm_pu = np.where(self._is_regulated & (side == 0), self._set_point_range, vm_pu)
        vm_pu[1] = np.where(side > 0, np.fmin(vm_pu[1], island.set_point), vm_pu[1])
        vm_pu[0] = np.where(side < 0, np.fmax(vm_pu[0], island.set_point), vm_pu[0])
        q = np.where(side > 0, q[1], np.where(side < 0, q[0], q))
        q[:, island.references] = [[-np.inf], [np.inf]]
        return Limits(vm_pu=np.array((vm_pu.min(axis=0), vm_pu[1])), q=q, p=p)

    def _write_solution(self, best: Dispatch, is_lost: BoolArray) -> None:
        solutions, state, island, opf = self._solutions, self._state, self._island, self.opf
        rows = island.row[self._nodes]
        solutions.vm_pu[state, self._nodes], solutions.va_rad[state, self._nodes] = (
            best.vm_pu[rows],
            best.va_rad[rows],
        )
        solutions.p[state, island.injection], solutions.position[state, opf.devices] = best.p, best.position
        solutions.is_off[state, island.branch] = False
        has_headroom = (best.p < opf.p_available * (1 - AT_LIMIT))[opf.is_generation].any()
        reason = Cause.OVERLOAD if best.loading_dual > max(best.voltage_dual / 10, 1e-6) else Cause.VOLTAGE
        if not has_headroom and best.loading_dual + best.voltage_dual < 1e-6:
            reason = Cause.SHORTAGE
        is_shed = (best.p < opf.p_available) & (opf.shedding_cost > 0)
        cause = np.where((self._cause == Cause.SHORTAGE) & ~has_headroom, Cause.SHORTAGE, reason)
        solutions.cause[state, island.injection] = np.where(is_lost, self._cause, cause * is_shed)
