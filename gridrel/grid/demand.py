"""A grid case at another level of demand."""

import copy
from dataclasses import replace

from gridrel.grid.case import GridCase
from gridrel.grid.network.topology import LOAD_TABLES, get_float_column


def scale_demand(case: GridCase, factor: float) -> GridCase:
    """Return `case` with all demand multiplied by `factor`."""
    if factor == 1:
        return case
    net, profiles = copy.copy(case.net), case.profiles
    for table in LOAD_TABLES:
        net[table] = net[table].assign(scaling=get_float_column(net[table], "scaling", 1.0) * factor)
    loads = tuple(
        load._replace(p_mw=load.p_mw * factor, q_mvar=load.q_mvar * factor) for load in case.topology.loads
    )
    if profiles is not None:
        scaled = {
            key: series._replace(scale=series.scale * factor)
            for key, series in profiles.series.items()
            if key.partition(":")[0] in LOAD_TABLES
        }
        profiles = profiles._replace(series={**profiles.series, **scaled})
    return replace(case, net=net, topology=replace(case.topology, loads=loads), profiles=profiles)
