"""Shortage events: the largest, the time steps of one, and their distribution over the year."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridrel._core import progress
from gridrel._core.arrays import FloatArray
from gridrel._core.workers import Workers
from gridrel.grid.curtailment.model import CAUSES, NONE
from gridrel.grid.simulation.engine.batches import Batch, simulate_batch
from gridrel.grid.simulation.engine.calendar import calculate_total_power
from gridrel.grid.simulation.engine.faults.sampler import SampledFaults
from gridrel.grid.simulation.engine.processes import Outage
from gridrel.grid.simulation.engine.sampling import Sample
from gridrel.grid.simulation.engine.solver.outage_list import list_outages
from gridrel.grid.simulation.engine.solver.problem import TIME_TOLERANCE_HOURS, Metric
from gridrel.grid.simulation.engine.solver.recorders import HOURS_PER_DAY, EventColumn
from gridrel.grid.simulation.engine.system import Design, System

# A trace covers a day before and after an event, up to this many steps around its peak.
_MAX_TRACE_STEPS = 1000
_YEARS_PER_LIST = 100
# Series with no dates start on 1 January of a year that is as long as they are.
_YEAR, _LEAP_YEAR = np.datetime64("2001-01-01T00:00:00"), np.datetime64("2004-01-01T00:00:00")


class EventOutage(NamedTuple):
    """An outage that is active at the peak of an event."""

    key: str
    is_derated: bool

    def format_label(self, name: str) -> str:
        return f"{name} (derated)" if self.is_derated else name


def list_event_outages(system: System, sample: Sample) -> list[list[EventOutage]]:
    """List each event's outages: network elements first, then units by descending lost capacity."""
    design, events, capacity_mw = sample.design, sample.events, system.capacity_mw
    sources = [(design.problem.processes, design.outages, [EventColumn.PEAK_TIME])]
    if design.faults:
        # Switching can outlast a short repair, so the fault may be over at the peak.
        sources.append(
            (design.faults.processes, design.faults.outages, [EventColumn.START, EventColumn.PEAK_TIME])
        )
    found: list[list[Outage]] = [[] for _ in events]
    for (processes, outages, columns), first in product(sources, range(0, len(events), _YEARS_PER_LIST)):
        progress.stop_if_cancelled()
        batch = events[first : first + _YEARS_PER_LIST]
        sampled = list_outages(
            processes, design.problem.calendar, batch[:, EventColumn.YEAR].astype(np.int64)
        )
        times = batch[:, columns][sampled.row]
        is_active = ((sampled.start[:, None] <= times) & (times < sampled.end[:, None])).any(axis=1)
        for row, index in sorted(
            zip(sampled.row[is_active].tolist(), sampled.outage[is_active].tolist(), strict=True)
        ):
            found[first + row].append(outages[index])

    def calculate_lost_mw(outage: Outage) -> float:
        return outage.lost_fraction * sum(capacity_mw.get(slot, np.inf) for slot in outage.slots or (NONE,))

    return [
        list(
            dict.fromkeys(
                EventOutage(outage.name, bool(outage.lost_fraction < 1))
                for outage in sorted(outages, key=calculate_lost_mw, reverse=True)
            )
        )
        for outages in found
    ]


def build_event_table(system: System, sample: Sample, event_outages: list[list[EventOutage]]) -> pd.DataFrame:
    events = sample.events
    year, start, end, energy, peak, _, cause = events.T
    table = pd.DataFrame(
        {
            "rank": np.arange(1, len(events) + 1),
            "year": year.astype(np.int64) + 1,
            "start_hour": start,
            "duration_hours": end - start,
            "energy_mwh": energy * system.base_mw,
            "peak_mw": peak * system.base_mw,
            "cause": [CAUSES[int(code)] for code in cause],
            "out": [", ".join(outage.format_label(outage.key) for outage in row) for row in event_outages],
        }
    )
    if system.timeline.local_times is not None:
        table.insert(
            3, "start", pd.DatetimeIndex(_convert_to_local_times(system, start)).strftime("%Y-%m-%d %H:%M")
        )
    return table


