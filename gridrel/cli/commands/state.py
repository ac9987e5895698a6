"""`gridrel state`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gridrel._core.files import replace_file
from gridrel.cli import table_options as shared
from gridrel.cli.options import add_option_flags
from gridrel.cli.running import JsonOption, OutOption, run_analysis
from gridrel.errors import InputError
from gridrel.grid.outage_state.options import StateOptions
from gridrel.grid.planned_outage.options import VariantOptions

if TYPE_CHECKING:
    from gridrel.grid.outage_state.result import OutageState


@add_option_flags(VariantOptions)
@add_option_flags(StateOptions)
def command(
    grid: shared.GridArgument,
    outages: Annotated[
        list[str] | None,
        typer.Option("--outages", metavar="EVENT,...", help="What is out, as in a cut set: line:4,gen:2."),
    ] = None,
    export_net: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the state as a pandapower net (.json).")
    ] = None,
    failures: shared.FailuresOption = None,
    ccf: shared.CcfOption = None,
    protection: shared.ProtectionOption = None,
    ratings: shared.RatingsOption = None,
    encoding: shared.EncodingOption = None,
    columns: shared.ColumnsOption = None,
    skip_absent: shared.SkipAbsentOption = False,
    as_json: JsonOption = False,
    out: OutOption = None,
    **options: Any,
) -> None:
    """Solve one outage state: its flows, corrective actions and load shedding."""

    def analyze_grid() -> OutageState:
        from gridrel.api.state import solve_state
        from gridrel.report.terminal.messages import print_messages

        state = solve_state(
            grid,
            outages or (),
            failures=failures,
            ccf=ccf,
            protection=protection,
            ratings=ratings,
            encoding=encoding,
            columns=columns,
            skip_absent=skip_absent,
            **options,
        )
        if export_net is not None:
            replace_file(export_net, state.to_net_json().encode())
            print_messages("written", [export_net])
        return state

    if export_net is not None and export_net.suffix.lower() != ".json":
        raise InputError(f"--export-net writes pandapower's JSON. Name a .json file, not {export_net.name}.")
    run_analysis(analyze_grid, as_json=as_json, out=out)
