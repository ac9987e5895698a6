"""The warnings of a simulation, and the notes on its assumptions."""

import math
from collections.abc import Iterator, Sequence
from itertools import compress

import pandas as pd

from gridrel._core.options import format_option
from gridrel._core.text import format_count, format_name_list
from gridrel.errors import CodedWarning
from gridrel.grid.network.reporting_period import is_one_year
from gridrel.grid.simulation.engine.capacity_credit import CapacityCredit
from gridrel.grid.simulation.engine.sampling import Sample
from gridrel.grid.simulation.engine.system import System
from gridrel.grid.simulation.metrics import NO_OUTAGE

_MIN_LOSS_YEARS = 30
_FLOW_NOTES = {
    "dc": "Units are redispatched on the DC model, which has no losses and checks no voltages.",
    "none": "The network is ignored, outages of buses and branches included.",
}


def iter_sampling_warnings(
    system: System, sample: Sample, stopped_by: str, credits: Sequence[CapacityCredit]
) -> Iterator[str]:
    """Yield the warnings about convergence, rare outages, unsolved states and capacity credits."""
    options, years, advice = system.options, len(sample), f"Raise {format_option('years')}."
    if options.target_accuracy is not None and stopped_by != "accuracy" and sample.loss_years:
        limit = "the limit of work" if stopped_by == "limit" else format_option("years")
        yield CodedWarning(
            "accuracy_not_reached",
            f"The simulation stopped at {limit}, after {years:,} years, before an accuracy of "
            f"{100 * options.target_accuracy:g} % was certain. EENS is known within "
            f"{100 * sample.accuracy:.2g} %. {advice}",
        )
    if sample.loss_years < _MIN_LOSS_YEARS and not sample.design.is_deterministic:
        message = (
            f"Only {sample.loss_years} of {years:,} years lose load, so the intervals are rough. {advice}"
        )
        if not sample.loss_years:
            message = (
                f"None of the {years:,} years loses load. The upper ends assume the worst of what was not "
                "seen. "
                "The contingency check of the load-point study finds such rare losses."
            )
        yield CodedWarning("few_losses", message)
    if rare_outages := [name for name, count in sample.design.outages_per_year.items() if count * years < 1]:
        message = (
            f"An outage of {format_name_list(rare_outages)} is expected less than once in {years:,} years, "
            "so the "
            f"figures and their intervals may miss what it does. {advice}"
        )
        yield CodedWarning("rare_outages", message, rare_outages)
    if sample.states_unsolved:
        yield CodedWarning(
            "unsolved_states",
            f"{sample.states_unsolved:,} of {sample.states_solved:,} states had no solution. Their islands "
            "count as lost.",
        )
    if options.event > max(len(sample.events), 1):
        message = (
            f"{format_option('event')} is {options.event}, "
            f"but there are only {format_count(len(sample.events), 'event')}."
        )
        yield CodedWarning("option_without_effect", message)
    for credit in (candidate for candidate in credits if math.isnan(candidate.mw.value)):
        reason = (
            "no added load makes up for it" if credit.baseline.value else "no year loses load even without it"
        )
        message = f"{credit.resource.name} has no capacity credit that could be found: {reason}."
        yield CodedWarning("no_capacity_credit", message, credit.resource.keys)


