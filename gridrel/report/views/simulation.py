"""The page of a simulation."""

from collections.abc import Iterator

import pandas as pd

from gridrel._core.text import format_count, format_name_list
from gridrel.grid.network.reporting_period import is_one_year
from gridrel.grid.simulation.result import MAX_YEARS_TABULATED, Simulation
from gridrel.report import digits
from gridrel.report.drawing import simulation as plots
from gridrel.report.views.blocks import Block, Bullets, Figure, Page, Paragraph, SideBySide, Stat, Stats
from gridrel.report.views.built_in_share import append_built_in_share
from gridrel.report.views.context import ViewContext
from gridrel.report.views.labels import SIMULATION_LABELS
from gridrel.report.views.tables import (
    MAX_ROWS,
    Column,
    Table,
    build_number_column,
    build_text_column,
    drop_blank_columns,
)

_SUMMARY_ROWS, _SUMMARY_EVENTS = 10, 3
_STATISTICS = {
    "p50": "Median year",
    "p90": "1 year in 10",
    "p95": "1 year in 20",
    "p99": "1 year in 100",
    "mean_of_worst_5_percent": "Mean of the worst 5 %",
    "maximum": "Worst year seen",
}
_HEADLINES = {
    "lole_hours": ("Loss of load expectation, LOLE", "hours {}"),
    "eens_mwh": ("Expected energy not supplied, EENS", "MWh {}"),
    "lolf_per_year": ("Loss of load frequency, LOLF", "events {}"),
    "lole_days": ("Days with a loss of load", "{}"),
    "mean_duration_hours": ("Mean duration", "hours"),
    "saifi": ("SAIFI", "interruptions {}"),
    "saidi": ("SAIDI", "hours {}"),
}
_DISTRIBUTION_LABELS = {
    "lole_hours": "Hours",
    "eens_mwh": "MWh lost",
    "lolf_per_year": "Events",
    "saifi": "SAIFI",
    "saidi": "SAIDI",
}


def build_page(result: Simulation, context: ViewContext) -> Page:
    system, plot_blocks = result.system, {}
    stats = []
    period = f"in {system['hours_per_year']:,g} hours" if result.settings["per_series"] else "a year"
    for key, (label, template) in _HEADLINES.items():
        unit = template.format(period)
        bounds = system[f"{key}_lower"], system[f"{key}_upper"]
        value, _, interval = digits.format_with_interval(system[key], *bounds).partition(" (")
        note = f"{unit}; {interval[:-1]}" if interval else unit
        stats.append(Stat(label, value, append_built_in_share(note, system, key)))
    page = Page("Simulation", result.name or "grid", [Stats(stats), Paragraph(_describe_stopping(result))])
    if not context.is_summary and len(result.events):
        plot_blocks = dict(_build_plot_blocks(result, context))
    page.add_section("Capacity credit", list(_build_capacity_credit_blocks(result.elcc)))
    if len(result.events):
        sample_name = _get_sample_name(result)
        distribution = _build_distribution_table(result.distribution, sample_name, context)
        page.add_section(f"Good and bad {sample_name}s", [*plot_blocks.get("years", ()), distribution])
    page.add_section("Risk by month and hour", plot_blocks.get("risk", ()))
    page.add_section("Loads", [_build_load_table(result.loads, context)])
    page.add_section("Where EENS comes from", list(_build_component_blocks(result.components, context)))
    page.add_section(
        "Storage", list(_build_storage_blocks(result.storage, _get_sample_name(result), context))
    )
    page.add_section(
        "Largest shortage events", [*plot_blocks.get("event", ()), *_build_event_blocks(result, context)]
    )
    page.assumptions, page.packages = [Bullets(result.notes)], ("pandapower", "numpy", "numba")
    page.covered_table_keys = {"system", "risk", "convergence", "event_steps", "years"}
    return page


def _get_sample_name(result: Simulation) -> str:
    return "year" if is_one_year(result.system["sample_hours"]) else "sample"


def _describe_stopping(result: Simulation) -> str:
    system = result.system
    reasons = {
        "years": "as asked",
        "accuracy": "when the accuracy was reached",
        "limit": "at the limit of work",
    }
    sample_name = _get_sample_name(result)
    text = (
        f"Stopped after {system['years']:,} {sample_name}s of {system['sample_hours']:,g} hours, "
        f"{reasons[system['stopped_by']]}. "
        f"{digits.format_percent(system['share_of_years_with_loss'])} of them lose "
        "load."
    )
    return (
        f"{text} EENS is known within {digits.format_percent(system['accuracy'])}."
        if system["eens_mwh"]
        else text
    )


