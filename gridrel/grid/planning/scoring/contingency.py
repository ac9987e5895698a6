"""Scoring by the contingency check, on one set of outage states for all variants.

One model holds every new line, transformer and unit, and those that are not built are out in every state.
Renewals, spares and ageing change only the probabilities of the states.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, vstack
from scipy.special import logit

from gridrel._core import progress
from gridrel._core.arrays import FloatArray, IntArray
from gridrel._core.units import HOURS_PER_YEAR
from gridrel.grid.network.supply import find_unsupplied_loads
from gridrel.grid.outages.events import Events
from gridrel.grid.planning.build import build_candidates
from gridrel.grid.planning.scoring.failure_rates import generate_asset_layers
from gridrel.grid.planning.scoring.full_run import Portfolio
from gridrel.grid.planning.scoring.horizon import age_events, build_interpolation_weights, get_element_key
from gridrel.grid.planning.scoring.scorer import Schedule, Term, split_into_periods
from gridrel.grid.study.methods.base import StudiedGrid
from gridrel.grid.study.methods.contingency.assess import build_problem
from gridrel.grid.study.methods.contingency.copt import CapacityOutageTable
from gridrel.grid.study.methods.contingency.estimator import estimate_states
from gridrel.grid.study.methods.contingency.load_levels import EDNS, UNRELIABILITY, evaluate_states
from gridrel.grid.study.methods.contingency.state_cache import StateSolver
from gridrel.grid.study.methods.contingency.states import StateSpace
from gridrel.grid.study.options import StudyOptions

_CALL_RUNTIME, _FULL_RUN_RUNTIME, _RUNTIME_PER_OPERATION = 2e-3, 0.5, 3e-8
# The states are thinned out until one variant takes this runtime, but to no fewer than this number.
_VARIANT_RUNTIME, _MIN_STATE_COUNT = 0.1, 60
# The fixed runtime of one state, without and with an AC load flow.
_STATE_RUNTIMES = 5e-5, 5e-4
_BATCH_SIZE = 50


class OutageStates:
    """The states in which today's grid sheds load at the highest demand, and their probabilities."""

    def __init__(self, portfolio: Portfolio, settings: StudyOptions) -> None:
        self.portfolio, additions = portfolio, sorted(portfolio.select_indices("line", "trafo", "unit"))
        case, keys = build_candidates(portfolio.case, [portfolio.candidates[index] for index in additions])
        self.events = events = case.events
        # By new line, transformer or unit: its event.
        self.new_events = {
            index: events.index_by_name[key[0]] for index, key in zip(additions, keys, strict=True)
        }
        is_new = np.isin(np.arange(len(events.names)), list(self.new_events.values()))
        self.probabilities = self._read_probabilities(events)
        self.odds_changes = self._read_asset_changes()
        is_unsupplied = find_unsupplied_loads(portfolio.case.topology)
        loads = tuple(
            load for load, is_out in zip(case.topology.loads, is_unsupplied, strict=True) if not is_out
        )
        grid = StudiedGrid(
            net=case.net,
            topology=case.topology,
            events=events,
            loads=loads,
            load_profile=case.load_profile,
            settings=settings,
        )
        self._problem = build_problem(grid)[0]
        self._reference = np.where(is_new, 1.0, self.probabilities.max(axis=1))
        self._select_states(settings)
        self.is_exact &= settings.flow != "ac" and not self.probabilities[is_new].any()
        self.is_exact &= not (self.odds_changes or portfolio.has_ageing or is_unsupplied.any())
        self._is_fixed = is_new | (self._reference == 1)
        price = settings.value_of_lost_load_per_mwh or 0.0
        columns = {"unreliability": (UNRELIABILITY, 1.0), "cost_per_year": (EDNS, HOURS_PER_YEAR * price)}
        self._columns = [columns.get(key, (EDNS, HOURS_PER_YEAR)) for key in portfolio.metric_keys]
        self._cache: dict[tuple[frozenset[int], int], FloatArray] = {}

    def solve_states(self, selection: frozenset[int], year: int) -> FloatArray:
        """Return the metrics by row and state, with `selection` in service and the demand of `year`."""
        portfolio = self.portfolio
        if (key := (selection, year * portfolio.has_growth)) not in self._cache:
            is_built = np.isin(
                np.arange(self._outages.shape[1]), [self.new_events[index] for index in selection]
            )
            outages = self._outages > is_built
            problem = replace(self._problem, levels=self._problem.levels * portfolio.demand_factors[year])
            parts = [np.zeros((0, EDNS + 1))]
            for start in range(0, len(outages), _BATCH_SIZE):
                progress.stop_if_cancelled()
                metrics = evaluate_states(problem, csr_array(outages[start : start + _BATCH_SIZE])).metrics
                parts.append(metrics.toarray()[:, : EDNS + 1])
            values = np.vstack(parts)
            self._cache[key] = np.array([values[:, column] * factor for column, factor in self._columns])
            portfolio.meter.add_evaluation(self.runtime)
        return self._cache[key]

    def calculate_weights(self, schedule: Schedule) -> FloatArray:
        """Return the weight of each state in each year: its own, times a likelihood ratio."""
        if not (self.portfolio.has_ageing or self.odds_changes.keys() & schedule.keys()):
            return np.repeat(self._weights[:, None], self.portfolio.year_count, axis=1)
        base = _calculate_log_odds(self.probabilities)
        log_odds = base.copy()
        for index in self.odds_changes.keys() & schedule.keys():
            (events, changed, is_dated), year = self.odds_changes[index], schedule[index]
            years = slice(self.portfolio.year_count - year) if is_dated else slice(year, None)
            log_odds[events, year:] += changed[:, years] - base[events, year:]
        reference = _calculate_log_odds(self._reference)[:, None]
        log_odds[self._is_fixed] = reference[self._is_fixed]
        normalization = (np.logaddexp(0, reference) - np.logaddexp(0, log_odds)).sum(axis=0)
        return np.asarray(
            self._weights[:, None] * np.exp(self.states @ (log_odds - reference) + normalization)
        )

    def _read_probabilities(self, events: Events) -> FloatArray:
        """Return the probability of each of `self.events` by year, as `events` have it."""
        portfolio, indices = self.portfolio, pd.Index(events.names).get_indexer(pd.Index(self.events.names))
        return np.column_stack(
            [age_events(events, year).probability[indices] for year in range(portfolio.year_count)]
        )

    def _read_asset_changes(self) -> dict[int, tuple[IntArray, FloatArray, bool]]:
        """Return, by renewal or spare: its events, their log-odds by year, and whether they are by age."""
        keys, changes = np.array(list(map(get_element_key, self.events.names))), {}
        for indices, events in generate_asset_layers(self.portfolio):
            log_odds = _calculate_log_odds(self._read_probabilities(events))
            for index in indices:
                event_indices = np.flatnonzero(keys == self.portfolio.candidates[index].element_key)
                is_dated = self.portfolio.is_installed_new(index) and bool(
                    np.ptp(log_odds[event_indices], axis=1).any()
                )
                changes[index] = event_indices, log_odds[event_indices], is_dated
        return changes

    def _select_states(self, settings: StudyOptions) -> None:
        """Let the contingency check find the states, and keep a sample in proportion to their energy."""
        portfolio, events = self.portfolio, replace(self.events, probability=self._reference)
        problem = replace(self._problem, levels=self._problem.levels * portfolio.demand_factors.max())
        solver = StateSolver(problem, events)
        space = StateSpace(events.probability, solver.event_hashes != 0)
        *_, estimate = estimate_states(
            solver, CapacityOutageTable(problem, events, 0.0), space, settings, portfolio.workers
        )
        rows = np.append(estimate.rows, estimate.sample_rows)
        weights = np.append(
            estimate.enumeration.probability, estimate.weights / max(len(estimate.weights), 1)
        )
        importance = weights * solver.get_metric_column(EDNS)[rows]
        costs = solver.get_costs(rows[importance > 0] if importance.any() else rows)
        state_runtime = _RUNTIME_PER_OPERATION * float(costs.mean()) + _STATE_RUNTIMES[settings.flow == "ac"]
        count = max(_VARIANT_RUNTIME * portfolio.options.effort / state_runtime, _MIN_STATE_COUNT)
        self.is_exact = estimate.enumeration.remainder == 0 and len(rows) <= count
        inclusion = np.ones(len(rows)) if self.is_exact else _calculate_inclusion(importance, count)
        # Systematic sampling: a state is kept where the running sum of the inclusions passes an integer.
        offset = np.random.default_rng(settings.seed).random()
        is_sampled = np.diff(np.floor(np.cumsum(inclusion) + offset), prepend=0) > 0
        self.states = vstack((estimate.enumeration.states, estimate.sample), "csr")[
            np.flatnonzero(is_sampled)
        ]
        self._outages = (self.states @ solver.members).toarray()
        self._weights = weights[is_sampled] / inclusion[is_sampled]
        self.full_run_runtime = _FULL_RUN_RUNTIME + 2 * _RUNTIME_PER_OPERATION * solver.operation_count
        self.full_run_runtime += 2 * state_runtime * np.count_nonzero(importance)
        self.runtime = _CALL_RUNTIME + state_runtime * len(self._weights)


