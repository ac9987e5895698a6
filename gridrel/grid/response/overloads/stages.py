"""The interruptions by overload in each stage of a fault: after tripping, and after isolation."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from gridrel._core import progress
from gridrel._core.arrays import BoolArray, IntArray
from gridrel._core.text import format_name_list
from gridrel._core.workers import Workers
from gridrel.errors import CodedWarning, InputError
from gridrel.grid.network.roles import Role
from gridrel.grid.response.effect_solver import (
    EffectSolver,
    expand_csr_rows,
    find_outage_nodes,
    get_site_nodes,
    iterate_cases,
)
from gridrel.grid.response.model import ResponseModel
from gridrel.grid.response.overloads.solver import (
    Occurrence,
    OverloadSolver,
    Shedding,
    State,
    create_state,
    find_meshed_nodes,
)
from gridrel.grid.response.records import Record
from gridrel.grid.response.solver.arrays import NONE, FailureMode, TransferMode


class Stages(NamedTuple):
    """One way in which the faults at `site` are cleared. A state is empty if it changes no remaining flow."""

    site: int
    stuck: int
    probability: float
    tripped: State
    isolated: State
    # The time at which `isolated` follows `tripped`.
    hours: float


def check_overloads(
    model: ResponseModel, workers: Workers
) -> tuple[OverloadSolver | None, list[Record], list[CodedWarning]]:
    """Return the solver, the interruptions of all single faults, and the warnings.

    The solver is None if no outage needs a check. Without `transfer="ac"`, only the units' capacity does.
    """
    has_limits = model.options.transfer == "ac" or (model.graph.role == Role.GENERATOR).any()
    if not (has_limits and len(model.owner) and (is_meshed := find_meshed_nodes(model.graph)).any()):
        return None, [], []
    if not (cases := list(_generate_stages(model, is_meshed))):
        return None, [], []
    try:
        solver = OverloadSolver(model, workers)
    except InputError as error:
        message = f"Overloads of the remaining circuits are not checked. {error}"
        return None, [], [CodedWarning("overloads_unchecked", message)]
    solver.solve_states([item for case in cases for item in _generate_occurrences(model, case)])
    records: list[Record] = []
    cleared = {case.site: case for case in cases if case.stuck == NONE}
    effects = EffectSolver(model.arrays, model.arrays.grid._replace(transfer=int(TransferMode.NONE)))
    for case in cases:
        if case.stuck == NONE:
            records += _generate_records(model, solver, effects, case, 1.0, NONE)
            continue
        records += _generate_records(model, solver, effects, case, case.probability, case.stuck)
        if case.site in cleared:
            records += _generate_records(
                model, solver, effects, cleared[case.site], -case.probability, case.stuck
            )
    return solver, records, list(_generate_warnings(model, solver, cases))


def _generate_warnings(
    model: ResponseModel, solver: OverloadSolver, cases: list[Stages]
) -> Iterator[CodedWarning]:
    def list_owners(states: set[State]) -> list[str]:
        sites = [case.site for case in cases if not states.isdisjoint((case.tripped, case.isolated))]
        return list(map(model.get_owner_name, np.unique(model.owner[np.isin(model.site, sites)]).tolist()))

    if names := list_owners(solver.unsolved):
        message = (
            f"The load flow has no solution after a failure of {format_name_list(names)}, so the "
            "whole island counts as interrupted. Check these rows of the components table."
        )
        yield CodedWarning("outages_without_solution", message, names)
    if names := list_owners(solver.truncated):
        message = (
            f"The load flow converges slowly after a failure of {format_name_list(names)}, so its "
            "overloads are estimated from few time steps, and are less accurate for a single load."
        )
        yield CodedWarning("overloads_sampled", message, names)


def _generate_stages(model: ResponseModel, is_meshed: BoolArray) -> Iterator[Stages]:
    """Yield the stages of each fault and stuck switch whose protection zone has a node of `is_meshed`."""
    arrays, graph, sites = model.arrays, model.graph, model.arrays.sites
    # Only the clearing matters here, so the grid has no loads and no switching.
    load_indptr = np.zeros_like(arrays.grid.load_indptr)
    grid = arrays.grid._replace(transfer=int(TransferMode.NONE), load_indptr=load_indptr, horizon_hours=0.0)
    solver = EffectSolver(arrays, grid)
    is_meshed_site = np.logical_or.reduceat(is_meshed[sites.node], sites.indptr[:-1])
    groups, is_adjacent = arrays.grid.stuck_groups, _find_adjacent_nodes(model, is_meshed)
    # By stuck switch or group: whether it extends a zone into the mesh. The last entry is for NONE.
    reaches_mesh = np.concatenate(
        (
            is_adjacent & (arrays.grid.fail_probability > 0) & (graph.role == Role.PROTECTIVE),
            np.diff(np.append(0, np.cumsum(is_adjacent[groups.node]))[groups.indptr]) > 0,
            [False],
        )
    )
    # By node: whether its fault can trip a switch that reaches the mesh, alone or in a group.
    is_reaching = reaches_mesh[: graph.size].copy()
    is_entry_reaching = reaches_mesh[
        np.where(groups.entry_group == NONE, NONE, graph.size + groups.entry_group)
    ]
    is_reaching[np.repeat(np.arange(graph.size), np.diff(groups.entry_indptr))[is_entry_reaching]] = True
    zones = graph.protection_zones
    is_near = _find_adjacent_nodes(model, np.isin(zones, zones[_find_adjacent_nodes(model, is_reaching)]))
    is_candidate = is_meshed_site | np.logical_or.reduceat(is_near[sites.node], sites.indptr[:-1])
    cases = [
        (case.site, case.stuck, case.stuck_probability)
        for case in iterate_cases(solver.solve_batches(np.flatnonzero(is_candidate)))
        if is_meshed_site[case.site] or reaches_mesh[case.stuck]
    ]

    def select_state(nodes: IntArray) -> State:
        return create_state(nodes) if is_meshed[nodes].any() else ()

    with progress.track_task("Protection zones", len(cases)) as advance:
        for site, stuck, probability in cases:
            next(solver.solve_batches(np.array([site]), stuck))
            zone = np.flatnonzero(solver.workspace.in_zone & (graph.role != Role.GENERATOR))
            zone = np.union1d(zone, get_site_nodes(sites, site))
            isolated, hours = _find_isolation(model, site, zone, solver.workspace.is_tripped)
            yield Stages(site, stuck, probability, select_state(zone), select_state(isolated), hours)
            advance(1)


def _generate_occurrences(model: ResponseModel, case: Stages) -> Iterator[Occurrence]:
    failures, probability = model.arrays.failures, 1.0 if case.stuck == NONE else case.probability
    for failure in range(*failures.site_indptr[case.site : case.site + 2]):
        rate, repair_hours = probability * failures.rate_per_year[failure], failures.repair_hours[failure]
        yield Occurrence(case.tripped, rate, min(case.hours, repair_hours))
        yield Occurrence(case.isolated, rate, repair_hours)


def _find_isolation(
    model: ResponseModel, site: int, zone: IntArray, is_tripped: BoolArray
) -> tuple[IntArray, float]:
    """Return the nodes that stay out until the repair, and the time at which the rest of `zone` returns."""
    grid, mode = model.arrays.grid, model.arrays.sites.mode[site]
    if mode == FailureMode.PASSIVE:
        return zone, 0.0
    if mode == FailureMode.TEMPORARY:
        reclosing = np.append(np.flatnonzero(is_tripped), zone[grid.role[zone] == Role.SOURCE])
        return zone[:0], float(grid.reclose_hours[reclosing].max(initial=0.0))
    isolated, is_isolated = find_outage_nodes(model, site), np.zeros(len(is_tripped), bool)
    is_isolated[isolated] = True
    is_adjacent = _find_adjacent_nodes(model, is_isolated)
    opening = zone[is_adjacent[zone] & ~is_isolated[zone] & (grid.role[zone] >= Role.SWITCH)]
    closing = np.flatnonzero(is_tripped & ~is_adjacent)
    return isolated, float(grid.switching_hours[np.append(opening, closing)].max(initial=0.0))


def _find_adjacent_nodes(model: ResponseModel, is_selected: BoolArray) -> BoolArray:
    """Return a mask of the selected nodes that have a neighbour, and of those neighbours."""
    grid, nodes = model.arrays.grid, np.flatnonzero(is_selected)
    is_adjacent = is_selected & (grid.indptr[1:] > grid.indptr[:-1])
    is_adjacent[grid.neighbour[expand_csr_rows(grid.indptr, nodes)]] = True
    return is_adjacent


def _generate_records(
    model: ResponseModel,
    solver: OverloadSolver,
    effects: EffectSolver,
    case: Stages,
    weight: float,
    stuck_node: int,
) -> Iterator[Record]:
    """Yield the interruptions of `case` at `weight` times the failure rates, attributed to `stuck_node`."""
    failures, stuck = model.arrays.failures, model.schemes.get_stuck_name(model.graph, case.stuck)
    early, late = solver.get_shedding(case.tripped), solver.get_shedding(case.isolated)
    if not early and not late:
        return
    # By load that the tripping disconnects: the time at which it is connected again.
    (outcome,) = iterate_cases(effects.solve_batches(np.array([case.site]), case.stuck))
    restoration_hours = dict(zip(outcome.load.tolist(), outcome.restoration_hours.tolist(), strict=True))
    for failure, load in product(
        range(*failures.site_indptr[case.site : case.site + 2]), sorted(early.keys() | late)
    ):
        rate, repair_hours = weight * failures.rate_per_year[failure], failures.repair_hours[failure]
        action = "reclosing" if model.mode[failure] == FailureMode.TEMPORARY else "switching"
        first, second = early.get(load, Shedding()), late.get(load, Shedding())
        hours = restoration_hours.get(load, case.hours)
        record = Record(load, failure, rate, hours, 0.0, action, stuck=stuck, stuck_node=stuck_node)
        if hours >= repair_hours:
            first, second, hours = Shedding(), first, 0.0
        elif load in restoration_hours:
            # The shedding prolongs the interruption that the kernel found.
            demand_mw = model.arrays.demand.p_mw[load]
            first = Shedding(second.probability, second.probability * demand_mw)
            yield record._replace(rate=-rate * second.probability, power_mw=demand_mw)
        first_mw, second_mw = (stage.mean_mw / (stage.probability or 1) for stage in (first, second))
        both, late_hours = min(first.probability, second.probability), repair_hours - hours
        for probability, early_hours, duration, ended_by in (
            (both, hours, repair_hours, "repair"),
            (first.probability - both, hours, hours, action),
            (second.probability - both, 0.0, late_hours, "repair"),
        ):
            if probability > 0 and duration > 0:
                yield record._replace(
                    rate=rate * probability,
                    duration_hours=duration,
                    power_mw=second_mw + (first_mw - second_mw) * early_hours / duration,
                    ended_by=ended_by,
                    limit="overload",
                )
