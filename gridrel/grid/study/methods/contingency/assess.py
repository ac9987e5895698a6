"""Assess a grid under the contingency check."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from gridrel._core import progress
from gridrel._core.arrays import FloatArray, to_int_array
from gridrel._core.units import HOURS_PER_YEAR
from gridrel._core.workers import Workers
from gridrel.grid.curtailment.build import ModelMapping, build_mapped_model, disconnect_loads
from gridrel.grid.curtailment.control_notes import warn_of_fixed_controls
from gridrel.grid.curtailment.curtail import solve_curtailment
from gridrel.grid.curtailment.state import create_outage_states
from gridrel.grid.network.ratings import find_unrated_branches
from gridrel.grid.network.reporting_period import get_reporting_hours
from gridrel.grid.network.supply import find_unsupplied_loads
from gridrel.grid.network.time_series import LoadProfile
from gridrel.grid.outages.events import Events
from gridrel.grid.study.methods.base import (
    Assessment,
    Bounded,
    CutSetSummary,
    Ranking,
    StudiedGrid,
    SystemMetrics,
)
from gridrel.grid.study.methods.contingency import diagnostics
from gridrel.grid.study.methods.contingency.built_in_attribution import calculate_built_in_fractions
from gridrel.grid.study.methods.contingency.copt import CapacityOutageTable
from gridrel.grid.study.methods.contingency.estimator import (
    CONFIDENCE,
    StateEstimate,
    estimate_states,
)
from gridrel.grid.study.methods.contingency.frequency import estimate_frequencies, get_frequency_columns
from gridrel.grid.study.methods.contingency.load_levels import (
    EDNS,
    LOLP,
    SYSTEM_COLUMNS,
    UNRELIABILITY,
    AdequacyProblem,
)
from gridrel.grid.study.methods.contingency.outage_sets import OutageSets
from gridrel.grid.study.methods.contingency.ranking import importance
from gridrel.grid.study.methods.contingency.stages import StageRunner, open_cleanup_workers
from gridrel.grid.study.methods.contingency.state_cache import StateSolver
from gridrel.grid.study.methods.contingency.states import StateSpace
from gridrel.grid.study.methods.contingency.unsolved_states import UnsolvedStates
from gridrel.grid.study.options import StudyOptions

# The metrics are sums of many rounded terms, so their bounds are widened by this fraction.
_ROUNDING = 1e-12
# After this many operations, the system metrics are reported before the later stages run.
_INTERIM_NOTICE_COST = 1e7


def assess_states(grid: StudiedGrid, workers: Workers) -> Assessment:
    """Run all stages of the contingency check, and return the assessment."""
    net, load_profile, settings = grid.net, grid.load_profile, grid.settings
    events, (problem, mapping) = grid.events, build_problem(grid)
    solver, generation, estimates = _prepare_estimation(problem, events, settings, workers)
    stages, load_count = StageRunner(), len(grid.loads)
    estimate = stages.run_iterative_stage("the system metrics", estimates)
    if estimate is None and stages.interrupted_stage:
        progress.stop_if_cancelled()
        raise KeyboardInterrupt
    if (
        estimate is not None
        and solver.operation_count > _INTERIM_NOTICE_COST
        and not stages.interrupted_stage
    ):
        progress.emit_notice(diagnostics.format_interim_metrics(estimate, settings))

    if (
        estimate is not None
        and not estimate.is_proven
        and estimate.relative_width * solver.reduced_effort > settings.accuracy
    ):
        # The frequencies and the ranking use the same sample, so more work would hardly narrow their bounds.
        grid = replace(grid, settings=replace(settings, effort=settings.effort * solver.reduced_effort))
    no_frequency_reason = diagnostics.explain_missing_frequency(grid, solver.event_hashes != 0)
    frequency = None
    if not no_frequency_reason:
        frequency = stages.run_stage(
            "the frequencies", lambda: _calculate_frequencies(grid, generation, estimate, workers)
        )
    ranking = _rank_events(grid, generation, estimate, stages, workers) if settings.ranking else None
    sets = _search_outage_sets(grid.events, solver, settings, stages, workers)
    unsolved = UnsolvedStates(solver, np.zeros(0) if estimate is None else estimate.mass, events)

    hours = _get_reporting_hours(load_profile, settings)
    metrics, is_proven = _get_metrics(generation, estimate), estimate is None or estimate.is_proven
    system: dict[str, float | None] = dict(_format_system_metrics(metrics, hours))
    if frequency is not None:
        period_hours = hours if settings.per_series else HOURS_PER_YEAR
        frequency = Bounded(*(rates * period_hours / HOURS_PER_YEAR for rates in frequency))
        system |= _format_system_frequency(metrics, frequency, period_hours)
    control = generation if estimate is None else estimate.generation
    system |= _get_built_in_fractions(metrics, calculate_built_in_fractions(events, control, estimate))
    system |= unsolved.calculate_metrics()
    system |= {
        "confidence": 1.0 if is_proven else CONFIDENCE,
        "states_solved": len(solver.results.operation_count),
    }
    if settings.flow != "none":
        system["unrated_branches"] = len(find_unrated_branches(net, grid.topology))
    if stages.interrupted_stage:
        accuracy_warnings: Iterable[str] = [diagnostics.build_interruption_warning(stages.interrupted_stage)]
    else:
        accuracy_warnings = diagnostics.warn_of_inaccuracy(
            grid, estimate, ranking, sets.complete_to, settings
        )

    def round_bounds(bounded: Bounded, columns: int | slice = slice(None)) -> Bounded:
        value, lower, upper = (bound[columns] for bound in bounded)
        return Bounded.from_probabilities(value, lower, upper, settings.tolerance)

    return Assessment(
        loads=round_bounds(metrics, slice(SYSTEM_COLUMNS, SYSTEM_COLUMNS + load_count)),
        system=round_bounds(metrics, UNRELIABILITY),
        ranking=ranking
        and Ranking(
            failed=ranking.failed if ranking.baseline else round_bounds(ranking.failed),
            perfect=ranking.perfect if ranking.baseline else round_bounds(ranking.perfect),
            birnbaum=ranking.birnbaum,
            baseline=ranking.baseline or round_bounds(metrics, UNRELIABILITY),
        ),
        cut_sets=CutSetSummary(*sets.summarize_orders(), np.full(load_count, sets.complete_to), sets)
        if sets.complete_to > 0
        else None,
        interruptions_per_year=None if frequency is None else frequency.value[1:],
        interruption_bounds=None if frequency is None else (frequency.lower[1:], frequency.upper[1:]),
        no_frequency_reason=no_frequency_reason or "the study was stopped before them",
        is_interrupted=bool(stages.interrupted_stage),
        energy_not_supplied_mwh=metrics.value[-load_count:] * hours,
        hours_per_year=hours,
        is_proven=is_proven,
        additional_system_metrics=system,
        additional_tables={} if settings.flow == "none" else unsolved.build_tables(),
        warnings=(
            *diagnostics.warn_of_intact_curtailment(grid, sets, solver),
            *accuracy_warnings,
            *diagnostics.warn_of_error_factors(grid),
            *unsolved.generate_warnings(),
            *warn_of_fixed_controls(solver.results.cause.data, settings),
            *mapping.warnings,
        ),
        notes=tuple(diagnostics.generate_notes(estimate, load_profile, settings)),
    )


def assess_system_metrics(grid: StudiedGrid, workers: Workers) -> SystemMetrics:
    """Return U_PS, the annual energy not supplied and the operation count, without ranking or cut sets."""
    solver, generation, estimates = _prepare_estimation(
        build_problem(grid)[0], grid.events, grid.settings, workers
    )
    metrics = _get_metrics(generation, next(iter(deque(estimates, 1)), None))
    energy_mwh = metrics.value[-len(grid.loads) :].sum() * _get_reporting_hours(
        grid.load_profile, grid.settings
    )
    return SystemMetrics(
        Bounded(*(bound[UNRELIABILITY] for bound in metrics)), float(energy_mwh), solver.operation_count
    )


def _prepare_estimation(
    problem: AdequacyProblem, events: Events, settings: StudyOptions, workers: Workers
) -> tuple[StateSolver, CapacityOutageTable, Iterable[StateEstimate]]:
    """Return the solver, the capacity outage table, and the estimates (none if the table is exact)."""
    solver, generation = (
        StateSolver(problem, events),
        CapacityOutageTable(problem, events, _calculate_intact_losses(problem)),
    )
    if settings.flow == "none" and generation.is_exact:
        return solver, generation, ()
    space = StateSpace(events.probability, solver.event_hashes != 0)
    return solver, generation, estimate_states(solver, generation, space, settings, workers)


def _get_metrics(generation: CapacityOutageTable, estimate: StateEstimate | None) -> Bounded:
    return Bounded(*[generation.expected] * 3) if estimate is None else estimate.metrics


def _calculate_frequencies(
    grid: StudiedGrid, generation: CapacityOutageTable, estimate: StateEstimate | None, workers: Workers
) -> Bounded:
    """Return the interruption frequency of the system, followed by that of each load."""
    q = grid.events.probability
    occurrences = np.nan_to_num(grid.events.rate_per_year) * (1 - q) * (q > 0)
    if estimate is not None:
        return estimate_frequencies(estimate, occurrences, grid.settings, workers)
    # No generation outage reduces curtailment, so every change of outcome has the sign of the derivative.
    return Bounded(
        *[generation.calculate_derivative(occurrences)[get_frequency_columns(len(grid.loads))].clip(0)] * 3
    )


def _rank_events(
    grid: StudiedGrid,
    generation: CapacityOutageTable,
    estimate: StateEstimate | None,
    stages: StageRunner,
    workers: Workers,
) -> importance.Conditionals | None:
    """Return the ranking. After an interrupt it uses solved states, or is None without single outages."""
    if estimate is None:
        return importance.calculate_generation_conditionals(generation)
    rankings = partial(
        importance.estimate_conditionals, estimate, grid.events.probability, grid.settings, workers
    )
    if (ranking := stages.run_iterative_stage("the ranking", rankings())) is not None:
        return ranking
    solver = estimate.solver
    return None if solver.estimate_uncached_cost(solver.event_hashes) else next(rankings())


def _search_outage_sets(
    events: Events, solver: StateSolver, settings: StudyOptions, stages: StageRunner, workers: Workers
) -> OutageSets:
    """Return the minimal outage sets at the highest demand."""
    problem = solver.problem
    if len(problem.levels) > 1:
        solver = StateSolver(replace(problem, levels=problem.levels[-1:], hour_fractions=np.ones(1)), events)
    sets = OutageSets(solver, events.probability, settings.order_limit, settings.cutoff, settings.effort)
    stages.run_stage("the cut sets", partial(sets.search_orders, workers))
    if sets.complete_to < 0:
        with open_cleanup_workers() as local_workers:
            sets.search_orders(local_workers, solves_outages=False)
    return sets


def _get_reporting_hours(load_profile: LoadProfile | None, settings: StudyOptions) -> float:
    """Return the hours that the metrics refer to, or NaN under a mission time."""
    if settings.mission_time_hours is not None:
        return np.nan
    return get_reporting_hours(None if load_profile is None else load_profile.hours, settings.per_series)


def build_problem(grid: StudiedGrid) -> tuple[AdequacyProblem, ModelMapping]:
    """Build the adequacy problem of `grid`, and the mapping between its model and its net."""
    levels, hours = np.unique(
        [1.0] if grid.load_profile is None else grid.load_profile.factors, return_counts=True
    )
    position = {load[:2]: index for index, load in enumerate(grid.topology.loads)}
    topology = disconnect_loads(grid.topology, find_unsupplied_loads(grid.topology))
    model, mapping = build_mapped_model(grid.net, topology, grid.settings, float(levels[-1]))
    studied = to_int_array([position[load[:2]] for load in grid.loads])
    hour_fractions = hours / hours.sum()
    return AdequacyProblem(
        model=model, studied=studied, weights=grid.weights, levels=levels, hour_fractions=hour_fractions
    ), mapping


def _calculate_intact_losses(problem: AdequacyProblem) -> float:
    """Return the intact grid's losses, which bring the generation-only model closer to the AC result."""
    model, peak = problem.model, problem.levels[-1:]
    if not model.is_ac:
        return 0.0
    solution = solve_curtailment(
        model, create_outage_states(model, np.zeros((1, model.component_count + 1), bool), peak)
    )
    return max(
        float(solution.p[0] @ (model.injections.power.real + model.injections.far_power) / peak[0]), 0.0
    )


