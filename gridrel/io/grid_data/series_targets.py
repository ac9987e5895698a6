"""The target of each column of a series table: an element, the loads of an area or zone, or all loads."""

import re
from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from gridrel._core.text import format_name_list
from gridrel.errors import InputError, Problem, raise_problems
from gridrel.grid.network.time_series import Series
from gridrel.grid.network.topology import LOAD_TABLES, SOURCE_TABLES, Net, build_topology
from gridrel.grid.outages.rows import ElementIndex, normalize_name
from gridrel.io.read_context import get_read_context
from gridrel.io.tables import units
from gridrel.io.tables.header import normalize_heading
from gridrel.io.tables.series import SeriesTable
from gridrel.io.tables.units import Unit

SERIES_TABLES = (*LOAD_TABLES, *SOURCE_TABLES)
TOTAL_DEMAND = "total demand"

_GROUP_COLUMNS = ("area", "zone")
_TOTAL_HEADINGS = (TOTAL_DEMAND, "total load", "system demand", "system load", "demand", "load", "total")
_TOTAL_KEYS = frozenset(map(normalize_heading, _TOTAL_HEADINGS))
_ELEMENT_KEY = re.compile(r"([a-z_]+)\s*[:_ ]\s*(\d{1,18})", re.IGNORECASE)
_GROUP_KEY = re.compile(r"(area|zone)\s*[:_ ]?\s*(.+)", re.IGNORECASE)
_MEGAWATT = Unit(1.0, units.POWER)


def is_demand_key(key: str) -> bool:
    return key.partition(":")[0] not in SOURCE_TABLES


def get_load_demands(net: Net) -> dict[str, float]:
    """Return the demand in MW of each load in service, after `scaling`, by its key."""
    return {f"{load.element}:{load.row}": load.p_mw for load in build_topology(net).loads}


