"""The cut sets, rooted tree and fault tree of the load that the reader selects."""

import warnings
from collections.abc import Iterator, Sequence

import pandas as pd

from gridrel._core.options import format_option
from gridrel._core.text import format_count
from gridrel.grid.network.loads import LoadKey
from gridrel.grid.network.naming import get_initiating_event
from gridrel.grid.network.supply import NORMALLY_UNSUPPLIED
from gridrel.grid.study.load_table import NO_ACCEPTED_PATH
from gridrel.grid.study.methods.paths.rooted_tree import RootedTree
from gridrel.grid.study.result import Study
from gridrel.report import digits
from gridrel.report.drawing.fault_tree import draw_fault_tree
from gridrel.report.drawing.rooted_tree import draw_rooted_tree
from gridrel.report.views.blocks import Block, Conditional, Figure, Heading, Paragraph, Selector
from gridrel.report.views.context import ViewContext
from gridrel.report.views.study.grid_diagram import GridDiagram
from gridrel.report.views.study.loads import build_unreliability_column
from gridrel.report.views.study.naming import format_load_key, format_load_title, sort_worst_first
from gridrel.report.views.tables import (
    Column,
    Frames,
    Table,
    build_number_column,
    build_text_column,
    drop_blank_columns,
)

_LOADS_WITH_TREES = 20
_UNSUPPLIED_LOADS_WITH_TREES = 5
# Limits per load: (by default, when it is named with --detail).
_MAX_CUT_SETS = (100, 2000)
_MAX_ROOTED_TREE_PATHS = (40, 300)
_MAX_FAULT_TREE_PATHS = (14, 80)
_MAX_SHEETS = (4, 30)
_SUMMARY_CUT_SETS, _SUMMARY_PATHS = 15, 30


def build_blocks(study: Study, frames: Frames, diagram: GridDiagram) -> list[Block]:
    loads = sort_worst_first(study.loads)
    option_indices = {key: index for index, key in enumerate(loads.index.tolist())}
    unreliabilities = build_unreliability_column(study, loads).texts
    options = [
        f"{format_load_title(study, key, name, bus).removeprefix('the load at ')}: "
        f"unreliability {unreliability}"
        for key, name, bus, unreliability in zip(
            option_indices, loads["name"], loads["bus"], unreliabilities, strict=True
        )
    ]
    is_unsupplied = loads["status"].isin((NO_ACCEPTED_PATH, NORMALLY_UNSUPPLIED))
    drawn_loads = [
        *loads.index[is_unsupplied][:_UNSUPPLIED_LOADS_WITH_TREES],
        *loads.index[~is_unsupplied][:_LOADS_WITH_TREES],
    ]
    # The trees of a load with no accepted path say little, so the worst supplied load's are exported too.
    exported_loads = {*drawn_loads[:1], *loads.index[~is_unsupplied][:1], *study.detail_loads}
    trees = [
        Conditional(
            option_indices[key],
            list(_build_tree_blocks(study, key, unreliabilities[option_indices[key]], key in exported_loads)),
            family="trees",
        )
        for key in dict.fromkeys([*drawn_loads, *study.detail_loads])
    ]
    fallback_text = (
        f"Trees are drawn for {len(trees)} loads, the least reliable. "
        f"For this one, {_format_detail_advice()}."
    )
    return [
        Selector("Load", options),
        Heading("Minimal cut sets"),
        *_build_cut_set_blocks(study, frames["cut_sets"], option_indices, diagram),
        *trees,
        *(
            [Conditional(None, [Heading("Trees"), Paragraph(fallback_text)], family="trees")]
            * (len(trees) < len(loads))
        ),
    ]


