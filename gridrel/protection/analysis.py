"""Analysis of a protection scheme: outcomes, trees, redundancy and test intervals."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gridrel._core.arrays import FloatArray
from gridrel._core.options import format_option
from gridrel.errors import CodedWarning, InputError, LimitError, format_suggestion, raise_problems
from gridrel.faulttree.analysis import analyze_fault_tree
from gridrel.faulttree.averaged_moments import AveragedMoments
from gridrel.faulttree.bdd.importance import Importance
from gridrel.faulttree.result import FaultTreeResult, TopEventResult
from gridrel.faulttree.sampling import summarize_samples
from gridrel.faulttree.solvers.diagram import Diagram
from gridrel.faulttree.uncertainty import SweepPoint, Uncertainty, sweep_error_factor
from gridrel.protection import trees
from gridrel.protection.circuit import State
from gridrel.protection.dependability import DependabilitySolver, iter_dependability_warnings
from gridrel.protection.elements import FAILS_TO_CLEAR, FALSE_TRIP, Target
from gridrel.protection.intervals.study import analyze_intervals
from gridrel.protection.misoperation.rate import MisoperationSolver, solve_misoperation
from gridrel.protection.model import Scheme
from gridrel.protection.options import ProtectionOptions
from gridrel.protection.redundancy import rank_redundancy
from gridrel.protection.result import ProtectionResult
from gridrel.protection.security import iter_security_warnings
from gridrel.protection.unavailability import find_test_cycle
from gridrel.protection.uncertainty import analyze_averaged_uncertainty
from gridrel.sequences.eventtree.analysis import analyze_event_tree
from gridrel.sequences.eventtree.result import EventTreeResult

# A larger tree's paths are too many to be useful. Its outcomes do not need them.
_MAX_PATHS_LISTED = 4096
_MAX_STEPS_FOR_PATHS = 2_000_000_000


def analyze_scheme(
    scheme: Scheme,
    *,
    add: str | Sequence[str] = (),
    outcome: str | None = None,
    at_most: float | None = None,
    at_least: float | None = None,
    max_misoperations_per_year: float | None = None,
    mission_time_hours: float | None = None,
    samples: int = ProtectionOptions.samples,
    seed: int = ProtectionOptions.seed,
    error_factors: Sequence[float] = (),
    sweep_events: str | Sequence[str] = (),
) -> ProtectionResult:
    """Find how likely a scheme is to fail to clear or to trip falsely, and what would meet its target.

    Where devices have failure rates, each probability for a fault is the average over the cycle of their
    tests and renewals.

    Args:
        scheme: Built in Python, or from `gridrel.io.read_scheme`.
        add: Candidates to build in first.
        outcome: The outcome that `at_most` or `at_least` bounds. By default that of the scheme's target.
        at_most: Replaces the target with this highest probability.
        at_least: Replaces the target with this lowest probability.
        max_misoperations_per_year: Sets the target's highest rate of trips with no fault in the zone.
        mission_time_hours: Replaces the scheme's.
        samples: Samples of the uncertain values, or 0.
        seed: The seed of the samples.
        error_factors: Also give the exact mean and variance of failure to clear at each of these.
        sweep_events: The devices that take those error factors. By default all do.

    Returns:
        A `ProtectionResult`: the outcomes, the event tree, both fault trees, the misoperation rate, every
        combination of the candidates, and the longest, optimal and cheapest test intervals.

    Example:
        >>> from gridrel.io import read_scheme
        >>> result = analyze_scheme(read_scheme("trip-circuit"))
        >>> print(f"{result.outcomes['fails_to_clear']:.4f}", result.redundancy.best.added)
        0.0539 ('CT2', 'R2')
    """
    if not isinstance(scheme, Scheme):
        raise InputError(f"{scheme!r} is not a Scheme. Read a file with gridrel.io.read_scheme.")
    options = ProtectionOptions.from_arguments(locals())
    swept_events = _normalize_names(sweep_events)
    scheme = _apply_options(scheme, options, _normalize_names(add))
    warnings: list[str] = list(iter_dependability_warnings(scheme))
    misoperation = solve_misoperation(scheme.name, scheme.circuit.wiring)
    if misoperation is None and scheme.target and scheme.target.bounds_false_trips:
        raise InputError(
            f"the target of scheme {scheme.name!r} bounds false trips, but no device with a "
            "false_trip_rate_per_year or a misoperation_probability can open a breaker."
        )
    if find_test_cycle(scheme.devices, scheme.mission_time_hours):
        solver = DependabilitySolver(scheme.circuit)
        event_tree = _average_paths(_analyze_event_tree(scheme, warnings, len(solver.times)), solver)
        fault_tree = _analyze_averaged_fault_tree(scheme, solver, options, swept_events)
        intervals = analyze_intervals(scheme.name, solver, scheme.target)
    else:
        event_tree, intervals = _analyze_event_tree(scheme, warnings), None
        fault_tree = analyze_fault_tree(
            scheme.fault_tree(),
            samples=samples,
            seed=seed,
            error_factors=options.error_factors,
            sweep_events=swept_events,
            keep_flags=True,
        )
    false_trip = _analyze_false_trips(misoperation, options) if misoperation else None
    redundancy = rank_redundancy(scheme) if scheme.candidates or scheme.target else None
    for result in (fault_tree, false_trip, redundancy):
        warnings += result.warnings if result else ()
    return ProtectionResult(
        scheme=scheme,
        event_tree=event_tree,
        fault_tree=fault_tree,
        false_trip=false_trip,
        redundancy=redundancy,
        warnings=(*warnings, *iter_security_warnings(scheme)),
        test_intervals=intervals,
        misoperation=misoperation.summarize_rates() if misoperation else None,
    )


def _normalize_names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def _apply_options(scheme: Scheme, options: ProtectionOptions, add: Sequence[str]) -> Scheme:
    """Return `scheme` with the target, mission time and added candidates that the caller specified."""
    target = scheme.target
    if options.at_most is not None or options.at_least is not None:
        target = target or Target()
        outcome = options.outcome or target.outcome
        target = replace(target, outcome=outcome, at_most=options.at_most, at_least=options.at_least)
    if (rate := options.max_misoperations_per_year) is not None:
        target = replace(target or Target(), max_misoperations_per_year=rate)
    if target is not scheme.target:
        scheme = replace(scheme, target=target)
    if options.mission_time_hours is not None:
        scheme = replace(scheme, mission_time_hours=options.mission_time_hours)
    return scheme.with_redundancy(*add) if add else scheme


def _analyze_event_tree(scheme: Scheme, warnings: list[str], time_count: int = 1) -> EventTreeResult:
    tree = trees.build_event_tree(scheme.name, scheme.circuit, scheme.label)
    limit = min(_MAX_PATHS_LISTED, _MAX_STEPS_FOR_PATHS // (time_count * 4 * len(scheme.devices)))
    can_list_paths = tree.path_count is not None and tree.path_count <= limit
    result = analyze_event_tree(tree, list_paths=can_list_paths)
    # The linked fault tree's warnings are repeated by the analysis of failure to clear.
    warnings += result.warnings if tree.fault_tree is None else ()
    if not can_list_paths:
        message = (
            f"The event tree has over {limit:,} paths, which are not listed. Its outcomes are exact all the "
            "same. 'gridrel event-tree' takes the scheme's file and lists more."
        )
        warnings.append(CodedWarning("paths_not_listed", message))
    return result


def _average_paths(result: EventTreeResult, solver: DependabilitySolver) -> EventTreeResult:
    """Replace each path's probability, computed from device means, by its own time average."""
    paths = result.paths
    if paths is not None:
        means = [
            solver.compute_state_probability(
                *(
                    [name for name, state in path.steps if state == device_state.keyword]
                    for device_state in (State.FAILS, State.OPERATES)
                )
            )
            for path in paths
        ]
        paths = replace(paths, probability=np.array(means))
    return EventTreeResult(
        result.tree, solver.compute_outcomes(), result.path_count, paths, None, result.warnings
    )


