"""Islands: de-energised sections that grid-forming units and batteries supply until the grid returns.

An island sheds no load. It ends at the start of the first step whose demand exceeds the power or the energy
left. A fault begins in each step with equal probability, and the series repeats.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from itertools import compress, pairwise, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridrel._core import progress
from gridrel._core.arrays import BoolArray, FloatArray, IntArray
from gridrel._core.options import format_option
from gridrel._core.text import format_name_list
from gridrel.errors import CodedWarning, Problem, raise_problems
from gridrel.grid.case import GridCase
from gridrel.grid.network.roles import UNSUPPLIED, Role
from gridrel.grid.network.sources import list_batteries
from gridrel.grid.network.topology import get_bool_column, get_float_column
from gridrel.grid.network.zones import build_supply_tree
from gridrel.grid.response.effect_solver import Case, EffectSolver, Scenario, find_outage_nodes, iterate_cases
from gridrel.grid.response.load_levels import PowerSeries
from gridrel.grid.response.model import ResponseModel, group_loads_by_node
from gridrel.grid.response.records import Record
from gridrel.grid.response.solver.arrays import NONE, FailureMode, TransferMode

# The start-up states of this many units in one island are enumerated. Smaller ones give their mean power.
_MAX_UNCERTAIN_UNITS = 8
_RELATIVE_MARGIN = 1e-9


class IslandUnit(NamedTuple):
    key: str
    bus: int
    power_mw: float
    # Infinite for a generator.
    energy_mwh: float
    # The probability that it is in service at the fault, and starts.
    start_probability: float


class _Window(NamedTuple):
    """The hours after the fault between which only the island can supply a load."""

    start: float
    stop: float


class _Group(NamedTuple):
    """The key of loads whose demands are proportional, and which an island supplies for the same time."""

    shape: int
    sign: int
    window: _Window


class Island(NamedTuple):
    """The loads that `units` can supply after one fault. Times are in hours after the fault."""

    load: IntArray
    # By load: when the island reaches it, and when the grid does. That is infinite if only the repair does.
    start_hours: FloatArray
    stop_hours: FloatArray
    units: tuple[IslandUnit, ...]
    # By unit: when it is connected.
    connection_hours: FloatArray
    # It replaces that of the case, since the units make more switches trip.
    stuck_probability: float

    def get_windows(self, repair_hours: float) -> dict[int, _Window]:
        """Return the window of each load that the island reaches before the repair."""
        columns = (
            self.load.tolist(),
            self.start_hours.tolist(),
            self.stop_hours.clip(max=repair_hours).tolist(),
        )
        return {
            load: _Window(start, stop) for load, start, stop in zip(*columns, strict=True) if start < stop
        }


class _Change(NamedTuple):
    """An interruption that an island adds, or removes if `probability` is negative."""

    load: int
    probability: float
    hours: float
    power_mw: float
    ended_by: str
    limit: str


def find_island_units(
    model: ResponseModel, *, is_recharged: bool = False, counts_generator_outages: bool = True
) -> tuple[list[IslandUnit], list[CodedWarning]]:
    """Return the embedded units that can form an island, and a warning about a blank `grid_forming`.

    A battery holds the energy of its `soc_percent`. With `is_recharged`, it is full if it can charge.
    A unit's outage overlaps the fault, so it does not count at `order` 1. A caller with its own events for
    the generators sets `counts_generator_outages` to False.
    """
    net, topology, graph = model.case.net, model.case.topology, model.graph
    candidates = [
        (unit.element, unit.row, unit.capacity_mw, np.inf)
        for node, unit in enumerate(topology.components)
        if unit.is_source and graph.role[node] == Role.ABSENT
    ]
    units, undeclared, problems = [], [], []
    candidates += list_batteries(net, model.options.islanding, is_recharged)
    for table, index, power_mw, energy_mwh in candidates:
        row, key = net[table].loc[[index]], f"{table}:{index}"
        if np.isnan(get_float_column(row, "grid_forming")[0]):
            undeclared.append(key)
        if not get_bool_column(row, "grid_forming", model.options.islanding)[0]:
            continue
        if not 0 <= (probability := float(get_float_column(row, "start_probability", 1.0)[0])) <= 1:
            problems.append(
                Problem(f"start_probability is {probability:g}. It must be from 0 to 1.", f"{table} {index}")
            )
        if model.options.order != 1 and (counts_generator_outages or table == "storage"):
            probability *= 1 - get_unit_unavailability(model.case, table, index)
        bus = topology.position[f"bus:{int(row['bus'].iloc[0])}"]
        if graph.is_supplied[bus]:
            units.append(IslandUnit(key, bus, float(power_mw), float(energy_mwh), probability))
    raise_problems(problems)
    if not undeclared:
        return units, []
    if model.options.islanding:
        message = (
            f"grid_forming is blank for {format_name_list(undeclared)}, so each can supply an island. "
            "Set it to false where a unit disconnects when the grid is lost."
        )
        return units, [CodedWarning("grid_forming_assumed", message, undeclared)]
    message = (
        f"With {format_option('islanding', False)}, these generators supply no island: "
        f"{format_name_list(undeclared)}. Set grid_forming to true where a unit can."
    )
    return units, [CodedWarning("generators_no_sources", message, undeclared)]


def get_unit_unavailability(case: GridCase, table: str, index: int) -> float:
    """Return the probability that an embedded unit is down.

    Built-in data apply only to a unit with no `start_probability`, which stands in for them.
    """
    key, column = f"{table}:{index}", case.net[table].get("start_probability")
    uses_built_in_data = column is None or pd.isna(column[index])
    for events in filter(None, (case.events, case.events.non_component_events)):
        event = events.index_by_name.get(key)
        if event is not None and (uses_built_in_data or not events.is_default[event]):
            return float(events.probability[event])
    return 0.0


class IslandFinder:
    """Finds the islands that `units` can form after the faults at `sites`."""

    def __init__(self, model: ResponseModel, units: Sequence[IslandUnit], sites: IntArray) -> None:
        self._model, self._units = model, units
        self._node = np.append(model.arrays.load_node, [unit.bus for unit in units]).astype(np.int64)
        self._cases = _solve_with_island_sources(model, self._node, sites)
        self._labels: dict[int, IntArray] = {}

    def find_islands(self, case: Case) -> list[Island]:
        """Return the islands that could supply a load of `case` before the grid does."""
        if (island_case := self._cases.get((case.site, case.stuck))) is None:
            return []
        # By load and then by unit: when it is connected to a live bus, if the units are unlimited.
        start, load_count = np.zeros(len(self._node)), len(self._model.arrays.load_node)
        start[island_case[1]] = island_case[2]
        if not (is_earlier := start[case.load] < case.restoration_hours).any():
            return []
        if case.site not in self._labels:
            self._labels[case.site] = self._label_islands(case.site)
        labels, islands = self._labels[case.site], []
        for label in np.intersect1d(labels[load_count:], labels[case.load[is_earlier]]):
            is_inside, members = is_earlier & (labels[case.load] == label), labels[load_count:] == label
            load = case.load[is_inside]
            islands.append(
                Island(
                    load=load,
                    start_hours=start[load],
                    stop_hours=case.restoration_hours[is_inside],
                    units=tuple(compress(self._units, members)),
                    connection_hours=start[load_count:][members],
                    stuck_probability=min(case.stuck_probability, island_case[0]),
                )
            )
        return islands

    def _label_islands(self, site: int) -> IntArray:
        is_included = self._model.graph.role < Role.TIE
        is_included[find_outage_nodes(self._model, site)] = False
        return self._model.graph.label_components(is_included)[self._node]


def generate_island_records(
    model: ResponseModel, units: Sequence[IslandUnit], scenarios: Sequence[Scenario]
) -> Iterator[Record]:
    """Yield the changes that `units` make to the interruptions of `scenarios`, in which they are off."""
    if not units or not scenarios:
        return
    sites = np.concatenate([scenario.sites for scenario in scenarios])
    finder, failures = IslandFinder(model, units, np.unique(sites)), model.arrays.failures
    changes: dict[Hashable, list[_Change]] = {}

    def generate_case_records(case: Case, weight: float) -> Iterator[Record]:
        for island, failure in product(
            finder.find_islands(case), range(*failures.site_indptr[case.site : case.site + 2])
        ):
            repair_hours, rate = failures.repair_hours[failure], weight * failures.rate_per_year[failure]
            windows = island.get_windows(repair_hours)
            key = tuple(sorted(windows.items())), island.units, island.connection_hours.tobytes()
            if key not in changes:
                changes[key] = list(_generate_changes(model.series, island, repair_hours))
            for change in changes[key]:
                grid_action = "switching" if windows[change.load].stop < repair_hours else "repair"
                yield Record(
                    load=change.load,
                    failure=failure,
                    rate=rate * island.stuck_probability * change.probability,
                    duration_hours=change.hours,
                    power_mw=change.power_mw,
                    ended_by=change.ended_by
                    or ("reclosing" if model.mode[failure] == FailureMode.TEMPORARY else grid_action),
                    limit=change.limit,
                    stuck=model.schemes.get_stuck_name(model.graph, case.stuck),
                    failed_ties=" ".join(map(model.graph.get_node_name, case.failed_ties.tolist())),
                )

    with progress.track_task("Islands", len(sites)) as advance:
        for scenario in scenarios:
            for case in iterate_cases(EffectSolver(scenario.arrays).solve_batches(scenario.sites)):
                yield from generate_case_records(case, scenario.weight * case.tie_probability)
                advance(case.stuck == NONE and not len(case.failed_ties))


def _solve_with_island_sources(
    model: ResponseModel, node: IntArray, sites: IntArray
) -> dict[tuple[int, int], tuple[float, IntArray, FloatArray]]:
    """Solve `sites` without ties, with a source at each unit's bus. `node` lists the loads, then the units.

    Return, by site and stuck switch: the probability, the interrupted entries of `node`, and their
    restoration times.
    """
    arrays = model.arrays
    role = arrays.grid.role.copy()
    role[node[len(arrays.load_node) :]] = Role.SOURCE
    upstream = np.where(model.graph.is_supplied, build_supply_tree(model.graph.edges, role)[0], UNSUPPLIED)
    load_indptr, load = group_loads_by_node(node, upstream)
    grid = arrays.grid._replace(
        role=role, upstream=upstream, load_indptr=load_indptr, load=load, transfer=int(TransferMode.NONE)
    )
    batches = EffectSolver(arrays, grid).solve_batches(sites)
    return {
        (case.site, case.stuck): (case.stuck_probability, case.load.copy(), case.restoration_hours.copy())
        for case in iterate_cases(batches)
    }


def _group_loads(series: PowerSeries, windows: dict[int, _Window]) -> dict[_Group, list[int]]:
    groups = defaultdict(list)
    for load, window in windows.items():
        groups[_Group(series.shape[load], -1 if series.scale[load] < 0 else 1, window)].append(load)
    return groups


def _generate_changes(series: PowerSeries, island: Island, repair_hours: float) -> Iterator[_Change]:
    """Yield the changes for each set of the island's units that start."""
    groups, steps = _group_loads(series, island.get_windows(repair_hours)), np.arange(series.shapes.shape[1])
    start_probability = np.array([unit.start_probability for unit in island.units])
    ranked = np.argsort([-unit.power_mw for unit in island.units], kind="stable")
    uncertain = ranked[start_probability[ranked] % 1 > 0][:_MAX_UNCERTAIN_UNITS]
    running_fraction = start_probability.copy()
    for starts in product((True, False), repeat=len(uncertain)):
        running_fraction[uncertain] = starts
        if not (groups and running_fraction.any()):
            continue
        probability = np.where(running_fraction, start_probability, 1 - start_probability)[uncertain].prod()
        end = find_end_hours(series, island, running_fraction, steps, repair_hours)
        for (shape, sign, window), loads in groups.items():
            values = (series.shapes[shape] * sign).clip(min=0)
            for fraction, hours, power, *labels in _split_window(values, series.step_hours, window, end):
                for load in loads:
                    yield _Change(
                        load, probability * fraction, hours, power * abs(series.scale[load]), *labels
                    )


