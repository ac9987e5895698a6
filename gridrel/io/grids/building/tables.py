"""Create a pandapower net and fill its tables, without pandapower's cost for each column."""

import inspect
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.network_structure import get_structure_dict
from pandapower.results import reset_results
from pandapower.std_types import add_basic_std_types
from pandas.api.extensions import ExtensionDtype

from gridrel.grid.network.topology import Net

# In creation order: a switch refers to a branch.
_CREATORS = {
    "bus": pp.create_bus,
    "line": pp.create_line_from_parameters,
    "trafo": pp.create_transformer_from_parameters,
    "trafo3w": pp.create_transformer3w_from_parameters,
    "impedance": pp.create_impedance,
    "switch": pp.create_switch,
    "ext_grid": pp.create_ext_grid,
    "gen": pp.create_gen,
    "sgen": pp.create_sgen,
    "storage": pp.create_storage,
    "load": pp.create_load,
    "motor": pp.create_motor,
    "shunt": pp.create_shunt,
    "ward": pp.create_ward,
    "dcline": pp.create_dcline,
}
TABLES = tuple(_CREATORS)


def create_empty_net(name: str, frequency_hz: float, base_mva: float) -> Net:
    """Return the net of `pandapower.create_empty_network`, which takes 0.2 s to convert its empty columns."""
    entries = get_structure_dict() | {"name": name, "f_hz": frequency_hz, "sn_mva": base_mva}
    index = pd.Index([], np.int64)
    for table, dtypes in entries.items():
        if isinstance(dtypes, dict):
            columns = {column: _create_empty_column(dtype) for column, dtype in dtypes.items()}
            entries[table] = pd.DataFrame(columns, index.copy())
    net = pp.pandapowerNet(entries)
    for table in ("load", "sgen", "storage"):
        net[f"_empty_res_{table}_3ph"] = net[f"_empty_res_{table}"]
    add_basic_std_types(net)
    for mode in ("pf", "se", "sc", "pf_3ph"):
        reset_results(net, mode)
    net["user_pf_options"] = {}
    return net


def _create_empty_column(dtype: Any) -> Any:
    return pd.array([], dtype) if isinstance(dtype, ExtensionDtype) else np.empty(0, dtype)


def fill_table(net: Net, table: str, values: pd.DataFrame) -> None:
    """Fill `net[table]` with `values`. pandapower creates one row, which supplies the defaults and dtypes."""
    create = _CREATORS[table]
    parameters = list(inspect.signature(create).parameters.values())[1:]
    required_names = [
        parameter.name
        for parameter in parameters
        if parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD
    ]
    create(net, **{name: values[name].iloc[0] for name in required_names})
    defaults = net[table].take(np.zeros(len(values), int)).set_axis(values.index)
    columns = dict(defaults.items())
    for name, column in values.items():
        if name in defaults:
            if column.hasnans:
                column = column.astype(object).where(column.notna(), defaults[name].astype(object))
            column = column.astype(defaults[name].dtype)
        columns[name] = column
    net[table] = pd.DataFrame(columns)
