"""Reading of an event tree from YAML, Open-PSA XML or a protection scheme."""

from dataclasses import replace

from gridrel.errors import InputError, Problem
from gridrel.io.cases import resolve_model_files
from gridrel.io.fault_tree import read_fault_tree
from gridrel.io.openpsa.event_tree_initiators import ALL_INITIATORS
from gridrel.io.openpsa.event_trees import read_openpsa_event_tree
from gridrel.io.text import FilePath
from gridrel.io.trees.formats import Format, detect_format
from gridrel.io.yaml.document import Node, read_yaml
from gridrel.io.yaml.event_tree import parse_event_tree
from gridrel.io.yaml.scheme import parse_scheme
from gridrel.sequences.eventtree.model import EventTree


def read_event_tree(
    *sources: FilePath, initiator: str | None = None, mission_time_hours: float | None = None
) -> EventTree:
    """Read an event tree, with the fault trees that it is linked to.

    Args:
        *sources: YAML or Open-PSA files, a protection scheme, or the name of a bundled case.
        initiator: Selects one of the initiating events of a model. In Open-PSA, a group or "all" takes
            several together, as YAML does by default.
        mission_time_hours: The time for which failure rates act, overriding the model's.

    Returns:
        An `EventTree`, for `gridrel.sequences.analyze_event_tree`.

    Example:
        >>> read_event_tree("trip-circuit").path_count
        11
    """
    if not sources:
        raise InputError("Name the file of an event tree, or a bundled case.")
    files = list(
        dict.fromkeys(path for source in sources for path in resolve_model_files(source, "event-tree"))
    )
    documents = {path: read_yaml(path) for path in files if detect_format(path) is Format.YAML}
    if all(detect_format(path) is Format.OPEN_PSA for path in files):
        return read_openpsa_event_tree(files, initiator, mission_time_hours)
    trees = [path for path, root in documents.items() if not _is_fault_tree(root)]
    if len(trees) != 1:
        message = "there are several event trees. Run one at a time."
        if not trees:
            message = "there is no event tree. Try 'gridrel fault-tree'."
        if not trees and len(documents) < len(files):
            message = "an Open-PSA event tree takes its fault trees from Open-PSA files, not from YAML."
        raise InputError(Problem(message, ", ".join(map(str, files))))
    path, others = trees[0], [file for file in files if file != trees[0]]
    if "devices" in dict(documents[path].get_items()):
        if others:
            raise InputError(Problem("a protection scheme takes no additional files.", str(path)))
        scheme = parse_scheme(documents[path], path.stem)
        if mission_time_hours is not None:
            scheme = replace(scheme, mission_time_hours=mission_time_hours)
        return _select_initiator(scheme.event_tree(), initiator)
    fault_tree = read_fault_tree(*others) if others else None
    return _select_initiator(
        parse_event_tree(documents[path], path.stem, fault_tree, mission_time_hours), initiator
    )


def _select_initiator(tree: EventTree, name: str | None) -> EventTree:
    by_name = {item.name: item for item in tree.initiators}
    if name in by_name:
        return replace(tree, initiators=[by_name[name]])
    if name is None or (by_name and name == ALL_INITIATORS):
        return tree
    if not by_name:
        raise InputError("This event tree has one initiating event. There is no initiator to choose.")
    raise InputError(f"There is no initiator {name!r}. There are {', '.join(map(repr, by_name))}.")


def _is_fault_tree(root: Node) -> bool:
    keys = set(dict(root.get_items()))
    return bool(keys & {"gates", "events"}) and not keys & {"components", "fork", "devices"}
