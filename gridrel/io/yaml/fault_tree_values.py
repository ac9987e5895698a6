"""Values in a fault tree: numbers, parameters, event models, distributions and arithmetic."""

import inspect
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from pydantic import create_model

from gridrel._core.units import HOURS_PER_YEAR
from gridrel.errors import format_suggestion
from gridrel.faulttree import expressions
from gridrel.faulttree.events.periodic_tests import NO_FULL_TEST_HOURS
from gridrel.faulttree.expressions import (
    ARGUMENT_COUNTS,
    ERROR_FACTOR_LEVEL,
    MISSION_TIME,
    Expression,
    Parameter,
    Value,
)
from gridrel.io.trees.builder import FaultTreeBuilder
from gridrel.io.yaml.document import Node
from gridrel.io.yaml.schema import Entry, Variant, declare_key
from gridrel.io.yaml.value_types import ByShape, Deferred, ListOf, Located, NumberOrText, Text

# Their keys in YAML are the names of their arguments in Python.
_FORMS: dict[str, Callable[..., Expression]] = {
    name: getattr(expressions, name)
    for name in (
        *("exponential", "repairable", "weibull", "periodic_test", "initiator"),
        *("lognormal", "normal", "uniform", "gamma", "beta", "histogram"),
    )
}
_ARGUMENTS = {name: inspect.signature(make).parameters for name, make in _FORMS.items()}
# The hours that each key of a rate refers to, other than "rate_per_hour".
_RATE_HOURS = {"rate_per_year": HOURS_PER_YEAR, "rate_fit": 1e9}
_FORM_BY_OPERATOR = {"lognormal": "lognormal", "initiator": "initiator"} | {
    f"{name}-deviate": name for name in ("normal", "uniform", "gamma", "beta")
}
_OPERATORS = tuple(dict.fromkeys((*_FORMS, *ARGUMENT_COUNTS, "parameter")))

if TYPE_CHECKING:
    ExpressionEntry = Entry
ValueEntry = Located[Annotated[NumberOrText | Deferred["ExpressionEntry"], ByShape()]]


class _Rated(Entry):
    variants: ClassVar = dict.fromkeys(("rate_per_hour", *_RATE_HOURS), Variant())

    rate_per_hour: ValueEntry | None = declare_key("Failures an hour.")
    rate_per_year: ValueEntry | None = declare_key("Failures a year.")
    rate_fit: ValueEntry | None = declare_key("Failures in 10⁹ hours (FIT).")


class _Lognormal(Entry):
    variants = dict.fromkeys(("median", "mean"), Variant())


class _Gamma(Entry):
    variants = dict.fromkeys(("scale", "rate"), Variant())


class _OneExpression(Entry):
    noun = "the expression"

    @classmethod
    def check_keys(cls, node: Node) -> None:
        if len(node.get_items()) != 1:
            raise node.build_error("an expression has one key, as in {exponential: {rate_per_hour: 1e-3}}.")
        ((name, value),) = node.get_items()
        if name not in _OPERATORS:
            raise value.build_error(
                f"unknown kind of expression {name!r}.{format_suggestion(name, _OPERATORS)}"
            )


def _get_description(name: str, argument_name: str = "") -> str:
    """Return the summary of a form's docstring, or its line on `argument_name`."""
    docstring = inspect.getdoc(_FORMS[name]) or f"The {name} distribution."
    if not argument_name:
        return docstring.split("\n\n")[0].replace("\n", " ")
    match = re.search(rf"^ +{argument_name}: (.*)", docstring, re.MULTILINE)
    return match[1] if match else f"The {argument_name.replace('_', ' ')}."


def _build_form_field(name: str) -> tuple[Any, Any]:
    """Return the schema field of a form, which takes named arguments. A homonymous operator takes a list."""
    kind = ListOf[ValueEntry] if name == "histogram" else ValueEntry
    arguments: dict[str, Any] = {
        argument_name: (
            kind,
            declare_key(
                _get_description(name, argument_name),
                ... if argument.default is argument.empty or argument_name == "error_factor" else None,
            ),
        )
        for argument_name, argument in _ARGUMENTS[name].items()
        if argument_name != "rate_per_hour"
    }
    base = (
        _Rated
        if "rate_per_hour" in _ARGUMENTS[name]
        else {"lognormal": _Lognormal, "gamma": _Gamma}.get(name, Entry)
    )
    title = name.title().replace("_", "")
    # The schema of a diagram has its own definition "Initiator", and two of one name would both be renamed.
    class_name = "InitiatorForm" if name == "initiator" else title
    form: Any = create_model(
        class_name, __base__=base, __module__=__name__, __cls_kwargs__={"title": title}, **arguments
    )
    if name in ARGUMENT_COUNTS:
        form = Annotated[form | ListOf[ValueEntry], ByShape("mapping")]
    return form, declare_key(_get_description(name))


