"""Failures to clear and false trips as basic events, for the analyses that work on outage states.

A failure to clear de-energises the buses that the fault then reaches, until switching has isolated it. A
false trip disconnects what its breakers switch.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array

from gridrel._core.arrays import BoolArray, FloatArray, to_int_array
from gridrel._core.units import HOURS_PER_YEAR
from gridrel.errors import raise_problems
from gridrel.grid.case import GridCase
from gridrel.grid.network.roles import Role
from gridrel.grid.network.switchgear import Switchgear, SwitchKind
from gridrel.grid.network.topology import Net, Topology
from gridrel.grid.network.zones import SwitchGraph, build_switch_graph
from gridrel.grid.outages.events import Events
from gridrel.grid.outages.protection_failures import (
    calculate_fault_rates,
    fit_lognormal,
    generate_rate_warnings,
    generate_scheme_warnings,
)
from gridrel.grid.outages.scheme_assignment import Protection
from gridrel.grid.response.clearing.bays import Side, ZoneLayout
from gridrel.grid.response.clearing.outcomes import (
    ClearingFailure,
    ClearingSolver,
    InstalledDevice,
    make_names_unique,
    split_probabilities,
)
from gridrel.grid.response.default_protection import (
    find_missing_breakers,
    find_missing_fuses,
    find_unprotected_terminals,
)
from gridrel.grid.response.default_switchgear import create_terminal_switches

_MAX_BUSES_IN_NAME = 4


@dataclass(frozen=True)
class ProtectionCoupling:
    """The events of a grid with protection, whose own come last, and the sensitivities of its devices.

    `if_failed` and `if_perfect` have the shape (devices, events). With the device's probability at 1 or 0, an
    unreliability U changes by the row's weighted sum of (U with the event present) - U.
    """

    events: Events
    devices: Sequence[InstalledDevice]
    if_failed: csr_array
    if_perfect: csr_array
    warnings: tuple[str, ...]


def couple_protection(
    case: GridCase, *, switching_hours: float = 1.0, false_trip_hours: float | None = None
) -> ProtectionCoupling:
    """Append the events of `case.protection` to `case.events`.

    `false_trip_hours` is the outage duration after a false trip. None selects `switching_hours`.
    """
    assert case.protection is not None
    topology, events = case.topology, case.events
    layout = build_branch_layout(case.net, topology, case.switchgear, case.protection)
    graph, count = layout.graph, len(topology.components)
    fault_rate = calculate_fault_rates(topology, events)
    zones = graph.protection_zones[:count]
    is_protected = np.isin(zones, [bay.zone for bay in layout.bays])
    branches = np.intersect1d(graph.terminal_branch, np.flatnonzero(is_protected)).tolist()
    schemes = {id(bay.logic): bay.logic.scheme for bay in layout.bays}
    warnings: list[str] = [
        *layout.generate_warnings(),
        *generate_rate_warnings(topology, events, branches, fault_rate),
        *generate_scheme_warnings(schemes.values()),
    ]
    rate = np.where(graph.role[:count] == Role.GENERATOR, 0.0, np.nan_to_num(fault_rate))
    zone_rate = np.bincount(zones, rate, graph.size)
    uses_defaults = np.bincount(zones, rate * events.is_default[:count], graph.size) > 0
    raise_problems(
        f"{topology.names[index]} faults so often that {switching_hours:g} hours of switching for each fault "
        "fill the year. Lower its failure rate or the switching time."
        for index in np.flatnonzero(
            is_protected & (rate > 0) & (zone_rate[zones] * switching_hours >= HOURS_PER_YEAR)
        )
    )

    def has_source_behind(side: Side) -> bool:
        return bool(graph.is_meshed[side.switch] or graph.upstream[side.switch] == side.far)

    solver = ClearingSolver(layout, has_source_behind)
    groups: dict[tuple[str, tuple[int, ...]], list[ClearingFailure]] = defaultdict(list)
    for failure in solver.generate_failures([bay for bay in layout.bays if zone_rate[bay.zone] > 0]):
        if reached := [bus for zone in failure.zones for bus in layout.buses_by_zone.get(zone, ())]:
            members = tuple(sorted([*reached, *layout.buses_by_zone.get(failure.bay.zone, ())]))
            groups[_format_event_name(layout, failure.sides[0], reached), members].append(failure)
    exposure = zone_rate * switching_hours / HOURS_PER_YEAR
    probability = np.array(
        [sum(exposure[item.bay.zone] * item.probabilities[0] for item in group) for group in groups.values()]
    )
    members_by_event, first_bays = (
        [members for _, members in groups],
        [group[0].bay for group in groups.values()],
    )
    # An impossible event is needed only as the outage that a failed device would cause, unless a bus is that.
    retained = np.flatnonzero(
        (probability > 0) | np.array([len(members) > 1 for members in members_by_event], bool)
    )
    lognormals = {key: fit_lognormal(scheme, warnings) for key, scheme in schemes.items()}
    median_ratio, error_factor = (
        np.array([lognormals[id(first_bays[i].logic)] for i in retained]).reshape(-1, 2).T
    )
    names = make_names_unique([name for name, _ in groups])
    coupled = events.append_events(
        [names[index] for index in retained],
        [members_by_event[index] for index in retained],
        probability=probability[retained],
        rate_per_year=probability[retained] * HOURS_PER_YEAR / switching_hours,
        repair_hours=switching_hours,
        median=probability[retained] * median_ratio,
        error_factor=error_factor,
        is_default=uses_defaults[to_int_array([first_bays[index].zone for index in retained])],
    )
    event_by_members = {
        members_by_event[index]: len(events.names) + rank for rank, index in enumerate(retained)
    }
    targets = [members[0] if len(members) == 1 else event_by_members[members] for members in members_by_event]
    coupled = _append_false_trips(layout, coupled, false_trip_hours or switching_hours)
    shape = (len(solver.devices), len(coupled.names))
    if_failed, if_perfect = _build_sensitivities(list(groups.values()), exposure, probability, targets, shape)
    return ProtectionCoupling(coupled, solver.devices, if_failed, if_perfect, tuple(warnings))


def build_branch_layout(
    net: Net, topology: Topology, switchgear: Switchgear, protection: Protection
) -> ZoneLayout:
    return ZoneLayout(net, build_branch_graph(net, topology, switchgear), protection)


def build_branch_graph(net: Net, topology: Topology, switchgear: Switchgear) -> SwitchGraph:
    """Return the zones of a grid. A branch that no marked breaker or fuse protects is a zone of its own."""
    sources = {
        component.name: Role.SOURCE if component.element == "ext_grid" else Role.GENERATOR
        for component in topology.components
        if component.is_source
    }

    def build_graph(needs_breaker: BoolArray, needs_fuse: BoolArray) -> SwitchGraph:
        breakers = create_terminal_switches("breaker", graph, needs_breaker, SwitchKind.BREAKER)
        fuses = create_terminal_switches("fuse", graph, needs_fuse & ~needs_breaker, SwitchKind.FUSE)
        return build_switch_graph(net, topology, switchgear.concatenate(breakers).concatenate(fuses), sources)

    graph = build_switch_graph(net, topology, switchgear, sources)
    is_unprotected, needs_fuse = find_unprotected_terminals(net, graph), find_missing_fuses(net, graph)
    needs_breaker = find_missing_breakers(net, graph, on_all_meshed_branches=False)
    zones = build_graph(needs_breaker, np.zeros_like(needs_fuse)).protection_zones[graph.terminal_branch]
    is_marked = np.isin(zones, zones[~is_unprotected & ~graph.find_terminals_with_roles(Role.TIE)])
    return build_graph(needs_breaker | (is_unprotected & ~is_marked), needs_fuse)


def _format_event_name(layout: ZoneLayout, side: Side, reached: Sequence[int]) -> str:
    """Return a name such as "protection:line:3@5+6", with the other buses that the fault reaches."""
    others = sorted(set(reached) - {layout.get_location(side)[1]})[:_MAX_BUSES_IN_NAME]
    suffix = "".join(f"+{bus}" for bus in layout.graph.topology.bus_ids[others].tolist())
    return f"protection:{layout.format_location(side)}{suffix}"


def _build_sensitivities(
    groups: Sequence[Sequence[ClearingFailure]],
    exposure: FloatArray,
    probability: FloatArray,
    targets: Sequence[int],
    shape: tuple[int, int],
) -> list[csr_array]:
    """Return `if_failed` and `if_perfect`. Event i is `groups[i]`, and acts as `targets[i]` does."""
    failures = [(event, failure) for event, group in enumerate(groups) for failure in group]
    if not failures:
        return [csr_array(shape), csr_array(shape)]
    devices = np.concatenate([failure.devices for _, failure in failures])
    event_indices = np.repeat([event for event, _ in failures], [len(item.devices) for _, item in failures])
    changes = np.hstack(
        [np.array(split_probabilities(item)[1:]) * exposure[item.bay.zone] for _, item in failures]
    )
    matrices = []
    for change in changes:
        by_event = coo_array((change, (devices, event_indices)), (shape[0], len(groups))).tocsr().tocoo()
        # The events of one target combine through their log survival probabilities.
        log_change = np.log1p(-by_event.data / (1 - probability[by_event.col]))
        by_target = coo_array((log_change, (by_event.row, np.array(targets)[by_event.col])), shape).tocsr()
        matrices.append(-by_target.expm1())
    return matrices


def _append_false_trips(layout: ZoneLayout, events: Events, hours: float) -> Events:
    """Append a passive event for each bay whose scheme has a false-trip rate above 0."""
    bays = layout.list_false_tripping_bays()
    rate = np.array([bay.logic.false_trip_rate_per_year for bay in bays])
    return events.append_events(
        make_names_unique([f"false_trip:{layout.format_location(bay.false_trip_sides[0])}" for bay in bays]),
        [tuple(sorted(set(map(layout.get_switched_component, bay.false_trip_sides)))) for bay in bays],
        probability=rate * hours / (HOURS_PER_YEAR + rate * hours),
        rate_per_year=rate,
        passive_rate_per_year=rate,
        repair_hours=hours,
    )
