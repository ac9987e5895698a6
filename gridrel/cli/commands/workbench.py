"""`gridrel workbench`."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from gridrel._core.interrupts import suspend_watchdog
from gridrel.errors import create_missing_extra_error

_EXTRA_PACKAGES = ("nicegui", "python_multipart", "starlette", "uvicorn")


def command(
    project: Annotated[
        Path, typer.Argument(metavar="[PROJECT]", help="The project file. It is made if it is not there.")
    ] = Path("project.gridrel"),
    port: Annotated[
        int, typer.Option(metavar="N", min=0, max=65535, help="The port on 127.0.0.1; 0 takes a free one.")
    ] = 0,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the address.")] = False,
) -> None:
    """Draw, edit and solve models in the browser, and keep them in a project file."""
    if not all(map(find_spec, _EXTRA_PACKAGES)):
        raise create_missing_extra_error("The workbench", "workbench")
    from gridrel.workbench.web.server import serve_project

    with suspend_watchdog():
        serve_project(project, port, opens_browser=not no_browser)
