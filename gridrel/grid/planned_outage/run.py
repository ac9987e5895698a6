"""Run an analysis on the grid during planned work and on the intact grid, and compare the two."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import compress
from pkgutil import resolve_name
from typing import Any

import numpy as np
import pandas as pd

from gridrel._core import progress
from gridrel._core.options import Options, format_option
from gridrel._core.result import Result
from gridrel._core.text import format_name_list
from gridrel._core.units import HOURS_PER_YEAR
from gridrel.errors import CodedWarning, InputError
from gridrel.grid.case import GridCase
from gridrel.grid.network.naming import Naming
from gridrel.grid.network.supply import find_unsupplied_loads
from gridrel.grid.planned_outage import weeks
from gridrel.grid.planned_outage.options import PlannedOutageOptions
from gridrel.grid.planned_outage.result import PlannedOutage

_STUDY, _INTERRUPTIONS, _SIMULATION = "gridrel-study", "gridrel-interruptions", "gridrel-simulation"
_SECURITY, _PLAN = "gridrel-security", "gridrel-plan"
# The codes of the warnings with which an analysis returns a partial result after Ctrl-C.
_INTERRUPTION_CODES = ("interrupted", "search_interrupted")
# Resolved on use, so that a run without a planned outage imports no other analysis.
_FIND_NEW_CUT_SETS = "gridrel.grid.planned_outage.cut_sets:find_new_cut_sets"
_COMPARISONS = {
    _STUDY: "gridrel.grid.study.comparison:Comparison",
    _INTERRUPTIONS: "gridrel.grid.interruptions.comparison:InterruptionComparison",
    _SIMULATION: "gridrel.grid.simulation.comparison:SimulationComparison",
}
# The keys of a result document that hold no figure of the grid.
_METADATA_KEYS = ("format_version", "settings", "candidate_count", "evaluation_count")


def analyze_planned_outage[AnalysisOptions: Options, AnalysisResult: Result](
    case: GridCase,
    options: AnalysisOptions,
    analyze_case: Callable[[GridCase, AnalysisOptions], AnalysisResult],
    outage_hours: float | None = None,
    analyze_baseline: Callable[[GridCase, Any], Any] | None = None,
) -> AnalysisResult:
    """Return `analyze_case(case, options)`. If `case` has an `intact` case, set its `planned_outage`.

    For a plan, `analyze_baseline` runs the analysis that scores it, which gives the risk of each week.
    """
    PlannedOutageOptions(outage_hours=outage_hours)  # Validates it.
    if case.intact is None:
        if outage_hours is not None:
            raise InputError(f"{format_option('outage_hours')} needs {format_option('out_of_service')}.")
        return analyze_case(case, options)
    schedule = None
    if outage_hours is not None:
        _check_energy_is_calculated(options)
        schedule = weeks.Schedule(case, outage_hours, getattr(options, "step_hours", None))
    disconnected = _build_disconnected_load_table(case.intact, case)
    try:
        after = analyze_case(case, options)
    except InputError as error:
        raise InputError(
            *(warning.partition(" Every")[0] for warning in _warn_disconnected_loads(disconnected)),
            *error.problems,
        ) from None
    after.prepend_warnings(list(_warn_disconnected_loads(disconnected)))
    if _is_interrupted(after):
        return after
    if after.format_name == _SIMULATION:  # Equal samples pair the years of the two simulations.
        options = _override_options(options, years=after.system["years"], accuracy=None)  # type: ignore[attr-defined]
    before = _require_complete(analyze_case(case.intact, options))
    documents = before.to_dict(), after.to_dict()
    documents[0]["name"], documents[1]["name"] = "intact", "during the work"
    comparison = resolve_name(name)(*documents) if (name := _COMPARISONS.get(after.format_name)) else None
    new_cut_sets, notes = resolve_name(_FIND_NEW_CUT_SETS)(case, before, after)
    week_table = pd.DataFrame(columns=weeks.WEEK_COLUMNS)
    if schedule is not None:
        risks_mwh = _calculate_weekly_risks(case, schedule, options, analyze_baseline or analyze_case, after)
        week_table = weeks.build_week_table(case, schedule, risks_mwh, disconnected["load"].tolist())
    outage = PlannedOutage(
        out_of_service={key: Naming(case.intact.topology).title(key) for key in case.out_of_service},
        in_service={key: Naming(case.topology).title(key) for key in case.in_service},
        intact=before,
        intact_figures=documents[0]["system"] if comparison else _collect_figures(documents[0]),
        intact_projects=before.projects if before.format_name == _PLAN else pd.DataFrame(),  # type: ignore[attr-defined]
        comparison=comparison,
        system=comparison.system if comparison else _compare_figures(*documents),
        disconnected_loads=disconnected,
        new_cut_sets=new_cut_sets,
        new_violations=_find_new_violations(before, after),
        outage_hours=outage_hours,
        weeks=week_table,
        notes=notes,
    )
    object.__setattr__(after, "planned_outage", outage)  # A result may be frozen.
    return after


def _check_energy_is_calculated(options: Options) -> None:
    """Raise `InputError` if `options` give no energy not supplied, which the risk of a week is."""
    if getattr(options, "mission_time_hours", None) is not None:
        conflict = format_option("mission_time_hours")
    elif not getattr(options, "correction", True):
        conflict = format_option("correction", False)
    else:
        return
    raise InputError(
        f"{format_option('outage_hours')} needs energy not supplied, which {conflict} does not give. "
        "Leave out one of them."
    )


def _is_interrupted(result: Any) -> bool:
    return any(getattr(warning, "code", "") in _INTERRUPTION_CODES for warning in result.warnings)


def _require_complete[Outcome](result: Outcome) -> Outcome:
    """Return `result`, or raise the interrupt that its analysis caught. A partial one is not compared."""
    if _is_interrupted(result):
        raise progress.Cancelled
    return result


def _override_options[AnalysisOptions: Options](options: AnalysisOptions, **values: Any) -> AnalysisOptions:
    """Return `options` with those of `values` that it declares."""
    return replace(options, **{name: values[name] for name in values.keys() & options.get_declarations()})


def _calculate_weekly_risks(
    case: GridCase,
    schedule: weeks.Schedule,
    options: Any,
    analyze_case: Callable[[GridCase, Any], Any],
    result: Any,
) -> np.ndarray:
    """Return, by week, the MWh not supplied intact and during the work, and the difference's half-width."""
    analysis = result.format_name
    if analysis == _PLAN and result.analysis == "study":
        analysis, options = _STUDY, result.options.to_study_options()
    elif analysis == _PLAN:
        analysis, options = _INTERRUPTIONS, result.options.to_interruption_options()
    elif analysis == _STUDY:
        options = _override_options(options, ranking=options.check != "contingency", per_series=False)
    elif analysis == _INTERRUPTIONS:
        options = _override_options(options, order=result.order, samples=0)
    elif analysis == _SIMULATION:
        options = _override_options(options, per_series=True, elcc=None, elcc_metric="eens", event=1)

    def calculate_risk(*cases: GridCase) -> list[float]:
        results = [_require_complete(analyze_case(grid_case, options)) for grid_case in cases]
        if analysis == _SECURITY:
            return [*(part.edns_mw for part in results), 0.0]
        if analysis == _SIMULATION:
            comparison = resolve_name(_COMPARISONS[_SIMULATION])(*(part.to_dict() for part in results))
            row = comparison.system.set_index("figure").loc["eens_mwh"]
            energies = [row["before"], row["after"], (row["change_upper"] - row["change_lower"]) / 2]
            return [energy / results[0].system["sample_hours"] for energy in energies]
        systems = [part.system for part in results]
        widths = [system.get("eens_mwh_upper", 0.0) - system.get("eens_mwh_lower", 0.0) for system in systems]
        energies = [*(system["energy_not_supplied_mwh"] for system in systems), math.hypot(*widths) / 2]
        return [energy / HOURS_PER_YEAR for energy in energies]

    if analysis in (_STUDY, _SECURITY) and case.profiles is None:
        return weeks.integrate_over_levels(case, schedule, calculate_risk)
    sample_hours = HOURS_PER_YEAR if analysis == _INTERRUPTIONS else None
    return weeks.integrate_over_intervals(case, schedule, calculate_risk, sample_hours)


