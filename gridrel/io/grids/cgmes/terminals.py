"""Import the buses of a CGMES model, and map equipment terminals to them."""

import math
from collections import defaultdict
from collections.abc import Iterator

from gridrel.errors import InputError, Problem
from gridrel.io.grids.building.builder import NetBuilder
from gridrel.io.grids.building.equipment import BranchEnd, Origin, TemporaryLimit
from gridrel.io.grids.cgmes.model import CimModel, CimObject

_NO_LIMITS = (math.nan, math.nan)


def get_terminals(equipment: CimObject) -> list[CimObject]:
    terminals = equipment.find_referrers("Terminal", "ConductingEquipment")
    return sorted(terminals, key=lambda terminal: terminal.get_number("sequenceNumber", 0.0))


def make_origin(item: CimObject, kind: str = "") -> Origin:
    return Origin(item.id, item.name, kind, item.order)


class TerminalIndex:
    """Maps terminals to buses: the connectivity nodes if the model has any, else the topological nodes."""

    def __init__(self, model: CimModel, builder: NetBuilder) -> None:
        self._model, self._builder = model, builder
        self._is_node_breaker = any(not item.is_boundary for item in model.get_objects("ConnectivityNode"))
        self._node_by_terminal = {item: self._find_node(item) for item in model.get_objects("Terminal")}
        self._terminals_by_node: dict[CimObject | None, list[CimObject]] = defaultdict(list)
        for terminal, node in self._node_by_terminal.items():
            self._terminals_by_node[node].append(terminal)
        self._thermal_limits: dict[CimObject, dict[str, float]] = defaultdict(dict)
        self._temporary_limits: dict[CimObject, list[TemporaryLimit]] = defaultdict(list)
        self._voltage_limits: dict[CimObject, dict[str, float]] = defaultdict(dict)
        self._read_limits()
        nodes = model.get_objects("ConnectivityNode" if self._is_node_breaker else "TopologicalNode")
        self.buses: dict[CimObject, int] = {}
        for node in dict.fromkeys([*nodes, *filter(None, self._terminals_by_node)]):
            self._add_bus(node)
        if not self.buses:
            message = "it has no CGMES nodes. Put the EQ, TP and SSH profiles into one .zip file."
            raise InputError(Problem(message, model.file))

    def get_bus(self, terminal: CimObject | None) -> int | None:
        node = self._node_by_terminal.get(terminal) if terminal else None
        return self.buses[node] if node else None

    def get_end(self, terminal: CimObject | None, equipment: CimObject) -> BranchEnd | None:
        if terminal is None or (bus := self.get_bus(terminal)) is None:
            return None
        limits = self._thermal_limits.get(terminal, {})
        return BranchEnd(
            bus=bus,
            is_connected=terminal.get_flag("connected", True) and equipment.get_flag("inService", True),
            limit_ka=limits.get("CurrentLimit", math.inf) / 1e3,
            limit_mva=min(
                limits.get("ApparentPowerLimit", math.inf), limits.get("ActivePowerLimit", math.inf)
            ),
            temporary_limits=self._temporary_limits.get(terminal, ()),
        )

    def get_ends(self, equipment: CimObject, count: int) -> list[BranchEnd]:
        """Return the ends of `equipment`, or [] unless it has `count` terminals that all have a node."""
        ends = [self.get_end(terminal, equipment) for terminal in get_terminals(equipment)]
        return list(filter(None, ends)) if len(ends) == count and all(ends) else []

    def find_adjacent_buses(self, terminal: CimObject) -> list[int]:
        """Return the bus of `terminal`, and then the buses at the far ends of the branches there."""
        equipment = (
            other.get_reference("ConductingEquipment")
            for other in self._terminals_by_node[self._node_by_terminal[terminal]]
        )
        terminals = [terminal, *(other for item in equipment if item for other in get_terminals(item))]
        return [bus for other in terminals if (bus := self.get_bus(other)) is not None]

    def get_rated_equipment_ids(self) -> set[str]:
        return {
            equipment.id
            for terminal in self._thermal_limits
            if (equipment := terminal.get_reference("ConductingEquipment"))
        }

    def is_between_two_models(self, terminal: CimObject) -> bool:
        """Return whether `terminal` is at a boundary node with branches of both neighbouring models."""
        node = self._node_by_terminal[terminal]
        is_boundary = node and (node.is_boundary or node.find_referrers("BoundaryPoint", "ConnectivityNode"))
        equipment = [item.get_reference("ConductingEquipment") for item in self._terminals_by_node[node]]
        return bool(is_boundary) and sum(len(get_terminals(item)) > 1 for item in equipment if item) > 1

    def _find_node(self, terminal: CimObject) -> CimObject | None:
        connectivity, topological = (
            terminal.get_reference("ConnectivityNode"),
            terminal.get_reference("TopologicalNode"),
        )
        if self._is_node_breaker:
            members = topological.find_referrers("ConnectivityNode", "TopologicalNode") if topological else []
            node = connectivity or next(iter(members), topological)
        else:
            node = topological or (
                connectivity and (connectivity.get_reference("TopologicalNode") or connectivity)
            )
        reference = terminal.get_text("ConnectivityNode") or terminal.get_text("TopologicalNode")
        return node or (self._model.create_placeholder(reference, "boundary node") if reference else None)

    def _read_limits(self) -> None:
        """Read the thermal and voltage limits. Of several permanent limits, the most restrictive applies."""
        temporary: dict[CimObject, dict[str, float]] = defaultdict(dict)
        for limit in self._model.get_objects(
            "CurrentLimit", "ApparentPowerLimit", "ActivePowerLimit", "VoltageLimit"
        ):
            value = limit.get_number("value", limit.get_number("normalValue"))
            limit_type, limit_set = (
                limit.get_reference("OperationalLimitType"),
                limit.get_reference("OperationalLimitSet"),
            )
            if not (limit_set and 0 < value < math.inf):
                continue
            descriptors = (
                " ".join(limit_type.get_text(attribute) for attribute in ("limitType", "kind", "direction"))
                if limit_type
                else ""
            )
            for terminal in _find_limited_terminals(limit_set, limit):
                if limit.kind != "VoltageLimit":
                    seconds = limit_type.get_number("acceptableDuration", 0) if limit_type else 0
                    is_permanent = "patl" in descriptors.split() or not seconds
                    # A tripping limit is no rating.
                    if not is_permanent and not {"tc", "tct"} & {*descriptors.split()}:
                        self._temporary_limits[terminal].append(
                            TemporaryLimit(seconds, limit_ka=value / 1e3)
                            if limit.kind == "CurrentLimit"
                            else TemporaryLimit(seconds, limit_mva=value)
                        )
                    limits = (self._thermal_limits if is_permanent else temporary)[terminal]
                    limits[limit.kind] = min(value, limits.get(limit.kind, value))
                elif (node := self._node_by_terminal[terminal]) and (
                    "low" in descriptors or "high" in descriptors
                ):
                    side, tightest = ("low", max) if "low" in descriptors else ("high", min)
                    for owner in filter(None, (node, _get_voltage_level(node))):
                        limits = self._voltage_limits[owner]
                        limits[side] = tightest(value, limits.get(side, value))
        for terminal, limits in temporary.items():
            self._thermal_limits.setdefault(terminal, limits)

    def _add_bus(self, node: CimObject) -> None:
        kv, (low_kv, high_kv) = self._find_voltage_data(node)
        is_used = node in self._terminals_by_node
        if is_used and not kv > 0:
            raise node.make_error(
                "it has no base voltage. Put the EQ profile and the boundary set into the .zip."
            )
        topological = node.get_reference("TopologicalNode") or node
        solved = topological.find_referrers("SvVoltage", "TopologicalNode")
        self.buses[node] = self._builder.add_bus(
            make_origin(node),
            kv,
            low_kv=low_kv,
            high_kv=high_kv,
            solved_kv=solved[0].get_number("v") if solved else math.nan,
            solved_degree=solved[0].get_number("angle") if solved else math.nan,
            position=self._find_coordinates(node),
            type="n" if node.kind == "ConnectivityNode" and not self._has_busbar(node) else "b",
            # A boundary set lists the nodes of all borders.
            in_service=is_used or (kv > 0 and not node.is_boundary),
        )

    def _has_busbar(self, node: CimObject) -> bool:
        equipment = (
            terminal.get_reference("ConductingEquipment")
            for terminal in self._terminals_by_node.get(node, ())
        )
        return any(item and item.kind == "BusbarSection" for item in equipment)

    def _find_voltage_data(self, start: CimObject) -> tuple[float, tuple[float, float]]:
        """Return the nominal kV and the (low, high) limits of `start`.

        A node outside any voltage level, such as a boundary node, inherits from the nearest node inside one.
        """
        nodes = [start]
        for node in nodes:
            if (level := _get_voltage_level(node)) and (kv := _get_base_kv(node) or _get_base_kv(level)):
                limits = self._voltage_limits.get(level, {}) | self._voltage_limits.get(node, {})
                low, high = (
                    limits.get(side, level.get_number(f"{side}VoltageLimit")) for side in ("low", "high")
                )
                return kv, (low, high)
            if not node.is_boundary and (kv := _get_base_kv(node)):
                limits = self._voltage_limits.get(node, {})
                return kv, (limits.get("low", math.nan), limits.get("high", math.nan))
            nodes += [item for item in self._iterate_neighbors(node) if item not in nodes]
        terminals = [terminal for node in nodes for terminal in self._terminals_by_node.get(node, ())]
        ends = [
            end
            for terminal in terminals
            for end in terminal.find_referrers("PowerTransformerEnd", "Terminal")
        ]
        candidates = [
            *nodes,
            *ends,
            *(terminal.get_reference("ConductingEquipment") for terminal in terminals),
        ]
        base_voltages = [_get_base_kv(item) or item.get_number("ratedU", 0.0) for item in candidates if item]
        return next(filter(None, base_voltages), math.nan), _NO_LIMITS

    def _iterate_neighbors(self, node: CimObject) -> Iterator[CimObject]:
        for terminal in self._terminals_by_node.get(node, ()):
            if (
                equipment := terminal.get_reference("ConductingEquipment")
            ) and equipment.kind != "PowerTransformer":
                yield from filter(None, (self._node_by_terminal[other] for other in get_terminals(equipment)))

    def _find_coordinates(self, node: CimObject) -> tuple[float, float] | None:
        """Return the substation's geographic position, or else the diagram position of the node or its
        busbar.
        """
        level = _get_voltage_level(node)
        substation = level and level.get_reference("Substation")
        locations = substation.find_referrers("Location", "PowerSystemResources") if substation else []
        points = [point for item in locations for point in item.find_referrers("PositionPoint", "Location")]
        equipment = [
            item.get_reference("ConductingEquipment") for item in self._terminals_by_node.get(node, ())
        ]
        for diagram_item in [node, *(item for item in equipment if item and item.kind == "BusbarSection")]:
            for shape in diagram_item.find_referrers("DiagramObject", "IdentifiedObject"):
                points += shape.find_referrers("DiagramObjectPoint", "DiagramObject")
        return (
            (points[0].get_number("xPosition", 0.0), points[0].get_number("yPosition", 0.0))
            if points
            else None
        )


def _find_limited_terminals(limit_set: CimObject, limit: CimObject) -> list[CimObject]:
    if terminal := limit_set.get_reference("Terminal"):
        return [terminal] if terminal.kind == "Terminal" else []
    equipment = limit_set.get_reference("Equipment")
    if equipment is None:
        return []
    differs_by_side = equipment.kind == "PowerTransformer" and limit.kind in ("CurrentLimit", "VoltageLimit")
    return get_terminals(equipment)[: 1 if differs_by_side else None]


def _get_voltage_level(node: CimObject) -> CimObject | None:
    container = node.get_reference("ConnectivityNodeContainer")
    if container and container.kind == "Bay":
        container = container.get_reference("VoltageLevel")
    return container if container and container.kind == "VoltageLevel" else None


def _get_base_kv(item: CimObject) -> float:
    base = item.get_reference("BaseVoltage") or (item.get_reference("TopologicalNode") or item).get_reference(
        "BaseVoltage"
    )
    return base.get_number("nominalVoltage", 0.0) if base else 0.0
