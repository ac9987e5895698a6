"""A reference implementation of the interruption study with graph searches, for unlimited transfers.

It shares no code with the product, evaluates every fault independently, and enumerates all tie states.
"""

from collections import defaultdict
from copy import copy
from itertools import product
from math import isnan, prod

import networkx as nx
import numpy as np

_ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
}
_OPERATING = ["switching_hours", "reclose_hours", "fail_probability"]
_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}


class ReferenceCalculator:
    """Brute-force calculator. A failure is (nodes, mode, rate, repair hours)."""

    def __init__(self, net, switching_hours=1.0, momentary_hours=5 / 60):
        self.graph, self.switches, self.momentary_hours = nx.Graph(), {}, momentary_hours
        self.graph.add_nodes_from(f"bus:{bus}" for bus in net.bus.index)
        rows = net.switch.reindex(columns=[*net.switch.columns.union(_OPERATING)]).to_dict("index")
        for table, ends in _ENDS.items():
            for index, branch in net[table][net[table]["in_service"]].iterrows():
                for circuit, end in product(range(1, int(branch.get("parallel", 1)) + 1), ends):
                    suffix = f"#{circuit}" * (circuit > 1)
                    end_switches = {
                        f"switch:{switch_index}{suffix}": row
                        for switch_index, row in rows.items()
                        if (_TABLES.get(row["et"]), row["element"], row["bus"]) == (table, index, branch[end])
                    }
                    self.switches |= end_switches
                    nx.add_path(self.graph, [f"bus:{branch[end]}", *end_switches, f"{table}:{index}{suffix}"])
        for switch_index, row in rows.items():
            if row["et"] == "b":
                self.switches[f"switch:{switch_index}"] = row
                nx.add_path(
                    self.graph, [f"bus:{row['bus']}", f"switch:{switch_index}", f"bus:{row['element']}"]
                )
        self.sources = {f"ext_grid:{index}" for index in net.ext_grid.index}
        self.graph.add_edges_from(
            (f"ext_grid:{source}", f"bus:{bus}") for source, bus in net.ext_grid["bus"].items()
        )
        self.loads = [f"bus:{bus}" for bus in net.load["bus"]]
        self.ties = {name for name, row in self.switches.items() if not row["closed"]}
        self.protective = {
            name for name, row in self.switches.items() if row["type"] in ("CB", "fuse")
        } - self.ties
        self.switching_hours = defaultdict(
            lambda: switching_hours, self._get_switch_values("switching_hours")
        )
        self.reclose_hours = self._get_switch_values("reclose_hours")
        self.fail_probabilities = {
            name: value for name, value in self._get_switch_values("fail_probability").items() if value
        }

    def _get_switch_values(self, key):
        return {name: row[key] for name, row in self.switches.items() if not isnan(row[key])}

    def find_reachable(self, start, stops):
        reached, pending = set(start), list(start)
        while pending:
            new = set(self.graph[pending.pop()]) - reached - stops
            reached |= new
            pending += new
        return reached

    def find_supplied(self, blocked):
        return self.find_reachable(self.sources - blocked, blocked)

    def enumerate_outcomes(self, nodes, mode, repair_hours, outage=frozenset()):
        """Yield the probability of each case, and the outage duration of each interrupted load's bus."""
        nodes, normal = set(nodes) - outage, self.find_supplied(self.ties | outage)
        _, tripped = self.clear_fault(nodes, mode, outage, None)
        stuck_probabilities = {
            name: self.fail_probabilities[name] for name in tripped if name in self.fail_probabilities
        }
        for stuck, probability in {
            None: 1 - sum(stuck_probabilities.values()),
            **stuck_probabilities,
        }.items():
            zone, tripped = self.clear_fault(nodes, mode, outage, stuck)
            dead = set(self.loads) & normal - self.find_supplied(self.ties | outage | zone)
            if mode == "temporary":
                yield probability, self.restore_by_reclosing(dead, tripped | zone & self.sources)
                continue
            uncertain = sorted(self.ties & set(self.fail_probabilities))
            for fails in product((False, True), repeat=len(uncertain)):
                failed = {tie for tie, is_failed in zip(uncertain, fails, strict=True) if is_failed}
                weight = prod(
                    self.fail_probabilities[tie] if tie in failed else 1 - self.fail_probabilities[tie]
                    for tie in uncertain
                )
                yield (
                    probability * weight,
                    self.restore_by_switching(dead, nodes, mode, repair_hours, tripped, failed | outage),
                )

    def clear_fault(self, nodes, mode, outage, stuck):
        if mode == "passive":
            return nodes, set()
        zone = self.find_reachable(nodes, self.protective - {stuck} | self.ties | outage)
        return zone, set(nx.node_boundary(self.graph, zone)) & self.protective & self.find_supplied(
            self.ties | outage | zone
        )

    def restore_by_reclosing(self, dead, tripped):
        times, restoration_hours = (
            {name: self.reclose_hours.get(name, self.switching_hours[name]) for name in tripped},
            {},
        )
        for hours in sorted(times.values(), reverse=True):
            still_open = {name for name in tripped if times[name] > hours}
            restoration_hours |= dict.fromkeys(dead & self.find_supplied(self.ties | still_open), hours)
        return restoration_hours

    def restore_by_switching(self, dead, nodes, mode, repair_hours, tripped, unusable):
        restoration_hours = dict.fromkeys(dead, repair_hours)
        for hours in sorted({self.switching_hours[name] for name in self.switches}, reverse=True):
            operable = {name for name in self.switches if self.switching_hours[name] <= hours}
            zone = (
                nodes
                if mode == "passive"
                else self.find_reachable(nodes, operable | tripped | self.ties | unusable)
            )
            if hours < repair_hours:
                restoration_hours |= dict.fromkeys(
                    dead & self.find_supplied(zone | unusable | (self.ties | tripped) - operable), hours
                )
        return restoration_hours

    def calculate_metrics(self, failures, outage=frozenset(), overlap_hours=None):
        """Return by load the sustained interruptions, their hours, and the momentary interruptions."""
        totals = np.zeros((len(self.loads), 3))
        for nodes, mode, rate, repair_hours in failures:
            for probability, restoration_hours in self.enumerate_outcomes(nodes, mode, repair_hours, outage):
                for load_index, bus in enumerate(self.loads):
                    if (hours := restoration_hours.get(bus)) is not None:
                        hours *= overlap_hours / (hours + overlap_hours) if overlap_hours else 1
                        sustained = hours > self.momentary_hours
                        totals[load_index] += (
                            rate * probability * np.array([sustained, sustained * hours, not sustained])
                        )
        return totals

    def calculate_second_order(self, failures, find_closed_ties):
        """Several sets of ties restore the same loads, so `find_closed_ties(outage, hours)` selects one."""
        totals, permanent = (
            self.calculate_metrics(failures),
            [failure for failure in failures if failure[1] != "temporary"],
        )
        for nodes, mode, rate, repair_hours in permanent:
            outage = set(nodes) if mode == "passive" else self.find_reachable(nodes, set(self.switches))
            others = [failure for failure in permanent if failure[0] != nodes]
            closed = find_closed_ties(outage, repair_hours)
            operable = {tie for tie in self.ties if self.switching_hours[tie] < repair_hours}
            served = set(self.loads) & self.find_supplied(self.ties)
            live = served & self.find_supplied(self.ties - closed | outage)
            assert closed <= operable and live == served & self.find_supplied(self.ties - operable | outage)
            restored = copy(self)
            restored.ties = self.ties - closed
            change = restored.calculate_metrics(others, outage, repair_hours) - self.calculate_metrics(
                others, overlap_hours=repair_hours
            )
            totals += rate * repair_hours / 8760 * change * [[bus in live] for bus in self.loads]
        return totals
