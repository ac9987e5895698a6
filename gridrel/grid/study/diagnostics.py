"""The warnings and the notes on assumptions that accompany a study's results."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from gridrel._core.options import format_option, is_command_line
from gridrel._core.text import format_count, format_name_list
from gridrel.errors import CodedWarning
from gridrel.grid.network.supply import find_unsupplied_loads, warn_excluded_loads
from gridrel.grid.study.methods.base import NO_ACCEPTED_PATH, OUTSIDE_LIMITS, build_load_warning
from gridrel.grid.study.run import Analysis
from gridrel.grid.study.switching.model import explain_no_switching


def generate_study_warnings(
    analysis: Analysis, loads: pd.DataFrame, components: pd.DataFrame
) -> Iterator[str]:
    """Yield the warnings about the study's options, data and accuracy."""
    case, assessment = analysis.case, analysis.assessment
    yield from _warn_unused_options(analysis)
    yield from _warn_no_accepted_path(analysis, loads)
    yield from _warn_outside_limits(analysis, loads)
    yield from warn_excluded_loads(case.net, case.topology, find_unsupplied_loads(case.topology))
    if assessment.system.value == 0:
        message = "U_PS is 0, so NRAW and NRRW, which divide by it, are blank or infinite."
        yield CodedWarning("no_unreliability", message)
    yield from analysis.method.list_accuracy_warnings(assessment, loads, components)
    yield from _warn_built_in_data(analysis)
    yield from (*case.topology.warnings, *case.events.warnings, *assessment.warnings)
    if analysis.grid.switching is not None:
        yield from analysis.grid.switching.warnings
    else:
        yield from case.events.generate_temporary_fault_warnings()
        yield from _warn_unused_switch_failures(analysis)
    if analysis.coupling is not None:
        yield from analysis.coupling.warnings


def generate_study_notes(analysis: Analysis, loads: pd.DataFrame, system: Mapping[str, Any]) -> Iterator[str]:
    """Yield the assumptions in force, as sentences."""
    case, settings = analysis.case, analysis.options
    yield analysis.method.assumption
    if analysis.grid.switching is not None:
        yield (
            "A fault interrupts its protection zone until it is isolated, and ties then restore what they "
            f"can{'' if settings.check == 'none' else ' within the limits of an AC load flow'}. "
            "Events are independent, and a shortfall of total generation is left out."
        )
    else:
        yield (
            "Events are independent. Protection zones and restoration are not modelled, "
            f"{explain_no_switching(case, settings) or 'under this check'}: an open switch stays open."
        )
    if analysis.method.follows_paths and analysis.grid.switching is None:
        yield (
            "Energy not supplied is that lost by disconnection from enough supply. It leaves out load shed "
            "for an overload or for a shortfall of total generation."
        )
    if "customers" in loads and np.isnan(system["saifi"]):
        yield (
            "SAIFI and SAIDI are blank, because this study's model would not give those of "
            f"{'gridrel interruptions' if is_command_line() else 'run_interruption_study'}."
        )
    if settings.method != "exact":
        yield f"U and the ranking are by {settings.method}. The bounds are those of the true probability."
        if case.protection is not None:
            yield "A protection device's NRAW and NRRW are interpolated, as if that method were linear."
    if len(analysis.grid.loads) < len(case.topology.loads):
        yield (
            f"The system figures and the ranking cover the {len(analysis.grid.loads):,} chosen loads of "
            f"{len(case.topology.loads):,}."
        )
    if analysis.grid.series_hours is not None and analysis.method.follows_paths:
        yield (
            f"Energy not supplied follows the time series, whose mean demand is "
            f"{analysis.grid.load_factor:.4g} of the total p_mw. U_PS is weighted by p_mw."
        )
    if reason := explain_missing_frequency(analysis, loads):
        yield reason
    if analysis.assessment.uncertainty is not None:
        yield (
            "Unreliability is at the medians. For its uncertainty each event has an independent lognormal, "
            f"sampled {analysis.grid.sample_count:,} times with seed {settings.seed}; "
            "intervals are at 95 % confidence."
        )
    yield from analysis.assessment.notes


