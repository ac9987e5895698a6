"""Quantify an event tree."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from gridrel._core.expressions.conditions import build_or
from gridrel._core.options import format_option
from gridrel.errors import CodedWarning, InputError, LimitError
from gridrel.faulttree.expressions import is_uncertain
from gridrel.sequences import eventtree
from gridrel.sequences.eventtree.forks import ForkStructure
from gridrel.sequences.eventtree.graph import MergedTree, build_component_graph
from gridrel.sequences.eventtree.logic import ComponentLogic
from gridrel.sequences.eventtree.model import CONSEQUENCE_PREFIX, EventTree
from gridrel.sequences.eventtree.options import EventTreeOptions
from gridrel.sequences.eventtree.outcomes import (
    build_outcome_conditions,
    compute_outcome_masks,
    iter_condition_warnings,
)
from gridrel.sequences.eventtree.paths import Expansion, PathList, expand_paths
from gridrel.sequences.eventtree.result import EventTreeResult, OutcomeSolution, format_count
from gridrel.sequences.eventtree.splits import SUM_TOLERANCE

# The maximum number of paths listed by default and on request. With gates, each needs its own diagram.
DEFAULT_MAX_PATHS, MAX_PATHS = 2**16, 2**21
DEFAULT_MAX_LINKED_PATHS, MAX_LINKED_PATHS = 2**10, 2**14
# Paths times headings and outcomes, which is what the list takes in memory.
MAX_CELLS = 2**27


def analyze_event_tree(
    tree: EventTree,
    *,
    list_paths: bool | None = None,
    cut_sets: bool = False,
    max_order: int | None = None,
    cutoff: float = 0.0,
    importance: bool = False,
    samples: int = EventTreeOptions.samples,
    seed: int = EventTreeOptions.seed,
    node_limit: int = EventTreeOptions.node_limit,
    keep_flags: bool = False,
) -> EventTreeResult:
    """Compute the exact probability of each outcome and of each path.

    The demand comes at a random time, so the joint logic of tested events is averaged over their test cycle.

    Args:
        tree: Built in Python, or from `gridrel.io.read_event_tree`.
        list_paths: By default the paths are listed if they are few. True insists, and raises `LimitError`
            above the limit.
        cut_sets: Find cut sets in any tree. A tree with a fault tree or `initiators` always has them.
        max_order: Keep the cut sets of at most this many events.
        cutoff: Keep the cut sets that are at least this probable.
        importance: Rank the failures, components and groups by their importance for each outcome.
        samples: How often to draw the uncertain values, for percentiles. 0 gives only the exact values.
        seed: The seed of those draws.
        node_limit: The most nodes that a decision diagram may have. Past it, outcomes get proven bounds.
        keep_flags: Keep events of probability 0 or 1 in the cut sets and the importance, even in a large
            model. Probabilities are the same either way.

    Returns:
        An `EventTreeResult`, with probabilities conditional on the initiating event.

    Raises:
        InputError: An option is out of range, or limits the cut sets of a tree that has none.
        LimitError: `list_paths` is True, and the paths are too many or pass `node_limit`.

    Example:
        >>> from gridrel.sequences import Component, EventTree
        >>> relays = [Component.two_state("main", 0.1), Component.two_state("backup", 0.2)]
        >>> tree = EventTree("relays", relays, outcomes={"not_cleared": "main fails and backup fails"})
        >>> print(f"{analyze_event_tree(tree).outcomes['not_cleared']:.3f}")
        0.020
    """
    if not isinstance(tree, EventTree):
        raise InputError(f"{tree!r} is not an EventTree. Read a file with gridrel.io.read_event_tree.")
    options = EventTreeOptions.from_arguments(locals())
    structure, graph, names = tree._structure, tree._graph, tree.outcome_names
    is_linked, has_gates = tree._is_linked, bool(tree.fault_tree) and tree._is_linked
    if not (is_linked or cut_sets) and (max_order is not None or cutoff):
        raise InputError(
            "Only a tree whose branches hang on a fault tree has cut sets to limit, "
            f"unless {format_option('cut_sets', True)} is given."
        )
    warnings = list(tree.warnings)
    reason = _find_listing_obstacle(
        graph, len(tree.headings) + len(names), is_linked or cut_sets, is_requested=bool(list_paths)
    )
    if reason and list_paths:
        raise LimitError(f"{reason} The outcomes need no list: leave the request out.")
    if reason and list_paths is None:
        warnings.append(CodedWarning("paths_not_listed", f"{reason} The outcomes are exact all the same."))
    expansion = (
        expand_paths(graph, len(tree.headings)) if graph and not reason and list_paths is not False else None
    )
    members: dict[str, NDArray[np.bool_]] = {}
    if isinstance(structure, ComponentLogic):
        warnings += iter_condition_warnings(structure, expansion)
        members = compute_outcome_masks(structure, expansion) if expansion else {}
    elif expansion:
        members = {name: expansion.leaf == index for index, name in enumerate(names)}

    solution = _solve_outcomes(tree, options, is_linked, expansion, members)
    outcomes = {name: solution.outcomes[name] for name in names}
    paths = None
    if graph and expansion and (solution.paths or not is_linked):
        probability = np.array(solution.paths) if is_linked else expansion.probability
        paths = PathList(
            probability, {name: members[name] for name in names}, tree.headings, graph, expansion
        )
    warnings += solution.warnings
    if not solution.bounds and isinstance(structure, ForkStructure):
        warnings += _build_total_warnings(tree, math.fsum(outcomes.values()))
    if {"samples", "seed"} & set(options.get_changed_names()) and not (
        solution.uncertainty or solution.frequency_uncertainty
    ):
        warnings.append(CodedWarning("unused_options", "No outcome is uncertain, so nothing was sampled."))
    return EventTreeResult(
        tree=tree,
        outcomes=outcomes,
        path_count=tree.path_count,
        paths=paths,
        cut_sets=solution.cut_sets,
        warnings=tuple(dict.fromkeys(warnings)),
        consequences={name: solution.outcomes[CONSEQUENCE_PREFIX + name] for name in tree.consequences},
        bounds=solution.bounds,
        phases={
            phase.name: solution.phases[phase.name] if has_gates else solution.outcomes
            for phase in tree.phases
            if solution.phases or not has_gates
        },
        importance=solution.importance,
        component_importance=solution.component_importance,
        group_importance=solution.group_importance,
        initiators=solution.initiators,
        uncertainty=solution.uncertainty,
        frequency_uncertainty=solution.frequency_uncertainty,
    )


def _solve_outcomes(
    tree: EventTree,
    options: EventTreeOptions,
    is_linked: bool,
    expansion: Expansion | None,
    members: Mapping[str, NDArray[np.bool_]],
) -> OutcomeSolution:
    """Solve by summing over the tree where possible, since decision diagrams take a second to load."""
    outcomes = None
    if not is_linked and expansion:
        masks = dict(members)
        for name, member_names in tree.consequences.items():
            masks[CONSEQUENCE_PREFIX + name] = np.any(
                [np.zeros(len(expansion.leaf), bool), *(members[outcome] for outcome in member_names)], axis=0
            )
        outcomes = {name: float(expansion.probability[paths].sum()) for name, paths in masks.items()}
    elif not is_linked:
        outcomes = _solve_without_listing(tree)
    has_uncertainty = is_uncertain(tree.frequency_per_year) or any(split.uncertain for split in tree._splits)
    needs_diagram = options.importance or options.cut_sets
    if outcomes is not None and not needs_diagram and not has_uncertainty:
        return OutcomeSolution(outcomes)
    if outcomes is not None and not needs_diagram and any(split.remainder < 0 for split in tree._splits):
        message = (
            "The factors of some fork sum to more than 1, so uncertain values count at their point values."
        )
        return OutcomeSolution(outcomes, warnings=[CodedWarning("uncertainty_not_computed", message)])
    with_paths = (is_linked or options.cut_sets) and expansion is not None
    solution = eventtree.solve_as_gates(tree, options, with_paths, may_bound=outcomes is None)
    if outcomes is not None:
        solution.outcomes = outcomes
    return solution


def _find_listing_obstacle(
    graph: MergedTree | None, columns: int, is_linked: bool, is_requested: bool
) -> str:
    """Return why the paths are not listed, or "" if they are."""
    if graph is None:
        return (
            "The reductions are too complex to count and list the paths. "
            "It helps to put each component close after those that it depends on."
        )
    default_limit, limit = (
        (DEFAULT_MAX_LINKED_PATHS, MAX_LINKED_PATHS) if is_linked else (DEFAULT_MAX_PATHS, MAX_PATHS)
    )
    limit = min(limit, MAX_CELLS // columns)
    if graph.path_count > limit:
        return f"The tree has {format_count(graph.path_count)} paths, over the limit of {limit:,} for a list."
    if graph.path_count > default_limit and not is_requested:
        return (
            f"The {graph.path_count:,} paths are listed only on request "
            f"({format_option('list_paths', True)})."
        )
    return ""


def _solve_without_listing(tree: EventTree) -> dict[str, float] | None:
    """Return the outcome probabilities, or None if the component order makes a graph too large."""
    structure, graph = tree._structure, tree._graph
    if graph is None:
        return None
    if isinstance(structure, ForkStructure):
        totals = dict(zip(structure.end_states, graph.compute_leaf_probabilities(), strict=True))
        for name, members in tree.consequences.items():
            totals[CONSEQUENCE_PREFIX + name] = math.fsum(totals[member] for member in set(members))
        return totals
    conditions, outcomes = build_outcome_conditions(structure, graph), {}
    for name, members in tree.consequences.items():
        conditions[CONSEQUENCE_PREFIX + name] = build_or(conditions[member] for member in members)
    for name, condition in conditions.items():
        if (split_graph := build_component_graph(structure, condition)) is None:
            return None
        outcomes[name] = split_graph.compute_leaf_probabilities()[True]
    return outcomes


def _build_total_warnings(tree: EventTree, total: float) -> list[CodedWarning]:
    causes = ["the cases that the model rules out are deleted"] if tree.assume else []
    if not all(split.checked for split in tree._splits):
        causes.append("the branches of some fork overlap or leave cases out")
    if not causes or abs(total - 1) <= SUM_TOLERANCE:
        return []
    message = f"The outcomes sum to {total:.9g}, not to 1: {', or '.join(causes)}."
    return [CodedWarning("outcomes_not_a_partition", message)]
