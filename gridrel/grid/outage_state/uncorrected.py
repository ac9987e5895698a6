"""The load flow after outages and before any corrective action, as `pandapower.runpp` gives it.

The slack absorbs every imbalance, and an island without one is de-energised. Where pandapower would be left
without a slack, the largest source of the main island becomes one.
"""

from collections.abc import Callable, Iterator

import numpy as np

from gridrel._core.arrays import BoolArray, IntArray
from gridrel._core.graphs import label_components
from gridrel.errors import CodedWarning
from gridrel.grid.curtailment.model import NONE
from gridrel.grid.curtailment.options import CurtailmentOptions
from gridrel.grid.network.topology import Net, Topology
from gridrel.grid.outage_state.flow_network import build_flow_network
from gridrel.grid.outage_state.outage_flows import (
    FlowInjections,
    FlowNodes,
    FlowRows,
    Flows,
    solve_ac_flows,
    solve_dc_flows,
)
from gridrel.grid.powerflow.block_lu import build_filled_pattern
from gridrel.grid.powerflow.newton import BusType

_MAX_VOLTAGE_DIFFERENCE_PU = 1e-4


class UncorrectedFlows:
    """Solves outage states of one grid. `intact` is the solution with nothing out."""

    def __init__(self, net: Net, topology: Topology, options: CurtailmentOptions) -> None:
        self.network = network = build_flow_network(net, topology, options)
        model, self._bus_count = network.model, len(topology.bus_ids)
        is_ideal = model.branches.has_no_impedance & (model.branches.ends >= 0).all(axis=1)
        self._switch_ends = model.branches.ends[is_ideal]
        # By ideal switch: the components whose outage opens it.
        self._switch_components = np.column_stack(
            (model.branches.component[is_ideal], model.nodes.component[self._switch_ends])
        )
        self._is_source = model.units.injection != NONE
        self._is_external = np.array([name.startswith("ext_grid:") for name in network.mapping.unit], bool)
        self._is_unlimited = np.isinf([*(component.capacity_mw for component in topology.components), 0.0])[
            model.units.component
        ]
        self.rows, self._injections = (
            self._build_rows(np.ones(len(self._switch_ends), bool)),
            network.injections,
        )
        no_outage = np.zeros((1, model.component_count + 1), bool)
        self.intact = self._run_kernel(self.rows, self._injections, no_outage)
        self._intact_island = self.intact.island[0]
        is_unsupplied = self._is_source & ~self.intact.is_energized[0, model.units.node]
        if is_unsupplied.any():
            self._injections = self._add_slacks(is_unsupplied, self._intact_island)
            self.intact = self._run_kernel(self.rows, self._injections, no_outage)
        sizes = np.bincount(self._intact_island[self.intact.is_energized[0]])
        self._min_island_size = sizes[sizes > 0].min(initial=len(self._intact_island))
        if model.is_ac and self.intact.has_converged[0]:
            self.network = network._replace(
                nodes=network.nodes._replace(voltage=self.intact.voltage[self.rows.row])
            )

    def solve_states(self, is_out: BoolArray) -> Flows:
        """Solve each row of `is_out`, of shape (states, components + 1)."""
        is_open = np.asarray(is_out[:, self._switch_components].any(axis=2))
        changes_rows = np.asarray(is_open.any(axis=1))
        if not changes_rows.any():
            return self._solve_on_rows(self.rows, is_out)
        flows, states = self._allocate_flows(len(is_out), self.rows), np.flatnonzero(~changes_rows)
        _copy_flows(self._solve_on_rows(self.rows, is_out[states]), flows, states)
        for state in np.argwhere(changes_rows):
            part = self._solve_on_rows(self._build_rows(~is_open[state[0]]), is_out[state])
            _copy_flows(part, flows, state)
        return flows

    def _solve_on_rows(self, rows: FlowRows, is_out: BoolArray) -> Flows:
        """Solve states that share `rows`, each with a new slack if it needs one."""
        flows = self._run_kernel(rows, self._injections, is_out)
        # Only a state that de-energises half of an island can need a new slack.
        lost_count = self.intact.is_energized.sum() - flows.is_energized.sum(axis=1, dtype=np.int32)
        for index in np.flatnonzero(2 * lost_count > self._min_island_size):
            island = flows.island[index]
            candidates = self._find_slack_candidates(is_out[index], island, flows.is_energized[index])
            if candidates.any():
                part = self._run_kernel(rows, self._add_slacks(candidates, island), is_out[[index]])
                _copy_flows(part, flows, np.array([index]))
        return flows

    def generate_warnings(self) -> Iterator[CodedWarning]:
        """Yield the warnings of the operating point, and one if pandapower's solution of it differs."""
        yield from self.network.warnings
        difference = abs(self.intact.values[0, : self._bus_count] - self.network.pandapower_vm_pu)
        if (largest := np.fmax.reduce(difference)) > _MAX_VOLTAGE_DIFFERENCE_PU:
            message = (
                f"With nothing out, the voltages differ from pandapower's by up to {largest:.2g} pu. "
                "It averages the voltage dependence of the loads on a bus, and it models DC grids and "
                "controllable TCSCs."
            )
            yield CodedWarning("intact_flow_differs", message)

    def _build_rows(self, is_closed: BoolArray) -> FlowRows:
        """Return the rows for the ideal switches that `is_closed` marks."""
        ends = self.network.branches.ends
        row = label_components(self._switch_ends[is_closed], len(self.network.nodes.component))
        size, edges = int(row.max()) + 1, row[ends] * (ends >= 0).all(axis=1, keepdims=True)
        pattern = build_filled_pattern(size, edges)
        keys = np.arange(size).repeat(np.diff(pattern.indptr)) * size + pattern.column
        return FlowRows(pattern, row, np.searchsorted(keys, edges * size + edges[:, ::-1]))

    def _allocate_flows(self, state_count: int, rows: FlowRows) -> Flows:
        return Flows(
            has_converged=np.zeros(state_count, bool),
            values=np.full((state_count, self.network.model.component_count + 1), np.nan),
            island=np.empty((state_count, len(rows.row)), np.int64),
            is_energized=np.empty((state_count, len(rows.row)), bool),
            voltage=np.ones(len(rows.pattern.diagonal), complex),
        )

    def _run_kernel(self, rows: FlowRows, injections: FlowInjections, is_out: BoolArray) -> Flows:
        def solve_flows(kernel: Callable[..., None], nodes: FlowNodes, states: BoolArray) -> Flows:
            flows = self._allocate_flows(len(states), rows)
            kernel(rows, nodes, self.network.branches, injections, states, flows)
            return flows

        nodes = self.network.nodes
        if not self.network.model.is_ac:
            return solve_flows(solve_dc_flows, nodes, is_out)
        flows = solve_flows(solve_ac_flows, nodes, is_out)
        # An outage can move the angles too far for the intact solution to serve as a start.
        for state in np.argwhere(~flows.has_converged & is_out.any(axis=1)):
            start = abs(nodes.voltage) * solve_flows(solve_dc_flows, nodes, is_out[state]).voltage[rows.row]
            _copy_flows(
                solve_flows(solve_ac_flows, nodes._replace(voltage=start), is_out[state]), flows, state
            )
        return flows

    def _find_slack_candidates(
        self, is_out: BoolArray, island: IntArray, is_energized: BoolArray
    ) -> BoolArray:
        """Return, by unit, whether it is a source in a de-energised island that gets a new slack.

        That island has most of the nodes that remain of its intact island. An external grid in service stays
        the only slack, and an unlimited slack is replaced only by sources that cover the demand.
        """
        units, injections, intact_island = self.network.model.units, self._injections, self._intact_island
        is_remaining = island != NONE
        sizes = np.bincount(island[is_remaining & ~is_energized], minlength=len(island))
        intact_sizes = np.bincount(intact_island[is_remaining], minlength=len(island))
        unit_island, unit_intact_island = island[units.node], intact_island[units.node]
        is_running = ~is_out[units.component] & (unit_island != NONE)
        is_candidate = (
            self._is_source & is_running & (2 * sizes[unit_island] > intact_sizes[unit_intact_island])
        )
        is_slack = injections.bus_type[: len(units.node)] == BusType.SLACK
        for label in np.unique(unit_island[is_candidate]):
            is_inside = is_candidate & (unit_island == label)
            was_slack = is_slack & (unit_intact_island == unit_intact_island[is_inside][0])
            is_demand = (island[injections.nodes[:, 0]] == label) & (injections.power.real < 0)
            is_short = units.capacity[is_inside].sum() < -injections.power.real[is_demand].sum()
            if (was_slack & ((self._is_external & is_running) | (self._is_unlimited & is_short))).any():
                is_candidate &= ~is_inside
        return np.asarray(is_candidate)

    def _add_slacks(self, is_candidate: BoolArray, island: IntArray) -> FlowInjections:
        """Return the injections with the largest of the units `is_candidate` in each island as a slack."""
        units, injections = self.network.model.units, self._injections
        candidates = np.flatnonzero(is_candidate)
        candidates = candidates[np.argsort(-units.capacity[candidates], kind="stable")]
        slacks = candidates[np.unique(island[units.node[candidates]], return_index=True)[1]]
        bus_type, vm_pu = injections.bus_type.copy(), injections.vm_pu.copy()
        bus_type[slacks] = BusType.SLACK
        intact_vm_pu = abs(self.network.nodes.voltage[units.node[slacks]])
        vm_pu[slacks] = np.where(np.isnan(vm_pu[slacks]), intact_vm_pu, vm_pu[slacks])
        return injections._replace(bus_type=bus_type, vm_pu=vm_pu)


def _copy_flows(source: Flows, target: Flows, states: IntArray) -> None:
    """Copy the columns by state of `source` to the rows `states` of `target`."""
    for name in ("has_converged", "values", "island", "is_energized"):
        getattr(target, name)[states] = getattr(source, name)
