"""A decision diagram whose probabilities are those on a demand at a random time."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gridrel._core.distributions import Numbers
from gridrel.errors import InputError, Problem, locate_problems
from gridrel.faulttree.bdd.families import EventSet, EventSets, find_minimal_sets
from gridrel.faulttree.bdd.importance import (
    Importance,
    Sensitivities,
    compute_importance_measures,
    compute_sensitivities,
)
from gridrel.faulttree.evaluation import DEFAULT_MISSION_TIME_HOURS
from gridrel.faulttree.expressions import find_test_models
from gridrel.faulttree.metric import Metric
from gridrel.faulttree.model import FaultTree, iter_values
from gridrel.faulttree.options import NODE_LIMIT
from gridrel.faulttree.solvers.diagram import Diagram, TreeLogic
from gridrel.faulttree.variables import Variables
from gridrel.sequences.demand.cases import DemandCases, InitiatorEncoding
from gridrel.sequences.demand.recovery import uses_mission_time


class DemandVariables(Variables):
    """The variables of the gates `names`. Those in `retained` are never fixed as flags.

    Attributes:
        has_cases: Whether the demand has initiators or meets tested events.
        mission_time_hours: That of the tree, or a stand-in if it has none and no event needs one.
    """

    def __init__(
        self,
        tree: FaultTree,
        names: Sequence[str],
        encoding: InitiatorEncoding = InitiatorEncoding(),  # noqa: B008 (immutable)
        retained: Iterable[str] = (),
    ) -> None:
        hours = tree.mission_time_hours
        with locate_problems(tree.places):
            super().__init__(tree, DEFAULT_MISSION_TIME_HOURS if hours is None else float(hours))
        self.encoding, self._retained = encoding, set(retained)
        self.added_variables |= encoding.recovery.aliases if encoding.recovery else {}
        uncertain_or_timed = (value for value in iter_values(tree) if not isinstance(value, float))
        self.has_cases = bool(encoding.initiators or find_test_models(uncertain_or_timed))
        if hours is None and self.has_cases:
            events = set(TreeLogic(tree, names, self.time_hours, self).events) - encoding.factors.keys()
            if not any(uses_mission_time(value) for name in events for value in self.get_expressions(name)):
                hours = self.time_hours
        self.mission_time_hours = hours

    def find_flags(self, names: Iterable[str]) -> dict[str, bool]:
        return super().find_flags(name for name in names if name not in self._retained)


class DemandDiagram(Diagram):
    """A `Diagram` that averages over `cases`, which is None if the demand has only one.

    `probabilities` holds the mean of each variable.
    """

    def __init__(
        self,
        tree: FaultTree,
        names: Iterable[str],
        *,
        node_limit: int = NODE_LIMIT,
        variables: DemandVariables | None = None,
        keep_flags: bool = False,
    ) -> None:
        names = list(names)
        variables = variables or DemandVariables(tree, names)
        super().__init__(
            tree,
            names,
            mission_time_hours=variables.mission_time_hours,
            node_limit=node_limit,
            variables=variables,
            keep_flags=keep_flags,
        )
        self.names, self.encoding = self.extract_graph(self.TRUE).names, variables.encoding
        for name in self.events:
            if variables.points[name] == 0 and name in variables.initiators:
                message = f"event {name!r} has a frequency and no duration, so a demand never meets it."
                raise InputError(
                    Problem(f"{message} Give it duration_hours, or make it an initiator.", name=name)
                )
        self.cases: DemandCases | None = None
        self.table, self.weights = self.probabilities[:, None], np.ones(1)
        if variables.has_cases:
            with locate_problems(tree.places):
                self.cases = DemandCases(variables, self.names, self.encoding)
            self.table, self.weights = self.cases.table, self.cases.weights
            is_constant = (self.table == self.table[:, :1]).all(axis=1)
            self.probabilities = np.where(is_constant, self.table[:, 0], self.table @ self.weights)
            self.warnings += self.cases.list_warnings()

    def build_metric(self, handle: int) -> Metric:
        return Metric(self.extract_graph(handle), self.table, self.weights)

    def compute_probability(self, handle: int) -> float:
        if handle in (self.FALSE, self.TRUE):
            return float(handle == self.TRUE)
        return min(float(self.extract_graph(handle).compute_probabilities(self.table) @ self.weights), 1.0)

    def compute_bounds(self, handle: int) -> tuple[float, float]:
        """Return bounds on the probability that hold for any values of the events without data."""
        graph, unknown = self.extract_graph(handle), [name in self.variables.unknown for name in self.names]
        lower, upper = self.weights @ [graph.compute_bounds(column, unknown) for column in self.table.T]
        return min(float(lower), 1.0), min(float(upper), 1.0)

    def compute_importance(self, handle: int) -> tuple[Importance, ...]:
        """Return the importance of each of `events` for the averaged probability."""
        if self.cases is None:
            return super().compute_importance(handle)
        graph, sums = self.extract_graph(handle), np.zeros((4, len(self.names)))
        for weight, column in zip(self.weights, self.table.T, strict=True):
            sums += weight * np.array(list(vars(compute_sensitivities(graph, column.copy())).values()))
        points = {name: self.variables.points[name] for name in self.events}
        points.update(zip(self.names, self.probabilities.tolist(), strict=True))
        total = self.compute_probability(handle)
        return compute_importance_measures(graph, total, points, self.flags, Sensitivities(*sums))

    def find_demand_cut_sets(
        self,
        handle: int,
        overrides: Mapping[str, float],
        list_limit: int,
        max_order: int | None,
        cutoff: float,
    ) -> EventSets:
        """Find the minimal cut sets, in which the events in `overrides` have those probabilities."""
        graph = self.extract_graph(handle)
        if factors := {name for names in self.encoding.factors.values() for name in names}:
            is_factor = np.array([*(name in factors for name in self.names), False])
            graph = replace(graph, low=np.where(is_factor[graph.level], graph.high, graph.low))
        means = np.array([overrides.get(*item) for item in zip(self.names, self.probabilities, strict=True)])
        sets = find_minimal_sets(
            graph, means, monotone=False, max_order=max_order, cutoff=cutoff, node_limit=self._table.limit
        ).summarize_sets(list_limit)
        return average_cut_sets(sets, self.cases, overrides) if self.cases else sets


def average_cut_sets(sets: EventSets, cases: DemandCases, overrides: Mapping[str, float]) -> EventSets:
    """Give each listed set the mean of its product. Its running events must precede its coping time."""
    recovery, factors = cases.encoding.recovery, cases.encoding.factors
    exceedances = list(recovery.exceedances.values()) if recovery else []
    probabilities: dict[str, Numbers] = {**dict(zip(cases.names, cases.table, strict=True)), **overrides}
    listed = []
    for events, _ in sets.listed:
        count = max((index for index, name in enumerate(exceedances, 1) if name in events), default=0)
        names = [*events, *(factor for name in events for factor in factors.get(name, ())[:count])]
        product = math.prod(probabilities.get(name, 1.0) for name in names)
        listed.append(EventSet(events, float(np.sum(product * cases.weights))))
    return replace(sets, listed=tuple(sorted(listed, key=lambda item: -float(f"{item.probability:.9g}"))))
