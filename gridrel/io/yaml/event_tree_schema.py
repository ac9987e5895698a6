"""The schema of an event tree file."""

from collections.abc import Sequence
from typing import Annotated, ClassVar

from pydantic import ConfigDict

from gridrel.io.trees.builder import FaultTreeBuilder
from gridrel.io.yaml.document import Node
from gridrel.io.yaml.event_tree_initiators import InitiatingEventEntry
from gridrel.io.yaml.fault_tree import ParameterEntry
from gridrel.io.yaml.fault_tree_values import (
    ExpressionEntry,  # noqa: F401 (pydantic looks it up here, for ValueEntry)
    ValueEntry,
    read_value,
)
from gridrel.io.yaml.links import LinkedFaultTree
from gridrel.io.yaml.schema import Data, Entry, ModelFile, Variant, declare_key
from gridrel.io.yaml.value_types import (
    REST,
    Boolean,
    ByShape,
    Deferred,
    Label,
    ListOf,
    Located,
    MappingOf,
    Number,
    NumberOrText,
    OneOrMore,
    ProbabilityOrRest,
    Scalar,
    Text,
)
from gridrel.sequences.eventtree.elements import Component, State

_PathNumbers = Annotated[str, Scalar(Node.get_text, "string", "integer")]
_Condition = Annotated[Text | ListOf[_PathNumbers], ByShape()]


class RecoveryEntry(Entry):
    """The initiating event lasts longer than a coping time."""

    gate: Text = declare_key("The gate from whose failure the time counts. By default, from the demand.", "")
    coping_hours: Number = declare_key("The time within which recovery must come.", ...)


class StateEntry(Entry):
    """The chance of one state."""

    variants = dict.fromkeys(("probability", "rate_per_year", "gate", "no_recovery"), Variant())

    probability: ValueEntry | None = declare_key("The probability of this state.")
    rate_per_year: ValueEntry | None = declare_key(
        "The rate at which the component enters it, over the mission time."
    )
    gate: Text = declare_key("The gate or event of the fault tree that puts the component in it.", "")
    no_recovery: RecoveryEntry | None = declare_key("It is in this state if recovery comes too late.")


class _StateProbabilities(Entry):
    variants = dict.fromkeys(
        ("probability", "failure_rate_per_year", "gate", "no_recovery", "states"), Variant()
    )

    probability: ValueEntry | None = declare_key("The probability that it fails.")
    failure_rate_per_year: ValueEntry | None = declare_key("Its failures a year, over the mission time.")
    gate: Text = declare_key("The gate or event of the fault tree that fails it.", "")
    no_recovery: RecoveryEntry | None = declare_key("It fails if recovery comes too late.")
    states: MappingOf[Annotated[ProbabilityOrRest | StateEntry, ByShape()]] = declare_key(
        f"Its states from the top branch down. One may take the {REST!r}.", {}
    )

    def build_states(self, builder: FaultTreeBuilder) -> Sequence[State]:
        if self.variant != "states":
            return Component.two_state(
                "", **_read_values(self.get_keywords("when", "given", "label", "when_skipped"), builder)
            ).states
        return [
            State(name, **_read_values(state.get_keywords(), builder))
            if isinstance(state, Entry)
            else State(name, state if isinstance(state, float) else None)
            for name, state in self.states.items()
        ]


def _read_values(keywords: Data, builder: FaultTreeBuilder) -> Data:
    recovery = keywords.pop("no_recovery", None)
    return (recovery.get_keywords() if recovery else {}) | {
        name: read_value(value, builder) if isinstance(value, Located) else value
        for name, value in keywords.items()
    }


class GivenEntry(_StateProbabilities):
    """The chances on the paths where a condition on earlier components holds."""

    when: Text = declare_key("The condition.", ...)


class ComponentEntry(_StateProbabilities):
    """A heading of the tree. Without `states` it operates or fails."""

    given: ListOf[GivenEntry] = declare_key("Other chances. The first whose condition holds counts.", [])
    when_skipped: Text = declare_key("The state that conditions see on a path where it has no node.", "")
    label: Label = declare_key("A description for reports.", "")


