"""The arguments that all the commands on a grid share. Name each parameter as its keyword in Python."""

from typing import Annotated

import typer

GridArgument = Annotated[
    str, typer.Argument(metavar="GRID", help="A grid file, a bundled case, or a name in pandapower.networks.")
]
FailuresOption = Annotated[
    list[str] | None,
    typer.Option("--failures", metavar="FILE", help="Failure data: CSV or Excel. Repeat it for more files."),
]
CcfOption = Annotated[
    str | None, typer.Option("--ccf", metavar="FILE", help="Common-cause groups: CSV or Excel.")
]
SwitchesOption = Annotated[
    str | None,
    typer.Option("--switches", metavar="FILE", help="The switches' types, times and failure probabilities."),
]
CustomersOption = Annotated[
    str | None, typer.Option("--customers", metavar="FILE", help="The loads' customers, sectors and feeders.")
]
DamageOption = Annotated[
    str | None,
    typer.Option(
        "--damage", metavar="FILE", help="The cost per kW of an interruption, by sector and duration."
    ),
]
LoadProfileOption = Annotated[
    str | None,
    typer.Option("--load-profile", metavar="FILE", help="Factors on all demand: a table or a bundled case."),
]
ProfilesOption = Annotated[
    list[str] | None,
    typer.Option(
        "--profiles",
        metavar="FILE",
        help="A column in MW for each element that varies. Repeat it for more files.",
    ),
]
MaintenanceOption = Annotated[
    str | None, typer.Option("--maintenance", metavar="FILE", help="Planned outages.")
]
RatingsOption = Annotated[
    str | None,
    typer.Option("--ratings", metavar="FILE", help="The branches' emergency and short-term ratings."),
]
ProtectionOption = Annotated[
    str | None,
    typer.Option(
        "--protection",
        metavar="SCHEME",
        help="A scheme for every branch end, or a table that assigns schemes.",
    ),
]
EncodingOption = Annotated[
    str | None,
    typer.Option(
        "--encoding", metavar="NAME", help="The code page of files that are not Unicode: cp1251, gbk."
    ),
]
ColumnsOption = Annotated[
    list[str] | None,
    typer.Option(
        "--columns", metavar="OURS=THEIRS,...", help="The tables' own headings, as in repair_hours=Duration."
    ),
]
SkipAbsentOption = Annotated[
    bool, typer.Option("--skip-absent", help="Skip and count rows for elements that the grid lacks.")
]
WorkersOption = Annotated[
    int | None, typer.Option("--workers", metavar="N", help="Threads: one for each core.")
]
SchedulerOption = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Spread the work over this dask cluster.")
]
