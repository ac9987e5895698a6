"""The page that compares two simulations."""

from gridrel.grid.simulation.comparison import SimulationComparison
from gridrel.report import digits
from gridrel.report.views.blocks import Bullets, Page, Paragraph
from gridrel.report.views.context import ViewContext
from gridrel.report.views.labels import SIMULATION_LABELS
from gridrel.report.views.simulation import build_estimate_column
from gridrel.report.views.tables import (
    MAX_ROWS,
    Table,
    build_number_column,
    build_text_column,
    drop_blank_columns,
)

_SUMMARY_ROWS = 10
_LABELS = SIMULATION_LABELS | {"saifi": "SAIFI, interruptions", "saidi": "SAIDI, hours"}
_SIDES = ("before", "after")
_VERDICT_TEXTS = {
    "better": "EENS falls",
    "worse": "EENS rises",
    "same": "The change in EENS cannot be told from 0",
}


def build_page(comparison: SimulationComparison, context: ViewContext) -> Page:
    names = comparison.names
    system = comparison.system.rename(
        columns={f"{end}_{side}": f"{side}_{end}" for end in ("lower", "upper") for side in _SIDES}
    )
    energy = system.set_index("figure").loc["eens_mwh"]
    change = digits.format_with_interval(energy["change"], energy["change_lower"], energy["change_upper"])
    period = " against ".join(dict.fromkeys(comparison.periods))
    lead = Paragraph(f"{_VERDICT_TEXTS[energy['verdict']]}: {change} MWh {period}.", "lead")
    page = Page("Comparison of two simulations", " against ".join(dict.fromkeys(names)), [lead])
    columns = [
        build_text_column("figure", "Metric", system["figure"].map(_LABELS) + f" {period}"),
        *(build_estimate_column(system, key, key.capitalize()) for key in (*_SIDES, "change")),
        build_text_column("verdict", "Verdict", system["verdict"]),
    ]
    page.add_section("System", [Table("system", columns)])
    loads = comparison.loads.sort_values("change", key=abs, ascending=False, kind="stable")
    loads = loads.head(context.select_by_detail(_SUMMARY_ROWS, MAX_ROWS))
    columns = drop_blank_columns(
        build_text_column("bus", "Bus", loads["bus_name"]),
        build_text_column("name", "Name", loads["name"]),
        build_text_column("load", "Key", loads["element"] + ":" + loads["load"].astype(str)),
        *(
            build_estimate_column(loads, "eens_mwh", f"EENS {side}, MWh", suffix=f"_{side}")
            for side in _SIDES
        ),
        build_number_column(
            "change", "Change", loads["change"], lambda value: digits.format_quantity(value, 2)
        ),
        build_text_column("verdict", "Verdict", loads["verdict"]),
    )
    note = (
        f"EENS is in MWh {period}. The largest changes come first. "
        f"{context.format_truncation_note(len(comparison.loads), len(loads), 'loads')}"
    )
    page.add_section("Load by load", [Table("loads", columns, note=note.strip())])
    notes = [
        "Intervals are at 95 % confidence. That of the system's change pairs the years of the two "
        "simulations.",
        "Loads are matched by index. One is better or worse only where its two intervals do not overlap.",
    ]
    page.assumptions = [Bullets(notes)]
    return page
