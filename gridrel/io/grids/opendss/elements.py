"""Read the elements of a compiled OpenDSS circuit, with their terminals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, chain, compress, repeat
from typing import Any

from gridrel.io.grids.building.equipment import Origin
from gridrel.io.grids.opendss.batch import ObjectBatch

PHASES = (1, 2, 3)  # Node 0 is earth, and higher nodes are neutrals.
# The most numerous classes, whose buses are read faster as properties.
_BUS_PROPERTIES = {"line": ("bus1", "bus2"), "load": ("bus1",)}


@dataclass(eq=False, slots=True)
class Element:
    """A circuit element. `buses`, `node_suffixes` and `is_open` have one entry per terminal.

    `order` is 1-based among the elements of its kind. A node suffix is the ".1.3" of "bus.1.3".
    """

    kind: str
    name: str
    id: str
    order: int
    is_enabled: bool
    in_service: bool
    buses: tuple[str, ...]
    node_suffixes: tuple[str, ...]
    is_open: tuple[bool, ...]
    phase_count: int
    conductor_count: int
    is_partially_open: bool = False

    def get_nodes(self, terminal: int) -> tuple[int, ...]:
        return _parse_nodes(self.node_suffixes[terminal], self.phase_count, self.conductor_count)

    def get_phases(self, bus: str) -> frozenset[int]:
        nodes: tuple[int, ...] = ()
        for terminal, terminal_bus in enumerate(self.buses):
            if terminal_bus == bus:
                nodes += self.get_nodes(terminal)
        return frozenset(nodes).intersection(PHASES)

    def make_origin(self, kind: str = "") -> Origin:
        return Origin(self.id, self.name, kind, self.order)


def build_label_columns(elements: Sequence[Element], kind: str = "") -> dict[str, list[Any]]:
    """Return the columns that `make_origin` would give the rows of `elements`."""
    columns: dict[str, list[Any]] = {
        "name": [element.name for element in elements],
        "origin_id": [element.id for element in elements],
    }
    if kind:
        columns |= {
            "file_kind": [kind] * len(elements),
            "circuit": [""] * len(elements),
            "file_order": [element.order for element in elements],
        }
    return columns


def read_elements(batch: ObjectBatch) -> list[Element]:
    lib, handles, kind = batch.api.lib, batch.handles, batch.kind
    names, is_enabled = batch.read_names(), batch.read_flags("enabled")
    terminal_counts = list(map(lib.Alt_CE_Get_NumTerminals, handles))
    specs = list(map(str.lower, _read_bus_specs(batch)))
    buses = tuple([spec.partition(".")[0] for spec in specs])
    suffixes = tuple(map(str.removeprefix, specs, buses, strict=True))
    stops = list(accumulate(terminal_counts))
    terminals = list(map(slice, [0, *stops[:-1]], stops, strict=True))
    elements = list(
        map(
            Element,
            [kind] * len(names),
            names,
            [f"{kind}.{name}" for name in names],
            range(1, len(names) + 1),
            is_enabled,
            is_enabled,
            [buses[indices] for indices in terminals],
            [suffixes[indices] for indices in terminals],
            [(False,) * count for count in terminal_counts],
            map(lib.Alt_CE_Get_NumPhases, handles),
            map(lib.Alt_CE_Get_NumConductors, handles),
            strict=True,
        )
    )
    for terminal in range(max(terminal_counts)):
        candidates = [index for index, count in enumerate(terminal_counts) if count > terminal]
        # Conductor 0 stands for any.
        flags = map(lib.Alt_CE_IsOpen, map(handles.__getitem__, candidates), repeat(terminal + 1), repeat(0))
        for index in compress(candidates, flags):
            element = elements[index]
            phases = PHASES[: element.phase_count]
            if count := sum(bool(lib.Alt_CE_IsOpen(handles[index], terminal + 1, phase)) for phase in phases):
                element.is_open = (*element.is_open[:terminal], True, *element.is_open[terminal + 1 :])
                element.is_partially_open |= count < len(phases)
                element.in_service = False
    return elements


def _read_bus_specs(batch: ObjectBatch) -> Iterable[str]:
    """Return the bus and the nodes of each terminal, such as "bus.1.3", element by element."""
    if properties := _BUS_PROPERTIES.get(batch.kind):
        return chain.from_iterable(zip(*map(batch.read_texts, properties), strict=True))
    return batch.api.read_strings(batch.api.lib.Alt_CE_Get_BusNames, zip(batch.handles))


@lru_cache
def _parse_nodes(suffix: str, phase_count: int, conductor_count: int) -> tuple[int, ...]:
    """Return the node of each conductor.

    A conductor without an explicit node defaults to its phase number, or to earth for a neutral.
    """
    nodes = [int(node or 0) for node in suffix.split(".")[1:]]
    nodes += [index + 1 if index < phase_count else 0 for index in range(len(nodes), conductor_count)]
    return tuple(nodes[:conductor_count])
