"""The component ranking by NRAW and NRRW, and the contributions of common causes and protection."""

from collections.abc import Iterable, Iterator

import pandas as pd

from gridrel._core.options import format_option
from gridrel.grid.study.result import Study
from gridrel.report import digits
from gridrel.report.drawing.axes import build_axis
from gridrel.report.drawing.charts import BarSeries, draw_bar_chart
from gridrel.report.views.blocks import Block, Figure, Heading, Paragraph, SideBySide
from gridrel.report.views.context import ViewContext
from gridrel.report.views.study.grid_diagram import GridDiagram
from gridrel.report.views.study.naming import (
    build_component_columns,
    format_component_titles,
    get_measure_key,
    has_rejected_loads,
)
from gridrel.report.views.tables import (
    MAX_ROWS,
    Column,
    Table,
    build_bounded_column,
    build_number_column,
    build_text_column,
    drop_blank_columns,
    format_csv_note,
)

_TOP_COUNT = 10
_BUS_OUTAGES = ("bus", "protection")
_MEASURES = {
    "nraw": ("NRAW: what most needs to stay in service", "Factor by which its outage raises unreliability"),
    "nrrw": ("NRRW: what is most worth improving", "Factor by which unreliability falls if it never fails"),
}
_CONTRIBUTIONS = {
    "ccf": ("Common-cause groups", "Each is one event that takes out all of its members."),
    "protection": (
        "Failures to clear a fault",
        "Backup protection then takes out the buses behind the breakers that stay closed.",
    ),
    "false_trip": ("False trips", "Each opens its zone's breakers until they are closed again."),
    "device": ("Protection devices", "They count through the failures to clear that they cause."),
}


def build_blocks(study: Study, diagram: GridDiagram) -> list[Block]:
    rows = study.components
    if len(rows) > MAX_ROWS:
        ranks = [
            rows[get_measure_key(study, measure)].rank(ascending=False, method="first")
            for measure in _MEASURES
        ]
        rows = rows[(ranks[0] <= MAX_ROWS / 2) | (ranks[1] <= MAX_ROWS / 2)]
    text = (
        "NRAW, the network risk achievement worth, is system unreliability with the component out, over that "
        "as it is. NRRW, the network risk reduction worth, is system unreliability as it "
        "is, over that with the component perfect. Both are 1 for a component that does not matter."
    )
    charts = [_build_chart(study, rows, measure, title, measure) for measure, (title, _) in _MEASURES.items()]
    # A load's own bus is always a cut set, so buses can crowd out everything else.
    is_bus = rows["element"].isin(_BUS_OUTAGES)
    charts += [
        _build_chart(
            study,
            rows[~is_bus],
            measure,
            f"{measure.upper()} of branches and sources",
            f"{measure}_without_buses",
        )
        for measure in _MEASURES
        if is_bus[_select_top_rows(study, rows, measure).index].sum() > _TOP_COUNT / 2
    ]
    data_column = build_text_column(
        "is_default",
        "Data",
        ["default" if is_default else "" for is_default in rows["is_default"]],
        "Of failures",
    )
    note = "Click a row to find it on the grid. Shares overlap, so they need not sum to 100 %. "
    table = Table(
        "components",
        drop_blank_columns(
            *build_component_columns(study, rows),
            *_build_metric_columns(study, rows),
            *_build_rank_columns(rows, _MEASURES),
            data_column,
        ),
        note=note + format_csv_note(len(study.components), len(rows), "components"),
        page_rows=15,
    )
    table = diagram.link_table(table, rows[["component"]].to_numpy())
    return [Paragraph(text), *_build_scope_blocks(study), SideBySide(list(filter(None, charts))), table]