def find_end_hours(
    series: PowerSeries,
    island: Island,
    running_fraction: FloatArray | BoolArray,
    steps: IntArray,
    repair_hours: float,
) -> FloatArray:
    """Return the time at which `island` fails, or infinity, for a fault that begins in each of `steps`.

    `running_fraction` is, by unit, a factor on its power and energy. `repair_hours` is infinite only if the
    grid restores every load by switching.
    """
    end, used_mwh = np.full(len(steps), np.inf), np.zeros(len(steps))
    if not (groups := _group_loads(series, island.get_windows(repair_hours))):
        return end
    scales = {group: series.scale[loads].sum() for group, loads in groups.items()}
    columns = island.units, island.connection_hours.tolist(), running_fraction.tolist()
    units = list(compress(zip(*columns, strict=True), running_fraction))
    windows, step_hours = np.array([group.window for group in groups]), series.step_hours
    first, last = windows.min(), windows.max()
    times = np.concatenate(
        (windows.ravel(), island.connection_hours, np.arange(0, last, min(step_hours, last)))
    )

    def get_power(unit: IslandUnit, step: IntArray) -> FloatArray | float:
        if unit.key not in series.unit_keys:
            return unit.power_mw
        index = series.load_count + series.unit_keys.index(unit.key)
        return np.asarray(series.shapes[series.shape[index], step] * series.scale[index]).clip(min=0)

    for start, stop in pairwise(np.unique(times.clip(first, last)).tolist()):
        step = (steps + int(start / step_hours + _RELATIVE_MARGIN)) % series.shapes.shape[1]
        online = [(unit, fraction) for unit, hours, fraction in units if hours <= start]
        batteries = [(unit, fraction) for unit, fraction in online if unit.energy_mwh < np.inf]
        demand = np.zeros(len(steps))
        for (shape, _, window), scale in scales.items():
            if window.start <= start < window.stop:
                demand += (series.shapes[shape, step] * scale).clip(min=0)
        generation = sum(
            fraction * get_power(unit, step) for unit, fraction in online if unit.energy_mwh == np.inf
        )
        deficit = (demand * (1 - _RELATIVE_MARGIN) - generation).clip(min=0)
        left_mwh = sum(fraction * unit.energy_mwh for unit, fraction in batteries) - used_mwh
        end[(end > start) & (deficit > sum(fraction * unit.power_mw for unit, fraction in batteries))] = start
        is_exhausted = (end > start) & (deficit * (stop - start) > left_mwh) & (deficit > 0)
        # At constant demand there are no steps, so a battery runs until it is empty.
        end[is_exhausted] = start + (
            0 if series.has_series else left_mwh[is_exhausted] / deficit[is_exhausted]
        )
        used_mwh += deficit * (stop - start)
        if (end < np.inf).all():
            break
    return end


