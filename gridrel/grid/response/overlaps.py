"""Failures during another outage, on the grid as that outage's restoration left it."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from threading import get_ident
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gridrel._core.arrays import BoolArray, FloatArray, IntArray, build_indptr
from gridrel._core.kernels.references import create_reference
from gridrel._core.units import HOURS_PER_YEAR
from gridrel.grid.network.roles import AT_SOURCE, Role
from gridrel.grid.network.switchgear import SwitchKind
from gridrel.grid.response.contraction import Submodel, contract_model, list_edges, select_sites, split_model
from gridrel.grid.response.effect_solver import (
    EffectSolver,
    add_outcomes,
    create_model_accumulator,
    find_outage_nodes,
    find_permanent_sites,
    get_site_failures,
    merge_accumulators,
)
from gridrel.grid.response.model import ModelArrays, ResponseModel, group_loads_by_node
from gridrel.grid.response.solver.accumulator import Accumulator, Metric
from gridrel.grid.response.solver.arrays import (
    NONE,
    FailureMode,
    FaultSites,
    GraphArrays,
    Outcomes,
    TransferMode,
)
from gridrel.grid.response.solver.clearing import search_supply_tree
from gridrel.grid.response.solver.supply_tree import find_trunk, rank_depth_first

# Up to this many sites every pair is solved, by whether transfers need a load flow and whether `order` is 2.
_MAX_EXHAUSTIVE_SITES = {(True, False): 40, (False, False): 150, (True, True): 200, (False, True): 600}
# The default budget for larger grids, in graph nodes visited: about half a second.
_MAX_OPERATIONS, _OPERATIONS_PER_OUTAGE, _OPERATIONS_PER_SITE, _NODES_PER_SITE = 3e7, 3e4, 15, 3
_MIN_SAMPLE_SIZE = 24
# By default, the second failures are sampled down to about this many for each outage.
_MAX_INTERACTING_SITES = 300
_NO_FAILURES = np.zeros(0, np.int64)


class Outage(NamedTuple):
    """Isolated `nodes`, for `hours` at a time: either failures of one site, or planned maintenance."""

    nodes: IntArray
    hours: float
    # The fraction of the year: by entry of `failures`, or a single value for maintenance.
    unavailability: FloatArray
    failures: IntArray = _NO_FAILURES
    name: str = ""
    # The loads that an overload interrupts throughout this outage.
    shed_loads: IntArray = _NO_FAILURES


class OverlapCases(NamedTuple):
    """The outcomes of the permanent faults that an outage can change, without and with that outage."""

    is_supplied: BoolArray
    before: list[Outcomes]
    after: list[Outcomes]


class OverlapResult(NamedTuple):
    """The change from first order. `change.total` counts a pair of failures for both of them."""

    change: Accumulator
    # By failure: the additional annual energy lost to other failures if it lasts all year.
    exposure_mwh: FloatArray
    # Rows of the failure under repair, the second failure, and the pair's SAIFI and SAIDI.
    pairs: FloatArray


def list_forced_outages(model: ResponseModel, sites: IntArray) -> list[Outage]:
    """Return an outage for each distinct repair time of each of `sites`."""
    return _add_nodes(model, _group_failures(model, sites))


def _group_failures(model: ResponseModel, sites: IntArray) -> list[Outage]:
    """Return the forced outages of `sites` without their nodes, which take longer to find."""
    _, rate, hours = failures = model.arrays.failures
    indices = get_site_failures(failures, sites)
    indices = indices[hours[indices] > 0]
    indices = indices[np.lexsort((hours[indices], model.site[indices]))]
    starts = np.flatnonzero(np.diff(model.site[indices]) | (np.diff(hours[indices]) != 0)) + 1
    unavailability = rate * hours / HOURS_PER_YEAR
    return [
        Outage(_NO_FAILURES, float(hours[members[0]]), unavailability[members], members)
        for members in np.split(indices, starts)
        if len(members)
    ]


def _add_nodes(model: ResponseModel, outages: list[Outage]) -> list[Outage]:
    return [
        outage._replace(nodes=find_outage_nodes(model, model.site[outage.failures[0]])) for outage in outages
    ]


def sample_systematically(weights: FloatArray, count: int) -> tuple[IntArray, FloatArray]:
    """Select about `count` indices in proportion to `weights`, each with its inclusion probability."""
    if len(weights) <= count:
        return np.arange(len(weights)), np.ones(len(weights))
    descending = np.sort(weights)[::-1]
    # Entry i is the factor if the i largest weights are included with certainty.
    factors = (count - np.arange(count)) / np.cumsum(descending[::-1])[::-1][:count]
    probability = np.minimum(weights * factors[np.argmax(factors * descending[:count] <= 1)], 1.0)
    selected = np.flatnonzero(np.diff(np.floor(np.cumsum(probability) + 0.5), prepend=0))
    return selected, probability[selected]


class OverlapSolver:
    """Solves failures during an outage.

    Unless `is_exhaustive`, it solves only those that share a tie or the meshed grid with the outage.
    Transfers after the second failure are then unlimited, unless `order` is 2.
    """

    def __init__(self, model: ResponseModel) -> None:
        arrays, graph, self._order = model.arrays, model.graph, model.options.order
        self.arrays, self.owner, self._edges = arrays, model.owner, graph.edges
        self._is_meshed = np.isin(graph.sections, graph.sections[graph.is_meshed])
        self._sites, self._transfer = find_permanent_sites(arrays), arrays.grid.transfer
        is_plain = np.append(graph.switchgear.kind == SwitchKind.PLAIN, True)[graph.switch]
        self._closed_role = np.where(is_plain, Role.SWITCH, Role.PROTECTIVE)
        max_sites = _MAX_EXHAUSTIVE_SITES[self._transfer == TransferMode.AC, self._order == 2]
        self.is_exhaustive = len(self._sites) <= max_sites
        if not self.is_exhaustive and self._order != 2:
            self._transfer = min(self._transfer, int(TransferMode.UNLIMITED))
        # By failure: a factor on its rate as the second failure, which makes up for those not sampled.
        self.factors = np.ones(len(self.owner))
        self._solvers: dict[int, EffectSolver] = {}
        self._intact_outcomes: tuple[IntArray, list[Outcomes]] = _NO_FAILURES, []

    def select_outages(self, model: ResponseModel) -> tuple[list[Outage], bool]:
        """Return the forced outages to solve, and whether they are a weighted sample of the relevant ones."""
        if self.is_exhaustive:
            return list_forced_outages(model, self._sites), False
        sites, graph = self.arrays.sites, model.graph
        is_meshed = self._is_meshed & (graph.role != Role.GENERATOR)
        is_relevant = np.logical_or.reduceat(is_meshed[sites.node], sites.indptr[:-1])
        is_relevant |= np.diff(self._site_links[:, :-1].indptr) > 0
        outages = _group_failures(model, self._sites[is_relevant[self._sites]])
        if self._order == 2 or not outages:
            return _add_nodes(model, outages), False
        site_count = min(self._count_interacting_sites(), _MAX_INTERACTING_SITES)
        # A fault visits about the part of the grid that holds the sites with which it interacts.
        operations = site_count**2 * _NODES_PER_SITE + _OPERATIONS_PER_SITE * len(outages)
        count = max(int(_MAX_OPERATIONS / (operations + _OPERATIONS_PER_OUTAGE)), _MIN_SAMPLE_SIZE)
        selected, probability = sample_systematically(
            np.array([outage.unavailability.sum() for outage in outages]), count
        )
        sample = [
            outages[index]._replace(unavailability=outages[index].unavailability / inclusion)
            for index, inclusion in zip(selected.tolist(), probability.tolist(), strict=True)
        ]
        return _add_nodes(model, sample), len(sample) < len(outages)

    def contract(self, outages: Sequence[Outage]) -> OverlapProblem:
        """Return `outages`, which are all forced or all planned, on the smallest model that solves them."""
        arrays, factors = self.arrays, np.ones(len(self.arrays.sites.mode))
        site_of_failure = np.repeat(np.arange(len(factors)), np.diff(arrays.failures.site_indptr))
        sites = self._sites if self.is_exhaustive else np.flatnonzero(np.diff(self._site_links.indptr))
        nodes, failures, shed_loads = (
            np.concatenate([_NO_FAILURES, *(getattr(outage, key) for outage in outages)])
            for key in ("nodes", "failures", "shed_loads")
        )
        is_sampled = len(failures) and self._order != 2 and not self.is_exhaustive
        if is_sampled and (fraction := _MAX_INTERACTING_SITES / self._count_interacting_sites()) < 1:
            rank = rank_depth_first(arrays.grid.upstream)[arrays.sites.node[arrays.sites.indptr[sites]]]
            sites = sites[np.argsort(rank, kind="stable")]
            rates = np.add.reduceat(arrays.failures.rate_per_year, arrays.failures.site_indptr[:-1])[sites]
            selected, probability = sample_systematically(rates, int(fraction * len(sites)))
            sites = sites[selected]
            factors[sites] = 1 / probability
        model = contract_model(
            select_sites(arrays, np.union1d(sites, site_of_failure[failures])), nodes, shed_loads
        )
        solver, kept = copy(self), model.nodes[: len(model.arrays.grid.role)]
        solver.arrays, solver.owner = model.arrays, self.owner[model.failures]
        solver._edges, solver._solvers = list_edges(model.arrays.grid), {}
        solver._intact_outcomes = _NO_FAILURES, []
        solver._is_meshed, solver._closed_role = self._is_meshed[kept], self._closed_role[kept]
        solver._sites, solver.factors = (
            np.searchsorted(model.sites, np.sort(sites)),
            factors[site_of_failure[model.failures]],
        )
        if not self.is_exhaustive:
            solver._site_links = self._site_links[np.sort(sites)][:, np.append(kept, len(self._is_meshed))]
        outages = [
            outage._replace(
                nodes=model.map_nodes(outage.nodes),
                failures=np.searchsorted(model.failures, outage.failures),
                shed_loads=model.load_group[outage.shed_loads],
            )
            for outage in outages
        ]
        return OverlapProblem(solver, model, outages)

    def solve_during_outage(self, outage: Outage) -> OverlapCases:
        """Return the cases of `outage`. This solver must come from `contract`."""
        grid, in_area = self._restore_grid(outage)
        sites = self._sites
        is_meshed = self._is_meshed[outage.nodes].any()
        # With load flows, an outage in the mesh can limit any transfer.
        if not self.is_exhaustive and not (is_meshed and self._transfer == TransferMode.AC):
            sites = sites[self._site_links @ np.append(in_area, float(is_meshed)) > 0]
        is_supplied = np.zeros(len(self.arrays.load_node), bool)
        is_supplied[grid.load] = True
        is_supplied[outage.shed_loads] = False
        # Consecutive outages mostly interact with the same sites.
        known_sites, before = self._intact_outcomes
        if not np.array_equal(sites, known_sites):
            intact = self._get_solver(self.arrays, self.arrays.grid._replace(transfer=self._transfer))
            before = list(map(_copy_outcomes, intact.solve_batches(sites)))
            self._intact_outcomes = sites, before
        after = list(map(_copy_outcomes, EffectSolver(self.arrays, grid).solve_batches(sites)))
        return OverlapCases(is_supplied, before, after)

    def find_unsupplied_loads(self, outage: Outage) -> IntArray:
        return np.setdiff1d(self.arrays.grid.load, self.restore_grid(outage).load)

    def find_closed_ties(self, outage: Outage) -> IntArray:
        return np.flatnonzero(
            (self.arrays.grid.role == Role.TIE) & (self.restore_grid(outage).role < Role.TIE)
        )

    def restore_grid(self, outage: Outage) -> GraphArrays:
        """Return the grid as restored around `outage`."""
        return self._restore_grid(outage)[0]

    def find_site_ties(self) -> csr_array:
        """Return a matrix by site and node that marks the ties next to the area that a fault de-energises."""
        return self._site_links[:, :-1]

    def __getstate__(self) -> dict[str, Any]:
        """Omit the solvers, whose addresses are valid in this process only."""
        return vars(self) | {"_solvers": {}}

    def _get_solver(self, arrays: ModelArrays, grid: GraphArrays) -> EffectSolver:
        """Return this thread's solver, set to `arrays` and `grid`, with the intact grid's supplied nodes."""
        if (thread := get_ident()) not in self._solvers:
            self._solvers[thread] = EffectSolver(arrays, grid)
        solver = self._solvers[thread]
        solver.arrays, solver.grid = arrays, grid
        return solver

    def _restore_grid(self, outage: Outage) -> tuple[GraphArrays, BoolArray]:
        """Return the grid as restored around `outage`, and a mask of the nodes that it de-energises."""
        arrays, intact = self.arrays, self.arrays.grid
        sites = FaultSites(
            np.array([0, len(outage.nodes)]), outage.nodes, np.array([int(FailureMode.PASSIVE)])
        )
        solver = self._get_solver(
            arrays._replace(sites=sites),
            intact._replace(fail_probability=np.zeros(len(intact.role)), horizon_hours=float(outage.hours)),
        )
        next(solver.solve_batches(np.zeros(1, np.int64)))
        is_live, role = solver.workspace.is_live, intact.role.copy()
        if (is_closed := is_live & (role == Role.TIE)).any():
            # These switches limit a partial transfer.
            is_opened = np.zeros(len(role), bool)
            is_opened[self._edges[is_live[self._edges[:, 0]] | is_live[self._edges[:, 1]]]] = True
            role[is_opened & ~is_live & ((role == Role.SWITCH) | (role == Role.PROTECTIVE))] = Role.TIE
            role[is_closed] = self._closed_role[is_closed]
        role[outage.nodes] = Role.ABSENT
        grid, load_node = (
            intact._replace(role=role, upstream=np.empty_like(role)),
            np.full_like(arrays.load_node, NONE),
        )
        search_supply_tree(create_reference(grid), np.empty(len(role) + 1, np.int64))
        load_node[intact.load] = arrays.load_node[intact.load]
        load_indptr, load = group_loads_by_node(load_node, grid.upstream)
        grid = grid._replace(load_indptr=load_indptr, load=load, transfer=self._transfer)
        return grid, solver.workspace.in_area.copy()

    def _count_interacting_sites(self) -> float:
        """Return the mean, over the sites with a link, of the most sites that share one link with it."""
        links = self._site_links
        counts = (links * links.sum(axis=0)).max(axis=1).data
        return float(counts.mean()) if len(counts) else 1.0

    @cached_property
    def _site_links(self) -> csr_array:
        """By site and node, the ties next to a fault's area. A last column marks areas with a meshed node."""
        grid, size = self.arrays.grid, len(self.arrays.grid.role)
        is_tie = (grid.role == Role.TIE) & (grid.transfer != TransferMode.NONE)
        arrays = self.arrays._replace(grid=grid._replace(transfer=int(TransferMode.NONE), horizon_hours=0.0))
        keys, ties, meshed = [_NO_FAILURES], np.flatnonzero(is_tie), np.flatnonzero(self._is_meshed)
        for part in split_model(arrays, self._sites):
            column = np.full(len(part.arrays.grid.role), NONE)
            column[part.map_nodes(meshed)], column[part.map_nodes(ties)] = size, ties
            # The kernel lists the loads in the area, so the links are passed to it as loads.
            probe = part.arrays.grid._replace(
                load_indptr=build_indptr((column != NONE).astype(np.int64)), load=column[column != NONE]
            )
            for outcomes in EffectSolver(part.arrays, probe).solve_batches(part.selected):
                site, _, stop, _ = outcomes.case[: outcomes.counts[0]].T
                site = part.sites[np.repeat(site, np.diff(stop, prepend=0))]
                keys.append(np.unique(site * (size + 1) + outcomes.load[: len(site)]))
        indices = np.divmod(np.concatenate(keys), size + 1)
        return csr_array((np.ones(len(indices[0])), indices), shape=(len(arrays.sites.mode), size + 1))


