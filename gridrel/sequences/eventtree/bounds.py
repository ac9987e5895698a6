"""Proven bounds on the outcomes of an event tree whose decision diagram is over the node limit."""

import math
from collections.abc import Mapping
from copy import copy
from dataclasses import replace

import numpy as np

from gridrel._core import progress
from gridrel._core.arrays import FloatArray
from gridrel._core.estimates import Interval
from gridrel._core.options import format_option
from gridrel._core.text import format_name_list
from gridrel.errors import CodedWarning, LimitError
from gridrel.faulttree.bdd.families import EventSets
from gridrel.faulttree.solvers.diagram import TreeLogic
from gridrel.faulttree.solvers.truncation import TruncatedResult, analyze_truncated
from gridrel.sequences.demand.cases import DemandCases
from gridrel.sequences.demand.diagram import DemandVariables, average_cut_sets
from gridrel.sequences.eventtree.options import EventTreeOptions
from gridrel.sequences.eventtree.result import OutcomeSolution, SequenceCutSets
from gridrel.sequences.eventtree.sequence_gates import SequenceGates

# Each case of the demand is truncated separately.
_MAX_CASES = 256


def bound_outcomes(
    gates: SequenceGates, variables: DemandVariables, options: EventTreeOptions
) -> OutcomeSolution:
    """Truncate each outcome separately, with an equal fraction of one top event's step limit."""
    solution, is_coherent, cases = OutcomeSolution({}), True, _build_cases(gates, variables, options)
    case_count = len(cases.weights) if cases else 1
    cut_sets: dict[str, EventSets] = {}

    def truncate_gate(gate: str, column: FloatArray | None) -> TruncatedResult:
        case_variables = copy(variables)
        if cases and column is not None:
            case_variables.points = variables.points | dict(zip(cases.names, column.tolist(), strict=True))
        return analyze_truncated(
            gates.fault_tree,
            gate,
            mission_time_hours=variables.mission_time_hours,
            max_order=options.max_order,
            cutoff=options.cutoff,
            node_limit=options.node_limit,
            effort=1 / (len(gates.outcomes) * case_count),
            variables=case_variables,
        )

    with progress.track_task("Bounds", len(gates.outcomes)) as advance:
        for outcome, gate in gates.outcomes.items():
            truncated = truncate_gate(gate, cases.table @ cases.weights if cases else None)
            estimate, lower, upper = truncated[:3]
            if cases:
                by_case = [truncate_gate(gate, column)[:3] for column in cases.table.T]
                estimate, lower, upper = np.minimum(cases.weights @ np.array(by_case), 1.0).tolist()
            solution.outcomes[outcome], solution.bounds[outcome] = estimate, Interval(lower, upper)
            solution.warnings += truncated.logic.warnings
            # Truncation would list the factors of a coping time as events.
            if truncated.cut_sets and gates.is_linked and not gates.initiators.factors:
                overrides = gates.get_state_probabilities()
                cut_sets[outcome] = (
                    average_cut_sets(truncated.cut_sets, cases, overrides)
                    if cases
                    else _replace_probabilities(truncated.cut_sets, variables.points | overrides)
                )
                is_coherent &= truncated.is_coherent
            advance(1)
    message = (
        f"The decision diagram is over the limit of {options.node_limit:,} nodes, so the outcomes are "
        "estimates within proven bounds. Paths, phases, importance and uncertainty are not computed."
    )
    if cut_sets:
        solution.cut_sets = SequenceCutSets(cut_sets, ())
        message += " Only the leading cut sets are counted."
        if not is_coherent:
            message += " They are not checked against success branches, so some may not be cut sets."
    if missing := [repr(name) for name in gates.outcomes if gates.is_linked and name not in cut_sets]:
        message += f" No cut sets were worked out for {format_name_list(missing)}."
    message += f" Raise {format_option('node_limit')} for narrower bounds: a million nodes take about 60 MB."
    solution.warnings.append(CodedWarning("truncated", message, gates.outcomes))
    return solution


def _build_cases(
    gates: SequenceGates, variables: DemandVariables, options: EventTreeOptions
) -> DemandCases | None:
    if not variables.has_cases:
        return None
    events = TreeLogic(gates.fault_tree, gates.names, variables.mission_time_hours, variables).events
    cases = DemandCases(variables, events, gates.initiators)
    if len(cases.weights) > _MAX_CASES:
        raise LimitError(
            f"the decision diagram is over the limit of {options.node_limit:,} nodes, and the demand has "
            f"{len(cases.weights):,} cases of test time and duration, over the {_MAX_CASES} that can be "
            f"bounded. Raise {format_option('node_limit')}."
        )
    return cases


def _replace_probabilities(sets: EventSets, probabilities: Mapping[str, float]) -> EventSets:
    listed = [
        cut_set._replace(probability=math.prod(probabilities[event] for event in cut_set.events))
        for cut_set in sets.listed
    ]
    return replace(
        sets, listed=tuple(sorted(listed, key=lambda cut_set: -float(f"{cut_set.probability:.12g}")))
    )
