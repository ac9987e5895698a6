"""Load that the circuits and sources remaining after a fault cannot carry.

It is shed as in the contingency check: the minimum after redispatch. A load that loses any part counts as
interrupted, and loses the energy of that part.
"""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.workers import Workers
from gridrel.grid.network.roles import UNSUPPLIED, Role
from gridrel.grid.network.zones import SwitchGraph, build_supply_tree
from gridrel.grid.response.effect_solver import find_permanent_sites
from gridrel.grid.response.levels.scenarios import calculate_unlimited_metrics
from gridrel.grid.response.levels.selection import add_floor
from gridrel.grid.response.model import ResponseModel
from gridrel.grid.response.overlaps import Outage, sample_systematically
from gridrel.grid.response.overloads.equivalence import OutageReducer
from gridrel.grid.response.overloads.levels import LevelIntegrator
from gridrel.grid.response.overloads.shedding import SheddingSolver
from gridrel.grid.response.records import Record
from gridrel.grid.response.solver.accumulator import Metric
from gridrel.grid.response.solver.arrays import NONE

# The nodes that are out, in ascending order.
type State = tuple[int, ...]

# The budget for double outages, in buses times operations: a few seconds. A state has a fixed cost too.
_PAIR_BUDGET, _OPERATIONS_PER_STATE, _EXPLICIT_ORDER_FACTOR, _MIN_PAIR_COUNT = 8e6, 100, 20, 64


class Shedding(NamedTuple):
    """The fraction of the time in which a load is shed in a state, and its mean loss over all the time."""

    probability: float = 0.0
    mean_mw: float = 0.0


class Occurrence(NamedTuple):
    """A state that begins `rate` times a year, and lasts `hours`."""

    state: State
    rate: float
    hours: float


def find_meshed_nodes(graph: SwitchGraph) -> BoolArray:
    """Return, by node, whether its outage changes the remaining flows. That of a unit is left out."""
    is_meshed = np.isin(graph.protection_zones, graph.protection_zones[graph.is_meshed])
    return np.asarray(is_meshed & (graph.role != Role.GENERATOR))


def find_meshed_sites(model: ResponseModel) -> IntArray:
    """Return the permanent sites that have a node of `find_meshed_nodes`."""
    sites, permanent = model.arrays.sites, find_permanent_sites(model.arrays)
    if not len(permanent):
        return permanent
    is_meshed = find_meshed_nodes(model.graph)[sites.node]
    return permanent[np.logical_or.reduceat(is_meshed, sites.indptr[:-1])[permanent]]