class ReductionEntry(Entry):
    """Branch deletion, {end: CONDITION}, or node deletion, {skip: COMPONENT, when: CONDITION}."""

    variants: ClassVar = {"end": Variant(), "skip": Variant(("when",))}

    end: _Condition = declare_key("A path ends once this holds. Or a list of paths of the complete tree.", "")
    skip: Text = declare_key("The component that has no node.", "")
    when: _Condition = declare_key(
        "Where it has none: a condition, or a list of paths of the complete tree.", ""
    )


class ForkEntry(Entry):
    """A node of a tree that is written out fork by fork."""

    fork: Text = declare_key("The name of the fork. Forks with one name share a heading.", ...)
    branches: MappingOf[Located[BranchEntry]] = declare_key("The ways out, by state.", ...)
    checked: Boolean = declare_key("False where the numbers are mere factors, which need not sum to 1.", True)


class BranchEntry(Entry):
    """One way out of a fork. One branch may give neither probability nor gate, and takes the rest."""

    noun = "the branch"
    variants: ClassVar = {
        "end_state": Variant(),
        "fork": Variant(("branches",), ("checked",)),
        "then": Variant(),
    }

    probability: ValueEntry | None = declare_key("The probability of this branch.")
    gate: Text = declare_key("The gate or event of the fault tree that takes this branch.", "")
    no_recovery: RecoveryEntry | None = declare_key("This branch is taken if recovery comes too late.")
    end_state: Text = declare_key("The outcome in which the path ends.", "")
    then: Text = declare_key("The entry under `forks` at which the path goes on.", "")
    fork: Text = declare_key("The name of the next fork.", "")
    checked: Boolean = declare_key("False where the next fork's numbers are mere factors.", True)
    branches: MappingOf[Located[BranchEntry]] = declare_key("The ways out of the next fork, by state.", {})


class PhaseEntry(Entry):
    """A configuration of the plant, such as maintenance, in which the initiating event may find it."""

    time_fraction: Number = declare_key("The share of the time spent in it.", ...)
    house_events: MappingOf[Boolean] = declare_key("The house events of the fault tree that it sets.", {})


class EventTreeFile(ModelFile):
    """What can follow an initiating event: generated from components, or written out in forks."""

    model_config = ConfigDict(title="Event tree")
    what = "an event tree"
    command = "event-tree"

    initiator: Text = declare_key("The name of the initiating event.", "")
    frequency_per_year: ValueEntry | None = declare_key("How often the initiating event occurs.")
    initiators: MappingOf[Located[InitiatingEventEntry]] = declare_key(
        "Several initiating events by name, or one that has a duration or comes from a grid.", {}
    )
    mission_time_hours: Number | None = declare_key("The time over which rates act after the demand.")
    components: MappingOf[Located[Annotated[Number | ComponentEntry, ByShape()]]] = declare_key(
        "The headings from left to right. A number alone is the probability of failing.", {}
    )
    reductions: ListOf[Located[ReductionEntry]] = declare_key("The branches and nodes to leave out.", [])
    outcomes: MappingOf[Located[_Condition]] = declare_key(
        "By name: a condition, a list of paths, or 'otherwise'.", {}
    )
    fork: Text = declare_key("The name of the first fork, in a tree that is written out.", "")
    checked: Boolean = declare_key("False where the first fork's numbers are mere factors.", True)
    branches: MappingOf[Located[BranchEntry]] = declare_key("The ways out of the first fork, by state.", {})
    forks: MappingOf[Located[ForkEntry]] = declare_key("Forks that several branches lead to with `then`.", {})
    fault_tree: LinkedFaultTree | None = declare_key(
        "The fault tree with the gates, or the names of its files."
    )
    consequences: MappingOf[OneOrMore[Text]] = declare_key("By name, the outcomes that each takes in.", {})
    phases: MappingOf[PhaseEntry] = declare_key(
        "The configurations of the plant. Results are their mean by time.", {}
    )
    assume: Text = declare_key(
        "A gate that must hold on every path. The cases in which it does not are deleted.", ""
    )
    parameters: MappingOf[Located[Annotated[NumberOrText | Deferred[ParameterEntry], ByShape()]]] = (
        declare_key("Values that branches share, by name. Those that the fault tree uses are known too.", {})
    )
