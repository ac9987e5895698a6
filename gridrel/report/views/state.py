"""The page of one outage state."""

import pandas as pd

from gridrel._core.text import format_count, format_name_list
from gridrel.grid.outage_state.result import OutageState
from gridrel.report import digits
from gridrel.report.views.blocks import Block, Bullets, DefinitionList, Page
from gridrel.report.views.context import ViewContext
from gridrel.report.views.tables import (
    MAX_ROWS,
    Column,
    Table,
    build_number_column,
    build_text_column,
    drop_blank_columns,
)

_SUMMARY_ROWS = 8
_OUTCOMES = {
    "within_limits": "within all limits",
    "bus_outside_limits": "no shedding brings every bus within its limits; the loads there count as lost",
    "branch_switched_off": "no shedding relieves an overload, so a branch is switched off",
    "solved_after_shedding": "there is none until load is shed",
    "island_lost": "none was found, so an island counts as lost",
}


def build_page(state: OutageState, context: ViewContext) -> Page:
    page = Page(
        "Outage state",
        state.name,
        [DefinitionList([pair for pair in _build_summary_fields(state) if pair[1]])],
    )
    page.packages, page.covered_table_keys = (
        ("pandapower",),
        {"outages", "loads", "buses", "moves", "branches"},
    )
    page.assumptions = [] if context.is_summary else [Bullets(state.notes)]

    def add_table_section(
        title: str, key: str, rows: pd.DataFrame, element: str, columns: list[Column]
    ) -> None:
        max_rows = context.select_by_detail(_SUMMARY_ROWS, MAX_ROWS)
        truncated_columns = [
            Column(
                column.key, column.label, column.texts[:max_rows], column.values and column.values[:max_rows]
            )
            for column in columns
        ]
        elements = [[str(name)] for name in rows[element].head(max_rows)]
        note = context.format_truncation_note(len(rows), len(elements), key)
        blocks: list[Block] = [
            Table(key, drop_blank_columns(*truncated_columns), note=note, elements=elements)
        ]
        page.add_section(title, blocks if len(rows) else [])

    loads = state.loads[state.loads["shed_mw"] > 0].sort_values("shed_mw", ascending=False, kind="stable")
    add_table_section("Load shed", "loads", loads, "load", _build_load_columns(loads))
    add_table_section(
        "What is moved", "moves", state.moves, "element", _build_adjustment_columns(state.moves)
    )
    branches = state.branches.dropna(subset=["p_mw", "loading_before_percent"], how="all")
    highest_loading = branches[["loading_percent", "loading_before_percent"]].max(axis=1)
    relative_loading = (highest_loading / branches["limit_percent"]).fillna(0)
    branches = branches.loc[relative_loading.sort_values(ascending=False, kind="stable").index]
    add_table_section(
        "Branches, nearest to their limit first",
        "branches",
        branches,
        "component",
        _build_branch_columns(branches),
    )
    buses = state.buses.dropna(subset=["vm_pu", "vm_before_pu"], how="all")
    voltages = buses[["vm_pu", "vm_before_pu"]]
    voltage_margin = (voltages.min(axis=1) - buses["min_vm_pu"]).clip(
        upper=buses["max_vm_pu"] - voltages.max(axis=1)
    )
    buses = buses.loc[voltage_margin.sort_values(kind="stable").index].assign(
        key=lambda frame: "bus:" + frame["bus"].astype(str)
    )
    add_table_section(
        "Voltages, nearest to their limit first", "buses", buses, "key", _build_bus_columns(buses)
    )
    return page


