"""Traversal of an Open-PSA event tree's paths, executing the instructions on them."""

import copy
import math
from collections.abc import Generator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from gridrel.errors import LimitError, Problem
from gridrel.faulttree.evaluation import Evaluator
from gridrel.faulttree.expressions import Expression, Value, find_test_models, is_uncertain, uses_time
from gridrel.io.openpsa.document import Element
from gridrel.io.openpsa.event_tree_initiators import Initiator
from gridrel.io.openpsa.event_tree_layer import EventTreeLayer, find_definition, iter_descendants
from gridrel.io.trees.builder import set_error_location

MAX_DEPTH = 150
MAX_STEPS = 200_000

_INSTRUCTION_TAGS = (
    "collect-formula",
    "collect-expression",
    "set-house-event",
    "if",
    "block",
    "rule",
    "event-tree",
)
_HouseStates = frozenset[tuple[str, bool]]


@dataclass
class PathSegment:
    """A part of a path up to the next fork or sequence, with the formulas and factors collected on it."""

    tree: Element
    house_states: _HouseStates = frozenset()
    # The states of the functional events that some instruction tests.
    tested_states: frozenset[tuple[str, str]] = frozenset()
    formulas: list[tuple[str, _HouseStates]] = field(default_factory=list)
    factors: list[Value] = field(default_factory=list)
    target: ForkInstance | str = ""

    @property
    def factor(self) -> Value:
        """The product of the expressions collected: a number, unless one is uncertain."""
        numbers = [factor for factor in self.factors if isinstance(factor, float)]
        if len(numbers) == len(self.factors):
            return float(math.prod(numbers))
        return self.factors[0] if len(self.factors) == 1 else Expression("mul", self.factors)


@dataclass(eq=False)
class ForkInstance:
    """A fork, shared by all paths that reach it with the same house states and tested states."""

    heading: str
    element: Element
    segments: list[tuple[str, PathSegment]]


