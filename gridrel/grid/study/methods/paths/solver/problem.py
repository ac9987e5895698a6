"""The solvers' model of a grid: elements that variables disable, and terminals that need a path."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridrel._core.arrays import BoolArray, FloatArray, IntArray, build_indptr, flatten_to_csr, group_by_key
from gridrel._core.jit import jit_nonallocating_kernel
from gridrel.grid.outages.events import Events
from gridrel.grid.study.methods.paths.solver.formulas import IMPOSSIBLE_ORDER, NEVER, FormulaBuilder, Formulas
from gridrel.grid.study.methods.shared_events import group_shared_events

UNREACHABLE = -1
# Rounding must not decide a case that is exactly at its limit.
ROUNDING_TOLERANCE = 1e-9


class Elements(NamedTuple):
    """Vertices and edges, with their variables in CSR form. An element is out if any variable occurs."""

    variable_indptr: IntArray
    variables: IntArray
    element_indptr: IntArray
    elements: IntArray
    # A variable's contribution to the path cost. Integers, so that undoing a change is exact.
    variable_cost: IntArray
    element_cost: IntArray
    # A merged edge replaces up to three parts, which are hidden until a terminal among them is solved.
    merged_into: IntArray
    parts: IntArray


class Adjacency(NamedTuple):
    """Links between vertices, for paths that need only be connected. Vertex 0 is the supply."""

    link_indptr: IntArray
    link_edge: IntArray
    link_vertex: IntArray
    link_origin: IntArray
    # Finite for a link to the supply that represents a source smaller than some terminal's demand.
    link_capacity_mw: FloatArray
    # Row i is the A* heuristic for a demand of up to `guide_demand_mw[i]`, which is ascending.
    cost_to_supply: IntArray
    guide_demand_mw: FloatArray


class FlowPaths(NamedTuple):
    """Links between buses, for paths that must carry the demand. Elements are the grid's components."""

    link_indptr: IntArray
    link_edge: IntArray
    link_vertex: IntArray
    # (V, I) at the far bus from (V, I) at the near one, which is the one towards the load.
    transfer: NDArray[np.complex128]
    # Rows (a, b): a rated end's loading is |a V + b I| per cent, from (V, I) at the near bus.
    loading: NDArray[np.complex128]
    # By link, near and far end: whether the loading is multiplied by that end's voltage (an MVA limit).
    is_power_limit: BoolArray
    has_no_impedance: BoolArray
    max_loading_percent: float
    vm_pu: FloatArray
    min_vm_pu: FloatArray
    max_vm_pu: FloatArray
    demand_pu: NDArray[np.complex128]
    demand_mw: FloatArray
    # By bus: the grid's sources that are each smaller than its demand cover that demand together.
    can_pool: BoolArray
    # Each bus's sources, largest first; capacity is by component.
    source_indptr: IntArray
    sources: IntArray
    capacity_mw: FloatArray


class SupplyGraph(NamedTuple):
    """The graph in which a terminal's paths are searched. It has either `adjacency` or `flow_paths`."""

    elements: Elements
    adjacency: Adjacency | None
    flow_paths: FlowPaths | None


