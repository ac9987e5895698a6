"""A fault tree as a table in CSV or Excel, with a row for each gate and each event."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from gridrel._core.units import HOURS_PER_YEAR
from gridrel.errors import InputError, Problem, format_suggestion, raise_problems
from gridrel.faulttree import expressions
from gridrel.faulttree.elements import GATE_KINDS, BasicEvent, Event, Gate, HouseEvent, UndevelopedEvent
from gridrel.faulttree.expressions import Value
from gridrel.io import workbook
from gridrel.io.read_context import collect_warnings
from gridrel.io.tables.header import Column, normalize_heading
from gridrel.io.tables.reader import read_table
from gridrel.io.text import read_bytes
from gridrel.io.trees.builder import FaultTreeBuilder

_NUMERIC_COLUMNS = (
    Column(
        "probability",
        "fraction",
        aliases=("prob", "p", "q", "unavailability"),
        probable_aliases=("value",),
        related=("availability", "reliability"),
    ),
    Column(
        "rate_per_hour",
        "number",
        aliases=("failure_rate_per_hour",),
        probable_aliases=("lambda", "λ", "failure_rate"),
    ),
    Column("rate_per_year", "number", aliases=("failure_rate_per_year", "failures_per_year")),
    Column("rate_fit", "number", aliases=("fit", "failure_rate_fit")),
    Column("frequency_per_year", "number", probable_aliases=("frequency",)),
    Column("duration_hours", "number"),
    Column("mttf_hours", "number", probable_aliases=("mttf", "mtbf", "mean_time_to_failure")),
    Column(
        "repair_hours",
        "number",
        aliases=("mttr_hours",),
        probable_aliases=("mttr", "mdt", "repair_time", "mean_time_to_repair", "downtime"),
        related=("repair_rate", "mu"),
    ),
    Column(
        "test_interval_hours",
        "number",
        aliases=("interval_hours", "proof_test_interval_hours"),
        probable_aliases=("tau", "interval", "proof_test_interval"),
    ),
    Column("first_test_hours", "number"),
    Column("proof_test_coverage", "fraction", aliases=("ptc",)),
    Column("full_test_interval_hours", "number"),
    Column("test_duration_hours", "number"),
    Column("test_error_probability", "fraction"),
    Column("gamma_shape", "number"),
    Column("beta_alpha", "number"),
    Column("error_factor", "number", aliases=("ef",)),
)
COLUMNS = (
    Column("name", required=True, aliases=("id", "node", "gate", "event")),
    Column("type", aliases=("kind", "gate_type", "logic")),
    Column("inputs", aliases=("children", "input")),
    Column("parent", aliases=("parents", "input_to")),
    Column("k", "integer", aliases=("min", "vote")),
    *_NUMERIC_COLUMNS,
    Column("point_value"),
    Column("component"),
    Column("groups", aliases=("group",)),
    Column("label", aliases=("description",)),
)

# The divisor that converts each column that can hold an event's value to the unit of its model.
_DIVISORS = {
    "probability": 1,
    "frequency_per_year": 1,
    "rate_per_hour": 1,
    "rate_per_year": HOURS_PER_YEAR,
    "rate_fit": 1e9,
}
_TEST_COLUMNS = (
    "first_test_hours",
    "proof_test_coverage",
    "full_test_interval_hours",
    "test_duration_hours",
    "test_error_probability",
)
_GATE_TYPES = {normalize_heading(kind): kind for kind in GATE_KINDS if kind != "cardinality"}
_GATE_TYPES |= dict.fromkeys(("vote", "voting", "kofn", "koon", "kn"), "atleast") | {"pand": "priority_and"}
_EVENT_TYPES = dict.fromkeys(("basic", "basicevent", "be", "event", ""), "basic")
_EVENT_TYPES |= {f"{kind}{suffix}": kind for kind in ("house", "undeveloped") for suffix in ("", "event")}
_VOTE = re.compile(r"(\d{1,6})\s*(?:oo|of|/|out of|-out-of-)\s*(\d{1,6})", re.ASCII | re.IGNORECASE)
_SEPARATORS = re.compile(r"[;,|\n]")

Row = Mapping[str, Any]


def declare_names(path: Path, builder: FaultTreeBuilder) -> list[Row]:
    """Declare the table's names and return its rows, for `define_elements` once all files are declared."""
    with collect_warnings() as warnings:
        rows: list[Row] = [
            {key: None if pd.isna(cell) else cell for key, cell in row.items()}
            for sheet in _find_sheet_names(path)
            for row in read_table(path, COLUMNS, name=sheet, requires_value=_is_basic_event).to_dict(
                "records"
            )
        ]
    builder.warnings |= dict.fromkeys(warnings)
    if not rows:
        raise InputError(
            Problem("the table has no rows. Give it one for each gate and each event.", str(path))
        )
    declared = []
    for row in rows:
        with builder.collect_errors(row["where"]):
            builder.declare_name("event", row["name"], row["where"])
            declared.append(row)
    return declared


