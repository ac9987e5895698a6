"""The terms of the fault response: the effects of a group of faults, times their rates in each year."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gridrel._core.arrays import FloatArray, IntArray
from gridrel.grid.candidate import ASSET_KINDS
from gridrel.grid.planning.scoring.horizon import build_interpolation_weights
from gridrel.grid.planning.scoring.scorer import INDEX, Schedule, Scorer, Term, split_into_periods
from gridrel.grid.planning.scoring.superset import Superset
from gridrel.grid.response.effect_solver import get_site_failures
from gridrel.grid.response.solver.arrays import FailureMode

_CACHED_WEIGHT_COUNT = 8


class FaultTerm(Term):
    """The metrics of some `failures` of one group. Between `sample_years`, the effects are interpolated."""

    def __init__(
        self,
        superset: Superset,
        group_index: int,
        failures: IntArray,
        changes: Sequence[int],
        sample_years: Sequence[int],
        interpolation: FloatArray,
        checks_limits: bool,
    ) -> None:
        """Take as `changes` the candidates that change the rates or repair times of `failures`."""
        group, portfolio = superset.groups[group_index], superset.portfolio
        self._superset, self._group_index, self._failures = superset, group_index, failures
        self._sample_years, self._interpolation, self._checks_limits = (
            sample_years,
            interpolation,
            checks_limits,
        )
        self._devices, self._changes = (
            frozenset(index for index in group.devices if index >= 0),
            frozenset(changes),
        )
        self._get_weights = lru_cache(_CACHED_WEIGHT_COUNT)(self._calculate_weights)
        has_units = any(index < 0 or superset.devices[index].unit for index in group.devices)
        year_count = len(sample_years) if has_units or (checks_limits and superset.has_load_flow) else 1
        runtime = superset.estimate_runtime(group, checks_limits, has_units) * year_count
        super().__init__(self._devices | self._changes, runtime, portfolio.meter)

    def calculate_metrics(self, schedule: Schedule) -> FloatArray:
        return np.asarray(self._calculate_contributions(schedule).sum(axis=1))

    def calculate_event_metrics(
        self, schedule: Schedule, discount: FloatArray
    ) -> tuple[list[str], FloatArray]:
        rates, by_row = self._superset.rates, self._calculate_contributions(schedule) @ discount
        is_nonzero = by_row.any(axis=0)
        failures = (
            np.searchsorted(rates.row_indptr, self._superset.rows[self._group_index][is_nonzero], "right") - 1
        )
        return rates.event_names[failures].tolist(), by_row[:, is_nonzero]

    def _calculate_contributions(self, schedule: Schedule) -> FloatArray:
        """Return the metrics by kind, row of the group and year."""
        superset, portfolio = self._superset, self._superset.portfolio
        weights = self._get_weights(
            frozenset((index, schedule[index]) for index in self._changes.intersection(schedule))
        )
        devices = {index: schedule[index] for index in self._devices.intersection(schedule)}
        effects = np.zeros((len(portfolio.metric_keys), *weights.shape))
        for selection, start, stop in split_into_periods(devices, portfolio.year_count):
            for year, fractions in zip(self._sample_years, self._interpolation[:, start:stop], strict=True):
                if fractions.any():
                    sample = superset.calculate_effects(
                        self._group_index, selection, year, self._checks_limits
                    )
                    effects[:, :, start:stop] += sample[:, :, None] * fractions
        return np.asarray(effects * weights * portfolio.growth_factors[:, None])

    def _calculate_weights(self, changes: frozenset[tuple[int, int]]) -> FloatArray:
        """Return the failure rates by row of the group and year. A failure is in one row in each year."""
        table, failures = self._superset.rates, self._failures
        rates, year_count = table.rates[failures], table.rates.shape[1]
        rows = np.repeat(table.row_indptr[failures, None], year_count, axis=1)
        # A spare shortens the repair time that a renewal leaves.
        for index, year in sorted(changes, key=lambda item: table.changes[item[0]].rates is None):
            change = table.changes[index]
            positions = np.searchsorted(failures, change.failures).clip(max=len(failures) - 1)
            is_in_term = failures[positions] == change.failures
            positions, new_rows = (
                positions[is_in_term],
                table.find_rows(change.failures, change.repair_hours)[is_in_term, None],
            )
            if change.rates is None:
                hours, old_rows = table.unit_failures.repair_hours, rows[positions, year:]
                new_rows = np.where(hours[new_rows] < hours[old_rows], new_rows, old_rows)
            else:
                years = slice(year_count - year) if change.is_dated else slice(year, None)
                rates[positions, year:] = change.rates[is_in_term, years]
            rows[positions, year:] = new_rows
        group_rows = self._superset.rows[self._group_index]
        weights = np.zeros((len(group_rows), year_count))
        np.put_along_axis(weights, np.searchsorted(group_rows, rows), rates, axis=0)
        return weights


def build_fault_scorer(
    superset: Superset, sample_years: Sequence[int], checks_limits: bool, other_terms: Sequence[Term]
) -> Scorer:
    """Return a scorer with a term for each group of faults, and with `other_terms`."""
    portfolio, rates = superset.portfolio, superset.rates
    asset_changes = portfolio.select_indices(*ASSET_KINDS)
    interpolation = build_interpolation_weights(sample_years, range(portfolio.year_count))
    changes_by_failure: dict[int, list[int]] = defaultdict(list)
    for index, change in rates.changes.items():
        for failure in change.failures.tolist():
            changes_by_failure[failure].append(index)
    terms, fine_terms = list(other_terms), list(other_terms)
    for group_index, group in enumerate(superset.groups):
        all_failures = get_site_failures(rates.failures, group.sites)
        parts: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for failure in all_failures.tolist():
            parts[tuple(changes_by_failure.get(failure, ()))].append(failure)
        arguments = sample_years, interpolation, checks_limits
        all_changes = [index for changes in parts for index in changes]
        terms.append(FaultTerm(superset, group_index, all_failures, all_changes, *arguments))
        if len(parts) == 1:
            fine_terms.append(terms[-1])
            continue
        for changes, failures in parts.items():
            fine_terms.append(FaultTerm(superset, group_index, np.array(failures), changes, *arguments))
            # The terms of one group share its evaluations.
            fine_terms[-1].runtime /= len(parts)
    return Scorer(terms, fine_terms, asset_changes)


def calculate_min_index(superset: Superset) -> FloatArray:
    """Return the yearly index with all devices, unlimited transfers, and the lowest rates and repair times.

    The failures of new elements are left out, and so are temporary faults, which a fuse can make worse.
    """
    table, model, portfolio = superset.rates, superset.model, superset.portfolio
    rates, effects = table.rates.copy(), np.zeros(table.row_indptr[-1])
    for change in table.changes.values():
        if change.rates is not None:
            lowest = np.minimum.accumulate(change.rates, axis=1) if change.is_dated else change.rates
            rates[change.failures] = np.minimum(rates[change.failures], lowest)
    new_nodes = [node for device in superset.devices.values() for node in device.new_nodes.tolist()]
    rates[np.isin(model.owner, new_nodes) | (table.modes == FailureMode.TEMPORARY)] = 0.0
    year = int(portfolio.demand_factors.argmin())
    for index, group in enumerate(superset.groups):
        devices = frozenset(group.devices & superset.devices.keys())
        effects[superset.rows[index]] = superset.calculate_effects(index, devices, year, False)[INDEX]
    return np.asarray(
        np.minimum.reduceat(effects, table.row_indptr[:-1]) @ rates * portfolio.growth_factors[INDEX]
    )