@dataclass(frozen=True)
class SupplyProblem:
    """A terminal is supplied when it has a path and its upstream terminal, if any, is supplied.

    The terminals of one such chain have no event in common, and a terminal comes after its upstream one.
    """

    formulas: Formulas
    graphs: tuple[SupplyGraph, ...]
    # By terminal: the index of its graph, ascending, and its vertex in that graph.
    terminal_graph: IntArray
    terminal_vertex: IntArray
    # The capacity that a terminal's paths must reach; 0 where any source, or its upstream terminal, suffices.
    terminal_demand_mw: FloatArray
    upstream: IntArray
    load_terminal: IntArray

    def restrict_to_events(self, can_fail: BoolArray) -> SupplyProblem:
        """Return the problem without the variables that cannot occur, or `self` if there are none.

        Disjoint paths may then share those elements, so the bounds converge much faster.
        """
        can_occur = self.formulas.calculate_min_orders(can_fail) < IMPOSSIBLE_ORDER
        if all(can_occur[graph.elements.variables].all() for graph in self.graphs):
            return self
        new_index = np.where(can_occur, np.arange(len(can_occur)), NEVER)
        graphs = (_reindex_variables(graph, new_index, len(can_occur)) for graph in self.graphs)
        return replace(self, graphs=tuple(graphs))

    def add_fallback(self, fallback: SupplyProblem) -> SupplyProblem:
        """Return a problem in which each unreachable load has its terminal from `fallback`.

        Both problems must have the same events and loads.
        """
        formulas, fallback_index = self.formulas.concatenate(fallback.formulas)
        graphs = [
            _reindex_variables(graph, new_index, formulas.variable_count)
            for problem, new_index in (
                (self, np.arange(self.formulas.variable_count)),
                (fallback, fallback_index),
            )
            for graph in problem.graphs
        ]
        upstream, load_terminal = (
            np.where(terminals == UNREACHABLE, UNREACHABLE, terminals + len(self.upstream))
            for terminals in (fallback.upstream, fallback.load_terminal)
        )
        return SupplyProblem(
            formulas=formulas,
            graphs=tuple(graphs),
            terminal_graph=np.concatenate((self.terminal_graph, fallback.terminal_graph + len(self.graphs))),
            terminal_vertex=np.concatenate((self.terminal_vertex, fallback.terminal_vertex)),
            terminal_demand_mw=np.concatenate((self.terminal_demand_mw, fallback.terminal_demand_mw)),
            upstream=np.concatenate((self.upstream, upstream)),
            load_terminal=np.where(self.load_terminal == UNREACHABLE, load_terminal, self.load_terminal),
        )

    def split_by_graph(self, terminals: IntArray) -> Iterator[tuple[SupplyGraph, IntArray]]:
        """Yield each graph with the indices into `terminals`, which must be ascending, of its terminals."""
        for graph_index, graph in enumerate(self.graphs):
            if len(indices := np.flatnonzero(self.terminal_graph[terminals] == graph_index)):
                yield graph, indices

    def get_chain(self, load: int) -> list[int]:
        """Return the terminal of `load`, followed by all terminals upstream of it."""
        terminals = []
        terminal = int(self.load_terminal[load])
        while terminal != UNREACHABLE:
            terminals.append(terminal)
            terminal = int(self.upstream[terminal])
        return terminals

    def sum_along_chains(self, local: FloatArray) -> FloatArray:
        """Return, by terminal, the sum of `local` over it and all terminals upstream."""
        return self.accumulate_downstream(local, np.ones(len(local)))

    def unite_along_chains(self, local: FloatArray) -> FloatArray:
        """Return, by terminal, the probability that it or any terminal upstream has no path."""
        total = np.array(local, dtype=np.float64, order="C")
        _unite_downstream(self.upstream, total.reshape(len(total), max(total[:1].size, 1)))
        return total

    def accumulate_downstream(self, local: FloatArray, factor: FloatArray) -> FloatArray:
        """Return total = `local` + `factor` x the upstream terminal's total."""
        total = np.array(local, dtype=np.float64, order="C")
        _accumulate_downstream(self.upstream, factor, total.reshape(len(total), max(total[:1].size, 1)))
        return total

    def accumulate_upstream(self, local: FloatArray, factor: FloatArray) -> FloatArray:
        """Return total = `local` + the sum of `factor` x total over the adjacent downstream terminals."""
        total = local.astype(np.float64)
        _accumulate_upstream(self.upstream, factor, total, False)
        return total

    def find_downstream_minimum(self, local: FloatArray) -> FloatArray:
        """Return, by terminal, the minimum of `local` over it and all terminals downstream."""
        total = local.astype(np.float64)
        _accumulate_upstream(self.upstream, total, total, True)
        return total

    def get_upstream_values(self, by_terminal: FloatArray) -> FloatArray:
        """Return each terminal's upstream value, or 0 if it has no upstream terminal."""
        return np.append(by_terminal, 0.0)[self.upstream]

    def get_load_values(self, by_terminal: FloatArray, unreachable: float) -> FloatArray:
        """Return the value of each load's terminal, or `unreachable` if it has none."""
        fill_row = np.full((1, *by_terminal.shape[1:]), unreachable)
        return np.concatenate((by_terminal, fill_row))[self.load_terminal]

    def sum_by_terminal(self, by_load: FloatArray) -> FloatArray:
        return np.bincount(self.load_terminal + 1, by_load, len(self.upstream) + 1)[1:].astype(np.float64)


def classify_demands(demand_mw: FloatArray, capacity_mw: FloatArray) -> tuple[IntArray, BoolArray]:
    """Return, by demand, the number of sources that are too small, and whether they cover it together."""
    ascending = np.sort(capacity_mw)
    small_count = np.searchsorted(ascending, demand_mw - ROUNDING_TOLERANCE)
    pooled_mw = np.concatenate(([0.0], ascending.cumsum()))[small_count]
    return small_count, (small_count > 0) & (pooled_mw >= demand_mw - ROUNDING_TOLERANCE)


