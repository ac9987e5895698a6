"""Conversion of a pandapower net to a `StateModel`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray, to_int_array
from gridrel._core.graphs import label_components
from gridrel._core.text import format_name_list
from gridrel.errors import CodedWarning, Problem, raise_problems
from gridrel.grid.curtailment.building.devices import (
    Device,
    build_phase_shifter_injections,
    build_step_table,
    build_switched_shunts,
    build_tap_changers,
    find_phase_shifters,
)
from gridrel.grid.curtailment.building.equipment import Equipment
from gridrel.grid.curtailment.building.injections import (
    build_injection_table,
    build_reactive_ranges,
    list_base_injections,
)
from gridrel.grid.curtailment.building.units import aggregate_generation, build_unit_table, list_units
from gridrel.grid.curtailment.building.warnings import collect_model_warnings
from gridrel.grid.curtailment.intact import add_warm_start
from gridrel.grid.curtailment.model import NONE, Branches, Nodes, StateModel
from gridrel.grid.curtailment.options import CurtailmentOptions
from gridrel.grid.network.ratings import get_voltage_limits, select_rating
from gridrel.grid.network.topology import Net, Topology
from gridrel.grid.powerflow.controllers import find_regulated_elements
from gridrel.grid.powerflow.linear_network import rank_by_minimum_degree
from gridrel.grid.powerflow.operating_point import prepare_net
from gridrel.grid.powerflow.parameters import build_circuits
from gridrel.grid.powerflow.start_voltages import estimate_voltages
from gridrel.grid.powerflow.two_ports import OPEN


class ModelMapping(NamedTuple):
    """Mapping between a model's indices and the elements of its net."""

    # The net after its controllers, with its units' limits applied.
    net: Net
    # Indices into `Injections` and `Units`, by names such as "load:0", "storage:1 discharge" and "gen:2".
    injection: dict[str, int]
    unit: dict[str, int]
    # The model's node for each bus by position, and then for each inner node.
    node: IntArray
    # The adjustable devices. Under AC these are the rows of `Steps`.
    devices: tuple[Device, ...]
    warnings: tuple[CodedWarning, ...]


def disconnect_loads(topology: Topology, is_excluded: BoolArray) -> Topology:
    """Return `topology` with the loads that `is_excluded` marks on no bus, so that no state supplies them."""
    pairs = zip(topology.loads, is_excluded, strict=True)
    return replace(topology, loads=tuple(load._replace(bus=NONE) if flag else load for load, flag in pairs))


def build_model(net: Net, topology: Topology, options: CurtailmentOptions, peak: float = 1.0) -> StateModel:
    """Build the warm-started model. `peak` is the highest demand factor."""
    return build_mapped_model(net, topology, options, peak)[0]


def build_mapped_model(
    net: Net, topology: Topology, options: CurtailmentOptions, peak: float = 1.0
) -> tuple[StateModel, ModelMapping]:
    """Build the model and its mapping. Under AC, every state starts from the intact grid's solution."""
    model, mapping = build_initial_model(net, topology, options, peak)
    return add_warm_start(model, peak) if model.is_ac else model, mapping


