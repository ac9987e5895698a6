"""An event tree as Boolean functions of independent events, so that shared events count once."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from gridrel._core.expressions.conditions import SKIPPED, Condition, Is, build_prefix_condition
from gridrel.errors import InputError, Problem, raise_problems
from gridrel.faulttree.elements import HouseEvent
from gridrel.faulttree.model import FaultTree
from gridrel.sequences import demand
from gridrel.sequences.demand.initiators import Initiator
from gridrel.sequences.demand.recovery import PLACEHOLDER_PROBABILITY, RecoveryEncoding
from gridrel.sequences.eventtree.elements import Phase
from gridrel.sequences.eventtree.forks import ForkStructure, get_fork_key
from gridrel.sequences.eventtree.graph import MergedFork, MergedTree, build_fork_graph
from gridrel.sequences.eventtree.logic import ComponentLogic
from gridrel.sequences.eventtree.splits import Split
from gridrel.sequences.gates import GateBuilder, Term


class EncodedChoice(NamedTuple):
    """The states of one split, with the normal one last, and the event that encodes each of the others."""

    heading: str
    states: list[str]
    probabilities: list[float]
    events: list[str]
    is_tested: bool


class BooleanEncoder:
    """Encodes the branches of an event tree as gates over independent events."""

    def __init__(
        self, fault_tree: FaultTree | None, headings: Sequence[str], splits: Sequence[Split]
    ) -> None:
        self.gates, self._fault_tree = GateBuilder(fault_tree), fault_tree
        recoveries = [split.recovery for split in splits if split.recovery]
        self.recovery = RecoveryEncoding(self.gates, fault_tree, recoveries) if recoveries else None
        self.choices: list[EncodedChoice] = []
        self._headings = headings
        self._terms: dict[tuple[int, tuple[str, ...], Split], list[Term]] = {}

    def encode_branches(self, node: MergedFork) -> list[Term]:
        """Return, per state, the condition that a path at `node` takes it."""
        return self._encode_split(node.heading, node.states, node.split)

    def _encode_split(self, heading: int, states: tuple[str, ...], split: Split) -> list[Term]:
        key = (heading, states, split)
        if key not in self._terms:
            if split.recovery and self.recovery:
                failure = self.recovery.terms[split.recovery]
                self._terms[key] = [failure if gate else self.gates.add_not(failure) for gate in split.gates]
            elif split.gates:
                rest = not all(split.gates) and self.gates.add_not(
                    self.gates.add_or(filter(None, split.gates))
                )
                self._terms[key] = [gate or rest for gate in split.gates]
            else:
                self._terms[key] = self._encode_random_choice(self._headings[heading], states, split)
        return self._terms[key]

    def _encode_random_choice(self, heading: str, states: Sequence[str], split: Split) -> list[Term]:
        """Add an event for each state but the normal one. The remainder of unchecked factors is an extra
        state.
        """
        if split.remainder < 0:
            raise InputError(
                f"the factors of fork {heading!r} sum to {1 - split.remainder:.10g}, so they are not "
                "probabilities, and have no importance. A frequency belongs on the initiating event."
            )
        probabilities = (*split.probabilities, split.remainder)
        normal = len(states) if split.remainder else split.normal
        order = [index for index in range(len(states)) if index != normal]
        values = [(split.uncertain or probabilities)[index] for index in order]
        names = [f"{heading} {states[index]}" for index in order]
        events, terms = self.gates.add_exclusive_cases(names, values, probabilities[normal])
        self.choices.append(
            EncodedChoice(
                heading=heading,
                states=[*(states[index] for index in order), states[normal] if normal < len(states) else ""],
                probabilities=[probabilities[index] for index in (*order, normal)],
                events=events,
                is_tested=split.is_tested,
            )
        )
        by_state = dict(zip((*order, normal), terms, strict=True))
        return [by_state[index] for index in range(len(states))]

    def add_phases(self, phases: Sequence[Phase], fault_tree: FaultTree) -> EncodedChoice:
        """Encode the phase as a hidden first fork, and define each house event in terms of it."""
        total = math.fsum(phase.time_fraction for phase in phases)
        fractions = tuple(phase.time_fraction / total for phase in phases)
        split = Split(fractions, normal=fractions.index(max(fractions)))
        terms = self._encode_random_choice("phase", [phase.name for phase in phases], split)
        houses = {}
        for name in dict.fromkeys(name for phase in phases for name in phase.house_events):
            house = fault_tree[name]
            assert isinstance(house, HouseEvent)
            states = [bool(phase.house_events.get(name, house.state)) for phase in phases]
            # Expressed by the phases that differ from the most frequent one, so that cut sets name only
            # those.
            others = self.gates.add_or(
                term for term, state in zip(terms, states, strict=True) if state != states[split.normal]
            )
            houses[name] = self.gates.add_not(others) if states[split.normal] else others
        self.gates.redefine_house_events(houses)
        return self.choices.pop()

    def add_initiators(self, initiators: Sequence[Initiator]) -> tuple[list[str], Term]:
        """Add an event for each of several initiators, and define each house event in terms of them.

        Return the events, and the condition that exactly one of them occurs.
        """
        gates, selectors = self.gates, []
        if len(initiators) > 1:
            selectors = [gates.add_event(item.name, PLACEHOLDER_PROBABILITY) for item in initiators]
        terms: Sequence[Term] = selectors or [True]
        houses = {}
        for name in dict.fromkeys(name for item in initiators for name in item.house_events):
            house = self._fault_tree and self._fault_tree[name]
            assert isinstance(house, HouseEvent)
            pairs = zip(terms, initiators, strict=True)
            houses[name] = gates.add_or(
                term for term, item in pairs if item.house_events.get(name, house.state)
            )
        if houses:
            gates.redefine_house_events(houses)
        return selectors, gates.add_and([gates.add_or(terms), gates.add_not(gates.add_at_least(2, terms))])

    def build_condition_translator(self, logic: ComponentLogic) -> Callable[[Condition], Term]:
        """Return a function that translates conditions on a generated tree to terms, without a graph."""
        gates = self.gates
        # By component and state. SKIPPED is the last.
        in_state: list[list[Term]] = []

        def get_test_term(test: Is) -> Term:
            return in_state[test.component][-1 if test.state == SKIPPED else test.state]

        def translate_condition(condition: Condition) -> Term:
            return gates.add_condition(condition, get_test_term)

        for level, component in enumerate(logic.components):
            names = tuple(state.name for state in component.states)
            skipped = gates.add_or(
                [
                    translate_condition(build_prefix_condition(logic.end, level)),
                    translate_condition(logic.skips[level]),
                ]
            )
            open_case = gates.add_not(skipped)
            incoming: list[list[Term]] = [[] for _ in names]
            for when, split in logic.splits[level]:
                applies = gates.add_and([open_case, translate_condition(when)])
                for state_terms, term in zip(incoming, self._encode_split(level, names, split), strict=True):
                    state_terms.append(gates.add_and([applies, term]))
                open_case = gates.add_and([open_case, gates.add_not(translate_condition(when))])
            in_state.append([*map(gates.add_or, incoming), skipped])
        return translate_condition

    def encode_reachability(self, graph: MergedTree) -> list[Term]:
        """Return, per node and leaf, the condition that a path reaches it."""
        incoming: list[list[Term]] = [[] for _ in range(len(graph.nodes) + graph.leaf_count)]
        incoming[graph.root].append(True)
        reached = []
        for index, terms in enumerate(incoming):
            reached.append(self.gates.add_or(terms))
            if index < len(graph.nodes):
                for child, term in zip(
                    graph.nodes[index].children, self.encode_branches(graph.nodes[index]), strict=True
                ):
                    incoming[child].append(self.gates.add_and([reached[index], term]))
        return reached

    def encode_ambiguity(self, node: MergedFork) -> Term:
        """Return the condition that the gates of a fork select no branch or several."""
        named = [gate for gate in node.split.gates if gate]
        none = all(node.split.gates) and self.gates.add_not(self.gates.add_or(named))
        return self.gates.add_or([none, self.gates.add_at_least(2, named)])


def check_forks(
    forks: ForkStructure,
    fault_tree: FaultTree | None,
    phases: Sequence[Phase],
    initiators: Sequence[Initiator],
    assume: str,
    hours: float | None,
) -> None:
    """Reject a fork whose gates can select no branch, or several, on a path that reaches it."""
    encoding, graph = BooleanEncoder(fault_tree, forks.headings, forks.splits), build_fork_graph(forks)
    selectors = encoding.add_initiators(initiators)[0]
    gates = encoding.gates
    if phases and fault_tree:
        encoding.add_phases(phases, fault_tree)
    ambiguous = {
        fork: gates.get_name(gates.add_and([reached, assume or True, encoding.encode_ambiguity(node)]))
        for fork, node, reached in zip(
            forks.forks, graph.nodes, encoding.encode_reachability(graph), strict=False
        )
        if node.split.may_be_ambiguous
    }
    names = list(ambiguous.values())
    tree = gates.build_tree("forks", names, hours)
    variables = demand.DemandVariables(
        tree, names, demand.InitiatorEncoding(initiators, selectors, encoding.recovery)
    )
    diagram = demand.DemandDiagram(tree, names, variables=variables)
    raise_problems(
        Problem(
            f"fork {fork.name!r}: its gates must pick exactly one branch, but with probability "
            f"{probability:.3g} they pick none or several. Make them exclude each other, and let one branch "
            "take the rest.",
            name=get_fork_key(fork),
        )
        for fork, name in ambiguous.items()
        if (probability := diagram.compute_probability(diagram[name])) > 0
    )
