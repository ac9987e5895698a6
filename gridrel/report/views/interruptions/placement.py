"""The recommended placement of new devices."""

import pandas as pd

from gridrel._core.text import format_count
from gridrel.grid.interruptions.result import InterruptionStudy
from gridrel.report import digits
from gridrel.report.drawing.axes import build_axis
from gridrel.report.drawing.charts import draw_line_plot
from gridrel.report.views.blocks import Block, Figure, Paragraph
from gridrel.report.views.context import ViewContext
from gridrel.report.views.interruptions.columns import build_metric_columns
from gridrel.report.views.tables import Table, build_number_column, build_text_column, drop_blank_columns

_OBJECTIVES = {
    "saifi": ("SAIFI", "interruptions a year"),
    "saidi": ("SAIDI", "hours a year"),
    "energy_not_supplied_mwh": ("the energy not supplied", "MWh a year"),
    "cost_per_year": ("the cost of interruptions", "a year"),
}


def build_blocks(study: InterruptionStudy, context: ViewContext) -> list[Block]:
    if (placement := study.placement) is None:
        return []
    rows, key, candidate_text = (
        placement.devices,
        placement.objective,
        format_count(placement.candidates, "candidate"),
    )
    name, unit = _OBJECTIVES[key]
    if rows.empty:
        subject = "No set" if placement.is_proven_best else "No set that was tried"
        return [
            Paragraph(
                f"{subject} of the {candidate_text} lowers {name} within the number or the budget.", "lead"
            )
        ]
    before, after = study.system[key], placement.confirmed[key]
    optimality_note = (
        f"This is the best set among the {candidate_text}."
        if placement.is_proven_best
        else f"This is the best set that was found among the {candidate_text}. It is not proven best."
    )
    text = (
        f"With {format_count(len(rows), 'device')}, "
        f"a full run gives {digits.format_quantity(after)} {unit} for {name}, "
        f"in place of {digits.format_quantity(before)}. {optimality_note}"
    )
    columns = drop_blank_columns(
        build_number_column("step", "Step", range(1, len(rows) + 1), str),
        build_text_column("title", "Build", _format_device_titles(study, rows)),
        *context.select_by_detail([], [build_text_column("device", "Key", rows["device"])]),
        build_number_column("cost", "Price", rows["cost"], digits.format_compact),
        build_number_column(
            "gain", "Gain", rows["gain"], digits.format_quantity, f"By how much {name} falls, {unit}"
        ),
        *build_metric_columns(rows),
    )
    note = "Each row has the system's indices with that device and those above it."
    if study.order == 2:
        note += " They leave out overlapping outages, which the full run counts."
    table = Table("placement", columns, note=note, elements=[[element] for element in rows["element"]])
    if context.is_summary:
        return [Paragraph(text), table]
    values = [rows[key].iloc[0] + rows["gain"].iloc[0], *rows[key]]
    axes = (
        build_axis([0, max(len(rows), 5)]),
        "Devices built",
        build_axis([0, *values]),
        unit.capitalize() if key != "cost_per_year" else "Cost a year",
    )
    plot = draw_line_plot(f"How {name} falls", list(enumerate(values)), *axes)
    return [Paragraph(text, "lead"), table, Figure([plot], "placement")]


def _format_device_titles(study: InterruptionStudy, rows: pd.DataFrame) -> list[str]:
    titles = []
    for device, kind, element, bus in rows[["device", "kind", "element", "bus"]].to_numpy().tolist():
        if study.titles.is_switch(existing := device.removeprefix("remote:")):
            titles.append(f"remote control for {study.titles.format_title(existing)}")
        else:
            titles.append(
                f"{'remote switch' if kind == 'remote' else kind} "
                f"{study.titles.format_location(element, bus)}"
            )
    return titles
