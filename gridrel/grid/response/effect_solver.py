"""The driver of the `find_effects` kernel."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from gridrel._core import progress
from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.graphs import expand_ranges
from gridrel._core.kernels.references import create_reference
from gridrel.grid.network.roles import Role
from gridrel.grid.network.zones import SwitchGraph
from gridrel.grid.response.model import ModelArrays, ResponseModel
from gridrel.grid.response.solver.accumulator import (
    Accumulator,
    Failures,
    accumulate_outcomes,
    create_accumulator,
)
from gridrel.grid.response.solver.arrays import (
    FailureMode,
    FaultSites,
    GraphArrays,
    Outcomes,
    TransferMode,
    create_outcomes,
    create_workspace,
)
from gridrel.grid.response.solver.effects import ALL_STUCK_SWITCHES, find_effects
from gridrel.grid.response.solver.load_flow import TransferNetwork
from gridrel.grid.response.solver.transfer_check import create_transfer_check

# The initial capacities of `Outcomes`. More interruptions would exceed the processor's cache.
_INITIAL_CAPACITIES = 8192, 400_000, 8192, 4096


class Scenario(NamedTuple):
    """The powers in `arrays`, which hold for the fraction `weight` of the faults at `sites`."""

    arrays: ModelArrays
    sites: IntArray
    weight: float
    # The time steps of the load level.
    steps: IntArray


class Case(NamedTuple):
    """A view of one case of `Outcomes`."""

    site: int
    stuck: int
    stuck_probability: float
    tie_probability: float
    load: IntArray
    restoration_hours: FloatArray
    failed_ties: IntArray


class EffectSolver:
    """Runs `find_effects` on one grid, and owns the workspace and output buffers."""

    def __init__(self, arrays: ModelArrays, grid: GraphArrays | None = None) -> None:
        self.arrays, self.grid = arrays, grid or arrays.grid
        self.workspace, self._capacities = create_workspace(self.grid), np.array(_INITIAL_CAPACITIES)
        self._network: TransferNetwork | None = None
        self._is_checked = False
        self._workspace_reference = create_reference(self.workspace)
        self._allocate_outcomes()

    def __reduce__(self) -> tuple[type, tuple[ModelArrays, GraphArrays]]:
        """Copy only the inputs, since the references hold this object's addresses."""
        return EffectSolver, (self.arrays, self.grid)

    def solve_batches(
        self, site_indices: IntArray, only_stuck: int = ALL_STUCK_SWITCHES
    ) -> Iterator[Outcomes]:
        """Yield the outcomes of `site_indices` in batches. Each batch overwrites the previous one."""
        grid, sites = create_reference(self.grid), create_reference(self.arrays.sites)
        network, is_checked = self.arrays.network, self.grid.transfer == TransferMode.AC
        if network is not self._network or is_checked > self._is_checked:
            self._network, self._is_checked = network, is_checked
            self._check = create_reference(create_transfer_check(network, len(self.grid.role), is_checked))
        remaining = np.array(site_indices, np.int64)
        while len(remaining):
            progress.stop_if_cancelled()
            counts, outcomes = self._outcomes.counts, self._outcomes_reference
            counts[:] = 0
            solved_count = find_effects(
                grid, self._check, sites, remaining, only_stuck, self._workspace_reference, outcomes
            )
            if (counts > self._capacities).any():
                self._capacities = np.maximum(self._capacities, 2 * counts)
                self._allocate_outcomes()
            else:
                remaining = remaining[solved_count:]
                yield self._outcomes

    def accumulate_sites(self, accumulator: Accumulator, site_indices: IntArray) -> None:
        """Add the effects of `site_indices` to `accumulator`."""
        add_outcomes(accumulator, self.arrays, self.solve_batches(site_indices))

    def _allocate_outcomes(self) -> None:
        self._outcomes = create_outcomes(*self._capacities.tolist())
        self._outcomes_reference = create_reference(self._outcomes)


def add_outcomes(
    accumulator: Accumulator,
    arrays: ModelArrays,
    batches: Iterable[Outcomes],
    is_counted: BoolArray | None = None,
    overlap_hours: float = np.inf,
) -> None:
    """Add `batches` to `accumulator`, as `accumulate_outcomes` does. By default all loads are counted."""
    is_counted = np.ones(len(accumulator.loads), bool) if is_counted is None else is_counted
    failures, demand = create_reference(arrays.failures), create_reference(arrays.demand)
    target = create_reference(accumulator)
    for outcomes in batches:
        accumulate_outcomes(create_reference(outcomes), failures, demand, is_counted, overlap_hours, target)


def create_model_accumulator(arrays: ModelArrays) -> Accumulator:
    return create_accumulator(
        len(arrays.load_node),
        len(arrays.failures.rate_per_year),
        len(arrays.grid.role) + len(arrays.grid.stuck_groups.probability),
        len(arrays.demand.threshold_hours),
    )


def get_site_failures(failures: Failures, sites: IntArray) -> IntArray:
    """Return the concatenated failure indices of `sites`."""
    return expand_csr_rows(failures.site_indptr, sites)


def expand_csr_rows(indptr: IntArray, rows: IntArray) -> IntArray:
    """Return the concatenated entry indices of `rows`."""
    return expand_ranges(indptr[rows], indptr[rows + 1])[1]


def find_permanent_sites(arrays: ModelArrays) -> IntArray:
    return np.flatnonzero(arrays.sites.mode != FailureMode.TEMPORARY)


def merge_accumulators(accumulator: Accumulator, increment: Accumulator, weight: float = 1.0) -> None:
    for total, addend in zip(accumulator, increment, strict=True):
        total += weight * addend


def iterate_cases(batches: Iterable[Outcomes]) -> Iterator[Case]:
    for outcomes in batches:
        start = tie_start = 0
        for index, (site, stuck, stop, tie_stop) in enumerate(outcomes.case[: outcomes.counts[0]].tolist()):
            stuck_probability, tie_probability = outcomes.probability[index].tolist()
            entries = outcomes.load[start:stop], outcomes.restoration_hours[start:stop]
            yield Case(
                site,
                stuck,
                stuck_probability,
                tie_probability,
                *entries,
                outcomes.failed_tie[tie_start:tie_stop],
            )
            start, tie_start = stop, tie_stop


def get_site_nodes(sites: FaultSites, site: int) -> IntArray:
    return sites.node[sites.indptr[site] : sites.indptr[site + 1]]


def find_outage_nodes(model: ResponseModel, site: int) -> IntArray:
    """Return the nodes that stay isolated until a failure at `site` is repaired."""
    nodes = get_site_nodes(model.arrays.sites, site)
    return (
        nodes
        if model.arrays.sites.mode[site] == FailureMode.PASSIVE
        else find_section_nodes(model.graph, nodes)
    )


def find_section_nodes(graph: SwitchGraph, nodes: IntArray) -> IntArray:
    """Return `nodes` and all that no switch separates from them. A generator has its own breaker."""
    is_inside = np.zeros(graph.size, bool)
    is_inside[nodes[graph.role[nodes] != Role.GENERATOR]] = True
    reached = graph.edges[is_inside[graph.edges[:, 0]] | is_inside[graph.edges[:, 1]]].ravel()
    is_inside[:] = False
    is_inside[graph.sections[reached[graph.switch[reached] < 0]]] = True
    return np.union1d(nodes, np.flatnonzero(is_inside[graph.sections]))
