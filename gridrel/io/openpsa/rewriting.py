"""Substitutions and alignments, which Open-PSA applies to every top event, expanded into gates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from gridrel.faulttree.elements import Gate, HouseEvent
from gridrel.faulttree.expressions import uses_time
from gridrel.faulttree.model import FaultTree, iter_values
from gridrel.io.openpsa.document import Element
from gridrel.io.openpsa.reader import Model
from gridrel.io.trees.builder import FaultTreeBuilder, set_error_location
from gridrel.sequences.eventtree.elements import Phase

_SUM_TOLERANCE = 1e-4


def build_rewritten_tree(model: Model, builder: FaultTreeBuilder, name: str, location: str) -> FaultTree:
    """Build the fault tree with the model's substitutions and alignment applied."""
    tree = builder.build_tree(name, location)
    substitutions = [rewrite for rewrite in model.rewrites if rewrite.tag == "define-substitution"]
    if substitutions:
        builder.top = list(tree.top_events)
        rules = []
        for element in substitutions:
            with builder.collect_errors(element.where):
                rules.append(_add_substitution_gate(element, model, builder))
        for top in builder.top:
            _apply_substitutions(top, rules, builder, substitutions[0])
        tree = builder.build_tree(name, location)
    alignment, phases = read_phases(model)
    return _expand_phases(tree, alignment, phases) if alignment else tree


def read_substitution(element: Element, model: Model) -> tuple[str, str]:
    """Return the gates or events of a substitution's hypothesis and target. The first implies the second."""
    name = element.attributes.get("name", f"of line {element.line}")
    if [child.tag for child in element.content] != ["hypothesis", "target"]:
        raise element.build_error(
            f"<define-substitution> {name!r} is supported only with a <hypothesis> and a <target>. One with "
            "a <source> edits cut sets and has no exact probability."
        )
    hypothesis, target = (
        model.add_formula(child.get_only_child(), f"{child.tag} of substitution {name}")
        for child in element.content
    )
    return hypothesis, target


def read_phases(model: Model) -> tuple[Element | None, list[Phase]]:
    """Return the model's alignment, or None, and its phases."""
    alignments = [element for element in model.rewrites if element.tag == "define-alignment"]
    if len(alignments) > 1:
        raise alignments[1].build_error("this is a second <define-alignment>. Analyze one at a time.")
    if not alignments:
        return None, []
    states = {phase: _read_house_states(phase, model) for phase in alignments[0].content}
    phases = [
        Phase(element.get_required("name"), element.get_number("time-fraction"), states[element])
        for element in states
    ]
    fractions = [phase.time_fraction for phase in phases]
    if min(fractions, default=0) <= 0 or not math.isclose(sum(fractions), 1, abs_tol=_SUM_TOLERANCE):
        raise alignments[0].build_error(
            f"the time fractions of the phases must be above 0 and add up to 1, not {fractions}."
        )
    return alignments[0], phases


def reject_time_dependent_phases(
    alignment: Element, phases: Sequence[Phase], is_time_dependent: bool
) -> None:
    """Reject several phases in a time-dependent model.

    Tools differ on whether a phase's fraction shortens the mission time, so neither is assumed.
    """
    if len(phases) > 1 and is_time_dependent:
        raise alignment.build_error(
            "<define-alignment> is not supported where events depend on the mission time."
        )


def _add_substitution_gate(element: Element, model: Model, builder: FaultTreeBuilder) -> str:
    name = builder.declare_inner_gate(
        f"substitution {element.attributes.get('name', element.line)}", element.where
    )
    return builder.add_element(Gate(name, "imply", read_substitution(element, model)))


def _apply_substitutions(
    top: str, rules: Sequence[str], builder: FaultTreeBuilder, error_element: Element
) -> None:
    """Replace gate `top` by the AND of its original logic and `rules`."""
    gate = builder.elements[top]
    if not isinstance(gate, Gate):
        raise error_element.build_error(
            f"substitutions apply to gates, but the top event {top!r} is not a gate."
        )
    original_name = builder.declare_inner_gate(f"{top} before substitutions", builder.locations["event"][top])
    builder.add_element(replace(gate, name=original_name))
    builder.add_element(Gate(top, "and", [original_name, *rules], label=gate.label))


def _expand_phases(tree: FaultTree, alignment: Element, phases: Sequence[Phase]) -> FaultTree:
    """Return a tree with one top event per phase, over copies of the gates that its house events affect."""
    reject_time_dependent_phases(alignment, phases, any(map(uses_time, iter_values(tree))))
    used_gates = tree.gates_below(tree.top_events)
    gates, events, tops = list(tree.gates), list(tree.events), []
    for phase in phases:
        suffix, states = f" in phase {phase.name}", phase.house_events
        events += [HouseEvent(name + suffix, state, tree[name].label) for name, state in states.items()]
        copied = set(states)
        for gate in used_gates:
            if gate.name in tree.top_events or not copied.isdisjoint(gate.inputs):
                inputs = [name + suffix if name in copied else name for name in gate.inputs]
                gates.append(replace(gate, name=gate.name + suffix, inputs=inputs))
                copied.add(gate.name)
        tops += [name + suffix if name in copied else name for name in tree.top_events]
    with set_error_location(alignment.where):
        phased_tree = replace(tree, gates=gates, events=events, top=tops)
        replaced = {gate.name for gate in used_gates} - {gate.name for gate in phased_tree.gates_below(tops)}
        return replace(phased_tree, gates=[gate for gate in gates if gate.name not in replaced])


def _read_house_states(phase: Element, model: Model) -> Mapping[str, bool]:
    if phase.tag != "define-phase":
        raise phase.build_unsupported_error(["define-phase"])
    states = {}
    for setting in phase.content:
        if setting.tag != "set-house-event":
            raise setting.build_unsupported_error(["set-house-event"])
        states[model.find_name(setting.get_required("name"), setting, "house-event")] = (
            setting.get_only_child().get_boolean()
        )
    return states
