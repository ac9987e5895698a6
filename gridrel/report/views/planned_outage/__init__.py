"""The sections that a planned outage adds to the page of any grid analysis."""

from dataclasses import replace

import pandas as pd

from gridrel._core.text import format_count, format_name_list
from gridrel.grid.planned_outage.result import PlannedOutage
from gridrel.report import digits
from gridrel.report.views.blocks import Block, Bullets, Page, Paragraph, Section
from gridrel.report.views.context import PLANNED_OUTAGE_PREFIX, ViewContext
from gridrel.report.views.labels import SYSTEM_LABELS
from gridrel.report.views.planned_outage.weeks import build_week_blocks
from gridrel.report.views.tables import (
    MAX_ROWS,
    Table,
    build_frame_column,
    build_number_column,
    build_text_column,
    drop_blank_columns,
    format_heading,
)

_SUMMARY_ROWS = 10


def add_sections(
    page: Page, outage: PlannedOutage, comparison_page: Page | None, context: ViewContext
) -> None:
    """Add `outage` to `page`: its scope before the summary, and its tables before the other sections."""
    page.summary = [*_describe_outage(outage), *page.summary]
    sides = Paragraph("Before is the intact grid, and after is the grid during the work.", "note")
    if comparison_page is None:
        first, others = [sides, _build_metric_table(outage.system)], []
    else:
        system, *others = comparison_page.sections
        first = [sides, *comparison_page.summary, *system.blocks]
    sections = [
        Section("Against the intact grid", first),
        Section("Projects of the intact grid", _build_project_blocks(outage.intact_projects)),
        Section("Added risk by starting week", build_week_blocks(outage, context)),
        Section("Newly insecure contingencies", _build_violation_blocks(outage.new_violations, context)),
        Section("New cut sets", _build_cut_set_blocks(outage, context)),
        *(others if not context.is_summary else ()),
    ]
    page.sections[:0] = [
        Section(f"Planned outage: {section.title.lower()}", list(map(_prefix_table_key, section.blocks)))
        for section in sections
        if section.blocks
    ]


def _prefix_table_key(block: Block) -> Block:
    return replace(block, key=PLANNED_OUTAGE_PREFIX + block.key) if isinstance(block, Table) else block


def _describe_outage(outage: PlannedOutage) -> list[Block]:
    sentences = [
        f"{state}: {', '.join(key if title == key else f'{title} ({key})' for key, title in titles.items())}."
        for state, titles in (("Out of service", outage.out_of_service), ("In service", outage.in_service))
        if titles
    ]
    blocks: list[Block] = [Paragraph(" ".join(sentences), "lead")]
    if len(loads := outage.disconnected_loads):
        text = (
            f"The work itself disconnects {format_count(len(loads), 'load')} with "
            f"{digits.format_compact(loads['p_mw'].clip(lower=0).sum())} MW, "
            "which the system figures exclude."
        )
        blocks.append(Paragraph(text, "caution"))
    return blocks


def _build_metric_table(system: pd.DataFrame) -> Block:
    """Return the figures that differ, for an analysis that has no comparison of its own."""

    def format_metric(value: float | None) -> str:
        if value is None:
            return digits.BLANK
        return ("yes" if value else "no") if isinstance(value, bool) else digits.format_compact(value, 5)

    texts = system[["before", "after"]].map(format_metric)
    is_changed = texts["before"] != texts["after"]
    if not is_changed.any():
        return Paragraph("No system figure changes.")
    rows = system[is_changed]
    labels = [SYSTEM_LABELS.get(key) or format_heading(key) for key in rows["figure"]]
    columns = [
        build_number_column(side, side.capitalize(), rows[side].astype(float)).replace_texts(
            texts.loc[is_changed, side].tolist()
        )
        for side in texts
    ]
    return Table("system", [build_text_column("figure", "Metric", labels), *columns])


def _build_project_blocks(projects: pd.DataFrame) -> list[Block]:
    if projects.empty:
        return []
    columns = [
        build_text_column("name", "Project", projects["name"]),
        build_text_column("description", "What", projects["description"]),
        build_number_column("year", "Year", projects["year"], str),
        build_number_column("cost", "Cost", projects["cost"], digits.format_quantity),
    ]
    return [Table("intact_projects", columns)]


def _build_violation_blocks(table: pd.DataFrame, context: ViewContext) -> list[Block]:
    if table.empty:
        return []
    rows = table.head(context.select_by_detail(_SUMMARY_ROWS, MAX_ROWS))
    labels = {"title": "Outage", "component": "Key", "verdict": "Verdict"}
    columns = [build_text_column(key, label, rows[key]) for key, label in labels.items()]
    columns += [
        build_number_column(key, label, rows[key], digits.format_quantity)
        for key, label in (("max_loading_percent", "Loading, %"), ("risk_mwh", "Risk, MWh a year"))
    ]
    note = context.format_truncation_note(len(table), len(rows), f"{PLANNED_OUTAGE_PREFIX}new_violations")
    return [Table("new_violations", columns, note=note)]


def _build_cut_set_blocks(outage: PlannedOutage, context: ViewContext) -> list[Block]:
    table, notes = outage.new_cut_sets, [Bullets(outage.notes, "note")] * bool(outage.notes)
    if table.empty:
        return [Paragraph("No load that stays connected has a new cut set."), *notes]
    rows = table.head(context.select_by_detail(_SUMMARY_ROWS, MAX_ROWS))
    columns = drop_blank_columns(
        build_text_column("title", "Outage", rows["title"]),
        build_text_column("events", "Keys", rows["events"]),
        build_number_column("probability", "Probability", rows["probability"]),
        build_number_column(
            "outage_hours_per_year", "Hours a year", rows["outage_hours_per_year"], digits.format_quantity
        ),
        build_frame_column(rows, "p_mw", "Demand, MW"),
        build_text_column(
            "loads", "Loads", [format_name_list(keys.split(", "), 3) for keys in rows["loads"]]
        ),
    )
    lead = f"{format_count(len(table), 'new cut set')}, {(table['order'] == 1).sum():,} of a single event."
    note = context.format_truncation_note(len(table), len(rows), f"{PLANNED_OUTAGE_PREFIX}new_cut_sets")
    return [Paragraph(lead, "lead"), Table("new_cut_sets", columns, note=note), *notes]
