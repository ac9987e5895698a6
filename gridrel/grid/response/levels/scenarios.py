"""The load levels at which each fault's transfers are solved."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import csr_array

from gridrel._core import progress
from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel.grid.network.roles import Role
from gridrel.grid.response.contraction import (
    Submodel,
    contract_model,
    estimate_node_areas,
    list_edges,
    select_sites,
    split_model,
)
from gridrel.grid.response.effect_solver import (
    EffectSolver,
    Scenario,
    add_outcomes,
    create_model_accumulator,
    expand_csr_rows,
    get_site_failures,
)
from gridrel.grid.response.feeder_chains import remove_transfer_limits
from gridrel.grid.response.levels.diverse_levels import (
    MAX_TRIMMED_ERROR,
    Measure,
    has_diverse_series,
    measure_peak,
)
from gridrel.grid.response.levels.selection import add_floor, scatter_rows, select_levels
from gridrel.grid.response.load_levels import LoadLevel, OperatingPoint, group_secondary_grids
from gridrel.grid.response.model import ModelArrays, ResponseModel
from gridrel.grid.response.network import OperatingPointSolver
from gridrel.grid.response.solver.accumulator import Accumulator, Metric
from gridrel.grid.response.solver.arrays import Outcomes, TransferMode
from gridrel.grid.response.solver.load_flow import TransferNetwork

# A smaller excess than this fraction of a load's outage hours is rounding error.
_ROUNDING = 1e-9
# The transfers of a fault that de-energises more nodes are slow at a limit, so `diverse_levels` applies.
_MAX_SMALL_AREA = 1000


def select_scenarios(model: ResponseModel) -> list[Scenario]:
    """Return scenarios whose weights sum to 1 for each site. Only transfers near a limit need several."""
    arrays = model.arrays
    root = group_secondary_grids(model.series, model.case, model.rated_network.root_bus).root
    sites = np.arange(len(arrays.sites.mode))
    if arrays.grid.transfer != TransferMode.AC or not len(sites) or root.is_constant:
        return [Scenario(arrays, sites, 1.0, root.steps)]
    solver = OperatingPointSolver(model.rated_network, model.case, model.graph, model.series)
    networks = {root.mean.load_mw.tobytes() + root.mean.unit_mw.tobytes(): arrays.network}

    def get_network(point: OperatingPoint) -> TransferNetwork:
        progress.stop_if_cancelled()
        if (key := point.load_mw.tobytes() + point.unit_mw.tobytes()) not in networks:
            networks[key] = solver.create_network(point)
        return networks[key]

    def create_scenario(level: LoadLevel, level_sites: IntArray) -> Scenario:
        demand = arrays.demand._replace(p_mw=level.demand_mw)
        state = arrays._replace(network=get_network(level.mean), demand=demand)
        return Scenario(state, level_sites, level.weight, level.steps)

    unlimited = _accumulate_sites(remove_transfer_limits(arrays), sites)
    base, minimum = add_floor(unlimited.loads[:, Metric.HOURS]), _sum_site_hours(arrays, unlimited)

    def create_measure(selected: IntArray) -> Measure:
        return _TransferMeasure(contract_model(select_sites(arrays, selected)), get_network).measure_excess

    def screen_sites(point: OperatingPoint, selected: IntArray) -> csr_array:
        """Return the excess of the sites `selected`, of which few have one."""
        accumulator = _accumulate_sites(arrays._replace(network=get_network(point)), selected)
        rows = np.flatnonzero((_sum_site_hours(arrays, accumulator) > (1 + _ROUNDING) * minimum)[selected])
        if not len(rows):
            return csr_array((len(selected), len(base)))
        return scatter_rows(create_measure(selected[rows])(point, np.arange(len(rows))), rows, len(selected))

    is_diverse = _estimate_transfer_areas(arrays) > _MAX_SMALL_AREA
    # In a large mesh, each transfer needs a load flow of the whole grid.
    is_in_mesh = np.isin(model.graph.protection_zones, model.graph.protection_zones[model.graph.is_meshed])
    is_in_mesh = is_in_mesh[arrays.sites.node[arrays.sites.indptr[:-1]]] & (
        model.graph.is_meshed.sum() > _MAX_SMALL_AREA
    )
    is_diverse |= is_in_mesh
    is_diverse &= is_diverse.any() and has_diverse_series(root)
    failures = arrays.failures
    hours = failures.rate_per_year * np.nan_to_num(failures.repair_hours, posinf=0.0)
    errors = np.add.reduceat(hours, failures.site_indptr[:-1]) / base[arrays.grid.load].min()
    errors[is_in_mesh] = errors[is_in_mesh].clip(max=MAX_TRIMMED_ERROR)
    errors[~is_diverse] = np.inf
    excess = measure_peak(root, sites, errors, screen_sites)
    if not len(limited := np.flatnonzero(np.diff(excess.indptr))):
        return [create_scenario(root, sites)]
    measure = create_measure(limited)
    selection = select_levels(root, base, excess[limited], measure, is_diverse[limited])
    # A fault that meets no limit at the mean of any level needs only the root.
    is_split = np.diff(measure(root.mean, np.arange(len(limited))).indptr) > 0
    with progress.track_task("Load levels", len(selection.limited)) as advance:
        _mark_limited_items(list(selection.limited.items()), measure, is_split, advance)
    levels = {root: [np.setdiff1d(sites, limited[is_split])]}
    for level, items in (*selection.limited.items(), *selection.unlimited.items()):
        levels.setdefault(level, []).append(limited[items[is_split[items]]])
    merged = {level: np.sort(np.concatenate(parts)) for level, parts in levels.items()}
    return [create_scenario(level, level_sites) for level, level_sites in merged.items() if len(level_sites)]


def calculate_unlimited_metrics(arrays: ModelArrays) -> FloatArray:
    """Return each load's first-order `Metric` at unit demand, with no transfer limit and no stuck switch."""
    grid, groups = arrays.grid, arrays.grid.stuck_groups
    groups = groups._replace(
        entry_indptr=np.zeros_like(groups.entry_indptr),
        entry_near=groups.entry_near[:0],
        entry_group=groups.entry_group[:0],
    )
    grid = grid._replace(
        fail_probability=grid.fail_probability * (grid.role == Role.TIE), stuck_groups=groups
    )
    arrays = arrays._replace(grid=grid)
    return _accumulate_sites(remove_transfer_limits(arrays), np.arange(len(arrays.sites.mode))).loads