# The keys of event models and distributions, which are the same in an event and in an expression.
FORM_KEYS: dict[str, Any] = {name: _build_form_field(name) for name in _FORMS}
if not TYPE_CHECKING:
    ExpressionEntry = create_model(
        "ExpressionEntry",
        __base__=_OneExpression,
        __module__=__name__,
        __doc__="One event model, distribution or Open-PSA operator, with its arguments.",
        **{name: (ListOf[ValueEntry], declare_key(f"The operator {name}.")) for name in ARGUMENT_COUNTS}
        | FORM_KEYS,
        parameter=(Text, declare_key("The name of a parameter.")),
    )


def read_value(item: Located[Any], builder: FaultTreeBuilder) -> Value:
    """Read a number, a parameter's name or an expression, unwrapping any nested `Located`."""
    node, content = item.node, item.value
    if isinstance(content, Located):
        return read_value(content, builder)
    if isinstance(content, float):
        return content
    if isinstance(content, str):
        is_name = content in builder.parameter_factories or content[:1].isalpha()
        return _resolve_parameter(node, builder) if is_name else node.get_number()
    ((name, arguments),) = content.get_keywords().items()
    return read_expression(node.get_items()[0][1], name, arguments, builder)


def read_expression(node: Node, name: str, arguments: Any, builder: FaultTreeBuilder) -> Value:
    if name == "parameter":
        return _resolve_parameter(node, builder)
    with builder.enter_nesting_level(node.where):
        if isinstance(arguments, list):
            return Expression(name, [read_value(argument, builder) for argument in arguments])
        values: dict[str, Any] = {
            argument_name: [read_value(item, builder) for item in argument]
            if isinstance(argument, list)
            else read_value(argument, builder)
            for argument_name, argument in arguments.get_keywords().items()
        }
        for key in _RATE_HOURS.keys() & values.keys():
            values["rate_per_hour"] = Expression("div", (values.pop(key), _RATE_HOURS[key]))
        return _FORMS[name](**values)


def _resolve_parameter(node: Node, builder: FaultTreeBuilder) -> Parameter:
    name = node.get_text()
    if name not in builder.parameter_factories:
        subject = f"{node.key!r} is" if node.key else "this is"
        hint = format_suggestion(name, list(builder.parameter_factories)[:1000])
        raise node.build_error(f"{subject} {name!r}, which is neither a number nor a parameter.{hint}")
    with builder.enter_nesting_level(node.where):
        return builder.get_parameter(name)


def serialize_value(value: Value) -> Any:
    """Convert `value` to the lists, mappings and scalars that `read_value` accepts."""
    if isinstance(value, Parameter):
        return value.name if value.name[0].isalpha() else {"parameter": value.name}
    if not isinstance(value, Expression):
        return value
    name, fields = _to_named_form(value)
    if not name:
        return {value.operator: [serialize_value(argument) for argument in value.arguments]}
    for key, rate_hours in _RATE_HOURS.items():
        match fields.get("rate_per_hour"):
            case Expression("div", (rate, hours)) if hours == rate_hours:
                fields = {key: rate} | dict(list(fields.items())[1:])
    return {name: {argument_name: serialize_value(argument) for argument_name, argument in fields.items()}}


def _to_named_form(value: Expression) -> tuple[str, dict[str, Value]]:
    """Return the name and the non-default named arguments of `value`. The name is "" if it has no form."""
    match value:
        case Expression("lognormal-deviate", (mean, error_factor, level)) if level == ERROR_FACTOR_LEVEL:
            return "lognormal", {"mean": mean, "error_factor": error_factor}
        case Expression("gamma-deviate", (shape, Expression("div", (1.0, rate)))):
            return "gamma", {"shape": shape, "rate": rate}
    name = _FORM_BY_OPERATOR.get(value.operator, "")
    arguments: list[Any] = list(value.arguments)
    if arguments[-1:] == [MISSION_TIME]:
        match value.operator, arguments[:-1]:
            case "exponential", model_arguments:
                name, arguments = "exponential", model_arguments
            case "Weibull", model_arguments:
                name, arguments = "weibull", model_arguments
            case "GLM", [on_demand, rate, Expression("div", (1.0, repair_hours))]:
                name, arguments = "repairable", [rate, repair_hours, on_demand]
            case "periodic-test", [rate, interval, first]:
                name, arguments = "periodic_test", [rate, interval, first]
            case "periodic-test", [rate, Expression("div", (1.0, repair_hours)), interval, first]:
                name, arguments = "periodic_test", [rate, interval, first, repair_hours]
            case "proof-test", [rate, repair_hours, interval, first, coverage, full_interval, *others]:
                full_interval = None if full_interval == NO_FULL_TEST_HOURS else full_interval
                name = "periodic_test"
                arguments = [rate, interval, first, repair_hours or None, coverage, full_interval, *others]
    pairs = zip(_ARGUMENTS.get(name, {}).values(), arguments, strict=False)
    return name, {parameter.name: argument for parameter, argument in pairs if argument != parameter.default}
