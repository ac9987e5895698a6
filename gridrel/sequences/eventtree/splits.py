"""The distribution of a node's probability over its branches."""

import math
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from gridrel._core.units import HOURS_PER_YEAR
from gridrel.errors import InputError, format_suggestion
from gridrel.faulttree import solvers
from gridrel.faulttree.elements import BasicEvent
from gridrel.faulttree.evaluation import Evaluator
from gridrel.faulttree.expressions import (
    Expression,
    Parameter,
    Value,
    find_test_models,
    is_uncertain,
)
from gridrel.faulttree.model import FaultTree
from gridrel.faulttree.variables import Variables
from gridrel.sequences.demand.recovery import Recovery, uses_mission_time
from gridrel.sequences.eventtree.elements import State

SUM_TOLERANCE = 1e-9
MAX_STATES = 10_000


class Split(NamedTuple):
    """One entry for each state: either probabilities, or gates with a blank for "none of the others"."""

    probabilities: tuple[float, ...] = ()
    gates: tuple[str, ...] = ()
    checked: bool = True
    # The state in which nothing has failed, for cut sets: the remainder state, or else the most probable.
    normal: int = 0
    # If any probability is uncertain or tested, each as an expression. `probabilities` has point values.
    uncertain: tuple[Value, ...] = ()
    is_tested: bool = False
    # If set, the one state with an entry in `gates` is that in which this recovery fails.
    recovery: Recovery | None = None

    @property
    def remainder(self) -> float:
        """The probability that unchecked factors leave. It is negative if they sum to more than 1."""
        residual = 1 - math.fsum(self.probabilities)
        return residual if self.probabilities and abs(residual) > SUM_TOLERANCE else 0.0

    @property
    def may_be_ambiguous(self) -> bool:
        """Whether only the logic of the gates can show that they select exactly one branch."""
        return self.checked and bool(self.gates) and (len(self.gates) != 2 or all(self.gates))


def is_within(value: object, maximum: float = math.inf) -> bool:
    """Return whether `value` is a finite number from 0 to `maximum`."""
    return isinstance(value, Real) and math.isfinite(value) and 0 <= float(value) <= maximum


def get_point_value(value: Value | None, hours: float | None) -> Any:
    """Return an expression's point value, averaged over its tests. Any other value is returned unchanged."""
    if not isinstance(value, Expression | Parameter):
        return value
    if hours is None and uses_mission_time(value):
        raise InputError("a rate needs a time. Give mission_time_hours.")
    if find_test_models([value]):
        variables = Variables(FaultTree("branch", [], [BasicEvent("branch", value)]), hours or 0.0)
        return solvers.DemandCycle(variables, ["branch"]).compute_average(lambda q: q[0]).value
    return float(Evaluator(hours or 0.0).evaluate_value(value))


def build_split(
    states: Sequence[State],
    hours: float | None,
    known_gates: Collection[str],
    *,
    checked: bool = True,
    owner: str = "",
) -> Split:
    """Validate that `states` are distinct and that their probabilities sum to 1, and build their split.

    `owner` makes the names of this split's uncertain rates unique.
    """
    _check_names([state.name for state in states])
    kinds = [
        [
            state.probability is not None,
            state.rate_per_year is not None,
            bool(state.gate) or state.coping_hours is not None,
        ]
        for state in states
    ]
    has_probability, has_rate, has_gate = map(any, zip(*kinds, strict=True))
    if has_probability + has_rate + has_gate > 1:
        raise InputError("it mixes probabilities, rates and gates. Use one of the three.")
    remainder_states = [state.name for state, kind in zip(states, kinds, strict=True) if not any(kind)]
    if len(remainder_states) > 1:
        raise InputError(
            f"only one state can take the rest, but {remainder_states[0]!r} and {remainder_states[1]!r} "
            "both have no probability."
        )
    if has_gate:
        for gate in (state.gate for state in states if state.gate and state.gate not in known_gates):
            raise InputError(
                f"no fault tree has a gate or event {gate!r}.{format_suggestion(gate, known_gates)}"
            )
        for state in (state for state in states if state.coping_hours is not None):
            if not is_within(state.coping_hours, 1e100):
                raise InputError(f"coping_hours is {state.coping_hours!r}. It must be 0 or more.")
            if len(states) != 2 or not remainder_states:
                raise InputError("with coping_hours it has two states: that one, and one for the rest.")
            recovery = Recovery(state.gate, float(state.coping_hours or 0))
            return Split(gates=tuple("recovery" * (item is state) for item in states), recovery=recovery)
        return Split(gates=tuple(state.gate for state in states), checked=checked)
    inputs = [state.rate_per_year if has_rate else state.probability for state in states]
    points = {state.name: get_point_value(value, hours) for state, value in zip(states, inputs, strict=True)}
    if has_rate:
        probabilities = _convert_rates(points, hours, bool(remainder_states))
    else:
        probabilities = _complete_probabilities(points, bool(remainder_states), checked)
    normal = max(range(len(states)), key=lambda index: (not any(kinds[index]), probabilities[index]))
    split = Split(probabilities, checked=checked, normal=normal)
    is_tested = [bool(find_test_models([value])) for value in inputs]
    if has_rate and any(is_tested):
        raise InputError("a periodic test gives a probability, not a rate.")
    if not any(map(is_uncertain, inputs)) and not any(is_tested):
        return split
    if any(map(is_uncertain, inputs)) and not remainder_states and (checked or split.remainder <= 0):
        raise InputError("a probability is uncertain, so one state must take the rest.")
    if has_rate:
        inputs = _build_competing_risk_expressions(
            {f"{owner} {state.name}": state.rate_per_year for state in states}, hours or 0.0
        )
    values = (
        value if value and (has_tests or is_uncertain(value)) else probability
        for value, has_tests, probability in zip(inputs, is_tested, probabilities, strict=True)
    )
    return split._replace(uncertain=tuple(values), is_tested=any(is_tested))


