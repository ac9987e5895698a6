"""Solve the `OutageState` of a list of event names."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gridrel._core.options import format_option
from gridrel.errors import CodedWarning, InputError, format_suggestion, raise_problems
from gridrel.grid.case import GridCase
from gridrel.grid.curtailment.build import ModelMapping, build_initial_model
from gridrel.grid.curtailment.control_notes import describe_controls, warn_of_fixed_controls
from gridrel.grid.curtailment.curtail import solve_curtailment
from gridrel.grid.curtailment.intact import add_warm_start
from gridrel.grid.curtailment.model import StateModel, Status
from gridrel.grid.curtailment.options import CurtailmentOptions
from gridrel.grid.curtailment.state import Solutions, create_outage_states
from gridrel.grid.network.naming import Naming
from gridrel.grid.network.pandapower_calls import copy_net_tables
from gridrel.grid.network.ratings import select_rating
from gridrel.grid.network.supply import find_unsupplied_loads, warn_excluded_loads
from gridrel.grid.network.topology import LOAD_TABLES, Net, Topology, get_float_column
from gridrel.grid.outage_state import tables
from gridrel.grid.outage_state.options import StateOptions
from gridrel.grid.outage_state.outage_names import add_injection_components, split_event_names
from gridrel.grid.outage_state.result import OutageState
from gridrel.grid.outage_state.set_points import SolvedState
from gridrel.grid.outage_state.state_net import Replay, replay_state
from gridrel.grid.outage_state.uncorrected import UncorrectedFlows
from gridrel.grid.outages.events import Events

_OUTCOMES = {
    Status.FEASIBLE: "within_limits",
    Status.VOLTAGE_UNRELIEVED: "bus_outside_limits",
    Status.OVERLOAD_UNRELIEVED: "branch_switched_off",
    Status.SOLVED_AFTER_SHEDDING: "solved_after_shedding",
    Status.NO_SOLUTION: "island_lost",
}
# Two solutions whose shedding differs by less than this fraction are equivalent.
_SHEDDING_TOLERANCE = 1e-3


def solve_outage_state(
    case: GridCase, outages: Iterable[str] | str, options: CurtailmentOptions, *, level: float = 1.0
) -> OutageState:
    """Solve the state with `outages` out of service. `level` is an additional factor on all demand."""
    net, topology, events = case.net, case.topology, case.events
    if options.flow == "none":
        raise InputError(
            f"With {format_option('flow', 'none')} a state has no network to show. Use ac or dc."
        )
    if not any(load.p_mw > 0 for load in topology.loads):
        raise InputError("No load has a demand above 0, so nothing can be shed. Set p_mw.")
    topology, is_out = _resolve_outages(net, topology, events, outages)
    model, mapping = build_initial_model(net, topology, options, level)
    naming, (state, intact) = Naming(topology), _solve_with_intact(topology, model, mapping, is_out, level)
    loads = tables.build_load_table(state, naming, level)
    if model.is_ac:
        # A study starts from another dispatch. Where that changes the answer, the study's is shown.
        warm_states = _solve_with_intact(topology, add_warm_start(model, level), mapping, is_out, level)
        warm_loads = tables.build_load_table(warm_states[0], naming, level)
        difference_mw = abs(warm_loads["shed_mw"] - loads["shed_mw"]).sum()
        if difference_mw > _SHEDDING_TOLERANCE * warm_loads["shed_mw"].sum() or not warm_loads[
            "cause"
        ].equals(loads["cause"]):
            (state, intact), loads = warm_states, warm_loads
    replayed, is_unsupplied = replay_state(state, level), find_unsupplied_loads(topology)
    values_before, has_flow_before = _solve_uncorrected(net, topology, is_out, options, level)
    rating = options.get_outage_rating() if is_out.any() else "normal"
    return OutageState(
        name=case.name,
        outages=tables.build_outage_table(state, naming),
        system={
            "demand_mw": float(loads["demand_mw"][~is_unsupplied].clip(lower=0).sum()),
            "shed_mw": float(loads["shed_mw"].sum()),
            "causes": sorted(set(loads["cause"][loads["shed_mw"] > 0])),
            "outcome": _OUTCOMES[Status(int(state.solution.status))],
            "confirmed": replayed.is_confirmed,
            "converged_before": has_flow_before,
        },
        loads=loads,
        moves=tables.build_move_table(state, intact, naming),
        branches=tables.build_branch_table(
            state, select_rating(replayed.net, rating), naming, options.max_loading_percent, values_before
        ),
        buses=tables.build_bus_table(state, replayed.net, naming, values_before),
        settings={option: getattr(options, option) for option in StateOptions.get_declarations()},
        notes=(
            f"The network model is {options.flow.upper()}.{describe_controls(options)}",
            "Before corrective action the slack takes up the imbalance, and every set point stays.",
            "The moves are one way to shed the least. They take no account of costs.",
        ),
        warnings=(
            *_warn_of_replay_mismatch(replayed),
            *warn_of_fixed_controls(state.solution.cause[: len(loads)], options),
            *warn_excluded_loads(net, topology, is_unsupplied),
            *topology.warnings,
            *mapping.warnings,
        ),
        _net=replayed.net,
    )


def _resolve_outages(
    net: Net, topology: Topology, events: Events, outages: Iterable[str] | str
) -> tuple[Topology, np.ndarray]:
    """Return the topology and outage mask. Wind, PV and DC lines without failure data become components."""
    topology = add_injection_components(net, topology)
    members: dict[str, tuple[int, ...]] = {name: (index,) for name, index in topology.position.items()}
    members |= zip(events.names, events.members, strict=True)
    names = dict.fromkeys(split_event_names(outages, events))
    raise_problems(
        f"{format_option('outages')} has {name!r}, which is not in service in this grid."
        + (format_suggestion(name, members) or " Name it as a study does, such as line:4.")
        for name in names
        if name not in members
    )
    return topology, np.isin(
        range(len(topology.components) + 1), [index for name in names for index in members[name]]
    )


def _solve_uncorrected(
    net: Net, topology: Topology, is_out: np.ndarray, options: CurtailmentOptions, level: float
) -> tuple[np.ndarray, bool]:
    """Return the values of `Flows` before corrective action, and whether there is such a load flow."""
    if level != 1:
        net = copy_net_tables(net)
        for table in LOAD_TABLES:
            net[table]["scaling"] = get_float_column(net[table], "scaling", 1.0) * level
        loads = (load._replace(p_mw=load.p_mw * level, q_mvar=load.q_mvar * level) for load in topology.loads)
        topology = replace(topology, loads=tuple(loads))
    try:
        solver = UncorrectedFlows(net, topology, replace(options, q_limits=False))
    except InputError:  # The intact grid has no load flow until load is shed.
        return np.full(len(is_out), np.nan), False
    flows = solver.solve_states(is_out[None])
    is_reported = solver.network.is_rated | (np.arange(len(is_out)) < len(topology.bus_ids))
    return np.where(is_reported & flows.has_converged[0], flows.values[0], np.nan), bool(
        flows.has_converged[0]
    )


def _solve_with_intact(
    topology: Topology, model: StateModel, mapping: ModelMapping, is_out: np.ndarray, level: float
) -> tuple[SolvedState, SolvedState]:
    """Return the solved state and the solved intact grid."""
    outage_masks = np.array([is_out, np.zeros_like(is_out)])
    solutions = solve_curtailment(model, create_outage_states(model, outage_masks, np.full(2, level)))
    state, intact = (
        SolvedState(
            topology,
            model,
            mapping,
            outage_masks[index],
            Solutions._make(column[index] for column in solutions),
        )
        for index in range(2)
    )
    return state, intact


def _warn_of_replay_mismatch(replayed: Replay) -> Iterator[CodedWarning]:
    if np.isnan(replayed.vm_pu):
        message = "pandapower finds no load flow for this state, so the flows are blank."
        yield CodedWarning("state_not_confirmed", message)
    elif not replayed.is_confirmed:
        yield CodedWarning(
            "state_not_confirmed",
            f"pandapower's load flow of this state differs by up to {replayed.vm_pu:.2g} pu in voltage and "
            f"{replayed.slack_mw:.2g} MW at a slack. The flows shown are pandapower's.",
        )
    elif replayed.needs_start:
        message = 'pandapower finds this state only from its own results: use runpp(net, init="results").'
        yield CodedWarning("state_needs_start", message)