def explain_missing_frequency(analysis: Analysis, loads: pd.DataFrame) -> str:
    """Return why interruption frequencies are blank, or "" if none is."""
    settings, events = analysis.options, analysis.grid.events
    missing_count = int(loads["interruptions_per_year"].isna().sum())
    if settings.mission_time_hours is not None:
        return (
            "Figures a year are blank: with a mission time, U is the probability of failing within that time."
        )
    if analysis.assessment.interruptions_per_year is None:
        return (
            f"Interruptions a year and their duration are blank: {analysis.assessment.no_frequency_reason}."
        )
    if missing_count:
        unknown = [events.names[index] for index in np.flatnonzero(np.isnan(events.rate_per_year))]
        return (
            f"Interruptions a year and their duration are blank for {format_count(missing_count, 'load')}, "
            f"because only a probability is given for {format_name_list(unknown, 3)}. Add repair_hours."
        )
    return ""


def _warn_unused_options(analysis: Analysis) -> Iterator[str]:
    unused = dict(analysis.method.get_unused_options())
    if analysis.case.protection is None:
        unused["false_trip_hours"] = f"without {format_option('protection')}"
    if analysis.grid.switching is None:
        unused["assume"] = "without switching"
        if analysis.case.protection is None:
            unused["switching_hours"] = f"without {format_option('protection')} or switching"
    for name in analysis.options.get_changed_names():
        if name in unused:
            yield CodedWarning(
                "option_without_effect", f"{format_option(name)} has no effect {unused[name]}."
            )


def _warn_unused_switch_failures(analysis: Analysis) -> Iterator[str]:
    if (events := analysis.case.events.non_component_events) is None:
        return
    if names := list(compress(events.names, (events.probability > 0) & ~events.is_default)):
        message = (
            f"The failures of {format_name_list(names)} count only with switching, so they are left out."
        )
        yield CodedWarning("failure_data_without_effect", message, names)


def _warn_no_accepted_path(analysis: Analysis, loads: pd.DataFrame) -> Iterator[str]:
    unsupplied, is_unsupplied = analysis.assessment.unsupplied, loads["status"] == NO_ACCEPTED_PATH
    if not unsupplied:
        return
    actions = dict.fromkeys(
        action for rejection in unsupplied.values() for action in rejection.corrective_actions
    )
    first_index, (cause, _) = next(iter(unsupplied.items()))
    text = f". For load {loads.index[first_index]}, {cause}. {' '.join(actions)}"
    accepted_loads = loads[~is_unsupplied]
    if accepted_loads["weight"].sum() > 0:
        mean = np.average(accepted_loads["unreliability"], weights=accepted_loads["weight"])
        text += f" Over the other loads U_PS is {mean:.4g}."
    yield build_load_warning(
        "no_accepted_path", "No accepted path, so U = 1, for", loads[is_unsupplied], text
    )


def _warn_outside_limits(analysis: Analysis, loads: pd.DataFrame) -> Iterator[str]:
    if outside_limits := analysis.assessment.outside_limits:
        rows = loads[loads["status"] == OUTSIDE_LIMITS]
        actions = dict.fromkeys(
            action for rejection in outside_limits.values() for action in rejection.corrective_actions
        )
        text = (
            f". For load {rows.index[0]}, {rows['cause'].iloc[0]}. {' '.join(actions)} "
            f"{format_option('strict_limits', True)} gives such a load U = 1."
        )
        yield build_load_warning(OUTSIDE_LIMITS, "Supply is outside limits with nothing out for", rows, text)


def _warn_built_in_data(analysis: Analysis) -> Iterator[str]:
    components, events = analysis.case.topology.components, analysis.case.events
    default_indices = np.flatnonzero((events.is_default & (events.probability > 0))[: len(components)])
    if len(default_indices):
        by_table = Counter(components[index].element for index in default_indices.tolist())
        yield CodedWarning(
            "built_in_data",
            f"{len(default_indices):,} of {len(components):,} components rest on built-in default failure "
            f"data ({', '.join(f'{table}: {count:,}' for table, count in by_table.items())}). "
            "'gridrel template' writes a table for your own.",
            [events.names[index] for index in default_indices.tolist()],
        )