def _check_names(names: Sequence[str]) -> None:
    if not names:
        raise InputError("it has no states.")
    if len(names) > MAX_STATES:
        raise InputError(f"it is over the limit of {MAX_STATES:,} states.")
    seen = set()
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"a state's name must be text, not {name!r}.")
        if name in seen:
            raise InputError(f"it has the state {name!r} twice. States must be distinct.")
        seen.add(name)


def _complete_probabilities(
    values: Mapping[str, float | None], has_rest: bool, checked: bool
) -> tuple[float, ...]:
    for name, probability in values.items():
        if probability is not None and not is_within(probability, 1 if checked else math.inf):
            raise InputError(f"the probability of {name!r} is {probability!r}, not from 0 to 1.")
    total = math.fsum(value or 0.0 for value in values.values())
    if has_rest and total > 1 + SUM_TOLERANCE:
        raise InputError(f"its probabilities sum to {total:.10g}, which is more than 1.")
    if checked and not has_rest and abs(total - 1) > SUM_TOLERANCE:
        raise InputError(
            f"its probabilities sum to {total:.10g}, not to 1. Correct them, or let one state take the rest."
        )
    return tuple(max(1 - total, 0.0) if value is None else float(value) for value in values.values())


def _convert_rates(
    rates: Mapping[str, float | None], hours: float | None, has_rest: bool
) -> tuple[float, ...]:
    """Return the state probabilities of competing risks: the first failure determines the state."""
    for name, rate in rates.items():
        if rate is not None and not is_within(rate, 1e100):
            raise InputError(f"the rate of {name!r} is {rate!r}. It must be 0 or more.")
    if not has_rest:
        raise InputError("with rates, one state must take the rest: the one in which nothing has failed.")
    if hours is None:
        raise InputError("a rate needs a time. Give mission_time_hours.")
    total = math.fsum(rate or 0.0 for rate in rates.values())
    exposure = total * hours / HOURS_PER_YEAR
    per_rate = -math.expm1(-exposure) / total if total else 0.0
    return tuple(math.exp(-exposure) if rate is None else rate * per_rate for rate in rates.values())


def _build_competing_risk_expressions(rates: Mapping[str, Value | None], hours: float) -> list[Value | None]:
    """Return the probabilities of `_convert_rates` as expressions, in which each rate is sampled once."""
    shared = {name: Parameter(f"rate of {name}", rate) for name, rate in rates.items() if rate is not None}
    total = Expression("add", list(shared.values()))
    failed = Expression("exponential", (total, hours / HOURS_PER_YEAR))
    if len(shared) == 1:
        return [failed if name in shared else None for name in rates]
    per_rate = Expression("div", (failed, Expression("max", (total, 1e-300))))
    return [Expression("mul", (shared[name], per_rate)) if name in shared else None for name in rates]
