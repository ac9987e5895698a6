"""The table of emergency and short-term branch ratings."""

import math

import numpy as np

from gridrel.errors import InputError
from gridrel.grid.network.ratings import (
    MAX_LIMIT_PERCENT,
    RATING_COLUMNS,
    get_end_voltages_kv,
    get_rated_currents_ka,
)
from gridrel.grid.network.topology import BRANCH_ENDS, Net, get_float_column
from gridrel.grid.outages.conditions import parse_target_rows
from gridrel.grid.outages.locate import Target
from gridrel.grid.outages.rows import KIND_TABLES, ElementIndex, Record
from gridrel.io.grid_data.conditions import get_warning_list, read_element_table
from gridrel.io.grid_data.failures import NAMING_COLUMNS
from gridrel.io.read_context import get_read_context
from gridrel.io.tables import Column, TableSource

# By the stem of a heading: the rating, and the headings that state no unit but usually hold MVA.
_STEMS = {
    "emergency": ("emergency", ("rate_b", "rate2", "lte_rating")),
    "short_term": ("short-term", ("rate_c", "rate3", "ste_rating")),
}
_UNITS = ("percent", "mva", "ka", "a")
RATING_TABLE_COLUMNS = (
    *NAMING_COLUMNS,
    *(
        Column(
            f"{stem}_{unit}",
            "fraction" if unit == "percent" else "number",
            aliases=(f"{stem}_rating_{unit}", *[f"{stem}_amps"] * (unit == "a")),
            unitless=unitless if unit == "mva" else (),
        )
        for stem, (_, unitless) in _STEMS.items()
        for unit in _UNITS
    ),
)


def apply_rating_table(source: TableSource, net: Net) -> None:
    """Write the limits of `source` to the branch tables of `net`. An element's row overrides a default."""
    rated_ka = {table: get_rated_currents_ka(net, table) for table in BRANCH_ENDS}
    rated_mva = {
        table: rated_ka[table] * math.sqrt(3) * get_end_voltages_kv(net, table) for table in rated_ka
    }
    elements, row_ratings = ElementIndex(net), dict[tuple[str, int | None, str], tuple[float, str]]()

    def parse_row(target: Target, record: Record) -> None:
        if not set(KIND_TABLES.get(target.element, (target.element,))) & BRANCH_ENDS.keys():
            raise InputError(f"a {target.element} has no rating. Name a line or a transformer.")
        for stem, (rating, _) in _STEMS.items():
            names = [name for unit in _UNITS if record.get(name := f"{stem}_{unit}", 0) != 0]
            if len(names) > 1:
                raise InputError(f"it has both {' and '.join(names)}. Keep one.")
            for name in names:
                percent = convert_to_percent(target, name, record[name])
                if not 10 <= percent <= MAX_LIMIT_PERCENT:
                    raise InputError(
                        f"{name} is {record[name]:g}, which is {percent:.4g} % of the continuous rating. "
                        f"It must be from 10 to {MAX_LIMIT_PERCENT:g} %. Check its unit."
                    )
                first, where = row_ratings.setdefault((*target[:2], rating), (percent, record["where"]))
                if first != percent:
                    raise InputError(f"{target} has another {rating} rating in {where}. Keep one.")

    def convert_to_percent(target: Target, name: str, value: float) -> float:
        if name.endswith("_percent"):
            return value * 100 if value < 10 else value  # A cell such as 125 % is parsed as 1.25.
        if target.row is None:
            raise InputError(f"{name} is for one {target.element}. Name it, or give a percentage.")
        # The rating of a transformer refers to its high-voltage end, and that of a line to its from_bus.
        rated = (rated_mva if name.endswith("_mva") else rated_ka)[target.element]
        if math.isinf(continuous := rated[net[target.element].index.get_loc(target.row), 0]):
            raise InputError(f"{target} has no continuous rating in the grid. Set that first.")
        return float(value / continuous * (0.1 if name.endswith("_a") else 100))

    table = read_element_table(source, RATING_TABLE_COLUMNS, "ratings")
    parse_target_rows(table, net, get_warning_list(), parse_row, rows_may_repeat=False)
    if len(table) and not row_ratings:
        raise InputError("The ratings table holds no rating. Add a column such as emergency_mva.")
    for (kind, row, rating), (percent, _) in sorted(
        row_ratings.items(), key=lambda item: item[0][1] is not None
    ):
        for name in BRANCH_ENDS.keys() & KIND_TABLES.get(kind, (kind,)) if row is None else (kind,):
            is_selected = net[name].index.isin(elements.select_kind(kind, name) if row is None else [row])
            column = RATING_COLUMNS[rating]
            net[name][column] = np.where(is_selected, percent, get_float_column(net[name], column))
    if keys := [f"{kind}:{row}" for (kind, row, _), (percent, _) in row_ratings.items() if percent < 99.5]:
        get_read_context().add_warning(
            "emergency_rating_below_normal",
            f"{len(keys):,} ratings of the table, first that of {keys[0].removesuffix(':None')}, are "
            "below the continuous rating. The normal limit applies where it is higher.",
        )
