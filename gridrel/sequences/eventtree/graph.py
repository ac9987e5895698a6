"""An event tree with its equal subtrees merged, so that 2^60 paths can fit in a few hundred nodes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from gridrel._core.expressions.conditions import SKIPPED, Condition, restrict_condition
from gridrel.sequences.eventtree.elements import Fork
from gridrel.sequences.eventtree.forks import ForkStructure
from gridrel.sequences.eventtree.logic import ComponentLogic
from gridrel.sequences.eventtree.splits import Split

# The limit on condition terms visited to build one graph, which takes a second or two.
MAX_OPERATIONS = 3_000_000
_OPERATIONS_PER_NODE = 20

# A path through the graph: the index of each node, and of the state taken there.
Route = tuple[tuple[int, int], ...]


class MergedFork(NamedTuple):
    heading: int
    states: tuple[str, ...]
    split: Split
    children: list[int]


@dataclass(frozen=True)
class MergedTree:
    """A DAG of forks in topological order. Indices past the last node are the leaves."""

    nodes: Sequence[MergedFork]
    leaf_count: int
    root: int = 0

    @cached_property
    def counts(self) -> list[int]:
        """The number of paths from each node and leaf."""
        counts = [1] * (len(self.nodes) + self.leaf_count)
        for index in reversed(range(len(self.nodes))):
            counts[index] = sum(counts[child] for child in self.nodes[index].children)
        return counts

    @property
    def path_count(self) -> int:
        return self.counts[self.root]

    def compute_leaf_probabilities(self) -> list[float]:
        reach = [0.0] * (len(self.nodes) + self.leaf_count)
        reach[self.root] = 1.0
        for index, node in enumerate(self.nodes):
            for child, probability in zip(node.children, node.split.probabilities, strict=True):
                reach[child] += reach[index] * probability
        return reach[len(self.nodes) :]

    def iter_routes(self) -> Iterator[Route]:
        """Yield every path, in order."""
        pending: list[tuple[int, Route]] = [(self.root, ())]
        while pending:
            index, route = pending.pop()
            if index >= len(self.nodes):
                yield route
                continue
            children = self.nodes[index].children
            for state in reversed(range(len(children))):
                pending.append((children[state], (*route, (index, state))))

    def iter_covering_routes(self, numbers: range) -> Iterator[Route]:
        """Yield the minimal set of complete branches that covers the paths in `numbers`."""
        pending: list[tuple[int, int, Route]] = [(self.root, 0, ())]
        while pending:
            index, start, route = pending.pop()
            stop = start + self.counts[index]
            if numbers.start <= start and stop <= numbers.stop:
                yield route
            elif numbers.start < stop and start < numbers.stop:
                for state, child in enumerate(self.nodes[index].children):
                    pending.append((child, start, (*route, (index, state))))
                    start += self.counts[child]

    def get_route(self, number: int) -> Route:
        index, route = self.root, []
        while index < len(self.nodes):
            children, state = self.nodes[index].children, 0
            while number >= self.counts[children[state]]:
                number -= self.counts[children[state]]
                state += 1
            route.append((index, state))
            index = children[state]
        return tuple(route)


def build_fork_graph(forks: ForkStructure) -> MergedTree:
    """Build the graph of explicit forks. Its leaves are the end states."""
    targets: list[Fork | str] = [*forks.forks, *forks.end_states]
    position = {target: index for index, target in enumerate(targets)}
    heading = {name: index for index, name in enumerate(forks.headings)}
    nodes = [
        MergedFork(
            heading[fork.name],
            tuple(branch.state for branch in fork.branches),
            split,
            [position[branch.then] for branch in fork.branches],
        )
        for fork, split in zip(forks.forks, forks.splits, strict=True)
    ]
    return MergedTree(nodes, len(forks.end_states))


def build_component_graph(logic: ComponentLogic, outcome: Condition = False) -> MergedTree | None:
    """Build the reduced tree, with leaf 1 where `outcome` holds and leaf 0 elsewhere, or None if too large.

    Two nodes of one component are merged if every condition has the same residual below them.
    """
    # The residual conditions: the outcome, the end of the path, then each component's skip and cases.
    start = [outcome, logic.end]
    for skip, splits in zip(logic.skips, logic.splits, strict=True):
        start += [skip, *(condition for condition, _ in splits[:-1])]
    nodes: list[MergedFork] = []
    root = [0]
    # Each tuple of residuals, with the child slots of its parents that need its index.
    frontier: dict[tuple[Condition, ...], list[tuple[list[int], int]]] = {tuple(start): [(root, 0)]}
    operation_count = 0
    for level, component in enumerate(logic.components):
        names = tuple(state.name for state in component.states)
        splits = logic.splits[level]
        next_frontier: dict[tuple[Condition, ...], list[tuple[list[int], int]]] = {}
        for (outcome_residual, ended, skipped, *later), slots in frontier.items():
            cases, later = later[: len(splits) - 1], later[len(splits) - 1 :]
            # Below the end of a path, only the outcome remains to be decided.
            residual = [outcome_residual, ended, *([True] * len(later) if ended is True else later)]
            if ended is True or skipped is True:
                transitions = [(SKIPPED, slots)]
            else:
                children = [0] * len(names)
                transitions = [(state, [(children, state)]) for state in range(len(names))]
                for parent, slot in slots:
                    parent[slot] = len(nodes)
                nodes.append(MergedFork(level, names, splits[[*cases, True].index(True)][1], children))
            size = sum(1 if isinstance(term, bool) or term.first > level else term.size for term in residual)
            operation_count += len(transitions) * (size + _OPERATIONS_PER_NODE)
            if operation_count > MAX_OPERATIONS + len(start) * len(logic.components) * 4:
                return None
            for state, new_slots in transitions:
                residual_key = tuple([restrict_condition(term, level, state) for term in residual])
                next_frontier.setdefault(residual_key, []).extend(new_slots)
        frontier = next_frontier
    for (outcome_residual, _), slots in frontier.items():
        for parent, slot in slots:
            parent[slot] = len(nodes) + (outcome_residual is True)
    return MergedTree(nodes, 2, root[0])
