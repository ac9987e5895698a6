"""A job that lists the effective values of one element of a grid study, each with its origin."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from gridrel.errors import InputError, Problem
from gridrel.grid.case import GridCase
from gridrel.grid.network.pandapower_calls import copy_net_tables
from gridrel.grid.network.switchgear import OPERATING_COLUMNS
from gridrel.grid.network.topology import LOAD_TABLES, Component, Net
from gridrel.grid.outages.asset_classes import classify_assets
from gridrel.grid.outages.coverage import resolve_component_data
from gridrel.grid.outages.defaults import BUILT_IN_DATA
from gridrel.grid.outages.rows import TEMPORARY_RATES, ElementIndex, FailureData, normalize_name
from gridrel.grid.outages.storage import FAILURE_TABLE, read_stored_rows
from gridrel.grid.outages.table import FailureRow, read_rows, sort_by_precedence
from gridrel.grid.response.default_switchgear import build_study_graph
from gridrel.grid.response.options import ResponseOptions
from gridrel.grid.response.protection import solve_breaker_schemes
from gridrel.io.grid_data.failures import read_failures
from gridrel.io.grid_data.inputs import read_grid_case
from gridrel.io.grid_data.switching import apply_customer_table, apply_switch_table
from gridrel.workbench.jobs.grid_queries import list_row_elements
from gridrel.workbench.jobs.grids import build_variant_net, prepare_tables
from gridrel.workbench.jobs.problems import serialize_problems
from gridrel.workbench.store.inputs import FileStore, ModelInputs
from gridrel.workbench.store.links import SCHEME_TABLE, Content
from gridrel.workbench.store.options import validate_options

_SWITCHING_ANALYSES = ("interruptions", "plan")
_GRID_FILE = {"origin": "Grid file"}
_FIRST_ROW = 2
_NAMEPLATE_COLUMNS = ("vn_kv", "vn_hv_kv", "vn_lv_kv", "sn_mva", "std_type", "length_km", "p_mw", "max_p_mw")


def list_element_values(
    store: FileStore, inputs: ModelInputs, name: str, analysis: str, options: Mapping[str, Any]
) -> Content:
    """Return the `values` of the element `name`, such as "line:4", under `analysis` and its `options`.

    Each has a `name`, a `value` and an `origin`, and a `table` and `row` if it comes from one of the study.
    """
    net = copy_net_tables(build_variant_net(store, inputs))
    match = re.fullmatch(r"(\w+):(\d{1,18})(?:#(\d{1,4}))?", name)
    if (
        not match
        or not isinstance(net.get(match[1]), pd.DataFrame)
        or int(match[2]) not in net[match[1]].index
    ):
        raise InputError(f"The grid has no element {name!r}.")
    component = Component(match[1], int(match[2]), int(match[3] or 1), ())
    valid_options = validate_options(analysis, options)
    row = net[component.element].loc[component.row]
    values = [
        _make_value(key, row[key], _GRID_FILE) for key in _NAMEPLATE_COLUMNS if normalize_name(row.get(key))
    ]
    if component.element in LOAD_TABLES:
        if analysis in _SWITCHING_ANALYSES:
            values += _iter_customer_values(store, inputs, net, component)
        return {"values": values}
    tables = prepare_tables(store, inputs, ["failures", "ccf", SCHEME_TABLE])
    grid = read_grid_case(
        net,
        **tables,
        mission_time_hours=valid_options.get("mission_time_hours"),
        analysis=analysis,
    )
    values += _iter_failure_values(grid, tables.get("failures"), component)
    if component.element == "switch" and analysis in _SWITCHING_ANALYSES:
        response_options = ResponseOptions.from_arguments(valid_options)
        values += _iter_switch_values(store, inputs, grid, component, response_options)
    return {"values": values}


def _make_value(name: str, value: Any, origin: Content, **fields: Any) -> Content:
    is_number = pd.api.types.is_number(value) and math.isfinite(value)
    return {"name": name, "value": float(value) if is_number else normalize_name(value), **origin, **fields}


def _describe_location(location: str) -> Content:
    """Return the origin for a location such as "failures.csv, row 3", or one in the net's own table."""
    (problem,) = serialize_problems([Problem("", location)], "study")
    if "row" not in problem:
        return _GRID_FILE
    return {"origin": problem["where"], "table": problem["table"], "row": problem["row"]}


