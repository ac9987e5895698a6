"""A load's fault tree, from its rooted tree or from its minimal outage sets."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import accumulate

from gridrel._core.arrays import IntArray
from gridrel.faulttree import BasicEvent, FaultTree, Gate, HouseEvent, UndevelopedEvent, lognormal
from gridrel.faulttree.expressions import Expression, Parameter, Value, gamma
from gridrel.grid.outages.distributions import find_uncertainty_groups
from gridrel.grid.study.methods.paths.checked_grid import CheckedGrid
from gridrel.grid.study.methods.paths.rooted_tree import RootedTree
from gridrel.grid.study.methods.paths.solver.problem import ROUNDING_TOLERANCE
from gridrel.grid.study.switching.effects import Kind, SwitchingEffects

_NO_PATH = "no accepted path"
# Capacities are summed as integers, so that equal sums share a gate.
_UNITS_PER_MW = 10**12
_MIN_SHORTFALL_GATE_LIMIT = 500


def build_tree_from_paths(
    grid: CheckedGrid, load: int, rooted: RootedTree, max_gates: int, effects: SwitchingEffects | None
) -> FaultTree:
    """Build the load's fault tree from its rooted tree.

    The top event is: the bus fails OR (every source that covers its demand is lost AND the smaller sources
    have insufficient capacity). A source is lost if it fails or no path reaches it. Beyond about `max_gates`
    gates, the remaining combinations of small sources are an undeveloped event. The load's switching events
    are a further input of the top gate.
    """
    builder, bus = _FaultTreeBuilder(grid, rooted.load), grid.loads[load].bus
    if bus < 0 or bus in grid.rejections:
        return builder.build_tree([builder.add_true_event(_NO_PATH)])
    switching = builder.add_switching_events(effects, load) if effects else []
    demand_mw, bus_id = float(grid.required_capacity_mw[bus]), rooted.nodes[0].bus
    reached = {source: node.bus for node in rooted.nodes if node.rejection is None for source in node.sources}
    capacity_mw = {
        name: grid.topology.components[builder.get_component_index(name)].capacity_mw for name in reached
    }
    large = {name for name in reached if capacity_mw[name] >= demand_mw - ROUNDING_TOLERANCE}
    small = sorted(
        (name for name in reached if name not in large and capacity_mw[name] > 0),
        key=lambda name: -capacity_mw[name],
    )
    if sum(capacity_mw[name] for name in small) < demand_mw - ROUNDING_TOLERANCE:
        small = []
    routes = _add_route_gates(builder, grid, rooted, large, {reached[name] for name in small} - {bus_id})
    lost = routes[None]
    if small:
        units = []
        for name in small:
            inputs, source_title = [builder.add_outage_gate(name)], grid.naming.title(name)
            if (source_bus := reached[name]) != bus_id:
                label = f"No path to {grid.naming.format_bus_title(source_bus)}"
                inputs.append(
                    builder.add_gate(f"no path to bus {source_bus}", "and", routes[source_bus], label)
                )
            units.append(
                (
                    capacity_mw[name],
                    builder.add_gate(f"{name} is lost", "or", inputs, f"No supply from {source_title}"),
                )
            )
        lost.append(builder.add_shortfall_gates(units, demand_mw, max(max_gates, _MIN_SHORTFALL_GATE_LIMIT)))
    if not lost or (effects and effects.rank[load] == effects.rank_count):
        builder = _FaultTreeBuilder(grid, rooted.load)
        return builder.build_tree([builder.add_true_event(_NO_PATH)])
    label = f"Every supply to {grid.naming.format_bus_title(bus_id)} fails"
    return builder.build_tree(
        [
            builder.add_outage_gate(f"bus:{bus_id}"),
            builder.add_gate("supplies of path 0", "and", lost, label),
            *switching,
        ]
    )


def _add_route_gates(
    builder: _FaultTreeBuilder,
    grid: CheckedGrid,
    rooted: RootedTree,
    large_sources: set[str],
    target_buses: set[int],
) -> dict[int | None, list[str]]:
    """Return, by target, the gates that must all occur to disconnect the load's bus from it.

    A target is one of `target_buses`, or None for any working source of `large_sources`.
    """
    nodes, title = rooted.nodes, grid.naming.format_bus_title
    routes: list[dict[int | None, list[str]]] = [defaultdict(list) for _ in nodes]
    # A node comes after its parent, so its routes are complete when the loop reaches it.
    for index in reversed(range(len(nodes))):
        node, by_target = nodes[index], routes[index]
        for gates in by_target.values():
            gates.reverse()
        if node.rejection is None and (sources := [name for name in node.sources if name in large_sources]):
            kind = "source" if len(sources) == len(node.sources) else "large source"
            label = f"Every {kind} at {title(node.bus)} fails"
            outages = [builder.add_outage_gate(name) for name in sources]
            by_target[None].insert(0, builder.add_gate(f"sources at bus {node.bus}", "and", outages, label))
        if not node.developed:
            label = f"No supply from beyond {title(node.bus)}"
            by_target[None].append(builder.add_undeveloped_event(f"beyond path {index}", label))
        if node.rejection is None and node.bus in target_buses:
            by_target[node.bus] = []
        for target, gates in by_target.items() if index else ():
            near = nodes[node.parent].bus
            name = f"path {index}" if target is None else f"path {index} to bus {target}"
            subject = "supply" if target is None else f"path from {title(target)}"
            inputs = [
                builder.add_circuit_outage_gate(node.circuits, near, node.bus),
                builder.add_outage_gate(f"bus:{node.bus}"),
            ]
            if gates:
                label = f"Every {subject} to {title(node.bus)} fails"
                inputs.append(builder.add_gate(f"supplies of {name}", "and", gates, label))
            label = f"No {subject} to {title(near)}" + (
                "" if target == node.bus else f" through {title(node.bus)}"
            )
            routes[node.parent][target].append(builder.add_gate(name, "or", inputs, label))
    return routes[0]


def build_tree_from_cut_sets(
    grid: CheckedGrid, load: int, sets: Iterable[Sequence[int]], order: int
) -> FaultTree:
    """Build the OR of a load's minimal cut sets, with an undeveloped event for those above `order`."""
    load_point = grid.loads[load]
    builder = _FaultTreeBuilder(grid, f"{load_point.element}:{load_point.row}")
    causes = [
        builder.add_gate(
            f"outage set {number}", "and", [builder.add_basic_event(event) for event in events], ""
        )
        if events
        else builder.add_true_event("curtailed with no outage")
        for number, events in enumerate(sets, 1)
    ]
    return builder.build_tree(
        [*causes, builder.add_undeveloped_event("larger outages", f"Outages of more than {order} events")]
    )