def build_estimate_column(
    frame: pd.DataFrame, key: str, label: str, *, with_intervals: bool = True, suffix: str = ""
) -> Column:
    """Build a column of the estimates `key`, with the intervals in its `_lower` and `_upper` columns."""
    estimates = [frame[f"{key}{end}{suffix}"] for end in ("", "_lower", "_upper")]
    texts = map(
        digits.format_with_interval if with_intervals else digits.format_estimate, *estimates, strict=True
    )
    return build_number_column(key + suffix, label, estimates[0]).replace_texts(list(texts))


def _build_plot_blocks(result: Simulation, context: ViewContext) -> Iterator[tuple[str, list[Block]]]:
    note = f"years.csv has the first {MAX_YEARS_TABULATED:,} years." * (
        result.system["years"] > MAX_YEARS_TABULATED
    )
    years = Figure([plots.draw_exceedance_plot(result.years["eens_mwh"].to_numpy())], "years", note)
    yield (
        "years",
        [SideBySide([years, Figure([plots.draw_convergence_plot(result.convergence)], "convergence")])],
    )
    note = (
        ""
        if "start" in result.events
        else "The series have no dates, so they are taken to start on 1 January."
    )
    yield "risk", [Figure([plots.draw_risk_map(result.risk)], "risk", note)]
    if "event_steps" in context.frames:
        event = result.events.iloc[result.settings["event"] - 1]
        title = (
            f"Event {event['rank']}, in year {event['year']:,}: "
            f"{digits.format_quantity(event['energy_mwh'], 3)} "
            "MWh lost"
        )
        plot = plots.draw_event_plot(
            context.frames["event_steps"], title, bool(result.storage["final_mwh"].notna().any())
        )
        outages = ", ".join(result.event_outages(event["rank"]).values()) or "nothing"
        caption = f"Out at its peak: {outages}. Generation counts even where the network cannot deliver it."
        yield "event", [Figure([plot], "event", caption)]


def _build_capacity_credit_blocks(credits: pd.DataFrame) -> Iterator[Block]:
    if len(credits):
        metric_label = SIMULATION_LABELS[credits["metric"].iloc[0]]
        columns = [
            build_text_column("element", "Resource", credits["element"]),
            build_number_column("capacity_mw", "MW", credits["capacity_mw"], digits.format_compact),
            build_estimate_column(credits, "elcc_mw", "ELCC, MW"),
            build_number_column("elcc_share", "Share", credits["elcc_share"], digits.format_percent),
            build_estimate_column(credits, "without", f"{metric_label} without it", with_intervals=False),
        ]
        note = (
            "The effective load carrying capability (ELCC) is the constant load that can be added until "
            f"{metric_label.partition(',')[0]} is what it is without the resource."
        )
        yield Table("elcc", columns, note=note, elements=[members.split() for members in credits["members"]])


def _build_distribution_table(distribution: pd.DataFrame, sample_name: str, context: ViewContext) -> Table:
    labels = [label.replace("year", sample_name) for label in _STATISTICS.values()]
    columns = [build_text_column("statistic", sample_name.capitalize(), labels)]
    for key, rows in distribution.groupby("figure", sort=False):
        label = _DISTRIBUTION_LABELS[key]
        texts = []
        for value, lower, upper in rows[["value", "lower", "upper"]].to_numpy().tolist():
            has_interval = lower < upper and not context.is_summary
            interval = f" ({digits.format_interval(lower, upper, 3)})" if has_interval else ""
            texts.append(digits.format_compact(value, 3) + interval)
        columns.append(build_number_column(key, label, rows["value"]).replace_texts(texts))
    return Table("distribution", columns)


def _build_load_table(table: pd.DataFrame, context: ViewContext) -> Table:
    loads = table.sort_values("eens_mwh", ascending=False, kind="stable").head(
        context.select_by_detail(_SUMMARY_ROWS, MAX_ROWS)
    )
    keys = (loads["element"] + ":" + loads["load"].astype(str)).tolist()
    metrics = context.select_by_detail(("lole_hours", "eens_mwh", "lolf_per_year"), tuple(SIMULATION_LABELS))
    ranks = map(digits.format_rank_range, loads["rank_best"], loads["rank_worst"], strict=True)
    columns = drop_blank_columns(
        build_text_column("rank", "Rank", ranks, "By EENS. Loads whose intervals overlap share a range"),
        build_text_column("bus", "Bus", loads["bus_name"]),
        build_text_column("name", "Name", loads["name"]),
        build_text_column("load", "Key", keys),
        build_number_column("p_mw", "Peak MW", loads["p_mw"], digits.format_compact),
        *(
            build_estimate_column(
                loads, key, SIMULATION_LABELS[key], with_intervals=key == "eens_mwh" or not context.is_summary
            )
            for key in metrics
        ),
        build_text_column("status", "Status", loads["status"].replace("ok", "").str.replace("_", " ")),
    )
    return Table(
        "loads",
        columns,
        note=context.format_truncation_note(len(table), len(loads), "loads"),
        elements=[[key] for key in keys],
    )


