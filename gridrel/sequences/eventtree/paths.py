"""Every path of a tree, as arrays with one entry a path."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, overload

import numpy as np
from numpy.typing import NDArray

from gridrel._core.expressions.conditions import SKIPPED, AtLeast, Condition, Is, Not
from gridrel._core.lazy import pd
from gridrel.sequences.eventtree.graph import MergedTree, Route


class Path(NamedTuple):
    """One path. `steps` has the heading and the state of each fork, from the initiating event on."""

    number: int
    steps: tuple[tuple[str, str], ...]
    probability: float
    outcomes: tuple[str, ...]

    @property
    def events(self) -> list[str]:
        return [f"{heading} {state}" for heading, state in self.steps]


class Expansion(NamedTuple):
    # (headings, paths): an index into that heading's `state_names`, or SKIPPED.
    states: NDArray[np.int16]
    state_names: list[list[str]]
    # Not meaningful if branches are linked to a fault tree.
    probability: NDArray[np.float64]
    leaf: NDArray[np.int32]


def expand_paths(graph: MergedTree, heading_count: int) -> Expansion:
    """Enumerate all paths, processing each node once for all its occurrences in the tree."""
    total = graph.path_count
    # A branch is a range of path numbers, so it is stored as a difference array and filled by a cumulative
    # sum.
    deltas = np.zeros((heading_count, total + 1), np.int16)
    deltas[:, 0] = SKIPPED
    codes: list[dict[str, int]] = [{} for _ in range(heading_count)]
    arrivals = {graph.root: [(np.zeros(1, np.int64), np.ones(1))]}
    probability, leaf = np.empty(total), np.empty(total, np.int32)
    for index in range(len(graph.nodes) + graph.leaf_count):
        if index not in arrivals:
            continue
        starts, reach = map(np.concatenate, zip(*arrivals.pop(index), strict=True))
        if index >= len(graph.nodes):
            probability[starts], leaf[starts] = reach, index - len(graph.nodes)
            continue
        node = graph.nodes[index]
        probabilities = node.split.probabilities or [1.0] * len(node.states)
        state_codes, row = codes[node.heading], deltas[node.heading]
        for name, branch_probability, child in zip(node.states, probabilities, node.children, strict=True):
            arrivals.setdefault(child, []).append((starts, reach * branch_probability))
            step = state_codes.setdefault(name, len(state_codes)) - SKIPPED
            row[starts] += step
            starts = starts + graph.counts[child]
            row[starts] -= step
    states = np.cumsum(deltas, axis=1, out=deltas)[:, :total]
    return Expansion(states, [list(heading_codes) for heading_codes in codes], probability, leaf)


def evaluate_on_paths(condition: Condition, states: NDArray[np.int16]) -> NDArray[np.bool_]:
    if isinstance(condition, Is):
        return np.equal(states[condition.component], condition.state)
    if isinstance(condition, Not):
        return ~evaluate_on_paths(condition.term, states)
    if isinstance(condition, AtLeast):
        true_counts = np.zeros(states.shape[1], np.min_scalar_type(len(condition.terms)))
        for term in condition.terms:
            true_counts += evaluate_on_paths(term, states)
        return true_counts >= condition.count
    return np.full(states.shape[1], condition)


@dataclass(frozen=True, eq=False, repr=False)
class PathList(Sequence[Path]):
    """The paths in order, from the top of the drawing down.

    `probability` and each array in `in_outcome` have one entry a path.
    """

    probability: NDArray[np.float64]
    in_outcome: Mapping[str, NDArray[np.bool_]]
    _headings: Sequence[str]
    _graph: MergedTree
    _expansion: Expansion

    def __len__(self) -> int:
        return len(self.probability)

    def __repr__(self) -> str:
        return f"<{len(self):,} paths>"

    @overload
    def __getitem__(self, number: int) -> Path: ...
    @overload
    def __getitem__(self, number: slice) -> list[Path]: ...
    def __getitem__(self, number: int | slice) -> Path | list[Path]:
        selected = range(len(self))[number]
        if isinstance(selected, range):
            return [self[path_number] for path_number in selected]
        return self._build_path(selected, self._graph.get_route(selected))

    def __iter__(self) -> Iterator[Path]:
        return (self._build_path(number, route) for number, route in enumerate(self._graph.iter_routes()))

    def branch_probabilities(self, number: int) -> tuple[float | None, ...]:
        """Return the probability of each step of a path, or None where the branch is linked to a gate."""
        route = self._graph.get_route(range(len(self))[number])
        splits = [(self._graph.nodes[index].split, state) for index, state in route]
        return tuple(None if split.gates else split.probabilities[state] for split, state in splits)

    def _build_path(self, number: int, route: Route) -> Path:
        nodes = self._graph.nodes
        steps = tuple(
            [(self._headings[nodes[index].heading], nodes[index].states[state]) for index, state in route]
        )
        outcomes = tuple([name for name, members in self.in_outcome.items() if members[number]])
        return Path(number, steps, float(self.probability[number]), outcomes)

    def to_frame(self) -> pd.DataFrame:
        """Return a row per path and a column per heading, which is blank where the path has no such node."""
        outcomes = np.full(len(self), "", object)
        for name, members in self.in_outcome.items():
            earlier = outcomes[members]
            outcomes[members] = np.where(earlier == "", name, earlier + f", {name}")
        fixed = {"path": np.arange(len(self)), "probability": self.probability, "outcomes": outcomes}
        columns = {}
        expansion = self._expansion
        for heading, codes, names in zip(
            self._headings, expansion.states, expansion.state_names, strict=True
        ):
            while heading in fixed or heading in columns or heading == "frequency_per_year":
                heading += " (state)"
            columns[heading] = pd.Categorical.from_codes(codes, names)
        return pd.DataFrame({"path": fixed.pop("path"), **columns, **fixed})