def _split_window(
    values: FloatArray, step_hours: float, window: _Window, end: FloatArray
) -> Iterator[tuple[float, float, float, str, str]]:
    """Yield the fields of `_Change` after `load`, for demand `values` and an island failing at `end`."""
    steps = np.flatnonzero(end > window.start)
    if not len(steps):
        return
    step_count, cumulative = len(values), np.append(0, np.cumsum(values))

    def integrate_demand(hours: FloatArray | float) -> FloatArray:
        """Return, for each of `steps`, the energy from a fixed origin until `hours` after the fault."""
        if step_hours == np.inf:
            return np.asarray(values[steps] * hours)
        cycles, position = np.divmod(steps + hours / step_hours, step_count)
        return np.asarray(
            step_hours
            * (cycles * cumulative[-1] + np.interp(position, np.arange(step_count + 1), cumulative))
        )

    fault_energy, start_energy, stop_energy = map(integrate_demand, (0.0, *window))
    fraction = len(steps) / step_count
    yield -fraction, window.stop, float((stop_energy - fault_energy).mean()) / window.stop, "", ""
    if window.start > 0:
        yield fraction, window.start, float((start_energy - fault_energy).mean()) / window.start, "island", ""
    clipped_end = np.minimum(end[steps], window.stop)
    durations, index = np.unique(window.stop - clipped_end, return_inverse=True)
    counts, energy = np.bincount(index), np.bincount(index, stop_energy - integrate_demand(clipped_end))
    for hours, count, total in zip(durations.tolist(), counts.tolist(), energy.tolist(), strict=True):
        if hours > 0:
            yield count / step_count, hours, total / count / hours, "", "island"