def _calculate_log_odds(probability: FloatArray) -> FloatArray:
    """Return finite log-odds, even for the probabilities 0 and 1."""
    return np.asarray(logit(probability.clip(1e-100, 1 - 1e-12)))


def _calculate_inclusion(importance: FloatArray, count: float) -> FloatArray:
    """Return probabilities of at most 1 that are proportional to `importance`, and sum to about `count`."""
    inclusion = (importance > 0).astype(float)
    if inclusion.sum() > count:
        is_certain = np.zeros(len(importance), bool)
        while True:
            inclusion = importance * (count - is_certain.sum()) / importance[~is_certain].sum()
            if not (inclusion[~is_certain] >= 1).any():
                return np.where(is_certain, 1.0, inclusion)
            is_certain |= inclusion >= 1
    return inclusion


class ContingencyTerm(Term):
    """The metrics of all states. With `counts_new_failures`, one new element at a time can fail too."""

    def __init__(self, states: OutageStates, sample_years: Sequence[int], counts_new_failures: bool) -> None:
        portfolio, self._states, self._sample_years = states.portfolio, states, sample_years
        self._interpolation = build_interpolation_weights(sample_years, range(portfolio.year_count))
        self._counts_new_failures = counts_new_failures
        candidates = frozenset(states.new_events.keys() | states.odds_changes.keys())
        super().__init__(candidates, states.runtime * len(sample_years), portfolio.meter)

    def calculate_metrics(self, schedule: Schedule) -> FloatArray:
        return np.asarray(self._calculate_contributions(schedule).sum(axis=1))

    def calculate_event_metrics(
        self, schedule: Schedule, discount: FloatArray
    ) -> tuple[list[str], FloatArray]:
        """Give each event the metrics of its states, which are the first-order effect of its rate."""
        by_state = self._calculate_contributions(schedule) @ discount
        by_event = by_state @ self._states.states
        by_event[:, list(self._states.new_events.values())] = 0.0
        rest = by_state.sum(axis=1) - by_event.sum(axis=1)
        return [*self._states.events.names, ""], np.column_stack((by_event, rest))

    def _calculate_contributions(self, schedule: Schedule) -> FloatArray:
        """Return the metrics by row, state and year."""
        states, portfolio = self._states, self._states.portfolio
        weights = states.calculate_weights(schedule)
        values = np.zeros((len(portfolio.metric_keys), *weights.shape))
        additions = {index: year for index, year in schedule.items() if index in states.new_events}
        for selection, start, stop in split_into_periods(additions, portfolio.year_count):
            for year, fractions in zip(self._sample_years, self._interpolation[:, start:stop], strict=True):
                if not fractions.any():
                    continue
                intact = states.solve_states(selection, year)
                sample = intact.copy()
                for index in selection if self._counts_new_failures else ():
                    age = max(year - schedule[index], 0)
                    if probability := states.probabilities[states.new_events[index], age]:
                        sample += probability * (states.solve_states(selection - {index}, year) - intact)
                values[:, :, start:stop] += sample[:, :, None] * fractions
        return np.asarray(values * weights)