def iter_input_warnings(system: System, sample: Sample, components: pd.DataFrame) -> Iterator[str]:
    """Yield the warnings about the grid, its failure data and its series."""
    case, events = system.case, system.case.events
    if (fraction := components.loc[components["component"] == NO_OUTAGE, "eens_share"].sum()) > 1e-3:
        yield CodedWarning(
            "loss_without_outage",
            f"{100 * fraction:.3g} % of the energy not supplied would be lost with nothing out. Check the "
            "sources' "
            "max_p_mw, the branches' ratings, and that every load is connected to a source.",
        )
    sampled_events = [
        events.index_by_name[name] for name in sample.design.contributors if name in events.index_by_name
    ]
    if default_names := [events.names[index] for index in sampled_events if events.is_default[index]]:
        yield CodedWarning(
            "built_in_data",
            f"{len(default_names):,} of the {len(sampled_events):,} things that can fail rest on built-in "
            "default failure data. "
            "'gridrel template' writes a table for your own.",
            default_names,
        )
    storage = system.equipment.storage
    is_empty = (storage.charge_mw == 0) & (storage.initial_mwh == 0)
    is_idle = is_empty | (storage.discharge_mw == 0) | (storage.capacity_mwh == 0)
    if idle_keys := list(compress(storage.keys, is_idle)):
        message = (
            f"{format_name_list(idle_keys)} can never supply anything. "
            "A store needs max_p_mw above 0 to charge, "
            "min_p_mw below 0 to discharge, and max_e_mwh above min_e_mwh."
        )
        yield CodedWarning("storage_without_effect", message, idle_keys)
    if storage.rows and system.reporting_hours > 2 * system.timeline.hours:
        message = (
            f"The series has {system.timeline.hours:g} hours, which is no whole number of days, so it is not "
            "repeated: storage returns to its soc_percent each time. Give whole days to avoid that."
        )
        yield CodedWarning("storage_reset", message, storage.keys)
    if events.is_uncertain[sampled_events].any():
        message = (
            "A simulation does not propagate error factors or gamma distributions. It uses the point values."
        )
        yield CodedWarning("error_factors_unused", message)
    if case.load_profile is not None and case.profiles is not None:
        keys = (f"{load.element}:{load.row}" for load in case.topology.loads)
        if all(key in case.profiles.series for key in keys):
            message = f"{format_option('load_profile')} has no effect: every load has a series of its own."
            yield CodedWarning("option_without_effect", message)
    for warning in (*case.topology.warnings, *events.warnings, *system.warnings):
        if not _is_inapplicable(warning, system):
            yield warning
    if system.options.flow == "none":
        yield from events.generate_temporary_fault_warnings()


def _is_inapplicable(warning: str, system: System) -> bool:
    """Return whether `warning` is about storage or time series controllers, which a simulation does model."""
    code, elements = getattr(warning, "code", ""), list(getattr(warning, "elements", ()))
    if code == "controller_not_run":
        controllers = system.case.net["controller"]["object"]
        return all(
            getattr(controllers[int(key.partition(":")[2])], "data_source", None) is not None
            for key in elements
        )
    return code == "table_in_load_flow_only" and elements[0].startswith("storage:")


def iter_notes(system: System, sample: Sample) -> Iterator[str]:
    """Yield the assumptions that apply to the result."""
    case, timeline, options = system.case, system.timeline, system.options
    if system.fault_model:
        yield (
            "Faults trip, are isolated and are restored as in 'gridrel interruptions', with random repair "
            f"times. Interruptions of up to {options.momentary_minutes:g} minutes count in no index."
        )
    if system.has_dispatch:
        yield _FLOW_NOTES[options.flow]
        yield "The least load is shed: the lowest priority first, and pro rata within a priority."
        yield "SAIFI and SAIDI include shortages, and count all customers of a load that loses any part."
    else:
        yield "No outage leaves connected loads short of capacity, so only disconnection loses load."
    if sample.design.faults and sample.design.faults.planned_interruptions.any():
        yield "Loads that maintenance disconnects count in LOLE, LOLF and EENS, but not in SAIFI and SAIDI."
    if case.profiles is None and case.load_profile is None:
        yield (
            "Demand is constant. "
            f"{format_option('load_profile')} or {format_option('profiles')} lets it vary."
        )
    elif options.per_series:
        yield f"Each sample is the series' {timeline.hours:,g} hours, and every figure is for that time."
    elif timeline.repeat_count > 1:
        yield (
            f"The series runs {timeline.repeat_count:,} times in each simulated year. "
            f"{format_option('per_series', True)} gives figures for its own length."
        )
    elif not is_one_year(timeline.hours):
        yield (
            f"Each sample is the series' {timeline.hours:,g} hours, and the indices are scaled to a year. "
            f"{format_option('per_series', True)} gives figures for its own length."
        )
    if timeline.weather_years > 1:
        yield f"Each year draws one of the {timeline.weather_years} weather years."
    if options.clock == "steps":
        yield "Outages begin and end only between steps, so LOLF misses shortages within a step."
    if system.equipment.storage.rows and system.has_dispatch:
        yield (
            "Storage starts each year at its soc_percent, discharges only against a shortage, and charges "
            "from "
            "any surplus that reaches it."
        )
    if system.fault_model and system.fault_model.islands:
        yield "An island of embedded units carries all its load or none. Its batteries start charged."
    if sample.design.first_order:
        yield ("Means use the exact first-order result as a control variate. The distribution is as sampled.")
    if sample.estimator.has_control:
        yield (
            "Means use the exact loss by generation and failed buses as a control variate. The distribution "
            "is as sampled."
        )
    yield "Intervals are at 95 % confidence. They cover the sampling, and not the data's uncertainty."
