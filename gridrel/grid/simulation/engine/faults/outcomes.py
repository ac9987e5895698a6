"""The cases of the fault response as a table from which one is drawn for each sampled fault."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gridrel._core import progress
from gridrel._core.arrays import FloatArray, IntArray, build_indptr, to_int_array
from gridrel._core.graphs import expand_ranges
from gridrel.grid.response.effect_solver import Case, EffectSolver, Scenario, iterate_cases
from gridrel.grid.response.islands import Island, IslandFinder
from gridrel.grid.response.model import group_loads_by_node
from gridrel.grid.response.solver.arrays import GraphArrays

_SITES_PER_PROGRESS_STEP = 200


class Outcome(NamedTuple):
    """One way in which a fault can go."""

    probability: float
    load: IntArray
    # The time at which switching or an island restores each load. It is infinite if only the repair does.
    hours: FloatArray
    islands: Sequence[Island] = ()


def expand_csr_entries(indptr: IntArray, items: IntArray) -> tuple[IntArray, IntArray]:
    """Return, for each CSR entry of `items`, its position in `items` and its index."""
    return expand_ranges(indptr[items], indptr[items + 1])


class OutcomeTable:
    """Groups of outcomes, in CSR form. The outcomes of one group exclude each other."""

    def __init__(self, groups: Sequence[Sequence[Outcome]]) -> None:
        outcomes = [outcome for group in groups for outcome in group]
        self.group = np.repeat(np.arange(len(groups)), to_int_array([len(group) for group in groups]))
        probability = np.array([outcome.probability for outcome in outcomes], float)
        self.probability = probability / np.bincount(self.group, probability)[self.group]
        self._cumulative = np.cumsum(self.probability)
        self._group_indptr = np.searchsorted(self.group, np.arange(len(groups) + 1))
        self.indptr = build_indptr(to_int_array([len(outcome.load) for outcome in outcomes]))
        self.load = np.concatenate([to_int_array([]), *(outcome.load for outcome in outcomes)])
        self.hours = np.concatenate([np.zeros(0), *(outcome.hours for outcome in outcomes)])
        self.islands = {index: outcome.islands for index, outcome in enumerate(outcomes) if outcome.islands}

    def select_outcomes(self, groups: IntArray, variates: FloatArray) -> IntArray:
        """Return the outcome that a uniform variate selects in each of `groups`."""
        indices = np.searchsorted(self._cumulative, groups + variates)
        return np.asarray(indices.clip(self._group_indptr[groups], self._group_indptr[groups + 1] - 1))


def convert_case(case: Case, load_count: int, islands: IslandFinder | None) -> Outcome:
    """Return a copy of `case`, in which a load's time is that from which an island can supply it."""
    load, hours, is_load = case.load.copy(), case.restoration_hours.copy(), case.load < load_count
    case_islands = (
        islands.find_islands(case._replace(load=load[is_load], restoration_hours=hours[is_load]))
        if islands
        else []
    )
    for island in case_islands:
        order = np.argsort(load)
        hours[order[np.searchsorted(load[order], island.load)]] = island.start_hours
    return Outcome(case.stuck_probability * case.tie_probability, load, hours, case_islands)


class FirstOrderOutcomes:
    """The outcomes of each site at each of its load levels, in the intact grid.

    The entries from the load count on stand for `buses`, which the dispatch must know to be de-energised.
    """

    def __init__(
        self, scenarios: Sequence[Scenario], sites: IntArray, buses: IntArray, islands: IslandFinder | None
    ) -> None:
        self.scenarios, arrays = scenarios, scenarios[0].arrays
        site_count, grid = len(arrays.sites.mode), arrays.grid
        if len(buses):
            load_indptr, load = group_loads_by_node(np.append(arrays.load_node, buses), grid.upstream)
            grid = grid._replace(load_indptr=load_indptr, load=load)
        groups: dict[int, list[Outcome]] = {}
        for index, case in _solve_scenarios(scenarios, sites, grid):
            outcome = convert_case(case, len(arrays.load_node), islands)
            groups.setdefault(case.site * len(scenarios) + index, []).append(outcome)
        self._keys = to_int_array(sorted(groups))
        self.table = OutcomeTable([groups[key] for key in self._keys.tolist()])
        # By group.
        self.site, self.scenario = np.divmod(self._keys, len(scenarios))
        self.weight = np.array([scenario.weight for scenario in scenarios])[self.scenario]
        # By site.
        self.has_levels = np.bincount(self.site, minlength=site_count) > 1
        self._level_row = np.cumsum(self.has_levels) - 1
        step_count = max(scenario.steps.max() for scenario in scenarios) + 1
        self._levels = np.zeros((self.has_levels.sum(), step_count), np.min_scalar_type(len(scenarios)))
        for index, scenario in enumerate(scenarios):
            rows = self._level_row[scenario.sites[self.has_levels[scenario.sites]]]
            self._levels[np.ix_(rows, scenario.steps)] = index

    def find_groups(self, sites: IntArray, steps: IntArray) -> IntArray:
        """Return the group of a fault at each of `sites` that begins in the matching entry of `steps`."""
        keys, has_levels = sites * len(self.scenarios), self.has_levels[sites]
        keys[has_levels] += self._levels[self._level_row[sites[has_levels]], steps[has_levels]]
        return np.searchsorted(self._keys, keys)


def _solve_scenarios(
    scenarios: Sequence[Scenario], sites: IntArray, grid: GraphArrays
) -> Iterator[tuple[int, Case]]:
    """Yield each case of `sites`, after the index of its scenario."""
    selections = [scenario.sites[np.isin(scenario.sites, sites)] for scenario in scenarios]
    with progress.track_task("Faults", sum(map(len, selections))) as advance:
        for index, (scenario, selected) in enumerate(zip(scenarios, selections, strict=True)):
            solver = EffectSolver(scenario.arrays, grid)
            for start in range(0, len(selected), _SITES_PER_PROGRESS_STEP):
                batch = selected[start : start + _SITES_PER_PROGRESS_STEP]
                yield from ((index, case) for case in iterate_cases(solver.solve_batches(batch)))
                advance(len(batch))