def _iter_failure_values(grid: GridCase, path: str | None, component: Component) -> Iterator[Content]:
    candidates = (grid.events.ungrouped or grid.events, grid.events.non_component_events)
    events = next((item for item in candidates if item and component.name in item.index_by_name), None)
    if events is None:
        return
    index, rows = events.index_by_name[component.name], _find_failure_rows(grid.net, path, component)

    def find_origin(*columns: str) -> Content:
        return _describe_location(
            next(row.where for row in reversed(rows) if row.data.to_dict().keys() & columns)
        )

    measured = [row for row in rows if row.data.measure]
    if measured:
        origin = _describe_location(measured[-1].where)
    else:
        table = grid.net[component.element]
        asset_class = classify_assets(grid.net, component.element)[table.index.get_loc(component.row)]
        origin = {"origin": f"Built-in data: {asset_class.replace('_', ' ')}"}
        if (
            component.element == "switch"
            and events.rate_per_year[index] < BUILT_IN_DATA[asset_class].failure_rate
        ):
            origin = {"origin": "Included in the data of its bus"}
    is_direct = bool(measured) and measured[-1].data.measure == "probability"
    derived = {"origin": "Calculated"}
    for name, column, source in (
        ("failure_rate_per_year", events.rate_per_year, derived if is_direct else origin),
        ("repair_hours", events.repair_hours, origin),
        ("probability", events.probability, origin if is_direct else derived),
    ):
        if not math.isnan(column[index]):
            yield _make_value(name, column[index], source)
    if events.passive_rate_per_year[index] > 0:
        yield _make_value("passive_rate_per_year", events.passive_rate_per_year[index], origin)
    for name, column, sources in (
        ("temporary_rate_per_year", events.temporary_rate_per_year, TEMPORARY_RATES),
        ("error_factor", events.error_factor, ["error_factor"]),
        ("cost", events.cost, ["cost"]),
    ):
        if column[index] > 0:
            yield _make_value(name, column[index], find_origin(*sources))
    position = grid.topology.position.get(component.name)
    for name, members in zip(grid.events.names, grid.events.members, strict=True):
        if name.startswith("ccf:") and position in members:
            yield _make_value("common_cause_group", name.removeprefix("ccf:"), {"origin": ""})


def _find_failure_rows(net: Net, path: str | None, component: Component) -> list[FailureRow]:
    """Return the failure rows that apply to `component`, in ascending order of precedence."""
    elements = ElementIndex(net)
    tables = (read_stored_rows(net, FAILURE_TABLE), read_failures(path, net) if path else None)
    return [
        row
        for row in sort_by_precedence(*(read_rows(table, elements, [], []) for table in tables))
        if row.row in (None, component.row)
        and FailureData(*resolve_component_data(elements, [component], [row])[0]).to_dict()
    ]


def _split_table(
    store: FileStore, inputs: ModelInputs, keyword: str, key: str
) -> tuple[int | None, ModelInputs, ModelInputs]:
    """Return the index of the row for `key`, `inputs` with only that row, and `inputs` without it."""
    row_keys = list_row_elements(store, inputs, keyword)
    element_row = next((row for row, keys in enumerate(row_keys) if key in keys), None)

    def filter_rows(*, keeps_element_row: bool) -> ModelInputs:
        table = inputs.content.get("tables", {}).get(keyword, {"columns": [], "rows": []})
        rows = [
            cells if (row == element_row) == keeps_element_row else [""] * len(cells)
            for row, cells in enumerate(table["rows"])
        ]
        rows = rows if any(map(any, rows)) else []
        return replace(inputs, content=inputs.content | {"tables": {keyword: table | {"rows": rows}}})

    return element_row, filter_rows(keeps_element_row=True), filter_rows(keeps_element_row=False)


