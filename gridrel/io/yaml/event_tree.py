"""YAML reader and writer of event trees."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from graphlib import CycleError, TopologicalSorter
from numbers import Real
from typing import Any

from gridrel.errors import InputError, Problem, format_suggestion, raise_problems
from gridrel.faulttree.expressions import Parameter, iter_expressions
from gridrel.faulttree.model import FaultTree, iter_values
from gridrel.io.trees.builder import FaultTreeBuilder
from gridrel.io.yaml.document import Node, collect_problems, locate_problems_at_nodes
from gridrel.io.yaml.event_tree_initiators import build_initiator, serialize_initiator
from gridrel.io.yaml.event_tree_schema import (
    BranchEntry,
    ComponentEntry,
    EventTreeFile,
    ForkEntry,
    GivenEntry,
    PhaseEntry,
    RecoveryEntry,
    ReductionEntry,
    StateEntry,
)
from gridrel.io.yaml.fault_tree import read_parameter, serialize_fault_tree, serialize_parameter
from gridrel.io.yaml.fault_tree_values import read_value, serialize_value
from gridrel.io.yaml.links import FileResolver
from gridrel.io.yaml.schema import Data
from gridrel.io.yaml.value_types import (
    REST,
    build_items,
    to_list,
)
from gridrel.sequences.eventtree.elements import (
    Branch,
    Component,
    EndPath,
    Fork,
    Given,
    Paths,
    Phase,
    SkipNode,
    State,
)
from gridrel.sequences.eventtree.forks import get_fork_key
from gridrel.sequences.eventtree.model import EventTree
from gridrel.sequences.eventtree.path_numbers import format_paths, parse_paths

# Deeper forks are written under `forks`, so that the file stays within the limit on nesting.
_MAX_NESTED_FORKS = 30


def parse_event_tree(
    root: Node,
    name: str,
    fault_tree: FaultTree | None = None,
    mission_time_hours: float | None = None,
    links: FileResolver | None = None,
) -> EventTree:
    """Build an event tree.

    `fault_tree` is from other files, and `mission_time_hours` overrides the file's.
    """
    file, locations = EventTreeFile.from_node(root), dict(root.get_items())
    name = file.name or name
    links = links or FileResolver()
    problems: list[Problem] = []
    warnings: list[str] = []
    if "fault_tree" in locations:
        if fault_tree is not None:
            raise locations["fault_tree"].build_error(
                "the fault tree is given both here and in other files. Keep one."
            )
        with collect_problems(problems):
            fault_tree = links.load_fault_tree(locations["fault_tree"], name)
    builder, frequency = _declare_parameters(file, fault_tree), None
    with collect_problems(problems):
        builder.raise_problems()
        frequency = read_value(file.frequency_per_year, builder) if file.frequency_per_year else None
    initiators = build_items(
        file.initiators.values(), partial(build_initiator, builder, links, warnings), problems
    )
    components = build_items(file.components.values(), partial(_build_component, builder), problems)
    reductions = build_items(file.reductions, _build_reduction, problems)
    outcomes = build_items(file.outcomes.values(), lambda _, item: _parse_condition(item), problems)
    root_fork = None
    if file.get_keywords().keys() & {"fork", "branches", "checked", "forks"}:
        if not file.get_keywords().keys() >= {"fork", "branches"}:
            raise root.build_error("a fork needs both its name, as 'fork', and its 'branches'.")
        root_fork = _ForkBuilder(file, builder, locations, problems).build_fork(file, root)
    raise_problems(problems)
    locations |= {f"initiator:{node.key}": node for node in initiators}
    locations |= {f"component:{node.key}": node for node in components}
    locations |= {f"reduction:{number}": node for number, node in enumerate(reductions, 1)}
    locations |= {f"outcome:{node.key}": node for node in outcomes}
    with locate_problems_at_nodes(locations, root):
        return EventTree(
            name,
            list(components.values()),
            reductions=list(reductions.values()),
            outcomes={node.key: item for node, item in outcomes.items()},
            root=root_fork,
            fault_tree=fault_tree,
            initiator=file.initiator,
            frequency_per_year=frequency,
            initiators=list(initiators.values()),
            warnings=warnings,
            mission_time_hours=file.mission_time_hours if mission_time_hours is None else mission_time_hours,
            label=file.label,
            consequences={name: to_list(item) for name, item in file.consequences.items()},
            phases=[Phase(name, **item.get_keywords()) for name, item in file.phases.items()],
            assume=file.assume,
        )


def _collect_linked_parameters(fault_tree: FaultTree | None) -> dict[str, Parameter]:
    expressions = iter_expressions(iter_values(fault_tree)) if fault_tree else ()
    return {node.name: node for node in expressions if isinstance(node, Parameter)}


def _declare_parameters(file: EventTreeFile, fault_tree: FaultTree | None) -> FaultTreeBuilder:
    builder = FaultTreeBuilder()
    for name, parameter in _collect_linked_parameters(fault_tree).items():
        builder.declare_name("parameter", name, "its fault tree")
        builder.parameter_factories[name] = partial(replace, parameter)
    for name, item in file.parameters.items():
        with builder.collect_errors(item.node.where):
            builder.declare_name("parameter", name, item.node.where)
            builder.parameter_factories[name] = partial(read_parameter, item, builder)
    return builder


def _build_component(builder: FaultTreeBuilder, name: str, entry: float | ComponentEntry) -> Component:
    if not isinstance(entry, ComponentEntry):
        return Component.two_state(name, entry)
    cases = [Given(case.when, case.build_states(builder)) for case in entry.given]
    return Component(
        name, entry.build_states(builder), given=cases, when_skipped=entry.when_skipped, label=entry.label
    )


def _build_reduction(_: str, entry: ReductionEntry) -> EndPath | SkipNode:
    if entry.variant == "end":
        return EndPath(_parse_condition(entry.end))
    return SkipNode(entry.skip, _parse_condition(entry.when))


def _parse_condition(condition: str | list[str]) -> str | Paths:
    return condition if isinstance(condition, str) else Paths(", ".join(condition))


class _ForkBuilder:
    """Builds forks. Those under `forks` are built first, in reverse topological order."""

    def __init__(
        self,
        file: EventTreeFile,
        builder: FaultTreeBuilder,
        locations: dict[str, Node],
        problems: list[Problem],
    ) -> None:
        self.builder, self.locations, self.problems = builder, locations, problems
        self.shared: dict[str, Fork] = {}
        entries = build_items(file.forks.values(), lambda _, entry: entry, problems)
        raise_problems(problems if len(entries) < len(file.forks) else ())
        successors = {node.key: _find_fork_references(node) & file.forks.keys() for node in entries}
        used = set().union(
            _find_fork_references(Node({"branches": locations["branches"]}, "", 0)), *successors.values()
        )
        for name in (name for name in successors if name not in used):
            problems += (
                file.forks[name].node.build_error(f"no branch leads to {name!r}. Use or remove it.").problems
            )
        try:
            order = list(TopologicalSorter(successors).static_order())
        except CycleError as error:
            name = error.args[1][0]
            raise file.forks[name].node.build_error(f"the fork {name!r} leads back to itself.") from None
        for name in order:
            self.shared[name] = self.build_fork(file.forks[name].value, file.forks[name].node)

    def build_fork(self, entry: EventTreeFile | ForkEntry | BranchEntry, node: Node) -> Fork:
        def build_branch(state: str, branch_entry: BranchEntry) -> Branch:
            target: str | Fork = branch_entry.end_state
            if branch_entry.variant == "fork":
                target = self.build_fork(branch_entry, entry.branches[state].node)
            elif branch_entry.variant == "then":
                if branch_entry.then not in self.shared:
                    hint = format_suggestion(branch_entry.then, self.shared)
                    raise InputError(f"there is no {branch_entry.then!r} under 'forks'.{hint}")
                target = self.shared[branch_entry.then]
            probability = (
                read_value(branch_entry.probability, self.builder) if branch_entry.probability else None
            )
            if branch_entry.gate and branch_entry.no_recovery:
                raise InputError(
                    "the branch has both 'gate' and 'no_recovery'. Put the gate inside no_recovery."
                )
            link = branch_entry.no_recovery.get_keywords() if branch_entry.no_recovery else {}
            return Branch(state, target, probability, **{"gate": branch_entry.gate, **link})

        branches = build_items(entry.branches.values(), build_branch, self.problems)
        fork = Fork(entry.fork, list(branches.values()), checked=entry.checked)
        self.locations[get_fork_key(fork)] = dict(node.get_items())["fork"]
        return fork


def _find_fork_references(fork: Node) -> set[str]:
    """Return the `then` names in the branches of `fork` and of its nested forks."""
    entries = dict(fork.get_items()) if fork.is_mapping else {}
    if "then" in entries and entries["then"].is_scalar:
        return {entries["then"].get_text()}
    branches = (
        entries["branches"].get_items() if "branches" in entries and entries["branches"].is_mapping else []
    )
    return {name for _, branch in branches for name in _find_fork_references(branch)}


def serialize_event_tree(tree: EventTree) -> Data:
    linked = _collect_linked_parameters(tree.fault_tree) if tree.parameters else {}
    return EventTreeFile.build_data(
        tree,
        initiators={item.name: serialize_initiator(item) for item in tree.initiators},
        components={item.name: _serialize_component(item) for item in tree.components},
        reductions=[
            ReductionEntry.build_data(end=_serialize_condition(item.when))
            if isinstance(item, EndPath)
            else ReductionEntry.build_data(skip=item.component, when=_serialize_condition(item.when))
            for item in tree.reductions
        ],
        outcomes={name: _serialize_condition(item) for name, item in tree.outcomes.items()},
        fault_tree=tree.fault_tree and serialize_fault_tree(tree.fault_tree),
        consequences={name: list(members) for name, members in tree.consequences.items()},
        phases={item.name: PhaseEntry.build_data(item) for item in tree.phases},
        parameters={
            item.name: serialize_parameter(item) for item in tree.parameters if item.name not in linked
        },
        **_serialize_attributes(tree, "frequency_per_year"),
        **_serialize_forks(tree.root) if tree.root else {},
    )


def _serialize_component(component: Component) -> Any:
    cases = [
        GivenEntry.build_data(when=case.when, **_serialize_states(case.states)) for case in component.given
    ]
    data = ComponentEntry.build_data(component, given=cases, **_serialize_states(component.states))
    return (
        data["probability"]
        if list(data) == ["probability"] and isinstance(data["probability"], Real)
        else data
    )


def _serialize_states(states: Sequence[State]) -> Data:
    """Convert states to plain data.

    The short form sets `states` to None to hide the component's attribute.
    """
    data = {
        state.name: StateEntry.build_data(
            state,
            **_serialize_attributes(state, "probability", "rate_per_year"),
            **_serialize_recovery(state),
        )
        for state in states
    }
    if list(data) == ["operates", "fails"] and not data["operates"] and data["fails"]:
        ((name, value),) = data["fails"].items()
        return {"failure_rate_per_year" if name == "rate_per_year" else name: value, "states": None}
    return {
        "states": {
            name: state_data["probability"]
            if isinstance(state_data.get("probability"), Real)
            else state_data or REST
            for name, state_data in data.items()
        }
    }


def _serialize_recovery(source: State | Branch) -> Data:
    if source.coping_hours is None:
        return {}
    return {"gate": None, "no_recovery": RecoveryEntry.build_data(source)}


def _serialize_condition(condition: str | Paths) -> str | list[str]:
    return (
        condition if isinstance(condition, str) else format_paths(parse_paths(condition.numbers)).split(", ")
    )


def _serialize_forks(root: Fork) -> Data:
    """Convert forks to plain data. Shared or deeply nested forks go under `forks`."""
    uses, pending = Counter([root]), [root]
    while pending:
        for branch in pending.pop().branches:
            if isinstance(branch.then, Fork):
                uses[branch.then] += 1
                pending += [branch.then] if uses[branch.then] == 1 else []
    shared_names: dict[Fork, str] = {}

    def serialize_fork(fork: Fork, depth: int) -> Data:
        branches = {
            fork_branch.state: BranchEntry.build_data(
                fork_branch,
                **_serialize_attributes(fork_branch, "probability"),
                **_serialize_recovery(fork_branch),
                **serialize_target(fork_branch.then, depth),
            )
            for fork_branch in fork.branches
        }
        return {"fork": fork.name, "checked": None if fork.checked else False, "branches": branches}

    def serialize_target(then: str | Fork, depth: int) -> Data:
        if isinstance(then, str):
            return {"end_state": then, "then": None}
        if uses[then] == 1 and depth < _MAX_NESTED_FORKS:
            return serialize_fork(then, depth + 1) | {"then": None}
        if then not in shared_names:
            shared_names[then] = f"{then.name} {len(shared_names) + 1}"
            pending.append(then)
        return {"then": shared_names[then]}

    data = serialize_fork(root, 0)
    # The list grows during iteration.
    return data | {
        "forks": {shared_names[fork]: ForkEntry.build_data(**serialize_fork(fork, 0)) for fork in pending}
    }


def _serialize_attributes(source: object, *names: str) -> Data:
    return {
        name: None if (value := getattr(source, name)) is None else serialize_value(value) for name in names
    }
