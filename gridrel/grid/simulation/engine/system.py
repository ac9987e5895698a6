"""A grid with its series and outages, from which the `Problem` of each design is built."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from gridrel._core.arrays import FloatArray, IntArray, flatten_to_csr, to_int_array
from gridrel._core.options import format_option
from gridrel._core.text import format_name_list
from gridrel.errors import CodedWarning, InputError
from gridrel.grid.case import GridCase
from gridrel.grid.curtailment.model import NONE
from gridrel.grid.network.reporting_period import get_reporting_hours
from gridrel.grid.network.time_series import build_timeline
from gridrel.grid.outages.events import Events
from gridrel.grid.outages.rows import ElementIndex
from gridrel.grid.response.default_switchgear import complete_switchgear
from gridrel.grid.simulation.engine import processes
from gridrel.grid.simulation.engine.calendar import (
    add_deficits,
    build_calendar,
    check_timeline,
    repeat_timeline,
)
from gridrel.grid.simulation.engine.equipment import Equipment
from gridrel.grid.simulation.engine.faults.control import FirstOrderControl
from gridrel.grid.simulation.engine.faults.model import FaultModel
from gridrel.grid.simulation.engine.faults.sampler import FaultSampler
from gridrel.grid.simulation.engine.processes import Outage
from gridrel.grid.simulation.engine.scope import SectionFinder, select_scope
from gridrel.grid.simulation.engine.solver.problem import Outages, Problem, Suppliers
from gridrel.grid.simulation.engine.solver.recorders import RecordShape
from gridrel.grid.simulation.engine.solver.screen import (
    build_screen,
    calculate_distribution_factors,
    create_empty_factors,
)
from gridrel.grid.simulation.engine.solver.shortfall import build_shortfall, create_empty_shortfall
from gridrel.grid.simulation.options import SimulationOptions


@dataclass(frozen=True)
class Design:
    """One variant of a system, ready to simulate."""

    problem: Problem
    has_dispatch: bool
    # The outages of `problem` in index order, and the names to which lost energy is attributed.
    outages: list[Outage]
    contributors: list[str]
    # The expected hours and energy of the dispatch's control variate, or None where it is not used.
    expected_control: FloatArray | None
    # By load: its fraction of the customers.
    customer_fraction: FloatArray
    # By weather year: each series' lowest and highest value.
    series_bounds: FloatArray
    faults: FaultSampler | None
    first_order: FirstOrderControl | None

    @property
    def record_shape(self) -> RecordShape:
        problem = self.problem
        return RecordShape(
            problem.demands.load_count,
            len(self.contributors) + 1,
            problem.calendar.values.shape[1],
            len(problem.stores.slot),
        )

    @property
    def is_deterministic(self) -> bool:
        """Whether every year is the same."""
        calendar = self.problem.calendar
        is_random = len(self.problem.processes.key) or (self.faults and len(self.faults.processes.key))
        return not is_random and len(calendar.values) == len(calendar.forecast_factor) == 1

    @property
    def outages_per_year(self) -> dict[str, float]:
        """The expected yearly count of each forced outage whose effect only sampling finds.

        It includes one in progress at the start of the year.
        """
        calendar, counts = self.problem.calendar, dict[str, float]()
        hours = calendar.values.shape[1] * calendar.step_hours
        outages = self.outages[: len(self.problem.processes.probability)]
        if self.faults and not (self.first_order and self.first_order.energy.any()):
            outages = list(dict.fromkeys([*outages, *self.faults.forced_outages]))
        for outage in outages:
            counts[outage.name] = counts.get(outage.name, 0.0) + outage.probability * (
                1 + hours / outage.duration_hours
            )
        return counts


class System:
    """The timeline, equipment and outages that all designs of a simulation share."""

    def __init__(self, case: GridCase, options: SimulationOptions) -> None:
        self.case, self.options = case, options
        series = build_timeline(case.profiles, case.load_profile, options.step_hours)
        self.timeline = timeline = series if options.per_series else repeat_timeline(series)
        check_timeline(timeline, options)
        self.reporting_hours = get_reporting_hours(series.hours, options.per_series)
        self.equipment = equipment = Equipment(
            case.net, case.topology, case.profiles, case.load_profile, timeline, options
        )
        self.base_mw, self.warnings = equipment.model.base_mw, list(equipment.warnings)
        self.calendar = build_calendar(equipment.values, timeline, options)
        self.capacity_mw = dict(
            zip(equipment.suppliers.slot.tolist(), equipment.suppliers.size * self.base_mw, strict=True)
        )
        self.customers = case.customers["customers"].fillna(1.0).to_numpy(float)
        if not (self.customers * ~equipment.is_unsupplied).any():
            raise InputError("No load has any customers. Fill in the column customers, or leave it out.")
        relevant_slots = {*self.capacity_mw, *equipment.stores.slot.tolist()}
        if options.flow != "none":
            relevant_slots |= set(range(len(case.topology.components)))
        events, elements = _drop_default_injection_failures(case.events), ElementIndex(case.net)
        self._built_in_names = set(compress(case.events.names, case.events.is_default))
        self.warnings += _warn_unused_failure_data(events.non_component_events, equipment.slots)
        self._forced = processes.collect_forced_outages(events, equipment.slots, relevant_slots)
        processes.check_durations(self._forced)
        self._planned = processes.build_planned_outages(
            case.maintenance,
            elements,
            equipment.slots,
            relevant_slots,
            timeline.hours,
            timeline.local_times,
            self.warnings,
        )
        self.fault_model: FaultModel | None = None
        self._own_slots = {name: states[0].slots for name, states in self._forced.items()}
        self.has_dispatch, self._factors = True, create_empty_factors(equipment.model)
        if options.flow != "none":
            self._add_network()
        self._forced = processes.add_derated_states(
            self._forced, case.derating, equipment.slots, self.capacity_mw, events, self.warnings
        )
        self._weather = processes.assign_weather(
            case.weather, elements, equipment.slots, self._forced, self.warnings
        )

    def _add_network(self) -> None:
        """Add the switchgear, and divide the outages between the fault response and the dispatch."""
        case, equipment, options = self.case, self.equipment, self.options
        is_monitored = np.ones(len(case.topology.components), bool)
        # A grid that only batteries supply has no fault response.
        if any(component.is_source for component in case.topology.components):
            case, graph, warnings = complete_switchgear(case, options.response_options)
            scope = select_scope(case, options, graph, equipment, self.calendar.forecast_factor.max())
            self.warnings += [*case.switchgear_warnings, *warnings]
            self.has_dispatch, is_monitored = scope.has_dispatch, scope.is_monitored[: len(is_monitored)]
            if len(scope.unchecked_branches):
                self._remove_ratings(scope.unchecked_branches)
            if scope.has_response:
                self.fault_model = model = FaultModel(case, options, graph, scope, self.timeline)
                self._forced |= model.forced
                self._built_in_names |= model.built_in_names
                self.warnings += model.warnings
            else:
                self._forced = _extend_to_sections(self._forced, SectionFinder(graph), len(is_monitored))
        if self.has_dispatch:
            self._factors = calculate_distribution_factors(equipment.model, is_monitored)

    def _remove_ratings(self, components: IntArray) -> None:
        """Let the dispatch ignore the ratings of `components`, with a warning."""
        model = self.equipment.model
        is_rated = ~np.isin(model.branches.component, components)[:, None]
        branches = model.branches._replace(
            loading_per_current=model.branches.loading_per_current * is_rated,
            emergency_loading_per_current=model.branches.emergency_loading_per_current * is_rated,
        )
        self.equipment.model = model._replace(branches=branches)
        names = [self.case.topology.names[index] for index in components]
        message = (
            f"With nothing out, the peak demand exceeds the ratings of {format_name_list(names)}. That "
            f"counts as no interruption. {format_option('strict_limits', True)} sheds the excess."
        )
        self.warnings.append(CodedWarning("intact_overload_not_shed", message, names))

    def build_design(self, removed_slots: Collection[int] = (), added_mw: float = 0.0) -> Design:
        """Build a design without `removed_slots`, with `added_mw` distributed by the loads' peaks."""
        equipment, options, hours = self.equipment, self.options, self.timeline.hours
        model, forced, planned = self.fault_model, self._forced, self._planned
        if model is not None:
            forced = {name: states for name, states in forced.items() if model.is_dispatched(states)}
            planned = [outage for outage in planned if model.is_dispatched([outage])]
        absent = [Outage("absent", (slot,), span=(0.0, hours)) for slot in removed_slots]
        outage_processes, outages = processes.build_processes(
            forced,
            [*planned, *absent, *(model.bus_trips if model else ())],
            self._weather,
            options.seed,
            hours,
        )
        suppliers = equipment.suppliers._replace(
            size=equipment.suppliers.size * ~np.isin(equipment.suppliers.slot, list(removed_slots))
        )
        is_present = ~np.isin(equipment.stores.slot, list(removed_slots))
        stores = equipment.stores._replace(max_charge=equipment.stores.max_charge * is_present)
        fractions = equipment.demands.size / equipment.demands.size.sum()
        demands = equipment.demands._replace(
            fixed=equipment.demands.fixed + fractions * added_mw / self.base_mw
        )
        calendar = add_deficits(self.calendar, demands, suppliers)
        names = [outage.name for outage in outages]
        if model is not None:
            names += [states[0].name for states in model.forced.values()]
            names += [outage.name for outage in self._planned]
        contributors = list(dict.fromkeys(names))
        table = _build_outage_arrays(
            outages, contributors, suppliers, len(equipment.slots), self._built_in_names
        )
        shortfall, expected = create_empty_shortfall(), None
        if options.uses_control_variate and self.has_dispatch:
            # The rest of a faulted section would dilute the control variate for shortages of generation.
            own = [
                outage._replace(slots=self._own_slots.get(outage.name, outage.slots)) for outage in outages
            ]
            own_table = _build_outage_arrays(own, contributors, suppliers, len(equipment.slots), ())
            shortfall, expected = build_shortfall(
                equipment.model, calendar, demands, suppliers, outage_processes, own_table
            )
        problem = Problem(
            has_network=options.flow != "none",
            model=equipment.model,
            calendar=calendar,
            demands=demands,
            suppliers=suppliers,
            stores=stores,
            processes=outage_processes,
            outages=table,
            screen=build_screen(equipment.model, self._factors, demands, suppliers),
            shortfall=shortfall,
        )
        customers, faults, first_order = self.customers * ~equipment.is_unsupplied, None, None
        if model is not None:
            sampled = {name: self._forced[name] for name in model.forced if name in self._forced}
            faults = FaultSampler(
                model,
                problem,
                *processes.build_processes(sampled, self._planned, self._weather, options.seed, hours),
                contributors,
                {key for key, slot in equipment.slots.items() if slot in removed_slots},
            )
            # With a stepped clock, short outages are missed, so their expectation is not the analytic one.
            if options.uses_control_variate and not calendar.is_stepped:
                first_order = FirstOrderControl(faults, customers / customers.sum(), len(contributors) + 1)
        return Design(
            problem=problem,
            has_dispatch=self.has_dispatch,
            outages=outages,
            contributors=contributors,
            expected_control=expected,
            customer_fraction=customers / customers.sum(),
            series_bounds=np.stack([calendar.values.min(axis=1), calendar.values.max(axis=1)], axis=1),
            faults=faults,
            first_order=first_order,
        )