def _read_element_row(
    store: FileStore, inputs: ModelInputs, keyword: str, net: Net, component: Component
) -> pd.Series:
    """Return what the table `keyword` of `inputs` sets for `component`, without the values in `net`."""
    blank = copy_net_tables(net)
    columns = [*OPERATING_COLUMNS, "type", "customers", "sector", "feeder"]
    blank[component.element] = blank[component.element].assign(**dict.fromkeys(columns))
    for path in prepare_tables(store, inputs, [keyword]).values():
        (apply_switch_table if keyword == "switches" else apply_customer_table)(path, blank)
    return blank[component.element].loc[component.row, columns].dropna()


def _describe_row(keyword: str, row: int | None) -> Content:
    return {} if row is None else _describe_location(f"{keyword}.csv, row {row + _FIRST_ROW}")


def _iter_customer_values(
    store: FileStore, inputs: ModelInputs, net: Net, load: Component
) -> Iterator[Content]:
    row, row_inputs, _ = _split_table(store, inputs, "customers", load.name)
    row_values = _read_element_row(store, row_inputs, "customers", net, load)
    for key in ("customers", "sector", "feeder"):
        if key in row_values:
            yield _make_value(key, row_values[key], _describe_row("customers", row))
        elif normalize_name(value := net[load.element].loc[load.row].get(key)):
            yield _make_value(key, value, _GRID_FILE)


def _iter_switch_values(
    store: FileStore, inputs: ModelInputs, grid: GridCase, switch: Component, options: ResponseOptions
) -> Iterator[Content]:
    """Yield the operating data. `inherited` is the value that holds without the switch's own row."""
    row, row_inputs, other_inputs = _split_table(store, inputs, "switches", switch.name)
    row_values = _read_element_row(store, row_inputs, "switches", grid.net, switch)
    file_values = grid.net["switch"].loc[switch.row].copy()
    switch_type = normalize_name(row_values.get("type", file_values.get("type")))
    yield _make_value(
        "type", switch_type, _describe_row("switches", row) if "type" in row_values else _GRID_FILE
    )
    net = copy_net_tables(grid.net)
    net["switch"] = net["switch"].astype({"type": object})
    net["switch"].loc[switch.row, "type"] = switch_type
    paths = prepare_tables(store, other_inputs, ["switches"]).values()
    type_rows = [type_row for path in paths for type_row in apply_switch_table(path, net)]
    inherited = net["switch"].loc[switch.row]
    defaults = {"switching_hours": (options.switching_hours, "Options"), "fail_probability": (0.0, "Default")}
    for key in OPERATING_COLUMNS:
        value, origin = inherited.get(key), _GRID_FILE
        if not normalize_name(value):
            value, text = defaults.get(key, (None, ""))
            origin = {"origin": text}
        elif not normalize_name(file_values.get(key)):
            matches = (
                type_row.location
                for type_row in type_rows
                if type_row.parameters.get(key) == value and switch_type.casefold().startswith(type_row.type)
            )
            origin = _describe_location(next(matches))
        fields = {"inherited": value if value is None else float(value)}
        if key in row_values:
            value, origin = row_values[key], _describe_row("switches", row)
        if key == "fail_probability" and grid.protection:
            probability = _get_scheme_probability(replace(grid, net=net), switch, options)
            if probability is not None:
                value, origin = probability, {"origin": "Its protection scheme"}
        if value is not None:
            yield _make_value(key, value, origin, **fields)


def _get_scheme_probability(grid: GridCase, switch: Component, options: ResponseOptions) -> float | None:
    """Return the probability that the scheme of the breaker `switch` fails to clear, if it has a scheme."""
    graph = build_study_graph(grid, options)
    schemes = solve_breaker_schemes(grid, options, graph)
    names = grid.switchgear.name[graph.switch[schemes.node]]
    return dict(zip(names, schemes.probability.tolist(), strict=True)).get(switch.name)
