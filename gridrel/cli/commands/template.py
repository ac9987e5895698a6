"""`gridrel template`."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer


def command(
    grid: Annotated[
        str, typer.Argument(metavar="GRID", help="A file, a bundled case or a name in pandapower.networks.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            metavar="FILE",
            help="A new .csv or .xlsx file, or a directory for one CSV file per table. Default: print CSV.",
        ),
    ] = None,
    table: Annotated[
        str | None,
        typer.Option(
            metavar="failures|switches|customers|candidates",
            help="Only this table. Default: all in a workbook or a directory, and otherwise failures.",
        ),
    ] = None,
) -> None:
    """Write a grid's tables of failure data, switches, customers and candidates, ready to fill in."""
    from gridrel.io.grid_data.switching import apply_case_tables
    from gridrel.io.grid_data.template import build_template_tables, encode_csv, write_template
    from gridrel.io.grids import read_grid
    from gridrel.report.terminal.messages import print_messages, show_progress

    with show_progress(), redirect_stdout(sys.stderr):
        net = read_grid(grid)
        apply_case_tables(grid, net)
    if out is None:
        typer.echo(encode_csv(*build_template_tables(net, table or "failures").popitem()), nl=False)
    elif out.suffix and not out.is_dir():
        write_template(net, out, table)
        print_messages("written", [out])
    else:
        for index, table_name in enumerate(build_template_tables(net, table)):
            if (path := out / f"{table_name}.csv").exists() and index:
                print_messages("warning", [f"{path} exists already, and is left as it is."])
            else:
                write_template(net, path, table_name)
                print_messages("written", [path])