class OverlapProblem(NamedTuple):
    """`outages` and their `solver`, both in the indices of `model`."""

    solver: OverlapSolver
    model: Submodel
    outages: list[Outage]


def bound_overlap_change(model: ResponseModel, max_stuck_probability: float) -> FloatArray:
    """Return, by load, upper bounds on what overlaps change its interruptions and hours, without overloads.

    Feeders interact only through ties and the sources' protection zones. A dead end interacts only if its
    device is stuck. The overlap r s / (r + s) of two repair times is at most sqrt(r s) / 2.
    """
    graph, arrays, zones = model.graph, model.arrays, model.graph.protection_zones
    is_common = np.isin(zones, zones[graph.upstream == AT_SOURCE])
    label = np.where(is_common, graph.size, graph.label_components(~is_common))
    is_trunk = np.isin(zones, zones[find_trunk(graph.edges, graph.role, graph.upstream)])
    is_trunk[graph.edges[is_trunk[graph.edges].any(axis=1)]] = True
    is_permanent, cause_count = model.mode != FailureMode.TEMPORARY, len(model.causes)
    owner, rate, hours = (column[is_permanent] for column in (model.owner, *arrays.failures[1:]))
    group = np.append(label, np.full(cause_count, graph.size))[owner]
    is_relevant = np.append(is_trunk, np.ones(cause_count, bool))[owner]

    def multiply_sums(weights: FloatArray) -> FloatArray:
        """Return both products by group. The last group, the common one, interacts with all."""
        sums = np.array(
            [np.bincount(group, weights * hours**power, graph.size + 1) for power in (1, 0, 1.5, 0.5)]
        )
        sums = np.column_stack((sums[:, :-1] + sums[:, -1:], sums.sum(axis=1)))
        return np.column_stack((sums[0] * sums[1], sums[2] * sums[3] / 2)) / HOURS_PER_YEAR

    stuck = max_stuck_probability * multiply_sums(rate)[np.unique(group[group < graph.size])].sum(axis=0)
    return np.asarray(multiply_sums(rate * is_relevant)[label[arrays.load_node]] + stuck)


