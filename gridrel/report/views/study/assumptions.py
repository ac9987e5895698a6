"""The method, limits and data of a study."""

from collections.abc import Iterator

from gridrel.grid.study.result import Study
from gridrel.report import digits
from gridrel.report.views.blocks import Block, Bullets, DefinitionList, Heading, Paragraph
from gridrel.report.views.context import ViewContext
from gridrel.report.views.study.loads import format_cut_set_limits
from gridrel.report.views.tables import Table, build_number_column, build_text_column

_METHODS = {
    "exact": "exact: the true probability, between bounds",
    "rare-event": "rare-event: the sum over the minimal cut sets",
    "mcub": "mcub: the minimal cut set upper bound",
}
_FLOWS = {"ac": "AC", "dc": "DC", "none": "none"}


def build_blocks(study: Study, context: ViewContext) -> list[Block]:
    if context.is_summary:
        return [
            Bullets([f"Check {study.settings['check']}, method {study.settings['method']}.", *study.notes])
        ]
    definition = "System unreliability is the mean of the loads' unreliability, weighted by their demand."
    return [
        DefinitionList(list(_describe_settings(study))),
        Bullets([definition, *study.notes]),
        *_build_failure_data_blocks(study),
    ]


def _describe_settings(study: Study) -> Iterator[tuple[str, str]]:
    settings, flow = study.settings, study.check.flow
    yield "Method", _METHODS[str(settings["method"])]
    yield "Flow check", f"{settings['check']}: {study.check.summary}"
    yield "Load flow", _FLOWS[flow]
    yield "Protection zones and restoration", "counted" if settings["switching"] else "not counted"
    yield (
        "Tolerance",
        f"{digits.format_compact(settings['tolerance'])}, relative, at effort {settings['effort']:g}",
    )
    yield "Cut sets", format_cut_set_limits(study)
    if flow != "none":
        limit = study.check.settings.max_loading_percent
        yield "Highest loading", "each branch's own, else 100 %" if limit is None else f"{limit:g} %"
    if flow == "ac":
        band = settings["voltage_band"]
        yield (
            "Voltage limits",
            "each bus's own, else the standard's for its voltage level"
            if band is None
            else f"1 ± {band:g} pu",
        )
        yield "Reactive limits", "enforced" if settings["q_limits"] else "not enforced"
    hours = settings["mission_time_hours"]
    yield (
        "Failure rates",
        "with repair, in the long run" if hours is None else f"over {hours:g} h, with no repair",
    )
    if settings["load_scale"] != 1:
        yield "Demand", f"scaled by {settings['load_scale']:g}"
    if (value := settings["value_of_lost_load_per_mwh"]) is not None:
        yield "Value of lost load", f"{value:,g} for each MWh"


def _build_failure_data_blocks(study: Study) -> list[Block]:
    groups = study.components.groupby("element")
    counts, defaults = groups.size(), groups["is_default"].sum()
    columns = [
        build_text_column("element", "Kind", counts.index),
        build_number_column("count", "Number", counts, "{:,}".format),
        build_number_column("defaults", "With built-in default data", defaults, "{:,}".format),
        build_number_column(
            "least", "Lowest outage probability", groups["probability"].min(), digits.format_compact
        ),
        build_number_column(
            "most", "Highest outage probability", groups["probability"].max(), digits.format_compact
        ),
    ]
    text = "Defaults are typical values, not this grid's own. The component table marks each one."
    note = Paragraph(text if defaults.any() else "No component rests on built-in default data.")
    return [Heading("Failure data"), note, Table("failure_data", columns)]
