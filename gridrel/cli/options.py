"""The command line's flags, from the declaration of an analysis's options."""

import inspect
from collections.abc import Callable
from dataclasses import fields
from typing import Annotated, Any, get_args, get_type_hints

import typer

from gridrel._core.options import Options, to_default_flag


def add_option_flags[Command: Callable[..., None]](options: type[Options]) -> Callable[[Command], Command]:
    """Add a flag for each of `options` to a command, which receives their values as `**options`."""

    def decorate_command(command: Command) -> Command:
        signature, types, declared = (
            inspect.signature(command),
            get_type_hints(options),
            options.get_declarations(),
        )
        parameters = [
            parameter
            for parameter in signature.parameters.values()
            if parameter.kind != parameter.VAR_KEYWORD
        ]
        for option_field in fields(options):
            option, kind, default = (
                declared[option_field.name],
                types[option_field.name],
                option_field.default,
            )
            metavar = option.metavar or "|".join(map(str, option.choices)) or None
            if kind == tuple[str, ...] and not option.choices:  # The flag may be repeated.
                kind, default = list[str], []
            elif isinstance(default, tuple):
                kind, default, metavar = str, ",".join(default), option.metavar or ",".join(option.choices)
            if option.metavar == "RATE":  # The options class parses a percentage, such as 2%.
                kind = str
            flag = typer.Option(
                option.flag or to_default_flag(option_field.name), metavar=metavar, help=option.help
            )
            parameters.append(
                inspect.Parameter(
                    option_field.name,
                    inspect.Parameter.KEYWORD_ONLY,
                    default=default,
                    annotation=Annotated[kind, flag],
                )
            )
        command.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return decorate_command


def get_flags(command: Callable[..., None]) -> dict[str, str]:
    """Return a command's flags by parameter name, which is also the keyword in Python."""

    def get_flag(parameter: inspect.Parameter) -> str:
        # In `Annotated`, typer keeps the first flag where the default would be.
        first: Any = getattr(get_args(parameter.annotation)[-1], "default", None)
        return first.split("/")[0] if isinstance(first, str) else to_default_flag(parameter.name)

    return {name: get_flag(parameter) for name, parameter in inspect.signature(command).parameters.items()}