def build_summary_blocks(study: Study, load: LoadKey, context: ViewContext) -> list[Block]:
    with warnings.catch_warnings(action="ignore"):  # The headings say where each list stops.
        cut_sets, paths = study.cut_sets(load), study.paths(load) if study.check.follows_paths else None
    rows, limits = cut_sets.head(_SUMMARY_CUT_SETS), cut_sets.attrs
    title = f"Minimal cut sets up to order {limits['max_order']}, cutoff {limits['cutoff']:g}"
    note = context.format_truncation_note(len(cut_sets), len(rows), "cut_sets")
    summary_blocks: list[Block] = [
        Heading(title),
        Table("cut_sets", _build_cut_set_columns(study, rows, rows["events"]), note=note),
    ]
    if paths is not None:
        rows = paths.head(_SUMMARY_PATHS)
        columns = drop_blank_columns(
            build_text_column("path", "Buses", map(study.naming.join_bus_names, rows["buses"])),
            build_text_column("sources", "Sources", rows["sources"]),
            build_text_column(
                "reason", "Verdict", [reason.replace("_", " ") or "accepted" for reason in rows["reason"]]
            ),
            build_text_column(
                "component",
                "At",
                [key and study.naming.format_title_with_key(key) for key in rows["component"]],
            ),
            build_number_column("value", "Value", rows["value"], digits.format_quantity),
            build_number_column("limit", "Limit", rows["limit"], digits.format_compact),
        )
        title = "Paths, shortest first" if paths.attrs["complete"] else "The shortest paths: there are more"
        summary_blocks += [
            Heading(title),
            Table("paths", columns, note=context.format_truncation_note(len(paths), len(rows), "paths")),
        ]
    return summary_blocks


def _format_detail_advice() -> str:
    return f"run the study again with {format_option('detail_loads')} and the load's index"


def _build_cut_set_columns(study: Study, rows: pd.DataFrame, sets: Sequence[Sequence[str]]) -> list[Column]:
    titles = {event: study.naming.title(event) for event in {event for events in sets for event in events}}
    outages = [" · ".join(titles[event] for event in events) or "none: no supply as it is" for events in sets]
    return drop_blank_columns(
        build_text_column("where", "Outages", outages),
        build_text_column("events", "Keys", [" · ".join(events) for events in sets]),
        build_number_column("order", "Order", rows["order"], str, "The number of events"),
        build_number_column("probability", "Probability", rows["probability"]),
        build_number_column(
            "share", "Share", rows["share"], digits.format_percent, "Of the sum over the load's cut sets"
        ),
        build_text_column("cause", "Cause", rows.get("cause", ())),
    )


def _build_cut_set_blocks(
    study: Study, table: pd.DataFrame, option_indices: dict[LoadKey, int], diagram: GridDiagram
) -> list[Block]:
    row_limits = [_MAX_CUT_SETS[load in study.detail_loads] for load in table["load"]]
    rows = table[table.groupby("load", sort=False).cumcount() < row_limits]
    displayed_counts = rows["load"].value_counts().to_dict()
    count_blocks = [
        Conditional(
            option_indices[load],
            [Paragraph(_describe_cut_set_counts(study, load, displayed_counts.get(load, 0)))],
            family="cut sets",
        )
        for load, counts in study.loads["cut_sets_by_order"].items()
        if load in displayed_counts or not any(counts)
    ]
    if len(count_blocks) < len(option_indices):
        text = f"Cut sets are listed for the least reliable loads. For this one, {_format_detail_advice()}."
        count_blocks.append(Conditional(None, [Paragraph(text)], family="cut sets"))
    sets = [_split_events(study, text) for text in rows["events"]]
    columns = _build_cut_set_columns(study, rows, sets)
    groups = [option_indices[load] for load in rows["load"]]
    note = "Most probable first. Click a cut set to highlight it on the grid."
    if not study.check.follows_paths:
        note += (
            " These outages curtail the load at the highest demand. With a load profile, some do so in few "
            "hours, and add much less to its unreliability than their share here."
        )
    return [
        *count_blocks,
        diagram.link_table(Table("cut_sets", columns, note=note, page_rows=10, groups=groups), sets),
    ]


def _split_events(study: Study, text: str) -> list[str]:
    """Split a cut set's `text` into events. The name of a common-cause group may contain a comma."""
    events: list[str] = []
    for part in text.split(", ") if text else ():
        if events and (":" not in part or get_initiating_event(events[-1]) not in study.components.index):
            events[-1] += f", {part}"
        else:
            events.append(part)
    return events


