"""The `gridrel` command. Each module in `commands` declares its arguments and imports its solver late."""

import gc
import sys
from importlib import import_module
from pkgutil import iter_modules
from typing import Annotated

import typer

from gridrel._core.interrupts import start_watchdog
from gridrel._version import __version__
from gridrel.cli import commands
from gridrel.cli.running import exit_on_error

__all__ = ["main"]

app = typer.Typer(
    add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False
)
for _name in sorted(module.name for module in iter_modules(commands.__path__)):
    _command = import_module(f"{commands.__name__}.{_name}").command
    # Without `short_help`, the list of commands cuts each description off.
    app.command(_name.replace("_", "-"), short_help=_command.__doc__)(exit_on_error(_command))


def _print_version(is_requested: bool) -> None:
    if is_requested:
        print(f"gridrel {__version__}")
        raise typer.Exit


@app.callback()
def _declare_global_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Reliability of power grids and their protection."""


def _restore_cursor() -> None:
    """Show the cursor, which a progress bar hides."""
    if sys.__stderr__ and sys.__stderr__.isatty():
        print("\x1b[?25h", file=sys.__stderr__, flush=True)


def main() -> None:
    """Run the command line."""
    start_watchdog(_restore_cursor)
    try:
        app(prog_name="gridrel")
    finally:
        gc.freeze()  # Sweeping pandapower's and numba's objects at exit would take seconds.