def _format_system_metrics(metrics: Bounded, hours: float) -> Iterator[tuple[str, float]]:
    """Yield the key and value of each system metric and of its bounds."""
    for name, column, factor in (
        ("lolp", LOLP, 1),
        ("edns_mw", EDNS, 1),
        ("lole_hours", LOLP, hours),
        ("eens_mwh", EDNS, hours),
    ):
        value, lower, upper = (float(bound[column]) for bound in metrics)
        upper_limit = 1.0 if column == LOLP else np.inf
        yield name, min(value, upper_limit) * factor
        yield f"{name}_lower", lower * (1 - _ROUNDING) * factor
        yield f"{name}_upper", min(upper * (1 + _ROUNDING), upper_limit) * factor


def _get_built_in_fractions(metrics: Bounded, fractions: FloatArray) -> Iterator[tuple[str, float | None]]:
    """Yield the `_built_in_share` entry of each system metric, with None where the metric is 0."""
    for column, keys in (
        (LOLP, ("lolp", "lole_hours")),
        (EDNS, ("edns_mw", "eens_mwh", "energy_not_supplied_mwh")),
    ):
        fraction = float(fractions[column]) if metrics.value[column] > 0 and fractions[column] >= 0 else None
        yield from ((f"{key}_built_in_share", fraction) for key in keys)


def _format_system_frequency(
    metrics: Bounded, frequency: Bounded, period_hours: float
) -> Iterator[tuple[str, float]]:
    """Yield the frequency and the mean duration of system curtailment, with their bounds."""
    value, lower, upper = (bound[0] for bound in frequency)
    rates = np.array([value, lower * (1 - _ROUNDING), upper * (1 + _ROUNDING)])
    with np.errstate(divide="ignore", invalid="ignore"):
        durations = period_hours * np.array([bound[LOLP] for bound in metrics]) / rates[[0, 2, 1]]
    for name, values in (("lolf_per_year", rates), ("mean_duration_hours", durations)):
        yield from zip((name, f"{name}_lower", f"{name}_upper"), values.tolist(), strict=True)
