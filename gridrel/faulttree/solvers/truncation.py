"""Analysis by truncated cut sets, for a gate whose decision diagram exceeds the node limit."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import NamedTuple

from gridrel._core.options import format_option, is_option_available
from gridrel.errors import CodedWarning, LimitError
from gridrel.faulttree.bdd.families import EventSets
from gridrel.faulttree.bdd.truncation import compute_probability_bounds
from gridrel.faulttree.model import FaultTree
from gridrel.faulttree.options import LIST_LIMIT, NODE_LIMIT
from gridrel.faulttree.solvers.diagram import TreeLogic
from gridrel.faulttree.variables import Variables

_STEPS_PER_NODE, _MIN_STEPS = 2, 2_000_000
# A node of a truncated family takes three times the memory of one of a decision diagram.
_NODE_LIMIT_FACTOR, _MIN_NODES = 0.55, 1_000_000


class TruncatedResult(NamedTuple):
    """Rigorous bounds `lower` and `upper`, and the `probability` estimated from the retained cut sets."""

    probability: float
    lower: float
    upper: float
    cut_sets: EventSets | None
    warnings: list[CodedWarning]
    rare_event: float | None
    mcub: float | None
    is_coherent: bool
    logic: TreeLogic


def analyze_truncated(
    tree: FaultTree,
    name: str,
    *,
    mission_time_hours: float | None = None,
    max_order: int | None = None,
    cutoff: float = 0.0,
    list_limit: int = LIST_LIMIT,
    node_limit: int = NODE_LIMIT,
    effort: float = 1.0,
    variables: Variables | None = None,
) -> TruncatedResult:
    """Compute probability bounds and the dominant cut sets of gate `name`.

    `effort` scales the default step limit, for callers that analyze many gates.
    """
    source = TreeLogic(tree, [name], mission_time_hours, variables)
    logic, (root,) = source.build_logic(fix_flags=True)
    is_coherent, points = logic.is_monotone(root), source.variables.points
    limits = {
        "node_limit": max(int(_NODE_LIMIT_FACTOR * node_limit), min(node_limit, _MIN_NODES)),
        "max_steps": max(int(_STEPS_PER_NODE * node_limit * effort), _MIN_STEPS),
    }
    bounds = compute_probability_bounds(logic, root, points, max_order=max_order, cutoff=cutoff, **limits)
    lower, upper = bounds.lower, bounds.upper
    if unknown := source.variables.unknown.intersection(logic.variables.values()):
        lower, upper = (lower if is_coherent else 0.0), 1.0
        if is_coherent:
            worst_case_points = points | dict.fromkeys(unknown, 1.0)
            upper = compute_probability_bounds(
                logic, root, worst_case_points, max_order=1, cutoff=1.0, **limits
            ).upper
    sets = rare_event = mcub = None
    rounded_lower, rounded_upper = (
        Context(6, ROUND_FLOOR).plus(Decimal(lower)),
        Context(6, ROUND_CEILING).plus(Decimal(upper)),
    )
    message = (
        f"The decision diagram of {name!r} is over the limit of {node_limit:,} nodes, so its probability is "
        f"not exact. It is proven to lie from {float(rounded_lower):g} to {float(rounded_upper):g}"
    )
    message += f", by its cut sets down to {bounds.cutoff:g}." if 0 < bounds.cutoff < 1 else "."
    if bounds.cut_sets:
        try:
            sets = bounds.cut_sets.summarize_sets(list_limit)
            rare_event, mcub = min(bounds.cut_sets.sum_probabilities(), 1.0), bounds.cut_sets.compute_mcub()
        except LimitError as error:
            message += f" There are no cut sets: {error}"
        if bounds.ignores_negations:
            message += " The cut sets take each negated event as true, so some may not be cut sets."
    message += " Importance, uncertainty and probability over time are not computed."
    if is_option_available("node_limit"):
        message += (
            f" Raise {format_option('node_limit')} for narrower bounds: a million nodes take about 60 MB."
        )
    warnings = [*source.warnings, CodedWarning("truncated", message, [name])]
    return TruncatedResult(
        bounds.estimate, lower, upper, sets, warnings, rare_event, mcub, is_coherent, source
    )
