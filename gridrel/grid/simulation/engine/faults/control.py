"""The first-order result as a control variate.

Each sampled fault is also counted as if it were alone, in the intact grid. The expectation of that follows
from the failure frequencies and the outcomes' probabilities. A mean is this expectation plus the sampled
difference, so only overlaps and failing islands are left to sampling.
"""

import numpy as np

from gridrel._core.arrays import FloatArray, IntArray
from gridrel.grid.response.solver.arrays import NONE
from gridrel.grid.simulation.engine.faults.outcomes import expand_csr_entries
from gridrel.grid.simulation.engine.faults.sampler import FaultSampler, Rows, SampledFaults
from gridrel.grid.simulation.engine.processes import calculate_stationary_rates
from gridrel.grid.simulation.engine.solver.problem import Metric
from gridrel.grid.simulation.engine.solver.recorders import LOAD_METRIC_COUNT, Records

_ENTRIES_PER_CHUNK = 1_000_000
# The sum of the faults' durations stands for their union only while it is below this fraction of the year.
_MAX_TIME_FRACTION = 0.2


class FirstOrderControl:
    """The expectations for one sample: `system` and `loads` by `Metric`, and `energy` by contributor.

    `severity_hours` is, by load, the mean duration of its interruptions, weighted by their duration.
    """

    def __init__(self, sampler: FaultSampler, customer_fraction: FloatArray, contributor_count: int) -> None:
        self._sampler, self._customer_fraction = sampler, customer_fraction
        calendar, demands = sampler.problem.calendar, sampler.problem.demands
        forecast = calendar.forecast_factor @ calendar.forecast_probability
        self.mean_power = (
            forecast * demands.size * calendar.values.mean(axis=(0, 1))[demands.series] + demands.fixed
        )[: demands.load_count]
        # By weather year, step boundary and series: the sum of the values before it.
        self._cumulative = np.pad(np.cumsum(calendar.values, axis=1), ((0, 0), (1, 0), (0, 0)))
        self.system, self.loads = np.zeros(len(Metric)), np.zeros((demands.load_count, LOAD_METRIC_COUNT))
        self.energy, self.severity_hours = np.zeros(contributor_count), np.zeros(demands.load_count)
        self._add_expectations()
        self._has_time_control = self.system[Metric.LOLE_HOURS] < _MAX_TIME_FRACTION * sampler.hours
        self.system[[Metric.LOLE_HOURS, Metric.LOLF]] *= self._has_time_control

    def _add_expectations(self) -> None:
        """Sum over the outcomes, for each class of outages that share their site and their repair time."""
        sampler, outcomes, load_count = self._sampler, self._sampler.model.outcomes, len(self.loads)
        table, momentary_hours = outcomes.table, sampler.model.response.arrays.demand.momentary_hours
        faults = np.flatnonzero(sampler.site[: len(sampler.forced_outages)] != NONE)
        count, down_hours = (
            rate[faults] * sampler.hours for rate in calculate_stationary_rates(sampler.processes)
        )
        classes, fault_class = np.unique(
            np.column_stack((sampler.site[faults], sampler.repair_hours[faults])), axis=0, return_inverse=True
        )
        class_count, class_hours = (np.bincount(fault_class, values) for values in (count, down_hours))
        site_indptr = np.searchsorted(outcomes.site[table.group], np.arange(len(outcomes.has_levels) + 1))
        pair_class, pair_outcome = expand_csr_entries(site_indptr, classes[:, 0].astype(np.int64))
        pair_probability = (table.probability * outcomes.weight[table.group])[pair_outcome]
        # By class: the energy for each fault, and for each hour of repair.
        energy, squares = np.zeros((2, len(classes))), np.zeros(load_count)
        chunk = np.cumsum(np.diff(table.indptr)[pair_outcome]) // _ENTRIES_PER_CHUNK
        for pairs in np.split(np.arange(len(chunk)), np.flatnonzero(np.diff(chunk)) + 1):
            position, entry = expand_csr_entries(table.indptr, pair_outcome[pairs])
            repair_hours = classes[pair_class[pairs[position]], 1]
            duration = np.minimum(table.hours[entry], repair_hours)
            is_counted = (duration > momentary_hours) & (table.load[entry] < load_count)
            position, load, duration = (
                position[is_counted],
                table.load[entry[is_counted]],
                duration[is_counted],
            )
            is_repair, index = duration == repair_hours[is_counted], pair_class[pairs[position]]
            probability = pair_probability[pairs[position]]
            frequency = probability * class_count[index]
            hours = np.where(is_repair, probability * class_hours[index], frequency * duration)
            self.loads[:, Metric.LOLF] += np.bincount(load, frequency, load_count)
            self.loads[:, Metric.LOLE_HOURS] += np.bincount(load, hours, load_count)
            squares += np.bincount(load, hours * duration * (1 + is_repair), load_count)
            for row, factor in enumerate((duration * ~is_repair, is_repair)):
                energy[row] += np.bincount(index, probability * self.mean_power[load] * factor, len(classes))
            last = _select_longest(position, duration)
            self.system[[Metric.LOLF, Metric.LOLE_HOURS]] += frequency[last].sum(), hours[last].sum()
        hours = self.loads[:, Metric.LOLE_HOURS]
        self.loads[:, Metric.EENS] = hours * self.mean_power
        by_fault = energy[0, fault_class] * count + energy[1, fault_class] * down_hours
        self.energy += np.bincount(sampler.contributor[faults], by_fault, len(self.energy))
        typical_hours = down_hours.sum() / (count.sum() or 1)
        self.severity_hours[:] = np.divide(
            squares, hours, out=np.full(load_count, typical_hours), where=hours > 0
        )
        self.severity_hours.clip(max=sampler.hours, out=self.severity_hours)
        self.system[Metric.EENS] = self.loads[:, Metric.EENS].sum()
        for metric, load_metric in ((Metric.SAIFI, Metric.LOLF), (Metric.SAIDI, Metric.LOLE_HOURS)):
            self.system[metric] = np.sum(self.loads[:, load_metric] * self._customer_fraction)

    def subtract_from(self, records: Records, faults: SampledFaults) -> FloatArray:
        """Subtract the control variate from the loads and attributions in `records`.

        Return, by year and `Metric`, the system's expectation minus the control variate.
        """
        rows, year_count = faults.first_order, len(records.years)
        hours, count = rows.end - rows.start.clip(min=0), (rows.start >= 0).astype(float)
        energy, contributor = (
            self._calculate_energy(rows, faults.scenario),
            self._sampler.contributor[rows.outage],
        )
        for metric, values in ((Metric.LOLE_HOURS, hours), (Metric.EENS, energy), (Metric.LOLF, count)):
            np.subtract.at(records.loads[:, :, metric], (rows.row, rows.load), values)
        np.subtract.at(records.attributions[:, :, 0], (rows.row, contributor), energy)
        records.loads[rows.row, rows.load, -1] = records.attributions[rows.row, contributor, -1] = 1.0
        corrections, fraction = np.tile(self.system, (year_count, 1)), self._customer_fraction[rows.load]
        by_row = {Metric.EENS: energy, Metric.SAIFI: count * fraction, Metric.SAIDI: hours * fraction}
        if self._has_time_control:
            is_longest = np.zeros(len(hours), bool)
            is_longest[_select_longest(rows.fault, np.where(rows.is_repair, np.inf, rows.end))] = True
            by_row |= {Metric.LOLE_HOURS: hours * is_longest, Metric.LOLF: count * is_longest}
        for metric, values in by_row.items():
            corrections[:, metric] -= np.bincount(rows.row, values, year_count)
        return corrections

    def _calculate_energy(self, rows: Rows, scenario: IntArray) -> FloatArray:
        """Return each row's energy. Where the outcome depends on the load level, that is at mean demand,
        since only then is its expectation known.
        """
        calendar, demands = self._sampler.problem.calendar, self._sampler.problem.demands
        (weather, forecast_step), series = scenario[rows.row].T, demands.series[rows.load]
        start = rows.start.clip(min=0)

        def integrate_series(hours: FloatArray) -> FloatArray:
            position = hours / calendar.step_hours
            step = np.minimum(position.astype(np.int64), calendar.values.shape[1] - 1)
            partial = (position - step) * calendar.values[weather, step, series]
            return np.asarray((self._cumulative[weather, step, series] + partial) * calendar.step_hours)

        size = demands.size[rows.load] * calendar.forecast_factor[forecast_step]
        actual = size * (integrate_series(rows.end) - integrate_series(start))
        actual += demands.fixed[rows.load] * (rows.end - start)
        has_levels = self._sampler.model.outcomes.has_levels[self._sampler.site[rows.outage]]
        return np.where(has_levels, self.mean_power[rows.load] * (rows.end - start), actual)


def _select_longest(groups: IntArray, hours: FloatArray) -> IntArray:
    """Return the index of the longest entry in each run of equal `groups`."""
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    if not len(starts):
        return starts
    longest = np.repeat(np.maximum.reduceat(hours, starts), np.diff(starts, append=len(hours)))
    return np.asarray(np.maximum.reduceat(np.where(hours == longest, np.arange(len(hours)), 0), starts))
