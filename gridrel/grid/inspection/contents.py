"""Counts and totals of a grid, as the analyses model it."""

from collections import Counter
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from gridrel.grid.inspection.options import InspectionOptions
from gridrel.grid.network.ratings import (
    RATINGS,
    find_unrated_branches,
    get_explicit_voltage_limits,
    get_loading_limits_percent,
    get_voltage_limits,
)
from gridrel.grid.network.switchgear import Switchgear, SwitchKind
from gridrel.grid.network.topology import (
    BRANCH_ENDS,
    SOURCE_TABLES,
    Net,
    Topology,
    get_bool_column,
    get_float_column,
    get_in_service_rows,
    get_scaled_power,
)

Record = dict[str, Any]

_LINES_AND_TRANSFORMERS = [table for table in BRANCH_ENDS if table != "switch"]


def count_elements(net: Net, topology: Topology) -> pd.DataFrame:
    """Return element counts for each non-empty table. Only lines and transformers have an unrated count."""
    unrated = Counter(name.partition(":")[0] for name in find_unrated_branches(net, topology))
    rows = []
    for table, elements in net.items():
        if isinstance(elements, pd.DataFrame) and len(elements) and "in_service" in elements:
            count = int(get_bool_column(elements, "in_service", True).sum())
            without_rating = unrated[table] if table in _LINES_AND_TRANSFORMERS else None
            rows.append((table, count, len(elements) - count, without_rating))
    counts = pd.DataFrame(rows, columns=["element", "in_service", "out_of_service", "unrated"], dtype=object)
    return counts.astype({"in_service": int, "out_of_service": int})


def count_switches(switches: Switchgear) -> Record:
    return {
        "total": len(switches.kind),
        "open": int((~switches.is_closed).sum()),
        "breakers": int((switches.kind == SwitchKind.BREAKER).sum()),
        "fuses": int((switches.kind == SwitchKind.FUSE).sum()),
    }


def summarize_network_and_demand(net: Net, topology: Topology) -> tuple[Record, Record]:
    """Return the network and demand summaries. Parallel circuits form a loop; negative loads count as
    generation.
    """
    graph = nx.MultiGraph()
    graph.add_nodes_from(range(len(topology.bus_ids)))
    graph.add_edges_from(
        (component.buses[0], bus) for component in topology.components for bus in component.buses[1:]
    )
    islands = list(nx.connected_components(graph))
    sources = {component.buses[0] for component in topology.components if component.is_source}
    supplied = set().union(*(island for island in islands if island & sources))
    kv = get_float_column(net["bus"].loc[topology.bus_ids], "vn_kv")
    network = {
        "buses": len(kv),
        "voltage_levels_kv": sorted({float(f"{level_kv:.4g}") for level_kv in set(kv[kv > 0])}, reverse=True),
        "islands": len(islands),
        "loops": graph.number_of_edges() - len(kv) + len(islands),
    }
    loads = [load for load in topology.loads if load.p_mw >= 0]
    unsupplied_loads = [load for load in loads if load.bus not in supplied]
    demand = {
        "loads": len(topology.loads),
        "p_mw": float(sum(load.p_mw for load in loads)),
        "q_mvar": float(sum(load.q_mvar for load in loads)),
        "negative_loads_mw": float(sum(-load.p_mw for load in topology.loads if load.p_mw < 0)),
        "without_source": [f"{load.element}:{load.row}" for load in unsupplied_loads],
        "without_source_mw": float(sum(load.p_mw for load in unsupplied_loads)),
    }
    return network, demand


def summarize_supply(net: Net, topology: Topology) -> Record:
    """Return the counts and totals of sources and other units. `capacity_mw` excludes unlimited sources."""
    sources = [component for component in topology.components if component.is_source]
    capacities = np.array([component.capacity_mw for component in sources])
    other_outputs: list[float] = []
    for table in SOURCE_TABLES:
        units = get_in_service_rows(net, table)
        is_other = ~units.index.isin([component.row for component in sources if component.element == table])
        other_outputs += get_scaled_power(units, "p_mw")[is_other].tolist()
    return {
        "sources": len(sources),
        "unlimited_sources": int(np.isinf(capacities).sum()),
        "capacity_mw": float(capacities[np.isfinite(capacities)].sum()),
        "largest_mw": float(capacities[np.isfinite(capacities)].max(initial=0.0)),
        "other_units": len(other_outputs),
        "other_output_mw": float(sum(other_outputs)),
    }


def summarize_limits(net: Net, topology: Topology, options: InspectionOptions) -> pd.DataFrame:
    """Return the range of the limits for each origin: "grid", "built-in" or "option"."""
    buses = net["bus"].loc[topology.bus_ids]
    low, high = get_voltage_limits(net, topology, options.voltage_band)
    is_explicit = ~np.isnan(get_explicit_voltage_limits(buses)).all(axis=0)
    parts = [_build_limit_rows("vm_pu", low, high, is_explicit, options.voltage_band)]
    unrated = set(find_unrated_branches(net, topology))
    for table in _LINES_AND_TRANSFORMERS:
        rows = get_in_service_rows(net, table)
        rows = rows.loc[[f"{table}:{row}" not in unrated for row in rows.index]]
        percent = get_loading_limits_percent(rows, options.max_loading_percent)
        is_explicit = get_float_column(rows, "max_loading_percent") > 0
        parts.append(
            _build_limit_rows("loading_percent", percent, percent, is_explicit, options.max_loading_percent)
        )
        for rating, previous in zip(RATINGS[1:], RATINGS, strict=False):
            low, high = (
                get_loading_limits_percent(rows, options.max_loading_percent, name)
                for name in (previous, rating)
            )
            limit = f"{rating.replace('-', '_')}_loading_percent"
            parts.append(
                _build_limit_rows(limit, high[high > low], high[high > low], (high > low)[high > low], None)
            )
    groups = pd.concat([part for part in parts if len(part)] or parts).groupby(
        ["limit", "origin"], sort=False
    )
    return groups.agg(count=("low", "size"), lowest=("low", "min"), highest=("high", "max")).reset_index()


def _build_limit_rows(
    limit: str, low: Any, high: Any, is_explicit: Any, override: float | None
) -> pd.DataFrame:
    origin = np.where(is_explicit, "grid", "built-in") if override is None else "option"
    return pd.DataFrame({"low": low, "high": high, "origin": origin, "limit": limit})
