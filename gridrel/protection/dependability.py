"""The probability of a scheme's outcomes, averaged over the cycle of its tests and renewals.

A fault is as likely at one time as at another, so an outcome has the probability (1/T) ∫ Q(q(t)) dt, where Q
comes from the binary decision diagram and q(t) are the probabilities of the independent causes of failure.
The whole scheme is averaged, not each device: two relays that are tested together fail with (λT)²/3, not with
(λT/2)².
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from gridrel._core import progress
from gridrel._core.arrays import FloatArray
from gridrel._core.text import format_quoted_names
from gridrel.errors import CodedWarning
from gridrel.faulttree.bdd.graph import Graph
from gridrel.faulttree.solvers.demand import DemandCycle
from gridrel.faulttree.solvers.diagram import Diagram
from gridrel.protection.circuit import Circuit
from gridrel.protection.elements import FAILS_TO_CLEAR
from gridrel.protection.model import Scheme
from gridrel.protection.trees import build_outcome_tree
from gridrel.protection.unavailability import compute_mean_unavailability, find_test_cycle, has_test_outage

COMMON_CAUSE = "common_cause"
_VALUES_PER_BATCH = 1 << 21


class DependabilitySolver:
    """Time-averaged outcome probabilities. `cause_probabilities` is (`causes`, quadrature `times`)."""

    def __init__(self, circuit: Circuit) -> None:
        tree, self._gates = build_outcome_tree(circuit)
        self.circuit = circuit
        names = [*self._gates.values(), *(device.name for device in circuit.devices)]
        self._diagram = Diagram(tree, names, keep_flags=True)
        self.variables = self._diagram.variables
        self.causes = list(self.extract_graph(FAILS_TO_CLEAR).names)
        self.row_by_cause = {name: index for index, name in enumerate(self.causes)}
        demand = self.demand = DemandCycle(self.variables, self.causes)
        self.quadrature = demand.compute_average(lambda q: q[demand.time_dependent_rows].sum(axis=0))
        _, self.times, self.weights = self.quadrature
        self.cause_probabilities = demand.compute_probabilities(self.times)

    def extract_graph(self, outcome: str) -> Graph:
        return self._diagram.extract_graph(self._diagram[self._gates[outcome]])

    def compute_average(self, graph: Graph, causes: Sequence[str] | None = None) -> float:
        """Return the time average of `graph`. Pass `causes` if the graph is from another diagram."""
        probabilities = (
            self.cause_probabilities
            if causes is None
            else self.cause_probabilities[[self.row_by_cause[name] for name in causes]]
        )
        return min(float(graph.compute_probabilities(probabilities) @ self.weights), 1.0)

    def compute_outcomes(self) -> dict[str, float]:
        return {name: self.compute_average(self.extract_graph(name)) for name in self._gates}

    def compute_state_probability(self, failed: Iterable[str], healthy: Iterable[str]) -> float:
        """Return the probability that the `failed` devices are failed and the `healthy` ones are not."""
        diagram = self._diagram
        handles = [
            *(diagram[name] for name in failed),
            *(diagram.negate_handle(diagram[name]) for name in healthy),
        ]
        return self.compute_average(diagram.extract_graph(diagram.apply_and(handles)))

    def compute_joint_probability(self, causes: Iterable[str]) -> float:
        """Return the probability that all `causes` are present."""
        return float(
            self.cause_probabilities[[self.row_by_cause[name] for name in causes]].prod(axis=0) @ self.weights
        )

    def compute_conditional_averages(self, graph: Graph, fixed: FloatArray) -> FloatArray:
        """Return the average for each column of `fixed` (causes, cases).

        An entry overrides a cause's probability, and NaN leaves it unchanged.
        """
        averages = np.empty(fixed.shape[1])
        width = max(_VALUES_PER_BATCH // self.cause_probabilities.size, 1)
        for start in range(0, len(averages), width):
            progress.stop_if_cancelled()
            batch = fixed[:, start : start + width, None]
            cases = np.where(np.isnan(batch), self.cause_probabilities[:, None, :], batch)
            values = graph.compute_probabilities(cases.reshape(len(cases), -1))
            averages[start : start + width] = values.reshape(-1, len(self.times)) @ self.weights
        return np.minimum(averages, 1.0)

    def compute_conditionals(self) -> tuple[FloatArray, FloatArray]:
        """Return the probability of failure to clear with each cause in turn present, and absent."""
        graph, diagonal = self.extract_graph(FAILS_TO_CLEAR), np.eye(len(self.causes), dtype=bool)
        present, absent = (
            self.compute_conditional_averages(graph, np.where(diagonal, state, np.nan))
            for state in (1.0, 0.0)
        )
        return present, absent

    def list_common_cause_members(self) -> dict[str, list[str]]:
        """Return the devices that each common cause fails."""
        members: dict[str, list[str]] = {}
        for device in self.circuit.devices:
            for cause in self.variables.added_variables.get(device.name, ()):
                members.setdefault(cause, []).append(device.name)
        return members


def compute_failure_to_clear(scheme: Scheme) -> float:
    """Return the time-averaged probability that `scheme` fails to clear a fault."""
    solver = DependabilitySolver(scheme.circuit)
    return solver.compute_average(solver.extract_graph(FAILS_TO_CLEAR))


def iter_dependability_warnings(scheme: Scheme) -> Iterator[CodedWarning]:
    """Yield warnings about assumptions that could make failure to clear misleading."""
    devices, circuit = scheme.devices, scheme.circuit
    for index in circuit.find_self_sustaining():
        loop = [devices[member].name for member in sorted(circuit.loops[index])]
        message = (
            f"{format_quoted_names(loop)} need each other in such a way that "
            "they count as operating even if all else "
            "that they need has failed. Make one of them need what detects the fault, with 'and'."
        )
        yield CodedWarning("loop_sustains_itself", message, loop)
    if unrepaired := [
        device.name for device in devices if device.self_test_coverage and device.repair_hours is None
    ]:
        message = (
            f"No repair_hours are given for {format_quoted_names(unrepaired)}, "
            "so a failure that raises an alarm costs "
            "no time."
        )
        yield CodedWarning("no_repair_time", message, unrepaired)
    blocking = [devices[index] for index in sorted(circuit.blocking)]
    if likely := [
        device.name
        for device in blocking
        if compute_mean_unavailability(device, scheme.mission_time_hours) > 0.5
    ]:
        message = (
            f"The probability of {format_quoted_names(likely)} is read as "
            "that of a false block during a fault in the "
            "zone, and is over a half."
        )
        yield CodedWarning("likely_false_block", message, likely)
    if overlapping := _find_overlapping_tests(scheme):
        message = (
            f"{format_quoted_names(overlapping)} are under test at the same time, so the scheme "
            "cannot clear a fault then. If they are tested one after another, offset their "
            "first_test_hours by test_duration_hours."
        )
        yield CodedWarning("tests_overlap", message, overlapping)
    if (cycle := find_test_cycle(devices, scheme.mission_time_hours)) and not cycle.is_complete:
        message = (
            "The test intervals and renewals have no short common cycle, so the averages are over the first "
            f"{cycle.hours:,.0f} hours. Intervals that are multiples of each other give the exact long-run "
            "value."
        )
        yield CodedWarning(
            "test_cycle_cut", message, [device.name for device in devices if device.test_interval_hours]
        )


def _find_overlapping_tests(scheme: Scheme) -> list[str]:
    """Return redundant devices whose simultaneous tests disable the scheme."""
    names = [device.name for device in scheme.devices if has_test_outage(device)]
    if len(names) < 2:
        return []
    solver = DependabilitySolver(scheme.circuit)
    graph = solver.extract_graph(FAILS_TO_CLEAR)
    is_redundant = graph.compute_probabilities(np.eye(len(solver.causes))) == 0
    is_included = np.isin(solver.causes, names) & is_redundant
    is_under_test = (solver.cause_probabilities == 1) & is_included[:, None]
    # Tests that only touch can overlap by a rounding error.
    is_disabled = graph.compute_probabilities(is_under_test.astype(float)) == 1
    overlap = (is_under_test & is_disabled) @ solver.weights
    return [name for name in names if overlap[solver.row_by_cause[name]] > 1e-9]
