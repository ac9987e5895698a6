"""Display titles of components and switches: by name if there is one, and otherwise by location."""

from functools import cached_property

from gridrel.grid.network.naming import Naming
from gridrel.grid.network.switchgear import NOT_IN_NET, SwitchKind
from gridrel.grid.response.model import ResponseModel

_SWITCH_NOUNS = {SwitchKind.PLAIN: "switch", SwitchKind.BREAKER: "breaker", SwitchKind.FUSE: "fuse"}
_BRANCH_NOUNS = {"line": "line", "trafo": "transformer", "trafo3w": "transformer"}
_KIND_NOUNS = (
    "line",
    "cable",
    "trafo",
    "transformer",
    "switch",
    "breaker",
    "recloser",
    "disconnector",
    "fuse",
    "tie ",
)


class TitleFormatter:
    """Formats the keys of an interruption study for display."""

    def __init__(self, model: ResponseModel) -> None:
        self._graph, self._net = model.graph, model.case.net

    @cached_property
    def naming(self) -> Naming:
        return Naming(self._graph.topology)

    def format_title(self, key: str) -> str:
        """Return a title such as "line S4", "breaker on line 2-6 at bus 2" or "stuck fuse F3"."""
        kind, _, identifier = key.partition(":")
        if (switch := self._switch_indices.get(key.partition("#")[0])) is not None:
            return self._format_switch_title(switch) + (
                f", circuit {key.partition('#')[2]}" if "#" in key else ""
            )
        if (
            kind in ("stuck", "false_trip")
            and (index := self._switch_indices.get(identifier.partition("#")[0])) is not None
        ):
            if kind == "false_trip":
                return f"false trip of {self.format_title(identifier)}"
            return (
                f"stuck {self.format_title(identifier)}"
                if self._graph.switchgear.is_closed[index]
                else f"failed {self.format_title(identifier)}"
            )
        topology = self._graph.topology
        if kind in _BRANCH_NOUNS and key in topology.position:
            component = topology.components[topology.position[key]]
            if name := " ".join(component.label.split()):
                circuit = f", circuit {component.circuit}" if component.circuit > 1 else ""
                return _prefix_noun(_BRANCH_NOUNS[kind], name) + circuit
        return self.naming.title(key)

    def format_short_title(self, key: str) -> str:
        """Return a title for a diagram, in which an unnamed switch has its kind but not its location."""
        title = self.format_title(key)
        if (index := self._switch_indices.get(key.partition("#")[0])) is None or self._get_switch_name(index):
            return title
        row = self._graph.switchgear.row[index]
        return self._get_switch_noun(index) + ("" if row == NOT_IN_NET else f" {row}")

    def is_switch(self, key: str) -> bool:
        return key in self._switch_indices

    def format_location(self, element: str, bus: int) -> str:
        """Return the location of a switch at `bus` on `element`."""
        table, _, row = element.partition(":")
        if table == "bus":
            return f"between {self.naming.format_bus_title(bus)} and {self.naming.format_bus_title(int(row))}"
        return f"on {self.format_title(element)} at {self.naming.format_bus_title(bus)}"

    def _format_switch_title(self, index: int) -> str:
        switchgear = self._graph.switchgear
        if name := self._get_switch_name(index):
            return _prefix_noun(self._get_switch_noun(index), name)
        location = self.format_location(
            f"{switchgear.table[index]}:{switchgear.element[index]}", int(switchgear.bus[index])
        )
        return f"{self._get_switch_noun(index)} {location}"

    def _get_switch_noun(self, index: int) -> str:
        switchgear = self._graph.switchgear
        noun = _SWITCH_NOUNS[SwitchKind(switchgear.kind[index])] if switchgear.is_closed[index] else "tie"
        return f"assumed {noun}" if switchgear.row[index] == NOT_IN_NET else noun

    def _get_switch_name(self, index: int) -> str:
        return self._switch_names.get(int(self._graph.switchgear.row[index]), "")

    @cached_property
    def _switch_indices(self) -> dict[str, int]:
        names = self._graph.switchgear.name
        return {name: index for index, name in enumerate(names.tolist())}

    @cached_property
    def _switch_names(self) -> dict[int, str]:
        names = self._net["switch"].get("name")
        return (
            {}
            if names is None
            else {row: " ".join(str(name).split()) for row, name in names.dropna().items()}
        )


def _prefix_noun(noun: str, name: str) -> str:
    """Return `name` prefixed with `noun`, unless it already contains an equipment noun."""
    return name if any(kind_noun in f"{name.casefold()} " for kind_noun in _KIND_NOUNS) else f"{noun} {name}"