def _describe_cut_set_counts(study: Study, load: LoadKey, displayed_count: int) -> str:
    counts, cutoff = study.loads.at[load, "cut_sets_by_order"], study.settings["cutoff"]
    if study.loads.at[load, "status"] in (NO_ACCEPTED_PATH, NORMALLY_UNSUPPLIED):
        return f"It has no accepted path, even with nothing failed: {study.loads.at[load, 'cause']}."
    limits = f"up to order {len(counts)}" + (
        f", with a cutoff of {digits.format_compact(cutoff)}" if cutoff else ""
    )
    orders = ", ".join(f"{count:,} of order {order}" for order, count in enumerate(counts, 1) if count)
    text = f"{format_count(sum(counts), 'cut set')} {limits}" + (f": {orders}." if orders else ".")
    if displayed_count < sum(counts):
        text += f" The {displayed_count:,} most probable are shown; cut_sets.csv has them all."
    return text


def _build_rooted_tree(study: Study, load: LoadKey, max_paths: int) -> tuple[RootedTree, int]:
    """Return the rooted tree and its path limit, raised until a path reaches a source on a long feeder."""
    while True:
        tree = study.rooted_tree(load, max_paths=max_paths)
        has_source = any(node.sources for node in tree.nodes[: max_paths + 1])
        if has_source or tree.is_complete or max_paths >= _MAX_ROOTED_TREE_PATHS[True]:
            return tree, max_paths
        max_paths = min(2 * max_paths, _MAX_ROOTED_TREE_PATHS[True])


def _build_tree_blocks(study: Study, load: LoadKey, unreliability: str, is_exported: bool) -> Iterator[Block]:
    is_requested, name = load in study.detail_loads, format_load_key(load)
    advice = (
        "study.fault_tree() and study.paths() in Python give more."
        if is_requested
        else f"For more, {_format_detail_advice()}."
    )
    stem = name.replace(":", "_") if is_exported else ""
    rooted, max_paths = _build_rooted_tree(study, load, _MAX_ROOTED_TREE_PATHS[is_requested])
    caption = "The paths from the load's bus, with the circuits of each hop. "
    caption += (
        "" if rooted.is_complete else f"Only the shortest are drawn, but the results count all. {advice}"
    )
    if is_by_state := not study.check.follows_paths:
        caption = "The paths from the load's bus. This check judges outage states, not these."
    yield Heading("Rooted tree")
    yield Figure([draw_rooted_tree(rooted, max_paths)], stem and f"rooted_tree_of_{stem}", caption)
    tree = study.fault_tree(load, max_paths=_MAX_FAULT_TREE_PATHS[is_requested])
    # An event with an error factor holds a distribution, so its point value comes from the study.
    column = study.components["probability"]
    probabilities = {event.name: column[event.name] for event in tree.events if event.name in column.index}
    if study.settings["switching"]:
        single = study.cut_sets(load, max_order=1, cutoff=0.0)
        probabilities |= {
            name: value
            for events, value in zip(single["events"], single["probability"], strict=True)
            for name in events
        }
    labels = {
        event.name: digits.format_compact(probabilities[event.name], 3)
        for event in tree.events
        if event.name in probabilities
    }
    if not is_by_state:
        labels[tree.top_events[0]] = unreliability
    drawings = draw_fault_tree(tree, labels, max_sheets=_MAX_SHEETS[is_requested])
    caption = "The cut sets above, as a tree. " if is_by_state else ""
    if len(drawings.sheets) > 1:
        caption += "A triangle leads to the sheet with its number. "
    if not drawings.is_complete or any(getattr(event, "probability", 0) is None for event in tree.events):
        caption += (
            f"The drawing stops at diamonds and at “…”, but the results count what lies beyond. {advice}"
        )
    yield Heading("Fault tree")
    yield Figure(drawings.sheets, stem and f"fault_tree_of_{stem}", caption)
