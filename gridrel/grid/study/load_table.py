"""The load-point table, and the system indices aggregated from it."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gridrel._core.arrays import FloatArray
from gridrel._core.estimates import calculate_rank_bounds
from gridrel._core.text import format_name_list
from gridrel._core.units import HOURS_PER_YEAR
from gridrel.errors import Problem, raise_problems
from gridrel.grid.network.loads import LoadKey, get_load_key, read_load_column
from gridrel.grid.network.supply import NORMALLY_UNSUPPLIED
from gridrel.grid.network.topology import Load, Net
from gridrel.grid.study.methods.base import NO_ACCEPTED_PATH, OK, OUTSIDE_LIMITS, WIDE_BOUNDS
from gridrel.grid.study.run import Analysis

_CUSTOMER_COLUMNS = ["interruptions_per_year", "outage_hours_per_year"]
_MAX_CUSTOMER_INDEX_DIFFERENCE = 0.05


def find_load_indices(loads: Sequence[Load], requested: Iterable[LoadKey]) -> list[int]:
    """Return the unique indices of the `requested` loads, given as 3, "3", "load:3" or "motor:0"."""
    keys = [str(get_load_key(load)) for load in loads]
    index_by_key = {key: index for index, key in enumerate(keys)}
    requested_keys = (
        requested if isinstance(requested, Iterable) and not isinstance(requested, str) else [requested]
    )
    names = dict.fromkeys(str(key).strip().removeprefix("load:") for key in requested_keys)
    raise_problems(
        f"There is no load {name!r} among those in service and studied: "
        f"{format_name_list(keys, 8) or 'none'}."
        for name in names
        if name not in index_by_key
    )
    return [index_by_key[name] for name in names]


def read_customer_counts(net: Net, loads: Sequence[Load]) -> FloatArray | None:
    """Return the customer count of each load, or None if no load has one."""
    customers = read_load_column(net, loads, "customers")
    if np.isnan(customers).all():
        return None
    raise_problems(
        Problem(
            f"customers must be a number of at least 0, for every load or for none; got {count:g}.",
            f"{load.element} {load.row}",
        )
        for load, count in zip(loads, customers.tolist(), strict=True)
        if not 0 <= count < np.inf
    )
    return customers


def build_load_table(analysis: Analysis) -> pd.DataFrame:
    """Return one row per studied load, with its unreliability, bounds, status and annual indices."""
    grid, assessment, cut_sets = analysis.grid, analysis.assessment, analysis.cut_sets
    net, settings, loads = grid.net, grid.settings, grid.loads
    value, lower, upper = assessment.loads
    is_wide = assessment.find_wide_bounds(settings.tolerance)
    status, cause = np.where(is_wide, WIDE_BOUNDS, OK).astype(object), np.full(len(loads), "", object)
    for name, rejected in (
        (NO_ACCEPTED_PATH, assessment.unsupplied),
        (OUTSIDE_LIMITS, assessment.outside_limits),
    ):
        for index, explanation in rejected.items():
            status[index], cause[index] = name, explanation.cause
    for index in np.flatnonzero(~grid.is_served).tolist():
        status[index] = NORMALLY_UNSUPPLIED
        cause[index] = "its bus is out of service" if loads[index].bus < 0 else "no source is connected to it"
    counts = cut_sets.counts[:, 1 : analysis.displayed_order + 1].tolist()
    hours, interruptions = value * assessment.hours_per_year, assessment.interruptions_per_year
    if interruptions is None:
        interruptions = np.full(len(loads), np.nan)
    table = pd.DataFrame(
        {
            "load": [load.row for load in loads],
            "element": [load.element for load in loads],
            "name": [load.label for load in loads],
            "bus": read_load_column(net, loads, "bus").astype(np.int64),
            "p_mw": [load.p_mw for load in loads],
            "weight": grid.weights,
            "unreliability": value,
            "lower": lower,
            "upper": upper,
            "rare_event": cut_sets.sums.sum(axis=1).clip(max=1.0),
            "cut_sets_by_order": [
                row[:complete_order]
                for row, complete_order in zip(counts, cut_sets.complete_order, strict=True)
            ],
            "status": status,
            "cause": cause,
            "outage_hours_per_year": hours,
            "energy_not_supplied_mwh": assessment.energy_not_supplied_mwh * grid.is_served,
            "interruptions_per_year": interruptions,
            "mean_duration_hours": _divide_arrays(hours, interruptions),
        },
        index=[get_load_key(load) for load in loads],
    )
    table["bus_name"] = [grid.naming.get_bus_name(bus) for bus in table["bus"].tolist()]
    if not assessment.is_proven:
        table["rank_best"], table["rank_worst"] = calculate_rank_bounds(
            np.where(grid.is_served, lower, np.nan), upper
        )
    if assessment.interruption_bounds is not None:
        sides = ["interruptions_per_year_lower", "interruptions_per_year_upper"]
        table[sides] = np.transpose(assessment.interruption_bounds)
    if assessment.unchecked is not None:
        is_rejected = np.isin(status, (NO_ACCEPTED_PATH, OUTSIDE_LIMITS))
        for side, values in zip(("", "_lower", "_upper"), assessment.unchecked, strict=True):
            table[f"unreliability_unchecked{side}"] = np.nan
            table.loc[is_rejected, f"unreliability_unchecked{side}"] = values
    if settings.value_of_lost_load_per_mwh is not None:
        table["cost_per_year"] = table["energy_not_supplied_mwh"] * settings.value_of_lost_load_per_mwh
    if (customers := read_customer_counts(net, loads)) is not None:
        table["customers"] = customers
    return table


def calculate_system_metrics(loads: pd.DataFrame, analysis: Analysis) -> dict[str, Any]:
    """Return the system indices, excluding loads that are normally unsupplied."""
    assessment = analysis.assessment
    customer_metrics = _calculate_customer_metrics(loads, analysis) if "customers" in loads else {}
    loads = loads[loads["status"] != NORMALLY_UNSUPPLIED]
    value, lower, upper = map(float, assessment.system)
    metrics: dict[str, Any] = {
        "unreliability": value,
        "reliability": 1 - value,
        "lower": lower,
        "upper": upper,
        "demand_mw": float(loads["p_mw"].clip(lower=0).sum()),
        "outage_hours_per_year": _calculate_weighted_mean(loads["outage_hours_per_year"], loads["weight"]),
        "energy_not_supplied_mwh": float(loads["energy_not_supplied_mwh"].sum(skipna=False)),
    }
    accepted_loads = loads[loads["status"] != NO_ACCEPTED_PATH]
    if len(accepted_loads) < len(loads):
        metrics["loads_without_accepted_path"] = len(loads) - len(accepted_loads)
        metrics["unreliability_of_other_loads"] = _calculate_weighted_mean(
            accepted_loads["unreliability"], accepted_loads["weight"]
        )
    if assessment.outside_limits:
        metrics["loads_outside_limits"] = len(assessment.outside_limits)
    if "cost_per_year" in loads:
        metrics["cost_per_year"] = float(loads["cost_per_year"].sum(skipna=False))
    return metrics | customer_metrics | assessment.additional_system_metrics


def _calculate_customer_metrics(loads: pd.DataFrame, analysis: Analysis) -> dict[str, float]:
    """Return the customer indices of the interruption study, or NaN unless `loads` agrees with them."""
    switching, hours = analysis.grid.switching, analysis.assessment.hours_per_year
    saifi = saidi = np.nan
    if switching and switching.customer_metrics is not None:
        customers = loads["customers"] * analysis.grid.is_served
        period_years = hours / HOURS_PER_YEAR if analysis.options.per_series else 1.0
        expected, actual = (
            [_calculate_weighted_mean(table[key], customers) for key in _CUSTOMER_COLUMNS]
            for table in (
                pd.DataFrame(switching.customer_metrics * period_years, loads.index, _CUSTOMER_COLUMNS),
                loads,
            )
        )
        if np.allclose(actual, expected, rtol=_MAX_CUSTOMER_INDEX_DIFFERENCE, atol=0):
            saifi, saidi = expected
            hours = period_years * HOURS_PER_YEAR
    caidi = float(_divide_arrays(np.array(saidi), np.array(saifi)))
    return {"saifi": saifi, "saidi": saidi, "caidi": caidi, "asai": 1 - saidi / hours}


def _calculate_weighted_mean(values: pd.Series, weights: pd.Series) -> float:
    has_weight = weights > 0
    return float(np.average(values[has_weight], weights=weights[has_weight])) if has_weight.any() else np.nan


def _divide_arrays(numerator: FloatArray, denominator: FloatArray) -> FloatArray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(numerator / denominator)
