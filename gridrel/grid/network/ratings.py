"""Voltage limits and branch ratings, against which a load flow is checked."""

import copy
from collections.abc import Iterator

import numpy as np
import pandas as pd

from gridrel._core.arrays import BoolArray, FloatArray
from gridrel._core.options import format_option
from gridrel._core.text import format_name_list
from gridrel.errors import CodedWarning, Problem, raise_problems
from gridrel.grid.network.topology import (
    BRANCH_ENDS,
    SWITCHED_TABLES,
    Net,
    Topology,
    format_element_keys,
    get_bool_column,
    get_float_column,
    get_in_service_rows,
)

# By rating: the column with a branch's loading limit, in percent of its continuous rating. The first two are
# pandapower's. The emergency rating holds until repair, and the short-term one until corrective action.
RATING_COLUMNS = {
    "normal": "max_loading_percent",
    "emergency": "max_loading_percent_nminus1",
    "short-term": "max_loading_percent_short_term",
}
RATINGS = tuple(RATING_COLUMNS)
# A higher limit in an input is a placeholder, or is in another unit.
MAX_LIMIT_PERCENT = 500.0
_DEFAULT_LIMIT_PERCENT = 100.0
# IEC 60038: the highest voltages for equipment from 300 kV up.
_EQUIPMENT_KV = np.array([300.0, 362.0, 420.0, 550.0, 800.0, 1200.0, np.inf])
# What pandapower writes to the other buses once one bus is given a limit.
_FILL_VALUES = {"min_vm_pu": 0.0, "max_vm_pu": 2.0}
# What converters write where the source gave no rating. No transformer is as large as the first.
_PLACEHOLDER_MVA, _PLACEHOLDER_KA, _PLACEHOLDER_TRAFO_MVA = 9900.0, 9999.0, 99.999
_WINDINGS = ("hv", "mv", "lv")


