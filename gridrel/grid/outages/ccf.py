"""Read common-cause groups and add their basic events."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridrel.errors import CodedWarning, InputError, Problem, raise_problems
from gridrel.grid.network.topology import Topology, get_float_column
from gridrel.grid.network.variant import CIRCUITS_OUT_COLUMN
from gridrel.grid.outages.events import Events
from gridrel.grid.outages.rows import (
    ElementIndex,
    FailureData,
    Record,
    check_readable,
    convert_probability_to_rate,
    convert_rate_to_probability,
    iterate_records,
    locate_problems,
    normalize_name,
    read_failure_data,
    resolve_table_name,
)

_MEMBER_PATTERN = re.compile(r"(\w+):(-?\d{1,18})(?:#(\d{1,9}))?", re.ASCII)
_RELATIVE_TOLERANCE = 1e-12


class CcfMember(NamedTuple):
    """One circuit of a net element. `row` is its index in the table `element`."""

    element: str
    row: int
    circuit: int

    def __str__(self) -> str:
        return f"{self.element}:{self.row}" + (f"#{self.circuit}" if self.circuit > 1 else "")


class CcfGroup(NamedTuple):
    """A common-cause group. `where` is the source location of its first row."""

    name: str
    members: tuple[CcfMember, ...]
    data: FailureData
    where: str


class _GroupEvent(NamedTuple):
    probability: float
    rate_per_year: float
    repair_hours: float
    error_factor: float
    gamma_shape: float
    uncertainty_group: float
    is_default: bool


def read_group_row(record: Record, elements: ElementIndex) -> CcfGroup:
    """Parse one row of a common-cause table. Raise one InputError with all problems of the row."""
    check_readable(record)
    where, name = record.get("where", ""), normalize_name(record.get("group"))
    text = ":".join(part.strip() for part in str(record.get("members", "")).split(":"))
    tokens = re.findall(r"[^\s,;]+", text)
    problems = [
        Problem(f"the group has no {field}. Fill in that column.", where)
        for field, value in (("name", name), ("members", tokens))
        if not value
    ]
    members, data = [], FailureData()
    for token in tokens:
        try:
            members.append(_parse_member(token, elements))
        except InputError as error:
            problems.append(Problem(f"member {token!r}: {error}", where))
    try:
        data = read_failure_data(record)
    except InputError as error:
        problems += locate_problems(error, where)
    raise_problems(problems)
    return CcfGroup(name, tuple(dict.fromkeys(members)), data, where)


def merge_groups(first: CcfGroup, second: CcfGroup) -> CcfGroup:
    """Add the members of `second` to `first`. Its values must be blank or equal those of `first`."""
    first_values, second_values = first.data.to_dict(), second.data.to_dict()
    measures = {first.data.measure, second.data.measure} - {""}
    if len(measures) > 1 or any(
        first_values.get(name, value) != value for name, value in second_values.items()
    ):
        message = f"group {first.name!r} has different values in {first.where}. Specify them once."
        raise InputError(Problem(message, second.where))
    members = tuple(dict.fromkeys(first.members + second.members))
    return first._replace(members=members, data=first.data._replace(**second_values))


def check_has_measure(group: CcfGroup) -> None:
    """Raise InputError unless `group` has a probability, a failure rate or a beta factor."""
    if not group.data.measure:
        hint = "Give probability, or failure_rate_per_year with repair_hours, or beta."
        raise InputError(Problem(f"group {group.name!r} has no failure data. {hint}", group.where))


def read_groups(
    table: pd.DataFrame | None, elements: ElementIndex, problems: list[Problem]
) -> dict[str, CcfGroup]:
    """Return the valid groups by name, and append the problems of invalid rows to `problems`."""
    groups: dict[str, CcfGroup] = {}
    invalid_names = set()
    for record in iterate_records(table):
        try:
            group = read_group_row(record, elements)
            groups[group.name] = merge_groups(groups[group.name], group) if group.name in groups else group
        except InputError as error:
            problems += locate_problems(error, record["where"])
            invalid_names.add(normalize_name(record.get("group")))
    for group in groups.values():
        try:
            if group.name not in invalid_names:
                check_has_measure(group)
        except InputError as error:
            problems += error.problems
            invalid_names.add(group.name)
    return {name: group for name, group in groups.items() if name not in invalid_names}


def generate_group_warnings(groups: Iterable[CcfGroup], topology: Topology) -> Iterator[str]:
    """Yield warnings for groups with one member, or with only the first circuit of a parallel element."""
    for group in groups:
        if len(group.members) == 1:
            message = f"The common-cause group {group.name!r} has only one member, {group.members[0]}."
            yield CodedWarning("group_of_one", message, [str(group.members[0])])
        multi_circuit_elements = {member[:2] for member in group.members if member.circuit > 1}
        for member in group.members:
            if f"{member}#2" in topology.position and member[:2] not in multi_circuit_elements:
                yield CodedWarning(
                    "group_lacks_second_circuit",
                    f"The common-cause group {group.name!r} takes out only the first circuit of {member}. "
                    f"Add {member}#2 for the second.",
                    [str(member)],
                )


def add_group_events(events: Events, groups: Iterable[CcfGroup], mission_time_hours: float | None) -> Events:
    """Add an event for each group with a member in service. Subtract beta fractions from the members."""
    common_probability = np.zeros(len(events.names))
    group_by_member: dict[int, CcfGroup] = {}
    names, all_members, rows = [], [], []
    for group in sorted(groups):
        members = sorted(
            events.index_by_name[name] for name in map(str, group.members) if name in events.index_by_name
        )
        if not members:
            continue
        names.append(f"ccf:{group.name}")
        all_members.append(tuple(members))
        rows.append(_build_group_event(group.data, members, events, mission_time_hours))
        if group.data.measure == "beta":
            common_probability[members] += rows[-1].probability
            group_by_member.update(dict.fromkeys(members, group))
    raise_problems(
        Problem(
            "the beta factors of its groups sum to more than the total probability of "
            f"{events.names[index]}. Reduce beta.",
            group_by_member[index].where,
        )
        for index in np.flatnonzero(
            common_probability > events.probability * (1 + _RELATIVE_TOLERANCE)
        ).tolist()
    )
    if not names:
        return events
    remaining = np.maximum(events.probability - common_probability, 0.0)
    # A member keeps its repair time, so its rate falls with its probability.
    is_reduced = (common_probability > 0) & ~np.isnan(events.rate_per_year)
    rate = np.where(
        is_reduced,
        convert_probability_to_rate(remaining, events.repair_hours, mission_time_hours),
        events.rate_per_year,
    )
    # A common cause is an active failure, so it reduces a member's active rate before its passive rate.
    passive = np.fmin(events.passive_rate_per_year, rate)
    reduced = replace(
        events, probability=remaining, rate_per_year=rate, passive_rate_per_year=passive, ungrouped=events
    )
    columns = dict(zip(_GroupEvent._fields, zip(*rows, strict=True), strict=True))
    return reduced.append_events(names, all_members, **columns)


def _build_group_event(
    data: FailureData, members: list[int], events: Events, mission_time_hours: float | None
) -> _GroupEvent:
    """Return the parameters of a group's event. A beta factor scales the least probable member."""
    repair_hours, error_factor, is_default = data.repair_hours, data.error_factor, False
    gamma_shape = uncertainty_group = math.nan
    if data.measure == "failure_rate_per_year":
        rate = data.failure_rate_per_year
        probability = float(convert_rate_to_probability(rate, repair_hours, mission_time_hours))
    elif data.measure == "probability":
        probability = data.probability
        rate = float(convert_probability_to_rate(probability, repair_hours, None))
    else:
        # Among members of equal probability, the one with the longest repair time is the reference.
        reference = min(
            members, key=lambda index: (events.probability[index], -np.nan_to_num(events.repair_hours[index]))
        )
        probability, is_default = data.beta * events.probability[reference], events.is_default[reference]
        if math.isnan(repair_hours):
            repair_hours = events.repair_hours[reference]
        if math.isnan(error_factor):
            error_factor = events.error_factor[reference]
            gamma_shape, uncertainty_group = (
                events.gamma_shape[reference],
                events.uncertainty_group[reference],
            )
        has_rate = not math.isnan(events.rate_per_year[reference])
        rate = float(
            convert_probability_to_rate(probability, repair_hours, mission_time_hours if has_rate else None)
        )
    return _GroupEvent(
        probability=probability,
        rate_per_year=rate,
        repair_hours=repair_hours,
        error_factor=error_factor,
        gamma_shape=gamma_shape,
        uncertainty_group=uncertainty_group,
        is_default=is_default,
    )


def _parse_member(token: str, elements: ElementIndex) -> CcfMember:
    """Parse an event name such as "line:3#2", and validate it against the net."""
    match = _MEMBER_PATTERN.fullmatch(token)
    if match is None:
        raise InputError("this is not an event name. Write it as line:3, or line:3#2 for a second circuit.")
    table = resolve_table_name(match[1])
    index, circuit = elements.check_index(table, int(match[2])), int(match[3] or 1)
    if circuit != 1:
        row = elements.net[table].loc[[index]]
        circuit_count = (
            get_float_column(row, "parallel", 1) + get_float_column(row, CIRCUITS_OUT_COLUMN, 0)
        )[0]
        if not 1 <= circuit <= circuit_count:
            raise InputError(
                f"{table} {index} has parallel = {circuit_count:g}, so it has no circuit {circuit}."
            )
    return CcfMember(table, index, circuit)
