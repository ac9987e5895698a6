"""A grid after its flow check: the rejected elements, and the hops available to a path."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, reduce
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray, to_int_array
from gridrel._core.workers import Workers
from gridrel.grid.network.ratings import warn_shared_switches
from gridrel.grid.powerflow.net_options import warn_unsupported_options
from gridrel.grid.powerflow.operating_point import OperatingPoint, Rejection, solve_operating_point
from gridrel.grid.powerflow.transfer_matrices import build_path_links
from gridrel.grid.study.methods.base import StudiedGrid
from gridrel.grid.study.methods.paths.path_screen import find_limited_loads
from gridrel.grid.study.methods.paths.solver.cut_sets import CutSets, mark_unreachable_loads
from gridrel.grid.study.methods.paths.solver.flow_problem import (
    build_flow_paths,
    build_flow_problem,
    remove_dead_ends,
)
from gridrel.grid.study.methods.paths.solver.path_flow import ACCEPTED, REASONS, check_path_flow
from gridrel.grid.study.methods.paths.solver.problem import UNREACHABLE, FlowPaths, SupplyProblem
from gridrel.grid.study.methods.paths.solver.reduction import build_connectivity_problem

_NO_LINK = -1


class Hop(NamedTuple):
    """A step to an adjacent bus, through any of the parallel circuits that are equivalent for the check."""

    bus: int
    circuits: tuple[int, ...]
    # Under the path check, the first circuit's link index in `FlowPaths`.
    link: int
    is_three_winding: bool


class _Supply(NamedTuple):
    """The supply problem of all loads, where load i is solved on `grids[grid_index[i]]`."""

    problem: SupplyProblem
    grids: list[CheckedGrid]
    grid_index: IntArray


@dataclass(frozen=True, kw_only=True)
class CheckedGrid(StudiedGrid):
    """A studied grid with the results of the check of its intact state."""

    operating_point: OperatingPoint | None = None
    flow_paths: FlowPaths | None = None
    # Whether the sources connected to a load must cover the demand of its bus.
    checks_capacity: bool = False
    metrics: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @classmethod
    def from_grid(cls, grid: StudiedGrid) -> CheckedGrid:
        """Return `grid` as a `CheckedGrid`, without running a check."""
        return grid if isinstance(grid, cls) else cls(**{f.name: getattr(grid, f.name) for f in fields(grid)})

    @cached_property
    def sources_by_bus(self) -> list[list[int]]:
        sources: list[list[int]] = [[] for _ in self.topology.bus_ids]
        for index, component in enumerate(self.topology.components):
            if component.is_source:
                sources[component.buses[0]].append(index)
        return sources

    @cached_property
    def required_capacity_mw(self) -> FloatArray:
        """By bus: the demand of all its loads, studied or not; 0 where capacity does not count."""
        demand_mw = np.zeros(len(self.topology.bus_ids))
        for load in self.topology.loads if self.checks_capacity else ():
            if load.bus >= 0:
                demand_mw[load.bus] += max(load.p_mw, 0.0)
        return demand_mw

    def is_small_source(self, component_index: int) -> bool:
        """Return whether the component is a source whose capacity is below the demand of some bus."""
        component = self.topology.components[component_index]
        return component.is_source and bool(component.capacity_mw < self.required_capacity_mw.max())

    def get_hops(self, bus: int) -> list[Hop]:
        return self._hops[bus]

    def check_path(self, start: int, links: Sequence[int]) -> Rejection | None:
        """Return why the path check rejects a path from bus `start` to a bus with sources, or None."""
        if self.flow_paths is None:
            return None
        reason, component, value, limit = check_path_flow(
            self.flow_paths, start, to_int_array(links), len(links)
        )
        if reason == ACCEPTED:
            return None
        return Rejection(self.topology.names[component], REASONS[reason], value, limit)

    def get_supply_problem(self) -> SupplyProblem:
        """Return the problem of all loads, each under the strictest check that supplies it when intact."""
        return self._supply.problem

    @property
    def is_outside_limits(self) -> BoolArray:
        """By load: the intact grid supplies it, but only a relaxed check accepts that supply."""
        return self._resolved_supply[1] > 0

    def get_grid_for_load(self, load: int) -> CheckedGrid:
        """Return this grid under the check that determines the unreliability of `load`."""
        return self._supply.grids[int(self._supply.grid_index[load])]

    def remove_checks(self) -> CheckedGrid:
        """Return this grid under connectivity alone."""
        return replace(self, rejections={}, flow_paths=None, checks_capacity=False)

    @cached_property
    def _checks(self) -> list[CheckedGrid]:
        """This grid, then its relaxations in the order in which they are tried."""
        if self.settings.strict_limits:
            return [self]
        return [self, replace(self, rejections={}, flow_paths=None), self.remove_checks()]

    @cached_property
    def _resolved_supply(self) -> tuple[SupplyProblem, IntArray]:
        """The supply problem, and by load its index in `_checks`."""
        # A path through a tie does not bring a load within limits in the normal state.
        check_index = np.zeros(len(self.loads), np.int64)
        if isinstance(self.normal_state, CheckedGrid) and (self.rejections or self.flow_paths):
            normal_problem, normal_index = self.normal_state._resolved_supply
            check_index = np.where(normal_problem.load_terminal == UNREACHABLE, -1, normal_index)
        problem = self._build_problem(self.is_served & (check_index == 0))
        for index, relaxed in enumerate(self._checks[1:], 1):
            is_pending = self.is_served & (problem.load_terminal == UNREACHABLE)
            if (is_rejected := is_pending & (check_index <= index)).any():
                problem = problem.add_fallback(relaxed._build_problem(is_rejected))
                check_index[is_rejected] = index
        return problem, check_index.clip(0)

    @cached_property
    def _supply(self) -> _Supply:
        """`_resolved_supply`, amended for each load whose paths contradict the fault response."""
        problem, check_index = self._resolved_supply
        supply, switching = _Supply(problem, self._checks, check_index), self.switching
        if switching is None:
            return supply
        if switching.embedded_units:
            # The units are the load's only path after some failure, and still never carry its island.
            supply = _amend_supply(
                supply,
                lambda grid: grid._remove_sources(switching.embedded_units),
                lambda change: (change > 0) & ~switching.is_ever_islanded,
            )
        if self.rejections and self.flow_paths is None:
            # The load flow after a single failure overrules the operating point, whose flows it changes.
            supply = _amend_supply(
                supply, lambda grid: replace(grid, rejections={}), lambda change: change < 0
            )
        return supply

    def _remove_sources(self, sources: frozenset[int]) -> CheckedGrid:
        """Return this grid with `can_supply=False` for the component indices in `sources`."""
        components = tuple(
            component._replace(can_supply=False) if index in sources else component
            for index, component in enumerate(self.topology.components)
        )
        grid = replace(self, topology=replace(self.topology, components=components))
        return grid if self.flow_paths is None else add_flow_paths(grid)

    def _build_problem(self, is_included: BoolArray) -> SupplyProblem:
        """Build the supply problem of the loads in the mask `is_included`."""
        load_buses = np.where(is_included, to_int_array([load.bus for load in self.loads]), -1)
        paths = self.flow_paths and remove_dead_ends(self.flow_paths)
        # Connectivity is far cheaper, and gives the same result where the path check rejects no path.
        is_limited = find_limited_loads(paths, load_buses) if paths else np.zeros(len(load_buses), bool)
        problem = build_connectivity_problem(
            self.topology,
            self.events,
            self.accepted,
            np.where(is_limited, -1, load_buses),
            self.required_capacity_mw[load_buses],
        )
        if paths and is_limited.any():
            limited_buses = np.where(is_limited, load_buses, -1)
            problem = problem.add_fallback(
                build_flow_problem(paths, self.events, self.accepted, limited_buses)
            )
        return mark_unreachable_loads(problem, self.settings.effort)

    @cached_property
    def _hops(self) -> list[list[Hop]]:
        paths, link_by_key = self.flow_paths, {}
        if paths is not None:
            near_buses = np.repeat(np.arange(len(paths.vm_pu)), np.diff(paths.link_indptr))
            keys = zip(paths.link_edge.tolist(), near_buses.tolist(), paths.link_vertex.tolist(), strict=True)
            link_by_key = {key: link for link, key in enumerate(keys)}
        hops_by_key: list[dict[tuple[Any, ...], Hop]] = [{} for _ in self.topology.bus_ids]
        for index, component in enumerate(self.topology.components):
            buses = dict.fromkeys(component.buses)
            for near, far in permutations(buses, 2):
                link, is_three_winding = link_by_key.get((index, near, far), _NO_LINK), len(buses) > 2
                hop_key: tuple[Any, ...] = (far, index in self.rejections, index if is_three_winding else -1)
                if paths is not None and link != _NO_LINK:
                    hop_key += (
                        paths.transfer[link].tobytes(),
                        paths.loading[link].tobytes(),
                        *paths.is_power_limit[link],
                    )
                hop = hops_by_key[near].get(hop_key, Hop(far, (), link, is_three_winding))
                hops_by_key[near][hop_key] = hop._replace(circuits=(*hop.circuits, index))
        return [sorted(hops.values()) for hops in hops_by_key]


def _amend_supply(
    supply: _Supply,
    amend_grid: Callable[[CheckedGrid], CheckedGrid],
    select_loads: Callable[[IntArray], BoolArray],
) -> _Supply:
    """Return `supply` with `amend_grid` applied for the selected loads, unless it leaves one without a path.

    `select_loads` takes, by load, the amendment's change in the number of cut sets of order 1.
    """
    grids, is_reachable = (
        [*supply.grids, *map(amend_grid, supply.grids)],
        supply.problem.load_terminal != UNREACHABLE,
    )
    if not is_reachable.any():
        return supply

    def build_problem(grid_index: IntArray) -> SupplyProblem:
        problems = [
            grids[index]._build_problem(is_reachable & (grid_index == index))
            for index in np.unique(grid_index[is_reachable]).tolist()
        ]
        return reduce(SupplyProblem.add_fallback, problems)

    def count_single_outages(problem: SupplyProblem) -> IntArray:
        q, terminals = grids[0].events.probability, np.arange(len(problem.upstream))
        with Workers(1) as workers:
            cut_sets = CutSets(problem, terminals, q, q > 0, 1, 0.0, grids[0].settings.effort, workers)
        return cut_sets.summarize_by_order()[0][:, 1]

    amended = build_problem(supply.grid_index + len(supply.grids))
    is_selected = select_loads(count_single_outages(amended) - count_single_outages(supply.problem))
    is_selected &= amended.load_terminal != UNREACHABLE
    grid_index = supply.grid_index + len(supply.grids) * is_selected
    return _Supply(build_problem(grid_index), grids, grid_index) if is_selected.any() else supply


def check_operating_point(grid: StudiedGrid, with_path_flows: bool) -> CheckedGrid:
    """Solve the operating point and reject the elements outside their limits.

    With `with_path_flows`, also build the data for the load flows of single paths.
    """
    net, topology, settings = grid.net, grid.topology, grid.settings
    point = solve_operating_point(
        net,
        topology,
        q_limits=settings.q_limits,
        voltage_band=settings.voltage_band,
        max_loading_percent=settings.max_loading_percent,
    )
    checked = replace(
        CheckedGrid.from_grid(grid),
        operating_point=point,
        rejections=point.rejections,
        checks_capacity=True,
        metrics={"unrated_branches": point.unrated},
        warnings=tuple(point.warnings),
    )
    if not with_path_flows:
        return checked
    warnings = *warn_unsupported_options(net, "The load flows of single paths"), *warn_shared_switches(net)
    return replace(add_flow_paths(checked), warnings=(*checked.warnings, *warnings))


def add_flow_paths(grid: CheckedGrid) -> CheckedGrid:
    """Return `grid` with the data for the load flows of single paths through its topology."""
    point = grid.operating_point
    assert point is not None
    net, topology, limit = copy.copy(point.net), grid.topology, grid.settings.max_loading_percent
    # A line out of service is in the topology only as an assumed tie.
    net["line"] = net["line"].assign(in_service=True)
    links = build_path_links(net, topology, limit)
    paths = build_flow_paths(
        topology, grid.accepted, links, point, net["sn_mva"], limit or 100.0, grid.required_capacity_mw
    )
    return replace(grid, flow_paths=paths)
