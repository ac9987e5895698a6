"""The list of contingencies, and the components that each takes out of service."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridrel._core.arrays import BoolArray, IntArray, group_by_key
from gridrel._core.options import format_option
from gridrel.errors import format_suggestion, raise_problems
from gridrel.grid.case import GridCase
from gridrel.grid.network.naming import Naming
from gridrel.grid.network.roles import Role
from gridrel.grid.network.topology import SOURCE_TABLES, Topology
from gridrel.grid.outage_state.outage_names import add_injection_components, split_event_names
from gridrel.grid.response.clearing.events import build_branch_graph


class Contingencies(NamedTuple):
    """The contingencies and their distinct outage states. Those in one protection zone share a state."""

    # The case's topology, with the units and DC lines that have no failure data.
    topology: Topology
    # `component`, `title`, `element`, `probability` and the index of its `state`.
    table: pd.DataFrame
    # By state: the components that are out.
    members: Sequence[tuple[int, ...]]

    def build_outage_masks(self, states: IntArray) -> BoolArray:
        """Return the mask of shape (states, components + 1) that the solvers take."""
        is_out = np.zeros((len(states), len(self.topology.components) + 1), bool)
        members = [self.members[state] for state in states.tolist()]
        rows = np.arange(len(states)).repeat([len(components) for components in members])
        is_out[rows, [component for components in members for component in components]] = True
        return is_out


def list_contingencies(case: GridCase, outages: Iterable[str] | str = ()) -> Contingencies:
    """List each branch, unit, busbar and common-cause group, or only the keys and tables in `outages`.

    A switch between buses is listed if it can fail, or if `outages` selects it.
    """
    topology, events = add_injection_components(case.net, case.topology), case.events
    count, added = len(case.topology.components), range(len(case.topology.components), len(topology.names))
    table = pd.DataFrame(
        {
            "component": [*events.names, *topology.names[count:]],
            "probability": np.pad(events.probability, (0, len(added)), constant_values=np.nan),
            "members": [*events.members, *((index,) for index in added)],
        }
    )
    table["element"] = [name.partition(":")[0] for name in table["component"]]
    table = table[_select_rows(table, list(split_event_names(outages, events)))].reset_index(drop=True)
    zone_members, naming = _find_zone_members(case, len(topology.components)), Naming(topology)
    state_by_members: dict[tuple[int, ...], int] = {}
    states = []
    for members in table.pop("members"):
        removed = zone_members[members[0]] if len(members) == 1 else _merge_zones(zone_members, members)
        states.append(state_by_members.setdefault(removed, len(state_by_members)))
    table = table.assign(title=table["component"].map(naming.title), state=states)
    return Contingencies(topology, table, list(state_by_members))


def _select_rows(table: pd.DataFrame, names: Sequence[str]) -> pd.Series:
    if not names:
        return (table["element"] != "switch") | (table["probability"] > 0)
    known = dict.fromkeys([*table["component"], *table["element"]])
    raise_problems(
        f"{format_option('outages')} has {name!r}, which is not in service in this grid."
        + (format_suggestion(name, known) or " Give a key such as line:4, or a table such as line.")
        for name in dict.fromkeys(names)
        if name not in known
    )
    return table["component"].isin(names) | table["element"].isin(names)


def _merge_zones(zone_members: Sequence[tuple[int, ...]], components: Iterable[int]) -> tuple[int, ...]:
    return tuple(sorted({member for component in components for member in zone_members[component]}))


def _find_zone_members(case: GridCase, component_count: int) -> list[tuple[int, ...]]:
    """Return, by component, all that protection disconnects for a fault on it. A unit trips alone."""
    graph, count = build_branch_graph(case.net, case.topology, case.switchgear), len(case.topology.components)
    zones = graph.protection_zones
    indptr, ordered = group_by_key(zones[:count], graph.size)
    members_by_zone = {
        zone: tuple(ordered[indptr[zone] : indptr[zone + 1]].tolist()) for zone in set(zones[:count].tolist())
    }
    members = [members_by_zone[zone] for zone in zones[:count].tolist()]
    members += [(index,) for index in range(count, component_count)]
    for unit in np.flatnonzero(np.isin(graph.table[:count], SOURCE_TABLES)).tolist():
        members[unit] = (unit,)
    # A fault in a breaker between buses is cleared by the zones on both sides.
    for breaker in np.flatnonzero(graph.role[:count] == Role.PROTECTIVE).tolist():
        members[breaker] = _merge_zones(members, (breaker, *case.topology.components[breaker].buses))
    return members
