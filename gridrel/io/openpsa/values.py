"""Expressions from the Open-PSA Model Exchange Format."""

import re
from collections.abc import Sequence
from itertools import pairwise

from gridrel._core.units import HOURS_PER_YEAR
from gridrel.errors import CodedWarning, format_suggestion
from gridrel.faulttree.expressions import (
    ARGUMENT_COUNTS,
    MISSION_TIME,
    Expression,
    Parameter,
    Value,
    resolve_value,
)
from gridrel.io.openpsa import units
from gridrel.io.openpsa.document import Element
from gridrel.io.openpsa.extensions import EXPANSIONS, restore_operator
from gridrel.io.openpsa.scopes import Scope, SymbolTable
from gridrel.io.openpsa.units import DIMENSIONLESS_UNITS, UNITS, Quantity, Unit
from gridrel.io.trees.builder import FaultTreeBuilder, set_error_location

PAIR_TAGS = {"histogram": "bin", "switch": "case"}

_OPERATORS = {name for name in ARGUMENT_COUNTS if name not in EXPANSIONS}
_NUMBER_TAGS = ("float", "int", "bool")
# XFTA has the shorter name.
_MISSION_TIME_TAGS = ("system-mission-time", "mission-time")
_HISTOGRAM_INTERPRETATION = (
    "a histogram is read as SCRAM reads it: each bin's first number is an upper edge of the value, and its "
    "second a weight. The specification takes the second number as the value."
)

# A number in such a unit would be wrong if it were read in hours.
_OTHER_TIME_UNIT = re.compile(r"year|yr|annum|month|week|day|min|sec|fit|\b[adsy]\b", re.IGNORECASE)


class ValueReader:
    """Reads Open-PSA expressions and tracks the units of parameters."""

    def __init__(self, names: SymbolTable, builder: FaultTreeBuilder) -> None:
        self._names, self._builder = names, builder
        self._units: dict[str, Unit | None] = {}
        self.exported_files: set[str] = set()

    def read_probability(self, element: Element, scope: Scope) -> Value:
        """Read a probability, removing the clamp to 0 to 1 that gridrel's export adds with `<int>` limits."""
        value = self.read_value(element, scope)
        match value:
            case Expression("min", (1.0, Expression("max", (0.0, unclamped)))) if (
                element.file in self.exported_files and element.children[0].tag == "int"
            ):
                return unclamped
        expression = resolve_value(value)
        if isinstance(expression, Expression) and expression.operator == "histogram":
            mean = _compute_histogram_means(expression.arguments)
            if mean and not 0 <= mean[0] <= 1:
                raise element.build_error(
                    f"this has the mean {mean[0]:g}, which is no probability: {_HISTOGRAM_INTERPRETATION}"
                )
        return value

    def read_value(self, element: Element, scope: Scope) -> Value:
        """Read an expression as a dimensionless value."""
        quantity = self._read_quantity(element, scope)
        if quantity.unit is None:
            return quantity.value
        with set_error_location(element.where):
            # A frequency may represent a probability. A factor without a unit may be a time in hours.
            return units.to_dimensionless(quantity, self._add_warning if quantity.unit.factors else None)

    def read_frequency(self, element: Element, scope: Scope) -> Value:
        """Read a frequency per year. A value without a declared unit is not converted."""
        with set_error_location(element.where):
            return units.apply_declared_unit(
                self._read_quantity(element, scope), "years-1", "the frequency"
            ).value

    def read_parameter(self, definition: Element, name: str, label: str, scope: Scope) -> Parameter:
        quantity = self._read_quantity(definition.get_only_child(), scope)
        value, self._units[name] = units.apply_declared_unit(
            quantity, self._read_unit(definition), f"parameter {name!r}"
        )
        return Parameter(name, value, label)

    def _read_quantity(self, element: Element, scope: Scope) -> Quantity:
        if element.children and element.tag in (*_NUMBER_TAGS, *_MISSION_TIME_TAGS, "parameter"):
            raise element.build_error(f"<{element.tag}> must be empty.")
        if element.tag in _NUMBER_TAGS:
            element.check_attributes("value")
            return Quantity(
                float(element.get_boolean()) if element.tag == "bool" else element.get_number("value")
            )
        with self._builder.enter_nesting_level(element.where):
            if element.tag == "parameter":
                return self._read_reference(element, scope)
            if element.tag in _MISSION_TIME_TAGS:
                return _read_mission_time(element)
            if element.tag not in _OPERATORS:
                raise element.build_unsupported_error((*_OPERATORS, *_NUMBER_TAGS, "parameter"))
            if "unit" in element.attributes:
                raise element.build_error(f"<{element.tag}> takes no unit. Declare it on a parameter.")
            arguments = [self._read_quantity(child, scope) for child in _flatten_arguments(element)]
            value, unit = units.apply_operator(element.tag, arguments, self._add_warning)
            assert isinstance(value, Expression)
            if element.tag == "histogram" and element.file not in self.exported_files:
                self._warn_about_histogram(element, value)
            return Quantity(restore_operator(value), unit)

    def _read_reference(self, element: Element, scope: Scope) -> Quantity:
        element.check_attributes("name", "unit")
        name = self._names.find_name(element.get_required("name"), element, "parameter", scope)
        if name not in self._builder.parameter_factories:
            raise element.build_error(f"parameter {name!r} could not be read.")
        quantity = Quantity(self._builder.get_parameter(name), self._units.get(name))
        return units.apply_declared_unit(quantity, self._read_unit(element), f"parameter {name!r}")

    def _read_unit(self, element: Element) -> str:
        unit = element.attributes.get("unit", "").strip()
        if unit not in UNITS and unit not in DIMENSIONLESS_UNITS:
            if _OTHER_TIME_UNIT.search(unit):
                raise element.build_error(f"the format has no unit {unit!r}. Use one of {', '.join(UNITS)}.")
            message = (
                f"{element.where}: the format has no unit {unit!r}, so the number is used as it is, in hours "
                f"if it is a rate or a time.{format_suggestion(unit, UNITS)}"
            )
            self._add_warning(CodedWarning("unknown_unit", message, [element.get_required("name")]))
        return unit

    def _warn_about_histogram(self, element: Element, histogram: Expression) -> None:
        self._add_warning(CodedWarning("histogram_reading", f"In Open-PSA files {_HISTOGRAM_INTERPRETATION}"))
        means, last_edge = (
            _compute_histogram_means(histogram.arguments),
            resolve_value(histogram.arguments[-2]),
        )
        if means and isinstance(last_edge, float) and last_edge > 1:
            message = (
                f"{element.where}: the values of this histogram run up to {last_edge:g}, so it is no "
                f"probability. Its mean is {means[0]:.6g}, and would be {means[1]:.6g} by the specification."
            )
            self._add_warning(CodedWarning("histogram_above_one", message))

    def _add_warning(self, warning: CodedWarning) -> None:
        self._builder.warnings[warning] = None


