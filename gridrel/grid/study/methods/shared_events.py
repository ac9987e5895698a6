"""The events that take out more than their own component.

The path kernels' cache is keyed by all the source that they import, so this module imports little.
"""

from gridrel.grid.outages.events import Events


def group_shared_events(events: Events, component_count: int) -> dict[tuple[int, ...], list[int]]:
    """Return, by their members, the events that are not just the outage of their own component."""
    groups: dict[tuple[int, ...], list[int]] = {}
    for event, members in enumerate(events.members):
        if event >= component_count or members != (event,):
            groups.setdefault(members, []).append(event)
    return groups
