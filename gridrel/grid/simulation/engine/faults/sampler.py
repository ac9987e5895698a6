"""The interruptions that the faults of a batch of years cause.

Each fault draws one outcome of the fault response, at the load level of its start. A load that switching
restores is off for the switching time. Any other is off until the sampled end of the repair.
"""

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray, build_indptr, flatten_to_csr, to_int_array
from gridrel.grid.network.roles import Role
from gridrel.grid.response.islands import Island, find_end_hours
from gridrel.grid.response.solver.arrays import NONE
from gridrel.grid.simulation.engine.faults.model import FaultModel
from gridrel.grid.simulation.engine.faults.outcomes import OutcomeTable, expand_csr_entries
from gridrel.grid.simulation.engine.faults.overlaps import OverlapFinder, Sites
from gridrel.grid.simulation.engine.processes import Outage
from gridrel.grid.simulation.engine.solver.histories import Processes, Transitions
from gridrel.grid.simulation.engine.solver.interruptions import Interruptions
from gridrel.grid.simulation.engine.solver.outage_list import list_outages
from gridrel.grid.simulation.engine.solver.problem import TIME_TOLERANCE_HOURS, Problem

# The cost, in about microseconds, of a process in a year, a fault, a load's interruption, an overlap, and
# the solution of an overlap: fixed, and for each graph node.
_PROCESS_COST, _FAULT_COST, _ROW_COST, _OVERLAP_COST = 0.02, 0.5, 0.4, 20.0
_SOLUTION_COST, _NODE_COST = 700.0, 0.3


class _Faults(NamedTuple):
    """The forced and planned outages of a batch, in the order of their years and starts."""

    row: IntArray
    outage: IntArray
    # Negative for an outage that is in progress at the start of the year.
    start: FloatArray
    end: FloatArray
    # The step of the fault response's series in which it begins.
    step: IntArray
    # For its outcome, and for the start of the units in an island.
    outcome_variate: FloatArray
    unit_variate: FloatArray


class _Segments(NamedTuple):
    """The intervals of a fault's repair in each of which one outcome holds."""

    fault: IntArray
    start: FloatArray
    end: FloatArray
    outcome: IntArray


class Rows(NamedTuple):
    """The intervals in which a fault keeps a load, or a bus of `FaultModel.buses`, without supply."""

    fault: IntArray
    row: IntArray
    outage: IntArray
    load: IntArray
    start: FloatArray
    end: FloatArray
    is_sustained: BoolArray
    # Whether the repair ends it, and not switching.
    is_repair: BoolArray

    def select(self, mask: BoolArray) -> Rows:
        return Rows._make(column[mask] for column in self)


class SampledFaults(NamedTuple):
    interruptions: Interruptions
    # The sustained interruptions that each fault would cause in the intact grid, without failing islands.
    first_order: Rows
    # For the dispatch: the loads that it leaves out, and the buses that are de-energised.
    transitions: Transitions
    # As in `OutageList`.
    scenario: IntArray
    cost: float


