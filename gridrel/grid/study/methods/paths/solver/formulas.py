"""Variables: the basic events, and ANDs and ORs of variables that have no event in common.

Such inputs are independent, so P(a AND b) = P(a) P(b) and P(a OR b) = P(a) + P(b) (1 - P(a)). These are the
parallel and series reductions of a reliability block diagram. The chain rule gives their derivatives.
"""

from dataclasses import dataclass

import numpy as np

from gridrel._core.arrays import FloatArray, IntArray, to_int_array
from gridrel._core.jit import jit_nonallocating_kernel

NEVER = -1  # The variable of an element that cannot fail.
IMPOSSIBLE_ORDER = 1 << 30
_OR, _AND = 0, 1


class FormulaBuilder:
    def __init__(self, event_count: int) -> None:
        self._event_count = event_count
        self._gates: list[tuple[int, int, int]] = []

    def add_or(self, left: int, right: int) -> int:
        return max(left, right) if NEVER in (left, right) else self._add_gate(_OR, left, right)

    def add_union(self, variables: list[int]) -> int:
        """Add the OR of `variables` as a balanced tree."""
        middle = len(variables) // 2
        if middle == 0:
            return variables[0]
        return self.add_or(self.add_union(variables[:middle]), self.add_union(variables[middle:]))

    def add_and(self, left: int, right: int) -> int:
        return NEVER if NEVER in (left, right) else self._add_gate(_AND, left, right)

    def _add_gate(self, kind: int, left: int, right: int) -> int:
        self._gates.append((kind, left, right))
        return self._event_count + len(self._gates) - 1

    def build_formulas(self) -> Formulas:
        return Formulas(self._event_count, to_int_array(self._gates).reshape(-1, 3))


@dataclass(frozen=True)
class Formulas:
    """Variable `event_count + i` is gate i: its kind and two inputs, both of which come before it."""

    event_count: int
    gates: IntArray

    @property
    def variable_count(self) -> int:
        return self.event_count + len(self.gates)

    def concatenate(self, other: Formulas) -> tuple[Formulas, IntArray]:
        """Append the gates of `other`, which has the same events. Also return its variables' new indices."""
        new_index = np.arange(other.variable_count)
        new_index[self.event_count :] += len(self.gates)
        gates = np.column_stack((other.gates[:, 0], new_index[other.gates[:, 1:]]))
        return Formulas(self.event_count, np.concatenate((self.gates, gates))), new_index

    def get_gate_inputs(self, variable: int) -> tuple[bool, int, int]:
        """Return whether the gate `variable` is an AND, and its two inputs."""
        kind, left, right = self.gates[variable - self.event_count].tolist()
        return kind == _AND, left, right

    def list_or_events(self, variables: IntArray) -> tuple[IntArray, IntArray]:
        """Return the pairs of one of `variables` and an event that alone makes it occur."""
        pairs, pending = [np.zeros((0, 2), np.int64)], np.column_stack((variables, variables))
        while len(pending):
            is_event = pending[:, 1] < self.event_count
            pairs.append(pending[is_event])
            gates = self.gates[pending[~is_event, 1] - self.event_count]
            is_or = gates[:, 0] == _OR
            pending = np.column_stack((pending[~is_event, 0][is_or].repeat(2), gates[is_or, 1:].ravel()))
        roots, events = np.concatenate(pairs).T
        return roots, events

    def calculate_probabilities(self, event_values: FloatArray) -> FloatArray:
        """Return the probability of every variable. An optional second axis holds samples."""
        values = self._extend_to_variables(event_values)
        _propagate_probabilities(self.gates, values.reshape(self.variable_count, -1))
        return values

    def calculate_event_gradient(
        self, probabilities: FloatArray, variable_gradient: FloatArray
    ) -> FloatArray:
        """Convert derivatives by variable to derivatives by event, by the chain rule."""
        gradient = variable_gradient.copy()
        _backpropagate_gradient(self.gates, probabilities, gradient)
        return gradient[: self.event_count]

    def calculate_sensitivities(
        self, probabilities: FloatArray, event_values: FloatArray, power: int = 1
    ) -> FloatArray:
        """Return, by variable, the sum over its events of (derivative by event)^power x `event_values`."""
        values = self._extend_to_variables(event_values)
        _propagate_sensitivities(self.gates, probabilities, values.reshape(self.variable_count, -1), power)
        return values

    def calculate_minimum(self, event_values: FloatArray) -> FloatArray:
        """Return, by variable, the minimum of `event_values` over its events."""
        values = self._extend_to_variables(event_values)
        _propagate_minimum(self.gates, values, False)
        return values

    def calculate_min_orders(self, can_fail: np.ndarray) -> IntArray:
        """Return, by variable, the order of its smallest cut set."""
        values = self._extend_to_variables(np.where(can_fail, 1.0, IMPOSSIBLE_ORDER))
        _propagate_minimum(self.gates, values, True)
        return np.minimum(values, IMPOSSIBLE_ORDER).astype(np.int64)

    def sum_by_order(self, event_values: FloatArray, max_order: int) -> FloatArray:
        """Return, by variable and order, the sum over its cut sets of the product of `event_values`."""
        sums = np.zeros((self.variable_count, max_order + 1))
        sums[: self.event_count, 1] = event_values
        _propagate_order_sums(self.gates, sums)
        return sums

    def _extend_to_variables(self, event_values: FloatArray) -> FloatArray:
        values = np.zeros((self.variable_count, *event_values.shape[1:]))
        values[: self.event_count] = event_values
        return values


