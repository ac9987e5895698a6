"""The failure rows that describe a renewed asset, an asset with a spare, and a new element."""

import math
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from gridrel.errors import InputError, Problem
from gridrel.grid.candidate import Candidate
from gridrel.grid.network.topology import Component, get_float_column
from gridrel.grid.outages.coverage import resolve_component_data
from gridrel.grid.outages.defaults import get_built_in_data
from gridrel.grid.outages.rows import (
    PASSIVE_RATES,
    TEMPORARY_RATES,
    ElementIndex,
    FailureData,
    convert_probability_to_rate,
)
from gridrel.grid.outages.table import FailureRow, merge_failure_data

_RATES = ("failure_rate_per_year", "failure_rate_per_km_year", *PASSIVE_RATES, *TEMPORARY_RATES)


class AssetData:
    """The failure data of a net's elements, as `rows` and the built-in data give them."""

    def __init__(self, elements: ElementIndex, rows: Sequence[FailureRow]) -> None:
        self._elements, self._rows = elements, list(rows)
        self._resolve_table = cache(self._resolve_table_uncached)

    def get_circuits(self, table: str, row: int, *, by_class: bool = False) -> list[FailureData]:
        """Return the data of each circuit. With `by_class`, the rows for single elements are ignored."""
        return self._resolve_table(table, by_class)[row]

    def apply_changes(self, changes: Sequence[Candidate]) -> Iterator[FailureRow]:
        """Yield the failure rows of one element after `changes`, which are its renewals and spares."""
        table, row = changes[0].element, changes[0].row
        assert row is not None
        circuits = self.get_circuits(table, row)
        for circuit, data in enumerate(circuits, 1):
            for change in sorted(changes, key=lambda candidate: candidate.kind):
                data = self.apply_change(change, data)
            yield FailureRow(table, row, data, None, changes[0].location, circuit * (len(circuits) > 1))

    def apply_change(self, change: Candidate, data: FailureData) -> FailureData:
        """Return `data` after the renewal or spare `change`."""
        assert change.row is not None
        if change.kind == "renewal" and not math.isnan(change.failure_rate_factor):
            data = _scale_rates(data, change.failure_rate_factor)
        elif change.kind == "renewal" and data.weibull_shape > 0:
            data = data._replace(age_years=0.0)
        elif change.kind == "renewal":
            class_data = self.get_circuits(change.element, change.row, by_class=True)[0]
            data = (
                merge_failure_data(data, class_data._replace(age_years=0.0)) if class_data.measure else data
            )
        return data if math.isnan(change.repair_hours) else _limit_repair_time(data, change)

    def calculate_rate(self, candidate: Candidate, data: FailureData) -> float:
        """Return the sum of the constant rates in `data`, or its probability, for the candidate's element."""
        length_km = (
            self._elements.net["line"].at[candidate.row, "length_km"] if candidate.element == "line" else 0
        )
        values = data.to_dict()
        return sum(
            float(values[name] * (length_km if "_km" in name else 1))
            for name in values.keys() & {*_RATES, "probability"}
        )

    def _resolve_table_uncached(self, table: str, by_class: bool) -> dict[int, list[FailureData]]:
        rows = self._elements.net[table]
        counts = get_float_column(rows, "parallel", 1).clip(1).astype(int).tolist()
        components = [
            Component(table, row, circuit + 1, ())
            for row, count in zip(rows.index.tolist(), counts, strict=True)
            for circuit in range(count)
        ]
        failure_rows = [row for row in self._rows if row.row is None or not by_class]
        values = resolve_component_data(self._elements, components, failure_rows).tolist()
        built_in = np.repeat(np.column_stack(get_built_in_data(self._elements.net, table)), counts, axis=0)
        circuits: dict[int, list[FailureData]] = {}
        for component, cells, (rate, hours) in zip(components, values, built_in.tolist(), strict=True):
            data = FailureData(*cells)
            if not data.measure and not by_class:
                data = data._replace(failure_rate_per_year=rate, repair_hours=hours)
            circuits.setdefault(component.row, []).append(data)
        return circuits


def _scale_rates(data: FailureData, factor: float) -> FailureData:
    """Return `data` with every failure rate, permanent or temporary, multiplied by `factor`."""
    values = {name: getattr(data, name) * factor for name in _RATES} | {"gamma_rate": math.nan}
    odds_factor = 1 - data.probability + data.probability * factor
    values["probability"] = data.probability * factor / odds_factor if odds_factor else 0.0
    if data.weibull_shape > 0 and factor > 0:
        values["weibull_scale_years"] = data.weibull_scale_years * factor ** (-1 / data.weibull_shape)
    elif data.weibull_shape > 0:
        values |= {"weibull_shape": math.nan, "weibull_scale_years": math.nan, "failure_rate_per_year": 0.0}
    return data._replace(**values)


def _limit_repair_time(data: FailureData, change: Candidate) -> FailureData:
    """Return `data` with a repair time of at most `change.repair_hours`, at the same failure rate."""
    if data.probability > 0:
        rate = float(convert_probability_to_rate(data.probability, data.repair_hours, None))
        if math.isnan(rate):
            message = (
                f"{change.element_key} has a probability but no repair time, so a spare cannot shorten it. "
                "Give it a failure rate and repair_hours in the failure table."
            )
            raise InputError(Problem(message, change.location))
        data = data._replace(probability=math.nan, failure_rate_per_year=rate)
    return data._replace(repair_hours=min(data.repair_hours, change.repair_hours))