class EventTreeTraversal:
    """Expands an event tree for one initiating event."""

    def __init__(self, layer: EventTreeLayer, initiator: str, hours: float) -> None:
        self._layer, self._initiator, self._evaluator = layer, initiator, Evaluator(hours)
        self.uses_time = False
        self.collects_formulas = False
        self._fork_instances: dict[tuple[object, ...], ForkInstance] = {}
        self._tree_by_heading: dict[str, Element] = {}
        self._element_stack: list[Element] = []
        self._step_count = 0
        self._tested_events = {
            test.get_required("name")
            for element in layer.model.event_tree_elements
            for test in iter_descendants(element, "test-functional-event")
        }

    def expand_tree(self, tree: Element, initiator: Initiator) -> list[ForkInstance]:
        """Return the forks in postorder. The last is the root."""
        start = PathSegment(tree, frozenset(initiator.events.items()))
        if link := self._execute_instructions(initiator.instructions, start):
            raise link.build_error("only a sequence can link to another event tree.")
        if initiator.gate:
            start.formulas.append((initiator.gate, start.house_states))
            self.collects_formulas = True
        self._traverse_branch(self._layer.initial_states[tree], start)
        if isinstance(start.target, str):
            return [ForkInstance(self._initiator or tree.get_required("name"), tree, [("occurs", start)])]
        # What is collected before the first fork belongs to each of its branches.
        start.target.segments = [
            (
                state,
                replace(
                    segment,
                    formulas=start.formulas + segment.formulas,
                    factors=start.factors + segment.factors,
                ),
            )
            for state, segment in start.target.segments
        ]
        return list(self._fork_instances.values())

    def _traverse_branch(self, branch: Element, segment: PathSegment) -> None:
        """Execute a branch's instructions, then follow its fork, sequence or named branch."""
        with self._enter_element(branch):
            if not branch.content or branch.content[-1].tag not in ("fork", "sequence", "branch"):
                last = branch.content[-1] if branch.content else branch
                raise last.build_error(f"<{branch.tag}> must end in a <fork>, <sequence> or <branch>.")
            *instructions, target = branch.content
            if link := self._execute_instructions(instructions, segment):
                raise link.build_error("only a sequence can link to another event tree.")
            if target.tag == "fork":
                segment.target = self._expand_fork(target, segment)
            elif target.content:
                raise target.content[0].build_unsupported_error()
            elif target.tag == "branch":
                self._traverse_branch(
                    find_definition(self._layer.branches[segment.tree], "branch", target), segment
                )
            elif link := self._execute_instructions(
                find_definition(self._layer.sequences, "sequence", target).content, segment
            ):
                segment.tree, segment.tested_states = (
                    find_definition(self._layer.trees, "event tree", link),
                    frozenset(),
                )
                self._traverse_branch(self._layer.initial_states[segment.tree], segment)
            else:
                segment.target = target.get_required("name")

    def _expand_fork(self, fork: Element, incoming: PathSegment) -> ForkInstance:
        """Return the instance of `fork` for the states of `incoming`, expanding its paths on first use."""
        tree, house_states, tested_states = incoming.tree, incoming.house_states, incoming.tested_states
        key = (fork, house_states, tested_states)
        if key not in self._fork_instances:
            find_definition(self._layer.functional_events[tree], "functional event", fork, "functional-event")
            name = fork.get_required("functional-event")
            is_first_use = self._tree_by_heading.setdefault(name, tree) is tree
            segments = []
            for path in fork.content:
                if path.tag != "path":
                    raise path.build_unsupported_error(["path"])
                state = path.get_required("state")
                segment = PathSegment(
                    tree,
                    house_states,
                    tested_states | {(name, state)} if name in self._tested_events else tested_states,
                )
                self._traverse_branch(path, segment)
                segments.append((state, segment))
            self._fork_instances[key] = ForkInstance(
                name if is_first_use else f"{tree.get_required('name')}.{name}", fork, segments
            )
        return self._fork_instances[key]

    def _execute_instructions(self, instructions: Sequence[Element], segment: PathSegment) -> Element | None:
        """Execute `instructions`, and return the link to another event tree if they end in one."""
        link = None
        for instruction in instructions:
            if link:
                raise instruction.build_error("nothing can follow the link to another event tree.")
            with self._enter_element(instruction):
                if instruction.tag == "event-tree":
                    link = instruction
                elif instruction.tag in ("if", "block", "rule"):
                    link = self._execute_instructions(self._select_body(instruction, segment), segment)
                elif instruction.tag == "set-house-event":
                    self._set_house_event(instruction, segment)
                elif instruction.tag in ("collect-formula", "collect-expression"):
                    self._collect_term(instruction, segment)
                else:
                    raise instruction.build_unsupported_error(_INSTRUCTION_TAGS)
        return link

    def _select_body(self, instruction: Element, segment: PathSegment) -> list[Element]:
        """Return the instructions that an `<if>`, `<block>` or `<rule>` executes."""
        if instruction.tag == "rule":
            return find_definition(self._layer.rules, "rule", instruction).content
        content = instruction.content
        if instruction.tag == "block":
            return content
        if len(content) not in (2, 3):
            raise instruction.build_error("<if> must contain a condition and one or two instructions.")
        return content[1:2] if self._evaluate_expression(content[0], segment)[1] else content[2:]

    def _set_house_event(self, instruction: Element, segment: PathSegment) -> None:
        instruction.check_attributes("name", "direction")
        name = self._layer.model.find_name(instruction.get_required("name"), instruction, "house-event")
        if instruction.attributes.get("direction", "forward") != "forward":
            raise instruction.build_error(f"house event {name!r} can be set only in the direction 'forward'.")
        if (constant := instruction.get_only_child()).tag not in ("constant", "true", "false"):
            raise constant.build_unsupported_error(["constant"])
        segment.house_states = frozenset(
            (dict(segment.house_states) | {name: constant.get_boolean()}).items()
        )

    def _collect_term(self, instruction: Element, segment: PathSegment) -> None:
        if instruction.tag == "collect-formula":
            segment.formulas.append((self._layer.formulas[instruction], segment.house_states))
            self.collects_formulas = True
            return
        value, number = self._evaluate_expression(instruction.get_only_child(), segment)
        if number < 0:
            raise instruction.build_error(f"the collected expression is {number:g}. It must be 0 or more.")
        segment.factors.append(value if is_uncertain(value) or find_test_models([value]) else number)

    def _evaluate_expression(self, expression: Element, segment: PathSegment) -> tuple[Value, float]:
        """Return an expression and its point value."""
        with set_error_location(expression.where):
            value = self._layer.model.read_value(self._substitute_tests(expression, segment))
            number = float(self._evaluator.evaluate_value(value))
        if not math.isfinite(number):
            raise expression.build_error(f"this expression is {number}, not a finite number.")
        self.uses_time |= uses_time(value)
        return value, number

    def _substitute_tests(self, element: Element, segment: PathSegment) -> Element:
        """Return a copy of `element` with each event test replaced by its Boolean value."""
        with self._enter_element(element):
            if element.tag == "test-initiating-event":
                find_definition(self._layer.initiating_events, "initiating event", element)
                is_true = element.get_required("name") == self._initiator
            elif element.tag == "test-functional-event":
                find_definition(self._layer.functional_events[segment.tree], "functional event", element)
                is_true = (
                    element.get_required("name"),
                    element.get_required("state"),
                ) in segment.tested_states
            else:
                substituted = copy.copy(element)
                substituted.children = [self._substitute_tests(child, segment) for child in element.children]
                return substituted
        return Element("bool", {"value": str(is_true)}, element.file, element.line)

    @contextmanager
    def _enter_element(self, element: Element) -> Generator[None]:
        """Push `element` on the stack, checking for cycles and for the step and depth limits."""
        if element in self._element_stack:
            name = f" {element.attributes['name']!r}" if "name" in element.attributes else ""
            raise element.build_error(f"<{element.tag}>{name} leads back to itself. Remove one link.")
        self._step_count += 1
        if self._step_count > MAX_STEPS:
            message = f"expanding the event tree takes over the limit of {MAX_STEPS:,} steps. Split it up."
            raise LimitError(Problem(message, element.where))
        if len(self._element_stack) >= MAX_DEPTH:
            message = f"a path is over the limit of {MAX_DEPTH} nested forks, branches and instructions."
            raise LimitError(Problem(message, element.where))
        self._element_stack.append(element)
        yield
        self._element_stack.pop()
