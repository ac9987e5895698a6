"""The fault trees linked to pivotal events. A name denotes the same gate or event throughout a hierarchy."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from gridrel.errors import InputError, Problem, format_suggestion, raise_problems
from gridrel.faulttree.elements import CommonCauseGroup, Event, Gate
from gridrel.faulttree.model import FaultTree
from gridrel.sequences import demand
from gridrel.sequences.esd.nodes import PivotalEvent
from gridrel.sequences.esd.plan.steps import Plan, Step, build_step_problem, format_location_key

_MAX_SUGGESTIONS = 10


class FaultTreeLinks:
    """The gate of each linked pivotal event (`gates`), and all fault trees merged into one (`tree`)."""

    def __init__(self, plan: Plan) -> None:
        self.gates: dict[Step, str] = {
            step: step.node.gate
            for step in plan.steps
            if isinstance(step.node, PivotalEvent) and step.node.gate
        }
        self.tree = _merge_fault_trees(plan)
        raise_problems(dict.fromkeys(self._find_undefined_gates()))
        self._complements = {
            step.node.yes_gate: Gate(step.node.yes_gate, "not", [gate])
            for step, gate in self.gates.items()
            if isinstance(step.node, PivotalEvent) and step.node.yes_gate != gate
        }
        if self.tree and self._complements:
            self.tree = replace(self.tree, gates=[*self.tree.gates, *self._complements.values()])

    @cached_property
    def diagram(self) -> demand.DemandDiagram:
        assert self.tree
        return demand.DemandDiagram(self.tree, [*self.gates.values(), *self._complements])

    def _find_undefined_gates(self) -> Iterator[Problem]:
        tree = self.tree
        missing = [(step, gate) for step, gate in self.gates.items() if tree is None or gate not in tree]
        for count, (step, gate) in enumerate(missing):
            hint = " Give the diagram a fault_tree." if tree is None else ""
            if tree and count < _MAX_SUGGESTIONS:
                hint = format_suggestion(str(gate), (element.name for element in (*tree.gates, *tree.events)))
            yield build_step_problem(
                step, f"names {gate!r}, which is no gate or event of a fault tree.{hint}"
            )


def _merge_fault_trees(plan: Plan) -> FaultTree | None:
    diagrams = [level.diagram for level in plan.levels]
    trees = {id(item.fault_tree): (item.name, item.fault_tree) for item in diagrams if item.fault_tree}
    if len(trees) < 2:
        return next((tree for _, tree in trees.values()), None)
    elements: dict[str, Gate | Event] = {}
    groups: dict[str, CommonCauseGroup] = {}
    problems = []
    for name, tree in trees.values():
        tree_elements: list[Gate | Event] = [*tree.gates, *tree.events]
        for conflict in (
            *_merge_elements(elements, tree_elements),
            *_merge_elements(groups, list(tree.common_cause_groups)),
        ):
            message = f"the fault trees of {name!r} and of another diagram define {conflict!r} differently."
            hint = "One name is one event at all levels: make them agree, or rename one."
            problems.append(Problem(f"{message} {hint}", name=format_location_key(name, "fault_tree")))
    raise_problems(problems)
    hours = {tree.mission_time_hours for _, tree in trees.values() if tree.mission_time_hours is not None}
    if len(hours) > 1:
        times = f"{min(hours):g} and {max(hours):g} hours"
        raise InputError(f"the fault trees have mission times of {times}. Give them the same.")
    return FaultTree(
        plan.top.diagram.name,
        [item for item in elements.values() if isinstance(item, Gate)],
        [item for item in elements.values() if not isinstance(item, Gate)],
        common_cause_groups=list(groups.values()),
        mission_time_hours=next(iter(hours), None),
    )


def _merge_elements[Element: (Gate | Event, CommonCauseGroup)](
    merged: dict[str, Element], elements: list[Element]
) -> list[str]:
    """Add `elements` to `merged`, and return the names that already have a different definition."""
    return [
        element.name
        for element in elements
        if replace(merged.setdefault(element.name, element), label="") != replace(element, label="")
    ]


class FaultTreeSample:
    """One sample of the basic events for each history of a batch, and the resulting gate values."""

    def __init__(self, links: FaultTreeLinks, random: np.random.Generator, size: int) -> None:
        self._links = links
        self._values: dict[str, np.ndarray] = {}
        table, weights = (links.diagram.table, links.diagram.weights) if links.gates else ((), ())
        # All events of a history are met at the same time of the test cycle.
        columns = random.choice(len(weights), size, p=weights) if len(weights) > 1 else 0
        self._events = np.empty((len(table), size), bool)
        for row, probabilities in zip(self._events, table, strict=True):
            np.less(random.random(size), probabilities[columns], out=row)

    def evaluate_gate(self, gate: str, rows: np.ndarray) -> np.ndarray:
        """Return the value of `gate` in the histories `rows`, by descending its BDD."""
        if gate not in self._values:
            diagram = self._links.diagram
            graph = diagram.extract_graph(diagram[gate])
            current = np.full(self._events.shape[1], graph.root)
            active = np.flatnonzero(current > diagram.TRUE)
            while active.size:
                node = current[active]
                current[active] = np.where(
                    self._events[graph.level[node], active], graph.high[node], graph.low[node]
                )
                active = active[current[active] > diagram.TRUE]
            self._values[gate] = current == diagram.TRUE
        return self._values[gate][rows]
