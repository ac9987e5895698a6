"""The page of an investment plan."""

from gridrel.grid.planning.result import InvestmentPlan
from gridrel.report.views.blocks import Block, Page
from gridrel.report.views.context import ViewContext
from gridrel.report.views.interruptions.grid_diagram import MAX_BUSES
from gridrel.report.views.plan import projects, summary
from gridrel.report.views.plan.grid_diagram import build_grid_map


def build_page(plan: InvestmentPlan, context: ViewContext) -> Page:
    page = Page("Investment plan", plan.case.name or "Grid", summary.build_blocks(plan))
    page.assumptions = summary.build_assumption_blocks(plan)
    is_drawn = not context.is_summary and len(plan.case.topology.bus_ids) <= MAX_BUSES
    if plan.selection:
        blocks: list[Block] = [projects.build_project_table(plan, context, is_linked=is_drawn)]
        page.add_section("Projects", [*blocks, build_grid_map(plan)] if is_drawn else blocks)
    page.add_section("Robustness", projects.build_robustness_blocks(plan))
    if not context.is_summary:
        page.add_section("Reliability against budget", projects.build_frontier_blocks(plan))
        page.add_section("Year by year", projects.build_year_blocks(plan))
    page.packages = ("pandapower", "numpy", "numba", "scipy")
    page.covered_table_keys = {"system", "frontier", "years"}
    return page
