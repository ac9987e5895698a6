"""Display names of buses and components."""

import re
from collections.abc import Iterable

from gridrel.grid.network.topology import Topology

_NOUNS = {
    "trafo": "transformer",
    "trafo3w": "transformer",
    "tcsc": "TCSC",
    "dcline": "DC line",
    "ext_grid": "external grid",
    "gen": "generator",
    "sgen": "generator",
}
# A protection device: its branch and bus, or the bus that shares it, and then its name.
_PROTECTION_EVENT = re.compile(r"([^@]+)@(\d+)((?:\+\d+)*)(?:#\d+)?")
_DEVICE = re.compile(r"(?:bus:|([^@]+)@)(\d+):(.+)", re.DOTALL)
_SWITCHING_EVENTS = {
    "switching": "switching after a fault of {failure}",
    "unrestored": "no restoration during the repair of {failure}",
    "stuck": "{stuck} stuck at a fault of {failure}",
}
_SWITCHING_EVENT = re.compile(r"(?:switching:|unrestored:|stuck:.*?@(?=[a-z]))(.+)", re.DOTALL)


def get_initiating_event(key: str) -> str:
    """Return "line:4" for a switching event such as "stuck:switch:2@line:4", and any other key as it is."""
    return match[1] if (match := _SWITCHING_EVENT.fullmatch(key)) else key


class Naming:
    """Formats display names. Buses are identified by name if all names are unique, and otherwise by index."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        ids = topology.bus_ids.tolist()
        names = [" ".join(component.label.split()) for component in topology.components[: len(ids)]]
        self.has_bus_names = all(names) and len(set(names)) == len(names) and names != list(map(str, ids))
        self._buses = dict(zip(ids, names if self.has_bus_names else map(str, ids), strict=True))

    def get_bus_name(self, index: int) -> str:
        """Return a name such as "18" or "North", or the key of a bus out of service."""
        return self._buses.get(index, f"bus:{index}")

    def format_bus_title(self, index: int) -> str:
        """Return a title such as "bus 18". A name that starts with "bus" gets no prefix."""
        name = self.get_bus_name(index)
        return name if name.casefold().startswith("bus") else f"bus {name}"

    def join_bus_names(self, buses: Iterable[int]) -> str:
        """Return the names of `buses` joined by dashes, such as "2-6"."""
        names = [self.get_bus_name(bus) for bus in buses]
        return ("-" if all(name.isalnum() for name in names) else " – ").join(names)

    def title(self, key: str) -> str:
        """Return a title such as "line 2-6" for "line:4". An event that is not a single component is
        described by its key.
        """
        kind, _, identifier = key.partition(":")
        if kind in _SWITCHING_EVENTS:
            stuck = identifier.removesuffix(f"@{(failure := get_initiating_event(key))}")
            return _SWITCHING_EVENTS[kind].format(failure=self.title(failure), stuck=self.title(stuck))
        if key not in self._topology.position:
            return self._format_event_title(kind, identifier) or key
        component = self._topology.components[self._topology.position[key]]
        buses = self._topology.bus_ids[list(component.buses)].tolist()
        label = " ".join(component.label.split())
        is_label_redundant = label in (
            "",
            str(component.row),
            self.join_bus_names(buses) if buses[1:] else "",
        ) or (kind == "bus" and self.has_bus_names)
        name = "" if is_label_redundant else f" “{label}”"
        if kind == "bus":
            return self.format_bus_title(component.row) + name
        noun = _NOUNS.get(kind, kind.replace("_", " "))
        if len(buses) == 1:
            return f"{noun}{name} at {self.format_bus_title(buses[0])}"
        circuit = f", circuit {component.circuit}" if component.circuit > 1 else ""
        return f"{noun} {self.join_bus_names(buses)}".rstrip() + name + circuit

    def format_title_with_key(self, key: str) -> str:
        """Return a unique title such as "line 2-6 (line:4)"."""
        title = self.title(key)
        return title if title.replace(" ", ":") == key or key.startswith("ccf:") else f"{title} ({key})"

    def _format_event_title(self, kind: str, identifier: str) -> str:
        """Return the title of a common cause or protection event, or "" for any other `kind`."""
        if kind == "ccf":
            return f"common cause “{identifier}”"
        event = _PROTECTION_EVENT.fullmatch(identifier)
        if kind in ("protection", "false_trip") and event and event[1] in self._topology.position:
            location = "" if event[1].startswith("bus:") else f" at {self.format_bus_title(int(event[2]))}"
            reached = ", ".join(self.format_bus_title(int(bus)) for bus in event[3].split("+")[1:])
            title = f"{kind.replace('_', ' ')} of {self.title(event[1])}{location}"
            return f"{title}, reaching {reached}" if reached else title
        if (device := _DEVICE.fullmatch(identifier)) and (
            not device[1] or device[1] in self._topology.position
        ):
            noun = "device" if kind == "other" else kind.replace("_", " ")
            owner = f" of {self.title(device[1])}" if device[1] else ""
            return f"{noun} “{device[3]}”{owner} at {self.format_bus_title(int(device[2]))}"
        return ""
