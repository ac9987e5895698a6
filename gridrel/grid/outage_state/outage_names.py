"""The names by which a user selects outages."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from gridrel.grid.network.topology import Component, Net, Topology, get_in_service_rows
from gridrel.grid.outages.events import Events


def add_injection_components(net: Net, topology: Topology) -> Topology:
    """Return `topology` with a component appended for each unit and DC line that has none, such as PV."""
    position, added = {bus: index for index, bus in enumerate(topology.bus_ids.tolist())}, []
    for table, column in (("gen", "bus"), ("sgen", "bus"), ("dcline", "from_bus")):
        rows = get_in_service_rows(net, table)
        labels = rows["name"].dropna().to_dict() if "name" in rows else {}
        for row, bus in rows.get(column, {}).items():
            if bus in position and f"{table}:{row}" not in topology.position:
                label = str(labels.get(row, ""))
                added.append(Component(table, row, 1, (position[bus],), label, can_supply=False))
    return replace(topology, components=(*topology.components, *added))


def split_event_names(outages: Iterable[str] | str, events: Events) -> Iterator[str]:
    """Yield the event names in `outages`. The name of a common-cause group can contain commas and spaces."""
    for text in map(str, [outages] if isinstance(outages, str) else outages):
        for part in [text] if text in events.index_by_name else map(str.strip, text.split(",")):
            yield from [part] if part in events.index_by_name else part.split()