@jit_nonallocating_kernel
def _propagate_probabilities(gates: IntArray, values: FloatArray) -> None:
    """Evaluate `gates` (gates, 3) in order, in place in `values` (variables, samples)."""
    event_count = len(values) - len(gates)
    for gate in range(len(gates)):
        for sample in range(values.shape[1]):
            left, right = values[gates[gate, 1], sample], values[gates[gate, 2], sample]
            values[event_count + gate, sample] = (
                left * right if gates[gate, 0] == _AND else left + right * (1 - left)
            )


@jit_nonallocating_kernel
def _backpropagate_gradient(gates: IntArray, probabilities: FloatArray, gradient: FloatArray) -> None:
    """Accumulate `gradient` (variables,) from the gates to their inputs, by reverse-mode differentiation."""
    event_count = len(gradient) - len(gates)
    for gate in range(len(gates) - 1, -1, -1):
        for side in range(1, 3):
            other = probabilities[gates[gate, 3 - side]]
            slope = other if gates[gate, 0] == _AND else 1 - other
            gradient[gates[gate, side]] += slope * gradient[event_count + gate]


@jit_nonallocating_kernel
def _propagate_sensitivities(
    gates: IntArray, probabilities: FloatArray, values: FloatArray, power: int
) -> None:
    """Propagate `values` (variables, samples) by forward-mode differentiation, with slopes to `power`."""
    event_count = len(values) - len(gates)
    for gate in range(len(gates)):
        for side in range(1, 3):
            other = probabilities[gates[gate, 3 - side]]
            slope = other if gates[gate, 0] == _AND else 1 - other
            if slope != 0:  # A NaN value with a zero derivative must not propagate.
                for sample in range(values.shape[1]):
                    values[event_count + gate, sample] += slope**power * values[gates[gate, side], sample]


@jit_nonallocating_kernel
def _propagate_minimum(gates: IntArray, values: FloatArray, sum_and_inputs: bool) -> None:
    """Set each gate's value to the minimum of its inputs, or for an AND their sum if `sum_and_inputs`."""
    event_count = len(values) - len(gates)
    for gate in range(len(gates)):
        left, right = values[gates[gate, 1]], values[gates[gate, 2]]
        values[event_count + gate] = (
            left + right if sum_and_inputs and gates[gate, 0] == _AND else min(left, right)
        )


@jit_nonallocating_kernel
def _propagate_order_sums(gates: IntArray, sums: FloatArray) -> None:
    """Fill `sums` (variables, orders): an OR adds its inputs' rows, and an AND convolves them."""
    event_count = len(sums) - len(gates)
    for gate in range(len(gates)):
        left, right = gates[gate, 1], gates[gate, 2]
        for order in range(1, sums.shape[1]):
            if gates[gate, 0] == _AND:
                for left_order in range(1, order):
                    sums[event_count + gate, order] += (
                        sums[left, left_order] * sums[right, order - left_order]
                    )
            else:
                sums[event_count + gate, order] = sums[left, order] + sums[right, order]