def build_summary_blocks(study: Study) -> list[Block]:
    """Rank buses separately: a load's own bus is always a cut set, so buses would dominate the ranking."""
    if study.components["birnbaum"].isna().all():
        return [Paragraph("The ranking was not computed.")]
    summary_blocks: list[Block] = [*_build_scope_blocks(study)]
    is_bus = study.components["element"] == "bus"
    for kinds, rows, count in (
        ("Branches, sources and other events", study.components[~is_bus], _TOP_COUNT),
        ("Buses", study.components[is_bus], _TOP_COUNT // 2),
    ):
        for measure in _MEASURES:
            if len(top_rows := _select_top_rows(study, rows, measure).head(count)):
                columns = (
                    *build_component_columns(study, top_rows),
                    *_build_metric_columns(study, top_rows),
                    *_build_rank_columns(top_rows, [measure]),
                )
                table = Table("components", drop_blank_columns(*columns))
                summary_blocks += [
                    Heading(f"{kinds} by {measure.upper()}: the first {len(top_rows)} of {len(rows):,}"),
                    table,
                ]
    return summary_blocks or [Paragraph("No component's outage changes the system's unreliability.")]


def build_rejection_blocks(study: Study, context: ViewContext, diagram: GridDiagram | None) -> list[Block]:
    excess = (study.rejected["value"] / study.rejected["limit"] - 1).abs()
    rows = study.rejected.loc[excess.sort_values(ascending=False, kind="stable").index].head(
        context.select_by_detail(_TOP_COUNT, MAX_ROWS)
    )
    if rows.empty:
        return []
    columns = drop_blank_columns(
        *build_component_columns(study, rows),
        build_text_column("reason", "Reason", rows["reason"].str.replace("_", " ")),
        build_number_column("value", "Value", rows["value"], digits.format_quantity),
        build_number_column("limit", "Limit", rows["limit"], digits.format_compact),
    )
    note = "No accepted path passes these. Worst first. Voltages are in per unit and loadings in per cent. "
    note += context.format_truncation_note(len(study.rejected), len(rows), "rejected")
    table = Table("rejected", columns, note=note.strip(), page_rows=10)
    return [diagram.link_table(table, rows[["component"]].to_numpy()) if diagram else table]


def _build_scope_blocks(study: Study) -> list[Block]:
    if not has_rejected_loads(study):
        return []
    if get_measure_key(study, "nraw") == "nraw":
        return [Paragraph("No load with a demand has an accepted path, so there is nothing to rank.")]
    return [
        Paragraph("The ranking is over the loads with an accepted path. No component changes the others.")
    ]


def _select_top_rows(study: Study, rows: pd.DataFrame, measure: str) -> pd.DataFrame:
    key = get_measure_key(study, measure)
    return rows[rows[key] > 1].sort_values(key, ascending=False, kind="stable").head(_TOP_COUNT)


def build_contribution_blocks(study: Study, diagram: GridDiagram) -> list[Block]:
    result_blocks: list[Block] = []
    missing = []
    for element, (title, text) in _CONTRIBUTIONS.items():
        rows = study.components[study.components["element"] == element]
        if rows.empty:
            missing.append(element)
            continue
        displayed_rows = rows.sort_values("fussell_vesely", ascending=False, kind="stable").head(
            MAX_ROWS // 10
        )
        members = build_text_column(
            "members",
            "Takes out",
            [
                ", ".join(map(study.naming.title, member_names.split()))
                for member_names in displayed_rows["members"]
            ],
        )
        table = Table(
            element,
            drop_blank_columns(
                *build_component_columns(study, displayed_rows),
                members,
                *_build_metric_columns(study, displayed_rows),
            ),
            note=format_csv_note(len(rows), len(displayed_rows), "components"),
            page_rows=10,
        )
        result_blocks += [
            Heading(title),
            Paragraph(text),
            diagram.link_table(table, displayed_rows[["component"]].to_numpy()),
        ]
    if "ccf" in missing:
        result_blocks.append(Paragraph(f"No common-cause groups were given ({format_option('ccf')})."))
    if "protection" in missing and "device" in missing and not study.settings["switching"]:
        result_blocks.append(
            Paragraph(f"Protection is taken to clear every fault (see {format_option('protection')}).")
        )
    return result_blocks


def _build_measure_column(study: Study, rows: pd.DataFrame, measure: str) -> Column:
    key = get_measure_key(study, measure)
    bounds = (rows[f"{key}_{side}"] for side in ("lower", "upper"))
    return build_bounded_column(
        key, measure.upper(), rows[key], *bounds, is_ratio=True, hint=_MEASURES[measure][1]
    )


def _build_metric_columns(study: Study, rows: pd.DataFrame) -> list[Column]:
    share_key = get_measure_key(study, "fussell_vesely")
    hint = "Fussell-Vesely: the share of system unreliability that goes if it never fails"
    return [
        build_number_column("probability", "Outage probability", rows["probability"], digits.format_compact),
        *(_build_measure_column(study, rows, measure) for measure in _MEASURES),
        build_number_column(
            share_key, "Share of unreliability", rows[share_key], digits.format_percent, hint
        ),
    ]


def _build_rank_columns(rows: pd.DataFrame, measures: Iterable[str]) -> Iterator[Column]:
    """Yield the rank ranges of `measures`. Only the contingency check provides them."""
    for measure in (name for name in measures if f"{name}_place_best" in rows):
        rank_ranges = zip(rows[f"{measure}_place_best"], rows[f"{measure}_place_worst"], strict=True)
        texts = [digits.format_rank_range(best, worst) for best, worst in rank_ranges]
        hint = "Among all components, as far as the bounds allow. A single number is certain"
        yield build_text_column(f"{measure}_place", f"Rank by {measure.upper()}", texts, hint)


def _build_chart(study: Study, rows: pd.DataFrame, measure: str, title: str, stem: str) -> Figure | None:
    top_rows = _select_top_rows(study, rows, measure)
    if top_rows.empty:
        return None
    values, unit = top_rows[get_measure_key(study, measure)].tolist(), _MEASURES[measure][1]
    bars = [BarSeries(values, _build_measure_column(study, top_rows, measure).texts)]
    axis = build_axis(values, start=1, log_threshold=30 if values[0] > 30 * values[-1] else float("inf"))
    return Figure([draw_bar_chart(title, format_component_titles(study, top_rows), bars, axis, unit)], stem)