def get_standard_voltage_limits(vn_kv: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the lowest and highest voltage in per unit that the standards allow at `vn_kv`.

    Below 110 kV that is 10 % either way (IEC 60038, EN 50160). From there it is the range for Continental
    Europe in Annex II of Regulation (EU) 2017/1485, in which a 380 kV grid has a base of 400 kV. Above
    300 kV the upper limit extends to the highest voltage for equipment.
    """
    equipment_kv = _EQUIPMENT_KV[np.searchsorted(_EQUIPMENT_KV[:-1], vn_kv)]
    with np.errstate(divide="ignore", invalid="ignore"):
        low = np.where((vn_kv >= 380) & (vn_kv < 400), 360 / vn_kv, 0.9)
        high = np.select([vn_kv >= 300, vn_kv >= 110], [(equipment_kv / vn_kv).clip(1.05, 1.118), 1.118], 1.1)
    return low, high


def get_explicit_voltage_limits(buses: pd.DataFrame) -> FloatArray:
    """Return `min_vm_pu` and `max_vm_pu` of `buses` as two rows, with NaN where none is given."""
    limits = np.array([get_float_column(buses, column) for column in _FILL_VALUES])
    is_fill_value = limits == np.array(list(_FILL_VALUES.values()))[:, None]
    has_other_values = (~is_fill_value & ~np.isnan(limits)).any(axis=1, keepdims=True)
    return np.where(is_fill_value & has_other_values, np.nan, limits)


def get_voltage_limits(net: Net, topology: Topology, band: float | None) -> tuple[FloatArray, FloatArray]:
    """Return the voltage limits by bus position: 1 ± `band`, else the bus's columns, else the standard
    limits.
    """
    buses = net["bus"].loc[topology.bus_ids]
    if band is not None:
        return np.full(len(buses), 1 - band), np.full(len(buses), 1 + band)
    explicit_limits = get_explicit_voltage_limits(buses)
    low, high = np.where(
        np.isnan(explicit_limits),
        get_standard_voltage_limits(get_float_column(buses, "vn_kv")),
        explicit_limits,
    )
    raise_problems(
        Problem(
            f"min_vm_pu is above max_vm_pu. Correct them, or give {format_option('voltage_band')}.",
            f"bus {bus}",
        )
        for bus in topology.bus_ids[low > high]
    )
    return low, high


def check_nominal_voltages(net: Net) -> None:
    """Raise `InputError` for each bus in service whose `vn_kv` is not positive and finite."""
    buses = get_in_service_rows(net, "bus")
    remedy = f"Set it, or use {format_option('check', 'none')}."
    raise_problems(
        Problem(f"its vn_kv is {kv:g}, so no load flow is possible. {remedy}", f"bus {bus}")
        for bus, kv in zip(buses.index, get_float_column(buses, "vn_kv").tolist(), strict=True)
        if not 0 < kv < np.inf
    )


def is_power_rating(net: Net, table: str) -> BoolArray:
    """Return, by row of a branch table, whether the rating is an apparent power and not a current."""
    rows = net[table]
    options = net.get("user_pf_options") or {}
    is_power = table in ("trafo", "trafo3w") and options.get("trafo_loading") == "power"
    if "rating_unit" not in rows:
        return np.full(len(rows), is_power)
    units = rows["rating_unit"].astype("string").fillna("").str.strip().str.lower()
    raise_problems(
        Problem(f"its rating_unit is {unit!r}. It must be 'mva', 'ka' or blank.", f"{table} {index}")
        for index, unit in units[~units.isin(("mva", "ka", ""))].items()
    )
    return np.where(units == "", is_power, units == "mva")


def get_rated_currents_ka(net: Net, table: str) -> FloatArray:
    """Return the rating of one circuit, by row of a branch table and by end. It is infinite if there is none.

    A rating in MVA is given as the current that carries it at the nominal voltage of that end's bus.
    """
    rows, bus_kv = net[table], get_end_voltages_kv(net, table)
    is_power = is_power_rating(net, table)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        if table == "line":
            i_ka = get_float_column(rows, "max_i_ka")
            mva = i_ka * np.sqrt(3) * bus_kv[:, 0]
            i_ka = np.where(_is_placeholder(mva, _PLACEHOLDER_MVA) | (i_ka >= _PLACEHOLDER_KA), np.inf, i_ka)
            currents = (i_ka * get_float_column(rows, "df", 1.0))[:, None] * np.where(
                is_power, bus_kv[:, :1] / bus_kv, 1
            )
        elif table == "trafo":
            winding_kv = np.column_stack([get_float_column(rows, f"vn_{side}_kv") for side in ("hv", "lv")])
            currents = _convert_mva_to_ka(
                get_float_column(rows, "sn_mva")[:, None], np.where(is_power, bus_kv, winding_kv)
            )
            currents *= get_float_column(rows, "df", 1.0)[:, None]
        elif table == "trafo3w":
            winding_kv = np.column_stack([get_float_column(rows, f"vn_{side}_kv") for side in _WINDINGS])
            mva = np.column_stack([get_float_column(rows, f"sn_{side}_mva") for side in _WINDINGS])
            currents = _convert_mva_to_ka(mva, np.where(is_power, bus_kv, winding_kv))
        elif table == "impedance":
            currents = _convert_mva_to_ka(
                np.where(_has_rating(rows), get_float_column(rows, "sn_mva"), np.inf)[:, None], bus_kv
            )
        elif table == "switch":  # A load flow gives no current for a switch without impedance.
            i_ka = np.where(get_float_column(rows, "z_ohm", 0.0) > 0, get_float_column(rows, "in_ka"), np.inf)
            currents = np.column_stack((i_ka, i_ka))
        else:
            currents = np.full((len(rows), 2), np.inf)
    return np.where(currents > 0, currents, np.inf)


def get_end_voltages_kv(net: Net, table: str) -> FloatArray:
    """Return the nominal voltage of the bus at each end, by row of a branch table."""
    buses = net[table][list(BRANCH_ENDS[table])].to_numpy(np.int64)
    return np.append(get_float_column(net["bus"], "vn_kv"), np.nan)[
        net["bus"].index.get_indexer(buses.ravel())
    ].reshape(buses.shape)


def get_loading_limits_percent(
    rows: pd.DataFrame, limit_percent: float | None, rating: str = "normal"
) -> FloatArray:
    """Return the loading limit by row: `limit_percent`, else the row's own limit for `rating`.

    The normal limit defaults to 100. A limit that is blank, or below that of the previous rating in
    `RATINGS`, is replaced by that one.
    """
    if limit_percent is not None:
        return np.full(len(rows), float(limit_percent))
    normal, *others = (get_float_column(rows, column) for column in RATING_COLUMNS.values())
    normal = np.where(normal > 0, normal, _DEFAULT_LIMIT_PERCENT)
    return np.asarray(np.fmax.reduce([normal, *others[: RATINGS.index(rating)]]))


def find_raised_limits(rows: pd.DataFrame, rating: str) -> BoolArray:
    """Return, by row of a branch table, whether the limit for `rating` is above the normal limit."""
    return get_loading_limits_percent(rows, None, rating) > get_loading_limits_percent(rows, None)


def select_rating(net: Net, rating: str) -> Net:
    """Return a shallow copy of `net` whose `max_loading_percent` is the limit for `rating`.

    Return `net` itself if no limit differs. The `in_ka` of a branch's switch applies under every rating.
    """
    selected = net
    for table in BRANCH_ENDS:
        rows = net[table]
        if (is_raised := find_raised_limits(rows, rating)).any():
            selected = copy.copy(selected)
            selected[table] = rows.assign(
                max_loading_percent=np.where(
                    is_raised,
                    get_loading_limits_percent(rows, None, rating),
                    get_float_column(rows, "max_loading_percent"),
                )
            )
    return selected


def get_switch_ratings_ka(net: Net, table: str) -> FloatArray:
    """Return the minimum `in_ka` of the closed switches, or infinity, by row of a branch table and by end."""
    rows, currents = net[table], np.full((len(net[table]), len(BRANCH_ENDS[table])), np.inf)
    switches = net["switch"][
        (get_float_column(net["switch"], "in_ka") > 0) & get_bool_column(net["switch"], "closed", True)
    ]
    switches = switches[(switches["et"].map(SWITCHED_TABLES) == table) & switches["element"].isin(rows.index)]
    if len(switches):
        row_indices, i_ka = rows.index.get_indexer(switches["element"]), get_float_column(switches, "in_ka")
        switch, end = np.nonzero(
            rows[list(BRANCH_ENDS[table])].to_numpy()[row_indices] == switches[["bus"]].to_numpy()
        )
        np.minimum.at(currents, (row_indices[switch], end), i_ka[switch])
    return currents


def get_permitted_currents_ka(net: Net, table: str, limit_percent: float | None) -> FloatArray:
    """Return the current limit of one circuit, including its fraction of the switch rating, by row and by
    end.
    """
    rows = net[table]
    branch_limits = (
        get_rated_currents_ka(net, table) * get_loading_limits_percent(rows, limit_percent)[:, None]
    )
    switch_ratings = get_switch_ratings_ka(net, table) / get_float_column(rows, "parallel", 1.0)[:, None]
    return np.asarray(
        np.minimum(branch_limits, switch_ratings * (limit_percent or _DEFAULT_LIMIT_PERCENT)) / 100
    )


def find_power_limits(net: Net, table: str, limit_percent: float | None) -> BoolArray:
    """Return, by row of a branch table and by end, whether the binding limit is an apparent power.

    It is not where the end's switch, which is rated in kA, has the lower limit at nominal voltage.
    """
    is_power = is_power_rating(net, table)[:, None].repeat(len(BRANCH_ENDS[table]), axis=1)
    if is_power.any():
        branch_limits_ka = (
            get_rated_currents_ka(net, table)
            * get_loading_limits_percent(net[table], limit_percent)[:, None]
            / 100
        )
        is_power &= np.isfinite(branch_limits_ka) & (
            branch_limits_ka <= get_permitted_currents_ka(net, table, limit_percent)
        )
    return is_power


def find_unrated_branches(net: Net, topology: Topology) -> list[str]:
    """Return the keys of the branches in service, except switches, whose loading cannot be checked."""
    tables, names = {component.element for component in topology.components} - {"switch"}, []
    for table in (table for table in BRANCH_ENDS if table in tables):
        rows = get_in_service_rows(net, table)
        unrated = net[table].index[np.isinf(get_permitted_currents_ka(net, table, None)).all(axis=1)]
        names += format_element_keys(table, rows[rows.index.isin(unrated)])
    return names


def warn_unchecked_ratings(net: Net, unrated: list[str]) -> Iterator[CodedWarning]:
    """Yield warnings for the `unrated` branches and for switch ratings that cannot be checked."""
    if unrated:
        subject = "1 branch has" if len(unrated) == 1 else f"{len(unrated):,} branches have"
        message = f"{subject} no rating, or a placeholder for one, and could not be checked for overload."
        if any(name.startswith("impedance:") for name in unrated):
            message += " An impedance's sn_mva counts as its rating once it has a max_loading_percent."
        yield CodedWarning("unrated_branches", message, unrated)
    couplers = get_in_service_rows(net, "switch")
    couplers = couplers[
        (get_float_column(couplers, "in_ka") > 0) & ~(get_float_column(couplers, "z_ohm") > 0)
    ]
    if names := format_element_keys("switch", couplers):
        yield CodedWarning(
            "switch_rating_unchecked",
            f"The in_ka of {format_name_list(names)} is not checked: "
            "a load flow gives no current for a switch "
            "between two buses that has no impedance. Give it a small z_ohm.",
            names,
        )


def warn_shared_switches(net: Net) -> Iterator[CodedWarning]:
    """Yield a warning if parallel circuits share a rated switch, which affects single-circuit outages."""
    names = []
    for table in ("line", "trafo"):
        rows = net[table]
        is_limited = (get_switch_ratings_ka(net, table) < np.inf).any(axis=1) & get_bool_column(
            rows, "in_service", True
        )
        names += format_element_keys(table, rows[is_limited & (get_float_column(rows, "parallel", 1.0) > 1)])
    if names:
        yield CodedWarning(
            "switch_rating_shared",
            f"The parallel circuits of {format_name_list(names)} share a switch. "
            "Each is held to an equal part of its "
            "in_ka, even while another is out. Give each circuit a row and a switch of its own.",
            names,
        )


def _has_rating(impedances: pd.DataFrame) -> BoolArray:
    """Return, by row, whether `sn_mva` is a rating. In a hand-built net it is only the per-unit base."""
    is_declared = impedances.reindex(columns=["file_kind", "rating_unit"]).astype("string").fillna("") != ""
    has_limit = [get_float_column(impedances, column) > 0 for column in RATING_COLUMNS.values()]
    return np.asarray(is_declared.to_numpy(bool).any(axis=1) | np.any(has_limit, axis=0))


def _convert_mva_to_ka(mva: FloatArray, kv: FloatArray) -> FloatArray:
    """Return the current of `mva` at `kv`, or infinity where `mva` is a placeholder."""
    is_placeholder = (mva > _PLACEHOLDER_MVA - 1) | _is_placeholder(mva, _PLACEHOLDER_TRAFO_MVA)
    return np.where(is_placeholder, np.inf, mva / (np.sqrt(3) * kv))


def _is_placeholder(values: FloatArray, placeholder: float) -> BoolArray:
    return np.isclose(values, placeholder, rtol=1e-6, atol=0)
