"""The fault response of a simulated grid: its failures as outage processes, and their outcomes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridrel._core.arrays import to_int_array
from gridrel._core.units import HOURS_PER_YEAR
from gridrel.grid.case import GridCase
from gridrel.grid.network.roles import Role
from gridrel.grid.network.time_series import Timeline
from gridrel.grid.network.zones import SwitchGraph
from gridrel.grid.response.islands import IslandFinder, find_island_units
from gridrel.grid.response.levels.scenarios import select_scenarios
from gridrel.grid.response.model import build_model
from gridrel.grid.response.solver.arrays import FailureMode
from gridrel.grid.simulation.engine.faults.outcomes import FirstOrderOutcomes
from gridrel.grid.simulation.engine.processes import TEMPORARY_SUFFIX, Outage
from gridrel.grid.simulation.engine.scope import Scope, SectionFinder
from gridrel.grid.simulation.options import SimulationOptions

# The duration of an outage that needs no repair.
_MIN_DURATION_HOURS = 1e-6


class FaultModel:
    """What all designs share. `forced` has the outage states of each failure that the response handles."""

    def __init__(
        self,
        case: GridCase,
        options: SimulationOptions,
        graph: SwitchGraph,
        scope: Scope,
        timeline: Timeline,
    ) -> None:
        response_options = options.response_options
        if case.protection is None:
            response_options = replace(response_options, false_trip_hours=None)
        model = build_model(case, response_options, graph)
        if model.series.has_series:
            model = replace(model, series=replace(model.series, step_hours=timeline.step_hours))
        self.response, self.scope, self.series_steps = model, scope, timeline.steps // timeline.repeat_count
        self.forced: dict[str, list[Outage]] = {}
        self.built_in_names: set[str] = set()
        self._add_failures()
        units, warnings = find_island_units(model, is_recharged=True)
        self.warnings = [*model.warnings, *warnings]
        self.buses = np.flatnonzero(scope.is_dispatched & (graph.table == "bus") & graph.is_supplied)
        # The dispatch sees these while a fault keeps a healthy bus de-energised.
        self.bus_trips = [Outage(f"trip:{graph.get_node_name(bus)}", (bus,)) for bus in self.buses.tolist()]
        failures = to_int_array([outage.failure for states in self.forced.values() for outage in states])
        self.sites = np.unique(model.site[failures])
        self.islands = IslandFinder(model, units, self.sites) if units else None
        self.outcomes = FirstOrderOutcomes(select_scenarios(model), self.sites, self.buses, self.islands)

    def _add_failures(self) -> None:
        """Fill `forced`. The failure modes of one element are states of one process."""
        model, graph, has_dispatch = self.response, self.response.graph, self.scope.has_dispatch
        sections, failures = SectionFinder(graph), model.arrays.failures
        is_temporary = model.mode == FailureMode.TEMPORARY
        hours = np.where(is_temporary, 0.0, failures.repair_hours).clip(min=_MIN_DURATION_HOURS)
        down_hours, process = failures.rate_per_year * hours, 2 * model.owner + is_temporary
        with np.errstate(invalid="ignore"):  # An element that is always down has an infinite rate.
            probability = down_hours / (HOURS_PER_YEAR + np.bincount(process, down_hours)[process])
        probability = np.nan_to_num(probability, nan=1.0)
        for failure in np.lexsort((model.mode, model.owner)).tolist():
            owner, mode = int(model.owner[failure]), int(model.mode[failure])
            name, nodes = model.get_owner_name(owner), model.get_owner_nodes(owner)
            # The loss of one of several units disconnects nothing, so the dispatch alone handles it.
            if has_dispatch and all(
                graph.role[node] == Role.GENERATOR and graph.is_meshed[node] for node in nodes
            ):
                continue
            slots: tuple[int, ...] = ()
            if has_dispatch and mode != FailureMode.TEMPORARY:
                slots = sections.find_slots(nodes, is_passive=mode == FailureMode.PASSIVE)
            outage = Outage(name, slots, 1.0, probability[failure], hours[failure], failure=failure)
            self.forced.setdefault(name + TEMPORARY_SUFFIX * (mode == FailureMode.TEMPORARY), []).append(
                outage
            )
            if model.is_default[failure]:
                self.built_in_names.add(name)

    def is_dispatched(self, states: Sequence[Outage]) -> bool:
        """Return whether the dispatch must see the process with the outages `states`."""
        is_dispatched, count = self.scope.is_dispatched, len(self.response.case.topology.components)
        return self.scope.has_dispatch and any(
            slot >= count or is_dispatched[slot] for outage in states for slot in outage.slots
        )
