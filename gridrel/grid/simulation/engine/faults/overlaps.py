"""Faults that meet the grid as it was restored around other outages.

A fault is solved on the grid without the planned outages and the earlier faults that interact with it, and
again whenever one of those begins or ends. The loads that are off at any time are then the union over the
faults in progress. Outages are identified by sites. Those of planned outages follow the response's own.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from gridrel._core import progress
from gridrel._core.arrays import BoolArray, FloatArray, IntArray, to_int_array
from gridrel.grid.network.roles import UNSUPPLIED, Role
from gridrel.grid.network.zones import build_supply_tree
from gridrel.grid.response.effect_solver import (
    EffectSolver,
    find_outage_nodes,
    find_section_nodes,
    iterate_cases,
)
from gridrel.grid.response.overlaps import Outage, OverlapSolver
from gridrel.grid.response.solver.arrays import GraphArrays
from gridrel.grid.simulation.engine.faults.model import FaultModel
from gridrel.grid.simulation.engine.faults.outcomes import Outcome, convert_case

# Sites in ascending order.
type Sites = tuple[int, ...]

# Without ties, the dispatch finds the loads that outages in a mesh disconnect together. In a larger mesh than
# this it does so alone, and stuck breakers are those of the intact grid.
_MAX_MESHED_SITES = 30
_MAX_CACHED_RESULTS = 50_000


class OverlapFinder:
    """Finds the faults that interact, and solves them."""

    def __init__(self, model: FaultModel, planned_nodes: Sequence[IntArray]) -> None:
        response, graph = model.response, model.response.graph
        self._model, self._solver, sites = model, OverlapSolver(response), response.arrays.sites
        self.site_count = len(sites.mode)
        self._planned_nodes = [find_section_nodes(graph, nodes) for nodes in planned_nodes]
        self._ties = self._solver.find_site_ties()
        is_meshed = np.isin(graph.protection_zones, graph.protection_zones[graph.is_meshed])
        owner_site = np.repeat(np.arange(self.site_count), np.diff(sites.indptr))
        self._is_meshed = np.bincount(owner_site, is_meshed[sites.node], self.site_count) > 0
        is_large = self._is_meshed[model.sites].sum() > _MAX_MESHED_SITES
        if model.scope.has_dispatch and is_large and not self._ties.nnz:
            self._is_meshed[:] = False
        self._has_ties = np.diff(self._ties.indptr) > 0
        is_relevant = [
            bool(self._ties.nnz or (self._is_meshed.any() and is_meshed[nodes].any()))
            for nodes in self._planned_nodes
        ]
        self._can_interact = np.append(self._is_meshed | self._has_ties, np.array(is_relevant, bool))
        self._outcomes: dict[tuple[Sites, int, int], list[Outcome]] = {}
        self._cut_off_loads: dict[Sites, IntArray] = {}

    def find_segments(
        self, row: IntArray, site: IntArray, start: FloatArray, end: FloatArray
    ) -> Iterator[tuple[int, float, float, Sites]]:
        """Yield each fault that meets other outages, once for each interval in which those are constant.

        The arrays list outages in the order of their years and starts. Each result has the fault's index, the
        interval, and the sites of the other outages.
        """
        earlier = defaultdict(list)
        for fault, other in zip(*self._find_pairs(row, site, start, end), strict=True):
            earlier[fault].append(other)
        for fault, direct in earlier.items():
            others, pending = set(direct), list(direct)
            while pending:
                added = [other for other in earlier.get(pending.pop(), ()) if other not in others]
                others.update(added)
                pending += added
            spans = [(int(site[other]), start[other], end[other]) for other in others]
            changes = {time for _, *times in spans for time in times if start[fault] < time < end[fault]}
            for first, last in pairwise([start[fault], *sorted(changes), end[fault]]):
                active = {other for other, begin, stop in spans if begin <= first < stop}
                yield fault, first, last, tuple(sorted(active))

    def _find_pairs(
        self, row: IntArray, site: IntArray, start: FloatArray, end: FloatArray
    ) -> tuple[list[int], list[int]]:
        """Return the faults, and for each an earlier fault or a planned outage with which it interacts."""
        candidates = np.flatnonzero(self._can_interact[site])
        offset = row[candidates] * (end.max(initial=0.0) + 1)
        stop = np.searchsorted(offset + start[candidates].clip(min=0), offset + end[candidates])
        counts = (stop - np.arange(len(candidates)) - 1).clip(min=0)
        first = np.repeat(np.arange(len(candidates)), counts)
        second = first + 1 + np.arange(len(first)) - (np.cumsum(counts) - counts)[first]
        other, fault = candidates[first], candidates[second]
        is_swapped = site[fault] >= self.site_count
        other, fault = np.where(is_swapped, fault, other), np.where(is_swapped, other, fault)
        other, fault = (indices[site[fault] < self.site_count] for indices in (other, fault))
        interacts = site[other] >= self.site_count
        interacts[~interacts] = self._interact(site[fault[~interacts]], site[other[~interacts]])
        return fault[interacts].tolist(), other[interacts].tolist()

    def _interact(self, first: IntArray, second: IntArray) -> BoolArray:
        """Return, by pair of sites, whether both are in the meshed grid or next to one tie."""
        shares_tie = np.diff(self._ties[first].multiply(self._ties[second]).tocsr().indptr) > 0
        return np.asarray(shares_tie | (self._is_meshed[first] & self._is_meshed[second]))

    def solve_fault(self, others: Sites, site: int, scenario: int) -> list[Outcome]:
        """Return the outcomes of a fault at `site` during `others`, at the load level `scenario`."""
        if (outcomes := self._outcomes.get((others, site, scenario))) is None:
            progress.stop_if_cancelled()
            arrays = self._model.outcomes.scenarios[scenario].arrays
            solver = EffectSolver(arrays, self._restore_grid(others) if others else None)
            outcomes = [
                convert_case(case, len(arrays.load_node), self._model.islands)
                for case in iterate_cases(solver.solve_batches(to_int_array([site])))
            ]
            if len(self._outcomes) < _MAX_CACHED_RESULTS:
                self._outcomes[others, site, scenario] = outcomes
        return outcomes

    def find_unsupplied_loads(self, sites: Sites) -> IntArray:
        """Return the loads that no tie supplies while `sites` are isolated."""
        return np.setdiff1d(self._model.response.arrays.grid.load, self._restore_grid(sites).load)

    def find_cut_off_loads(self, sites: Sites) -> IntArray:
        """Return the loads that lose their normal supply while `sites` are isolated."""
        if (loads := self._cut_off_loads.get(sites)) is None:
            response = self._model.response
            role, supplied = response.graph.role.copy(), response.arrays.grid.load
            role[self._find_nodes(sites)] = Role.ABSENT
            upstream = build_supply_tree(response.graph.edges, role)[0]
            loads = supplied[upstream[response.arrays.load_node[supplied]] == UNSUPPLIED]
            if len(self._cut_off_loads) < _MAX_CACHED_RESULTS:
                self._cut_off_loads[sites] = loads
        return loads

    def _restore_grid(self, sites: Sites) -> GraphArrays:
        grid = self._solver.restore_grid(Outage(self._find_nodes(sites), np.inf, np.zeros(0)))
        return grid._replace(transfer=self._model.response.arrays.grid.transfer)

    def _find_nodes(self, sites: Sites) -> IntArray:
        parts = [
            find_outage_nodes(self._model.response, site)
            if site < self.site_count
            else self._planned_nodes[site - self.site_count]
            for site in sites
        ]
        return np.unique(np.concatenate(parts))
