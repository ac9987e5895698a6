"""Protection schemes and damage functions, stored as flat tables on a net."""

import json
from functools import cache

import pandas as pd

from gridrel.errors import InputError, Problem
from gridrel.grid.case import DamageFunctions
from gridrel.grid.network.topology import Net, get_float_column
from gridrel.grid.outages.scheme_assignment import Protection, index_assignments
from gridrel.io.grid_data.scheme_table import PERFECT
from gridrel.io.yaml.document import parse_yaml
from gridrel.io.yaml.scheme import parse_scheme, serialize_scheme
from gridrel.protection.model import Scheme

# By keyword of `read_grid_case`: the name of the table on the net.
_TABLE_NAMES = {"protection": "protection_scheme", "damage": "damage_function"}
_FORMAT_VERSION = 1


def store_protection(net: Net, protection: Protection) -> None:
    """Store the assignments on `net`, each with its whole scheme as JSON text."""
    rows = [
        (row.element, row.row, row.bus, json.dumps(serialize_scheme(row.scheme)) if row.scheme else PERFECT)
        for row in index_assignments(protection).values()
    ]
    table = pd.DataFrame(rows, columns=["element", "element_index", "bus", "scheme"])
    table = table.astype({"element_index": "Int64", "bus": "Int64"})
    net[_TABLE_NAMES["protection"]] = table.assign(format_version=_FORMAT_VERSION)


def store_damage(net: Net, damage: DamageFunctions) -> None:
    """Store the damage functions on `net`, in the layout of the damage table."""
    rows = [(sector, *segment) for sector, segments in damage.items() for segment in segments]
    table = pd.DataFrame(rows, columns=["sector", "duration_hours", "cost_per_kw", "slope_per_kwh"])
    net[_TABLE_NAMES["damage"]] = table.assign(format_version=_FORMAT_VERSION)


def get_stored_source(net: Net, keyword: str) -> pd.DataFrame | None:
    """Return the table that `net` stores for `keyword`, in the layout of its reader, or None."""
    table = net.get(name := _TABLE_NAMES.get(keyword, ""))
    if not isinstance(table, pd.DataFrame) or table.empty:
        return None
    if (version := get_float_column(table, "format_version", 1).max()) > _FORMAT_VERSION:
        message = f"it has format version {version:g}, and this release reads up to {_FORMAT_VERSION}."
        raise InputError(Problem(f"{message} Upgrade gridrel.", f"net.{name}"))

    @cache
    def parse_cell(text: object) -> Scheme | str:
        return PERFECT if text == PERFECT else parse_scheme(parse_yaml(str(text), f"net.{name}"), "scheme")

    table = table.drop(columns="format_version", errors="ignore")
    return table.assign(scheme=list(map(parse_cell, table["scheme"]))) if "scheme" in table else table
