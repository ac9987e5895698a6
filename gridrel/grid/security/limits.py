"""The limits of voltages and loadings, and the violations that outages add to those of the intact grid."""

from typing import NamedTuple

import numpy as np

from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel.grid.curtailment.model import NONE, Units
from gridrel.grid.network.topology import Topology
from gridrel.grid.outage_state.flow_network import get_component_limits_percent
from gridrel.grid.outage_state.outage_flows import Flows
from gridrel.grid.outage_state.uncorrected import UncorrectedFlows
from gridrel.grid.powerflow.newton import BusType
from gridrel.grid.security.extremes import find_extremes
from gridrel.grid.security.options import SecurityOptions

# A violation of the intact grid counts as worsened once it grows by this much.
WORSENING_PU, WORSENING_PERCENT = 0.005, 1.0
# Of each outage's violations, this many of the largest are listed. All are counted.
MAX_LISTED_VIOLATIONS = 10
_RELATIVE_TOLERANCE = 1e-6
# Sources with this fraction more capacity than the net demand also cover the losses.
_LOSS_MARGIN = 0.1


class FlowSummary(NamedTuple):
    """The extremes and violation counts of a batch, by state. The values are NaN without a solution."""

    converged: BoolArray
    max_loading_percent: FloatArray
    # A component, or -1.
    limiting_branch: IntArray
    min_vm_pu: FloatArray
    max_vm_pu: FloatArray
    new_violations: IntArray
    existing_violations: IntArray
    # The largest new violation's excess, in multiples of `WORSENING_PU` or `WORSENING_PERCENT`.
    max_excess: FloatArray
    disconnected_mw: FloatArray
    # Whether disconnected load may have a source of its own, or the energised sources may be short.
    needs_redispatch: BoolArray


class Violations(NamedTuple):
    """New or worsened violations."""

    state: IntArray
    component: IntArray
    value: FloatArray


class FlowResults(NamedTuple):
    """The results of the load flows of some states."""

    summary: FlowSummary
    violations: Violations
    # By component: its highest value in `Flows.values`, or -1 if it has none, and the state of that value.
    highest_value: FloatArray
    highest_state: IntArray


class Limits:
    """Limits by component, as in `Flows.values`. `low` and `high` apply after an outage."""

    def __init__(self, solver: UncorrectedFlows, topology: Topology, options: SecurityOptions) -> None:
        network, self._bus_count = solver.network, len(topology.bus_ids)
        model, buses = network.model, slice(self._bus_count)
        self.intact_values = intact = solver.intact.values[0]
        self.intact_high, self.high = (
            np.where(
                network.is_rated,
                get_component_limits_percent(network.net, topology, options.max_loading_percent, rating),
                np.inf,
            )
            for rating in ("normal", options.rating)
        )
        self.low, nodes = np.zeros(len(intact)), network.mapping.node[buses]
        # A bus at its generator's set point violates no limit.
        is_regulated = network.injections.bus_type != BusType.PQ
        set_point = np.full(len(solver.intact.voltage), np.nan)
        set_point[solver.rows.row[network.injections.nodes[is_regulated, 0]]] = network.injections.vm_pu[
            is_regulated
        ]
        self.low[buses] = np.fmin(model.nodes.min_vm_pu[nodes], set_point[solver.rows.row[nodes]])
        self.high[buses] = np.fmax(model.nodes.max_vm_pu[nodes], set_point[solver.rows.row[nodes]])
        self.intact_high[buses] = self.high[buses]

        self._low, self._high = self.low * (1 - _RELATIVE_TOLERANCE), self.high * (1 + _RELATIVE_TOLERANCE)
        is_low, is_high = intact < self._low, intact > self.intact_high * (1 + _RELATIVE_TOLERANCE)
        self.intact_violations = np.flatnonzero(is_low | is_high)
        self._worsening = np.where(np.arange(len(intact)) < self._bus_count, WORSENING_PU, WORSENING_PERCENT)
        self._new_low = np.where(is_low, intact - self._worsening, self._low)
        self._new_high = np.where(is_high, np.maximum(self._high, intact + self._worsening), self._high)
        load_buses = np.array([load.bus for load in topology.loads])
        demand_mw = np.array([max(load.p_mw, 0.0) for load in topology.loads]) * (load_buses >= 0)
        self._demand_mw = np.bincount(nodes[load_buses], demand_mw, len(model.nodes.component))
        self._demand_mw *= solver.intact.is_energized[0]
        self._sources = Units._make(column[model.units.injection != NONE] for column in model.units)
        self._min_capacity = -network.injections.power.real[len(model.units.node) :].sum() * (
            1 + _LOSS_MARGIN
        )

    @property
    def demand_mw(self) -> float:
        """The demand that the intact grid supplies."""
        return float(self._demand_mw.sum())

    def summarize_flows(self, flows: Flows, is_out: BoolArray) -> FlowResults:
        """Return each state's summary and largest new or worsened violations, and the highest values."""
        values, state_count = flows.values, len(flows.values)
        values[~flows.has_converged] = np.nan
        extremes = find_extremes(values, self._bus_count, self._new_low, self._new_high)
        is_new, existing = extremes.is_outside, self.intact_violations
        persists = (values[:, existing] < self._low[existing]) | (values[:, existing] > self._high[existing])
        state, component = np.divmod(np.flatnonzero(is_new), values.shape[1])
        value = values[state, component]
        excess = np.maximum(self._new_low[component] - value, value - self._new_high[component])
        excess, max_excess = excess / self._worsening[component], np.zeros(state_count)
        np.maximum.at(max_excess, state, excess)
        order = np.lexsort((-excess, state))
        listed = order[np.arange(len(state)) - np.searchsorted(state, state) < MAX_LISTED_VIOLATIONS]
        splitting = np.flatnonzero(~flows.is_energized.all(axis=1))
        disconnected_mw = np.zeros(state_count)
        disconnected_mw[splitting] = np.einsum("sn,n->s", ~flows.is_energized[splitting], self._demand_mw)
        is_running = ~is_out[:, self._sources.component] & (flows.island[:, self._sources.node] != NONE)
        is_energized = flows.is_energized[:, self._sources.node]
        capacity = np.einsum("su,u->s", is_running & is_energized, self._sources.capacity)
        has_stranded_source = (is_running & ~is_energized).any(axis=1)
        summary = FlowSummary(
            converged=flows.has_converged,
            max_loading_percent=extremes.max_loading_percent,
            limiting_branch=extremes.limiting_branch,
            min_vm_pu=extremes.min_vm_pu,
            max_vm_pu=extremes.max_vm_pu,
            new_violations=np.bincount(state, minlength=state_count),
            existing_violations=(persists & ~is_new[:, existing]).sum(axis=1),
            max_excess=max_excess,
            disconnected_mw=disconnected_mw,
            needs_redispatch=(has_stranded_source & (disconnected_mw > 0)) | (capacity < self._min_capacity),
        )
        violations = Violations(state[listed], component[listed], value[listed])
        return FlowResults(summary, violations, extremes.highest_value, extremes.highest_state)
