"""A net as the arrays of `outage_flows`, with the injections that `pandapower.runpp` would use."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray, to_int_array
from gridrel.errors import CodedWarning
from gridrel.grid.curtailment.build import ModelMapping, build_initial_model
from gridrel.grid.curtailment.building.equipment import Equipment
from gridrel.grid.curtailment.building.units import list_units
from gridrel.grid.curtailment.model import NONE, InjectionKind, StateModel
from gridrel.grid.curtailment.options import CurtailmentOptions
from gridrel.grid.network.ratings import get_end_voltages_kv, get_loading_limits_percent
from gridrel.grid.network.topology import BRANCH_ENDS, Net, Topology, get_float_column, get_scaled_power
from gridrel.grid.outage_state.outage_flows import FlowBranches, FlowInjections, FlowNodes
from gridrel.grid.powerflow.net_options import get_user_options, should_enforce_q_limits
from gridrel.grid.powerflow.newton import BusType
from gridrel.grid.powerflow.operating_point import prepare_net, solve_intact_grid
from gridrel.grid.powerflow.start_voltages import get_slack_angles
from gridrel.grid.powerflow.two_ports import OPEN, Complexes

# A rating of this many MVA or more is a placeholder that gives a loading near 0.
_MIN_PLACEHOLDER_MVA = 9000.0
_DISPATCH_COLUMNS = {"ext_grid": ["vm_pu"], "gen": ["p_mw", "scaling", "vm_pu"], "sgen": ["p_mw", "scaling"]}


class FlowNetwork(NamedTuple):
    """A grid at its operating point. The units of `model` are the first rows of `injections`."""

    # The input net, with another dispatch if its own has no load flow.
    net: Net
    model: StateModel
    mapping: ModelMapping
    nodes: FlowNodes
    branches: FlowBranches
    injections: FlowInjections
    # By component: whether it is a branch with a real rating.
    is_rated: BoolArray
    # By bus: pandapower's voltage magnitude in the intact grid. NaN on the DC model.
    pandapower_vm_pu: FloatArray
    warnings: tuple[CodedWarning, ...]


def build_flow_network(net: Net, topology: Topology, options: CurtailmentOptions) -> FlowNetwork:
    """Build the network. Under AC, raise `InputError` if the intact grid has no load flow."""
    options = replace(options, controls=(), q_limits=should_enforce_q_limits(net, options.q_limits))
    solved, warnings = None, list[CodedWarning]()
    if options.flow == "ac":
        prepared = prepare_net(net, topology, options.q_limits).net
        solved, warnings = solve_intact_grid(prepared, topology, options.q_limits)
        if any(warning.code == "dispatch_replaced" for warning in warnings):
            net = prepared
            for table, columns in _DISPATCH_COLUMNS.items():
                net[table][columns] = solved[table][columns]
    model, mapping = build_initial_model(net, topology, options)
    constant_power, impedance, current = _split_load_powers(model, mapping.net, topology)
    voltage, pandapower_vm_pu = _get_intact_voltages(model, mapping, topology, solved)
    monitored = np.full(len(voltage), NONE)
    monitored[mapping.node[: len(topology.bus_ids)]] = np.arange(len(topology.bus_ids))
    is_rated = np.zeros(model.component_count + 1, bool)
    is_rated[model.branches.component[model.branches.loading_per_current.any(axis=1)]] = True
    return FlowNetwork(
        net=net,
        model=model,
        mapping=mapping,
        nodes=FlowNodes(
            component=model.nodes.component,
            monitored=monitored,
            shunt=model.nodes.shunt + impedance.conjugate(),
            current_demand=current,
            voltage=voltage,
        ),
        branches=_build_branches(model, mapping.net, topology, options.max_loading_percent),
        injections=_build_injections(model, mapping, topology, constant_power, options.q_limits),
        is_rated=is_rated,
        pandapower_vm_pu=pandapower_vm_pu,
        warnings=tuple(warnings),
    )


def get_component_limits_percent(
    net: Net, topology: Topology, limit_percent: float | None, rating: str = "normal"
) -> FloatArray:
    """Return the loading limit by component, with one more entry. It is infinite for all but branches."""
    limits = np.full(len(topology.components) + 1, np.inf)
    for table in BRANCH_ENDS:
        positions, rows = _locate_components(net, topology, table)
        limits[positions] = get_loading_limits_percent(net[table], limit_percent, rating)[rows]
    return limits


def _locate_components(net: Net, topology: Topology, table: str) -> tuple[IntArray, IntArray]:
    """Return the positions of the components of `table`, in the topology and in that table."""
    positions = [index for index, component in enumerate(topology.components) if component.element == table]
    rows = net[table].index.get_indexer([topology.components[index].row for index in positions])
    return to_int_array(positions), rows


def _split_load_powers(model: StateModel, net: Net, topology: Topology) -> tuple[Complexes, ...]:
    """Return the constant power by injection, and by node the constant-impedance and -current demand."""
    injections = model.injections
    power = injections.power * injections.p_available * injections.preferred
    demands = np.zeros((2, len(model.nodes.component)), complex)
    if model.is_ac and get_user_options(net).get("voltage_depend_loads", True):
        loads = [
            index for index, load in enumerate(topology.loads) if load.element == "load" and load.bus >= 0
        ]
        rows, total = net["load"].loc[[topology.loads[index].row for index in loads]], power[loads]
        for demand, kind in zip(demands, "zi", strict=True):
            p, q = (get_float_column(rows, f"const_{kind}_{part}_percent", 0.0) / 100 for part in "pq")
            part = total.real * p + 1j * total.imag * q
            power[loads] -= part
            np.subtract.at(demand, injections.node[loads], part)
    return power, demands[0], demands[1]


def _get_intact_voltages(
    model: StateModel, mapping: ModelMapping, topology: Topology, solved: Net | None
) -> tuple[Complexes, FloatArray]:
    """Return the voltage by node and pandapower's magnitude by bus. Without `solved`, only slacks' angles."""
    bus_count, voltage = len(topology.bus_ids), np.ones(len(mapping.node), complex)
    if solved is None:
        equipment = Equipment(mapping.net, topology)
        slacks = equipment.get_rows("ext_grid")
        voltage[mapping.node[equipment.get_nodes(slacks)]] = np.exp(
            1j * get_slack_angles(mapping.net, slacks)
        )
        return voltage, np.full(bus_count, np.nan)
    buses = solved["res_bus"].reindex(topology.bus_ids)
    stars = solved["res_trafo3w"].reindex(
        [component.row for component in topology.components if component.element == "trafo3w"]
    )
    vm_pu = np.append(get_float_column(buses, "vm_pu"), get_float_column(stars, "vm_internal_pu"))
    degrees = np.append(get_float_column(buses, "va_degree"), get_float_column(stars, "va_internal_degree"))
    voltage[mapping.node[: len(vm_pu)]] = np.nan_to_num(vm_pu * np.exp(1j * np.deg2rad(degrees)), nan=1.0)
    inner_sources = mapping.node[len(vm_pu) :]
    voltage[inner_sources] = voltage[mapping.node[model.nodes.component[inner_sources]]]
    return voltage, vm_pu[:bus_count]


def _build_branches(
    model: StateModel, net: Net, topology: Topology, limit_percent: float | None
) -> FlowBranches:
    branches = model.branches
    limits = get_component_limits_percent(net, topology, limit_percent)[branches.component]
    percent_per_pu = branches.loading_per_current * np.where(np.isinf(limits), 0.0, limits)[:, None]
    placeholder_mva = _get_placeholder_ratings(net, topology)[branches.component]
    percent_per_pu = np.where(percent_per_pu > 0, percent_per_pu, 100 * model.base_mw / placeholder_mva)
    columns = FlowBranches(
        component=branches.component,
        ends=branches.ends,
        admittance=branches.admittance,
        susceptance=branches.susceptance,
        shift=branches.shift,
        percent_per_pu=percent_per_pu,
        is_power_limit=branches.is_power_limit,
        stays_energized=branches.is_line | (branches.ends == OPEN).any(axis=1),
    )
    return FlowBranches._make(np.asarray(column)[~branches.has_no_impedance] for column in columns)


def _get_placeholder_ratings(net: Net, topology: Topology) -> FloatArray:
    """Return, by component and end, a large placeholder rating in MVA at nominal voltage, or infinity."""
    mva = np.zeros((len(topology.components) + 1, 2))
    for table in ("line", "trafo"):
        rows, kv = net[table], get_end_voltages_kv(net, table)
        if table == "line":
            ratings = np.sqrt(3) * kv * get_float_column(rows, "max_i_ka")[:, None]
        else:
            winding_kv = np.column_stack([get_float_column(rows, f"vn_{side}_kv") for side in ("hv", "lv")])
            ratings = get_float_column(rows, "sn_mva")[:, None] * kv / winding_kv
        positions, indices = _locate_components(net, topology, table)
        mva[positions] = (ratings * get_float_column(rows, "df", 1.0)[:, None])[indices]
    return np.where(mva > _MIN_PLACEHOLDER_MVA, mva, np.inf)


def _build_injections(
    model: StateModel, mapping: ModelMapping, topology: Topology, power: Complexes, q_limits: bool
) -> FlowInjections:
    """Return the units, then the other injections of `model` with `power`, then DC lines' receiving ends."""
    units, injections, sgens = model.units, model.injections, mapping.net["sgen"]
    listed = list_units(Equipment(mapping.net, topology), [], 1.0)
    p = np.array([unit.p_mw for unit in listed]) / model.base_mw
    q_mvar = dict(zip((f"sgen:{row}" for row in sgens.index), get_scaled_power(sgens, "q_mvar"), strict=True))
    q = np.array([q_mvar.get(unit.name, np.nan) for unit in listed]) / model.base_mw
    # In pandapower a static generator holds no voltage. With reactive limits its range is pooled.
    is_pq = np.isnan(units.vm_pu) | (~np.isnan(q) & (not q_limits))
    unit_power = np.nan_to_num(p) * (units.injection != NONE) + 1j * np.where(is_pq, np.nan_to_num(q), 0.0)
    unit_type = np.select([is_pq, np.isnan(p)], [BusType.PQ, BusType.SLACK], BusType.PV)

    others = np.flatnonzero((injections.kind != InjectionKind.GENERATION) & (injections.node >= 0))
    lines = others[injections.far_node[others] != NONE]
    far_node = np.where(injections.far_node == NONE, injections.node, injections.far_node)
    ends = np.column_stack((injections.node, far_node))
    received = (injections.far_power * injections.p_available * injections.preferred)[lines]
    padding = (0, len(others) + len(lines))
    return FlowInjections(
        component=np.concatenate(
            (units.component, injections.component[others], injections.component[lines])
        ),
        nodes=np.concatenate((units.node[:, None].repeat(2, axis=1), ends[others], ends[lines, ::-1])),
        power=np.concatenate((unit_power, power[others], received)),
        bus_type=np.pad(unit_type, padding).astype(np.int64),
        vm_pu=np.pad(units.vm_pu, padding),
        q_limits=np.pad(np.column_stack((units.min_q, units.max_q)), (padding, (0, 0))),
    )