def _extend_to_sections(
    forced: Mapping[str, list[Outage]], sections: SectionFinder, component_count: int
) -> dict[str, list[Outage]]:
    """Return `forced`, where each outage of components takes out all that no switch separates from them."""
    return {
        name: [
            outage._replace(slots=sections.find_slots(outage.slots))
            if max(outage.slots) < component_count and outage.probability < 1
            else outage
            for outage in states
        ]
        for name, states in forced.items()
    }


def _drop_default_injection_failures(events: Events) -> Events:
    """Remove the built-in failure data of wind, PV and storage, which fail only with the user's data."""
    if (others := events.non_component_events) is None:
        return events
    return replace(
        events,
        non_component_events=replace(
            others, probability=np.where(others.is_default, 0.0, others.probability)
        ),
    )


def _warn_unused_failure_data(others: Events | None, slots: Collection[str]) -> Iterator[CodedWarning]:
    failing = [others.names[index] for index in np.flatnonzero(others.probability > 0)] if others else []
    if names := [name for name in failing if name not in slots and not name.startswith("switch:")]:
        message = (
            f"The failure data for {format_name_list(names)} have no effect, "
            "because they are out of service or "
            "supply nothing."
        )
        yield CodedWarning("failure_data_without_effect", message, names)


def _build_outage_arrays(
    outages: Sequence[Outage],
    contributors: list[str],
    suppliers: Suppliers,
    slot_count: int,
    built_in_names: Collection[str],
) -> Outages:
    supplier, size, source = (
        np.full(slot_count, NONE, np.int64),
        np.zeros(slot_count),
        np.zeros(slot_count, np.int64),
    )
    supplier[suppliers.slot], size[suppliers.slot] = np.arange(len(suppliers.slot)), suppliers.size
    source[suppliers.slot] = suppliers.unit != NONE
    member_indptr, member = flatten_to_csr([outage.slots for outage in outages])
    row_by_name = {name: index for index, name in enumerate(contributors)}
    return Outages(
        member_indptr=member_indptr,
        member=member,
        lost_fraction=np.array([outage.lost_fraction for outage in outages], float),
        contributor=to_int_array([row_by_name[outage.name] for outage in outages]),
        built_in_contributors=to_int_array(
            [row_by_name[name] for name in contributors if name in built_in_names]
        ),
        supplier=supplier,
        size=size,
        source=source,
    )
