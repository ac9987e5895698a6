"""A builder of gates on top of a fault tree, with constant folding and unique names."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

from gridrel._core.expressions.conditions import AtLeast, Condition, Is, Not
from gridrel.faulttree.elements import BasicEvent, Event, Gate, HouseEvent
from gridrel.faulttree.expressions import Expression, Parameter, Value, is_uncertain
from gridrel.faulttree.model import FaultTree

# The name of a gate or an event, or a constant.
Term = str | bool

# Keeps a ratio finite if sampled probabilities leave no remainder.
_TINY = 1e-300


def compute_conditional_probabilities(probabilities: Sequence[float], rest: float) -> list[float]:
    """Return the probability of each exclusive case given that no earlier one occurred,
    without subtraction.
    """
    conditionals = []
    for probability in reversed(probabilities):
        rest += probability
        conditionals.append(probability / rest if rest else 0.0)
    return conditionals[::-1]


class GateBuilder:
    """Adds hash-consed gates and events to a copy of `base`."""

    def __init__(self, base: FaultTree | None = None) -> None:
        self._base = base
        self._gates: list[Gate] = list(base.gates) if base else []
        self._events: list[Event] = list(base.events) if base else []
        self._used_names = {element.name for element in (*self._gates, *self._events)}
        self._unique_table: dict[tuple[str, int | None, tuple[str, ...]], str] = {}

    def reserve_name(self, name: str) -> str:
        candidate, number = name, 1
        while candidate in self._used_names:
            number += 1
            candidate = f"{name} ({number})"
        self._used_names.add(candidate)
        return candidate

    def add_event(self, name: str, probability: Value) -> str:
        self._events.append(BasicEvent(self.reserve_name(name), probability))
        return self._events[-1].name

    def add_house_event(self, name: str, state: bool) -> str:
        self._events.append(HouseEvent(self.reserve_name(name), state))
        return self._events[-1].name

    def add_exclusive_cases(
        self, names: Sequence[str], probabilities: Sequence[Value], rest: float
    ) -> tuple[list[str], list[Term]]:
        """Encode mutually exclusive cases as independent events, each effective if no earlier one occurs.

        Return the events, and a term for each case plus a last one for the remainder.
        """
        numbers = [probability for probability in probabilities if isinstance(probability, float)]
        is_certain = len(numbers) == len(probabilities)
        conditionals: Sequence[Value] = (
            compute_conditional_probabilities(numbers, rest)
            if is_certain
            else self._build_uncertain_conditionals(names, probabilities, rest)
        )
        events = [
            self.add_event(name, conditional) for name, conditional in zip(names, conditionals, strict=True)
        ]
        terms: list[Term] = [True]
        for event in events:
            terms[-1:] = self.add_and([terms[-1], event]), self.add_and([terms[-1], self.add_not(event)])
        return events, terms

    def _build_uncertain_conditionals(
        self, names: Sequence[str], probabilities: Sequence[Value], rest: float
    ) -> list[Value]:
        if len(probabilities) == 1:
            return list(probabilities)
        # A parameter is drawn once, wherever it is used.
        shared = [
            Parameter(self.reserve_name(f"probability of {name}"), value) if is_uncertain(value) else value
            for name, value in zip(names, probabilities, strict=True)
        ]
        conditionals = shared[:1]
        for index in range(1, len(shared)):
            remainder = Expression("max", (Expression("sub", (1.0, *shared[:index])), _TINY))
            conditionals.append(Expression("div", (shared[index], remainder)))
        # With no rest, rounding could take the last share past 1.
        return conditionals if rest > 1e-9 else [Expression("min", (value, 1.0)) for value in conditionals]

    def redefine_house_events(self, houses: Mapping[str, Term]) -> None:
        """Replace house events of the base tree by these terms."""
        inputs = {house: self.get_name(term) for house, term in houses.items()}
        self._events = [event for event in self._events if event.name not in inputs]
        self._gates += [Gate(house, "transfer", [name]) for house, name in inputs.items()]

    def get_name(self, term: Term) -> str:
        """Return the name of `term`, adding a house event if it is a constant."""
        if isinstance(term, str):
            return term
        key = ("constant", int(term), ())
        if key not in self._unique_table:
            self._unique_table[key] = self.add_house_event("always" if term else "never", term)
        return self._unique_table[key]

    def add_not(self, term: Term) -> Term:
        return not term if isinstance(term, bool) else self._add_gate("not", None, (term,))

    def add_and(self, terms: Iterable[Term]) -> Term:
        operands = list(terms)
        return self.add_at_least(len(operands), operands)

    def add_or(self, terms: Iterable[Term]) -> Term:
        return self.add_at_least(1, terms)

    def add_at_least(self, count: int, terms: Iterable[Term]) -> Term:
        operands = list(terms)
        count -= operands.count(True)
        names = [term for term in operands if isinstance(term, str)]
        if count <= 0 or count > len(names):
            return count <= 0
        if count in (1, len(names)):
            distinct = tuple(dict.fromkeys(names))
            return (
                distinct[0]
                if len(distinct) == 1
                else self._add_gate("or" if count == 1 else "and", None, distinct)
            )
        return self._add_gate("atleast", count, self._make_distinct(names))

    def add_condition(self, condition: Condition, get_term: Callable[[Is], Term]) -> Term:
        if isinstance(condition, Is):
            return get_term(condition)
        if isinstance(condition, Not):
            return self.add_not(self.add_condition(condition.term, get_term))
        if isinstance(condition, AtLeast):
            return self.add_at_least(
                condition.count, [self.add_condition(term, get_term) for term in condition.terms]
            )
        return bool(condition)

    def copy_with_house_states(self, name: str, states: Mapping[str, bool]) -> str:
        """Return a copy of a gate of the base tree in which the events in `states` are constant."""
        return self.copy_with_replacements(
            name, {house: self.get_name(state) for house, state in states.items()}
        )

    def copy_with_replacements(self, name: str, replacements: Mapping[str, str]) -> str:
        """Return a copy of a gate of the base tree in which each key of `replacements` is its value."""
        assert self._base is not None
        copies = dict(replacements)
        for gate in self._base.gates_below([name]) if replacements else ():
            if any(input_name in copies for input_name in gate.inputs):
                inputs = self._make_distinct(copies.get(input_name, input_name) for input_name in gate.inputs)
                copies[gate.name] = self.reserve_name(f"{gate.name} #{len(self._gates)}")
                self._gates.append(replace(gate, name=copies[gate.name], inputs=inputs))
        return copies.get(name, name)

    def build_tree(self, name: str, top: Iterable[str], mission_time_hours: float | None = None) -> FaultTree:
        base = self._base
        if mission_time_hours is None and base:
            mission_time_hours = base.mission_time_hours
        return FaultTree(
            name,
            self._gates,
            self._events,
            top=tuple(top),
            common_cause_groups=base.common_cause_groups if base else (),
            mission_time_hours=mission_time_hours,
            places=base.places if base else {},
            warnings=base.warnings if base else (),
        )

    def _make_distinct(self, names: Iterable[str]) -> tuple[str, ...]:
        """Wrap repeated inputs in transfer gates. A vote may count an input twice, but a gate cannot list it
        twice.
        """
        distinct: dict[str, None] = {}
        for name in names:
            while name in distinct:
                name = self._add_gate("transfer", None, (name,))
            distinct[name] = None
        return tuple(distinct)

    def _add_gate(self, kind: str, k: int | None, inputs: tuple[str, ...]) -> str:
        key = (kind, k, inputs)
        if key not in self._unique_table:
            self._gates.append(Gate(self.reserve_name(f"{kind} #{len(self._gates)}"), kind, inputs, k))
            self._unique_table[key] = self._gates[-1].name
        return self._unique_table[key]
