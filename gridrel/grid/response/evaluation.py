"""Evaluation of all single faults, and of pairs of overlapping failures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import batched
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridrel._core import progress
from gridrel._core.arrays import FloatArray, IntArray
from gridrel._core.options import format_option
from gridrel._core.text import format_name_list
from gridrel._core.workers import Workers
from gridrel.errors import CodedWarning, InputError
from gridrel.grid.case import GridCase
from gridrel.grid.network.roles import Role
from gridrel.grid.response.contraction import Submodel, split_model
from gridrel.grid.response.default_switchgear import complete_switchgear
from gridrel.grid.response.effect_solver import (
    EffectSolver,
    Scenario,
    add_outcomes,
    create_model_accumulator,
    get_site_failures,
    merge_accumulators,
)
from gridrel.grid.response.islands import find_island_units, generate_island_records
from gridrel.grid.response.levels.scenarios import select_scenarios
from gridrel.grid.response.load_levels import group_secondary_grids
from gridrel.grid.response.maintenance import list_planned_outages
from gridrel.grid.response.model import ModelArrays, ResponseModel, build_model
from gridrel.grid.response.options import ResponseOptions
from gridrel.grid.response.overlaps import (
    Outage,
    OverlapProblem,
    OverlapResult,
    OverlapSolver,
    bound_overlap_change,
    evaluate_overlaps,
    list_forced_outages,
)
from gridrel.grid.response.overloads.solver import OverloadSolver, find_meshed_sites
from gridrel.grid.response.overloads.stages import check_overloads
from gridrel.grid.response.records import accumulate_records, build_record_table
from gridrel.grid.response.solver.accumulator import (
    Accumulator,
    Metric,
)
from gridrel.grid.response.solver.arrays import (
    TransferMode,
)

# Each result has an accumulator for its whole part, so only this many are held at a time.
_MAX_PENDING_RESULTS = 16
_MAX_TASKS = 64
# By default, overlapping failures count if they change a load's interruptions or hours by this fraction.
_SIGNIFICANT_CHANGE = 0.01
# The size of a task in de-energised nodes. With a load flow, each counts this factor more.
_WORK_PER_TASK, _LOAD_FLOW_FACTOR = 4e6, 5
_MAX_OUTAGES_PER_TASK = 32


class RejectedTransfers(NamedTuple):
    """The transfers that violated a limit, laid out as in `Outcomes`."""

    rows: IntArray
    values: FloatArray


@dataclass
class Evaluation:
    """The accumulated effects of all failures."""

    accumulator: Accumulator
    rejections: RejectedTransfers
    # By failure: its contribution to each metric. `accumulator.total` counts an overlap twice; this, once.
    contributions: FloatArray
    # By failure: the additional annual energy lost to other failures if it lasts all year. 0 at first order.
    exposure_mwh: FloatArray
    # By node: the energy that would be saved if the switch never failed to operate.
    savings_mwh: FloatArray
    neglected_probability: float
    max_stuck_probability: float
    scenarios: list[Scenario]
    # The interruptions of overloads and islands, with the columns of `Record`.
    records: pd.DataFrame
    # 2 if overlapping failures are counted.
    order: int = 1
    # The forced and planned outages during which failures are counted.
    outages: list[Outage] = field(default_factory=list)
    # The same outages on contracted models: the planned ones, the forced ones, or both.
    overlap_problems: list[OverlapProblem] = field(default_factory=list)
    # As in `OverlapResult`.
    pairs: FloatArray = field(default_factory=lambda: np.zeros((0, 4)))
    warnings: list[CodedWarning] = field(default_factory=list)


class Limits(NamedTuple):
    """The scenarios and first-order records, as in `Evaluation`. `overloads` is None if none are checked."""

    scenarios: list[Scenario]
    records: pd.DataFrame
    overloads: OverloadSolver | None
    warnings: list[CodedWarning]


class _PartialResult(NamedTuple):
    """The first-order result of one task."""

    accumulator: Accumulator
    rejections: RejectedTransfers
    # By node, as `_calculate_tie_corrections` returns them.
    tie_corrections: FloatArray
    maxima: FloatArray


def prepare_model(
    case: GridCase,
    options: ResponseOptions,
    threshold_hours: Sequence[float] = (),
    *,
    places_devices: bool = False,
) -> ResponseModel:
    """Return the model of `case` with its assumed switchgear, whose warnings precede the model's own.

    Each load gets its frequency of interruptions longer than each of `threshold_hours`.
    """
    if not case.topology.loads:
        raise InputError("The grid has no load in service. Add one with pandapower.create_load.")
    completed_case, graph, warnings = complete_switchgear(case, options, places_devices=places_devices)
    model = build_model(completed_case, options, graph)
    demand = model.arrays.demand._replace(threshold_hours=np.array(threshold_hours, float))
    series = group_secondary_grids(model.series, model.case, model.rated_network.root_bus)
    return replace(
        model,
        series=series,
        arrays=model.arrays._replace(demand=demand),
        warnings=[*warnings, *model.warnings],
    )


def solve_limits(model: ResponseModel, workers: Workers) -> Limits:
    """Select the load levels of the transfers, and solve the overloads of single failures."""
    scenarios = select_scenarios(model)
    overloads, records, warnings = check_overloads(model, workers)
    return Limits(scenarios, build_record_table(records), overloads, warnings)


def add_islands(model: ResponseModel, limits: Limits, *, counts_generator_outages: bool = True) -> Limits:
    """Return `limits` with the records of the islands. The keyword is that of `find_island_units`."""
    units, warnings = find_island_units(model, counts_generator_outages=counts_generator_outages)
    records = build_record_table(generate_island_records(model, units, limits.scenarios))
    return limits._replace(
        records=pd.concat([records, limits.records], ignore_index=True),
        warnings=[*warnings, *limits.warnings],
    )


def evaluate_failures(model: ResponseModel, workers: Workers, limits: Limits | None = None) -> Evaluation:
    """Evaluate every failure at its load levels, with islands, overloads, maintenance and overlaps.

    `limits` is the result of `solve_limits`, if the caller has it.
    """
    scenarios, records, overloads, warnings = add_islands(model, limits or solve_limits(model, workers))
    evaluation, meshed_sites = (
        _evaluate_scenarios(model, scenarios, records, workers),
        find_meshed_sites(model),
    )
    evaluation.warnings += warnings
    planned = list_planned_outages(model)
    has_ties = model.options.transfer != "none" and (model.graph.role == Role.TIE).any()
    has_overlaps = model.options.order == 2 or (
        model.options.order is None and (has_ties or len(meshed_sites))
    )
    if has_overlaps and model.options.order is None and overloads is None:
        has_overlaps = _is_significant(
            evaluation, bound_overlap_change(model, evaluation.max_stuck_probability)
        )
    if len(model.owner) and (planned or has_overlaps):
        solver, meshed = OverlapSolver(model), list_forced_outages(model, meshed_sites) if overloads else []
        if planned:
            _add_maintenance(evaluation, model, solver, planned, meshed, overloads, workers)
        if has_overlaps:
            _add_overlaps(evaluation, model, solver, meshed, overloads, workers)
    # Cancellation leaves rounding errors where an island removes all interruptions.
    for values in (evaluation.accumulator.loads, evaluation.accumulator.longer):
        values[values < 1e-13 * (records["rate"] < 0).any()] = 0.0
    return evaluation


def _evaluate_scenarios(
    model: ResponseModel, scenarios: list[Scenario], records: pd.DataFrame, workers: Workers
) -> Evaluation:
    """Return the first-order evaluation of `scenarios` and `records`."""
    accumulator = accumulate_records(model.arrays, records)
    correction, rejections, maxima = np.zeros(len(accumulator.excess)), [], np.zeros(2)
    factor = _LOAD_FLOW_FACTOR if model.arrays.grid.transfer == TransferMode.AC else 1
    tasks = [
        (scenario, part._replace(selected=sites))
        for scenario in scenarios
        for part in split_model(scenario.arrays, scenario.sites)
        for sites in np.array_split(
            part.selected, min(1 + int(factor * part.work / _WORK_PER_TASK), _MAX_TASKS)
        )
    ]
    results = _generate_results([part for _, part in tasks], workers)
    for (scenario, part), result in zip(tasks, results, strict=True):
        part.add_accumulator(accumulator, result.accumulator, scenario.arrays.demand.p_mw, scenario.weight)
        ties = np.flatnonzero(result.tie_corrections)
        correction[part.nodes[ties]] += scenario.weight * result.tie_corrections[ties]
        rejections.append(result.rejections)
        maxima = np.maximum(maxima, result.maxima)
    rows, values = (np.concatenate(columns) for columns in zip(*rejections, strict=True))
    # A transfer that several levels reject is listed once.
    distinct = np.sort(np.unique(np.column_stack((rows[:, :2], values[:, 0])), axis=0, return_index=True)[1])
    return Evaluation(
        accumulator=accumulator,
        rejections=RejectedTransfers(rows[distinct], values[distinct]),
        contributions=accumulator.total.copy(),
        exposure_mwh=np.zeros(len(model.owner)),
        savings_mwh=accumulator.excess[: len(correction), Metric.ENERGY_MWH] + correction,
        neglected_probability=float(maxima[0]),
        max_stuck_probability=float(maxima[1]),
        scenarios=scenarios,
        records=records,
    )


def _generate_results(parts: list[Submodel], workers: Workers) -> Iterator[_PartialResult]:
    with progress.track_task("Faults", len(parts)) as advance:
        for batch in batched(parts, _MAX_PENDING_RESULTS, strict=False):
            yield from workers.map(_evaluate_first_order, None, batch, "Fault batches")
            advance(len(batch))


def _add_maintenance(
    evaluation: Evaluation,
    model: ResponseModel,
    solver: OverlapSolver,
    planned: list[Outage],
    meshed: list[Outage],
    overloads: OverloadSolver | None,
    workers: Workers,
) -> None:
    """Add the failures during `planned` to `evaluation`."""
    pairs = overloads.solve_pairs([*meshed, *planned], len(meshed), len(meshed))[0] if overloads else []
    problem = solver.contract(planned)
    records, (change, _, _) = build_record_table(pairs), _solve_outages(model, problem, workers)
    merge_accumulators(change, accumulate_records(model.arrays, records))
    _add_change(evaluation, change, 1.0, planned, records)
    evaluation.overlap_problems.append(problem)
    groups = np.concatenate([problem.solver.find_unsupplied_loads(outage) for outage in problem.outages])
    loads = np.flatnonzero(np.isin(problem.model.load_group, groups)).tolist()
    if names := ["{}:{}".format(*model.case.topology.loads[load][:2]) for load in loads]:
        message = (
            f"Maintenance disconnects {format_name_list(names)}. Planned interruptions count in no index."
        )
        evaluation.warnings.append(CodedWarning("planned_interruptions", message, names))


def _add_overlaps(
    evaluation: Evaluation,
    model: ResponseModel,
    solver: OverlapSolver,
    meshed: list[Outage],
    overloads: OverloadSolver | None,
    workers: Workers,
) -> None:
    """Add the failures during the repair of another to `evaluation`, if they are requested or significant."""
    outages, is_sampled = solver.select_outages(model)
    pairs, are_pairs_sampled = overloads.solve_pairs(meshed, len(meshed), 0) if overloads else ([], False)
    if overloads:
        outages = [outage._replace(shed_loads=overloads.get_shed_loads(outage.nodes)) for outage in outages]
    records, problem = build_record_table(pairs), solver.contract(outages)
    change, exposure, pair_indices = _solve_outages(model, problem, workers)
    first, second = (accumulate_records(model.arrays, records, key) for key in ("outage_failure", "failure"))
    second.total[:], second.ideal[:] = first.total + second.total, (first.ideal + second.ideal) / 2
    merge_accumulators(change, second)
    if model.options.order is None and not _is_significant(evaluation, change.loads[:, : Metric.MOMENTARY]):
        return
    _add_change(evaluation, change, 0.5, outages, records)
    evaluation.overlap_problems.append(problem)
    rate = records["rate"].to_numpy() * model.arrays.demand.customer_fraction[records["load"]]
    shed_pairs = np.column_stack(
        (records["outage_failure"], records["failure"], rate, rate * records["duration_hours"])
    )
    evaluation.order, evaluation.exposure_mwh = 2, exposure
    evaluation.pairs = np.concatenate((pair_indices, shed_pairs))
    if is_sampled or (problem.solver.factors > 1).any() or are_pairs_sampled:
        message = (
            "The grid has too many pairs of outages to solve all, so their contribution is estimated from a "
            f"sample, and is less accurate for a single load. {format_option('order', 2)} solves more."
        )
        evaluation.warnings.append(CodedWarning("overlaps_sampled", message))


def _is_significant(evaluation: Evaluation, change: FloatArray) -> bool:
    """Return whether `change`, of each load's interruptions and hours, must be counted."""
    return bool(
        (
            abs(change) > _SIGNIFICANT_CHANGE * evaluation.accumulator.loads[:, : Metric.MOMENTARY] + 1e-13
        ).any()
    )


