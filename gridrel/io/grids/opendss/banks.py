"""Group parallel single-phase branches into banks, which are one circuit and provide no redundancy."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations, compress

import networkx as nx

from gridrel.io.grids.opendss.elements import Element


def select_meshed_branches(branches: Sequence[Element]) -> list[Element]:
    """Return the branches in service without radial spurs, which have no loop and no parallel branch."""
    branches = [branch for branch in branches if branch.in_service]
    # The number of branches at each bus, and the sum of their indices, which identifies the last of them.
    degrees, index_sums = defaultdict[str, int](int), defaultdict[str, int](int)
    bus_sets = [branch.buses if len(branch.buses) == 2 else set(branch.buses) for branch in branches]
    for index, buses in enumerate(bus_sets):
        for bus in buses:
            degrees[bus] += 1
            index_sums[bus] += index
    is_meshed = [True] * len(branches)
    leaves = [bus for bus, degree in degrees.items() if degree == 1]
    for leaf in leaves:
        if degrees[leaf] == 1 and len(buses := bus_sets[index := index_sums[leaf]]) == 2:
            is_meshed[index] = False
            for bus in buses:
                degrees[bus] -= 1
                index_sums[bus] -= index
                if degrees[bus] == 1:
                    leaves.append(bus)
    return list(compress(branches, is_meshed))


def merge_phase_buses(branches: Sequence[Element], meshed_branches: Iterable[Element]) -> dict[str, str]:
    """Return the representative bus for each bus that is merged into another.

    Buses are merged if each phase has a separate path, such as through a fuse and then a transformer.
    """
    meshed_buses = {bus for branch in meshed_branches for bus in branch.buses}
    branches = [branch for branch in branches if not meshed_buses.isdisjoint(branch.buses)]
    bus_aliases: dict[str, str] = {}
    phases: dict[str, frozenset[int]] = defaultdict(frozenset)
    for branch in branches:
        for bus in branch.buses:
            phases[bus] |= branch.get_phases(bus)
    while pair := _find_parallel_phase_buses(_build_graph(branches, bus_aliases), phases):
        first, second = pair
        phases[first] |= phases[second]
        bus_aliases = {bus: first if other == second else other for bus, other in bus_aliases.items()}
        bus_aliases[second] = first
    return bus_aliases


def _iterate_edges(
    branches: Iterable[Element], bus_aliases: Mapping[str, str]
) -> Iterator[tuple[str, str, str]]:
    """Yield the two buses and the branch's kind for each connection in service."""
    for branch in branches:
        if branch.in_service:
            first, *others = dict.fromkeys([bus_aliases.get(bus, bus) for bus in branch.buses])
            for other in others:
                yield first, other, branch.kind


def _build_graph(branches: Iterable[Element], bus_aliases: Mapping[str, str]) -> nx.Graph:
    graph = nx.Graph()
    graph.add_weighted_edges_from(_iterate_edges(branches, bus_aliases), weight="kind")
    return graph


def _find_parallel_phase_buses(
    graph: nx.Graph, phases: Mapping[str, frozenset[int]]
) -> tuple[str, str] | None:
    """Return two buses on one loop with disjoint phases, joined to a third by the same kind of branch."""
    order = {bus: index for index, bus in enumerate(graph)}
    for loop in nx.biconnected_components(graph):
        for bus in sorted(loop, key=order.__getitem__) if len(loop) > 2 else ():
            for first, second in combinations([neighbor for neighbor in graph[bus] if neighbor in loop], 2):
                is_same_kind = graph[bus][first]["kind"] == graph[bus][second]["kind"]
                if is_same_kind and not phases[first] & phases[second]:
                    return first, second
    return None


def select_parallel_branches(branches: Sequence[Element], bus_aliases: Mapping[str, str]) -> set[Element]:
    """Return the branches that join the same buses as another."""
    bus_sets = [
        frozenset(
            map(bus_aliases.get, branch.buses, branch.buses, strict=True) if bus_aliases else branch.buses
        )
        for branch in branches
    ]
    counts = Counter(bus_sets)
    return {branch for branch, buses in zip(branches, bus_sets, strict=True) if counts[buses] > 1}


def form_banks(branches: Sequence[Element], bus_aliases: Mapping[str, str]) -> dict[Element, list[Element]]:
    """Return the bank of each branch, with transformers first. A three-phase branch is a bank by itself.

    Transformers that are connected between phases share one, so only the same connection is a second circuit.
    """
    banks_between: dict[frozenset[str], list[list[Element]]] = defaultdict(list)
    bank_by_branch = {}
    for branch in sorted(branches, key=lambda branch: branch.kind != "transformer"):
        banks = banks_between[frozenset([bus_aliases.get(bus, bus) for bus in branch.buses])]
        for bank in banks:
            if _can_join_bank(bank, branch, bus_aliases):
                break
        else:
            banks.append(bank := [])
        bank.append(branch)
        bank_by_branch[branch] = bank
    return bank_by_branch


def _can_join_bank(bank: Sequence[Element], branch: Element, bus_aliases: Mapping[str, str]) -> bool:
    def get_phases(element: Element) -> frozenset[int]:
        side = bus_aliases.get(bank[0].buses[0], bank[0].buses[0])
        return element.get_phases(next(bus for bus in element.buses if bus_aliases.get(bus, bus) == side))

    if (
        any(member.phase_count >= 3 for member in (bank[0], branch))
        and len(get_phases(bank[0]) | get_phases(branch)) == 3
    ):
        return not get_phases(branch) or not get_phases(
            bank[0]
        )  # Only a neutral conductor joins a three-phase branch.
    if bank[0].kind == "transformer":
        return all(get_phases(branch) != get_phases(member) for member in bank)
    return all(not get_phases(branch) & get_phases(member) for member in bank)


def find_incomplete_loops(
    bank_by_branch: Mapping[Element, list[Element]], bus_aliases: Mapping[str, str]
) -> list[Element]:
    """Return the branches on a loop of buses for which at least one phase has no alternative path."""
    representatives = [
        branch for branch, bank in bank_by_branch.items() if branch is bank[0] and branch.in_service
    ]
    components = nx.biconnected_components(_build_graph(representatives, bus_aliases))
    loops = [component for component in components if len(component) > 2]
    three_phase_ends = {frozenset(branch.buses) for branch in representatives if branch.phase_count >= 3}
    candidates = [
        branch for branch in representatives if len(bank_by_branch[branch]) == 1 and branch.phase_count < 3
    ]
    candidates = [branch for branch in candidates if frozenset(branch.buses) in three_phase_ends]
    for loop in loops:
        phases = {}
        for representative in representatives:
            if all(bus_aliases.get(bus, bus) in loop for bus in representative.buses):
                phases[representative] = frozenset().union(
                    *(member.get_phases(member.buses[0]) for member in bank_by_branch[representative])
                )
        for phase in frozenset().union(*phases.values()):
            graph = _build_graph([branch for branch in phases if phase in phases[branch]], bus_aliases)
            bridges = set(map(frozenset, nx.bridges(graph)))
            candidates += [
                branch
                for branch in phases
                if frozenset(bus_aliases.get(bus, bus) for bus in branch.buses) in bridges
            ]
    return list(dict.fromkeys(candidates))
