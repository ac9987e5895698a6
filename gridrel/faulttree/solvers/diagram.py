"""A shared BDD for several gates of one fault tree. Event trees and sequence diagrams also use it."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import reduce

import numpy as np

from gridrel._core.options import format_option, is_option_available
from gridrel._core.text import format_quoted_names
from gridrel.errors import CodedWarning, Problem, format_suggestion, locate_problems, raise_problems
from gridrel.faulttree.bdd import apply
from gridrel.faulttree.bdd.compiler import compile_logic
from gridrel.faulttree.bdd.graph import Graph, GraphExtractor
from gridrel.faulttree.bdd.importance import Importance, compute_importance_measures
from gridrel.faulttree.bdd.logic import Logic, simplify_logic
from gridrel.faulttree.bdd.node_table import NodeLimitError
from gridrel.faulttree.elements import HouseEvent
from gridrel.faulttree.evaluation import DEFAULT_MISSION_TIME_HOURS, Evaluator, build_mission_time_error
from gridrel.faulttree.expressions import uses_time
from gridrel.faulttree.model import FaultTree, check_mission_time
from gridrel.faulttree.options import NODE_LIMIT
from gridrel.faulttree.variables import Variables

# A tree of up to this many gates and events keeps its flags as variables, if it compiles in this many steps.
_MAX_ELEMENTS_WITH_FLAGS = 500
_MAX_STEPS_WITH_FLAGS = 1 << 19


class TreeLogic:
    """The logic of some gates of a tree, over its independent events.

    A flag is an event whose probability is 0 or 1 at all times and in all samples. Plant models use them to
    enable and disable systems. `flags` holds those that the last `build_logic` fixed, like house events.
    """

    def __init__(
        self,
        tree: FaultTree,
        names: Iterable[str],
        mission_time_hours: float | None,
        variables: Variables | None,
    ) -> None:
        self._tree, self.names = tree, list(dict.fromkeys(names))
        check_mission_time(mission_time_hours)
        raise_problems(_find_undefined_names(tree, self.names))
        hours = tree.mission_time_hours if mission_time_hours is None else mission_time_hours
        self._is_time_default = hours is None
        with locate_problems(tree.places):
            self.variables = variables or Variables(
                tree, DEFAULT_MISSION_TIME_HOURS if hours is None else float(hours)
            )
        self._gates = tree.gates_below(self.names)
        used = dict.fromkeys(
            [*(name for gate in self._gates for name in (*gate.inputs, gate.name)), *self.names]
        )
        values, added_to = self.variables.values, self.variables.added_variables
        self.events = list(
            dict.fromkeys(
                event for name in used for event in (name, *added_to.get(name, ())) if event in values
            )
        )
        self.uses_time = any(
            uses_time(value) for name in self.events for value in self.variables.get_expressions(name)
        )
        if self.uses_time and hours is None and not self._is_in_steady_state():
            raise build_mission_time_error()
        self.candidate_flags = self.variables.find_flags(self.events)
        self.is_small = len(self._gates) + len(self.events) <= _MAX_ELEMENTS_WITH_FLAGS
        self.flags: dict[str, bool] = {}

    def _is_in_steady_state(self) -> bool:
        """Return whether every event is in steady state within a year, so that the mission time is
        irrelevant.
        """
        if any(warning.code == "galileo_time_unit" for warning in self._tree.warnings):
            return False
        evaluator = Evaluator(DEFAULT_MISSION_TIME_HOURS * np.array([1.0, np.e, 1000 * np.pi]))
        values = [value for name in self.events for value in self.variables.get_expressions(name)]
        for value in filter(uses_time, values):
            probability = np.atleast_1d(evaluator.evaluate_value(value))
            # An event that is never repaired also converges, to 1.
            if not (
                np.allclose(probability, probability[0], rtol=1e-6, atol=0) and probability[0] < 1 - 1e-6
            ):
                return False
        return True

    def build_logic(self, fix_flags: bool) -> tuple[Logic, list[int]]:
        """Return the simplified logic and a literal for each of `names`."""
        self.flags = self.candidate_flags if fix_flags else {}
        logic, added_to = Logic(), self.variables.added_variables
        variable_literals = {name: int(state) for name, state in self.flags.items()}
        literals: dict[str, int] = {}

        def get_variable(name: str) -> int:
            if name not in variable_literals:
                variable_literals[name] = logic.add_variable(name)
            return variable_literals[name]

        def get_literal(name: str) -> int:
            if name not in literals:
                event = self._tree[name]
                literals[name] = int(event.state) if isinstance(event, HouseEvent) else get_variable(name)
                if name in added_to:
                    literals[name] = logic.add_or([literals[name], *map(get_variable, added_to[name])])
            return literals[name]

        for gate in self._gates:
            inputs = [*map(get_literal, gate.inputs), *map(get_variable, added_to.get(gate.name, ()))]
            literals[gate.name] = logic.add_gate(gate, inputs)
        return simplify_logic(logic, [get_literal(name) for name in self.names])

    @property
    def warnings(self) -> list[CodedWarning]:
        warnings = list(self._tree.warnings)
        if self.uses_time and self._is_time_default:
            message = (
                "No mission time was given. The probability is that of the steady state, and the average is "
                f"over {DEFAULT_MISSION_TIME_HOURS:g} hours."
            )
            warnings.append(CodedWarning("default_mission_time", message))
        if unknown := [name for name in self.events if name in self.variables.unknown]:
            message = (
                "These events have no probability, and count as 0 except in bounds: "
                f"{format_quoted_names(unknown)}."
            )
            warnings.append(CodedWarning("events_without_data", message, unknown))
        if self.flags:
            message = (
                "These events have probability 0 or 1, and are fixed as house events are: "
                f"{format_quoted_names(list(self.flags))}. No probability changes, "
                "but they are in no cut set, and the "
                "effect of reversing one is not computed."
            )
            if is_option_available("keep_flags"):
                message += f" {format_option('keep_flags', True)} keeps them as events."
            warnings.append(CodedWarning("flags_fixed", message, self.flags))
        return warnings


class Diagram:
    """A BDD of some gates and events. `diagram[name]` is a handle, and equal functions have equal handles.

    An undeveloped event of unknown probability counts as 0. In a large tree, events of probability 0 or 1 are
    fixed, and are then in `flags` and in no graph. `warnings` reports both, and a default mission time.

    Args:
        tree: The model.
        names: The gates and events to compile.
        mission_time_hours: Overrides the tree's mission time.
        node_limit: Exceeding it raises `NodeLimitError`. The `truncation` module then gives bounds.
        variables: Those of another diagram of the same tree and time, to avoid evaluating them again.
        keep_flags: Fix no event. This is needed to evaluate a graph with other probabilities.
    """

    FALSE, TRUE = apply.FALSE, apply.TRUE

    def __init__(
        self,
        tree: FaultTree,
        names: Iterable[str],
        *,
        mission_time_hours: float | None = None,
        node_limit: int = NODE_LIMIT,
        variables: Variables | None = None,
        keep_flags: bool = False,
    ) -> None:
        source, compiled = TreeLogic(tree, names, mission_time_hours, variables), None
        if source.candidate_flags and source.is_small and not keep_flags:
            self._logic, roots = source.build_logic(fix_flags=False)
            with suppress(NodeLimitError):
                compiled = compile_logic(self._logic, roots, node_limit, _MAX_STEPS_WITH_FLAGS)
        if compiled is None:
            self._logic, roots = source.build_logic(fix_flags=not keep_flags)
            compiled = compile_logic(self._logic, roots, node_limit)
        self.variables, self.events, self.flags = source.variables, source.events, source.flags
        self.uses_time, self.warnings = source.uses_time, source.warnings
        self._roots = dict(zip(source.names, roots, strict=True))
        self._table, self._handles = compiled.table, dict(zip(source.names, compiled.handles, strict=True))
        self._extractor = GraphExtractor(compiled.table, compiled.layout)
        self.probabilities = self.variables.get_point_values(compiled.layout.names)

    def __getitem__(self, name: str) -> int:
        return self._handles[name]

    def negate_handle(self, handle: int) -> int:
        return handle ^ 1

    def apply_and(self, handles: Iterable[int]) -> int:
        return reduce(
            self._table.apply_and, sorted(handles, key=self._table.get_level, reverse=True), self.TRUE
        )

    def compute_probability(self, handle: int) -> float:
        """Return the probability as a sum of non-negative terms, so a complement near 0 stays precise."""
        return self.extract_graph(handle).compute_probability(self.probabilities)

    def compute_importance(self, handle: int) -> tuple[Importance, ...]:
        """Return the importance of each of `events`. A measure that needs a fixed flag inverted is NaN."""
        graph, points = (
            self.extract_graph(handle),
            {name: self.variables.points[name] for name in self.events},
        )
        return compute_importance_measures(
            graph, graph.compute_probability(self.probabilities), points, self.flags
        )

    def extract_graph(self, handle: int) -> Graph:
        return self._extractor.extract_graph(handle)

    def is_coherent(self, name: str) -> bool:
        """Return whether no event reaches gate `name` negated."""
        return self._logic.is_monotone(self._roots[name])


def _find_undefined_names(tree: FaultTree, names: Sequence[str]) -> Iterable[Problem]:
    for name in names:
        if name not in tree:
            hint = format_suggestion(name, (element.name for element in (*tree.gates, *tree.events)))
            yield Problem(f"fault tree {tree.name!r} has no gate or event {name!r}.{hint}", name=name)
