"""`gridrel interruptions`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gridrel.cli import table_options as shared
from gridrel.cli.options import add_option_flags
from gridrel.cli.running import JsonOption, OutOption, run_analysis
from gridrel.grid.interruptions.options import InterruptionOptions
from gridrel.grid.planned_outage.options import PlannedOutageOptions

if TYPE_CHECKING:
    from gridrel.grid.interruptions.result import InterruptionStudy


@add_option_flags(PlannedOutageOptions)
@add_option_flags(InterruptionOptions)
def command(
    grid: shared.GridArgument,
    failures: shared.FailuresOption = None,
    ccf: shared.CcfOption = None,
    protection: Annotated[
        str | None,
        typer.Option(metavar="SCHEME", help="A scheme for every breaker, or a table that assigns schemes."),
    ] = None,
    switches: shared.SwitchesOption = None,
    customers: shared.CustomersOption = None,
    damage: shared.DamageOption = None,
    candidates: Annotated[
        str | None, typer.Option(metavar="FILE", help="The devices that might be built, with their costs.")
    ] = None,
    profiles: shared.ProfilesOption = None,
    load_profile: shared.LoadProfileOption = None,
    maintenance: shared.MaintenanceOption = None,
    longer_than: Annotated[
        list[str] | None,
        typer.Option(
            metavar="HOURS,...", help="Give each load's frequency of interruptions longer than these."
        ),
    ] = None,
    ratings: shared.RatingsOption = None,
    encoding: shared.EncodingOption = None,
    columns: shared.ColumnsOption = None,
    skip_absent: shared.SkipAbsentOption = False,
    detail_loads: Annotated[
        list[str] | None,
        typer.Option("--detail", metavar="LOAD,...", help="Show the cut sets of these loads."),
    ] = None,
    detail_faults: Annotated[
        list[str] | None,
        typer.Option(
            "--fault", metavar="COMPONENT,...", help="Show the switching after these fail, as in line:3."
        ),
    ] = None,
    export_tree: Annotated[
        tuple[str, Path] | None,
        typer.Option(
            metavar="LOAD FILE", help="Write a load's fault tree as Open-PSA (.xml) or YAML (.yaml)."
        ),
    ] = None,
    workers: shared.WorkersOption = None,
    scheduler: shared.SchedulerOption = None,
    as_json: JsonOption = False,
    out: OutOption = None,
    **options: Any,
) -> None:
    """Compute SAIFI, SAIDI and the cost of interruptions, given breakers, fuses and switching."""

    def analyze_grid() -> InterruptionStudy:
        from gridrel.api.interruptions import run_interruption_study

        study = run_interruption_study(
            grid,
            failures=failures,
            ccf=ccf,
            protection=protection,
            switches=switches,
            customers=customers,
            damage=damage,
            candidates=candidates,
            profiles=profiles,
            load_profile=load_profile,
            maintenance=maintenance,
            longer_than=_split_names(longer_than),
            ratings=ratings,
            encoding=encoding,
            columns=columns,
            skip_absent=skip_absent,
            detail_loads=_split_names(detail_loads),
            detail_faults=_split_names(detail_faults),
            workers=workers,
            scheduler=scheduler,
            **options,
        )
        if export_tree is not None:
            from gridrel.io.fault_tree import write_fault_tree
            from gridrel.report.terminal.messages import print_messages

            write_fault_tree(study.fault_tree(export_tree[0]), export_tree[1])
            print_messages("written", [export_tree[1]])
        return study

    run_analysis(analyze_grid, as_json=as_json, out=out)


def _split_names(values: list[str] | None) -> list[str]:
    """Split at commas only, since a name may hold spaces."""
    return [name.strip() for name in ",".join(values or ()).split(",") if name.strip()]
