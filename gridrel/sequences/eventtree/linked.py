"""Sequences as decision diagrams: exact where branches share events, success branches included."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gridrel._core import progress
from gridrel._core.estimates import Interval
from gridrel._core.options import format_option
from gridrel.errors import CodedWarning, LimitError
from gridrel.faulttree.bdd.families import EventSets
from gridrel.faulttree.bdd.node_table import NodeLimitError
from gridrel.faulttree.options import LIST_LIMIT
from gridrel.sequences import eventtree
from gridrel.sequences.demand.diagram import DemandDiagram, DemandVariables
from gridrel.sequences.demand.importance import ImportanceRanker
from gridrel.sequences.demand.sampling import sample_outcomes
from gridrel.sequences.eventtree.measures import (
    compute_frequency_uncertainty,
    compute_outcome_importance,
    compute_outcome_uncertainty,
    compute_phase_probabilities,
)
from gridrel.sequences.eventtree.model import EventTree
from gridrel.sequences.eventtree.options import EventTreeOptions
from gridrel.sequences.eventtree.result import OutcomeSolution, SequenceCutSets
from gridrel.sequences.eventtree.sequence_gates import SequenceGates

_LISTED_SETS_PER_PATH = 20


def solve_as_gates(
    tree: EventTree, options: EventTreeOptions, with_paths: bool, may_bound: bool
) -> OutcomeSolution:
    """Solve exactly if the decision diagram fits the node limit, and by bounds otherwise.

    A caller that already has the exact outcomes passes `may_bound=False`, and then gets only a warning.
    """
    gates = SequenceGates(tree, with_paths)
    # The importance of a heading's state needs it both true and false, so it must not be fixed as a flag.
    states = (event for choice in gates.choices for event in choice.events if options.importance)
    variables = DemandVariables(gates.fault_tree, gates.names, gates.initiators, states)
    try:
        diagram = DemandDiagram(
            gates.fault_tree,
            gates.names,
            node_limit=options.node_limit,
            variables=variables,
            keep_flags=options.keep_flags,
        )
    except NodeLimitError:
        if with_paths and options.list_paths and not options.keep_flags:
            raise
    else:
        return _solve_exactly(diagram, gates, options)
    # The diagram's memory is freed only outside the handler.
    if options.keep_flags:
        solution = solve_as_gates(tree, replace(options, keep_flags=False), with_paths, may_bound)
        message = "The decision diagram is over the node limit with its flags kept, so they are fixed."
        solution.warnings.insert(0, CodedWarning("flags_not_kept", message))
        return solution
    if not may_bound:
        message = (
            "The outcomes are exact, but their importance and uncertainty are not computed: the decision "
            f"diagram is over the limit of {options.node_limit:,} nodes. Raise {format_option('node_limit')}."
        )
        return OutcomeSolution({}, warnings=[CodedWarning("measures_over_limit", message)])
    return eventtree.bound_outcomes(gates, variables, options)


def _solve_exactly(
    diagram: DemandDiagram, gates: SequenceGates, options: EventTreeOptions
) -> OutcomeSolution:
    handles = {outcome: diagram[name] for outcome, name in gates.outcomes.items()}
    probabilities = {
        handle: diagram.compute_probability(handle) for handle in {diagram[name] for name in gates.names}
    }
    solution = OutcomeSolution(
        outcomes={outcome: probabilities[handle] for outcome, handle in handles.items()},
        paths=[probabilities[diagram[name]] for name in gates.paths],
        warnings=list(diagram.warnings),
    )
    if diagram.variables.unknown.intersection(diagram.events):
        solution.bounds = {name: Interval(*diagram.compute_bounds(item)) for name, item in handles.items()}
    if diagram.cases and gates.tree.initiators:
        solution.initiators = {item.name: {} for item in gates.tree.initiators}
        for outcome, handle in handles.items():
            by_scenario = diagram.cases.compute_scenario_probabilities(diagram.extract_graph(handle))
            values = np.minimum(diagram.cases.initiator_weights @ by_scenario, 1.0).tolist()
            for outcomes, value in zip(solution.initiators.values(), values, strict=True):
                outcomes[outcome] = value
    if gates.phases:
        solution.phases = compute_phase_probabilities(diagram, handles, gates.phases)
    if gates.is_linked or options.cut_sets:
        solution.cut_sets = _find_cut_sets(diagram, gates, options, solution.warnings)
    if options.importance:
        _add_importance(solution, diagram, gates, handles)
    _add_uncertainty(solution, diagram, gates.tree, handles, options)
    return solution


def _add_importance(
    solution: OutcomeSolution, diagram: DemandDiagram, gates: SequenceGates, handles: Mapping[str, int]
) -> None:
    ranker, factors = ImportanceRanker(diagram, gates.fault_tree), gates.initiators.factors
    hidden = {*(gates.phases.events if gates.phases else ()), *gates.initiators.selectors, *factors}
    hidden.update(*factors.values())
    with progress.track_task("Importance", len(handles)) as advance:
        for outcome, handle in handles.items():
            others, components, groups = ranker.rank_outcome(handle)
            solution.importance[outcome] = compute_outcome_importance(
                diagram, handle, gates.choices, hidden, others
            )
            solution.component_importance |= {outcome: components} if components else {}
            solution.group_importance |= {outcome: groups} if groups else {}
            advance(1)


def _add_uncertainty(
    solution: OutcomeSolution,
    diagram: DemandDiagram,
    tree: EventTree,
    handles: Mapping[str, int],
    options: EventTreeOptions,
) -> None:
    if diagram.cases and (diagram.cases.varying or tree.initiators):
        frequencies = [
            item.point_frequency_per_year if item.frequency_per_year is None else item.frequency_per_year
            for item in tree.initiators
        ] or ([] if tree.frequency_per_year is None else [tree.frequency_per_year])
        solution.uncertainty, solution.frequency_uncertainty = sample_outcomes(
            diagram.cases,
            {outcome: diagram.extract_graph(handle) for outcome, handle in handles.items()},
            frequencies,
            options.samples,
            options.seed,
            solution.warnings,
        )
        return
    with progress.track_task("Outcomes", len(handles)) as advance:
        for outcome, handle in handles.items():
            uncertainty = compute_outcome_uncertainty(diagram, handle, options, solution.warnings)
            if uncertainty:
                solution.uncertainty[outcome] = uncertainty
            if yearly := compute_frequency_uncertainty(
                tree, diagram, handle, uncertainty, options, solution.warnings
            ):
                solution.frequency_uncertainty[outcome] = yearly
            advance(1)


def _find_cut_sets(
    diagram: DemandDiagram, gates: SequenceGates, options: EventTreeOptions, warnings: list[CodedWarning]
) -> SequenceCutSets | None:
    """Find the cut sets of each distinct outcome and path, or return None with a warning if over a limit."""
    list_limits = dict.fromkeys((diagram[name] for name in gates.paths), _LISTED_SETS_PER_PATH)
    list_limits |= dict.fromkeys((diagram[name] for name in gates.outcomes.values()), LIST_LIMIT)
    sets_by_handle: dict[int, EventSets] = {}
    state_probabilities = gates.get_state_probabilities()
    try:
        with progress.track_task("Cut sets", len(list_limits)) as advance:
            for handle, limit in list_limits.items():
                sets_by_handle[handle] = diagram.find_demand_cut_sets(
                    handle, state_probabilities, limit, options.max_order, options.cutoff
                )
                advance(1)
    except LimitError as error:
        message = f"The probabilities are exact, but there are no cut sets: {error}"
        warnings.append(CodedWarning("cut_sets_over_limit", message))
        return None
    path_sets = (sets_by_handle[diagram[name]] for name in gates.paths)
    return SequenceCutSets(
        {outcome: sets_by_handle[diagram[name]] for outcome, name in gates.outcomes.items()},
        tuple(replace(sets, listed=sets.listed[:_LISTED_SETS_PER_PATH]) for sets in path_sets),
    )
