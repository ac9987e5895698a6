"""Expand the rows of a candidates table into located, uniquely named candidates."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from gridrel._core.options import format_option
from gridrel.errors import InputError, Problem, raise_problems
from gridrel.grid.candidate import ASSET_KINDS, SWITCH_KINDS, Candidate
from gridrel.grid.case import GridCase
from gridrel.grid.interruptions.options import InterruptionOptions
from gridrel.grid.network.roles import Role
from gridrel.grid.network.switchgear import NOT_IN_NET, SwitchKind
from gridrel.grid.network.topology import BRANCH_ENDS, Net, get_bool_column
from gridrel.grid.outages.rows import ElementIndex
from gridrel.grid.planning.asset_changes import AssetData
from gridrel.grid.planning.requirements import resolve_requirements
from gridrel.grid.response.default_switchgear import complete_switchgear
from gridrel.grid.response.options import ResponseOptions


def expand_candidates(
    case: GridCase,
    options: ResponseOptions,
    rows: Sequence[Candidate],
    remote_minutes: float = InterruptionOptions.remote_minutes,
    *,
    rows_are_defaults: bool = False,
) -> list[Candidate]:
    """Return the candidates of `rows`, each with a location, a unique name and resolved requirements.

    A row without a location stands for every sensible location that no row of its kind names, and fills the
    blank cells of those rows. With `rows_are_defaults`, it only fills them if there are any. Alternatives at
    one location exclude each other.
    """
    locator, problems = CandidateLocator(case, options), list[Problem]()
    defaults = {row.kind: row for row in rows if not row.is_located}
    located: dict[int, Candidate] = {}
    for number, row in enumerate(rows):
        try:
            if row.is_located:
                located[number] = locator.complete_location(_inherit_values(row, defaults.get(row.kind)))
        except InputError as error:
            problems += [Problem(problem.message, row.location) for problem in error.problems]
    listed = {format_location_name(candidate) for candidate in located.values()}
    listed_kinds = {row.kind for row in rows if row.is_located}
    if not rows_are_defaults:
        locator.exclude_fuses_from_rings([row for row in located.values() if row.kind in ("tie", "line")])
    groups = []
    for number, row in enumerate(rows):
        row = located.get(number, row)
        if row.kind in ("remote", "recloser"):
            row = _inherit_values(row, row._replace(switching_hours=remote_minutes / 60))
        if row.is_located:
            groups.append([row._replace(name=row.name or format_location_name(row))])
            continue
        expanded = [] if rows_are_defaults and row.kind in listed_kinds else list(locator.find_locations(row))
        names = map(format_location_name, expanded)
        groups.append(
            [
                candidate._replace(name=f"{row.name}:{name.partition(':')[2]}" if row.name else name)
                for candidate, name in zip(expanded, names, strict=True)
                if name not in listed
            ]
        )
        if not expanded and row.kind not in listed_kinds:
            problems += _explain_missing_locations(row)
    raise_problems(problems)
    groups = [[_add_length_cost(candidate, case.net) for candidate in group] for group in groups]
    return resolve_requirements(rows, groups, _get_alternative_key)


def format_location_name(candidate: Candidate) -> str:
    """Return the default name of a located candidate, such as "fuse:line:3@2" or "tie:bus:5@2"."""
    if candidate.row is None and candidate.to_bus is None:
        return f"{candidate.kind}:bus:{candidate.bus}"
    element = candidate.element_key or f"bus:{candidate.to_bus}"
    has_end = candidate.bus is not None and candidate.element != "switch"
    return f"{candidate.kind}:{element}" + (f"@{candidate.bus}" if has_end else "")


def _inherit_values(row: Candidate, defaults: Candidate | None) -> Candidate:
    """Return `row` with the switching time of `defaults` if it has none, and likewise the prices."""
    if defaults is None:
        return row
    if math.isnan(row.switching_hours):
        row = row._replace(switching_hours=defaults.switching_hours)
    if not math.isnan(row.cost) or not math.isnan(row.cost_per_km):
        return row
    return row._replace(
        cost=defaults.cost,
        cost_per_km=defaults.cost_per_km,
        yearly_cost=row.yearly_cost or defaults.yearly_cost,
        life_years=defaults.life_years if math.isinf(row.life_years) else row.life_years,
    )


def _add_length_cost(candidate: Candidate, net: Net) -> Candidate:
    """Return `candidate` with `cost_per_km` included in `cost`. Only a line has a length."""
    if math.isnan(candidate.cost_per_km):
        return candidate
    length_km = (
        net["line"].at[candidate.row, "length_km"] if candidate.element == "line" else candidate.length_km
    )
    cost = np.nan_to_num(candidate.cost) + candidate.cost_per_km * length_km
    return candidate._replace(cost=candidate.cost if math.isnan(cost) else float(cost), cost_per_km=math.nan)


def _get_alternative_key(candidate: Candidate) -> Hashable:
    """Return a key that is equal for candidates of which at most one can be built."""
    if candidate.kind in SWITCH_KINDS:
        return candidate.element_key, None if candidate.element == "switch" else candidate.bus
    if candidate.kind in (*ASSET_KINDS, "scheme") or (candidate.kind == "tie" and candidate.row is not None):
        return candidate.kind, candidate.element_key, candidate.bus if candidate.kind == "scheme" else None
    return candidate.name


def _explain_missing_locations(row: Candidate) -> Iterator[Problem]:
    """Yield a problem if `row` has no location for lack of data. Otherwise it has no effect anywhere."""
    if row.kind == "tie":
        message = (
            "Ties are chosen among those that you name, and among the lines out of service. "
            f"List them in {format_option('candidates')}, with bus and to_bus."
        )
        yield Problem(message, row.location)
    elif row.kind == "renewal" and math.isnan(row.failure_rate_factor):
        yield Problem(
            "no asset ages or fails more often than its class. Give failure_rate_factor.", row.location
        )


class CandidateLocator:
    """Finds and completes the locations of candidates in a grid with its assumed switchgear."""

    def __init__(self, case: GridCase, options: ResponseOptions) -> None:
        self._case, self._graph, _ = complete_switchgear(case, options, places_devices=True)
        self._options = options
        assert case.events.inputs is not None
        self._asset_data = AssetData(ElementIndex(case.net), case.events.inputs.rows)
        self._is_in_ring = np.zeros(self._graph.size, bool)
        self._supply_terminals: dict[int, list[int]] = defaultdict(list)
        for terminal in np.flatnonzero(self._graph.is_supply_end).tolist():
            self._supply_terminals[int(self._graph.terminal_branch[terminal])].append(terminal)

    def exclude_fuses_from_rings(self, new_branches: Sequence[Candidate]) -> None:
        """Propose no fuse on a loop or on the path to a tie, where it would have to carry a transfer."""
        graph, lines = self._graph, self._case.net["line"]
        buses = [
            bus
            for row in new_branches
            for bus in (
                lines.loc[row.row, list(BRANCH_ENDS["line"])]
                if row.element == "line"
                else (row.bus, row.to_bus)
            )
        ]
        nodes = [graph.topology.position.get(f"bus:{bus}", -1) for bus in buses]
        nodes += graph.edges[(graph.role[graph.edges] == Role.TIE).any(axis=1)].ravel().tolist()
        for node in nodes:
            while node >= 0 and not self._is_in_ring[node]:
                self._is_in_ring[node], node = True, int(graph.upstream[node])
        self._is_in_ring |= graph.is_meshed

    def complete_location(self, row: Candidate) -> Candidate:
        """Return `row`, with a switch that has no `bus` at the supply end. Raise if it can have no effect."""
        position = self._case.topology.position.get(row.element_key)
        is_absent = position is None and row.element != "switch" and row.kind != "tie"
        if row.row is not None and (is_absent or row.element_key in self._case.out_of_service):
            raise InputError(f"{row.element_key} is out of service or cannot fail. Choose another element.")
        if row.kind == "renewal" and math.isnan(row.failure_rate_factor) and not self._has_effect(row):
            raise InputError(
                f"{row.element_key} has no Weibull data and no higher rate than its class, "
                "so it is as new already. Give failure_rate_factor."
            )
        if row.kind not in SWITCH_KINDS or row.bus is not None or row.element == "switch":
            return row
        if position not in self._supply_terminals:
            raise InputError(f"{row.element} {row.row} has no supply, so give the bus at its end.")
        return row._replace(bus=self._graph.get_terminal_location(self._supply_terminals[position][0])[2])

    def find_locations(self, row: Candidate) -> Iterator[Candidate]:
        """Yield `row` at each sensible location. Its `element`, if any, restricts them to one table."""
        for candidate in self._generate_locations(row):
            if row.element in ("", candidate.element):
                yield candidate

    def _generate_locations(self, row: Candidate) -> Iterator[Candidate]:
        topology, lines = self._case.topology, self._case.net["line"]
        if row.kind in SWITCH_KINDS:
            yield from self._find_slower_switches(row) if row.kind == "remote" else ()
            yield from self._find_free_terminals(row)
        elif row.kind == "tie":
            indices = lines.index[~get_bool_column(lines, "in_service", True)].sort_values().tolist()
            ties = (row._replace(element="line", row=index) for index in indices)
            yield from (tie for tie in ties if tie.element_key not in self._case.out_of_service)
        elif row.kind in ("unit", "battery") and not row.element:
            buses = sorted({load.bus for load in topology.loads if load.bus >= 0 and load.p_mw > 0})
            yield from (row._replace(bus=int(topology.bus_ids[bus])) for bus in buses)
        elif row.kind == "scheme":
            switchgear = self._case.switchgear
            for index in np.flatnonzero((switchgear.kind == SwitchKind.BREAKER) & switchgear.is_closed):
                candidate = row._replace(
                    element=switchgear.table[index],
                    row=int(switchgear.element[index]),
                    bus=int(switchgear.bus[index]),
                )
                if candidate.element != "bus" and candidate.element_key in topology.position:
                    yield candidate
        else:
            tables = {"renewal": ("line", "trafo", "trafo3w"), "spare": ("trafo", "trafo3w")}
            if not math.isnan(row.cost_per_km):
                tables["renewal"] = ("line",)
            for component in topology.components:
                candidate = row._replace(element=component.element, row=component.row)
                is_eligible = component.element in (
                    (row.element,) if row.element else tables.get(row.kind, (row.kind,))
                )
                if is_eligible and component.circuit == 1 and self._has_effect(candidate):
                    yield candidate

    def _has_effect(self, candidate: Candidate) -> bool:
        """Return whether `candidate` is a parallel branch between two buses, or improves failure data."""
        assert candidate.row is not None
        position = self._case.topology.position.get(candidate.element_key)
        if candidate.kind == "unit":
            return position is not None and self._case.topology.components[position].is_source
        if candidate.kind not in ASSET_KINDS:
            end_count = len(BRANCH_ENDS[candidate.element])
            return position is not None and len(self._case.topology.components[position].buses) == end_count
        data = self._asset_data.get_circuits(candidate.element, candidate.row)[0]
        changed = self._asset_data.apply_change(candidate, data)
        if data.weibull_shape > 0:
            return changed.to_dict() != data.to_dict()
        rate, new_rate = (self._asset_data.calculate_rate(candidate, values) for values in (data, changed))
        return new_rate < rate or (rate > 0 and changed.repair_hours < data.repair_hours)

    def _find_slower_switches(self, row: Candidate) -> Iterator[Candidate]:
        """Yield an upgrade of each switch, existing or assumed, that is slower than the remote one."""
        switchgear = self._case.switchgear
        hours = np.nan_to_num(switchgear.switching_hours, nan=self._options.switching_hours)
        for index in np.flatnonzero((hours > row.switching_hours) & (switchgear.kind != SwitchKind.FUSE)):
            # An assumed switch has no failures, and neither has the remote one that takes its place.
            assumed = row._replace(failure_rate_per_year=0.0, element="line")
            if switchgear.row[index] != NOT_IN_NET:
                yield row._replace(element="switch", row=int(switchgear.row[index]))
            elif switchgear.name[index] in self._case.tie_lines:
                yield assumed._replace(row=self._case.tie_lines[switchgear.name[index]])
            else:
                yield assumed._replace(
                    element=switchgear.table[index],
                    row=int(switchgear.element[index]),
                    bus=int(switchgear.bus[index]),
                    switch_type="CB" if switchgear.kind[index] == SwitchKind.BREAKER else "DS",
                )

    def _find_free_terminals(self, row: Candidate) -> Iterator[Candidate]:
        """Yield the line ends without a switch or, for a protective device, the unprotected supply ends."""
        graph = self._graph
        table = graph.table[graph.terminal_branch]
        if row.kind in ("recloser", "fuse"):
            is_eligible = graph.is_supply_end & ~graph.find_terminals_with_roles(Role.PROTECTIVE)
            is_eligible &= (table == "line") | ((table == "trafo") & (row.kind == "fuse"))
            is_eligible &= (
                ~self._is_in_ring[graph.terminal_branch] | (row.kind != "fuse") | (table == "trafo")
            )
        else:
            is_eligible = (table == "line") & (np.diff(graph.chain_indptr) == 0)
            is_eligible &= graph.is_supplied[graph.terminal_branch]
        locations = dict.fromkeys(map(graph.get_terminal_location, np.flatnonzero(is_eligible).tolist()))
        return (row._replace(element=table, row=index, bus=bus) for table, index, bus in locations)
