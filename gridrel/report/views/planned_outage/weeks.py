"""The table and chart of the risk that a planned outage adds in each starting week."""

import pandas as pd

from gridrel.grid.planned_outage.result import PlannedOutage
from gridrel.report import digits
from gridrel.report.drawing.axes import build_axis, build_range_axis
from gridrel.report.drawing.charts import create_plot
from gridrel.report.drawing.shapes import Drawing
from gridrel.report.views.blocks import Block, Figure, Paragraph
from gridrel.report.views.context import ViewContext
from gridrel.report.views.tables import Table, build_number_column, build_text_column, drop_blank_columns

_SUMMARY_ROWS = 5
_INTERVAL_COLOR = "#d6e4f2"


def build_week_blocks(outage: PlannedOutage, context: ViewContext) -> list[Block]:
    if (weeks := outage.weeks).empty:
        return []
    ranked = weeks.sort_values("added_risk_mwh", kind="stable")
    lowest, highest = (
        f"{digits.format_quantity(row['added_risk_mwh'], 3)} MWh from week {row['week']}"
        for row in ranked.iloc[[0, -1]].to_dict("records")
    )
    lead = f"Work of {outage.outage_hours:,g} hours adds the least risk, {lowest}, and the most, {highest}."
    rows = context.select_by_detail(ranked.head(_SUMMARY_ROWS), weeks)
    labels = {"peak_mw": "Peak, MW", "intact_mwh": "Intact, MWh", "outage_mwh": "During the work, MWh"}
    if weeks["disconnected_mwh"].any():
        labels["disconnected_mwh"] = "Of that disconnected, MWh"
    labels["added_risk_mwh"] = "Added, MWh"
    if (weeks["added_risk_mwh_upper"] > weeks["added_risk_mwh_lower"]).any():
        labels |= {"added_risk_mwh_lower": "At least", "added_risk_mwh_upper": "At most"}
    columns = drop_blank_columns(
        build_number_column("week", "Week", rows["week"], str),
        build_text_column("start", "Start", rows["start"]),
        *(
            build_number_column(key, label, rows[key], lambda value: digits.format_quantity(value, 3))
            for key, label in labels.items()
        ),
    )
    note = "Risk is the expected energy not supplied during the work."
    if context.is_summary:
        return [Paragraph(lead, "lead"), Table("weeks", columns, note=f"{note} The lowest weeks are listed.")]
    return [
        Paragraph(lead, "lead"),
        Figure([_draw_chart(weeks)], "added_risk_by_week"),
        Table("weeks", columns, note=note),
    ]


def _draw_chart(weeks: pd.DataFrame) -> Drawing:
    lower, value, upper = (
        list(zip(weeks["week"], weeks[f"added_risk_mwh{suffix}"], strict=True))
        for suffix in ("_lower", "", "_upper")
    )
    y_axis = build_axis(y for _, y in (*lower, *upper))
    area = create_plot("Added risk", build_range_axis(1, max(len(weeks), 2)), "Starting week", y_axis, "MWh")
    area.fill_between(lower, upper, _INTERVAL_COLOR)
    area.draw_curve(value, marker_size=4)
    return area.drawing