def trace_event(system: System, sample: Sample, rank: int) -> pd.DataFrame:
    """Trace the event of `rank`. A row ends at each step, failure, repair and storage limit."""
    columns = [
        "start_hour",
        "end_hour",
        "demand_mw",
        "supply_mw",
        "shed_mw",
        "charge_mw",
        "discharge_mw",
        "stored_mwh",
    ]
    if rank > len(sample.events):
        return pd.DataFrame(columns=columns, dtype=float)
    event, step = sample.events[rank - 1], system.timeline.step_hours
    peak, max_offset = event[EventColumn.PEAK_TIME], _MAX_TRACE_STEPS / 2 * step
    span = (
        max(event[EventColumn.START] - HOURS_PER_DAY, peak - max_offset, 0.0),
        min(event[EventColumn.END] + HOURS_PER_DAY, peak + max_offset),
    )
    # On a thread of its own, so that Ctrl-C need not wait for the year.
    with Workers(1) as workers:
        batch = Batch(int(event[EventColumn.YEAR]), 1, span)
        (result,) = workers.map(simulate_batch, sample.design, [batch], "Event")
    trace = result.records.trace
    if result.faults is not None:
        trace = _add_interruptions(
            trace, sample.design, result.faults, (span[0], min(span[1], system.timeline.hours))
        )
    trace[:, 2:] *= system.base_mw
    return pd.DataFrame(trace, columns=columns)


def _add_interruptions(
    trace: FloatArray, design: Design, faults: SampledFaults, span: tuple[float, float]
) -> FloatArray:
    """Return the dispatch's `trace`, which is empty without one, with the interruptions during `span`."""
    problem, rows, (weather, forecast_step) = design.problem, faults.interruptions, faults.scenario[0]
    calendar, demands = problem.calendar, problem.demands
    step_edges = np.arange(calendar.values.shape[1] + 1) * calendar.step_hours
    edges = np.unique(np.concatenate((step_edges, rows.start, rows.end, trace[:, 1])).clip(*span))
    edges = edges[np.diff(edges, prepend=-np.inf) > TIME_TOLERANCE_HOURS]
    middle, merged = (edges[:-1] + edges[1:]) / 2, np.zeros((len(edges) - 1, trace.shape[1]))
    steps, forecast = (middle / calendar.step_hours).astype(np.int64), calendar.forecast_factor[forecast_step]
    if len(trace):
        merged[:] = trace[np.searchsorted(trace[:-1, 1], middle)]
        merged[:, -1] = np.interp(edges[1:], trace[:, 1], trace[:, -1])
    else:
        merged[:, 3] = calculate_total_power(calendar, problem.suppliers)[weather, steps]
        merged[:, -1] = np.nan if len(problem.stores.slot) else 0.0
    merged[:, 0], merged[:, 1] = edges[:-1], edges[1:]
    merged[:, 2] = forecast * calculate_total_power(calendar, demands)[weather, steps] + demands.fixed.sum()
    for row, time, step in zip(merged, middle, steps, strict=True):
        loads = np.unique(rows.load[(rows.start < time) & (time < rows.end)])
        power = forecast * demands.size[loads] * calendar.values[weather, step, demands.series[loads]]
        row[4] += np.sum(power + demands.fixed[loads])
    return merged


def build_risk_table(system: System, sample: Sample) -> pd.DataFrame:
    """Build the table of LOLE by month and hour of the day. `lolp` is its fraction of the time in each."""
    timeline, lole = system.timeline, sample.calculate_mean(Metric.LOLE_HOURS).value
    lole *= system.reporting_hours / timeline.hours
    step_ends = np.arange(timeline.steps + 1) * timeline.step_hours
    edges = np.union1d(step_ends, np.arange(0.0, timeline.hours)).astype(float)
    hours = np.diff(np.interp(edges, step_ends, np.append(0.0, np.cumsum(sample.shortage_hours))))
    has_storage = len(system.equipment.storage.rows) > 0
    if not (system.case.maintenance or has_storage or np.ptp(system.calendar.values, axis=1).any()):
        hours = np.diff(edges)  # Nothing depends on the time, so any difference would be sampling error.
    times = pd.DatetimeIndex(_convert_to_local_times(system, edges[:-1]))
    table = pd.DataFrame(
        {
            "month": times.month,
            "hour": times.hour,
            "lole_hours": hours * lole / (hours.sum() or 1),
            "total_hours": np.diff(edges) * system.reporting_hours / timeline.hours,
        }
    )
    table = table.groupby(["month", "hour"], as_index=False).sum()
    table["lolp"] = table["lole_hours"] / table.pop("total_hours")
    return table


def _convert_to_local_times(system: System, hours: FloatArray) -> np.ndarray:
    timeline = system.timeline
    if timeline.local_times is None:
        origin = _LEAP_YEAR if timeline.hours == 366 * HOURS_PER_DAY else _YEAR
        return origin + np.rint(hours * 3600).astype("timedelta64[s]")
    step = np.minimum(
        (hours / timeline.step_hours + TIME_TOLERANCE_HOURS).astype(np.int64), timeline.steps - 1
    )
    return timeline.local_times[step] + np.rint((hours - step * timeline.step_hours) * 3600).astype(
        "timedelta64[s]"
    )
