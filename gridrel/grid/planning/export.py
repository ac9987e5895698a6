"""A net that holds a case's failure data and switchgear, and so needs none of its tables."""

from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np
import pandapower as pp

from gridrel.grid.candidate import Candidate
from gridrel.grid.case import GridCase
from gridrel.grid.network.pandapower_calls import copy_net_tables
from gridrel.grid.network.switchgear import NOT_IN_NET, SwitchKind
from gridrel.grid.network.topology import Component, Net, get_float_column
from gridrel.grid.outages.coverage import collect_source_overrides, resolve_component_data
from gridrel.grid.outages.create import store_tables
from gridrel.grid.outages.rows import FAILING_TABLES, ElementIndex, FailureData
from gridrel.grid.outages.table import (
    FailureRow,
    find_ambiguous_classes,
    merge_failure_data,
    sort_by_precedence,
)
from gridrel.grid.planning.build import build_candidates
from gridrel.grid.response.default_switchgear import complete_switchgear
from gridrel.grid.response.options import ResponseOptions

_SWITCH_TYPES = {SwitchKind.BREAKER: "CB", SwitchKind.FUSE: "fuse", SwitchKind.PLAIN: "DS"}


def create_standalone_net(case: GridCase, options: ResponseOptions) -> Net:
    """Return a copy of `case.net` with the failure rows and common-cause groups stored on it."""
    if case.type_rows:
        case = _build_assumed_switches(case, options)
    assert case.events.inputs is not None
    net = copy_net_tables(case.net)
    store_tables(
        net, _merge_rows(ElementIndex(net), case.events.inputs.rows), case.events.inputs.groups or None
    )
    return net


def serialize_net(net: Net) -> bytes:
    """Return `net` as pandapower's JSON."""
    return str(pp.to_json(net)).encode()


def _build_assumed_switches(case: GridCase, options: ResponseOptions) -> GridCase:
    """Add the assumed closed switches to the net, because a net cannot store the defaults of their types."""
    switchgear = complete_switchgear(case, options, places_devices=True)[0].switchgear
    switches = [
        Candidate(
            f"assumed {switchgear.name[index]}",
            "disconnector",
            element=switchgear.table[index],
            row=int(switchgear.element[index]),
            bus=int(switchgear.bus[index]),
            failure_rate_per_year=0.0,
            switch_type=_SWITCH_TYPES[switchgear.kind[index]],
        )
        for index in np.flatnonzero((switchgear.row == NOT_IN_NET) & switchgear.is_closed)
    ]
    return build_candidates(case, switches).case


def _merge_rows(elements: ElementIndex, rows: list[FailureRow]) -> list[FailureRow]:
    """Return rows with unique keys that, as one table, give each element the data that `rows` give it.

    Defaults and classes are retained. An element gets its own row if it had one, or if they now resolve to
    other values.
    """
    groups = {row.data.uncertainty_group for row in rows}
    unused_groups = (float(number) for number in count(1) if number not in groups)
    # `resolve_component_data` numbers the groups by row position, which merging changes.
    group_numbers = {
        -1.0 - position: next(unused_groups)
        for position, row in enumerate(rows)
        if row.data.gamma_shape > 0 and np.isnan(row.data.uncertainty_group)
    }
    classes: dict[object, FailureRow] = {}
    for position, row in enumerate(rows):
        if row.row is None:
            data = row.data._replace(
                uncertainty_group=group_numbers.get(-1.0 - position, row.data.uncertainty_group)
            )
            if earlier := classes.get(row.key):
                data = merge_failure_data(earlier.data, data)
            classes[row.key] = row._replace(data=data, source=None)
    merged = [row for row in sort_by_precedence(classes.values(), ()) if row.data.to_dict()]
    is_ambiguous = any(find_ambiguous_classes(merged, elements))
    sources, element_rows = collect_source_overrides(elements, rows), []
    for component, circuit_count, data, class_data in _resolve_elements(elements, rows, merged):
        data = data._replace(
            uncertainty_group=group_numbers.get(data.uncertainty_group, data.uncertainty_group)
        )
        if not data.weibull_shape > 0:
            data = data._replace(age_years=class_data.age_years)
        if data.to_dict() == class_data.to_dict() and not is_ambiguous:
            data = FailureData()
        if data.to_dict() or (component[:2] in sources):
            circuit = component.circuit * (circuit_count > 1)
            element_rows.append(FailureRow(*component[:2], data, sources.get(component[:2]), "", circuit))
    return merged + element_rows


def _resolve_elements(
    elements: ElementIndex, rows: list[FailureRow], class_rows: list[FailureRow]
) -> Iterator[tuple[Component, int, FailureData, FailureData]]:
    """Yield each circuit of the net, its element's circuit count, and its data under both lists of rows."""
    for table in (*FAILING_TABLES, "storage"):
        frame = elements.net.get(table, ())
        if not len(frame):
            continue
        counts = dict(
            zip(frame.index.tolist(), get_float_column(frame, "parallel", 1).astype(int), strict=True)
        )
        components: Sequence[Component] = [
            Component(table, row, circuit + 1, ()) for row in counts for circuit in range(counts[row])
        ]
        resolved = (
            resolve_component_data(elements, components, row_list).tolist() for row_list in (rows, class_rows)
        )
        for component, values, class_values in zip(components, *resolved, strict=True):
            yield component, int(counts[component.row]), FailureData(*values), FailureData(*class_values)
