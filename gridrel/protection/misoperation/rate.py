"""The rate at which a scheme trips with no fault in its zone.

An outvoted false signal persists until it is detected and repaired, as a hidden failure does. With its
probability q(t) of being present and its rate λ, the scheme's conditional failure intensity (Vesely) is

    h(t) = Σ λ (1 − q) (Q(q = 1) − Q(q = 0)) / (1 − Q),

and the misoperation rate is the time average of h. An external fault is an initiator with q = 0.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gridrel._core import progress
from gridrel._core.arrays import FloatArray
from gridrel._core.expressions.conditions import AtLeast
from gridrel._core.units import HOURS_PER_YEAR
from gridrel.errors import Problem, raise_problems
from gridrel.faulttree import solvers
from gridrel.faulttree.elements import BasicEvent, Gate
from gridrel.faulttree.evaluation import Evaluator
from gridrel.faulttree.expressions import Value, exponential, is_uncertain
from gridrel.faulttree.model import FaultTree
from gridrel.faulttree.variables import Variables
from gridrel.protection.circuit import Wiring
from gridrel.protection.elements import FALSE_TRIP, Device
from gridrel.protection.misoperation.logic import FalseTripModel
from gridrel.protection.trees import format_needs
from gridrel.protection.unavailability import build_failure_probability, find_test_cycle

if TYPE_CHECKING:
    from gridrel.faulttree.bdd.graph import Graph

# Keeps the probability that the scheme has not tripped above 0, since the intensity is conditional on it.
_MAX_SIGNAL_PROBABILITY = 1 - 1e-9
_VALUES_PER_BATCH = 1 << 21


class Misoperation(NamedTuple):
    """The rate of trips with no fault in the zone, and its two parts.

    `probability_per_external_fault` is None without external faults.
    """

    rate_per_year: float
    spontaneous_rate_per_year: float
    external_fault_rate_per_year: float
    probability_per_external_fault: float | None


class MisoperationSolver:
    """Rates of a `FalseTripModel` that has a tree. `states` is (`events`, quadrature times).

    `is_yearly` is true if the model's tree alone gives the probability of a false trip within a year.
    """

    def __init__(self, model: FalseTripModel, mission_time_hours: float | None) -> None:
        assert model.tree
        self.tree, self._model = model.tree, model
        names = [element.name for element in (*self.tree.gates, *self.tree.events)]
        self._diagram = solvers.Diagram(self.tree, names, keep_flags=True)
        self.graph = self.extract_graph([FALSE_TRIP])
        self.events = list(self.graph.names)
        trips_alone = self.graph.compute_probabilities(np.eye(len(self.events))) == 1
        outvoted = {self.events[row] for row in _list_used_rows(self.graph) if not trips_alone[row]}
        signals = [_build_signal_device(device) for device in model.devices if device.name in outvoted]
        self.is_yearly = not model.external_fault and all(map(_persists_for_year, signals))
        cycle = find_test_cycle(signals, mission_time_hours)
        values: dict[str, Value] = {
            event.name: 0.0 if event.name in model.rates_per_year else event.probability
            for event in self.tree.events
            if isinstance(event, BasicEvent)
        }
        values |= {signal.name: build_failure_probability(signal, cycle) for signal in signals}
        self._state_values = [values[name] for name in self.events]
        self._rate_values = [model.rates_per_year.get(name, 0.0) for name in self.events]
        state_tree = FaultTree("states", [], [BasicEvent(*item) for item in values.items()])
        self._demand = solvers.DemandCycle(Variables(state_tree, 0.0), self.events)
        _, self._times, self.weights = self._demand.compute_average(lambda states: states.sum(axis=0))
        self.states = np.minimum(self._demand.compute_probabilities(self._times), _MAX_SIGNAL_PROBABILITY)
        self.rates = np.array([[float(Evaluator(0.0).evaluate_value(rate))] for rate in self._rate_values])

    def extract_graph(self, names: Sequence[str]) -> Graph:
        """Extract the conjunction of the gates and events in `names`."""
        return self._diagram.extract_graph(self._diagram.apply_and(self._diagram[name] for name in names))

    @cached_property
    def contributions(self) -> dict[str, float]:
        """The rate at which each initiator completes a false trip."""
        rates = _compute_intensities(self.graph, self.states, self.rates) @ self.weights
        pairs = zip(self.events, rates.tolist(), strict=True)
        return {name: rate for name, rate in pairs if name in self._model.rates_per_year}

    def summarize_rates(self) -> Misoperation:
        external_name = self._model.external_fault
        external = self.contributions.get(external_name, 0.0)
        spontaneous = math.fsum(rate for name, rate in self.contributions.items() if name != external_name)
        demands = self.rates[self.events.index(external_name), 0] if external_name in self.events else 0.0
        probability = float(external / demands) if demands else None
        return Misoperation(spontaneous + external, spontaneous, external, probability)

    def build_yearly_tree(self) -> FaultTree:
        """Build a fault tree whose top event has the probability of a false trip within a year."""
        if self.is_yearly:
            return self.tree
        events = [
            BasicEvent(
                name, exponential(rate / HOURS_PER_YEAR), f"{self.tree[name].label}, and a breaker opens"
            )
            for name, rate in self.contributions.items()
        ]
        top = Gate(FALSE_TRIP, "or", list(self.contributions), label=self.tree[FALSE_TRIP].label)
        return FaultTree(self.tree.name, [top], events, mission_time_hours=HOURS_PER_YEAR)

    def compute_probability(self, graph: Graph) -> float:
        """Return the probability that `graph` becomes true within a year.

        For a function of the conditions during an external fault, return its probability on such a fault.
        """
        names = {self.events[row] for row in _list_used_rows(graph)}
        if self._model.external_fault not in names and not names <= self._model.rates_per_year.keys():
            return float(graph.compute_probabilities(self.states) @ self.weights)
        return -math.expm1(-_compute_intensities(graph, self.states, self.rates).sum(axis=0) @ self.weights)

    def compute_conditionals(self) -> tuple[FloatArray, FloatArray]:
        """Return the probability of a false trip within a year with each event present, and absent."""
        probabilities = np.ones((2, len(self.events)))
        for row in range(len(self.events)):
            progress.stop_if_cancelled()
            states, rates = self.states.copy(), self.rates.copy()
            rates[row] = 0.0
            for side, state in enumerate((1.0, 0.0)):
                states[row] = state
                rate = _compute_intensities(self.graph, states, rates).sum(axis=0) @ self.weights
                # An event that is made present can complete a trip at once.
                alone = float(self.graph.compute_probabilities(states) @ self.weights) if state else 0.0
                probabilities[side, row] = alone - (1 - alone) * math.expm1(-rate)
        return probabilities[0], probabilities[1]

    def sample_probabilities(self, samples: int, seed: int) -> FloatArray | None:
        """Sample the probability of a false trip within a year. Return None if no value is uncertain."""
        if not samples or not any(map(is_uncertain, (*self._state_values, *self._rate_values))):
            return None
        generator, batch_size = np.random.default_rng(seed), max(_VALUES_PER_BATCH // self.states.size, 1)
        batches = []
        for start in range(0, samples, batch_size):
            progress.stop_if_cancelled()
            shape = (min(batch_size, samples - start), len(self._times))
            evaluator = self._demand.create_evaluator(
                self._times, partial(generator.standard_normal, (shape[0], 1))
            )
            states, rates = (
                np.array(
                    [np.broadcast_to(evaluator.evaluate_value(value), shape).ravel() for value in values]
                )
                for values in (self._state_values, self._rate_values)
            )
            intensities = _compute_intensities(
                self.graph, np.clip(states, 0, _MAX_SIGNAL_PROBABILITY), np.maximum(rates, 0)
            )
            batches.append(-np.expm1(-intensities.sum(axis=0).reshape(shape) @ self.weights))
        return np.concatenate(batches)


def solve_misoperation(name: str, wiring: Wiring) -> MisoperationSolver | None:
    """Return the solver of a scheme's false trips, or None if no false signal can open a breaker.

    Raises:
        InputError: If the rate depends on whether the needs of a device are a vote or a chain.
    """

    def create_solver(model: FalseTripModel) -> MisoperationSolver | None:
        return MisoperationSolver(model, wiring.mission_time_hours) if model.tree else None

    def compute_chained_rate(chained: Collection[int]) -> float:
        return _get_rate(create_solver(FalseTripModel(name, wiring, chained)))

    def changes_rate(chained: Collection[int]) -> bool:
        return not math.isclose(compute_chained_rate(chained), _get_rate(solver), rel_tol=1e-9)

    def describe_ambiguity(index: int) -> Problem:
        commands = [
            f"({text})" if isinstance(term, AtLeast) else text
            for term in model.votes[index]
            for text in [format_needs(wiring.devices, term)]
        ]
        message = (
            f"device {wiring.devices[index].name!r} of scheme {name!r} requires trips_on, because its needs "
            f"could be a vote or a chain. Add 'trips_on: {' and '.join(commands)}' if the false signals must "
            f"coincide, or 'trips_on: {' or '.join(commands)}' if one is enough, and join any other source "
            f"of false signals with 'or'. The scheme has {_get_rate(solver):.3g} misoperations per year with "
            f"votes, and {compute_chained_rate(model.votes):.3g} with chains."
        )
        return Problem(message, name=f"device:{wiring.devices[index].name}")

    model = FalseTripModel(name, wiring)
    solver = create_solver(model)
    if model.votes and changes_rate(model.votes):
        ambiguous = [index for index in model.votes if changes_rate([index])]
        raise_problems(map(describe_ambiguity, ambiguous or model.votes))
    return solver


def compute_misoperation_rate(name: str, wiring: Wiring) -> float:
    """Return the trips per year with no fault in the zone."""
    return _get_rate(solve_misoperation(name, wiring))


def _get_rate(solver: MisoperationSolver | None) -> float:
    return solver.summarize_rates().rate_per_year if solver else 0.0


def _compute_intensities(graph: Graph, states: FloatArray, rates: FloatArray) -> FloatArray:
    """Return the conditional intensity at which each event makes `graph` true, as (events, cases)."""
    intensities, dual = np.zeros(states.shape), graph.build_dual()
    survival = dual.compute_probabilities(1 - states)
    is_sufficient = graph.compute_probabilities(np.eye(len(states))) == 1
    for row in _list_used_rows(graph):
        if is_sufficient[row]:
            intensities[row] = rates[row]
        elif rates[row].any():
            present, absent = states.copy(), states.copy()
            present[row], absent[row] = 1.0, 0.0
            # Each difference is taken between the smaller probabilities, which preserves its precision.
            birnbaum = np.where(
                survival > 0.5,
                graph.compute_probabilities(present) - graph.compute_probabilities(absent),
                dual.compute_probabilities(1 - absent) - dual.compute_probabilities(1 - present),
            )
            critical = np.maximum(birnbaum, 0.0) * (1 - states[row])
            intensities[row] = rates[row] * np.divide(critical, survival, where=survival > 0, out=critical)
    return intensities


def _list_used_rows(graph: Graph) -> list[int]:
    return list(np.unique(graph.level[2:]).tolist())


def _build_signal_device(device: Device) -> Device:
    """Return a device whose failure is the presence of the false signal of `device`."""
    signal = Device(device.name, device.kind, failure_rate_per_year=device.false_trip_rate_per_year)
    if device.false_signal_hours is not None:
        return replace(signal, self_test_coverage=1.0, repair_hours=device.false_signal_hours)
    if device.probability is not None:
        return replace(signal, test_interval_hours=HOURS_PER_YEAR)
    fields = ("test_interval_hours", "first_test_hours", "self_test_coverage", "proof_test_coverage")
    return replace(signal, **{field: getattr(device, field) for field in (*fields, "repair_hours")})


def _persists_for_year(signal: Device) -> bool:
    """Return whether the false `signal` stays until the end of the year."""
    unmonitored = Device(signal.name, signal.kind, failure_rate_per_year=signal.failure_rate_per_year)
    return signal == replace(unmonitored, test_interval_hours=HOURS_PER_YEAR)
