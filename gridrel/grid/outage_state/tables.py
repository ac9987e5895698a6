"""The tables of one outage state."""

import numpy as np
import pandas as pd

from gridrel._core.arrays import FloatArray
from gridrel.grid.curtailment.model import CAUSES, Cause
from gridrel.grid.network.naming import Naming
from gridrel.grid.network.supply import NORMALLY_UNSUPPLIED, find_unsupplied_loads
from gridrel.grid.network.topology import BRANCH_ENDS, Net, get_float_column
from gridrel.grid.outage_state.set_points import SolvedState
from gridrel.grid.powerflow.operating_point import calculate_branch_loading

# The solver's maximum margin to a limit: as a fraction of a rating, and in per unit of voltage.
_RATING_TOLERANCE, _VOLTAGE_TOLERANCE = 2e-3, 5e-4
# Smaller moves are rounding error: in the column's unit, and for a power as a fraction of the demand.
_MIN_MOVE = 1e-5


def build_outage_table(state: SolvedState, naming: Naming) -> pd.DataFrame:
    tripped = np.unique(state.model.branches.component[state.solution.is_off])
    rows = [(index, "outage") for index in np.flatnonzero(state.is_out)]
    rows += [(index, "overload") for index in tripped[~state.is_out[tripped]]]
    names = state.topology.names
    records = [(names[index], naming.title(names[index]), reason) for index, reason in rows]
    return pd.DataFrame(records, columns=["component", "title", "reason"])


def build_load_table(state: SolvedState, naming: Naming, level: float) -> pd.DataFrame:
    loads = state.topology.loads
    cause, demand_mw = state.solution.cause[: len(loads)], np.array([load.p_mw for load in loads]) * level
    lost_fraction = np.where(cause == Cause.OVERVOLTAGE, 1.0, 1 - state.served_fraction[: len(loads)])
    is_unsupplied = find_unsupplied_loads(state.topology)
    buses = [state.mapping.net[load.element].at[load.row, "bus"] for load in loads]
    return pd.DataFrame(
        {
            "load": [f"{load.element}:{load.row}" for load in loads],
            "name": [load.label for load in loads],
            "bus": buses,
            "bus_name": [naming.get_bus_name(bus) for bus in buses],
            "demand_mw": demand_mw,
            "shed_mw": demand_mw.clip(0) * lost_fraction * (cause != Cause.SERVED) * ~is_unsupplied,
            "cause": np.where(is_unsupplied, NORMALLY_UNSUPPLIED, np.take(CAUSES, cause)).astype(object),
        }
    )


def build_move_table(state: SolvedState, intact: SolvedState, naming: Naming) -> pd.DataFrame:
    """Return the changed set points, with powers first and by descending change."""
    records = []
    for (name, column), value in state.set_points.items():
        input_value, intact_value = (
            state.get_input_value(name, column),
            intact.set_points.get((name, column), np.nan),
        )
        is_power = column.endswith(("_mw", "_mvar"))
        move = np.fmax(abs(value - input_value), abs(value - intact_value))
        if move > _MIN_MOVE * (state.model.base_mw if is_power else 1) and column != "loss_mw":
            order = not is_power, column, -np.nan_to_num(abs(value - intact_value)), -move
            records.append((order, (name, naming.title(name), column, input_value, intact_value, value)))
    columns = ["element", "title", "quantity", "given", "intact", "value"]
    return pd.DataFrame([record for _, record in sorted(records)], columns=columns)


def build_branch_table(
    state: SolvedState, solved: Net, naming: Naming, limit_percent: float | None, values_before: FloatArray
) -> pd.DataFrame:
    """Return the flows into each branch's first end. Parallel circuits are summed on the first one's row.

    `values_before` holds, by component, the voltages and loadings before corrective action.
    """
    components = state.topology.components
    selected = [
        index for index, component in enumerate(components) if component.is_branch and component.circuit == 1
    ]
    loading, limit = (
        values[selected] for values in calculate_branch_loading(solved, state.topology, limit_percent)
    )
    flows = np.full((2, len(selected)), np.nan)
    for table, ends in BRANCH_ENDS.items():
        table_rows = [row for row, index in enumerate(selected) if components[index].element == table]
        results = solved[f"res_{table}"].reindex([components[selected[row]].row for row in table_rows])
        end = "from" if table == "switch" else ends[0].removesuffix("_bus")
        flows[:, table_rows] = (
            get_float_column(results, f"p_{end}_mw"),
            get_float_column(results, f"q_{end}_mvar"),
        )
    names = [components[index].name for index in selected]
    first_circuit = np.arange(len(components)) + 1 - [component.circuit for component in components]
    loading_before = pd.Series(values_before[:-1]).groupby(first_circuit).max()
    return pd.DataFrame(
        {
            "component": names,
            "title": [naming.title(name) for name in names],
            "p_mw": flows[0],
            "q_mvar": flows[1] if state.model.is_ac else np.nan,
            "loading_before_percent": loading_before.loc[selected].to_numpy(),
            "loading_percent": loading,
            "limit_percent": limit,
            "at_limit": loading > limit * (1 - _RATING_TOLERANCE),
        }
    )


def build_bus_table(
    state: SolvedState, solved: Net, naming: Naming, values_before: FloatArray
) -> pd.DataFrame:
    ids, nodes, node_indices = state.topology.bus_ids, state.model.nodes, state.node_of_bus
    results, low, high = (
        solved["res_bus"].reindex(ids),
        nodes.min_vm_pu[node_indices],
        nodes.max_vm_pu[node_indices],
    )
    vm_pu = state.solution.vm_pu[node_indices] if state.model.is_ac else np.full(len(ids), np.nan)
    return pd.DataFrame(
        {
            "bus": ids,
            "bus_name": [naming.get_bus_name(bus) for bus in ids.tolist()],
            "title": [naming.format_bus_title(bus) for bus in ids.tolist()],
            "is_live": state.area[node_indices] >= 0,
            "vm_before_pu": values_before[: len(ids)],
            "vm_pu": vm_pu,
            "va_degree": get_float_column(results, "va_degree"),
            "min_vm_pu": low,
            "max_vm_pu": high,
            "at_limit": (vm_pu < low + _VOLTAGE_TOLERANCE) | (vm_pu > high - _VOLTAGE_TOLERANCE),
        }
    )
