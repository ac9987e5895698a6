"""References from one model of a project to another."""

from collections.abc import Iterable, Iterator, Mapping
from copy import deepcopy
from typing import Any

GRID = "grid"
SCHEME_TABLE = "protection"
# The tables whose column `scheme` names schemes of the project.
LINKING_TABLES = (SCHEME_TABLE, "candidates")
# The scheme name of branch ends that always clear a fault.
PERFECT_SCHEME = "perfect"

Content = dict[str, Any]


def list_linked_names(kind: str, content: Content) -> list[str]:
    return list(dict.fromkeys(container[key].strip() for container, key in _iter_links(kind, content)))


def list_grid_links(content: Content) -> list[str]:
    """Return the names of the grid studies that the initiators of an event tree link to."""
    return [container[key].strip() for container, key in _iter_links("event-tree", content) if key == GRID]


def rename_links(kind: str, content: Content, new_names: Mapping[str, str]) -> Content:
    """Return a copy of `content` with its links renamed according to `new_names`."""
    renamed = deepcopy(content)
    for container, key in _iter_links(kind, renamed):
        container[key] = new_names.get(container[key].strip(), container[key])
    return renamed


def find_scheme_column(headings: Iterable[str]) -> int | None:
    normalized_headings = ("".join(filter(str.isalnum, heading.casefold())) for heading in headings)
    return next((index for index, heading in enumerate(normalized_headings) if heading == "scheme"), None)


def _iter_links(kind: str, content: Content) -> Iterator[tuple[Any, Any]]:
    """Yield the container (mapping or list) and key of each link. The model may be incomplete."""
    if kind == GRID:
        for keyword in LINKING_TABLES:
            table = _coerce_mapping(_coerce_mapping(content.get("tables")).get(keyword))
            if (index := find_scheme_column(table.get("columns", ()))) is not None:
                yield from (
                    (row, index)
                    for row in table["rows"]
                    if row[index].strip().casefold() not in ("", PERFECT_SCHEME)
                )
        return
    for initiator in map(_coerce_mapping, _coerce_mapping(content.get("initiators")).values()):
        if isinstance(initiator.get(GRID), str):
            yield initiator, GRID
    for diagram in map(_coerce_mapping, (content, *_coerce_mapping(content.get("diagrams")).values())):
        trees = diagram.get("fault_tree")
        if isinstance(trees, str):
            yield diagram, "fault_tree"
        elif isinstance(trees, list):
            yield from ((trees, index) for index, name in enumerate(trees) if isinstance(name, str))
        for node in map(_coerce_mapping, _coerce_mapping(diagram.get("nodes")).values()):
            if isinstance(node.get("file"), str):
                yield node, "file"


def _coerce_mapping(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}