def _copy_outcomes(outcomes: Outcomes) -> Outcomes:
    """Return a copy of the used part of `outcomes`, without rejected transfers."""
    cases, interruptions, failed_ties, _ = outcomes.counts.tolist()
    lengths = (4, cases, cases, interruptions, interruptions, failed_ties, 0, 0, 2)
    return Outcomes._make(column[:length].copy() for column, length in zip(outcomes, lengths, strict=True))


def evaluate_overlaps(solver: OverlapSolver, outages: Sequence[Outage]) -> OverlapResult:
    """Return the change that `outages` make. Each failure of a pair contributes half of it."""
    arrays, owner = solver.arrays, solver.owner
    change, exposure, pairs = create_model_accumulator(arrays), np.zeros(len(owner)), [np.zeros((0, 4))]

    def calculate_difference(cases: OverlapCases, factors: FloatArray | float, hours: float) -> Accumulator:
        """Return the change in the metrics. Both sides are shortened, so equal outcomes cancel."""
        rates = arrays.failures.rate_per_year * factors * solver.factors
        state = arrays._replace(failures=arrays.failures._replace(rate_per_year=rates))
        before, after = create_model_accumulator(arrays), create_model_accumulator(arrays)
        add_outcomes(before, state, cases.before, cases.is_supplied, hours)
        add_outcomes(after, state, cases.after, cases.is_supplied, hours)
        merge_accumulators(after, before, -1.0)
        after.cleared[:], after.unrestored_mw[:] = 0.0, 0.0
        return after

    for outage in outages:
        cases = solver.solve_during_outage(outage)
        if not len(outage.failures):
            merge_accumulators(change, calculate_difference(cases, outage.unavailability[0], outage.hours))
            continue
        # By failure of the outage and second failure. A component does not fail during its own repair.
        is_other = owner[outage.failures, None] != owner
        weights = outage.unavailability[:, None] * is_other
        factors = weights.sum(axis=0)
        difference, fractions = (
            calculate_difference(cases, factors, outage.hours),
            weights / np.maximum(factors, 1e-300),
        )
        first, second = np.nonzero(is_other & difference.total[:, :2].any(axis=1))
        values = fractions[first, second, None] * difference.total[second, :2]
        pairs.append(np.column_stack((outage.failures[first], second, values)))
        difference.ideal[:] /= 2
        difference.total[outage.failures] += fractions @ difference.total
        difference.ideal[outage.failures] += fractions @ difference.ideal
        merge_accumulators(change, difference)
        exposure[outage.failures] = (
            is_other @ calculate_difference(cases, 1.0, np.inf).total[:, Metric.ENERGY_MWH]
        )
    return OverlapResult(change, exposure, np.concatenate(pairs))
