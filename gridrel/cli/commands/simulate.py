"""`gridrel simulate`."""

from typing import Annotated, Any

import typer

from gridrel._core.result import Result
from gridrel.cli import table_options as shared
from gridrel.cli.options import add_option_flags
from gridrel.cli.running import JsonOption, OutOption, run_analysis
from gridrel.grid.planned_outage.options import PlannedOutageOptions
from gridrel.grid.simulation.options import SimulationOptions


@add_option_flags(PlannedOutageOptions)
@add_option_flags(SimulationOptions)
def command(
    grid: shared.GridArgument,
    failures: shared.FailuresOption = None,
    ccf: shared.CcfOption = None,
    profiles: shared.ProfilesOption = None,
    load_profile: shared.LoadProfileOption = None,
    maintenance: shared.MaintenanceOption = None,
    weather: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Normal and adverse weather, and what is exposed to it."),
    ] = None,
    derating: Annotated[str | None, typer.Option(metavar="FILE", help="The units' derated states.")] = None,
    protection: shared.ProtectionOption = None,
    switches: shared.SwitchesOption = None,
    customers: shared.CustomersOption = None,
    ratings: shared.RatingsOption = None,
    encoding: shared.EncodingOption = None,
    columns: shared.ColumnsOption = None,
    skip_absent: shared.SkipAbsentOption = False,
    workers: shared.WorkersOption = None,
    scheduler: shared.SchedulerOption = None,
    as_json: JsonOption = False,
    out: OutOption = None,
    **options: Any,
) -> None:
    """Simulate years with switching, time series, storage and storms: LOLE, EENS, SAIFI, SAIDI and ELCC."""

    def analyze_grid() -> Result:
        from gridrel.api.simulation import run_simulation

        return run_simulation(
            grid,
            failures=failures,
            ccf=ccf,
            profiles=profiles,
            load_profile=load_profile,
            maintenance=maintenance,
            weather=weather,
            derating=derating,
            protection=protection,
            switches=switches,
            customers=customers,
            ratings=ratings,
            encoding=encoding,
            columns=columns,
            skip_absent=skip_absent,
            workers=workers,
            scheduler=scheduler,
            **options,
        )

    run_analysis(analyze_grid, as_json=as_json, out=out)