def _build_disconnected_load_table(intact: GridCase, case: GridCase) -> pd.DataFrame:
    """Return the loads in service that have a source in `intact` and none in `case`."""
    supplied = {load[:2] for load in compress(intact.topology.loads, ~find_unsupplied_loads(intact.topology))}
    rows = [
        (f"{load.element}:{load.row}", load.label, load.p_mw)
        for load in compress(case.topology.loads, find_unsupplied_loads(case.topology))
        if load[:2] in supplied
    ]
    return pd.DataFrame(rows, columns=["load", "name", "p_mw"])


def _find_new_violations(before: Any, after: Any) -> pd.DataFrame:
    """Return the contingencies of a security analysis that are insecure only during the work."""
    if not hasattr(after, "contingencies"):
        return pd.DataFrame()
    old, new = before.contingencies, after.contingencies
    is_new = ~new["secure"] & ~new["component"].isin(old.loc[~old["secure"], "component"])
    return new[is_new].reset_index(drop=True)


def _warn_disconnected_loads(loads: pd.DataFrame) -> Iterator[CodedWarning]:
    if keys := loads["load"].tolist():
        message = (
            f"The planned outage disconnects {loads['p_mw'].clip(lower=0).sum():,.4g} MW: "
            f"{format_name_list(keys)}. To supply them through a tie, add {format_option('in_service')}. "
            "Every system figure excludes these loads."
        )
        yield CodedWarning("planned_disconnection", message, keys)


def _collect_figures(document: Mapping[str, Any]) -> dict[str, Any]:
    """Return the numbers and booleans of `document` and of its mappings, and the lengths of some tables."""
    figures: dict[str, Any] = {}
    for key, value in document.items():
        if isinstance(value, Mapping) and key not in _METADATA_KEYS:
            prefix = "" if key == "system" else f"{key}_"
            figures |= {prefix + name: figure for name, figure in _collect_figures(value).items()}
        elif key in ("violations", "projects") and isinstance(value, list):
            figures[key] = len(value)
        elif isinstance(value, int | float) and key not in _METADATA_KEYS:
            figures[key] = value
    return figures


def _compare_figures(before: Mapping[str, Any], after: Mapping[str, Any]) -> pd.DataFrame:
    old, new = _collect_figures(before), _collect_figures(after)
    rows = [(key, old.get(key), new.get(key)) for key in old | new]
    return pd.DataFrame(rows, columns=["figure", "before", "after"], dtype=object)