def define_elements(rows: list[Row], builder: FaultTreeBuilder) -> None:
    """Add the gate or event of each row to `builder`."""
    declared_names = builder.locations["event"]
    inputs = {row["name"]: _split_names(row["inputs"], declared_names) for row in rows}
    for row in rows:
        with builder.collect_errors(row["where"]):
            for parent in _split_names(row["parent"], declared_names):
                if parent not in inputs:
                    raise InputError(f"the parent {parent!r} has no row.{format_suggestion(parent, inputs)}")
                if row["name"] not in inputs[parent]:
                    inputs[parent].append(row["name"])
    for row in rows:
        with builder.collect_errors(row["where"]):
            builder.add_element(_parse_element(row, inputs[row["name"]]))


def _is_basic_event(row: Row) -> bool:
    return _EVENT_TYPES.get(normalize_heading(row["type"])) == "basic"


def _find_sheet_names(path: Path) -> list[str]:
    """Return the sheets to read. A workbook may have separate sheets named for gates and events."""
    data = read_bytes(path)
    titles = (
        map(normalize_heading, workbook.read_sheets(data, str(path))) if workbook.is_workbook(data) else ()
    )
    matches = [title for title in titles if title in ("gates", "events", "basicevents", "houseevents")]
    return matches if len(matches) > 1 else ["fault tree"]


def _split_names(cell: str, declared_names: Collection[str]) -> list[str]:
    """Split a cell into names. Spaces separate only if no other separator occurs and all tokens are names."""
    if cell in declared_names:
        return [cell]
    if not _SEPARATORS.search(cell) and all(token in declared_names for token in cell.split()):
        return cell.split()
    return [name for item in _SEPARATORS.split(cell) if (name := item.strip())]


def _parse_element(row: Row, inputs: list[str]) -> Gate | Event:
    name, label, k = row["name"], row["label"], row["k"]
    key = normalize_heading(row["type"]).removesuffix("gate") or normalize_heading(row["type"])
    values = {column.name: row[column.name] for column in _NUMERIC_COLUMNS if row[column.name] is not None}
    if vote := _VOTE.fullmatch(row["type"]):
        if int(vote[2]) != len(inputs) or k not in (None, int(vote[1])):
            raise InputError(f"gate {name!r} is {row['type']}, which does not fit its inputs or its k.")
        key, k = "atleast", int(vote[1])
    if key in _GATE_TYPES:
        raise_problems(
            f"{name!r} is a gate, which takes no {column_name}. Leave it blank." for column_name in values
        )
        return Gate(name, _GATE_TYPES[key], inputs, None if k is None else int(k), label)
    if key not in _EVENT_TYPES:
        hint = format_suggestion(row["type"], [*GATE_KINDS, "basic", "house", "undeveloped"])
        hint = hint or " Write and, or, atleast or another gate, or basic, house or undeveloped."
        raise InputError(f"{name!r} has the unknown type {row['type']!r}.{hint}")
    if inputs or k is not None:
        raise InputError(
            f"{name!r} has inputs or a k, so it is a gate. Give its type, such as 'and' or 'or'."
        )
    if _EVENT_TYPES[key] == "house":
        if values not in ({"probability": 0}, {"probability": 1}):
            raise InputError(f"house event {name!r} takes only a probability of 0 (false) or 1 (true).")
        return HouseEvent(name, values["probability"] == 1, label)
    model = _parse_event_model(name, values, row["point_value"].lower()) if values else None
    if model is None or _EVENT_TYPES[key] == "undeveloped":
        return UndevelopedEvent(name, model, label)
    groups = [group for item in _SEPARATORS.split(row["groups"]) if (group := item.strip())]
    return BasicEvent(name, model, label, component=row["component"], groups=groups)


