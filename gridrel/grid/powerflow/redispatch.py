"""Redispatch of a grid whose dispatch has no load flow solution, such as an optimal power flow input.

Each source starts at the same fraction of its range. The fractions then change as little as is needed to
relieve the branches on the DC model, and the sources also cover the losses. If that is not enough, the
voltage set points are raised as well.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import Bounds, minimize

from gridrel._core.arrays import FloatArray, IntArray, to_int_array
from gridrel.grid.network.ratings import get_voltage_limits
from gridrel.grid.network.topology import SOURCE_TABLES, Net, Topology, get_float_column, get_scaled_power
from gridrel.grid.powerflow.parameters import build_circuits
from gridrel.grid.powerflow.start_up import run_load_flow, store_start_voltages
from gridrel.grid.powerflow.start_voltages import DcLoadFlow, estimate_voltages

# The DC loading above which a branch is penalised. The rest of its rating is left for reactive power.
_TARGET_LOADING = 0.8
# An unrated branch counts as fully loaded at this difference of angles, in radians.
_MAX_ANGLE = np.pi / 4
# Each attempt raises the set points by one more of these, up to a margin below their buses' limits.
_SET_POINT_RISES_PU, _VOLTAGE_MARGIN_PU = (0.0, 0.04, 0.06), 0.01
_DEVIATION_COST, _IMBALANCE_COST = 0.1, 1e4
_MAX_OPTIMISER_ITERATIONS, _STALLED_ITERATIONS, _MAX_RESTARTS, _LOSS_ITERATIONS = 300, 10, 10, 3


def redispatch_sources(net: Net, topology: Topology, q_limits: bool) -> bool:
    """Write a balanced dispatch to `net` and solve it in place. Return whether the load flow converged."""
    if sum(component.is_source for component in topology.components) < 2:
        return False
    dispatcher = _Dispatcher(net, topology)
    output = dispatcher.relieve_branches()
    losses = np.zeros(dispatcher.dc_flow.network.row_count)
    for _ in range(_LOSS_ITERATIONS):
        losses = dispatcher.estimate_losses(output, losses)
        output = dispatcher.balance_islands(output, dispatcher.demand + dispatcher.sum_by_island(losses))
    dispatcher.write_dispatch(output)
    angles = dispatcher.dc_flow.calculate_angles(dispatcher.get_injection(output) - losses)
    phasors = np.exp(1j * angles[dispatcher.dc_flow.network.row_of_node])
    for rise_pu in _SET_POINT_RISES_PU:
        _raise_set_points(net, topology, dispatcher.dc_flow.row_of_bus, rise_pu)
        net["bus"]["start_vm_pu"] = np.nan
        store_start_voltages(
            net, topology, abs(estimate_voltages(net, topology, dispatcher.circuits)) * phasors
        )
        if run_load_flow(net, topology, q_limits):
            break
    else:
        return False
    # The slack has absorbed the error of the estimated losses, which is now distributed over all sources.
    solved_output = dispatcher.read_solved_output(output)
    dispatcher.write_dispatch(
        dispatcher.balance_islands(
            output, np.bincount(dispatcher.source_island, solved_output, len(dispatcher.demand)).astype(float)
        )
    )
    net["bus"][["start_vm_pu", "start_va_degree"]] = net["res_bus"][["vm_pu", "va_degree"]]
    return run_load_flow(net, topology, q_limits)


def _raise_set_points(net: Net, topology: Topology, row_of_bus: pd.Series, rise_pu: float) -> None:
    """Raise each set point by `rise_pu`, within the upper limits of its bus and those fused with it."""
    high = pd.Series(get_voltage_limits(net, topology, None)[1], topology.bus_ids)
    target = high.groupby(row_of_bus).transform("min") - _VOLTAGE_MARGIN_PU
    for table in ("ext_grid", "gen"):
        vm_pu = get_float_column(net[table], "vm_pu")
        raised = np.minimum(target.reindex(net[table]["bus"]).to_numpy(), vm_pu + rise_pu)
        net[table]["vm_pu"] = np.fmax(vm_pu, raised)


class _Dispatcher:
    """The sources on the DC model, in per unit. An `output` is by source."""

    def __init__(self, net: Net, topology: Topology) -> None:
        self._net, self.circuits = net, build_circuits(net, topology)
        self.dc_flow = DcLoadFlow(net, topology, self.circuits)
        network = self.dc_flow.network
        sources = [component for component in topology.components if component.is_source]
        self._table = np.array([source.element for source in sources])
        self._index = to_int_array([source.row for source in sources])
        self._row = network.row_of_node[[source.buses[0] for source in sources]]
        self.source_island = network.island_of_row[self._row]
        initial_mw, min_mw = np.zeros((2, len(sources)))
        for table in SOURCE_TABLES:
            is_selected = self._table == table
            rows = net[table].loc[self._index[is_selected]]
            initial_mw[is_selected], min_mw[is_selected] = (
                get_scaled_power(rows, "p_mw"),
                get_float_column(rows, "min_p_mw", 0.0),
            )
            if table == "gen":
                is_fixed = (
                    get_float_column(rows, "controllable", 1.0) + get_float_column(rows, "slack", 0.0)
                ) == 0
                min_mw[is_selected] = np.where(is_fixed, initial_mw[is_selected], min_mw[is_selected])
        # An imported external grid has a `p_mw`, which no load flow counts as an injection.
        initial_mw[self._table == "ext_grid"] = 0.0
        self._fixed_injection = self.dc_flow.injection - self._sum_by_row(initial_mw / net["sn_mva"])
        # By island.
        self.demand = -self.sum_by_island(self._fixed_injection)
        unlimited = 2 * abs(self._fixed_injection).sum()
        self._high = np.minimum([source.capacity_mw / net["sn_mva"] for source in sources], unlimited)
        self._low = (min_mw / net["sn_mva"]).clip(-unlimited, self._high)
        self._low[(self._low < 0) & (self._high == unlimited)] = 0.0

    def sum_by_island(self, by_row: FloatArray) -> FloatArray:
        return np.bincount(self.dc_flow.network.island_of_row, by_row).astype(float)

    def get_injection(self, output: FloatArray) -> FloatArray:
        return self._fixed_injection + self._sum_by_row(output)

    def balance_islands(self, output: FloatArray, demand: FloatArray) -> FloatArray:
        """Move the sources in proportion to their headroom, until each island generates its `demand`."""
        island = self.source_island
        deficit = (demand - np.bincount(island, output, len(demand)))[island]
        headroom = np.where(deficit > 0, self._high, self._low) - output
        total = np.bincount(island, headroom)[island]
        fraction = np.divide(deficit, total, out=np.zeros(len(output)), where=total != 0)
        return output + headroom * fraction.clip(0, 1)

    def relieve_branches(self) -> FloatArray:
        """Minimize the squared excess loadings and the squared deviations from a proportional dispatch."""
        dc_flow, network = self.dc_flow, self.dc_flow.network
        initial = self.balance_islands(self._low, self.demand)
        span = self._high - self._low
        if not span.any():
            return initial
        rating_factor = self.circuits.percent_per_pu[network.branches].max(axis=1) / 100
        loading_per_flow = np.maximum(rating_factor, 1 / (_MAX_ANGLE * abs(dc_flow.susceptance)))
        # With this scaling the cost of deviation has the same curvature in every variable.
        scale, total_span = np.sqrt(span * span.sum()), span.sum()

        def calculate_cost(deviation: FloatArray) -> tuple[float, FloatArray]:
            change = scale * deviation
            imbalance = np.bincount(self.source_island, change) / total_span
            loading = loading_per_flow * dc_flow.calculate_flows(self.get_injection(initial + change))
            excess = loading - loading.clip(-_TARGET_LOADING, _TARGET_LOADING)
            by_angle = network.incidence.T @ (excess * loading_per_flow * dc_flow.susceptance)
            by_output = dc_flow.solve_rows(by_angle, 0.0)[self._row]
            by_output += _IMBALANCE_COST * imbalance[self.source_island] / total_span
            cost = (excess**2).sum() + _IMBALANCE_COST * (imbalance**2).sum()
            return cost + _DEVIATION_COST * (deviation**2).sum(), 2 * (
                scale * by_output + _DEVIATION_COST * deviation
            )

        divisor = np.where(span > 0, scale, 1.0)
        bounds = Bounds((self._low - initial) / divisor, (self._high - initial) / divisor)
        optimize = partial(minimize, calculate_cost, jac=True, method="L-BFGS-B", bounds=bounds)
        result = optimize(np.zeros(len(span)), options={"maxiter": _MAX_OPTIMISER_ITERATIONS})
        # L-BFGS-B can stall early, more than once. A restart resets its curvature.
        for _ in range(_MAX_RESTARTS):
            if not 0 < result.nit < _STALLED_ITERATIONS:
                break
            result = optimize(result.x, options={"maxiter": _MAX_OPTIMISER_ITERATIONS, "ftol": 0.0})
        return self.balance_islands(initial + scale * result.x, self.demand)

    def estimate_losses(self, output: FloatArray, losses: FloatArray) -> FloatArray:
        """Return by row half the series losses of its branches. `losses` is the previous estimate."""
        network = self.dc_flow.network
        resistance = (1 / self.circuits.admittance[network.branches, 1, 1]).real
        flows = self.dc_flow.calculate_flows(self.get_injection(output) - losses)
        return np.asarray(abs(network.incidence.T) @ (resistance * flows**2) / 2)

    def write_dispatch(self, output: FloatArray) -> None:
        for table in ("gen", "sgen"):
            is_selected = self._table == table
            index: IntArray = self._index[is_selected]
            self._net[table].loc[index, "p_mw"] = output[is_selected] * self._net["sn_mva"]
            self._net[table].loc[index, "scaling"] = 1.0

    def read_solved_output(self, output: FloatArray) -> FloatArray:
        """Return the outputs of the AC solution, or `output` for a source that it omits."""
        solved = output.copy()
        for table in SOURCE_TABLES:
            is_selected = self._table == table
            results: pd.DataFrame = self._net[f"res_{table}"].loc[self._index[is_selected]]
            solved[is_selected] = get_float_column(results, "p_mw") / self._net["sn_mva"]
        return np.where(np.isnan(solved), output, solved)

    def _sum_by_row(self, output: FloatArray) -> FloatArray:
        return np.bincount(self._row, output, self.dc_flow.network.row_count).astype(float)
