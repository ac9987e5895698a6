"""Static fault trees in the Galileo text format, as Storm, DFTCalc and the FFORT collection write it."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from gridrel.errors import CodedWarning, InputError, Problem, format_suggestion
from gridrel.faulttree.elements import BasicEvent, Gate
from gridrel.faulttree.expressions import MISSION_TIME, Expression, Value, exponential, weibull
from gridrel.io.text import read_text
from gridrel.io.trees.builder import FaultTreeBuilder

_TOKEN = re.compile(
    r"""(?P<comment>//[^\n]*|\#[^\n]*|/\*.*?\*/) | "(?P<quoted>[^"\n]*)" | (?P<end>;)
    | (?P<word>(?:(?<!<)[ \t]*=[ \t]*(?=[-+.\w])|(?!//|/\*)[^\s";])+) | (?P<stray>\S)""",
    re.VERBOSE | re.DOTALL,
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_VOTE = re.compile(r"vot(\d{1,6})|(\d{1,6})of(\d{1,6})", re.ASCII)
# Failure times never coincide, so the inclusive and the exclusive priority AND are one gate.
_KINDS = {
    **{kind: kind for kind in ("and", "or", "not", "xor", "nand", "nor")},
    **dict.fromkeys(("pand", "pand-incl", "pand-excl", "pand<=", "pand<"), "priority_and"),
}
_DYNAMIC = re.compile(r"[wch]sp|spare|[fp]dep(=.*)?|seq|sand|mutex|por\b.*|\d*insp.*|ru|fcfs.*|rbox.*")
# Attributes that have no effect at these values. `dorm` affects only spare gates.
_NEUTRAL_VALUES = {"cov": 1.0, "res": 0.0, "repl": 1.0, "phases": 1.0, "interval": 0.0, "maintain": 0.0}
_ATTRIBUTES = ("lambda", "prob", "repair", "shape", "scale", "dorm", *_NEUTRAL_VALUES)
_TIME_UNIT_WARNING = CodedWarning(
    "galileo_time_unit",
    "A Galileo file has no unit of time. Its rates are taken as per hour, so an "
    '"hour" of the mission time is one unit of the file\'s.',
)
_REPAIR_WARNING = CodedWarning(
    "galileo_repair",
    "Some events are repaired, so the probability is that of being down at the mission time "
    "(unavailability), not that of ever having failed.",
)


class _Token(NamedTuple):
    text: str
    is_quoted: bool


def read_galileo(path: Path, builder: FaultTreeBuilder) -> None:
    """Add the file's top event, gates and events to `builder`."""
    initial_top_count = len(builder.top)
    statements = list(_iter_statements(path))
    if not statements:
        raise InputError(Problem("the file is empty.", str(path)))
    for location, (head, *tail) in statements:
        with builder.collect_errors(location):
            keyword = "" if head.is_quoted else head.text.lower()
            if keyword == "toplevel":
                if len(tail) != 1 or len(builder.top) > initial_top_count:
                    raise InputError('a file has one toplevel with one name, as in: toplevel "System";')
                builder.top.append(tail[0].text)
                continue
            if keyword == "param":
                raise InputError("a parametric tree is not supported. Replace its parameters with numbers.")
            builder.declare_name("event", head.text, location)
            if not tail or tail[0].is_quoted:
                raise InputError(f"{head.text!r} needs a kind of gate, such as 'and', or lambda= or prob=.")
            kind = tail[0].text.lower()
            if "=" in kind and kind not in _KINDS and not _DYNAMIC.fullmatch(kind):
                builder.add_element(BasicEvent(head.text, _parse_event_model(head.text, tail, builder)))
            else:
                builder.add_element(_parse_gate(head.text, kind, tail[1:]))


def _iter_statements(path: Path) -> Iterator[tuple[str, list[_Token]]]:
    """Yield the location and the tokens of each statement."""
    text = read_text(path)
    tokens: list[_Token] = []
    line, offset, location = 1, 0, ""
    for match in _TOKEN.finditer(text):
        line, offset = line + text.count("\n", offset, match.start()), match.start()
        location = location if tokens else f"{path}, line {line}"
        if match["stray"]:
            raise InputError(Problem("a quote or a comment is not closed.", f"{path}, line {line}"))
        if match["end"] and tokens:
            yield location, tokens
            tokens = []
        elif match["word"]:
            tokens.append(_Token("".join(match["word"].split()), is_quoted=False))
        elif match["quoted"] is not None:
            tokens.append(_Token(match["quoted"], is_quoted=True))
    if tokens:
        yield location, tokens


def _parse_gate(name: str, kind: str, tokens: list[_Token]) -> Gate:
    inputs = [token.text for token in tokens]
    if any("=" in token.text and not token.is_quoted for token in tokens):
        raise InputError(f"gate {name!r} runs into the next statement. End it with a semicolon.")
    if vote := _VOTE.fullmatch(kind):
        if vote[3] and int(vote[3]) != len(inputs):
            raise InputError(f"gate {name!r} is {kind}, but has {len(inputs)} inputs.")
        return Gate(name, "atleast", inputs, int(vote[1] or vote[2]))
    if _DYNAMIC.fullmatch(kind):
        raise InputError(
            f"{name!r} is a dynamic gate ({kind}), which is not supported. Only static gates and pand are."
        )
    if kind not in _KINDS:
        raise InputError(f"gate {name!r} has the unknown kind {kind!r}.{format_suggestion(kind, _KINDS)}")
    return Gate(name, _KINDS[kind], inputs)


def _parse_event_model(name: str, tokens: list[_Token], builder: FaultTreeBuilder) -> Value:
    """Return the probability or event model that an event's `key=value` tokens define."""
    attributes: dict[str, float] = {}
    for token in tokens:
        key, equals, text = token.text.lower().partition("=")
        if token.is_quoted or not equals:
            raise InputError(
                f"event {name!r} has the unexpected token {token.text!r}. End it with a semicolon."
            )
        if key not in _ATTRIBUTES:
            hint = " Tools differ on a Weibull's rate: give scale=." if key == "rate" else ""
            raise InputError(
                f"{key}= of event {name!r} is not supported.{hint or format_suggestion(key, _ATTRIBUTES)}"
            )
        if key in attributes or not _NUMBER.fullmatch(text):
            raise InputError(
                f"{key}= of event {name!r} must be one number, such as 1e-3, but got {token.text!r}."
            )
        attributes[key] = float(text)
    for key, neutral in _NEUTRAL_VALUES.items():
        if attributes.pop(key, neutral) != neutral:
            raise InputError(f"{key}= of event {name!r} is supported only as {neutral:g}.")
    attributes.pop("dorm", None)
    if not attributes.get("repair"):
        attributes.pop("repair", None)
    if attributes.keys() == {"prob"}:
        return attributes["prob"]
    builder.warnings[_TIME_UNIT_WARNING] = None
    if attributes.keys() == {"lambda"}:
        return exponential(attributes["lambda"])
    if attributes.keys() == {"lambda", "repair"}:
        builder.warnings[_REPAIR_WARNING] = None
        return Expression("GLM", (0.0, attributes["lambda"], attributes["repair"], MISSION_TIME))
    if attributes.keys() == {"shape", "scale"}:
        return weibull(attributes["scale"], attributes["shape"])
    raise InputError(
        f"event {name!r} must have prob= alone, or lambda= and perhaps repair=, or shape= and scale=."
    )
