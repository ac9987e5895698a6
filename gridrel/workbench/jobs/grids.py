"""Conversion of a grid study to the library's grid and tables. These functions run in worker processes."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from threading import Event
from typing import Any

import pandas as pd

from gridrel._core import progress
from gridrel._core.result import Result
from gridrel.analyses import Analysis
from gridrel.errors import InputError, Problem, format_suggestion, raise_problems
from gridrel.grid.network.switchgear import read_switchgear
from gridrel.grid.network.topology import Net, build_topology
from gridrel.grid.network.variant import apply_variant
from gridrel.grid.outages.rows import normalize_name
from gridrel.grid.response.clearing.events import build_branch_layout
from gridrel.io import model_from_dict, read_grid
from gridrel.io.grid_data.scheme_table import read_protection
from gridrel.io.read_context import collect_warnings
from gridrel.io.yaml.document import collect_problems
from gridrel.workbench.store.exporting import (
    build_table_files,
    find_filled_columns,
    get_grid_name,
    is_file_used,
)
from gridrel.workbench.store.inputs import FileStore, ModelInputs
from gridrel.workbench.store.links import (
    LINKING_TABLES,
    PERFECT_SCHEME,
    SCHEME_TABLE,
    Content,
    find_scheme_column,
)

_MAX_BUSES_SOLVED_WHILE_EDITING = 100
_FIRST_ROW = 2

# Reading a grid takes longer than checking its tables, so the process caches the last one.
_net_cache: dict[str, Net] = {}


def write_grid_file(store: FileStore, inputs: ModelInputs) -> str:
    """Write the study's grid file, if it has one, to the working directory, and return the grid's name."""
    grid = inputs.content["grid"]
    name = get_grid_name(grid)
    if "digest" in grid:
        Path(name).write_bytes(store.file(grid["digest"]))
    return name


def load_net(store: FileStore, inputs: ModelInputs) -> Net:
    key = str(inputs.content["grid"])
    if key not in _net_cache:
        _net_cache.clear()
        _net_cache[key] = read_grid(write_grid_file(store, inputs))
    _net_cache[key]["name"] = inputs.name
    return _net_cache[key]


def build_variant_net(store: FileStore, inputs: ModelInputs) -> Net:
    """Return the study's net with its variant applied."""
    return apply_variant(load_net(store, inputs), inputs.content.get("variant", {}), "Variant")


def prepare_tables(store: FileStore, inputs: ModelInputs, keywords: Collection[str]) -> dict[str, Any]:
    """Write the tables `keywords` as an export would, and return their file names by keyword.

    A table that can name schemes is returned as a DataFrame with `Scheme` objects, so that it names no file.
    """
    tables: dict[str, Any] = {}
    for keyword, (name, data) in build_table_files(store, inputs.content).items():
        if keyword in keywords and keyword not in LINKING_TABLES and is_file_used(inputs.content, keyword):
            Path(name).write_bytes(data)
            tables[keyword] = name
    for keyword in LINKING_TABLES:
        table = inputs.content.get("tables", {}).get(keyword)
        if keyword in keywords and table and table["rows"]:
            tables[keyword] = _build_scheme_frame(inputs, keyword, table)
    return tables


def analyze_grid(
    store: FileStore, inputs: ModelInputs, analysis: Analysis, options: Mapping[str, Any]
) -> Result:
    tables = prepare_tables(store, inputs, [table.keyword for table in analysis.tables])
    net = build_variant_net(store, inputs)
    with collect_warnings() as warnings:
        try:
            return analysis.run(net, **tables, **options)
        finally:  # The page shows them above their table, also if the analysis stops early.
            for warning in warnings:
                progress.emit_notice(warning)


def check_grid(
    store: FileStore, inputs: ModelInputs, analysis: Analysis, options: Mapping[str, Any]
) -> Content:
    """Return the problems found before the analysis's first step, and the scheme at each branch end."""
    net, problems, ends = load_net(store, inputs), list[Problem](), {}
    (cancelled := Event()).set()
    with collect_problems(problems), suppress(progress.Cancelled), progress.listening(cancel=cancelled):
        analyze_grid(store, inputs, analysis, options)
    with suppress(InputError):  # The analysis has reported the cause.
        for table in prepare_tables(store, inputs, [SCHEME_TABLE]).values():
            variant = build_variant_net(store, inputs)
            topology, switchgear = build_topology(variant), read_switchgear(variant)[0]
            layout = build_branch_layout(variant, topology, switchgear, read_protection(table, net))
            ends = {
                location: bay.logic.scheme.name
                for side, bay in layout.bay_by_side.items()
                if not (location := layout.format_location(side)).startswith("bus:")
            }
    is_small = len(net["bus"]) <= _MAX_BUSES_SOLVED_WHILE_EDITING and _is_fast_analysis(analysis, options)
    return {
        "problems": [_label_buses(problem, net) for problem in problems],
        "ends": ends,
        "is_small": is_small,
    }


def _label_buses(problem: Problem, net: Net) -> Problem:
    """Add the names of the buses to a problem about a branch end, since the page's tables show names."""

    def label_bus(match: re.Match[str]) -> str:
        name = normalize_name(net["bus"]["name"].get(int(match[1])))
        return f"{name} (bus:{match[1]})" if name not in ("", match[1]) else match[1]

    subject, phrase, buses = problem.message.partition(" does not end at bus ")
    return (
        Problem(subject + phrase + re.sub(r"(\d+)", label_bus, buses), problem.where) if phrase else problem
    )


def _is_fast_analysis(analysis: Analysis, options: Mapping[str, Any]) -> bool:
    """Return whether to solve while editing. Sampling and searches need Run, which can be cancelled."""
    if analysis.command == "study":
        return options.get("check") in (None, "none", "base")
    has_search = any(options.get(name) for name in ("place", "devices", "budget"))
    return analysis.command == "interruptions" and not has_search


def _build_scheme_frame(inputs: ModelInputs, keyword: str, table: Content) -> pd.DataFrame:
    """Return the table `keyword` with each scheme name replaced by its linked `Scheme`."""
    scheme_index = find_scheme_column(table["columns"])
    if scheme_index is None and keyword == SCHEME_TABLE:
        raise InputError(Problem("the column 'scheme' is missing. Add it.", f"{SCHEME_TABLE}.csv"))
    rows, problems = [list(row) for row in table["rows"]], list[Problem]()
    schemes: dict[str, Any] = {}
    for number, row in enumerate(rows, _FIRST_ROW):
        if scheme_index is None or (name := row[scheme_index].strip()).casefold() in ("", PERFECT_SCHEME):
            continue
        if (content := inputs.resolve_link("protection", name)) is None:
            message = (
                "the project has no scheme "
                f"{name!r}.{format_suggestion(name, [*inputs.linked, PERFECT_SCHEME])}"
            )
            problems.append(Problem(message, f"{keyword}.csv, row {number}"))
        elif name not in schemes:
            schemes[name] = None
            with collect_problems(problems):
                schemes[name] = model_from_dict("protection", content, name=name)
        row[scheme_index] = schemes.get(name)
    raise_problems(problems)
    headings = [
        "scheme" if index == scheme_index else heading for index, heading in enumerate(table["columns"])
    ]
    frame = pd.DataFrame(rows, range(_FIRST_ROW, _FIRST_ROW + len(rows)), headings, dtype=object)
    required = [scheme_index] if scheme_index is not None and keyword == SCHEME_TABLE else []
    return frame.iloc[:, sorted({*required, *find_filled_columns(table)})]
