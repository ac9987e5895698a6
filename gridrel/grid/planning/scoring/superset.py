"""One response model that holds every switch, tie and unit among the candidates, and enables any subset."""

import math
from collections import defaultdict
from collections.abc import Generator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from gridrel._core import progress
from gridrel._core.arrays import FloatArray, IntArray, to_int_array
from gridrel.grid.candidate import SWITCH_KINDS
from gridrel.grid.case import GridCase
from gridrel.grid.network.roles import UNSUPPLIED, Role
from gridrel.grid.network.switchgear import NOT_IN_NET
from gridrel.grid.network.zones import SwitchGraph
from gridrel.grid.planning.build import build_candidates
from gridrel.grid.planning.scoring.failure_rates import FailureRates
from gridrel.grid.planning.scoring.fault_groups import FaultGroup, find_fault_groups
from gridrel.grid.planning.scoring.full_run import Portfolio
from gridrel.grid.planning.scoring.group_solver import GroupSolver
from gridrel.grid.planning.scoring.horizon import age_events, get_element_key
from gridrel.grid.response.contraction import Submodel, contract_model, select_sites
from gridrel.grid.response.default_switchgear import build_study_graph, complete_switchgear
from gridrel.grid.response.effect_solver import (
    Scenario,
    get_site_failures,
)
from gridrel.grid.response.islands import IslandUnit, find_island_units, generate_island_records
from gridrel.grid.response.load_levels import LoadLevel, OperatingPoint
from gridrel.grid.response.model import ResponseModel, build_model
from gridrel.grid.response.network import set_operating_point
from gridrel.grid.response.records import accumulate_records, build_record_table
from gridrel.grid.response.solver.accumulator import Metric
from gridrel.grid.response.solver.arrays import TransferMode

_METRICS = {
    "saifi": Metric.INTERRUPTIONS,
    "saidi": Metric.HOURS,
    "maifi": Metric.MOMENTARY,
    "energy_not_supplied_mwh": Metric.ENERGY_MWH,
    "cost_per_year": Metric.COST,
}
# Up to this many devices, every one in a fault's area counts for a partial transfer.
_MAX_UNPRUNED_DEVICES = 200
# A time series is represented by 2 ** depth load levels.
_LOAD_LEVEL_DEPTH = 2
_MAX_UNCONTRACTED_LOADS = 100
_CALL_RUNTIME, _RUNTIME_PER_INTERRUPTION, _LOAD_FLOW_FACTOR = 3.5e-4, 2.5e-7, 8
_ISLAND_CALL_RUNTIME, _ISLAND_FACTOR = 5e-3, 20


class Device(NamedTuple):
    """What a candidate changes in the model."""

    # The nodes that exist only if it is built, and the existing switches that it upgrades or replaces.
    new_nodes: IntArray
    upgraded_nodes: IntArray
    replaced_nodes: IntArray
    unit: IslandUnit | None