def build_initial_model(
    net: Net, topology: Topology, options: CurtailmentOptions, peak: float = 1.0
) -> tuple[StateModel, ModelMapping]:
    """Build a model whose states start from the net's own dispatch, set points, taps and steps."""
    is_ac = options.flow == "ac"
    settled = prepare_net(net, topology, options.q_limits, run_controllers=options.flow != "none")
    equipment = Equipment(settled.net, topology)
    injections = list_base_injections(equipment, options.flow)
    units = list_units(equipment, injections, peak)
    injections += aggregate_generation(equipment, units, injections)
    warnings, devices = [*collect_model_warnings(net, topology, options), *settled.warnings], list[Device]()
    if options.flow == "none":
        nodes, branches = _build_copper_plate(len(topology.components))
        new_index = np.zeros(equipment.node_count, np.int64)
    else:
        nodes, branches = _build_network(equipment, options)
        devices, branches = _add_devices(equipment, options, branches, warnings)
        if not is_ac:
            injections += build_phase_shifter_injections(devices, branches, equipment.base_mw)
        order = _compute_elimination_order(branches, len(nodes.component))
        new_index = np.argsort(order)
        nodes = Nodes._make(column[order] for column in nodes)
    has_voltage_control = "voltage" in options.controls
    if has_voltage_control and is_ac:
        injections += build_reactive_ranges(equipment)
    injection_columns = build_injection_table(equipment, injections)
    unit_columns = build_unit_table(
        equipment, units, injections, q_limits=settled.q_limits, may_move=has_voltage_control
    )
    model = StateModel(
        nodes=nodes,
        branches=branches._replace(ends=_renumber_nodes(branches.ends, new_index)),
        injections=injection_columns._replace(
            node=_renumber_nodes(injection_columns.node, new_index),
            far_node=_renumber_nodes(injection_columns.far_node, new_index),
        ),
        units=unit_columns._replace(node=new_index[unit_columns.node]),
        component_count=len(topology.components),
        base_mw=float(equipment.base_mw),
        is_ac=is_ac,
        steps=build_step_table(devices if is_ac else [], net["sn_mva"] / equipment.base_mw),
    )
    mapping = ModelMapping(
        net=settled.net,
        injection={injection.name: index for index, injection in enumerate(injections)},
        unit={unit.name: index for index, unit in enumerate(units)},
        node=new_index,
        devices=tuple(devices),
        warnings=tuple(warnings),
    )
    return model, mapping


def _build_copper_plate(infallible_component: int) -> tuple[Nodes, Branches]:
    """Return a network of one node and no branches."""
    nodes = Nodes(
        component=to_int_array([infallible_component]),
        shunt=np.zeros(1, complex),
        min_vm_pu=np.zeros(1),
        max_vm_pu=np.full(1, np.inf),
        is_slack=np.ones(1, bool),
        start_vm_pu=np.ones(1),
    )
    return nodes, _build_unrated_branches(np.zeros((0, 2), np.int64), np.zeros((0, 2, 2), complex))


def _build_network(equipment: Equipment, options: CurtailmentOptions) -> tuple[Nodes, Branches]:
    """Return the nodes and branches of the DC or AC network."""
    net, topology = equipment.net, equipment.topology
    circuits = build_circuits(net, topology, options.max_loading_percent)
    emergency_net, emergency = select_rating(net, options.get_outage_rating()), circuits
    if emergency_net is not net:
        emergency = build_circuits(emergency_net, topology, options.max_loading_percent)
    to_base = net["sn_mva"] / equipment.base_mw
    branches = Branches(
        component=circuits.component,
        ends=circuits.ends,
        admittance=circuits.admittance * to_base,
        susceptance=circuits.susceptance * to_base,
        shift=circuits.shift,
        loading_per_current=circuits.percent_per_pu / (100 * to_base),
        emergency_loading_per_current=emergency.percent_per_pu / (100 * to_base),
        is_power_limit=circuits.is_power_limit,
        has_no_impedance=circuits.has_no_impedance,
        is_line=np.array(
            [topology.components[index].element == "line" for index in circuits.component.tolist()], bool
        ),
    )
    ward_ends, impedance = equipment.build_ward_branches()
    wards = _build_unrated_branches(ward_ends, np.array([[1, -1], [-1, 1]]) / impedance[:, None, None])
    star_points = [index for index, element in enumerate(topology.components) if element.element == "trafo3w"]
    component = np.concatenate((np.arange(len(topology.bus_ids)), to_int_array(star_points), ward_ends[:, 0]))
    shunt = np.pad(circuits.shunt * to_base, (0, len(impedance))) + equipment.calculate_fixed_compensation()
    message = "the power of a shunt or an equivalent here is not a number. Set p_mw and q_mvar."
    raise_problems(
        Problem(message, topology.names[index]) for index in component[~np.isfinite(shunt)].tolist()
    )
    low, high = get_voltage_limits(net, topology, options.voltage_band)
    start_vm_pu: FloatArray = np.ones(len(circuits.shunt))
    if options.flow == "ac":
        start_vm_pu = np.abs(estimate_voltages(net, topology, circuits))
    inner_node_padding = (0, len(component) - len(low))
    nodes = Nodes(
        component=component,
        shunt=shunt,
        min_vm_pu=np.pad(low, inner_node_padding),
        max_vm_pu=np.pad(high, inner_node_padding, constant_values=np.inf),
        is_slack=equipment.find_slack_nodes(),
        start_vm_pu=np.pad(start_vm_pu, (0, len(impedance)), constant_values=1.0),
    )
    return nodes, _concatenate_branches(branches, wards)


