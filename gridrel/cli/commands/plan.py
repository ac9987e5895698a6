"""`gridrel plan`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gridrel._core.result import Result
from gridrel.cli import table_options as shared
from gridrel.cli.options import add_option_flags
from gridrel.cli.running import JsonOption, OutOption, run_analysis
from gridrel.grid.planned_outage.options import PlannedOutageOptions
from gridrel.grid.planning.options import PlanOptions


@add_option_flags(PlannedOutageOptions)
@add_option_flags(PlanOptions)
def command(
    grid: shared.GridArgument,
    candidates: Annotated[
        str | None, typer.Option(metavar="FILE", help="What might be built, with costs.")
    ] = None,
    failures: shared.FailuresOption = None,
    ccf: shared.CcfOption = None,
    protection: shared.ProtectionOption = None,
    switches: shared.SwitchesOption = None,
    customers: shared.CustomersOption = None,
    damage: shared.DamageOption = None,
    profiles: shared.ProfilesOption = None,
    load_profile: shared.LoadProfileOption = None,
    maintenance: shared.MaintenanceOption = None,
    ratings: shared.RatingsOption = None,
    export_net: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the grid with all projects built, as pandapower JSON."),
    ] = None,
    encoding: shared.EncodingOption = None,
    columns: shared.ColumnsOption = None,
    skip_absent: shared.SkipAbsentOption = False,
    workers: shared.WorkersOption = None,
    scheduler: shared.SchedulerOption = None,
    as_json: JsonOption = False,
    out: OutOption = None,
    **options: Any,
) -> None:
    """Choose what to build, and when: switches, ties, lines, renewals, batteries and more."""

    def plan_grid() -> Result:
        from gridrel.api.planning import plan_investments
        from gridrel.report.terminal.messages import print_messages

        plan = plan_investments(
            grid,
            candidates,
            failures=failures,
            ccf=ccf,
            protection=protection,
            switches=switches,
            customers=customers,
            damage=damage,
            profiles=profiles,
            load_profile=load_profile,
            maintenance=maintenance,
            ratings=ratings,
            export_net=export_net,
            encoding=encoding,
            columns=columns,
            skip_absent=skip_absent,
            workers=workers,
            scheduler=scheduler,
            **options,
        )
        print_messages("written", [export_net] if export_net else [])
        return plan

    run_analysis(plan_grid, as_json=as_json, out=out)
