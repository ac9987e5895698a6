"""Compare an imported net with the content of its file, and warn of differences."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from itertools import filterfalse
from typing import NamedTuple

import pandas as pd

from gridrel._core.text import format_name_list
from gridrel.errors import CodedWarning
from gridrel.grid.network.import_warnings import record_import_warnings
from gridrel.grid.network.topology import (
    BRANCH_ENDS,
    SOURCE_TABLES,
    Net,
    get_float_column,
    get_in_service_rows,
)
from gridrel.io.grids.building.equipment import UNRATED

_RATING_COLUMNS = ["max_i_ka", "sn_mva", "sn_hv_mva", "sn_mv_mva", "sn_lv_mva", "in_ka"]


class FileContent(NamedTuple):
    """The content of a file, counted independently of the import. A total that the file lacks is NaN."""

    # The file's type name and the element's name, by identifier.
    equipment: Mapping[str, tuple[str, str]]
    # The identifiers of the branches that have a thermal limit.
    rated: Collection[str] = ()
    # Totals of the loads and generators in service.
    demand_mw: float = math.nan
    capacity_mw: float = math.nan


def reconcile_import(net: Net, content: FileContent) -> Net:
    """Record each difference between `net` and `content` as an import warning, and return `net`."""
    record_import_warnings(
        net,
        [
            *_find_missing_elements(net, content),
            *_find_lost_ratings(net, content),
            *_find_total_mismatches(net, content),
        ],
    )
    return net


def _find_missing_elements(net: Net, content: FileContent) -> Iterator[CodedWarning]:
    tables = [table for table in net.values() if isinstance(table, pd.DataFrame) and "origin_id" in table]
    imported = set().union(*(table["origin_id"].tolist() for table in tables))
    names_by_kind = defaultdict(list)
    for identifier in filterfalse(imported.__contains__, content.equipment):
        kind, name = content.equipment[identifier]
        names_by_kind[kind].append(name or identifier)
    for kind, names in names_by_kind.items():
        message = (
            f"The grid is studied without {len(names):,} of the file's {kind} elements: "
            f"{format_name_list(names)}."
        )
        yield CodedWarning("not_imported", message)


def _find_lost_ratings(net: Net, content: FileContent) -> Iterator[CodedWarning]:
    lost = []
    for table in BRANCH_ENDS:
        rows = net[table]
        if "origin_id" in rows:
            has_rating = (rows[rows.columns.intersection(_RATING_COLUMNS)] < UNRATED).any(axis=1)
            unrated = rows["origin_id"][~has_rating].items()
            lost += [f"{table}:{index}" for index, identifier in unrated if identifier in content.rated]
    if lost:
        yield CodedWarning(
            "ratings_lost", f"The file's limits on {format_name_list(lost)} could not be used.", lost
        )


def _find_total_mismatches(net: Net, content: FileContent) -> Iterator[CodedWarning]:
    demand = get_float_column(get_in_service_rows(net, "load"), "p_mw").sum()
    capacity = 0.0
    for table in SOURCE_TABLES:
        units = get_in_service_rows(net, table)
        if "file_kind" in units:
            capacity += get_float_column(units[units["file_kind"] == "generator"], "max_p_mw", 0.0).sum()
    for quantity, net_total, file_total in (
        ("demand", demand, content.demand_mw),
        ("generating capacity", capacity, content.capacity_mw),
    ):
        if math.isfinite(file_total) and not math.isclose(net_total, file_total, rel_tol=1e-6, abs_tol=1e-6):
            message = (
                f"The {quantity} is {file_total:,.6g} MW in the file, but {net_total:,.6g} MW "
                "in the grid studied."
            )
            yield CodedWarning("totals_differ", message)
