"""One batch of years: the interruptions of the fault response, then the shortages of the dispatch."""

from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import FloatArray, to_int_array
from gridrel.grid.simulation.engine.faults.sampler import SampledFaults
from gridrel.grid.simulation.engine.processes import count_weather_operations
from gridrel.grid.simulation.engine.solver.histories import Transitions
from gridrel.grid.simulation.engine.solver.interruptions import record_interruptions
from gridrel.grid.simulation.engine.solver.problem import Metric
from gridrel.grid.simulation.engine.solver.recorders import (
    Records,
    Sums,
    add_to_sums,
    create_records,
    create_sums,
)
from gridrel.grid.simulation.engine.solver.years import DispatchCounts, dispatch_years
from gridrel.grid.simulation.engine.system import Design

# The cost, in about microseconds, of a step of the sweep, of a weather period and of an entry of the records.
_SWEEP_COST, _WEATHER_COST, _ENTRY_COST = 0.03, 0.005, 0.005


class Batch(NamedTuple):
    """A range of consecutive years."""

    first_year: int
    years: int
    # The hours of the first year between which every step is recorded.
    trace_span: tuple[float, float] | None = None


class BatchResult(NamedTuple):
    # Without the arrays by load and by contributor, for which the sums stand.
    records: Records
    loads: Sums
    attributions: Sums
    # By year and `Metric`: the first-order control variate's expectation minus its value. It may be empty.
    corrections: FloatArray
    # An operation count, scaled to about microseconds. Unlike a timing, it is the same on every machine.
    cost: float
    states_solved: int
    states_unsolved: int
    # Only for a trace.
    faults: SampledFaults | None


def simulate_batch(design: Design, batch: Batch) -> BatchResult:
    """Simulate the years of `batch`, and return their records and their cost."""
    problem, records = design.problem, create_records(design.record_shape, batch.years, batch.trace_span)
    calendar, counts, faults = problem.calendar, DispatchCounts(0.0, 0, 0), None
    transitions = Transitions(np.zeros(batch.years + 1, np.int64), np.zeros(0), to_int_array([]))
    hours = calendar.values.shape[1] * calendar.step_hours
    cost = _WEATHER_COST * batch.years * count_weather_operations(problem.processes, hours)
    if design.faults:
        faults = design.faults.sample_years(np.arange(batch.first_year, batch.first_year + batch.years))
        operation_count = record_interruptions(
            faults.interruptions, calendar, problem.demands, problem.outages.built_in_contributors,
            batch.first_year, faults.scenario, records,
        )  # fmt: skip
        transitions, cost = faults.transitions, cost + faults.cost + _SWEEP_COST * operation_count
        cost += _WEATHER_COST * batch.years * count_weather_operations(design.faults.processes, hours)
    if design.has_dispatch:
        counts = dispatch_years(problem, design.series_bounds, batch.first_year, transitions, records)
    planned = design.faults.planned_interruptions if design.faults else np.zeros((2, records.loads.shape[1]))
    for metric, load_metric, excluded in zip(
        (Metric.SAIFI, Metric.SAIDI), (Metric.LOLF, Metric.LOLE_HOURS), planned, strict=True
    ):
        total = np.einsum("yl,l->y", records.loads[:, :, load_metric], design.customer_fraction)
        unplanned = total - np.sum(excluded * design.customer_fraction)
        records.years[:, metric] = np.where(unplanned > 1e-9 * total, unplanned, 0.0)
    corrections, flagged_years = records.years[:0], records.years
    if design.first_order and faults:
        corrections, flagged_years = design.first_order.subtract_from(records, faults), records.years.copy()
        flagged_years[faults.first_order.row, Metric.ANY_LOSS] = 1.0
    loads, attributions = (
        create_sums(*metrics.shape[1:]) for metrics in (records.loads, records.attributions)
    )
    add_to_sums(records.loads, flagged_years, loads)
    add_to_sums(records.attributions, flagged_years, attributions)
    cost += counts.cost + _ENTRY_COST * (records.loads.size + records.attributions.size)
    records = records._replace(
        loads=np.zeros(0),
        attributions=np.zeros(0),
        events=records.events[: records.event_count[0]],
        trace=records.trace[: records.trace_count[0]],
    )
    traced_faults = faults if batch.trace_span else None
    return BatchResult(records, loads, attributions, corrections, cost, *counts[1:], traced_faults)