def _solve_outages(model: ResponseModel, problem: OverlapProblem, workers: Workers) -> OverlapResult:
    """Return the result of `problem` in the indices of `model`."""
    solver, part, outages = problem
    # A task should take well under a second, so that the progress has an early estimate.
    size = int(np.clip(_WORK_PER_TASK * _MAX_OUTAGES_PER_TASK // (part.work + 1), 1, _MAX_OUTAGES_PER_TASK))
    batches = [outages[start : start + size] for start in range(0, max(len(outages), 1), size)]
    results = workers.map(evaluate_overlaps, solver, batches, "Overlapping outages")
    change, exposure = create_model_accumulator(model.arrays), np.zeros(len(model.owner))
    for result in results[1:]:
        merge_accumulators(results[0].change, result.change)
    part.add_accumulator(change, results[0].change, model.arrays.demand.p_mw)
    exposure[part.failures] = sum(result.exposure_mwh for result in results)
    pairs = np.concatenate([result.pairs for result in results])
    pairs[:, :2] = part.failures[pairs[:, :2].astype(np.int64)]
    return OverlapResult(change, exposure, pairs)


def _add_change(
    evaluation: Evaluation, change: Accumulator, fraction: float, outages: list[Outage], records: pd.DataFrame
) -> None:
    """Add `change`, of whose `total` each failure contributes `fraction`."""
    merge_accumulators(evaluation.accumulator, change)
    evaluation.contributions += fraction * change.total
    evaluation.savings_mwh += change.excess[: len(evaluation.savings_mwh), Metric.ENERGY_MWH]
    evaluation.outages += outages
    evaluation.records = pd.concat([evaluation.records, records], ignore_index=True)


def _evaluate_first_order(_: None, part: Submodel) -> _PartialResult:
    """Solve `part`. Only the rejections are in the indices of the original model."""
    arrays, sites = part.arrays, part.selected
    accumulator, maxima = create_model_accumulator(arrays), np.zeros(2)
    rows, values, ties = [np.zeros((0, 4), np.int64)], [np.zeros((0, 3))], [np.zeros((0, 2), np.int64)]
    for outcomes in EffectSolver(arrays).solve_batches(sites):
        add_outcomes(accumulator, arrays, [outcomes])
        case_count, _, failed_tie_count, rejection_count = outcomes.counts.tolist()
        rows.append(outcomes.rejection[:rejection_count].copy())
        values.append(outcomes.rejection_values[:rejection_count].copy())
        if failed_tie_count:
            tie_sites = np.repeat(
                outcomes.case[:case_count, 0], np.diff(outcomes.case[:case_count, 3], prepend=0)
            )
            ties.append(
                np.unique(np.column_stack((outcomes.failed_tie[:failed_tie_count], tie_sites)), axis=0)
            )
        maxima = np.maximum(maxima, outcomes.maxima)
    rejected = np.concatenate(rows)
    rejected[:, 0], rejected[:, 1::2] = part.sites[rejected[:, 0]], part.nodes[rejected[:, 1::2]]
    corrections = _calculate_tie_corrections(arrays, accumulator, np.concatenate(ties))
    return _PartialResult(
        accumulator, RejectedTransfers(rejected, np.concatenate(values)), corrections, maxima
    )


def _calculate_tie_corrections(
    arrays: ModelArrays, accumulator: Accumulator, tie_sites: IntArray
) -> FloatArray:
    """Return, by node, the energy saved by a perfectly reliable tie minus its accumulated excess.

    The two differ because ties can substitute for each other.
    """
    correction = np.zeros(len(accumulator.excess))
    if not len(tie_sites):
        return correction
    probability = arrays.grid.fail_probability.copy()
    solver, perfect = (
        EffectSolver(arrays, arrays.grid._replace(fail_probability=probability)),
        create_model_accumulator(arrays),
    )
    pairs = np.unique(tie_sites, axis=0)
    ties, starts = np.unique(pairs[:, 0], return_index=True)
    for tie, sites in zip(ties.tolist(), np.split(pairs[:, 1].copy(), starts[1:]), strict=True):
        failure_indices, probability[tie] = get_site_failures(arrays.failures, sites), 0.0
        perfect.total[failure_indices] = 0.0
        solver.accumulate_sites(perfect, sites)
        probability[tie] = arrays.grid.fail_probability[tie]
        saved = (accumulator.total[failure_indices] - perfect.total[failure_indices]).sum(
            axis=0
        ) - accumulator.excess[tie]
        correction[tie] = saved[Metric.ENERGY_MWH]
    return correction
