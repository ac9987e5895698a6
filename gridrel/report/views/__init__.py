"""The page content for each result type. The view of the format "gridrel-fault-tree" is `fault_tree`.

A view defines `build_page(result, context, **display_options)`. The display options come from the command.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

from gridrel._core.result import Result, StoredResult
from gridrel.report.views.blocks import Page
from gridrel.report.views.context import ViewContext
from gridrel.report.views.tables import build_frame_table, format_heading


def build_result_page(context: ViewContext, **display_options: Any) -> Page:
    """Build the page of `context.result`. A full page also gets every result table that its view omits."""
    page: Page = import_module(_find_view_module(context.result)).build_page(
        context.result, context, **display_options
    )
    if isinstance(outage := context.result.planned_outage, Result):
        comparison = context.result.planned_outage.comparison
        comparison_page = comparison and build_result_page(ViewContext(comparison, context.is_summary))
        import_module(_find_view_module(outage)).add_sections(page, outage, comparison_page, context)
    if not context.is_summary:
        displayed_keys = page.get_table_keys()
        for key, frame in context.frames.items():
            if key not in displayed_keys and len(frame):
                page.add_section(format_heading(key), [build_frame_table(key, frame)])
    return page


def _find_view_module(result: Result) -> str:
    name = f"{__name__}.{result.format_name.removeprefix('gridrel-').replace('-', '_')}"
    return name if not isinstance(result, StoredResult) and find_spec(name) else f"{__name__}.generic"
