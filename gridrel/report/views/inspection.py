"""The page of an inspection."""

from collections.abc import Iterator

from gridrel._core.text import format_count, format_name_list
from gridrel.grid.inspection.result import Inspection
from gridrel.report import digits
from gridrel.report.views.blocks import Block, DefinitionList, Page, Paragraph
from gridrel.report.views.context import ViewContext
from gridrel.report.views.tables import MAX_ROWS, Table, build_number_column, build_text_column

_ORIGINS = {"grid": "from the grid", "built-in": "built in", "option": "as given"}


def build_page(inspection: Inspection, context: ViewContext) -> Page:
    page = Page(
        "Grid",
        inspection.name,
        [DefinitionList([pair for pair in _build_summary_fields(inspection) if pair[1]])],
    )
    page.packages, page.covered_table_keys = ("pandapower",), {"summary", "elements", "limits", "advice"}
    page.add_section("Out of limits at the operating point", _build_violation_blocks(inspection, context))
    advice: list[Block] = []
    for command, reason in inspection.advice.to_numpy():
        advice += [Paragraph(command, "code"), Paragraph(context.select_by_detail("  ", "") + reason, "note")]
    page.add_section(
        "What to run", advice or [Paragraph("No analysis suits a grid without a load or a source.")]
    )
    return page


def _build_summary_fields(inspection: Inspection) -> Iterator[tuple[str, str]]:
    elements, failures = inspection.elements, inspection.failure_data
    yield "Network", _describe_network(inspection)
    for label, column in (("In service", "in_service"), ("Out of service", "out_of_service")):
        yield (
            label,
            ", ".join(
                f"{count:,} {table}" for table, count in elements[["element", column]].to_numpy() if count
            ),
        )
    if inspection.switches["total"]:
        kinds = (
            format_count(inspection.switches["breakers"], "breaker"),
            format_count(inspection.switches["fuses"], "fuse"),
        )
        yield (
            "Switches",
            f"{inspection.switches['total']:,}: {', '.join(kinds)}, {inspection.switches['open']:,} open",
        )
    yield from _describe_demand_and_supply(inspection)
    branches = elements[elements["unrated"].notna()]
    unrated = int(branches["unrated"].sum())
    yield "Branches", f"{branches['in_service'].sum() - unrated:,} rated, {unrated:,} unrated"
    yield "Voltage limits", _describe_limits(inspection, "vm_pu", "pu", ("bus", "buses"))
    yield "Loading limits", _describe_limits(inspection, "loading_percent", "%", ("branch", "branches"))
    for label, limit in (("Emergency", "emergency"), ("Short-term", "short_term")):
        text = _describe_limits(inspection, f"{limit}_loading_percent", "%", ("branch", "branches"))
        yield f"{label} limits", text
    yield "Operating point", _describe_operating_point(inspection)
    yield (
        "Failure data",
        f"built in for {failures['built_in']:,} of {format_count(failures['components'], 'component')}",
    )
    yield (
        "Ignored or assumed",
        f"see {format_count(len(inspection.warnings), 'warning')}" if inspection.warnings else "nothing",
    )


def _describe_network(inspection: Inspection) -> str:
    network = inspection.network
    levels = format_name_list([f"{kv:g}" for kv in network["voltage_levels_kv"]], 8)
    parts = [format_count(network["buses"], "bus", "buses") + (f" at {levels} kV" if levels else "")]
    parts.append(f"meshed with {format_count(network['loops'], 'loop')}" if network["loops"] else "radial")
    if network["islands"] > 1:
        parts.append(format_count(network["islands"], "island"))
    return "; ".join(parts)


def _describe_demand_and_supply(inspection: Inspection) -> Iterator[tuple[str, str]]:
    demand, supply = inspection.demand, inspection.supply
    text = f"{_format_mw(demand['p_mw'])} and {digits.format_compact(demand['q_mvar'], 6)} Mvar"
    text += f" at {format_count(demand['loads'], 'load point')}"
    if demand["negative_loads_mw"]:
        text += f"; negative loads feed in {_format_mw(demand['negative_loads_mw'])}"
    yield "Demand", text
    if demand["without_source"]:
        yield (
            "Without a source",
            f"{_format_mw(demand['without_source_mw'])}: {format_name_list(demand['without_source'])}",
        )
    parts = []
    if limited_count := supply["sources"] - supply["unlimited_sources"]:
        largest = f", the largest {_format_mw(supply['largest_mw'])}" if limited_count > 1 else ""
        parts.append(f"{limited_count:,} with a capacity of {_format_mw(supply['capacity_mw'])}{largest}")
    if supply["unlimited_sources"]:
        parts.append(f"{supply['unlimited_sources']:,} without a limit")
    yield "Sources", "; ".join(parts) or "none"
    if supply["other_units"]:
        output = _format_mw(supply["other_output_mw"])
        yield "Other units", f"{supply['other_units']:,} giving {output}, which cannot energise an island"


def _format_mw(power: float) -> str:
    return f"{digits.format_compact(power, 6)} MW"


def _describe_limits(inspection: Inspection, limit: str, unit: str, nouns: tuple[str, str]) -> str:
    parts = []
    for row in inspection.limits[inspection.limits["limit"] == limit].to_dict("records"):
        value_range = " to ".join(dict.fromkeys(f"{row[end]:.4g}" for end in ("lowest", "highest")))
        parts.append(
            f"{value_range} {unit} for {format_count(row['count'], *nouns)}, {_ORIGINS[row['origin']]}"
        )
    return "; ".join(parts)


def _describe_operating_point(inspection: Inspection) -> str:
    point = inspection.operating_point
    if not point["solved"]:
        return str(point["problem"])
    violation_text = (
        format_count(len(inspection.violations), "violation")
        if len(inspection.violations)
        else "no violations"
    )
    return f"{point['min_vm_pu']:.4f} to {point['max_vm_pu']:.4f} pu; {violation_text}"


def _build_violation_blocks(inspection: Inspection, context: ViewContext) -> list[Block]:
    displayed_rows = inspection.violations.head(context.select_by_detail(5, MAX_ROWS))
    columns = [
        build_text_column("title", "Component", displayed_rows["title"]),
        build_text_column("component", "Key", displayed_rows["component"]),
        build_text_column("reason", "Violation", displayed_rows["reason"]),
        build_number_column("value", "Value, pu or %", displayed_rows["value"], lambda value: f"{value:.5g}"),
        build_number_column("limit", "Limit", displayed_rows["limit"], lambda value: f"{value:.5g}"),
    ]
    note = context.format_truncation_note(len(inspection.violations), len(displayed_rows), "violations")
    elements = [[key] for key in displayed_rows["component"]]
    return [Table("violations", columns, note=note, elements=elements)] if len(displayed_rows) else []
