"""The reader for `--protection`: one scheme for every branch end, or a table that assigns schemes to ends."""

import os
from pathlib import Path

import pandas as pd

from gridrel.errors import InputError, Problem, raise_problems
from gridrel.grid.network.topology import Net
from gridrel.grid.outages.rows import ElementIndex, check_readable, iterate_records, locate_problems
from gridrel.grid.outages.scheme_assignment import Assignment, Protection, find_ends
from gridrel.io.tables import Column, TableSource, read_table
from gridrel.io.yaml.scheme import read_scheme
from gridrel.protection.model import Scheme

PERFECT = "perfect"
PROTECTION_COLUMNS = (
    Column("scheme", required=True, probable_aliases=("protection",)),
    Column("element", probable_aliases=("table", "component", "branch")),
    Column("index", "integer", aliases=("element_index",), probable_aliases=("id", "idx")),
    Column("name", probable_aliases=("element_name",)),
    Column("bus", "integer", probable_aliases=("end", "side", "at_bus", "from_bus", "to_bus", "terminal")),
)


def read_protection(source: Scheme | TableSource, net: Net) -> Protection:
    """Read a scheme, its YAML file or its case, or an assignment table that is validated against `net`."""
    if isinstance(source, Scheme):
        return source
    directory = Path()
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        is_case = os.path.isdir(path) or not (path.suffix or os.path.isfile(path))
        if is_case or path.suffix.lower() in (".yaml", ".yml"):
            return read_scheme(source)
        directory = path.parent
    schemes: dict[str, Scheme | None] = {}
    if isinstance(source, pd.DataFrame) and "scheme" in source:
        source, schemes = extract_scheme_objects(source)
    table = read_table(source, PROTECTION_COLUMNS, name="protection", keep_bad_cells=True)
    elements = ElementIndex(net)
    problems: list[Problem] = []
    rows = []
    for record in iterate_records(table):
        try:
            check_readable(record)
            bus = int(record["bus"]) if "bus" in record else None
            index = int(record["index"]) if "index" in record else None
            element, index = find_ends(
                elements, record.get("element", ""), index, record.get("name", ""), bus
            )
            name = record["scheme"]
            if name not in schemes:
                schemes[name] = None  # A bad scheme is reported once, at the first row that names it.
                schemes[name] = resolve_scheme(directory, name, record["where"])
            rows.append(Assignment(schemes[name], element, index, bus, record["where"]))
        except InputError as error:
            problems += locate_problems(error, record["where"])
    raise_problems(problems)
    return tuple(rows)


def extract_scheme_objects(table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Scheme | None]]:
    """Replace the `Scheme` objects in `table` by names, and return the table and the schemes by name."""
    names = [f"<scheme {id(cell)}>" if isinstance(cell, Scheme) else cell for cell in table["scheme"]]
    pairs = zip(names, table["scheme"], strict=True)
    return table.assign(scheme=names), {name: cell for name, cell in pairs if isinstance(cell, Scheme)}


def resolve_scheme(directory: Path, name: str, location: str) -> Scheme | None:
    """Read the scheme `name` from `directory` or a bundled case. Return None for perfect protection."""
    if name.casefold() == PERFECT:
        return None
    if "\0" in name:
        raise InputError(f"{name!r} is not the name of a file.")
    path = directory / name
    try:
        return read_scheme(path if path.suffix or os.path.exists(path) else name)
    except InputError as error:
        if os.path.isfile(path):
            raise
        remedy = f"A scheme is a YAML file beside the table, a bundled case, or {PERFECT!r}."
        raise InputError(Problem(f"{error} {remedy}", location)) from None
