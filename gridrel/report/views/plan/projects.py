"""A plan's table of projects, and its sections on budget, robustness and years."""

import math

import pandas as pd

from gridrel.grid.planning.result import InvestmentPlan
from gridrel.report import digits
from gridrel.report.drawing.axes import build_axis
from gridrel.report.drawing.charts import create_plot
from gridrel.report.drawing.shapes import VERMILION, ShapeStyle
from gridrel.report.views.blocks import Block, Figure, Paragraph
from gridrel.report.views.context import ViewContext
from gridrel.report.views.plan.summary import (
    METRICS,
    format_money,
    format_money_estimate,
    format_sampled_share,
    get_objective_key,
)
from gridrel.report.views.tables import (
    Table,
    build_number_column,
    build_text_column,
    drop_blank_columns,
    format_heading,
)

_MAX_SUMMARY_ROWS = 30
_MAX_MARKER_COUNT = 40
# From this `plan_share` on, a project counts as part of every good plan.
_MIN_COMMON_SHARE = 0.95


def build_project_table(plan: InvestmentPlan, context: ViewContext, *, is_linked: bool) -> Table:
    """Build the table of projects. With `is_linked`, a row highlights its project on the grid diagram."""
    rows = plan.projects.head(context.select_by_detail(_MAX_SUMMARY_ROWS, len(plan.projects)))
    label, unit = METRICS[key := get_objective_key(plan)]
    # A generated name repeats the description.
    names = [
        "" if name.startswith(f"{kind}:") else name
        for name, kind in zip(rows["name"], rows["kind"], strict=True)
    ]
    blank = [math.nan] * len(rows)
    columns = drop_blank_columns(
        build_number_column("number", "No.", range(1, len(rows) + 1), str),
        build_text_column("description", "Build", rows["description"]),
        build_text_column("name", "Name", context.select_by_detail(names, rows["name"].tolist())),
        build_number_column("year", "Year", rows["year"] if rows["year"].any() else blank, str, "0 is now"),
        build_number_column("cost", "Cost", rows["cost"], format_money),
        build_number_column(
            "improvement",
            f"{label} saved",
            blank if key == "cost_per_year" else rows["improvement"],
            digits.format_quantity,
            unit,
        ),
        build_number_column(
            "yearly_benefit", "First-year benefit", rows["yearly_benefit"], format_money_estimate
        ),
        build_number_column("net_present_value", "NPV", rows["net_present_value"], format_money_estimate),
        build_number_column("payback_years", "Payback, years", rows["payback_years"], _format_payback),
        build_number_column(
            "probability_pays",
            "Pays",
            rows["probability_pays"],
            format_sampled_share,
            "The probability that its net present value is positive",
        ),
    )
    note = "A project's benefit is what the plan would lose without it, so the benefits need not add up."
    return Table(
        "projects",
        columns,
        note=f"{note} {context.format_truncation_note(len(plan.projects), len(rows), 'projects')}".strip(),
        highlight_indices=[[row] for row in range(len(rows))] if is_linked else None,
        elements=[
            [element] if element else [f"bus:{bus}" for bus in buses if pd.notna(bus)]
            for element, *buses in rows[["element", "bus", "to_bus"]].to_numpy().tolist()
        ],
    )


def _format_payback(years: float) -> str:
    return f"{years:,.1f}"


def build_frontier_blocks(plan: InvestmentPlan) -> list[Block]:
    """Plot the best value of the objective's index against the budget, and mark the plan."""
    frontier, key = pd.DataFrame(plan.frontier), get_objective_key(plan)
    if len(frontier) < 2 or key not in frontier:
        return []
    label, unit = METRICS[key]
    points = list(zip(frontier["cost"], frontier[key], strict=True))
    area = create_plot(
        f"{label} against budget",
        build_axis([*frontier["cost"], plan.cost]),
        "Capital cost",
        build_axis([0, *frontier[key]]),
        f"{label}, {unit}",
    )
    area.draw_curve(points, marker_size=6 * (len(points) <= _MAX_MARKER_COUNT))
    area.draw_curve([(plan.cost, plan.planned[key])], ShapeStyle(VERMILION), marker_size=12)
    caption = "The best plan found for each budget. The large marker is this plan."
    return [Figure([area.drawing], "frontier", caption), _build_metric_table("frontier", frontier)]


def build_robustness_blocks(plan: InvestmentPlan) -> list[Block]:
    sentences = []
    low, high = (plan.robustness.get(f"net_present_value_{key}") for key in ("p05", "p95"))
    if low is not None and high is not None and plan.selection:
        sentences.append(
            "Over the uncertain failure data and cost of interruptions, the 5th to 95th percentile of the "
            f"net present value is {format_money_estimate(low)} to {format_money_estimate(high)}."
        )
    if (shares := plan.projects["plan_share"]).notna().any():
        numbers = [str(row + 1) for row in shares.index[shares >= _MIN_COMMON_SHARE]]
        shared = "all projects" if len(numbers) == len(shares) else f"these projects: {', '.join(numbers)}"
        sentences.append(
            f"Every good plan includes {shared}. The alternatives tried win in at most 5 % of the samples."
            if numbers
            else "Each project has an alternative that is about as good."
        )
    return [Paragraph(sentence) for sentence in sentences]


def build_year_blocks(plan: InvestmentPlan) -> list[Block]:
    """Tabulate the years, unless all after the first are alike."""
    years = pd.DataFrame(plan.years)
    has_changes = len(years) > 1 and len(years.drop(columns="year")[1:].round(9).drop_duplicates()) > 1
    return [_build_metric_table("years", years)] if has_changes else []


def _build_metric_table(key: str, frame: pd.DataFrame) -> Table:
    """Build a table of the numeric columns of `frame`."""
    columns = []
    for name in frame.select_dtypes("number"):
        formatter = digits.format_quantity if name.endswith(tuple(METRICS)[:-1]) else format_money_estimate
        formatter = format_money if name in ("cost", "investment", "year", "project_count") else formatter
        columns.append(build_number_column(name, format_heading(name), frame[name], formatter))
    return Table(key, drop_blank_columns(*columns), page_rows=10)
