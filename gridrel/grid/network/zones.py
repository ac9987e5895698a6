"""The node-breaker graph of a grid, with its protection zones, sections and feeders."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from gridrel._core.arrays import BoolArray, FloatArray, IntArray, build_indptr, to_int_array
from gridrel._core.graphs import label_components, label_subgraph_components
from gridrel.grid.network.roles import AT_SOURCE, UNSUPPLIED, Role
from gridrel.grid.network.switchgear import Switchgear, SwitchKind
from gridrel.grid.network.topology import BRANCH_ENDS, SOURCE_TABLES, Net, Topology, get_in_service_rows

# A transformer with a smaller ratio than this regulates the voltage along a feeder, and starts none.
_SUBSTATION_RATIO = 1.2


@dataclass(frozen=True)
class SwitchGraph:
    """Node k is component k of the topology. Switches that are no component come after those.

    Each circuit of a parallel branch has its own copy of the branch's switches. Several switches at one end
    of a branch are in series, from the bus outwards in their order in the `Switchgear`.
    """

    topology: Topology
    switchgear: Switchgear
    # By node: its role, its table, and its index in the switchgear (or -1).
    role: IntArray
    table: NDArray[np.object_]
    switch: IntArray
    edges: IntArray
    # By terminal, which is one end of one circuit of a line, transformer or other branch.
    terminal_branch: IntArray
    terminal_bus: IntArray
    # The switches of terminal i are the nodes `chain[chain_indptr[i] : chain_indptr[i + 1]]`.
    chain_indptr: IntArray
    chain: IntArray

    @property
    def size(self) -> int:
        return len(self.role)

    def get_node_name(self, node: int) -> str:
        """Return the key of `node`, such as "line:4" or "switch:2#2"."""
        if node < len(self.topology.components):
            return self.topology.names[node]
        name = str(self.switchgear.name[self.switch[node]])
        circuit = self._circuit_of_switch.get(node, 1)
        return f"{name}#{circuit}" if circuit > 1 else name

    def get_terminal_location(self, terminal: int) -> tuple[str, int, int]:
        """Return `terminal` as (table, element, bus), the form in which a switch is located."""
        branch = self.topology.components[self.terminal_branch[terminal]]
        return branch.element, branch.row, int(self.topology.bus_ids[self.terminal_bus[terminal]])

    def find_terminals_with_roles(self, *roles: Role) -> BoolArray:
        """Return, by terminal, whether it has a switch in one of `roles`."""
        has_role = np.isin(self.role[self.chain], roles)
        return np.bincount(self.chain_terminal[has_role], minlength=len(self.terminal_bus)) > 0

    def label_components(self, is_included: BoolArray) -> IntArray:
        """Return connected-component labels of the subgraph `is_included`. Each other node has a unique
        label.
        """
        return label_subgraph_components(self.edges, is_included)

    @cached_property
    def protection_zones(self) -> IntArray:
        """By node, the label of its protection zone, bounded by breakers, fuses and open switches."""
        return self.label_components(self.role < Role.PROTECTIVE)

    @cached_property
    def sections(self) -> IntArray:
        """By node, the label of its section, the smallest subgraph that switches can isolate."""
        return self.label_components((self.role < Role.SWITCH) & (self.switch < 0))

    @cached_property
    def busbars(self) -> IntArray:
        """By node, the label of the buses that closed switches join."""
        return self.label_components(((self.table == "bus") | (self.switch >= 0)) & (self.role < Role.TIE))

    @cached_property
    def upstream(self) -> IntArray:
        return self._supply_tree[0]

    @property
    def supply_order(self) -> IntArray:
        """The supplied nodes, from the sources outwards."""
        return self._supply_tree[1]

    @cached_property
    def is_supplied(self) -> BoolArray:
        return self.upstream != UNSUPPLIED

    @cached_property
    def is_meshed(self) -> BoolArray:
        """By node, whether it lies on a loop or on a path between two sources."""
        upstream, order = self._supply_tree
        edges = self.edges[self.is_supplied[self.edges].all(axis=1)]
        chords = edges[(upstream[edges[:, 0]] != edges[:, 1]) & (upstream[edges[:, 1]] != edges[:, 0])]
        # The last entry represents the common root of the sources, whose index is AT_SOURCE.
        depth, meshed = np.full(self.size + 1, -1), np.zeros(self.size + 1, bool)
        depth[order] = np.arange(len(order))
        shortcuts: dict[int, int] = {}
        for near, far in chords.tolist():
            visited = []
            while near != far:
                if depth[near] < depth[far]:
                    near, far = far, near
                visited.append(near)
                near = shortcuts.get(near, int(upstream[near]))
            meshed[[*visited, near]] = True
            shortcuts.update(dict.fromkeys(visited, near))
        return meshed[:-1]

    @cached_property
    def is_supply_end(self) -> BoolArray:
        """By terminal, whether its branch is fed from this end."""
        nearest = _find_branch_adjacent_nodes(self.terminal_bus, self.chain_indptr, self.chain)
        return np.asarray(self.upstream[self.terminal_branch] == nearest)

    def find_feeder_heads(self, vn_kv: FloatArray) -> BoolArray:
        """Return a mask of the terminals that leave a busbar fed by a source or step-down transformer."""
        busbar = self.busbars
        supply_kv = np.zeros(self.size)
        supply_kv[self.terminal_branch[self.is_supply_end]] = vn_kv[self.terminal_bus[self.is_supply_end]]
        steps_down = supply_kv[self.terminal_branch] > _SUBSTATION_RATIO * vn_kv[self.terminal_bus]
        infeed_buses = np.append(self.terminal_bus[steps_down], np.flatnonzero(self._is_at_source))
        return self.is_supply_end & np.isin(busbar[self.terminal_bus], busbar[infeed_buses])

    def find_nearest_upstream(self, nodes: IntArray) -> IntArray:
        """Return, by node, the nearest of `nodes` on its path to the source, itself included, or -1."""
        ancestor = np.append(np.maximum(self.upstream, AT_SOURCE), AT_SOURCE)
        ancestor[nodes] = nodes
        while not np.array_equal(next_ancestor := ancestor[ancestor], ancestor):
            ancestor = next_ancestor
        return ancestor[:-1]

    @cached_property
    def _supply_tree(self) -> tuple[IntArray, IntArray]:
        return build_supply_tree(self.edges, self.role)

    @cached_property
    def _is_at_source(self) -> BoolArray:
        is_source = np.isin(self.role, (Role.SOURCE, Role.GENERATOR))
        is_at_source = np.zeros(self.size, bool)
        is_at_source[self.edges[is_source[self.edges[:, 1]], 0]] = True
        return is_at_source

    @cached_property
    def chain_terminal(self) -> IntArray:
        return np.repeat(np.arange(len(self.terminal_bus)), np.diff(self.chain_indptr))

    @cached_property
    def _circuit_of_switch(self) -> dict[int, int]:
        branches = self.terminal_branch[self.chain_terminal].tolist()
        circuits = (self.topology.components[branch].circuit for branch in branches)
        return dict(zip(self.chain.tolist(), circuits, strict=True))


def label_stations(net: Net, topology: Topology) -> IntArray:
    """Return, by bus, the lowest bus index of its station.

    A station is the buses that switches, transformers or a common value of `net.bus.substation` join.
    """
    buses, switches = pd.Index(topology.bus_ids), net["switch"]
    tables = {"switch": switches[switches["et"] == "b"], "trafo": net["trafo"], "trafo3w": net["trafo3w"]}
    links = [
        np.column_stack([buses.get_indexer(rows[end]) for end in pair])
        for name, rows in tables.items()
        for pair in combinations(BRANCH_ENDS[name], 2)
    ]
    if "substation" in net["bus"]:
        labels = get_in_service_rows(net, "bus")["substation"]
        codes = pd.factorize(labels.where(labels != ""))[0]
        links.append(np.column_stack((np.arange(len(buses)), np.where(codes < 0, -1, len(buses) + codes))))
    edges = np.vstack(links)
    station = label_components(edges[(edges >= 0).all(axis=1)], 2 * len(buses))[: len(buses)]
    return pd.Series(topology.bus_ids).groupby(station).transform("min").to_numpy(np.int64)


def build_supply_tree(edges: IntArray, role: IntArray) -> tuple[IntArray, IntArray]:
    """Return each node's predecessor in a breadth-first tree from the sources, and the supplied nodes in that
    order.
    """
    root = len(role)
    sources = np.flatnonzero((role == Role.SOURCE) | (role == Role.GENERATOR))
    closed_edges = edges[(role < Role.TIE)[edges].all(axis=1)]
    closed_edges = np.vstack((closed_edges, np.column_stack((np.full(len(sources), root), sources))))
    order, predecessors = breadth_first_order(
        _build_adjacency(closed_edges, root + 1).tocsr(), root, directed=False
    )
    upstream = np.select([predecessors == root, predecessors < 0], [AT_SOURCE, UNSUPPLIED], predecessors)
    return upstream[:-1].astype(np.int64), order[1:].astype(np.int64)


def build_switch_graph(
    net: Net, topology: Topology, switchgear: Switchgear, sources: dict[str, Role]
) -> SwitchGraph:
    """Build the graph of `topology` and `switchgear`. A unit that is not in `sources` supplies nothing."""
    components, bus_ids = topology.components, pd.Index(topology.bus_ids)
    table = np.array([component.element for component in components], object)
    row = to_int_array([component.row for component in components])
    terminals = _build_terminal_table(net, bus_ids, table, row)
    terminal_branch, terminal_bus = (np.array(terminals[column], np.int64) for column in ("branch", "bus"))
    switch_buses = bus_ids.get_indexer(switchgear.bus)
    switches = pd.DataFrame({"table": switchgear.table, "row": switchgear.element, "bus": switch_buses})
    pairs = terminals.reset_index(names="terminal").merge(switches.reset_index(names="switch"))
    pairs = pairs.sort_values(["terminal", "switch"])
    chain_terminal, chain_switch = pairs[["terminal", "switch"]].to_numpy(np.int64).T
    couplers = np.flatnonzero(switchgear.table == "bus")

    # A closed switch between two buses is a component already. The others become nodes in their own order.
    switch_indices = np.append(chain_switch, couplers)
    is_component = table == "switch"
    component_indices = pd.Index(row[is_component]).get_indexer(switchgear.row[switch_indices])
    node = np.append(np.flatnonzero(is_component), -1)[component_indices]
    new_nodes = np.flatnonzero(node < 0)
    node[new_nodes[np.argsort(switch_indices[new_nodes], kind="stable")]] = len(table) + np.arange(
        len(new_nodes)
    )
    chain, coupler_nodes = np.split(node, [len(chain_switch)])
    role, switch = (
        np.full(len(table) + len(new_nodes), int(Role.CONDUCTOR)),
        np.full(len(table) + len(new_nodes), -1),
    )
    role[node], switch[node] = get_switch_roles(switchgear)[switch_indices], switch_indices
    units = np.flatnonzero(pd.Index(table).isin(SOURCE_TABLES))
    role[units] = [sources.get(components[unit].name, Role.ABSENT) for unit in units.tolist()]

    chain_indptr = build_indptr(np.bincount(chain_terminal, minlength=len(terminal_bus)))
    is_first = np.arange(len(chain)) == chain_indptr[chain_terminal]
    links = (
        (np.where(is_first, terminal_bus[chain_terminal], np.roll(chain, 1)), chain),
        (_find_branch_adjacent_nodes(terminal_bus, chain_indptr, chain), terminal_branch),
        (switch_buses[couplers], coupler_nodes),
        (bus_ids.get_indexer(switchgear.element[couplers]), coupler_nodes),
        (to_int_array([components[unit].buses[0] for unit in units.tolist()]), units),
    )
    edges = np.vstack([np.column_stack(link) for link in links]).astype(np.int64)
    return SwitchGraph(
        topology=topology,
        switchgear=switchgear,
        role=role,
        table=np.append(table, np.full(len(new_nodes), "switch", object)),
        switch=switch,
        edges=edges[edges[:, 0] >= 0],
        terminal_branch=terminal_branch,
        terminal_bus=terminal_bus,
        chain_indptr=chain_indptr,
        chain=chain,
    )


def _build_terminal_table(
    net: Net, bus_ids: pd.Index, table: NDArray[np.object_], row: IntArray
) -> pd.DataFrame:
    """Return a row for each branch end at a bus in service."""
    parts = []
    for name, columns in BRANCH_ENDS.items():
        if name not in ("switch", "dcline") and name in net:
            branches = np.flatnonzero(table == name)
            rows = net[name][~net[name].index.duplicated()]
            ends = rows[list(columns)].to_numpy(np.int64)[rows.index.get_indexer(row[branches])]
            parts.append((branches.repeat(len(columns)), bus_ids.get_indexer(ends.ravel())))
    branch, bus = (np.concatenate(column) for column in zip(*parts, strict=True))
    terminals = pd.DataFrame({"branch": branch, "bus": bus, "table": table[branch], "row": row[branch]})
    return terminals[bus >= 0].reset_index(drop=True)


def _find_branch_adjacent_nodes(terminal_bus: IntArray, chain_indptr: IntArray, chain: IntArray) -> IntArray:
    """Return, by terminal, its last switch, or its bus if it has none."""
    nearest, has_switch = terminal_bus.copy(), np.diff(chain_indptr) > 0
    nearest[has_switch] = chain[chain_indptr[1:][has_switch] - 1]
    return nearest


def get_switch_roles(switchgear: Switchgear) -> IntArray:
    is_non_protective = switchgear.kind == SwitchKind.PLAIN
    return np.select([~switchgear.is_closed, is_non_protective], [Role.TIE, Role.SWITCH], Role.PROTECTIVE)


def _build_adjacency(edges: IntArray, size: int) -> coo_array:
    return coo_array((np.ones(len(edges), bool), (edges[:, 0], edges[:, 1])), shape=(size, size))