def _add_devices(
    equipment: Equipment, options: CurtailmentOptions, branches: Branches, warnings: list[CodedWarning]
) -> tuple[list[Device], Branches]:
    """Return the devices that `controls` or, under AC, a controller adjusts, and the extended branches."""
    regulated = find_regulated_elements(equipment.net) if options.flow == "ac" else set()
    movable: set[tuple[str, int]] | None = regulated
    if "taps" in options.controls:
        movable = None if options.flow == "ac" else find_phase_shifters(equipment)
    devices, fixed = build_tap_changers(equipment, movable)
    if fixed:
        message = (
            f"The tap of {format_name_list(fixed)} changes several windings, "
            "and stays as it is in outage states."
        )
        warnings.append(CodedWarning("tap_not_moved", message, fixed))
    if options.flow != "ac":
        return devices, branches
    shunts = list(
        build_switched_shunts(
            equipment, None if "shunts" in options.controls else regulated, len(branches.ends)
        )
    )
    ends = to_int_array(
        [(equipment.node[equipment.net["shunt"].at[shunt.row, "bus"]], OPEN) for shunt in shunts]
    )
    neutral_admittance = np.tile(np.diag([0j, 1]), (len(shunts), 1, 1))
    return devices + shunts, _concatenate_branches(
        branches, _build_unrated_branches(ends.reshape(-1, 2), neutral_admittance)
    )


def _build_unrated_branches(ends: IntArray, admittance: Any) -> Branches:
    """Return unrated branches, each of which fails with the bus at its first end."""
    return Branches(
        component=ends[:, 0].copy(),
        ends=ends,
        admittance=admittance,
        susceptance=abs(admittance[:, 0, 1]),
        shift=np.zeros(len(ends)),
        loading_per_current=np.zeros((len(ends), 2)),
        emergency_loading_per_current=np.zeros((len(ends), 2)),
        is_power_limit=np.zeros((len(ends), 2), bool),
        has_no_impedance=np.zeros(len(ends), bool),
        is_line=np.zeros(len(ends), bool),
    )


def _concatenate_branches(first: Branches, second: Branches) -> Branches:
    return Branches._make(np.concatenate(pair) for pair in zip(first, second, strict=True))


def _compute_elimination_order(branches: Branches, node_count: int) -> IntArray:
    """Return a minimum-degree node order, in which nodes joined by closed switches are adjacent."""
    is_closed = (branches.ends >= 0).all(axis=1)
    group = label_components(branches.ends[is_closed & branches.has_no_impedance], node_count)
    rank = rank_by_minimum_degree(group[branches.ends[is_closed]], int(group.max()) + 1)
    return np.argsort(rank[group], kind="stable")


def _renumber_nodes(nodes: IntArray, new_index: IntArray) -> IntArray:
    return np.ascontiguousarray(np.where(nodes >= 0, new_index[nodes.clip(0)], nodes))