def _build_summary_fields(state: OutageState) -> list[tuple[str, str]]:
    system, outages, buses = state.system, state.outages, state.buses
    outage_titles = outages["title"] + " (" + outages["component"] + ")"
    shed = f"{digits.format_compact(system['shed_mw'])} of {digits.format_compact(system['demand_mw'], 6)} MW"
    limits = state.branches["title"][state.branches["at_limit"]].tolist()
    limits += buses["title"][buses["at_limit"]].tolist()
    dead_buses = buses["bus_name"][~buses["is_live"]].tolist()
    action = " after corrective action" if system["outcome"] == "within_limits" and len(state.moves) else ""
    confirmed = "confirmed by pandapower" if system["confirmed"] else "not confirmed by pandapower"
    return [
        ("Out", ", ".join(outage_titles[outages["reason"] == "outage"]) or "nothing"),
        ("Before any action", _describe_uncorrected_flow(state)),
        ("Switched off", ", ".join(outage_titles[outages["reason"] == "overload"])),
        ("Load shed", f"{shed}; cause: {', '.join(system['causes'])}" if system["causes"] else "none"),
        (
            "Without supply",
            f"{format_count(len(dead_buses), 'bus', 'buses')}: {format_name_list(dead_buses)}"
            if dead_buses
            else "",
        ),
        ("At or past a limit", format_name_list(limits)),
        (
            f"{state.settings['flow'].upper()} load flow",
            f"{_OUTCOMES[system['outcome']]}{action}; {confirmed}",
        ),
    ]


def _describe_uncorrected_flow(state: OutageState) -> str:
    if not state.system["converged_before"]:
        return "no load flow"
    parts, loading, vm_pu = [], state.branches["loading_before_percent"], state.buses["vm_before_pu"]
    if loading.notna().any():
        worst = state.branches.loc[(loading / state.branches["limit_percent"]).idxmax()]
        parts.append(
            f"{worst['title']} is loaded to {worst['loading_before_percent']:.1f} % "
            f"(limit {digits.format_compact(worst['limit_percent'])} %)"
        )
    if vm_pu.notna().any():
        parts.append(f"voltages from {vm_pu.min():.3f} to {vm_pu.max():.3f} pu")
    return "; ".join(parts)


def _build_fixed_point_column(rows: pd.DataFrame, key: str, label: str, decimals: int) -> Column:
    return build_number_column(key, label, rows[key], lambda value: f"{value:z.{decimals}f}")


def _build_load_columns(rows: pd.DataFrame) -> list[Column]:
    return [
        build_text_column("bus_name", "Bus", rows["bus_name"]),
        build_text_column("name", "Name", rows["name"]),
        build_text_column("load", "Key", rows["load"]),
        build_number_column("demand_mw", "Demand, MW", rows["demand_mw"], digits.format_compact),
        build_number_column("shed_mw", "Shed, MW", rows["shed_mw"], digits.format_compact),
        build_text_column("cause", "Cause", rows["cause"]),
    ]


def _build_adjustment_columns(rows: pd.DataFrame) -> list[Column]:
    labels = {"given": "In the net", "intact": "Nothing out", "value": "This state"}
    return [
        build_text_column("title", "Element", rows["title"]),
        build_text_column("element", "Key", rows["element"]),
        build_text_column("quantity", "Quantity", rows["quantity"]),
        *(
            build_number_column(key, label, rows[key], lambda value: f"{round(value, 5):z.5g}")
            for key, label in labels.items()
        ),
    ]


def _build_branch_columns(rows: pd.DataFrame) -> list[Column]:
    return [
        build_text_column("title", "Branch", rows["title"]),
        build_text_column("component", "Key", rows["component"]),
        *(
            build_number_column(key, unit, rows[key].round(6), digits.format_compact)
            for key, unit in (("p_mw", "MW"), ("q_mvar", "Mvar"))
        ),
        _build_fixed_point_column(rows, "loading_before_percent", "Before action, %", 1),
        _build_fixed_point_column(rows, "loading_percent", "Loading, %", 1),
        build_number_column("limit_percent", "Limit, %", rows["limit_percent"], digits.format_compact),
    ]


def _build_bus_columns(rows: pd.DataFrame) -> list[Column]:
    return [
        build_text_column("bus_name", "Bus", rows["bus_name"]),
        build_text_column("key", "Key", rows["key"]),
        _build_fixed_point_column(rows, "vm_before_pu", "Before action, pu", 4),
        _build_fixed_point_column(rows, "vm_pu", "Voltage, pu", 4),
        build_number_column("min_vm_pu", "Lowest", rows["min_vm_pu"], digits.format_compact),
        build_number_column("max_vm_pu", "Highest", rows["max_vm_pu"], digits.format_compact),
    ]