def _parse_distribution(name: str, value: float, values: Mapping[str, float], point_value: str) -> Value:
    """Return `value`, or the distribution around it that a row's numeric `values` define."""
    keys = [key for key in ("error_factor", "gamma_shape", "beta_alpha") if key in values]
    if len(keys) > 1:
        raise InputError(f"event {name!r} has both {keys[0]} and {keys[1]}. Keep one.")
    allowed = ("median", "mean") if keys in ([], ["error_factor"]) else ("mean",)
    if point_value and point_value not in allowed:
        raise InputError(
            f"point_value of event {name!r} is {point_value!r}. It must be {' or '.join(allowed)}."
        )
    match keys:
        case ["error_factor"]:
            return expressions.lognormal(
                error_factor=values["error_factor"], **{point_value or "median": value}
            )
        case [key] if values[key] <= 0 or value <= 0:
            raise InputError(
                f"{key} ({values[key]:g}) and the mean ({value:g}) of event {name!r} must be above 0."
            )
        case ["gamma_shape"]:
            return expressions.gamma(values["gamma_shape"], value / values["gamma_shape"])
        case ["beta_alpha"]:
            return expressions.beta(values["beta_alpha"], values["beta_alpha"] * (1 - value) / value)
    return value


def _parse_event_model(name: str, values: Mapping[str, float], point_value: str) -> Value:
    """Return the probability or event model that a row's numeric `values` define."""
    source_columns = [key for key in (*_DIVISORS, "mttf_hours") if key in values]
    if len(source_columns) != 1:
        raise InputError(f"event {name!r} needs exactly one of {', '.join(_DIVISORS)} and mttf_hours.")
    (source,) = source_columns
    if source == "mttf_hours" and values[source] <= 0:
        raise InputError(f"mttf_hours of event {name!r} is {values[source]:g}. It must be above 0.")
    number = 1 / values[source] if source == "mttf_hours" else values[source] / _DIVISORS[source]
    value = _parse_distribution(name, number, values, point_value)
    repair, interval = values.get("repair_hours"), values.get("test_interval_hours")
    test_keywords = {key: values[key] for key in _TEST_COLUMNS if key in values}
    if test_keywords and interval is None:
        raise InputError(f"event {name!r} has {next(iter(test_keywords))}, which needs test_interval_hours.")
    if "duration_hours" in values and source != "frequency_per_year":
        raise InputError(f"event {name!r} has duration_hours, which needs frequency_per_year.")
    if source in ("probability", "frequency_per_year"):
        if repair is not None or interval is not None:
            raise InputError(f"event {name!r} has a repair time or a test interval, which need a rate.")
        duration = values.get("duration_hours", 0.0)
        return value if source == "probability" else expressions.initiator(value, duration_hours=duration)
    if interval is not None:
        return expressions.periodic_test(value, interval, repair_hours=repair or None, **test_keywords)
    if repair == 0:
        raise InputError(f"the repair time of event {name!r} must be above 0. Leave it blank for no repair.")
    return expressions.exponential(value) if repair is None else expressions.repairable(value, repair)
