"""`gridrel inspect`."""

from typing import TYPE_CHECKING, Any

from gridrel.cli import table_options as shared
from gridrel.cli.options import add_option_flags
from gridrel.cli.running import JsonOption, OutOption, run_analysis
from gridrel.grid.inspection.options import InspectionOptions
from gridrel.grid.planned_outage.options import VariantOptions

if TYPE_CHECKING:
    from gridrel.grid.inspection.result import Inspection


@add_option_flags(VariantOptions)
@add_option_flags(InspectionOptions)
def command(
    grid: shared.GridArgument,
    ratings: shared.RatingsOption = None,
    encoding: shared.EncodingOption = None,
    as_json: JsonOption = False,
    out: OutOption = None,
    **options: Any,
) -> None:
    """Show what was read from a grid, what is out of limits in it, and which analysis suits it."""

    def analyze_grid() -> Inspection:
        from gridrel.api.inspection import inspect_grid

        return inspect_grid(grid, ratings=ratings, encoding=encoding, **options)

    run_analysis(analyze_grid, as_json=as_json, out=out)
