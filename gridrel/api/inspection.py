"""`inspect_grid`: read a grid as the analyses do, and report its contents."""

import os
from collections.abc import Iterable
from functools import partial

from gridrel._core.shell import format_command
from gridrel.grid.inspection.options import InspectionOptions
from gridrel.grid.inspection.result import Inspection
from gridrel.grid.inspection.run import run_inspection
from gridrel.grid.network.topology import Net
from gridrel.grid.planned_outage.run import analyze_planned_outage
from gridrel.io.grid_data.inputs import read_grid_case
from gridrel.io.tables import TableSource
from gridrel.io.text import FilePath


def inspect_grid(
    net: Net | FilePath,
    *,
    voltage_band: float | None = None,
    max_loading_percent: float | None = InspectionOptions.max_loading_percent,
    q_limits: bool = InspectionOptions.q_limits,
    ratings: TableSource | None = None,
    out_of_service: Iterable[str] | str = (),
    in_service: Iterable[str] | str = (),
    encoding: str | None = None,
) -> Inspection:
    """Report a grid's contents, its limit violations, and the analysis that suits it.

    The net is left as it is. A load flow that has no solution is a finding, not an error.

    Args:
        net: A pandapower net, a grid file, a bundled case or a name in `pandapower.networks`.
        voltage_band: Voltage limits of 1 ± this, in place of the buses' own.
        max_loading_percent: Overrides each branch's own limit.
        q_limits: Enforce reactive limits, pooled for each bus.
        ratings: A table of the branches' emergency and short-term ratings.
        out_of_service: Elements to take out for planned work, such as "line:4". The result's `planned_outage`
            compares it with the intact grid.
        in_service: Switches to close, or branches to connect, during that work.
        encoding: The code page of a file that is not in Unicode, such as "cp1251".

    Returns:
        An `Inspection`.

    Raises:
        InputError: If the grid cannot be read.

    Example:
        >>> inspection = inspect_grid("case9")
        >>> inspection.demand["p_mw"], inspection.supply["capacity_mw"], len(inspection.violations)
        (315.0, 820.0, 0)
    """
    options = InspectionOptions.from_arguments(locals())
    case = read_grid_case(
        net, ratings=ratings, out_of_service=out_of_service, in_service=in_service, encoding=encoding
    )
    argument = format_command([os.fspath(net)]) if isinstance(net, str | os.PathLike) else "GRID"
    return analyze_planned_outage(case, options, partial(run_inspection, argument=argument))
