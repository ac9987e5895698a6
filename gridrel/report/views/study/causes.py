"""The breakdown of a study's unreliability by cause."""

from gridrel.grid.study.result import Study
from gridrel.report import digits
from gridrel.report.views.blocks import Block, Paragraph
from gridrel.report.views.context import ViewContext
from gridrel.report.views.study.naming import has_rejected_loads
from gridrel.report.views.tables import Table, build_number_column, build_text_column

_LABELS = {
    "own_bus": "The load's own bus",
    "other_buses": "Other buses",
    "branches": "Branches",
    "sources": "Sources",
    "common_causes": "Common causes",
    "protection": "Protection",
    "switching": "Switching, and limits of restoration",
    "no_outage": "Curtailment with nothing out",
}
# Above this share, the result mostly restates an input.
_DOMINANT_SHARE = 0.9


def build_blocks(study: Study, context: ViewContext) -> list[Block]:
    rows = study.causes
    if rows.empty:
        is_all_lost = has_rejected_loads(study) and study.reliability == 0
        return (
            [Paragraph("All of it comes from loads with no accepted path, and none from outages.")]
            if is_all_lost
            else []
        )
    columns = [
        build_text_column("cause", "Cause", rows["cause"].map(_LABELS)),
        build_number_column("share", "Share", rows["share"], digits.format_percent),
        build_number_column(
            "unreliability",
            "Unreliability",
            rows["unreliability"],
            lambda value: digits.format_probability(value, 2),
        ),
    ]
    sentences = (
        ["These values are over the loads with an accepted path."] if has_rejected_loads(study) else []
    )
    if rows.set_index("cause").at["own_bus", "share"] > _DOMINANT_SHARE:
        sentences.append(
            "The outage probability of the loads' own buses decides the answer, and the network hardly does."
        )
    built_in_share = study.system["built_in_data_share"]
    sentences.append(
        f"{digits.format_percent(built_in_share) if built_in_share else 'None'} of it rests on built-in "
        "failure data."
    )
    method = (
        "A single outage counts for its own cause. Overlapping outages are divided among their components by "
        "Fussell-Vesely importance."
    )
    return [
        Table("causes", columns, note=context.select_by_detail("", method)),
        Paragraph(" ".join(sentences)),
    ]