class OverloadSolver:
    """Finds the load that is shed in outage states, over all load levels."""

    def __init__(self, model: ResponseModel, workers: Workers) -> None:
        self._model, self._solver, graph = model, SheddingSolver(model, workers), model.graph
        self._reducer = OutageReducer(self._solver.state_model)
        self._results: dict[State, dict[int, Shedding]] = {(): {}}
        # The states that have no load-flow solution.
        self.unsolved: set[State] = set()
        # The states that are solved at fewer load levels than their tolerance needs.
        self.truncated: set[State] = set()
        terminals = np.column_stack((graph.terminal_bus, graph.terminal_branch))[graph.chain_terminal]
        self._terminal_by_switch = dict(zip(graph.chain.tolist(), terminals.tolist(), strict=True))
        self._find_supplied_loads = cache(self._search_supplied_loads)

    def get_shed_loads(self, nodes: IntArray) -> IntArray:
        """Return the loads that are shed most of the time in the solved state `nodes`."""
        shed = self._results.get(create_state(nodes), {})
        return np.array([load for load, shedding in shed.items() if shedding.probability > 0.5], np.int64)

    def get_shedding(self, state: State) -> dict[int, Shedding]:
        """Return the shedding in the solved `state`, by load that it leaves connected."""
        return self._results[state]

    def solve_pairs(
        self, outages: Sequence[Outage], forced_count: int, first_index: int
    ) -> tuple[list[Record], bool]:
        """Return the shedding that only two outages together cause, and whether the pairs were sampled.

        The first `forced_count` of `outages` are forced. Each pair has one of those, and one of
        `outages[first_index:]`.
        """
        model, states = self._model, [create_state(outage.nodes) for outage in outages]
        operations = self._solver.operation_count / max(len(self._results) - 1, 1) + _OPERATIONS_PER_STATE
        count = max(int(_PAIR_BUDGET / operations / len(model.case.topology.bus_ids)), _MIN_PAIR_COUNT)
        count *= _EXPLICIT_ORDER_FACTOR if model.options.order == 2 else 1
        unavailability = np.array([outage.unavailability.sum() for outage in outages])
        # Sampling the second failures first bounds the number of candidate pairs.
        candidates, inclusion = sample_systematically(unavailability[:forced_count], 2 * count)
        row, first = np.nonzero(np.maximum(candidates[:, None] + 1, first_index) <= np.arange(len(outages)))
        second = candidates[row]
        selected, probability = sample_systematically(
            unavailability[first] * unavailability[second] / inclusion[row], count
        )
        pairs = list(zip(first[selected].tolist(), second[selected].tolist(), strict=True))
        unions = [tuple(sorted({*states[one], *states[other]})) for one, other in pairs]
        weights, rates = 1 / (probability * inclusion[row[selected]]), model.arrays.failures.rate_per_year
        self.solve_states(
            [
                Occurrence(
                    state,
                    weight * unavailability[one] * rates[outages[other].failures].sum(),
                    _calculate_overlap_hours(outages[one], outages[other]),
                )
                for pair, union, weight in zip(pairs, unions, weights, strict=True)
                for one, other in (pair, pair[::-1])
                for state in (union, states[one])
            ]
        )
        records: list[Record] = []
        for pair, union, weight in zip(pairs, unions, weights, strict=True):
            for load, shedding in self._results[union].items():
                single = max(self._results[states[index]].get(load, Shedding()).probability for index in pair)
                if (excess := shedding.probability - single) > 1e-9:
                    power_mw = shedding.mean_mw / shedding.probability
                    for one, other in (pair, pair[::-1]):
                        records += self._generate_pair_records(
                            outages[one], outages[other], load, weight * excess, power_mw
                        )
        return records, len(selected) < len(first) or len(candidates) < forced_count

    def _generate_pair_records(
        self, outage: Outage, second: Outage, load: int, weight: float, power_mw: float
    ) -> Iterator[Record]:
        model, hours = self._model, _calculate_overlap_hours(outage, second)
        causes = zip(outage.failures.tolist() or [NONE], outage.unavailability.tolist(), strict=True)
        for (cause, unavailability), failure in product(causes, second.failures.tolist()):
            rate = weight * unavailability * model.arrays.failures.rate_per_year[failure]
            name = outage.name or model.get_owner_name(model.owner[cause])
            yield Record(
                load,
                failure,
                rate,
                hours,
                power_mw,
                "repair",
                "overload",
                during_outage_of=name,
                outage_failure=cause,
            )

    def _search_supplied_loads(self, state: State) -> BoolArray:
        role = self._model.graph.role.copy()
        role[list(state)] = Role.ABSENT
        upstream = build_supply_tree(self._model.graph.edges, role)[0]
        return np.asarray(upstream[self._model.arrays.load_node] != UNSUPPLIED)

    def solve_states(self, occurrences: Sequence[Occurrence]) -> None:
        """Store the results of those states of `occurrences` that have none."""
        # By state: what it adds to the interruptions, hours and momentary events of a load that it sheds.
        weights: dict[State, FloatArray] = {}
        for state, rate, hours in occurrences:
            if state not in self._results:
                is_momentary = hours <= self._model.arrays.demand.momentary_hours
                metrics = (0.0, 0.0, rate * (hours > 0)) if is_momentary else (rate, rate * hours, 0.0)
                weights[state] = weights.get(state, np.zeros(3)) + metrics
        if not weights:
            return
        classes: dict[tuple[int, ...], list[State]] = {}
        for state in sorted(weights, key=lambda state: -weights[state][Metric.HOURS]):
            classes.setdefault(self._reducer.reduce_outage(self._find_components(state)), []).append(state)
        outages = [self._find_components(states[0]) for states in classes.values()]
        class_weights = np.array([sum(weights[state] for state in states) for states in classes.values()])
        root = self._model.series.root
        integrator = LevelIntegrator(self._solver, root, outages, class_weights)
        probability, mean_mw, is_unsolved = integrator.integrate_levels(self._base if root.children else None)
        for index, states in enumerate(classes.values()):
            entries = slice(*probability.indptr[index : index + 2])
            values = map(
                Shedding, probability.data[entries].tolist(), mean_mw.data[entries].tolist(), strict=True
            )
            shed = list(zip(probability.indices[entries].tolist(), values, strict=True))
            for state in states:
                self._results[state] = {
                    load: shedding for load, shedding in shed if self._find_supplied_loads(state)[load]
                }
            self.unsolved.update(states if is_unsolved[index] else ())
            self.truncated.update(states if integrator.is_truncated[index] else ())

    @cached_property
    def _base(self) -> FloatArray:
        """Each load's interruptions, then its hours and its momentary events, without any limits."""
        arrays = self._model.arrays
        return add_floor(calculate_unlimited_metrics(arrays)[:, : Metric.ENERGY_MWH].T)

    def _find_components(self, state: State) -> list[int]:
        """Return the components that are out in `state`, with each branch that a switch alone opens."""
        count, nodes = len(self._model.graph.topology.components), set(state)
        terminals = [self._terminal_by_switch[node] for node in state if node in self._terminal_by_switch]
        return [node for node in state if node < count] + [
            branch for bus, branch in terminals if bus not in nodes
        ]


def create_state(nodes: IntArray) -> State:
    return tuple(np.unique(nodes).tolist())


def _calculate_overlap_hours(first: Outage, second: Outage) -> float:
    return first.hours * second.hours / (first.hours + second.hours)
