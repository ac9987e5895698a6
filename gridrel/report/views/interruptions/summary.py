"""The headline metrics and the assumptions of an interruption study's page."""

from collections.abc import Iterator

from gridrel._core.text import format_count
from gridrel.grid.interruptions.indices import SUPPLIED
from gridrel.grid.interruptions.result import InterruptionStudy
from gridrel.grid.network.roles import Role
from gridrel.report import digits
from gridrel.report.views.blocks import Block, Bullets, DefinitionList, Paragraph, Stat, Stats
from gridrel.report.views.built_in_share import append_built_in_share
from gridrel.report.views.context import ViewContext
from gridrel.report.views.interruptions.columns import (
    format_duration,
    format_load_titles,
    format_weighted_count,
)

_TRANSFERS = {
    "ac": "as far as an AC load flow keeps ratings and voltages",
    "unlimited": "without limit",
    "none": "none: no tie is closed",
}
_ORDERS = {1: "one at a time", 2: "one at a time, and during the repair of one other"}
_DEFINITIONS = (
    "SAIFI, SAIDI and MAIFI_E are the system average interruption frequency, interruption duration and "
    "momentary event frequency indices: means over the customers. CAIDI is SAIDI / SAIFI, and ASAI, "
    "the average service availability index, is 1 − SAIDI / 8760.",
    "MAIFI adds each reclosing onto a permanent fault, for the breakers that have reclose_attempts.",
    "A fault trips the nearest breakers or fuses, which are taken to be selective. At most one sticks.",
    "Switching and repair times are counted from the fault. There is always a crew.",
    "A load that is shed in part counts as interrupted, and loses the energy of that part.",
    "A shortage of generation in the main island after a unit fails is left to the contingency check.",
)


def build_blocks(study: InterruptionStudy) -> list[Block]:
    system = study.system
    saidi_note = f"hours per customer and year, or {digits.format_quantity(60 * system['saidi'])} minutes"

    def build_stat(label: str, key: str, note: str) -> Stat:
        return Stat(label, digits.format_quantity(system[key]), append_built_in_share(note, system, key))

    # 1 − ASAI is proportional to SAIDI, so it has SAIDI's share. CAIDI, a ratio, has none of its own.
    asai_note = append_built_in_share("share of the time with supply", system, "saidi")
    stats = [
        build_stat("SAIDI", "saidi", saidi_note),
        build_stat("SAIFI", "saifi", "interruptions per customer and year"),
        Stat("CAIDI", digits.format_quantity(system["caidi"]), "hours per interruption"),
        Stat("ASAI", digits.format_probability(system["asai"], 6), asai_note),
        build_stat("MAIFI_E", "maifi_e", "momentary events per customer and year"),
        build_stat("Energy not supplied", "energy_not_supplied_mwh", "MWh a year"),
    ]
    if system["maifi"] != system["maifi_e"]:
        stats.insert(-1, build_stat("MAIFI", "maifi", "momentary openings per customer and year"))
    for key, interval in (study.uncertainty or {}).items():
        low, high = (digits.format_quantity(interval[name]) for name in ("p05", "p95"))
        note = f"over the uncertain failure data; 5th to 95th percentile {low} to {high}"
        stats.append(Stat(f"Mean {key.upper()}", digits.format_quantity(interval["mean"]), note))
    if system["cost_per_year"] is not None:
        stats.append(build_stat("Cost of interruptions", "cost_per_year", "a year"))
    return [Stats(stats), Paragraph(" ".join(_describe_results(study)))]


def _describe_results(study: InterruptionStudy) -> Iterator[str]:
    system, load_count = study.system, int((study.loads["status"] == SUPPLIED).sum())
    yield (
        f"{format_count(load_count, 'load')}, {format_weighted_count(system['customers'])} "
        f"customer{'s' * (system['customers'] != 1)}, {digits.format_compact(system['demand_mw'])} MW."
    )
    if system["saidi"] > 0:
        worst_load, top_component = study.loads.nlargest(1, "outage_hours_per_year"), study.components.iloc[0]
        hours = digits.format_quantity(worst_load["outage_hours_per_year"].iloc[0])
        yield f"No load is off longer than {format_load_titles(worst_load)[0]}: {hours} hours a year."
        share = digits.format_percent(top_component["saidi"] / system["saidi"])
        yield (
            f"The largest share of SAIDI, {share}, "
            f"is from {study.titles.format_title(top_component['component'])}."
        )


def build_assumption_blocks(study: InterruptionStudy, context: ViewContext) -> list[Block]:
    options = study.options
    fields = [
        ("Transfers through ties", _TRANSFERS[options.transfer]),
        ("Switching time", f"{format_duration(options.switching_hours)}, where a switch has none of its own"),
        ("Momentary", f"up to {digits.format_compact(options.momentary_minutes)} min"),
        ("Failures", _ORDERS[study.order]),
    ]
    if study.model.series.has_series:
        fields.append(("Time series", "demand and generation follow them"))
    if options.load_scale != 1:
        fields.append(("Demand", f"scaled by {options.load_scale:g}"))
    if (study.model.graph.role == Role.GENERATOR).any():
        fields.append(("Generation shortage", "not counted after a unit fails: see the contingency check"))
    if context.is_summary:
        return [DefinitionList(fields)]
    if options.transfer == "ac":
        voltage, loading = options.min_vm_pu, options.max_loading_percent
        fields.append(
            (
                "Lowest voltage",
                "each bus's own, else the standard's for its voltage level"
                if voltage is None
                else f"{voltage:g} pu",
            )
        )
        fields.append(
            ("Highest loading", "each branch's own, else 100 %" if loading is None else f"{loading:g} %")
        )
    units = "unless their grid_forming is false" if options.islanding else "whose grid_forming is true"
    fields.append(("Islands", f"on dispatchable units and batteries {units}"))
    if options.value_of_lost_load_per_mwh is not None:
        fields.append(("Value of lost load", f"{options.value_of_lost_load_per_mwh:,g} for each MWh"))
    return [DefinitionList(fields), Bullets(_DEFINITIONS)]
