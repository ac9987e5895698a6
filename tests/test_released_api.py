"""Programs that follow a release's manual keep working: its names, arguments, flags and defaults stay.

`tests/stored/VERSION/api.json` lists the names that the manual of that release shows. Each maps its arguments
to [whether it can be positional, its default as text].
"""

import inspect
import json
import pkgutil
from annotationlib import Format
from pathlib import Path

import pytest
import typer

from gridrel.cli import app

STORED = Path(__file__).parent / "stored"
# Arguments whose default has changed. docs/changes.md has the upgrade step for each.
CHANGED_DEFAULTS = {
    "max_loading_percent",
    "list_limit",
    "q_limits",
    "samples",
    "--samples",
    "--q-limits",
    "controls",
    "--controls",
    "order",
    "--order",
    "islanding",
    "--islanding",
}


def describe_default(parameter):
    if parameter.default is parameter.empty:
        return "required"
    is_literal = isinstance(parameter.default, str | int | float | tuple | None)
    return repr(parameter.default) if is_literal else "optional"


def describe_arguments(name, has_arguments):
    """Return the current arguments of a command or Python name, in the format of api.json."""
    if name.startswith("gridrel "):
        command = typer.main.get_command(app).commands[name.removeprefix("gridrel ")]
        options = [parameter for parameter in command.params if parameter.param_type_name == "option"]
        return {
            flag: [False, repr(option.default)]
            for option in options
            for flag in option.opts + option.secondary_opts
        }
    member = pkgutil.resolve_name(name)
    parameters = (
        inspect.signature(member, annotation_format=Format.FORWARDREF).parameters.values()
        if has_arguments
        else ()
    )
    return {
        parameter.name: [parameter.kind == parameter.POSITIONAL_OR_KEYWORD, describe_default(parameter)]
        for parameter in parameters
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }


def list_positional(arguments):
    return [name for name, (is_positional, _) in arguments.items() if is_positional]


@pytest.mark.parametrize("path", sorted(STORED.glob("*/api.json")), ids=lambda path: path.parent.name)
def test_documented_api_is_compatible(path):
    breaks = []
    for name, released in json.loads(path.read_text("utf-8")).items():
        try:
            current = describe_arguments(name, bool(released))
        except AttributeError, KeyError:
            breaks.append(f"{name} is missing")
            continue
        positional = list_positional(released)
        if list_positional(current)[: len(positional)] != positional:
            breaks.append(f"{name} has other positional arguments")
        for argument, (_, default) in released.items():
            if argument not in current:
                breaks.append(f"{name} lacks {argument}")
            elif default not in ("required", current[argument][1]) and argument not in CHANGED_DEFAULTS:
                breaks.append(f"{name}: {argument} was {default}, and is {current[argument][1]}")
        added = current.keys() - released
        breaks += [f"{name} requires {argument}" for argument in added if current[argument][1] == "required"]
    assert breaks == []
