"""Find the loads that every index excludes: those out of service, and those with no source when intact."""

from collections.abc import Iterator
from itertools import compress, pairwise

import numpy as np
from numpy.typing import NDArray

from gridrel._core.graphs import label_components
from gridrel._core.text import format_name_list
from gridrel.errors import CodedWarning
from gridrel.grid.network.topology import LOAD_TABLES, Net, Topology, format_element_keys, get_bool_column

# The `status` of such a load in a result's load table.
NORMALLY_UNSUPPLIED = "normally_unsupplied"


def find_unsupplied_loads(topology: Topology) -> NDArray[np.bool_]:
    """Return a mask over `topology.loads`: true where the intact grid connects the load to no source."""
    # The last node stands for a bus out of service, whose position is -1.
    node_count = len(topology.bus_ids) + 1
    bus_pairs = [pair for component in topology.components for pair in pairwise(component.buses)]
    island = label_components(np.array(bus_pairs, np.int64).reshape(-1, 2), node_count)
    source_buses = [component.buses[0] for component in topology.components if component.is_source]
    return ~np.isin(island[[load.bus for load in topology.loads]], island[source_buses])


def warn_excluded_loads(
    net: Net, topology: Topology, is_unsupplied: NDArray[np.bool_]
) -> Iterator[CodedWarning]:
    """Yield one warning that lists the loads out of service and those that `is_unsupplied` marks."""
    unsupplied = [f"{load.element}:{load.row}" for load in compress(topology.loads, is_unsupplied)]
    out_of_service = [
        name
        for table in LOAD_TABLES
        if table in net
        for name in format_element_keys(table, net[table][~get_bool_column(net[table], "in_service", True)])
    ]
    groups = {"out of service": out_of_service, "not supplied by the intact grid": unsupplied}
    if clauses := [f"{reason}: {format_name_list(names)}" for reason, names in groups.items() if names]:
        message = f"Every index excludes the loads that are {'; and '.join(clauses)}."
        yield CodedWarning("loads_normally_unsupplied", message, [*out_of_service, *unsupplied])