def _build_component_blocks(table: pd.DataFrame, context: ViewContext) -> Iterator[Block]:
    if len(displayed_rows := table.head(context.select_by_detail(_SUMMARY_ROWS, MAX_ROWS))):
        columns = [
            build_text_column("name", "Outage", displayed_rows["name"]),
            build_text_column("component", "Key", displayed_rows["component"]),
            build_estimate_column(displayed_rows, "eens_mwh", SIMULATION_LABELS["eens_mwh"]),
            build_number_column("eens_share", "Share", displayed_rows["eens_share"], digits.format_percent),
        ]
        note = "Outages share a loss by the shedding that the end of each would relieve. "
        note += context.format_truncation_note(len(table), len(displayed_rows), "components")
        elements = [[key.removeprefix("maintenance:")] for key in displayed_rows["component"]]
        yield Table("components", columns, note=note.strip(), elements=elements)


def _build_storage_blocks(table: pd.DataFrame, sample_name: str, context: ViewContext) -> Iterator[Block]:
    table = table.dropna(subset="final_mwh")
    if len(displayed_rows := table.head(context.select_by_detail(_SUMMARY_ROWS, MAX_ROWS))):
        flows = {"charged_mwh": "Charged", "discharged_mwh": "Discharged", "losses_mwh": "Losses"}
        columns = drop_blank_columns(
            build_text_column("storage", "Key", displayed_rows["storage"]),
            build_text_column("name", "Name", displayed_rows["name"]),
            build_number_column("discharge_mw", "MW", displayed_rows["discharge_mw"], digits.format_compact),
            build_number_column("capacity_mwh", "MWh", displayed_rows["capacity_mwh"], digits.format_compact),
            *(
                build_number_column(key, label, displayed_rows[key], _format_three_digits)
                for key, label in flows.items()
            ),
        )
        note = (
            f"MWh in a mean {sample_name}. "
            f"{context.format_truncation_note(len(table), len(displayed_rows), 'storage')}"
        )
        yield Table(
            "storage", columns, note=note.strip(), elements=[[key] for key in displayed_rows["storage"]]
        )


def _build_event_blocks(result: Simulation, context: ViewContext) -> Iterator[Block]:
    if len(displayed_rows := result.events.head(context.select_by_detail(_SUMMARY_EVENTS, MAX_ROWS))):
        outages_by_event = [result.event_outages(rank) for rank in displayed_rows["rank"]]
        start = build_number_column("start_hour", "From hour", displayed_rows["start_hour"], "{:.1f}".format)
        columns = [
            build_number_column("year", "Year", displayed_rows["year"], str),
            build_text_column("start", "Start", displayed_rows["start"])
            if "start" in displayed_rows
            else start,
            *(
                build_number_column(key, label, displayed_rows[key], _format_three_digits)
                for key, label in (("duration_hours", "Hours"), ("energy_mwh", "MWh"), ("peak_mw", "Peak MW"))
            ),
            build_text_column("cause", "Cause", displayed_rows["cause"]),
            build_text_column(
                "out",
                "Out at the peak",
                [
                    format_name_list(list(outages.values()), context.select_by_detail(2, 30))
                    for outages in outages_by_event
                ],
            ),
        ]
        if not context.is_summary:
            columns.insert(0, build_number_column("rank", "Event", displayed_rows["rank"], str))
        event_count = max(result.system["shortage_events"], len(result.events))
        note = (
            f"The {len(displayed_rows):,} largest of {format_count(event_count, 'event')}."
            if event_count > len(displayed_rows)
            else ""
        )
        elements = [[key.removeprefix("maintenance:") for key in outages] for outages in outages_by_event]
        yield Table("events", columns, note=note, elements=elements)


def _format_three_digits(value: float) -> str:
    return digits.format_quantity(value, 3)
