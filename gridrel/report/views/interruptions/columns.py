"""The columns that several tables of an interruption study share."""

from collections.abc import Iterable

import pandas as pd

from gridrel.grid.interruptions.result import InterruptionStudy
from gridrel.report import digits
from gridrel.report.views.tables import Column, build_number_column, build_text_column

# The label and description of each metric, by key.
METRICS = {
    "saifi": ("SAIFI", "System average interruption frequency index: interruptions per customer and year"),
    "saidi": ("SAIDI h", "System average interruption duration index: hours off per customer and year"),
    "caidi": ("CAIDI h", "Customer average interruption duration index: hours per interruption"),
    "maifi": ("MAIFI", "Momentary average interruption frequency index: openings per customer and year"),
    "maifi_e": ("MAIFI_E", "Momentary average interruption event frequency index: per customer and year"),
    "interruptions_per_year": ("Interruptions a year", "Sustained interruptions"),
    "outage_hours_per_year": ("Hours off a year", "In sustained interruptions"),
    "mean_duration_hours": ("Hours each", "The mean duration of an interruption"),
    "duration_hours": ("Hours each", ""),
    "momentary_per_year": ("Momentary a year", "Momentary interruptions"),
    "energy_not_supplied_mwh": ("MWh lost a year", "Energy not supplied"),
    "cost_per_year": ("Cost a year", "In the currency of the damage functions"),
}
_OMITTED_IF_ZERO = ("maifi", "maifi_e", "momentary_per_year")


def build_metric_columns(rows: pd.DataFrame) -> list[Column]:
    """Build a column for each key of `METRICS` in `rows`, in the order of `rows`."""
    keys = [key for key in rows if key in METRICS and (key not in _OMITTED_IF_ZERO or rows[key].any())]
    if {"maifi", "maifi_e"} <= {*keys} and rows["maifi"].equals(rows["maifi_e"]):
        keys.remove("maifi")
    return [
        build_number_column(key, METRICS[key][0], rows[key], digits.format_quantity, METRICS[key][1])
        for key in keys
    ]


def build_count_column(key: str, label: str, values: Iterable[float]) -> Column:
    return build_number_column(key, label, values, format_weighted_count)


def format_weighted_count(value: float) -> str:
    """Format a count. Customer counts may be weights, which need not be integers."""
    return f"{value:,.0f}" if value == round(value) else digits.format_compact(value, 6)


def build_title_column(study: InterruptionStudy, key: str, label: str, names: Iterable[str]) -> Column:
    return build_text_column(key, label, [study.titles.format_title(name) if name else "" for name in names])


def format_load_keys(loads: pd.DataFrame) -> list[str]:
    return [f"{table}:{row}" for table, row in zip(loads["element"], loads["load"], strict=True)]


def format_load_titles(loads: pd.DataFrame) -> list[str]:
    return [name or key for name, key in zip(loads["name"], format_load_keys(loads), strict=True)]


def format_duration(hours: float) -> str:
    """Format `hours` as, for example, "2 s", "5 min" or "1.5 h"."""
    if hours == 0 or hours >= 1:
        return f"{digits.format_compact(hours)} h"
    return (
        f"{digits.format_compact(hours * 60, 3)} min"
        if hours * 60 > 0.9995
        else f"{digits.format_compact(hours * 3600, 3)} s"
    )
