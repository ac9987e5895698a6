"""`gridrel n-1`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from gridrel.cli import table_options as shared
from gridrel.cli.options import add_option_flags
from gridrel.cli.running import JsonOption, OutOption, run_analysis
from gridrel.grid.planned_outage.options import PlannedOutageOptions
from gridrel.grid.security.options import SecurityOptions

if TYPE_CHECKING:
    from gridrel.grid.security.result import SecurityAnalysis


@add_option_flags(PlannedOutageOptions)
@add_option_flags(SecurityOptions)
def command(
    grid: shared.GridArgument,
    outages: Annotated[
        list[str] | None,
        typer.Option(
            "--outages", metavar="KEY,...", help="Check only these elements or tables: line:4,gen:2,trafo."
        ),
    ] = None,
    failures: shared.FailuresOption = None,
    ccf: shared.CcfOption = None,
    ratings: shared.RatingsOption = None,
    load_profile: shared.LoadProfileOption = None,
    workers: shared.WorkersOption = None,
    encoding: shared.EncodingOption = None,
    columns: shared.ColumnsOption = None,
    skip_absent: shared.SkipAbsentOption = False,
    as_json: JsonOption = False,
    out: OutOption = None,
    **options: Any,
) -> None:
    """Check N-1 security: each outage's loadings, voltages, corrective action and risk."""

    def analyze_grid() -> SecurityAnalysis:
        from gridrel.api.security import run_security_analysis

        return run_security_analysis(
            grid,
            outages=outages or (),
            failures=failures,
            ccf=ccf,
            ratings=ratings,
            load_profile=load_profile,
            workers=workers,
            encoding=encoding,
            columns=columns,
            skip_absent=skip_absent,
            **options,
        )

    run_analysis(analyze_grid, as_json=as_json, out=out)
