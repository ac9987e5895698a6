"""Classify the rows of a net's tables by kind of asset and voltage level."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridrel.grid.network.topology import (
    BRANCH_ENDS,
    LOAD_TABLES,
    SOURCE_TABLES,
    Net,
    get_bool_column,
    get_float_column,
    get_in_service_rows,
)

type AssetClasses = NDArray[np.str_]

# Converters write this length_km where their source has none.
UNKNOWN_LENGTH_KM = 1.0
_MAX_LOW_VOLTAGE_KV = 1.0
_MIN_HIGH_VOLTAGE_KV = 60.0
# No real line has a higher reactance, so a 1 km line above this limit has a placeholder length.
_MAX_X_OHM_PER_KM = 1.0
_MAX_SUBSTATION_TRANSFORMER_MVA = 100.0
# A smaller transformer is pole-mounted or pad-mounted, and has no LV switchboard.
_MIN_BOARD_TRANSFORMER_MVA = 0.1
_MIN_STEP_DOWN_RATIO = 1.2
_MIN_BUSBAR_CONNECTIONS = 3
_NODE_TYPES = ("n", "m", "node", "muff", "joint", "pole", "auxiliary")
_UNIT_TYPE_PATTERNS = {
    "nuclear_unit": "nuclear",
    "hydro_unit": "hydro(?!gen)",
    "coal_unit": "coal|lignite",
    "gas_unit": "gas",
    "oil_unit": r"\boil|diesel",
}


def classify_assets(net: Net, table: str) -> AssetClasses:
    """Return the asset class of each row of `net[table]`."""
    if net[table].empty:
        return np.array([], str)
    return _CLASSIFIERS.get(table, _classify_as_table)(net, table)


def get_nominal_kv(net: Net, table: str) -> NDArray[np.float64]:
    """Return the `vn_kv` of each row's bus. For a branch this is the highest among its ends."""
    if table == "bus":
        return get_float_column(net["bus"], "vn_kv")
    return np.asarray(np.fmax.reduce(_get_terminal_kv(net, table)))


def _get_terminal_kv(net: Net, table: str) -> NDArray[np.float64]:
    buses = net["bus"][~net["bus"].index.duplicated()]
    ends = {**BRANCH_ENDS, "switch": ("bus",), "dcline": ("from_bus", "to_bus")}.get(table, ("bus",))
    bus_kv = pd.Series(get_float_column(buses, "vn_kv"), buses.index)
    return np.array([bus_kv.reindex(net[table][end]).to_numpy() for end in ends])


def _get_lowercase_text(rows: pd.DataFrame, column: str) -> pd.Series:
    if column not in rows:
        return pd.Series("", rows.index, "category")
    codes, values = pd.factorize(rows[column].astype(object))
    labels = np.array([*(str(value).strip().casefold() for value in values), ""], object)
    return pd.Series(labels[codes], rows.index, "category")


def _classify_as_table(net: Net, table: str) -> AssetClasses:
    return np.full(len(net[table]), table)


def _classify_branches(net: Net, table: str) -> AssetClasses:
    """Classify branches by `file_kind`, voltage and type.

    A converter may store a line as an impedance, or a transformer as a line.
    """
    rows, terminal_kv = net[table], _get_terminal_kv(net, table)
    is_high_voltage = ~(terminal_kv.max(axis=0) < _MIN_HIGH_VOLTAGE_KV)
    file_kind = _get_lowercase_text(rows, "file_kind").to_numpy()
    is_line = (file_kind != "transformer") if table == "line" else (file_kind == "line")
    is_cable = _get_lowercase_text(rows, "type").isin(("cs", "cable")).to_numpy()
    has_no_length = ~np.isfinite(length_km := get_float_column(rows, "length_km")) | (
        (length_km == UNKNOWN_LENGTH_KM)
        & (np.abs(get_float_column(rows, "x_ohm_per_km")) > _MAX_X_OHM_PER_KM)
    )
    rating_mva = get_float_column(rows, "sn_hv_mva" if table == "trafo3w" else "sn_mva")
    secondary_kv = terminal_kv.min(axis=0) if table != "trafo3w" else terminal_kv[1]
    conditions = {
        "hv_cable_without_length": is_line & is_high_voltage & is_cable & has_no_length,
        "hv_overhead_line_without_length": is_line & is_high_voltage & has_no_length,
        "hv_cable": is_line & is_high_voltage & is_cable,
        "hv_overhead_line": is_line & is_high_voltage,
        "cable": is_line & is_cable,
        "overhead_line": is_line,
        "distribution_transformer": ~is_high_voltage & (secondary_kv <= _MAX_LOW_VOLTAGE_KV),
        "regulator": ~is_high_voltage & (terminal_kv.max(axis=0) < _MIN_STEP_DOWN_RATIO * secondary_kv),
        "substation_transformer": ~is_high_voltage
        | ((secondary_kv < _MIN_HIGH_VOLTAGE_KV) & (rating_mva <= _MAX_SUBSTATION_TRANSFORMER_MVA)),
    }
    return np.select(list(conditions.values()), list(conditions), "transmission_transformer")