def _analyze_averaged_fault_tree(
    scheme: Scheme, solver: DependabilitySolver, options: ProtectionOptions, swept_events: Sequence[str]
) -> FaultTreeResult:
    """Return the fault tree result with time-averaged probabilities.

    The analysis at one instant supplies the cut sets and the curve against time.
    """
    raise_problems(
        f"there is no device {name!r} to sweep.{format_suggestion(name, solver.causes)}"
        for name in swept_events
        if name not in solver.row_by_cause
    )
    if swept_events and not options.error_factors:
        raise InputError(
            f"Devices to sweep were named, but no error factors. Give {format_option('error_factors')}."
        )
    certain = trees.build_failure_tree(scheme.name, scheme.circuit, uncertain=False)
    instant = analyze_fault_tree(certain, samples=0, keep_flags=True)
    graph = solver.extract_graph(FAILS_TO_CLEAR)
    total = solver.compute_average(graph)
    warnings = [
        item
        for item in instant.warnings
        if isinstance(item, CodedWarning) and item.code != "no_exact_moments"
    ]
    sweep: tuple[SweepPoint, ...] = ()
    try:
        if options.error_factors:
            averaged = AveragedMoments(graph, solver.demand, solver.quadrature)
            sweep = tuple(
                sweep_error_factor(
                    graph, solver.variables, options.error_factors, swept_events, warnings, averaged=averaged
                )
            )
    except LimitError as error:
        warnings.append(CodedWarning("over_a_limit", f"The result has no sweep: {error}"))
    means = dict(zip(solver.causes, (solver.cause_probabilities @ solver.weights).tolist(), strict=True))
    importance = _compute_importance(means, total, *solver.compute_conditionals())
    top = replace(
        _replace_probabilities(instant.top, total, importance, solver.compute_joint_probability),
        average_unavailability=total,
        uncertainty=analyze_averaged_uncertainty(solver, options.samples, options.seed, warnings),
        sweep=sweep,
    )
    result = replace(
        instant,
        tree=scheme.fault_tree(),
        top_events=(top,),
        warnings=tuple(warnings),
        event_probabilities={name: means[name] for name in instant.event_probabilities},
    )
    diagram = Diagram(certain, names := [gate.name for gate in certain.gates], keep_flags=True)
    graphs = {name: diagram.extract_graph(diagram[name]) for name in names}
    gate_means = {name: solver.compute_average(graph, graph.names) for name, graph in graphs.items()}
    object.__setattr__(result, "gate_probabilities", gate_means)
    return result


