"""The switching sequence of a fault that the reader selects."""

from gridrel._core.text import format_name_list
from gridrel.grid.interruptions.result import InterruptionStudy
from gridrel.grid.interruptions.sequence import SwitchingSequence
from gridrel.report import digits
from gridrel.report.views.blocks import Block, Conditional, Figure, Heading, Paragraph, Selector
from gridrel.report.views.interruptions.columns import (
    build_count_column,
    format_duration,
    format_load_keys,
    format_load_titles,
)
from gridrel.report.views.interruptions.grid_diagram import GridDiagram
from gridrel.report.views.tables import Table, build_number_column, build_text_column

# The faults that are shown unasked, and the elements that they de-energise in all.
_MAX_FAULTS, _MAX_DEAD_ELEMENTS = 100, 100_000
# The total over all stages of all faults. A larger page would open slowly.
_MAX_BUSES_DRAWN = 15_000


def build_summary_blocks(study: InterruptionStudy) -> list[Block]:
    return [
        block
        for sequence in study.detail_faults
        for block in (
            Heading(_format_fault_title(study, sequence)),
            _build_step_table(study, sequence, _map_load_titles(study)),
        )
    ]


def build_blocks(study: InterruptionStudy, diagram: GridDiagram) -> list[Block]:
    """Build the sequences of the requested faults, then of those that contribute most to SAIDI."""
    rows, load_titles_by_key = study.components, _map_load_titles(study)
    failing = rows.loc[rows["failures_per_year"] > 0, "component"].tolist()
    requested = {sequence.component for sequence in study.detail_faults}
    additional_sequences, element_count = [], 0
    for name in failing[:_MAX_FAULTS]:
        if name not in requested and element_count < _MAX_DEAD_ELEMENTS:
            additional_sequences.append(study.switching_sequence(name))
            element_count += len(additional_sequences[-1].stages[0].dead)
    if not (sequences := [*study.detail_faults, *additional_sequences]):
        return []
    note = "The largest shares of SAIDI come first. Here every switch works."
    if len(sequences) < len(failing):
        note += f" These are {len(sequences):,} of {len(failing):,} faults: --fault adds others."
    blocks: list[Block] = [
        Selector("Fault", [_format_fault_title(study, sequence) for sequence in sequences]),
        Paragraph(note, "note"),
    ]
    remaining_buses = _MAX_BUSES_DRAWN
    for choice, sequence in enumerate(sequences):
        buses, fault_blocks = (
            diagram.find_nearby_buses(sequence),
            list[Block]([_build_step_table(study, sequence, load_titles_by_key)]),
        )
        bus_count = len(buses) * len(sequence.stages)
        if buses and bus_count <= (_MAX_BUSES_DRAWN if sequence.component in requested else remaining_buses):
            stem = f"fault_{sequence.component.replace(':', '_')}" * (
                choice == 0 or sequence.component in requested
            )
            fault_blocks.append(Figure(list(diagram.draw_stages(sequence, buses)), stem))
            remaining_buses -= bus_count
        else:
            fault_blocks.append(
                Paragraph("The diagrams of this fault are omitted to limit the page size.", "note")
            )
        blocks.append(Conditional(choice, fault_blocks))
    return blocks


def _map_load_titles(study: InterruptionStudy) -> dict[str, str]:
    return dict(zip(format_load_keys(study.loads), format_load_titles(study.loads), strict=True))


def _format_fault_title(study: InterruptionStudy, sequence: SwitchingSequence) -> str:
    prefixes = {"active": "Fault on", "passive": "Passive failure of", "temporary": "Temporary fault on"}
    return f"{prefixes[sequence.mode]} {study.titles.format_title(sequence.component)}"


def _build_step_table(study: InterruptionStudy, sequence: SwitchingSequence, loads: dict[str, str]) -> Table:
    steps, texts = sequence.steps, []
    for step in steps.itertuples():
        if step.loads:
            names = [loads[key] for key in step.loads.split()]
            texts.append(f"{step.action}: {format_name_list(names, 8)}")
        else:
            detail = f": {step.detail}" if step.detail and step.action != "fails" else ""
            texts.append(f"{study.titles.format_title(step.element)} {step.action}{detail}")
    columns = [
        build_number_column("hours", "After", steps["hours"], format_duration),
        build_text_column("action", "What happens", texts),
        build_count_column(
            "customers_off", "Customers off", steps["customers_off"].where(steps["loads"] != "")
        ),
        build_number_column(
            "mw_off", "MW off", steps["mw_off"].where(steps["loads"] != ""), digits.format_compact
        ),
    ]
    elements = [
        loads.split() or [element] for loads, element in zip(steps["loads"], steps["element"], strict=True)
    ]
    return Table("switching_sequences", columns, page_rows=50, elements=elements)
