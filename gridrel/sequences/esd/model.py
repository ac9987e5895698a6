"""The event sequence diagram."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from gridrel._core.result import Displayable
from gridrel.errors import raise_problems
from gridrel.sequences import esd
from gridrel.sequences.esd.arrows import find_structure_problems
from gridrel.sequences.esd.nodes import DiagramFields
from gridrel.sequences.esd.validation import check_elements, find_value_problems

if TYPE_CHECKING:
    from gridrel.sequences.eventtree.model import EventTree


@dataclass(frozen=True, repr=False)
class EventSequenceDiagram(DiagramFields, Displayable):
    """The scenarios that can follow one initiating event. `diagram[name]` is a node.

    Building one checks its values and arrows. The names in its expressions may belong to a higher diagram, so
    they are checked when the whole is read or analyzed.

    Args:
        name: What reports call it.
        nodes: One `InitiatingEvent`, one or more `EndState`s, and the nodes between them.
        time_unit: "ms", "s", "min", "h", "d" or "yr": the unit of every time, rate and derivative.
        time_limit: A history that is still going at this time ends in `at_time_limit`.
        at_time_limit: The name of that end state.
        parameters: Named numbers for expressions.
        variables: The physical quantities that change with time.
        rules: How past events change probabilities and rates.
        fault_tree: Holds the gates that pivotal events name.
        label: A description for reports.
    """

    def __post_init__(self) -> None:
        for key in ("nodes", "variables", "rules"):
            object.__setattr__(self, key, tuple(getattr(self, key)))
        object.__setattr__(self, "parameters", dict(self.parameters))
        check_elements(self)
        object.__setattr__(self, "_by_name", {node.name: node for node in self.nodes})
        raise_problems([*find_value_problems(self), *find_structure_problems(self)])

    def __repr__(self) -> str:
        return f"<EventSequenceDiagram {self.name!r}: {len(self.nodes)} nodes>"

    def event_tree(self) -> EventTree:
        """Convert an untimed diagram and its subdiagrams to one event tree, whose outcomes are the end
        states.
        """
        return esd.to_event_tree(self)
