"""The optimal power flow of minimum shedding on one island.

With c = demand - p for each load, it minimises the sum of cost x (c + 0.01 c^2 / (2 demand)). The cost rises
with the load's priority, and the square makes loads share a cut where their effects differ by under 1 %. Far
smaller costs keep everything else near where it was.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel.grid.curtailment.ac import PRIORITY_RATIO, PRIORITY_SPAN
from gridrel.grid.curtailment.island import Island
from gridrel.grid.curtailment.model import NONE, InjectionKind, StateModel
from gridrel.grid.curtailment.opf.interior_point import run_interior_point
from gridrel.grid.curtailment.opf.problem import Iterate, OpfProblem

_QUADRATIC_COST = 0.01
# By injection kind, as fractions of the lowest shedding cost: the marginal value of power, and the cost of
# deviating from the operating point.
_MARGINAL_VALUE = np.array([0, 1, 1, 1e-3, 0, 1e-3, -3e-3, 0])
_IS_DEMAND = np.isin(list(InjectionKind), (InjectionKind.DEMAND, InjectionKind.FIXED_DEMAND))
_REDISPATCH_COST, _CONTROL_COST = 1e-4, 1e-4
# The cap on a unit's reactive power, as a multiple of the total demand.
_MAX_Q = 100.0
_MIN_VM_PU, _MAX_VM_PU = 0.3, 2.0
# The solution keeps this far inside the limits, so that another program's load flow finds it within them.
_MARGIN = 1e-6
_FINAL_BARRIER = 1e-10
# An injection within this fraction of its range from a limit is at that limit.
AT_LIMIT = 1e-6
# One factorisation here takes as long as this many of the load flow.
_OPERATIONS_PER_FACTORIZATION = 6


class Limits(NamedTuple):
    """Variable bounds. Each array has shape (2, n): the lower bounds, then the upper bounds."""

    # By row of the island.
    vm_pu: FloatArray
    q: FloatArray
    # By injection of the island.
    p: FloatArray


class Dispatch(NamedTuple):
    """A solution, by row, injection and device of the island."""

    vm_pu: FloatArray
    va_rad: FloatArray
    q: FloatArray
    p: FloatArray
    position: FloatArray
    # The sums of the duals of the loading limits and of the voltage limits.
    loading_dual: float = 0.0
    voltage_dual: float = 0.0
    # The part of `voltage_dual` from upper limits at rows without voltage regulation.
    overvoltage_dual: float = 0.0


@dataclass
class IslandOpf:
    """Builder and solver of the optimal power flow of one island."""

    model: StateModel
    island: Island
    # By injection of the island.
    p_available: FloatArray
    # The cumulative cost of its solutions, in load flow factorisations.
    operation_count: int = 0

    @cached_property
    def kind(self) -> IntArray:
        return self.model.injections.kind[self.island.injection]

    @cached_property
    def is_generation(self) -> BoolArray:
        return np.asarray(self.kind == InjectionKind.GENERATION.value)

    @cached_property
    def shedding_cost(self) -> FloatArray:
        """By injection; 0 for all but the demands."""
        priority = self.model.injections.shedding_priority[self.island.injection]
        ratio = min(PRIORITY_RATIO, PRIORITY_SPAN ** (1 / max(priority.max(), 1)))
        return np.asarray(_IS_DEMAND[self.kind] * ratio**priority)

    @cached_property
    def devices(self) -> IntArray:
        """Indices of the model's devices whose branch is energised here, at both ends if it has two."""
        model, branch = self.model, self.model.steps.branch
        if not len(branch):
            return branch
        ends = model.branches.ends[branch]
        is_live = (self.island.row[ends] != NONE) & (ends >= 0)
        is_shunt = model.branches.susceptance[branch] == 0
        return np.flatnonzero(
            (self.island.local_branch_index[branch] != NONE) & (is_live.all(axis=1) | is_shunt)
        )

    @property
    def highest_positions(self) -> IntArray:
        return np.asarray(np.diff(self.model.steps.indptr)[self.devices] - 1)

    def calculate_cost(self, p: FloatArray) -> float:
        """Return the shedding cost of the injections `p`."""
        shed = self.p_available - p
        return float(
            self.shedding_cost @ (shed * (1 + _QUADRATIC_COST / 2 * shed / self.p_available.clip(1e-300)))
        )

    def solve_dispatch(
        self,
        limits: Limits,
        start: Dispatch,
        position: FloatArray | None,
        barrier: float,
        final_barrier: float = _FINAL_BARRIER,
    ) -> Dispatch | None:
        """Return the optimum, or None without convergence. Devices are continuous if `position` is None."""
        row_count, injection_count = len(start.vm_pu), len(start.p)
        units = np.flatnonzero(limits.q.any(axis=0))
        problem = self._build_problem(limits, units, position)
        voltages = np.column_stack((start.va_rad, np.log(start.vm_pu))).ravel()
        x = np.concatenate(
            (
                voltages,
                start.p,
                start.q[units],
                problem.centre[2 * row_count + injection_count + len(units) :],
            )
        )
        shape = problem.weight.shape
        point = Iterate(
            x=np.where(problem.lower == problem.upper, problem.lower, x),
            price=np.zeros(row_count, complex),
            h=np.zeros(shape),
            slack=np.ones(shape),
            dual=np.zeros(shape),
        )
        has_converged, factorization_count = run_interior_point(problem, point, barrier, final_barrier)
        self.operation_count += _OPERATIONS_PER_FACTORIZATION * factorization_count
        if not has_converged:
            return None
        voltages, other_variables = point.x[: 2 * row_count], point.x[2 * row_count :]
        p, reactive, device_variables = (
            other_variables[:injection_count],
            other_variables[injection_count : injection_count + len(units)],
            other_variables[injection_count + len(units) :],
        )
        snap_distance, q = AT_LIMIT * self.p_available * (self.shedding_cost > 0), np.zeros(row_count)
        q[units] = reactive
        return Dispatch(
            vm_pu=np.exp(voltages[1::2]),
            va_rad=voltages[::2],
            q=q,
            p=np.where(
                p > limits.p[1] - snap_distance,
                limits.p[1],
                np.where(p < limits.p[0] + snap_distance, limits.p[0], p),
            ),
            position=self._convert_to_positions(device_variables) if position is None else position,
            loading_dual=float(point.dual[len(x) :].sum()),
            voltage_dual=float(point.dual[: 2 * row_count].sum()),
            overvoltage_dual=float(point.dual[1 : 2 * row_count : 2, 1] @ np.isnan(self.island.set_point)),
        )

    def _build_problem(self, limits: Limits, units: IntArray, position: FloatArray | None) -> OpfProblem:
        island, injections, row_count = self.island, self.model.injections, len(self.island.area)
        free_devices = self.devices if position is None else self.devices[:0]
        device = np.full(len(island.branch), NONE)
        device[island.local_branch_index[self.model.steps.branch[free_devices]]] = np.arange(
            len(free_devices)
        )
        lower, upper, slope, curvature, centre, weight = np.hstack(
            (
                self._build_voltage_columns(limits.vm_pu),
                self._build_injection_columns(limits.p),
                _stack_columns(*limits.q[:, units].clip(-_MAX_Q, _MAX_Q), weight=1 / row_count),
                _stack_columns(
                    np.zeros(len(free_devices)),
                    1.0,
                    curvature=_CONTROL_COST / row_count,
                    centre=self._convert_to_variables(self.model.steps.start[free_devices]),
                    weight=1 / row_count,
                ),
            )
        )
        weight = np.repeat(weight * (upper > lower), 2).reshape(-1, 2)
        return OpfProblem(
            pattern=island.pattern,
            ends=island.ends,
            two_port=self._get_two_ports(position),
            loading_per_current=island.loading_per_current * (1 + _MARGIN),
            is_power_limit=island.is_power_limit,
            shunt=island.shunt,
            references=island.references,
            bus=np.append(island.bus, units),
            power=np.append(injections.power[island.injection], np.full(len(units), 1j)),
            far_bus=np.append(island.far_bus, units),
            far_power=np.append(injections.far_power[island.injection], np.zeros(len(units))),
            device=device,
            fit=self._fit_parabolas(free_devices),
            lower=lower,
            upper=upper,
            slope=slope,
            curvature=curvature,
            centre=centre,
            weight=np.vstack((weight, (island.loading_per_current > 0) / row_count)),
        )

    def _build_voltage_columns(self, vm_pu: FloatArray) -> FloatArray:
        row_count, set_point = len(self.island.area), self.island.set_point
        low, high = np.log(vm_pu.clip(_MIN_VM_PU, _MAX_VM_PU))
        margin, is_regulated = np.minimum(_MARGIN, (high - low) / 4), ~np.isnan(set_point)
        magnitudes = _stack_columns(
            low + margin,
            high - margin,
            curvature=10 * _CONTROL_COST / row_count * is_regulated,
            centre=np.log(np.where(is_regulated, set_point, 1.0)),
            weight=1 / row_count,
        )
        return np.stack((_stack_columns(np.full(row_count, -np.inf), np.inf), magnitudes), axis=2).reshape(
            len(magnitudes), -1
        )

    def _build_injection_columns(self, p: FloatArray) -> FloatArray:
        available, cost = self.p_available, self.shedding_cost
        preferred = self.model.injections.preferred[self.island.injection]
        return _stack_columns(
            *p,
            slope=-_MARGINAL_VALUE[self.kind] * np.where(cost > 0, cost, 1.0),
            curvature=np.where(cost > 0, _QUADRATIC_COST * cost, _REDISPATCH_COST) / available.clip(1e-300),
            centre=available * preferred,
            weight=np.minimum(available, 1.0),
        )

    def _get_two_ports(self, position: FloatArray | None) -> np.ndarray:
        """Return the island's two-ports with the devices at `position`."""
        steps, two_port = self.model.steps, self.island.two_port
        if position is not None and (is_moved := position != steps.start[self.devices]).any():
            moved, two_port = self.devices[is_moved], two_port.copy()
            entries = steps.indptr[moved] + position[is_moved].astype(np.int64)
            two_port[self.island.local_branch_index[steps.branch[moved]]] = steps.admittance[entries]
        return two_port

    @cached_property
    def _coordinates(self) -> FloatArray:
        """Return, by entry of `Steps.admittance`, the value of its device's variable, from 0 to 1.

        A ratio tap's variable is linear in its transfer admittance. Its two-port is then exactly a parabola,
        where one in the position would leave errors that act as large shunts on a low-impedance regulator.
        """
        steps = self.model.steps
        starts, counts, transfer = steps.indptr[:-1], np.diff(steps.indptr), abs(steps.admittance[:, 0, 1])
        first, last = np.repeat((starts, starts + counts - 1), counts, axis=1)
        span, position = transfer[last] - transfer[first], np.arange(len(first)) - first
        changes = np.where(position > 0, np.diff(transfer, prepend=0) * np.sign(span), np.inf)
        is_monotonic = np.minimum.reduceat(changes, starts) > 1e-9 * np.maximum.reduceat(transfer, starts)
        is_ratio_tap = np.repeat(is_monotonic & (counts > 1), counts)
        linear = position / np.maximum(last - first, 1)
        return np.asarray(np.divide(transfer - transfer[first], span, out=linear, where=is_ratio_tap))

    def _convert_to_variables(self, positions: FloatArray) -> FloatArray:
        if not len(positions):
            return np.zeros(0)
        entries = self.model.steps.indptr[self.devices] + positions.clip(0, self.highest_positions)
        return np.interp(entries, np.arange(len(self._coordinates)), self._coordinates)

    def _convert_to_positions(self, variables: FloatArray) -> FloatArray:
        indptr = self.model.steps.indptr
        # The offsets make one ascending axis of all devices.
        axis = self._coordinates + 2 * np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))
        entries = np.interp(variables.clip(0, 1) + 2 * self.devices, axis, np.arange(len(axis)))
        return np.asarray(entries - indptr[self.devices])

    def _fit_parabolas(self, devices: IntArray) -> np.ndarray:
        """Return the parabola through each device's lowest, middle and highest position."""
        steps = self.model.steps
        if not len(devices):
            return np.zeros((0, 3, 2, 2), complex)
        first, last = steps.indptr[devices], steps.indptr[devices + 1] - 1
        low, high = steps.admittance[first], steps.admittance[last]
        # A device with two positions has a straight line, through their mean.
        position = np.where(last - first > 1, (last - first) // 2, 0.5)
        middle = (
            sum(
                steps.admittance[first + round_position(position).astype(np.int64)]
                for round_position in (np.floor, np.ceil)
            )
            / 2
        )
        centre = self._convert_to_variables(position)[:, None, None]
        curvature = (high - low - (middle - low) / centre) / (1 - centre)
        return np.stack((low, high - low - curvature, curvature), axis=1)


def _stack_columns(
    lower: FloatArray,
    upper: FloatArray | float,
    *,
    slope: FloatArray | float = 0.0,
    curvature: FloatArray | float = 0.0,
    centre: FloatArray | float = 0.0,
    weight: FloatArray | float = 0.0,
) -> FloatArray:
    """Return the arguments as the rows of an array of shape (6, variables)."""
    columns = np.empty((6, len(lower)))
    columns[0], columns[1], columns[2], columns[3], columns[4], columns[5] = (
        lower,
        upper,
        slope,
        curvature,
        centre,
        weight,
    )
    return columns
