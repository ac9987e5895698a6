"""Analysis of a fault tree's top events."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gridrel._core import progress
from gridrel._core.options import format_option
from gridrel._core.text import format_quoted_names
from gridrel.errors import (
    CodedWarning,
    InputError,
    LimitError,
    format_suggestion,
    locate_problems,
    raise_problems,
)
from gridrel.faulttree import solvers
from gridrel.faulttree.bdd import families, formulas
from gridrel.faulttree.bdd.apply import FALSE, TRUE
from gridrel.faulttree.bdd.families import EventSets
from gridrel.faulttree.bdd.importance import compute_importance_measures
from gridrel.faulttree.bdd.inclusion_exclusion import compute_bonferroni_bounds
from gridrel.faulttree.bdd.node_table import NodeLimitError
from gridrel.faulttree.measures import over_time
from gridrel.faulttree.measures.frequency import compute_initiator_frequencies
from gridrel.faulttree.measures.ranking import Ranking
from gridrel.faulttree.mission import Mission, TimeAverage
from gridrel.faulttree.model import FaultTree, find_unconnected_events
from gridrel.faulttree.options import NODE_LIMIT, SAMPLES, SEED, SMALL_TREE_MAX_EVENTS, FaultTreeOptions
from gridrel.faulttree.result import FaultTreeResult, TopEventResult
from gridrel.faulttree.solvers.diagram import Diagram
from gridrel.faulttree.uncertainty import analyze_uncertainty, sweep_error_factor
from gridrel.faulttree.variables import Variables


def analyze_fault_tree(
    tree: FaultTree,
    *,
    top: str | Sequence[str] = (),
    mission_time_hours: float | None = None,
    max_order: int | None = None,
    cutoff: float = 0.0,
    list_limit: int | None = None,
    path_sets: bool = False,
    prime_implicants: bool = False,
    formulas: bool = False,
    time_step_hours: float | None = None,
    samples: int = SAMPLES,
    seed: int = SEED,
    error_factors: Sequence[float] = (),
    sweep_events: str | Sequence[str] = (),
    node_limit: int = NODE_LIMIT,
    keep_flags: bool = False,
) -> FaultTreeResult:
    """Find the probability, frequency, cut sets, importance and uncertainty of a fault tree's top events.

    Trees of up to 12 events get `path_sets`, `prime_implicants` and `formulas` by default.

    Args:
        tree: The model, built in Python or read by `gridrel.io.read_fault_tree`.
        top: The gate or gates to analyze. By default the tree's top events.
        mission_time_hours: Overrides the model's. A tree with rates needs one, unless
            all are repairable events in their steady state.
        max_order: Keep cut sets and prime implicants of at most this many events.
        cutoff: Keep those at least this probable. Neither limit changes the exact probability.
        list_limit: All sets are counted, and this many of the most probable are listed: by default 1,000.
        path_sets: Also find the minimal path sets.
        prime_implicants: Also find the prime implicants.
        formulas: Also give the structure function and a disjoint sum of products.
        time_step_hours: The step of the probability against time. By default 200 steps, and each test.
        samples: The number of draws of the uncertain values, or 0 for the exact moments alone.
        seed: The seed of those draws.
        error_factors: Give the mean and variance when the events are lognormal with each factor in turn.
        sweep_events: The events that those factors apply to. By default all.
        node_limit: Past this many nodes of a decision diagram, the result has proven bounds and the leading
            cut sets in place of the exact values.
        keep_flags: Keep events of probability 0 or 1 in the cut sets and importance of a large tree too.

    Returns:
        A `FaultTreeResult`, with a `TopEventResult` for each top event.

    Example:
        >>> from gridrel.faulttree import BasicEvent, FaultTree, Gate, analyze_fault_tree
        >>> relays = [BasicEvent("A", 0.5), BasicEvent("B", 0.25)]
        >>> top = analyze_fault_tree(FaultTree("feeder", [Gate("no trip", "and", ["A", "B"])], relays)).top
        >>> top.probability, top.cut_sets.listed[0].events
        (0.125, ('A', 'B'))
    """
    if not isinstance(tree, FaultTree):
        raise InputError(f"{tree!r} is not a FaultTree. Read a file with gridrel.io.read_fault_tree.")
    options, swept_events = FaultTreeOptions.from_arguments(locals()), _normalize_names(sweep_events)
    if swept_events and not options.error_factors:
        raise InputError(
            f"events to sweep were named, but no error factors. Give {format_option('error_factors')}."
        )
    names = _normalize_names(top) or tree.top_events
    variables: Variables | None = None
    warnings: list[CodedWarning] = []
    results, uses_time = [], False
    with progress.track_task("Top events", len(names)) as advance:
        for name in names:
            with locate_problems(tree.places, default=tree.places.get(name, "")):
                top_event = _analyze_top_event(tree, name, options, swept_events, variables)
            variables, uses_time = top_event.variables, uses_time or top_event.uses_time
            results.append(top_event.result)
            warnings += top_event.tree_warnings
            warnings += [
                _prefix_warning(name, warning) if len(names) > 1 else warning
                for warning in top_event.top_event_warnings
            ]
            advance(1)
    assert variables is not None
    if not uses_time and (mission_time_hours is not None or time_step_hours is not None):
        message = "No event depends on time, so the mission time and the time step change nothing."
        warnings.append(CodedWarning("unused_mission_time", message))
    if not top and tree.top:
        used = {gate.name for gate in tree.gates_below(names)}
        used |= {name for gate in tree.gates for name in gate.inputs}
        if unused := [gate.name for gate in tree.gates if gate.name not in used]:
            message = (
                f"These gates are below no top event and were not analyzed: {format_quoted_names(unused)}."
            )
            warnings.append(CodedWarning("unused_gates", message, unused))
    if not top and (unconnected := find_unconnected_events(tree)):
        message = f"These events are inputs of no gate: {format_quoted_names(unconnected)}."
        warnings.append(CodedWarning("unused_events", message, unconnected))
    return FaultTreeResult(
        tree=tree,
        top_events=tuple(results),
        mission_time_hours=variables.time_hours if uses_time else None,
        labels=variables.labels,
        warnings=tuple(dict.fromkeys(warnings)),
        event_probabilities=variables.points,
        stands_for=variables.stands_for,
        initiator_frequencies=compute_initiator_frequencies(variables, variables.values),
    )


class _TopEventOutcome(NamedTuple):
    result: TopEventResult
    variables: Variables
    uses_time: bool
    tree_warnings: Sequence[CodedWarning]
    top_event_warnings: Sequence[CodedWarning] = ()


def _analyze_top_event(
    tree: FaultTree,
    name: str,
    options: FaultTreeOptions,
    swept_events: Sequence[str],
    variables: Variables | None,
) -> _TopEventOutcome:
    """Analyze gate `name` exactly, or by truncation if its diagram exceeds the node limit."""
    try:
        diagram = Diagram(
            tree,
            [name],
            mission_time_hours=options.mission_time_hours,
            node_limit=options.node_limit,
            variables=variables,
            keep_flags=options.keep_flags,
        )
        analysis = _TopEventAnalysis(tree, diagram, name, options, swept_events)
    except NodeLimitError:
        pass  # The diagram's memory is freed only outside this block.
    else:
        variables, uses_time, warnings = diagram.variables, diagram.uses_time, diagram.warnings
        raise_problems(
            f"there is no basic event {event!r} to sweep.{format_suggestion(event, variables.values)}"
            for event in swept_events
            if event not in variables.values
        )
        del diagram  # Frees the node table before the cut sets need theirs.
        return _TopEventOutcome(analysis.compute_result(), variables, uses_time, warnings, analysis.warnings)
    if options.keep_flags:
        outcome = _analyze_top_event(tree, name, replace(options, keep_flags=False), swept_events, variables)
        message = "The decision diagram is over the node limit with its flags kept, so they are fixed."
        return outcome._replace(
            top_event_warnings=[CodedWarning("flags_not_kept", message), *outcome.top_event_warnings]
        )
    return _analyze_by_truncation(tree, name, options, variables)


def _analyze_by_truncation(
    tree: FaultTree, name: str, options: FaultTreeOptions, variables: Variables | None
) -> _TopEventOutcome:
    truncated = solvers.analyze_truncated(
        tree,
        name,
        mission_time_hours=options.mission_time_hours,
        max_order=options.max_order,
        cutoff=options.cutoff,
        list_limit=options.max_listed_sets,
        node_limit=options.node_limit,
        variables=variables,
    )
    result = TopEventResult(
        name=name,
        probability=truncated.probability,
        lower=truncated.lower,
        upper=truncated.upper,
        coherent=truncated.is_coherent,
        events=(),
        rare_event=truncated.rare_event,
        mcub=truncated.mcub,
        cut_sets=truncated.cut_sets,
        average_unavailability=None if truncated.logic.uses_time else truncated.probability,
        truncated=True,
    )
    logic, warnings = truncated.logic, list(truncated.warnings)
    if not logic.variables.initiators.isdisjoint(logic.events):
        message = "The top event has no frequency, because its decision diagram is over the node limit."
        warnings.append(CodedWarning("no_frequency", message))
    return _TopEventOutcome(result, logic.variables, logic.uses_time, warnings)


def _prefix_warning(name: str, warning: CodedWarning) -> CodedWarning:
    return CodedWarning(warning.code, f"{name}: {warning}", warning.elements or [name])


def _normalize_names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))


class _TopEventAnalysis:
    """Computes the results of one top event from its extracted BDD."""

    def __init__(
        self,
        tree: FaultTree,
        diagram: Diagram,
        name: str,
        options: FaultTreeOptions,
        swept_events: Sequence[str],
    ) -> None:
        self._name, self._options, self._swept_events = name, options, swept_events
        self._graph, self._probabilities = diagram.extract_graph(diagram[name]), diagram.probabilities
        self._variables, self._events, self._uses_time = diagram.variables, diagram.events, diagram.uses_time
        self._tree = tree
        self._average: TimeAverage | None = None
        self._cut_set_family: families.SetFamily | None = None
        self._flags = diagram.flags
        self._is_coherent = diagram.is_coherent(name)
        self._is_unknown = [event in self._variables.unknown for event in self._graph.names]
        self.warnings: list[CodedWarning] = []

    def compute_result(self) -> TopEventResult:
        graph, options, variables = self._graph, self._options, self._variables
        lower = upper = probability = graph.compute_probability(self._probabilities)
        if any(self._is_unknown):
            lower, upper = graph.compute_bounds(self._probabilities, self._is_unknown)
        self._warn_if_degenerate(probability)
        points = {name: variables.points[name] for name in self._events}
        events = compute_importance_measures(graph, probability, points, self._flags)
        result = TopEventResult(
            self._name,
            probability,
            lower,
            upper,
            self._is_coherent,
            events,
            average_unavailability=probability,
            fixed_flags=tuple(self._flags),
        )
        result = self._compute_optional("cut sets", lambda: self._add_cut_sets(result, points)) or result
        is_small = len(self._events) <= SMALL_TREE_MAX_EVENTS
        if options.path_sets or is_small:
            result = replace(result, path_sets=self._compute_optional("path sets", self._find_path_sets))
        if options.prime_implicants or (is_small and not self._is_coherent):
            result = replace(
                result,
                prime_implicants=self._compute_optional("prime implicants", self._find_prime_implicants),
            )
        if options.formulas or is_small:
            result = replace(
                result,
                structure_function=self._compute_optional(
                    "structure function", lambda: formulas.format_structure_function(graph)
                ),
                disjoint_products=self._compute_optional(
                    "disjoint sum", lambda: formulas.format_disjoint_products(graph)
                ),
            )
        if self._uses_time:
            result = self._add_time_results(result)
        result = self._add_rankings(result)
        if options.error_factors:
            sweep = sweep_error_factor(
                graph, variables, options.error_factors, self._swept_events, self.warnings
            )
            result = replace(result, sweep=self._compute_optional("sweep", lambda: tuple(sweep)) or ())
        uncertainty = analyze_uncertainty(graph, variables, options.samples, options.seed, self.warnings)
        return replace(result, uncertainty=uncertainty)

    def _compute_optional[Part](self, description: str, compute: Callable[[], Part]) -> Part | None:
        """Return `compute()`, or None with a warning if it exceeds a limit, so that other results survive."""
        try:
            return compute()
        except LimitError as error:
            self._add_warning("part_over_limit", f"The result has no {description}: {error}")
            return None

    def _add_warning(self, code: str, message: str) -> None:
        self.warnings.append(CodedWarning(code, message))

    def _warn_if_degenerate(self, probability: float) -> None:
        if self._graph.root <= TRUE:
            when = "never" if self._graph.root == FALSE else "always"
            events = "other events" if self._flags else "events"
            self._add_warning(
                "constant_top_event", f"The top event {when} occurs, regardless of the {events}."
            )
        elif probability < 1e-300 and np.all((self._probabilities > 0) & (self._probabilities < 1)):
            self._add_warning(
                "underflow", "The probability is below 1e-300, where floating point loses precision."
            )

    def _add_rankings(self, result: TopEventResult) -> TopEventResult:
        """Add the frequency and the rankings, unless they need a time average that is over a limit."""
        options = self._options
        if result.average_unavailability is None:
            return result
        is_steady = self._tree.mission_time_hours is None and options.mission_time_hours is None
        ranking = Ranking(
            self._tree, self._graph, self._variables, self._flags, None if is_steady else self._average
        )
        steps: dict[str, Callable[[TopEventResult], TopEventResult]] = {
            "frequency": ranking.add_frequency,
            "uncertainty of the frequency": lambda top: ranking.add_frequency_uncertainty(
                top, options.samples, options.seed
            ),
            "importance over the mission, only that at its end": ranking.rank_events,
            "importance by component and group": ranking.rank_groups,
            "ranking of the cut sets": partial(self._rank_cut_sets, ranking),
        }
        for description, step in steps.items():
            result = self._compute_optional(description, partial(step, result)) or result
        self.warnings += ranking.warnings
        return result

    def _rank_cut_sets(self, ranking: Ranking, result: TopEventResult) -> TopEventResult:
        if result.importance_basis == "probability" or self._cut_set_family is None:
            return result
        # The cutoff applies at the mission time, so it may have dropped the sets that lead on average.
        family = self._find_cut_sets(0.0) if self._options.cutoff else self._cut_set_family
        return ranking.rank_cut_sets(result, family, self._options.max_listed_sets)

    def _find_cut_sets(self, cutoff: float) -> families.SetFamily:
        options = self._options
        try:
            return families.find_minimal_sets(
                self._graph,
                self._probabilities,
                monotone=self._is_coherent,
                max_order=options.max_order,
                cutoff=cutoff,
                node_limit=options.node_limit,
            )
        except LimitError:
            raise LimitError(
                f"they need over {options.node_limit:,} nodes.{families.format_max_order_hint()}"
            ) from None

    def _add_cut_sets(self, result: TopEventResult, points: dict[str, float]) -> TopEventResult:
        options = self._options
        family = self._cut_set_family = self._find_cut_sets(options.cutoff)
        sets, total = family.summarize_sets(options.max_listed_sets), family.sum_probabilities()
        is_complete = not sets.is_limited and not any(self._is_unknown)
        bounds = (
            compute_bonferroni_bounds(sets, total, points, is_complete=is_complete)
            if self._is_coherent
            else ()
        )
        return replace(
            result,
            cut_sets=sets,
            rare_event=min(total, 1.0),
            mcub=family.compute_mcub(),
            inclusion_exclusion=tuple(bounds),
        )

    def _find_path_sets(self) -> EventSets:
        return families.find_minimal_sets(
            self._graph.build_dual(),
            1 - self._probabilities,
            monotone=self._is_coherent,
            max_order=None,
            cutoff=0.0,
            node_limit=self._options.node_limit,
        ).summarize_sets(self._options.max_listed_sets)

    def _find_prime_implicants(self) -> EventSets:
        options = self._options
        return families.find_prime_implicants(
            self._graph,
            self._probabilities,
            max_order=options.max_order,
            cutoff=options.cutoff,
            node_limit=options.node_limit,
        ).summarize_sets(options.max_listed_sets)

    def _add_time_results(self, result: TopEventResult) -> TopEventResult:
        graph, step = self._graph, self._options.time_step_hours
        mission = Mission(self._variables, graph.names)
        if untested := mission.find_partial_cycles():
            message = (
                f"The mission time ({mission.end_hours:g} h) is shorter than a test interval of "
                f"{format_quoted_names(untested)}, so the average is for new equipment. For a demand at a "
                "random time, make it a multiple of the test intervals."
            )
            self.warnings.append(CodedWarning("mission_shorter_than_test_interval", message, untested))
        times = over_time.build_time_grid(mission.end_hours, step)
        try:
            points = over_time.compute_curve(graph, mission, times)
            test_jumps = (
                self._compute_optional("values at the tests", lambda: over_time.compute_jumps(graph, mission))
                or ()
            )
            average = self._average = self._compute_optional(
                "average unavailability", lambda: over_time.compute_average_unavailability(graph, mission)
            )
        except InputError as error:
            self._add_warning(
                "invalid_within_mission",
                f"The probability against time is incomplete, and has no average: {error}",
            )
            return replace(result, average_unavailability=None)
        if step is None:
            points = over_time.merge_jump_points(points, test_jumps)
        return replace(
            result,
            over_time=points,
            at_tests=test_jumps,
            average_unavailability=average.value if average else None,
        )