class FaultSampler:
    """Samples the faults of one design. `outages` are those of `processes`, the planned ones last."""

    def __init__(
        self,
        model: FaultModel,
        problem: Problem,
        processes: Processes,
        outages: list[Outage],
        contributors: Sequence[str],
        removed_keys: Collection[str],
    ) -> None:
        self.model, self.problem, self.processes, self.outages = model, problem, processes, outages
        self.hours = problem.calendar.values.shape[1] * problem.calendar.step_hours
        self.forced_outages, self._removed_keys = outages[: len(processes.probability)], removed_keys
        response, index_by_name = model.response, {name: index for index, name in enumerate(contributors)}
        is_present = response.graph.role[: len(response.case.topology.components)] != Role.ABSENT
        planned = [
            index
            for index, outage in enumerate(outages)
            if outage.span
            and max(outage.slots, default=len(is_present)) < len(is_present)
            and is_present[outage.slots[0]]
        ]
        self._overlaps = OverlapFinder(model, [to_int_array(outages[index].slots) for index in planned])
        # By outage. One without a site, such as a derated state, is no fault.
        failure = to_int_array([outage.failure for outage in outages])
        self.site = np.append(response.site, NONE)[failure]
        self.site[planned] = self._overlaps.site_count + np.arange(len(planned))
        self.repair_hours = np.append(response.arrays.failures.repair_hours, np.nan)[failure]
        self.contributor = to_int_array([index_by_name[outage.name] for outage in outages])
        self._is_dispatched = np.array([model.is_dispatched([outage]) for outage in outages], bool)
        self._planned = self._build_planned_rows(planned)

    def _build_planned_rows(self, planned: Sequence[int]) -> Rows:
        """Return the interruptions by the `planned` outages in year 0."""
        spans = {index: self.outages[index].span or (0.0, 0.0) for index in planned}
        parts = [np.zeros((0, 4))]
        for start, end in pairwise(sorted({time for span in spans.values() for time in span})):
            active = [index for index, (first, last) in spans.items() if first <= start < last]
            remaining = self._find_unsupplied_loads(active)
            # A load goes to the first outage that disconnects it alone, or else to the last one.
            for index in active if len(remaining) else ():
                loads = remaining
                if index != active[-1]:
                    loads = np.intersect1d(remaining, self._find_unsupplied_loads([index]))
                remaining = np.setdiff1d(remaining, loads)
                parts.append(np.column_stack(np.broadcast_arrays(index, loads, start, end)))
        outage, load, starts, ends = np.concatenate(parts).T
        zeros, ones = np.zeros(len(load), np.int64), np.ones(len(load), bool)
        return Rows(zeros, zeros, outage.astype(np.int64), load.astype(np.int64), starts, ends, ones, ones)

    def _find_unsupplied_loads(self, outages: Sequence[int]) -> IntArray:
        sites = tuple(self.site[list(outages)].tolist())
        return self._overlaps.find_unsupplied_loads(sites) if sites else to_int_array([])

    @cached_property
    def planned_interruptions(self) -> FloatArray:
        """By load: the count of its planned interruptions in the first row, and their hours in the second."""
        rows, load_count = self._planned, self.problem.demands.load_count
        ends = set(zip(rows.load.tolist(), rows.end.tolist(), strict=True))
        is_new = [key not in ends for key in zip(rows.load.tolist(), rows.start.tolist(), strict=True)]
        return np.array(
            [np.bincount(rows.load, weights, load_count) for weights in (is_new, rows.end - rows.start)]
        )

    def sample_years(self, years: IntArray) -> SampledFaults:
        """Sample the faults of `years`, and return their interruptions."""
        outcomes, load_count = self.model.outcomes, self.problem.demands.load_count
        faults, scenario = self._draw_faults(years)
        site = self.site[faults.outage]
        forced, group = np.flatnonzero(site < self._overlaps.site_count), np.zeros(len(site), np.int64)
        group[forced] = outcomes.find_groups(site[forced], faults.step[forced])
        selected = outcomes.table.select_outcomes(group[forced], faults.outcome_variate[forced])
        single = _Segments(forced, faults.start[forced], faults.end[forced], selected)
        first_order = self._expand_segments(faults, single, outcomes.table)
        overlaps = list(self._overlaps.find_segments(faults.row, site, faults.start, faults.end))
        keys = [
            (others, int(site[fault]), int(outcomes.scenario[group[fault]]))
            for fault, _, _, others in overlaps
        ]
        groups = {key: index for index, key in enumerate(dict.fromkeys(keys))}
        table = OutcomeTable([self._overlaps.solve_fault(*key) for key in groups])
        fault, start, end = np.array([overlap[:3] for overlap in overlaps], float).reshape(-1, 3).T
        fault = fault.astype(np.int64)
        selected = table.select_outcomes(
            to_int_array([groups[key] for key in keys]), faults.outcome_variate[fault]
        )
        multiple, is_single = _Segments(fault, start, end, selected), np.ones(len(site), bool)
        is_single[fault] = False
        single = _Segments._make(column[is_single[forced]] for column in single)
        planned = Rows._make(np.tile(column, len(years)) for column in self._planned)
        parts = [
            first_order.select(is_single[first_order.fault] | (first_order.load >= load_count)),
            self._expand_segments(faults, multiple, table),
            *self._iter_island_rows(faults, single, outcomes.table),
            *self._iter_island_rows(faults, multiple, table),
            planned._replace(row=np.repeat(np.arange(len(years)), len(self._planned.row))),
        ]
        rows = Rows._make(np.concatenate(column) for column in zip(*parts, strict=True))
        counted = rows.select(rows.is_sustained & (rows.load < load_count))
        cost = (
            len(years) * (1 + _PROCESS_COST * len(self.outages))
            + _FAULT_COST * len(site)
            + _ROW_COST * len(rows.load)
            + _OVERLAP_COST * len(overlaps)
            + len(groups) * (_SOLUTION_COST + _NODE_COST * self.model.response.graph.size)
        )
        return SampledFaults(
            Interruptions(
                counted.row, counted.load, counted.start, counted.end, self.contributor[counted.outage]
            ),
            first_order.select(first_order.is_sustained & (first_order.load < load_count)),
            self._build_transitions(faults, rows, overlaps, len(years)),
            scenario,
            cost,
        )

    def _draw_faults(self, years: IntArray) -> tuple[_Faults, IntArray]:
        calendar, series_steps = self.problem.calendar, self.model.series_steps
        row, outage, start, end, variates, scenario = list_outages(self.processes, calendar, years)
        # A Markov process is reversible, so the age of an outage has the distribution of its duration.
        is_ongoing = (start == 0) & (outage < len(self.forced_outages))
        start[is_ongoing] = self.processes.duration_hours[outage[is_ongoing]] * np.log(
            variates[is_ongoing, 2]
        )
        step = np.floor(start / calendar.step_hours + TIME_TOLERANCE_HOURS).astype(np.int64) % series_steps
        step = (step + scenario[row, 0] * series_steps) * self.model.response.series.has_series
        order = np.lexsort((start, row))
        order = order[self.site[outage[order]] != NONE]
        columns = row, outage, start, end, step, variates[:, 0], variates[:, 1]
        return _Faults._make(column[order] for column in columns), scenario

    def _expand_segments(self, faults: _Faults, segments: _Segments, table: OutcomeTable) -> Rows:
        segment, entry = expand_csr_entries(table.indptr, segments.outcome)
        return self._create_rows(faults, segments, segment, table.load[entry], table.hours[entry], 0.0)

    def _create_rows(
        self,
        faults: _Faults,
        segments: _Segments,
        segment: IntArray,
        load: IntArray,
        hours: FloatArray,
        delay_hours: FloatArray | float,
    ) -> Rows:
        """Return rows from `delay_hours` until `hours` after each fault, within the segment and the year.

        As in the fault response, a load waits for the repair if `hours` is at least the mean repair time.
        """
        fault, segment_end = segments.fault[segment], segments.end[segment]
        origin, outage = faults.start[fault], faults.outage[fault]
        repair_hours = self.repair_hours[outage]
        is_repair = hours >= repair_hours
        limit = np.where(segment_end == faults.end[fault], self.hours, segment_end)
        start = np.maximum(segments.start[segment], origin + delay_hours)
        end = np.where(is_repair, segment_end, np.minimum(origin + hours, limit))
        is_sustained = np.minimum(hours, repair_hours) > self.model.response.arrays.demand.momentary_hours
        rows = Rows(fault, faults.row[fault], outage, load, start, end, is_sustained, is_repair)
        # A bus that waits for the repair is out in the dispatch already.
        return rows.select(
            (end > start.clip(min=0)) & ~(is_repair & (load >= self.problem.demands.load_count))
        )

    def _iter_island_rows(self, faults: _Faults, segments: _Segments, table: OutcomeTable) -> Iterator[Rows]:
        """Yield the interruptions from the failure of an island until the grid returns."""
        for outcome in np.intersect1d(segments.outcome, list(table.islands)).tolist():
            selected = np.flatnonzero(segments.outcome == outcome)
            for island in table.islands[outcome]:
                end_hours = self._sample_island_ends(faults, segments.fault[selected], island)
                index, load = (grid.ravel() for grid in np.indices((len(selected), len(island.load))))
                yield self._create_rows(
                    faults,
                    segments,
                    selected[index],
                    island.load[load],
                    island.stop_hours[load],
                    end_hours[index],
                )

    def _sample_island_ends(self, faults: _Faults, indices: IntArray, island: Island) -> FloatArray:
        """Return the hours from each of the faults `indices` until `island` fails, or infinity."""
        variate, is_running = faults.unit_variate[indices], np.zeros((len(indices), len(island.units)), bool)
        start = faults.start[indices]
        for column, unit in enumerate(island.units):
            # What is left of the variate after one unit is uniform again.
            probability = unit.start_probability
            starts = variate <= probability
            variate = np.where(
                starts, variate / (probability or 1), (variate - probability) / (1 - probability or 1)
            )
            is_running[:, column] = starts & (unit.key not in self._removed_keys)
            for outage in self.outages[len(self.forced_outages) :]:
                if outage.span and outage.name == f"maintenance:{unit.key}":
                    is_running[:, column] &= (start < outage.span[0]) | (start >= outage.span[1])
        end_hours, duration = np.zeros(len(indices)), (faults.end - faults.start)[indices]
        switching_hours = island.stop_hours[np.isfinite(island.stop_hours)].max(initial=0.0)
        for state in np.unique(is_running[is_running.any(axis=1)], axis=0):
            has_state = (is_running == state).all(axis=1)
            horizon_hours = max(duration[has_state].max(), switching_hours, island.start_hours.max())
            end_hours[has_state] = find_end_hours(
                self.model.response.series, island, state, faults.step[indices[has_state]], horizon_hours
            )
        return end_hours

    def _build_transitions(
        self,
        faults: _Faults,
        rows: Rows,
        overlaps: Sequence[tuple[int, float, float, Sites]],
        year_count: int,
    ) -> Transitions:
        """Return the transitions that keep the dispatch from counting what the fault response has decided.

        It leaves out each load that is off, or that a tie or an island supplies around a dispatched outage.
        """
        if not self.model.scope.has_dispatch:
            return Transitions(np.zeros(year_count + 1, np.int64), np.zeros(0), to_int_array([]))
        load_count, first = self.problem.demands.load_count, len(self.problem.outages.lost_fraction)
        first_trip, is_load = first - len(self.model.buses), rows.load < load_count
        code = np.where(is_load, first + rows.load, first_trip + rows.load - load_count)
        counted = rows.select(is_load & rows.is_sustained)
        any_load = np.full(len(counted.row), first + len(self.problem.demands.size))
        parts = [(rows.row, rows.start, rows.end, code), (counted.row, counted.start, counted.end, any_load)]
        if self.model.islands or (self.model.response.graph.role == Role.TIE).any():
            site, is_dispatched = self.site[faults.outage].tolist(), self._is_dispatched[faults.outage]
            spans: list[tuple[int, float, float, Sites]] = [
                (fault, faults.start[fault], faults.end[fault], ())
                for fault in np.flatnonzero(is_dispatched).tolist()
            ]
            spans += [overlap for overlap in overlaps if is_dispatched[overlap[0]]]
            indptr, load = flatten_to_csr(
                [
                    self._overlaps.find_cut_off_loads((*others, site[fault])).tolist()
                    for fault, _, _, others in spans
                ]
            )
            table = np.array([span[:3] for span in spans], float).reshape(-1, 3)
            fault, start, end = np.repeat(table, np.diff(indptr), axis=0).T
            parts.append((faults.row[fault.astype(np.int64)], start, end, first + load))
        row, start, end, code = (np.concatenate(column) for column in zip(*parts, strict=True))
        row, time = np.tile(row, 2), np.append(start.clip(min=0), end)
        order = np.argsort(row, kind="stable")
        order = order[time[order] < self.hours]
        indptr = build_indptr(np.bincount(row[order], minlength=year_count))
        return Transitions(indptr, time[order], np.append(code + 1, -code - 1)[order])
