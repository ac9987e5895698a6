"""Which units can supply loads without the external grid, and how each runs after a fault.

`Component.is_source` decides for every analysis whether a generator can energise an island: a dispatchable
unit can, unless its `grid_forming` is false. A battery can on the same condition.

The fault response distinguishes two kinds. A *bulk* unit runs on through a fault, and the load that it cannot
carry is shed. An *embedded* unit carries its whole island or nothing.
"""

from itertools import pairwise

import numpy as np

from gridrel._core.arrays import BoolArray
from gridrel._core.graphs import label_components
from gridrel.errors import InputError
from gridrel.grid.network.storage_units import read_storage_units
from gridrel.grid.network.topology import (
    Net,
    Topology,
    get_bool_column,
    get_float_column,
    get_in_service_rows,
)

MIN_TRANSMISSION_KV = 60.0


def list_batteries(
    net: Net, is_default_grid_forming: bool, is_recharged: bool = False
) -> list[tuple[str, int, float, float]]:
    """Return the table, index, power and energy of each grid-forming battery that is not empty.

    One whose limits are invalid is refused if its `grid_forming` is true, and is left out if that is blank.
    """
    rows = get_in_service_rows(net, "storage")
    if not len(rows := rows[get_bool_column(rows, "grid_forming", is_default_grid_forming)]):
        return []
    try:
        batteries = read_storage_units({"storage": rows, "bus": net["bus"]})
    except InputError as error:
        is_invalid = np.isin(
            [f"storage {row}" for row in rows.index], [item.where for item in error.problems]
        )
        rows = rows[get_bool_column(rows, "grid_forming", False) | ~is_invalid]
        batteries = read_storage_units({"storage": rows, "bus": net["bus"]})
    stored_mwh = np.where(is_recharged & (batteries.charge_mw > 0), np.inf, batteries.initial_mwh)
    energy_mwh = np.minimum(stored_mwh, batteries.capacity_mwh) * batteries.discharge_efficiency
    limits = zip(batteries.rows, batteries.discharge_mw.tolist(), energy_mwh.tolist(), strict=True)
    return [("storage", row, power, energy) for row, power, energy in limits if power * energy > 0]


def find_transmission_buses(net: Net) -> BoolArray:
    """Return, by bus position, whether its nominal voltage is at least `MIN_TRANSMISSION_KV`."""
    return get_float_column(get_in_service_rows(net, "bus"), "vn_kv") >= MIN_TRANSMISSION_KV


def find_bulk_buses(net: Net, topology: Topology) -> BoolArray:
    """Return, by bus position, whether a unit there feeds a meshed transmission grid.

    It does so directly, or through step-up transformers whose lower side has no line.
    """
    links = [
        (*sorted(pair), component.element == "line")
        for component in topology.components
        for pair in pairwise(component.buses)
    ]
    table, is_high = np.array(links, np.int64).reshape(-1, 3), find_transmission_buses(net)
    pairs, count = np.unique(table[:, :2], axis=0), len(is_high)
    same_level = pairs[is_high[pairs[:, 0]] == is_high[pairs[:, 1]]]
    network = label_components(same_level, count)
    has_loop = np.bincount(network[same_level[:, 0]], minlength=count) >= np.bincount(
        network, minlength=count
    )
    is_meshed = is_high & has_loop[network]
    is_adjacent = np.isin(network, network[pairs[is_meshed[pairs].any(axis=1)]])
    return np.asarray(is_meshed | (is_adjacent & ~np.isin(network, network[table[table[:, 2] == 1, 0]])))