def _mark_limited_items(
    levels: list[tuple[LoadLevel, IntArray]],
    measure: Measure,
    is_limited: BoolArray,
    advance: progress.Advance,
) -> None:
    """Set `is_limited` for the items with an excess at the mean of one of their `levels`.

    One point that bounds all those means clears most items.
    """
    items = np.unique(np.concatenate([np.zeros(0, np.int64), *(items for _, items in levels)]))
    if len(items := items[~is_limited[items]]):
        load_mw, unit_mw = zip(*(level.mean for level, _ in levels), strict=True)
        bound = OperatingPoint(np.max(load_mw, axis=0), np.min(unit_mw, axis=0))
        items = items[np.diff(measure(bound, items).indptr) > 0]
    if len(levels) == 1 or not len(items):
        is_limited[items] = True
        advance(len(levels))
        return
    remaining = [(level, np.intersect1d(level_items, items)) for level, level_items in levels]
    remaining = [(level, level_items) for level, level_items in remaining if len(level_items)]
    advance(len(levels) - len(remaining))
    for half in (remaining[: len(remaining) // 2], remaining[len(remaining) // 2 :]):
        _mark_limited_items(half, measure, is_limited, advance)


def _accumulate_sites(arrays: ModelArrays, sites: IntArray) -> Accumulator:
    """Return the metrics of `sites` at unit demand, so that the energy is the sum of all loads' hours."""
    p_mw = np.ones(len(arrays.load_node))
    arrays, total = (
        arrays._replace(demand=arrays.demand._replace(p_mw=p_mw)),
        create_model_accumulator(arrays),
    )
    for part in split_model(arrays, sites):
        accumulator = create_model_accumulator(part.arrays)
        add_outcomes(accumulator, part.arrays, _solve_with_progress(part.arrays, part.selected))
        part.add_accumulator(total, accumulator, p_mw)
    return total


def _sum_site_hours(arrays: ModelArrays, accumulator: Accumulator) -> FloatArray:
    return np.add.reduceat(accumulator.total[:, Metric.ENERGY_MWH], arrays.failures.site_indptr[:-1])


class _TransferMeasure:
    """The outage hours that limits add to the faults `part.selected`."""

    def __init__(self, part: Submodel, get_network: Callable[[OperatingPoint], TransferNetwork]) -> None:
        self._part, self._get_network = part, get_network
        self._minimum, count = _calculate_hours(part, part.selected, None), len(part.load_group)
        shape = len(part.arrays.load_node), count
        self._expansion = csr_array((np.ones(count), (part.load_group, np.arange(count))), shape)

    def measure_excess(self, point: OperatingPoint, items: IntArray) -> csr_array:
        """Return the additional hours at `point`, by entry of `items` and original load."""
        hours = _calculate_hours(self._part, self._part.selected[items], self._get_network(point))
        return csr_array((hours - (1 + _ROUNDING) * self._minimum[items]).maximum(0) @ self._expansion)


def _estimate_transfer_areas(arrays: ModelArrays) -> FloatArray:
    """Return, by site, the nodes that a fault on it or on a neighbour de-energises, less secondary grids."""
    grid, is_lumped = arrays.grid, arrays.network.is_lumped
    areas = estimate_node_areas(grid) * (1 - is_lumped.mean() if len(is_lumped) else 1)
    near, far = list_edges(grid).T
    widest = areas.copy()
    np.maximum.at(widest, np.append(near, far), areas[np.append(far, near)])
    return widest[arrays.sites.node[arrays.sites.indptr[:-1]]]


def _calculate_hours(part: Submodel, sites: IntArray, network: TransferNetwork | None) -> csr_array:
    """Return the annual outage hours by entry of `sites` and load. Without `network`, there are no limits."""
    arrays = part.arrays
    arrays = (
        remove_transfer_limits(arrays)
        if network is None
        else arrays._replace(network=part.map_network(network))
    )
    failures, row = arrays.failures, np.empty(len(arrays.sites.mode), np.int64)
    row[sites] = np.arange(len(sites))
    total = csr_array((len(sites), len(arrays.load_node)))
    for outcomes in _solve_with_progress(arrays, sites):
        site, _, stop, _ = outcomes.case[: outcomes.counts[0]].T
        # Each row is one failure in one case.
        case = np.repeat(np.arange(len(site)), np.diff(failures.site_indptr)[site])
        failure, indptr = get_site_failures(failures, site), np.append(0, stop)
        entries, counts = expand_csr_rows(indptr, case), np.diff(indptr)[case]
        rate = failures.rate_per_year[failure] * outcomes.probability[case].prod(axis=1)
        hours = np.minimum(outcomes.restoration_hours[entries], failures.repair_hours[failure].repeat(counts))
        hours *= (hours > arrays.demand.momentary_hours) * rate.repeat(counts)
        total += csr_array((hours, (row[site[case]].repeat(counts), outcomes.load[entries])), total.shape)
    return total


def _solve_with_progress(arrays: ModelArrays, sites: IntArray) -> Iterator[Outcomes]:
    with progress.track_task("Transfers", len(sites)) as advance:
        for outcomes in EffectSolver(arrays).solve_batches(sites):
            yield outcomes
            advance(len(np.unique(outcomes.case[: outcomes.counts[0], 0])))