def _read_mission_time(element: Element) -> Quantity:
    unit = element.attributes.get("unit", "hours").strip()
    if unit not in ("hours", "years"):
        raise element.build_error(f"the mission time is in hours or years, not {unit!r}.")
    value = MISSION_TIME if unit == "hours" else Expression("div", (MISSION_TIME, HOURS_PER_YEAR))
    return Quantity(value, UNITS[unit]._replace(source="the mission time"))


def _compute_histogram_means(arguments: Sequence[Value]) -> tuple[float, float] | None:
    """Return the mean as SCRAM and as the specification define it, or None unless it is valid and numeric."""
    numbers = [argument for argument in map(resolve_value, arguments) if isinstance(argument, float)]
    if len(numbers) < len(arguments):
        return None
    edges, bin_values = [numbers[0], *numbers[1::2]], numbers[2::2]
    if sum(bin_values) <= 0 or edges[-1] <= edges[0]:
        return None
    bins = list(zip(pairwise(edges), bin_values, strict=True))
    return (
        sum((low + high) / 2 * weight for (low, high), weight in bins) / sum(bin_values),
        sum((high - low) * value for (low, high), value in bins) / (edges[-1] - edges[0]),
    )


def _flatten_arguments(element: Element) -> list[Element]:
    """Return the argument elements, with a histogram's bins and a switch's cases flattened."""
    if element.tag not in PAIR_TAGS:
        return element.children
    pairs = element.children[1:] if element.tag == "histogram" else element.children[:-1]
    for pair in pairs:
        if pair.tag != PAIR_TAGS[element.tag] or len(pair.children) != 2:
            raise pair.build_error(
                f"this must be a <{PAIR_TAGS[element.tag]}> that contains two expressions."
            )
    flat = [child for pair in pairs for child in pair.children]
    return [*element.children[:1], *flat] if element.tag == "histogram" else [*flat, *element.children[-1:]]