def split_events(
    events: Events, is_included: Sequence[bool], builder: FormulaBuilder
) -> tuple[list[int], dict[int, list[int]]]:
    """Return, by component, one variable for the events that affect only it, and its shared variables."""
    local_variables = [
        event if members == (event,) else NEVER
        for event, members in enumerate(events.members[: len(is_included)])
    ]
    shared: dict[int, list[int]] = {}
    for all_members, group in group_shared_events(events, len(is_included)).items():
        members = [member for member in dict.fromkeys(all_members) if is_included[member]]
        variable = builder.add_union(group)
        if len(members) == 1:
            local_variables[members[0]] = builder.add_or(local_variables[members[0]], variable)
        else:
            for member in members:
                shared.setdefault(member, []).append(variable)
    return local_variables, shared


def build_elements(
    local_variables: Sequence[int], shared: dict[int, list[int]], probabilities: FloatArray, parts: IntArray
) -> Elements:
    """Build the elements from their local variables and shared events."""
    lists: list[Sequence[int]] = [() if variable == NEVER else (variable,) for variable in local_variables]
    for element, events in shared.items():
        lists[element] = [*lists[element], *events]
    variable_indptr, variables = flatten_to_csr(lists)
    element_indices = np.repeat(np.arange(len(local_variables), dtype=np.int64), np.diff(variable_indptr))
    # The number of branches under a variable grows about as the cube root of its probability.
    return _assemble_elements(
        element_indices, variables, 1 + (1000 * np.cbrt(probabilities)).astype(np.int64), parts
    )


def _reindex_variables(graph: SupplyGraph, new_index: IntArray, variable_count: int) -> SupplyGraph:
    """Give variable v the index `new_index[v]`, or remove it where that is NEVER."""
    elements = graph.elements
    element_indices = np.repeat(np.arange(len(elements.parts)), np.diff(elements.variable_indptr))
    variables, variable_cost = new_index[elements.variables], np.ones(variable_count, np.int64)
    is_retained = variables != NEVER
    variable_cost[variables[is_retained]] = elements.variable_cost[elements.variables[is_retained]]
    return graph._replace(
        elements=_assemble_elements(
            element_indices[is_retained], variables[is_retained], variable_cost, elements.parts
        )
    )


def _assemble_elements(
    element_indices: IntArray, variables: IntArray, variable_cost: IntArray, parts: IntArray
) -> Elements:
    variable_indptr = build_indptr(np.bincount(element_indices, minlength=len(parts)))
    element_indptr, order = group_by_key(variables, len(variable_cost))
    element_cost = 1 + np.bincount(element_indices, variable_cost[variables], len(parts)).astype(np.int64)
    merged_into = np.full(len(parts), -1, np.int64)
    merged_into[parts[parts >= 0]] = np.nonzero(parts >= 0)[0]
    return Elements(
        variable_indptr,
        variables,
        element_indptr,
        element_indices[order],
        variable_cost,
        element_cost,
        merged_into,
        parts,
    )


@jit_nonallocating_kernel
def _unite_downstream(upstream: IntArray, total: FloatArray) -> None:
    """Combine `total` (terminals, samples) in place with the upstream row, as independent events."""
    for terminal in range(len(upstream)):
        if upstream[terminal] >= 0:
            for column in range(total.shape[1]):
                total[terminal, column] += (1 - total[terminal, column]) * total[upstream[terminal], column]


@jit_nonallocating_kernel
def _accumulate_downstream(upstream: IntArray, factor: FloatArray, total: FloatArray) -> None:
    """Add `factor` x the upstream row to each row of `total` (terminals, samples), in place."""
    for terminal in range(len(upstream)):
        if upstream[terminal] >= 0 and factor[terminal] != 0:
            for column in range(total.shape[1]):
                total[terminal, column] += factor[terminal] * total[upstream[terminal], column]


@jit_nonallocating_kernel
def _accumulate_upstream(
    upstream: IntArray, factor: FloatArray, total: FloatArray, use_minimum: bool
) -> None:
    """Reduce `total` (terminals,) in place towards the supply, by weighted sum or by minimum."""
    for terminal in range(len(upstream) - 1, -1, -1):
        parent = upstream[terminal]
        if parent >= 0 and use_minimum:
            total[parent] = min(total[parent], total[terminal])
        elif parent >= 0:
            total[parent] += factor[terminal] * total[terminal]
