"""Importance, uncertainty and phases of an outcome, from its decision diagram.

With Q the outcome's probability, Q1 that with a failure made certain and Q0 that with it ruled out: Birnbaum
is Q1 - Q0, Fussell-Vesely (Q - Q0) / Q, risk achievement worth Q1 / Q, and risk reduction worth Q / Q0.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import batched

import numpy as np

from gridrel._core.estimates import Bounded
from gridrel.errors import CodedWarning
from gridrel.faulttree.bdd.graph import Graph
from gridrel.faulttree.bdd.importance import Importance
from gridrel.faulttree.event_moments import compute_moments
from gridrel.faulttree.expressions import Parameter, Value, is_uncertain, iter_expressions
from gridrel.faulttree.metric import Metric
from gridrel.faulttree.sampling import sample_top_event
from gridrel.faulttree.solvers.diagram import Diagram
from gridrel.faulttree.uncertainty import Uncertainty, analyze_uncertainty
from gridrel.sequences.demand.diagram import DemandDiagram
from gridrel.sequences.eventtree.encoding import EncodedChoice
from gridrel.sequences.eventtree.model import EventTree
from gridrel.sequences.eventtree.options import EventTreeOptions
from gridrel.sequences.gates import compute_conditional_probabilities

_ROUNDING_TOLERANCE = 1e-14
_VALUES_PER_BATCH = 1 << 21
# Probabilities that override those of some events.
ProbabilityOverrides = Mapping[str, float]


def compute_phase_probabilities(
    diagram: DemandDiagram, handles: Mapping[str, int], phases: EncodedChoice
) -> dict[str, dict[str, float]]:
    cases = [_force_state([phases], name) for name in phases.states]
    results = {
        outcome: _evaluate_cases(diagram.build_metric(handle), cases) for outcome, handle in handles.items()
    }
    return {
        phase: {outcome: values[index] for outcome, values in results.items()}
        for index, phase in enumerate(phases.states)
    }


def compute_outcome_importance(
    diagram: DemandDiagram,
    handle: int,
    choices: Sequence[EncodedChoice],
    hidden: Collection[str],
    others: Sequence[Importance],
) -> tuple[Importance, ...]:
    """Return the importance of the failures that the outcome depends on, by decreasing Fussell-Vesely.

    A state of a heading is one failure, although several events encode it. A fixed flag has NaN for the
    measures that need it inverted. `others` are ranked with them, in place of the `hidden` events.
    """
    metric, total = diagram.build_metric(handle), diagram.compute_probability(handle)
    headings = defaultdict(list)
    for choice in choices:
        headings[choice.heading].append(choice)
    compound = [group for group in headings.values() if sum(len(choice.events) for choice in group) > 1]
    replaced = {*hidden, *(event for group in compound for choice in group for event in choice.events)}
    rows = [row for row in diagram.compute_importance(handle) if row.event not in replaced]
    rows += others
    used = _get_used_events(metric.graph)
    for group in compound:
        if any(event in used for choice in group for event in choice.events):
            rows += _compute_state_importance(metric, total, group)
    return tuple(sorted((row for row in rows if row.birnbaum != 0), key=_get_sort_key))


def _get_sort_key(row: Importance) -> tuple[object, ...]:
    values = (row.fussell_vesely, row.birnbaum)
    return *(math.inf if math.isnan(value) else -float(f"{value:.12g}") for value in values), row.event


def _compute_state_importance(
    metric: Metric, total: float, choices: Sequence[EncodedChoice]
) -> Iterator[Importance]:
    states = list(dict.fromkeys(state for choice in choices for state in choice.states[:-1]))
    cases = [case(choices, state) for state in states for case in (_force_state, _exclude_state)]
    values = np.reshape(_evaluate_cases(metric, cases), (-1, 2))
    values[np.abs(values - total) <= _ROUNDING_TOLERANCE * total] = total
    for state, (if_true, if_false) in zip(states, values, strict=True):
        state_probabilities = {
            choice.probabilities[choice.states.index(state)] for choice in choices if state in choice.states
        }
        with np.errstate(all="ignore"):
            fraction, raw, rrw = (
                float((total - if_false) / total),
                float(if_true / total),
                float(total / if_false),
            )
        yield Importance(
            event=f"{choices[0].heading} {state}",
            probability=state_probabilities.pop() if len(state_probabilities) == 1 else math.nan,
            birnbaum=float(if_true - if_false),
            criticality=fraction,
            fussell_vesely=fraction,
            raw=raw,
            rrw=rrw,
        )


def _force_state(choices: Sequence[EncodedChoice], state: str) -> ProbabilityOverrides:
    """Return overrides under which `state` is taken wherever the tree forks on it."""
    return {
        event: float(name == state)
        for choice in choices
        if state in choice.states
        for event, name in zip(choice.events, choice.states, strict=False)
    }


def _exclude_state(choices: Sequence[EncodedChoice], state: str) -> ProbabilityOverrides:
    """Return overrides that move the probability of `state` to the normal state, or else to the most
    probable.
    """
    case: dict[str, float] = {}
    for choice in (choice for choice in choices if state in choice.states and choice.events):
        probabilities, index = list(choice.probabilities), choice.states.index(state)
        recipient = -1 if index < len(choice.events) else int(np.argmax(probabilities[:-1]))
        probabilities[recipient], probabilities[index] = probabilities[recipient] + probabilities[index], 0.0
        case.update(
            zip(
                choice.events,
                compute_conditional_probabilities(probabilities[:-1], probabilities[-1]),
                strict=True,
            )
        )
    return case


def _evaluate_cases(metric: Metric, cases: Sequence[ProbabilityOverrides]) -> list[float]:
    row_by_name = {name: row for row, name in enumerate(metric.graph.names)}
    values: list[float] = []
    for batch in batched(cases, max(_VALUES_PER_BATCH // (metric.probabilities.size or 1), 1), strict=False):
        table = np.repeat(metric.probabilities[:, None], len(batch), axis=1)
        for column, case in enumerate(batch):
            for name in case.keys() & row_by_name.keys():
                table[row_by_name[name], column] = case[name]
        columns = table.reshape(len(table), len(batch) * len(metric.weights))
        values += (
            metric.graph.compute_probabilities(columns).reshape(len(batch), -1) @ metric.weights
        ).tolist()
    return values


def _get_used_events(graph: Graph) -> dict[str, None]:
    return dict.fromkeys(graph.names[level] for level in np.unique(graph.level[2:]))


def compute_outcome_uncertainty(
    diagram: Diagram, handle: int, options: EventTreeOptions, warnings: list[CodedWarning]
) -> Uncertainty | None:
    return analyze_uncertainty(
        diagram.extract_graph(handle), diagram.variables, options.samples, options.seed, warnings
    )


def compute_frequency_uncertainty(
    tree: EventTree,
    diagram: Diagram,
    handle: int,
    probability_uncertainty: Uncertainty | None,
    options: EventTreeOptions,
    warnings: list[CodedWarning],
) -> Uncertainty | None:
    """Return the uncertainty of f Q, where f is the initiator's frequency, or None if neither is uncertain.

    For independent f and Q the mean is E[f] E[Q], and the variance Var[f] Var[Q] + Var[f] E[Q]^2 +
    E[f]^2 Var[Q] (Goodman, 1960).
    """
    frequency, variables = tree.frequency_per_year, diagram.variables
    if frequency is None or not is_uncertain(frequency):
        return (
            None
            if frequency is None or not probability_uncertainty
            else _scale_uncertainty(probability_uncertainty, tree.point_frequency_per_year or 0.0)
        )
    graph = diagram.extract_graph(handle)
    uncertain = [
        name for name in _get_used_events(graph) if any(map(is_uncertain, variables.get_expressions(name)))
    ]
    outcome_moments = probability_uncertainty or Uncertainty(
        graph.compute_probability(diagram.probabilities), 0.0
    )
    result, moments = Uncertainty(), compute_moments(frequency, variables.time_hours)
    event_parameters = _get_uncertain_parameter_keys(
        [value for name in uncertain for value in variables.get_expressions(name)]
    )
    if moments is None or event_parameters & _get_uncertain_parameter_keys([frequency]):
        message = "The frequencies have no exact mean and variance, because that of the initiating event "
        reason = "cannot be integrated" if moments is None else "shares an uncertain value with the branches"
        warnings.append(CodedWarning("no_exact_moments", f"{message}{reason}."))
    elif outcome_moments.mean is not None:
        mean, variance = float(moments[0]), float(moments[1])
        result = Uncertainty(mean * outcome_moments.mean)
        if outcome_moments.variance is not None:
            result = replace(
                result,
                variance=variance * (outcome_moments.variance + outcome_moments.mean**2)
                + mean**2 * outcome_moments.variance,
            )
    if options.samples:
        result = replace(
            result,
            sampled=sample_top_event(graph, variables, uncertain, options.samples, options.seed, frequency)[
                0
            ],
        )
    return result


def _get_uncertain_parameter_keys(values: Sequence[Value]) -> set[str | int]:
    return {
        node.key for node in iter_expressions(values) if isinstance(node, Parameter) and node.is_uncertain
    }


def _scale_uncertainty(uncertainty: Uncertainty, factor: float) -> Uncertainty:
    def scale_estimate(bounded: Bounded, power: int = 1) -> Bounded:
        return Bounded(*(value * factor**power for value in bounded))

    moments = (
        uncertainty.mean,
        uncertainty.variance,
        uncertainty.third_central_moment,
        uncertainty.fourth_central_moment,
    )
    mean, variance, third, fourth = (
        value and value * factor**power for power, value in enumerate(moments, 1)
    )
    sampled = uncertainty.sampled and replace(
        uncertainty.sampled,
        mean=scale_estimate(uncertainty.sampled.mean),
        variance=scale_estimate(uncertainty.sampled.variance, 2),
        percentiles={
            percent: scale_estimate(value) for percent, value in uncertainty.sampled.percentiles.items()
        },
    )
    return Uncertainty(mean, variance, third, fourth, uncertainty.shares, sampled)
