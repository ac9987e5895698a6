"""`gridrel study`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gridrel.cli import table_options as shared
from gridrel.cli.options import add_option_flags
from gridrel.cli.running import JsonOption, OutOption, run_analysis
from gridrel.errors import InputError
from gridrel.grid.planned_outage.options import PlannedOutageOptions
from gridrel.grid.study.options import StudyOptions

if TYPE_CHECKING:
    from gridrel.grid.study.result import Study


@add_option_flags(PlannedOutageOptions)
@add_option_flags(StudyOptions)
def command(
    grid: shared.GridArgument,
    failures: shared.FailuresOption = None,
    ccf: shared.CcfOption = None,
    switches: shared.SwitchesOption = None,
    customers: shared.CustomersOption = None,
    profiles: shared.ProfilesOption = None,
    load_profile: shared.LoadProfileOption = None,
    protection: shared.ProtectionOption = None,
    ratings: shared.RatingsOption = None,
    encoding: shared.EncodingOption = None,
    columns: shared.ColumnsOption = None,
    skip_absent: shared.SkipAbsentOption = False,
    loads: Annotated[
        list[str] | None, typer.Option(metavar="LOAD,...", help="Study only these loads, as in 3,7,motor:0.")
    ] = None,
    detail_loads: Annotated[
        list[str] | None,
        typer.Option("--detail", metavar="LOAD,...", help="Show the paths and cut sets of these loads."),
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
    """Compute load-point and system unreliability, and rank the components by NRAW and NRRW."""

    def analyze_grid() -> Study:
        from gridrel.api.study import run_study

        study = run_study(
            grid,
            failures=failures,
            ccf=ccf,
            switches=switches,
            customers=customers,
            profiles=profiles,
            load_profile=load_profile,
            protection=protection,
            ratings=ratings,
            encoding=encoding,
            columns=columns,
            skip_absent=skip_absent,
            loads=None if loads is None else _split_tokens(loads),
            detail_loads=_split_tokens(detail_loads or []),
            workers=workers,
            scheduler=scheduler,
            **options,
        )
        if export_tree is not None:
            _export_fault_tree(study, *export_tree)
        return study

    if options["reruns"] is not None and out is None:
        raise InputError(
            "--reruns is for the table of reinforcements, which only --out writes. Add --out DIR."
        )
    run_analysis(analyze_grid, as_json=as_json, out=out)


def _split_tokens(values: list[str]) -> list[str]:
    return " ".join(values).replace(",", " ").split()


def _export_fault_tree(study: Study, load: str, path: Path) -> None:
    from gridrel.faulttree import UndevelopedEvent
    from gridrel.io.fault_tree import write_fault_tree
    from gridrel.report.terminal.messages import print_messages

    tree = study.fault_tree(load)
    write_fault_tree(tree, path)
    if undeveloped := sum(isinstance(event, UndevelopedEvent) for event in tree.events):
        print_messages("warning", [f"The tree of load {load} stops at {undeveloped:,} undeveloped events."])
    print_messages("written", [path])
