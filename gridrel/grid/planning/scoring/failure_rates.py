"""The rate of each failure in each year, and how candidates change the rates and repair times."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridrel._core.arrays import FloatArray, IntArray, build_indptr, to_int_array
from gridrel.grid.candidate import ASSET_KINDS
from gridrel.grid.case import GridCase
from gridrel.grid.outages.events import Events
from gridrel.grid.planning.build import build_candidates
from gridrel.grid.planning.scoring.full_run import Portfolio
from gridrel.grid.planning.scoring.horizon import age_events, get_element_key, list_event_sets
from gridrel.grid.response.model import ResponseModel
from gridrel.grid.response.solver.accumulator import Failures
from gridrel.grid.response.solver.arrays import FailureMode


class RateChange(NamedTuple):
    """What one candidate changes. The arrays are by each of `failures`."""

    failures: IntArray
    # By year; or by age, if `is_dated`. None for a spare.
    rates: FloatArray | None
    repair_hours: FloatArray
    is_dated: bool


class FailureRates:
    """The failures of a model, with one row for each repair time that candidates can give them."""

    def __init__(
        self, portfolio: Portfolio, case: GridCase, model: ResponseModel, new_nodes: Mapping[int, IntArray]
    ) -> None:
        """`case` is the case of `model` in year 0, and `new_nodes` has the nodes that each device adds."""
        self._portfolio, self._model, failures = portfolio, model, model.arrays.failures
        self.failures, self.modes = failures, model.mode
        self.event_names = np.array(list(map(model.get_owner_name, model.owner.tolist())), object)
        self.rates = self._read_events(case.events)[0]
        self.changes = dict(self._generate_asset_changes())
        # A beta factor passes a member's change on to its group, and an upgrade may change a switch's rate.
        self.is_exact = not (self.changes and case.events.ungrouped) and all(
            np.isnan([candidate.failure_rate_per_year, candidate.repair_hours]).all()
            for candidate in portfolio.candidates
            if candidate.kind == "remote" and candidate.element == "switch"
        )
        for index, nodes in new_nodes.items() if portfolio.has_ageing else ():
            new_failures = np.flatnonzero(np.isin(model.owner, nodes))
            candidate = portfolio.candidates[index]
            is_existing_line = candidate.kind == "tie" and candidate.row is not None
            if np.ptp(self.rates[new_failures], axis=1).any() and not is_existing_line:
                self.changes[index] = RateChange(
                    new_failures, self.rates[new_failures], failures.repair_hours[new_failures], True
                )
        repair_hours = [[hours] for hours in failures.repair_hours.tolist()]
        for change in self.changes.values():
            for failure, hours in zip(change.failures.tolist(), change.repair_hours.tolist(), strict=True):
                if hours not in repair_hours[failure]:
                    repair_hours[failure].append(hours)
        # Failure f has the rows `row_indptr[f] : row_indptr[f + 1]`. The first has today's repair time.
        self.row_indptr = build_indptr(to_int_array(list(map(len, repair_hours))))
        self.unit_failures = Failures(
            site_indptr=self.row_indptr[failures.site_indptr],
            rate_per_year=np.ones(self.row_indptr[-1]),
            repair_hours=np.array([hours for variants in repair_hours for hours in variants], float),
        )

    def find_rows(self, failures: IntArray, repair_hours: FloatArray) -> IntArray:
        """Return the row of each of `failures` that has its `repair_hours`."""
        rows = self.row_indptr[failures]
        while (is_different := self.unit_failures.repair_hours[rows] != repair_hours).any():
            rows += is_different
        return rows

    def _generate_asset_changes(self) -> Iterator[tuple[int, RateChange]]:
        portfolio, failures_by_key = self._portfolio, defaultdict(list)
        for failure, name in enumerate(self.event_names.tolist()):
            failures_by_key[get_element_key(name)].append(failure)
        for indices, events in generate_asset_layers(portfolio):
            all_rates, all_hours = self._read_events(events)
            for index in indices:
                candidate = portfolio.candidates[index]
                failures = to_int_array(failures_by_key[candidate.element_key])
                rates = all_rates[failures]
                is_dated = portfolio.is_installed_new(index) and bool(np.ptp(rates, axis=1).any())
                is_renewal = candidate.kind == "renewal"
                yield (
                    index,
                    RateChange(failures, rates if is_renewal else None, all_hours[failures], is_dated),
                )

    def _read_events(self, events: Events) -> tuple[FloatArray, FloatArray]:
        """Return the rates of all failures by year, and their repair times, as `events` have them."""
        portfolio, defaults = self._portfolio, self._model.arrays.failures
        mode = self._model.mode
        event = find_events(events, self.event_names.tolist())
        columns = []
        for year in range(portfolio.year_count if portfolio.has_ageing else 1):
            by_mode = np.hstack(
                [
                    [item.active_rate_per_year, item.passive_rate_per_year, item.temporary_rate_per_year]
                    for item in list_event_sets(age_events(events, year))
                ]
            )
            columns.append(np.where(event >= 0, by_mode[mode, event], defaults.rate_per_year))
        hours = np.concatenate([item.repair_hours for item in list_event_sets(events)])[event]
        has_hours = (event >= 0) & (mode != FailureMode.TEMPORARY) & ~np.isnan(hours)
        return (
            np.broadcast_to(np.transpose(columns), (len(mode), portfolio.year_count)),
            np.where(has_hours, hours, defaults.repair_hours),
        )


def generate_asset_layers(portfolio: Portfolio) -> Iterator[tuple[list[int], Events]]:
    """Yield all renewals and spares in sets that concern different assets, with the events after each set."""
    for kind in ASSET_KINDS:
        alternatives = defaultdict(list)
        for index in sorted(portfolio.select_indices(kind)):
            alternatives[portfolio.candidates[index].element_key].append(index)
        for layer in zip_longest(*alternatives.values()):
            indices = [index for index in layer if index is not None]
            candidates = [portfolio.candidates[index] for index in indices]
            yield indices, build_candidates(portfolio.case, candidates).case.events


def find_events(events: Events, names: Sequence[str]) -> IntArray:
    """Return the index of each of `names` among the concatenated event sets, or -1.

    A switch of a parallel circuit has the event of its row.
    """
    index = pd.Index([name for event_set in list_event_sets(events) for name in event_set.names])
    positions = index.get_indexer(pd.Index(names, object))
    return np.where(
        positions >= 0, positions, index.get_indexer(pd.Index(list(map(get_element_key, names)), object))
    )
