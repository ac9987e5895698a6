"""Write the command, Python and model file references from the code: python -m docs.tools.reference"""

import importlib
import inspect
import re
import textwrap
from annotationlib import Format
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import typer

from docs.tools.examples import ROOT
from gridrel.cli import app
from gridrel.io import MODEL_KINDS, model_schema

PACKAGES = ("", ".io", ".faulttree", ".sequences", ".protection", ".report", ".workbench")
_NOTICE = "<!-- Written by `python -m docs.tools.reference`. Edit the help texts and docstrings instead. -->"
_SECTION = re.compile(r"^(Args|Attributes|Returns|Yields|Raises|Examples?):\n", re.MULTILINE)


def render_pages() -> dict[str, str]:
    parts = {
        "commands.md": _render_command_reference(),
        "python.md": _render_python_reference(),
        "model-keys.md": _render_model_reference(),
    }
    return {name: "\n\n".join([_NOTICE, *filter(None, blocks)]) + "\n" for name, blocks in parts.items()}


def _render_command_reference() -> Iterator[str]:
    yield "# Commands"
    yield (
        "Progress and warnings go to standard error. The exit status is 0, 2 for bad input, 130 after\n"
        "Ctrl-C, and 1 for anything else."
    )
    group: Any = typer.main.get_command(app)
    for name, command in group.commands.items():
        arguments = [
            parameter.metavar or parameter.name.upper()
            for parameter in command.params
            if not _is_option(parameter)
        ]
        yield from (
            f"## gridrel {name}",
            f"```text\ngridrel {' '.join([name, *arguments])}\n```",
            command.help,
        )
        rows = [
            f"| `{_format_usage(parameter)}` | {_format_default(parameter)} "
            f"| {_format_cell(parameter.help or '')} |"
            for parameter in command.params
        ]
        yield "\n".join(["| Argument or option | Default | Meaning |", "|---|---|---|", *rows])


def _is_option(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "option")


def _format_usage(parameter: Any) -> str:
    flags = ", ".join([*parameter.opts, *parameter.secondary_opts]) if _is_option(parameter) else ""
    return f"{flags} {parameter.metavar or ''}".strip().replace("|", " / ") or parameter.name.upper()


def _format_default(parameter: Any) -> str:
    default = parameter.show_default if isinstance(parameter.show_default, str) else parameter.default
    if default is None or default is False:
        return ""
    return f"{default:g}" if isinstance(default, float) else str(default)


def _format_cell(text: str) -> str:
    return " ".join(text.split()).replace("|", "\\|")


def _render_model_reference() -> Iterator[str]:
    yield "# Model keys"
    yield "These are the keys of the YAML model files. A mapping that several kinds share is listed once."
    rendered_tables = set()
    for kind in MODEL_KINDS:
        schema = model_schema(kind)
        yield from (f"## {kind}", _render_key_table(schema))
        for definition in schema["$defs"].values():
            if "properties" in definition and (table := _render_key_table(definition)) not in rendered_tables:
                rendered_tables.add(table)
                yield from (f"### {definition['title']}", definition.get("description", ""), table)


def _render_key_table(schema: dict[str, Any]) -> str:
    operators = [
        key for key, entry in schema["properties"].items() if entry["description"] == f"The operator {key}."
    ]
    rows = [
        f"| `{key}` | {'required' if key in schema.get('required', ()) else entry.get('default') or ''} "
        f"| {_format_cell(entry.get('description', ''))} |"
        for key, entry in schema["properties"].items()
        if key not in operators
    ]
    if operators:
        rows.append(
            f"| {', '.join(f'`{key}`' for key in operators)} | | An Open-PSA operator, with its arguments. |"
        )
    return "\n".join(["| Key | Default | Meaning |", "|---|---|---|", *rows])


def _render_python_reference() -> Iterator[str]:
    yield "# Python"
    yield "These names are public, and keep working in later releases. Everything else may change."
    for package in (f"gridrel{suffix}" for suffix in PACKAGES):
        module = importlib.import_module(package)
        yield from (f"## {package}", inspect.getdoc(module) or "")
        public_objects = {name: getattr(module, name) for name in module.__all__}
        for name, item in sorted(
            public_objects.items(), key=lambda pair: (not inspect.isfunction(pair[1]), pair[0])
        ):
            if inspect.isfunction(item) or inspect.isclass(item):
                yield from _render_entry(name, item)
            elif not inspect.ismodule(item):
                yield from (f"### `{name}`", "A constant.")


def _render_entry(name: str, item: Any) -> Iterator[str]:
    yield f"### `{name}`"
    if inspect.isfunction(item) or "Args:" in (item.__doc__ or ""):
        yield (
            "```text\n"
            + textwrap.fill(name + _format_signature(item), 100, subsequent_indent="    ")
            + "\n```"
        )
    yield from _render_docstring(inspect.getdoc(item) or "")
    if inspect.isclass(item):
        gridrel_classes = [
            base_class for base_class in item.__mro__ if base_class.__module__.startswith("gridrel")
        ]
        members = {
            key: value
            for base_class in reversed(gridrel_classes)
            for key, value in vars(base_class).items()
            if key[0] != "_"
        }
        yield "\n".join(
            f"- `{key}{_format_signature(value) if inspect.isfunction(value) else ''}`: "
            f"{_format_first_paragraph(text)}"
            for key, value in members.items()
            if isinstance(value, property | cached_property) or inspect.isfunction(value)
            if (text := inspect.getdoc(getattr(item, key)))
        )


def _format_first_paragraph(text: str) -> str:
    return _format_cell(text.partition("\n\n")[0])


def _format_signature(item: Any) -> str:
    """Format the signature without annotations, which the docstring describes."""
    try:
        parameters = inspect.signature(item, annotation_format=Format.FORWARDREF).parameters.values()
    except ValueError:
        return ""
    unannotated = [
        parameter.replace(annotation=parameter.empty) for parameter in parameters if parameter.name != "self"
    ]
    return str(inspect.Signature(unannotated))


def _render_docstring(text: str) -> Iterator[str]:
    summary, *sections = _SECTION.split(text)
    yield summary.strip()
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        body = textwrap.dedent(body).strip()
        if title.startswith("Example"):
            yield f"```pycon\n{body}\n```"
        elif title in ("Args", "Attributes"):
            entries = (_format_cell(entry).partition(": ") for entry in re.split(r"\n(?=\S)", body))
            rows = [f"| `{name}` | {description} |" for name, _, description in entries]
            yield "\n".join(
                [f"| {'Argument' if title == 'Args' else 'Attribute'} | Meaning |", "|---|---|", *rows]
            )
        else:
            yield f"**{title}:** {_format_cell(body)}"


if __name__ == "__main__":
    for file, content in render_pages().items():
        (ROOT / "docs" / file).write_text(content, encoding="utf-8")