class SeriesTargets:
    """Resolves headings to keys such as "load:0", "area:1" and `TOTAL_DEMAND`."""

    def __init__(self, net: Net) -> None:
        self._net, self._elements = net, ElementIndex(net)

    @cached_property
    def _demands(self) -> dict[str, float]:
        return get_load_demands(self._net)

    @cached_property
    def _groups(self) -> dict[str, list[str]]:
        """The loads in service of each group. A load's own area or zone overrides that of its bus."""
        groups = defaultdict[str, list[str]](list, {TOTAL_DEMAND: list(self._demands)})
        for column in _GROUP_COLUMNS:
            bus_labels = dict(self._net["bus"].get(column, {}).items())
            for table in LOAD_TABLES:
                load_labels = dict(self._net[table].get(column, {}).items())
                for index, bus in self._net[table]["bus"].items():
                    label = normalize_name(load_labels.get(index)) or normalize_name(bus_labels.get(bus))
                    if label and f"{table}:{index}" in self._demands:
                        groups[f"{column}:{label.casefold()}"].append(f"{table}:{index}")
        return dict(groups)

    @cached_property
    def _keys_by_folded_name(self) -> dict[str, list[str]]:
        keys = defaultdict(list)
        for table in SERIES_TABLES:
            for index, name in self._elements.get_names(table).items():
                keys[name.casefold()].append(f"{table}:{index}")
        return dict(keys)

    def list_headings(self) -> tuple[str, ...]:
        """List the headings by which the header row is recognized."""
        keys = [key for keys in self._keys_by_folded_name.values() for key in keys]
        labels = [label for key in self._groups if not (label := key.partition(":")[2]).isdecimal()]
        mapped = [heading for _, heading in get_read_context().columns]
        headings = (*keys, *self._keys_by_folded_name, *self._groups, *labels, *_TOTAL_HEADINGS, *mapped)
        return tuple(filter(normalize_heading, headings))

    def _match_heading(self, heading: str) -> tuple[list[str], Unit | None]:
        """Return the keys that `heading` could mean, and the unit that it states."""
        if keys := self.find_keys(heading):
            return keys, None
        for suffix in reversed(units.split_unit_suffixes(heading)):
            is_unit = suffix.is_bracketed or len(suffix.text) > 1 or suffix.text in "W%"
            if is_unit and (keys := self.find_keys(suffix.stem)):
                return keys, suffix.unit
        return [], None

    def find_keys(self, heading: str) -> list[str]:
        if not (name := normalize_name(heading)):
            return []
        match = _ELEMENT_KEY.fullmatch(name)
        table, index = (match[1].lower(), int(match[2])) if match else ("", 0)
        by_key = (
            [f"{table}:{index}"]
            if table in SERIES_TABLES and index in self._elements.get_names(table)
            else []
        )
        by_name = [
            f"{table}:{row}" for table in SERIES_TABLES for row in self._elements.find_indices(table, name)
        ]
        keys = (by_key or by_name) if ":" in name else (by_name or by_key)
        return keys or self._keys_by_folded_name.get(name.casefold()) or self._find_groups(name.casefold())

    def _find_groups(self, name: str) -> list[str]:
        if (match := _GROUP_KEY.fullmatch(name)) and (key := f"{match[1]}:{match[2]}") in self._groups:
            return [key]
        keys = [key for column in _GROUP_COLUMNS if (key := f"{column}:{name}") in self._groups]
        if not keys and normalize_heading(name) in _TOTAL_KEYS:
            return [TOTAL_DEMAND]
        return keys[:1] if len(keys) == 2 and self._groups[keys[0]] == self._groups[keys[1]] else keys

    def resolve_headings(self, table: SeriesTable, location: str) -> tuple[list[str], list[Unit]]:
        """Return the key and the unit of each column. Raise `InputError` for all that have none."""
        keys: list[str] = []
        known_keys = set[str]()
        column_units, messages, context = [], [], get_read_context()
        mapping = {normalize_heading(pair[1]): pair for pair in context.columns if self.find_keys(pair[0])}
        for heading, unit_text in zip(table.headings, table.units, strict=True):
            if pair := mapping.get(normalize_heading(heading)):
                context.used_columns.add(pair)
                matches, unit = self.find_keys(pair[0]), next(units.iter_embedded_units(heading), None)
            else:
                matches, unit = self._match_heading(heading)
            if unit_text.strip("-"):
                row_unit = units.parse_unit(unit_text) or Unit()
                if unit not in (None, row_unit):
                    messages.append(f"the column {heading!r} has the unit {unit_text!r} too. Keep one unit.")
                unit = row_unit
            unit = unit or _MEGAWATT
            if len(matches) > 1:
                messages.append(
                    f"the column {heading!r} could be {format_name_list(matches)}. Head it with one of those."
                )
            elif not matches:
                messages.append(self._format_unknown_heading(heading))
            elif matches[0] in known_keys:
                messages.append(f"two columns are for {matches[0]}. Remove one.")
            elif unit.dimension not in (units.POWER, units.ENERGY):
                messages.append(f"the unit of the column {heading!r} is no power. Convert its values to MW.")
            elif unit.dimension == units.ENERGY and not table.time_cells:
                messages.append(f"the column {heading!r} is an energy, which needs a time column. Add one.")
            elif matches[0] not in self._groups and (groups := self._find_groups(heading.casefold())):
                message = (
                    f"{table.location}: the column {heading!r} is read as {matches[0]}, not as {groups[0]}."
                )
                context.add_warning("series_target_assumed", message)
            keys += matches[:1]
            known_keys.update(matches[:1])
            column_units.append(unit)
        if TOTAL_DEMAND in keys and len(keys) > 1 and not messages:
            heading = table.headings[keys.index(TOTAL_DEMAND)]
            if sum(map(is_demand_key, keys)) > 1 or not re.search("demand|load", heading, re.IGNORECASE):
                messages.append(
                    f"the column {heading!r} could be the sum of the other columns. If so, start its heading "
                    "with 'note'. If it is the demand of the whole grid, move it to a file of its own."
                )
        raise_problems(Problem(message, location) for message in messages)
        return keys, column_units

    def _format_unknown_heading(self, heading: str) -> str:
        suffix = next(iter(units.split_unit_suffixes(heading)), None)
        nearest = self._elements.suggest_name(SERIES_TABLES, suffix.stem if suffix else heading)
        groups = [key for key in self._groups if key != TOTAL_DEMAND]
        return (
            f"the column {heading!r} names no load, generating unit, area or zone."
            f"{nearest if '?' in nearest else ''} Head it with a name or a key, such as "
            f"{', '.join(['load:0', *groups[:1]])}{f', followed by ({suffix.text})' if suffix else ''}, "
            "or start its heading with 'note'. Storage needs no series."
        )

    def distribute_demand(self, series: Mapping[str, Series], location: str) -> dict[str, Series]:
        """Replace each group's series by series for its loads, in proportion to their demand in the grid.

        Loads that have a series of their own, or from a smaller group, keep it. The others share the rest.
        """
        distributed = {key: item for key, item in series.items() if key not in self._groups}
        for key in sorted(series.keys() - distributed.keys(), key=lambda key: (len(self._groups[key]), key)):
            remaining = {load: self._demands[load] for load in self._groups[key] if load not in distributed}
            if not remaining:
                message = f"The series of {key} is not used: each of its loads has another series."
                get_read_context().add_warning("series_unused", message)
                continue
            total = values = np.asarray(series[key].values, float)
            for load in self._groups[key]:
                if load not in remaining:
                    values = values - distributed[load].values * distributed[load].scale
            # The relative tolerance covers the rounding of series that are stored in single precision.
            if np.any((values < -1e-9 - 1e-6 * total) & (total >= 0)):
                message = f"the series of {key} is below the sum of the series of its loads. Correct one."
                raise InputError(Problem(message, location))
            if (total_mw := sum(remaining.values())) <= 0 and len(remaining) > 1:
                message = f"the loads of {key} total {total_mw:g} MW, so they have no shares. Set their p_mw."
                raise InputError(Problem(message, location))
            for load, demand_mw in remaining.items():
                distributed[load] = Series(values, demand_mw / total_mw if len(remaining) > 1 else 1.0)
        return distributed
