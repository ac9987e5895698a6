"""The cases in which a demand occurs, as one quadrature rule over initiators, durations and the test cycle.

Given a case, all events are independent. So the probability of any gate is the weighted sum of its
probabilities in the cases, which is the mean of the joint logic and not the logic of the means.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import FloatArray
from gridrel._core.distributions import Numbers
from gridrel._core.lazy import scipy
from gridrel.errors import CodedWarning, LimitError
from gridrel.faulttree.bdd.graph import Graph
from gridrel.faulttree.evaluation import Evaluator
from gridrel.faulttree.solvers.demand import DemandCycle, DemandEvaluator
from gridrel.faulttree.variables import Variables
from gridrel.sequences.demand.durations import build_duration_rule
from gridrel.sequences.demand.initiators import Cause, Initiator
from gridrel.sequences.demand.recovery import RecoveryEncoding

_MAX_VALUES = 50_000_000


class InitiatorEncoding(NamedTuple):
    """The initiators of a tree. If there are several, each has an event in `selectors` that it alone sets."""

    initiators: Sequence[Initiator] = ()
    selectors: Sequence[str] = ()
    recovery: RecoveryEncoding | None = None

    @property
    def factors(self) -> Mapping[str, Sequence[str]]:
        return self.recovery.factors if self.recovery else {}


class DemandCases:
    """The probabilities of the variables `names` in each case.

    A scenario is an initiator with one duration. A case is a scenario at one time of the test cycle.

    Attributes:
        causes: Those of all initiators. Without initiators there is one.
        frequencies: The frequency of each cause.
        cause_weights: The probability of each scenario given each cause, as (causes, scenarios).
        initiator_weights: The same given each initiator, as (initiators, scenarios).
        table: The probabilities as (variables, cases), with the time changing fastest.
        weights: The probability of each case.
        varying: The variables whose probability is evaluated for each case.
    """

    def __init__(self, variables: Variables, names: Sequence[str], encoding: InitiatorEncoding) -> None:
        self.variables, self.names, self.encoding = variables, names, encoding
        self.row_by_name = {name: row for row, name in enumerate(names)}
        cycle = DemandCycle(variables, names)
        tested = cycle.time_dependent_rows
        # One rule serves all gates. It is refined on the products of failures, and on that of successes.
        rule = cycle.compute_average(lambda q: q[tested].sum(axis=0) ** 3 + (1 - q[tested]).prod(axis=0))
        self.cycle, self.times, self.time_weights = cycle.cycle, rule.times, rule.weights
        self.varying = {*(names[row] for row in tested), *encoding.factors} & self.row_by_name.keys()
        self._build_scenarios()
        if len(names) * len(self._durations) * len(self.times) > _MAX_VALUES:
            raise LimitError(
                f"{len(names):,} events at {len(self.times):,} times of the test cycle and in "
                f"{len(self._durations):,} scenarios are over the limit of {_MAX_VALUES:,} values. "
                "Make the test intervals multiples of each other."
            )
        self.weights = self.compute_weights(self.frequencies)
        self.table = self.evaluate_variables(self.varying)[0].reshape(len(names), len(self.weights))

    def _build_scenarios(self) -> None:
        recovery = self.encoding.recovery
        groups = [item.list_causes() for item in self.encoding.initiators] or [[Cause((), 1.0)]]
        rules = [
            build_duration_rule([cause.duration_hours or 0.0 for cause in causes], recovery.coping_hours)
            if recovery
            else (np.zeros(1), np.ones((len(causes), 1)))
            for causes in groups
        ]
        self.causes = [cause for causes in groups for cause in causes]
        self.cause_owners = np.repeat(np.arange(len(groups)), list(map(len, groups)))
        self.frequencies = np.array([cause.frequency_per_year for cause in self.causes], float)
        self._durations = np.concatenate([hours for hours, _ in rules])
        self._scenario_owners = np.repeat(np.arange(len(groups)), [len(hours) for hours, _ in rules])
        self.cause_weights = scipy.linalg.block_diag(*(weights for _, weights in rules))
        membership = self.cause_owners == np.arange(len(groups))[:, None]
        shares = membership * np.where(membership @ self.frequencies > 0, self.frequencies[:, None], 1.0).T
        self.initiator_weights = shares / shares.sum(axis=1, keepdims=True) @ self.cause_weights

    def compute_weights(self, frequencies: FloatArray) -> FloatArray:
        """Return the frequency of each case for these cause frequencies, relative to the actual total."""
        return np.outer(frequencies @ self.cause_weights / self.frequencies.sum(), self.time_weights).ravel()

    def compute_scenario_probabilities(self, graph: Graph) -> FloatArray:
        """Return the probability of `graph` in each scenario, averaged over the test cycle."""
        return graph.compute_probabilities(self.table).reshape(-1, len(self.times)) @ self.time_weights

    def evaluate_variables(
        self, names: Iterable[str], size: int = 1, draw: Callable[[], Numbers] | None = None
    ) -> tuple[FloatArray, Evaluator]:
        """Return the probabilities as (variables, scenarios, times, `size`), and the evaluator of the draws.

        Variables that are not in `names` keep their point value.
        """
        recovery, durations = self.encoding.recovery, self._durations[:, None, None]
        # The first axis has the mission time, the duration, and the duration less each coping time.
        hours = np.full((1, 1, 1, 1), self.variables.time_hours)
        if recovery:
            remaining = [np.maximum(durations - coping, 0) for coping in (0, *recovery.coping_hours)]
            hours = np.stack([np.full_like(durations, self.variables.time_hours), *remaining])
        evaluator = DemandEvaluator(hours, self.times[:, None], draw)
        table = np.empty((len(self.names), len(durations), len(self.times), size))
        table[:] = self.variables.get_point_values(self.names)[:, None, None, None]
        values: dict[str, Numbers] = {
            name: (self._scenario_owners == index)[:, None, None]
            for index, name in enumerate(self.encoding.selectors)
        }
        values |= (
            {name: durations > coping for coping, name in recovery.exceedances.items()} if recovery else {}
        )
        for name in sorted(names):
            probabilities = np.clip(evaluator.evaluate_value(self.variables.values[name]), 0, 1)
            probabilities = probabilities.reshape((1,) * (4 - probabilities.ndim) + probabilities.shape)
            is_running = name in self.encoding.factors
            values[name] = probabilities[int(is_running)]
            for index, factor in enumerate(self.encoding.factors.get(name, ()), 1):
                later, earlier = probabilities[index : index + 2]
                values[factor] = np.divide(earlier, later, out=np.ones_like(later), where=later > earlier)
        for name in values.keys() & self.row_by_name.keys():
            table[self.row_by_name[name]] = values[name]
        return table, evaluator

    def list_warnings(self) -> list[CodedWarning]:
        if self.cycle is None or self.cycle.is_complete:
            return []
        message = (
            "The test intervals have no short common multiple, so the average is over the first "
            f"{self.cycle.hours:g} hours of their schedule."
        )
        return [CodedWarning("partial_test_cycle", message)]