def _classify_switches(net: Net, table: str) -> AssetClasses:
    rows = net[table]
    switch_type = _get_lowercase_text(rows, "type")
    is_link = _get_lowercase_text(rows, "file_kind").isin(("line", "reactor", "transformer"))
    conditions = {
        "link": is_link.to_numpy(),
        "open_switch": ~get_bool_column(rows, "closed", True),
        "fuse": switch_type.str.startswith("fuse").to_numpy(),
        "breaker": switch_type.str.startswith("cb").to_numpy(),
    }
    return np.select(list(conditions.values()), list(conditions), "disconnector")


def _classify_units(net: Net, table: str) -> AssetClasses:
    unit_type = _get_lowercase_text(net[table], "type")
    matches = [unit_type.str.contains(pattern).to_numpy() for pattern in _UNIT_TYPE_PATTERNS.values()]
    is_equivalent = (_get_lowercase_text(net[table], "file_kind") == "source").to_numpy()
    is_unit = _find_slack_units(net) if table == "ext_grid" else ~is_equivalent
    return np.select([*matches, is_unit], [*_UNIT_TYPE_PATTERNS, "unit"], "external_grid")


def _find_slack_units(net: Net) -> NDArray[np.bool_]:
    """Return, by row of `ext_grid`, whether it is a generating unit that a converter made the slack."""
    rows = net["ext_grid"]
    file_kind = _get_lowercase_text(rows, "file_kind").to_numpy()
    # pandapower's converted test cases have no file_kind. There a unit has a capacity and a cost, like `gen`.
    costs = pd.concat([net[table][["et", "element"]] for table in ("poly_cost", "pwl_cost")])
    has_cost = rows.index.isin(costs["element"][costs["et"] == "ext_grid"])
    is_converted = has_cost & np.isfinite(get_float_column(rows, "max_p_mw")) & (costs["et"] == "gen").any()
    # MATPOWER has no external grid, so a feeder case models its substation as a generator.
    is_feeder_source = net["gen"].empty & (get_nominal_kv(net, "ext_grid") < _MIN_HIGH_VOLTAGE_KV)
    # The unit itself may be behind a step-up transformer.
    has_high_voltage = not (get_nominal_kv(net, "bus") < _MIN_HIGH_VOLTAGE_KV).all()
    return np.asarray(
        ((file_kind == "generator") & ~is_feeder_source)
        | ((file_kind == "") & is_converted & has_high_voltage)
    )


def _classify_buses(net: Net, table: str) -> AssetClasses:
    """Infer busbars from what is connected, since the `type` "b" is only pandapower's default."""
    buses, bus_kv = net[table], get_nominal_kv(net, table)

    def count_at_buses(*columns: pd.Series) -> NDArray[np.int64]:
        indices = np.concatenate([np.zeros(0, np.int64), *(column.to_numpy(np.int64) for column in columns)])
        return pd.Series(indices).value_counts().reindex(buses.index, fill_value=0).to_numpy(np.int64)

    def count_injections(*tables: str) -> NDArray[np.int64]:
        return count_at_buses(
            *(rows["bus"] for name in tables if len(rows := get_in_service_rows(net, name)))
        )

    switches = net["switch"]
    couplers = switches[switches["et"] == "b"]
    coupler_count = count_at_buses(couplers["bus"], couplers["element"])
    branch_count = count_at_buses(
        *(net[name][end] for name, ends in BRANCH_ENDS.items() if name != "switch" for end in ends)
    )
    injection_count = count_injections(*SOURCE_TABLES, *LOAD_TABLES, "storage")
    is_station = (branch_count + coupler_count + injection_count >= _MIN_BUSBAR_CONNECTIONS) | (
        (injection_count > 0) & (coupler_count == 0)
    )
    transformers = net["trafo"]
    is_step_down = (get_float_column(transformers, "sn_mva") >= _MIN_BOARD_TRANSFORMER_MVA) & (
        get_float_column(transformers, "vn_hv_kv")
        > _MIN_STEP_DOWN_RATIO * get_float_column(transformers, "vn_lv_kv")
    )
    supply_count = count_injections("ext_grid", "gen") + count_at_buses(
        transformers["lv_bus"][is_step_down], net["trafo3w"]["mv_bus"], net["trafo3w"]["lv_bus"]
    )
    switch_count = count_at_buses(switches["bus"], couplers["element"])
    is_switchboard = (supply_count > 0) | (switch_count >= _MIN_BUSBAR_CONNECTIONS)
    is_high_voltage = ~(bus_kv < _MIN_HIGH_VOLTAGE_KV)
    conditions = {
        "joint": _get_lowercase_text(buses, "type").isin(_NODE_TYPES).to_numpy()
        | ~np.where(is_high_voltage, is_station, is_switchboard),
        "hv_busbar": is_high_voltage,
        "mv_busbar": bus_kv > _MAX_LOW_VOLTAGE_KV,
    }
    return np.select(list(conditions.values()), list(conditions), "lv_busbar")


_CLASSIFIERS: dict[str, Callable[[Net, str], AssetClasses]] = {
    **dict.fromkeys(BRANCH_ENDS, _classify_branches),
    **dict.fromkeys(SOURCE_TABLES, _classify_units),
    "switch": _classify_switches,
    "bus": _classify_buses,
}