def _describe_event(grid: CheckedGrid, event: int) -> str:
    """Return the label of `event`. That of a shared event lists the affected components."""
    names, title = grid.events.names, grid.naming.title
    if event >= len(grid.topology.components) and not names[event].startswith("switch:"):
        causes = {"ccf": "A common cause", "protection": "Backup protection", "false_trip": "A false trip"}
        cause = causes[names[event].partition(":")[0]]
        return f"{cause} takes out {', '.join(title(names[member]) for member in grid.events.members[event])}"
    component = title(names[event])
    return f"{component[0].upper()}{component[1:]} fails"


class _FaultTreeBuilder:
    """Collects gates and events by name, so that those shared by many paths are defined once."""

    def __init__(self, grid: CheckedGrid, load_name: str) -> None:
        self._grid, self._load_name = grid, load_name
        self._gates: dict[str, Gate] = {}
        self._events: dict[str, BasicEvent | HouseEvent | UndevelopedEvent] = {}
        self._outage_gates: dict[str, str] = {}
        self._gates_by_events: dict[frozenset[int], str] = {}

    def get_component_index(self, name: str) -> int:
        return self._grid.topology.position[name]

    def build_tree(self, causes: list[str]) -> FaultTree:
        top = Gate(f"no supply to {self._load_name}", "or", list(dict.fromkeys(causes)))
        return FaultTree(
            self._load_name,
            (top, *self._gates.values()),
            tuple(self._events.values()),
            top=top.name,
            label=f"Fault tree of {self._load_name}",
        )

    def add_gate(self, name: str, kind: str, inputs: list[str], label: str, k: int | None = None) -> str:
        """Add a gate and return its name, or return the input's name if there is only one."""
        inputs = list(dict.fromkeys(inputs))
        if len(inputs) == 1:
            return inputs[0]
        if name not in self._gates:
            self._gates[name] = Gate(name, kind, inputs, k, label)
        return name

    @cached_property
    def _uncertainty_groups(self) -> IntArray:
        return find_uncertainty_groups(self._grid.events)[1]

    def add_basic_event(self, index: int) -> str:
        events = self._grid.events
        name = events.names[index]
        if name not in self._events:
            value = self._create_value(index, float(events.probability[index]))
            self._events[name] = BasicEvent(name, value, _describe_event(self._grid, index))
        return name

    def add_switching_events(self, effects: SwitchingEffects, load: int) -> list[str]:
        """Add the load's switching events, and return their gate if there is any.

        This must precede `add_basic_event`, because an island changes the probability of a failure's event.
        """
        events, segments, names = self._grid.events, effects.find_segments(load), []
        probabilities = effects.calculate_probabilities(events.probability)[segments]
        for segment, probability in zip(segments.tolist(), probabilities.tolist(), strict=True):
            name = effects.format_event_name(segment, events.names)
            label = self._grid.naming.title(name)
            label = label[0].upper() + label[1:]
            if effects.kind[segment] == Kind.ISLAND:
                label += " fails, and no island supplies the load"
            value = self._create_value(int(effects.segments.key[segment]), probability)
            self._events[name] = BasicEvent(name, value, label)
            names.append(name)
        label = "A fault interrupts the load until switching or repair restores it"
        return [self.add_gate("switching", "or", names, label)] if names else []

    def _create_value(self, event: int, q: float) -> Value:
        """Return the probability `q` with the uncertainty of the failure rate of `event`."""
        events = self._grid.events
        if 0 < q < 1 and (shape := float(events.gamma_shape[event])) > 0:
            # The members of a class share one parameter: the factor on their failure rate.
            factor = Parameter(f"rate factor {self._uncertainty_groups[event] + 1}", gamma(shape, 1 / shape))
            odds = Expression("mul", (q / (1 - q), factor))
            return Expression("div", (odds, Expression("add", (1.0, odds))))
        if not (q > 0 and (error_factor := float(events.error_factor[event])) > 1):
            return q
        if self._grid.switching is None:
            return lognormal(q, error_factor)
        # A failure shares its factor with the switching events that it starts.
        return Expression(
            "mul", (q, Parameter(f"rate factor of {events.names[event]}", lognormal(1.0, error_factor)))
        )

    def add_true_event(self, name: str) -> str:
        self._events[name] = HouseEvent(name, True)
        return name

    def add_undeveloped_event(self, name: str, label: str) -> str:
        self._events[name] = UndevelopedEvent(name, None, label)
        return name

    def add_outage_gate(self, component: str) -> str:
        """Add the OR of the independent, common-cause and protection outages of `component`."""
        if component not in self._outage_gates:
            index = self.get_component_index(component)
            events = tuple(dict.fromkeys((index, *self._grid.shared_events.get(index, ()))))
            # The buses of a section share one gate.
            if (key := frozenset(events)) not in self._gates_by_events:
                causes = [self.add_basic_event(event) for event in events]
                self._gates_by_events[key] = self.add_gate(f"{component} is out", "or", causes, "")
            self._outage_gates[component] = self._gates_by_events[key]
        return self._outage_gates[component]

    def add_circuit_outage_gate(self, circuits: tuple[str, ...], near: int, far: int) -> str:
        label = f"Every circuit {self._grid.naming.join_bus_names(sorted((near, far)))} fails"
        return self.add_gate(
            f"{' '.join(circuits)} are out",
            "and",
            [self.add_outage_gate(circuit) for circuit in circuits],
            label,
        )

    def add_shortfall_gates(self, units: list[tuple[float, str]], demand_mw: float, max_gates: int) -> str:
        """Return the gate for less than `demand_mw` from `units`: (capacity, event) by falling capacity.

        This is a Shannon decomposition on each unit in turn: `units[i:]` supply less than R if `units[i +
        1:]` supply less than R minus the capacity of unit i, or if unit i is lost and they supply less than
        R. The last units, which have equal capacity, form a k-of-n gate.
        """
        sizes = [max(round(capacity_mw * _UNITS_PER_MW), 1) for capacity_mw, _ in units]
        remaining = list(accumulate(reversed(sizes)))[::-1]
        demand = min(round((demand_mw - ROUNDING_TOLERANCE) * _UNITS_PER_MW), remaining[0])
        # By unit index i, the required capacities that `units[i:]` can both meet and miss.
        levels, gate_count = [{demand}], 0
        while sizes[last_level := len(levels) - 1] != sizes[-1] and gate_count < max_gates:
            candidates = levels[last_level] | {
                required - sizes[last_level] for required in levels[last_level]
            }
            levels.append({required for required in candidates if 0 < required <= remaining[last_level + 1]})
            gate_count += len(levels[-1])
        next_gates: dict[int, str] = {}
        for index in reversed(range(len(levels))):
            size, lost, gates = sizes[index], units[index][1], {}
            for number, required in enumerate(sorted(levels[index])):
                name = f"shortfall {index}-{number}"
                subject = f"The smallest {len(units) - index} sources" if index else "The small sources"
                label = f"{subject} give less than {required / _UNITS_PER_MW + ROUNDING_TOLERANCE:g} MW"
                if size == sizes[-1]:
                    inputs = [event for _, event in units[index:]]
                    k = len(inputs) - math.ceil(required / size) + 1
                    gates[required] = self.add_gate(name, "atleast", inputs, label, k)
                elif index == last_level:
                    gates[required] = self.add_undeveloped_event(
                        "further shortfall", "The other sources fall short"
                    )
                else:
                    inputs = [lost, next_gates[required]] if required in next_gates else [lost]
                    if required <= size:
                        gates[required] = self.add_gate(name, "and", inputs, label)
                    else:
                        without = self.add_gate(f"{name} without its first source", "and", inputs, "")
                        gates[required] = self.add_gate(
                            name, "or", [without, next_gates[required - size]], label
                        )
            next_gates = gates
        return next_gates[demand]