def _analyze_false_trips(solver: MisoperationSolver, options: ProtectionOptions) -> FaultTreeResult:
    """Return the false-trip tree's result, with each probability as that of occurring within a year."""
    samples = options.samples if solver.is_yearly else 0
    result = analyze_fault_tree(solver.tree, samples=samples, seed=options.seed, keep_flags=True)
    if solver.is_yearly:
        return replace(result, top_events=(_remove_frequency(result.top),))

    def compute_probability(names: Sequence[str]) -> float:
        return solver.compute_probability(solver.extract_graph(names))

    total = compute_probability([FALSE_TRIP])
    points = {name: result.event_probabilities[name] for name in solver.events}
    importance = _compute_importance(points, total, *solver.compute_conditionals())
    sampled = solver.sample_probabilities(options.samples, options.seed)
    top = replace(
        _replace_probabilities(result.top, total, importance, compute_probability),
        average_unavailability=None,
        over_time=(),
        uncertainty=None
        if sampled is None
        else Uncertainty(sampled=summarize_samples(sampled, options.seed)),
    )
    result = replace(result, top_events=(top,), warnings=())
    gate_probabilities = {gate.name: compute_probability([gate.name]) for gate in solver.tree.gates}
    object.__setattr__(result, "gate_probabilities", gate_probabilities)
    return result


def _replace_probabilities(
    top: TopEventResult,
    total: float,
    importance: Sequence[Importance],
    compute_set_probability: Callable[[Sequence[str]], float],
) -> TopEventResult:
    """Return `top` with these probabilities, and without the results that would contradict them."""
    sets, rare_event = top.cut_sets, None
    if sets is not None:
        listed = [item._replace(probability=compute_set_probability(item.events)) for item in sets.listed]
        sets = replace(sets, listed=tuple(sorted(listed, key=lambda item: -float(f"{item.probability:.9e}"))))
        if len(listed) == sets.count:
            rare_event = min(math.fsum(item.probability for item in listed), 1.0)
    names = {measures.event for measures in top.events}
    return replace(
        _remove_frequency(top),
        probability=total,
        lower=total,
        upper=total,
        events=tuple(measures for measures in importance if measures.event in names),
        cut_sets=sets,
        rare_event=rare_event,
        mcub=None,
        inclusion_exclusion=(),
        path_sets=None,
        groups=(),
        cut_set_contributions=(),
    )


def _remove_frequency(top: TopEventResult) -> TopEventResult:
    """Remove the fault tree's frequency, which would leave out the failures that are constants in it."""
    return replace(top, frequency_per_year=None, mean_duration_hours=None, probability_without_rate=None)


def _compute_importance(
    probabilities: Mapping[str, float], total: float, present: FloatArray, absent: FloatArray
) -> list[Importance]:
    """Compute importance from the result with each event `present` and `absent`, by decreasing RRW."""
    with np.errstate(all="ignore"):
        fraction = np.minimum((total - absent) / total, 1.0)
        table = np.column_stack([present - absent, fraction, fraction, present / total, total / absent])
    rows = [Importance(*item, *row) for item, row in zip(probabilities.items(), table.tolist(), strict=True)]
    return sorted(
        rows, key=lambda measures: (-float(f"{np.nan_to_num(measures.fussell_vesely):.9e}"), measures.event)
    )
