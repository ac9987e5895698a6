"""A reference implementation of islands under time series, which walks through every step of every fault."""

from copy import copy
from itertools import compress, pairwise, product
from math import ceil, inf, prod
from typing import NamedTuple

import numpy as np

from tests.interruptions.reference_calculator import ReferenceCalculator


class Unit(NamedTuple):
    bus: str
    power_mw: float
    energy_mwh: float
    start_probability: float


class IslandCalculator:
    """`demand_mw` is by hour and load, and repeats. Ties never fail."""

    def __init__(self, net, units, demand_mw):
        self.grid, self.demand_mw = ReferenceCalculator(net), demand_mw
        supplied = self.grid.find_supplied(self.grid.ties)
        self.units = [unit for unit in units if unit.bus in supplied]
        self.islanded = copy(self.grid)
        self.islanded.graph = self.grid.graph.copy()
        self.islanded.graph.add_edges_from((unit, unit.bus) for unit in self.units)
        self.islanded.sources = self.grid.sources | set(self.units)
        self.buses = supplied & {*self.grid.loads, *(unit.bus for unit in self.units)}

    def calculate_metrics(self, failures):
        """Return by load the sustained interruptions, their hours, the momentary ones, and the energy."""
        totals = np.zeros((len(self.grid.loads), 4))
        for nodes, mode, rate, repair_hours in failures:
            tripped = self.grid.clear_fault(set(nodes), mode, set(), None)[1]
            candidates = self.islanded.clear_fault(set(nodes), mode, set(), None)[1]
            probabilities = {name: self.grid.fail_probabilities.get(name, 0) for name in candidates}
            for stuck, probability in {None: 1 - sum(probabilities.values()), **probabilities}.items():
                # A breaker that trips only for a unit prevents the island if it sticks.
                has_islands = stuck is None or stuck in tripped
                arguments = set(nodes), mode, repair_hours, stuck if has_islands else None
                if probability:
                    totals += rate * probability * self._calculate_fault(arguments, has_islands)
        return totals

    def _find_restoration_hours(self, calculator, unusable, nodes, mode, repair_hours, stuck):
        zone, tripped = calculator.clear_fault(nodes, mode, set(), stuck)
        dead = self.buses - calculator.find_supplied(calculator.ties | zone)
        if mode == "temporary":
            return calculator.restore_by_reclosing(dead, tripped | zone & calculator.sources)
        return calculator.restore_by_switching(dead, nodes, mode, repair_hours, tripped, unusable)

    def _calculate_fault(self, arguments, has_islands):
        grid, (nodes, mode, *_) = self.grid, arguments
        stop = self._find_restoration_hours(grid, set(), *arguments)
        start = dict.fromkeys(self.buses, 0) | self._find_restoration_hours(
            self.islanded, grid.ties, *arguments
        )
        section = nodes if mode == "passive" else grid.find_reachable(nodes, set(grid.switches))
        totals = np.zeros((len(grid.loads), 4))
        for load, bus in enumerate(grid.loads):
            if bus not in stop:
                continue
            island = {bus} if bus in section else grid.find_reachable({bus}, section | grid.ties)
            windows = {
                index: (start[other], stop[other])
                for index, other in enumerate(grid.loads)
                if other in island and other in stop and start[other] < stop[other]
            }
            units = [unit for unit in self.units if unit.bus in island and has_islands and load in windows]
            for starts, step in product(
                product((True, False), repeat=len(units)), range(len(self.demand_mw))
            ):
                weight = prod(
                    unit.start_probability if is_up else 1 - unit.start_probability
                    for unit, is_up in zip(units, starts, strict=True)
                )
                running = [(unit, start[unit.bus]) for unit in compress(units, starts)]
                end = self._find_end_hours(running, windows, step) if running else 0
                spans = [(0, stop[bus])]
                if end > start[bus]:
                    spans = [span for span in ((0, start[bus]), (end, stop[bus])) if span[0] < span[1]]
                for span in spans:
                    totals[load] += weight / len(self.demand_mw) * self._count_interruption(load, step, *span)
        return totals

    def _find_end_hours(self, running, windows, step):
        times, used_mwh = [hours for window in windows.values() for hours in window], 0.0
        boundaries = {*times, *range(ceil(max(times))), *(hours for _, hours in running)}
        for start, stop in pairwise(sorted(time for time in boundaries if min(times) <= time <= max(times))):
            demand_mw = self.demand_mw[(step + int(start)) % len(self.demand_mw)]
            online = [unit for unit, hours in running if hours <= start]
            needed_mw = sum(
                demand_mw[load] for load, window in windows.items() if window[0] <= start < window[1]
            )
            generation_mw = sum(unit.power_mw for unit in online if unit.energy_mwh == inf)
            used_mwh += max(needed_mw - generation_mw, 0) * (stop - start)
            stored_mwh = sum(unit.energy_mwh for unit in online if unit.energy_mwh < inf)
            if needed_mw > sum(unit.power_mw for unit in online) or used_mwh > stored_mwh:
                return start
        return inf

    def _count_interruption(self, load, step, start, stop):
        if stop - start <= self.grid.momentary_hours:
            return np.array([0, 0, 1, 0])
        energy_mwh = sum(
            self.demand_mw[(step + hour) % len(self.demand_mw), load]
            * (min(stop, hour + 1) - max(start, hour))
            for hour in range(int(start), ceil(stop))
        )
        return np.array([1, stop - start, 0, energy_mwh])
