"""Find the properties that an OpenDSS script assigns.

The engine reports its defaults like assigned values, and discards a line's `units` when an impedance follows.
"""

import os
import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path

# The unevaluated value of each assigned property, by its full name in lower case.
type Assignments = dict[str, str]

# The object ID under which the options of `Set` are listed, with their names as written.
OPTIONS_ID = "options"

_BLOCK_COMMENT = re.compile(r"^/\*.*?(?:\*/[^\n]*|\Z)", re.MULTILINE | re.DOTALL)
_TOKEN = re.compile(
    r"""(?:!|//).*
    |(?:(?P<name>"[^"]*"|[^\s,=!"'(\[{]++)\s*+=\s*)?
    (?P<value>"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^\s,=!/]++|/(?!/))+)""",
    re.VERBOSE,
)
# Most commands: one or two words, and then name=value pairs without quotes, brackets or variables.
_WORD = r"[A-Za-z0-9_.+%~-]++"
_PLAIN_COMMAND = re.compile(
    rf"[ \t]*+({_WORD})(?:[ \t]++({_WORD})(?![ \t]*=))?+"
    rf"((?:[ \t]++{_WORD}[ \t]*+=[ \t]*+{_WORD})*+)\s*+(?:!.*)?"
)
# The properties whose assignments the import consults.
_TRACKED_PROPERTIES = {
    *("like", "linecode", "geometry", "spacing", "xfmrcode", "units", "linetype"),
    *("cncable", "cncables", "tscable", "tscables", "faultrate", "pctperm", "repair"),
    *("normamps", "emergamps", "kva", "kvas", "normhkva", "emerghkva"),
}
# An abbreviation stands for the first command that it matches.
_COMMANDS = ("new", "edit", "more", "~", "select", "compile", "set", "redirect", "clear", "batchedit", "var")


def read_assignments(master: Path, property_names: Mapping[str, tuple[str, ...]]) -> dict[str, Assignments]:
    """Return the tracked assignments by object ID, for the classes in `property_names`."""
    objects: dict[str, Assignments] = {}
    targets: list[str] = []
    kind, selectors = "", dict[tuple[str, ...], list[tuple[str, int]]]()
    other_objects = re.compile(
        rf"^(?:[ \t]*+new[ \t]++(?!(?:{'|'.join(property_names)})\.)\w++\..*+\n)++",
        re.IGNORECASE | re.MULTILINE,
    )
    for command, names, values in _read_commands(master, {}, other_objects):
        start = 0
        if command in ("new", "edit", "select", "batchedit") and values:
            prefix, separator, name = values[0].lower().partition(".")
            kind, name = (prefix, name) if separator else (kind, prefix)
            targets, start = [f"{kind}.{name}"], 1
            if command == "batchedit":
                targets = [key for key in objects if re.match(rf"{kind}\..*?(?:{name})", key)]
        elif command not in ("more", "~"):
            if command == "clear":
                objects.clear()
            elif command == "set":
                objects.setdefault(OPTIONS_ID, {}).update(zip(names, values, strict=True))
            continue
        if kind not in property_names or command == "select":
            continue
        if (selector := selectors.get(key := (kind, *names[start:]))) is None:
            selector = selectors[key] = _select_tracked_properties(names[start:], property_names[kind])
        assignments = {name: values[start + index] for name, index in selector}
        if "like" in assignments:
            assignments = objects.get(f"{kind}.{assignments.pop('like').lower()}", {}) | assignments
        for target in targets:
            objects[target] = objects[target] | assignments if target in objects else assignments
    return objects


def _read_commands(
    path: Path, variables: dict[str, str], other_objects: re.Pattern[str]
) -> Iterator[tuple[str, list[str], list[str]]]:
    """Yield each command with its parameters' names and values, and descend into redirected scripts.

    Consecutive definitions that match `other_objects` are not parsed, and count as one.
    """
    directory = path.parent
    text = path.read_text("utf-8-sig", errors="replace")
    text = _BLOCK_COMMENT.sub("", text) if "/*" in text else text
    for line in other_objects.sub("new other.object\n", text).splitlines():
        names, values = _split_tokens(line)
        if not values:
            continue
        if variables:
            values = [variables.get(value.lower(), value) for value in values]
        if names[0]:  # The forms Line.a.units=m and units=m are an Edit and a More.
            object_id, _, names[0] = names[0].rpartition(".")
            yield ("edit", ["", *names], [object_id, *values]) if object_id else ("more", names, values)
            continue
        command = _resolve_command(values.pop(0))
        del names[0]
        if command == "var":
            variables.update(zip(names, values, strict=True))
        elif command in ("redirect", "compile") and values:
            target = os.path.normpath(directory / values[0].replace("\\", "/"))
            if script := next(filter(Path.is_file, (Path(target), Path(f"{target}.dss"))), None):
                yield from _read_commands(script, variables, other_objects)
                directory = script.parent if command == "compile" else directory
        else:
            yield command, names, values


def _split_tokens(line: str) -> tuple[list[str], list[str]]:
    """Return the names and the values before the comment. A positional value has an empty name."""
    if (match := _PLAIN_COMMAND.fullmatch(line)) and (match[2] or match[1] == "~"):
        command, argument, pairs = match.groups()
        words = pairs.lower().replace("=", " ").split()
        words[:0] = ("", command, "", argument) if argument else ("", command)
        return words[::2], words[1::2]
    tokens = [(name, value) for name, value in _TOKEN.findall(line) if value]
    return [name.strip('"').lower() for name, _ in tokens], [value.strip("\"'()[]{} ") for _, value in tokens]


@lru_cache
def _resolve_command(abbreviation: str) -> str:
    return next((command for command in _COMMANDS if command.startswith(abbreviation.lower())), "")


def _select_tracked_properties(written_names: list[str], names: tuple[str, ...]) -> list[tuple[str, int]]:
    """Return the full name of each tracked property in `written_names`, with its index there.

    A name may be abbreviated, and a positional value has the property after the previous one.
    """
    index, selected = -1, []
    for written_index, name in enumerate(written_names):
        if name in names:
            index = names.index(name)
        elif name:
            index = next((i for i, full_name in enumerate(names) if full_name.startswith(name)), len(names))
        else:
            index += 1
        if index < len(names) and names[index] in _TRACKED_PROPERTIES:
            selected.append((names[index], written_index))
    return selected