class Superset:
    """Evaluates the first-order effects of a group of faults, per unit of failure rate."""

    def __init__(self, portfolio: Portfolio) -> None:
        self.portfolio, self._options = portfolio, portfolio.options.to_interruption_options()
        case, self._built_graph, keys = self._build_all_devices()
        graph = self._built_graph
        self._nodes_by_key: dict[str, list[int]] = defaultdict(list)
        for node in range(graph.size):
            self._nodes_by_key[get_element_key(graph.get_node_name(node))].append(node)
        self._ties = portfolio.select_indices("tie")
        self.devices = {index: self._locate_device(index, key_list) for index, key_list in keys.items()}
        role, self._is_new = graph.role.copy(), np.zeros(graph.size, bool)
        for index, device in self.devices.items():
            self._is_new[device.new_nodes] = True
            if index not in self._ties:
                role[device.new_nodes] = np.minimum(role[device.new_nodes], Role.CONDUCTOR)
        # The failures of the last year include those of assets that do not fail while they are new.
        aged_case = replace(case, events=age_events(case.events, portfolio.year_count - 1))
        model = build_model(aged_case, self._options, replace(graph, role=role))
        self._existing_units = self._assign_units(model, keys)
        self.has_load_flow = model.arrays.grid.transfer == TransferMode.AC
        self._is_pruned = not self.has_load_flow or len(self.devices) > _MAX_UNPRUNED_DEVICES
        self.groups = self._find_groups(model)
        new_nodes = {index: device.new_nodes for index, device in self.devices.items()}
        self.rates = FailureRates(portfolio, case, model, new_nodes)
        self.model = replace(model, arrays=model.arrays._replace(failures=self.rates.unit_failures))
        self.rows = [get_site_failures(self.rates.unit_failures, group.sites) for group in self.groups]
        self._first_nodes = model.arrays.sites.node[model.arrays.sites.indptr[:-1]]
        self._create_base_grid()
        self._metrics = [int(_METRICS[key]) for key in portfolio.metric_keys]
        self._get_scenarios, self._get_submodel = cache(self._create_scenarios), cache(self._create_submodel)
        self._solvers: dict[tuple[int | None, int, bool], GroupSolver] = {}
        self._cache: dict[tuple[int, frozenset[int], int, bool], FloatArray] = {}

    @property
    def has_units(self) -> bool:
        return any(device.unit for device in self.devices.values()) or bool(self._existing_units)

    @property
    def is_exact(self) -> bool:
        """Whether the effects equal those of single faults in a full run, overloads aside."""
        portfolio = self.portfolio
        has_new_zones = portfolio.case.protection is not None and portfolio.select_indices("recloser", "fuse")
        is_transfer_approximate = self.has_load_flow and (self._is_pruned or self.model.series.has_series)
        return not (has_new_zones or is_transfer_approximate) and self.rates.is_exact

    def list_enablers(self) -> frozenset[int]:
        """Return the ties, and the upgrades of open and protective switches. Other switches need them."""
        role = self._built_graph.role
        return frozenset(
            index
            for index, device in self.devices.items()
            if index in self._ties
            or len(device.replaced_nodes)
            or (role[device.upgraded_nodes] >= Role.PROTECTIVE).any()
        )

    def estimate_runtime(self, group: FaultGroup, checks_limits: bool, has_units: bool = False) -> float:
        """Return the nominal runtime of one call of `calculate_effects` that is not cached."""
        runtime = (
            _RUNTIME_PER_INTERRUPTION * len(group.sites) * min(group.load_count, _MAX_UNCONTRACTED_LOADS)
        )
        factor = _LOAD_FLOW_FACTOR * len(self._list_levels()) if checks_limits and self.has_load_flow else 1
        if has_units:
            return _ISLAND_CALL_RUNTIME + runtime * (2 * factor + _ISLAND_FACTOR)
        return _CALL_RUNTIME + runtime * factor

    def calculate_effects(
        self, group_index: int, selection: frozenset[int], year: int, checks_limits: bool
    ) -> FloatArray:
        """Return the index and the cost for each of `rows[group_index]`, at the demand of `year`.

        They are divided by their growth until `year`. `selection` holds the group's devices that are built.
        """
        group, checks_limits = self.groups[group_index], checks_limits and self.has_load_flow
        units = [unit for index in sorted(selection) if (unit := self.devices[index].unit)]
        units += [unit for index, unit in enumerate(self._existing_units, 1) if -index in group.devices]
        year = year if self.portfolio.has_growth and (checks_limits or units) else 0
        if (key := (group_index, selection, year, checks_limits)) not in self._cache:
            progress.stop_if_cancelled()
            solver, rows = self._get_solver(group_index, year, checks_limits), self.rows[group_index]
            with self._enable_devices(selection):
                sites = group.sites[~self._is_new[self._first_nodes[group.sites]]]
                effects = solver.solve_sites(self._grid, sites, rows)
                if units:
                    scenarios = [
                        item._replace(sites=sites) for item in self._get_scenarios(year, checks_limits)
                    ]
                    effects += self._calculate_island_effects(units, scenarios, year, rows)
            self._cache[key] = effects[:, self._metrics].T
            self.portfolio.meter.add_evaluation(self.estimate_runtime(group, checks_limits, bool(units)))
        return self._cache[key]

    def _build_all_devices(self) -> tuple[GridCase, SwitchGraph, dict[int, tuple[str, ...]]]:
        """Return the case with all devices and today's assumed switches, its graph and the devices' keys."""
        portfolio, options = self.portfolio, self._options
        completed_case = complete_switchgear(portfolio.case, options, places_devices=True)[0]
        assumed = completed_case.switchgear.select(completed_case.switchgear.row == NOT_IN_NET)
        assumed_ties = {f"line:{line}": name for name, line in completed_case.tie_lines.items()}
        keys: dict[int, tuple[str, ...]] = {}
        additions = []
        for index in sorted(portfolio.select_indices(*SWITCH_KINDS, "tie", "unit", "battery")):
            candidate = portfolio.candidates[index]
            if candidate.kind == "remote" and candidate.element == "switch":
                keys[index] = (candidate.element_key,)
            elif candidate.element_key in assumed_ties:
                keys[index] = (assumed_ties[candidate.element_key],)
            else:
                additions.append(index)
        self._upgrades = frozenset(keys)
        while True:
            case, added_keys = portfolio.case, list[tuple[str, ...]]()
            if additions:
                case, added_keys = build_candidates(
                    case, [portfolio.candidates[index] for index in additions]
                )
            switchgear = case.switchgear.concatenate(assumed)
            case = replace(case, switchgear_override=switchgear, tie_lines=completed_case.tie_lines)
            graph = build_study_graph(case, options)
            # A unit that is a source changes the supply tree, so only a full run can evaluate it.
            source_nodes = np.flatnonzero(np.isin(graph.role, (Role.SOURCE, Role.GENERATOR)))
            sources = set(map(graph.get_node_name, source_nodes.tolist()))
            retained = {
                index: key_list
                for index, key_list in zip(additions, added_keys, strict=True)
                if key_list[0] not in sources
            }
            if len(retained) == len(additions):
                return case, graph, dict(sorted((keys | retained).items()))
            additions = list(retained)

    def _locate_device(self, index: int, keys: tuple[str, ...]) -> Device:
        graph, candidate, none = self._built_graph, self.portfolio.candidates[index], to_int_array([])
        nodes = to_int_array([node for key in keys for node in self._nodes_by_key.get(key, ())])
        if index in self._upgrades:
            return Device(none, none if math.isnan(candidate.switching_hours) else nodes, none, None)
        if candidate.kind not in SWITCH_KINDS:
            return Device(nodes if candidate.kind == "tie" else none, none, none, None)
        # A real switch makes an assumed one at its terminal unnecessary, unless that one is protective.
        location = f"{candidate.element_key}@{candidate.bus}"
        is_protective = (graph.role[nodes] == Role.PROTECTIVE).any()
        kinds = ("disconnector", "breaker", "fuse") if is_protective else ("disconnector",)
        replaced = [
            node
            for kind in kinds
            for node in self._nodes_by_key.get(f"{kind}:{location}", ())
            if graph.switchgear.row[graph.switch[node]] == NOT_IN_NET
        ]
        return Device(nodes, none, to_int_array(replaced), None)

    def _assign_units(self, model: ResponseModel, keys: dict[int, tuple[str, ...]]) -> list[IslandUnit]:
        """Give each device its island unit, and return the units that exist already."""
        units = {unit.key: unit for unit in find_island_units(model)[0]}
        for index, device in self.devices.items():
            self.devices[index] = device._replace(unit=units.pop(keys[index][0], None))
        return list(units.values())

    def _find_groups(self, model: ResponseModel) -> list[FaultGroup]:
        """Return the groups. Among their devices, -1, -2 and so on are the existing units."""
        units = {index: device.unit for index, device in self.devices.items() if device.unit}
        units |= {-index: unit for index, unit in enumerate(self._existing_units, 1)}
        nodes = {index: np.concatenate(device[:3]).tolist() for index, device in self.devices.items()}
        nodes |= {index: [unit.bus] for index, unit in units.items()}
        return find_fault_groups(model, nodes, [unit.bus for unit in units.values()], self._is_pruned)

    def _create_base_grid(self) -> None:
        """Create the arrays that `_enable_devices` modifies, with no device built."""
        grid = self.model.arrays.grid
        ties = [device.new_nodes for index, device in self.devices.items() if index in self._ties]
        self._tie_nodes = np.concatenate([to_int_array([]), *ties])
        role, upstream = grid.role.copy(), grid.upstream.copy()
        role[self._tie_nodes], upstream[self._tie_nodes] = Role.ABSENT, UNSUPPLIED
        self._base_graph = replace(self.model.graph, role=role.copy())
        self._base_grid = grid._replace(role=role, upstream=upstream)
        names = ("role", "upstream", "switching_hours", "reclose_hours")
        self._grid = grid._replace(**{name: getattr(self._base_grid, name).copy() for name in names})
        switchgear = self.model.graph.switchgear
        self._has_reclose_hours = ~np.isnan(np.append(switchgear.reclose_hours, np.nan)[grid.switch])

    @contextmanager
    def _enable_devices(self, selection: frozenset[int]) -> Generator[None]:
        grid, base, devices = self._grid, self._base_grid, [self.devices[index] for index in selection]
        new, upgraded, replaced = (
            np.concatenate([self._tie_nodes[:0], *(device[column] for device in devices)])
            for column in range(3)
        )
        hours = [self.portfolio.candidates[index].switching_hours for index in selection]
        np.minimum.at(
            grid.switching_hours,
            upgraded,
            np.repeat(hours, [len(device.upgraded_nodes) for device in devices]),
        )
        follows_switching = upgraded[~self._has_reclose_hours[upgraded]]
        grid.reclose_hours[follows_switching] = grid.switching_hours[follows_switching]
        grid.role[new], grid.role[replaced] = self._built_graph.role[new], Role.CONDUCTOR
        grid.upstream[new], self._is_new[new] = self.model.arrays.grid.upstream[new], False
        try:
            yield
        finally:
            grid.switching_hours[upgraded] = base.switching_hours[upgraded]
            grid.reclose_hours[upgraded] = base.reclose_hours[upgraded]
            grid.role[new], grid.role[replaced] = base.role[new], base.role[replaced]
            grid.upstream[new], self._is_new[new] = base.upstream[new], True

    def _list_levels(self) -> list[LoadLevel]:
        levels = [self.model.series.root]
        for _ in range(_LOAD_LEVEL_DEPTH):
            levels = [child for level in levels for child in level.children or [level]]
        return levels

    def _create_scenarios(self, year: int, checks_limits: bool) -> list[Scenario]:
        """Return a scenario without sites for each load level. The load flow has the demand of `year`."""
        model, factor, scenarios = self.model, self.portfolio.demand_factors[year], []
        for level in self._list_levels() if checks_limits else [model.series.root]:
            arrays = model.arrays._replace(
                grid=self._grid._replace(transfer=self._get_transfer_mode(checks_limits)),
                demand=model.arrays.demand._replace(p_mw=level.demand_mw),
            )
            if checks_limits:
                point = OperatingPoint(level.mean.load_mw * factor, level.mean.unit_mw)
                network = set_operating_point(
                    model.rated_network, model.case, self._base_graph, model.series, point
                )
                arrays = arrays._replace(network=network)
            scenarios.append(Scenario(arrays, to_int_array([]), level.weight, level.steps))
        return scenarios

    def _get_transfer_mode(self, checks_limits: bool) -> int:
        return (
            int(TransferMode.UNLIMITED) if self.has_load_flow and not checks_limits else self._grid.transfer
        )

    def _get_solver(self, group_index: int, year: int, checks_limits: bool) -> GroupSolver:
        """Return the solver of a group. Groups with few loads share one, on the whole model."""
        owner = group_index if self.groups[group_index].load_count > _MAX_UNCONTRACTED_LOADS else None
        if (key := (owner, year, checks_limits)) not in self._solvers:
            part, nodes = self._get_submodel(owner, checks_limits)
            self._solvers[key] = GroupSolver(part, nodes, self._get_scenarios(year, checks_limits))
        return self._solvers[key]

    def _create_submodel(self, group_index: int | None, checks_limits: bool) -> tuple[Submodel, IntArray]:
        """Return the contracted model of a group, or the whole model, and the nodes that devices change."""
        arrays, edges = self.model.arrays, self.model.graph.edges
        arrays = arrays._replace(grid=arrays.grid._replace(transfer=self._get_transfer_mode(checks_limits)))
        indices = self.devices.keys() & (
            self.devices if group_index is None else self.groups[group_index].devices
        )
        nodes = np.concatenate(
            [self._tie_nodes, *(column for index in indices for column in self.devices[index][:3])]
        )
        if group_index is None:
            return select_sites(arrays, np.arange(len(arrays.sites.mode))), np.unique(nodes)
        tie_ends = edges[np.isin(edges, self._tie_nodes).any(axis=1)]
        part = contract_model(
            select_sites(arrays, self.groups[group_index].sites), np.union1d(nodes, tie_ends)
        )
        return part, np.unique(nodes)

    def _calculate_island_effects(
        self, units: list[IslandUnit], scenarios: list[Scenario], year: int, rows: IntArray
    ) -> FloatArray:
        model, factor = self.model, self.portfolio.demand_factors[year]
        switch = np.where(self._grid.role == Role.CONDUCTOR, -1, model.graph.switch)
        variant = replace(
            model,
            graph=replace(model.graph, role=self._grid.role.copy(), switch=switch),
            arrays=model.arrays._replace(grid=self._grid),
        )
        # An island is the same with a greater demand as with smaller units.
        units = [
            unit._replace(power_mw=unit.power_mw / factor, energy_mwh=unit.energy_mwh / factor)
            for unit in units
        ]
        if not (records := list(generate_island_records(variant, units, scenarios))):
            return np.zeros(1)
        return np.asarray(accumulate_records(model.arrays, build_record_table(records)).total[rows])
